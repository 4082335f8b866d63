"""The projection bases that interpolate along given chains.

V spans the right vectors X of every chain and W the left vectors Y (analysis/recurrence.py). By
Theorems 1 to 3 of Benner, Gugercin and Werner, Wᴴ(·)V then matches the transfer functions there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pbmor_cli.analysis.recurrence import Recurrence, convergence_radii
from pbmor_cli.analysis.resolvent import Resolvent
from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError
from pbmor_cli.model.system import System
from pbmor_cli.parallel import SERIAL, Runner
from pbmor_cli.progress import Progress, silent
from pbmor_cli.reduction.basis import (
    equally_wide,
    isolate_held_rows,
    orthonormal_basis,
    unit_columns,
)
from pbmor_cli.reduction.batches import WorkGroup, batches
from pbmor_cli.reduction.chains import InterpolationSettings
from pbmor_cli.reduction.conditions import Condition
from pbmor_cli.reduction.duality import sides_coincide
from pbmor_cli.reduction.hermite import level_vectors
from pbmor_cli.reduction.plan import Level, Plan, plan_chains


@dataclass(frozen=True)
class Bases:
    """Orthonormal n × r bases. W is None where it equals V."""

    V: Array
    W: Array | None
    conditions: tuple[Condition, ...]
    factorizations: int


def interpolate(
    system: System,
    settings: InterpolationSettings,
    *,
    runner: Runner = SERIAL,
    progress: Progress = silent,
) -> Bases:
    """The bases for `settings`. Chains that share no factorisation run side by side."""
    plans = plan_chains(system, settings)
    two_bases = settings.projection == "two-sided"
    if settings.projection in ("two-sided", "merged") and sides_coincide(system, settings):
        plans, two_bases = [replace(plan, left=()) for plan in plans], False
    progress("Analysing the matrix", 0, None)
    work = batches(system, [(plan, plan.points, plan.chain.sample) for plan in plans])
    task_bytes = max(
        batch.most_alive * system.pencil.factor_bytes
        + 24 * system.order * sum(sum(plan.widths) for plan in batch.items)
        for batch in work
    )
    right: list[Array] = []
    left = [] if two_bases else right
    factorizations = 0
    progress("Interpolating", 0, len(work))
    tasks = [(batch, settings.real) for batch in work]
    for done, found in enumerate(runner.map(_columns, system, tasks, task_bytes=task_bytes), 1):
        right += found.right
        left += found.left
        factorizations += found.factorizations
        progress("Interpolating", done, len(work))

    V, W = _basis(right, settings), None
    if two_bases:
        V, W = equally_wide(V, _basis(left, settings))
        W = isolate_held_rows(W, system.K.matrices)
    V = isolate_held_rows(V, system.K.matrices)
    conditions = dict.fromkeys(condition for plan in plans for condition in plan.conditions)
    return Bases(V, W, tuple(conditions), factorizations)


class _Columns(NamedTuple):
    right: list[Array]
    left: list[Array]
    factorizations: int


def _columns(system: System, task: tuple[WorkGroup[Plan], bool]) -> _Columns:
    batch, real = task
    resolvent, right, left = Resolvent(system), list[Array](), list[Array]()
    # Where chains share a level, the one with most derivatives spans the others' vectors too.
    highest: dict[object, int] = {}
    for plan in batch.items:
        for level in plan.right + plan.left:
            key = _identity(plan, level)
            highest[key] = max(level.stage.order, highest.get(key, 0))
    for plan in batch.using(resolvent):
        sample = plan.chain.sample
        radii = convergence_radii(system, sample, resolvent.solve, plan.stages)
        recurrence = Recurrence(system, sample, resolvent.solve, plan.chain.directions, radii)
        for columns, levels in ((right, plan.right), (left, plan.left)):
            needed = (x for x in levels if x.stage.order == highest[_identity(plan, x)])
            columns += unit_columns((V for x in needed for V in level_vectors(recurrence, x)), real)
    return _Columns(right, left, resolvent.factorizations)


def _identity(plan: Plan, level: Level) -> object:
    """All that decides a level's vectors, but for the number of derivatives."""
    return level.stage.s, level[1:], plan.chain.directions, *plan.chain.sample.items()


def _basis(columns: list[Array], settings: InterpolationSettings) -> Array:
    if not columns:
        raise InputError(
            "a basis would be empty: B or C is zero at every point, or no chain has points on a "
            "side that the projection needs."
        )
    return orthonormal_basis(columns, settings.rank_tolerance)
