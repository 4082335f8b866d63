"""Simulate a model, or compare two, at each parameter sample."""

import time
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, entries
from pbmor_cli.dense.partial_fractions import Decompositions
from pbmor_cli.errors import InputError, warn
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.parallel import SERIAL, Runner
from pbmor_cli.progress import Progress, silent
from pbmor_cli.simulation import radau
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.groups import (
    Job,
    Receiver,
    SampleResult,
    prepared,
    run_group,
    sample_groups,
)
from pbmor_cli.simulation.modal import has_modes, modal_responses
from pbmor_cli.simulation.modal_form import has_modal_form
from pbmor_cli.simulation.newton import kept_factor_bytes
from pbmor_cli.simulation.output_errors import (
    FieldHistory,
    field_histories,
    worst,
    worst_of_field,
)
from pbmor_cli.simulation.problem import problem_at
from pbmor_cli.simulation.refinement import (
    adaptive_run,
)
from pbmor_cli.simulation.results import (
    FieldExtremes,
    Simulation,
    TimeComparison,
)
from pbmor_cli.simulation.schedule import restated
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.states import Response
from pbmor_cli.simulation.step_control import HEARTBEAT
from pbmor_cli.thresholds import PROJECTED_ZERO

# The pointwise error is reported without a warning if it is known to this share.
_TRUSTED = 0.2
# A long sample repeats its progress this often, so that the callback can end it by raising.
_QUIET_SECONDS = 0.5
# A state may pass its range by this share of its width, as some runs cannot show every extreme.
_STATE_MARGIN = 0.25
# Vectors of length n that a step holds for each stage, beside those of the terms.
_WORK_VECTORS = 12


class PairedRun(NamedTuple):
    """Some models at one sample. `fields` compares the first with the last."""

    outputs: Array  # (models, T, p)
    rounding: Array  # (models, p)
    fields: dict[str, FieldHistory]
    states: Array | None  # (T, r): of the last model, if it is a reduced one with fields
    pieces: int  # those of modal superposition, or 0 after steps


def simulate(
    system: System,
    settings: SimulationSettings,
    *,
    states: bool = False,
    receive: Receiver | None = None,
    runner: Runner = SERIAL,
    progress: Progress = silent,
) -> Simulation:
    """Integrate `system` from its initial state, at each of the S samples of `settings`.

    The result holds the outputs at the T output times, of shape (S, T, p), and with `states` also
    the states, of shape (S, T, n). `runner` spreads the samples over cores.

    `receive` gets the states and fields as a `Frame` for each sample and time, in that order, so
    that they need not fit in memory. The samples then run in the calling process.

    Raises InputError for a model that has no usable form in time, and NumericalError for one that
    blows up or cannot be followed to the tolerance.
    """
    results = _results(Job((system,), settings, states, receive), runner, progress)
    return _simulation(settings, results, 0)


def compare(
    full: System,
    reduced: System,
    settings: SimulationSettings,
    *,
    states: bool = False,
    receive: Receiver | None = None,
    runner: Runner = SERIAL,
    progress: Progress = silent,
) -> TimeComparison:
    """Simulate both models on the same steps, and find the largest relative errors of the outputs.

    The arguments are those of `simulate`, and `states` asks for the reduced model's.
    """
    if (full.inputs, full.outputs) != (reduced.inputs, reduced.outputs):
        raise InputError("the two models differ in their numbers of inputs or outputs.")
    rows = {field.name: field.rows for field in full.fields}
    if names := [x.name for x in reduced.fields if rows.get(x.name, x.rows) != x.rows]:
        raise InputError(f"the two models differ in the number of rows of the field {names[0]}.")
    results = _results(Job((full, reduced), settings, states, receive), runner, progress)
    errors = [result.errors for result in results if result.errors]
    pointwise = worst([each.pointwise for each in errors])
    peak = worst([each.peak for each in errors])
    if pointwise and pointwise.uncertainty > max(
        _TRUSTED * pointwise.error.value, settings.tolerance
    ):
        warn(
            f"the pointwise error of {pointwise.error.value:.1e} is uncertain by "
            f"{pointwise.uncertainty:.1e}, as the time stepping shows where an output is nearly "
            "zero. Go by the peak error, or tighten the tolerance."
        )
    return TimeComparison(
        _simulation(settings, results, 0),
        _simulation(settings, results, 1),
        pointwise.error if pointwise else None,
        peak.error if peak else None,
        sum(each.skipped for each in errors),
        peak.uncertainty if peak else 0.0,
        settings.signal,
        {
            name: worst_of_field([result.field_errors[name] for result in results])
            for name in results[0].field_errors
        },
    )


