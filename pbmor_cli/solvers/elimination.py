"""The order in which a sparse factorisation eliminates the unknowns, and the fill that follows."""

import threading
from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from pbmor_cli.arrays import Array
from pbmor_cli.parallel.child import hosted
from pbmor_cli.solvers.assembly import with_values
from pbmor_cli.solvers.fill import exact_fill, mesh_fill
from pbmor_cli.solvers.ordering import MatrixBand, coordinates, inverse

Method = Literal["MMD_AT_PLUS_A", "COLAMD", "METIS"]
# With this many entries in L, factorising takes about a second. Beside that, it costs little to
# count them exactly, or to start a process.
HEAVY_FILL = 10_000_000


class Elimination:
    """Both results are found on first use, once for all threads."""

    def __init__(self, pattern: sp.csr_array, band: MatrixBand, method: Method) -> None:
        self.pattern, self.method = pattern, method
        guess = mesh_fill(pattern, band.width)
        self.is_heavy = guess >= HEAVY_FILL
        self._fill = None if self.is_heavy else guess
        self._order: Array | None = None
        self._lock = threading.RLock()

    @property
    def order(self) -> Array:
        """Entry k is the unknown that is eliminated k-th."""
        with self._lock:
            if self._order is None:
                self._order = self._find_order()
            return self._order

    @property
    def fill(self) -> int:
        """The entries of one triangular factor, if the pivots stay on the diagonal."""
        with self._lock:
            if self._fill is None:
                rows, columns = coordinates(self.pattern, self.order)
                lower = np.maximum(rows, columns), np.minimum(rows, columns)
                self._fill = exact_fill(sp.csr_array((self.pattern.data, lower)))
            return self._fill

    def _find_order(self) -> Array:
        if self.method == "METIS":
            return hosted(_nested_dissection, None, apart=self.is_heavy)(self.pattern)
        return _minimum_degree(self.pattern, self.method)


def _nested_dissection(_: None, pattern: sp.csr_array) -> Array:
    import pymetis

    graph = pattern + pattern.T
    graph.setdiag(False)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(graph.shape[0])
    return np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))[0])


def _minimum_degree(pattern: sp.csr_array, method: str) -> Array:
    """SuperLU's ordering `method`, from the pattern alone."""
    # Minimum degree takes quadratic time on nearly full rows, which belong last in any case.
    n = pattern.shape[0]
    degrees = np.diff(pattern.indptr) + np.bincount(pattern.indices, minlength=n)
    crowded = degrees > 20 * np.sqrt(n) + 2 * np.median(degrees)
    rest = np.flatnonzero(~crowded)
    graph = pattern[rest][:, rest] if crowded.any() else pattern
    # Its ties fall badly on some mesh numberings, so start from a numbering by distance.
    start = reverse_cuthill_mckee(graph)
    graph = with_values(graph, np.ones(graph.nnz))[start][:, start]
    # SciPy gives out orderings only with factors: take the cheapest, which drop every entry.
    dominant = sp.csc_array(graph + 1e3 * n * sp.eye_array(len(rest)))
    factors = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec=method,
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": method != "COLAMD"},
    )
    return np.concatenate([rest[start[inverse(factors.perm_c)]], np.flatnonzero(crowded)])
