"""The largest errors in frequency.

The modal forms locate the peaks: on a grid with extra points around the poles and zeros of both
models, and then by zooming in. Each reported error comes from direct solves at such a peak.
"""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.campaign.pair import VANISHED, Finding, Pair

Response = Callable[[np.ndarray], np.ndarray]

# A misfit below this share of the band's peak is rounding, and is promised nothing.
ROUNDING = 1e-13
# Distances from a pole's frequency, in units of its half-width.
AROUND_POLE = np.array([0, *(sign * k for k in (0.5, 1, 2, 5, 15, 50) for sign in (-1, 1))])
# Each zoom narrows a bracket fourfold. Seven resolve a damping ratio of 1e-6 from the grid.
ZOOMS = 7


def G1_error(pair: Pair, inputs: Sequence[float] | float = 0.0) -> Finding:
    """The pointwise relative error, with the inputs in the bilinear terms held constant."""
    (full, reduced), omega = _responses(pair, inputs)
    zeros = [_peaks(lambda w, G=G: -_norm(G(w)), omega, 40) for G in (full, reduced)]
    omega = np.unique(np.concatenate([omega, *zeros]))
    peak = _norm(full(omega)).max()
    omega = _peaks(lambda w: _relative(full(w), reduced(w), peak), omega, 12)[:3]
    errors = _relative(*(G(omega) for G in _direct(pair, inputs)), peak)
    held = f", inputs held at {pair.held(inputs)}" if any(pair.held(inputs)) else ""
    return pair.finding(errors.max(), f"{omega[errors.argmax()]:.9g} rad/s{held}")


def channels_error(pair: Pair) -> Finding:
    """The error of each entry of G1 over that entry's peak."""
    (full, reduced), omega = _responses(pair, 0.0)
    peaks = abs(full(omega)).max(axis=0)
    if pair.is_field:
        peaks = peaks.max(axis=0)
    peaks[peaks <= VANISHED * peaks.max()] = np.inf

    def error(G: np.ndarray, approximation: np.ndarray) -> np.ndarray:
        return (abs(G - approximation) / peaks).max(axis=(1, 2))

    omega = _peaks(lambda w: error(full(w), reduced(w)), omega, 12)[:3]
    errors = error(*(G(omega) for G in _direct(pair, 0.0)))
    return pair.finding(errors.max(), f"{omega[errors.argmax()]:.9g} rad/s")


def G2_error(pair: Pair) -> Finding:
    """The pointwise relative error of G2: on a grid of pairs, then along each axis in turn."""
    full, reduced = pair.modal(0.0)
    _, line = _responses(pair, 0.0)
    resonances = np.concatenate([full.poles.imag, reduced.poles.imag])
    zeros = _peaks(lambda w: -_norm(full.G1(w)), line, 20)
    omega = _in_band(pair, np.geomspace(*pair.band, 40), resonances, zeros)
    G = full.G2(omega, omega)
    peak = _norm(G).max()
    errors = _relative(G, reduced.G2(omega, omega), peak)

    def along(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _relative(full.G2(first, second), reduced.G2(first, second), peak).ravel()

    first, second = omega[np.argwhere(errors == errors.max())[0], None]
    first = _peaks(lambda w: along(w, second), np.union1d(line, first), 4)[:1]
    second = _peaks(lambda w: along(first, w), np.union1d(line, second), 4)[:1]
    error = _relative(*(model.G2(*first, *second, pair.sample) for model in pair.models), peak)
    return pair.finding(error, f"{first[0]:.9g} and {second[0]:.9g} rad/s")


def modal_error(pair: Pair, inputs: Sequence[float] | float) -> float:
    """How far the modal forms are from direct solves, relative to each output's response."""
    omega = np.geomspace(*pair.band, 3)
    errors = []
    for modal, direct in zip(pair.modal(inputs), _direct(pair, inputs), strict=True):
        G = direct(omega)
        errors.append(abs(modal.G1(omega) - G).max(axis=(0, 2)) / abs(G).max(axis=(0, 2)))
    return float(np.max(errors))


def _responses(pair: Pair, inputs: Sequence[float] | float) -> tuple[list[Response], np.ndarray]:
    """G1 of both models, and the frequencies at which to scan it."""
    grid = np.geomspace(*pair.band, 300)
    if pair.full.has_delay:
        return _direct(pair, inputs), grid
    forms = pair.modal(inputs)
    poles = np.concatenate([modal.poles for modal in forms])
    poles = poles[poles.imag > abs(poles.real)]
    around = poles.imag[:, None] + poles.real[:, None] * AROUND_POLE
    return [modal.G1 for modal in forms], _in_band(pair, grid, around.ravel())


def _direct(pair: Pair, inputs: Sequence[float] | float) -> list[Response]:
    held = pair.held(inputs)
    return [
        lambda omega, model=model: np.array([model.G1(w, pair.sample, held) for w in omega])
        for model in pair.models
    ]


def _in_band(pair: Pair, *parts: np.ndarray) -> np.ndarray:
    omega = np.unique(np.clip(np.concatenate(parts), *pair.band))
    # Both models have nearly the same poles, and twin points would make brackets of no width.
    return omega[np.diff(omega, append=np.inf) > 1e-7 * omega]


def _peaks(function: Response, omega: np.ndarray, count: int) -> np.ndarray:
    """Where the `count` highest local maxima on the grid truly lie, the highest first."""
    values = np.pad(function(omega), 1, constant_values=-np.inf)
    found = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    found = found[np.argsort(-values[found + 1])[:count]]
    rows = np.arange(len(found))
    low, best, high = (omega[np.clip(found + k, 0, len(omega) - 1)] for k in (-1, 0, 1))
    for _ in range(ZOOMS):
        points = np.vstack([np.linspace(low, best, 5)[:-1], np.linspace(best, high, 5)]).T
        values = function(points.ravel()).reshape(points.shape)
        # At an end of the band the first points coincide, and the last of them has the bracket.
        index = np.maximum(values.argmax(axis=1), 4 * (low == best))
        low, best, high = (points[rows, np.clip(index + k, 0, 8)] for k in (-1, 0, 1))
    return best[np.argsort(-values.max(axis=1))]


def _relative(G: np.ndarray, approximation: np.ndarray, peak: float) -> np.ndarray:
    misfit = _norm(G - approximation)
    return np.where(misfit <= ROUNDING * peak, 0, misfit / _norm(G))


def _norm(G: np.ndarray) -> np.ndarray:
    """The spectral norm over the last two axes."""
    if 1 in G.shape[-2:]:
        return np.linalg.norm(G, axis=(-2, -1))
    return np.sqrt(np.linalg.eigvalsh(G @ G.conj().swapaxes(-1, -2))[..., -1])
