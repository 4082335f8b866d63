"""The error of each channel, from one input to one output, against that channel's own peak."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pbmor_cli.model.channels import Channel
from pbmor_cli.model.parameters import Sample

# A product that never exceeds this share of the sizes of its factors is what rounding leaves of a
# zero: a stiff model loses about five of its sixteen digits.
VANISHING = 1e-11
# More names would not fit a line.
_NAMED = 8


@dataclass(frozen=True)
class ChannelError:
    """The largest |G1 − Ĝ1| in any entry, over that entry's peak on the grid at the same sample.

    `input` and `output` count from 0.
    """

    value: float
    input: int
    output: int
    omega: float
    sample: Sample


def silent_note(
    inputs: Sequence[Channel], outputs: Sequence[Channel], channels: Iterable[Sequence[int]]
) -> str:
    names = channel_names(inputs, outputs, channels)
    return f"Channels that are zero to rounding are left out: {names}."


def channel_names(
    inputs: Sequence[Channel], outputs: Sequence[Channel], channels: Iterable[Sequence[int]]
) -> str:
    """Those of some pairs (output, input), as a list in a sentence."""
    names = [f"{inputs[j].name} to {outputs[i].name}" for i, j in channels]
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
