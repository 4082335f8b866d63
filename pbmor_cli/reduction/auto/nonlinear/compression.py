"""The compression of a nonlinear model: bases as for any other, and then the rows of its term."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.dense.companion import roots_near_zero
from pbmor_cli.dense.implicit_runs import Meshes, Replay, joined, stacked
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.model.nonlinear import Nonlinear, Summand
from pbmor_cli.model.polynomial_terms import compressed
from pbmor_cli.reduction.acceptance import FailedRun, Failure
from pbmor_cli.reduction.auto.bases import Bases, Variant, snapshot_variants
from pbmor_cli.reduction.auto.compression import AIM, NEGLIGIBLE, Compression, Variants
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.nonlinear.cubature import rules
from pbmor_cli.reduction.auto.nonlinear.design import LevelDesign
from pbmor_cli.reduction.auto.nonlinear.quadratic import is_quadratic
from pbmor_cli.reduction.auto.nonlinear.recording import RecordedTrials
from pbmor_cli.reduction.auto.nonlinear.sampling import Points
from pbmor_cli.reduction.auto.nonlinear.surrogate import NonlinearSurrogate
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.projection import Projected
from pbmor_cli.reduction.auto.snapshots import Cases, Errors
from pbmor_cli.reduction.auto.stabilization import UNDAMPED
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.training import Fit, Training
from pbmor_cli.reduction.auto.trials import Trials
from pbmor_cli.reduction.auto.validation import Candidate
from pbmor_cli.reduction.auto.weighting import Weights
from pbmor_cli.reduction.promise.measures import Goal, largest_of
from pbmor_cli.reduction.promise.measures.time import allowed_misfits
from pbmor_cli.solvers.batches import solve_or_nan

# Without an `order`, the most states. The work of a quadratic term grows with their cube.
_LARGEST = 200
# The tangent's poles are found in these many runs. A step shows a growth of up to e to this power.
_POLE_CHECKS, _HIDDEN_GROWTH = 4, 0.5
# A polynomial above the second degree stays exact if it has at most these many products a state.
_PRODUCTS_PER_STATE = 5
# The errors of the cubature that are tried in turn, beside the error that the model may have.
_LEVELS = tuple(0.2 / 2.5**k for k in range(9))
# The cubature may always raise the error by this factor.
_ROWS_COST = 1.1
# Its snapshots: these many, and more for each state.
_SNAPSHOTS, _SNAPSHOTS_PER_STATE = 400, 20
# An error in a force acts for about these many steps, as they grow with the time since a jump.
_LASTING = (1, 8)
# A random sensor of this share of the outputs' size keeps the other states from straying.
_ANY_SENSOR = 0.3


class NonlinearTraining(Training):
    """All runs are stepped in one batch, and the tangents where they settle judge the stability."""

    def truncated(self, variant: Variant, weights: Weights, nested: Bases, columns: int) -> Fit:
        start, cases = self.clock.elapsed, _recorded(self.cases)
        V, W = nested.V[:, :columns], None if nested.W is None else nested.W[:, :columns]
        model, runs = self.surrogate.projection(V, W), joined([x.runs for x in cases])
        errors = _errors(cases, replay := runs.replay(model.system), model, self.goal)
        score = max(self.goal.score(found.largest) for found in errors)
        is_stable = not (self.wants_stable and _grows(self.problem, runs, replay))
        self.seconds = self.clock.elapsed - start
        self.clock.progress(
            f"Compressing: order {columns} is at {score:.2g} of the bounds", 0, None
        )
        return Fit(variant, weights, nested, columns, V, W, model, errors, score, is_stable)


class NonlinearCompression(Compression):
    """The model of each candidate that it hands back has its final rows."""

    surrogate: NonlinearSurrogate
    training_kind = NonlinearTraining

    def best(self) -> Candidate:
        return self._hyper_reduced(super().best())

    def repaired(self, candidate: Candidate, goal: Goal) -> Candidate:
        """The runs that it has learnt have widened the basis, so the fit is made anew in that."""
        fit, old = candidate.fit, self.training
        index = self.variants.index(fit.variant)
        self.variants = variants(self.problem, self.surrogate)
        self.training = replace(old, required=self._required_vectors())
        self.orders.training = self.training
        self.orders.limit = _limit(self.problem, self.surrogate)
        fit = self.training.fit(self.variants[index], fit.weights, fit.columns)
        return self._hyper_reduced(super().repaired(replace(candidate, fit=fit), goal))

    def learn(self, failure: Failure) -> Cases:
        assert isinstance(failure, FailedRun)
        recorder = self.surrogate.recorder
        record = recorder.record(LevelDesign(self.problem).replayed(failure.simulation, floor=1.0))
        self.training.cases.append(recorder.trials([record], failure.least))
        return self.training.cases[-1]

    def _drawn_trials(self) -> tuple[list[Trials], list[Trials]]:
        recorder, unseen = self.surrogate.recorder, self.surrogate.unseen
        return [recorder.trials(self.surrogate.seen)], [recorder.trials(unseen)] if unseen else []

    def _start_vectors(self) -> Array:
        return self.surrogate.recorder.required

    def _is_unstable(self, fit: Fit) -> bool:
        return not fit.is_stable

    def _hyper_reduced(self, candidate: Candidate) -> Candidate:
        """With the fewest rows that keep the errors, in every run, within the aim."""
        fit, goal, full = candidate.fit, self.training.goal, self.problem.original
        cases, system = _recorded([*self.training.cases, *self.unseen]), fit.model.system
        runs, bases = joined([x.runs for x in cases]), self.surrogate.lifted(fit.V, fit.W)
        aim, tried = max(self.orders.aim, _ROWS_COST * candidate.score), []
        projected = full.nonlinear.project(*bases).summands
        others = [x for x in projected if not is_quadratic(x)]
        for summands in self._sparser(others, fit, runs, cases, aim):
            self.journal.clock.progress("Choosing the rows of the nonlinear term", 0, None)
            # The quadratic ones stay tensors here, which are quicker than their rows.
            trial = replace(system, nonlinear=replace(system.nonlinear, summands=summands))
            found = _errors(cases, replay := runs.replay(trial), fit.model, self.reported)
            errors = largest_of(*(each.largest for each in found))
            grows = self.training.wants_stable and _grows(self.problem, runs, replay)
            tried.append((grows and fit.is_stable, goal.score(errors), summands, errors, replay))
            if tried[-1][:2] <= (False, aim):
                break
        _, score, summands, errors, (_, states, _) = min(tried, key=lambda each: each[:2])
        exact = (y for x in filter(is_quadratic, projected) for y in compressed(x, x.rows) or [x])
        x = states.x[0][np.isfinite(states.x[0]).all(axis=2)]
        ranges = np.column_stack([x.min(axis=0), x.max(axis=0)]) if len(x) else None
        system = replace(system, nonlinear=Nonlinear((*exact, *summands), ranges))
        fit = replace(fit, model=DenseModel(system, fit.model.shift))
        return replace(candidate, fit=fit, errors=errors, score=score)

    def _sparser(
        self, others: list[Summand], fit: Fit, runs: Meshes, cases: list[RecordedTrials], aim: float
    ) -> Iterator[tuple[Summand, ...]]:
        """Stand-ins for the `others` with more and more rows, up to those of the training."""
        generous = fit.model.system.nonlinear.summands
        exact = [compressed(x, min(_PRODUCTS_PER_STATE * fit.columns, x.rows)) for x in others]
        if all(exact):
            yield tuple(x for parts in exact for x in parts or ())
            return
        if np.isfinite(aim) and (equations := self._equations(fit, runs, cases, aim)):
            ladders = [rules(x, *equations, _LEVELS) for x in others]
            for _ in _LEVELS:
                choices = zip(exact, ladders, generous, strict=True)
                found = [parts or (next(ladder) or last,) for parts, ladder, last in choices]
                yield (summands := tuple(x for parts in found for x in parts))
                if summands == generous:
                    return
        yield generous

    @np.errstate(all="ignore")
    def _equations(
        self, fit: Fit, runs: Meshes, cases: list[RecordedTrials], aim: float
    ) -> tuple[Points, Array] | None:
        """Snapshots of the fit, with tests that turn a force into the misfit that it causes.

        One is for the outputs and a row of each field, beside what they are allowed. The other is
        for a random sensor.
        """
        system, rng = fit.model.system, np.random.default_rng(0)
        stepper, states, _ = runs.replay(system)
        places = np.argwhere((runs.lengths > 0) & np.isfinite(states.x[0]).all(axis=2))
        if not len(places):
            return None
        at = tuple(rng.choice(places, _SNAPSHOTS + _SNAPSHOTS_PER_STATE * system.order).T)
        state, s = states.only(at), 1 / (runs.lengths[at] * rng.uniform(*_LASTING, len(at[0])))
        peaks = stacked([x.peaks for x in cases])[at]
        weights = rng.standard_normal(peaks.shape) / allowed_misfits(
            self.training.goal.in_time, peaks
        )
        rows = [system.C.stack(s, state.samples).real]
        for field in system.fields:
            chosen = rng.integers(field.rows, size=len(s))
            terms = zip(
                field.matrix.weights(0 * s, state.samples).T, field.matrix.matrices, strict=True
            )
            rows.append(np.sum([w[:, None] * A[chosen] for w, A in terms], axis=0)[:, None])
        sensors = (weights[:, None] @ np.hstack(rows))[:, 0] / aim
        sizes = _ANY_SENSOR * np.linalg.norm(sensors, axis=1, keepdims=True) / system.order**0.5
        sensors = np.stack([sensors, sizes * rng.standard_normal(sensors.shape)], axis=2)
        tests = np.nan_to_num(solve_or_nan(stepper.tangents(state, s[:, None]).mT, sensors))
        return Points(dict(state.point), state.samples), tests.mT


def variants(problem: Problem, surrogate: Surrogate) -> list[Variant]:
    """Snapshots are ranked by the tangent at the start, since K alone can lack all stiffness."""
    basis, tangent = surrogate.basis, surrogate.solver.system.K
    images = tangent.at(basis.shift, problem.centre).real @ basis.right(np.eye(basis.order))
    T = basis.tested(images) / basis.shift
    return [replace(variant, T=T) for variant in snapshot_variants(problem, surrogate)]


def compress(
    problem: Problem,
    surrogate: Surrogate,
    goal: Goal,
    kinds: Variants,
    failures: Sequence[Failure],
    journal: Journal,
) -> tuple[Compression, Candidate]:
    aim, limit = AIM if problem.is_tolerance else NEGLIGIBLE, _limit(problem, surrogate)
    compression = NonlinearCompression(problem, surrogate, goal, kinds, aim, limit, journal)
    return compression, compression.best()


def projected(problem: Problem, surrogate: Surrogate, fit: Fit) -> Projected:
    """The rows were chosen in the fit's coordinates, so those stay."""
    assert isinstance(surrogate, NonlinearSurrogate)
    V, W = surrogate.lifted(fit.V, fit.W)
    is_galerkin = fit.W is None and surrogate.basis.scaling.is_congruence
    fields = tuple(field.project(V) for field in problem.original.fields)
    return Projected(replace(fit.model.system, fields=fields), V, None if is_galerkin else W)


