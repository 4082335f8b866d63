"""Fresh inputs within the range, written as a config would have them.

A parameter that moves is driven as one more input, after the model's own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.formula.interpreter import Scope
from pbmor_cli.model.parameters import Parameter, Sample, sample_at
from pbmor_cli.reduction.acceptance.verdict import Finding
from pbmor_cli.reduction.promise.cancellation import cancelling_levels
from pbmor_cli.reduction.promise.domain import corners, latin_hypercube
from pbmor_cli.reduction.promise.measures.time import CANCELLED, FAINT
from pbmor_cli.reduction.promise.terms import SETTLING, Horizon, Promise
from pbmor_cli.simulation import FormulaSignal, Signal, SimulationSettings, TableSignal

# Each of at most this many inputs gets a run of its own, as it may reach an output only faintly.
_MOST_ALONE = 8
# The brief levels between the two holds of a run. An even number ends it on the other level.
_SWITCHES = 2
# The first run begins with a hold this many times as long, in case a slower mode was overlooked.
_OVERTIME = 30
# The output times to each doubling of the time since a jump, and those spread evenly for ringing.
_PER_OCTAVE, _EVEN = 8, 1600
# The integrator's steps are no shorter than about this share of a run, and a level has some.
_FINEST, _SWITCH_STEPS = 2.0**-33, 16
# A nonlinear model also gets this share of the inputs, as its error need not shrink with them.
_SMALL_SWING = 0.05
# The levels of a run that only switches, and the most such runs, with and without being thorough.
# Ringing needs that many levels to build up.
_SUSTAINED = {True: (24, 4), False: (6, 1)}
# The runs in which the inputs cancel.
_CANCELLING = 2
# A resonance is driven until it has built up if its error comes to this share of the bounds.
_SUSPECT = 0.3
# A smooth run has at most this many periods.
_PERIODS = 8


class Run(NamedTuple):
    """`formulas` are the texts of the inputs and the schedule, or None for the config's own.

    An output counts as reaching at least the share `floor` of its peak in other runs.
    """

    simulation: SimulationSettings
    formulas: list[str] | None = None
    floor: float = 0.0


def fresh_runs(
    promise: Promise,
    horizon: Horizon,
    resonance: Finding | None,
    poles: Array,
    rng: np.random.Generator,
) -> Iterator[Run]:
    """Jumps between corners, then of each input alone, then a sine, at a resonance if any.

    `poles` are the sharp ones of the reduced model, which tell how long a resonance builds up.
    """
    box, parameters, m = promise.drive_box, promise.original.parameters, len(horizon.box)
    rest, ends = np.clip(0, *box.T), np.array([sorted(x, key=abs, reverse=True) for x in box]).T
    driven = rng.permutation(np.flatnonzero(box[:m].any(axis=1)))[:_MOST_ALONE]
    # A parameter cannot move the state by itself, so it moves beside each input.
    numbers = np.arange(len(box))
    alone = [
        np.where((numbers == j) | (numbers >= m), ends, rest) for j in driven if len(driven) > 1
    ]
    mixes = (len(driven) > 1) + bool(parameters) + bool(promise.moving)
    pairs = [ends, *alone, *(rng.permuted(box, axis=1).T for _ in range(mixes))]
    if not (promise.original.is_linear and promise.original.is_at_rest):
        pairs.append(np.array([ends[1], rng.uniform(*box.T)]))
    if promise.moving:  # It jumps under a held input, which the state must carry over.
        pairs.append(np.where(numbers < m, ends[0], rng.permuted(box, axis=1).T))
    if promise.original.nonlinear and any(x.is_relative for x in promise.goal.in_time):
        pairs.append(rest + _SMALL_SWING * (ends - rest))
    pairs = pairs if horizon.has_jumps else []
    samples = _samples(parameters, len(pairs) + 1, rng)
    for number, (levels, sample) in enumerate(zip(pairs, samples, strict=False)):
        durations = _durations(horizon, promise.band.high, number, rng)
        run = _staircase(promise, horizon, levels, durations, sample, rng)
        yield run._replace(floor=FAINT) if 0 < number <= len(alone) else run
    at_resonance = resonance and resonance.error > _SUSPECT and np.ptp(box[resonance.input])
    if resonance and at_resonance:
        held = [resonance.sample[u.name] for u in promise.frozen_inputs] or rest[:m]
        held = [*held, *(resonance.sample[p.name] for p in promise.moving)]
        is_driven = numbers == resonance.input
        means, swings = np.where(is_driven, box.mean(axis=1), held), is_driven * np.ptp(box, 1) / 2
        omega = resonance.omega[0]
        decay = -poles.real[abs(poles.imag - omega).argmin()] if len(poles) else 0
        span = min(horizon.length, max(SETTLING / decay, horizon.shortest) if decay > 0 else np.inf)
        sample = promise.own_parameters(resonance.sample)
        yield _sines(promise, (means, swings, omega + 0 * rest), span, sample, rng)
    if np.ptp(box, axis=1).any() and (promise.moving or not at_resonance):
        top = min(promise.band.high, 2 * np.pi * _PERIODS / horizon.shortest)
        waves = box.mean(axis=1), np.ptp(box, axis=1) / 2, top * rng.uniform(0.1, 1, len(box))
        yield _sines(promise, waves, horizon.shortest, samples[-1], rng)


def switching_runs(promise: Promise, is_thorough: bool, rng: np.random.Generator) -> Iterator[Run]:
    """All inputs go to and fro between opposite corners, as fast as the band allows.

    The outputs stay small, while the harmonics reach far above the band. Which inputs rise
    together matters, so if it `is_thorough` there are several runs, and a slower one.
    """
    box, horizon, (count, most) = promise.drive_box, promise.timing, _SUSTAINED[is_thorough]
    if not (horizon.has_jumps and len(varying := np.flatnonzero(np.ptp(box, axis=1)))):
        return
    quickest, levels = np.pi / promise.band.high, rng.permuted(box, axis=1).T
    turned = rng.permutation(varying)[1:]
    runs = [(levels[::-1], quickest * rng.uniform(1, 3))] * is_thorough
    for k in range(min(most, 2 ** len(turned))):
        is_turned = np.isin(np.arange(len(box)), [j for i, j in enumerate(turned) if k >> i & 1])
        runs.insert(k, (np.where(is_turned, levels[::-1], levels), quickest))
    samples = _samples(promise.original.parameters, len(runs), rng)
    for (pair, dwell), sample in zip(runs, samples, strict=True):
        fitting = count if horizon.settles else int(np.clip(horizon.length / dwell, 1, count))
        durations = np.full(fitting, min(dwell, horizon.length))
        yield _staircase(promise, horizon, pair, durations, sample, rng)
        if is_thorough and promise.original.is_linear and not promise.moving:
            # Without the response to jumps, a sine can leave a still smaller output.
            waves = pair.mean(axis=0), (pair[0] - pair[1]) / 2, np.full(len(box), np.pi / dwell)
            yield _sines(promise, waves, durations.sum(), sample, rng)


def cancelling_runs(
    promise: Promise, horizon: Horizon, reduced: DenseModel, rng: np.random.Generator
) -> Iterator[Run]:
    """Steps of all inputs, which the reduced model shows to cancel in an output."""
    durations = np.array([horizon.length])
    found = cancelling_levels(promise, reduced, _CANCELLING, rng) if horizon.has_jumps else ()
    for level, sample in found:
        yield _staircase(promise, horizon, np.array([level] * 2), durations, sample, rng)


def _samples(parameters: Sequence[Parameter], count: int, rng: np.random.Generator) -> list[Sample]:
    """Corners first."""
    points = [rng.permutation(corners(parameters, 4, rng)), latin_hypercube(parameters, 4, rng)]
    return [
        sample_at(parameters, x) for x in np.resize(np.vstack(points), (count, len(parameters)))
    ]


def _durations(horizon: Horizon, top: float, number: int, rng: np.random.Generator) -> Array:
    """A hold, some switches and a hold. In the first run they come as fast as the band allows."""
    resolved = _SWITCH_STEPS * _FINEST * (_OVERTIME + 1) * horizon.length
    quickest = min(max(np.pi / top, resolved), horizon.length / (4 * _SWITCHES))
    dwell = quickest * (horizon.length / (4 * _SWITCHES) / quickest) ** (
        rng.random() * (number > 0)
    )
    switches = dwell * rng.uniform(1, 1.5, _SWITCHES)
    if horizon.settles:
        return np.array([horizon.length * (1 if number else _OVERTIME), *switches, horizon.length])
    left = horizon.length - switches.sum()
    first = left * (rng.uniform(0.1, 0.5) if number % 2 else 0.95)
    return np.array([first, *switches, left - first])


def _staircase(
    promise: Promise,
    horizon: Horizon,
    levels: Array,
    durations: Array,
    sample: Sample,
    rng: np.random.Generator,
) -> Run:
    """From the first of two levels (2, m), to and fro between them."""
    edges = np.append(0, [float(f"{t:.12g}") for t in durations.cumsum()])
    gate = " ".join(f"{'+-'[k % 2]} step(t - {t!r})" for k, t in enumerate(edges[1:-1].tolist()))
    formulas = [
        f"{a!r} + {b - a!r}*({gate[2:]})" if gate and a != b else repr(a)
        for a, b in levels.T.tolist()
    ]
    times, first = [edges[[0, -1]]], max(horizon.resolution, _FINEST * edges[-1])
    for start, duration in zip(edges, np.diff(edges), strict=False):
        octaves = max(np.log2(duration / first), 1)
        shares = 2 ** -np.arange(rng.random() / _PER_OCTAVE, octaves, 1 / _PER_OCTAVE)
        times += [
            start + duration * shares,
            start + min(duration, horizon.length) * rng.random(_EVEN // len(durations)),
        ]
    # A table of the same jumps saves the search for them in the formulas.
    rows, values = np.repeat(edges, 2)[1:-1], levels[np.arange(2 * len(durations)) // 2 % 2]
    m = promise.original.inputs
    signals = [TableSignal(rows, x) for x in np.hsplit(values, range(m, values.shape[1]))]
    return _run(promise, formulas, signals, np.concatenate(times), sample)


def _sines(
    promise: Promise, waves: Sequence[Array], span: float, sample: Sample, rng: np.random.Generator
) -> Run:
    """`waves` are each input's mean, swing and frequency."""
    rows, m = np.column_stack(waves).tolist(), promise.original.inputs
    formulas = [f"{a!r} + {b!r}*sin({w!r}*t)" if b else repr(a) for a, b, w in rows]
    scalars = tuple(map(Scope().with_variables("t").scalar, formulas))
    signals = [FormulaSignal(x) for x in (scalars[:m], *zip(scalars[m:]))]
    return _run(promise, formulas, signals, np.append(span * rng.random(_EVEN // 2), span), sample)


def _run(
    promise: Promise, formulas: list[str], signals: Sequence[Signal], times: Array, sample: Sample
) -> Run:
    """The `signals` are that of all inputs, and then one for each parameter that moves."""
    schedule = {p.name: signal for p, signal in zip(promise.moving, signals[1:], strict=True)}
    settings = SimulationSettings(signals[0], np.unique(times), (sample,), schedule=schedule)
    return Run(settings, formulas, CANCELLED)
