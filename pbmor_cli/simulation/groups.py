"""One task: samples whose inputs and delays agree, by modes where that serves and else by steps."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError, NumericalError, located
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.supports import constrains_masses, without_multipliers
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import highest_derivative
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.inconsistency import inconsistency
from pbmor_cli.simulation.modal import has_modes, modal_responses, modes_pay
from pbmor_cli.simulation.output_errors import (
    OutputErrors,
    field_histories,
    output_errors,
)
from pbmor_cli.simulation.problem import (
    InitialValueProblem,
    from_start,
    is_small,
    problem_at,
    semi_explicit,
)
from pbmor_cli.simulation.refinement import (
    FAINT_RINGING,
    Run,
    accurate_runs,
)
from pbmor_cli.simulation.results import (
    FieldErrors,
    FieldExtremes,
    Frame,
)
from pbmor_cli.simulation.schedule import delay_parameters
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.states import Response, blocks
from pbmor_cli.simulation.unstable_modes import complex_growth

# With this many states in a batch, arithmetic outweighs the calls. More would only crowd the cache.
_BATCH_STATES = 1024
# A comparison halves the steps at most this often beyond what the tolerance asks.
_EXTRA_HALVINGS = 3
_AT_START = "That was judged at the initial state, where the nonlinear term may have no slope."
_DAMPED = (
    "the model rings too fast to follow to the end, so vibrations below about "
    f"{FAINT_RINGING:.0%} of the peaks were damped away. The slower motion still meets the "
    "tolerance. A smoother input excites less ringing."
)


Receiver: TypeAlias = Callable[[Frame], None]


class Job(NamedTuple):
    """One model, or the full and the reduced one. `states` asks for those of the last."""

    systems: tuple[System, ...]
    settings: SimulationSettings
    states: bool
    receive: Receiver | None = None

    @property
    def wanted_states(self) -> list[bool]:
        """For each model, whether its states are asked for."""
        return [*[bool(self.receive)] * (len(self.systems) - 1), self.states or bool(self.receive)]


class ModelResult(NamedTuple):
    """What is kept of one model's `Response`."""

    outputs: Array
    fields: dict[str, FieldExtremes]
    states: Array | None
    extremes: Array | None


class SampleResult(NamedTuple):
    """One sample's result. A worker cannot warn the user itself."""

    models: list[ModelResult]
    steps: int
    errors: OutputErrors | None
    field_errors: dict[str, FieldErrors]
    warnings: dict[str, str]


def sample_groups(job: Job) -> list[list[int]]:
    """The indices of samples that can share their steps, as their inputs and delays agree."""
    if job.receive:
        return [[i] for i in range(len(job.settings.samples))]
    order = max(system.order for system in job.systems)
    size = _BATCH_STATES // order if is_small(order) else 1
    timing = {name for system in job.systems for name in delay_parameters(system)}
    alike: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for i, sample in enumerate(job.settings.samples):
        names = [name for name in sample if name in timing or job.settings.signal.depends_on(name)]
        alike[tuple(sample[name] for name in names)].append(i)
    return [group[i : i + size] for group in alike.values() for i in range(0, len(group), size)]


def run_group(job: Job, group: Sequence[int]) -> dict[int, SampleResult]:
    """The results of one of the `sample_groups`, by index."""
    samples = job.settings.samples
    forcing = Forcing(job.settings.signal, samples[group[0]], job.settings.span)
    alike: dict[object, list[_Case]] = defaultdict(list)
    for i in group:
        pairs = [prepared(system, samples[i], forcing) for system in job.systems]
        case = _Case(i, [equation for equation, _ in pairs], pairs[0][1])
        alike[tuple(equation.signature for equation in case.equations)].append(case)
    found: dict[int, SampleResult] = {}
    for cases in alike.values():
        found.update(_run_by_modes(job, forcing, cases))
        if rest := [case for case in cases if case.place not in found]:
            found.update(_run_batch(job, forcing, rest))
    return found


class _Case(NamedTuple):
    place: int  # among the samples
    equations: list[InitialValueProblem]
    warnings: dict[str, str]  # about the first model


def prepared(
    system: System, sample: Sample, forcing: Forcing
) -> tuple[InitialValueProblem, dict[str, str]]:
    """The equation as it is stepped, and warnings by their kind. Or else an InputError."""
    at_rest = problem_at(system, sample)
    with located(f"cannot simulate {at_rest.name}"):
        equation = semi_explicit(from_start(at_rest, forcing.first))
        index = equation.constraints.index
        if has_multipliers := index > 2 or (index > 0 and constrains_masses(system)):
            system = without_multipliers(system)
            equation = _eliminated(system, sample, forcing) or equation
        if equation.constraints.index > 2:
            raise InputError(
                "its E or M is singular, and its constraints are of an index above 2 or leave the "
                "state open. Eliminate them first, or constrain velocities and not positions. "
                + (
                    _AT_START
                    if system.nonlinear
                    else "Such a model can still be reduced and evaluated."
                )
            )
        # A step can take in an impulse, but not the derivative of one.
        change = forcing.minus(equation.start.inputs)
        for j in {j for k, _, B, _ in equation.inputs if k > 1 for j in B.nonzero()[1].tolist()}:
            if (jumps := change.jumps_of([j])).size:
                cause = "moves a support" if has_multipliers else "has an s**2 in B"
                raise InputError(
                    f"{system.input_channels[j].name} {cause}, and the input jumps at "
                    f"t = {jumps[0]:g}. Use a continuous input that starts at zero."
                )
        # The elimination has checked the start, and nobody gives one for the multipliers.
        is_checked = has_multipliers and equation.constraints.index == 1
        jump = None if is_checked else inconsistency(equation, forcing)
        if jump and equation.constraints.index == 2 and not equation.state_delays:
            # The impulse that would make the jump drowns the values at t = 0 in rounding.
            mended = problem_at(jump.mended(system), sample)
            equation = semi_explicit(from_start(mended, forcing.first))
        warnings = {"growth": complex_growth(equation, forcing), "start": jump and jump.warning}
    return equation, {kind: warning for kind, warning in warnings.items() if warning}


