"""Fresh inputs within the range, written as a config would have them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.formula.interpreter import Scope
from pbmor_cli.model.parameters import Sample, sample_at
from pbmor_cli.reduction.acceptance.verdict import Finding
from pbmor_cli.reduction.promise.domain import corners, latin_hypercube
from pbmor_cli.reduction.promise.terms import Horizon, Promise
from pbmor_cli.simulation import FormulaSignal, SimulationSettings

# Each of at most this many inputs gets a run of its own, as it may reach an output only faintly.
_MOST_ALONE = 8
# The brief levels between the two holds of a run. An even number ends it on the other level.
_SWITCHES = 2
# The first run begins with a hold this many times as long, in case a slower mode was overlooked.
_OVERTIME = 30
# The output times to each doubling of the time since a jump, and those spread evenly for ringing.
_PER_OCTAVE, _EVEN = 8, 400
# The integrator's steps are no shorter than about this share of a run.
_FINEST = 2.0**-33
# A smooth run has at most this many periods.
_PERIODS = 8


class Run(NamedTuple):
    """`formulas` are the texts of the inputs, or None for the config's own."""

    simulation: SimulationSettings
    formulas: list[str] | None = None


def fresh_runs(
    promise: Promise, horizon: Horizon, resonance: Finding | None, rng: np.random.Generator
) -> Iterator[Run]:
    """Jumps between corners, then of each input alone, then a sine, at a resonance if any."""
    box, parameters = horizon.box, promise.original.parameters
    rest, ends = np.clip(0, *box.T), np.array([sorted(x, key=abs, reverse=True) for x in box]).T
    moving = rng.permutation(np.flatnonzero(box.any(axis=1)))[:_MOST_ALONE]
    alone = [np.where(np.arange(len(box)) == j, ends, rest) for j in moving if len(moving) > 1]
    mixed = [rng.permuted(box, axis=1).T for _ in range((len(moving) > 1) + bool(parameters))]
    pairs = [ends, *alone, *mixed]
    if not (promise.original.is_linear and promise.original.is_at_rest):
        pairs.append(np.array([ends[1], rng.uniform(*box.T)]))
    points = np.vstack(
        [rng.permutation(corners(parameters, 4, rng)), latin_hypercube(parameters, 4, rng)]
    )
    samples = [
        sample_at(parameters, x) for x in np.resize(points, (len(pairs) + 1, len(parameters)))
    ]
    for number, (levels, sample) in enumerate(zip(pairs, samples, strict=False)):
        yield _switching(
            levels, _durations(horizon, promise.band.high, number, rng), horizon, sample, rng
        )
    if resonance and (width := np.ptp(box[resonance.input])):
        held = [resonance.sample[u.name] for u in promise.frozen_inputs] or rest
        means = np.where(np.arange(len(box)) == resonance.input, box.mean(axis=1), held)
        swings, omega = width / 2 * np.eye(len(box))[resonance.input], resonance.omega[0] + 0 * rest
        yield _sines(
            means, swings, omega, horizon.length, promise.own_parameters(resonance.sample), rng
        )
    elif np.ptp(box, axis=1).any():
        top = min(promise.band.high, 2 * np.pi * _PERIODS / horizon.shortest)
        omega = top * rng.uniform(0.1, 1, len(box))
        yield _sines(
            box.mean(axis=1), np.ptp(box, axis=1) / 2, omega, horizon.shortest, samples[-1], rng
        )


def _durations(horizon: Horizon, top: float, number: int, rng: np.random.Generator) -> Array:
    """A hold, some switches and a hold. In the first run they come as fast as the band allows."""
    quickest = min(np.pi / top, horizon.length / (4 * _SWITCHES))
    dwell = quickest * (horizon.length / (4 * _SWITCHES) / quickest) ** (
        rng.random() * (number > 0)
    )
    switches = dwell * rng.uniform(1, 1.5, _SWITCHES)
    if horizon.settles:
        return np.array([horizon.length * (1 if number else _OVERTIME), *switches, horizon.length])
    left = horizon.length - switches.sum()
    first = left * (rng.uniform(0.1, 0.5) if number % 2 else 0.95)
    return np.array([first, *switches, left - first])


def _switching(
    levels: Array, durations: Array, horizon: Horizon, sample: Sample, rng: np.random.Generator
) -> Run:
    """From the first of two levels (2, m), to and fro between them, to end on the second."""
    edges = np.append(0, [float(f"{t:.12g}") for t in durations.cumsum()])
    gate = " ".join(f"{'+-'[k % 2]} step(t - {t!r})" for k, t in enumerate(edges[1:-1].tolist()))
    formulas = [
        f"{a!r} + {b - a!r}*({gate[2:]})" if a != b else repr(a) for a, b in levels.T.tolist()
    ]
    times, first = [edges[[0, -1]]], max(horizon.resolution, _FINEST * edges[-1])
    for start, duration in zip(edges, np.diff(edges), strict=False):
        octaves = max(np.log2(duration / first), 1)
        shares = 2 ** -np.arange(rng.random() / _PER_OCTAVE, octaves, 1 / _PER_OCTAVE)
        times += [
            start + duration * shares,
            start + min(duration, horizon.length) * rng.random(_EVEN),
        ]
    return _run(formulas, np.concatenate(times), sample)


def _sines(
    means: Array, swings: Array, omega: Array, span: float, sample: Sample, rng: np.random.Generator
) -> Run:
    rows = np.column_stack([means, swings, omega]).tolist()
    formulas = [f"{a!r} + {b!r}*sin({w!r}*t)" if b else repr(a) for a, b, w in rows]
    return _run(formulas, np.append(span * rng.random(2 * _EVEN), span), sample)


def _run(formulas: list[str], times: Array, sample: Sample) -> Run:
    scope = Scope().with_variables("t")
    signal = FormulaSignal(tuple(map(scope.scalar, formulas)))
    return Run(SimulationSettings(signal, np.unique(times), (sample,)), formulas)
