"""Every way of solving a step, against a plain solve of the summed matrix."""

import numpy as np
import pytest

from pbmor_cli.dense.step_solver import step_solver

RNG = np.random.default_rng(0)
RUNS, STEPS, ORDER = 3, 4, 5
A, B = RNG.standard_normal((2, ORDER, ORDER))
DEFINITE = A @ A.T + np.eye(ORDER)
PENALTY = np.diag([1e30, 0, 0, 0, 0])


@pytest.mark.parametrize(
    "matrices",
    [
        [DEFINITE],
        [DEFINITE, B + B.T],
        [DEFINITE, B],
        [DEFINITE - 3 * np.eye(ORDER), B + B.T],
        [DEFINITE + PENALTY, B + B.T],
        [DEFINITE + PENALTY + np.triu(B), B + B.T],
        [DEFINITE + 1j * np.eye(ORDER), B + B.T],
        [DEFINITE, B + B.T, A + A.T],
    ],
    ids=["linear", "definite", "skew", "indefinite", "held", "held, skew", "complex", "two inputs"],
)
def test_each_step_solves_its_own_matrix(matrices):
    rng = np.random.default_rng(1)
    weights = rng.uniform(-0.1, 0.1, (RUNS, STEPS, len(matrices)))
    weights[..., 0] = np.arange(1, RUNS + 1)[:, None]
    solve, rhs = step_solver(matrices, weights), rng.standard_normal((RUNS, ORDER))
    for k in range(STEPS):
        exact = np.linalg.solve(np.tensordot(weights[:, k], matrices, 1), rhs[..., None])[..., 0]
        assert solve(k, rhs) == pytest.approx(exact, rel=1e-10, abs=1e-25)


def test_a_singular_run_leaves_the_others_alone():
    weights = np.array([1.0, 0.0, 2.0]).reshape(RUNS, 1, 1)
    x = step_solver([np.eye(ORDER)], weights)(0, np.ones((RUNS, ORDER)))
    np.testing.assert_array_equal(x[:, 0], [1, np.nan, 0.5])
