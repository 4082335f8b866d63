"""The observed order of the steps, on equal meshes, and the check of the global error."""

import numpy as np
import pytest

from pbmor_cli.errors import NumericalError
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.problem import (
    problem_at,
)
from pbmor_cli.simulation.radau import STAGES
from pbmor_cli.simulation.step_control import integrate_on
from pbmor_cli.simulation.step_limits import step_limits
from pbmor_cli.simulation.stepper import Stepper
from tests.models import system_from
from tests.simulation.references import method_of_steps, sampled
from tests.simulation.setups import outputs_of, peak_error, signal_from


def observed_order(system, formula, exact, times, counts):
    forcing, errors = Forcing(signal_from([formula]), {}, times[-1]), []
    equations = [problem_at(system, {})]
    stepper = Stepper(Batch(equations), forcing, times)
    bounds = step_limits(equations, forcing, times, 1e-5)
    for count in counts:
        stepper.restart(1e-15, False)
        mesh = integrate_on([stepper], np.linspace(0, times[-1], count + 1), bounds)
        assert len(mesh) == count + 1
        (trajectory,) = stepper.dense_output.finish()
        errors.append(np.abs(trajectory.outputs.ravel() - exact.ravel()).max())
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize(("points", "order"), [(2, 2 * STAGES - 1), (501, STAGES + 1)])
def test_order_at_step_ends_and_between_them(points, order):
    times = np.linspace(0, 64, points)
    system, counts = system_from("s**2 + 1", "1", "1 + s"), (12, 16, 24)
    exact = 1 - np.cos(times) + np.sin(times)
    assert observed_order(system, "1", exact, times, counts) == pytest.approx(order, abs=1)


def test_order_with_a_delay_and_a_bilinear_term():
    times = np.linspace(0, 4, 401)
    x = method_of_steps(
        lambda t, x, past: np.sin(8 * t) * (1 + x) - x - 3 * past(t - 1), 1, 4, [1, 2, 3]
    )
    system = system_from("s + 1 + 3*exp(-s)", "1", "1", ["1"])
    order = observed_order(system, "sin(8*t)", sampled(x, times), times, (8, 16, 32))
    assert order == pytest.approx(STAGES + 1, abs=1.5)


def test_halving_makes_up_for_local_errors_that_grow():
    """y = sin t leaves the unstable mode at rest, but an error in that mode grows as e^t."""
    system, inputs = system_from("s - 1", "1", "1"), ["cos(t) - sin(t)"]
    times = np.linspace(0, 20, 41)
    assert peak_error(outputs_of(system, inputs, times), np.sin(times)) < 1e-5
    with pytest.raises(NumericalError, match="the full model still change by"):
        outputs_of(system, inputs, 2 * times)
