"""The stage that grows the surrogate, for each kind of measure in turn."""

from collections.abc import Sequence
from dataclasses import replace

from pbmor_cli.analysis.peaks import resonances
from pbmor_cli.reduction.acceptance import FailedRun, Failure
from pbmor_cli.reduction.auto.convergence import Target
from pbmor_cli.reduction.auto.enrichment import enrich_in_frequency
from pbmor_cli.reduction.auto.experiments import Design
from pbmor_cli.reduction.auto.fading import with_sharper_fading
from pbmor_cli.reduction.auto.horizon import with_horizon
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.time_enrichment import enrich_in_time
from pbmor_cli.reduction.full_solver import Site
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.measures import Goal, largest_of
from pbmor_cli.reduction.promise.measures.frequency import Resonance, Steps
from pbmor_cli.simulation import SimulationSettings
from pbmor_cli.simulation.forcing import Forcing

# The share of each bound that the surrogate's own error may use.
SURROGATE_SHARE = 0.05
# In time it may use this many times that, out of the margin that is kept for unseen inputs.
_IN_TIME = 3
# With an order alone, its accuracy until it shows what that order can attain.
_FIRST_ACCURACY = 1e-9
# The surrogate's largest order, beyond which its dense algebra takes minutes.
_LARGEST = 1000
# Ringing is hopeless if these many more states leave this many times the tolerance, and the model
# has that many times as many.
_RINGING_STATES, _HOPELESS = 120, 4
# Each time it may gain these many states, and these many more for each that the user allows.
_SPARE_STATES, _STATES_PER_STATE = 20, 3


def enrich(
    problem: Problem,
    surrogate: Surrogate,
    journal: Journal,
    limits: Goal | None = None,
    rounds: int = 0,
    failures: Sequence[Failure] = (),
) -> tuple[Problem, dict[str, float]]:
    """The problem with its horizon, and the errors that the surrogate may still have.

    After some `rounds` it is held to a smaller share of the check's `limits`, and to its failures.
    """
    goal, basis = (limits or problem.goal).steering, surrogate.basis
    target = Target(SURROGATE_SHARE / 2**rounds, size_limit(problem, surrogate))
    if not (problem.is_tolerance or limits):
        target = Target(_FIRST_ACCURACY, target.limit, problem.settings.order)
    for failure in failures:
        if not isinstance(failure, FailedRun):
            for s in (failure.family.abscissa + 1j * failure.omega).tolist():
                basis.extend(surrogate.solver.correction(basis, Site(s, failure.sample)))
    own = Goal(tuple(x for x in goal.in_frequency if not x.is_auxiliary))
    reached = enrich_in_frequency(problem, surrogate, own, target, journal)
    if len(resonances(surrogate.model.pencil(problem.centre), problem.band.low, problem.band.high)):
        problem = replace(problem, resonates=True)
    if not limits:
        problem = with_sharper_fading(problem, surrogate)
    if not goal.in_time:
        return problem, reached.uncertainty
    problem = problem if problem.horizon else with_horizon(problem, surrogate)
    looser = reached.target._replace(accuracy=_IN_TIME * reached.target.accuracy)
    if problem.goal.of(Resonance) and not (limits or basis.is_exact):
        problem = _with_ringing(problem, surrogate, target.accuracy, journal)
    else:
        enrich_in_frequency(problem, surrogate, Goal(problem.goal.of(Steps)), looser, journal)
    design, looser = Design(problem), looser._replace(limit=size_limit(problem, surrogate))
    failed = [design.replayed(x.simulation, 0.0) for x in failures if isinstance(x, FailedRun)]
    in_time = Goal((limits or problem.training_goal).in_time)
    last = enrich_in_time(design, surrogate, in_time, looser, journal, failed)
    return problem, largest_of(reached.uncertainty, last.uncertainty)


def _with_ringing(
    problem: Problem, surrogate: Surrogate, accuracy: float, journal: Journal
) -> Problem:
    """Add the modes that a jump makes ring, also above the band. Runs in time then add the rest.

    In an accelerometer those can be all the modes of a mesh. If the user has asked for no jumps,
    by an `input_range` or in the `simulation`, they are then left out of the promise.
    """
    (resonance,), own = problem.goal.of(Resonance), problem.simulation
    wide = replace(resonance, band=Band(problem.band.low, 2 / problem.timing.resolution))
    limit = size_limit(problem, surrogate)
    is_large = problem.system.order > _HOPELESS * _RINGING_STATES
    if is_optional := is_large and own and not (problem.settings.input_range or _has_jumps(own)):
        limit = min(limit, surrogate.order + _RINGING_STATES)
    reached = enrich_in_frequency(
        problem, surrogate, Goal((wide,)), Target(10 * accuracy, limit), journal
    )
    problem = with_horizon(problem, surrogate)
    if is_optional and reached.scores[-1] > _HOPELESS:
        return replace(problem, horizon=problem.timing._replace(has_jumps=False))
    return problem


def can_grow(problem: Problem, surrogate: Surrogate) -> bool:
    if problem.original.nonlinear:  # Its basis grows with each run that it learns.
        return False
    return not surrogate.basis.is_exact and surrogate.order < size_limit(problem, surrogate)


def size_limit(problem: Problem, surrogate: Surrogate) -> int:
    """The order up to which the surrogate may grow next, so that `order` also limits the work."""
    # The work grows with the size of the companion form, and fourfold in complex arithmetic.
    spectrum = surrogate.model.pencil(problem.centre).spectrum
    width = spectrum.right.shape[1] / surrogate.order if spectrum else 2
    largest = int(_LARGEST / width**0.5 / (1 if problem.is_real else 4 ** (1 / 3)))
    allowed = _SPARE_STATES + _STATES_PER_STATE * (problem.settings.order or _LARGEST)
    return min(surrogate.order + allowed, largest)


def _has_jumps(simulation: SimulationSettings) -> bool:
    return any(
        Forcing(simulation.signal, x, simulation.span).jumps.size for x in simulation.samples
    )
