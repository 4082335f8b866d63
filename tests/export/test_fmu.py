import ctypes
import re
import shutil
import struct
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pbmor_cli.errors import InputError, PbmorWarning
from pbmor_cli.export import compilers, export
from tests.export.cases import CASES, HOSTILE, TABLE, TIMES, mu
from tests.export.nonlinear_cases import CASES as NONLINEAR
from tests.export.programs import STRICT, cc, needs_cc, run_fmu, share_of_peak
from tests.models import system_from

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu
pytestmark = needs_cc


@pytest.fixture(autouse=True)
def with_a_quick_and_strict_compiler(monkeypatch):
    monkeypatch.setenv("CFLAGS", " ".join(["-O0", *STRICT]))
    monkeypatch.setattr(compilers, "_zig", list)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rom.fmu"


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_model_in_both_modes(path, name):
    case = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PbmorWarning)
        export(case.system, path)
    is_told = any("Co-Simulation only" in str(warning.message) for warning in caught)
    assert is_told == (name in ("base_motion", "index_2"))
    assert validate_fmu(path) == []
    assert bool(fmpy.read_model_description(path, validate=False).modelExchange) == case.has_ode
    expected = np.vstack([case.output(1e-12, case.start, lambda t: case.start), case.expected])
    for kind in ["CoSimulation", "ModelExchange"][: 1 + case.has_ode]:
        t, y = run_fmu(path, kind, {"mu": mu}, TABLE, TIMES[0])
        assert share_of_peak(y[np.searchsorted(t, [0, *TIMES - 1e-9])], expected) < 1e-5


def test_model_exchange_restarts_a_solver_that_holds_a_smooth_input(path):
    rates = np.array([1.0, 1e3, 1e6])
    export(system_from("s*eye(3) + A", "A @ ones(3, 1)", "eye(3)", A=np.diag(rates)), path)
    times = np.linspace(0, 1, 51)
    table = np.column_stack([times, 100 * np.sin(7 * times)])
    y = run_fmu(path, "ModelExchange", {}, table, times[1], record_events=False)[1]
    exact = [np.zeros(3)]
    for u in table[:-1, 1]:
        exact.append(u + (exact[-1] - u) * np.exp(-rates * times[1]))
    assert share_of_peak(y, np.array(exact)) < 1e-5


def test_a_solver_that_follows_the_input_meets_no_event(path):
    export(system_from("(s + 1)*eye(1)", "eye(1)", "eye(1)"), path)
    description = fmpy.read_model_description(path, validate=False)
    fmu = fmpy.instantiate_fmu(
        fmpy.extract(path, path.parent / "rom"), description, "ModelExchange"
    )
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()

    def has_event_after(*stages):
        for t, u in stages:
            fmu.setTime(t)
            fmu.setReal([0], [u])
        return fmu.completedIntegratorStep()[0]

    assert not any(has_event_after((t - 0.5, t - 0.5), (t, t), (t, t)) for t in (1, 2, 3))
    assert has_event_after((3.5, 3), (4, 4))
    fmu.freeInstance()


def test_a_long_step_damps_no_vibration_away(path):
    K = "s**2*eye(2) + diag(vstack(1, 1e6))"
    export(system_from(K, "diag(vstack(1, 1e3)) @ ones(2, 1)", "ones(1, 2)"), path)
    t, y = run_fmu(path, "CoSimulation", {}, [(0, 1), (6, 1)], 3)
    assert_allclose(y[:, 0], 1 - np.cos(t) + 1e-3 * (1 - np.cos(1e3 * t)), atol=1e-6)


def test_instances_run_side_by_side_within_their_ranges(path):
    export(system_from("s + exp(-tau*s)", "1", "1", parameters={"tau": (0, 2)}), path)
    folder, description = fmpy.extract(path, path.parent / "rom"), fmpy.read_model_description(path)
    (tau,) = (v for v in description.modelVariables if v.causality == "parameter")
    assert (tau.name, float(tau.min), float(tau.start), float(tau.max)) == ("tau", 0, 1, 2)
    messages = []
    instances = [
        fmpy.instantiate_fmu(folder, description, logger=lambda *m: messages.append(m[-1]))
        for _ in range(2)
    ]
    with pytest.raises(Exception, match="fmi2SetReal"):
        instances[0].setReal([0], [2.5])
    assert messages == [b"tau = 2.5 is outside its range [0, 2]."]
    for _ in range(2):
        for fmu, delay in zip(instances, (0, 1), strict=True):
            fmu.reset()
            fmu.setReal([0, 1], [delay, 1])
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
        for start, step in (0, 1e-9), (1e-9, 0.3 - 1e-9), (0.3, 1.7):
            for fmu in instances:
                fmu.doStep(start, step)
        assert_allclose([fmu.getReal([2])[0] for fmu in instances], [1 - np.exp(-2), 1.5], 1e-7)
    for fmu in instances:
        fmu.freeInstance()


def test_names_stay_text_and_the_sources_match_the_standard_headers(tmp_path):
    path = tmp_path / "2 hot-plates.fmu"
    export(HOSTILE, path)
    assert validate_fmu(path) == []
    variables = fmpy.read_model_description(path).modelVariables
    channels = HOSTILE.input_channels + HOSTILE.output_channels
    expected = [(p.name, None) for p in HOSTILE.parameters]
    expected += [(c.name.replace("\n", " "), c.unit.replace("\n", " ") or None) for c in channels]
    assert [(v.name, v.unit) for v in variables[: len(expected)]] == expected

    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    headers = Path(fmpy.__file__).with_name("c-code")
    cc("-DFMI2_STANDARD_HEADERS", f"-I{headers}", "-fsyntax-only", tmp_path / "sources/fmu.c")


