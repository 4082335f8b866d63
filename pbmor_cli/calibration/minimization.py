"""The Levenberg–Marquardt method in the unit cube, from several starts.

A step δ minimises ‖J δ − r‖² + λ ‖δ‖² within the bounds. The starts advance side by side, because
a batch of samples costs the integrator little more than one. The weights follow the residuals at
every step. SciPy's `least_squares` can do neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from pbmor_cli.arrays import Array
from pbmor_cli.calibration.misfit import Linearization, Misfit
from pbmor_cli.calibration.thinning import thinned
from pbmor_cli.simulation import SimulationSettings

MOST_ITERATIONS = 60
# The starts are the best of this many times as many points.
_SCREENED = 8
# A step that promises to gain less than this is shorter than 0.015 standard errors.
_NEGLIGIBLE_GAIN = 1e-4
# λ as a share of the largest eigenvalue of JᵀJ. The last is as small as J is accurate.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-14
# Of the minima under a thinned input, those are refined that differ by this share of a range,
# and whose RMS misfit is within the second share of the best one's.
_SAME_MINIMUM, _RIVAL = 1e-2, 0.5
_LOOSEST_TOLERANCE = SimulationSettings.tolerance


@dataclass
class Descent:
    """The best that one start has reached."""

    best: Linearization
    damping: float
    has_converged: bool = False

    def step(self, damping: float) -> tuple[Array, float]:
        """The next point, and the gain in cost that the linearisation promises there."""
        (J, r), z = self.best.weighted, self.best.point
        if not (size := np.linalg.norm(J, 2)):
            return z, 0.0
        stacked = np.vstack([J / size, np.sqrt(damping) * np.eye(len(z))])
        target = np.append(r / size, np.zeros(len(z)))
        change = lsq_linear(stacked, target, (-z, 1 - z), "bvls", tol=1e-15).x
        return (z + change).clip(0, 1), float((J @ change) @ (r - J @ change / 2))

    def advance(self, trial: Linearization | None, promised: float) -> None:
        gain = self.best.cost - trial.cost if trial else -np.inf
        if trial and gain > 0:
            self.best = trial
        if gain > promised / 2:
            self.damping = max(self.damping / 30, _LEAST_DAMPING)
        elif gain < promised / 4:
            self.damping *= 10
            promised = self.step(self.damping)[1]
            self.has_converged = promised < _NEGLIGIBLE_GAIN
        self.has_converged |= self.step(_LEAST_DAMPING)[1] < _NEGLIGIBLE_GAIN


def minimize(
    misfit: Misfit, starts: int, announce: Callable[[str], None]
) -> tuple[Misfit, list[Descent]]:
    """The misfit at a sufficient tolerance, and where the starts end on it, best first.

    The list is empty if the model can be simulated at none. A model that is not linear takes steps
    through every row of the log, so its minima are first found under a thinned input.
    """
    rough = misfit
    if not misfit.system.is_linear and (signal := thinned(misfit.log.signal)):
        rough = replace(
            misfit, log=replace(misfit.log, signal=signal), tolerance=_LOOSEST_TOLERANCE
        )
    announce("choosing starts")
    points = _spread_points(len(misfit.free), _SCREENED * starts)
    costs = rough.costs(points)
    chosen = [points[k] for k in np.argsort(costs)[:starts] if np.isfinite(costs[k])]
    descents = _descend(rough, chosen, _FIRST_DAMPING, announce)
    if rough is misfit or not descents:
        return misfit, descents
    best, log = descents[0].best, misfit.log
    minima: list[Array] = []
    for each in (x.best for x in descents):
        is_new = all(abs(each.point - point).max() > _SAME_MINIMUM for point in minima)
        if is_new and each.cost < best.cost + _RIVAL * log.counts.sum():
            minima.append(each.point)
    # The integration need be no finer than the error of the mean of an output's readings.
    resolved = (best.noise / log.peaks / np.sqrt(log.counts.clip(1)))[log.counts > 0].min()
    misfit = replace(misfit, tolerance=float(resolved.clip(misfit.tolerance, _LOOSEST_TOLERANCE)))
    announce("fitting to every row")
    return misfit, _descend(misfit, minima, descents[0].damping, announce)


def _descend(
    misfit: Misfit, points: list[Array], damping: float, announce: Callable[[str], None]
) -> list[Descent]:
    first = misfit.linearizations(np.array(points)) if points else []
    descents = [Descent(x, min(damping, _FIRST_DAMPING)) for x in first if x]
    for iteration in range(1, MOST_ITERATIONS + 1):
        if not (active := [each for each in descents if not each.has_converged]):
            break
        announce(f"fitting, step {iteration}")
        targets, promises = zip(*(each.step(each.damping) for each in active), strict=True)
        trials = misfit.linearizations(np.array(targets))
        for each, trial, promised in zip(active, trials, promises, strict=True):
            each.advance(trial, promised)
    return sorted(descents, key=lambda each: each.best.cost)


def _spread_points(dimension: int, count: int) -> Array:
    """The centre, and a Latin hypercube. The seed is fixed, so that a fit can be repeated."""
    levels = np.tile((np.arange(count - 1) + 0.5) / (count - 1), (dimension, 1))
    return np.vstack([np.full(dimension, 0.5), np.random.default_rng(0).permuted(levels, axis=1).T])
