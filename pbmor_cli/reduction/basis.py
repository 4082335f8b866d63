"""Orthonormal bases from vectors that differ wildly in size and are nearly dependent."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pbmor_cli.arrays import Array, Matrix, adjoint
from pbmor_cli.thresholds import PENALTY_OVER_COUPLINGS

# Unit vectors closer than this, up to a phase, are one vector computed twice.
_REPEAT = 1e-13
# A pass lowers the condition number about a millionfold. What outlasts them is exactly dependent.
_PASSES = 7
# An entry of an orthonormal basis below this is no more than the rounding of the others.
_NOISE = 1e-14
# A held row that no input drives is about 1 / penalty. Below this it adds nothing to the reduced
# K, and it must stay as it is, since an output may read the reaction force from it.
_UNDRIVEN = 1e-20


def unit_columns(blocks: Iterable[Array], real: bool) -> list[Array]:
    """The nonzero columns at unit length. For a real basis, their real and imaginary parts."""
    columns = [column for block in blocks for column in block.T if column.any()]
    if real and columns:
        # Once split, a complex multiple of another column no longer looks like a repeat.
        kept = [columns[j] for j in _distinct(np.array([_unit(column) for column in columns]).T)]
        columns = [part for column in kept for part in (column.real, column.imag) if part.any()]
    return [_unit(column) for column in columns]


def orthonormal_basis(columns: list[Array], rank_tolerance: float | None = None) -> Array:
    """A basis for the span of unit columns. It empties the list, so that none is held twice.

    Nearly dependent columns stay unless a tolerance is given: what little is new in them is often
    what makes the model accurate between the points.
    """
    # Vectors that live on few states go first, where the broad ones cannot blur their tiny tails.
    columns.sort(key=lambda column: round(np.log2(np.abs(column).sum())))
    dtype = complex if any(map(np.iscomplexobj, columns)) else float
    matrix = np.empty((len(columns[0]), len(columns)), dtype, order="F")
    while columns:
        matrix[:, len(columns) - 1] = columns[-1]
        columns.pop()
    kept = _distinct(matrix)
    for place, j in enumerate(kept):
        matrix[:, place] = matrix[:, j]
    matrix = matrix[:, : len(kept)]
    if rank_tolerance is not None:
        # The left singular vectors are formed from the right ones. Those of LAPACK would carry
        # rounding into rows that a penalty holds at zero, where K multiplies it by 1e36.
        R = la.qr(matrix, mode="raw")[1]
        _, sizes, Zh = la.svd(R, full_matrices=False)
        leading = sizes >= rank_tolerance * sizes[0]
        matrix = matrix @ (adjoint(Zh[leading]) / sizes[leading])
    n, r = matrix.shape
    return _orthonormalised(matrix) if r < n else np.eye(n)


def equally_wide(V: Array, W: Array) -> tuple[Array, Array]:
    """Widen the narrower basis by the directions of the other that are orthogonal to it."""
    if V.shape[1] < W.shape[1]:
        return equally_wide(W, V)[::-1]
    if V.shape[1] == W.shape[1]:
        return V, W
    missed = adjoint(la.svd(adjoint(W) @ V)[2][W.shape[1] :])
    return V, np.hstack([W, V @ missed])


def isolate_held_rows(V: Array, terms: Sequence[Matrix]) -> Array:
    """The same span, with the rows that a penalty holds nonzero in as few columns as possible.

    An input may drive such rows, as a prescribed temperature does. Spread over all columns, their
    1e30 would then be in every entry of the reduced K, and leave no digit for the rest.
    """
    held = np.flatnonzero(np.any([_penalty_rows(A) for A in terms], axis=0))
    if np.abs(V[held]).max(initial=0) <= _UNDRIVEN:
        return V
    _, sizes, Zh = la.svd(V[held], full_matrices=len(held) < V.shape[1])
    V = V @ adjoint(Zh)
    V[held, np.count_nonzero(sizes > _NOISE) :] = 0
    return V


def distinct_columns(matrix: Array) -> Array:
    """The numbers of the columns that are neither zero nor a multiple of an earlier one."""
    nonzero = np.flatnonzero(matrix.any(axis=0))
    return nonzero[_distinct(np.array([_unit(matrix[:, j]) for j in nonzero]).T)]


def _penalty_rows(A: Matrix) -> Array:
    diagonal = np.abs(A.diagonal())
    if diagonal.max() <= PENALTY_OVER_COUPLINGS * diagonal.min():
        return np.zeros(len(diagonal), bool)
    stored = sp.coo_array(A)
    coupling = np.abs(stored.data[stored.row != stored.col]).max(initial=0)
    return diagonal > PENALTY_OVER_COUPLINGS * (coupling or np.inf)


def _unit(column: Array) -> Array:
    # Scaled twice, because the squares in a norm can underflow.
    scaled = column / np.abs(column).max()
    return scaled / np.linalg.norm(scaled)


def _distinct(columns: Array) -> list[int]:
    """The numbers of the unit columns that repeat no earlier one."""
    _, cosines = _gram(columns)
    kept: list[int] = []
    for j, column in enumerate(columns.T):
        # A cosine resolves an angle only to the root of its own rounding, so it just shortlists.
        close = (kept[i] for i in np.flatnonzero(np.abs(cosines[kept, j]) > 1 - 1e-10))
        gaps = (column - np.sign(cosines[i, j]) * columns[:, i] for i in close)
        if not any(np.linalg.norm(gap) <= _REPEAT for gap in gaps):
            kept.append(j)
    return kept


def _orthonormalised(A: Array) -> Array:
    """Shifted Cholesky QR, in place, repeated until A is well conditioned.

    Unlike reflections it never mixes rows, so a state that is tiny beside the others keeps its
    digits, and those digits decide the span of nearly dependent columns.
    """
    n, r = A.shape
    solve_triangular = la.get_blas_funcs("trsm", (A,))
    for _ in range(_PASSES):
        lengths, cosines = _gram(A)
        smallest = la.eigvalsh(cosines, subset_by_index=(0, 0))[0]
        last = smallest > 0.1
        shift = 0 if last else max(r * np.finfo(float).eps * np.log(n), -2 * smallest)
        R = la.cholesky(cosines + shift * np.eye(r)) * lengths
        A = solve_triangular(1.0, R, A, side=1, overwrite_b=True)
        if last:
            return A
    lengths, cosines = _gram(A)
    squares, U = la.eigh(cosines)
    independent = squares > 1e-8
    return _orthonormalised(A @ (U[:, independent] / lengths[:, None]))


def _gram(A: Array) -> tuple[Array, Array]:
    """The lengths of the columns, and the cosines between them."""
    products = adjoint(A) @ A
    lengths = np.sqrt(products.diagonal().real)
    lengths[lengths == 0] = 1
    return lengths, products / np.outer(lengths, lengths)
