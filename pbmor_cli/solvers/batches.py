"""Solves with many small or tridiagonal K(w) at once, in a few long calls that free the GIL.

Each gives X = K⁻¹ B and Y = K⁻ᴴ Cᴴ, and the points at which both can be trusted. The others are
for `Pencil.factorize`, which refines, falls back or refuses.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from pbmor_cli.arrays import Array, Matrix, to_dense
from pbmor_cli.errors import SingularError
from pbmor_cli.solvers.assembled import NEGLIGIBLE
from pbmor_cli.solvers.factorization import AIM, SUSPECT_GROWTH, SUSPECT_PIVOT
from pbmor_cli.solvers.tridiagonal import TridiagonalFactors

# A dense solve is not trusted past this backward error or this growth.
_BACKWARD_ERROR = 1e-13
_GROWTH = 1e12


class Solved(NamedTuple):
    X: Array  # (points, n, m)
    Y: Array  # (points, n, p)
    trusted: Array  # (points,)


def unsolved(B: Array, Ch: Array) -> Solved:
    return Solved(np.empty(B.shape, complex), np.empty(Ch.shape, complex), np.zeros(len(B), bool))


class BatchSolver(Protocol):
    def solve(self, weights: Array, B: Array, Ch: Array) -> Solved:
        """The first axis of each argument runs over the points. `Ch` may have no columns."""


class DenseBatch:
    """One LAPACK loop for each side."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        terms = np.array([to_dense(matrix) for matrix in matrices])
        self._table = terms.reshape(len(terms), -1).astype(complex)
        self._row_sizes, self._column_sizes = np.abs(terms).sum(axis=2), np.abs(terms).sum(axis=1)

    @np.errstate(all="ignore")
    def solve(self, weights: Array, B: Array, Ch: Array) -> Solved:
        n, sizes = B.shape[1], np.abs(weights)
        K = (weights @ self._table).reshape(-1, n, n)
        X, trusted = _dense_solve(K, sizes @ self._row_sizes, B)
        if not Ch.size:
            return Solved(X, Ch.astype(complex), trusted)
        Y, also_trusted = _dense_solve(K.swapaxes(1, 2), sizes @ self._column_sizes, Ch.conj())
        return Solved(X, Y.conj(), trusted & also_trusted)


def solve_or_nan(matrices: Array, F: Array) -> Array:
    """The solution for each matrix of a stack and its own block of F. NaN where singular."""
    try:
        return np.linalg.solve(matrices, F)
    except np.linalg.LinAlgError:
        if len(F) == 1:
            return np.full(F.shape, np.nan, np.result_type(matrices, F))
        halves = (np.array_split(stack, 2) for stack in (matrices, F))
        return np.concatenate(list(map(solve_or_nan, *halves)))


def _dense_solve(K: Array, row_sizes: Array, rhs: Array) -> tuple[Array, Array]:
    """K⁻¹ rhs for K (F, r, r), whose rows have sizes (F, r), and where it can be trusted."""
    # One more column, with no pattern, grows if K is singular even when `rhs` is in its range.
    probe = row_sizes * np.cos(np.arange(1, K.shape[1] + 1) ** 2)
    extended = np.concatenate([rhs, probe[..., None]], axis=2, dtype=complex)
    x = solve_or_nan(K, extended)
    sizes = np.abs(x).max(axis=1, keepdims=True)
    accurate = np.abs(extended - K @ x) <= _BACKWARD_ERROR * row_sizes[..., None] * sizes
    return x[..., :-1], accurate.all(axis=(1, 2)) & (sizes[:, 0, -1] < _GROWTH)


class TridiagonalBatch:
    """The matrices end to end, as one long tridiagonal matrix with zeros at the joints."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        n = matrices[0].shape[0]
        self._table = np.zeros((3, len(matrices), n), complex)  # on, above and below the diagonal
        for i, term in enumerate(map(sp.csr_array, matrices)):
            self._table[0, i] = term.diagonal()
            self._table[1:, i, :-1] = term.diagonal(1), term.diagonal(-1)
        self._sizes = np.abs(self._table)
        self._norms = self._sizes.max(axis=2).sum(axis=0)

    @np.errstate(all="ignore")
    def solve(self, weights: Array, B: Array, Ch: Array) -> Solved:
        points, n = B.shape[:2]
        K = (weights @ self._table).reshape(3, -1)
        storage = np.empty((4, points * n), complex)
        storage[:3] = K
        try:
            factors = TridiagonalFactors(storage, order=None, norm=1.0)
        except SingularError:
            return unsolved(B, Ch)
        norms = np.abs(weights) @ self._norms
        magnitude = (np.abs(weights) @ self._sizes).reshape(3, -1)
        pivots = np.abs(storage[0]).reshape(points, n)
        trusted = pivots.min(axis=1) > SUSPECT_PIVOT * norms

        def largest(values: Array) -> Array:
            return values.reshape(-1, points, n).max(axis=(0, 2))

        def checked(rhs: Array, transposed: bool) -> tuple[Array, Array]:
            """A solution, and where it passes the tests of `Factorization` at the first try."""
            b = rhs.transpose(2, 0, 1).astype(complex, order="C").reshape(-1, points * n)
            x = factors.solve(b.T, transposed).T
            residual = _product(K, x, transposed)
            residual -= b
            sizes, errors = np.abs(x), np.abs(residual)
            sizes += NEGLIGIBLE
            errors /= _product(magnitude, sizes, transposed)
            growth = norms * largest(sizes) / largest(np.abs(b))
            return x.T.reshape(rhs.shape), (largest(errors) <= AIM) & (growth < SUSPECT_GROWTH)

        X, accurate = checked(B, transposed=False)
        if not Ch.size:
            return Solved(X, Ch.astype(complex), trusted & accurate)
        Y, also_accurate = checked(Ch.conj(), transposed=True)
        return Solved(X, Y.conj(), trusted & accurate & also_accurate)


def _product(diagonals: Array, x: Array, transposed: bool) -> Array:
    """A tridiagonal matrix, or its transpose, times each row of x."""
    on, above, below = (diagonals[i] for i in ((0, 2, 1) if transposed else (0, 1, 2)))
    product = on * x
    product[:, :-1] += above[:-1] * x[:, 1:]
    product[:, 1:] += below[:-1] * x[:, :-1]
    return product
