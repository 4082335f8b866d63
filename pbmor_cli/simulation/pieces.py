"""The inputs as polynomials on the pieces between the output times and the inputs' own edges.

A table's pieces are straight. A formula's panels are halved until a polynomial of degree 7 through
the Gauss points follows it far below the tolerance. An input that multiplies the state must be
constant on each panel, at one of a few levels.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from pbmor_cli import limits
from pbmor_cli.arrays import Array
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.problem import InitialValueProblem
from pbmor_cli.simulation.radau import gauss_rule
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.signals import distinct_times
from pbmor_cli.simulation.states import blocks

# A formula is followed by polynomials with this many coefficients, to this share of the tolerance.
_COEFFICIENTS, _INPUT_ACCURACY = 8, 1e-5
# That takes about five halvings of a panel, unless the formula is singular or lost in rounding.
_MOST_HALVINGS = 8
# A coefficient below this share of that accuracy is left out, which saves its work.
_DROPPED = 0.01
# Each level costs an eigenvalue problem.
_MOST_LEVELS = 8
# Values that agree to this share of the input's peak are one level, summed in another order.
_SAME_LEVEL = 2.0**-44


class Pieces(NamedTuple):
    """The loads on consecutive pieces, and the output times at their ends."""

    level: int  # of the inputs that multiply the state
    lengths: Array  # the distinct ones
    kinds: Array  # (pieces,): which of them each piece has
    coefficients: sp.csr_array  # a row for each piece, and a column for each length, power and load
    times: slice  # of the output times
    knots: Array  # at which of the pieces' ends those lie, where 0 is the start of the first
    values: Array  # (times, loads): just after them
    derivative: Callable[[int], Array]  # of those, of the first order or more


class Loads:
    """What drives the modes: the constant 1, and the change of the inputs at each delay.

    `levels` (L, m) are the values that the inputs which multiply the state switch between.
    """

    def __init__(
        self, equation: InitialValueProblem, forcing: Forcing, settings: SimulationSettings
    ) -> None:
        self.change, self.times = forcing.minus(equation.start.inputs), settings.times
        self.delays = sorted({term.delay for term in equation.inputs + equation.feedthrough})
        peaks = forcing.peaks + abs(equation.start.inputs)
        self.peaks: Array = np.append(1.0, np.tile(peaks, len(self.delays)))
        is_table = settings.signal.is_piecewise_linear
        starts = (forcing.edges[x] for x in blocks(0, len(forcing.edges) - 1, 8 * len(peaks)))
        self.count = (
            1 + any(forcing.after(t, 1).any() for t in starts) if is_table else _COEFFICIENTS
        )
        self.accuracy = (
            np.finfo(float).eps * len(forcing.edges)
            if is_table
            else _INPUT_ACCURACY * settings.tolerance
        )
        self._points, _ = gauss_rule(self.count)
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * self._points - 1, self.count - 1))
        self._to_powers = np.array(
            [
                [(-1) ** (j + k) * math.comb(j, k) * math.comb(j + k, k) for j in range(self.count)]
                for k in range(self.count)
            ]
        )
        self.levels, self._switches, self._numbers = self._switching(equation, forcing)
        # The ends of the pieces. There are none if the inputs are not of that kind.
        self.knots = np.empty(0)
        if len(self.levels):
            edges = np.append(np.add.outer(self.delays, forcing.edges), self._switches)
            edges = np.concatenate([[0.0], distinct_times(edges, forcing.span), [forcing.span]])
            if (found := edges if is_table else self._resolved(edges)) is not None:
                self.knots = self._with_output_times(found)

    def level_at(self, time: float) -> int:
        """The number of the level that holds just after a time."""
        return int(self._numbers[self._switches.searchsorted(time + self.change.nudge, "right")])

    def pieces(self, modes: int) -> Iterator[Pieces]:
        """A few at a time, so that memory does not grow with the number of modes and pieces."""
        knots, width = self.knots, self.count * len(self.peaks)
        places = knots.searchsorted(self.times)
        cuts = np.unique(
            [0, *knots.searchsorted(self._switches - self.change.nudge), len(knots) - 1]
        )
        for some in (
            x for ends in pairwise(cuts.tolist()) for x in blocks(*ends, modes * width // 4)
        ):
            starts, ends = knots[some], knots[some.start + 1 : some.stop + 1]
            series = self._series(starts, ends)
            series[abs(series) < _DROPPED * self.accuracy * self.peaks] = 0
            powers = self._to_powers @ series
            lengths, kinds = np.unique(ends - starts, return_inverse=True)
            rows, columns = np.nonzero(flat := powers.reshape(len(kinds), width))
            entries = flat[rows, columns], (rows, kinds[rows] * width + columns)
            is_last = some.stop == len(knots) - 1
            times = slice(*places.searchsorted([some.start, some.stop + is_last]).tolist())
            values = np.vstack([powers[:, 0], powers[-1].sum(axis=0)])
            at = places[times] - some.start
            matrix = sp.csr_array(entries, (len(kinds), len(lengths) * width))
            derivative = cache(partial(self._derivative, self.times[times]))
            level = self.level_at(starts[0])
            yield Pieces(level, lengths, kinds, matrix, times, at, values[at], derivative)

    def _switching(
        self, equation: InitialValueProblem, forcing: Forcing
    ) -> tuple[Array, Array, Array]:
        """The levels or none, the times of the switches, and the levels' numbers in turn."""
        edges, m = forcing.edges, len(forcing.peaks)
        multiplies = np.array([any(t.channel == j for t in equation.bilinear) for j in range(m)])
        if not multiplies.any():
            return np.zeros((1, m)), np.empty(0), np.zeros(1, int)
        unit, found = _SAME_LEVEL * (forcing.peaks + (forcing.peaks == 0)), []
        for some in blocks(0, len(edges) - 1, self.count * m):
            times = (
                edges[some, None]
                + np.diff(edges[some.start : some.stop + 1])[:, None] * self._points
            )
            values = forcing.at(times.ravel()).reshape(*times.shape, m) * multiplies
            if not (np.ptp(values, axis=1) <= unit).all():
                return np.empty((0, m)), np.empty(0), np.empty(0)
            found.append(values[:, 0])
        values = np.vstack(found)
        _, firsts, numbers = np.unique(np.round(values / unit), True, True, axis=0)
        changes = np.flatnonzero(np.diff(numbers)) + 1
        levels = values[firsts if len(firsts) <= _MOST_LEVELS else firsts[:0]]
        return levels, edges[changes], numbers[np.append(0, changes)]

    def _derivative(self, times: Array, order: int) -> Array:
        parts = (self.change.after(times - delay, order) for delay in self.delays)
        return np.column_stack([np.zeros(len(times)), *parts])

    def _series(self, starts: Array, ends: Array) -> Array:
        """(pieces, count, loads): the Legendre coefficients."""
        times = (starts[:, None] + (ends - starts)[:, None] * self._points).ravel()
        parts = (self.change.at(times - delay) for delay in self.delays)
        values = np.column_stack([np.ones(len(times)), *parts]).reshape(len(starts), self.count, -1)
        # Differences, so that a constant has exactly one coefficient.
        series = self._to_legendre @ (values - values[:, :1])
        series[:, 0] += values[:, 0]
        return series

    def _resolved(self, edges: Array) -> Array | None:
        """The edges, with panels halved until the last coefficients are negligible on each."""
        starts, ends, found = edges[:-1], edges[1:], [edges]
        for _ in range(_MOST_HALVINGS):
            tails = abs(self._series(starts, ends)[:, -2:])
            if not (rough := ~(tails <= self.accuracy * self.peaks).all(axis=(1, 2))).any():
                return np.sort(np.concatenate(found))
            found.append(middles := (starts[rough] + ends[rough]) / 2)
            starts, ends = np.append(starts[rough], middles), np.append(middles, ends[rough])
            if len(starts) > limits.TIME_STEPS.most:
                break
        return None

    def _with_output_times(self, edges: Array) -> Array:
        """An edge that differs from an output time by rounding gives way to it."""
        nudge, times = self.change.nudge, self.times
        following = times[times.searchsorted(edges - nudge)]
        own = edges[(following > edges + nudge) | ((edges == 0) & (times[0] > 0))]
        return np.sort(np.concatenate([times, own]), kind="stable")