def test_the_sources_of_two_fmus_link_into_one_program(tmp_path):
    for name in "left", "right":
        export(system_from("s + 1", "1", "1"), tmp_path / f"{name}.fmu")
        fmpy.extract(tmp_path / f"{name}.fmu", tmp_path / name)
    (tmp_path / "main.c").write_text(
        "const char *left_fmi2GetVersion(void), *right_fmi2GetVersion(void);\n"
        "int main(void) { return *left_fmi2GetVersion() != *right_fmi2GetVersion(); }\n"
    )
    cc(tmp_path / "main.c", *tmp_path.glob("*/sources/fmu.c"), "-o", tmp_path / "main", "-lm")
    # As CMake builds a shared library, which FMPy uses to add a platform.
    library = tmp_path / "left.so"
    cc("-Dleft_EXPORTS", "-shared", "-fPIC", tmp_path / "left/sources/fmu.c", "-o", library, "-lm")
    assert hasattr(ctypes.CDLL(str(library)), "fmi2DoStep")


@pytest.mark.parametrize("system", [CASES["input_derivative"].system, NONLINEAR["diode"].system])
def test_both_modes_show_the_same_states(path, system):
    export(system, path)
    variables = fmpy.read_model_description(path, validate=False).modelVariables
    names = [v.name for v in variables if v.causality == "local"]
    table = [(0, 1, -1), (1, 1, -1)]
    stepped, exchanged = (
        run_fmu(path, kind, {"mu": mu}, table, 0.25, output=names)[1]
        for kind in ("CoSimulation", "ModelExchange")
    )
    assert share_of_peak(stepped, exchanged) < 1e-5


def test_no_step_goes_past_the_stop_time(path):
    export(system_from("s + 1", "1", "1"), path)
    description = fmpy.read_model_description(path, validate=False)
    folder, messages = fmpy.extract(path, path.parent / "rom"), []
    fmu = fmpy.instantiate_fmu(folder, description, logger=lambda *m: messages.append(m[-1]))
    fmu.setupExperiment(stopTime=0.3)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for t in 0, 0.1, 0.2:  # whose end is above 0.3 by rounding
        fmu.doStep(t, 0.1)
    with pytest.raises(Exception, match="fmi2DoStep"):
        fmu.doStep(0.3, 0.01)
    assert b"past the stop time" in messages[0]
    fmu.freeInstance()


def test_a_missing_compiler_is_named_with_its_remedy(path, monkeypatch):
    system = CASES["steady"].system
    with pytest.raises(InputError, match="a binary for .* needs the 'fmu' extra"):
        export(system, path, platforms=["all"])
    with pytest.raises(InputError, match="Did you mean 'win64'"):
        export(system, path, platforms=["win"])
    monkeypatch.setenv("CC", "false")
    with pytest.raises(InputError, match="could not build the FMU. Set CC"):
        export(system, path)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(InputError, match=r"Install gcc or clang, or the 'fmu' extra"):
        export(system, path)
    assert not list(path.parent.iterdir())


def test_zig_builds_the_binary_where_the_system_has_no_compiler(path, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.undo()
    monkeypatch.setenv("CC", "no-such-compiler")
    export(system_from("s + 1", "1", "1"), path)
    t, y = run_fmu(path, "CoSimulation", {}, [(0, 1), (2, 1)], 1)
    assert_allclose(y[:, 0], 1 - np.exp(-t), atol=1e-7)


@pytest.mark.skipif(fmpy.platform_tuple != "x86_64-linux", reason="it runs the binary")
def test_this_platform_can_be_named_for_a_binary_that_runs_elsewhere(path, monkeypatch):
    system = system_from("s + exp(-a)", "1", "1", parameters={"a": (0, 1)})
    with pytest.warns(PbmorWarning, match="may not run on others"):
        export(system, path, platforms=["linux64"])
    pytest.importorskip("ziglang")
    monkeypatch.undo()
    export(system, path, platforms=["linux64"])
    with zipfile.ZipFile(path) as archive:
        versions = re.findall(rb"GLIBC_2\.(\d+)", archive.read("binaries/linux64/rom.so"))
    assert max(map(int, versions)) <= 17
    t, y = run_fmu(path, "CoSimulation", {"a": 0}, [(0, 1), (2, 1)], 1)
    assert_allclose(y[:, 0], 1 - np.exp(-t), atol=1e-7)


@pytest.mark.skipif(fmpy.platform != "linux64", reason="it names this platform")
def test_another_processor_does_not_pass_for_x86(path, monkeypatch):
    monkeypatch.setattr(compilers, "machine", lambda: "aarch64")
    with pytest.warns(PbmorWarning, match="for this machine's processor, aarch64"):
        export(system_from("s + 1", "1", "1"), path)
    with pytest.raises(InputError, match="a binary for linux64 needs the 'fmu' extra"):
        export(system_from("s + 1", "1", "1"), path, platforms=["linux64"])


def test_a_universal_binary_indexes_its_parts():
    parts = [struct.pack("<3I", 0xFEEDFACF, cpu, 3) + bytes(20_000) for cpu in (7, 12)]
    whole = compilers._universal(parts)
    assert struct.unpack_from(">2I", whole) == (0xCAFEBABE, 2)
    for i, part in enumerate(parts):
        cpu, subtype, offset, size, bits = struct.unpack_from(">5I", whole, 8 + 20 * i)
        assert (cpu, subtype, offset % 2**bits) == ((7, 12)[i], 3, 0)
        assert whole[offset : offset + size] == part
