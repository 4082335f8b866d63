import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pbmor_cli.errors import NumericalError
from pbmor_cli.solvers import Pencil
from pbmor_cli.solvers.vcycle import VCycle, node_components
from tests.solvers.families import (
    cube,
    grid,
    identity,
    line,
    needs_amg,
    neumann,
    normal,
    relative_error,
)

pytestmark = needs_amg
N = 1600
FLOW = sp.csr_array(sp.kron(line(40, -1.0, 1.0, 0.0), identity(40)))
PENALTY = sp.diags_array(1e30 * (np.arange(N) < 40))


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(
    ("A", "weights"),
    [
        (grid(40), [0.01, 1]),
        (-grid(40), [0.1j, -1]),
        (grid(40), [-0.005, 1]),
        (grid(40) + FLOW, [0, -1]),
        (grid(40) + FLOW, [0.1j, 1]),
        (grid(40) * (1 + 0.1j), [-0.005, 1]),
        (grid(40) + PENALTY, [0.01, 1]),
        (sp.diags_array(np.arange(1.0, N + 1)), [1j, 1]),
    ],
)
def test_against_a_direct_solve(A, weights, adjoint):
    rhs = normal(np.random.default_rng(0), (N, 3)) * [1, 0, 1e-200]
    K = sp.csc_array(weights[0] * identity(N) + weights[1] * A)
    pencil = Pencil([identity(N), A], "amg")
    x = pencil.factorize(np.array(weights)).solve(rhs, adjoint)
    reference = spsolve(sp.csc_array(K.conj().T) if adjoint else K, rhs)
    assert pencil.is_iterative
    assert not x[:, 1].any()
    assert all(relative_error(x[:, j], reference[:, j]) < 1e-9 for j in (0, 2))


def test_the_steps_do_not_grow_with_the_mesh(monkeypatch):
    steps, apply = [], VCycle.apply
    monkeypatch.setattr(VCycle, "apply", lambda *a, **k: steps.append(len(a[1])) or apply(*a, **k))
    for k in (10, 30):
        Pencil([cube(k)], "amg").factorize(np.ones(1)).solve(np.ones(k**3))
    assert steps.count(30**3) <= 1.5 * steps.count(10**3) < 30


def test_every_run_gives_the_same_digits():
    runs = (Pencil([grid(40)], "amg").factorize(np.ones(1)).solve(np.ones(N)) for _ in range(2))
    assert np.array_equal(*runs)


def test_displacements_are_told_from_temperatures():
    solid = sp.csr_array(sp.kron(grid(12), np.eye(3) + 0.3))
    assert node_components([identity(432), solid]) == 3
    across = sp.csr_array(sp.kron(line(12), identity(12)))
    assert node_components([identity(144), across, grid(12) - across]) == 1


@pytest.mark.parametrize(
    ("terms", "weights", "words"),
    [
        ([identity(N), grid(40)], [-3.3, 1], "did not converge.*backward error"),
        ([identity(N), grid(40) + FLOW], [-3.3, 1], "did not converge.*backward error"),
        ([line(N, 1.0, 0.0, 1.0)], [1], "needs a diagonal of one sign"),
        ([neumann(grid(40))], [1], "singular|did not converge"),
    ],
)
def test_an_unsuited_matrix_gets_an_error(terms, weights, words):
    with pytest.raises(NumericalError, match=words):
        Pencil(terms, "amg").factorize(np.array(weights)).solve(np.ones(N))
