"""Small models by modal superposition, against the exponential of each piece."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import expm

from pbmor_cli import InputError, build_model
from pbmor_cli.simulation import TableSignal, compare, simulate
from tests.simulation.references import random_matrices
from tests.simulation.setups import peak_error, settings_for

ROWS = 120


def system_of(model, matrices=None, **sections):
    return build_model(model, matrices or {}, **sections)._system


def reduced(system):
    return system.project(np.eye(system.order))


def noisy_log(seed, inputs):
    """Uneven rows with two jumps."""
    rng = np.random.default_rng(seed)
    widths = rng.uniform(0.001, 0.1, ROWS - 1)
    widths[[30, 70]] = 0
    return TableSignal(np.append(0, widths.cumsum()), 1 + rng.standard_normal((ROWS, inputs)))


def exactly(A, B, source, x, log):
    """x and u just after each distinct time, for x′ = A x + B u + source."""
    n, m = B.shape
    G = np.zeros((n + 2 * m + 1,) * 2)
    G[:n, : n + m], G[:n, -1], G[n : n + m, n + m : -1] = np.hstack([A, B]), source, np.eye(m)
    found = {0.0: (x, log.values[0])}
    for i, h in enumerate(np.diff(log.times)):
        u, later = log.values[i : i + 2]
        if h:
            x = (expm(G * h) @ np.concatenate([x, u, (later - u) / h, [1]]))[:n]
        found[log.times[i + 1]] = x, later
    return map(np.array, zip(*found.values(), strict=True))


def run(system, log, *samples, **options):
    result = simulate(system, settings_for(log, np.unique(log.times), *samples), **options)
    assert result.steps == (len(result.times) - 1) * len(result.samples)  # one for each piece
    return result


@pytest.mark.parametrize("seed", range(3))
def test_a_second_order_model_with_a_start_a_source_and_an_accelerometer(seed):
    m, log = random_matrices(seed, 5, "P", "Q"), noisy_log(seed, 2)
    x0, v0, f = m["P"][:3]
    model = {"K": "s**2*(I + P @ P.T) + s*(2*I + Q) + k*I + P", "B": "b", "C": "(s**2 + s + 1)*c"}
    vectors = {"initial": x0, "initial_velocity": v0, "source": f}
    model |= {name: x.tolist() for name, x in vectors.items()}
    model |= {"feedthrough": "eye(2)", "fields": [{"name": "f", "matrix": "Q"}]}
    system = system_of(model, m, parameters={"k": [1, 1e4]})
    result = run(system, log, {"k": 3.0}, {"k": 1e4}, states=True)
    for i, k in enumerate((3, 1e4)):
        inverse = np.linalg.inv(m["I"] + m["P"] @ m["P"].T)
        rates = -inverse @ np.hstack([k * m["I"] + m["P"], 2 * m["I"] + m["Q"]])
        A, B = np.vstack([np.eye(5, 10, 5), rates]), np.vstack([0 * m["b"], inverse @ m["b"]])
        z, u = exactly(A, B, source := np.append(0 * f, inverse @ f), np.append(x0, v0), log)
        motion = (z @ A.T + u @ B.T + source)[:, 5:] + z[:, 5:] + z[:, :5]
        assert peak_error(result.outputs[i], motion @ m["c"].T + u) < 1e-10
        assert peak_error(result.states[i], z[:, :5]) < 1e-10
        assert peak_error(result.fields["f"].max[i], (z[:, :5] @ m["Q"].T).max(axis=1)) < 1e-10


def test_a_stiff_descriptor_model_from_a_steady_start():
    T, log = np.linalg.qr(random_matrices(0, 4, "P")["P"])[0], noisy_log(3, 1)
    A = np.diag([-1e-3, -2, -1e7, -1]) + np.outer([1, 0, 0, 0], [0, 0, 0, 1e-3])
    b = np.array([[1e-3, 2, 1e7, 3]]).T
    matrices = {"E": T @ np.diag([1.0, 1, 1, 0]) @ T.T, "A": T @ A @ T.T, "b": T @ b, "T": T}
    system = system_of({"K": "s*E - A", "B": "b", "C": "T.T", "initial": "steady"}, matrices)
    B = b[:3] + 3 * A[:3, 3:]
    x, u = exactly(A[:3, :3], B, 0, -np.linalg.solve(A[:3, :3], B @ log.values[0]), log)
    assert peak_error(run(system, log).outputs[0], np.hstack([x, 3 * u])) < 1e-7


@pytest.mark.parametrize(("damping", "stiffness"), [(0, 0), (2, 1), (1, 0)])
def test_a_free_mass_and_critical_damping(damping, stiffness):
    system, log = (
        system_of({"K": f"s**2 + {damping}*s + {stiffness}", "B": 1, "C": 1}),
        noisy_log(4, 1),
    )
    z, _ = exactly(
        np.array([[0, 1], [-stiffness, -damping]]), np.eye(2, 1, -1), 0, np.zeros(2), log
    )
    assert peak_error(run(system, log).outputs[0], z[:, 0]) < 1e-6


@pytest.mark.parametrize(
    "model",
    [
        {"K": "s**2 + 3*s + 400", "B": "3*s + 400*exp(-0.3*s)", "C": "1 + s"},
        {"K": "s + 2", "B": 1, "C": "s", "feedthrough": "s + exp(-0.25*s)", "initial": 5},
        {"K": "s**2*E + S", "B": [0, 1], "C": "eye(2)", "initial": "steady"},
        {"K": "(s + 1)**6", "B": 1, "C": 1},
        {"K": "s - 4", "B": 1, "C": 1},
    ],
)
@pytest.mark.parametrize("formula", ["cos(40*t)*step(1 - t) + t", "sqrt(t + 1e-4)"])
def test_under_a_formula_a_reduced_model_agrees_with_the_steps_of_the_full_one(model, formula):
    system = system_of(model, {"E": np.diag([1.0, 0]), "S": np.array([[9.0, -2], [-2, 3]])})
    times = np.linspace(0.125, 2, 16)
    steps = simulate(system, settings_for([formula], times, tolerance=1e-8)).outputs[0]
    modes = simulate(reduced(system), settings_for([formula], times)).outputs[0]
    assert peak_error(modes, steps) < 1e-6


@pytest.mark.parametrize("mass", [1e-8, 1e-11, 1e-13, 1e-20])
def test_the_velocity_of_a_node_with_next_to_no_mass(mass):
    matrices = {"M": np.diag([1, mass]), "S": np.array([[9.0, -2], [-2, 3]])}
    model = {"K": "s**2*M + s*eye(2) + S", "B": [0, 1], "C": "s*eye(2)"}
    log, A = noisy_log(6, 1), np.array([[0, 0, 1], [2, -3, 0], [-9, 2, -1]])
    times = np.unique(log.times)
    x, u = exactly(A, np.eye(3, 1, -1), 0, np.zeros(3), log)
    smooth = np.delete(np.arange(len(times)), [0, 30, 69])  # at a jump, any mass keeps its velocity
    found = simulate(system_of(model, matrices), settings_for(log, times[smooth])).outputs[0]
    assert peak_error(found, (x @ A.T + u * [0, 1, 0])[smooth, :2]) < 1e-5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_inputs_that_switch_a_damper_and_a_mass(seed, is_symmetric):
    m, ramps = random_matrices(seed, 5, "P", "Q"), noisy_log(seed, 1)
    P, Q, times = m["P"] @ m["P"].T, m["Q"] * (not is_symmetric), np.unique(ramps.times)
    levels = np.repeat([[0, 1], [3, 1], [0, 0.5]], [31, 40, ROWS - 71], axis=0)
    log = TableSignal(ramps.times, np.hstack([ramps.values, levels]))
    model = {"K": "s**2*I + 0.1*s*(I + Q) + 9*I + P", "N": [0, "-s*P", "-s**2*I"], "B": "b"}
    model |= {"C": "(s + 1)*c", "initial": [1.0] * 5, "initial_velocity": [2.0] * 5}
    b = np.hstack([m["b"], m["b"][:, :1]])
    found = run(reduced(system_of(model, m | {"P": P, "Q": Q, "b": b})), log).outputs[0]
    z, states = np.repeat([1.0, 2.0], 5), []
    for rows in np.split(np.arange(ROWS), [31, 71]):
        damper, mass = levels[rows[0]]
        forces = np.hstack([9 * m["I"] + P, 0.1 * (m["I"] + Q) + damper * P])
        A, B = np.vstack([np.eye(5, 10, 5), -forces / (1 + mass)]), np.vstack([0 * b, b])
        part = TableSignal(log.times[rows] - log.times[rows[0]], log.values[rows])
        x, _ = exactly(A, B / (1 + mass), 0, z, part)
        z, states = x[-1], [*states[:-1], *x]
    assert len(states) == len(times)
    assert peak_error(found, np.array(states) @ np.hstack([m["c"], m["c"]]).T) < 1e-10


def test_two_models_are_compared_under_a_log():
    system, log = (
        system_of({"K": "s*eye(2) + A", "B": [1, 1], "C": [[1, 1]]}, {"A": np.diag([1.0, 30])}),
        noisy_log(5, 1),
    )
    result = compare(system, system.project(np.eye(2, 1)), settings_for(log, np.unique(log.times)))
    x, _ = exactly(-np.diag([1, 30]), np.ones((2, 1)), 0, np.zeros(2), log)
    assert result.peak.value == pytest.approx(abs(x[:, 1]).max() / abs(x.sum(axis=1)).max())
    assert result.integration_error < 1e-10


def test_memory_does_not_grow_with_the_rows_times_the_order():
    rates, times = np.geomspace(1e-5, 1, 100), np.arange(200_000.0)
    model = {"K": "s*eye(100) + A", "B": "A @ b", "C": "b.T"}
    system = system_of(model, {"A": np.diag(rates), "b": np.ones((100, 1))})
    log = TableSignal(times, times[:, None] ** 2)
    tracemalloc.start()
    last = run(system, log).outputs[0, -1, 0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    t = times[-1]
    lags = 2 * t / rates + 2 * np.expm1(-rates * t) / rates**2
    assert last == pytest.approx((t**2 - lags).sum(), rel=1e-9)
    assert peak < 8 * len(rates) * len(times) / 2


def test_a_log_that_is_too_long_for_steps_is_refused_at_once():
    times = np.arange(1_000_100.0)
    settings = settings_for(TableSignal(times, times[:, None] % 2), times[-1:])
    with pytest.raises(InputError, match=r"each kink of the input needs 1,000,099 .* Thin out"):
        simulate(system_of({"K": "s + 1", "B": 1, "C": 1, "N": [0.1]}), settings)
