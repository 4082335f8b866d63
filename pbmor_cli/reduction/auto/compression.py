"""The smallest model within the surrogate that meets the goal, or the best one of an order.

This is an exchange method. The order is found on a set of training cases. Validation then seeks
worse cases on the surrogate. Those join the set, as do any that fail the acceptance check, and the
fit is repaired, until there is none.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pbmor_cli.analysis.stability import stability_over
from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError
from pbmor_cli.model.parameters import distinct, sample_at
from pbmor_cli.model.shift import shift_to_rest
from pbmor_cli.reduction.acceptance import FailedSweep, Failure
from pbmor_cli.reduction.auto.bases import Variant, keeps_structure
from pbmor_cli.reduction.auto.experiments import Design
from pbmor_cli.reduction.auto.gramians import classical
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.orders import OrderSearch
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.snapshots import Cases, SweepCases
from pbmor_cli.reduction.auto.stabilization import has_own_unstable_poles, stable_part
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.training import Fit, Training
from pbmor_cli.reduction.auto.trials import Trials, trials_of
from pbmor_cli.reduction.auto.validation import Candidate, validate
from pbmor_cli.reduction.galerkin import dominant, unit_columns
from pbmor_cli.reduction.promise.domain import Band, corners, latin_hypercube, varying
from pbmor_cli.reduction.promise.measures import MEASURES, Goal
from pbmor_cli.reduction.promise.sweeps import Family
from pbmor_cli.thresholds import PROJECTED_ZERO

Variants: TypeAlias = Callable[[Problem, Surrogate], list[Variant]]

# The share of each bound that a model may use, and with an order alone an error not worth lowering.
AIM, NEGLIGIBLE = 0.97, 1e-12
# Training aims this far below that, since validation always finds a little more. Each exchange
# over parameters or inputs lowers it further.
_MARGIN, _CAUTION = 0.93, 0.85
# A pointwise error above this says nothing, since a response of zero would have 1.
USELESS = 0.5
# A surrogate that is itself unresolved is compressed to this share of its peaks.
_ROUGH = 0.01
# A training sweep has these many frequencies to the decade, and at least so many.
_DENSITY = (5, 30)
# The first training has two corners, and two more samples for each parameter up to these many.
_MOST_SAMPLES = 16
# The smooth and the jumping runs for training. Validation has twice as many. Each costs the cube
# of the order.
_TRIAL_WORK, _SMOOTH, _JUMPING = 3e7, (8, 16), (4, 8)
# Two or three exchanges are usual.
_MOST_EXCHANGES = 12
# If validation finds this many times the training's error so often, the band is widened by about
# the spacing at the top of twenty modes.
_SURPRISING, _RUGGED, _OVERLAP = 3, 2, 1.05
# A stable model may cost this share more order or, where the goal is out of reach, more error.
_STABLE_ORDER, _STABLE_ERROR, _STABLE_TRIES = 0.5, 1.0, 6


def compress(
    problem: Problem,
    surrogate: Surrogate,
    goal: Goal,
    variants: Variants,
    failures: Sequence[Failure],
    journal: Journal,
) -> tuple["Compression", Candidate]:
    """Where the surrogate or the order cannot resolve every point, pointwise errors are all about
    one, and cannot rank the models. The errors relative to the peaks still can."""
    order, aim = problem.settings.order, AIM if problem.is_tolerance else NEGLIGIBLE
    limit = min(order or surrogate.order, surrogate.order)
    pointwise = {x.name for x in goal.steering.measures if x.is_pointwise}

    def is_useless(errors: dict[str, float]) -> bool:
        return any(errors.get(name, 0) > USELESS for name in pointwise)

    changes = [x.errors for x in journal.history if x.phase == "grow" and pointwise & {*x.errors}]
    is_unresolved = bool(changes) and is_useless(changes[-1]) and not surrogate.basis.is_exact
    if not is_unresolved:
        compression = Compression(problem, surrogate, goal, variants, aim, limit, journal)
        for failure in failures:
            compression.learn(failure)
        candidate = compression.best()
        if not is_useless(candidate.errors) or compression.orders.is_late:
            return compression, candidate
        limit = candidate.fit.columns
    in_time = (replace(x, bound=1.0) for x in goal.in_time if x.is_relative)
    over_band = (replace(x, bound=1.0) for x in goal.in_frequency if x.covers_fields)
    by_peaks, aim = (
        Goal((MEASURES["channels"], *over_band, *in_time)),
        _ROUGH if is_unresolved and not order else NEGLIGIBLE,
    )
    compression = Compression(problem, surrogate, by_peaks, variants, aim, limit, journal)
    fit = compression.best().fit
    compression.reported, compression.can_learn = goal, False
    return compression, compression.validated(fit)


class Compression:
    """`aim` is the score to reach within `limit` states. `goal` may hold measures that are only
    reported. `trials` are the runs in time for training, and `unseen` those for validation."""

    training_kind = Training

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate,
        goal: Goal,
        variants: Variants,
        aim: float,
        limit: int,
        journal: Journal,
    ) -> None:
        self.problem, self.surrogate, self.reported = problem, surrogate, goal
        self.aim, self.journal, self.rng = aim, journal, np.random.default_rng(surrogate.order)
        # Not if it serves another goal than the one that is checked.
        self.can_learn, self._surprises = True, 0
        self.variants = variants(problem, surrogate)
        required, wants_stable = (
            self._required_vectors(),
            not has_own_unstable_poles(problem, surrogate),
        )
        self.training = self.training_kind(
            problem, surrogate, journal.clock, goal.steering, required, wants_stable
        )
        self.orders = OrderSearch(self.training, _MARGIN * aim, max(required.shape[1], 1), limit)
        self.training.cases += self._first_sweeps()
        self.trials, self.unseen = self._drawn_trials() if goal.in_time else ([], [])
        self.training.cases += self.trials

    @property
    def all_trials(self) -> list[Trials]:
        return [x for x in self.training.cases if isinstance(x, Trials)] + self.unseen

    def best(self) -> Candidate:
        """Balanced truncation is a rival if it is at hand, and the projection may be two-sided."""
        problem, surrogate, fit = self.problem, self.surrogate, self.orders.smallest(self.variants)
        # A field gets one basis from the snapshots even if no structure calls for that.
        is_free = not (problem.settings.projection or keeps_structure(problem, surrogate))
        is_two_sided = any(len(x.sides) == 2 for x in self.variants)
        is_rival = surrogate.basis.is_exact and (is_two_sided or is_free)
        candidate = self._exchanged(fit)
        if is_rival and not self.orders.is_late and (balanced := classical(problem, surrogate)):
            rival = self.orders.undercut(candidate.fit, balanced)
            if rival is not candidate.fit and (other := self.validated(rival)).score <= self.aim:
                candidate = other
        return self._stabilized(candidate)

    def repaired(self, candidate: Candidate, goal: Goal) -> Candidate:
        """After it has learnt more cases, and for the bounds in time of a new goal."""
        bounds = {x.name: x for x in (*self.training.goal.measures, *goal.in_time)}
        self.training.goal = Goal(tuple(bounds.values()))
        return self._stabilized(self._exchanged(self._repaired(candidate.fit)))

    def learn(self, failure: Failure) -> Cases:
        """Add a case that has failed the acceptance check, as the surrogate sees it."""
        if isinstance(failure, FailedSweep):
            family, pinned = self.training.steering(failure.family), tuple(failure.omega.tolist())
            omega = family.band.grid(*_DENSITY, self.rng)
            sweep = self.surrogate.sweep(family, failure.sample, omega, pinned=pinned)
            self.training.cases.append(SweepCases(sweep.only(failure.omega)))
        else:
            design, reference = Design(self.problem), stable_part(self.problem, self.surrogate)
            experiment = design.replayed(failure.simulation, floor=1.0)
            self.training.cases += trials_of(reference, design, [experiment], failure.least)
        return self.training.cases[-1]

    def validated(self, fit: Fit) -> Candidate:
        measures = {x.name: x for x in self.reported.measures + self.training.goal.measures}
        goal, level = Goal(tuple(measures.values())), max(self.orders.aim, fit.score)
        candidate = validate(
            self.training, fit, goal, self._families(goal), level, self.unseen, self.rng
        )
        self._surprises += candidate.score > _SURPRISING * level
        self.journal.record(fit.model.order, candidate.errors, "compress")
        return candidate

    def _families(self, goal: Goal) -> list[Family]:
        """They go on a little above the band, once validation has often found something new.

        Where parameters move sharp features, an error is worst as one of those just enters the
        band. Few samples show that, but all have such a feature nearby.
        """
        problem, families = self.problem, self.problem.families(goal)
        if self._surprises < _RUGGED or not problem.resonates or problem.settings.order:
            return families
        wider = Band(problem.band.low, _OVERLAP * problem.band.high)
        return [
            x._replace(band=wider) if x.band == problem.band and varying(x.parameters).any() else x
            for x in families
        ]

    def _first_sweeps(self) -> Iterator[SweepCases]:
        for family in self.problem.families(self.training.goal):
            box, count = family.parameters, min(2 * varying(family.parameters).sum(), _MOST_SAMPLES)
            points = *corners(box, 2, self.rng), *latin_hypercube(box, count, self.rng)
            for sample in distinct([sample_at(box, x) for x in points]):
                yield SweepCases(
                    self.surrogate.sweep(family, sample, family.band.grid(*_DENSITY, self.rng))
                )
                if self.orders.is_late:
                    break

    def _drawn_trials(self) -> tuple[list[Trials], list[Trials]]:
        """Runs for the training, and twice as many for validation."""
        design, reference = Design(self.problem), stable_part(self.problem, self.surrogate)
        affordable = _TRIAL_WORK / reference.model.order**3
        smooth, jumping = (int(np.clip(affordable, *limits)) for limits in (_SMOOTH, _JUMPING))
        # Under a tolerance the jumps are the harder test, and take the place of half the others.
        smooth = max(smooth // 2, _SMOOTH[0]) if self.problem.is_tolerance else smooth
        drawn = design.own(smooth // 4) + design.drawn(smooth, jumping, self.rng)
        drawn += design.cancelling(reference.model, jumping // 2, self.rng)
        trials = trials_of(reference, design, drawn)
        if self.orders.is_late:
            return trials, []
        unseen = (
            design.drawn(2 * smooth, 2 * jumping, self.rng),
            design.holds(2 * jumping, self.rng)
            + design.cancelling(reference.model, 2 * jumping, self.rng),
        )
        return trials, [each for some in unseen for each in trials_of(reference, design, some)]

    def _repaired(self, fit: Fit) -> Fit:
        """Over parameters or inputs, each worse case that is found foretells others."""
        if self.problem.system.parameters or self.trials:
            self.orders.aim *= _CAUTION
        return self.orders.repaired(self.training.resized(fit, fit.columns))

    def _exchanged(self, fit: Fit) -> Candidate:
        best = candidate = self.validated(fit)
        for _ in range(_MOST_EXCHANGES):
            if candidate.score <= max(self.aim, fit.score / _MARGIN) or self.orders.is_late:
                break
            self.training.cases += candidate.violators
            fit = self._repaired(fit)
            previous, candidate = candidate, self.validated(fit)
            # A relaxed goal has changed what the earlier scores mean.
            best = replace(best, score=self.training.goal.score(best.errors))
            best = min(candidate, best, key=lambda either: either.rank)
            if fit.columns == self.orders.limit and best.fit not in (fit, previous.fit):
                break
        return best

    def _stabilized(self, candidate: Candidate) -> Candidate:
        """A neighbour that is stable over the whole box, if the candidate is not.

        Whether a spurious pole appears is close to chance, so a few tries often find one.
        """
        start = candidate.fit
        if self.orders.is_late or not self._is_unstable(start):
            return candidate
        allowed = self.aim if candidate.score <= self.aim else (1 + _STABLE_ERROR) * candidate.score
        extra = np.ceil(np.linspace(0, _STABLE_ORDER * start.columns, _STABLE_TRIES + 1)[1:])
        orders = sorted({int(min(start.columns + more, self.orders.limit)) for more in extra})
        tries = [(start.variant, order) for order in orders if order > start.columns]
        tries += [
            (variant, orders[-1]) for variant in self.variants if variant is not start.variant
        ]
        for variant, order in tries:
            if self.orders.is_late:
                break
            fit = self.orders.reweighted(self.training.fit(variant, start.weights, order))
            if fit.score <= allowed and not self._is_unstable(fit):
                rival = self._exchanged(fit)
                if rival.score <= allowed and not self._is_unstable(rival.fit):
                    return rival
        return candidate

    def _is_unstable(self, fit: Fit) -> bool:
        """Over the parameters, and over the inputs unless the full model grows under some."""
        problem = self.problem
        if not self.training.wants_stable:
            return False
        # A definite model stays stable, but rounding can move an infinite pole to either side.
        if fit.W is None and not problem.instant and keeps_structure(problem, self.surrogate):
            return False
        box = None if problem.input_range is None or problem.grows else problem.input_range.tolist()
        system = problem.without_frozen_inputs(fit.model.system)
        return stability_over(system, box and tuple(map(tuple, box))).status == "unstable"

    def _start_vectors(self) -> Array:
        start, element = shift_to_rest(self.problem.original).vectors, self.problem.superelement
        return np.hstack([element.vectors, start]) if element else start

    def _required_vectors(self) -> Array:
        """A basis of the initial state and velocity, in the surrogate's coordinates."""
        required = self.surrogate.basis.coordinates(self._start_vectors())
        required = dominant(unit_columns(required), PROJECTED_ZERO) if required.size else required
        if (order := self.problem.settings.order) is not None and order < required.shape[1]:
            what = "interface" if self.problem.superelement else "initial state"
            raise InputError(f"the {what} alone needs {required.shape[1]} states. Raise `order`.")
        return required
