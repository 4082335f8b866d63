import itertools
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pbmor_cli.analysis.frequency_errors import Evaluation, LevelErrors
from pbmor_cli.errors import InputError
from pbmor_cli.model.channels import numbered
from pbmor_cli.model.parameters import Parameter, grid_samples, random_samples
from pbmor_cli.presentation import plots
from pbmor_cli.reduction.auto import SearchReport, Step
from pbmor_cli.simulation import Simulation

# Matplotlib only warns about a collapsed layout or data that a log axis cannot show.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

ONE = (Parameter("μ", 0.01, 10, "log"),)
TWO = (Parameter(r"$\oops$", 0, 1), Parameter("_温度", 0, 1))
SIX = tuple(Parameter(f"k{i}", 0, 1) for i in range(6))
OMEGA = np.logspace(-2, 2, 5)
TIMES = np.linspace(0, 1, 21)


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Call a plot function, and return the figure that it saved."""
    figures, save = [], Figure.savefig

    def record(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options, dpi=30)

    def draw(plot, *arguments):
        plot(tmp_path / "plot.png", *arguments)
        assert [path.name for path in tmp_path.iterdir()] == ["plot.png"]
        return figures[-1]

    monkeypatch.setattr(Figure, "savefig", record)
    return draw


def evaluation_of(samples, omega, *errors):
    levels = (LevelErrors(k, np.array(omega), e, None, 0) for k, e in enumerate(errors, 1))
    return Evaluation(tuple(samples), tuple(levels), 0)


def simulation_of(samples, outputs):
    return Simulation(TIMES, tuple(samples), outputs, None, 0)


def report_of(*history, tolerance=None):
    return SearchReport(True, "", tolerance or {}, {}, {}, history, ())


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text")))


def curves(axes):
    return [line.get_ydata() for line in axes.lines]


def test_importing_the_plots_does_not_import_matplotlib():
    code = "import sys, pbmor_cli.presentation.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.jpg", ".png, .pdf or .svg"), ("a", ".png, .pdf or .svg"), ("absent/a.png", "no folder")],
)
def test_unusable_names_are_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        plots.check_plot(tmp_path / name)


def test_a_missing_extra_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r'pip install "\.\[plot\]"'):
        plots.check_plot(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml")]
)
def test_the_suffix_picks_the_format(tmp_path, name, start):
    plots.plot_search(tmp_path / name, report_of())
    assert (tmp_path / name).read_bytes().startswith(start)


def test_errors_are_drawn_at_their_frequency_and_parameter(drawn):
    mu, omega = np.array([10, 0.01, 1]), np.array([100, 1, 10, 0.1])
    G1 = 1e-6 * mu[:, None] * omega
    G2 = G1[:, :, None] * omega**-2
    evaluation = evaluation_of([{"μ": value} for value in mu], omega, G1, G2)
    lines, over_mu, pairs, worst = drawn(plots.plot_evaluation, evaluation, ONE).axes[:4]

    mu, omega = np.sort(mu), np.sort(omega)
    assert_allclose(curves(lines), 1e-6 * np.outer(mu, omega))
    assert_allclose(over_mu.collections[0].get_array(), 1e-6 * np.outer(mu, omega))
    # Rows are ω_2, and columns ω_1.
    assert_allclose(pairs.collections[0].get_array(), 1e-5 * np.outer(omega**-2, omega))
    assert_allclose(pairs.get_xlim(), [10**-1.5, 10**2.5])
    assert_allclose(worst.lines[0].get_data(), [mu, 1e-2 * mu])


@pytest.mark.parametrize(
    ("parameters", "samples", "omega", "levels", "expected"),
    [
        ((), [{}], [1.0], 2, "G2: at most 1.00e-03"),
        (ONE, [{"μ": 2}], [-10, 0, 0.1, 10], 2, "at μ = 2"),
        (ONE, [{"μ": -1}, {"μ": 1}], [5.0], 1, "at ω = 5 rad/s"),
        (TWO, grid_samples(TWO, 3), OMEGA, 1, r"\$\oops\$ = 0.5, _温度 = 1"),
        (SIX, random_samples(SIX, 300), OMEGA, 3, "50 of 300 samples drawn"),
    ],
)
def test_any_grid_with_zero_and_undefined_errors(
    drawn, parameters, samples, omega, levels, expected
):
    shapes = [(len(samples), *[len(omega)] * k) for k in range(1, levels + 1)]
    errors = [np.resize([1e-3, np.nan, 0.0, 1e-9], shape) for shape in shapes]
    figure = drawn(plots.plot_evaluation, evaluation_of(samples, omega, *errors), parameters)
    assert expected in words(figure)


def test_a_level_that_is_zero_says_so(drawn):
    evaluation = evaluation_of([{}], OMEGA, np.zeros((1, 5)), np.full((1, 5, 5), np.nan))
    text = words(drawn(plots.plot_evaluation, evaluation, ()))
    assert "G1: at most 0.00e+00" in text
    assert "G2 is zero" in text


def test_thinned_curves_keep_the_worst_error(drawn):
    errors = np.full((200, 5), 1e-9)
    errors[1, 2] = 0.5
    evaluation = evaluation_of(grid_samples(ONE, 200), OMEGA, errors)
    assert np.max(curves(drawn(plots.plot_evaluation, evaluation, ONE).axes[0])) == 0.5


def test_complex_outputs_and_their_error(drawn):
    y = np.stack([(3 + 4j) * TIMES, 0 * TIMES], axis=-1)[None]
    runs = simulation_of([{}], y), simulation_of([{}], y + np.array([0.05, 0]))
    figure = drawn(plots.plot_simulation, *runs, (), numbered("y", 2))
    real, imaginary, error = figure.axes[:3]
    assert_allclose(curves(real), [3 * TIMES, 3 * TIMES + 0.05])
    assert_allclose(curves(imaginary), [4 * TIMES] * 2)
    assert_allclose(curves(error), 0.01)
    assert "y is zero" in words(figure)


@pytest.mark.parametrize("model", ["full", "reduced"])
def test_one_model_alone(drawn, model):
    run = simulation_of(grid_samples(ONE, 7), np.ones((7, len(TIMES), 1)))
    runs = (run, None) if model == "full" else (None, run)
    figure = drawn(plots.plot_simulation, *runs, ONE, numbered("y", 1))
    assert f"Outputs of the {model} model" in words(figure)
    assert len(figure.axes[0].lines) == 7


def test_of_many_outputs_the_worst_are_shown(drawn):
    y = np.ones((1, len(TIMES), 30))
    runs = simulation_of([{}], y), simulation_of([{}], y + 1e-3 * np.arange(30))
    figure = drawn(plots.plot_simulation, *runs, (), numbered("y", 30))
    assert [axes.get_ylabel() for axes in figure.axes[::2]] == [f"y{i}" for i in range(23, 31)]
    assert "the worst 8 of 30" in words(figure)


def test_bode_diagram_of_each_output_and_input(drawn):
    omega, gains = np.logspace(2, -2, 40), np.array([[1, 10], [100, 0]])
    values = (gains / (1 + 1j * omega[:, None, None]) ** 3)[None]
    channels = numbered("u", 2), numbered("y", 2)
    figure = drawn(plots.plot_response, omega, [{}], values, (), *channels, False)
    grid, omega = np.reshape(figure.axes, (2, 2, 2)), omega[::-1]
    for i, j in [(0, 0), (0, 1), (1, 0)]:
        magnitude, phase = grid[i, :, j]
        assert magnitude.get_title() == f"u{j + 1} → y{i + 1}"
        assert_allclose(curves(magnitude), [20 * np.log10(gains[i, j] / (1 + omega**2) ** 1.5)])
        assert_allclose(curves(phase), [-3 * np.degrees(np.arctan(omega))])
    assert "zero" in words(grid[1, 0, 1])


def test_bode_diagram_at_one_frequency_with_too_many_inputs(drawn):
    values = np.ones((2, 1, 1, 9)) * np.reshape([-1 + 1e-9j, -1 - 1e-9j], (2, 1, 1, 1))
    samples, channels = grid_samples(ONE, 2), (numbered("u", 9), numbered("y", 1))
    figure = drawn(plots.plot_response, np.array([0.0]), samples, values, ONE, *channels, False)
    assert "8 of 9 inputs" in words(figure)
    assert_allclose(curves(figure.axes[8]), 180)


def test_search_history_and_tolerance(drawn):
    report = report_of(
        Step(2, {"G1": np.inf}, "grow"),
        Step(9, {"G1": 0.0, "frozen": 1e-3}, "grow"),
        Step(5, {"G1": 1e-5, "frozen": np.nan}, "compress"),
        Step(5, {"G1": 2e-5}, "confirm"),
        tolerance={"G1": 1e-4},
    )
    figure = drawn(plots.plot_search, report)
    points = set(itertools.chain(*(zip(*x.get_data(), strict=True) for x in figure.axes[0].lines)))
    assert points >= {(9, 1e-16), (9, 1e-3), (5, 1e-5), (5, 2e-5), (0, 1e-4)}
    assert "frozen inputs" in words(figure)
