"""The largest errors of a fit against the surrogate, under cases that it was not trained on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pbmor_cli.reduction.auto.snapshots import Cases, SweepCases
from pbmor_cli.reduction.auto.training import Fit, Training
from pbmor_cli.reduction.auto.trials import Trials
from pbmor_cli.reduction.clock import OutOfTime
from pbmor_cli.reduction.promise.maximization import Maximization
from pbmor_cli.reduction.promise.measures import Goal, largest_of
from pbmor_cli.reduction.promise.sweeps import Family

# Validation takes this share of the check's sweeps, and ends within this share of the time limit.
_EFFORT, _TIME_SHARE = 0.6, 0.85
# The most peaks of one sweep, and the most runs of one kind, that join the training at once.
_JOINING_PEAKS, _JOINING_RUNS = 16, 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit with its largest `errors` against the surrogate, and the cases that are too large.

    `score` is in multiples of the bounds that steered it.
    """

    fit: Fit
    errors: dict[str, float]
    score: float
    violators: list[Cases]
    is_validated: bool

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return not self.is_validated, not self.fit.is_stable, self.score


def validate(
    training: Training,
    fit: Fit,
    goal: Goal,
    families: Sequence[Family],
    level: float,
    unseen: Sequence[Trials],
    rng: np.random.Generator,
) -> Candidate:
    """The errors of the measures in `goal`, which are in `families` or else in time.

    A case above `level` times a bound is a violator.
    """
    errors, violators, is_validated = [fit.largest], list[Cases](), False
    proceed = training.clock.watch(f"Validating order {fit.model.order}", _TIME_SHARE)
    with suppress(OutOfTime):
        for family in families:
            search = Maximization(training.surrogate.reference, fit.model, family, rng, proceed)
            for name, peaks in search.peaks(effort=_EFFORT).items():
                errors.append({name: peaks[0].error})
                for peak in (x for x in peaks if x.error > level * x.measure.bound):
                    worst = peak.sweep.only(peak.above(level * peak.measure.bound)[:_JOINING_PEAKS])
                    violators.append(SweepCases(replace(worst, family=training.steering(family))))
        for done, trials in enumerate(unseen):
            proceed(done, len(unseen))
            found = trials.errors_by_step(fit.model.system, goal)
            errors.append({name: float(each.max()) for name, each in found.items()})
            scores = np.max([e.max(axis=1) / goal.bounds[x] for x, e in found.items()], axis=0)
            runs = np.argsort(-scores, kind="stable")[:_JOINING_RUNS]
            violators += [trials.only(runs[scores[runs] > level])] if scores.max() > level else []
        is_validated = True
    overall = largest_of(*errors)
    largest = {name: overall[name] for name in goal.bounds if name in overall}
    return Candidate(fit, largest, goal.score(largest), violators, is_validated)
