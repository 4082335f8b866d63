"""Linearisations, and the reduced file of a nonlinear model.

version_3.h5 holds a chain of four masses, projected by hand onto the columns of `V`. Its cubic term
is compressed, and its drag is kept in two weighted rows.
"""

import shutil

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from pbmor_cli import build_model, load_reduced
from pbmor_cli.errors import InputError, NumericalError
from tests.cli.running import refusal, run, run_json
from tests.shared_data import ROOT

V, G = np.array([[1, 2, 3, 4], [1, 1, 0, -1.0]]).T, np.eye(4) - np.eye(4, k=-1)
MASS, TIP = V.T @ V, V[3]


@pytest.fixture(autouse=True)
def chain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "formats" / "version_3.h5", "chain.h5")
    (tmp_path / "chain.yaml").write_text(load_reduced("chain.h5")._record.config.text)


def force(x, v, u, drag, weights=(0, 1.5, 0, 1.25)):
    """On the four masses."""
    friction = drag * np.arange(1, 5) * weights * v * abs(v - u / 10)
    return np.eye(4)[3] * u - G.T @ (5 * G @ x + 2 * (G @ x) ** 3) - 0.1 * v - friction


def tangent(basis, u, drag, **options):
    """The equilibrium, and K, D and B there, by central differences."""
    r = basis.shape[1]

    def projected(z):
        return basis.T @ force(basis @ z[:r], basis @ z[r:-1], z[-1], drag, **options)

    x = fsolve(lambda x: projected(np.r_[x, 0 * x, u]), np.zeros(r), xtol=1e-12)
    z, steps = np.r_[x, 0 * x, u], 1e-6 * np.eye(2 * r + 1)
    J = np.transpose([projected(z + h) - projected(z - h) for h in steps]) / 2e-6
    return x, -J[:, :r], -J[:, r:-1], J[:, -1]


def response(basis, omega, u, drag, **options):
    _, K, D, B = tangent(basis, u, drag, **options)
    return basis[3] @ np.linalg.solve(K + 1j * omega * D - omega**2 * basis.T @ basis, B)


def test_version_3_keeps_opening_and_is_written_again():
    def rate(t, z):
        return [*z[2:], *np.linalg.solve(MASS, V.T @ force(V @ z[:2], V @ z[2:], np.sin(t), 0.3))]

    exact = (
        TIP @ solve_ivp(rate, (0, 6), np.zeros(4), t_eval=[1, 3, 6], rtol=1e-10, atol=1e-12).y[:2]
    )
    load_reduced("chain.h5").save("again.h5")
    for name in "chain.h5", "again.h5":
        np.testing.assert_allclose(load_reduced(name).simulate().outputs.ravel(), exact, atol=1e-6)
        with h5py.File(name) as file:
            assert file.attrs["format_version"] == 3
            assert file["state_range"][()].tolist() == [[-1, 1], [-1, 1]]


def test_info_shows_the_term():
    assert run_json("info chain.h5")["nonlinear_rows"] == 6
    assert run_json("info chain.yaml")["nonlinear_rows"] == 8
    text = run("info chain.yaml").stdout
    assert "second-order, nonlinear" in text
    assert "x1**3" in text
    assert run_json("info chain.h5")["stability"]["status"] == "unchecked"


def test_a_large_input_warns_of_untrained_states():
    result = run("simulate chain.h5 --only reduced --set simulation.input=[400]")
    assert "leaves the states that it was trained on" in result.stderr


def test_modes_at_the_start_and_at_an_equilibrium():
    for option, u, place in ("", 0, "initial state"), (" --hold push=6", 6, "equilibrium"):
        result = run_json(f"modes chain.yaml --param drag=0.2{option}")
        _, K, D, _ = tangent(np.eye(4), u, 0.2, weights=1)
        poles = np.linalg.eigvals(np.block([[0 * K, np.eye(4)], [-K, -D]]))
        found = [complex(mode["real"], mode["imag"]) for mode in result["modes"]]
        np.testing.assert_allclose(found, sorted(poles[poles.imag > 0], key=abs), rtol=1e-6)
        assert f"linearised at its {place}, under push = {u}" in result["linearization"]
    assert "linearised" in run("modes chain.yaml --rom chain.h5").stdout
    assert "linearised" in run("modes chain.h5 --csv -").stderr


def test_response_and_evaluate_follow_each_sample():
    grid = [(omega, 6, drag) for drag in (0.1, 0.5) for omega in (0.5, 1)]
    full = np.array([response(np.eye(4), *point, weights=1) for point in grid])
    reduced = np.array([response(V, *point) for point in grid])
    result = run_json("response chain.h5 --hold push=6")
    np.testing.assert_allclose(np.ravel(result["real"]), reduced.real, rtol=1e-6)
    result = run_json("response chain.yaml --hold push=6 --at 1i --param drag=0.5")
    np.testing.assert_allclose(np.ravel(result["imag"]), full[-1].imag, rtol=1e-6)
    error = run_json("evaluate chain.yaml --hold push=6")["errors"]["G1"]
    assert error["max"] == pytest.approx(abs(1 - reduced / full).max(), rel=1e-6)
    assert error["points"] == 4


