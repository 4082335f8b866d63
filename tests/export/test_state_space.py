import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
from numpy.testing import assert_allclose

from pbmor_cli import InputError, build_model
from pbmor_cli.errors import PbmorWarning
from pbmor_cli.export.state_space import state_space
from pbmor_cli.model.linearization import frozen
from tests.cli.running import refusal, run_json
from tests.export.cases import CASES, TIMES, disguised, load, model, mu, u, v0, x0
from tests.export.programs import share_of_peak
from tests.models import system_from

MANUAL = (Path(__file__).parents[2] / "docs" / "state-space.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def form_of(system, step=None):
    return state_space(system, {"mu": mu} if system.parameters else {}, step)


def response(form, s):
    return form.C @ np.linalg.solve(s * np.eye(len(form.A)) - form.A, form.B) + form.D


def assert_same_response(form, system, points, tolerance=1e-10):
    for s in points:
        K, B, C, F = (system.operators[x].stack(s, {"mu": mu}) for x in (*"KBC", "feedthrough"))
        expected = C @ np.linalg.solve(K, B) + F
        assert_allclose(response(form, s), expected, atol=tolerance * abs(expected).max(), rtol=0)


def stepped(form, inputs, kind=float):
    A, B, C, D, source, offset, x = (
        getattr(form, name).astype(kind) for name in (*"ABCD", "source", "offset", "initial")
    )
    inputs, states = np.array(inputs, kind), []
    for load_now in inputs @ B.T:
        states.append(x := A @ x + load_now + source)
    return np.array(states) @ C.T + inputs @ D.T + offset


@pytest.mark.parametrize("name", ["massless", "input_derivative"])
def test_steps_are_exact_for_held_inputs(name):
    y = stepped(form_of(CASES[name].system, TIMES[0]), list(map(u, TIMES)))
    assert share_of_peak(y, CASES[name].expected) < 1e-8


def test_an_accelerometer_on_a_structure_that_starts_in_motion():
    K, C = "s**2*E + mu*s*I/10 + 30*I + Q", "c + s*d + s**2*c/9"
    system = model(K, C=C, feedthrough="f", source=load, initial=x0, initial_velocity=v0)
    M, D, K = (system.K.stack(s, {"mu": mu}) for s in (1, -1, 0))
    M, D = (M + D) / 2 - K, (M - D) / 2
    force = np.array([0.8, -0.5])
    drive = system.B.stack(0, {}) @ force + load
    A = np.vstack([np.eye(4, 9, 4), la.solve(M, np.column_stack([-K, -D, drive])), np.zeros(9)])
    z = np.array([la.expm(t * A) @ [*x0, *v0, 1] for t in TIMES])
    c, d = system.C.stack(0, {}), (system.C.stack(1, {}) - system.C.stack(-1, {})) / 2
    expected = z[:, :4] @ c.T + z[:, 4:8] @ d.T + z @ (c @ A[4:8]).T / 9
    y = stepped(form := form_of(system, TIMES[0]), [force] * len(TIMES))
    assert share_of_peak(y, expected + system.feedthrough.stack(0, {}) @ force) < 1e-11
    assert not form.initial.any()


@pytest.mark.parametrize(
    ("system", "states"),
    [
        (frozen(CASES["first_order"].system, {0: 0.8, 1: -0.5}), 4),
        (frozen(CASES["index_1"].system, {0: 0.8}), 3),
        (model("s**2*I + mu*s*I + 9*I + Q", "b + s*b + s**2*g"), 8),
        (disguised(model("s**2*H + 9*I + mu*Q", "H @ b", "c + s*d")), 6),
        (disguised(model("s**2*H + s*I + 9*I + mu*Q")), 7),
        (model("I + Q"), 0),
    ],
    ids=["stiff", "index 1", "base motion", "massless velocity", "massless damped", "static"],
)
def test_the_response_is_the_models(system, states):
    form = form_of(system)
    assert len(form.A) == states
    assert_same_response(form, system, [0, 0.3j, 7j, 2 + 900j])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_of_index_two_and_three_are_eliminated(order, seed):
    rng, n, k = np.random.default_rng(seed), 7, 2
    P, Q = rng.standard_normal((2, n, n))
    G, zeros = rng.standard_normal((k, n)), np.zeros((k, k))
    matrices = {
        "M": la.block_diag(np.eye(n) + P @ P.T, zeros),
        "A": np.block([[Q @ Q.T + np.eye(n), G.T], [G, zeros]]),
        "b": np.vstack([rng.standard_normal((n, 2)), np.zeros((k, 2))]),
        "c": rng.standard_normal((3, n + k)),
    }
    system = system_from(f"s**{order}*M + A", "b", "c", **matrices)
    V = la.qr(rng.standard_normal((n + k, n + k)))[0] * 10.0 ** rng.integers(-6, 6, n + k)
    form = form_of(system.project(V))
    assert len(form.A) == order * (n - k)
    assert_same_response(form, system, [0, 0.3j, 7j])


def test_a_free_body_keeps_its_double_pole():
    K = np.array([[1.0, -1], [-1, 1]])
    form = form_of(system_from("s**2*eye(2) + 8*A", "unit(2, 1)", "eye(2)", A=K), 0.5)
    t = 0.5 * np.arange(1, 41)[:, None]
    expected = t**2 / 4 + (1 - np.cos(4 * t)) / 32 * [1, -1]
    assert_allclose(stepped(form, np.ones((40, 1))), expected, rtol=1e-11)


def test_a_fast_pole_costs_a_slow_one_no_digits():
    system = system_from("s*diag(vstack(1, 1e-12)) + tridiag(2, -1, 2, -1)", "unit(2, 1)", "eye(2)")
    y = stepped(form_of(system, 1.0), [[1]])
    assert_allclose(y[0], -np.expm1(-1.5) / 1.5 * np.array([1, 0.5]), rtol=1e-11)


def test_the_units_of_the_states_do_not_show():
    system = model("s*E + 2*I + Q")
    for form in map(form_of, [system, disguised(system)]):
        gains = abs(la.solve(form.A, form.B)).max(axis=1)
        assert 0.1 < gains.min() <= gains.max() < 10
        assert abs(form.A).max() < 10
        assert not form.D.any()


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("index_2", "the output y1 follows a derivative of the input u1"),
        ("base_motion", "follows a derivative"),
        ("steady_neutral", "it has delays"),
    ],
)
def test_a_model_with_no_such_form_is_refused(name, reason):
    with pytest.raises(InputError, match=reason):
        form_of(CASES[name].system)


