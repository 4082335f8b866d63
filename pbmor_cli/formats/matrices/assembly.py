"""From the arrays in a file to a checked matrix. No size or index is taken on trust."""

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, entries
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.matrices.contents import LoadedMatrix, Other
from pbmor_cli.formats.numbers import NotFinite
from pbmor_cli.formats.source import damaged

NUMERIC_KINDS = "biufc"
_EQUATIONS_OF_ANY_FILE = 2_000_000
_EQUATIONS_PER_ENTRY = 100


def check_sparse_size(shape: tuple[int, int], nonzeros: int = 0) -> None:
    if min(*shape, nonzeros) < 0:
        raise damaged("it declares a negative size")
    limits.DIMENSION.check(max(shape), "the matrix")
    limits.NONZEROS.check(nonzeros, "the matrix")


def check_undeclared_size(size: int, count: int) -> None:
    """Where the largest index gives the size, one stray index must not cost gigabytes."""
    most = max(_EQUATIONS_OF_ANY_FILE, _EQUATIONS_PER_ENTRY * count)
    limits.Limit(most, "equations").check(size, "its largest index", "If so, give its shape=.")


def check_count(found: int, declared: int) -> None:
    if found != declared:
        cause = "The file is cut short." if found < declared else "Correct the size line."
        raise InputError(f"the header declares {declared} entries, but {found} follow. {cause}")


def check_dense_size(shape: tuple[int, int]) -> None:
    check_sparse_size(shape)
    limits.DENSE_ENTRIES.check(shape[0] * shape[1], "the matrix", "Save it as a sparse matrix.")


def not_a_matrix(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Other | None:
    """Why an array so declared cannot be used, before it is read."""
    if dtype.kind not in NUMERIC_KINDS:
        return Other("text" if dtype.kind in "SU" else "an array of objects or records")
    if len(shape) > 2:
        return Other(f"a {' × '.join(map(str, shape))} array")
    rows, columns = (*shape, 1, 1)[:2]
    check_dense_size((rows, columns))
    return None


def from_array(array: Array) -> LoadedMatrix:
    """A scalar, a vector (which becomes a column) or a matrix, in memory of its own."""
    values = _floating(array if array.ndim == 2 else array.reshape(-1, 1))
    if not np.isfinite(values).all():
        raise _not_finite(values.shape, *np.argwhere(~np.isfinite(values))[0])
    return LoadedMatrix(np.require(values, requirements=["C", "W", "A"]))


def from_entries(
    rows: Array, columns: Array, values: Array, shape: tuple[int, int], base: int = 0
) -> sp.csr_array:
    """Indices count from `base`. Repeated entries add up."""
    check_sparse_size(shape, values.size)
    if not rows.shape == columns.shape == values.shape == (values.size,):
        raise damaged("its indices and values differ in number")
    where = _indices(rows, shape[0], base, "row"), _indices(columns, shape[1], base, "column")
    matrix = sp.csr_array((_floating(values), where), shape=shape)
    if not np.isfinite(matrix.data).all():
        first = np.argmin(np.isfinite(matrix.data))
        raise _not_finite(
            shape, int(np.searchsorted(matrix.indptr, first, "right")) - 1, matrix.indices[first]
        )
    matrix.eliminate_zeros()
    return matrix


def from_columns(
    pointers: Array, rows: Array, values: Array, shape: tuple[int, int], base: int = 0
) -> sp.csr_array:
    """Compressed columns. `rows` and `values` may have spare room at their end."""
    check_sparse_size(shape)
    columns = expand_pointers(pointers, shape[1], min(rows.size, values.size), base)
    used = slice(columns.size)
    return from_entries(rows.ravel()[used], columns + base, values.ravel()[used], shape, base)


def expand_pointers(pointers: Array, count: int, stored: int, base: int = 0) -> Array:
    """For each entry, which of the `count` compressed columns (or rows) it lies in."""
    if pointers.shape != (count + 1,) or not is_whole(pointers):
        raise damaged("its pointers do not match its size")
    if pointers[0] != base or pointers[-1] > stored + base or (pointers[1:] < pointers[:-1]).any():
        raise damaged("its pointers do not match its entries")
    return np.repeat(np.arange(count, dtype=np.int32), np.diff(pointers).astype(np.int64))


def complex_from(real: Array, imaginary: Array) -> Array:
    if real.shape != imaginary.shape:
        raise damaged("its real and imaginary parts differ in size")
    values = _floating(real).astype(np.complex128)
    values.imag = _floating(imaginary).real
    return values


def is_whole(array: Array) -> bool:
    if array.dtype.kind != "f":
        return array.dtype.kind in "iu"
    return bool(np.isfinite(array).all() and (array == np.rint(array)).all())


def warn_if_cut(rows: Array, columns: Array, name: object) -> None:
    """For formats that declare no size: a whole list of entries reaches the end of the diagonal."""
    if rows.size and np.minimum(rows, columns).max() < np.maximum(rows, columns).max():
        warn(f"{name}: the last diagonal entry is missing. Check that the file is not cut short.")


def nonzero_count(matrix: Matrix) -> int:
    return int(np.count_nonzero(entries(matrix)))


def _floating(array: Array) -> Array:
    if array.dtype.kind not in NUMERIC_KINDS:
        raise InputError("the values are not numbers.")
    with np.errstate(all="ignore"):  # What does not fit becomes infinite and is refused as such.
        return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _indices(indices: Array, size: int, base: int, axis: str) -> Array:
    """Counted from 0. Good indices take as few passes as possible, and bad ones a closer look."""
    if indices.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            places = indices.astype(np.int32)
        is_inside = not places.size or base <= places.min() <= places.max() < size + base
        if is_inside and (places == indices).all():
            places -= base
            return places
    if not is_whole(indices):
        raise InputError(f"a {axis} index is not a whole number.")
    extreme = int(indices.min()) if indices.min() < base else int(indices.max())
    raise InputError(f"the {axis} index {extreme:.12g} lies outside {base} to {size + base - 1}.")


def _not_finite(shape: tuple[int, ...], row: int, column: int) -> InputError:
    return NotFinite(
        f"the entry in row {row + 1}, column {column + 1} is NaN or infinite. "
        "Values must be finite.",
        shape,
    )
