"""The check in time: the config's own input at its own samples, and fresh inputs.

The `simulator` has a budget of work. What does not fit is left unchecked.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.partial_fractions import Decompositions
from pbmor_cli.dense.resonances import SHARP_DAMPING
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.errors import PbmorError
from pbmor_cli.model.system import System
from pbmor_cli.reduction.acceptance.inputs import Run, cancelling_runs, fresh_runs, switching_runs
from pbmor_cli.reduction.acceptance.simulator import OverBudget, Signals, Simulator
from pbmor_cli.reduction.acceptance.verdict import FailedRun, Finding, Verdict
from pbmor_cli.reduction.clock import OUT_OF_TIME, Clock, OutOfTime
from pbmor_cli.reduction.promise.fields import signal_names
from pbmor_cli.reduction.promise.measures import BROKEN, Goal
from pbmor_cli.reduction.promise.measures.time import CANCELLED, running_peaks
from pbmor_cli.reduction.promise.terms import SETTLING, Promise
from pbmor_cli.simulation import SimulationSettings

# The microseconds of work that it may take if the exit status follows it, and if it does not.
_BUDGET = {True: 1.5e7, False: 3e6}
# A `time_limit` offers time, of which the first kind may take this share if that is more.
_LIMIT_SHARE = 0.5
# The share of the work that goes to a check which cannot be completed.
_PARTIAL = 0.4
# A run takes at least these many steps, and one more for so many radians of ringing.
_FEWEST_STEPS, _RADIANS = 25, 2.0
_TOO_DEAR = "simulating the full model under every input would take too long"


@dataclass
class TimeCheck:
    """Adds the errors of the measures in `goal` to the verdict in frequency."""

    promise: Promise
    goal: Goal
    reduced: System
    verdict: Verdict
    clock: Clock
    decompositions: Decompositions
    # The runs that are done, each with its signals and their running peaks.
    _results: list[tuple[Run, Signals, Array]] = field(default_factory=list)

    def run(self, rng: np.random.Generator) -> None:
        runs, gap = self._planned(rng)
        try:
            gap = self._run_all(runs) or gap
        except OutOfTime:
            gap = OUT_OF_TIME
        except OverBudget:
            gap = _TOO_DEAR
        largest = np.array([peaks[-1] for *_, peaks in self._results]).max(axis=0, initial=0)
        for result in self._results:
            self._judge(*result, largest)
        if gap:
            self.verdict.unchecked |= dict.fromkeys(self.goal.bounds, gap)
        elif not largest.any():
            self.verdict.empty |= self.goal.bounds.keys()

    @cached_property
    def _simulator(self) -> Simulator:
        binds, limit = bool(self.goal.binding.measures), self.clock.limit
        budget = max(_BUDGET[binds], _LIMIT_SHARE * 1e6 * limit if binds and limit < np.inf else 0)
        return Simulator(
            self.promise, self.goal, budget, bool(len(self._poles)), self.decompositions
        )

    @cached_property
    def _dense(self) -> DenseModel:
        return DenseModel(self.reduced, self.promise.band.centre)

    @cached_property
    def _poles(self) -> Array:
        """Those of the reduced model that ring slowly enough to show, one of each pair."""
        poles = self._dense.pencil(self.promise.centre).poles
        is_slow = abs(poles) * self.promise.timing.resolution < _RADIANS**2
        return np.asarray(poles[is_slow & (abs(poles.real) < SHARP_DAMPING * poles.imag)])

    def _planned(self, rng: np.random.Generator) -> tuple[list[Run], str]:
        """The runs, the most telling first, and what they leave open, if anything."""
        promise, horizon, own, gap = self.promise, self.promise.timing, self.promise.simulation, ""
        rings, has_modes = self._simulator.rings, bool(self._simulator.modes)
        given = [Run(replace(own, samples=(x,))) for x in own.samples] if own else []
        resonance = self.verdict.findings.get("resonance")
        fresh = list(fresh_runs(promise, horizon, resonance, self._poles, rng))
        fresh[1:1] = cancelling_runs(promise, horizon, self._dense, rng)
        # Ringing decides the cost. If it would outlast the budget, shorter runs show what they can.
        if not has_modes and (length := self._affordable_length(len(fresh))) < horizon.length:
            brief = horizon._replace(
                length=length, shortest=min(length, horizon.shortest), settles=False
            )
            fresh = list(fresh_runs(promise, brief, None, self._poles, rng))[:2]
            gap = "the model rings for longer than the full one can be simulated"
        switching = list(switching_runs(promise, rings or has_modes, rng))
        early, late = (switching, []) if rings else ([], switching)
        return [*given[:1], *fresh[:1], *early, *given[1:], *fresh[1:], *late], gap

    def _affordable_length(self, runs: int) -> float:
        """How long a hold can be in steps."""
        simulator, poles = self._simulator, self._poles
        radians = _RADIANS * simulator.budget / simulator.step_work / (2 * runs)
        lasting = poles[SETTLING * poles.imag > -radians * poles.real]
        return radians / lasting.imag.max() if len(lasting) else np.inf

    def _run_all(self, runs: list[Run]) -> str:
        """Why some show nothing, or nothing if all do."""
        simulator, gap = self._simulator, ""
        for done, run in enumerate(runs):
            least = simulator.run_work + _FEWEST_STEPS * simulator.step_work
            each = simulator.work / done if done else least
            # A check that cannot be completed is not worth the whole budget.
            is_hopeless = each * len(runs) > simulator.budget and not simulator.modes
            if is_hopeless and simulator.work + each > _PARTIAL * simulator.budget:
                return _TOO_DEAR
            watch = self.clock.watch("Simulating the full model", 1)
            gap = self._record(run, partial(watch, done, len(runs))) or gap
        return gap

    def _record(self, run: Run, proceed: Callable[[], None]) -> str:
        """Why the run shows nothing, if it does not."""
        settings = run.simulation
        try:
            signals = self._simulator.signals(self.reduced, settings, proceed)
        except PbmorError as failure:
            try:
                signals = self._simulator.signals(self.promise.original, settings, proceed)
            except PbmorError:
                return f"the full model could not be simulated ({str(failure).split('. ')[0]})"
            signals.misfits[-1] = np.inf
        peaks = running_peaks(signals.values, settings.times, self.promise.timing.shortest)
        self._results.append((run, signals, np.where(peaks > signals.rounding, peaks, 0)))
        return ""

    def _judge(self, run: Run, signals: Signals, peaks: Array, largest: Array) -> None:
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
            replay = _section(
                run, [time, float(settings.times[highest])], self._simulator.tolerance
            )
            self.verdict.add(
                measure.name, Finding(errors[measure.name], place, sample, replay=replay)
            )
        if self.goal.score(errors) > 1:
            self.verdict.failures.append(FailedRun(settings, least, errors))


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
