import errno
import os
import pickle
import tempfile
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from pbmor_cli import spool
from pbmor_cli.analysis import axis_solves, grid_transfer
from pbmor_cli.analysis.frequency_errors import EvaluationSettings, evaluate
from pbmor_cli.errors import InputError, NumericalError, PbmorWarning, SingularError
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.fields import Field
from pbmor_cli.model.parameters import grid_samples
from pbmor_cli.parallel import open_runner
from pbmor_cli.solvers import Pencil
from pbmor_cli.solvers.batches import TridiagonalBatch
from tests.analysis.grid_models import SAMPLES, random_model
from tests.models import heated_rod, mass_spring, system_from

OMEGA = np.array([0.0, 0.7, 2.5])


class PicklingRunner:
    """Like a cluster, it gives its tasks only copies."""

    def __init__(self, workers):
        self.workers, self.models_sent = workers, 0

    def map(self, task, shared, items, **options):
        self.models_sent += 1
        task, shared = pickle.loads(pickle.dumps((task, shared)))
        return (pickle.loads(pickle.dumps(task(shared, item))) for item in items)


def random_case(seed, m, p, levels, **options):
    """The full and the reduced system, and their errors by the Kronecker formula."""
    model = random_model(seed, m, p, **options)
    V, W = np.random.default_rng(seed + 100).normal(size=(2, 7, 4))
    expected = []
    for level in range(1, levels + 1):
        G, G_reduced = model.on_grid(OMEGA, level), model.projected(V, W).on_grid(OMEGA, level)
        expected.append(
            np.linalg.matrix_norm(G - G_reduced, ord=2) / np.linalg.matrix_norm(G, ord=2)
        )
    full = model.sparse_system() if seed % 2 else model.system()
    return full, full.project(V, W), expected


def assert_errors(result, expected):
    for level, errors in zip(result.levels, expected, strict=True):
        np.testing.assert_allclose(level.errors, errors, rtol=1e-9)
        index, *place = np.unravel_index(errors.argmax(), errors.shape)
        assert level.worst.value == pytest.approx(errors.max(), rel=1e-9)
        assert (level.worst.omega, level.worst.sample) == (tuple(OMEGA[place]), SAMPLES[index])
        assert level.skipped == 0


def leading(system, r):
    return system.project(np.eye(system.order, r))


def errors_of(full, reduced, omega, levels, samples=({},), **options):
    return evaluate(full, reduced, EvaluationSettings(np.array(omega), samples, levels), **options)


@pytest.fixture
def factorizations(monkeypatch):
    """The solver of every factorisation made, singly or in a tridiagonal batch."""
    made, factorize, solve = [], Pencil.factorize, TridiagonalBatch.solve

    def counting(self, weights):
        made.append(self.solver)
        return factorize(self, weights)

    def counting_batch(self, weights, *sides):
        made.extend(["tridiagonal"] * len(weights))
        return solve(self, weights, *sides)

    monkeypatch.setattr(Pencil, "factorize", counting)
    monkeypatch.setattr(TridiagonalBatch, "solve", counting_batch)
    return made


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("seed", "m", "p"), [(0, 1, 1), (1, 2, 3), (2, 3, 2), (3, 1, 4), (4, 2, 1)]
)
def test_errors_match_the_kronecker_formula(seed, m, p, is_complex):
    levels = 4 if m < 3 else 3
    full, reduced, expected = random_case(seed, m, p, levels, is_complex=is_complex)
    assert_errors(errors_of(full, reduced, OMEGA, levels, SAMPLES), expected)


def test_small_blocks_and_a_temporary_file_give_the_same_errors(monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 1)
    monkeypatch.setattr(axis_solves, "_BLOCK_BYTES", 1)
    for budget in ("_TILE_BYTES", "_VECTOR_BYTES", "_FACTOR_BYTES"):
        monkeypatch.setattr(grid_transfer, budget, 1)
    full, reduced, expected = random_case(5, 2, 2, 4)
    assert_errors(errors_of(full, reduced, OMEGA, 4, SAMPLES), expected)


@pytest.mark.parametrize("jobs", [2, 3], ids=["by groups", "by frequencies"])
def test_several_cores_give_the_same_errors(jobs):
    full, reduced, expected = random_case(6, 2, 2, 3)
    reports = []
    with open_runner(jobs) as runner:
        result = errors_of(
            full, reduced, OMEGA, 3, SAMPLES, runner=runner, progress=lambda *x: reports.append(x)
        )
    assert_errors(result, expected)
    assert reports[-1][1] == reports[-1][2]


