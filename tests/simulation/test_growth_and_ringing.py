"""Motion that would mislead: structural damping, and ringing that is too fast to follow."""

import numpy as np
import pytest
import scipy.sparse as sp

from pbmor_cli.errors import InputError, NumericalError, PbmorWarning
from pbmor_cli.simulation import simulate
from tests.models import system_from
from tests.simulation.setups import outputs_of, peak_error, settings_for

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 4, 41)
ADVICE = r"K \(1 \+ iη\), holds in frequency only"


def chain(n, loss, viscous=""):
    K = f"s**2*eye({n}) + ({loss} {viscous}) * 100*tridiag({n}, -1, 2, -1)"
    return system_from(K, f"unit({n}, 1)", f"unit({n}, 1).T")


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize("loss", ["1 + 0.02i", "1 - 1e-4i"])
def test_structural_damping_alone_is_refused(n, loss):
    with pytest.raises(InputError, match=ADVICE):
        outputs_of(chain(n, loss), ["sin(t)"], TIMES)


@pytest.mark.parametrize("n", [5, 400])
def test_structural_damping_is_named_only_if_it_outweighs_the_viscous(n):
    with pytest.warns(PbmorWarning, match=ADVICE):
        outputs_of(chain(n, "1 + 0.02i", "+ 1e-4*s"), ["sin(t)"], TIMES[:5])
    assert outputs_of(chain(n, "1 + 1e-4i", "+ 0.1*s"), ["sin(t)"], TIMES[:5]).imag.any()


def test_a_complex_equation_without_growth_or_loss():
    S = np.array([[2, 1j], [-1j, 2]])
    system = system_from("s**2*eye(2) + S", "unit(2, 1)", "unit(2, 1).T", S=S)
    exact = (1 - np.cos(TIMES)) / 2 + (1 - np.cos(np.sqrt(3) * TIMES)) / 6
    assert peak_error(outputs_of(system, ["1"], TIMES), exact) < 1e-5


def test_a_blow_up_in_first_order_form_names_structural_damping():
    A = np.array([[0, 1], [-1e4 * (1 + 2j), 0]])
    with pytest.raises(NumericalError, match=f"blows up.*{ADVICE}"):
        outputs_of(system_from("s*eye(2) - A", "unit(2, 2)", "unit(2, 1).T", A=A), ["1"], TIMES)


def ringing(share, idle=0):
    """A lag, an undamped mode at 1e8 rad/s with this static response, and some `idle` lags."""
    M, D = (sp.diags_array([*x, *[1.0] * idle]).tocsr() for x in ([1, 1e-16], [2.0, 0]))
    b, n = np.array([[1, share, *[0] * idle]]).T, 2 + idle
    return system_from(f"s**2*M + s*D + eye({n})", "b", f"ones(1, {n})", M=M, D=D, b=b)


def test_a_small_structure_rings_for_as_long_as_it_takes():
    times, squares = np.linspace(0, 1e5, 41), np.array([1.0, 4e2, 9e4])
    system = system_from(
        "s**2*eye(3) + 1e-9*s*S + S", "b", "b.T", S=np.diag(squares), b=np.ones((3, 1))
    )
    poles = -1e-9 * squares / 2 + 1j * np.sqrt(squares - (1e-9 * squares / 2) ** 2)
    ringing = ((1 + 1j * poles.real / poles.imag) * np.exp(np.outer(times, poles))).real
    assert peak_error(outputs_of(system, ["1"], times), (1 - ringing) @ (1 / squares)) < 1e-6


def test_faint_ringing_that_is_too_fast_is_damped_away_with_a_warning():
    with pytest.warns(PbmorWarning, match="vibrations below about 2% of the peaks"):
        found = outputs_of(ringing(1e-3, idle=500), ["1"], TIMES)
    assert peak_error(found[1:], (1.001 - (1 + TIMES) * np.exp(-TIMES))[1:]) < 1e-5


def test_ringing_below_the_tolerance_of_a_later_peak_is_not_followed():
    result = simulate(ringing(1), settings_for(["exp(-(3*t - 6)**2)"], TIMES))
    assert result.outputs.max() > 1
    assert result.steps < 200
