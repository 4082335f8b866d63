"""What a simulation returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.model.parameters import Sample
from pbmor_cli.simulation.signals import Signal


@dataclass(frozen=True, eq=False)
class Simulation:
    """One model's p outputs, and on request its n states, at S samples and T times."""

    times: Array  # (T,)
    samples: tuple[Sample, ...]
    outputs: Array  # (S, T, p)
    states: Array | None  # (S, T, n)
    steps: int  # of the runs that gave the outputs, summed over the samples


@dataclass(frozen=True)
class TimeError:
    """The largest error, and where it occurs. `output` counts from 0."""

    value: float
    time: float
    output: int
    sample: Sample


@dataclass(frozen=True, eq=False)
class TimeComparison:
    """`pointwise` is |y − ŷ| / |y| and `peak` is |y − ŷ| / max |y|. Both are None if y is zero.

    `skipped` counts the values of y that are too small for `pointwise`. `integration_error`
    estimates how much of `peak` the time stepping can account for.
    """

    full: Simulation
    reduced: Simulation
    pointwise: TimeError | None
    peak: TimeError | None
    skipped: int
    integration_error: float
    signal: Signal | None = None  # the inputs

    @cached_property
    def absolute_by_output(self) -> tuple[TimeError, ...]:
        """max |y − ŷ| for each output, in its own unit."""
        full, errors = self.full, abs(self.full.outputs - self.reduced.outputs)
        places = errors.reshape(-1, errors.shape[2]).argmax(axis=0)
        return tuple(
            TimeError(float(errors[k, row, i]), float(full.times[row]), i, full.samples[k])
            for i, (k, row) in enumerate(zip(*np.divmod(places, len(full.times)), strict=True))
        )

    @property
    def absolute(self) -> TimeError:
        """The largest of them, whatever the units."""
        return max(self.absolute_by_output, key=lambda error: error.value)
