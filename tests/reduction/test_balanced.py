"""Balanced truncation against SciPy's Lyapunov solver."""

import numpy as np
import pytest
import scipy.linalg as la

from pbmor_cli import InputError, build_model
from pbmor_cli.reduction import balanced

OMEGA = np.append(0, np.geomspace(1e-2, 1e6, 150))


def matrices(n, seed=0):
    rng = np.random.default_rng(seed)
    A = n * n / 10 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + n / 10 * np.eye(n, k=2)
    A -= n / 10 * np.eye(n)
    return {
        "E": np.diag(rng.uniform(1, 2, n)),
        "A": A,
        "B": rng.random((n, 2)),
        "C": rng.random((2, n)),
    }


def first_order(given, parameters=None, **changes):
    model = {"structure": "first-order", "E": "E", "A": "A", "B": "B", "C": "C"} | changes
    return build_model(model, given, parameters=parameters or {})


def hankel_values(E, A, B, C):
    A, B = la.solve(E, A), la.solve(E, B)
    P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    return np.sort(np.sqrt(abs(la.eigvals(P @ Q))))[::-1]


@pytest.mark.parametrize("through_surrogate", [False, True])
def test_the_hankel_values_and_the_bound_are_the_classical_ones(monkeypatch, through_surrogate):
    if through_surrogate:
        monkeypatch.setattr(balanced, "_DENSE_ORDER", 0)
        monkeypatch.setattr("pbmor_cli.reduction.galerkin._SMALL_RESONANT_ORDER", 0)
    given = matrices(150)
    full, exact = first_order(given), hankel_values(**given)
    reduced = full.reduce(method="balanced", order=4)
    described = reduced.describe()
    assert (len(described["hankel_singular_values"]) < 150) == through_surrogate
    assert described["hankel_singular_values"][:6] == pytest.approx(exact[:6], rel=1e-5)
    assert described["error_bound"] == pytest.approx(2 * exact[4:30].sum(), rel=1e-2)
    difference = full.sweep(omega=OMEGA).values - reduced.sweep(omega=OMEGA).values
    assert exact[4] <= np.linalg.norm(difference, 2, axis=(2, 3)).max() <= described["error_bound"]
    assert reduced.stability().status == "stable"


def test_a_tolerance_gives_the_lowest_order_that_meets_it():
    full = first_order(matrices(60))
    reduced = full.reduce(method="balanced", tolerance=1e-5)
    lower = full.reduce(method="balanced", order=reduced.order - 1)
    errors = [full.evaluate(model, omega=OMEGA).channels.value for model in (reduced, lower)]
    assert errors[0] <= 1e-5
    assert errors[1] > 0.8e-5


def test_quadrature_gives_the_same_values_but_no_bound():
    given = matrices(60)
    full = first_order(given, parameters={"p": [1, 1]}, A="p*A")
    search = full.reduce(method="balanced", order=5, omega=[1e-3, 1e8]).search
    assert search.hankel_singular_values[:4] == pytest.approx(hankel_values(**given)[:4], rel=1e-2)
    assert search.error_bound is None


@pytest.mark.parametrize(
    "model",
    [
        {"structure": "first-order", "A": "p*A", "N": ["-eye(40)", 0], "B": "B", "C": "C"},
        {"structure": "second-order", "M": "E", "D": "-p*A/10", "K": "-A", "B": "B", "Cp": "C"},
        {"K": "s*E - A + p/4*exp(-s)*E", "B": "B", "C": "C"},
    ],
    ids=["bilinear", "second-order", "delay"],
)
def test_every_structure_meets_its_tolerance(model):
    full = build_model(model, matrices(40), parameters={"p": [1, 2]})
    settings = {"omega": [0.01, 100], "tolerance": 1e-3, "input_range": [[0, 1], [0, 1]]}
    reduced = full.reduce(method="balanced", **settings)
    assert reduced.order < 20
    assert reduced.search.error_bound is None
    for level in full.evaluate(reduced, omega=np.geomspace(0.01, 100, 30)).levels:
        assert level.worst.value <= 1e-3


def test_an_unstable_model_has_no_bound():
    full = first_order(matrices(40), A="A + 3*E")
    with pytest.warns(match="itself unstable"):
        assert full.reduce(method="balanced", order=6).search.error_bound is None


def test_a_delay_model_needs_a_band():
    full = build_model({"K": "s*E - A + exp(-s)*E", "B": "B", "C": "C"}, matrices(10))
    with pytest.raises(InputError, match="give the band"):
        full.reduce(method="balanced", order=3)
