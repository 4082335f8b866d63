"""LAPACK's banded LU with partial pivoting."""

from ctypes import byref, c_int

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, entries
from pbmor_cli.solvers.assembled import Assembled, singular
from pbmor_cli.solvers.backend import FLOP_ADVANTAGE, Cost
from pbmor_cli.solvers.lapack import address, integer, routine
from pbmor_cli.solvers.memory import require_memory
from pbmor_cli.solvers.ordering import MatrixBand, coordinates


class Banded:
    pivots_fully = True

    def __init__(self, pattern: sp.csr_array, band: MatrixBand) -> None:
        size = band.storage_rows * pattern.shape[0]
        limits.DENSE_ENTRIES.check(size, "the banded solver", "Use --solver auto.")
        self.cost = Cost(8 * size, 16 * size, 2 + band.width / FLOP_ADVANTAGE)
        self._band = band
        rows, columns = coordinates(pattern, band.order)
        main = band.below + band.above
        self._places = columns.astype(np.intp) * band.storage_rows + (main + rows - columns)

    def factorize(self, K: Assembled) -> "BandedFactors":
        require_memory(self.cost.bytes_for(K))
        storage = np.zeros((K.n, self._band.storage_rows), K.matrix.dtype)
        storage.ravel()[self._places] = entries(K.matrix)
        return BandedFactors(storage, self._band, K.norm)


class BandedFactors:
    def __init__(self, storage: Array, band: MatrixBand, norm: float) -> None:
        """Factorise in place the matrix whose column j is row j of `storage`."""
        n, kind, info = len(storage), storage.dtype.kind, c_int()
        swaps = np.empty(n, np.intc)
        self._arrays = storage, swaps  # what the addresses point to
        self._shape = integer(n), integer(band.below), integer(band.above)
        self._factors = address(storage), integer(band.storage_rows), address(swaps)
        self._order, self._gbtrs = band.order, routine("gbtrs", kind)
        routine("gbtrf", kind)(integer(n), *self._shape, *self._factors, byref(info))
        if info.value:
            raise singular()
        self.smallest_pivot = float(np.abs(storage[:, band.below + band.above]).min() / norm)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        x = rhs.copy(order="F") if self._order is None else np.asfortranarray(rhs[self._order])
        mode, columns, n = b"T" if transposed else b"N", integer(x.size // len(x)), self._shape[0]
        self._gbtrs(mode, *self._shape, columns, *self._factors, address(x), n, byref(c_int()))
        if self._order is not None:
            x[self._order] = x.copy()
        return x
