"""The names and units of a model's inputs and outputs."""

from dataclasses import dataclass, field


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
