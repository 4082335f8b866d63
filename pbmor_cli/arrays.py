"""The two kinds of matrix, and the questions asked of both."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pbmor_cli import limits
from pbmor_cli.thresholds import ASSEMBLED_ASYMMETRY

Array: TypeAlias = NDArray[Any]
# Two-dimensional, float64 or complex128.
Matrix: TypeAlias = Array | sp.csr_array
# Each sweep halves the exponent of the imbalance, so these even out any that doubles can hold.
_EQUILIBRATION_SWEEPS = 12


def to_dense(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    limits.DENSE_ENTRIES.check(matrix.shape[0] * matrix.shape[1], f"a {shape_text(matrix)} matrix")
    return matrix.toarray()


def canonical_csr(matrix: Matrix) -> sp.csr_array:
    """`matrix` in double precision, with sorted indices and no repeated or zero entries."""
    result = sp.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    if not (result.has_canonical_format and result.data.all()):
        result = result.copy()
        result.sum_duplicates()
        result.eliminate_zeros()
    return result


def as_block(matrix: Matrix, shape: tuple[int, int], row: int, column: int) -> sp.csr_array:
    """`matrix` as the block at that row and column of one that is otherwise zero."""
    block = sp.coo_array(matrix)
    return sp.csr_array((block.data, (block.row + row, block.col + column)), shape)


def entries(matrix: Matrix) -> Array:
    """The stored values, in no particular order."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def largest_entry(matrix: Matrix) -> float:
    return float(np.abs(entries(matrix)).max(initial=0.0))


def row_sizes(matrix: Matrix) -> Array:
    """The sum of the magnitudes in each row."""
    return np.asarray(abs(matrix).sum(axis=1))


def used_rows(matrices: Iterable[Matrix], count: int) -> Array:
    """For each of the `count` rows, whether any of the matrices has an entry there."""
    return np.asarray(sum(map(row_sizes, matrices), np.zeros(count)) > 0)


def used_columns(matrices: Iterable[Matrix], count: int) -> Array:
    return used_rows((matrix.T for matrix in matrices), count)


def equilibration(magnitude: Matrix) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring the largest entry of each near one.

    This is Ruiz's iteration, on a square matrix without negative entries.
    """
    rows, columns = factors = np.ones((2, magnitude.shape[0]))
    for _ in range(_EQUILIBRATION_SWEEPS):
        scaled: Any = magnitude * columns * rows[:, None]
        largest = [scaled.max(axis=axis) for axis in (1, 0)]
        sizes = np.array([x.toarray().ravel() if sp.issparse(x) else x for x in largest])
        if not (exponents := np.frexp(sizes)[1] // 2).any():
            break
        np.ldexp(factors, -exponents, out=factors)
    return rows, columns


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is zero or so small that it has lost its digits."""
    return top / np.where(bottom > 1e-250, bottom, np.inf)


def real_if_possible(values: Array) -> Array:
    return values if values.imag.any() else values.real


def adjoint(matrix: Matrix) -> Matrix:
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def is_symmetric(
    matrix: Matrix, tolerance: float = ASSEMBLED_ASYMMETRY, hermitian: bool = False
) -> bool:
    """Whether A equals Aᵀ (or Aᴴ) up to `tolerance` times its largest entry.

    A sparse matrix is judged row by row, so that a penalty of 1e36 in one hides nothing in the
    others. A dense one may be a projection, whose rounding is of one size throughout.
    """
    if matrix.shape[0] != matrix.shape[1]:
        return False
    mirror = adjoint(matrix) if hermitian else matrix.T
    misfit: Any = matrix - mirror
    if isinstance(matrix, np.ndarray) or not misfit.nnz:
        return largest_entry(misfit) <= tolerance * largest_entry(matrix)
    misfit, sizes = misfit.tocoo(), np.sqrt(abs(matrix).max(axis=1).toarray().ravel())
    return bool((np.abs(misfit.data) <= tolerance * sizes[misfit.row] * sizes[misfit.col]).all())


def shape_text(matrix: Any) -> str:
    return f"{matrix.shape[0]} × {matrix.shape[1]}"
