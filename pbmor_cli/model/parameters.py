"""Parameters, their ranges, and samples of them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from pbmor_cli import limits
from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError, suggestion, warn

# A value for every parameter, by name.
Sample: TypeAlias = Mapping[str, float]
# At most this many span the ranges where none are asked for: a grid of 3 in three parameters.
DEFAULT_SAMPLES = 27


class Draws(tuple[Sample, ...]):
    """Samples of a distribution, in which one that is repeated counts each time."""


@dataclass(frozen=True)
class Parameter:
    name: str
    low: float
    high: float
    scale: str = "linear"
    unit: str = field(default="", compare=False, metadata={"optional": True})  # a label only

    def __post_init__(self) -> None:
        if not -math.inf < self.low <= self.high < math.inf:
            raise InputError(f"the range of {self.name} must be [low, high], in that order.")
        if self.scale not in ("linear", "log"):
            raise InputError(f"unknown scale '{self.scale}'. Choose linear or log.")
        if self.scale == "log" and self.low <= 0:
            raise InputError(f"a log scale needs a range of {self.name} above zero.")

    def at_fraction(self, fraction: float) -> float:
        """The value that far along the range, on the parameter's scale."""
        if fraction in (0, 1):
            return self.high if fraction else self.low
        # Fifteen digits, so that a grid holds 4 and not 3.9999999999999996.
        return min(max(float(f"{self.at_fractions(fraction):.15g}"), self.low), self.high)

    def at_fractions(self, fractions: Any) -> Any:
        """The same for an array, without rounding."""
        if self.scale == "log":
            return self.low * (self.high / self.low) ** fractions
        return self.low + (self.high - self.low) * fractions


def sample_at(parameters: Sequence[Parameter], fractions: Sequence[float] | Array) -> Sample:
    """The sample at a point of the unit cube."""
    return {p.name: p.at_fraction(f) for p, f in zip(parameters, fractions, strict=True)}


def centre(parameters: Sequence[Parameter]) -> Sample:
    return sample_at(parameters, [0.5] * len(parameters))


def grid_samples(parameters: Sequence[Parameter], count: int) -> list[Sample]:
    """`count` values of each parameter in every combination; the centre for a count of 1."""
    size = count ** sum(p.low < p.high for p in parameters)
    limits.PARAMETER_SAMPLES.check(max(size, count), "the grid", "Use {random: k} instead.")
    fractions = np.linspace(0, 1, count).tolist() if count > 1 else [0.5]
    axes = [map(p.at_fraction, fractions) if p.low < p.high else [p.low] for p in parameters]
    return named_samples(parameters, itertools.product(*axes))


def random_samples(parameters: Sequence[Parameter], count: int, seed: int = 0) -> list[Sample]:
    limits.PARAMETER_SAMPLES.check(count, "the random set")
    points = np.random.default_rng(seed).random((count, len(parameters)))
    for p, column in zip(parameters, points.T, strict=True):
        column[:] = p.at_fractions(column).clip(p.low, p.high)
    return named_samples(parameters, dict.fromkeys(map(tuple, points.tolist())))


def named_samples(parameters: Sequence[Parameter], rows: Iterable[Sequence[float]]) -> list[Sample]:
    """A sample for each row of values in declared order."""
    names = [p.name for p in parameters]
    return [dict(zip(names, row, strict=True)) for row in rows]


def spanning_samples(parameters: Sequence[Parameter], most: int = DEFAULT_SAMPLES) -> list[Sample]:
    """A default set: a grid of 3 if that fits, else the centre, two corners and random points."""
    if 3 ** len(parameters) <= most:
        return grid_samples(parameters, 3)
    diagonal = [sample_at(parameters, [fraction] * len(parameters)) for fraction in (0, 0.5, 1)]
    return distinct(diagonal + random_samples(parameters, most - 3))


def distinct(samples: Sequence[Sample]) -> list[Sample]:
    return list({tuple(sample.items()): sample for sample in samples}.values())


def in_place_of(samples: Sequence[Sample], changed: Sequence[Sample]) -> tuple[Sample, ...]:
    """Those that a change has made equal are merged, unless each counts as a draw."""
    return Draws(changed) if isinstance(samples, Draws) else tuple(distinct(changed))


def checked_sample(parameters: Sequence[Parameter], values: Mapping[str, float]) -> Sample:
    """A user's values in declared order, with a warning for any outside its range."""
    names = [p.name for p in parameters]
    for name, value in values.items():
        if name not in names:
            raise InputError(f"unknown parameter '{name}'. {suggestion(name, names)}")
        number = np.asarray(value)
        if number.ndim or number.dtype.kind not in "iufc" or number.imag or not np.isfinite(number):
            raise InputError(f"the parameter {name} must be one finite real number.")
    if missing := [name for name in names if name not in values]:
        raise InputError(f"no value for the parameter {', '.join(missing)}.")
    sample = {name: float(np.real(values[name])) for name in names}
    for p in parameters:
        if not p.low <= sample[p.name] <= p.high:
            warn(f"{p.name} = {sample[p.name]:g} is outside its range [{p.low:g}, {p.high:g}].")
    return sample
