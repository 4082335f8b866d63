"""Bases that make the worst error over a set of cases small, by Lawson's iteration.

A decomposition of snapshots minimises a weighted sum of errors in the states. Lawson's iteration
turns that into the worst error in the outputs: each step multiplies every snapshot's weight by a
power of the error that it answers for.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.lyapunov import gramian_factor
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.reduction.auto.bases import Bases, Subspace, Variant
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.snapshots import Cases, Errors, Snapshots
from pbmor_cli.reduction.auto.stabilization import deflated, unstable_modes, with_infinite_poles
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.clock import Clock
from pbmor_cli.reduction.promise.measures import Goal, largest_of
from pbmor_cli.reduction.promise.sweeps import Family

# The weights of the right and of the left snapshots, by the errors that they answer for.
Weights: TypeAlias = tuple[Array, Array]
UNWEIGHTED: Weights = np.empty(0), np.empty(0)

# An error falls as the product of a right and a left weight, so the exact step would be 1/2. Part
# of it does not oscillate.
_STEP = 0.3
# An error below this share of the worst counts as this much, so no weight collapses in one step.
_LEAST_SHARE = 1e-2
# Steps are taken within this multiple of the order and these many more states, if that saves at
# least this share of the surrogate's. After so many steps the weights call for a new subspace.
_SUBSPACE, _SPARE, _SAVED, _SUBSPACE_STEPS = 1.5, 15, 0.25, 10
# An asymptote with this error is not held at all.
_LOST = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """A candidate in the surrogate's coordinates, from the first `columns` of `nested`.

    `score` is its worst training error as a multiple of the bound. Deflation can leave its order
    below `columns`.
    """

    variant: Variant
    weights: Weights
    nested: Bases
    columns: int
    V: Array
    W: Array | None
    model: DenseModel
    errors: list[Errors]
    score: float
    is_stable: bool
    is_residualized: bool = False

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts fits from best to worst."""
        return not self.is_stable, self.score

    @property
    def largest(self) -> dict[str, float]:
        """The largest training error of each measure."""
        return largest_of(*(found.largest for found in self.errors))

    def meets(self, aim: float) -> bool:
        return self.is_stable and self.score <= aim


@dataclass
class _Restriction:
    """The `snapshots` of so many `cases` in a subspace, by side and kind, for some more `steps`."""

    subspace: Subspace
    cases: int
    snapshots: list[dict[str, Snapshots]]
    steps: int = _SUBSPACE_STEPS


