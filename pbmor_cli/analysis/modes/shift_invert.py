"""K(λ) x = 0 as a linear eigenproblem T z = z / (λ − σ), of which each step is a solve with K(σ).

z holds the motion x exp((λ − σ) t) near t = 0, as coefficients in a basis of polynomials. Its
derivative is λ − σ times itself, so T integrates: T z = y + ∫ z. The constant y follows from the
equation at t = 0, in which s^k exp(−τ s) is the k-th derivative at t = −τ:

    K(σ) y = −Σ_i A_i h_i(σ + d/dt) ∫ z,    h_i(s) = s^k exp(−τ s).

Without delays the basis is t^j / j! below the degree of K, which is exact, and T is the inverse of
the shifted companion matrix. With delays it is Chebyshev's on the longest delay.
"""

import math
import operator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial import chebyshev

from pbmor_cli.arrays import Array, row_sizes
from pbmor_cli.errors import InputError
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm
from pbmor_cli.model.constraints import usual_rate
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import SampledTerm, highest_derivative, sampled_terms
from pbmor_cli.solvers import Factorization


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """K at one sample."""

    system: System
    sample: Sample

    @cached_property
    def terms(self) -> list[SampledTerm]:
        try:
            return sampled_terms(self.system.K, self.sample)
        except NoTimeDomainForm as error:
            raise InputError(f"cannot find the modes, because {error}") from None

    @property
    def degree(self) -> int:
        return highest_derivative(self.terms)

    @property
    def delay(self) -> float:
        return max((term.delay for term in self.terms), default=0.0)

    @property
    def is_real(self) -> bool:
        return not any(np.iscomplexobj(term.matrix) for term in self.terms)

    @property
    def is_even(self) -> bool:
        """Whether K(−s) = K(s), as without viscous damping."""
        return not (self.delay or any(term.derivative % 2 for term in self.terms))

    @cached_property
    def frequency(self) -> float:
        """Where the lowest and highest power weigh the same in the usual row: the fast end."""
        if not self.degree:
            return 1 / self.delay
        ends = self.terms[0].derivative, self.degree
        sizes = ([abs(t.matrix) for t in self.terms if t.derivative == k] for k in ends)
        return usual_rate({k: reduce(operator.add, A) for k, A in zip(ends, sizes, strict=True)})


@dataclass(frozen=True, eq=False)
class ShiftInverse:
    """T, on vectors of `length` coefficients of n states each.

    `rate` is about |λ − σ| for the last pole wanted. As the unit of 1 / t, it keeps T near normal.
    """

    problem: Eigenproblem
    shift: float
    factors: Factorization
    length: int
    rate: float

    @property
    def size(self) -> int:
        return self.length * self.problem.system.order

    def __call__(self, Z: Array) -> Array:
        problem, (integral, weights, _) = self.problem, self._basis
        Z = Z.reshape(self.length, -1, Z.shape[1])
        loads = (
            term.matrix @ (np.tensordot(w, Z, 1) / self.scales)
            for term, w in zip(problem.terms, weights, strict=True)
        )
        with problem.system.naming_point(self.shift, problem.sample):
            y = self.factors.solve(np.asarray(sum(loads)))
        result = np.tensordot(integral, Z, 1).astype(y.dtype, copy=False)
        result[0] -= self.scales * y
        return result.reshape(self.size, -1)

    def shapes(self, Z: Array) -> Array:
        """The scaled states at t = 0."""
        return np.tensordot(self._basis[2], Z.reshape(self.length, -1, Z.shape[1]), 1)

    def nearest_distance(self) -> float:
        """Roughly the least |λ − σ|, from the growth of a vector over an even number of steps."""
        z, lengths = np.random.default_rng(0).standard_normal((self.size, 1)), []
        for _ in range(4):
            z = self(z)
            lengths.append(np.linalg.norm(self.shapes(z)))
        return float(lengths[1] / lengths[3]) ** 0.5 if lengths[3] else self.problem.frequency

    @cached_property
    def scales(self) -> Array:
        """The states are multiplied by these, so that their units do not weigh on the norms."""
        sums = [self.shift**k * row_sizes(A.T) for k, _, A, _ in self.problem.terms]
        return np.sqrt(np.sum(sums, axis=0))[:, None]

    @cached_property
    def _basis(self) -> tuple[Array, Array, Array]:
        """The matrix of ∫, the row h_i(σ + d/dt) ∫ at t = 0 for each term, and the value at 0."""
        d, span = self.length, self.problem.delay
        if span:
            integral = chebyshev.chebint(np.eye(d), lbnd=1, scl=span / 2)
            derivative = np.zeros((d + 1, d + 1))
            derivative[:d] = chebyshev.chebder(np.eye(d + 1), scl=2 / span)
        else:
            integral, derivative = np.eye(d + 1, d, -1) / self.rate, np.eye(d + 1, k=1) * self.rate

        def value(tau: float) -> Array:
            return chebyshev.chebvander(1 - 2 * tau / span, d)[0] if span else np.eye(d + 1)[0]

        s = self.shift * np.eye(d + 1) + derivative
        weights = [
            math.exp(-tau * self.shift) * value(tau) @ np.linalg.matrix_power(s, k)
            for k, tau, _, _ in self.problem.terms
        ]
        return integral[:d], np.array(weights) @ integral, value(0)[:d]
