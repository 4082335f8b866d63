"""What a reduced model tells of where it is valid."""

import json
import shlex
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

from pbmor_cli import PbmorWarning, load_config, load_reduced
from pbmor_cli.reduction.reduce import SEARCHES
from tests.cli.running import CONFIG, run, run_json
from tests.export.programs import needs_cc

# A shaft that whirls when its speed, the third input, is above 150.
ROTOR = """\
parameters: {k: {range: [1e4, 2e4], unit: N/m}}
model:
  structure: second-order
  M: eye(2)
  D: 3*eye(2)
  K: k*eye(2)
  B: eye(2, 3)
  Np: [0, 0, [[0, -2], [2, 0]]]
  Cp: eye(2)
  inputs: [fx, {name: fy, start: 0.5}, {name: speed, unit: rad/s}]
reduction:
  method: auto
  omega: [1, 1000]
  input_range: [[-1, 1], [-1, 1], [20, 400]]
  tolerance: {G1: 1e-3}
"""


@pytest.fixture
def rotor(config):
    config.write_text(ROTOR)


def test_stability_covers_the_range_of_the_inputs(rotor):
    result = run("reduce")
    assert "The full model is itself unstable" in result.stderr
    assert "at k = 10000, speed = 400 (12 samples of the parameters and constant" in result.stdout
    for k, option in (1e4, ""), (1.5e4, "--param k=1.5e4"):
        found = run_json(f"info config.h5 {option}")["stability"]
        assert (found["status"], found["sample"]) == ("unstable", {"k": k})
        assert found["inputs"] == {"speed": 400}
        assert found["pole"]["real"] == pytest.approx(np.roots([1, 3, k + 800j]).real.max())
    slow = run_json("reduce --set reduction.input_range.2=[20,140]")["stability"]
    assert (slow["status"], slow["input_range"][2]) == ("stable", [20, 140])


def test_stability_says_when_it_knows_no_inputs(config):
    assert "(3 samples of the parameters, without input)" in run("reduce").stdout


def test_a_miss_under_the_configs_own_input_can_be_replayed(config, monkeypatch):
    def missing(*arguments, search=SEARCHES["auto"], **options):
        found = search(*arguments, **options)
        case = {"parameters": [{"μ": 1.25}], "time": {"to": 1e-5, "points": 3}}
        report = replace(found.report, converged=False, status="missed", worst_case=case)
        return replace(found, report=report)

    monkeypatch.setitem(SEARCHES, "auto", missing)
    Path("my model").mkdir()
    Path("my model/u.csv").write_text("t,u1\n0,0.5\n2,0.5\n")
    text = (
        CONFIG.replace("input: [1]", "input: {file: u.csv}")
        .replace("mu", "μ")
        .replace("siμ", "simu")
    )
    Path("my model/it's.yaml").write_text(text, encoding="utf-8")
    search = "reduction={method: auto, omega: [1, 10], order: 2, objective: G1}"
    message = run(["reduce", "my model/it's.yaml", "--set", search], status=1).stderr
    program, *command = shlex.split(message.splitlines()[-1])
    replay = run_json(shlex.join([*command, "--only", "full"]))
    assert (program, replay["parameters"]) == ("pbmor", [{"μ": 1.25}])
    assert replay["y"][0][-1] == pytest.approx([30 * 0.5 * 1e-5], rel=1e-3)


def test_a_start_and_a_unit_are_stored_in_a_version_that_older_releases_refuse(rotor):
    run("reduce")
    model = load_reduced("config.h5")
    assert [u.start for u in model.input_channels] == [None, 0.5, None]
    assert model.parameters[0].unit == "N/m"
    assert "k in [10000, 20000] N/m" in run("info config.h5").stdout
    model.save("copy.h5")
    run("reduce -o plain.h5 --set parameters.k.unit=null --set model.inputs=null")
    for name, version in ("copy.h5", 3), ("plain.h5", 1):
        with h5py.File(name) as file:
            assert file.attrs["format_version"] == version


def test_every_export_tells_where_the_model_is_valid(rotor):
    run("reduce")
    status = load_reduced("config.h5").validity.status
    for name in "rom.c", "rom.cir", "rom.npz", "rom.mat", "folder":
        run(f"export config.h5 -o {name}")
    for text in Path("rom.h").read_text(), Path("rom.cir").read_text():
        for line in f"Status: {status}", "Band: 1 to 1000 rad/s", "Tolerance: G1 0.001":
            assert line in text
        assert "speed in [20, 400] rad/s" in text
    index = json.loads(Path("folder/pbmor.json").read_text())
    for variables in dict(np.load("rom.npz")), loadmat("rom.mat", squeeze_me=True), index:
        assert (variables["status"], list(variables["band"])) == (status, [1, 1000])
        assert list(variables["input_low"]) == [-1, -1, 20]
        assert list(variables["input_starts"]) == [0, 0.5, 20]


