"""K(s) of a small model at one parameter sample, prepared for solves at many frequencies.

A polynomial K is expanded about a real shift σ, in z = s/σ − 1, and its companion pencil z E − A
is diagonalised once: with A⁻¹ E = U Λ U⁻¹,

    (z E − A)⁻¹ = U (z Λ − I)⁻¹ (A U)⁻¹.

A solve then costs r² operations instead of r³. The eigenvectors can be ill conditioned, so every
solve is refined, and LU serves the points where that does not settle it. Any other K, such
as one with a delay, gets LU at every point.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la

from pbmor_cli.arrays import Array, adjoint, is_symmetric
from pbmor_cli.dense.companion import companion, finite_inverses
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.time_form import polynomial
from pbmor_cli.solvers.batches import solve_or_nan
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

# A value of each parameter, for all points or for each.
Samples: TypeAlias = Mapping[str, float | Array]
# The companion of a higher degree is so large that diagonalising it would never pay.
_HIGHEST_DEGREE = 2
# Diagonalising a matrix takes about as long as this many complex LU factorisations of it.
_LU_PER_EIGENPROBLEM = 25
# A real symmetric pencil of the first degree is far cheaper.
_LU_PER_SYMMETRIC = 6
# Below this order, LU at a point is cheaper than the products of a refined solve.
_SMALLEST_DIAGONALIZED = 16
# Refinement aims for this relative error, in at most these many steps.
_SETTLED, _REFINEMENTS = 1e-15, 4
# Corrections that stay at one level below this come from K's condition, and LU would do no better.
_STAGNANT = 1e-8
# The entries of stacked matrices that are formed at once: few enough to stay in the cache.
_STACK_ENTRIES = 200_000


class Spectrum(NamedTuple):
    """K(s)⁻¹ = right · diag(−1 / Π (1 − z · value)) · left, with z = s/σ − 1.

    `values` are the inverses of the poles' z. Each column of `right` has one or two of them, in a
    column of its own.
    """

    values: Array
    right: Array
    left: Array


class DensePencil:
    def __init__(self, K: AffineMatrix, sample: Sample, shift: float) -> None:
        self.K, self.sample, self.shift = K, sample, shift

    @cached_property
    def _powers(self) -> list[Array]:
        """The coefficients of a polynomial K in s, or none."""
        return [A.stack(0.0, self.sample) for A in polynomial(self.K) or []]

    @cached_property
    def taylor(self) -> list[Array] | None:
        """The coefficients of K in z, or None if K is no polynomial of degree 1 or 2."""
        if not 1 < len(self._powers) <= _HIGHEST_DEGREE + 1:
            return None
        scaled = [self.shift**k * A for k, A in enumerate(self._powers)]
        powers = range(len(scaled))
        return list(np.tensordot([[math.comb(k, j) for k in powers] for j in powers], scaled, 1))

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """None if K is no polynomial, or is singular at the shift."""
        if (P := self.taylor) is None:
            return None
        n = len(P[0])
        with suppress(np.linalg.LinAlgError):
            if self._is_hermitian and (modal := uncoupled_spectrum(P)):
                return modal
        with suppress(np.linalg.LinAlgError):
            A, E = companion(P)
            inverse = np.linalg.inv(A)
            values, U = np.linalg.eig(inverse @ E)
            return Spectrum(values[None], U[:n], np.linalg.solve(U, inverse[:, -n:]))
        return None

    @property
    def poles(self) -> Array:
        """The finite poles of a polynomial K, and none for any other."""
        if self.spectrum is None:
            return np.empty(0, complex)
        return self.shift * (1 + finite_inverses(self.spectrum.values))

    @np.errstate(all="ignore")
    def solve(self, s: Array, F: Array, conjugate_transpose: bool = False) -> Array:
        """K(s)⁻¹ F or K(s)⁻ᴴ F for s (points,) and F (points, r, width). NaN where singular."""
        X, open_points = np.empty(F.shape, complex), np.arange(len(s))
        if F.size and self._pays_to_diagonalize(len(s)) and (spectrum := self.spectrum):
            X, last = self._modal_solve(spectrum, s, F, conjugate_transpose), np.ones(len(s))
            for _ in range(_REFINEMENTS):
                at, Z = s[open_points], X[open_points]
                residual = F[open_points] - self._product(at, Z, conjugate_transpose)
                correction = self._modal_solve(spectrum, at, residual, conjugate_transpose)
                X[open_points] = Z + correction
                change = (abs(correction).max(axis=1) / (abs(Z).max(axis=1) + 1e-300)).max(axis=1)
                # The next correction would shrink as this one did, unless rounding has stopped it.
                stagnant = (change < _STAGNANT) & (change > last / 10)
                unsettled = ~((change**2 <= _SETTLED * last) | stagnant)
                open_points, last = open_points[unsettled], change[unsettled]
                if not len(open_points):
                    break
        if F.size and len(open_points):
            X[open_points] = lu_solve(
                self.K, s[open_points], self.sample, F[open_points], conjugate_transpose
            )
        return X

    def _product(self, s: Array, X: Array, transposed: bool) -> Array:
        """K(s) X or K(s)ᴴ X by Horner's rule, with one product for all terms of a power."""
        *lower, highest = (adjoint(A) if transposed else A for A in self._powers)
        total = times(highest, X)
        for A in reversed(lower):
            total *= (s.conj() if transposed else s)[:, None, None]
            total += times(A, X)
        return total

    def _pays_to_diagonalize(self, points: int) -> bool:
        if self.K.shape[0] < _SMALLEST_DIAGONALIZED:
            return False
        if "spectrum" in self.__dict__:
            return True
        if (P := self.taylor) is None:
            return False
        if len(P) == 2 and self._is_hermitian:
            return points > _LU_PER_SYMMETRIC
        return points > _LU_PER_EIGENPROBLEM * (len(P) - 1) ** 3

    @cached_property
    def _is_hermitian(self) -> bool:
        return all(is_symmetric(A, PROJECTED_ASYMMETRY, hermitian=True) for A in self.taylor or ())

    def _modal_solve(self, spectrum: Spectrum, s: Array, F: Array, transposed: bool) -> Array:
        values, right, left = spectrum
        poles = -np.prod(1 - (s / self.shift - 1)[:, None, None] * values, axis=1)
        if transposed:
            poles, right, left = poles.conj(), adjoint(left), adjoint(right)
        return times(right, times(left, F) / poles[..., None])