def _eliminated(system: System, sample: Sample, forcing: Forcing) -> InitialValueProblem | None:
    """The problem without multipliers, unless a prescribed motion still leaves it an index of 3."""
    try:
        at_rest = problem_at(system, sample)
    except InputError:
        return None
    equation = semi_explicit(from_start(at_rest, forcing.first))
    return (
        None if equation.constraints.index > 1 and highest_derivative(equation.inputs) else equation
    )


def _run_by_modes(
    job: Job, forcing: Forcing, cases: list[_Case]
) -> Iterator[tuple[int, SampleResult]]:
    """The results of those cases for which modal superposition serves every model."""
    settings, is_table = job.settings, job.settings.signal.is_piecewise_linear
    if not all(
        has_modes(x, forcing) and modes_pay(x, forcing, is_table) for x in cases[0].equations
    ):
        return
    models = zip(*(case.equations for case in cases), strict=True)
    found = [
        modal_responses(equations, forcing, settings, states)
        for equations, states in zip(models, job.wanted_states, strict=True)
    ]
    for i, case in enumerate(cases):
        responses = [response for each, _ in found if (response := each[i])]
        if len(responses) == len(found):
            # Rounding takes the place of the change from a coarser mesh.
            noise = sum(each.noise[: each.outputs.shape[1]] for each in responses)
            run = Run(responses, [np.atleast_2d(noise), np.zeros(1)], found[0][1], damped=False)
            sample = settings.samples[case.place]
            errors = output_errors(run, settings.times, sample) if len(found) > 1 else None
            yield case.place, _result(job, case, run, errors)


def _run_batch(job: Job, forcing: Forcing, cases: list[_Case]) -> list[tuple[int, SampleResult]]:
    times, samples = job.settings.times, [job.settings.samples[case.place] for case in cases]
    models = list(map(Batch, zip(*(case.equations for case in cases), strict=True)))
    ever_finer = accurate_runs(models, forcing, job.settings, job.wanted_states)
    try:
        for runs in islice(ever_finer, 1 + _EXTRA_HALVINGS):
            errors = [
                output_errors(run, times, sample) if len(models) > 1 else None
                for run, sample in zip(runs, samples, strict=True)
            ]
            if all(each is None or each.are_known for each in errors):
                break
    except NumericalError as error:
        if len(cases) > 1:  # to name the sample at fault, if there still is one
            return [pair for case in cases for pair in _run_batch(job, forcing, [case])]
        if cause := cases[0].warnings.get("growth"):
            raise NumericalError(f"{error} Note that {cause}") from None
        raise
    triples = zip(cases, runs, errors, strict=True)
    return [(case.place, _result(job, case, run, error)) for case, run, error in triples]


def _result(job: Job, case: _Case, run: Run, errors: OutputErrors | None) -> SampleResult:
    """What can leave the worker: nothing in it refers to the spooled states."""
    times, sample, last = job.settings.times, job.settings.samples[case.place], run.responses[-1]
    if job.receive:
        for frame in _frames(job.settings, case.place, run.responses):
            job.receive(frame)
    models = [
        ModelResult(
            x.outputs,
            {name: series.extremes for name, series in x.fields.items()},
            x.states.at(slice(0, len(times))) if x.states and job.states and x is last else None,
            x.extremes,
        )
        for x in run.responses
    ]
    histories = field_histories(*run.responses) if errors else {}
    fields = {name: history.summary(name, times, sample) for name, history in histories.items()}
    warnings = case.warnings | ({"damped": _DAMPED} if run.damped else {})
    return SampleResult(models, run.steps, errors, fields, warnings)


def _frames(settings: SimulationSettings, place: int, responses: list[Response]) -> Iterator[Frame]:
    spooled = [each.states for each in responses if each.states]
    series = [x for each in responses for x in each.fields.values()]
    width = sum(x.equation.size for x in spooled) + sum(x.field.rows for x in series)
    for some in blocks(0, len(settings.times), width):
        times = settings.times[some]
        states = [each.at(some) for each in spooled]
        fields = [{name: x.at(some) for name, x in each.fields.items()} for each in responses]
        moving = settings.parameters_at(times, settings.samples[place])
        parameters = {name: np.broadcast_to(x, times.shape).tolist() for name, x in moving.items()}
        for i, moment in enumerate(times.tolist()):
            yield Frame(
                place,
                some.start + i,
                moment,
                {name: values[i] for name, values in parameters.items()},
                tuple(each[i] for each in states),
                tuple({name: values[i] for name, values in each.items()} for each in fields),
            )
