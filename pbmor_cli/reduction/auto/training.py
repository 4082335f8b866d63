"""Bases that make the worst error over a set of cases small, by Lawson's iteration.

A decomposition of snapshots minimises a weighted sum of errors in the states. Lawson's iteration
turns that into the worst error in the outputs: each step multiplies every snapshot's weight by a
power of the error that it answers for.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.reduction.auto.bases import Bases, Variant
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.snapshots import Cases, Errors
from pbmor_cli.reduction.auto.stabilization import deflated, unstable_modes, with_infinite_poles
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.weighting import WeightedSnapshots, Weights, completed
from pbmor_cli.reduction.clock import Clock
from pbmor_cli.reduction.promise.measures import Goal, largest_of
from pbmor_cli.reduction.promise.sweeps import Family

# An error falls as the product of a right and a left weight, so the exact step would be 1/2. Part
# of it does not oscillate.
_STEP = 0.3
# An error below this share of the worst counts as this much, so no weight collapses in one step.
_LEAST_SHARE = 1e-2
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
        return self._snapshots_of_all_cases(variant).bases(variant, weights)

    def resized(self, fit: Fit, columns: int) -> Fit:
        """The same bases at another order, against the cases and the goal as they now are."""
        return self.truncated(fit.variant, fit.weights, fit.nested, columns)

    def stepped(self, fit: Fit) -> Fit:
        """One step of Lawson's iteration."""
        errors = zip(*((found.right, found.left) for found in fit.errors), strict=True)
        shares = (np.maximum(np.concatenate(side) / fit.score, _LEAST_SHARE) for side in errors)
        pairs = zip(fit.weights, shares, strict=True)
        right, left = (completed(old, len(share)) * share**_STEP for old, share in pairs)
        snapshots = self._snapshots_of_all_cases(fit.variant)
        nested = snapshots.nearby_bases(fit.variant, (right, left), fit.columns)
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

    @cached_property
    def _snapshots(self) -> WeightedSnapshots:
        return WeightedSnapshots(self.surrogate.basis.parts, self.required)

    def _snapshots_of_all_cases(self, variant: Variant) -> WeightedSnapshots:
        for cases in self.cases[len(self._snapshots.cases) :]:
            self._snapshots.add(cases.snapshots(variant.T, self.goal))
        return self._snapshots
