"""Enrichment of the surrogate for the errors in time.

Whatever the inputs, the state solves K x = f for the force f = B u + Σ u_j N_j x, less what moving
parameters add to K x. So each step adds K⁻¹ f for some of the forces of fresh simulations, and
likewise for their adjoints. No simulation of the full model is needed. A jump excites every rate,
so the solves are spread over all of them.
"""

from collections.abc import Sequence

import numpy as np

from pbmor_cli.arrays import Array, adjoint, to_dense
from pbmor_cli.dense.exponential import Staircases
from pbmor_cli.model.shift import shift_to_rest
from pbmor_cli.reduction.auto.convergence import Convergence, Target
from pbmor_cli.reduction.auto.experiments import Design, Experiment
from pbmor_cli.reduction.auto.journal import Journal
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.stabilization import stable_part
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.auto.trials import Trials, trials_of
from pbmor_cli.reduction.full_solver import Site
from pbmor_cli.reduction.promise.measures import Goal, largest_of

# The smooth and the jumping runs in each step, and the solves that they give.
_SMOOTH, _JUMPING, _SOLVES = 4, 3, 4


def enrich_in_time(
    design: Design,
    surrogate: Surrogate,
    goal: Goal,
    target: Target,
    journal: Journal,
    failed: Sequence[Experiment] = (),
) -> Convergence:
    """Grow the surrogate until its errors meet the target, also under inputs that have `failed`."""
    problem, basis = design.problem, surrogate.basis
    convergence, rng = (
        Convergence(surrogate, goal, target, journal),
        np.random.default_rng(basis.order),
    )
    loads = shift_to_rest(problem.system).system.B
    before = stable_part(problem, surrogate)
    while not (
        basis.is_exact or convergence.is_met or (convergence.scores and convergence.must_stop)
    ):
        drawn = [*design.drawn(_SMOOTH, _JUMPING, rng), *design.own(1), *failed[-2:]]
        drawn += design.cancelling(before.model, 1, rng)
        batches = [(x, *x.duals(goal)) for x in trials_of(before, design, drawn)]
        width, right, left = 1 + convergence.stride // (2 * _SOLVES), [], []
        for number, share in enumerate((rng.permutation(_SOLVES) + rng.random(_SOLVES)) / _SOLVES):
            trials, weights, duals = batches[number % len(batches)]
            run = int(rng.integers(len(duals)))
            site = _site(design, trials, run, share, rng)
            mixes = rng.standard_normal((duals.shape[1], width))
            forces, sensors = _forces(
                problem, surrogate, site, trials, run, (weights[run], duals[run]), mixes
            )
            extra = to_dense(loads.at(*site))[:, problem.system.inputs :]
            X, Y = surrogate.solver.correction(basis, site, (np.hstack([forces, extra]), sensors))
            right.append(X)
            left.append(Y)
            journal.record_solve(problem, [abs(site.s)], site.sample)
        basis.extend([np.hstack(right), np.hstack(left)])
        before = stable_part(problem, surrogate)
        convergence.note(largest_of(*(x.errors(before.model, goal).largest for x, _, _ in batches)))
    return convergence


def _site(design: Design, trials: Trials, run: int, share: float, rng: np.random.Generator) -> Site:
    """This share of the way from the slowest rate of a run to that of its shortest step."""
    runs, problem = trials.runs, design.problem
    u, times = runs.inputs[run], runs.times[run]
    level = rng.choice(u) if isinstance(runs, Staircases) else u.mean(axis=0)
    sample = {name: float(x[run, 0]) for name, x in runs.parameters.items()}
    sample |= {name: float(rng.choice(x[run])) for name, x in runs.moving.items()}
    frozen = dict(zip((p.name for p in problem.frozen_inputs), level.tolist(), strict=False))
    rate = (times[-1] / times[times > 0][0]) ** (1.2 * share - 0.1) / times[-1]
    return Site(complex(rate * (1j if problem.resonates else 1)), {**sample, **frozen})


def _forces(
    problem: Problem,
    surrogate: Surrogate,
    site: Site,
    trials: Trials,
    run: int,
    dual: tuple[Array, Array],
    mixes: Array,
) -> tuple[Array, Array]:
    """Combinations over time of one run's forces, and of its adjoint's under the weights."""
    basis, (_, V, W), u = surrogate.basis, trials.surrogate, trials.runs.inputs[run]
    (B, Ch), (weights, duals) = surrogate.solver.ports(site), dual
    forces, sensors = B @ (u.T @ mixes), Ch @ (weights.T @ mixes)
    frozen = [site.sample[x.name] for x in problem.frozen_inputs] or np.zeros(u.shape[1])
    # Each matrix that acts otherwise than at the site, with its factor in each step.
    couplings = [
        (A, weight * deviation)
        for N_j, deviation in zip(basis.system.N, (u - frozen).T, strict=True)
        for weight, A in zip(N_j.weights(*site), N_j.matrices, strict=True)
    ]
    if moving := {name: values[run] for name, values in trials.runs.moving.items()}:
        K = basis.system.K
        changes = K.weights(*site) - K.weights(site.s, {**site.sample, **moving})
        couplings += zip(K.matrices, changes.T, strict=True)
    for A, factors in couplings:
        if factors.any():
            scaled = factors[:, None] * mixes
            forces = forces + A @ basis.right(V @ (trials.states[run].T @ scaled))
            sensors = sensors + adjoint(A) @ basis.left(W @ (duals.T @ scaled.conj()))
    return forces, sensors
