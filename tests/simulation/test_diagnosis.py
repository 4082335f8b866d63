"""The causes of a large error that depend on what an automatic search recorded."""

import numpy as np
import pytest

from pbmor_cli.model.validity import Validity
from pbmor_cli.simulation import compare
from pbmor_cli.simulation.diagnosis import likely_causes
from tests.models import system_from
from tests.simulation.setups import settings_for

# The band is 1 to 100 Hz, and the model's pole lies in it.
VALIDITY = Validity("confirmed", {}, (2 * np.pi, 200 * np.pi), True, ((-1, 2),))


@pytest.mark.parametrize(
    ("formula", "error", "cause"),
    [
        ("3*sin(20*t)", 1e-6, "the input u1 runs from -3 to 3, outside its `input_range` [-1, 2]."),
        ("t / 10", 1e-6, "the input u1 has content below the band (1 Hz to 100 Hz), mostly near 0"),
        ("sin(20*t)", 0.05, "the reduction itself left an error of 5.0e-02."),
        ("sin(20*t)", 1e-6, "the reduced model is too small."),
    ],
)
def test_only_the_cause_that_fits_is_named(formula, error, cause):
    full, reduced = (system_from(K, "1", "1", ["1"]) for K in ("s + 50", "s + 55"))
    result = compare(full, reduced, settings_for([formula], np.linspace(0, 5, 101)))
    (found,) = likely_causes(full, result, VALIDITY, error)
    assert found.startswith(cause)


def test_an_unstable_reduced_model_is_named():
    full, reduced = (system_from(K, "1", "1") for K in ("s + 50", "s - 1"))
    result = compare(full, reduced, settings_for(["sin(20*t)"], np.linspace(0, 5, 101)))
    (found,) = likely_causes(full, result, VALIDITY, 1e-6)
    assert found.startswith("the reduced model is unstable")