def uncoupled_spectrum(P: list[Array]) -> Spectrum | None:
    """The spectrum of Hermitian coefficients by the far cheaper `eigh`, if the undamped modes
    uncouple them, as they do with Rayleigh damping."""
    highest, U = la.eigh(P[-1], P[0], check_finite=False)
    if len(P) == 2:
        return Spectrum(-highest[None], U, -adjoint(U))
    coupling = adjoint(U) @ P[1] @ U
    middle = coupling.diagonal().real
    # Refinement removes what is left of the coupling.
    if abs(coupling - np.diag(middle)).max() > PROJECTED_ASYMMETRY * abs(middle).max():
        return None
    # 1 + middle z + highest z² = (1 − z a)(1 − z b). The smaller root is found without cancelling.
    larger = -(middle + np.sqrt(middle**2 - 4 * highest + 0j)) / 2
    return Spectrum(np.array([larger, highest / (larger + (larger == 0))]), U, -adjoint(U))


def lu_solve(
    K: AffineMatrix, s: Array, samples: Samples, F: Array, conjugate_transpose: bool = False
) -> Array:
    """K(s)⁻¹ F or K(s)⁻ᴴ F by a factorisation at each point, which can have a sample of its own."""
    X, count = np.empty(F.shape, complex), max(_STACK_ENTRIES // K.shape[0] ** 2, 1)
    weights = K.weights(s, samples)
    for part in (slice(start, start + count) for start in range(0, len(s), count)):
        stack = K.weighted(weights[part])
        if conjugate_transpose:
            X[part] = solve_or_nan(stack.mT, F[part].conj()).conj()
        else:
            X[part] = solve_or_nan(stack, F[part])
    return X


def polynomial_degree(K: AffineMatrix) -> int | None:
    """The degree of K in s, or None if it is above 2 or K is no polynomial."""
    matrices = polynomial(K)
    return len(matrices) - 1 if matrices and len(matrices) <= _HIGHEST_DEGREE + 1 else None


def times(A: Array, X: Array) -> Array:
    """A X for each X of a stack (points, r, width), as one matrix product."""
    points, rows, width = X.shape
    columns = np.ascontiguousarray(X.transpose(1, 0, 2), complex).reshape(rows, points * width)
    image = A @ columns if np.iscomplexobj(A) else (A @ columns.view(float)).view(complex)
    return image.reshape(A.shape[0], points, width).transpose(1, 0, 2)


def product(
    operator: AffineMatrix, s: Array, sample: Samples, X: Array, conjugate_transpose: bool = False
) -> Array:
    """A(s) X or A(s)ᴴ X for s (points,) and X (points, columns, width)."""
    shape = operator.shape[conjugate_transpose], len(s), X.shape[2]
    total = np.zeros(shape, complex).transpose(1, 0, 2)
    for w, A in zip(operator.weights(s, sample).T, operator.matrices, strict=True):
        if w.any():
            w, A = (w.conj(), adjoint(A)) if conjugate_transpose else (w, A)
            total += w[:, None, None] * times(A, X)
    return total
