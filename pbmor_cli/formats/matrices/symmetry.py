"""Matrices of which a file stores one triangle."""

from enum import StrEnum

import numpy as np
import scipy.sparse as sp

from pbmor_cli.arrays import Matrix, canonical_csr, shape_text
from pbmor_cli.errors import InputError
from pbmor_cli.formats.matrices.assembly import nonzero_count
from pbmor_cli.thresholds import ASSEMBLED_ASYMMETRY

# Mirror entries agree if they differ by a unit in the tenth digit, the last of a punch file.
_PRINTED_ASYMMETRY = 1e-9
# A block holds the unknowns of one node, or of one element of high order.
_LARGEST_BLOCK = 64


class Symmetry(StrEnum):
    SYMMETRIC = "symmetric"
    HERMITIAN = "Hermitian"
    SKEW = "skew-symmetric"

    def mirror(self, matrix: Matrix) -> Matrix:
        if self is Symmetry.SKEW:
            return -matrix.T
        return matrix.conj().T if self is Symmetry.HERMITIAN else matrix.T


def completed(stored: sp.csr_array, symmetry: Symmetry = Symmetry.SYMMETRIC) -> sp.csr_array:
    """The whole matrix, from a file that lists each pair of entries on either side or on both."""
    _require_square(stored, symmetry)
    if symmetry is Symmetry.SYMMETRIC and stored_half(stored, largest_block=1):
        return _mirrored(stored)
    mirror = sp.csr_array(symmetry.mirror(stored))
    on_both_sides = mirror.multiply(stored != 0)
    _require_agreement(stored, stored.multiply(mirror != 0) - on_both_sides, symmetry)
    return sp.csr_array(stored + (mirror - on_both_sides))


def symmetrised(matrix: Matrix) -> Matrix:
    """What `symmetric=True` asks for: mirror a triangle, and leave a symmetric matrix alone."""
    _require_square(matrix, Symmetry.SYMMETRIC)
    stored = sp.csr_array(matrix)
    if not (half := stored_half(stored)):
        _require_agreement(stored, stored - stored.T, Symmetry.SYMMETRIC)
        return matrix
    if "block" in half:
        stored = sp.csr_array((sp.triu if "upper" in half else sp.tril)(stored))
    whole = _mirrored(stored)
    return whole.toarray() if isinstance(matrix, np.ndarray) else whole


def stored_half(matrix: Matrix, largest_block: int = _LARGEST_BLOCK) -> str | None:
    """The triangle, as in "upper block triangle", if the matrix may be half of a symmetric one."""
    if matrix.shape[0] != matrix.shape[1]:
        return None
    stored = canonical_csr(matrix)
    # The indices are sorted, so each row's first and last entry tell.
    rows = np.flatnonzero(np.diff(stored.indptr))
    first, last = stored.indices[stored.indptr[rows]], stored.indices[stored.indptr[rows + 1] - 1]
    for size in (k for k in range(1, largest_block + 1) if stored.shape[0] % k == 0):
        lower, upper = (first // size < rows // size).any(), (last // size > rows // size).any()
        if lower != upper and (size == 1 or _has_symmetric_blocks(stored, size)):
            return f"{'lower' if lower else 'upper'} {'block ' * (size > 1)}triangle"
    return None


def symmetry_name(matrix: Matrix) -> str:
    if matrix.shape[0] != matrix.shape[1]:
        return "rectangular"
    if nonzero_count(matrix) == np.count_nonzero(matrix.diagonal()):
        return "diagonal"
    if half := stored_half(matrix):
        return half
    stored = sp.csr_array(matrix)
    for symmetry in Symmetry:
        if _disagreement(stored, stored - symmetry.mirror(stored)) is None:
            return symmetry.value
    return "general"


def _has_symmetric_blocks(matrix: sp.csr_array, size: int) -> bool:
    entries = sp.coo_array(matrix, copy=True)
    entries.data *= entries.row // size == entries.col // size
    blocks = sp.csr_array(entries)
    return _disagreement(blocks, blocks - blocks.T) is None


def _mirrored(half: sp.csr_array) -> sp.csr_array:
    whole = sp.csr_array(half + half.T)
    diagonal = half.diagonal()
    places = np.flatnonzero(diagonal)
    whole[places, places] = diagonal[places]
    return whole


def _disagreement(matrix: sp.csr_array, difference: sp.csr_array) -> tuple[int, int] | None:
    """The first place where `difference` is more than rounding of the entries of `matrix`."""
    if not difference.count_nonzero():
        return None
    excess = sp.coo_array(abs(difference) - _PRINTED_ASYMMETRY * abs(matrix))
    # Scaled row by row: one penalty of 1e36 on the diagonal must not excuse all the rest.
    diagonal = np.abs(matrix.diagonal())
    scale = np.minimum(diagonal[excess.row], diagonal[excess.col])
    places = np.flatnonzero(excess.data > ASSEMBLED_ASYMMETRY * scale)
    return (int(excess.row[places[0]]), int(excess.col[places[0]])) if places.size else None


def _require_agreement(matrix: sp.csr_array, difference: sp.csr_array, symmetry: Symmetry) -> None:
    if place := _disagreement(matrix, difference):
        i, j = place
        found = f"the diagonal entry ({i + 1}, {j + 1}) is {matrix[i, j]:.12g}"
        if i != j:
            found = (
                f"both triangles are stored and they disagree: ({i + 1}, {j + 1}) is "
                f"{matrix[i, j]:.12g} and ({j + 1}, {i + 1}) is {matrix[j, i]:.12g}"
            )
        raise InputError(f"the matrix is said to be {symmetry}, but {found}.")


def _require_square(matrix: Matrix, symmetry: Symmetry) -> None:
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a {shape_text(matrix)} matrix cannot be {symmetry}.")
