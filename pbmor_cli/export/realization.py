"""A model's time form in real numbers and safe coordinates, with all that the targets need."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigvals

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.dense.companion import companion
from pbmor_cli.errors import InputError, located
from pbmor_cli.export import coordinates
from pbmor_cli.export.tangent import dense_term, usual_inputs, with_tangent
from pbmor_cli.formula.affine import AffineMatrix, coefficient_values, point_text
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm
from pbmor_cli.formula.scalar import ONE, Scalar
from pbmor_cli.formula.state_function import STATES
from pbmor_cli.model.constraints import Constraints
from pbmor_cli.model.fields import Field
from pbmor_cli.model.parameters import Sample, centre, spanning_samples
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import (
    FreeForm,
    FreeTerm,
    SampledTerm,
    TimeTerm,
    free_terms,
    highest_derivative,
    time_form,
)
from pbmor_cli.model.validity import Validity
from pbmor_cli.solvers import Pencil
from pbmor_cli.thresholds import INFINITE_POLE, RIGID_GAP

# A direction in the right half-plane, on which a model is unlikely to have a pole.
OFF_THE_POLES = 0.6 + 0.8j
# That of a mechanism with constraints. Each one costs a short step three digits or more.
_HIGHEST_INDEX = 3
# The size of the inputs is not known yet, so absolute tolerances allow for inputs as small as this.
_SMALL_INPUT = 1e-3

Signal: TypeAlias = Literal["x", "u"]


class Block(NamedTuple):
    """A term as the targets list it: with the signal that it acts on, and its sign in the sum."""

    signal: Signal
    derivative: int
    delay: Scalar
    matrix: AffineMatrix
    channel: int | None


@dataclass(frozen=True, eq=False)
class Realization:
    """`orders` holds each state's highest derivative in the dynamics: 0 if it is algebraic.

    K(s)⁻¹ grows as s^`growth`, which is at most 0 up to index 1. `slowest` and `fastest` are the
    extreme moduli of the poles, and `responses` holds what each unit input does to the state.
    For a nonlinear model, these are its tangent's.
    """

    equation: FreeForm
    orders: Array
    growth: int
    rate: float
    slowest: float
    fastest: float
    responses: Array
    validity: Validity

    @property
    def small_state(self) -> float:
        """The size of the state under small inputs."""
        response = min(self.responses[self.responses > 0], default=1)
        trained = coordinates.trained_size(self.equation) or np.inf
        return _SMALL_INPUT * float(min(response, trained))

    @property
    def operating(self) -> dict[str, Array]:
        """The point of a nonlinear model's tangent, but at rest."""
        equation = self.equation
        x = coordinates.vector(equation, "operating").stack(0, centre(equation.parameters))[:, 0]
        return {"x": x.real, "x_dot": 0 * x.real, "u": usual_inputs(equation, self.validity)}

    @property
    def is_implicit(self) -> bool:
        """Whether the nonlinear term holds some state's highest derivative."""
        pairs = enumerate(_used_by_term(self.equation))
        return any((self.orders[used] <= k).any() for k, used in pairs)

    @property
    def are_in_delays(self) -> list[bool]:
        """For each free parameter, whether a delay depends on it. It then cannot move."""
        delays = self.equation.delays
        return [any(p.name in tau.variables for tau in delays) for p in self.equation.parameters]

    @property
    def promise(self) -> list[str]:
        """Where the model is valid, as lines for a comment."""
        system = self.equation.system
        outputs = *system.output_channels, *(field.channel for field in system.fields)
        facts = self.validity.facts(system.input_channels, outputs)
        pairs = zip(self.equation.parameters, self.are_in_delays, strict=True)
        others = [
            p.name for p, is_fixed in pairs if not (is_fixed or p.name in self.validity.moving)
        ]
        if self.validity.status and others:
            facts["Checked only at constant values"] = ", ".join(others)
        return [f"{heading}: {text}" for heading, text in facts.items()]

    @cached_property
    def dynamics(self) -> list[Block]:
        """The blocks of 0 = source + Σ blocks."""
        terms = self.equation.dynamics
        negated = [t._replace(matrix=t.matrix.mapped(t.matrix.shape, lambda A: -A)) for t in terms]
        return _blocks(negated, self.equation.inputs)

    @cached_property
    def outputs(self) -> list[Block]:
        """The blocks of y = Σ blocks."""
        return _blocks(self.equation.outputs, self.equation.feedthrough)

    @property
    def source(self) -> AffineMatrix:
        return coordinates.vector(self.equation, "source")

    @property
    def initial(self) -> list[AffineMatrix]:
        """x(0) and, from order 2 on, x′(0)."""
        names = ("initial", "initial_velocity")[: self.equation.order]
        return [coordinates.vector(self.equation, name) for name in names]

    def reaches_top(self, term: FreeTerm, beyond: int = 0) -> bool:
        """Whether the term acts on some state's highest derivative, or that many `beyond` it."""
        return bool((term.derivative >= self.orders + beyond)[_used(term)].any())

    @property
    def impulses(self) -> int:
        """How many of δ, δ′, … a jump of the input can put into the output."""
        equation = self.equation
        through_state = self.growth + sum(
            map(highest_derivative, (equation.inputs, equation.outputs))
        )
        return max(through_state, highest_derivative(equation.feedthrough))

    @property
    def can_jump(self) -> bool:
        """Whether a jump of the input can make the state jump, or a derivative in the output."""
        equation = self.equation
        return (
            self.impulses > 0
            or self.growth > -equation.order
            or highest_derivative(equation.inputs) > 0
            or any(map(self.reaches_top, equation.outputs))
        )

    @property
    def why_no_ode(self) -> str:
        """What keeps the model from being z′ = f(z, u), y = g(z, u). Empty if nothing does."""
        equation = self.equation
        input_derivative = highest_derivative(equation.inputs)
        if equation.delays:
            return "it has delays"
        if self.growth > 0:
            return "its constraints are of an index above 1, or move with the parameters"
        if highest_derivative(equation.feedthrough) or input_derivative > 1:
            return "it needs a derivative of the input"
        if any(self.reaches_top(term, beyond=1) for term in equation.outputs):
            return "an output is the derivative of an algebraic state"
        # The states can take up a term in u′ if they then jump by a fixed multiple of u.
        is_top_needed = any(map(self.reaches_top, equation.outputs + equation.bilinear))
        if input_derivative and (is_top_needed or self.is_implicit or not self.orders.all()):
            return "it needs a derivative of the input"
        return ""


