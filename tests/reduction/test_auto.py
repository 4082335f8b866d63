"""The automatic search, judged by dense solves on grids that it never saw."""

import dataclasses
import functools
import json

import numpy as np
import pytest
import scipy.sparse as sp

from pbmor_cli.analysis.stability import Stability
from pbmor_cli.arrays import to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.model.parameters import grid_samples, random_samples
from pbmor_cli.reduction.auto import AutoSettings, compression, search
from pbmor_cli.solvers import Pencil
from tests.models import heated_rod, mass_spring, system_from

WIDE = (1e-4, 1e4)
pytestmark = pytest.mark.filterwarnings("ignore:the model is bilinear and the size")


def transfer_functions(system, omega, sample, inputs=()):
    """G1 at each frequency and G2 at each pair, with any `inputs` frozen into K."""

    def at(operator):
        return np.array([to_dense(operator.at(1j * w, sample)) for w in omega])

    N = [at(N_j) for N_j in system.N] if system.is_bilinear else []
    K = at(system.K) - sum(u * N_j for u, N_j in zip(inputs, N, strict=False))
    X, C = np.linalg.solve(K, at(system.B)), at(system.C)
    G = [C @ X + at(system.feedthrough)]
    if N and not inputs:
        CK = np.linalg.solve(K.mT, C.mT).mT
        G.append(CK[None] @ np.concatenate([N_j @ X for N_j in N], axis=-1)[:, None])
    return G


def true_errors(system, result, omega, samples=None, inputs=()):
    reduced, worst = system.project(result.V, result.W), 0
    for sample in samples or grid_samples(system.parameters, 3):
        pairs = (transfer_functions(x, omega, sample, inputs) for x in (system, reduced))
        errors = []
        for G, small in zip(*pairs, strict=True):
            error, size = (np.linalg.norm(A, 2, axis=(-2, -1)) for A in (G - small, G))
            errors.append((error[size > 0] / size[size > 0]).max(initial=0))
        worst = np.maximum(worst, errors)
    return worst


def random_system(seed, n=30, imaginary=0):
    """Two inputs and one output, not symmetric, with s or the parameter in every operator."""
    rng = np.random.default_rng(seed)

    def random(*shape):
        real = rng.standard_normal(shape) / np.sqrt(n)
        return real + imaginary * rng.standard_normal(shape) / np.sqrt(n)

    fading = np.geomspace(1, 1e-7, n)
    Q = np.eye(n) + 0.3 * random(n, n)
    return system_from(
        f"s*eye({n}) + A + p*exp(-s/10)*A1",
        "b + s/(s + 3)*b1",
        "(1 + p)*c",
        ["N1/(1 + s)", "p*N2"],
        "p/100*ones(1, 2)",
        parameters={"p": (0, 1)},
        A=Q @ np.diag(np.geomspace(1, 30, n)) @ np.linalg.inv(Q),
        **{name: fading[:, None] * random(n, n) * fading for name in ("A1", "N1", "N2")},
        **{name: fading[:, None] * random(n, 2) for name in ("b", "b1")},
        c=random(1, n) * fading,
    )


@functools.cache
def rod_search(tolerance=None, order=None):
    bounds = dict.fromkeys((1, 2), tolerance) if tolerance else {}
    return search(heated_rod(40), AutoSettings(WIDE, bounds, order))


@pytest.mark.parametrize(
    ("projection", "imaginary"),
    [("one-sided", 0), ("one-sided-left", 0), ("merged", 1j), ("two-sided", 0), ("two-sided", 1j)],
)
def test_the_tolerance_holds_for_a_general_model(projection, imaginary):
    system = random_system(3, imaginary=imaginary)
    settings = AutoSettings((0.1, 30), {1: 1e-3, 2: 1e-2}, None, 2, projection, real=not imaginary)
    result = search(system, settings)
    assert result.report.converged
    assert (true_errors(system, result, np.geomspace(0.1, 30, 40)) <= [1e-3, 1e-2]).all()
    assert result.V.shape[1] < 20
    assert np.iscomplexobj(result.V) == bool(imaginary)
    assert (result.W is not None) == (projection == "two-sided")


def test_the_reported_errors_are_the_true_ones():
    result = rod_search(1e-4)
    true = true_errors(heated_rod(40), result, np.geomspace(*WIDE, 120))
    assert result.report.converged
    assert true.max() <= 1e-4
    for reported in (result.report.estimated, result.report.confirmed):
        assert [reported["G1"], reported["G2"]] == pytest.approx(true, rel=0.15)


