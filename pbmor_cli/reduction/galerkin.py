"""A Galerkin projection of the full model onto a basis that grows.

Its orthonormal basis Q lives in the scaled coordinates, and spans right and left solutions alike.
A random sketch S of the residual, S (K Q x − B), is assembled from small matrices as Q grows. So
residual norms cost no work of size n.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pbmor_cli.analysis.scaling import Scaling, asymmetry
from pbmor_cli.arrays import Array, adjoint, ratio, to_dense
from pbmor_cli.dense.pencil import polynomial_degree, product
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.reduction.promise.fields import sampled
from pbmor_cli.thresholds import EXACT_ASYMMETRY

# A sketch of these many rows, with these many entries in a column, keeps a norm within a fifth.
_SKETCH_ROWS, _SKETCH_ENTRIES = 64, 4
# What is left of a unit vector after orthogonalisation is rounding below this length.
_IN_SPAN = 3e-15
# Of what one block adds, directions this much weaker than its strongest can wait for a later step.
WEAK_DIRECTION = 1e-2
# One orthogonalisation leaves rounding along the basis, which would pass for a direction this weak.
_REORTHOGONALIZED = 1e-10
# The Gram matrix, far cheaper than an SVD of long vectors, resolves directions down to this weak.
_GRAM_RESOLVES = 1e-5
# Up to this order, dense work on the whole model costs less than growing a basis.
_SMALL_ORDER = 100
# The same for a model that is diagonalised just once, if its modes may have to be found one by one.
_SMALL_RESONANT_ORDER = 400


class Galerkin:
    """`model` is the projection onto Q, and `previous` is that before the last extension."""

    def __init__(self, system: System, scaling: Scaling, shift: float, real: bool) -> None:
        self.system, self.scaling, self.shift, self.real = system, scaling, shift, real
        n = system.order
        self._store, self.order = np.empty((n, 0), float if real else complex), 0
        rng, count = np.random.default_rng(0), n * _SKETCH_ENTRIES
        places = rng.integers(_SKETCH_ROWS, size=count), np.arange(count) // _SKETCH_ENTRIES
        self._S = sp.csr_array((rng.standard_normal(count), places), shape=(_SKETCH_ROWS, n))
        # By the identity of a term's matrix, since a frozen input repeats those of N in K.
        square = (A for operator in (system.K, *system.N) for A in operator.matrices)
        self._matrices = {id(A): A for A in square}
        # These stand in for their adjoints, which halves the sparse products.
        self._hermitian = {
            key
            for key, A in self._matrices.items()
            if asymmetry(A, scaling.rows, scaling.columns) <= EXACT_ASYMMETRY
            and not np.iscomplexobj(A)
        }
        self._projected = {key: np.empty((0, 0)) for key in self._matrices}
        self._sketched = {key: np.empty((2, _SKETCH_ROWS, 0)) for key in self._matrices}
        self.model: DenseModel
        self.previous: DenseModel

    @property
    def Q(self) -> Array:
        return self._store[:, : self.order]

    @property
    def is_exact(self) -> bool:
        return self.order == self.system.order

    @property
    def is_small(self) -> bool:
        """Whether the basis might as well span everything."""
        K, degree = self.system.K, polynomial_degree(self.system.K)
        if degree is None or K.variables - {"s"} or (self.scaling.is_symmetric and degree < 2):
            return self.system.order <= _SMALL_ORDER
        return self.system.order * degree <= _SMALL_RESONANT_ORDER

    def right(self, x: Array) -> Array:
        """Small right vectors (r, k) as the full model's states. Q may have grown since."""
        return self.scaling.columns[:, None] * _product(self.Q[:, : len(x)], x)

    def left(self, y: Array) -> Array:
        return self.scaling.rows[:, None] * _product(self.Q[:, : len(y)], y)

    def coordinates(self, x: Array) -> Array:
        """The inverse of `right`, for states that Q spans."""
        return adjoint(self.Q) @ (x / self.scaling.columns[:, None])

    def tested(self, forces: Array, left: bool = False) -> Array:
        """Right-hand sides (n, k) of K, or of Kᴴ, as those of the small model."""
        factors = self.scaling.columns if left else self.scaling.rows
        return _product(adjoint(self.Q), factors[:, None] * forces)

    def parts(self, block: Array) -> Array:
        """Columns that the basis can hold, with the same span."""
        return (
            np.hstack([block.real, block.imag]) if self.real and np.iscomplexobj(block) else block
        )

    def span_everything(self) -> None:
        self._append(np.eye(self.system.order))

    def extend(self, blocks: Sequence[Array], weak: float = WEAK_DIRECTION) -> None:
        """Add what is new in each block of scaled vectors, down to `weak` of its strongest part."""
        units = (self.parts(unit_columns(block)) for block in blocks)
        units_kept = [x[:, x.any(axis=0)] for x in units if x.any()]
        if units_kept and (new := self._new_directions(units_kept, weak)).size:
            self._append(new)
        elif self.order:
            self.previous = self.model

    def _new_directions(self, blocks: list[Array], weak: float) -> Array:
        """All blocks go through Q together, since a long Q is read at the speed of memory."""
        ends, new = np.cumsum([x.shape[1] for x in blocks])[:-1], self.Q[:, :0]
        rest = _outside(self.Q, np.hstack(blocks))
        if weak * min(x.max() for x in np.split(lengths(rest), ends)) < _REORTHOGONALIZED:
            rest = _outside(self.Q, rest)
        for block in np.hsplit(rest, ends):
            left = _outside(new, _outside(new, block))
            if weak * lengths(left).max() < _REORTHOGONALIZED * lengths(block).max():
                left = _outside(self.Q, left)
            new = np.hstack([new, _outside(new, dominant(left, weak, _IN_SPAN))])
        new = _outside(self.Q, new[:, : self.system.order - self.order])
        return _orthonormalized(new) if new.size else new

    def _append(self, new: Array) -> None:
        old, self.order = self.order, self.order + new.shape[1]
        if self.order > self._store.shape[1]:
            # Pages that are never written take no memory, so doubling is cheap.
            wider = np.empty((len(new), min(2 * self.order, len(new))), self._store.dtype, "F")
            wider[:, :old] = self._store[:, :old]
            self._store = wider
        self._store[:, old : self.order] = new
        rows, columns = self.scaling.rows[:, None], self.scaling.columns[:, None]
        for key, A in self._matrices.items():
            image = rows * (A @ (columns * new))
            beside = above = adjoint(self.Q) @ image
            sketches = [self._S @ image] * 2
            if key not in self._hermitian:
                mirrored = columns * (adjoint(A) @ (rows * new))
                above, sketches[1] = adjoint(self.Q[:, :old]) @ mirrored, self._S @ mirrored
            known = np.vstack([self._projected[key], adjoint(above[:old])])
            self._projected[key] = np.hstack([known, beside])
            self._sketched[key] = np.concatenate([self._sketched[key], sketches], axis=2)
        last = self.model.system.fields if old else [None] * len(self.system.fields)
        pairs, units = zip(self.system.fields, last, strict=True), self.scaling.columns
        fields = tuple(sampled(*pair, self.Q, units, new.shape[1]) for pair in pairs)
        model = DenseModel(replace(self._small_system(), fields=fields), self.shift)
        self.model, self.previous = model, self.model if old else model

    def _small_system(self) -> System:
        system, r = self.system, self.order

        def square(operator: AffineMatrix) -> AffineMatrix:
            return operator.mapped((r, r), lambda A: self._projected[id(A)])

        def forces(operator: AffineMatrix) -> AffineMatrix:
            return operator.mapped((r, operator.shape[1]), lambda A: self.tested(to_dense(A)))

        def states(operator: AffineMatrix) -> AffineMatrix:
            return operator.mapped((r, 1), lambda A: self.coordinates(to_dense(A)))

        def sensors(A: Array) -> Array:
            return np.asarray(adjoint(self.tested(adjoint(to_dense(A)), left=True)))

        return replace(
            system,
            K=square(system.K),
            N=tuple(map(square, system.N)),
            B=forces(system.B),
            C=system.C.mapped((system.outputs, r), sensors),
            source=forces(system.source),
            initial=states(system.initial),
            initial_velocity=states(system.initial_velocity),
            solver="auto",
            is_reduced=True,
        )

    def residuals(self, s: Array, sample: Sample, X: Array, Y: Array) -> tuple[Array, Array]:
        """About ‖K x − b‖ / ‖b‖ for each input, (F, m), and the same for each output, (F, p)."""
        system, S, scaling = self.system, self._S, self.scaling
        shape = _SKETCH_ROWS, self.order
        SK = system.K.mapped(shape, lambda A: self._sketched[id(A)][0])
        terms = (Term(h, adjoint(self._sketched[id(A)][1])) for h, A in system.K.terms)
        KS = AffineMatrix(shape[::-1], tuple(terms))
        SB = system.B.mapped(
            (_SKETCH_ROWS, system.inputs), lambda A: S @ (scaling.rows[:, None] * to_dense(A))
        )
        CS = system.C.mapped(
            (system.outputs, _SKETCH_ROWS), lambda A: (to_dense(A) * scaling.columns) @ S.T
        )
        B, Ch = SB.stack(s, sample), CS.stack(s, sample).conj().mT
        right = product(SK, s, sample, X) - B
        left = product(KS, s, sample, Y, conjugate_transpose=True) - Ch
        return ratio(lengths(right), lengths(B)), ratio(lengths(left), lengths(Ch))


