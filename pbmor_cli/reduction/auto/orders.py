"""The lowest order at which a fit meets its aim on the training cases.

Nested bases give every order at once, so each set of weights is searched by bisection. Lawson's
iteration then improves the weights at an order that is still too low.
"""

from dataclasses import dataclass

import numpy as np

from pbmor_cli.reduction.auto.bases import Variant
from pbmor_cli.reduction.auto.training import Fit, Training
from pbmor_cli.reduction.auto.weighting import UNWEIGHTED

# The share of the time limit after which the rest is left to the checks.
_TIME_SHARE = 0.7
# A step counts as a gain if it brings the error below this share of the best so far.
_GAIN, _PATIENCE, _MOST_STEPS = 0.97, 4, 40
# The variants compete at this share of the first one's order, where their errors still show.
_CONTEST_SHARE = 0.85
# The share by which the order is first lowered in one go, and the share that is not worth a try.
_DESCENT, _RESOLUTION = 0.1, 0.02
# Where a model needs more than this share of its states, reweighting gains little and slowly.
_MOST_STATES = 0.6
# Bounds that do not bind are loosened at most this often, each time to this multiple of the score.
_RELAXATIONS, _RELAXED = 3, 4


@dataclass
class OrderSearch:
    """Looks for a score of at most `aim`, with `least` to `limit` columns."""

    training: Training
    aim: float
    least: int
    limit: int
    _patience: int = _PATIENCE
    _is_relaxed: bool = False

    @property
    def is_late(self) -> bool:
        return self.training.clock.is_past(_TIME_SHARE, self.training.seconds)

    def smallest(self, variants: list[Variant]) -> Fit:
        """The fit of the lowest order that meets the aim, or else the best one at the limit."""
        fit, system = self._first_fit(variants[0]), self.training.problem.system
        is_plain = not (system.parameters or system.is_bilinear)
        if is_plain and fit.meets(self.aim) and fit.columns > _MOST_STATES * system.order:
            self._patience = 1
        else:
            fit = self._raised(self._contest(variants, fit))
        return self._descended(fit)

    def undercut(self, fit: Fit, variant: Variant) -> Fit:
        """The lowest order of other bases that meets the aim, if it is not above this fit's."""
        rival = self.training.fit(variant, UNWEIGHTED, fit.columns)
        if not rival.meets(self.aim):
            return fit
        rival = self._lowest(rival)
        return min(fit, rival, key=lambda x: (not x.meets(self.aim), x.columns, x.score))

    def reweighted(self, fit: Fit) -> Fit:
        """Lawson's iteration, until the aim is met or the errors stop falling."""
        best, idle = fit, 0
        # At the limit, better weights are all that is left.
        patience = self._patience * (2 if fit.columns == self.limit else 1)
        for _ in range(0 if fit.variant.factors else _MOST_STEPS):
            if best.meets(self.aim) or not fit.score or idle >= patience or self.is_late:
                break
            fit = self.training.stepped(fit)
            idle = 0 if fit.rank < (not best.is_stable, _GAIN * best.score) else idle + 1
            best = min(best, fit, key=lambda either: either.rank)
        return best

    def repaired(self, fit: Fit) -> Fit:
        """The fit for more cases than it was made for. New weights may undo a jump of its order."""
        raised = self._raised(fit)
        return self._descended(raised, share=0) if raised.columns > fit.columns + 1 else raised

    def _raised(self, fit: Fit) -> Fit:
        """Reweight, and then raise the order as far as the aim needs."""
        fit = self.reweighted(fit)
        if not fit.meets(self.aim) and fit.columns < self.limit:
            fit = self.reweighted(self._lowest(fit))
        for _ in range(_RELAXATIONS):
            if fit.meets(self.aim) or not self._relax(fit):
                break
            fit = self.reweighted(self.training.resized(fit, fit.columns))
        return fit

    def _first_fit(self, variant: Variant) -> Fit:
        """The lowest order of the unweighted bases."""
        training, whole = self.training, self.training.surrogate.order
        nested, start = training.bases(variant, UNWEIGHTED), self.limit
        if training.problem.is_tolerance and not self.is_late:
            # The snapshots' weights make a singular value about the score without its state.
            needed = int(np.sum(nested.singular_values > self.aim)) if variant.sides else whole // 6
            start = min(self.least + needed, self.limit)
        fit = self._lowest(training.truncated(variant, UNWEIGHTED, nested, start), 1 + start // 10)
        if fit.columns == whole and not fit.is_stable:
            training.wants_stable = False
            return self._lowest(training.resized(fit, whole), max(whole // 3, 1))
        return fit

    def _contest(self, variants: list[Variant], fit: Fit) -> Fit:
        if len(variants) == 1 or self.is_late:
            return fit
        share = _CONTEST_SHARE if fit.meets(self.aim) else 1
        columns, rivals = max(int(share * fit.columns), self.least), list[Fit]()
        for variant in variants:
            if not (rivals and self.is_late):
                rivals.append(self.training.fit(variant, UNWEIGHTED, columns))
        return min(rivals, key=lambda rival: rival.rank)

    def _descended(self, fit: Fit, share: float = _DESCENT) -> Fit:
        """Weights that are fitted at too low an order serve the orders just above it best."""
        if not fit.meets(self.aim) or self._is_relaxed:
            return fit
        fit = self._lowest(fit)
        while fit.columns > self.least and not self.is_late:
            shortest = self._least_stride(fit)
            stride = max(int(share * fit.columns), shortest)
            target = max(fit.columns - stride, self.least)
            lower = self.reweighted(self.training.resized(fit, target))
            lower = self._lowest(lower, stride, most=max(fit.columns - shortest, target))
            if lower.columns > target or not lower.meets(self.aim):
                share /= 3
            if lower.meets(self.aim):
                fit = lower
            elif stride == shortest:
                break
        return fit

    def _lowest(self, fit: Fit, stride: int = 0, most: int | None = None) -> Fit:
        """The fewest columns of a fit's bases that meet the aim, by galloping and bisection."""
        failed, good = self.least - 1, None
        stride, most = stride or self._least_stride(fit), most or self.limit
        while True:
            failed, good = (failed, fit) if fit.meets(self.aim) else (fit.columns, good)
            if good is None:
                if failed == most or self.is_late:
                    return fit
                columns = min(failed + stride, most)
            else:
                if good.columns - failed <= self._least_stride(good) or self.is_late:
                    return good
                columns = max((failed + good.columns) // 2, good.columns - stride)
            fit, stride = self.training.resized(fit, columns), 2 * stride

    def _least_stride(self, fit: Fit) -> int:
        """Given Gramians need no reweighting, so there every order is cheap to try."""
        return 1 if fit.variant.factors else 1 + int(_RESOLUTION * fit.columns)

    def _relax(self, fit: Fit) -> bool:
        """Where the order cannot meet every bound, loosen those that do not bind, if any."""
        goal = self.training.goal
        optional = [measure for measure in goal.measures if not measure.binds]
        if not (optional and goal.binding.measures) or self.is_late:
            return False
        # If the binding ones are met already, the others get just what they need.
        is_enough = goal.binding.score(fit.largest) <= self.aim
        factor = fit.score * (1.01 / self.aim if is_enough else _RELAXED)
        self.training.goal, self._is_relaxed = goal.scaled(factor, optional), True
        return True
