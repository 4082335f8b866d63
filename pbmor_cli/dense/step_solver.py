"""The solves of an implicit fixed-step method, in several runs at once.

In each run, the matrix of step k is a weighted sum of the same terms. For a linear model it is
constant. With one bilinear term it is K + δ_k N, and if K is definite and N symmetric, one
diagonalisation serves every step: with Uᵀ K U = I and Uᵀ N U = Λ,

    (K + δ_k N)⁻¹ = U (I + δ_k Λ)⁻¹ Uᵀ.

Any other model gets LU in every step.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from pbmor_cli.arrays import Array, Matrix
from pbmor_cli.solvers.batches import solve_or_nan
from pbmor_cli.thresholds import ASSEMBLED_ASYMMETRY

# From the number of a step and its right-hand sides (R, r), to the solutions.
StepSolver: TypeAlias = Callable[[int, Array], Array]


def step_solver(matrices: Sequence[Matrix], weights: Array) -> StepSolver:
    """For the sums of `matrices` with `weights` (R, steps, terms)."""
    varying = np.flatnonzero((weights != weights[:, :1]).any(axis=(0, 1)))
    terms = np.array(matrices)
    table, shape = terms.reshape(len(terms), -1), (len(weights), *terms.shape[1:])
    mean = weights.mean(axis=1) if len(varying) else weights[:, 0]
    K = (mean @ table).reshape(shape)
    if not len(varying):
        inverses = solve_or_nan(K, np.broadcast_to(np.eye(shape[1]), shape))
        return lambda _, rhs: (inverses @ rhs[..., None])[..., 0]
    if len(varying) == 1:
        N, deviations = terms[varying[0]], (weights - mean[:, None])[..., varying]
        with suppress(np.linalg.LinAlgError):
            if _are_symmetric(K, abs(deviations).max(axis=1)[..., None] * N):
                return _diagonalized(K, N, deviations)

    def by_lu(k: int, rhs: Array) -> Array:
        return solve_or_nan((weights[:, k] @ table).reshape(shape), rhs[..., None])[..., 0]

    return by_lu


def _are_symmetric(K: Array, N: Array) -> bool:
    """Entry by entry, so that a stiff row hides nothing in the others."""
    sizes = np.sqrt(abs(np.diagonal(K, axis1=1, axis2=2)))
    allowed = ASSEMBLED_ASYMMETRY * sizes[:, None] * sizes[..., None]
    return all(np.isrealobj(A) and (abs(A - A.mT) <= allowed).all() for A in (K, N))


def _diagonalized(K: Array, N: Array, deviations: Array) -> StepSolver:
    """Raises LinAlgError unless every K is definite."""
    inverse_factors = np.linalg.inv(np.linalg.cholesky(K))
    values, vectors = np.linalg.eigh(inverse_factors @ N @ inverse_factors.mT)
    U = inverse_factors.mT @ vectors
    pivots = (1 + deviations * values[:, None])[..., None]
    return lambda k, rhs: (U @ (U.mT @ rhs[..., None] / pivots[:, k]))[..., 0]
