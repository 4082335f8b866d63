"""The default grid of `evaluate`, and what it leaves out, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, tf2ss

from pbmor_cli import build_model
from pbmor_cli.analysis.frequency_errors import EvaluationSettings, evaluate
from tests.cli.running import CONFIG, run, run_json
from tests.models import system_from


def errors_of(full, reduced, omega, levels=1, refines=True):
    return evaluate(full, reduced, EvaluationSettings(omega, ({},), levels, refines))


@pytest.mark.parametrize("seed", range(6))
def test_refinement_finds_the_peak_of_a_lightly_damped_model(seed):
    rng, ports = np.random.default_rng(seed), 1 + seed % 2
    natural = np.append(rng.uniform(1, 10, 12), [60, 90])
    B, C = rng.uniform(0.5, 1, (14, ports)), rng.uniform(0.5, 1, (ports, 14))
    full = system_from("s**2*eye(14) + 2e-3*s*W + W @ W", "b", "c", W=np.diag(natural), b=B, c=C)
    reduced = full.project(np.eye(14, 12))

    omega = np.geomspace(0.5, 12, 60_000)[:, None]
    modes = 1 / (natural**2 - omega**2 + 2e-3j * omega * natural)
    G, dropped = ((C[:, k] * modes[:, None, k]) @ B[k] for k in (slice(14), slice(12, 14)))
    true = (np.linalg.matrix_norm(dropped, ord=2) / np.linalg.matrix_norm(G, ord=2)).max()

    grid = np.geomspace(0.5, 12, 40)
    result, plain = (errors_of(full, reduced, grid, refines=x) for x in (True, False))
    (G1,) = result.levels
    assert G1.worst.value == pytest.approx(true, rel=0.02)
    assert result.factorizations == 40 + len(G1.added[0])
    np.testing.assert_array_equal(G1.errors, plain.levels[0].errors)
    peaks = abs(G).max(axis=0)
    assert result.channels.value == pytest.approx((abs(dropped) / peaks).max(), rel=0.05)


def test_a_channel_is_not_zero_because_its_states_are_badly_scaled():
    A, B, C, _ = tf2ss(*butter(8, 2e3 * np.pi, analog=True))
    full, reduced = (system_from("s*eye(8) - A", "b", "c", A=A, b=B, c=x * C) for x in (1, 0.5))
    result = errors_of(full, reduced, np.geomspace(1e2, 1e4, 20))
    assert (result.channels.value, result.silent) == (pytest.approx(0.5), ())


@pytest.mark.parametrize("noise", [1e-18, 1e-6])
def test_only_a_misfit_of_rounding_is_left_out_where_the_response_is_lost(noise):
    """Heat dies out along a rod. The second model's sensor also feels the heater's own node."""
    K, n = "s*eye(30) + tridiag(30, -1, 2, -1)", 30
    full, reduced = (
        system_from(K, "unit(30, 1)", "c", ["eye(30)"], c=np.eye(n)[[-1]] + x * np.eye(n)[[0]])
        for x in (0, noise)
    )
    G1, G2 = errors_of(full, reduced, np.geomspace(1e-3, 10, 20), levels=2).levels
    for level in G1, G2:
        if noise < 1e-16:
            assert (level.worst.value < 1e-7, max(level.lost)) == (True, 10)
            assert level.skipped == len(level.lost) == np.isnan(level.errors).sum()
        else:
            assert (level.worst.value > 1e20, level.skipped) == (True, 0)


def test_only_a_grid_without_stated_points_is_refined():
    model = {"K": "s**2*eye(9) + (1 + s/1e3)*tridiag(9, -1, 2, -1)", "B": "unit(9, 1)"}
    full = build_model(model | {"C": "unit(9, 1).T"})
    reduced, band = full.reduce(frequencies=[0.1j, 0.5j]), {"from": 0.1, "to": 1}
    for omega, count, is_refined in (
        (band, 200, True),
        (band | {"points": 7}, 7, False),
        ([1], 1, False),
    ):
        (G1,) = full.evaluate(reduced, omega=omega).levels
        assert (G1.errors.shape, bool(G1.added)) == ((1, count), is_refined)


def test_the_band_stands_in_for_a_missing_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    search = "reduction: {method: auto, hz: [0, 10], tolerance: {G1: 1e-3}}"
    Path("config.yaml").write_text(CONFIG[: CONFIG.index("reduction:")] + search)
    run("reduce")
    for source in "config.yaml", "config.h5":
        omega = run_json(f"response {source}")["omega"]
        assert (len(omega), omega[0], omega[-1]) == (200, 0, pytest.approx(20 * np.pi))
    assert "At Hz" in run("evaluate --max-error G1=1e-3").stdout
    G1 = run_json("evaluate --set evaluation.levels=1 --csv errors.csv")["errors"]["G1"]
    errors = np.loadtxt("errors.csv", delimiter=",", skiprows=1)[:, -1]
    assert (len(errors), errors.max()) == (G1["points"] + G1["added"], G1["max"])


def test_a_gate_does_not_pass_where_every_channel_is_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("config.yaml").write_text(CONFIG.replace("C: ones(1, n)", "C: (mu - 1) * ones(1, n)"))
    run("reduce")
    run("evaluate --param mu=1")
    for bound in "1", "channels=1":
        assert "every channel" in run(f"evaluate --param mu=1 --max-error {bound}", status=1).stderr
