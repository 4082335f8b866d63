"""A small model in modal coordinates, with any inputs that multiply the state held at one level.

In `partial_fractions`, K(s)⁻¹ = V (s − Λ)⁻¹ W + R, where R is the instant response of any algebraic
states. Each mode obeys z′ = λ z + b u. For K = Σ s^k K_k, the state x, x′, … starts it at

    z = w Σ_k K_k (λ^(k−1) x + λ^(k−2) x′ + … + x^(k−1)),

with its row w of W. That carries a run from one level to the next.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import TypeAlias

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.dense.partial_fractions import PartialFractions
from pbmor_cli.dense.pencil import times
from pbmor_cli.model.constraints import usual_rate
from pbmor_cli.model.time_form import highest_derivative
from pbmor_cli.simulation.pieces import Loads
from pbmor_cli.simulation.problem import InitialValueProblem
from pbmor_cli.simulation.stepper import CANCELLATION

Decompose: TypeAlias = Callable[[Array, float, float], PartialFractions]

# The eigenvalues of a larger matrix take seconds.
MOST_POLES = 1000
# In units of one over the span. Faster growth magnifies rounding, which halving would show.
_SLOW_GROWTH = 5.0
# A sum over the modes that cancels to this share of its terms is zero.
_VANISHING = 1e-13
# The form is checked beside this many poles at most. Modes that cancel spoil it far around them.
_CHECKED_POLES = 50


def has_modal_form(equation: InitialValueProblem) -> bool:
    if equation.nonlinear or equation.state_delays or equation.size * equation.order > MOST_POLES:
        return False
    others = [t.matrix for t in equation.outputs + equation.feedthrough] + equation.field_matrices
    if not equation.is_real or any(map(np.iscomplexobj, others)):
        return False
    if any(term.delay for term in equation.outputs):
        return False
    if not equation.bilinear:
        return equation.constraints.index <= 1
    # Only a state that stays continuous can be carried across a switch.
    is_continuous = equation.continuous_derivatives == equation.order
    is_continuous &= highest_derivative(equation.bilinear) <= equation.order
    return is_continuous and not equation.constraints.index


class ModalForm:
    """z′ = `poles` z + `inputs` w, and y = Re(`outputs` z) + Σ `direct`[k] w^(k), for the loads w.

    One mode stands for a conjugate pair. With `states`, y goes on with them and with the fields.
    `splitting` is an error, beside the slowest motion, that splits multiple poles. `misfits` and
    `gains` (points, rows) are the error and the size of the transfer function at some points.

    Raises LinAlgError if the model has no usable modes.
    """

    def __init__(
        self,
        equation: InitialValueProblem,
        loads: Loads,
        level: Array,
        states: bool,
        splitting: float,
        decompose: Decompose,
    ) -> None:
        (K, B, C, D), span = _polynomials(equation, loads, level, states), loads.change.span
        # Between the slowest motion that shows and the usual pole, so that both keep their digits.
        rate = usual_rate(equation.constraints.matrices)
        shift = max(math.sqrt(rate / span), 2 * _SLOW_GROWTH / span)
        poles, right, left, instant = fractions = decompose(
            K, shift, splitting / (shift * span) ** 2
        )
        if not (poles.size and poles.real.max() * span <= _SLOW_GROWTH):
            raise np.linalg.LinAlgError
        if equation.bilinear and poles.size < equation.size * equation.order:
            raise np.linalg.LinAlgError
        kept = poles.imag >= 0
        poles, right, left = poles[kept], (right * (1 + (poles.imag > 0)))[:, kept], left[kept]
        powers = poles ** np.arange(len(K) + len(B) + len(C))[:, None]
        self.poles, self._powers, self._right, self._left = poles, powers, right, left
        self._K, self._C = K, C
        inputs, outputs = left @ B, C @ right
        self.inputs = (powers[: len(B), :, None] * inputs).sum(axis=0)
        self.outputs = (powers[: len(C), None] * outputs).sum(axis=0)
        # What is left of s^k / (s − λ) beside λ^k / (s − λ) acts on the loads directly.
        self.direct = np.pad(D, ((0, len(B) + len(C)), (0, 0), (0, 0)))
        for k, j in product(*(np.flatnonzero(P.any(axis=(1, 2))) for P in (C, B))):
            self.direct[k + j] += C[k] @ instant @ B[j]
            for i in range(k + j):
                self.direct[i] += _sum_over_modes(outputs[k] * powers[k + j - 1 - i], inputs[j])
        self.misfits, self.gains = self._transfer_errors(fractions, B, loads, equation)

    def entered(self, state: Array) -> Array:
        """z from the state and its derivatives, (degree, n)."""
        degree = len(self._K) - 1
        momenta = [
            sum(self._K[i + j + 1] @ state[j] for j in range(degree - i)) for i in range(degree)
        ]
        return np.asarray((self._powers[:degree] * (np.array(momenta) @ self._left.T)).sum(axis=0))

    def state(self, z: Array) -> Array:
        """The inverse of `entered`."""
        return np.asarray(((self._powers[: len(self._K) - 1] * z) @ self._right.T).real)

    def observed(self, state: Array) -> Array:
        """How much of a state shows in each row of y."""
        return np.asarray(sum(abs(C @ x) for C, x in zip(self._C, state, strict=False)))

    def _transfer_errors(
        self, fractions: PartialFractions, B: Array, loads: Loads, equation: InitialValueProblem
    ) -> tuple[Array, Array]:
        """The error is what one step of iterative refinement shows.

        The points lie beside the poles, and at the slowest and the fastest motion of the loads.
        """
        K, C, span = self._K, self._C, loads.change.span
        poles = self.poles[np.argsort(abs(self.poles))][:: -(-len(self.poles) // _CHECKED_POLES)]
        s = poles + 2 * np.maximum(abs(poles.real), 1 / span)
        s = np.append(s, [1 / span, len(loads.knots) / span])
        load = _times(B, s, np.eye(B.shape[2])[None])
        momenta = K[2:] @ equation.start.velocity
        load[..., 0] += s[:, None] ** np.arange(1, len(momenta) + 1) @ momenta
        x = fractions.solve(s, load)
        correction = fractions.solve(s, load - _times(K, s, x))
        sizes = abs(_times(C, s, x)) + CANCELLATION * _times(abs(C), abs(s), abs(x)).real
        return abs(_times(C, s, correction)) @ loads.peaks, sizes @ loads.peaks


def _polynomials(
    equation: InitialValueProblem, loads: Loads, level: Array, states: bool
) -> list[Array]:
    """The coefficients of K, B, C and the feedthrough, by rising power of s.

    With `states`, the rows of C go on with the identity, and with those that stand for each field.
    """
    n, m, p = equation.size, equation.system.inputs, equation.system.outputs
    others = [np.eye(n), *map(to_dense, equation.field_matrices)] if states else []
    rows, width = p + sum(map(len, others)), len(loads.peaks)
    operators = equation.dynamics, equation.inputs, equation.outputs, equation.feedthrough
    shapes = (n, n), (n, width), (rows, n), (rows, width)
    K, B, C, D = (
        np.zeros((max(highest_derivative(terms), 1) + 1, *shape))
        for terms, shape in zip(operators, shapes, strict=True)
    )
    for target, terms in (K, equation.dynamics), (C[:, :p], equation.outputs):
        for term in terms:
            target[term.derivative] += term.weight(1.0, level) * to_dense(term.matrix)
    for target, terms in (B, equation.inputs), (D[:, :p], equation.feedthrough):
        for k, delay, matrix, _ in terms:
            first = 1 + m * loads.delays.index(delay)
            target[k, :, first : first + m] += to_dense(matrix)
    B[0, :, 0], C[0, p:] = equation.start.load, np.vstack([np.empty((0, n)), *others])
    return [K, B, C, D]


def _times(polynomial: Array, s: Array, x: Array) -> Array:
    """P(s) x for each s, where x has the shape (len(s), n, k)."""
    return np.asarray(sum(s[:, None, None] ** k * times(P, x) for k, P in enumerate(polynomial)))


def _sum_over_modes(left: Array, right: Array) -> Array:
    """The product, with zeros where it cancels, as the instant velocity of a mass does."""
    total = (left @ right).real
    return np.where(abs(total) > _VANISHING * abs(left) @ abs(right), total, 0)