def _results(job: Job, runner: Runner, progress: Progress) -> list[SampleResult]:
    last = job.systems[-1]
    if (given := job.settings.signal.count) != last.inputs:
        raise InputError(
            f"the model has {last.inputs} input(s), but the simulation gives {given}. "
            "Give one signal for each input."
        )
    extremes = len(FieldExtremes._fields) * len(last.fields)
    job.settings.check_size(last.outputs + extremes + job.states * last.order)
    stepped = Job(*restated(job.systems, job.settings), job.states, job.receive)
    results = _run(stepped, SERIAL if job.receive else runner, progress)
    # One of each kind is enough, and the first sample's comes out on top.
    for warning in ChainMap(*(result.warnings for result in results)).values():
        warn(warning)
    for model, system in enumerate(job.systems):
        _warn_if_untrained(system, [result.models[model].extremes for result in results])
    return results


def _warn_if_untrained(system: System, extremes: Sequence[Array | None]) -> None:
    if (trained := system.nonlinear.state_range) is None:
        return
    seen, (low, high) = np.hstack([each for each in extremes if each is not None]), trained.T
    least, most = seen.min(axis=1), seen.max(axis=1)
    widths = high - low + PROJECTED_ZERO * np.nanmax(abs(trained)) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        # In a connected model, the states of a part that knows no range have NaN.
        excess = np.nan_to_num(np.maximum(low - least, most - high) / widths)
    if excess[i := excess.argmax()] > _STATE_MARGIN:
        warn(
            f"the reduced model leaves the states that it was trained on: state {i + 1} runs from "
            f"{least[i]:.4g} to {most[i]:.4g}, outside [{low[i]:.4g}, {high[i]:.4g}]. Its "
            "tolerance may not hold there. Reduce with a wider `input_range` or a longer `horizon`."
        )


def _run(job: Job, runner: Runner, progress: Progress) -> list[SampleResult]:
    groups, count = sample_groups(job), len(job.settings.samples)
    memory = max(map(len, groups)) * sum(map(_working_bytes, job.systems))
    found: dict[int, SampleResult] = {}
    reported = time.monotonic()

    def report(after: float = 0.0) -> None:
        nonlocal reported
        if time.monotonic() - reported >= after:
            reported = time.monotonic()
            progress("simulating", len(found), count)

    report()
    token = HEARTBEAT.set(lambda _: report(_QUIET_SECONDS))
    try:
        for some in runner.map(run_group, job, groups, task_bytes=memory, holds_gil=True):
            found.update(some)
            report()
    finally:
        HEARTBEAT.reset(token)
    return [found[i] for i in range(count)]


def _working_bytes(system: System) -> int:
    matrices = [A for operator in (system.K, *system.N) for A in operator.matrices]
    vectors = radau.STAGES * (_WORK_VECTORS + 2 * len(matrices))
    copies = 4 * sum(entries(matrix).nbytes for matrix in matrices)
    return kept_factor_bytes(system.pencil.factor_bytes) + copies + 8 * vectors * system.order


def _simulation(
    settings: SimulationSettings, results: Sequence[SampleResult], model: int
) -> Simulation:
    kept = [result.models[model] for result in results]
    states = [each.states for each in kept if each.states is not None]
    by_field = {name: zip(*(x.fields[name] for x in kept), strict=True) for name in kept[0].fields}
    return Simulation(
        settings.times,
        settings.samples,
        np.array([each.outputs for each in kept]),
        np.array(states) if states else None,
        sum(result.steps for result in results),
        {name: FieldExtremes(*map(np.array, arrays)) for name, arrays in by_field.items()},
    )


def has_paired_modes(system: System, sample: Sample) -> bool:
    """Whether `paired_run` can be expected to need no steps for a model that only gets jumps."""
    try:
        return has_modal_form(problem_at(system, sample))
    except InputError:
        return False


def paired_run(
    systems: Sequence[System],
    settings: SimulationSettings,
    heartbeat: Callable[[int], None],
    decompositions: Decompositions | None = None,
) -> PairedRun:
    """The `adaptive_run` at the first sample. `heartbeat` hears of the steps attempted.

    With `decompositions`, modal superposition takes its place wherever that serves every model.
    """
    p, (systems, settings) = systems[0].outputs, restated(systems, settings)
    sample = settings.samples[0]
    forcing = Forcing(settings.signal, sample, settings.span)
    equations = [prepared(system, sample, forcing)[0] for system in systems]
    token, responses, pieces = HEARTBEAT.set(heartbeat), list[Response](), 0
    try:
        for equation in equations:
            if not (decompositions and has_modes(equation, forcing)):
                break
            (response,), pieces = modal_responses(
                [equation], forcing, settings, False, decompositions
            )
            if response is None:
                break
            responses.append(response)
        if len(responses) < len(equations):
            responses, pieces = adaptive_run([Batch([x]) for x in equations], forcing, settings), 0
    finally:
        HEARTBEAT.reset(token)
    last = responses[-1].states
    return PairedRun(
        np.array([each.outputs for each in responses]),
        np.array([each.noise[:p] for each in responses]),
        field_histories(responses[0], responses[-1]),
        last.at(slice(0, len(settings.times))) if last and systems[-1].is_reduced else None,
        pieces,
    )