@pytest.mark.parametrize("workers", [2, 3], ids=["by groups", "by frequencies"])
def test_tasks_and_results_survive_the_trip_to_a_cluster(workers):
    full, reduced, expected = random_case(7, 2, 2, 3)
    runner = PicklingRunner(workers)
    assert_errors(errors_of(full, reduced, OMEGA, 3, SAMPLES, runner=runner), expected)
    assert runner.models_sent == 1


def test_the_rod_is_factorised_once_for_each_frequency_and_sample(factorizations):
    rod = heated_rod(60)
    samples = tuple(grid_samples(rod.parameters, 10))
    result = errors_of(rod, leading(rod, 5), np.logspace(-4, 4, 200), 2, samples)
    assert factorizations == ["tridiagonal"] * 2000
    assert result.factorizations == 2000
    assert result.levels[1].errors.shape == (10, 200, 200)


@pytest.mark.parametrize("refines", [False, True])
def test_the_fields_take_the_solves_of_the_outputs(refines, factorizations):
    rod = heated_rod(60)
    rod = replace(rod, fields=(Field("x", "", AffineMatrix.constant(np.eye(60))),))
    samples = tuple(grid_samples(rod.parameters, 2))
    settings = EvaluationSettings(np.logspace(-2, 3, 8), samples, 1, refines)
    fields_alone = rod.with_outputs(AffineMatrix((0, 60)))
    expected = evaluate(fields_alone, leading(fields_alone, 5), settings)
    added = sum(map(len, expected.field_curve.added))
    assert expected.factorizations == factorizations.count("tridiagonal") == 16 + added

    factorizations.clear()
    result = evaluate(rod, leading(rod, 5), settings)
    curves = zip(*(curve.added or [np.empty((0, 2))] * 2 for curve in result.curves), strict=True)
    distinct = 16 + sum(len(np.union1d(a[:, 0], b[:, 0])) for a, b in curves)
    assert result.factorizations == factorizations.count("tridiagonal") == distinct
    assert result.field_error.value == pytest.approx(expected.field_error.value, rel=1e-12)
    np.testing.assert_allclose(result.field_curve.errors, expected.field_curve.errors, rtol=1e-12)
    np.testing.assert_allclose(*(np.vstack(x.field_curve.added) for x in (result, expected)))


@pytest.mark.parametrize("workers", [2, 3], ids=["by groups", "by frequencies"])
def test_kept_solutions_serve_the_next_reduced_model(workers, factorizations):
    full, reduced, expected = random_case(7, 2, 2, 2)
    options = {"kept": {}, "runner": PicklingRunner(workers)}
    errors_of(full, leading(full, 2), OMEGA, 2, SAMPLES, **options)
    factorizations.clear()
    assert_errors(errors_of(full, reduced, OMEGA, 2, SAMPLES, **options), expected)
    assert not factorizations


def test_samples_that_differ_only_in_n_share_their_solves(factorizations):
    chain = mass_spring(60)
    V = np.eye(60)[:, [*range(6), *range(54, 60)]]
    samples = tuple(grid_samples(chain.parameters, 3))
    result = errors_of(chain, chain.project(V), np.logspace(-4, 4, 30), 3, samples)
    assert factorizations.count("tridiagonal") == result.factorizations == 30 + 20
    G1, G2, G3 = result.levels
    assert (G1.skipped, G2.skipped, G3.skipped) == (0, 30**2, 20**3)
    assert np.isnan(G2.errors[0]).all()  # μ = (0, 0)
    assert np.isfinite(G2.errors[1:]).all()


def test_higher_levels_are_thinned_and_keep_both_ends():
    full = system_from("(s + 1)*I", "I", "I", ["I"], I=np.eye(1))
    reduced = system_from("(s + 1)*I", "I", "I", ["2*I"], I=np.eye(1))
    omega = np.logspace(-1, 1, 50)
    result = errors_of(full, reduced, omega, 5)
    assert [len(level.omega) for level in result.levels] == [50, 50, 20, 9, 6]
    for k, level in enumerate(result.levels, 1):
        assert (level.omega[0], level.omega[-1]) == (omega[0], omega[-1])
        assert level.errors.shape == (1, *[len(level.omega)] * k)
        np.testing.assert_allclose(level.errors, 2 ** (k - 1) - 1, atol=1e-13)


def test_a_linear_model_has_no_error_above_the_first_level():
    full = system_from("s*eye(3) + tridiag(3, 1, 4, 2)", "ones(3, 1)", "ones(1, 3)")
    G1, G2, G3 = errors_of(full, leading(full, 2), [1.0, 2.0], 3).levels
    assert G1.worst.value > 0.01
    assert (G2.worst, G2.skipped, G3.worst, G3.skipped) == (None, 4, None, 8)


