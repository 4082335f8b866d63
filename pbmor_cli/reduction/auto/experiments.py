"""The inputs that the search trains on, all within the input range.

Smooth ones stay inside the band, and take equal steps. Sums of sines are what most users apply. A
single sine at full swing leaves a small output, beside which an error counts the most. A gentle
switch between two levels takes a bilinear model from one end of its range to the other.

Staircases jump, hold until the model has settled, and switch on and off. Their steps grow after
each jump, so that one run shows every scale in time.

A parameter that moves is driven as one more input, after the model's own.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.exponential import Staircases, has_exponential
from pbmor_cli.dense.stepping import Runs
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.model.frozen import frozen_inputs
from pbmor_cli.model.parameters import Sample, sample_at
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.promise.cancellation import cancelling_levels
from pbmor_cli.reduction.promise.domain import corners, latin_hypercube
from pbmor_cli.reduction.promise.measures.time import CANCELLED, FAINT
from pbmor_cli.reduction.promise.terms import Horizon
from pbmor_cli.simulation import SimulationSettings

# BDF2 follows a sine well with 13 steps to its period, so these steps carry 15 periods.
_STEPS, _MOST_PERIODS = 200, 15.0
# The slowest sine is close to a ramp.
_FEWEST_PERIODS, _SINES = 0.3, 3
# The kinds of successive smooth runs, with their spans as multiples of the main one. Shorter runs
# carry faster inputs.
_RUNS = (
    ("sines", 1),
    ("sine", 1),
    ("switch", 1),
    ("sine", 1 / 8),
    ("sines", 5),
    ("sines", 1),
    ("sine", 1),
    ("sine", 1 / 64),
)
# A model that rings under jumps gets this many times fewer smooth runs.
_FEWER_IF_RINGING = 4
# A run without holds is measured against at least this share of the usual peak.
_SMALL_OUTPUT = 0.1
# Equal steps show this ratio of scales in time after a jump.
_SCALES_IN_A_RUN = 30.0
# The user's input is averaged over this many times in each step, or it could alias.
_AVERAGED = 64
# Straight pieces follow it if they are this close at an inner point, where no period fits.
_STRAIGHT, _INNER = 1e-2, 0.382
# The steps to each doubling of the time since a jump: in a hold, with ringing, and in between.
_HOLDING, _RINGING, _SWITCHING = 4, 8, 2
# The first step after a jump is made of 2^this many, which outlast the impulse at index 2.
FIRST_OCTAVE = 2
# A level's length is right to this many more binary digits than its last step.
_DIGITS = 4
# The switches after two holds, and those of a run that only switches.
_SWITCHES, _PERIODIC_SWITCHES = 6, 24


class Experiment(NamedTuple):
    """Inputs (steps, m + d), on equal steps over a `span` or else on those of `octaves`.

    They change at their `slopes`. Its errors are measured against at least the share `floor` of
    the usual peaks.
    """

    inputs: Array
    sample: Sample
    floor: Array | float
    span: float = 0.0
    octaves: Array | None = None
    slopes: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Design:
    problem: Problem

    @property
    def horizon(self) -> Horizon:
        return self.problem.timing

    @property
    def has_staircases(self) -> bool:
        return self.problem.is_real and has_exponential(self.problem.original)

    @property
    def covers_jumps(self) -> bool:
        return self.problem.is_tolerance and self.horizon.has_jumps

    def drawn(self, smooth: int, jumping: int, rng: np.random.Generator) -> list[Experiment]:
        """A tolerance is a promise for all inputs. An order alone is spent on the usual ones."""
        problem, horizon = self.problem, self.horizon
        parameters, top = problem.original.parameters, problem.band.high
        if problem.resonates and self.covers_jumps and not problem.original.nonlinear:
            # Equal steps damp the ringing that decides the order, and cost a solve each.
            smooth = max(smooth // _FEWER_IF_RINGING, 1) if self.has_staircases else smooth
        points = np.resize(latin_hypercube(parameters, smooth, rng), (smooth, len(parameters)))
        # No run is so brief that it would hold only frequencies above the band.
        briefest, experiments = min(horizon.shortest, 2 * np.pi * _MOST_PERIODS / top), []
        for point, (kind, factor) in zip(points, itertools.cycle(_RUNS)):
            span = max(min(factor * horizon.shortest, self._end), briefest)
            inputs = self._smooth(kind, min(top * span / (2 * np.pi), _MOST_PERIODS), rng)
            # A faster input leaves outputs that are smaller by about the same factor.
            floor = span / horizon.shortest if problem.is_tolerance else 1.0
            floor = floor if span < horizon.shortest else _SMALL_OUTPUT
            experiments.append(Experiment(inputs, sample_at(parameters, point), floor, span))
        if self.covers_jumps:
            ends, inner = corners(parameters, 2, rng), latin_hypercube(parameters, jumping, rng)
            # Each input alone meets both ends of the diagonal, where a coupling is often faintest.
            turn = 2 * max(int(horizon.box.any(axis=1).sum()), 1)
            others = itertools.cycle([*ends, *inner])
            for number in range(jumping):
                is_end = number % 2 and number < 2 * turn
                point = ends[number // turn % len(ends)] if is_end else next(others)
                experiments.append(self._jumping(number, sample_at(parameters, point), rng))
        return experiments

    def holds(self, most: int, rng: np.random.Generator) -> list[Experiment]:
        """Constant inputs for all the horizon, at corners of their range and of the parameters."""
        problem, experiments = self.problem, []
        box = (*frozen_inputs(self.horizon.box), *problem.original.parameters)
        for point in corners(box, most, rng) if self.covers_jumps else ():
            values = sample_at(box, point)
            level = [values[x.name] for x in (*box[: len(self.horizon.box)], *problem.moving)]
            experiments.append(self._hold(np.array(level), problem.own_parameters(values)))
        return experiments

    def cancelling(
        self, model: DenseModel, most: int, rng: np.random.Generator
    ) -> list[Experiment]:
        """Constant inputs that cancel in an output of the model, at samples across the box."""
        found = cancelling_levels(self.problem, model, most, rng) if self.covers_jumps else ()
        return [self._hold(level, sample) for level, sample in found]

    def _hold(self, level: Array, sample: Sample) -> Experiment:
        length = self.horizon.length
        if self.has_staircases:
            return self._staircase(level[None], np.array([length]), 1, sample, CANCELLED)
        return Experiment(np.tile(level, (_STEPS, 1)), sample, CANCELLED, length)

    def own(self, most: int) -> list[Experiment]:
        """The config's `simulation`, at samples spread over its list."""
        if (simulation := self.problem.simulation) is None:
            return []
        chosen = np.unique(np.linspace(len(simulation.samples) - 1, 0, most).round().astype(int))
        return [
            self.replayed(replace(simulation, samples=(simulation.samples[k],)), 0.0)
            for k in chosen
        ]

    def replayed(self, simulation: SimulationSettings, floor: float) -> Experiment:
        """A given input in straight pieces where that is exact or needed, or else averaged."""
        span, (sample,) = simulation.span, simulation.samples
        if self.has_staircases and self.problem.is_tolerance:
            for longest in [span, *[span / _STEPS] * self.problem.resonates]:
                if pieces := self._in_pieces(simulation, longest):
                    return Experiment(pieces[1], sample, floor, span, pieces[0], pieces[2])
        within = np.random.default_rng(0).uniform(-0.5, 0.5, _AVERAGED // 2)
        times = span / _STEPS * (np.arange(_STEPS)[:, None] + np.append(within, -within))
        u = self._drive(simulation, times.clip(0).ravel())
        return Experiment(u.reshape(*times.shape, -1).mean(axis=1), sample, floor, span)

    def _drive(self, simulation: SimulationSettings, times: Array) -> Array:
        """The inputs and the moving parameters of a simulation at one sample."""
        signals = simulation.signal, *(simulation.schedule[p.name] for p in self.problem.moving)
        return np.hstack([x.evaluate(times, simulation.samples[0]).real for x in signals])

    def _in_pieces(
        self, simulation: SimulationSettings, longest: float
    ) -> tuple[Array, Array, Array] | None:
        """The octaves, first values and slopes of steps, unless such lines miss the input."""
        span, signals = simulation.span, (simulation.signal, *simulation.schedule.values())
        breaks = (signal.panels(span, simulation.samples[0]).breaks for signal in signals)
        edges = np.unique(np.concatenate([[0, span], *breaks]))
        if len(edges) > 2 * _PERIODIC_SWITCHES:
            return None
        octaves, times = [], []
        for start, end in itertools.pairwise(edges.tolist()):
            octaves.append(self._octaves(end - start, self._density, longest))
            lengths = self._unit * 2.0 ** octaves[-1]
            inside = lengths.cumsum() - np.outer([1, _INNER, 0], lengths)
            times.append(start + inside.clip(self._unit / 2, end - start - self._unit / 2))
        first, inner, last = (self._drive(simulation, t) for t in np.hstack(times))
        misses = abs(inner - last - _INNER * (first - last)) > _STRAIGHT * abs(inner).max(axis=0)
        multiplies = [*map(bool, self.problem.system.N), *(True for _ in self.problem.moving)]
        if misses.any() or ((first != last) & multiplies).any():
            return None
        steps = np.concatenate(octaves)
        return steps, first, (last - first) / (self._unit * 2.0**steps)[:, None]

    def batches(self, experiments: Sequence[Experiment]) -> list[tuple[Runs | Staircases, Array]]:
        """Those that are stepped alike together, each with their floors."""
        found: list[tuple[Runs | Staircases, Array]] = []
        ones, m = np.ones(len(self.problem.silent_signals)), len(self.horizon.box)
        if some := [x for x in experiments if x.octaves is None]:
            starts = list(map(self.first_sample, some))
            values = {name: np.array([start[name] for start in starts]) for name in starts[0]}
            steps, u = np.array([x.span for x in some]) / _STEPS, np.array([x.inputs for x in some])
            runs: Runs | Staircases = Runs(steps, u[..., :m], values, self.moving_values(u))
            found.append((runs, np.array([x.floor * ones for x in some])))
        if stairs := [(x, x.octaves) for x in experiments if x.octaves is not None]:
            longest = max(len(octaves) for _, octaves in stairs)
            padded = [np.pad(k, (0, longest - len(k)), constant_values=-1) for _, k in stairs]
            tails = [((0, longest - len(k)), (0, 0)) for _, k in stairs]
            pairs = list(zip((x for x, _ in stairs), tails, strict=True))
            inputs = np.array([np.pad(x.inputs, tail, "edge") for x, tail in pairs])
            slopes = np.array([np.pad(x.slopes + 0 * x.inputs, tail) for x, tail in pairs])
            samples, moving = [self.first_sample(x) for x, _ in stairs], self.moving_values(inputs)
            u, slopes = inputs[..., :m], slopes[..., :m]
            runs = Staircases(self._unit, np.array(padded), u, slopes, samples, moving)
            found.append((runs, np.array([x.floor * ones for x, _ in stairs])))
        return found

    def moving_values(self, drive: Array) -> dict[str, Array]:
        """Each moving parameter's values, from the last axis of inputs (…, m + d)."""
        return {
            p.name: drive[..., j] for j, p in enumerate(self.problem.moving, len(self.horizon.box))
        }

    def first_sample(self, experiment: Experiment) -> dict[str, float]:
        """The parameters at t = 0, with no input frozen."""
        idle = dict.fromkeys((u.name for u in self.problem.frozen_inputs), 0.0)
        first = {name: float(x) for name, x in self.moving_values(experiment.inputs[0]).items()}
        return {**idle, **experiment.sample, **first}

    @property
    def _end(self) -> float:
        return np.inf if self.horizon.settles else self.horizon.length

    @property
    def _unit(self) -> float:
        return self.horizon.resolution / 2**FIRST_OCTAVE

    def _jumping(self, number: int, sample: Sample, rng: np.random.Generator) -> Experiment:
        """In turn, all inputs jump between corners, or one jumps while the others rest."""
        box, length = self.problem.drive_box, self.horizon.length
        # A nonlinear model gets few runs, and needs a hold at another level more than switching.
        is_nonlinear = bool(self.problem.original.nonlinear)
        levels, floor = rng.permuted(box, axis=1).T, np.array(CANCELLED)
        if number % 2 and len(driven := np.flatnonzero(self.horizon.box.any(axis=1))):
            j, steady = driven[number // 2 % len(driven)], self.problem.moving
            rest = [*np.clip(0, *self.horizon.box.T), *(sample[p.name] for p in steady)]
            levels = np.tile(rest, (2, 1))
            levels[:, j] = sorted(box[j], key=abs, reverse=True)
            floor = np.where(self.problem.silent_signals[:, j], CANCELLED, FAINT)
        elif number % 4 == 2 if is_nonlinear else number % 8 == 4:
            levels[1] = rng.permuted(box, axis=1)[:, 0] if len(box) > 1 else rng.uniform(*box.T)
        if not self.has_staircases:
            scales = np.log(length / self.horizon.resolution) / np.log(_SCALES_IN_A_RUN)
            span = length / _SCALES_IN_A_RUN ** (number // 2 % int(1 + min(scales, 3)))
            inputs = levels[(np.arange(_STEPS) >= rng.choice([0.6, 1]) * _STEPS).astype(int)]
            return Experiment(inputs, sample, 1.0 if span < self.horizon.shortest else floor, span)
        quickest = min(np.pi / self.problem.band.high, length / _SWITCHES)
        if number % 4 == 2 and (self.problem.resonates or not is_nonlinear):
            # Fast switching leaves a small output, and its harmonics build up any ringing.
            count = _PERIODIC_SWITCHES if self.problem.resonates else _SWITCHES
            dwell = quickest * (rng.uniform(1, 3) if number > 2 else 1)
            durations = np.full(int(min(count, self._end / dwell + 0.5)), dwell)
            levels = levels[np.arange(len(durations)) % 2]
            return self._staircase(levels, durations, 0, sample, floor)
        hold = length if self.horizon.settles else length * rng.choice([1, 1 / 3, 1 / 10])
        dwell = quickest * (length / _SWITCHES / quickest) ** rng.random()
        durations = np.append([hold, hold], dwell * rng.uniform(0.5, 1.5, _SWITCHES))
        durations = np.diff(durations.cumsum().clip(max=self._end), prepend=0)
        durations = durations[durations > 0]
        return self._staircase(levels[np.arange(len(durations)) % 2], durations, 2, sample, floor)

    def _staircase(
        self, levels: Array, durations: Array, holds: int, sample: Sample, floor: Array | float
    ) -> Experiment:
        """The first `holds` of the levels get fine steps."""
        counts = [self._density if k < holds else _SWITCHING for k in range(len(durations))]
        parts = list(map(self._octaves, durations.tolist(), counts))
        inputs = np.repeat(levels, [len(part) for part in parts], axis=0)
        return Experiment(inputs, sample, floor, octaves=np.concatenate(parts))

    @property
    def _density(self) -> int:
        return _RINGING if self.problem.resonates else _HOLDING

    def _octaves(self, duration: float, count: int, longest: float = np.inf) -> Array:
        """Steps that fill a duration, with `count` to each doubling up to the `longest`."""
        units, last = duration / self._unit, int(np.log2(min(longest, duration) / self._unit + 1))
        doubling = np.repeat(np.arange(FIRST_OCTAVE, max(last, FIRST_OCTAVE) + 1), count)
        octaves = np.concatenate([doubling[:count], doubling, np.full(int(units / 2**last), last)])
        octaves = octaves[: max(np.searchsorted((2.0**octaves).cumsum(), units), 1)]
        # The binary digits of what is left end it on time.
        left = max(int(units - (2.0**octaves).sum()), 0)
        digits = [k for k in reversed(range(left.bit_length())) if left >> k & 1]
        return np.append(octaves, digits[:_DIGITS]).astype(int)

    def _smooth(self, kind: str, most_periods: float, rng: np.random.Generator) -> Array:
        """Each input moves between two levels, as a shape of its own moves from −1 to 1."""
        m = len(box := self.problem.drive_box)
        phase = 2 * np.pi * np.arange(_STEPS)[:, None, None] / _STEPS
        slowest = min(_FEWEST_PERIODS, most_periods / 2)
        # Either end of the range comes first as often as the other.
        levels = rng.permuted(box, axis=1)
        if kind == "sines":
            inner = box[:, :1] + np.diff(box) * rng.uniform(-0.5, 1.5, (m, 2)).clip(0, 1)
            levels = np.where(rng.random((m, 1)) < 0.5, levels, inner)
            periods = slowest * (most_periods / slowest) ** rng.random((m, _SINES))
            sines = np.sin(periods * phase + rng.uniform(0, 2 * np.pi, (m, _SINES)))
            shape = (sines * rng.dirichlet([0.5] * _SINES, m)).sum(axis=2)
        elif kind == "sine":
            periods = rng.uniform(slowest, most_periods, (m, 1))
            shape = np.sin(periods * phase + np.pi / 2 * rng.integers(2, size=(m, 1)))[..., 0]
        else:
            shape = np.tanh(most_periods * (phase[..., 0] - rng.uniform(0, np.pi, m)))
        return levels.mean(axis=1) + np.diff(levels)[:, 0] / 2 * shape
