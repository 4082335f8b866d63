"""Which of symmetry and definiteness a reduction kept."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pbmor_cli.arrays import Array, Matrix, is_symmetric, largest_entry, to_dense
from pbmor_cli.model.system import System
from pbmor_cli.parallel.cores import limited_threads
from pbmor_cli.thresholds import ASSEMBLED_ASYMMETRY

# Up to this order the eigenvalues decide. Past it, only the diagonal's dominance can.
_SMALL_ORDER = 500
# An eigenvalue, or an entry of a projection, is known to this share of the largest.
_UNCERTAINTY = 1e-14
# A row sum of some hundred entries counts as zero within this share of its diagonal.
_DOMINANCE = 1e-12
# Vᴴ A V inherits rounding errors of the size of A's, but is never taken as rougher than this.
_ROUGHEST = 1e-8


@dataclass(frozen=True)
class TermStructure:
    operator: str
    coefficient: str
    full: str
    reduced: str


def kept_structure(full: System, reduced: System) -> tuple[TermStructure, ...]:
    """The structure of each matrix of K and the N_j, before and after projection."""
    return tuple(
        TermStructure(path, str(h), matrix_structure(A), matrix_structure(A_r, largest_entry(A)))
        for path, operator in full.operators.items()
        if path[0] in "KN"
        for (h, A), A_r in zip(operator.terms, reduced.operators[path].matrices, strict=True)
    )


def matrix_structure(matrix: Matrix, origin_size: float = 0.0) -> str:
    """Words such as "general" or "symmetric positive definite", which hold up to rounding.

    `origin_size` is the largest entry of the matrix that this one was projected from.
    """
    size = largest_entry(matrix)
    if not size:
        return "zero"
    inherited = min(_UNCERTAINTY * origin_size / size, _ROUGHEST)
    tolerance = max(ASSEMBLED_ASYMMETRY, inherited)
    is_complex = np.iscomplexobj(matrix) and largest_entry(matrix.imag) > tolerance * size
    if not is_symmetric(matrix, tolerance, hermitian=True):
        return "complex symmetric" if is_complex and is_symmetric(matrix, tolerance) else "general"
    if matrix.shape[0] <= _SMALL_ORDER:
        definiteness = _by_eigenvalues(to_dense(matrix) / size, inherited)
    else:
        definiteness = _by_dominance(matrix)
    return f"{'Hermitian' if is_complex else 'symmetric'} {definiteness}".strip()


def _by_eigenvalues(matrix: Array, noise: float) -> str:
    with limited_threads(1):  # at this size, threads only wait for each other
        values = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
    signs = np.sign(values) * (np.abs(values) > max(_UNCERTAINTY * np.abs(values).max(), noise))
    return _words(signs, bool(signs.all()))


def _by_dominance(matrix: Matrix) -> str:
    """Gershgorin's discs give semidefiniteness. Where they do not, nothing is said."""
    diagonal, magnitude = matrix.diagonal().real, abs(matrix)
    excess = 2 * np.abs(diagonal) - magnitude @ np.ones(len(diagonal))
    margin = _DOMINANCE * np.abs(diagonal)
    if diagonal.min() < 0 < diagonal.max():
        return "indefinite"
    if (excess < -margin).any():
        return ""
    strict = excess > margin
    if strict.all() or not strict.any():
        return _words(diagonal, bool(strict.all()))
    # Taussky: one strictly dominant row makes its whole connected block nonsingular.
    count, blocks = connected_components(magnitude > 0, connection="strong")
    return _words(diagonal, len(np.unique(blocks[strict])) == count)


def _words(signs: Array, is_definite: bool) -> str:
    if signs.min() < 0 < signs.max():
        return "indefinite"
    return (
        f"{'positive' if signs.max() > 0 else 'negative'} {'' if is_definite else 'semi'}definite"
    )
