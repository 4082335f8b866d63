"""The names and units of a model's inputs and outputs, and the units of frequency."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Channel:
    """One input or output. The unit is a label only: no number is ever converted.

    `start` is the value that an FMU gives an input while it is unconnected.
    """

    name: str
    unit: str = ""
    start: float | None = field(default=None, metadata={"optional": True})

    def label(self, suffix: str = "") -> str:
        """The heading of a column or an axis, such as `tip [mm]`, or `tip_full [mm]`."""
        return with_unit(self.name + suffix, self.unit)


def with_unit(text: str, unit: str) -> str:
    return f"{text} [{unit}]" if unit else text


def numbered(letter: str, count: int) -> tuple[Channel, ...]:
    """The channels of a model that names none: u1, u2, … or y1, y2, …"""
    return tuple(Channel(f"{letter}{number}") for number in range(1, count + 1))


def gain_unit(output: Channel, *inputs: Channel) -> str:
    """The unit of a transfer function's entry, such as `K/W`. Empty unless all are known."""
    units = [channel.unit for channel in (output, *inputs)]
    if not all(units):
        return ""
    return "/".join(f"({unit})" if set(unit) & set("/*· ") else unit for unit in units)


class FrequencyUnit(NamedTuple):
    size: float  # in rad/s
    name: str
    symbol: str

    def label(self, number: int | None = None) -> str:
        """That of a plot's axis, or of the axis of that number."""
        symbol = self.symbol if number is None else f"${self.symbol}_{{{number}}}$"
        return f"{symbol} ({self.name})"


def frequency_unit(in_hz: bool) -> FrequencyUnit:
    return FrequencyUnit(math.tau, "Hz", "f") if in_hz else FrequencyUnit(1.0, "rad/s", "ω")
