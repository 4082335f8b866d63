"""Small models on which a search can fool itself, with values from dense NumPy and SciPy code."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from pbmor_cli import InputError, PbmorWarning, build_model, load_config

pytestmark = pytest.mark.filterwarnings("ignore:.*outside")


def case(name, *overrides):
    return load_config(Path(__file__).parent / "claims" / f"{name}.yaml", overrides)


def chain(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


@pytest.mark.parametrize("method", ["auto", "balanced"])
def test_the_tolerance_holds_at_every_antiresonance(method):
    reduced = case("antiresonance", f"reduction.method={method}").reduce()
    squares, shapes = la.eigh(chain(40))
    # The zeros of a collocated response are the modes with that mass held.
    zeros = np.sqrt(la.eigvalsh(chain(39)))
    omega = np.sort(np.outer(zeros[zeros < 0.8], 1 + np.linspace(-1e-4, 1e-4, 41)).ravel())
    s = 1j * omega[:, None]
    G = (shapes[0] ** 2 / (s**2 + (1 + 1e-4 * s) * squares)).sum(axis=1)
    errors = abs(reduced.sweep(omega=omega).values[0, :, 0, 0] / G - 1)
    assert reduced.search.status == "confirmed"
    assert errors.max() <= 1.02 * reduced.search.confirmed["G1"] <= 1.02e-4


@pytest.mark.parametrize(
    ("name", "s", "size", "tolerance"),
    [
        ("companion", 2000j * np.pi, 0.707107, 1e-2),
        ("decay_chain", 0, 14, 1e-6),
        ("floating_capacitor", 1e5j, 0.5, 1e-3),
    ],
)
def test_no_scaling_or_hidden_constraint_loses_a_response(name, s, size, tolerance):
    reduced = case(name).reduce()
    assert reduced.search.status == "confirmed"
    assert abs(reduced.transfer_function(s).item()) == pytest.approx(size, rel=tolerance)


def test_a_model_whose_only_channel_is_zero_has_met_nothing():
    model = {"structure": "first-order", "A": "-K", "B": "linspace(-1, 1, 21)", "C": "ones(1, 21)"}
    search = (
        build_model(model, {"K": chain(21)})
        .reduce(method="auto", omega=[0.1, 1], tolerance=0.01)
        .search
    )
    assert (search.status, search.converged) == ("missed", False)
    assert "nothing was met" in search.stop_reason


def test_frequencies_lost_in_rounding_are_left_out_with_a_note():
    search = case("cooling").reduce().search
    assert search.status == "confirmed"
    assert "lost in rounding" in search.notes[0]


SHORT = "simulation={input: [3, 3, 5], time: {to: 5}, parameters: [{Tamb: 300, hbot: 50}]}"
LONG_RUN = {"input": [3, 0, 5], "time": [1500], "parameters": [{"Tamb": 293, "hbot": 5}]}


def test_the_promise_outlasts_a_short_simulation_and_needs_no_band():
    settings = "reduction.tolerance={absolute: 0.1}", "reduction.hz=null"
    reduced = case("board", SHORT, *settings).reduce()
    search = reduced.search
    assert (search.status, search.settles, search.band[0]) == ("confirmed", True, 0.2)
    # The slowest mode is the whole board's cooling, with a time constant of 320 s.
    assert search.horizon == pytest.approx(7 * 320, rel=0.01)
    assert 0 < search.confirmed["absolute"] <= 0.1
    assert reduced.simulate(**LONG_RUN).outputs[0, 0, 0] == pytest.approx(368.764, abs=0.1)


def test_a_horizon_and_a_bound_on_one_output_ask_for_less():
    small = "constants.nx=20", "constants.ny=12"
    keys = "reduction.tolerance={absolute: {Tntc: 0.01}}", "reduction.horizon=5"
    full = case("board", SHORT, *small, *keys)
    reduced = full.reduce()
    assert (reduced.search.horizon, reduced.search.settles) == (5, False)
    assert reduced.search.tolerance == {"absolute.Tntc": 0.01}
    run = full.compare(reduced, **LONG_RUN | {"time": {"to": 5}})
    errors = abs(run.full.outputs - run.reduced.outputs).max(axis=(0, 1))
    assert errors[1] <= 0.01 < errors[0]


def test_an_offset_that_swamps_the_swing_gets_a_warning():
    powers = "reduction.input_range=[[0, 0.1], [0, 0.1], [5, 100]]", "simulation=null"
    full = case("board", *powers, "reduction.tolerance={time: 1e-2}", "constants.nx=20")
    with pytest.warns(PbmorWarning, match="allows an error of 3 K.*absolute"):
        full.reduce()


def test_a_miss_in_time_can_be_replayed():
    full = case("board", "reduction.order=4", "constants.nx=20", "simulation=null")
    reduced = full.reduce()
    search = reduced.search
    assert (search.status, search.converged) == ("missed", False)
    assert "Raise `order`" in search.stop_reason
    replayed = full.compare(reduced, **search.worst_case).peak.value
    assert replayed == pytest.approx(search.confirmed["time"], rel=0.02)


@pytest.mark.filterwarnings("ignore:the reduced model keeps all")
def test_the_modes_that_a_switch_excites_above_the_band_are_kept():
    n, place = 52, 49
    reduced = case("switched_damper", f"constants.n={n}").reduce()
    assert reduced.search.converged
    K, b, z, step, exact = 1e4 * chain(n), np.eye(n)[place], np.eye(2 * n + 1)[-1], 0.01, []
    for damper in [0, 20, 0]:
        A = np.zeros((2 * n + 1,) * 2)
        D = 0.05 * np.eye(n) + 1e-5 * K + damper * np.outer(b, b)
        A[:n, n:-1], A[n:-1] = np.eye(n), np.column_stack([-K, -D, b])
        transition = la.expm(step * A)
        exact += [(z := transition @ z)[n + place] for _ in range(100)]
    run = {"input": [1, "20*step(t - 1)*step(2 - t)"], "time": step * np.arange(1, 301)}
    assert abs(reduced.simulate(**run).outputs[0, :, 0] - exact).max() <= 1e-3 * max(exact)


@pytest.mark.parametrize(("n", "status"), [(12, "confirmed"), (501, "estimated")])
def test_long_ringing_is_confirmed_by_modes_or_else_called_an_estimate(n, status):
    model = {"structure": "second-order", "M": f"eye({n})", "D": "1e-7*K", "K": "K"}
    K, b = sp.block_diag([chain(11), sp.eye_array(n - 11)]), (np.arange(n) < 11)[:, None] * 1.0
    full = build_model(model | {"B": "b", "Cp": "b.T"}, {"K": K, "b": b})
    search = full.reduce(method="auto", omega=[0.1, 1], tolerance=1e-3, input_range=[0, 1]).search
    assert (search.status, search.converged) == (status, True)
    assert ("The error of time is only an estimate" in search.stop_reason) == (n > 500)


@pytest.mark.parametrize("n", [20, 150])
def test_a_coupling_that_fades_out_at_rest_is_held_down_to_a_thousandth_of_the_range(n):
    K, turn = np.kron(np.diag([1, 1.3]), n**2 * chain(n)), np.kron([[0, 1], [-1, 0]], np.eye(n))
    B, C = (np.kron(np.eye(2), np.eye(n)[:, [k]]) for k in (n // 3, 4 * n // 5))
    model = {"K": f"s**2*eye({2 * n}) + s*(3e-3*K + speed*G) + K", "B": "b", "C": "c.T"}
    full = build_model(model, {"K": K, "G": turn, "b": B, "c": C}, parameters={"speed": [0, 0.1]})
    reduced = full.reduce(method="auto", omega=[1, 11], tolerance={"channels": 1e-3})
    assert reduced.search.status == "confirmed"
    assert "vanish at speed = 0: u2 to y1, u1 to y2" in reduced.search.notes[0]
    omega = np.outer(np.pi * np.array([1, 2, 3]), np.linspace(0.93, 1.15, 20)).ravel()
    s = 1j * omega[:, None, None]
    G = C.T @ np.linalg.solve(s**2 * np.eye(2 * n) + s * (3e-3 * K + 1e-4 * turn) + K, B[None])
    found = reduced.sweep(omega=omega, parameters=[1e-4]).values[0]
    assert (abs(found - G).max(axis=0) <= 1e-3 * abs(G).max(axis=0)).all()


@pytest.mark.parametrize("n", [40, 150])
def test_so_is_the_whole_response_through_a_contact(n):
    L, (a, b, c, d) = np.kron(np.diag([1, 2]), n**2 * chain(n)), np.eye(2 * n)[[9, 20, -30, -12]]
    J, omega = n * np.outer(b - c, b - c), np.geomspace(0.1, 100, 12)
    model = {"K": f"s*eye({2 * n}) + L + h*J", "B": "a", "C": "d.T"}
    matrices = {"L": L, "J": J, "a": a[:, None], "d": d[:, None]}
    full = build_model(model, matrices, parameters={"h": [0, 10]})
    reduced = full.reduce(method="auto", omega=[0.1, 100], tolerance={"G1": 1e-3})
    G = [d @ np.linalg.solve(1j * w * np.eye(2 * n) + L + 0.01 * J, a) for w in omega]
    assert reduced.search.status == "confirmed"
    assert reduced.sweep(omega=omega, parameters=[0.01]).values[0, :, 0, 0] == pytest.approx(
        G, rel=1e-3, abs=0
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("reduction.tolerance={absolute: 0}", "must be above 0"),
        ("reduction.tolerance={absolute: {Tcup: 1}}", "Did you mean 'Tcpu'"),
        ("reduction.tolerance={absolute: {}}", "absolute"),
        ("reduction.horizon=-1", "must be a time above 0"),
        ("reduction={method: auto, tolerance: 1e-3}", "`omega` is missing"),
    ],
)
def test_bad_values_of_the_new_keys_are_refused(override, message):
    with pytest.raises(InputError, match=message):
        case("board", override).reduce()


def test_an_absolute_bound_needs_the_size_of_the_inputs():
    with pytest.raises(InputError, match="depends on the size of the inputs"):
        case("antiresonance", "reduction.tolerance={absolute: 1}").reduce()


@pytest.mark.parametrize("seed", range(3))
def test_a_lightly_damped_model_needs_no_more_states_than_balanced_truncation(seed):
    rng = np.random.default_rng(seed)
    omega, damping = np.sort(10 ** rng.uniform(0, 2, 25)), 10 ** rng.uniform(-3, -2, 25)
    A = la.block_diag(*[[[-z * w, w], [-w, -z * w]] for z, w in zip(damping, omega, strict=True)])
    B = rng.standard_normal((50, 2)) * np.repeat(10 ** rng.uniform(-7, 0, 25), 2)[:, None]
    C = rng.standard_normal((3, 50))
    full = build_model(
        {"structure": "first-order", "A": "a", "B": "b", "C": "c"}, {"a": A, "b": B, "c": C}
    )
    reduced = full.reduce(method="auto", omega=[1, 100], tolerance={"G1": 1e-2})
    s = 1j * np.append(np.geomspace(1, 100, 300), omega)[:, None, None]

    def error(G):
        exact = C @ np.linalg.solve(s * np.eye(50) - A, B)
        return (la.norm(G - exact, 2, axis=(1, 2)) / la.norm(exact, 2, axis=(1, 2))).max()

    gramians = (
        la.solve_continuous_lyapunov(A, -B @ B.T),
        la.solve_continuous_lyapunov(A.T, -C.T @ C),
    )
    R, L = (U * np.sqrt(abs(d)) for d, U in map(la.eigh, gramians))
    U, sizes, Zt = la.svd(L.T @ R)
    r = reduced.order - 1
    V, W = R @ Zt[:r].T / np.sqrt(sizes[:r]), L @ U[:, :r] / np.sqrt(sizes[:r])
    own = error(np.array([reduced.transfer_function(point) for point in s.ravel()]))
    assert own <= 1e-2
    assert error(C @ V @ np.linalg.solve(s * np.eye(r) - W.T @ A @ V, W.T @ B)) > own


@pytest.mark.parametrize("n", [30, 300])
def test_a_pole_on_the_axis_does_not_make_a_channel_zero(n):
    model = {"structure": "second-order", "M": f"eye({n})", "K": "K", "B": f"unit({n}, 1)"}
    squares, shapes = la.eigh(chain(n))
    band, omega = np.sqrt(squares[[0, 3]]) * [0.5, 1.1], 1.2 * np.sqrt(squares[0])
    reduced = build_model(model | {"Cp": f"unit({n}, 1).T"}, {"K": chain(n)}).reduce(
        method="auto", omega=band, tolerance=1e-4
    )
    assert reduced.search.converged
    exact = (shapes[0] ** 2 / (squares - omega**2)).sum()
    assert reduced.transfer_function(1j * omega).item() == pytest.approx(exact, rel=1e-4)


def test_an_undamped_pole_is_named_as_the_reason_for_an_estimate():
    model = {"structure": "second-order", "M": "eye(60)", "K": "K", "B": "unit(60, 5)"}
    full = build_model(model | {"Cp": "unit(60, 40).T"}, {"K": 100 * chain(60)})
    search = full.reduce(method="auto", omega=[0.1, 3], tolerance={"G1": 1e-3}).search
    assert search.status == "estimated"
    assert "at a pole without damping" in search.stop_reason


@pytest.mark.parametrize("seed", range(3))
def test_the_tolerance_in_time_holds_at_levels_where_two_inputs_cancel(seed):
    rng, n = np.random.default_rng(seed), 60
    L, nodes = n**2 * chain(n), rng.choice(np.arange(10, 25), 2, replace=False)
    B, c = np.eye(n)[:, nodes], np.eye(n)[[40]]
    full = build_model({"K": f"s*eye({n}) + L", "B": "b", "C": "c"}, {"L": L, "b": B, "c": c})
    reduced = full.reduce(method="auto", tolerance={"time": 1e-3}, input_range=[[-1, 1]] * 2)
    rates, shapes = la.eigh(L)
    times = np.geomspace(1e-5, 1, 300)
    steps = (-np.expm1(-np.outer(times, rates)) / rates * (c @ shapes)) @ shapes.T @ B
    found = [reduced.simulate(input=u, time=times).outputs[0, :, 0] for u in ([1, 0], [0, 1])]
    levels = np.array([np.ones(400), np.linspace(-3, 0, 400)])
    peaks, errors = (abs(y @ levels).max(axis=0) for y in (steps, steps - np.transpose(found)))
    alone = abs(steps).max(axis=0) @ abs(levels)
    assert (peaks < 0.1 * alone).any()
    assert (errors <= 1e-3 * np.maximum(peaks, 0.02 * alone)).all()


@pytest.mark.parametrize(("sensor", "is_noted"), [(3, False), (14, True)])
def test_the_zeros_that_can_cross_the_axis_get_a_note(sensor, is_noted):
    K = "s**2*eye(20) + s*(1e-2*K + c*unit(20, 9) @ unit(20, 9).T) + K"
    model = {"K": K, "B": "unit(20, 3)", "C": f"unit(20, {sensor}).T"}
    full = build_model(model, {"K": chain(20)}, parameters={"c": [0.01, 0.1]})
    notes = full.reduce(method="auto", omega=[0.1, 0.5], tolerance={"G1": 1e-2}).search.notes
    assert any("exact zeros" in note for note in notes) == is_noted
