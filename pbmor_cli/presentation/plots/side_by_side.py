"""Several reduced models in one picture, with a colour for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pbmor_cli.analysis.frequency_errors import Evaluation, LevelErrors
from pbmor_cli.arrays import Array
from pbmor_cli.model.channels import Channel, frequency_unit
from pbmor_cli.presentation.plots.canvas import (
    MOST_CHANNELS,
    decades,
    largest,
    picture,
    remark,
    set_frequency_scale,
    visible,
)
from pbmor_cli.presentation.plots.samples import literal, sample_text
from pbmor_cli.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_evaluations(path: Path, evaluations: Mapping[str, Evaluation], in_hz: bool) -> None:
    """For each G_k, the largest error at each value of its first frequency."""
    unit = frequency_unit(in_hz)
    by_level = list(zip(*(x.curves for x in evaluations.values()), strict=True))
    with picture(path, 7.5, 1.2 + 2.6 * len(by_level)) as figure:
        figure.suptitle("Largest relative error over the samples")
        for levels, axes in zip(
            by_level, figure.subplots(len(by_level), squeeze=False)[:, 0], strict=True
        ):
            curves = [_envelope(level, unit.size) for level in levels]
            set_frequency_scale(axes.set_xscale, np.unique(np.hstack([x for x, _ in curves])))
            axes.set(xlabel=unit.label(), title=levels[0].name)
            _draw_errors(axes, curves, "relative error")
        _add_key(figure, evaluations)


def _envelope(level: LevelErrors, unit: float) -> tuple[Array, Array]:
    """A peak between the grid's points counts for the nearest one."""
    omega, kept = np.unique(level.omega, return_index=True)
    errors = largest(level.errors, 1)[kept]
    for added in level.added:
        nearest = np.searchsorted((omega[1:] + omega[:-1]) / 2, added[:, 0])
        np.fmax.at(errors, nearest, added[:, 1])
    return omega / unit, errors


def plot_runs(
    path: Path,
    full: Simulation | None,
    runs: Mapping[str, Simulation],
    outputs: Sequence[Channel],
) -> None:
    """The outputs where they differ most from `full`, or else from the first run."""
    reference = full or next(iter(runs.values()))
    differences = np.array([abs(run.outputs - reference.outputs) for run in runs.values()])
    peaks = abs(reference.outputs).max(axis=(0, 1))
    shares = differences.max(axis=(0, 2)) / np.where(peaks > 0, peaks, np.inf)
    sample = int(shares.max(axis=1).argmax())
    shown = np.sort(np.argsort(-shares.max(axis=0), kind="stable")[:MOST_CHANNELS])
    name = "the full model (grey)" if full else literal(next(iter(runs)))
    title = f"Outputs, and their largest difference from {name}"
    title += f"\nthe worst {len(shown)} of {len(outputs)}" * (len(shown) < len(outputs))
    with picture(path, 9.5, 1.8 + 1.7 * len(shown)) as figure:
        figure.suptitle(title)
        grid = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
        for i, (left, right) in zip(shown, grid, strict=True):
            if full:
                left.plot(full.times, full.outputs[sample, :, i].real, color="0.8", linewidth=3.5)
            for k, run in enumerate(runs.values()):
                left.plot(run.times, run.outputs[sample, :, i].real, color=f"C{k}")
            left.set_ylabel(literal(outputs[i].label()))
            worst = differences[..., i].max(axis=1)
            curves = [(reference.times, np.where(x > 0, x, np.nan)) for x in worst]
            _draw_errors(right, curves, literal(f"difference {outputs[i].unit}"))
        if values := reference.samples[sample]:
            grid[0, 0].set_title(f"at {sample_text(values)}")
            grid[0, 1].set_title("over all samples")
        for axes in grid[-1]:
            axes.set_xlabel("t")
        _add_key(figure, runs)


def _draw_errors(axes: Axes, curves: Sequence[tuple[Array, Array]], label: str) -> None:
    peaks = np.array([np.fmax.reduce(errors) for _, errors in curves])
    if np.isnan(peaks).all():
        remark(axes, "no error")
        return
    for k, (x, errors) in enumerate(curves):
        axes.plot(x, visible(errors), color=f"C{k}", marker="o" * (len(x) <= 12), markersize=3)
    # Models start alike, and interpolate exactly at some points. That must not flatten the rest.
    low, high = decades(np.hstack([errors for _, errors in curves]))
    axes.set(yscale="log", ylim=(max(low, 1e-4 * decades(peaks)[0]), high), ylabel=label)


def _add_key(figure: Figure, names: Iterable[str]) -> None:
    from matplotlib.lines import Line2D

    labels = [literal(name) for name in names]
    lines = [Line2D([], [], color=f"C{k}") for k in range(len(labels))]
    figure.legend(lines, labels, loc="outside lower center", ncols=min(len(labels), 3))