def test_a_step_over_which_the_model_overflows_is_refused():
    with pytest.raises(InputError, match="Choose a shorter one"):
        form_of(system_from("s - 1", "1", "1"), 1e3)


@pytest.mark.parametrize("seed", range(3))
def test_poles_that_a_projection_leaves_near_infinity_spoil_no_others(seed):
    rng = np.random.default_rng(seed)
    E = la.block_diag(np.diag(np.geomspace(1, 1e-3, 8)), [[1e-6, 1], [0, 2e-6]], 1e-11)
    V, W = (la.qr(each)[0] for each in rng.standard_normal((2, 11, 11)))
    system = system_from("s*E + eye(11)", "ones(11, 1)", "ones(1, 11)", E=E).project(V, W)
    assert_same_response(form_of(system), system, [0, 1j, 100j], 1e-7)


def test_a_filter_in_companion_form_keeps_all_its_states():
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(8, 2e3 * np.pi, analog=True))
    form = form_of(system_from("s*eye(8) - A", "b", "c", A=A, b=B, c=C))
    assert_allclose(abs(response(form, 2e3j * np.pi)), 0.5**0.5, rtol=1e-9)


def test_a_chain_of_decays_whose_rates_span_twenty_decades():
    rates = np.array([1e-11, 3e-13, 5e-17, 3e-7, 4e3, 9e-14])
    A = (np.eye(6, k=-1) - np.eye(6)) * rates
    form = form_of(system_from("s*eye(6) - A", "unit(6, 1)", "c", A=A, c=rates[None]))
    for s in 1j * rates:
        assert_allclose(response(form, s), np.cumprod(rates / (s + rates)).sum(), rtol=1e-6)


