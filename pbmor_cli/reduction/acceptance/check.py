"""The two checks in turn, for one reduced model after another."""

import numpy as np

from pbmor_cli.analysis.scaling import Scaling
from pbmor_cli.arrays import Array
from pbmor_cli.dense.partial_fractions import Decompositions
from pbmor_cli.model.system import System
from pbmor_cli.reduction.acceptance.frequency import FrequencyCheck
from pbmor_cli.reduction.acceptance.time import TimeCheck
from pbmor_cli.reduction.acceptance.verdict import Verdict
from pbmor_cli.reduction.clock import Clock
from pbmor_cli.reduction.full_solver import FullSolver
from pbmor_cli.reduction.promise.measures import Goal
from pbmor_cli.reduction.promise.terms import Promise

# Any seed that no search uses.
_SEED = 2**32


class Acceptance:
    """A `reduced` model is a projection of the promise's `system` onto V along W.

    An error above its bound in `limits` is a failure.
    """

    def __init__(
        self, promise: Promise, solver: FullSolver, scaling: Scaling, clock: Clock
    ) -> None:
        self._promise, self._clock, self._rng = promise, clock, np.random.default_rng(_SEED)
        self._in_frequency = FrequencyCheck(promise, solver, scaling, clock, self._rng)
        self._decompositions = Decompositions()

    def __call__(self, reduced: System, V: Array, W: Array | None, limits: Goal) -> Verdict:
        """A model that fails in frequency is spared the simulations, which cost more."""
        verdict = self._in_frequency(reduced, [V] if W is None else [V, W], limits)
        if not verdict.failures:
            self.complete(reduced, limits, verdict)
        return verdict

    def complete(self, reduced: System, limits: Goal, verdict: Verdict) -> None:
        """Add the errors in time to a verdict that lacks them."""
        goal, promise = Goal(limits.in_time), self._promise
        if goal.bounds.keys() - verdict.findings.keys() - verdict.unchecked.keys():
            model = promise.without_frozen_inputs(reduced)
            TimeCheck(promise, goal, model, verdict, self._clock, self._decompositions).run(
                self._rng
            )
