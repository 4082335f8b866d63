"""Diagonal scalings of the equations and the states that take the user's units out of K.

Lengths and angles of states mean something only in such coordinates. A symmetric K is scaled
by 1/√|K_ii| on both sides, which also makes a penalty of 1e36 on the diagonal harmless. A K that
is symmetric but for the units of its equations is made symmetric first. Any other is equilibrated
by the Sinkhorn–Knopp iteration, which drives the row and column sums of |K| to one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pbmor_cli.arrays import Array, Matrix, to_dense
from pbmor_cli.errors import SingularError
from pbmor_cli.formula.affine import weighted_sum
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.thresholds import EXPORTED_ASYMMETRY, PENALTY_OVER_USUAL

# Each sweep costs two products with |K|, and a few dozen remove all local imbalance.
_SINKHORN_SWEEPS = 40
# Scaling rows and columns differently can destroy definiteness, so it must gain this factor.
_WORTHWHILE = 100.0
# No choice of units spans more than e to this power. A wider symmetriser belongs to convection.
_WIDEST_EXPONENT = 70.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """diag(rows) K diag(columns) is well scaled, and `is_symmetric` if every term of K then is."""

    rows: Array
    columns: Array
    is_symmetric: bool

    @property
    def is_congruence(self) -> bool:
        return self.rows is self.columns


def equilibrate(system: System, shift: float, sample: Sample, congruence: bool = False) -> Scaling:
    """The scaling for K(shift). With `congruence`, rows and columns get the same factors."""
    K, sizes = system.K, abs(system.K.weights(shift, sample))
    diagonal = sizes @ abs(np.array([A.diagonal() for A in K.matrices]))
    factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))
    is_symmetric = all(asymmetry(A, factors, factors) <= EXPORTED_ASYMMETRY for A in K.matrices)
    if held := _with_held_rows(system, factors, shift, sample):
        return held
    if is_symmetric and diagonal.all():
        return Scaling(factors, factors, True)

    magnitude = sp.csr_array(weighted_sum(K.shape, sizes, map(abs, K.matrices)))
    rows, columns = _sinkhorn(magnitude, factors)
    mean, skew = np.sqrt(rows * columns), np.sqrt(rows / columns)
    plain = Scaling(mean, mean, is_symmetric)
    if is_symmetric or congruence:
        return plain
    if skew.max() > _WORTHWHILE * skew.min():
        plain = Scaling(rows, columns, False)
    if (t := _symmetrizer(magnitude)) is None:
        return plain
    symmetric = Scaling(factors * t, factors / t, True)
    matrices = (A for operator in (K, *system.N) for A in operator.matrices)
    if any(asymmetry(A, symmetric.rows, symmetric.columns) > EXPORTED_ASYMMETRY for A in matrices):
        return plain
    # Convection in one dimension is symmetric too, in coordinates that hide the outputs.
    try:
        X = system.factorize(shift, sample).solve(to_dense(system.B.at(shift, sample)))
    except SingularError:
        return plain
    C = to_dense(system.C.at(shift, sample))
    new, old = (
        np.outer(np.linalg.norm(C * d, axis=1), np.linalg.norm(X.T / d, axis=1))
        for d in (symmetric.columns, plain.columns)
    )
    return symmetric if (new <= _WORTHWHILE**2 * old).all() else plain


def _with_held_rows(system: System, factors: Array, shift: float, sample: Sample) -> Scaling | None:
    """The scaling where an input drives rows that a penalty holds, or an output reads them.

    Such a state is as large as its neighbours, so all of the penalty goes into its row's factor.
    """
    usual = np.median(factors)
    if not (held := factors < PENALTY_OVER_USUAL**-0.5 * usual).any():
        return None
    # A large unit of a state or an equation scales its whole row or column, and a penalty does not.
    K = abs(sp.csr_array(system.K.at(shift, sample)))
    K -= sp.diags_array(K.diagonal())
    held &= factors * (K @ factors + factors @ K) < PENALTY_OVER_USUAL**-0.5
    loads = np.hstack([to_dense(A.at(shift, sample)) for A in (system.B, system.source)])
    for side, ports in enumerate([loads, to_dense(system.C.at(shift, sample)).T]):
        scaled = abs(ports) * factors[:, None]
        if (
            scaled[held].max(axis=0, initial=0)
            > PENALTY_OVER_USUAL**0.25 * scaled[~held].max(axis=0)
        ).any():
            pair = np.where(held, factors**2 / usual, factors), np.where(held, usual, factors)
            return Scaling(pair[side], pair[1 - side], False)
    return None


def asymmetry(A: Matrix, rows: Array, columns: Array) -> float:
    """How far the scaled A is from its transpose or its adjoint, relatively, on a random vector."""
    v = np.random.default_rng(0).standard_normal(len(rows))
    image, mirrored = rows * (A @ (columns * v)), columns * ((rows * v) @ A)
    gap = min(np.linalg.norm(image - mirrored), np.linalg.norm(image - mirrored.conj()))
    return float(gap and gap / np.linalg.norm([image, mirrored]))


def _sinkhorn(magnitude: sp.csr_array, start: Array) -> tuple[Array, Array]:
    rows = columns = start
    for _ in range(_SINKHORN_SWEEPS):
        # Half steps on both sides at once, so that a symmetric matrix stays symmetric.
        sums = rows * (magnitude @ columns), columns * (rows @ magnitude)
        row_steps, column_steps = (np.sqrt(np.where(x > 0, x, 1)) for x in sums)
        rows, columns = rows / row_steps, columns / column_steps
    return rows, columns


def _symmetrizer(magnitude: sp.csr_array) -> Array | None:
    """The t with t_i |K_ij| / t_j = t_j |K_ji| / t_i along a spanning tree of K's graph."""
    graph, n = magnitude > 0, magnitude.shape[0]
    if (graph != graph.T).nnz:
        return None
    # One more node, joined to each component, makes a single tree of the forest.
    firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    links = sp.csr_array((np.ones(len(firsts), bool), (0 * firsts, firsts)), shape=(1, n))
    joined = sp.block_array([[graph, links.T], [links, None]], format="csr")
    order, parents = breadth_first_order(joined, n)
    children = order[1:][parents[order[1:]] < n]
    if not len(children):
        return None
    above = parents[children]
    steps = np.log(magnitude[above, children] / magnitude[children, above]) / 2
    exponents = [0.0] * n
    for child, parent, step in zip(children.tolist(), above.tolist(), steps.tolist(), strict=True):
        exponents[child] = exponents[parent] + step
    return np.exp(exponents) if np.ptp(exponents) < _WIDEST_EXPONENT else None
