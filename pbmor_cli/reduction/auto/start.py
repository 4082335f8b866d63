"""The first surrogate, and what it shows of the model's kind."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from pbmor_cli.analysis.rounding import product_rounding
from pbmor_cli.analysis.scaling import equilibrate
from pbmor_cli.arrays import Array
from pbmor_cli.dense.resonances import can_resonate
from pbmor_cli.dense.transfer import coupled, second_transfer
from pbmor_cli.errors import InputError, warn
from pbmor_cli.model.parameters import Sample, distinct, sample_at
from pbmor_cli.model.shift import shift_to_rest
from pbmor_cli.model.time_form import polynomial
from pbmor_cli.reduction.auto.fading import with_fading_channels
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.full_solver import FullSolver, Site
from pbmor_cli.reduction.galerkin import Galerkin
from pbmor_cli.reduction.interface import superelement
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.measures import MEASURES, Goal
from pbmor_cli.reduction.promise.measures.frequency import Asymptote
from pbmor_cli.reduction.promise.sweeps import Family, Sweep

# Where in the band the first solves are made.
_FIRST_SITES = (0.487, 0.15, 0.85)
# A solve this far below the band shows the slowest mode, which decides when a run has settled.
_BELOW_BAND = 1e-3
# A scaled K(0) from an export of ten digits is singular if it is this close to it. Its slowest
# modes are then rigid if the next eigenvalue is this many times theirs.
_FREE, _RIGID_GAP, _MOST_RIGID_MODES = 1e-8, 1e5, 18
# A first-order model can have a true pole that slow, so it must be singular to rounding.
_INSULATED = 1e-14
# The asymptote is not held more tightly than this, since K is ill conditioned out there.
_TIGHTEST_ASYMPTOTE = 1e-4
# A stiff model loses about three more digits in G2 than a product of projected vectors does.
_STIFF = 1e3
# About the least damping ratio that a real structure has.
_LIGHT_DAMPING = 1e-3


def _with_superelement(problem: Problem, journal: Journal) -> Problem:
    """The tightest relative bound also holds for the motions of the interface."""
    if not (interface := problem.settings.interface):
        return problem
    bounds = [x.bound for x in problem.goal.measures if x.is_relative and problem.is_tolerance]
    top, tolerance = problem.band.high, min(bounds, default=None)
    element = superelement(
        problem.original, interface, problem.is_real, top, tolerance, journal.clock.progress
    )
    return _beside_undamped_poles(replace(problem, superelement=element))


def _beside_undamped_poles(problem: Problem) -> Problem:
    """At an undamped pole any relative error is infinite, so errors are taken beside the axis."""
    K = polynomial(problem.original.K) or []
    if len(K) != 3 or K[1] or not problem.original.is_real:
        return problem
    abscissa, goal = _LIGHT_DAMPING * problem.band.high, problem.goal
    moved = (replace(x, abscissa=abscissa) for x in goal.in_frequency)
    note = (
        f"The model is undamped, so its errors in frequency are those at s = {abscissa:.3g} + iω, "
        f"as if it had {_LIGHT_DAMPING:.1%} damping at the top of the band."
    )
    return replace(problem, goal=Goal((*moved, *goal.in_time)), notes=(*problem.notes, note))


def begin(problem: Problem, journal: Journal, dense_order: int = 0) -> tuple[Problem, Surrogate]:
    """A model of at most `dense_order` states is its own surrogate, as any small one is."""
    problem = _with_superelement(problem, journal)
    system, band = problem.system, problem.band
    congruence = problem.settings.projection not in (None, "two-sided")
    scaling = equilibrate(system, band.centre, problem.centre, congruence)
    if congruence and not scaling.is_congruence:
        raise InputError(
            "an input or an output acts on rows that a penalty holds, which one basis cannot "
            "resolve. Remove the `projection` key."
        )
    basis, solver = (
        Galerkin(system, scaling, band.centre, problem.is_real),
        FullSolver(system, band.knee),
    )
    # Off the centre and the corners of the box, where B, C or N may vanish by design.
    fractions = np.random.default_rng(0).uniform(0.3, 0.7, len(system.parameters))
    sample = sample_at(problem.parameters_at_rest, fractions)
    if system.order <= dense_order or basis.is_small:
        basis.span_everything()
        silent = np.zeros((system.outputs, system.inputs), bool)
    else:
        silent = _first_solves(problem, basis, solver, sample, journal)
    surrogate = Surrogate(basis, solver, silent)
    solver.prefers_real = not can_resonate(surrogate.model.pencil(sample))
    problem = _above_rigid_modes(problem, surrogate, sample)
    problem = _with_possible_goal(problem, surrogate, sample)
    return with_fading_channels(problem, surrogate, sample), surrogate


def _first_solves(
    problem: Problem, basis: Galerkin, solver: FullSolver, sample: Sample, journal: Journal
) -> Array:
    """Fill the basis, and return the channels that are zero."""
    sites = [Site(1j * w, sample) for w in problem.band.at(np.array(_FIRST_SITES)).tolist()]
    if element := problem.superelement:  # First, so that the solves add only what it lacks.
        basis.extend([element.vectors / basis.scaling.columns[:, None]], weak=0)
    silent = solver.seed(basis, sites, partial(journal.clock.progress, "Solving the full model"))
    if len(vectors := shift_to_rest(problem.original).vectors.T):
        basis.extend([(vectors / basis.scaling.columns).T], weak=0)
    if not basis.order:
        raise InputError("B and C are zero, so there is nothing to reduce.")
    if problem.goal.in_time:
        box, slow = problem.system.parameters, _BELOW_BAND * (problem.band.low or problem.band.knee)
        for corner in distinct([sample_at(box, [end] * len(box)) for end in (0, 1)]):
            sites.append(Site(complex(slow), corner))
            basis.extend(solver.correction(basis, sites[-1]))
    for s, at in sites:
        journal.record_solve(problem, [abs(s)], at)
    return silent


def _above_rigid_modes(problem: Problem, surrogate: Surrogate, sample: Sample) -> Problem:
    """The problem with a band from zero lifted above any poles that belong at zero."""
    K = polynomial(surrogate.model.system.K) or []
    if (degree := len(K) - 1) < 1:
        return problem
    stiffness, mass = K[0].stack(0.0, sample), K[-1].stack(0.0, sample)
    if np.linalg.svd(stiffness, compute_uv=False)[-1] > (_FREE if degree > 1 else _INSULATED):
        return problem
    with np.errstate(all="ignore"):
        rates = np.sort(abs(la.eigvals(stiffness, mass)))
        rates = rates[np.isfinite(rates)][: _MOST_RIGID_MODES + 1]
        gaps = np.flatnonzero(rates[1:] > _RIGID_GAP * rates[:-1])
    if not len(gaps):
        return problem
    rigid, elastic = rates[gaps[-1]], rates[gaps[-1] + 1]
    problem = replace(problem, rigid=(_RIGID_GAP**0.5 * rigid) ** (1 / degree))
    if problem.band.low:
        return problem
    low = max((rigid * elastic) ** 0.5, elastic / _RIGID_GAP) ** (1 / degree)
    band = Band(min(low, problem.band.high / 10), problem.band.high)
    warn(
        "the model has poles at zero, as a body has that is free or loses no heat, and so has no "
        f"static response. The band starts at {problem.frequency_text(band.low)} instead."
    )
    return replace(problem, band=band)


def _with_possible_goal(problem: Problem, surrogate: Surrogate, sample: Sample) -> Problem:
    """Without a G2 that is zero, which has no relative error, and with the asymptote."""
    measures, notes = list(problem.goal.measures), problem.notes
    family = Family((), problem.band, problem.parameters_at_rest)
    # At its own sites the first surrogate is exact, so a zero of the model is one to rounding.
    first = surrogate.sweep(family, sample, problem.band.at(np.array(_FIRST_SITES)), offsets=())
    if "G2" in problem.goal.bounds and _second_level_vanishes(surrogate, first):
        notes = (*notes, "G2 is zero to rounding, as by a symmetry, so it is left out.")
        G2 = measures.pop(list(problem.goal.bounds).index("G2"))
        if not Goal(tuple(measures)).steering.measures:
            measures = [replace(MEASURES["G1"], bound=G2.bound, binds=G2.binds)]
    if problem.instant is not None:
        tightest = min((x.bound for x in measures if x.is_relative), default=0)
        omega = problem.band.at(np.linspace(0, 1, 20))
        peaks = surrogate.sweep(family, sample, omega, offsets=()).first.peaks
        band, bound = (
            Band(problem.instant, 3 * problem.instant, is_flat=True),
            max(tightest, _TIGHTEST_ASYMPTOTE),
        )
        measures.append(Asymptote("asymptote", bound, band=band, peaks=peaks))
    return replace(
        problem, goal=Goal(tuple(measures)), notes=notes, silent=np.isinf(first.first.peaks)
    )


def _second_level_vanishes(surrogate: Surrogate, first: Sweep) -> bool:
    basis, at = surrogate.basis, first.truth
    X, Y = np.array(list(map(basis.right, at.X))), np.array(list(map(basis.left, at.Y)))
    NX = coupled(basis.system, first.s, first.sample, X)
    noise = _STIFF * product_rounding(second_transfer(abs(NX), abs(Y)))
    return bool((abs(second_transfer(NX, Y)) <= noise).all())