@dataclass
class Training:
    """`required` holds vectors that V must span. Unless `wants_stable`, any pole will do."""

    problem: Problem
    surrogate: Surrogate
    clock: Clock
    goal: Goal
    required: Array
    wants_stable: bool
    cases: list[Cases] = field(default_factory=list)
    # How long the last fit took.
    seconds: float = 0.0
    _snapshots: list[tuple[Snapshots, Snapshots]] = field(default_factory=list)
    _restriction: _Restriction | None = None

    def steering(self, family: Family) -> Family:
        """A family of measures with the training's own bounds, and without those that have none."""
        own = {measure.name: measure for measure in self.goal.in_frequency}
        return family._replace(
            measures=tuple(own[x.name] for x in family.measures if x.name in own)
        )

    def fit(self, variant: Variant, weights: Weights, columns: int) -> Fit:
        start = self.clock.elapsed
        fit = self.truncated(variant, weights, self.bases(variant, weights), columns)
        self.seconds = self.clock.elapsed - start
        return fit

    def bases(self, variant: Variant, weights: Weights) -> Bases:
        if variant.factors:
            return variant.bases(variant.factors, self.required)
        return variant.bases(_factors(self._all_snapshots(variant), weights), self.required)

    def resized(self, fit: Fit, columns: int) -> Fit:
        """The same bases at another order, against the cases and the goal as they now are."""
        return self.truncated(fit.variant, fit.weights, fit.nested, columns)

    def stepped(self, fit: Fit) -> Fit:
        """One step of Lawson's iteration."""
        errors = zip(*((found.right, found.left) for found in fit.errors), strict=True)
        shares = (np.maximum(np.concatenate(side) / fit.score, _LEAST_SHARE) for side in errors)
        pairs = zip(fit.weights, shares, strict=True)
        right, left = (_completed(old, len(share)) * share**_STEP for old, share in pairs)
        nested = self._nearby_bases(fit.variant, (right, left), fit.columns)
        return self.truncated(fit.variant, (right, left), nested, fit.columns)

    def truncated(self, variant: Variant, weights: Weights, nested: Bases, columns: int) -> Fit:
        problem, start = self.problem, self.clock.elapsed
        V, W = nested.V[:, :columns], None if nested.W is None else nested.W[:, :columns]
        model = self.surrogate.projection(V, W)
        if W is not None and self.wants_stable:
            model, right, left = deflated(problem, model)
            V, W = V @ right, W @ left
        fits = []
        for each in dict.fromkeys([with_infinite_poles(problem, model), model]):
            is_stable = not (self.wants_stable and len(unstable_modes(problem, each)))
            errors = [cases.errors(each, self.goal) for cases in self.cases]
            score = max(self.goal.score(found.largest) for found in errors)
            outcome = each, errors, score, is_stable, each is not model
            fits.append(Fit(variant, weights, nested, columns, V, W, *outcome))
            # At index 2, algebraic states can lose a response that grows with the frequency.
            if fits[-1].largest.get("asymptote", 0) < _LOST:
                break
        self.seconds = self.clock.elapsed - start
        self.clock.progress(
            f"Compressing: order {columns} is at {score:.2g} of the bounds", 0, None
        )
        return min(fits, key=lambda fit: fit.rank)

    def _nearby_bases(self, variant: Variant, weights: Weights, columns: int) -> Bases:
        """The `bases`, within the leading columns of earlier ones if the surrogate is large."""
        known, size = self._restriction, int(_SUBSPACE * columns + _SPARE)
        is_same = known and known.subspace.variant is variant and known.cases == len(self.cases)
        if known and is_same and known.steps and size <= known.subspace.size:
            known.steps -= 1
            return known.subspace.bases(_factors(known.snapshots, weights), self.required)
        nested = self.bases(variant, weights)
        if size < (1 - _SAVED) * len(variant.T):
            subspace, sides = Subspace(variant, nested, size), self._all_snapshots(variant)
            small = [
                {
                    k: x._replace(columns=subspace.coordinates(side, x.columns))
                    for k, x in kinds.items()
                }
                for side, kinds in enumerate(sides)
            ]
            self._restriction = _Restriction(subspace, len(self.cases), small)
        return nested

    def _all_snapshots(self, variant: Variant) -> list[dict[str, Snapshots]]:
        """Those of all cases, by side and kind, with their owners counted over all cases."""
        new = self.cases[len(self._snapshots) :]
        self._snapshots += (x.snapshots(variant.T, self.goal) for x in new)
        joined = {}
        for kind, found in zip("XY", zip(*self._snapshots, strict=True), strict=True):
            starts = np.cumsum([0, *(owners.max() + 1 for _, owners in found)])
            blocks = [self.surrogate.basis.parts(Z) for Z, _ in found]
            owners = (
                np.resize(start + x.owners, Z.shape[1])
                for start, x, Z in zip(starts, found, blocks, strict=False)
            )
            joined[kind] = Snapshots(np.hstack(blocks), np.concatenate(list(owners)))
        return [{kind: joined[kind] for kind in kinds} for kinds in variant.sides]


def _factors(sides: list[dict[str, Snapshots]], weights: Weights) -> tuple[Array, ...]:
    """Those of the weighted Gramians."""

    def weighted(kind: str, Z: Array, owners: Array) -> Array:
        return Z * _completed(weights["XY".index(kind)], owners.max() + 1)[owners]

    blocks = ([weighted(kind, *x) for kind, x in kinds.items()] for kinds in sides)
    return tuple(gramian_factor(np.hstack(each)) for each in blocks)


def _completed(weights: Array, count: int) -> Array:
    """Cases that were added for their large errors start with a weight above most others."""
    fresh = np.quantile(weights, 0.9) if len(weights) else 1.0
    return np.pad(weights, (0, max(count - len(weights), 0)), constant_values=fresh)
