"""Relative errors of each G_k: a row for each level, over frequency and over the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmor_cli.analysis.frequency_errors import Evaluation, LevelErrors
from pbmor_cli.arrays import Array
from pbmor_cli.model.channels import FrequencyUnit, frequency_unit
from pbmor_cli.model.parameters import Parameter
from pbmor_cli.presentation.plots.canvas import (
    decades,
    largest,
    picture,
    remark,
    set_frequency_scale,
    visible,
)
from pbmor_cli.presentation.plots.samples import Samples, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

ERROR = "relative error"


def plot_evaluation(
    path: Path, evaluation: Evaluation, parameters: Sequence[Parameter], in_hz: bool = False
) -> None:
    samples, unit = Samples(evaluation.samples, parameters), frequency_unit(in_hz)
    levels = [
        replace(x, omega=x.omega / unit.size, added=tuple(a / [unit.size, 1] for a in x.added))
        for x in evaluation.curves
    ]
    has_frequencies = any(np.ptp(level.omega) for level in levels)
    views = [_over_frequency] if has_frequencies or not samples.varying else []
    views += [_over_parameters] if samples.varying else []
    with picture(path, 1.6 + 4.2 * len(views), 0.6 + 2.9 * len(levels)) as figure:
        figure.suptitle(f"Relative error of the reduced model{samples.fixed_text}")
        grid = figure.subplots(len(levels), len(views), squeeze=False)
        for level, row in zip(levels, grid, strict=True):
            for view, axes in zip(views, row, strict=True):
                if np.isnan(level.errors).all():
                    remark(axes, f"G{level.level} is zero, so it has no relative error")
                    axes.set_xticks([])
                else:
                    view(figure, axes, level, samples, unit)


def _over_frequency(
    figure: Figure, axes: Axes, level: LevelErrors, samples: Samples, unit: FrequencyUnit
) -> None:
    """A curve for each sample for G1, and above that a map over the first and last frequency."""
    k = level.level
    omega, kept = np.unique(level.omega, return_index=True)
    set_frequency_scale(axes.set_xscale, omega)
    if k == 1:
        errors = level.errors[:, kept]
        samples.draw(axes, omega, visible(errors))
        if len(samples.drawn) < len(samples):
            axes.plot(omega, visible(largest(errors, 1)), "k", label="largest of all samples")
        if len(added := np.vstack([np.empty((0, 2)), *level.added])):
            axes.plot(
                added[:, 0], visible(added[:, 1]), "k.", ms=2, label="between the grid points"
            )
            errors = np.append(errors, added[:, 1])
        if axes.get_legend_handles_labels()[1]:
            axes.legend()
        _error_axis(axes, errors)
        axes.set(xlabel=unit.label(), title=f"{level.name}: at most {np.nanmax(errors):.2e}")
        samples.add_key(figure, [axes])
        return
    set_frequency_scale(axes.set_yscale, omega)
    _map(figure, axes, omega, omega, largest(level.errors, 1, k)[np.ix_(kept, kept)].T)
    others = ["the samples"] * bool(samples.varying) + [f"the other {unit.symbol}"] * (k > 2)
    title = f"G{k}: at most {np.nanmax(level.errors):.2e}"
    title += f"\nlargest over {' and '.join(others)}" if others else ""
    axes.set(xlabel=unit.label(1), ylabel=unit.label(k), title=title)


def _over_parameters(
    figure: Figure, axes: Axes, level: LevelErrors, samples: Samples, unit: FrequencyUnit
) -> None:
    """Each sample's largest error. G1 with one parameter has room for the frequency too."""
    places, label, scale = samples.line
    omega, kept = np.unique(level.omega, return_index=True)
    errors = largest(level.errors, 0)
    if level.added:
        errors = np.fmax(errors, [max(rows[:, 1], default=np.nan) for rows in level.added])
    if level.level == 1 and len(samples.varying) == 1 and len(omega) > 1:
        values, rows = np.unique(places, return_index=True)
        set_frequency_scale(axes.set_xscale, omega)
        axes.set(
            xlabel=unit.label(),
            ylabel=label,
            yscale=scale,
            title=f"{level.name} over {unit.symbol} and {label}",
        )
        _map(figure, axes, omega, values, level.errors[np.ix_(rows, kept)])
        return
    where = (
        "largest over the frequencies"
        if len(omega) > 1
        else f"at {unit.symbol} = {omega[0]:g} {unit.name}"
    )
    axes.set_title(f"{level.name}: {where}")
    if len(samples.varying) == 2:
        _over_two_parameters(figure, axes, errors, samples)
        return
    order = np.argsort(places)
    axes.plot(
        places[order], visible(errors[order]), "o-" if len(samples.varying) == 1 else "o", ms=4
    )
    axes.set(xlabel=label, xscale=scale)
    _error_axis(axes, errors)
    if len(samples.varying) > 1:
        axes.locator_params("x", integer=True)


def _over_two_parameters(figure: Figure, axes: Axes, errors: Array, samples: Samples) -> None:
    first, second = samples.varying
    axes.set(xlabel=literal(first.name), xscale=samples.scale(first))
    axes.set(ylabel=literal(second.name), yscale=samples.scale(second))
    axes.margins(0.08)
    order = np.argsort(np.nan_to_num(errors))  # The worst is drawn last, on top.
    dots = axes.scatter(
        samples.values(first)[order],
        samples.values(second)[order],
        s=np.clip(6000 / len(samples), 6, 250),
        c=visible(errors[order]),
        plotnonfinite=True,
        **_shading(errors),
    )
    _colour_bar(figure, axes, dots, errors)


def _error_axis(axes: Axes, errors: Array) -> None:
    axes.set(ylim=decades(errors), yscale="log", ylabel=ERROR)


def _shading(errors: Array) -> dict[str, Any]:
    from matplotlib import colormaps, colors

    shades = colormaps["magma_r"].with_extremes(bad="0.75")
    return {"cmap": shades, "norm": colors.LogNorm(*decades(errors))}


def _colour_bar(figure: Figure, axes: Axes, shaded: ScalarMappable, errors: Array) -> None:
    label = ERROR + (" (grey: undefined)" if np.isnan(errors).any() else "")
    figure.colorbar(shaded, ax=axes, label=label, pad=0.02)


def _map(figure: Figure, axes: Axes, x: Array, y: Array, errors: Array) -> None:
    """Errors of shape (len(y), len(x)) as cells, grey where there is none."""
    edges = _edges(axes.xaxis, x), _edges(axes.yaxis, y)
    cells = axes.pcolormesh(*edges, visible(errors), rasterized=True, **_shading(errors))
    axes.grid(False)
    _colour_bar(figure, axes, cells, errors)


def _edges(axis: Axis, centres: Array) -> Array:
    """Cell borders halfway between the centres, on the scale of the axis."""
    if len(centres) == 1:
        axis.set_ticks(centres)
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    scale = axis.get_transform()
    places = np.pad(scale.transform(centres), 1, "reflect", reflect_type="odd")
    return scale.inverted().transform((places[1:] + places[:-1]) / 2)
