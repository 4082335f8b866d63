"""The check in frequency.

A small full model is swept as it is. A larger one is too dear for that, so the peaks are located
on a projection onto the reduced model's bases and the check's own solutions. The full model is then
solved at each peak. Until the projection has foretold those values, they join its basis and the
peaks are sought again. This is a subspace method, as is used for the H∞ norm of a large model.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pbmor_cli.analysis.channels import silent_note
from pbmor_cli.analysis.scaling import Scaling
from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import DenseModel, first_transfer
from pbmor_cli.errors import SingularError
from pbmor_cli.model.parameters import sample_at
from pbmor_cli.model.system import System
from pbmor_cli.reduction.acceptance.verdict import FailedSweep, Finding, Verdict
from pbmor_cli.reduction.clock import OUT_OF_TIME, Clock, OutOfTime
from pbmor_cli.reduction.full_solver import REPEATED, FullSolver, Site
from pbmor_cli.reduction.galerkin import Galerkin
from pbmor_cli.reduction.promise.domain import latin_hypercube, varying
from pbmor_cli.reduction.promise.maximization import Maximization, Peak
from pbmor_cli.reduction.promise.measures import FrequencyMeasure, Goal
from pbmor_cli.reduction.promise.sweeps import Family, Reference, Response, Sweep, sweep
from pbmor_cli.reduction.promise.terms import Promise

# The first solves: one to the decade and two for each parameter, within these limits.
_SITES = (3, 12)
# The projection has foretold a value if it is off by less than this share of the bound.
_FORETOLD = 0.1
# How often the peaks are sought, and how many of one measure's are solved each time.
_MOST_SEARCHES, _MOST_PEAKS = 6, 6
# With reused factors, G has converged when a step moves it by less than this share of the bound.
_SETTLED, _MOST_STEPS = 1e-2, 16
# An error above this share of its bound is worth a solve, in case the projection understates it.
_SUSPECT = 0.5


@dataclass
class FrequencyCheck:
    """It keeps its own solutions from one model to the next."""

    promise: Promise
    solver: FullSolver
    scaling: Scaling
    clock: Clock
    rng: np.random.Generator
    _solutions: list[Array] = field(default_factory=list)
    # Those that have not joined the basis yet, as no further sweep may need them.
    _pending: list[Array] = field(default_factory=list)
    _silent: Array | None = None

    def __call__(self, reduced: System, bases: Sequence[Array], limits: Goal) -> Verdict:
        """`bases` are V and perhaps W."""
        families = self.promise.families(limits)
        verdict = Verdict(unchecked={x.name: OUT_OF_TIME for x in limits.in_frequency})
        with suppress(OutOfTime):
            if families:
                basis = self._first_basis(families, bases, verdict)
            for family in families:
                self._check(family, basis, DenseModel(reduced, basis.shift), verdict)
        return verdict

    def _first_basis(
        self, families: list[Family], bases: Sequence[Array], verdict: Verdict
    ) -> Galerkin:
        promise, scaling = self.promise, self.scaling
        proceed = self.clock.watch("Solving the full model to check", 1)
        proceed(0, 1)
        basis = Galerkin(promise.system, scaling, promise.band.centre, promise.is_real)
        if basis.is_small or bases[0].shape[1] == promise.system.order:
            basis.span_everything()
            return basis
        scales = scaling.columns, scaling.rows
        basis.extend([Z / d[:, None] for Z, d in zip(bases, scales, strict=False)], REPEATED)
        basis.extend(self._solutions, REPEATED)
        if self._silent is None:
            sites, start = (
                [site for family in families for site in self._sites(family)],
                basis.order,
            )
            self._silent = self.solver.seed(basis, sites, proceed)
            self._solutions.append(basis.Q[:, start:].copy())
            verdict.solves += [((s.imag,), sample) for s, sample in sites]
        return basis

    def _sites(self, family: Family) -> list[Site]:
        parameters, band = family.parameters, family.band
        count = int(np.clip(band.decades + 2 * varying(parameters).sum(), *_SITES))
        count = _SITES[0] if self.solver.reuses_factors else count
        points = np.resize(latin_hypercube(parameters, count, self.rng), (count, len(parameters)))
        pairs = zip(band.grid(0, count, self.rng).tolist(), points, strict=False)
        return [Site(family.abscissa + 1j * w, sample_at(parameters, x)) for w, x in pairs]

    def _check(self, family: Family, basis: Galerkin, model: DenseModel, verdict: Verdict) -> None:
        goal, suspects = Goal(family.measures), list[Array]()
        for _ in range(_MOST_SEARCHES):
            self._extend(basis, [])
            reference = Reference(basis.model, np.False_ if self._silent is None else self._silent)
            proceed = self.clock.watch("Checking in frequency", 1)
            search = Maximization(reference, model, family, self.rng, proceed, is_strict=True)
            found = search.peaks(suspects)
            surprise = self._solve_peaks(found, basis, model, verdict)
            suspects = [peaks[0].point for peaks in found.values()]
            if goal.score(verdict.errors) > 1 or surprise <= _FORETOLD:
                break
        for name, peaks in found.items():
            self._conclude(peaks, model, verdict)
            has_failed = verdict.errors.get(name, 0) > peaks[0].measure.bound
            if has_failed or (surprise <= _FORETOLD and name in verdict.findings):
                del verdict.unchecked[name]
            elif name in verdict.findings:
                verdict.unchecked[name] = "the search for its peaks had not converged"
            else:
                verdict.unchecked[name] = "it peaks at a pole without damping, where K is singular"

    def _solve_peaks(
        self, found: dict[str, list[Peak]], basis: Galerkin, model: DenseModel, verdict: Verdict
    ) -> float:
        """Add the true errors to the verdict, and return how far off the projection was."""
        proceed, solved = self.clock.watch("Solving the full model at the peaks", 1), {}
        surprise, most = 0.0, 1 if basis.is_exact else _MOST_PEAKS
        places = [place for peaks in found.values() for place in _places(peaks)[:most]]
        for done, ((measure, swept, _, _), omega) in enumerate(places):
            proceed(done, len(places))
            with suppress(SingularError):  # The full model has no value at a pole.
                if (key := (id(swept), omega)) not in solved:
                    solved[key] = self._solved(basis, swept.only(np.array(omega)))
                    verdict.solves.append((omega, swept.sample))
                verdict.add(measure.name, self._finding(measure, solved[key], model))
                foretold = solved[key].errors(swept.reference.model)[measure.name].max()
                surprise = max(surprise, foretold / measure.bound * (most > 1))
        return surprise

    def _solved(self, basis: Galerkin, sweep: Sweep) -> Sweep:
        """The sweep with the full model's own values, which also join the basis."""
        sites = [Site(s, sweep.sample) for s in sweep.s.tolist()]
        if self.solver.reuses_factors and not basis.is_exact:
            small = self._iterated(basis, sweep, sites)
            X, Y = np.array([*map(basis.right, small.X)]), np.array([*map(basis.left, small.Y)])
        else:
            solutions = list(map(self.solver.solution, sites))
            self._pending += (block for each in solutions for block in each.scaled(basis))
            X, Y = np.array([x.X for x in solutions]), np.array([x.Y for x in solutions])
        system = self.promise.system
        truth = Response(sweep.omega, X, Y, first_transfer(system, sweep.s, sweep.sample, X))
        return replace(sweep, truth=truth, system=system, units=self.scaling.columns)

    def _iterated(self, basis: Galerkin, last: Sweep, sites: list[Site]) -> Response:
        """The same by iterating on the factors at hand, with the true residual, until G settles."""
        for step in range(_MOST_STEPS):
            if step == 3 * _MOST_STEPS // 4:
                self.solver.renew()
            before = basis.model
            self._extend(basis, (x for site in sites for x in self.solver.correction(basis, site)))
            reference = last.reference._replace(model=basis.model)
            last = replace(sweep(reference, last.family, last.sample, last.omega), whole=last.whole)
            changes = {name: errors.max() for name, errors in last.errors(before).items()}
            if Goal(last.family.measures).score(changes) <= _SETTLED:
                break
        return last.truth

    def _extend(self, basis: Galerkin, blocks: Iterable[Array]) -> None:
        new, self._pending = [*self._pending, *blocks], []
        if new and not basis.is_exact:
            start = basis.order
            basis.extend(new)
            self._solutions.append(basis.Q[:, start:].copy())

    def _finding(self, measure: FrequencyMeasure, solved: Sweep, model: DenseModel) -> Finding:
        promise, errors = self.promise, solved.errors(model, is_strict=True)[measure.name]
        omega, sample = solved.place(errors), solved.sample
        return Finding(
            float(errors.max()),
            promise.frequency_text(*omega) + promise.sample_text(sample),
            sample,
            omega,
            input=int(errors.argmax() % promise.system.inputs),
            is_rounding=measure.is_rounding(solved.exact(measure), errors),
        )

    def _conclude(self, peaks: list[Peak], model: DenseModel, verdict: Verdict) -> None:
        """Note what fails, and what was left out."""
        promise, measure, worst = self.promise, peaks[0].measure, peaks[0].sweep
        limit, errors = measure.bound, verdict.errors
        if errors.get(measure.name, 0) > limit:
            finding = verdict.findings[measure.name]
            known = {measure.name: finding.error}
            verdict.failures.append(
                FailedSweep(worst.family, finding.sample, np.array(finding.omega), known)
            )
            verdict.failures += [
                FailedSweep(worst.family, peak.sweep.sample, peak.above(limit), {})
                for peak in peaks
                if peak.error > limit
            ]
        if measure.band or measure.is_auxiliary:
            return
        zero = np.all([np.isinf(peak.sweep.first_level(measure).peaks) for peak in peaks], axis=0)
        if zero[promise.system.outputs * measure.reads_fields :].all():
            verdict.empty.add(measure.name)
        elif zero.any() and not (measure.is_pointwise or measure.reads_fields):
            full = promise.original
            verdict.notes.append(
                silent_note(full.input_channels, full.output_channels, np.argwhere(zero))
            )
        lost = np.concatenate([peak.sweep.left_out(measure, model) for peak in peaks])
        if len(lost):
            ends = promise.frequency_text(*np.unique([lost.min(), lost.max()]), link=" to ")
            verdict.notes.append(
                f"{measure.name} leaves out frequencies at which the response is lost in rounding, "
                f"within {ends}."
            )


def _places(peaks: list[Peak]) -> list[tuple[Peak, tuple[float, ...]]]:
    """Where a measure is worst, and then its other maxima that come near the bound."""
    least = _SUSPECT * peaks[0].measure.bound
    tops = [(x, x.omega) for x in peaks if x is peaks[0] or x.error > least]
    others = ((x, (w,)) for x in peaks if x.measure.level == 1 for w in x.above(least)[2:].tolist())
    return [*tops, *others]
