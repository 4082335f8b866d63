"""LAPACK's tridiagonal LU with partial pivoting."""

from ctypes import byref, c_int

import numpy as np
import scipy.sparse as sp

from pbmor_cli.arrays import Array, entries
from pbmor_cli.solvers.assembled import Assembled, singular
from pbmor_cli.solvers.backend import Cost
from pbmor_cli.solvers.lapack import address, integer, routine
from pbmor_cli.solvers.ordering import MatrixBand, coordinates


class Tridiagonal:
    pivots_fully = True

    def __init__(self, pattern: sp.csr_array, band: MatrixBand) -> None:
        n = pattern.shape[0]
        self.cost = Cost((4 * 8 + 4) * n, (4 * 16 + 4) * n, 2)
        self._order = band.order
        self._places: Array | None = None
        if band.order is not None or pattern.nnz != 3 * n - 2:
            rows, columns = coordinates(pattern, band.order)
            self._places = ((columns - rows) % 3).astype(np.intp) * n + np.minimum(rows, columns)

    def factorize(self, K: Assembled) -> "TridiagonalFactors":
        values, n = entries(K.matrix), K.n
        if self._places is None:
            diagonals = np.empty((4, n), values.dtype)
            diagonals[:3, :-1] = values[:-1].reshape(-1, 3).T
            diagonals[0, -1] = values[-1]
        else:
            diagonals = np.zeros((4, n), values.dtype)
            diagonals.ravel()[self._places] = values
        return TridiagonalFactors(diagonals, self._order, K.norm)


class TridiagonalFactors:
    def __init__(self, diagonals: Array, order: Array | None, norm: float) -> None:
        """Factorise in place the rows of `diagonals`: on, above, below, and room for fill."""
        n, kind, info = diagonals.shape[1], diagonals.dtype.kind, c_int()
        swaps = np.empty(n, np.intc)
        on, step = address(diagonals), n * diagonals.itemsize
        self._arrays = diagonals, swaps  # what the addresses point to
        self._addresses = on + 2 * step, on, on + step, on + 3 * step, address(swaps)
        self._n, self._order, self._gttrs = integer(n), order, routine("gttrs", kind)
        routine("gttrf", kind)(self._n, *self._addresses, byref(info))
        if info.value:
            raise singular()
        self.smallest_pivot = float(np.abs(diagonals[0]).min() / norm)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        x = rhs.copy(order="F") if self._order is None else np.asfortranarray(rhs[self._order])
        mode, columns, n = b"T" if transposed else b"N", integer(x.size // len(x)), self._n
        self._gttrs(mode, n, columns, *self._addresses, address(x), n, byref(c_int()))
        if self._order is not None:
            x[self._order] = x.copy()
        return x