@needs_cc
def test_an_unconnected_input_of_an_fmu_is_at_its_start(rotor):
    fmpy = pytest.importorskip("fmpy")
    run("reduce")
    run("export config.h5 -o rom.fmu")
    description = fmpy.read_model_description("rom.fmu", validate=True)
    k, _, _, speed = description.modelVariables[:4]
    assert (k.unit, speed.unit) == ("N/m", "rad/s")
    assert [float(x) for x in (speed.start, speed.min, speed.max)] == [20, 20, 400]
    assert "Band: 1 to 1000 rad/s" in description.description
    last = fmpy.simulate_fmu("rom.fmu", stop_time=20, output_interval=1)[-1]
    at_rest = np.linalg.solve([[1.5e4, 40], [-40, 1.5e4]], [0, 0.5])
    assert [last["y1"], last["y2"]] == pytest.approx(at_rest, rel=1e-3)


def test_a_run_outside_the_band_or_the_ranges_gets_a_warning(rotor):
    run("reduce")
    model, full, sample = load_reduced("config.h5"), load_config("config.yaml"), {"k": 1e4}
    model.transfer_function(-1000j, sample)
    model.sweep(hz={"from": 0.159155, "to": 159.155})
    model.simulate(input=["sin(t)", 0, 20], time=[0.1])
    with pytest.warns(PbmorWarning, match="2000 rad/s is outside the band .* 1 to 1000 rad/s"):
        model.transfer_function(2000j, sample)
    with pytest.warns(PbmorWarning, match="0.5 rad/s is outside the band"):
        full.evaluate(model, omega=[0.5, 5])
    pulse = "k/1e4 * step(t - 0.05) * step(0.05001 - t)"
    with pytest.warns(PbmorWarning, match=r"fx runs from 0 to 2, outside .* \[-1, 1\]"):
        model.simulate(input=[pulse, 0, 20], time=[0.1])
    with pytest.warns(PbmorWarning, match="speed runs from 0 to 0"):
        full.compare(model, input=[1, 0, 0], time=[0.1])


@pytest.mark.parametrize("settles", [False, True])
def test_a_run_past_the_horizon_gets_a_warning_unless_the_model_has_settled(config, settles):
    run("reduce --set 'reduction={method: auto, omega: [1, 10], order: 2, objective: G1}'")
    with h5py.File("config.h5", "r+") as file:
        search = json.loads(file.pop("search")[()])
        file["search"] = json.dumps(search | {"horizon": 2, "settles": settles})
    assert not run("simulate config.h5 --only reduced").stderr
    longer = run("simulate config.h5 --only reduced --set simulation.time.to=3").stderr
    assert ("checked only until t = 2." in longer) != settles
    assert ("t = 2, and no longer" in run("info config.h5").stdout) != settles


def test_the_absolute_error_has_its_unit_and_a_gate_of_its_own(config):
    """The outputs are known in closed form, and one state cannot give them exactly."""
    config.write_text("""\
model:
  structure: first-order
  A: [[-1, 0], [0, -2]]
  B: ones(2, 1)
  C: [[1e6, 100], [1e4, 1]]
  outputs: [{name: T, unit: K}, {name: flow rate, unit: m/s}]
reduction: {method: balanced, order: 1}
simulation: {input: [1], time: {to: 1, points: 11}}
""")
    run("reduce")
    t = np.linspace(0, 1, 11)[:, None]
    y = [1e6, 1e4] * (1 - np.exp(-t)) + [50, 0.5] * (1 - np.exp(-2 * t))
    reduced = np.array(run_json("simulate --only reduced --tolerance 1e-10")["y"][0])
    T, flow = abs(y - reduced).max(axis=0)
    result = run_json("simulate --max-error 1e-3")
    found = result["errors"]["absolute"]
    assert (found["max"], found["unit"], found["output"]) == (pytest.approx(T, rel=1e-3), "K", 1)
    assert found["outputs"][1]["max"] == pytest.approx(flow, rel=1e-3)
    assert T > 1e-3
    rows = [line.split() for line in run("simulate").stdout.splitlines()]
    assert [row[2] for row in rows if row[0] == "absolute"] == ["K", "m/s"]
    run(f"simulate --max-error absolute={1.1 * T}")
    run(f"simulate --max-error absolute={0.9 * T}", status=1)
    run(f"simulate --max-error absolute={1.1 * flow} --max-error absolute.T={1.1 * T}")
    message = run(f"simulate --max-error 'absolute.flow rate={0.9 * flow}'", status=1).stderr
    assert "the absolute.flow rate error" in message
    assert "absolute.T" in run("simulate --max-error absolute.core=1", status=2).stderr


def test_an_absolute_tolerance_decides_whether_an_error_needs_a_cause(config):
    search = "reduction={method: auto, omega: [1, 10], order: 1, tolerance: {absolute: 100}}"
    run(["reduce", "--set", search])
    result = run_json("simulate config.h5")
    assert result["errors"]["peak"]["max"] > 0.01
    assert result["likely_causes"] == []
    message = run(["reduce", "--set", search.replace("100", "1e-4")], status=1).stderr
    replay = run_json(message.splitlines()[-1].removeprefix("pbmor "))
    missed = load_reduced("config.h5").search.confirmed["absolute"]
    assert replay["errors"]["absolute"]["max"] == pytest.approx(missed, rel=0.01)
    assert replay["likely_causes"][0].startswith("the reduction itself left an error")
