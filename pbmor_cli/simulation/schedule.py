"""Parameters that move in time, restated as more inputs of a model whose parameters stand still.

Each matrix takes its value of the moment, as in E(μ(t)) x′ = A(μ(t)) x + B(μ(t)) u. With μ₀ = μ(0),
a term with the coefficient c is

    c(μ(t)) A x = c(μ₀) A x + w(t) A x,    w = c(μ(t)) − c(μ₀),

which is bilinear in the added input w. Terms of N_j, B, the feedthrough and the source get such
inputs too, and a nonlinear term reads the parameters from them. All are zero at t = 0, so the model
starts as it would at μ₀. A moving term of C becomes outputs of its own, which are weighted later.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, Matrix, as_block, to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.formula.affine import AffineMatrix, Term, coefficient_values, point_text
from pbmor_cli.formula.quasipolynomial import delayed_derivative, expansion, quasipolynomial
from pbmor_cli.formula.scalar import ONE, ZERO, Scalar, symbol
from pbmor_cli.formula.state_function import Argument
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.nonlinear import Summand, argument_names
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.signals import (
    NUDGE,
    Panels,
    Signal,
    distinct_times,
    refuse_unbounded,
    resolved,
)


@dataclass(frozen=True, eq=False)
class ScheduledSystem(System):
    """Its outputs are blocks of p rows, to be added with the `output_factors` of the moment."""

    output_factors: tuple[Scalar, ...] = (ONE,)

    @property
    def moves_outputs(self) -> bool:
        return len(self.output_factors) > 1

    def output_weights(self, settings: SimulationSettings, sample: Sample) -> Array:
        """(T, blocks)."""
        values = settings.parameters_at(settings.times, sample)
        return coefficient_values(self.output_factors, np.zeros_like(settings.times), values)


class AddedInput(NamedTuple):
    """The change of `coefficient` since t = 0, times a delayed derivative of an input, if any."""

    coefficient: Scalar
    channel: int | None = None
    derivative: int = 0
    delay: Scalar = ZERO


class _Part(NamedTuple):
    """coefficient(μ) s^derivative exp(−delay s) matrix."""

    coefficient: Scalar
    derivative: int
    delay: Scalar
    matrix: Matrix

    def without_coefficient(self) -> Term:
        return Term(delayed_derivative(self.derivative, self.delay), self.matrix)


def delay_parameters(system: System) -> set[str]:
    """Those on which a delay depends. They cannot move."""
    coefficients = (h for operator in system.operators.values() for h, _ in operator.terms)
    exponents = (x.arguments[0] for h in coefficients for x in h.atoms() if x.name == "exp")
    return {name for x in exponents if "s" in x.variables for name in x.variables} - {"s"}


def restated(
    systems: Sequence[System], settings: SimulationSettings
) -> tuple[tuple[System, ...], SimulationSettings]:
    """The models with the added inputs, and the settings whose signal gives those too."""
    if not (moving := settings.schedule.keys()):
        return tuple(systems), settings
    for system in systems:
        if unknown := moving - {p.name for p in system.parameters}:
            raise InputError(f"the schedule moves {min(unknown)}, which is no parameter.")
        if timing := moving & delay_parameters(system):
            raise InputError(f"a delay depends on {min(timing)}, so it cannot have a schedule.")
        _refuse_changing_order(system, settings)
    terms = [list(_added_terms(system, moving)) for system in systems]
    added = [AddedInput(symbol(name)) for name in moving if any(x.nonlinear for x in systems)]
    added = list(dict.fromkeys(added + [w for each in terms for _, w, _ in each]))
    signal = ScheduledSignal(settings, tuple(added), systems[0].starts_steady)
    models = (_with_inputs(*pair, added, moving) for pair in zip(systems, terms, strict=True))
    return tuple(models), replace(settings, signal=signal)


def _refuse_changing_order(system: System, settings: SimulationSettings) -> None:
    order = max((x.derivative for x in _moving_parts(system.K, settings.schedule)), default=0)
    for sample in settings.samples if order else ():
        if all(k < order for h, _ in system.K.terms for k, _ in quasipolynomial(h, sample)):
            raise InputError(
                f"the schedule starts at {point_text(sample)}, where the model has no mass or "
                "capacity, and then gives it some. Start from a value above zero."
            )


def _parts(term: Term) -> Iterator[_Part]:
    if (parts := expansion(term.coefficient)) is None:
        raise InputError(
            f"the coefficient `{term.coefficient}` cannot follow a schedule. It must be a sum of "
            "c * s**k * exp(-tau*s), with whole numbers k."
        )
    for (derivative, delay), coefficient in parts.items():
        factor, rest = coefficient.split_factor()
        yield _Part(rest, derivative, delay, factor * term.matrix)


def _moving_parts(operator: AffineMatrix, moving: Collection[str]) -> Iterator[_Part]:
    for term in operator.terms:
        if not term.coefficient.variables.isdisjoint(moving):
            yield from (x for x in _parts(term) if not x.coefficient.variables.isdisjoint(moving))


def _added_terms(system: System, moving: Collection[str]) -> Iterator[tuple[str, AddedInput, Term]]:
    """Each with the operator that it joins. Those of B and the feedthrough are single columns."""
    for channel, operator in (None, system.K.scaled(-ONE)), *enumerate(system.N):
        for part in _moving_parts(operator, moving):
            yield "N", AddedInput(part.coefficient, channel), part.without_coefficient()
    for part in _moving_parts(system.source, moving):
        yield "B", AddedInput(part.coefficient), Term(ONE, part.matrix)
    for name in "B", "feedthrough":
        for c, derivative, delay, matrix in _moving_parts(getattr(system, name), moving):
            for j, column in enumerate(to_dense(matrix).T):
                if column.any():
                    yield name, AddedInput(c, j, derivative, delay), Term(ONE, column[:, None])


def _with_inputs(
    system: System,
    terms: Sequence[tuple[str, AddedInput, Term]],
    added: Sequence[AddedInput],
    moving: Collection[str],
) -> ScheduledSystem:
    n, m, p, width = system.order, system.inputs, system.outputs, system.inputs + len(added)
    places = {w: place for place, w in enumerate(added, m)}
    N = [tuple(term for name, v, term in terms if name == "N" and v == w) for w in added]
    readout: dict[Scalar, list[Term]] = {ONE: []}
    for part in (part for term in system.C.terms for part in _parts(term)):
        readout.setdefault(part.coefficient, []).append(part.without_coefficient())
    for c in [c for c in readout if c != ONE and c.variables.isdisjoint(moving)]:
        readout[ONE] += [Term(c * h, A) for h, A in readout.pop(c)]
    height = p * len(readout)

    def widened(name: str, rows: int) -> AffineMatrix:
        own = [(0, term) for term in getattr(system, name).terms]
        columns = own + [(places[w], term) for target, w, term in terms if target == name]
        shape = rows, width
        blocks = (Term(h, as_block(A, shape, 0, j)) for j, (h, A) in columns)
        return AffineMatrix(shape, tuple(blocks))

    blocks = [
        Term(h, A if height == p else as_block(A, (height, n), p * i, 0))
        for i, block in enumerate(readout.values())
        for h, A in block
    ]
    reading = {name: places.get(AddedInput(symbol(name)), 0) for name in moving}
    summands = tuple(_reading_inputs(x, reading, width) for x in system.nonlinear.summands)
    names = [Channel(f"the change of {w.coefficient}") for w in added]
    return replace(
        ScheduledSystem(**{x.name: getattr(system, x.name) for x in fields(System)}),
        N=system.N + tuple(AffineMatrix((n, n), each) for each in N),
        B=widened("B", n),
        C=AffineMatrix((height, n), tuple(blocks)),
        feedthrough=widened("feedthrough", height),
        nonlinear=replace(system.nonlinear, summands=summands),
        input_channels=(*system.input_channels, *names),
        output_factors=tuple(readout),
    )


def _reading_inputs(summand: Summand, places: dict[str, int], width: int) -> Summand:
    """With each moving parameter replaced by its value at t = 0 plus the input at its place."""
    arguments = [
        z._replace(matrix=as_block(z.matrix, (z.matrix.shape[0], width), 0, 0))
        if z.variable == "u"
        else z
        for z in summand.arguments
    ]
    g = summand.coefficient * summand.g
    if not (used := sorted(g.variables & places.keys())):
        return replace(summand, arguments=tuple(arguments))
    arguments += [Argument("u", np.eye(1, width, places[name])) for name in used]
    changes = zip(used, argument_names(len(arguments))[-len(used) :], strict=True)
    g = g.substitute({name: symbol(name) + symbol(change) for name, change in changes})
    return replace(summand, coefficient=ONE, g=g, arguments=tuple(arguments))


@dataclass(frozen=True, eq=False)
class ScheduledSignal(Signal):
    """The inputs of `settings`, and then the `added` ones.

    With `starts_steady`, a delayed input has held its first value before t = 0. Nothing
    differentiates an added input twice, so its higher derivatives are given as zero.
    """

    settings: SimulationSettings
    added: tuple[AddedInput, ...]
    starts_steady: bool

    @property
    def count(self) -> int:
        return self.settings.signal.count + len(self.added)

    def depends_on(self, parameter: str) -> bool:
        signals = self.settings.signal, *self.settings.schedule.values()
        formulas = (x for w in self.added for x in (w.coefficient, w.delay))
        return any(x.depends_on(parameter) for x in signals) or any(
            parameter in x.variables for x in formulas
        )

    def evaluate(self, times: Array, sample: Sample, derivative: int = 0) -> Array:
        given = self.settings.signal.evaluate(times, sample, derivative)
        columns = [self._added(w, times, sample, derivative) for w in self.added]
        return np.column_stack([given, *columns])

    def panels(self, span: float, sample: Sample) -> Panels:
        own = self.settings.signal.panels(span, sample)
        parts = [own, *(x.panels(span, sample) for x in self.settings.schedule.values())]
        for delay in {w.delay.at(sample).real for w in self.added} - {0}:
            parts.append(Panels(own.edges + delay, np.append(0, own.breaks) + delay))
        inner, breaks = (distinct_times(np.concatenate(x), span) for x in zip(*parts, strict=True))
        edges = np.concatenate([[0.0], inner, [span]])
        for c in dict.fromkeys(w.coefficient for w in self.added):
            values = partial(self._coefficient, c, sample=sample)
            edges = resolved(values, edges, c)
            refuse_unbounded(values, edges, f"under the schedule, `{c}`")
        self._refuse_impulses(span, sample)
        return Panels(edges, breaks)

    def _refuse_impulses(self, span: float, sample: Sample) -> None:
        for w in self.added:
            if w.channel is None or not w.derivative:
                continue
            forcing = Forcing(self.settings.signal, sample, span)
            jumps = forcing.jumps_of([w.channel]) + w.delay.at(sample).real
            if jumps.any():
                raise InputError(
                    f"`{w.coefficient}` moves and multiplies a derivative of the input, which "
                    f"jumps at t = {jumps[jumps > 0][0]:g}. Use a continuous input."
                )

    @np.errstate(all="ignore")
    def _coefficient(self, c: Scalar, times: Array, sample: Sample) -> Array:
        moving = {
            name: signal.evaluate(times.ravel(), sample).reshape(times.shape)
            for name, signal in self.settings.schedule.items()
            if name in c.variables
        }
        return np.asarray(c.evaluate({**sample, **moving}) + np.zeros(times.shape))

    @np.errstate(all="ignore")
    def _added(self, w: AddedInput, times: Array, sample: Sample, derivative: int) -> Array:
        if derivative > 1:
            return np.zeros_like(times)
        change = self._coefficient(w.coefficient, times, sample) - w.coefficient.evaluate(sample)
        if not derivative:
            return change * self._input(w, times, sample, 0)
        rate = sum(
            self._coefficient(w.coefficient.derivative(name), times, sample)
            * signal.evaluate(times, sample, 1)[:, 0]
            for name, signal in self.settings.schedule.items()
        )
        rate = np.nan_to_num(rate, posinf=0, neginf=0)  # as that of √μ at μ = 0
        return rate * self._input(w, times, sample, 0) + change * self._input(w, times, sample, 1)

    def _input(self, w: AddedInput, times: Array, sample: Sample, more: int) -> Array:
        """The factor beside the coefficient's change, differentiated `more` times."""
        if w.channel is None:
            return np.full(len(times), float(not more))
        earlier, derivative = times - w.delay.at(sample).real, w.derivative + more
        first = NUDGE * self.settings.span
        values = self.settings.signal.evaluate(earlier.clip(min=first), sample, derivative)
        return values[:, w.channel] * ((earlier >= 0) | (self.starts_steady and not derivative))