def _limit(problem: Problem, surrogate: Surrogate) -> int:
    return min(problem.settings.order or _LARGEST, surrogate.order)


def _recorded(cases: Sequence[Cases]) -> list[RecordedTrials]:
    return [x for x in cases if isinstance(x, RecordedTrials)]


def _errors(
    cases: list[RecordedTrials], replay: Replay, model: DenseModel, goal: Goal
) -> list[Errors]:
    """Of each, from its part of the `replay` of all their runs."""
    found, first = [], 0
    for trials in cases:
        count, steps = trials.outputs.shape[:2]
        own, first = np.s_[first : first + count, :steps], first + count
        found.append(trials.errors(model, goal, replay.outputs[own], replay.states.x[0][own]))
    return found


@np.errstate(all="ignore")
def _grows(problem: Problem, runs: Meshes, replay: Replay) -> bool:
    """Whether the longest step of some runs has hidden a growing mode, as an implicit step does."""
    stepper, states, _ = replay
    if any(term.delay for term in stepper.form.dynamics):  # No polynomial has those poles.
        return False
    which = np.argsort(-runs.lengths.max(axis=1), kind="stable")[:_POLE_CHECKS]
    at = which, runs.lengths[which].argmax(axis=1)
    for P, h in zip(stepper.coefficients(states.only(at)), runs.lengths[at], strict=True):
        if np.isfinite(P).all():  # A run that fails has its error to show for it.
            poles = roots_near_zero(P / h ** np.arange(len(P))[:, None, None])
            poles = poles[abs(poles) < h * (problem.instant or np.inf)]
            if (poles.real > np.maximum(_HIDDEN_GROWTH, UNDAMPED * abs(poles))).any():
                return True
    return False
