"""The acceptance check on wrong models that no search has made."""

import ast
import math

import numpy as np
import pytest
import scipy.sparse as sp

from pbmor_cli.analysis.scaling import equilibrate
from pbmor_cli.progress import silent
from pbmor_cli.reduction.acceptance import Acceptance
from pbmor_cli.reduction.clock import Clock
from pbmor_cli.reduction.full_solver import FullSolver
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.measures import MEASURES, Goal
from pbmor_cli.reduction.promise.terms import Horizon, Promise
from tests.models import system_from
from tests.shared_data import ROOT


def verdict_on(system, kept, name, horizon=None):
    """The model of the states that are `kept`, held to a bound of 1e-3."""
    measure = MEASURES[name]
    goal = Goal((type(measure)(name, 1e-3, True),))
    promise = Promise(system, system, Band(0.1, 10), goal, True, True, False, None, horizon)
    scaling = equilibrate(system, 1.0, promise.centre)
    check = Acceptance(promise, FullSolver(system, 0.0), scaling, Clock(math.inf, silent))
    V = np.eye(system.order)[:, kept]
    return check(system.project(V), V, None, goal)


@pytest.mark.parametrize("n", [20, 600])
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_mode_that_the_model_lacks_is_found(n, seed):
    rng = np.random.default_rng(seed)
    omega, damping, b = np.geomspace(30, 3000, n), np.full(n, 0.05), np.full(n, 1e-3)
    omega[:2], damping[:2], b[:2] = (1, rng.uniform(2, 9)), (0.3, 1e-6), (1, 1e-4)
    D, S = (sp.diags_array(x).tocsr() for x in (2 * damping * omega, omega**2))
    system = system_from(f"s**2*eye({n}) + s*D + S", "b", "b.T", D=D, S=S, b=b[:, None])
    s = 1j * omega[1] * (1 + np.linspace(-3e-6, 3e-6, 601))[:, None]
    modes = b**2 / (s**2 + 2 * damping * omega * s + omega**2)
    verdict = verdict_on(system, [0], "G1")
    assert verdict.errors["G1"] == pytest.approx(
        abs(1 - modes[:, 0] / modes.sum(1)).max(), rel=0.03
    )
    assert verdict.failures


def test_an_error_that_peaks_between_the_corners_of_the_box_is_found():
    bump = "1/(1 + 100*(p - 0.37)**2 + 30*(q - 0.7)**2)"
    system = system_from(
        "s*eye(2) + eye(2)",
        f"unit(2, 1) + 0.002*{bump}*unit(2, 2)",
        "ones(1, 2)",
        parameters={"p": (0, 1), "q": (0, 1)},
    )
    assert 1e-3 < verdict_on(system, [0], "G1").errors["G1"] <= 0.002


@pytest.mark.parametrize("rate", [1e-3, 1e4], ids=["slower than the horizon", "above the band"])
def test_a_mode_that_only_a_hold_or_a_jump_shows_is_found(rate):
    system = system_from(
        "s*eye(2) + R", "b", "ones(1, 2)", R=np.diag([1, rate]), b=np.array([[1], [0.01 * rate]])
    )
    horizon = Horizon(np.array([[0.0, 1.0]]), 1.0, 7.0, True, 1e-5)
    verdict = verdict_on(system, [0], "absolute", horizon)
    assert 1e-3 < verdict.errors["absolute"] <= 0.0101
    assert verdict.failures


def test_a_mode_that_only_sustained_switching_builds_up_is_found():
    """A jump moves the lost mode by 4e-4, and each switch at the band's top adds half as much."""
    S, b = np.diag([1.0, 900]), np.array([[1], [2e-4 * 900]])
    system = system_from(
        "s**2*eye(2) + s*D + S", "b", "ones(1, 2)", D=np.diag([0.1, 0.1]), S=S, b=b
    )
    horizon = Horizon(np.array([[0.0, 1.0]]), 1.0, 140.0, True, 1e-2)
    swings = 2e-4 * np.exp(-0.05 * np.pi / 10 * np.arange(24))
    verdict = verdict_on(system, [0], "absolute", horizon)
    assert verdict.errors["absolute"] == pytest.approx(swings.sum(), rel=0.1)


def test_the_check_imports_nothing_of_the_search():
    folders = (ROOT / "pbmor_cli" / "reduction" / name for name in ("acceptance", "promise"))
    trees = [ast.parse(path.read_text("utf-8")) for x in folders for path in x.rglob("*.py")]
    modules = {x.module for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)}
    assert "pbmor_cli.simulation" in modules
    assert not [module for module in modules if "reduction.auto" in module]
