"""Constraints whose index and rates are known in closed form, in any units."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from pbmor_cli.export.realization import realize
from pbmor_cli.model.constraints import Constraints, instant_frequency, row_rates
from pbmor_cli.model.time_form import sampled_terms
from pbmor_cli.simulation.problem import problem_at, semi_explicit
from pbmor_cli.solvers import Pencil
from tests.models import system_from
from tests.simulation.setups import outputs_of, peak_error, rotation

pytestmark = pytest.mark.filterwarnings("error")


def pencil_model(E, A, decades=0):
    """s E + A, with its equations and states scaled over that many decades."""
    n = E.shape[0]
    scales = 10 ** np.random.default_rng(n).uniform(-decades / 2, decades / 2, (2, n))
    E, A = (matrix * scales[0, :, None] * scales[1] for matrix in (E, A))
    E, A = (sp.csr_array(matrix) if sp.issparse(matrix) else matrix for matrix in (E, A))
    return system_from("s*E + A", f"unit({n}, 1)", f"unit({n}, 1).T", E=E, A=A)


def index_of(system):
    terms = sampled_terms(system.K, {})
    return Constraints(terms, Pencil([term.matrix for term in terms])).index


def chain(n, off=-1.0, on=2.0):
    return sp.diags_array([off, on, off], offsets=(-1, 0, 1), shape=(n, n)).tocsr()


def floating_capacitor(n):
    return sp.block_diag([np.array([[1.0, -1], [-1, 1]]), sp.eye_array(n - 2)], "csr")


@pytest.mark.parametrize("decades", [0, 20])
@pytest.mark.parametrize("index", range(4))
def test_the_index_of_a_weierstrass_form(index, decades):
    E = la.block_diag(np.eye(4), np.eye(index, k=1))
    A = la.block_diag(chain(4).toarray(), np.eye(index))
    system = pencil_model(E, A, decades)
    assert index_of(system) == index
    assert realize(system, {}).growth == index - 1


@pytest.mark.parametrize("resistance", [1e-6, 1e-10, 1e-12])
def test_a_tiny_resistance_in_a_source_leaves_index_one(resistance):
    """The source charges a capacitor with a resistor beside it, so its current is u′ + u."""
    E, A = np.diag([1.0, 0]), np.array([[1, -1], [1, resistance]])
    system = system_from("s*E + A", "unit(2, 2)", "eye(2)", E=E, A=A)
    assert index_of(system) == 1
    assert realize(system, {}).why_no_ode == ""
    t = np.linspace(0, 4, 41)
    exact = np.column_stack([1 - np.cos(t), np.sin(t) + 1 - np.cos(t)])
    assert peak_error(outputs_of(system, ["1 - cos(t)"], t), exact) < 1e-5


@pytest.mark.parametrize("decades", [0, 20])
@pytest.mark.parametrize("n", [30, 3000])
def test_a_floating_capacitor_has_an_instant_response(n, decades):
    K = pencil_model(floating_capacitor(n), chain(n), decades).K
    assert instant_frequency(K, {}, 0.1) == pytest.approx(4e3)
    assert instant_frequency(K, {}, 50) == 5e4


def test_a_projection_hides_no_constraint():
    E, A = (
        rotation(30, 1) @ M.toarray() @ rotation(30) for M in (floating_capacitor(30), chain(30))
    )
    assert instant_frequency(pencil_model(E, A).K, {}, 0.1) > 100


@pytest.mark.parametrize("decades", [0, 20])
def test_a_regular_mass_has_none_in_any_order_of_the_equations(decades):
    mass, order = chain(500, 1 / 6, 4 / 6), np.random.default_rng(0).permutation(500)
    assert instant_frequency(pencil_model(mass, chain(500), decades).K, {}, 1) is None
    assert instant_frequency(pencil_model(mass[order], chain(500)[order], decades).K, {}, 1) is None


def test_the_mass_of_a_mesh_is_judged_without_factors():
    line, slope = chain(30, 1 / 6, 4 / 6), chain(30)
    mass = sp.kron(sp.kron(line, line), line, "csr")
    K = pencil_model(mass, sp.kronsum(sp.kronsum(slope, slope), slope, "csr")).K
    # Its factors are too dear, so only the iteration can have shown that it is regular.
    assert instant_frequency(K, {}, 1) is None


@pytest.mark.parametrize("decades", [0, 20])
def test_the_rates_of_a_chain_with_a_penalty(decades):
    A = chain(50) + sp.diags_array(1e30 * np.eye(50)[0])
    K = pencil_model(4 * sp.eye_array(50), A, decades).K
    rates = row_rates(K, {})
    assert rates[0] == np.inf
    assert rates[2:-1] == pytest.approx(1)
    assert instant_frequency(K, {}, 0.1) == pytest.approx(1e3)


@pytest.mark.parametrize("K", ["s*H + exp(-s)*I", "s*H + sqrt(s)*I", "I"])
def test_only_a_polynomial_in_s_has_rates(K):
    system = system_from(K, "I", "I", H=np.diag([1.0, 0]), I=np.eye(2))
    assert row_rates(system.K, {}) is None
    assert instant_frequency(system.K, {}, 1) is None


def test_rounding_in_a_saddle_point_leaves_index_two():
    rng = np.random.default_rng(0)
    G, V = rng.standard_normal((2, 6)), np.eye(8) + 1e-17 * rng.standard_normal((8, 8))
    E, A = np.diag([1.0] * 6 + [0] * 2), np.block([[chain(6).toarray(), -G.T], [G, 0 * G[:, :2]]])
    assert realize(pencil_model(V.T @ E @ V, V.T @ A @ V), {}).growth == 1
    assert index_of(pencil_model(E, V.T @ A @ V)) == 2


@pytest.mark.parametrize("index", range(4))
def test_the_simulation_and_the_exports_agree_in_mixed_coordinates(index):
    E = la.block_diag(np.eye(3), np.eye(index, k=1))
    A = np.diag([0.5, 2, 30] + [1] * index)
    for seed in range(20):
        left, right = rotation(len(E), seed), rotation(len(E), seed + 1)
        system = pencil_model(left @ E @ right, left @ A @ right, decades=6)
        assert semi_explicit(problem_at(system, {})).constraints.index == index
        assert realize(system, {}).growth == index - 1


def test_a_state_without_a_derivative_is_seen_though_every_equation_has_one():
    E = sp.block_diag([np.array([[1.0, 0], [1, 0]]), sp.eye_array(198)], "csr")
    assert instant_frequency(pencil_model(E, chain(200)).K, {}, 50) == 5e4
