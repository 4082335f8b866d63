"""The check in time: both models through the methods of `pbmor simulate`.

It runs the config's own input at its own samples, and fresh inputs. A small full model is followed
exactly by its modes, however long it rings. Any other shares its adaptive steps with the reduced
one. The work is counted, not timed, so that a status does not depend on the machine's load. What
does not fit is left unchecked.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, entries
from pbmor_cli.dense.partial_fractions import Decompositions
from pbmor_cli.dense.pencil import polynomial_degree
from pbmor_cli.dense.resonances import SHARP_DAMPING
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.errors import PbmorError, PbmorWarning
from pbmor_cli.model.fields import Field
from pbmor_cli.model.system import System
from pbmor_cli.reduction.acceptance.inputs import Run, cancelling_runs, fresh_runs, switching_runs
from pbmor_cli.reduction.acceptance.verdict import FailedRun, Finding, Verdict
from pbmor_cli.reduction.clock import OUT_OF_TIME, Clock, OutOfTime
from pbmor_cli.reduction.promise.fields import signal_names
from pbmor_cli.reduction.promise.measures import BROKEN, Goal
from pbmor_cli.reduction.promise.measures.time import CANCELLED, allowed_misfits, running_peaks
from pbmor_cli.reduction.promise.terms import SETTLING, Promise
from pbmor_cli.simulation import SimulationSettings, has_paired_modes, paired_run

# Work is in microseconds of one core, roughly. A step takes this much, and more for each state, for
# each entry of K, and for each byte of its factors. A run factorises for some 25 step lengths.
_STEP_WORK, _STEP_RATES, _RUN_RATE = 400, (1, 1e-2, 1e-4), 0.1
# Each row of a field takes this much at each output time.
_ROW_RATE = 0.02
# Modes take this much for the cube of their number, and then each of them in each piece.
_CUBE_RATE, _PIECE_RATE = 3e-3, 0.05
# They serve a model that does not ring if they cost less than these many steps, as a run has.
_USUAL_STEPS = 200
# A nonlinear step iterates and factorises anew, which costs about as much as this many others.
_NEWTON_WORK = 8
# The work that the check may take if the exit status follows it, and if it does not.
_BUDGET = {True: 1.5e7, False: 3e6}
# A `time_limit` offers time, of which the first kind may take this share if that is more.
_LIMIT_SHARE = 0.5
# The share of the work that goes to a check which cannot be completed.
_PARTIAL = 0.4
# A run takes at least these many steps, and one more for so many radians of ringing.
_FEWEST_STEPS, _RADIANS = 25, 2.0
# The steps' local error is this share of the allowed misfit, within these limits beside the peak.
_STEP_ERROR, _TOLERANCES = 0.1, (1e-8, 1e-4)
_TOO_DEAR = "simulating the full model under every input would take too long"


class _OverBudget(Exception):
    pass


class _Signals(NamedTuple):
    """The full model's outputs and its fields' changes, with the other model's misfits in them.

    Both are (T, p + f). A value up to `rounding` (p + f,) is none.
    """

    values: Array
    misfits: Array
    rounding: Array


@dataclass
class TimeCheck:
    """Adds the errors of the measures in `goal` to the verdict in frequency."""

    promise: Promise
    goal: Goal
    reduced: System
    verdict: Verdict
    clock: Clock
    decompositions: Decompositions
    _work: float = 0
    _tolerance: float = _TOLERANCES[1]
    _results: list[tuple[Run, _Signals]] = field(default_factory=list)
    # How many of how many runs are done.
    _done: tuple[int, int] = (0, 1)

    def run(self, rng: np.random.Generator) -> None:
        try:
            gap = self._run_all(rng)
        except OutOfTime:
            gap = OUT_OF_TIME
        except _OverBudget:
            gap = _TOO_DEAR
        shortest = self.promise.timing.shortest
        peaks = [
            running_peaks(x.values, run.simulation.times, shortest) for run, x in self._results
        ]
        peaks = [
            each * (each > x.rounding) for each, (_, x) in zip(peaks, self._results, strict=True)
        ]
        largest = np.max([each[-1] for each in peaks] or 0, axis=0 if peaks else None)
        for (run, signals), own in zip(self._results, peaks, strict=True):
            self._judge(run, signals, own, largest)
        if gap:
            self.verdict.unchecked |= dict.fromkeys(self.goal.bounds, gap)
        elif not np.any(largest):
            self.verdict.empty |= self.goal.bounds.keys()

    @property
    def _budget(self) -> float:
        binds, limit = bool(self.goal.binding.measures), self.clock.limit
        return max(_BUDGET[binds], _LIMIT_SHARE * 1e6 * limit if binds and limit < np.inf else 0)

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The work of a step, and that of a run without its steps."""
        full = self.promise.system
        sizes = full.order, sum(entries(A).size for A in full.K.matrices), full.pencil.factor_bytes
        step = _STEP_WORK + float(np.dot(_STEP_RATES, sizes))
        return step * (_NEWTON_WORK if full.nonlinear else 1), _RUN_RATE * sizes[-1]

    @cached_property
    def _dense(self) -> DenseModel:
        return DenseModel(self.reduced, self.promise.band.centre)

    @cached_property
    def _poles(self) -> Array:
        """Those of the reduced model that ring slowly enough to show, one of each pair."""
        poles = self._dense.pencil(self.promise.centre).poles
        is_slow = abs(poles) * self.promise.timing.resolution < _RADIANS**2
        return np.asarray(poles[is_slow & (abs(poles.real) < SHARP_DAMPING * poles.imag)])

    @cached_property
    def _modes(self) -> int:
        """How many the full model has, or 0 if steps serve better."""
        full = self.promise.original
        count = full.order * (polynomial_degree(full.K) or 2)
        pays = len(self._poles) or _CUBE_RATE * count**3 < _USUAL_STEPS * self._costs[0]
        sample = self.promise.own_parameters(self.promise.centre)
        return count if pays and has_paired_modes(full, sample) else 0

    def _run_all(self, rng: np.random.Generator) -> str:
        """Why the check is not complete, or nothing if it is."""
        promise, horizon, own, gap = self.promise, self.promise.timing, self.promise.simulation, ""
        given = [Run(replace(own, samples=(x,))) for x in own.samples] if own else []
        resonance, rings = self.verdict.findings.get("resonance"), bool(len(self._poles))
        fresh = list(fresh_runs(promise, horizon, resonance, self._poles, rng))
        fresh[1:1] = cancelling_runs(promise, horizon, self._dense, rng)
        # Ringing decides the cost. If it would outlast the budget, shorter runs show what they can.
        if not self._modes and (length := self._affordable_length(len(fresh))) < horizon.length:
            brief = horizon._replace(
                length=length, shortest=min(length, horizon.shortest), settles=False
            )
            fresh = list(fresh_runs(promise, brief, None, self._poles, rng))[:2]
            gap = "the model rings for longer than the full one can be simulated"
        switching = list(switching_runs(promise, rings or bool(self._modes), rng))
        runs = [*given[:1], *fresh[:1], *switching * rings, *given[1:], *fresh[1:]]
        runs += switching * (not rings)
        for done, run in enumerate(runs):
            each = self._work / done if done else self._costs[1] + _FEWEST_STEPS * self._costs[0]
            # A check that cannot be completed is not worth the whole budget.
            is_hopeless = each * len(runs) > self._budget and not self._modes
            if is_hopeless and self._work + each > _PARTIAL * self._budget:
                return _TOO_DEAR
            self._done = done, len(runs)
            gap = self._record(run) or gap
        return gap

    def _affordable_length(self, runs: int) -> float:
        """How long a hold can be in steps."""
        radians, poles = _RADIANS * self._budget / self._costs[0] / (2 * runs), self._poles
        lasting = poles[SETTLING * poles.imag > -radians * poles.real]
        return radians / lasting.imag.max() if len(lasting) else np.inf

    def _record(self, run: Run) -> str:
        """Why the run shows nothing, if it does not."""
        try:
            signals = self._signals(run.simulation)
        except PbmorError as failure:
            try:
                signals = self._simulated(self.promise.original, run.simulation)
            except PbmorError:
                return f"the full model could not be simulated ({str(failure).split('. ')[0]})"
            signals.misfits[-1] = np.inf
        self._results.append((run, signals))
        return ""

    def _judge(self, run: Run, signals: _Signals, peaks: Array, largest: Array) -> None:
        """Beside the running `peaks` of this run, and each signal's `largest` one in all runs."""
        settings, (sample,), (y, misfits, _) = run.simulation, run.simulation.samples, signals
        floors = np.where(peaks[-1] > 0, run.floor, CANCELLED * bool(run.formulas))
        least, errors = floors * largest * (not self.promise.timing.grows), {}
        for measure in self.goal.in_time:
            with np.errstate(invalid="ignore"):
                found = np.nan_to_num(misfits / measure.scales(np.maximum(peaks, least)))
            row, output = np.unravel_index(found.argmax(), found.shape)
            errors[measure.name], time = float(min(found.max(), BROKEN)), float(settings.times[row])
            place = f"t = {time:.6g}{self.promise.sample_text(sample)}"
            place += f" in {signal_names(self.reduced)[output]}"
            place += " under the config's own input" * (not run.formulas)
            highest = abs(y[:, output]).clip(max=peaks[row, output] or np.inf).argmax()
            replay = _section(run, [time, float(settings.times[highest])], self._tolerance)
            self.verdict.add(
                measure.name, Finding(errors[measure.name], place, sample, replay=replay)
            )
        if self.goal.score(errors) > 1:
            self.verdict.failures.append(FailedRun(settings, least, errors))

    def _signals(self, settings: SimulationSettings) -> _Signals:
        """On steps that are fine enough."""
        measures = self.goal.in_time
        self._tighten(min((x.bound for x in measures if x.is_relative), default=np.inf))
        for _ in range(2):  # What an absolute bound allows beside the peak shows only afterwards.
            tolerance = self._tolerance
            signals = self._simulated(self.reduced, settings)
            peaks = abs(signals.values).max(axis=0)
            strictness = (peaks / allowed_misfits(measures, peaks)).max()
            self._tighten(1 / strictness if strictness else np.inf)
            if _STEP_ERROR * tolerance <= self._tolerance:
                break
        return signals

    def _tighten(self, allowed: float) -> None:
        self._tolerance = min(self._tolerance, max(_STEP_ERROR * allowed, _TOLERANCES[0]))

    def _simulated(self, other: System, settings: SimulationSettings) -> _Signals:
        proceed = self.clock.watch("Simulating the full model", 1)

        def heartbeat(steps: int) -> None:
            proceed(*self._done)
            self._work += steps * self._costs[0]
            if self._work > self._budget:
                raise _OverBudget

        rows = sum(x.rows for x in other.fields)
        self._work += self._costs[1] + _ROW_RATE * rows * len(settings.times)
        heartbeat(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PbmorWarning)
            systems = self.promise.original, other
            known, before = self.decompositions if self._modes else None, self.decompositions.cubes
            run = paired_run(
                systems, replace(settings, tolerance=self._tolerance), heartbeat, known
            )
        self._work += _CUBE_RATE * (self.decompositions.cubes - before)
        self._work += _PIECE_RATE * self._modes * run.pieces
        columns = [(run.outputs[0], abs(run.outputs[0] - run.outputs[1]), run.rounding[0])]
        for each in other.fields:
            history = run.fields[each.name]
            misfits = history.errors
            if each.peak_rows and run.states is not None:
                misfits = np.maximum(
                    misfits, abs(history.maxima - _maxima(each, run.states, settings))
                )
            columns.append(
                (history.changes[:, None], misfits[:, None], np.array([history.rounding]))
            )
        return _Signals(*map(np.hstack, zip(*columns, strict=True)))


def _maxima(field: Field, states: Array, settings: SimulationSettings) -> Array:
    """Over the `peak_rows` alone, at each time."""
    rows, times = list(field.peak_rows), settings.times
    matrix = field.matrix.mapped((len(rows), states.shape[1]), lambda A: A[rows])
    parameters = settings.parameters_at(times, settings.samples[0])
    return matrix.along(matrix.weights(0, parameters), states).real.max(axis=1)


def _section(run: Run, times: list[float], tolerance: float) -> dict[str, Any]:
    """The `simulation` that shows an error at the first of the times, and the peak at the other."""
    sample = dict(run.simulation.samples[0])
    section: dict[str, Any] = {"parameters": [sample]} if sample else {}
    if run.formulas:
        end = max(times) or run.simulation.times[1]
        even = [float(f"{t:.3g}") for t in np.linspace(0, end, 10, endpoint=False)]
        count, schedule = run.simulation.signal.count, run.simulation.schedule
        section |= {"input": run.formulas[:count], "time": np.unique([*even, *times, end]).tolist()}
        if schedule:
            section["schedule"] = dict(zip(schedule, run.formulas[count:], strict=True))
        section["tolerance"] = float(f"{min(tolerance, SimulationSettings.tolerance):.1g}")
    return section
