"""Where a reduced model is valid, in words, and the warnings for a run that goes beyond it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pbmor_cli.arrays import Array
from pbmor_cli.errors import warn
from pbmor_cli.model.channels import Channel, frequency_unit
from pbmor_cli.thresholds import TYPED_SLACK

# An input may pass its range by this share of its width: a range from samples misses the peaks.
_RANGE_MARGIN = 0.02


@dataclass(frozen=True)
class Validity:
    """What a search promises, and where. A model that interpolates at given points has none of it.

    Attributes:
        status: `confirmed`, `estimated` or `missed`.
        tolerance: The bounds by measure. Those on `absolute` or `absolute.NAME` have units.
        band: The lowest and the highest frequency in rad/s.
        in_hz: Whether the band was given in Hz.
        input_range: (low, high) for each input, if the promise depends on their size.
        horizon: The span over which the errors in time were measured.
        settles: Whether the model is at rest by then, so that they hold for all time.
        at_every_frequency: Whether no band was asked for, and an error bound holds beyond it too.
        moving: The parameters that may change during a run.
    """

    status: str | None = None
    tolerance: Mapping[str, float] = field(default_factory=dict)
    band: tuple[float, ...] | None = None
    in_hz: bool = False
    input_range: tuple[tuple[float, ...], ...] | None = None
    horizon: float | None = None
    settles: bool = False
    at_every_frequency: bool = False
    moving: tuple[str, ...] = ()

    def frequency_text(self, *omega: float, digits: int = 6) -> str:
        """One frequency or a range, in the unit of the band."""
        unit, name, _ = frequency_unit(self.in_hz)
        return f"{' to '.join(f'{w / unit:.{digits}g}' for w in omega)} {name}"

    def facts(self, inputs: Sequence[Channel], outputs: Sequence[Channel]) -> dict[str, str]:
        """All that is known, by heading."""
        ranges = zip(inputs, self.input_range or (), strict=False)
        lasting = "by when the model has settled" if self.settles else "and no longer"
        facts = {
            "Status": self.status,
            "Tolerance": errors_text(self.tolerance, outputs, "g"),
            "Band": self.band and self.frequency_text(*self.band),
            "Input range": ", ".join(range_text(u.name, ends, u.unit) for u, ends in ranges),
            "Horizon": self.horizon and f"t = {self.horizon:g}, {lasting}",
            "May move": ", ".join(self.moving),
        }
        return {heading: text for heading, text in facts.items() if text}

    def starts(self, inputs: Sequence[Channel]) -> list[float]:
        """What each input is while unconnected: its `start`, or else as near 0 as its range is."""
        ranges = zip(inputs, self.input_range or [(0.0, 0.0)] * len(inputs), strict=True)
        return [min(max(0.0, a), b) if u.start is None else u.start for u, (a, b) in ranges]

    def inputs_outside(self, inputs: Sequence[Channel], values: Array) -> Iterator[str]:
        """A sentence for each input whose values, of shape (times, m), leave its range."""
        for u, (low, high), x in zip(inputs, self.input_range or (), values.real.T, strict=False):
            margin = _RANGE_MARGIN * (high - low) + TYPED_SLACK * max(abs(low), abs(high))
            if max(low - x.min(), x.max() - high) > margin:
                yield (
                    f"the input {u.name} runs from {x.min():.4g} to {x.max():.4g}, outside its "
                    f"`input_range` [{low:g}, {high:g}]. Reduce with a wider range."
                )

    def warn_if_outside_band(self, frequencies: ArrayLike) -> None:
        if not self.band or self.at_every_frequency:
            return
        (low, high), omega = self.band, np.abs(frequencies)
        outside = omega[(omega < (1 - TYPED_SLACK) * low) | (omega > (1 + TYPED_SLACK) * high)]
        if outside.size:
            farthest = outside.max() if outside.max() > high else outside.min()
            warn(
                f"{self.frequency_text(farthest)} is outside the band that the model was reduced "
                f"for, {self.frequency_text(low, high)}. Its tolerance does not hold there."
            )

    def warn_if_moved(self, names: Iterable[str]) -> None:
        if self.status and (fixed := [name for name in names if name not in self.moving]):
            warn(
                f"the schedule moves {', '.join(fixed)}, but the tolerance was checked only for "
                "constant values. Reduce with that `simulation.schedule`."
            )

    def warn_if_past_horizon(self, span: float) -> None:
        if self.horizon and not self.settles and span > (1 + TYPED_SLACK) * self.horizon:
            warn(
                f"the run lasts until t = {span:g}, but the tolerance was checked only until "
                f"t = {self.horizon:g}. Reduce with a longer `horizon`."
            )


def range_text(name: str, ends: Sequence[float], unit: str) -> str:
    return f"{name} in [{ends[0]:g}, {ends[1]:g}] {unit}".rstrip()


def is_absolute(measure: str) -> bool:
    """Whether a measure is in the outputs' units. All others are relative errors."""
    return measure.partition(".")[0] == "absolute"


def errors_text(errors: Mapping[str, float], outputs: Sequence[Channel], form: str) -> str:
    """Errors or bounds by measure, with a unit where one is known."""
    units = {f"absolute.{y.name}": y.unit for y in outputs}
    if len(set(units.values())) == 1:
        units["absolute"] = outputs[0].unit
    return ", ".join(
        f"{name} {format(x, form) if x < math.inf else 'unbounded'} {units.get(name, '')}".rstrip()
        for name, x in errors.items()
    )
