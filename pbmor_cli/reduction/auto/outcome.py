"""What a round of the search has reached, and the report that says so."""

from dataclasses import dataclass

import numpy as np

from pbmor_cli.errors import warn
from pbmor_cli.reduction.acceptance import Verdict
from pbmor_cli.reduction.auto.compression import USELESS
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.projection import Projected
from pbmor_cli.reduction.auto.report import SearchReport, SearchResult
from pbmor_cli.reduction.auto.stabilization import has_own_unstable_poles
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.validation import Candidate
from pbmor_cli.reduction.conditions import Condition
from pbmor_cli.reduction.promise.domain import varying
from pbmor_cli.reduction.promise.fields import without_stand_in
from pbmor_cli.reduction.promise.measures import Goal, Measure, TimeMeasure, largest_of
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

# An error this small at a solved point is promised as an interpolation condition.
_INTERPOLATED = 1e-11
# The surrogate is to blame if its own error is this share of the result's.
_NOTICEABLE = 0.1
_EXACT_ZEROS = (
    "A single lightly damped channel can have exact zeros at particular parameters or inputs. "
    "Right beside one, a pointwise error has no bound."
)
_WORDS = {
    "frozen": "frozen-input",
    "channels": "channel",
    "asymptote": "high-frequency",
    "fields": "field",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """`uncertainty` holds the surrogate's own errors, and `round` counts the checks so far."""

    problem: Problem
    surrogate: Surrogate
    journal: Journal
    candidate: Candidate
    projected: Projected
    verdict: Verdict
    uncertainty: dict[str, float]
    round: int
    blows_up: bool = False

    @property
    def goal(self) -> Goal:
        """The measures that the user hears of."""
        return Goal(tuple(x for x in self.problem.goal.measures if not x.is_auxiliary))

    def is_checked(self, measure: Measure) -> bool:
        return measure.name in self.verdict.findings and measure.name not in self.verdict.unchecked

    @property
    def estimates(self) -> dict[str, float]:
        """Against the surrogate. One that stands alone has the surrogate's own error on top."""
        unchecked = {x.name for x in self.goal.measures if not self.is_checked(x)}
        own = {name: error for name, error in self.uncertainty.items() if name in unchecked}
        errors = self.candidate.errors
        return {name: errors.get(name, 0) + own.get(name, 0) for name in errors | own}

    @property
    def errors(self) -> dict[str, float]:
        """The largest errors known."""
        # A model that keeps every state is the full one, whatever its rotated twin has shown.
        is_whole = self.projected.system.order == self.problem.original.order
        return largest_of({} if is_whole else self.estimates, self.verdict.errors)

    @property
    def rank(self) -> tuple[float, ...]:
        """Sorts outcomes from best to worst. All that meet a tolerance are equally good."""
        least, errors = float(self.problem.is_tolerance), self.errors
        errors |= {
            x.name: USELESS
            for x in self.goal.measures
            if x.is_pointwise and errors.get(x.name, 0) > USELESS
        }
        scores = [max(goal.score(errors), least) for goal in (self.goal.binding, self.goal)]
        by_peaks = errors.get("channels", 0) * (USELESS in errors.values())
        return (*scores, by_peaks, not self.candidate.fit.is_stable)

    @property
    def is_confirmed(self) -> bool:
        is_met = self.problem.is_tolerance and self.goal.score(self.errors) <= 1
        return is_met and all(map(self.is_checked, self.goal.measures))

    def result(self) -> SearchResult:
        problem, verdict, (system, V, W) = self.problem, self.verdict, self.projected
        status, converged, reason = self._conclusion()
        names, horizon, box = self.goal.bounds, problem.horizon, problem.input_range
        misses = (
            verdict.findings.get(x.name) for x in self._missed() if isinstance(x, TimeMeasure)
        )
        notes = [*problem.notes, *verdict.notes]
        if has_own_unstable_poles(problem, self.surrogate):
            notes.append("The full model is itself unstable.")
        if self._can_have_exact_zeros:
            notes.append(_EXACT_ZEROS)
        report = SearchReport(
            converged=converged,
            stop_reason=reason,
            tolerance=self.goal.steering.bounds if problem.is_tolerance else {},
            estimated={x: error for x, error in self.estimates.items() if x in names},
            confirmed={x: verdict.errors[x] for x in names if x in verdict.errors},
            history=tuple(self.journal.history),
            points=tuple(self.journal.points),
            band=(problem.band.low, problem.band.high),
            in_hz=problem.in_hz,
            input_range=None if box is None else tuple(map(tuple, box.tolist())),
            notes=tuple(dict.fromkeys(notes)),
            status=status,
            horizon=horizon.length if horizon else None,
            settles=bool(horizon and horizon.settles),
            moving=tuple(p.name for p in problem.moving) if horizon else (),
            worst_case=next((finding.replay for finding in misses if finding), None),
        )
        conditions = (
            Condition(
                problem.own_parameters(x.sample),
                tuple(1j * w for w in x.omega),
                (0,) * len(x.omega),
            )
            for name, x in verdict.findings.items()
            if name in ("G1", "G2") and x.error <= _INTERPOLATED and name not in verdict.empty
        )
        return SearchResult(
            without_stand_in(problem.without_frozen_inputs(system)),
            V,
            W,
            problem.settings.projection or ("one-sided" if W is None else "two-sided"),
            tuple(conditions),
            self.surrogate.solver.factorizations,
            report,
        )

    @property
    def _can_have_exact_zeros(self) -> bool:
        """Where a structure is measured as it is driven, damping keeps its zeros off the axis."""
        problem, small = self.problem, self.surrogate.model.system
        families = problem.families(Goal(tuple(x for x in self.goal.measures if x.is_pointwise)))
        moves = any(varying(family.parameters).any() for family in families)
        if not (problem.is_tolerance and problem.resonates and moves):
            return False
        if len(live := np.argwhere(~problem.silent)) != 1:
            return False
        B, C = (A.stack(1j * problem.band.centre, problem.centre) for A in (small.B, small.C))
        c, b = C[live[0, 0]], B[:, live[0, 1]]
        return bool(abs(c @ b) < (1 - PROJECTED_ASYMMETRY) * np.linalg.norm(c) * np.linalg.norm(b))

    def _missed(self) -> list[Measure]:
        """From the worst down."""
        errors, measures = self.errors, self.goal.measures if self.problem.is_tolerance else ()
        missed = [x for x in measures if errors.get(x.name, 0) > x.bound]
        return sorted(missed, key=lambda x: -errors[x.name] / x.bound)

    def _conclusion(self) -> tuple[str, bool, str]:
        """The status, whether the binding measures are met, and why the search ended."""
        problem, goal, order = self.problem, self.goal, self.projected.system.order
        unchecked, missed = [x for x in goal.measures if not self.is_checked(x)], self._missed()
        if goal.bounds.keys() - {"asymptote"} <= self.verdict.empty:
            reason = "Every channel is zero to rounding, so nothing was met. Check B and C."
            return "missed", not problem.is_tolerance, reason
        if self.blows_up and Goal(goal.in_time).binding.measures:
            reason = "The model is unstable for some inputs in the range, and blows up under them."
            return "missed", False, f"{reason} Narrow `input_range`, or give a shorter `horizon`."
        is_open = not self.candidate.is_validated and any(x.binds for x in unchecked)
        binding = [x for x in missed if x.binds]
        if binding and (not is_open or binding[0].name in self.candidate.errors):
            return "missed", False, f"The search {self._miss(binding[0])}"
        if is_open:
            reason = f"The search ran out of time before order {order} was checked."
            return "missed", False, f"{reason} Raise `time_limit`."
        for measure in missed:
            warn(f"the search {self._miss(measure)}")
        if problem.is_tolerance:
            met = ", ".join(x.name for x in goal.steering.measures if x not in missed)
            reason = f"The tolerance is met at order {order}{f' for {met}' if missed else ''}."
            reason += f" It is missed for {', '.join(x.name for x in missed)}." * bool(missed)
        elif self.journal.clock.has_cut_short:
            reason = f"This is the best model of order {order} found within `time_limit`."
        elif self.candidate.fit.columns >= (problem.settings.order or 0):
            reason = f"This is the best model found of order {order}."
        else:
            reason = f"An order above {order} gained nothing."
        if problem.horizon and not problem.horizon.has_jumps:
            reason += (
                " It covers the config's own input and smooth ones, but no jumps, which make "
                "hundreds of modes ring. An `input_range` asks for those too."
            )
        for cause in dict.fromkeys(self.verdict.unchecked.get(x.name) for x in unchecked):
            names = (x.name for x in unchecked if self.verdict.unchecked.get(x.name) == cause)
            reason += f" The error of {', '.join(names)} is only an estimate: {cause}."
        return "missed" if missed else "estimated" if unchecked else "confirmed", True, reason

    def _miss(self, measure: Measure) -> str:
        """The rest of a sentence on a missed bound, and the cause as far as it was measured."""
        name, error, fit = measure.name, self.errors[measure.name], self.candidate.fit
        finding, estimate = self.verdict.findings.get(name), self.candidate.errors.get(name, 0)
        if finding and finding.error <= measure.bound:
            finding = None
        where = f"{finding.error:.1e} at {finding.place}" if finding else f"{error:.1e}"
        word = _WORDS.get(name, name)
        miss = (
            f"order {self.projected.system.order} with a{'n' * (word[0] == 'a')} {word} error of "
            f"{where}, above the tolerance {measure.bound:g}."
        )
        if self.journal.clock.has_cut_short:
            return f"ran out of time at {miss} Raise `time_limit`."
        if finding and finding.is_rounding:
            cause = "The rounding of the response there is as large. Loosen the tolerance."
        elif isinstance(measure, TimeMeasure) and self.problem.grows:
            cause = "The model is unstable for some inputs or parameters. Narrow their ranges."
        elif fit.columns == self.problem.settings.order:
            return f"reached {miss} Raise `order`."
        elif self.uncertainty.get(name, 0) > _NOTICEABLE * error:
            cause = (
                f"The surrogate was still changing by {self.uncertainty[name]:.1e} at order "
                f"{self.surrogate.order}. Narrow the band or the ranges, or loosen the tolerance."
            )
        elif estimate <= measure.bound:
            cause = (
                f"Its own estimate was {estimate:.1e}, and {self.round} rounds of training on what "
                "failed did not close that gap."
            )
        else:
            cause = "No basis that was tried does better. Loosen it, or try another `projection`."
        return f"stalled at {miss} {cause}"
