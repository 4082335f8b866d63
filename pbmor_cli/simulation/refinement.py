"""Global error control by step halving.

Local error control does not bound the error of the outputs, since local errors add up and can be
amplified. So each run is repeated with all its steps halved. The change of the outputs estimates
the error of the coarser run, and the finer one is returned once that is below the tolerance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pbmor_cli import limits
from pbmor_cli.arrays import Array
from pbmor_cli.errors import NumericalError
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.step_control import (
    TooManySteps,
    halved,
    integrate_adaptively,
    integrate_on,
)
from pbmor_cli.simulation.step_limits import step_limits
from pbmor_cli.simulation.stepper import Stepper, Trajectory

# A vibration below this share of the tolerance can be damped away in all runs alike.
_LOCAL_TOLERANCE = 0.4
# A jump can make a circuit or a mesh ring for millions of periods. If that is below this share of
# the peaks, about a line's width in a plot, it is damped away with a warning.
FAINT_RINGING = 0.02
# How many steps show by their pace that the end is out of reach. A transient takes a few hundred.
_STEPS_TO_DAMP, _STEPS_TO_GIVE_UP = 2_000, 20_000
# The equations of a step are solved to this share of the tolerance, and better in each later run.
_FIRST_ACCURACY, _TIGHTENING = 1e-2, 1 / 30
# What the iteration leaves does not cancel between two models, so a comparison asks for more.
_COMPARISON_ACCURACY = 1e-5
# A smaller correction would not change a double.
_BEST_ACCURACY = 1e-15
# By then the steps are 256 times as many as the local error estimate asked for.
_MOST_HALVINGS = 8
# Rounding has taken over if this many halvings do not halve the error.
_PATIENCE = 3


class Run(NamedTuple):
    """The models at one sample, and the changes of their outputs since the last, coarser mesh."""

    trajectories: list[Trajectory]
    changes: list[Array]
    steps: int
    damped: bool  # whether ringing that is too fast to follow was damped away


def accurate_runs(
    models: Sequence[Batch], forcing: Forcing, settings: SimulationSettings, states: bool
) -> Iterator[list[Run]]:
    """A run for each sample of the batches, within the tolerance, and then ever finer ones.

    All `models` take the same steps. `states` asks for those of the last one.
    """
    equations = [equation for batch in models for equation in batch.equations]
    bounds = step_limits(equations, forcing, settings.times, settings.tolerance)
    steppers = [Stepper(batch, forcing, settings.times) for batch in models]
    accuracy = settings.tolerance * (_FIRST_ACCURACY if len(models) == 1 else _COMPARISON_ACCURACY)

    def first_run(tolerance: float, telling: int) -> Array:
        for stepper in steppers:
            stepper.restart(max(accuracy, _BEST_ACCURACY), False)
        with np.errstate(all="ignore"):
            return integrate_adaptively(steppers, bounds, tolerance, telling)

    local = _LOCAL_TOLERANCE * settings.tolerance
    may_damp = not states and local < FAINT_RINGING
    try:
        mesh, damped = first_run(local, _STEPS_TO_DAMP if may_damp else _STEPS_TO_GIVE_UP), False
    except TooManySteps:
        if not may_damp:
            raise
        mesh, damped = first_run(FAINT_RINGING, _STEPS_TO_GIVE_UP), True
    outputs = _finish(steppers)[1]
    worst: list[float] = []
    last_sizes: Array = np.array(np.inf)
    for halvings in range(1, _MOST_HALVINGS + 1):
        accuracy *= _TIGHTENING
        for stepper in steppers:
            stepper.restart(max(accuracy, _BEST_ACCURACY), states and stepper is steppers[-1])
        with np.errstate(all="ignore"):
            mesh = integrate_on(steppers, halved(mesh), bounds)
        trajectories, finer = _finish(steppers)
        changes, outputs = finer - outputs, finer
        sizes = np.abs(changes).max(axis=2)  # (S, models, p)
        scales = np.array([[each.scales for each in sample] for sample in trajectories])
        errors = sizes / scales.clip(min=np.finfo(float).tiny)
        # An output that is zero but for rounding cannot converge, and need not.
        noise = np.stack([stepper.norm.output_noise for stepper in steppers], axis=1)
        errors[(sizes > last_sizes / 4) & (sizes <= noise)] = 0
        worst.append(errors.max())
        last_sizes = sizes
        if worst[-1] <= settings.tolerance:
            pairs = zip(trajectories, changes, strict=True)
            yield [Run(sample, list(change), len(mesh) - 1, damped) for sample, change in pairs]
        stagnant = halvings > _PATIENCE and worst[-1] > worst[-1 - _PATIENCE] / 2
        if stagnant or len(mesh) > limits.TIME_STEPS.most:
            break
    if not min(worst) <= settings.tolerance:
        sample, model, output = np.unravel_index(errors.argmax(), errors.shape)
        time = settings.times[np.abs(changes[sample, model, :, output]).argmax()]
        raise NumericalError(
            f"the outputs of {models[model].equations[sample].name} still change by "
            f"{worst[-1]:.1e} of their peak at {len(mesh) - 1:,} steps: output {output + 1}, at "
            f"t = {time:.4g}. Loosen the tolerance."
        )


def adaptive_run(
    models: Sequence[Batch], forcing: Forcing, settings: SimulationSettings
) -> tuple[Array, Array]:
    """The outputs (models, T, p) at one sample under local error control, and their rounding.

    That is enough for a difference of models, in which most of the shared steps' error cancels.
    """
    bounds = step_limits([x.first for x in models], forcing, settings.times, settings.tolerance)
    steppers = [Stepper(batch, forcing, settings.times) for batch in models]
    for stepper in steppers:
        stepper.restart(max(settings.tolerance * _FIRST_ACCURACY, _BEST_ACCURACY), False)
    with np.errstate(all="ignore"):
        integrate_adaptively(steppers, bounds, settings.tolerance, _STEPS_TO_GIVE_UP)
    return _finish(steppers)[1][0], np.array([x.norm.output_noise[0] for x in steppers])


def _finish(steppers: Sequence[Stepper]) -> tuple[list[list[Trajectory]], Array]:
    """The trajectories by sample and model, and their outputs, of shape (S, models, T, p)."""
    by_model = [stepper.dense_output.finish() for stepper in steppers]
    trajectories = [list(sample) for sample in zip(*by_model, strict=True)]
    return trajectories, np.array([[each.outputs for each in sample] for sample in trajectories])