def test_an_exact_model_has_a_worst_error_of_zero():
    full = system_from("(s + a)*I", "a*I", "I", parameters={"a": (0, 1)}, I=np.eye(1))
    (G1,) = errors_of(full, full, [1.0], 1, ({"a": 0.0}, {"a": 1.0})).levels
    assert (G1.worst.value, G1.worst.sample, G1.skipped) == (0, {"a": 1.0}, 1)


@pytest.mark.parametrize("scale", [1e-290, 1e-170, 1e170, 1e290])
def test_extreme_scales_do_not_change_the_error(scale):
    def model(gain):
        B = gain * scale * np.eye(3)
        return system_from("s*eye(3) + tridiag(3, 1, 4, 2)", "b", "eye(3)", ["eye(3)"] * 3, b=B)

    for level in errors_of(model(1), model(1.25), [1.0, 3.0], 2).levels:
        np.testing.assert_allclose(level.errors, 0.25, rtol=1e-12)


def scalar_model(b, c="1"):
    return system_from("(s + 1)*I", f"{b}*I", f"{c}*I", parameters={"a": (0, 1)}, I=np.eye(1))


def test_a_response_where_the_full_model_has_none_is_warned_of():
    samples = ({"a": 0.0}, {"a": 1.0})
    with pytest.warns(PbmorWarning, match="G1 is zero at omega = 0, a = 0, but .* norm 0.5"):
        (G1,) = errors_of(scalar_model("a"), scalar_model("0.5"), [0.0, 1.0], 1, samples).levels
    assert (G1.skipped, G1.worst.value) == (2, pytest.approx(0.5))


def test_an_error_too_large_for_a_double_stays_large_and_finite():
    result = errors_of(scalar_model("1e-200"), scalar_model("1e200"), [1.0], 1, ({"a": 0.0},))
    assert 1e308 < result.levels[0].worst.value < np.inf


@pytest.mark.parametrize("order", [1, -1])
def test_an_overflow_in_either_model_is_a_failure(order):
    models = [scalar_model("1"), scalar_model("1e200", "1e200*a")][::order]
    with pytest.raises(NumericalError, match="G1 overflows at omega = 2, a = 1"):
        errors_of(*models, [2.0], 1, ({"a": 1.0},))


def test_a_singular_point_is_named_in_either_model():
    full = system_from(
        "s**2*eye(2) + A", "ones(2, 1)", "ones(1, 2)", A=np.array([[4.0, 1], [1, 4]])
    )
    with pytest.raises(SingularError, match="^the reduced K is singular at s = 2i"):
        errors_of(full, leading(full, 1), [1.0, 2.0], 1)
    with pytest.raises(SingularError, match="^K is singular at s = 1.73205i"):
        errors_of(full, leading(full, 1), [1.0, 3**0.5], 1)


def test_memory_does_not_grow_with_the_number_of_frequencies(monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 500_000)
    monkeypatch.setattr(grid_transfer, "_VECTOR_BYTES", 4_000_000)
    monkeypatch.setattr(axis_solves, "_BLOCK_BYTES", 500_000)
    rod, peaks = heated_rod(4000), []
    reduced = leading(rod, 3)
    for frequencies in (20, 160):
        tracemalloc.start()
        errors_of(rod, reduced, np.logspace(-1, 1, frequencies), 2, ({"mu": 2.0},))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping X and Y at the added frequencies would take 18 MB.
    assert peaks[1] < peaks[0] + 2_000_000


def test_a_full_disk_names_the_remedy(monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(spool, "MEMORY_BYTES", 1)
    monkeypatch.setattr(tempfile, "TemporaryFile", full_disk)
    rod = heated_rod(10)
    with pytest.raises(InputError, match="temporary file.*Set TMPDIR"):
        errors_of(rod, leading(rod, 2), [1.0], 2, ({"mu": 2.0},))


@pytest.mark.parametrize(
    ("omega", "levels", "message"),
    [
        ([], 1, "at least one frequency"),
        ([1j], 1, "finite real frequencies"),
        ([np.nan], 1, "finite real frequencies"),
        ([1.0], 0, "at least 1"),
        ([1.0], 13, "13 levels"),
        (np.ones(20_000), 2, "G2 needs 400,000,000 stored errors"),
        (np.ones(100), 7, "G5 at one parameter sample"),
    ],
)
def test_unusable_settings_are_refused_before_any_solve(omega, levels, message, factorizations):
    full = system_from("(s + 1)*eye(8)", "eye(8)", "eye(8)", ["eye(8)"] * 8)
    with pytest.raises(InputError, match=message):
        errors_of(full, leading(full, 2), omega, levels)
    assert not factorizations


def test_models_with_different_inputs_are_refused():
    with pytest.raises(InputError, match="other inputs or outputs"):
        errors_of(heated_rod(10), mass_spring(10), [1.0], 1)
