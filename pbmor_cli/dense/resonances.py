"""The lightly damped poles of a small model, whose peaks a frequency grid would step over."""

from itertools import pairwise

import numpy as np

from pbmor_cli.arrays import Array, is_symmetric
from pbmor_cli.dense.companion import roots_near_zero
from pbmor_cli.dense.inverse_iteration import newton_step
from pbmor_cli.dense.pencil import DensePencil, product
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

# A peak of a higher damping ratio is so broad that a grid of ten points to the decade sees it.
SHARP_DAMPING = 0.1
# A K that is no polynomial is fitted by a quadratic on this many nodes between each two edges.
_FIT_NODES = 9
# From a fitted root, Newton's method reaches rounding in about five steps.
_NEWTON_STEPS = 5


def can_resonate(pencil: DensePencil) -> bool:
    """False if every pole is real, because K = s E + A is Hermitian and E is semidefinite."""
    P = pencil.taylor
    if P is None or len(P) > 2:
        return "s" in pencil.K.variables
    if not all(is_symmetric(A, PROJECTED_ASYMMETRY, hermitian=True) for A in P):
        return True
    masses = np.linalg.eigvalsh(P[1])
    return bool(masses[0] * masses[-1] < -PROJECTED_ASYMMETRY * abs(masses).max() ** 2)


def sharp_poles(pencil: DensePencil, edges: Array) -> Array:
    """The lightly damped poles whose frequencies lie between the first and the last edge."""
    if not can_resonate(pencil):
        return np.empty(0, complex)
    if pencil.taylor:
        return _sharp(pencil.poles, edges[0], edges[-1])
    guesses = np.concatenate([_fitted_poles(pencil, *cell) for cell in pairwise(edges)])
    return _sharp(_corrected(pencil, guesses), edges[0], edges[-1])


def _sharp(poles: Array, low: float, high: float) -> Array:
    inside = (low < poles.imag) & (poles.imag < high)
    return poles[inside & (abs(poles.real) < SHARP_DAMPING * poles.imag)]


def _fitted_poles(pencil: DensePencil, low: float, high: float) -> Array:
    """The sharp poles of the quadratic that best fits K between i·low and i·high."""
    centre, radius = 0.5j * (high + low), 0.5j * (high - low)
    nodes = np.linspace(-1, 1, _FIT_NODES)
    weights = pencil.K.weights(centre + radius * nodes, pencil.sample)
    fit = np.polynomial.polynomial.polyfit(nodes, weights, 2)
    roots = roots_near_zero(np.tensordot(fit, np.array(pencil.K.matrices), 1), within=1.2)
    # The cells overlap a little, since the fit can move a pole across an edge.
    return _sharp(centre + radius * roots, 0.95 * low, 1.05 * high)


@np.errstate(all="ignore")
def _corrected(pencil: DensePencil, guesses: Array) -> Array:
    """The poles that Newton's method finds from all guesses at once, as far as they stay near."""
    slope, poles = pencil.K.derivative("s"), guesses

    def apply(x: Array) -> Array:
        return pencil.solve(poles, product(slope, poles, pencil.sample, x[..., None]))[..., 0]

    x = np.cos(np.arange(slope.shape[0], dtype=complex)) * np.ones((len(poles), 1))
    for count in range(_NEWTON_STEPS if len(poles) else 0):
        steps, x = newton_step(apply, x, 1 if count else 2)
        is_near = abs(poles - steps - guesses) < SHARP_DAMPING * guesses.imag
        poles, x = np.where(is_near, poles - steps, poles), np.nan_to_num(x)
    return poles