def board(initial="Tamb"):
    """A circuit board in kelvin with a fan, whose slowest time constant is 3200 s / (5 + fan)."""
    Dx, Dy = (np.diff(np.eye(n), axis=0) for n in (12, 8))
    L = 0.032 * (np.kron(np.eye(8), Dx.T @ Dx) + np.kron(Dy.T @ Dy, np.eye(12)))
    equations = {
        "K": "(3200*s + 5)*S + L",
        "N": [0, "-S"],
        "B": "hstack(unit(96, 40), Tamb*S @ ones(96, 1))",
        "C": "hstack(unit(96, 40), unit(96, 80)).T",
        "source": "5*Tamb*S @ ones(96, 1)",
        "initial": initial,
        "inputs": ["power", "fan"],
    }
    full = build_model(
        equations, {"L": L, "S": 6.4e-5 * np.eye(96)}, parameters={"Tamb": (280, 300)}
    )
    return full.reduce(frequencies=[0.01, 0.3], parameters=[290], levels=1, projection="one-sided")


def by_modes(reduced, power, fan, times):
    """The board's outputs, from the eigenvectors of its plain matrices."""
    reduced.export("plain.npz", {"Tamb": 293})
    rom = np.load("plain.npz")
    rates, V = la.eigh(-rom["A"] - fan * rom["N2"], rom["E"])
    rises = -np.expm1(-np.outer(times, rates)) / rates * (V.T @ rom["B"][:, 0]) * power
    return 293 + rises @ (rom["C"] @ V).T


@pytest.mark.parametrize(("power", "fan"), [(6, 25), (6, 5), (5.3, 0)])
def test_a_board_in_kelvin_runs_in_single_precision(power, fan):
    reduced = board()
    form = reduced.state_space({"Tamb": 293}, hold={"fan": fan}, step=0.01)
    y = stepped(form, np.tile([power, fan], (60_000, 1)), np.float32)
    exact = by_modes(reduced, power, fan, 0.01 * np.arange(1, 60_001))
    assert y.dtype == np.float32 and exact.max() > 340 and len(form.A) == reduced.order
    assert_allclose(y, exact, atol=0.02, rtol=0)
    assert_allclose(stepped(form, [[power, fan]] * 2000), exact[:2000], rtol=1e-12)
    # The fan's air is as warm as the board is at first.
    assert_allclose([form.source, form.B[:, 1]], 0, atol=1e-12 * abs(form.B).max())


def test_the_compensated_update_goes_on_where_the_plain_one_stops():
    reduced = board()
    with pytest.warns(PbmorWarning, match=r"takes 3.2e\+04 steps.* about 0.19% short"):
        reduced.export("rom.npz", {"Tamb": 293}, hold={"fan": 5}, step=0.01)
    rom, u = np.load("rom.npz"), np.float32([[6], [5]])
    names = "A", "increment", "B", "C", "source", "offset"
    A, increment, B, C, source, offset = (np.float32(rom[name]) for name in names)
    settled = la.solve(rom["increment"], -rom["B"] @ u - rom["source"])
    late = settled - np.linalg.matrix_power(rom["A"], 200_000) @ settled
    plain = x = np.float32(late)
    manual, lost = {"increment": increment, "B": B, "source": source}, 0 * x
    exec(re.search(r"def compensated_step.*?(?=```)", MANUAL, re.S)[0], manual)
    for _ in range(40_000):
        x, lost = manual["compensated_step"](x, lost, u)
        plain = A @ plain + B @ u + source
    exact = by_modes(reduced, 6, 5, [2400]).T
    assert x.dtype == np.float32
    assert_allclose(C @ x + offset, exact, atol=1e-3, rtol=0)
    assert 0.02 < abs(C @ plain + offset - exact).max() < 0.0019 * (exact.max() - 293)


def test_the_slowest_state_ends_just_below_a_power_of_two():
    """At the top of the input's range, where its last digit is then the smallest share of it."""
    system = system_from("s*eye(2) + diag(vstack(0.01, 1))", "ones(2, 1)", "ones(1, 2)")
    form = state_space(system, {}, 0.01, np.array([[-1.0, 3.0]]))
    (settled,) = la.solve(form.increment, -3 * form.B)[np.diag(form.A) == 1, 0]
    assert 0.95 < abs(np.frexp(settled)[0]) < 1