def realize(system: System, fixed: Sample, validity: Validity | None = None) -> Realization:
    """The model at the `fixed` parameter values, or an InputError if it has no form in time."""
    validity = validity or Validity()
    samples = spanning_samples(tuple(p for p in system.parameters if p.name not in fixed))
    try:
        system = _with_maxima(system, fixed, samples)
        given = time_form(system, fixed, partial(_real_terms, samples))
    except NoTimeDomainForm as error:
        raise InputError(f"{error} A .mat or .npz file can hold such a model.") from None
    equation = replace(given, nonlinear=dense_term(given.nonlinear, fixed))
    if equation.nonlinear:
        equation = with_tangent(equation, validity)
    equation, rate = coordinates.equilibrated(equation)
    equation = coordinates.with_exact_zeros(equation)
    orders = np.max([term.derivative * _used(term) for term in equation.dynamics], axis=0)
    orders = np.maximum(orders, _used_by_term(equation)[1])
    polynomials = [
        coordinates.polynomial_at(equation, x) for x in coordinates.checked_samples(equation)
    ]
    growth = _growth(polynomials[0], orders)
    poles = [_pole_moduli(polynomial, rate) for polynomial in polynomials]
    slowest, fastest = slowest_pole(poles[0]), float(np.hstack(poles).max())
    equation, responses = coordinates.with_unit_response(equation, slowest * OFF_THE_POLES)
    equation = replace(  # without the tangent
        equation,
        dynamics=equation.dynamics[: len(given.dynamics)],
        inputs=equation.inputs[: len(given.inputs)],
    )
    return Realization(equation, orders, growth, rate, slowest, fastest, responses, validity)


