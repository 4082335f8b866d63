"""Every promised condition, recomputed from the full and the reduced model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg as la

from pbmor_cli.analysis.recurrence import Directions, Recurrence, Solve, convergence_radii
from pbmor_cli.analysis.resolvent import Resolvent
from pbmor_cli.arrays import Array
from pbmor_cli.errors import NumericalError
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.parallel import SERIAL, Runner
from pbmor_cli.progress import Progress, silent
from pbmor_cli.reduction.batches import WorkGroup, batches
from pbmor_cli.reduction.conditions import Condition

# Half the digits: conditions hold exactly, but a solve may lose the other half to conditioning.
DEFAULT_BOUND = 1e-8
# The relative change that stands for the rounding of one solve and of one basis vector.
_SOLVE_PERTURBATION = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Check:
    """A condition and its relative residual in the Frobenius norm.

    `rounding` is how far rounding alone moves the full model's value. It is measured only where
    the residual is past the bound.
    """

    condition: Condition
    residual: float
    rounding: float | None
    passed: bool


def verify(
    full: System,
    reduced: System,
    conditions: Sequence[Condition],
    bound: float = DEFAULT_BOUND,
    *,
    runner: Runner = SERIAL,
    progress: Progress = silent,
) -> tuple[Check, ...]:
    """A condition passes if its residual is within `bound`, or within its rounding level.

    The result has one check for each of `conditions`, in their order.
    """
    if not conditions:
        return ()
    work = batches(full, list(_related(conditions)))
    task_bytes = max(batch.most_alive for batch in work) * full.pencil.factor_bytes
    checks: dict[Condition, Check] = {}
    for found in runner.map(_check_batch, (full, reduced, bound), work, task_bytes=task_bytes):
        checks |= {check.condition: check for check in found}
        progress("Verifying", len(checks), len(conditions))
    return tuple(checks[condition] for condition in conditions)


def _related(
    conditions: Sequence[Condition],
) -> Iterator[tuple[list[Condition], set[complex], Sample]]:
    """Runs of conditions at one sample, each sharing a frequency with those before it."""
    run, points = [conditions[0]], set(conditions[0].points)
    for condition in conditions[1:]:
        if condition.sample != run[0].sample or points.isdisjoint(condition.points):
            yield run, points, run[0].sample
            run, points = [], set()
        run.append(condition)
        points.update(condition.points)
    yield run, points, run[0].sample


def _check_batch(
    models: tuple[System, System, float], batch: WorkGroup[list[Condition]]
) -> list[Check]:
    full, reduced, bound = models
    resolvent, checks = Resolvent(full), []
    for run in batch.using(resolvent):
        sample = run[0].sample
        stages = {stage for condition in run for stage in condition.path}
        radii = convergence_radii(full, sample, resolvent.solve, stages)
        exact = _evaluator(full, sample, resolvent.solve, radii)
        rounded = _evaluator(full, sample, partial(_rounded_solve, resolvent), radii)
        approximate = _evaluator(reduced, sample, Resolvent(reduced).solve, radii)
        checks += [_check(c, exact(c), approximate(c), rounded, bound) for c in run]
    return checks


def _evaluator(
    system: System, sample: Sample, solve: Solve, radii: dict[complex, float]
) -> Callable[[Condition], Array]:
    @cache
    def recurrence(directions: Directions) -> Recurrence:
        return Recurrence(system, sample, solve, directions, radii)

    def value(condition: Condition) -> Array:
        mu = tuple(condition.parameters.count(p.name) for p in system.parameters)
        return recurrence(condition.directions).transfer(condition.path, mu)

    return value


def _check(
    condition: Condition, G: Array, G_r: Array, rounded: Callable[[Condition], Array], bound: float
) -> Check:
    misfit, size = _norm(G - G_r), _norm(G)
    if misfit <= bound * size:
        return Check(condition, misfit and misfit / size, None, True)
    noise = _norm(rounded(condition) - G)
    if size <= noise:
        # The value is zero to rounding. Its scale is the size it would have without cancellation.
        size = noise / _SOLVE_PERTURBATION
    size = size or misfit
    return Check(condition, misfit / size, noise / size, misfit <= max(bound * size, noise))


def _rounded_solve(
    resolvent: Resolvent, s: complex, sample: Sample, rhs: Array, adjoint: bool
) -> Array:
    """A solve as rounding might leave it: with K's entries changed, then kept in a dense basis."""
    x, K = resolvent.solve(s, sample, rhs, adjoint), resolvent.system.K
    reach = K.mapped(K.shape, abs).apply(np.abs(K.weights(s, sample)), np.abs(x), adjoint)
    # An uneven change, because an even one keeps a symmetry that makes the value zero.
    uneven = np.linspace(0, 2, len(x))[:, None]
    drift = resolvent.solve(s, sample, uneven * reach * np.sign(x), adjoint)
    spread = np.random.default_rng(0).standard_normal(x.shape) * np.abs(x).max(axis=0)
    return x + _SOLVE_PERTURBATION * (drift + spread)


def _norm(values: Array) -> float:
    if not np.isfinite(values).all():
        raise NumericalError("a transfer function overflows. Rescale the inputs or the outputs.")
    # BLAS scales the entries first, so tiny values do not underflow.
    return float(la.norm(values.ravel()))
