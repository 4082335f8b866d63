"""Several reduced models side by side, and statistics over many samples."""

import csv
import statistics
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pbmor_cli import InputError, summarize
from pbmor_cli.solvers import Pencil
from tests.cli.running import refusal, run, run_json

BOTH = "--rom poor.h5 --rom config.h5"
# y = ±(1 − exp(−a t)) / a, and G1 = ±1 / (s + a).
DECAY = """\
parameters: {a: [1, 9]}
model: {K: s + a, B: 1, C: [[1], [-1]], outputs: [{name: up, unit: K}, down]}
reduction: {frequencies: [1i], parameters: [1]}
evaluation: {omega: [2, 3], parameters: [1, 2, 3, 5, 9]}
simulation: {input: [1], time: {to: 1, points: 3}, parameters: [1, 2, 3, 5, 9]}
"""
RATES = np.array([1, 2, 3, 5, 9])


@pytest.fixture
def roms(rom):
    run("reduce --set reduction.frequencies=[100] --set reduction.levels=1 -o poor.h5")


def rows(command):
    return list(csv.DictReader(run(f"{command} --csv -").stdout.splitlines()))


def by_hand(values):
    p5, *_, p95 = statistics.quantiles(values, n=20, method="inclusive")
    spread = {"mean": statistics.fmean(values), "std": statistics.stdev(values)}
    ranks = {"min": min(values), "p5": p5, "p50": statistics.median(values), "p95": p95}
    return spread | ranks | {"max": max(values)}


@pytest.mark.parametrize(("command", "error"), [("evaluate", "G1"), ("simulate", "peak")])
def test_each_model_has_the_numbers_of_its_own_run_and_a_gate_holds_for_all(roms, command, error):
    gate = f"{command} --max-error {error}=0.05"
    poor, good = run_json(f"{gate} --rom poor.h5", 1), run_json(f"{gate} --rom config.h5")
    assert "models" not in good
    assert run_json(f"{gate} {BOTH} --csv both.csv", 1) == {
        "models": [{"rom": "poor.h5", **poor}, {"rom": "config.h5", **good}],
        "passed": False,
    }
    with Path("both.csv").open() as file:
        written = [row for row in csv.DictReader(file) if row.pop("rom") == "config.h5"]
    assert written == rows(command)

    result = run(f"{gate} {BOTH} --plot both.svg", 1)
    assert f"in poor.h5, the {error} error" in result.stderr
    assert "config.h5" not in result.stderr
    lines = [line.split()[1:3] for line in result.stdout.splitlines() if line.startswith(error)]
    assert lines[:2] == [
        ["poor.h5", f"{poor['errors'][error]['max']:.3e}"],
        ["config.h5", f"{good['errors'][error]['max']:.3e}"],
    ]
    assert "poor.h5" in Path("both.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["evaluate", "report"])
def test_the_models_share_the_full_models_solves_on_the_grid(roms, command, monkeypatch):
    frequencies, factorize = [], Pencil.factorize

    def counting(self, weights):
        if self.solver == "sparse":
            frequencies.extend(weights.imag.tolist())
        return factorize(self, weights)

    monkeypatch.setattr(Pencil, "factorize", counting)
    run(f"{command} {BOTH} --solver sparse --jobs 1 --set evaluation.omega=[0.37]")
    assert frequencies.count(0.37) == 2  # one for each sample


def test_reduced_models_alone_share_the_settings_of_the_source(roms):
    Path("config.yaml").unlink()
    run("reduce config.h5 --set simulation.time.to=7 -o long.h5")
    models = run_json("simulate --only reduced --rom poor.h5 --rom long.h5")["models"]
    assert [model["t"][-1] for model in models] == [2, 2]
    assert models[1]["y"] == run_json("simulate config.h5 --only reduced")["y"]


def test_what_cannot_stand_side_by_side_is_refused_by_name(roms):
    run("reduce --set constants.n=20 --set parameters.mu=[1,3] -o other.h5")
    assert "other.h5 does not match" in refusal("evaluate --rom config.h5 --rom other.h5")
    assert "differ in their" in refusal("simulate --only reduced --rom config.h5 --rom other.h5")
    assert "Give one --rom" in refusal(f"simulate {BOTH} --states x.h5")
    assert "does not run poor.h5" in run("simulate config.yaml --only full --rom poor.h5").stderr
    assert "Add --rom poor.h5" in run("evaluate poor.h5 --rom config.h5").stderr


def test_a_summary_in_time(config):
    config.write_text(DECAY)
    run("reduce")
    expected = by_hand((-np.expm1(-RATES) / RATES).tolist())
    alone = run_json("simulate --only reduced --summary --plot spread.png")
    assert not {"y", "parameters"} & alone.keys()
    assert alone["summary"]["samples"] == 5
    both, last = run_json("simulate --summary")["summary"], rows("simulate --summary")[-1]
    for name, value in expected.items():
        found = [alone["summary"]["y"][name][-1][0], both["y_reduced"][name][-1][0]]
        found += [both["peak"][name][1], float(last[f"up_{name} [K]"])]
        assert_allclose(found, value, rtol=1e-5)
    assert float(last["down_reduced_min"]) == pytest.approx(-expected["max"], rel=1e-5)


def test_a_summary_over_frequency_keeps_phases_near_180_degrees_together(config):
    # The phase of the second output passes 180° between the samples.
    config.write_text(DECAY.replace("[-1]]", "[-(s + 4)]]"))
    gains = np.array([1 / (3j + RATES), -(3j + 4) / (3j + RATES)])
    result, (*_, up, down) = run_json("response config.yaml --summary"), rows("response --summary")
    for name, value in by_hand(abs(gains[0]).tolist()).items():
        assert result["summary"]["magnitude"][name][1][0][0] == pytest.approx(value)
        assert float(up[f"magnitude_{name}"]) == pytest.approx(value)
    for name, value in by_hand((np.degrees(np.angle(gains[1])) % 360).tolist()).items():
        assert float(down[f"phase_{name}"]) % 360 == pytest.approx(value)
    assert "Leave out --at" in refusal("response --summary --at 1i --param a=1")
    run("response --summary --plot spread.png")


def test_a_repeated_row_of_a_file_of_samples_counts_each_time(config):
    config.write_text(DECAY)
    Path("draws.csv").write_text("a\n1\n1\n1\n9\n")
    summary = run_json("response --summary --set 'evaluation.parameters={file: draws.csv}'")[
        "summary"
    ]
    mean = (3 / abs(2j + 1) + 1 / abs(2j + 9)) / 4
    assert summary["magnitude"]["mean"][0][0][0] == pytest.approx(mean)


def test_one_sample_has_no_deviation(config):
    config.write_text(DECAY)
    assert rows("response --summary --param a=1")[0]["magnitude_std"] == ""
    assert "one sample only" in run("response --summary --param a=1").stderr
    with pytest.raises(InputError, match="real numbers"):
        summarize([1j, 2])
