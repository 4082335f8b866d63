"""The frequency band and the parameter box over which errors are watched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.model.parameters import Parameter

# A band that starts at zero is logarithmic down to this part of its top, and linear below.
_KNEE = 1e-6
# Errors peak on the faces of the box. Widening it by this much, and clipping, puts half of the
# coordinates there.
_OVERHANG = 0.5
# The grid of a very wide band has at most this multiple of the fewest frequencies.
_WIDEST = 6


@dataclass(frozen=True)
class Band:
    """Frequencies in rad/s, on a logarithmic axis that runs from 0 to 1."""

    low: float
    high: float

    @property
    def knee(self) -> float:
        return 0.0 if self.low else _KNEE * self.high

    @property
    def decades(self) -> float:
        return math.log10((self.high + self.knee) / (self.low + self.knee))

    @property
    def centre(self) -> float:
        # Not quite the middle, since round numbers are too often poles or zeros.
        return float(self.at(np.array(0.487)))

    def at(self, fractions: Array) -> Array:
        omega = (self.low + self.knee) * 10 ** (self.decades * fractions) - self.knee
        return np.clip(omega, self.low, self.high)

    def grid(self, per_decade: float, fewest: int, rng: np.random.Generator) -> Array:
        """Both ends, and evenly spread frequencies between them that differ from call to call."""
        count = int(np.clip(per_decade * self.decades, fewest, _WIDEST * fewest))
        inner = (np.arange(1, count - 1) + rng.uniform(-0.4, 0.4, count - 2)) / (count - 1)
        return np.concatenate([[self.low], self.at(inner), [self.high]])


def corners(parameters: Sequence[Parameter], most: int, rng: np.random.Generator) -> Array:
    """Up to `most` corners of the unit cube: the two of its diagonal, and then random ones."""
    varied = varying(parameters)
    others = rng.integers(2, size=(4 * most, len(varied))) * varied
    points = np.vstack([0 * varied, varied, others]).astype(float)
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])][:most]


def latin_hypercube(parameters: Sequence[Parameter], count: int, rng: np.random.Generator) -> Array:
    """Up to `count` distinct points of the unit cube, with 0 for a parameter that is fixed."""
    varied = varying(parameters)
    if not varied.any():
        return np.zeros((1, len(parameters)))
    strata = rng.permuted(np.tile(np.arange(count)[:, None], len(parameters)), axis=0)
    points = (strata + rng.random(strata.shape)) / count
    points = np.clip(points * (1 + 2 * _OVERHANG) - _OVERHANG, 0, 1) * varied
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def varying(parameters: Sequence[Parameter]) -> Array:
    return np.array([p.low < p.high for p in parameters], bool)
