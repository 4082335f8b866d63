"""An equation in safe coordinates, with all that the targets need to know about it."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.linalg import eigvals

from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError
from pbmor_cli.export import coordinates
from pbmor_cli.export.equation import Block, Equation, equation_of, highest_derivative
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.thresholds import INFINITE_POLE, RIGID_GAP

# A direction in the right half-plane, on which a model is unlikely to have a pole.
_OFF_THE_POLES = 0.6 + 0.8j
# Index 3, as of a mechanism with constraints. Each power costs a short step three digits or more.
_STEEPEST_GROWTH = 2


@dataclass(frozen=True, eq=False)
class Realization:
    """`orders` holds each state's highest derivative in the dynamics: 0 if it is algebraic.

    K(s)⁻¹ grows as s^`growth`, which is at most 0 up to index 1. `slowest` and `fastest` are the
    extreme moduli of the poles, and `responses` holds what each unit input does to the state.
    """

    equation: Equation
    orders: Array
    growth: int
    rate: float
    slowest: float
    fastest: float
    responses: Array

    def reaches_top(self, block: Block, beyond: int = 0) -> bool:
        """Whether the block acts on some state's highest derivative, or that many `beyond` it."""
        reaches = block.derivative >= self.orders + beyond
        return block.signal == "x" and bool(reaches[_used(block)].any())

    @property
    def impulses(self) -> int:
        """How many of δ, δ′, … a jump of the input can put into the output."""
        dynamics, outputs = self.equation.dynamics, self.equation.outputs
        through_state = self.growth + highest_derivative(dynamics, "u")
        through_state += highest_derivative(outputs, "x")
        return max(0, through_state, highest_derivative(outputs, "u"))

    @property
    def can_jump(self) -> bool:
        """Whether a jump of the input can make the state jump, or a derivative in the output."""
        equation = self.equation
        return (
            self.impulses > 0
            or self.growth > -equation.order
            or highest_derivative(equation.dynamics, "u") > 0
            or any(map(self.reaches_top, equation.outputs))
        )

    @property
    def why_no_ode(self) -> str:
        """What keeps the model from being z′ = f(z, u), y = g(z, u). Empty if nothing does."""
        equation = self.equation
        input_derivative = highest_derivative(equation.dynamics, "u")
        if equation.delays:
            return "it has delays"
        if self.growth > 0:
            return "its constraints are of an index above 1, or move with the parameters"
        if highest_derivative(equation.outputs, "u") or input_derivative > 1:
            return "it needs a derivative of the input"
        if any(self.reaches_top(block, beyond=1) for block in equation.outputs):
            return "an output is the derivative of an algebraic state"
        # The states can take up a term in u′ if they then jump by a fixed multiple of u.
        bilinear = tuple(block for block in equation.dynamics if block.channel is not None)
        is_top_needed = any(map(self.reaches_top, equation.outputs + bilinear))
        if input_derivative and (is_top_needed or not self.orders.all()):
            return "it needs a derivative of the input"
        return ""


def realize(system: System, fixed: Sample) -> Realization:
    """The model at the `fixed` parameter values, or an InputError if it has no form in time."""
    equation = coordinates.equilibrated(equation_of(system, fixed))
    equation = coordinates.with_exact_zeros(equation)
    orders = np.zeros(equation.size, int)
    for block in equation.dynamics:
        if block.signal == "x":
            orders = np.maximum(orders, block.derivative * _used(block))
    rate = coordinates.typical_rate(equation)
    growth = _growth(equation.polynomial(equation.samples[0]), orders, rate)
    poles = [_pole_moduli(equation.polynomial(sample), rate) for sample in equation.samples]
    slowest, fastest = _slowest(poles[0]), float(np.hstack(poles).max())
    equation, responses = coordinates.with_unit_response(equation, slowest * _OFF_THE_POLES)
    return Realization(equation, orders, growth, rate, slowest, fastest, responses)


def _used(block: Block) -> Array:
    """Which columns are not zero."""
    return np.any(block.matrix.matrices, axis=(0, 1))


def _is_singular(matrix: Array) -> bool:
    rows, columns = coordinates.equilibration(matrix)
    singular_values = np.linalg.svd(rows[:, None] * matrix * columns, compute_uv=False)
    return singular_values[-1] <= np.finfo(float).eps * singular_values[0]


def _growth(polynomial: Array, orders: Array, rate: float) -> int:
    if _is_singular(np.asarray(polyval(rate * _OFF_THE_POLES, polynomial))):
        raise InputError(
            "its equations leave the state open: K is singular at every s. "
            "Reduce again with a `rank_tolerance`, or with other points."
        )
    leading = polynomial[orders, :, np.arange(len(orders))].T * rate**orders
    if np.linalg.cond(leading) < 1 / coordinates.NULL_SHARE:
        return -int(orders.min())
    near, far = (np.linalg.norm(np.linalg.inv(polyval(rate * x, polynomial))) for x in (1e2, 1e3))
    growth = max(1, round(np.log10(far / near)))
    if growth > _STEEPEST_GROWTH:
        raise InputError("its constraints are of an index above 3. Eliminate them first.")
    return growth


def _pole_moduli(polynomial: Array, rate: float) -> Array:
    """Those of the finite, nonzero poles in rising order, or else the rate. From the companion."""
    order, n = len(polynomial) - 1, polynomial.shape[1]
    scaled = polynomial * rate ** np.arange(order + 1)[:, None, None]
    A, E = np.eye(order * n, k=n), np.eye(order * n)
    A[-n:], E[-n:, -n:] = -np.hstack(list(scaled[:-1])), scaled[-1]
    alpha, beta = abs(eigvals(A, E, homogeneous_eigvals=True))
    is_finite = (alpha < INFINITE_POLE * beta) & (beta < INFINITE_POLE * alpha)
    return rate * (np.sort(alpha[is_finite] / beta[is_finite]) if is_finite.any() else np.ones(1))


def _slowest(poles: Array) -> float:
    """The smallest modulus above any wide gap in the lower half: rigid motion sets no scale."""
    lower = poles[: len(poles) // 2 + 1]
    above_gaps = lower[1:][lower[1:] > RIGID_GAP * lower[:-1]]
    return float(max([lower[0], *above_gaps]))
