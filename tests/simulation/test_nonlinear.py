"""Nonlinear models in time, against SciPy's integrators on equations written out by hand."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from scipy.optimize import brentq

from pbmor_cli import build_model, load_config
from pbmor_cli.config import config_from_mapping
from pbmor_cli.errors import InputError, NumericalError, PbmorWarning
from pbmor_cli.simulation import compare, simulate
from tests.shared_data import data_file

CASES = Path(__file__).parent / "nonlinear"
TIMES = np.linspace(0, 6, 25)


def reference(rate, start, times=TIMES, method="DOP853"):
    span = 0, times[-1]
    return solve_ivp(rate, span, start, method, times, rtol=1e-11, atol=1e-13).y.T


def assert_within(outputs, exact, tolerance=1e-5):
    assert (abs(outputs - exact) <= tolerance * abs(exact).max(axis=0)).all()


def run(model, signal, matrices=None, times=TIMES, **settings):
    return build_model(model, matrices).simulate(input=signal, time=times, **settings).outputs[0]


def scalar(nonlinear, **keys):
    return {
        "structure": "first-order",
        "E": 1,
        "A": 0,
        "B": 1,
        "C": 1,
        "nonlinear": nonlinear,
    } | keys


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ladder", [[0.01213615, 0.00064998, 0.01642364]]),
        ("chafee_infante", [[1.95173053, 1.46154419, 1.92988512]]),
        ("plate", [[781.502, 802.988, 804.914], [316.373, 384.647, 404.614]]),
    ],
)
def test_known_cases(name, values):
    outputs = load_config(CASES / f"{name}.yaml").simulate().outputs[0]
    assert_within(outputs, np.transpose(values), 2e-6)


def test_the_disc_agrees_with_esatan():
    file = data_file("esatan_disc/disc.mat")
    model = load_config(CASES / "disc.yaml", {"files.disc": str(file)})
    assert abs(model.simulate(states=True).states[0] - loadmat(file)["T_esatan"]).max() < 1e-5


def test_the_cavity_of_index_two():
    file = data_file("cavity/drivencavity__mats_NV722_Re1.mat")
    outputs = load_config(CASES / "cavity.yaml", {"files.flow": str(file)}).simulate().outputs[0]
    values = [[-0.072859, -0.135722, -0.15215], [0.025579, 0.131692, 0.096498]]
    np.testing.assert_allclose(outputs[:, [0, 7]].T, values, atol=1e-6)


def random_model(seed, n):
    rng = np.random.default_rng(seed)
    A, N, G = rng.standard_normal((3, n, n)) / n**0.5
    named = {"E": np.diag(rng.uniform(0.3, 3, n)), "A": A - 2 * np.eye(n), "N": N / 2, "G": G}
    named |= dict(zip(("b", "f", "x0"), rng.standard_normal((3, n, 1)), strict=True))
    keys = {"E": "E", "A": "A", "N": ["N"], "B": "b", "source": "f", "initial": "x0"}
    formula = "-mu*G.T @ (G @ x)**3 + u[1]*tanh(mu*x)"
    document = {
        "parameters": {"mu": [0.5, 2]},
        "model": {"structure": "first-order", **keys, "C": "G[1:2, :]", "nonlinear": formula},
        "simulation": {"input": ["1 + sin(2*t)"], "time": TIMES, "parameters": [0.5, 2]},
    }
    config = config_from_mapping(document, named)

    def force(t, x, mu):
        u, (b, f) = 1 + np.sin(2 * t), (named[k][:, 0] for k in "bf")
        linear = (named["A"] + u * named["N"]) @ x + b * u + f
        return linear - mu * G.T @ (G @ x) ** 3 + u * np.tanh(mu * x)

    return config.system, config.simulation(config.system), named, force


@pytest.mark.parametrize(("seed", "n", "tolerance"), [(0, 3, 1e-9), (1, 20, 1e-3), (2, 101, 1e-5)])
def test_random_models_and_their_projections(seed, n, tolerance):
    full, settings, named, force = random_model(seed, n)
    E, C, x0 = named["E"], named["G"][:2], named["x0"]
    V = np.linalg.qr(np.hstack([x0, named["b"]]))[0]
    result = compare(full, full.project(V), replace(settings, tolerance=tolerance))
    for i, mu in enumerate((0.5, 2)):
        for basis, simulation in (np.eye(n), result.full), (V, result.reduced):
            tests = np.linalg.solve(basis.T @ E @ basis, basis.T)
            states = reference(
                lambda t, z, W=tests, V=basis, mu=mu: W @ force(t, V @ z, mu), basis.T @ x0[:, 0]
            )
            assert_within(simulation.outputs[i], states @ (C @ basis).T, tolerance)


@pytest.mark.parametrize("n", [4, 120])
def test_cubic_springs_and_quadratic_drag(n):
    D = np.eye(n) - np.eye(n, k=-1)
    model = {
        "structure": "second-order",
        "M": f"2*eye({n})",
        "K": "5*G.T @ G",
        "B": f"unit({n}, {n})",
    }
    model |= {"Cv": f"unit({n}, {n - 1}).T", "initial_velocity": 0.3}
    model |= {"nonlinear": "-8*G.T @ (G @ x)**3 - 0.4*x_dot*abs(x_dot)"}

    def rate(t, z):
        (x, v), push = z.reshape(2, n), np.eye(n)[-1] * 6 * np.cos(t)
        strain = D @ x
        return np.append(v, (push - D.T @ (5 * strain + 8 * strain**3) - 0.4 * v * abs(v)) / 2)

    exact = reference(rate, np.repeat([0, 0.3], n))[:, [-2]]
    assert_within(run(model, ["6*cos(t)"], {"G": D}), exact)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_diode_without_capacitance_jumps_with_its_input(mixed):
    """x₁′ = x₂ − x₁, and 0 = u − (x₂ − x₁) − 1e-9 (exp(40 x₂) − 1), also in other coordinates."""
    T = np.array([[1, 0.4], [-0.7, 1]]) if mixed else np.eye(2)
    named = {"T": T, "E": np.diag([1.0, 0]), "A": np.array([[-1.0, 1], [1, -1]])}
    model = {"structure": "first-order", "E": "T.T @ E @ T", "A": "T.T @ A @ T", "C": "T"}
    model |= {"B": "T.T[:, 2]", "nonlinear": "-1e-9*T.T[:, 2]*(exp(40*T[2, :] @ x) - 1)"}

    def voltage(t, x):
        return brentq(lambda v: 3 - 3.2 * (t > 2.1) - v + x - 1e-9 * np.expm1(40 * v), -9, 1)

    x = reference(lambda t, x: voltage(t, x[0]) - x, [0.0])[:, 0]
    exact = np.transpose([x, list(map(voltage, TIMES, x))])
    assert_within(run(model, ["3 - 3.2*step(t - 2.1)"], named), exact)


def test_a_nonlinear_constraint_of_index_two():
    """x₁′ = x₂, and 0 = x₁³ + x₁ − t."""
    model = scalar(["x[2]", "x[1]**3 + x[1] - u"], E=[[1, 0], [0, 0]], B=[0, 0], C="eye(2)")
    assert_within(run(model, ["t"], times=[2, 10]), np.array([[1, 1 / 4], [2, 1 / 13]]))


def test_a_shield_that_only_radiates_starts_steady():
    """A heated body, and a massless shield between it and 300 K. K(0) is zero."""
    model = {"structure": "first-order", "E": [[50, 0], [0, 0]], "A": 0, "B": [1, 0], "C": "eye(2)"}
    model |= {"nonlinear": ["1e-9*(x[2]**4 - x[1]**4)", "1e-9*(x[1]**4 + 300**4 - 2*x[2]**4)"]}
    start, times = (300**4 + 2e9 * 40) ** 0.25, 50 * TIMES
    body = reference(lambda t, x: (40 + t - 0.5e-9 * (x**4 - 300**4)) / 50, [start], times)
    exact = np.hstack([body, ((body**4 + 300**4) / 2) ** 0.25])
    assert_within(run(model | {"initial": "steady"}, ["40 + t"], times=times), exact, 1e-7)


def test_a_steady_start_stays_at_rest():
    changes = {"model.initial": "steady", "simulation.input": [60, 30]}
    outputs = load_config(CASES / "plate.yaml", changes).simulate().outputs[0]
    changes |= {"model.initial": 300, "simulation.time": [1e4]}
    assert_within(outputs, load_config(CASES / "plate.yaml", changes).simulate().outputs[0], 1e-7)


def test_a_thermostat_couples_every_cell():
    n, rng = 150, np.random.default_rng(3)
    heater, sensor = rng.uniform(0, 1, n), rng.uniform(0, 2 / n, n)
    model = {"structure": "first-order", "A": f"tridiag({n}, 9, -19, 9)", "B": "b", "C": "c.T"}
    model |= {"nonlinear": "b*40*tanh(50*(u[1] - c.T @ x)) - x*(c.T @ x)"}
    A = 9 * (np.eye(n, k=1) + np.eye(n, k=-1)) - 19 * np.eye(n)

    def rate(t, x):
        u, y = 1 + np.sin(t), sensor @ x
        return A @ x + heater * (u + 40 * np.tanh(50 * (u - y))) - x * y

    exact = reference(rate, np.zeros(n), method="LSODA") @ sensor[:, None]
    named = {"b": heater[:, None], "c": sensor[:, None]}
    assert_within(run(model, ["1 + sin(t)"], named), exact)


def test_robertson_whose_tangent_leaves_a_state_at_rest():
    rates = ["-0.04*x[1] + 1e4*x[2]*x[3]", "0.04*x[1] - 1e4*x[2]*x[3] - 3e7*x[2]**2", "3e7*x[2]**2"]
    model = scalar(rates, E="eye(3)", B=[1, 0, 0], C="eye(3)", initial=[1, 0, 0])

    def rate(t, x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    times = np.geomspace(0.4, 4e5, 7)
    assert_within(run(model, [0], times=times), reference(rate, [1, 0, 0], times, "LSODA"))


def test_a_stiff_stop_lets_go():
    """Factors from the contact hardly move the state, which must not pass for a solution."""
    outputs = run(scalar("-1e8*max(x - 0.5, 0)"), ["cos(t)"], times=TIMES[:18])
    times = TIMES[:18, None]
    exact = np.where(times < np.pi / 2, np.minimum(np.sin(times), 0.5), np.sin(times) - 0.5)
    assert_within(outputs, exact)


def test_a_delay_and_a_table():
    outputs = run({"K": "s + exp(-s)", "B": 1, "C": 1, "nonlinear": "-x**2"}, [1], times=[0.5, 1])
    assert_within(outputs[:, 0], np.tanh([0.5, 1]))
    outputs = run(scalar("-table(x, [0, 0.4, 1], [0, 0.1, 1.5])"), ["2*sin(t)"])
    rate = lambda t, x: 2 * np.sin(t) - np.interp(x, [0, 0.4, 1], [0, 0.1, 1.5])  # noqa: E731
    assert_within(outputs, reference(rate, [0.0]))


def test_a_tank_fills_from_empty_and_drains():
    outputs = run(scalar("-sqrt(max(x, 0))"), ["step(2 - t)"])
    filled = reference(lambda t, x: 1 - np.sqrt(abs(x)), [0.0], TIMES[:9])
    drained = np.maximum(filled[-1] ** 0.5 - (TIMES[9:, None] - 2) / 2, 0) ** 2
    assert_within(outputs, np.vstack([filled, drained]))


@pytest.mark.parametrize(
    ("model", "signal", "message"),
    [
        (scalar("x**2"), 1, r"blows up at t = 1\.571, under u1 = 1: its state changes"),
        (scalar("exp(x)"), 0, r"blows up at t = 1, under u1 = 0"),
        (
            scalar("0*x + sqrt(1 - x)", initial=2),
            3,
            r"not finite in its row 1 at t = 0, under u1 = 3",
        ),
        (
            scalar("-sqrt(x)", initial=1),
            -1,
            r"t = 0\.6137, under u1 = -1: .*x1\*\*0\.5.* not finite",
        ),
        (
            scalar("-sign(x)", initial=1),
            0.5,
            r"Newton's iteration keeps failing .* t = 2, under u1 = 0\.5",
        ),
        (scalar("x**2", initial="steady"), 1, "`initial: steady`: .*no equilibrium under u1 = 1"),
    ],
)
def test_a_failure_names_its_cause_time_and_input(model, signal, message):
    with pytest.raises(NumericalError, match=message):
        run(model, [signal])


def test_a_complex_input_is_refused():
    with pytest.raises(InputError, match="needs real inputs"):
        run(scalar("-x**3"), ["exp(1i*t)"])


def test_a_run_outside_the_trained_states_warns():
    full, settings, named, _ = random_model(0, 3)
    reduced = full.project(np.linalg.qr(np.hstack([named["x0"], named["b"]]))[0])
    states = simulate(reduced, settings, states=True).states
    seen = np.transpose([states.min(axis=(0, 1)), states.max(axis=(0, 1))])

    def trained_on(ranges):
        return replace(reduced, nonlinear=replace(reduced.nonlinear, state_range=ranges))

    with warnings.catch_warnings(action="error"):
        simulate(trained_on(seen), settings)
    seen[1, 1] = seen[1].mean()
    with pytest.warns(PbmorWarning, match="leaves the states that it was trained on: state 2"):
        compare(full, trained_on(seen), settings)
