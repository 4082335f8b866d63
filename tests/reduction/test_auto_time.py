"""The measure `time`, judged by SciPy's integrator on inputs that the search never saw."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pbmor_cli import InputError, PbmorWarning, build_model, load_config
from pbmor_cli.arrays import to_dense
from tests.shared_data import ROOT

n = 40
DIFFUSION = n * n / 10 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
DRIFT = n / 2 * (np.eye(n, k=-1) - np.eye(n, k=1))
PLACES = np.linspace(-1, 1, n)[:, None]


def convection(B=None, C=None, **sections):
    """Heat in a channel whose flow speed is the input."""
    matrices = {"L": DIFFUSION, "D": DRIFT, "b": np.exp(2 * PLACES) if B is None else B}
    matrices["c"] = np.exp(-PLACES.T) if C is None else C
    model = {"structure": "first-order", "A": "p*L", "N": ["D"], "B": "b", "C": "c"}
    return build_model(model, matrices, parameters={"p": [1, 2]}, **sections)


def outputs(model, u, span, sample, start=None):
    """Of a first-order or a second-order model, from its matrices alone."""
    system, r = model._system, model.order
    K0, K1, K2 = (to_dense(system.K.at(s, sample)).real for s in (0.0, 1.0, -1.0))
    M, D = (K1 + K2) / 2 - K0, (K1 - K2) / 2
    N, B, C = (to_dense(A.at(0.0, sample)) for A in (system.N[0], system.B, system.C))
    load = to_dense(system.source.at(0.0, sample))[:, 0]
    second_order = abs(M).max() > 1e-9 * abs(D).max()
    inverse = np.linalg.inv(M if second_order else D)

    def slope(t, z):
        force = u(t) * (N @ z[:r] + B[:, 0]) - K0 @ z[:r] + load
        return np.append(z[r:], inverse @ (force - D @ z[r:])) if second_order else inverse @ force

    start = np.append(model.vectors(sample)["initial"], np.zeros(r * second_order))
    times = np.linspace(0, span, 101)
    return C @ solve_ivp(slope, (0, span), start, "LSODA", times, rtol=1e-9, atol=1e-12).y[:r]


def time_error(full, reduced, u, span, sample):
    y, approximation = (outputs(model, u, span, sample) for model in (full, reduced))
    return (abs(y - approximation).max(axis=1) / abs(y).max(axis=1)).max()


UNSEEN = [lambda t: 2 * np.sin(3.3 * t), lambda t: 2 * np.tanh(5 * (t - 1)), lambda t: -2.0]
SEARCH = {"method": "auto", "omega": [0.1, 100], "input_range": [-2, 2]}


def test_a_tolerance_in_time_holds_for_other_inputs_and_parameters():
    full = convection()
    reduced = full.reduce(**SEARCH, tolerance={"time": 1e-4})
    assert reduced.search.converged
    assert list(reduced.search.confirmed) == ["time"]
    assert reduced.order < 20
    for u, p in zip([*UNSEEN, lambda t: 2 * np.sin(30 * t)], (1.0, 1.37, 1.0, 1.0), strict=True):
        assert time_error(full, reduced, u, 3, {"p": p}) <= 1e-4


def test_the_objective_decides_what_an_order_makes_small():
    full = convection(simulation={"input": ["2*sin(t)"], "time": {"to": 3}})
    errors = {}
    for objective in ("time", "G1"):
        reduced = full.reduce(**SEARCH, order=6, objective=objective)
        errors[objective] = max(time_error(full, reduced, u, 3, {"p": 1.0}) for u in UNSEEN)
    assert errors["time"] < errors["G1"] / 5


def test_a_second_order_model_keeps_its_structure_and_meets_the_tolerance():
    model = {"structure": "second-order", "M": f"eye({n})", "D": "-L/20", "K": "-L"}
    model |= {"Np": ["L @ diag(linspace(0, 0.2, 40))"], "B": "b", "Cp": "b.T"}
    full = build_model(model, {"L": DIFFUSION, "b": np.exp(2 * PLACES)})
    reduced = full.reduce(**SEARCH, tolerance={"time": 1e-3})
    assert reduced.describe()["structure"] == "second-order"
    assert reduced.order < 20
    assert time_error(full, reduced, UNSEEN[0], 10, {}) <= 1e-3


def test_a_delay_model_meets_it_for_the_range_of_its_own_simulation():
    overrides = {"constants.n": 150, "simulation.input": ["0.5*sin(2*t)"]}
    full = load_config(ROOT / "configs" / "heated_rod.yaml", overrides)
    reduced = full.reduce(method="auto", omega=[0.01, 100], tolerance={"time": 1e-5})
    assert reduced.search.input_range[0] == pytest.approx((-0.5, 0.5), abs=1e-3)
    unseen = {"input": ["0.3*cos(7*t) - 0.2"], "time": {"to": 5}, "parameters": [8.5]}
    assert full.compare(reduced, **unseen).peak.value <= 1e-5


def test_an_initial_state_and_a_source_are_kept_whatever_the_tolerance_names():
    model = {"structure": "first-order", "A": "p*L", "N": [f"-eye({n})"], "B": "b", "C": "b.T"}
    model |= {"initial": f"sin(linspace(0, 9, {n}))", "source": f"50*p*unit({n}, 7)"}
    full = build_model(model, {"L": DIFFUSION, "b": np.exp(PLACES)}, parameters={"p": [1, 2]})
    reduced = full.reduce(**SEARCH | {"input_range": [0, 2]}, tolerance={"G1": 1e-4})
    assert reduced.inputs == 1
    assert time_error(full, reduced, lambda t: 1 + np.sin(4 * t), 2, {"p": 1.6}) <= 1e-4


def test_a_second_level_that_a_symmetry_cancels_is_left_out():
    # The drift turns odd states into even ones, which an odd output does not see.
    full = convection(B=PLACES, C=PLACES.T**3)
    reduced = full.reduce(**SEARCH, tolerance=1e-3)
    assert reduced.search.converged
    assert "G2" not in reduced.search.estimated
    assert "G2 is zero" in reduced.search.notes[0]
    assert time_error(full, reduced, UNSEEN[0], 3, {"p": 1.0}) <= 1e-3
    assert full.evaluate(reduced, omega=[0.1, 1, 10]).levels[1].worst is None


def test_without_any_input_range_the_result_is_said_to_hold_for_small_inputs():
    with pytest.warns(PbmorWarning, match="small inputs only.*input_range"):
        reduced = convection().reduce(method="auto", omega=[0.1, 10], tolerance=1e-2)
    assert "time" not in reduced.search.estimated


def test_a_missed_new_measure_only_warns_and_leaves_the_order_to_the_released_ones():
    full = convection(simulation={"input": ["20*sin(t)"], "time": {"to": 3}})
    settings = {"method": "auto", "omega": [0.1, 1], "levels": 1, "order": 4}
    with pytest.warns(PbmorWarning, match="time error.*Raise `order`"):
        reduced = full.reduce(**settings, tolerance=1e-4)
    assert reduced.search.converged
    assert full.evaluate(reduced, omega=np.geomspace(0.1, 1, 20)).levels[0].worst.value <= 1e-4
    assert not full.reduce(**settings, tolerance={"time": 1e-4}).search.converged


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 3, "objective": "tiem"}, "Did you mean 'time'"),
        ({"order": 3, "objective": []}, "the list is empty"),
        ({"tolerance": 0.1, "objective": "time"}, "needs an `order`"),
        ({"tolerance": {"chanels": 0.1}}, "Did you mean 'channels'"),
        ({"tolerance": {"time": 2}}, "between 0 and 1"),
        ({"tolerance": {"G3": 0.1}}, "no G3"),
        ({"order": 3, "time_limit": 0}, "above 0 seconds"),
        ({"order": 3, "time_limit": "soon"}, "time_limit"),
    ],
)
def test_bad_values_of_the_keys_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        convection().reduce(**SEARCH, **settings)


def test_a_model_without_a_form_in_time_refuses_only_that_measure():
    full = build_model(
        {"K": "sqrt(s)*eye(40) - L", "B": "b", "C": "b.T"}, {"L": DIFFUSION, "b": PLACES}
    )
    with pytest.raises(InputError, match="`time` does not apply.*no form in time"):
        full.reduce(**SEARCH, tolerance={"time": 1e-3})
    assert list(full.reduce(**SEARCH, tolerance=1e-3).search.estimated) == ["G1", "channels"]


def test_a_range_of_zero_inputs_meets_no_tolerance_in_time():
    with pytest.raises(InputError, match="every input is zero"):
        convection().reduce(
            method="auto", omega=[0.1, 10], tolerance={"time": 1e-4}, input_range=[[0, 0]]
        )


@pytest.mark.filterwarnings("ignore:.*The full model is itself unstable")
def test_a_stall_under_inputs_that_blow_up_names_them():
    model = {"structure": "first-order", "A": "L", "N": ["eye(40)"], "B": "b", "C": "b.T"}
    full = build_model(model, {"L": DIFFUSION, "b": np.exp(PLACES)})
    with pytest.warns(PbmorWarning, match="make the model blow up"):
        reduced = full.reduce(
            method="auto", omega=[0.1, 10], tolerance={"time": 1e-9}, input_range=[[0, 30]], order=3
        )
    assert "unstable for some inputs" in reduced.search.stop_reason
