"""Nonlinear inverse iteration, which is Newton's method for K(λ) x = 0.

Near a pole λ, K(s)⁻¹ K′(s) x ≈ x / (s − λ) for the pole's own vector x.
"""

from collections.abc import Callable

import numpy as np

from pbmor_cli.arrays import Array


def newton_step(apply: Callable[[Array], Array], x: Array, solves: int = 1) -> tuple[Array, Array]:
    """About s − λ, and a better vector. `apply` is K(s)⁻¹ K′(s), on vectors along the last axis.

    All `solves` but the last only turn x towards the pole's vector.
    """
    for _ in range(solves):
        previous = x / np.linalg.norm(x, axis=-1, keepdims=True)
        x = apply(previous)
    return np.vecdot(x, previous) / np.vecdot(x, x), x
