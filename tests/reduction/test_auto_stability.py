"""The choice of the projection, stable results, and descriptor systems."""

import numpy as np
import pytest
import scipy.linalg as la

from pbmor_cli import PbmorWarning, build_model

SEARCH = {"method": "auto", "omega": [0.01, 100], "tolerance": 1e-4}


def first_order(E, A, B, C):
    model = {"structure": "first-order", "E": "E", "A": "A", "B": "B", "C": "C"}
    return build_model(model, {"E": E, "A": A, "B": B, "C": C})


def laplacian(n):
    return n * n * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))


def finite_poles(reduced, below=1e9):
    K = reduced._system.K
    poles = la.eigvals(-K.at(0.0, {}), K.at(1.0, {}) - K.at(0.0, {}))
    return poles[abs(poles) < below]


def test_a_symmetric_model_is_projected_one_sided_and_another_two_sided():
    n, rng = 40, np.random.default_rng(0)
    B, C = rng.random((n, 1)), rng.random((1, n))
    symmetric = first_order(np.eye(n), laplacian(n), B, C).reduce(**SEARCH)
    assert symmetric.describe()["projection"] == "one-sided"
    assert pytest.approx(np.eye(symmetric.order), abs=1e-12) == symmetric.V.T @ symmetric.V
    skewed = first_order(
        np.eye(n), laplacian(n) + 20 * np.triu(rng.standard_normal((n, n)), 2), B, C
    )
    chosen, forced = skewed.reduce(**SEARCH), skewed.reduce(**SEARCH, projection="one-sided")
    assert chosen.describe()["projection"] == "two-sided"
    assert chosen.order < forced.order


@pytest.mark.parametrize("seed", range(4))
def test_a_stable_model_far_from_normal_gets_a_stable_one(seed):
    rng, omega = np.random.default_rng(seed), np.geomspace(0.3, 3000, 30)
    A = la.block_diag(*[[[-0.05 * w, w], [-w, -0.05 * w]] for w in omega])
    T = np.eye(60) + 0.3 * rng.standard_normal((60, 60))
    B, C = rng.standard_normal((60, 2)), rng.standard_normal((2, 60))
    reduced = first_order(np.eye(60), T @ A @ la.inv(T), B, C).reduce(
        **SEARCH | {"tolerance": 1e-2}
    )
    assert reduced.search.converged
    assert reduced.order < 60
    assert finite_poles(reduced).real.max() < 0


def test_a_full_model_that_is_itself_unstable_is_said_to_be():
    n = 150
    full = first_order(np.eye(n), laplacian(n) + 12 * np.eye(n), np.ones((n, 1)), np.ones((1, n)))
    growth = la.eigvalsh(laplacian(n))[-1] + 12
    for settings in SEARCH, {"frequencies": ["1i", "10i"]}:
        with pytest.warns(PbmorWarning, match=f"itself unstable, with a pole at {growth:.3f}"[:-1]):
            reduced = full.reduce(**settings)
        assert finite_poles(reduced).real.max() == pytest.approx(growth, rel=1e-3)


def test_the_advice_for_a_boundary_row_works():
    # Linear elements, with the first row replaced by the condition T = u.
    n, h = 41, 1 / 40
    E = h / 6 * (np.eye(n, k=1) + np.eye(n, k=-1) + 4 * np.eye(n))
    A = laplacian(n) / n**2 / h
    E[-1, -1], A[-1, -1], E[0], A[0] = E[-1, -1] / 2, A[-1, -1] / 2, 0, -np.eye(n)[0]
    full = first_order(E, A, np.eye(n)[:, :1], np.eye(n)[[10]])
    with pytest.warns(PbmorWarning, match="unstable.*use `method: auto`"):
        full.reduce(frequencies=["0.1i", "3i", "30i"])
    assert finite_poles(full.reduce(**SEARCH)).real.max() == pytest.approx(-2.4677, abs=1e-3)


@pytest.mark.parametrize("n", [30, 120])
@pytest.mark.filterwarnings("ignore:.*outside the band")
def test_a_pressure_keeps_its_response_at_high_frequency(n):
    # Flow under constraints: the multipliers follow the force at once.
    rng, k = np.random.default_rng(1), n // 6
    G = rng.standard_normal((k, n))
    E, A = (
        la.block_diag(np.eye(n), np.zeros((k, k))),
        np.block([[laplacian(n) / 10, G.T], [G, 0 * G @ G.T]]),
    )
    force = rng.standard_normal((n, 1))
    reduced = first_order(E, A, np.vstack([force, np.zeros((k, 1))]), np.eye(n + k)[[n]]).reduce(
        **SEARCH
    )
    assert reduced.stability().status == "stable"
    limit = -np.linalg.solve(G @ G.T, G @ force)[0, 0]
    assert reduced.transfer_function(1e13j)[0, 0] == pytest.approx(limit, rel=1e-2)
    jump = reduced.simulate(input=["step(t - 1)"], time=[0, 1, 2]).outputs[0, 1, 0]
    assert jump == pytest.approx(limit, rel=1e-2)


@pytest.mark.filterwarnings("ignore:.*outside the band")
def test_a_circuit_keeps_the_inductor_at_its_port():
    # A current source drives an inductor in series with an RC line, so Z(s) grows as s L.
    n, L = 120, 0.02
    E, A = la.block_diag(np.eye(n), 0, L), la.block_diag(laplacian(n) / 100, 0, 0)
    A[[0, n], n + 1], A[n + 1, [0, n]] = (1, -1), (-1, 1)
    port = np.eye(n + 2)[:, [n]]
    reduced = first_order(E, A, port, port.T).reduce(**SEARCH)
    assert reduced.describe()["projection"] == "one-sided"
    assert reduced.stability().status == "stable"
    assert reduced.transfer_function(1e5j)[0, 0] == pytest.approx(1e5j * L, rel=1e-3)


def test_a_band_from_zero_on_a_free_body_starts_above_its_rigid_mode():
    n = 250
    K = -laplacian(n)
    K[0, 0] = K[-1, -1] = K[0, 0] / 2
    model = {"structure": "second-order", "M": f"eye({n})", "D": "K/1000", "K": "K"}
    full = build_model(model | {"B": f"unit({n}, 1)", "Cp": f"unit({n}, 1).T"}, {"K": K})
    with pytest.warns(PbmorWarning, match="poles at zero.*starts at .* Hz"):
        reduced = full.reduce(method="auto", hz=[0, 2], tolerance=1e-4)
    low, high = reduced.search.band
    assert reduced.search.converged
    assert 0 < low < 0.1 * np.pi
    assert full.evaluate(reduced, omega=np.geomspace(low, high, 50)).levels[0].worst.value <= 1e-4