@pytest.mark.parametrize("seed", range(3))
def test_short_steps_are_exact_where_nearly_all_poles_are_slow(seed):
    rng, n, step = np.random.default_rng(seed), 30, 1e-4
    A = -np.diag(np.geomspace(1e-2, 1e2, n))
    A[-2:, -2:], A[0, 0] = [[-50, 90], [-90, -50]], 0
    b, c = rng.standard_normal((n, 3)) * [1, 1e-5, 0], rng.standard_normal((2, n))
    form = form_of(system_from(f"s*eye({n}) - A", "b", "c", A=A, b=b, c=c), step)
    assert (np.diag(form.A) == 1).sum() > 3
    for z in np.expm1(step * np.array([0.003j, 1j, 200j])):
        held = la.expm(step * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
        expected = (c @ la.solve(z * np.eye(n) - held @ A, held @ b))[:, :2]
        found = form.C @ la.solve(z * np.eye(n) - form.increment, form.B[:, :2])
        assert share_of_peak(found, expected) < 1e-11


def test_a_steady_start_is_that_under_the_held_inputs():
    reduced = board(initial="steady")
    reduced.export("rom.npz", {"Tamb": 293}, hold={"power": 1, "fan": 25}, step=3)
    rom = np.load("rom.npz")
    assert_allclose(rom["equilibrium_input"], [[1], [25]])
    assert_allclose(rom["B"] @ [[1], [25]] + rom["source"], 0, atol=1e-15)
    steady = reduced.simulate(fixed={"Tamb": 293}, input=[1, 25], time={"to": 1}).outputs[0, 0]
    assert_allclose(rom["offset"][:, 0], steady)


def test_a_nonlinear_model_is_linearised_for_the_inputs_themselves():
    shutil.copy(Path(__file__).parents[1] / "formats" / "version_3.h5", "chain.h5")
    command = "export chain.h5 --param drag=0.2 -o "
    assert "it is nonlinear" in refusal(command + "rom.npz --state-space")
    run_json(command + "rom.npz --state-space --hold push=2")
    run_json(command + "plain.npz --hold push=2")
    rom, plain = np.load("rom.npz"), np.load("plain.npz")
    at_rest = rom["C"] @ la.solve(-rom["A"], 2 * rom["B"] + rom["source"]) + rom["offset"]
    assert_allclose(at_rest, plain["equilibrium_output"])
    expected = plain["Cp"] @ la.solve(plain["K"] + 1j * plain["D"] - plain["M"], plain["B"])
    assert_allclose(rom["C"] @ la.solve(1j * np.eye(4) - rom["A"], rom["B"]), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o rom.npz --state-space --param Tamb=290", "bilinear in fan. Give .* --hold fan=1"),
        ("-o rom.npz --state-space --hold fan=5", "no value for the parameter Tamb"),
        ("-o rom.npz --step 0", "above zero"),
        ("-o rom.npz --step 1i", "--step 1i: the value must be real"),
        ("-o rom.c --step 1", "--step is for matrices"),
    ],
)
def test_bad_requests_write_nothing(options, message):
    board().save("board.h5")
    assert re.search(message, refusal(f"export board.h5 {options}"))
    assert [path.name for path in Path().iterdir()] == ["board.h5"]


def test_python_control_and_octave_step_the_files():
    control = pytest.importorskip("control")
    (reduced := board()).save("board.h5")
    command = "export board.h5 --param Tamb=293 --hold fan=25 -o "
    time = {"to": 50, "points": 11}
    exact = reduced.simulate(fixed={"Tamb": 293}, input=[1, 25], time=time).outputs[0]
    for options in "--state-space", "--step 5":
        run_json(f"{command} rom.npz {options}")
        rom = np.load("rom.npz")
        B, D = np.hstack([rom["B"], rom["source"]]), np.hstack([rom["D"], rom["offset"]])
        plant = control.ss(rom["A"], B, rom["C"], D, float(rom.get("step", 0)))
        result = control.forced_response(plant, 5.0 * np.arange(11), np.outer([1, 25, 1], [1] * 11))
        assert_allclose(result.outputs.T, exact, atol=1e-3)
    run_json(command + "folder --step 5")
    assert json.loads(Path("folder/pbmor.json").read_text())["step"] == 5
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    run_json(command + "rom.mat --step 5")
    steps = "x = initial; for k = 1:50/step x = A*x + B*[1; 25] + source; end"
    code = f"load rom.mat; {steps}; y = C*x + D*[1; 25] + offset; save -v7 y.mat y"
    subprocess.run(["octave-cli", "--norc", "--eval", code], check=True, timeout=60)
    assert_allclose(scipy.io.loadmat("y.mat")["y"][:, 0], exact[-1], atol=1e-3)
