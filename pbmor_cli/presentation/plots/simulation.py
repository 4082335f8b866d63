"""Outputs in time: a row for each output, with its error beside it when both models ran."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.parameters import Parameter
from pbmor_cli.presentation.plots.canvas import MOST_CHANNELS, decades, picture, remark, visible
from pbmor_cli.presentation.plots.field import FIELD_HEIGHT, Snapshot, draw_field
from pbmor_cli.presentation.plots.samples import Samples
from pbmor_cli.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A good reduced model hides the full one, unless that is drawn wider.
_OVERLAID: list[dict[str, Any]] = [{"linewidth": 3, "alpha": 0.3}, {"linestyle": "--"}]


def plot_simulation(
    path: Path,
    full: Simulation | None,
    reduced: Simulation | None,
    parameters: Sequence[Parameter],
    outputs: Sequence[Channel],
    snapshots: Sequence[Snapshot] = (),
) -> None:
    """Draw the runs that are given, below the fields' `snapshots`. `outputs` names the axes."""
    runs = [run for run in (full, reduced) if run is not None]
    times, samples = runs[0].times, Samples(runs[0].samples, parameters)
    p = runs[0].outputs.shape[2]
    errors = None if len(runs) == 1 else _peak_errors(runs[0].outputs, runs[1].outputs)
    is_complex = any(run.outputs.imag.any() for run in runs)
    parts = {"Re ": np.real, "Im ": np.imag} if is_complex else {"": np.real}

    if errors is None:
        shown, choice = np.arange(p)[:MOST_CHANNELS], "first"
        title = f"Outputs of the {'full' if full else 'reduced'} model"
    else:
        ranking = np.argsort(-np.nan_to_num(errors).max(axis=(0, 1)), kind="stable")
        shown, choice = np.sort(ranking[:MOST_CHANNELS]), "worst"
        title = "Outputs of the full (wide) and the reduced model (dashed)"
    title += samples.fixed_text + (f"\nthe {choice} {len(shown)} of {p}" if len(shown) < p else "")

    styles = [{}] if errors is None else _OVERLAID
    columns = len(parts) + (errors is not None)
    heights = [FIELD_HEIGHT] * len(snapshots) + [1.8 + 1.6 * len(shown)]
    with picture(path, 2.6 + 3.7 * columns, sum(heights)) as whole:
        *above, figure = _stacked(whole, heights)
        for part_above, snapshot in zip(above, snapshots, strict=True):
            draw_field(part_above, snapshot)
        figure.suptitle(title)
        grid = figure.subplots(len(shown), columns, sharex=True, squeeze=False)
        for i, row in zip(shown, grid, strict=True):
            for (prefix, part), axes in zip(parts.items(), row, strict=False):
                for run, style in zip(runs, styles, strict=True):
                    samples.draw(axes, times, part(run.outputs[..., i]), **style)
                axes.set_ylabel(prefix + outputs[i].label(), parse_math=False)
            if errors is not None:
                _draw_error(row[-1], times, errors[..., i], samples)
        for axes in grid[-1]:
            axes.set_xlabel("t")
        samples.add_key(whole, list(grid.flat))


def _stacked(figure: Figure, heights: Sequence[float]) -> list[Any]:
    if len(heights) == 1:
        return [figure]
    return list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])


def _peak_errors(full: Array, reduced: Array) -> Array:
    """|y − ŷ| / max |y| of shape (samples, times, outputs); NaN for an output that stays zero."""
    peaks = abs(full).max(axis=1, keepdims=True)
    return abs(full - reduced) / np.where(peaks > 0, peaks, np.nan)


def _draw_error(axes: Axes, times: Array, errors: Array, samples: Samples) -> None:
    if np.isnan(errors).all():
        remark(axes, "y is zero, so it has no relative error")
        return
    samples.draw(axes, times, visible(errors), linewidth=0.8)
    # Both models start alike, and that first error must not flatten the rest.
    low, high = decades(errors)
    axes.set(ylim=(max(low, high * 1e-6), high), yscale="log", ylabel="|y − ŷ| / max |y|")
    axes.set_title(f"at most {np.nanmax(errors):.2e}", loc="right")
