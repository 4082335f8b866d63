"""Orderings of a pattern. Each is an array whose entry k is the old index of new index k."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pbmor_cli.arrays import Array
from pbmor_cli.solvers.assembly import entry_rows


@dataclass(frozen=True)
class MatrixBand:
    """The diagonals that a pattern occupies under an ordering."""

    order: Array | None  # None keeps the given order
    below: int
    above: int

    @property
    def is_tridiagonal(self) -> bool:
        return self.below <= 1 and self.above <= 1

    @property
    def width(self) -> int:
        return max(self.below, self.above)

    @property
    def storage_rows(self) -> int:
        """Diagonals of the LU factors: pivoting adds `below` more above."""
        return 2 * self.below + self.above + 1


def narrowest_band(pattern: sp.csr_array, symmetric: bool) -> MatrixBand:
    """The given order or reverse Cuthill–McKee, whichever is narrower."""
    given = _band(pattern, None)
    if given.is_tridiagonal:
        return given
    reordered = _band(pattern, reverse_cuthill_mckee(pattern, symmetric))
    return reordered if reordered.storage_rows < given.storage_rows else given


def _band(pattern: sp.csr_array, order: Array | None) -> MatrixBand:
    """No row is empty, since the pattern holds the diagonal."""
    position = np.arange(pattern.shape[0]) if order is None else inverse(order)
    columns = pattern.indices if order is None else position[pattern.indices]
    first, last = (end.reduceat(columns, pattern.indptr[:-1]) for end in (np.minimum, np.maximum))
    return MatrixBand(order, int((position - first).max()), int((last - position).max()))


def coordinates(pattern: sp.csr_array, order: Array | None) -> tuple[Array, Array]:
    """The row and the column of each stored entry after reordering."""
    rows, columns = entry_rows(pattern), pattern.indices
    if order is None:
        return rows, columns
    position = inverse(order)
    return position[rows], position[columns]


def inverse(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position
