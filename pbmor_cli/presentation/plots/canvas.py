"""A figure that becomes a file, and what all panels share."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError, import_extra
from pbmor_cli.formats.atomic import atomic_file, check_output

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CHANNELS = 8  # inputs or outputs; more panels than this cannot be read

_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "axes.xmargin": 0.02,
    "axes.formatter.limits": (-3, 4),
    "figure.constrained_layout.wspace": 0.06,
    "font.size": 9,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "savefig.dpi": 130,
}


def check_plot(path: Path) -> None:
    """Refuse, before any long work, a picture that could not be written."""
    _check_format(path)
    check_output(path)


def _check_format(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot tell the picture format of {path}. End it in .png, .pdf or .svg.")
    import_extra("matplotlib", "plot", "plotting")


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of that size in inches, saved to `path` when the block ends."""
    _check_format(path)
    from matplotlib import style
    from matplotlib.figure import Figure

    # "default" undoes a user's matplotlibrc, whose LaTeX mode would choke on our labels.
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # It is drawn as a box.
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        with atomic_file(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower())


def visible(errors: Array) -> Array:
    """Relative errors that a log axis can show: zero is drawn at rounding level. NaN stays."""
    return np.clip(errors, 1e-16, 1e16)


def largest(errors: Array, *kept: int) -> Array:
    """The maximum over all axes but those `kept`. It is NaN only where every error is."""
    return np.fmax.reduce(errors, axis=tuple(set(range(errors.ndim)) - set(kept)))


def decades(errors: Array) -> tuple[float, float]:
    """The powers of ten just outside the errors, of which at least one is not NaN."""
    exponents = np.log10(visible(errors))
    return 10 ** np.floor(np.nanmin(exponents) - 0.2), 10 ** np.ceil(np.nanmax(exponents) + 0.2)


def set_frequency_scale(set_scale: Callable[..., None], omega: Array) -> None:
    """Give an axis the scale on which these ascending, distinct frequencies lie more evenly."""
    sizes = np.unique(abs(omega[omega != 0]))
    if (
        len(sizes) < 2
        or sizes[-1] < 10 * sizes[0]
        or _widest_gap(sizes) < _widest_gap(np.log(sizes))
    ):
        set_scale("linear")
    elif omega[0] > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes[0])))


def _widest_gap(points: Array) -> float:
    return np.diff(points).max() / np.ptp(points)


def remark(axes: Axes, text: str) -> None:
    """Words in place of curves, in a panel with nothing to draw."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=axes.transAxes)
    axes.set_yticks([])
    axes.grid(False)
