"""The elimination of constant linear constraints G x = 0, by a sparse basis of their null space.

With x = T z and G T = 0, the equations Tᴴ K T z = Tᴴ B u hold no constraint, and none of the
loads Gᴴ λ that enforce one. T comes from Gauss–Jordan elimination with complete threshold pivoting.
So z is a choice of the states x, the entries of T are of the size of one, and a constraint that
follows from the others is left out. Pivots that do not touch each other are taken at once.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, canonical_csr, ratio, row_sizes, to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.parameters import spanning_samples
from pbmor_cli.model.system import System

# A constraint follows from the others if they leave less than this share of its largest entry.
_REDUNDANT = 1e-11
# A pivot is the largest entry of its row, but for this share, which lets sparsity settle a tie.
_TIE = 0.99
# A row waits while it is below this share of the largest, as dividing by it would magnify rounding.
_WAITING = 0.1
# A start keeps a constraint if it misses by less than this share, as eight digits do.
_KEPT = 1e-7


@dataclass(frozen=True, eq=False)
class NullSpace:
    """x = `basis` z is every solution of `G` x = 0, and z is x[`kept`].

    Row `rows[i]` of G was solved for the state `pivots[i]`, and the other rows are redundant.
    `smallest_pivot` is 1 for unrelated constraints, and small where one nearly follows from others.
    """

    G: sp.csr_array
    basis: sp.csr_array
    kept: Array
    rows: Array
    pivots: Array
    smallest_pivot: float

    def restricted(self, system: System, tests: "NullSpace | None" = None) -> System:
        """The system in z. Its start must keep the constraints.

        Where the loads that enforce them are F λ and not Gᴴ λ, `tests` is the null space of Fᴴ.
        """
        if not len(self.kept):
            raise InputError("the constraints hold every state, so the model has no response.")
        self._check_start(system)
        result = system.in_basis(self.basis, (tests or self).basis, lambda x: x[self.kept])
        signals = np.flatnonzero(np.isin(self.kept, system.signals))
        return replace(result, signals=tuple(signals.tolist()))

    def broken(self, x: Array, g: Array | float = 0.0) -> int | None:
        """The first constraint of G x = g that x does not keep, if there is one."""
        is_broken = abs(self.G @ x - g) > _KEPT * row_sizes(self.G) * abs(x).max()
        return int(is_broken.argmax()) if is_broken.any() else None

    def _check_start(self, system: System) -> None:
        for name, start in {"state": system.initial, "velocity": system.initial_velocity}.items():
            for sample in spanning_samples(system.parameters) if start else ():
                if (i := self.broken(to_dense(start.at(0, sample))[:, 0])) is not None:
                    raise InputError(f"the initial {name} breaks constraint {i + 1}.")


def null_space(G: Matrix) -> NullSpace:
    """Of G, which is c × n. Where it is a tie, the later of two states is the one to go."""
    G = canonical_csr(G)
    left = canonical_csr(G * ratio(np.ones(G.shape[0]), _row_maxima(G))[:, None])
    basis, kept = sp.eye_array(G.shape[1], format="csr"), np.arange(G.shape[1])
    waiting, smallest = np.arange(G.shape[0]), 1.0
    rows, pivots = [waiting[:0]], [kept[:0]]
    while (sizes := _row_maxima(left)).max(initial=0) > _REDUNDANT:  # each pass takes a row
        i, j = _independent_pivots(left, sizes)
        rows.append(waiting[i])
        pivots.append(kept[j])
        smallest = min(smallest, float(sizes[i].min()))
        step = _substitution(left[i], j)
        sizes[i] = 0
        waiting, kept = waiting[sizes > _REDUNDANT], np.delete(kept, j)
        left, basis = canonical_csr(left[sizes > _REDUNDANT] @ step), basis @ step
        limits.ELIMINATION.check(left.nnz + basis.nnz - len(kept), "eliminating the constraints")
    return NullSpace(
        G, canonical_csr(basis), kept, np.concatenate(rows), np.concatenate(pivots), smallest
    )


def holding(states: Array, n: int) -> NullSpace:
    """The null space of the constraints that hold these of n states at zero."""
    return null_space(sp.eye_array(n, format="csr")[states])


def unloaded(system: System) -> System:
    """K alone, for a question in which the loads, the outputs and the start have no part."""
    n = system.order
    B, C, feedthrough = map(AffineMatrix, [(n, 0), (0, n), (0, 0)])
    kind = system.parameters, system.structure, system.solver, system.is_reduced
    return System(system.K, (), B, C, feedthrough, *kind)


def _row_maxima(A: sp.csr_array) -> Array:
    maxima = np.zeros(A.shape[0])
    filled = np.diff(A.indptr) > 0
    maxima[filled] = np.maximum.reduceat(abs(A.data), A.indptr[:-1][filled])
    return maxima


def _independent_pivots(A: sp.csr_array, sizes: Array) -> tuple[Array, Array]:
    """Rows i and columns j for which A[i, j] is diagonal, with low Markowitz costs."""
    lengths, heights = np.diff(A.indptr), np.bincount(A.indices)
    i, j = np.repeat(np.arange(len(sizes)), lengths), A.indices
    large = (abs(A.data) >= _TIE * sizes[i]) & (sizes[i] >= _WAITING * sizes.max())
    i, j = i[large], j[large]
    costs = (lengths[i] - 1.0) * (heights[j] - 1.0)
    # Equal rows come in a shuffled order, or a chain of ties would lose one link in each pass.
    order = np.lexsort((-j, np.random.default_rng(0).permutation(len(sizes))[i], costs))
    for index in (i, j):  # the best of each row, and of those the best of each column
        order = order[np.sort(np.unique(index[order], return_index=True)[1])]
    i, j = i[order], j[order]
    first, second = A[i][:, j].nonzero()
    beaten = np.maximum(first, second)[first != second]
    return np.delete(i, beaten), np.delete(j, beaten)


def _substitution(rows: sp.csr_array, pivots: Array) -> sp.csr_array:
    """The null space of `rows`, which are diagonal in the columns `pivots`."""
    others = np.delete(np.arange(rows.shape[1]), pivots)
    solved = rows[:, others] * (-1 / rows[:, pivots].diagonal())[:, None]
    stacked = sp.vstack([sp.eye_array(len(others)), solved], format="csr")
    return sp.csr_array(stacked[np.argsort(np.concatenate([others, pivots]))])
