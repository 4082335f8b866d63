"""Breakpoints and step limits: where steps must end, and how long they can be.

A step is accurate only where the solution is smooth. So steps end at the jumps and kinks of the
input, and at the discontinuities that these and the start propagate through the delays: one at t
causes another at t + τ, a derivative smoother in a retarded equation and as sharp in a neutral one.
MATLAB's manual describes the same tracking for dde23, in "Solving Delay Differential Equations".
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import SingularError
from pbmor_cli.model.time_form import highest_derivative
from pbmor_cli.simulation.averaging import averaging_step
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.panels import distinct_times
from pbmor_cli.simulation.problem import (
    InitialValueProblem,
)
from pbmor_cli.simulation.unstable_modes import growth_step

# A longer step could average away a detail of the input, unseen by the error estimate.
_PANELS_IN_STEP = 2
# Each pass through a delay smooths a kink. After this many, the error estimate can deal with it.
_GENERATIONS = 5
# Several delays multiply the breakpoints. Past this many, rejected steps find them more cheaply.
_MOST_BREAKPOINTS = 5_000
# A jump that comes back unsmoothed is followed until it is this share of the tolerance.
_FADED = 1e-4
# The first step after a jump, as a share of the span, where a long one could hide a transient.
_AFTER_JUMP = 2.0**-14
# The same where an output is a second derivative of what jumps, as rounding then grows as 1 / h².
_AFTER_JUMP_IF_DIFFERENCED = 2.0**-9


@dataclass(frozen=True, eq=False)
class StepLimits:
    breakpoints: list[float]  # increasing, from 0 to the span: the solution is smooth between them
    panel_edges: list[float]  # of the input, as far as steps must follow it
    longest: float
    first_steps: dict[float, float]  # the longest step from a time at which the input jumps
    growth_step: float  # the longest step that does not damp an unstable mode
    unit: float  # steps are this times a power of two, so that factors serve again

    @property
    def span(self) -> float:
        return self.breakpoints[-1]

    def rounded(self, step: float) -> float:
        """The longest length of the form unit · 2^k that does not exceed `step`."""
        return self.unit * 2.0 ** math.floor(math.log2(step / self.unit) + 1e-6)

    def are_breakpoints(self, times: Array) -> Array:
        points = self.breakpoints
        return np.array([points[bisect_right(points, time) - 1] == time for time in times.tolist()])

    def steps_ahead(self, start: float, length: float, count: int) -> Array:
        """A mesh of up to `count` steps of at most `length`. It ends at a jump of the input."""
        mesh = [start, self._end_of_step(start, length)]
        while len(mesh) <= count and mesh[-1] < self.span and mesh[-1] not in self.first_steps:
            mesh.append(self._end_of_step(mesh[-1], length))
        return np.array(mesh)

    def _end_of_step(self, start: float, length: float) -> float:
        edge = bisect_right(self.panel_edges, start) + _PANELS_IN_STEP - 1
        reach = self.panel_edges[edge] - start if edge < len(self.panel_edges) else math.inf
        length = min(length, self.longest, reach)
        stop = self.breakpoints[bisect_right(self.breakpoints, start)]
        if stop - start <= length * (1 + 1e-6):
            return stop
        length = self.rounded(length)
        # No sliver is left before the breakpoint.
        return (start + stop) / 2 if stop - start < 1.25 * length else start + length


def step_limits(
    equations: Sequence[InitialValueProblem], forcing: Forcing, times: Array, tolerance: float
) -> StepLimits:
    """The limits for steps that all `equations` share, given the output `times`."""
    span = forcing.span
    lags = np.array(sorted({0.0, *(term.delay for each in equations for term in each.inputs)}))
    windows = [averaging_step(equation, forcing, tolerance) for equation in equations]
    if all(windows):
        breaks, edges, longest = np.empty(0), np.empty(0), min(filter(None, windows))
    else:
        breaks, edges, longest = forcing.breaks, forcing.edges[1:-1], span / 4
    delays = np.array([0.0, *{delay for equation in equations for delay in equation.state_delays}])
    generations = max(_generations(equation, forcing, tolerance) for equation in equations)

    def propagated(sources: Array) -> Array:
        """The times after 0 at which the start and the `sources` are felt, through all delays."""
        felt = distinct_times(np.add.outer(lags, np.append(0.0, sources)).ravel(), span)
        for _ in range(generations):
            more = distinct_times(np.add.outer(delays, np.append(0.0, felt)).ravel(), span)
            if len(more) == len(felt) or len(more) > _MOST_BREAKPOINTS:
                break
            felt = more
        return felt

    breakpoints = np.append(propagated(breaks), span)
    first_steps = {}
    if any(map(_hides_transients, equations)):
        excess = max(highest_derivative(e.outputs) - e.continuous_derivatives for e in equations)
        share = _AFTER_JUMP if excess < 2 else _AFTER_JUMP_IF_DIFFERENCED
        first_steps = _first_steps(propagated(forcing.jumps), breakpoints, times, share)
    return StepLimits(
        [0.0, *breakpoints.tolist()],
        distinct_times(np.add.outer(lags, edges).ravel(), span).tolist(),
        longest,
        first_steps,
        min(growth_step(equation, forcing) for equation in equations),
        min((delay for equation in equations for delay in equation.state_delays), default=span),
    )


def _hides_transients(equation: InitialValueProblem) -> bool:
    """Whether the state may jump, or an output magnifies fast motion by differentiating it."""
    return equation.continuous_derivatives < 1 or highest_derivative(equation.outputs) > 0


def _generations(equation: InitialValueProblem, forcing: Forcing, tolerance: float) -> int:
    """Through how many delays a jump must be followed.

    A neutral or an algebraic equation passes it on unsmoothed, times the gain of the delayed terms
    at high frequency. A random jump, sent round that loop, shows when it has faded.
    """
    delayed = [term for term in equation.dynamics if term.delay]
    if not delayed or (
        highest_derivative(delayed) < equation.order and equation.constraints.leading
    ):
        return _GENERATIONS
    s = 1e3 / equation.state_delays[0]
    try:
        solve = equation.constraints.factorize_at(s).solve_unchecked
    except SingularError:
        return _MOST_BREAKPOINTS
    rng = np.random.default_rng(0)
    jump, size = rng.standard_normal(equation.size), 1.0
    for count in range(int(min(forcing.span / equation.state_delays[0], _MOST_BREAKPOINTS))):
        jump = jump / np.abs(jump).max()
        returns = [solve(term.weight(s, forcing.peaks) * (term.matrix @ jump)) for term in delayed]
        # Jumps through different delays arrive apart, so they do not cancel.
        size *= sum(float(np.abs(each).max()) for each in returns)
        jump = rng.uniform(0.5, 1, len(returns)) @ np.array(returns)
        if size < _FADED * tolerance:
            return count + _GENERATIONS
    return _MOST_BREAKPOINTS


def _first_steps(
    jumps: Array, breakpoints: Array, times: Array, share: float
) -> dict[float, float]:
    """Short steps from 0 and from each jump, which end before the next output time."""
    span = breakpoints[-1]
    margin = 1e-12 * span
    starts = np.append(0.0, breakpoints[np.searchsorted(breakpoints, jumps - margin)])
    following = times[np.searchsorted(times, starts + margin).clip(max=len(times) - 1)]
    steps = ((following - starts) / 2).clip(margin, share * span)
    return dict(zip(starts.tolist(), steps.tolist(), strict=True))