def test_matrices_are_a_linearisation():
    assert "--hold push=" in refusal("export chain.h5 -o chain.npz")
    assert "parameter drag" in refusal("export chain.h5 -o chain.npz --hold push=6")
    assert "linearised" in run("export chain.h5 -o chain.npz --hold push=6 --param drag=0.2").stdout
    x, *matrices = tangent(V, 6, 0.2)
    with np.load("chain.npz") as found:
        assert "linearised" in str(found["linearization"])
        np.testing.assert_allclose(found["equilibrium_output"].ravel(), TIP @ x)
        for name, matrix in zip("KDB", matrices, strict=True):
            np.testing.assert_allclose(found[name].squeeze(), matrix, rtol=1e-6)
    for name in "chain.mat", "folder":
        run(f"export chain.h5 -o {name} --hold push=6 --param drag=0.2")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export chain.h5 -o chain.c --hold push=1", "--hold is for matrices"),
        ("reduce chain.yaml --set reduction.frequencies=[1i]", "Use `method: auto`"),
        ("reduce chain.yaml --set reduction.method=balanced", "Use `method: auto`"),
        ("reduce chain.yaml --set reduction.method=auto", "needs a `tolerance`"),
        ("modes chain.yaml --hold pusj=1", "Did you mean 'push'"),
        ("modes chain.yaml --hold push", "NAME=VALUE"),
        ("response chain.yaml --hold push=1 --at 1i --param drag=0.2 --gradient", "no exact"),
    ],
)
def test_refusals(command, message):
    assert message in refusal(command)


def test_bilinear_terms_are_frozen_or_linearised():
    """x′ = −x − 0.5 fan x + power."""
    model = {"K": "s + 1", "N": [0, -0.5], "B": [[1, 0]], "C": 1, "inputs": ["power", "fan"]}
    bilinear, hold = build_model(model), {"power": 12, "fan": 4}
    np.testing.assert_allclose(bilinear.modes(1, hold=hold).poles, [-3])
    assert bilinear.linearization(hold) == "The bilinear terms are frozen at fan = 4."
    assert bilinear.linearization() is None
    # With −0.75 x² the equilibrium solves 3 x + 0.75 x² = 12.
    x = (45**0.5 - 3) / 1.5
    G1 = build_model(model | {"nonlinear": "-0.75*x**2"}).transfer_function(2j, hold=hold)
    np.testing.assert_allclose(G1, np.array([[1, -0.5 * x]]) / (2j + 3 + 1.5 * x))


def test_frozen_terms_leave_no_second_level_to_bound(rom):
    assert list(run_json("evaluate --hold u1=1")["errors"]) == ["G1", "channels"]
    assert "G2" in refusal("evaluate --hold u1=1 --max-error G2=1")


def test_a_steady_start_is_linearised_under_its_own_input():
    model = {"K": "s", "B": 1, "C": 1, "nonlinear": "-x**3", "initial": "steady"}
    steady = build_model(model, simulation={"input": ["8 + t"], "time": [1]})
    np.testing.assert_allclose(steady.modes(1).poles, [-12])
    with pytest.raises(NumericalError, match="no finite derivative"):
        build_model(model | {"nonlinear": "-sqrt(x)", "initial": 0}).modes()


def replaced(path, value):
    def change(file):
        attributes = dict(file[path].attrs)
        del file[path]
        file.create_dataset(path, data=value).attrs.update(attributes)

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.pop("nonlinear"), "its 2 summands"),
        (lambda file: file.pop("nonlinear/1"), "its 2 summands"),
        (lambda file: file.pop("nonlinear/0/F"), "F is not a matrix"),
        (lambda file: file.pop("nonlinear/0/_z3"), "unknown name '_z3'"),
        (replaced("nonlinear/0/_z1", np.ones((3, 2))), "not a 4 × 2 matrix"),
        (replaced("nonlinear/0/F", np.full((2, 4), np.nan)), "NaN"),
        (replaced("nonlinear/0/F", np.full((2, 4), 1j)), "must be real"),
        (replaced("state_range", [[1, 0], [0, 1]]), "a low and a high"),
        (lambda file: file["nonlinear/0/_z1"].attrs.update(variable="y"), "unknown variable"),
        (lambda file: file["nonlinear/0"].attrs.update(coefficient="s"), "unknown name 's'"),
        (lambda file: file["nonlinear/0"].attrs.update(formula="open(_z1)"), "unknown function"),
    ],
)
def test_a_damaged_term_is_refused(change, message):
    with h5py.File("chain.h5", "r+") as file:
        change(file)
    with pytest.raises(InputError, match=message):
        load_reduced("chain.h5")
