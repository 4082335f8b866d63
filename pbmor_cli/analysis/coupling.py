"""The bilinear terms, cut down to the states that they touch."""

from dataclasses import dataclass

import numpy as np

from pbmor_cli.arrays import Array, Matrix, row_sizes, used_columns, used_rows
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System


@dataclass(frozen=True)
class CouplingTerm:
    input: int
    rows: Array | slice  # its nonzero rows, as places in `Coupling.rows`
    matrix: Matrix  # (its nonzero rows, `Coupling.columns`)


@dataclass(frozen=True)
class Coupling:
    """Yᴴ N X needs Y only at `rows` and X only at `columns`: often just a boundary.

    `units` are the sizes of the states that make K well scaled. Without them, the rounding of G1
    is not wanted.
    """

    system: System
    rows: Array
    columns: Array
    terms: tuple[CouplingTerm, ...]
    units: Array | None

    def weights(self, s: Array, sample: Sample) -> Array:
        """The terms' coefficients, of shape (terms, F)."""
        return np.concatenate([N_j.weights(s, sample).T for N_j in self.system.N])

    def images(self, Z: Array) -> list[Array]:
        """Each term's matrix times Z (columns, F, width), on that term's rows."""
        flat = Z.reshape(len(Z), Z.shape[1] * Z.shape[2])
        return [(term.matrix @ flat).reshape(-1, *Z.shape[1:]) for term in self.terms]


def coupling_of(system: System, levels: int, units: Array | None = None) -> Coupling:
    """The coupling that G_1 … G_levels depend on, which is none for G1 alone."""
    matrices = [(j, A) for j, N_j in enumerate(system.N) for A in N_j.matrices if levels > 1]
    rows = np.flatnonzero(used_rows((A for _, A in matrices), system.order))
    columns = np.flatnonzero(used_columns((A for _, A in matrices), system.order))
    terms = []
    for j, A in matrices:
        own = np.flatnonzero(row_sizes(A))
        places = slice(None) if len(own) == len(rows) else np.searchsorted(rows, own)
        terms.append(CouplingTerm(j, places, A[own][:, columns]))
    return Coupling(system, rows, columns, tuple(terms), units)