def test_one_order_less_misses_the_tolerance_and_says_so():
    order = rod_search(1e-4).V.shape[1] - 1
    result = rod_search(1e-4, order)
    assert result.V.shape[1] == order
    assert not result.report.converged
    assert "Raise `order`" in result.report.stop_reason
    assert 1e-4 < true_errors(heated_rod(40), result, np.geomspace(*WIDE, 60)).max() < 1e-3


def test_an_order_alone_gives_the_best_model_of_that_order():
    result = rod_search(order=10)
    assert result.V.shape[1] == 10
    assert result.report.stop_reason == "This is the best model found of order 10."
    assert true_errors(heated_rod(40), result, np.geomspace(*WIDE, 60)).max() < 1e-5


def test_outputs_that_are_tiny_beside_the_states_and_zero_at_a_corner():
    system = mass_spring(30)
    result = search(system, AutoSettings(WIDE, {1: 1e-3, 2: 1e-2}))
    assert result.report.converged
    assert (true_errors(system, result, np.geomspace(*WIDE, 60)) <= [1e-3, 1e-2]).all()
    assert result.V.shape[1] <= 16


def test_an_input_range_keeps_the_model_accurate_with_frozen_inputs():
    system, box = mass_spring(40), ((0.0, 200.0), (-200.0, 0.0))
    omega, corner = np.geomspace(0.01, 10, 150), [{"mu1": 1.0, "mu2": 1.0}]
    plain = AutoSettings((0.01, 10), {1: 1e-2}, levels=1)
    without, watching = (
        search(system, dataclasses.replace(plain, input_range=x)) for x in (None, box)
    )
    assert true_errors(system, without, omega, corner, (200, -200)) > 0.1
    for inputs in [(200, -200), (70, -130)]:
        assert true_errors(system, watching, omega, corner, inputs) <= 1e-2
    assert list(watching.report.confirmed) == ["G1", "frozen"]
    assert any(len(point.inputs) == 2 for point in watching.report.points)


@pytest.mark.parametrize("delay", ["", " + 1e-7*exp(-s)*S"])
def test_a_faint_sharp_resonance_is_found(delay):
    n, peak = 60, 3.3337
    frequencies, damping, b = np.geomspace(0.1, 100, n), np.full(n, 0.7), np.full(n, 0.1)
    frequencies[33], damping[33], b[33] = peak, 1e-6, 1e-3
    D, S = (sp.diags_array(x).tocsr() for x in (2 * damping * frequencies, frequencies**2))
    system = system_from(f"s**2*eye({n}) + s*D + S{delay}", "b", "b.T", D=D, S=S, b=b[:, None])
    result = search(system, AutoSettings((0.1, 100), {1: 1e-3}, levels=1))
    omega = peak * (1 + np.linspace(-1e-5, 1e-5, 101))
    G = abs(transfer_functions(system, omega, {})[0])
    assert G.max() > 2 * G.min()
    assert true_errors(system, result, omega) <= 1e-3
    assert result.V.shape[1] < 20


def test_six_parameters_need_few_solves():
    n, count = 48, 6
    gradient = np.eye(n + 1, n) - np.eye(n + 1, n, -1)
    owner = np.arange(n + 1) * count // (n + 1)
    system = system_from(
        f"s*eye({n}) + " + " + ".join(f"k{i}*A{i}" for i in range(count)),
        f"ones({n}, 1)",
        f"linspace(0, 1, {n}).T",
        parameters={f"k{i}": (0.3, 3, "log") for i in range(count)},
        **{f"A{i}": n * n * gradient.T * (owner == i) @ gradient for i in range(count)},
    )
    result = search(system, AutoSettings((0.1, 1e3), {1: 1e-2}, levels=1))
    samples = grid_samples(system.parameters, 2) + random_samples(system.parameters, 20, seed=5)
    assert true_errors(system, result, np.geomspace(0.1, 1e3, 9), samples) <= 1e-2
    assert result.factorizations <= 30


def diffusion(n=60, B=None, C=None, N=()):
    K = f"s*eye({n}) + {n * n}*tridiag({n}, -1, 2, -1)"
    return system_from(K, B or f"ones({n}, 1)", C or f"linspace(0, 1, {n}).T", N)


def test_a_tolerance_below_rounding_stalls_with_a_good_model():
    system = diffusion()
    result = search(system, AutoSettings((0, 1e4), {1: 1e-17}, levels=1))
    assert not result.report.converged
    assert "stalled" in result.report.stop_reason
    assert "rounding of the response" in result.report.stop_reason
    assert true_errors(system, result, np.linspace(0, 1e4, 50)) < 1e-10
    assert result.V.shape[1] < 30


