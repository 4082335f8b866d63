"""Bases that make the worst error over a set of cases small, by Lawson's iteration.

A decomposition of snapshots minimises a weighted sum of errors in the states. Lawson's iteration
turns that into the worst error in the outputs: each step multiplies every snapshot's weight by a
power of the error that it answers for.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pbmor_cli.arrays import Array, ratio
from pbmor_cli.dense.lyapunov import gramian_factor
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.reduction.auto.bases import Bases, Variant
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
# The worst case is lifted to this share of the heaviest. The power spares all but the nearly worst.
_LIFT, _LIFT_POWER = 0.05, 4
# What the bases miss of a snapshot is rounding below this share of it.
_SPANNED = 1e-15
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

    @property
    def had_spurious_poles(self) -> bool:
        return not self.is_stable or self.model.order < self.columns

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
    _snapshots: dict[int, tuple[int, list[int], dict[str, Snapshots]]] = field(default_factory=dict)

    def steering(self, family: Family) -> Family:
        """A family of measures with the training's own bounds, and without those that have none."""
        own = {measure.name: measure for measure in self.goal.in_frequency}
        return family._replace(
            measures=tuple(own[x.name] for x in family.measures if x.name in own)
        )

    def fit(self, variant: Variant, weights: Weights, columns: int) -> Fit:
        return self.truncated(variant, weights, self.bases(variant, weights), columns)

    def bases(self, variant: Variant, weights: Weights) -> Bases:
        factors = variant.factors or tuple(
            gramian_factor(self._weighted(variant, kinds, weights)) for kinds in variant.sides
        )
        return variant.bases(factors, self.required)

    def resized(self, fit: Fit, columns: int) -> Fit:
        """The same bases at another order, against the cases and the goal as they now are."""
        return self.truncated(fit.variant, fit.weights, fit.nested, columns)

    def stepped(self, fit: Fit) -> Fit:
        """One step of Lawson's iteration.

        A bad case whose weight is far too small, as when its output is tiny beside its states,
        would take many steps to count. It is lifted at once to where its snapshots matter.
        """
        shares = [
            np.concatenate([(e.right, e.left)[side] for e in fit.errors]) / fit.score
            for side in (0, 1)
        ]
        weights = [
            self._completed(old, len(share)) * np.maximum(share, _LEAST_SHARE) ** _STEP
            for old, share in zip(fit.weights, shares, strict=True)
        ]
        missed = [self._missed(fit, side, len(shares[side])) for side in (0, 1)]
        heaviest = max((w * lengths).max() for w, lengths in zip(weights, missed, strict=True))
        right, left = (
            np.maximum(w, _LIFT * share**_LIFT_POWER * ratio(heaviest, lengths))
            for w, share, lengths in zip(weights, shares, missed, strict=True)
        )
        return self.fit(fit.variant, (right, left), fit.columns)

    def _missed(self, fit: Fit, side: int, count: int) -> Array:
        """For each error, the length of what the bases miss of its unweighted snapshots."""
        kinds = [kind for kinds in fit.variant.sides for kind in kinds if (kind[0] == "Y") == side]
        tail, squares = (
            fit.nested.expansions[side][fit.columns - self.required.shape[1] :],
            np.zeros(count),
        )
        for columns, owners in (self._gathered(fit.variant)[kind] for kind in kinds):
            # A snapshot that is all but spanned has only rounding left, which no weight helps.
            whole = _SPANNED * np.linalg.norm(fit.nested.expansions[side][:1] @ columns, axis=0)
            lengths = np.maximum(np.linalg.norm(tail @ columns, axis=0), whole)
            squares += np.bincount(owners, lengths**2, count)
        return np.sqrt(squares)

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

    def _completed(self, weights: Array, count: int) -> Array:
        """Cases that were added for their large errors start with a weight above most others."""
        fresh = np.quantile(weights, 0.9) if len(weights) else 1.0
        return np.pad(weights, (0, max(count - len(weights), 0)), constant_values=fresh)

    def _weighted(self, variant: Variant, kinds: tuple[str, ...], weights: Weights) -> Array:
        blocks = []
        for kind in kinds:
            columns, owners = self._gathered(variant)[kind]
            blocks.append(
                columns
                * self._completed(weights[kind[0] == "Y"], owners.max(initial=0) + 1)[owners]
            )
        return np.hstack(blocks)

    def _gathered(self, variant: Variant) -> dict[str, Snapshots]:
        """The snapshots of all cases by kind, with their owners numbered throughout."""
        key = variant.pairing.growth
        empty = Snapshots(np.empty((len(self.required), 0)), np.empty(0, int))
        done, starts, gathered = self._snapshots.get(key, (0, [0, 0], defaultdict(lambda: empty)))
        for cases in self.cases[done:]:
            counts = [0, 0]
            for kind, (columns, owners) in cases.snapshots(variant.pairing, self.goal).items():
                side = kind[0] == "Y"
                counts[side] = max(counts[side], owners.max() + 1)
                if self.problem.is_real and np.iscomplexobj(columns):
                    columns, owners = np.ascontiguousarray(columns).view(float), owners.repeat(2)
                old = gathered[kind]
                gathered[kind] = Snapshots(
                    np.hstack([old.columns, columns]), np.append(old.owners, owners + starts[side])
                )
            starts = [start + count for start, count in zip(starts, counts, strict=True)]
        self._snapshots[key] = len(self.cases), starts, gathered
        return gathered
