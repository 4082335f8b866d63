"""The inverse of a matrix polynomial in partial fractions, K(s)⁻¹ = V (s − Λ)⁻¹ W + R.

The companion pencil is inverted at a shift σ, so E need not be regular. An eigenvalue θ of
σ (σE − A)⁻¹ E is the pole σ (1 − 1/θ). Those at zero belong to algebraic states, whose response R
is instant. The form is not exact for a multiple pole with a single mode, or above index 1.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from pbmor_cli.arrays import Array, is_symmetric, real_if_possible
from pbmor_cli.dense.companion import companion
from pbmor_cli.dense.pencil import times, uncoupled_spectrum
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

# An eigenvalue below this share of the largest is the rounding of a zero.
_INFINITE = 1e-13
# At a thousand poles, each decomposition that is kept takes 40 MB.
_KEPT = 8


class PartialFractions(NamedTuple):
    """K(s)⁻¹ = `right` (s − `poles`)⁻¹ `left` + `instant`."""

    poles: Array
    right: Array
    left: Array
    instant: Array

    def solve(self, s: Array, loads: Array) -> Array:
        """For loads of shape (len(s), n, k)."""
        modes = times(self.left, loads) / (s[:, None] - self.poles)[..., None]
        return times(self.right, modes) + times(self.instant, loads)


@dataclass
class Decompositions:
    """`partial_fractions` for runs that share their matrices, whatever shift found them first.

    `cubes` adds up the cubed numbers of poles of those that were computed, as a measure of work.
    """

    cubes: float = 0
    _latest: dict[tuple[bytes, float], PartialFractions] = field(default_factory=dict)

    def __call__(self, K: Array, shift: float, noise: float) -> PartialFractions:
        key = hashlib.blake2b(K.tobytes()).digest(), noise
        if (found := self._latest.pop(key, None)) is None:
            found = partial_fractions(K, shift, noise)
            self.cubes += len(found.poles) ** 3
        self._latest = dict([*self._latest.items(), (key, found)][-_KEPT:])
        return found


def partial_fractions(K: Array, shift: float, noise: float) -> PartialFractions:
    """Of the polynomial with the coefficients K, from its companion form inverted at s = `shift`.

    A random change of relative size `noise` splits multiple poles.
    """
    scaled = K * shift ** np.arange(len(K))[:, None, None]
    values, right, shares, inverse = (not noise and _uncoupled(scaled)) or _coupled(scaled, noise)
    instant = (inverse - right @ shares).real * (len(values) < (len(K) - 1) * K.shape[1])
    poles = shift * (1 - 1 / values)
    return PartialFractions(poles, right, shares * (shift / values)[:, None], instant)


def _coupled(scaled: Array, noise: float) -> tuple[Array, Array, Array, Array]:
    """The θ that are not zero, their modes, their shares of K(σ)⁻¹, and that inverse."""
    (A, E), n = companion(scaled), scaled.shape[1]
    inverted, loads = np.hsplit(
        np.linalg.solve(E - A, np.hstack([E, np.eye(len(A))[:, -n:]])), [len(A)]
    )
    if noise:
        inverted = inverted + noise * np.random.default_rng(0).standard_normal(inverted.shape)
    values, left, right = la.eig(inverted, left=True, check_finite=False)
    values = real_if_possible(values)
    finite = _is_finite(values)
    values, left, right = values[finite], left[:, finite].conj().T, right[:, finite]
    return values, right[:n], np.linalg.solve(left @ right, left @ loads), loads[:n]


def _uncoupled(scaled: Array) -> tuple[Array, Array, Array, Array] | None:
    """The same from a symmetric eigenvalue problem, in a tenth of the time, where that serves."""
    if len(scaled) > 3 or not all(is_symmetric(A, PROJECTED_ASYMMETRY) for A in scaled):
        return None
    taylor = [scaled.sum(axis=0), np.tensordot(np.arange(len(scaled)), scaled, 1), *scaled[2:]]
    sign, spectrum = np.sign(taylor[0][0, 0]), None
    with suppress(np.linalg.LinAlgError):
        spectrum = uncoupled_spectrum([sign * A for A in taylor])
    if spectrum is None:
        return None
    roots, U = real_if_possible(-spectrum.values), spectrum.right
    weights = np.ones_like(roots) if len(roots) == 1 else roots / (roots - roots[::-1])
    finite = _is_finite(roots.ravel())
    right = np.tile(U, len(roots))[:, finite]
    shares = sign * weights.ravel()[finite, None] * right.T
    return roots.ravel()[finite], right, shares, sign * U @ U.T


def _is_finite(values: Array) -> Array:
    return np.asarray(abs(values) > _INFINITE * abs(values).max())
