"""What limits the work of a search: reused factors, an order, and a time limit."""

import numpy as np
import pytest

from pbmor_cli import load_config
from pbmor_cli.analysis.sweep import sweep
from pbmor_cli.reduction import full_solver
from pbmor_cli.reduction.auto import AutoSettings, search
from pbmor_cli.reduction.reduce import SEARCHES
from tests.models import heated_rod, system_from
from tests.reduction.test_auto import true_errors
from tests.shared_data import DATA, ROOT

pytestmark = pytest.mark.filterwarnings("ignore:the model is bilinear and the size")


def membrane(k=15, damping="1e-3*S + 0.1*I", extra="", **keywords):
    line = f"{k * k}*tridiag({k}, -1, 2, -1)"
    S = f"(kron({line}, eye({k})) + 1.3*kron(eye({k}), {line}))"
    K = f"s**2*I + s*({damping}) + S{extra}".replace("S", S).replace("I", f"eye({k * k})")
    return system_from(K, f"unit({k * k}, 17)", f"unit({k * k}, 50).T", **keywords)


@pytest.fixture
def dear_factors(monkeypatch):
    """Treat a small model as a large mesh, whose factorisation costs forty solves."""
    monkeypatch.setattr(full_solver, "_DEAR_BYTES", 0)
    monkeypatch.setattr("pbmor_cli.solvers.Pencil.solves_per_factorization", 40)


@pytest.mark.parametrize(
    ("system", "band", "most"),
    [
        (membrane(), (1, 12), 1),
        (membrane(extra=" + p*diag(linspace(0, 5, 225))", parameters={"p": (0, 1)}), (1, 9), 1),
        (heated_rod(120), (1e-2, 1e2), 3),
    ],
    ids=["second-order", "parametric", "bilinear with a delay"],
)
def test_few_real_factorisations_serve_a_whole_band(dear_factors, system, band, most):
    result = search(system, AutoSettings(band, 1e-4))
    assert result.report.converged
    assert result.factorizations <= most
    true = true_errors(system, result, np.geomspace(*band, 25))
    assert true.max() <= 1e-4
    assert result.report.confirmed["G1"] >= 0.8 * true[0]


def test_an_order_limits_the_surrogate_and_the_model_is_still_useful():
    system = membrane(k=20)
    result = search(system, AutoSettings((1, 40), 1e-8, order=4))
    assert not result.report.converged
    assert result.V.shape[1] == 4
    assert max(step.order for step in result.report.history) < 150
    # Four states cannot follow a hundred modes, but they hold the highest peaks.
    squares, shapes = np.linalg.eigh(system.K.at(0.0, {}).toarray())
    s = 1j * np.linspace(1, 40, 4000)[:, None]
    G = (shapes[16] * shapes[49] / (s**2 + s * (1e-3 * squares + 0.1) + squares)).sum(axis=1)
    reduced = sweep(result.system, s.imag[:, 0], [{}])[0, :, 0, 0]
    assert abs(G - reduced).max() < 0.75 * abs(G).max()


@pytest.mark.parametrize("method", ["auto", "balanced"])
@pytest.mark.parametrize("tolerance", [1e-11, {"time": 1e-11}])
def test_a_time_limit_ends_every_phase_with_the_best_model_so_far(method, tolerance):
    system, activities = heated_rod(150), []
    keys = {"input_range": ((0, 0.1),), "time_limit": 1e-9, "method": method}
    settings = AutoSettings((1e-4, 1e4), tolerance, **keys)
    result = SEARCHES[method](system, settings, progress=lambda text, *_: activities.append(text))
    assert (result.report.status, result.report.converged) == ("missed", False)
    assert "Raise `time_limit`" in result.report.stop_reason
    assert len(activities) < 20
    assert true_errors(system, result, np.geomspace(1e-4, 1e4, 10)).max() < 1e-2


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs" / "auto").glob("*.yaml")), ids=lambda p: p.stem
)
def test_every_example_config_is_valid(path):
    full = load_config(path)
    files = {}
    for key, name in full.config.get("files", {}).items():
        found = [*path.parent.glob(name), *DATA.rglob(name)]
        if not found:
            pytest.skip(f"the public model {name} is absent; set PBMOR_DATA to its folder")
        files[f"files.{key}"] = str(found[0])
    full = load_config(path, files)
    settings = full._config.reduction(full._system)
    assert (settings.method, settings.omega[0] > 0) == ("auto", True)
    for section in {"evaluation", "simulation"} & full.config.keys():
        assert getattr(full._config, section)(full._system).samples
