"""The largest errors in frequency of a small model, over the band and the box of the parameters.

At one sample, a sweep holds the poles of both models and the zeros of G, and is bisected at each
peak of an error. Over the parameters it stays a search: coarse sweeps screen corners and random
points, random steps climb from the worst of them, and fine sweeps end it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from pbmor_cli.analysis.peaks import (
    MOST_REFINEMENTS,
    beside_maxima,
    between,
    local_maxima,
    resonances,
)
from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.model.parameters import sample_at
from pbmor_cli.reduction.promise.domain import corners, latin_hypercube, varying
from pbmor_cli.reduction.promise.measures import FrequencyMeasure
from pbmor_cli.reduction.promise.sweeps import Family, Reference, Sweep, sweep

# The frequencies to the decade in a coarse and in a fine sweep, and the fewest in all.
_COARSE, _FINE = (3, 12), (16, 60)
# The coarse sweeps for each parameter and for one more. Each costs the cube of the reference's
# order, and together they may cost `_WORK`, about two seconds.
_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS, _WORK = 10, 10, 150, 1e9
# An error often has a peak on each face of the box, so this share of the steps jumps across.
_JUMPS = 0.4
# The climbs start from this many of the worst samples, and as many get a fine sweep.
_CLIMBERS = 2
# These many samples are searched for poles in any case.
_POLE_SAMPLES = 4
# G2 peaks where two sharp features meet, so with those it gets this many times the frequencies.
_SHARP_PAIRING = 4
# Once the poles and zeros are on the grid, a peak this far below the highest cannot overtake it.
_CONTENDING = 0.5
# A relative error below this is rounding, which is all peaks.
_NOISE = 1e-12
# How often the peaks of G1 and of G2 are bisected. G2 of one channel has exact zeros among its
# pairs, where no relative error is bounded, so there it ends at an eighth of the grid.
_BISECTIONS = {_COARSE: (2, 0), _FINE: (MOST_REFINEMENTS, 3)}


class Peak(NamedTuple):
    """A measure's errors on one sweep. `point` is the sweep's sample in the unit cube."""

    measure: FrequencyMeasure
    sweep: Sweep
    errors: Array
    point: Array

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def omega(self) -> tuple[float, ...]:
        return self.sweep.place(self.errors)

    def above(self, level: float) -> Array:
        """The frequencies of the local maxima above a level, from the highest down."""
        profile = self.sweep.profile(self.errors)
        maxima = local_maxima(profile)
        worst = self.omega if self.error > level else ()
        return np.append(worst, self.sweep.omega[maxima[profile[maxima] > level]])


@dataclass
class Maximization:
    """`proceed` hears how many of how many sweeps are done, and can raise to end the search."""

    reference: Reference
    model: DenseModel
    family: Family
    rng: np.random.Generator
    proceed: Callable[[int, int], None]
    is_strict: bool = False
    _peaks: dict[str, list[Peak]] = field(default_factory=dict)
    _resonates: bool = False
    _done: tuple[int, int] = (0, 1)

    def peaks(self, suspects: Sequence[Array] = (), effort: float = 1.0) -> dict[str, list[Peak]]:
        """Each measure on the fine sweeps, worst first. `suspects` are points to look at too."""
        parameters, rng = self.family.parameters, self.rng
        dimension = int(varying(parameters).sum())
        affordable = min(_WORK / self.reference.model.order**3, _MOST_SWEEPS)
        count = int(max(effort * min(_SWEEPS * (1 + dimension), affordable), _FEWEST_SWEEPS))
        self._begin(0, count)
        fine, starts = list[Peak](), [(np.zeros(len(parameters)), np.empty(0))]
        if dimension:
            chosen = [*suspects, *corners(parameters, count // 3, rng)]
            chosen += [*latin_hypercube(parameters, max(count // 2 - len(chosen), 2), rng)]
            for done, (point, pinned) in enumerate(self._climbing(chosen, count)):
                self._begin(done, count)
                # Poles are dear, so once the first samples have none, none are sought.
                self._examined(point, pinned, _COARSE, self._resonates or done < _POLE_SAMPLES)
            points = {peak.point.tobytes(): peak.point for peak in self._leaders()}.values()
            starts = [(point, self._worst_frequencies()) for point in points]
        for point, pinned in starts:
            self._begin(count, count)
            fine += self._examined(point, pinned, _FINE, seeks_poles=True)
        fine.sort(key=lambda peak: -peak.error)
        return {x.name: [peak for peak in fine if peak.measure is x] for x in self.family.measures}

    def _begin(self, done: int, count: int) -> None:
        self._done = done, count
        self.proceed(done, count)

    def _climbing(self, starts: list[Array], count: int) -> Iterator[tuple[Array, Array]]:
        """The starts, and then steps of every size along one or two axes from the worst so far."""
        yield from ((point, np.empty(0)) for point in starts)
        rng, axes = self.rng, np.flatnonzero(varying(self.family.parameters))
        seen = {point.tobytes() for point in starts}
        for step in range(count - len(starts)):
            leaders = self._leaders()
            start = leaders[step % len(leaders)]
            point, moving = start.point.copy(), rng.choice(axes, rng.integers(1, 3))
            point[moving] = np.round(1 - point[moving])
            if rng.random() > _JUMPS or point.tobytes() in seen:
                lengths = rng.choice([-1, 1], len(moving)) * 0.5 * 0.02 ** rng.random(len(moving))
                point[moving] = np.clip(start.point[moving] + lengths, 0, 1)
                if point.tobytes() in seen:  # It has run into a face, so it turns back.
                    point[moving] = np.clip(start.point[moving] - lengths, 0, 1)
            seen.add(point.tobytes())
            yield point, np.array(start.omega)

    def _leaders(self) -> list[Peak]:
        """Each measure's worst sample, and the runners-up of the measure nearest to its bound."""
        first, *others = sorted(
            self._peaks.values(), key=lambda x: -x[0].error / x[0].measure.bound
        )
        return [*first, *(peaks[0] for peaks in others)]

    def _worst_frequencies(self) -> Array:
        return np.concatenate([peak.omega for peak in self._leaders()])

    def _examined(
        self, point: Array, pinned: Array, density: tuple[int, int], seeks_poles: bool
    ) -> list[Peak]:
        family, model, proceed = self.family, self.model, partial(self.proceed, *self._done)
        band, sample = family.band, sample_at(family.parameters, point)
        omega = band.grid(*density, self.rng)
        if seeks_poles:
            poles = resonances(self.reference.model.pencil(sample), band.low, band.high)
            spurious = resonances(model.pencil(sample), band.low, band.high, (0.2,))
            omega = np.concatenate([omega, poles, spurious])
            self._resonates |= bool(len(poles) + len(spurious))
        pairing = _SHARP_PAIRING if self._resonates and density is _FINE else 1
        swept = sweep(self.reference, family, sample, omega, pinned, True, pairing, proceed)
        response = swept.response(model, proceed=proceed)
        for level, steps in enumerate(_BISECTIONS[density], 1):
            some = [measure for measure in family.measures if measure.level == level]
            for _ in range(steps if some else 0):
                profiles = [
                    swept.profile(swept.errors_of(x, model, response, self.is_strict)) for x in some
                ]
                more = [self._bisected(x, swept, e) for x, e in zip(some, profiles, strict=True)]
                if not len(extra := np.setdiff1d(np.concatenate(more), swept.omega)):
                    break
                response += swept.response(model, extra, proceed)
                swept = swept.refined(extra, proceed)
        errors = swept.errors(model, response, self.is_strict)
        peaks = [Peak(x, swept, errors[x.name], point) for x in family.measures]
        for peak in peaks:
            ranked = sorted([*self._peaks.get(peak.measure.name, []), peak], key=lambda x: -x.error)
            self._peaks[peak.measure.name] = ranked[:_CLIMBERS]
        return peaks

    def _bisected(self, measure: FrequencyMeasure, swept: Sweep, profile: Array) -> Array:
        highest = max(profile.max(), *(x.error for x in self._peaks.get(measure.name, [])), _NOISE)
        omega = beside_maxima(swept.omega, profile, _CONTENDING * highest)
        if measure.is_pointwise and measure.level == 1:
            return np.append(omega, between(swept.omega, profile, swept.first.sizes, highest))
        return omega
