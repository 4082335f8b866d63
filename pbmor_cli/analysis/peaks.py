"""The frequencies at which a relative error can peak between the points of a grid.

It peaks at the poles of either model and at the zeros of G, and light damping makes all of these
narrow. Poles are eigenvalues. Zeros are found from the values alone, by the secant method, which
serves any structure and any number of channels. The peaks that remain are bisected.

To refine a grid, add `resonances`, and then `antiresonances`, `beside_maxima` and `between` until
they give no more, or `MOST_REFINEMENTS` times.
"""

from collections.abc import Sequence

import numpy as np

from pbmor_cli.analysis.norms import frobenius_norms
from pbmor_cli.arrays import Array
from pbmor_cli.dense.pencil import DensePencil
from pbmor_cli.dense.resonances import sharp_poles

# Both flanks and the top of a resonance, in half-widths. An undamped pole has no value at its top.
AROUND_PEAKS = (-1.0, 0.1, 1.0)
# The secant method needs about five steps, and bisection then has as many more.
MOST_REFINEMENTS = 12
# A pole or a zero on the axis is approached no closer than this share of its frequency.
_CLOSEST = 1e-9
# A K that is no polynomial is searched for poles in cells of at most this ratio of their edges.
_CELL_RATIO = 4.0
# A zero is resolved when the chord between two values stays above this share of the smaller.
_DIP = 0.9
# A peak is resolved when both its neighbours are this high, which leaves about 1% above it.
_RESOLVED = 0.9
# A maximum at an end of the grid is a slope, if its neighbour is nearer than this share of it.
_SLOPE = 0.03
# The response's size is resolved when it changes by less than this factor between neighbours.
_STEEP = 1.5
# Rounding noise is all peaks, so only these many of the highest are bisected at a time.
_MOST_PEAKS = 32


def resonances(
    pencil: DensePencil, low: float, high: float, offsets: Sequence[float] = AROUND_PEAKS
) -> Array:
    """Frequencies beside each sharp pole between two others, at `offsets` times its half-width."""
    start = low or high * _CLOSEST
    cells = int(np.log(high / start) / np.log(_CELL_RATIO)) + 1
    poles = sharp_poles(pencil, np.geomspace(start, high, cells + 1))
    half_widths = np.maximum(abs(poles.real), _CLOSEST**0.75 * poles.imag)
    return (poles.imag + np.outer(offsets, half_widths)).ravel().clip(low, high)


@np.errstate(all="ignore")
def antiresonances(omega: Array, G: Array, floors: Array | float = 0.0) -> Array:
    """Where the chord between two values of G (F, p, m) passes much closer to zero than they do.

    `omega` is increasing. Values below `floors` (F,) are rounding, and have no zeros to find.
    """
    sizes, chords = frobenius_norms(G), np.diff(G, axis=0)
    shares = -(G[:-1].conj() * chords).real.sum(axis=(1, 2)) / frobenius_norms(chords) ** 2
    closest = frobenius_norms(G[:-1] + shares[:, None, None] * chords)
    gaps, is_clear = np.diff(omega), sizes > floors
    dips = (shares > 0) & (shares < 1) & (closest < _DIP * np.minimum(sizes[:-1], sizes[1:]))
    dips &= is_clear[:-1] & is_clear[1:] & (gaps > _CLOSEST * omega[1:])
    # A point twice as far from the nearer end brackets the zero. Beside a pole the chord is too
    # steep to tell where it is, so the middle joins them.
    bracket = np.where(shares < 0.5, 2 * shares, 2 * shares - 1)
    return (omega[:-1] + np.array([shares, bracket, 0.5 + 0 * gaps]) * gaps)[:, dips].ravel()


def beside_maxima(omega: Array, errors: Array, least: float) -> Array:
    """The middle of each interval beside a local maximum above `least` that is not resolved."""
    omega, errors = omega[errors > 0], errors[errors > 0]
    peaks = local_maxima(errors)
    peaks = peaks[errors[peaks] > least]
    neighbours = np.clip([peaks - 1, peaks + 1], 0, len(omega) - 1)
    is_steep = errors[neighbours] < _RESOLVED * errors[peaks]
    closest = np.where((peaks > 0) & (peaks < len(omega) - 1), _CLOSEST, _SLOPE)
    is_steep &= abs(omega[neighbours] - omega[peaks]) > closest * omega[peaks]
    # A near neighbour can be high only because it is near, so both sides are halved.
    middles = ((omega[neighbours] + omega[peaks]) / 2)[:, is_steep.any(axis=0)]
    return np.setdiff1d(middles[:, :_MOST_PEAKS], omega)


def between(omega: Array, errors: Array, sizes: Array, least: float) -> Array:
    """The middle of each interval in which a pointwise error above `least` can hide.

    That is where the response's `sizes` change quickly, and the misfit at one end is that large
    beside the size at the other.
    """
    smaller, larger = (f(sizes[:-1], sizes[1:]) for f in (np.minimum, np.maximum))
    misfits = np.maximum((errors * sizes)[:-1], (errors * sizes)[1:])
    is_open = (
        (misfits > least * smaller) & (larger > _STEEP * smaller) & (errors[:-1] * errors[1:] > 0)
    )
    is_open &= np.diff(omega) > _CLOSEST * omega[1:]
    return ((omega[:-1] + omega[1:]) / 2)[is_open]


def local_maxima(values: Array) -> Array:
    """Their indices, from the highest down."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    maxima = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return maxima[np.argsort(-values[maxima], kind="stable")]