def dominant(columns: Array, weak: float, floor: float = 0.0) -> Array:
    """The left singular vectors down to `weak` of the strongest, and above `floor`."""
    if weak < _GRAM_RESOLVES:
        U, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return U[:, sizes > max(weak * sizes[0], floor)]
    squares, Z = (x[..., ::-1] for x in np.linalg.eigh(adjoint(columns) @ columns))
    kept = squares > max(weak**2 * squares[0], floor**2)
    return np.asarray(columns @ (Z[:, kept] / np.sqrt(squares[kept])))


def _outside(Q: Array, block: Array) -> Array:
    return block - Q @ (adjoint(Q) @ block) if Q.size else block


def _orthonormalized(columns: Array) -> Array:
    """By Cholesky's factor, which is exact to rounding for columns that are nearly so already."""
    gram = adjoint(columns) @ columns
    if np.linalg.norm(gram - np.eye(len(gram))) > 0.5:
        return np.linalg.qr(columns)[0]
    return np.asarray(columns @ la.inv(la.cholesky(gram)))


def unit_columns(block: Array) -> Array:
    # Scaled twice, because the squares in a norm can underflow.
    block = ratio(block, abs(block).max(axis=0, initial=0))
    return ratio(block, np.linalg.norm(block, axis=0))


def lengths(blocks: Array) -> Array:
    """The lengths of the columns of each block in a stack."""
    return np.linalg.norm(blocks, axis=-2)


def _product(Q: Array, x: Array) -> Array:
    """Q x, without a complex copy of a real Q."""
    if np.iscomplexobj(Q) or not np.iscomplexobj(x):
        return Q @ x
    return (Q @ np.ascontiguousarray(x).view(float)).view(complex)
