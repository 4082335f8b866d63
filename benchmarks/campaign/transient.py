"""The largest errors in time, from exact solutions.

An input is piecewise constant, plus a sine on the inputs that do not multiply the state. On each
piece the model is then linear, and its matrix exponential is diagonal in modal coordinates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np

from benchmarks.campaign.pair import VANISHED, Finding, Pair

# After this many time constants, 5e-5 of the slowest mode is left.
SETTLING = 10
# Samples this many radians apart miss the top of the fastest ringing by 1% at most.
PHASE_STEP = 0.28
# A light damping rings for too long to follow. After this many samples, as many again are spread
# over the rest of the piece, where they meet the ringing at all phases.
RINGING_SAMPLES = 1000
# A field that changes by less than this share of its start has not moved, to the modes' rounding.
_AT_REST = 1e-8


@dataclass(frozen=True)
class Run:
    """The input is levels[k] for durations[k], plus amplitudes × sin(omega t) throughout."""

    name: str
    levels: np.ndarray
    durations: np.ndarray
    amplitudes: np.ndarray | float = 0.0
    omega: float = 0.0
    times: np.ndarray | None = None  # the only times that count, if any are given

    def pieces(self, horizon: float) -> Iterator[tuple[np.ndarray, float, float]]:
        """The level, start and duration of each piece before the horizon."""
        start = 0.0
        for level, duration in zip(self.levels, self.durations, strict=True):
            if start < horizon:
                yield level, start, min(duration, horizon - start)
            start += duration


@dataclass(frozen=True)
class Simulator:
    """Simulates both models of a pair at the same times."""

    pair: Pair
    horizon: float = np.inf
    density: int = 1
    _tables: dict[tuple, tuple] = field(default_factory=dict, init=False)

    def error(self, run: Run, relative: bool) -> Finding:
        times, y, approximation = self.outputs(run)
        misfit = np.nan_to_num(abs(y - approximation), nan=np.inf, posinf=np.inf)
        if relative:
            peaks = abs(y).max(axis=1, keepdims=True)
            peaks[peaks < VANISHED * peaks.max()] = 0
            if self.pair.is_field:
                start = self.pair.full.initial.at(0, self.pair.sample)
                peaks = abs(y - start).max(keepdims=True)
                peaks[peaks < _AT_REST * abs(start).max()] = 0
            misfit = np.divide(misfit, peaks, out=np.zeros_like(misfit), where=peaks > 0)
        output, k = np.unravel_index(misfit.argmax(), misfit.shape)
        where = f"output {output + 1} at t = {times[k]:.9g} under {run.name}"
        return self.pair.finding(misfit[output, k], where)

    def outputs(self, run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, and the full and the reduced model's outputs × times."""
        (times, y), (_, approximation) = (self._simulate(run, which) for which in (0, 1))
        return times, y, approximation

    @np.errstate(over="ignore", invalid="ignore")  # an unstable model's error is infinite
    def _simulate(self, run: Run, which: int) -> tuple[np.ndarray, np.ndarray]:
        times, outputs = [], []
        previous = self.pair.modal(run.levels[0])[which]
        z = previous.initial
        swing = np.append(run.amplitudes * np.ones(run.levels.shape[1]), 0)
        rates = 1j * run.omega * np.array([0, 1, -1])
        for level, start, duration in run.pieces(self.horizon):
            modal = self.pair.modal(level)[which]
            if modal is not previous:
                z, previous = modal.W @ (previous.V @ z), modal
            # The input is u exp(rates t), and the forced response is `forced` exp(rates t).
            u = np.column_stack([np.append(level, 1), swing / 2j, -swing / 2j])
            forced = modal.B @ u / (rates - modal.poles[:, None])
            free = z - forced @ np.exp(rates * start)
            offsets, decays = self._decays(run, level, start, duration)
            phases = np.exp(np.outer(rates, start + offsets))
            y = (modal.C * free) @ decays[which] + (modal.C @ forced + modal.D @ u) @ phases
            z = free * np.exp(modal.poles * duration) + forced @ np.exp(rates * (start + duration))
            times.append(start + offsets)
            outputs.append(y.real)
        return np.concatenate(times), np.hstack(outputs)

    def _decays(
        self, run: Run, level: np.ndarray, start: float, duration: float
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The times after a piece's start, and exp(poles × times) for both models."""
        forms = self.pair.modal(level)

        def table(offsets: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            return offsets, [np.exp(np.outer(modal.poles, offsets)) for modal in forms]

        if run.times is not None:
            offsets = run.times - start
            return table(offsets[(offsets >= 0) & (offsets <= duration)])
        key = (self.pair.held(level), duration, run.omega)
        if key not in self._tables:
            self._tables[key] = table(self._offsets(forms[0].poles, run.omega, duration))
        return self._tables[key]

    def _offsets(self, poles: np.ndarray, omega: float, duration: float) -> np.ndarray:
        first = min(0.1 / abs(poles).max(), duration / 10)
        count = int(15 * self.density * np.log10(duration / first))
        parts = [np.geomspace(first, duration, count)]
        if fastest := max(omega, poles.imag.max()):
            step, count = PHASE_STEP / fastest, RINGING_SAMPLES * self.density
            parts.append(np.arange(step, min(duration, count * step), step))
            if duration > count * step:
                parts.append(np.geomspace(count * step, duration, count))
        return np.concatenate(parts)


def runs(pair: Pair, ranges: np.ndarray, inner: np.ndarray, rng: np.random.Generator) -> list[Run]:
    """Steps, on-off switching, holds and sines in the ranges. `inner` is a point inside them."""
    low, high = ranges.T
    corners = np.array(list(product(*ranges)))
    poles = np.concatenate([pair.modal(level)[0].poles for level in (low, high)])
    settled = SETTLING / abs(poles.real).min()
    bottom, top = pair.band
    resonances = poles.imag[(poles.imag > bottom) & (poles.imag < top)]
    middle = rng.choice(resonances) if len(resonances) else bottom * (top / bottom) ** rng.random()

    found = [
        Run(f"a step to {level.tolist()}", level[None], np.array([settled]))
        for level in (*corners, inner)
    ]
    for omega in (top, middle):
        ends = corners[[k := rng.integers(len(corners)), -1 - k]]
        name = f"switching between {ends.tolist()} every {np.pi / omega:.9g}"
        found.append(Run(name, np.tile(ends, (12, 1)), np.full(24, np.pi / omega)))
        # An input that multiplies the state goes on switching while the others are smooth.
        levels = np.where(pair.full.bilinear, ends, (low + high) / 2)
        amplitudes = np.where(pair.full.bilinear, 0, (ends[1] - ends[0]) / 2)
        name = f"sines of {amplitudes.tolist()} at {omega:.9g} rad/s about {levels.tolist()}"
        found.append(Run(name, levels, np.full(2, 12 * np.pi / omega), amplitudes, omega))
    for number in (1, 2):
        durations = rng.choice([np.pi / top, np.pi / middle, max(settled, np.pi / top)], 16)
        levels = rng.choice(corners, 16)
        found.append(Run(f"random switching and holds, number {number}", levels, durations))
    return found


def own_run(levels: np.ndarray, jumps: Sequence[float], times: np.ndarray) -> Run:
    """The config's own input at its own times. It takes the next level at each jump."""
    durations = np.array([end - start for start, end in pairwise([0, *jumps, 2 * times[-1]])])
    return Run("the config's input", levels, durations, times=times)


def time_error(
    pair: Pair, inputs: Sequence[Run], horizon: float, relative: bool, bound: float
) -> Finding:
    """The worst error of the runs. One above the bound is measured again at more times.

    Too few times could miss the output's peak, and so overstate a relative error.
    """
    simulator = Simulator(pair, horizon)
    found = [(simulator.error(run, relative), run) for run in inputs]
    worst = Finding(0.0, "")
    for finding, run in sorted(found, key=lambda item: item[0], reverse=True):
        if finding.error > max(bound, worst.error):
            finding = Simulator(pair, horizon, density=5).error(run, relative)
        worst = max(worst, finding)
    return worst
