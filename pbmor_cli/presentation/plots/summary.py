"""The spread of curves over many parameter samples, as bands around their median."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmor_cli.analysis.summary import real_or_magnitude, summarize
from pbmor_cli.arrays import Array
from pbmor_cli.model.channels import Channel, frequency_unit
from pbmor_cli.presentation.plots.canvas import MOST_CHANNELS, picture, set_frequency_scale
from pbmor_cli.presentation.plots.samples import literal
from pbmor_cli.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_time_summary(
    path: Path, full: Simulation | None, reduced: Simulation | None, outputs: Sequence[Channel]
) -> None:
    """A row for each output, and a column for each model that ran."""
    runs = {name: run for name, run in (("full", full), ("reduced", reduced)) if run}
    samples = len(next(iter(runs.values())).samples)
    with _panels(path, len(outputs), len(runs), samples) as grid:
        for (name, run), column in zip(runs.items(), grid.T, strict=True):
            for i, axes in enumerate(column):
                _draw(axes, run.times, real_or_magnitude(run.outputs[..., i]))
                grid[i, 0].set_ylabel(literal(outputs[i].label()))
            column[0].set_title(f"{name} model")
            column[-1].set_xlabel("t")


def plot_response_summary(
    path: Path,
    omega: Array,
    values: Array,
    inputs: Sequence[Channel],
    outputs: Sequence[Channel],
    in_hz: bool,
) -> None:
    """`values` holds G_1(iω), with shape (samples, frequencies, outputs, inputs)."""
    unit = frequency_unit(in_hz)
    axis, kept = np.unique(omega / unit.size, return_index=True)
    with _panels(path, len(outputs), len(inputs), len(values)) as grid:
        for (i, j), axes in np.ndenumerate(grid):
            _draw(axes, axis, gains := abs(values[:, kept, i, j]))
            set_frequency_scale(axes.set_xscale, axis)
            axes.set_title(literal(f"{inputs[j].label()} → {outputs[i].label()}"))
            if gains.any():
                axes.set_yscale("log")
            grid[i, 0].set_ylabel("|G|")
            grid[-1, j].set_xlabel(unit.label())


@contextmanager
def _panels(path: Path, rows: int, columns: int, samples: int) -> Iterator[Any]:
    p, m = min(rows, MOST_CHANNELS), min(columns, MOST_CHANNELS)
    title = f"Spread over {samples:,} parameter samples"
    title += f"\nthe first {p * m} of {rows * columns} panels" * (p * m < rows * columns)
    with picture(path, 4 + 3 * m, 1.8 + 2 * p) as figure:
        figure.suptitle(title)
        yield (grid := figure.subplots(p, m, sharex=True, squeeze=False))
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _draw(axes: Axes, x: Array, curves: Array) -> None:
    y = summarize(curves)
    axes.fill_between(x, y.min, y.max, color="#dbe9f5", label="all samples")
    axes.fill_between(x, y.p5, y.p95, color="#9ec5e6", label="5% to 95%")
    axes.plot(x, y.p50, color="C0", label="median")
    axes.plot(x, y.mean, "k--", linewidth=0.8, label="mean")