def test_a_response_lost_in_rounding_is_left_out_with_a_note():
    system = diffusion(60, "unit(60, 1)", "unit(60, 60).T")
    result = search(system, AutoSettings((1, 1e6), {1: 1e-3}, levels=1))
    assert result.report.status == "confirmed"
    assert "lost in rounding" in result.report.notes[0]
    # Up to here the response is above 1e-8 of its peak.
    assert true_errors(system, result, np.geomspace(1, 900, 60)) <= 1e-3


def test_promised_conditions_hold_and_others_are_not_promised():
    assert rod_search(1e-4).conditions == ()
    system = system_from(
        "s*eye(20) + diag(linspace(1, 20, 20))",
        "unit(20, 1) + unit(20, 2)",
        "ones(1, 20)",
        ["eye(20)"],
    )
    result = search(system, AutoSettings((0.1, 10), {1: 1e-6, 2: 1e-6}))
    assert result.V.shape[1] == 2
    assert {len(condition.points) for condition in result.conditions} == {1, 2}
    for condition in result.conditions:
        omega, k = np.imag(condition.points), len(condition.points)
        assert true_errors(system, result, omega)[k - 1] < 1e-12


def test_a_level_without_a_tolerance_is_reported_but_buys_no_order():
    system = mass_spring(30)
    result = search(system, AutoSettings(WIDE, {1: 1e-2}))
    assert result.report.converged
    assert result.report.confirmed["G1"] <= 1e-2 < result.report.confirmed["G2"]


def test_every_factorisation_is_counted_and_a_second_search_agrees(monkeypatch):
    system, calls = diffusion(200, N=["eye(200)"]), []
    settings = AutoSettings((1, 1e4), {1: 1e-3, 2: 1e-3})
    first = search(system, settings)
    factorize = Pencil.factorize
    monkeypatch.setattr(Pencil, "factorize", lambda *a: calls.append(a[0]) or factorize(*a))
    second = search(system, settings)
    assert second.factorizations == calls.count(system.pencil) <= 40
    assert np.array_equal(second.V, first.V)
    assert second.report == first.report


def test_the_report_is_plain_data():
    result = search(heated_rod(150), AutoSettings(WIDE, 1e-2))
    report = json.loads(json.dumps(dataclasses.asdict(result.report), allow_nan=False))
    assert [step["phase"] for step in report["history"]][-2:] == ["compress", "confirm"]
    assert {point["phase"] for point in report["points"]} == {"grow", "confirm"}
    for point in report["points"]:
        assert 1 <= point["parameters"]["mu"] <= 10
        assert all(1e-4 <= omega <= 1e4 for omega in point["omega"])


@pytest.mark.parametrize(("unstable_orders", "extra"), [(1, 1), (100, 0)])
def test_a_little_order_is_paid_for_stability(monkeypatch, unstable_orders, extra):
    system, settings = diffusion(), AutoSettings((1, 1e4), {1: 1e-4}, None, 1, "two-sided")
    smallest = search(system, settings).V.shape[1]

    # Whether a real projection is unstable turns on rounding, so the verdict is staged.
    def staged(model, input_range):
        return Stability("unstable" if model.order < smallest + unstable_orders else "stable")

    monkeypatch.setattr(compression, "stability_over", staged)
    result = search(system, settings)
    assert result.V.shape[1] == smallest + extra
    assert true_errors(system, result, np.geomspace(1, 1e4, 50)) <= 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": (2, 1)}, "0 ≤ from < to"),
        ({"tolerance": {}}, "needs a `tolerance`, an `order` or both"),
        ({"tolerance": {1: 0}}, "between 0 and 1"),
        ({"tolerance": {2: 0.1}, "levels": 1}, "does not fit `levels: 1`"),
        ({"tolerance": {2: 0.1}}, "G2 of a linear model is zero"),
        ({"order": 0}, "at least 1"),
        ({"levels": 3}, "`levels` is 1 or 2"),
        ({"projection": "twosided"}, "Did you mean 'two-sided'"),
        ({"input_range": ((1, 0),)}, "in that order"),
        ({"input_range": ((0, 1), (0, 1))}, "2 ranges, and the model has 1 inputs"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        search(diffusion(), AutoSettings(**{"omega": (1, 2), "tolerance": {1: 0.1}, **changes}))


def test_a_model_without_inputs_or_outputs_is_refused():
    system = diffusion(10, "zeros(10, 1)", "zeros(1, 10)")
    with pytest.raises(InputError, match="nothing to reduce"):
        search(system, AutoSettings((1, 2), {1: 0.1}))