def _with_maxima(system: System, fixed: Sample, samples: list[Sample]) -> System:
    """Each field with only the rows that can be largest, and with an output of zeros to fill."""
    if not system.fields:
        return system

    def peak_field(field: Field) -> Field:
        rows = list(field.peak_rows or range(field.rows))
        matrix = field.matrix.mapped((len(rows), system.order), lambda A: A[rows])
        with located(f"in the field {field.name}"):
            terms = _real_terms(samples, matrix, fixed)
        zero = AffineMatrix.constant(np.zeros((1, system.order)))
        return Field(field.name, field.unit, terms[0].matrix if terms else zero)

    p = system.outputs + len(system.fields)
    return replace(
        system,
        C=system.C.padded((p, system.order)),
        feedthrough=system.feedthrough.padded((p, system.inputs)),
        output_channels=(*system.output_channels, *(field.maximum for field in system.fields)),
        fields=tuple(map(peak_field, system.fields)),
    )


def _real_terms(samples: list[Sample], operator: AffineMatrix, fixed: Sample) -> list[FreeTerm]:
    """The terms that are not zero, dense, and with the coefficients' factors in the matrices."""
    terms = []
    for term in free_terms(operator.mapped(operator.shape, to_dense), fixed):
        for sample in samples:
            delay = coefficient_values([term.delay], 0, sample)[0]
            if delay.imag or delay.real < 0:
                where = f" at {point_text(sample)}" if term.delay.variables else ""
                raise NoTimeDomainForm(f"a delay is negative or complex{where}.")
        collected = AffineMatrix.collect(operator.shape, term.matrix.terms).folded()
        parts = sorted((t for t in collected.terms if t.matrix.any()), key=lambda t: t[0] != ONE)
        matrix = AffineMatrix(operator.shape, tuple(parts))
        if any(np.iscomplexobj(matrix.weights(0, sample)) for sample in samples) or not all(
            h.has_real_numbers and not A.imag.any() for h, A in parts
        ):
            raise InputError(
                "a term is complex, and the target has real numbers only. If the full model is "
                "real, reduce it again with a real basis. A .mat or .npz file can hold it."
            )
        if matrix:
            terms.append(term._replace(matrix=matrix.mapped(matrix.shape, lambda A: A.real * 1.0)))
    return terms


def _blocks(on_states: list[FreeTerm], on_inputs: list[FreeTerm]) -> list[Block]:
    return [Block("x", *term) for term in on_states] + [Block("u", *term) for term in on_inputs]


def _used(term: FreeTerm) -> Array:
    """Which columns are not zero."""
    return np.any(term.matrix.matrices, axis=(0, 1))


def _used_by_term(equation: FreeForm) -> Array:
    """(2, n): which states, and which velocities, the nonlinear term holds."""
    used = np.zeros((len(STATES), equation.size), bool)
    for summand in equation.nonlinear.summands:
        for variable, G in summand.arguments:
            if variable in STATES:
                used[STATES.index(variable)] |= G.any(axis=0)
    return used


def _growth(polynomial: Array, orders: Array) -> int:
    terms: list[SampledTerm] = [TimeTerm(k, 0.0, A) for k, A in enumerate(polynomial)]
    constraints = Constraints(terms, Pencil(list(polynomial)))
    if constraints.determine(orders):
        return -int(orders.min())
    if constraints.index == np.inf:
        raise InputError(
            "its equations leave the state open: K is singular at every s. "
            "Reduce again with a `rank_tolerance`, or with other points."
        )
    if constraints.index > _HIGHEST_INDEX:
        raise InputError("its constraints are of an index above 3. Eliminate them first.")
    # Where no fixed set of states is algebraic, the targets treat the model as one of index 2.
    return max(int(constraints.index) - 1, 1)


def _pole_moduli(polynomial: Array, rate: float) -> Array:
    """Those of the finite, nonzero poles in rising order, or else the rate."""
    scaled = polynomial * rate ** np.arange(len(polynomial))[:, None, None]
    alpha, beta = abs(eigvals(*companion(scaled), homogeneous_eigvals=True))
    is_finite = (alpha < INFINITE_POLE * beta) & (beta < INFINITE_POLE * alpha)
    return rate * (np.sort(alpha[is_finite] / beta[is_finite]) if is_finite.any() else np.ones(1))


def slowest_pole(poles: Array) -> float:
    """The smallest modulus above any wide gap in the lower half: rigid motion sets no scale."""
    lower = poles[: len(poles) // 2 + 1]
    above_gaps = lower[1:][lower[1:] > RIGID_GAP * lower[:-1]]
    return float(max([lower[0], *above_gaps]))
