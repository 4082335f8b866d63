"""Symmetric systems, whose left vectors are the conjugates of their right ones."""

from pbmor_cli.arrays import Array, canonical_csr, is_symmetric, largest_entry, to_dense
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.system import System
from pbmor_cli.reduction.chains import Chain, InterpolationSettings
from pbmor_cli.thresholds import EXACT_ASYMMETRY


def sides_coincide(system: System, settings: InterpolationSettings) -> bool:
    """Whether W and V have one span.

    Computed apart, they would differ by rounding in their nearly dependent directions, and that is
    enough to lose symmetry and stability.
    """
    return (
        settings.real
        and all(map(_is_mirrored, settings.chains))
        and _is_transpose(system.C, system.B)
        and not any("s" in N_j.variables for N_j in system.N)
        and all(
            is_symmetric(canonical_csr(A), EXACT_ASYMMETRY)
            for op in (system.K, *system.N)
            for A in op.matrices
        )
    )


def _is_mirrored(chain: Chain) -> bool:
    left = chain.left[::-1], chain.left_derivatives[::-1]
    undirected = not (chain.right_direction or chain.left_direction)
    return undirected and left == (chain.right, chain.right_derivatives)


def _is_transpose(C: AffineMatrix, B: AffineMatrix) -> bool:
    """Whether C is a constant multiple of Bᵀ."""
    if C.variables or B.variables or C.shape != B.shape[::-1] or not (C and B):
        return False
    c, b = _scaled_to_one(to_dense(C.at(0, {})).T), _scaled_to_one(to_dense(B.at(0, {})))
    return min(largest_entry(c - b), largest_entry(c + b)) <= EXACT_ASYMMETRY


def _scaled_to_one(matrix: Array) -> Array:
    return matrix / (largest_entry(matrix) or 1)
