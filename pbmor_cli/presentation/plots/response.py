"""The Bode diagram of G_1: magnitude above phase, for each output (row) and input (column)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.model.channels import Channel, frequency_unit
from pbmor_cli.model.parameters import Parameter, Sample
from pbmor_cli.presentation.plots.canvas import MOST_CHANNELS, picture, remark, set_frequency_scale
from pbmor_cli.presentation.plots.samples import Samples, literal


def plot_response(
    path: Path,
    omega: Array,
    samples: Sequence[Sample],
    values: Array,
    parameters: Sequence[Parameter],
    inputs: Sequence[Channel],
    outputs: Sequence[Channel],
    in_hz: bool,
) -> None:
    """`values` holds G_1(iω), with shape (samples, frequencies, outputs, inputs)."""
    curves = Samples(samples, parameters)
    unit = frequency_unit(in_hz)
    axis, kept = np.unique(omega / unit.size, return_index=True)
    shown = values[:, kept, :MOST_CHANNELS, :MOST_CHANNELS]
    p, m = shown.shape[2:]
    title = f"Frequency response{curves.fixed_text}"
    if (p, m) != values.shape[2:]:
        title += f"\nthe first {p} of {values.shape[2]} outputs and {m} of {values.shape[3]} inputs"

    with picture(path, 4.8 + 2 * m, 3 + 1.9 * p) as figure:
        figure.suptitle(title)
        grid = figure.subplots(2 * p, m, squeeze=False, height_ratios=[3, 2] * p)
        for i, j in np.ndindex(p, m):
            pair = grid[2 * i : 2 * i + 2, j]
            pair[0].set_title(literal(f"{inputs[j].label()} → {outputs[i].label()}"))
            pair[1].locator_params("y", nbins=4, steps=[1, 1.8, 3.6, 4.5, 9, 10])
            for axes, data in zip(pair, _magnitude_and_phase(shown[..., i, j]), strict=True):
                set_frequency_scale(axes.set_xscale, axis)
                axes.update_datalim([(axis[0], 0), (axis[-1], 0)], updatey=False)
                curves.draw(axes, axis, data)
                if p * m > 4:
                    axes.minorticks_off()  # They take most of the time of a large grid.
                axes.tick_params(labelbottom=axes is grid[-1, j])
                if np.isnan(data).all():
                    remark(axes, "zero")
        for axes, label in zip(grid[:, 0], ["|G| (dB)", "phase (°)"] * p, strict=True):
            axes.set_ylabel(label)
        for axes in grid[-1]:
            axes.set_xlabel(unit.label())
        curves.add_key(figure, list(grid.flat))


def _magnitude_and_phase(G: Array) -> tuple[Array, Array]:
    """Decibels and degrees of shape (samples, frequencies). Neither exists where G is zero."""
    exists = np.isfinite(G) & (G != 0)
    G = np.where(exists, G, 1)
    angles = np.angle(G)
    # All samples start on one branch, so that ±180° does not split them.
    first = np.flatnonzero(exists[:, 0])
    angles[first, 0] = np.unwrap(angles[first, 0])
    decibels, degrees = 20 * np.log10(abs(G)), np.degrees(np.unwrap(angles))
    return np.where(exists, decibels, np.nan), np.where(exists, degrees, np.nan)
