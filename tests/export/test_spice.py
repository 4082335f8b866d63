import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pbmor_cli.errors import PbmorWarning
from pbmor_cli.export import export
from pbmor_cli.formula.affine import AffineMatrix
from tests.export.cases import AFTER, BEFORE, CASES, HOSTILE, SPAN, TIMES, E, mu, x0
from tests.export.nonlinear_cases import EVERY_CASE
from tests.export.programs import bench, needs_ngspice, run_spice, share_of_peak
from tests.models import system_from

pytestmark = needs_ngspice


def started(case):
    """The case of an input's derivative from x0, where its own state is E x."""
    system = replace(case.system, initial=AffineMatrix.constant(x0[:, None]))
    return replace(case, system=system, start=E @ x0)


def frozen_response(system, s, u, sample):
    """The state under the bias u at s = 0, and the small-signal response to input 1 at s."""

    def at(operator, s):
        return operator.stack(s, sample)

    def K(s):
        return at(system.K, s) - sum(u_j * at(N, s) for u_j, N in zip(u, system.N, strict=True))

    x = np.linalg.solve(K(0), at(system.B, 0) @ u + at(system.source, 0)[:, 0])
    ripple = np.linalg.solve(K(s), at(system.B, s)[:, 0] + at(system.N[0], 0) @ x)
    return (
        at(system.C, 0) @ x + at(system.feedthrough, 0) @ u,
        at(system.C, s) @ ripple + at(system.feedthrough, s)[:, 0],
    )


@pytest.mark.parametrize("name", EVERY_CASE)
def test_every_kind_of_model_in_tran_op_and_ac(tmp_path, name):
    system = EVERY_CASE[name].system
    export(system, tmp_path / "rom.cir")
    sources = [
        f"dc {a} ac {ac} pwl(0 {a} 1.00001 {a} 1.00002 {b})"
        for a, b, ac in zip(BEFORE, AFTER, (1, 0), strict=True)
    ]
    circuit, vectors = bench(sources, 2, {"mu": mu})
    start = "" if system.starts_steady else "uic"
    t, *outputs = run_spice(tmp_path, circuit, f"tran 2m {SPAN} 0 2m {start}", vectors).T
    y = np.column_stack([np.interp(TIMES, t, output) for output in outputs])
    assert share_of_peak(y, EVERY_CASE[name].expected) < 3e-4
    if system.nonlinear:
        return
    bias, ripple = frozen_response(system, 2j * np.pi * 0.3, BEFORE, {"mu": mu})
    assert_allclose(run_spice(tmp_path, circuit, "op", vectors)[0, 1:], bias, rtol=1e-9)
    parts = run_spice(tmp_path, circuit, "ac lin 1 0.3 0.3", vectors)[0, 1:]
    assert_allclose(parts[::2] + 1j * parts[1::2], ripple, rtol=1e-9)


@pytest.mark.parametrize(
    "case",
    [CASES["second_order"], CASES["delays"], started(CASES["input_derivative"])],
    ids=["second_order", "delays", "input_derivative"],
)
def test_a_declared_initial_state_holds_without_uic(tmp_path, case):
    export(case.system, tmp_path / "rom.cir")
    circuit, vectors = bench([f"dc {value}" for value in BEFORE], 2, {"mu": mu})
    y = run_spice(tmp_path, circuit, "tran 1m 1 0 1m", vectors)[-1, 1:]
    assert_allclose(y, case.expected[3], rtol=1e-3)


@pytest.mark.parametrize("mode", ["", "ps", "psa", "lt", "ltpsa"])
def test_names_that_ngspice_has_a_use_for(tmp_path, mode):
    parameters = dict.fromkeys(["dc", "Temp", "vt"], (1, 5))
    system = system_from("s + 1", "dc*Temp/vt*exp(-s*vt/8)", "1", parameters=parameters)
    system = replace(system, source=AffineMatrix.constant(np.ones((1, 1))))
    with pytest.warns(PbmorWarning, match="gnd_2"):
        export(system, tmp_path / "gnd.cir")
    (tmp_path / "gnd.cir").rename(tmp_path / "rom.cir")
    (tmp_path / ".spiceinit").write_text(f"set ngbehavior={mode}\n" if mode else "")
    circuit = ["V1 in 0 1", "X1 in given gnd_2 dc=2 temp=5 vt=4", "X2 in default gnd_2"]
    t, *y = run_spice(tmp_path, circuit, "tran 10m 1 0 10m uic", "given default")[-1]
    expected = 1 - np.exp(-t) - [2.5, 3] * np.expm1(np.array([4, 3]) / 8 - t)
    assert_allclose(y, expected, rtol=1e-2)


def test_a_port_is_loaded_by_the_circuit(tmp_path):
    """A heat capacity m with a conductance of 1, behind 1 Ω. SPICE has an m of its own."""
    system = system_from("m*s + exp(-tau*s)", "1", "1", parameters={"m": (1, 5), "tau": (0, 1)})
    with pytest.warns(PbmorWarning, match="not known to be passive"):
        export(system, tmp_path / "rom.cir", ports=True)
    circuit = ["V1 hot 0 dc 2", "R1 hot pin 1", "X1 pin rom m=4 tau=0"]
    t, y = run_spice(tmp_path, circuit, "tran 10m 5 0 10m uic", "pin").T
    assert_allclose(y, 1 - np.exp(-t / 2), atol=1e-5)


def test_names_stay_text_and_formulas_keep_their_values(tmp_path):
    with pytest.warns(PbmorWarning, match="the parameter Mu is Mu_2, μ is mu_3, exp is exp_2."):
        names = export(HOSTILE, tmp_path / "rom.cir")
    sample = dict(zip(names, [2.0, 3.0, 4.0, 5.0, 1.5], strict=False))
    circuit, vectors = bench(["dc 1", "dc 2"], 3, sample)
    gain = (1 - 2) ** 5 * np.log(3) / 4**2 - 5**1.5
    assert_allclose(run_spice(tmp_path, circuit, "op", vectors)[0, 1:], [3 * gain] * 3, rtol=1e-12)


@pytest.mark.parametrize(
    "stems", [[f"battery-module-thermal-network-cell-{i}" for i in (1, 2)], ["温度", "压力"]]
)
def test_files_of_similar_names_define_different_subcircuits(tmp_path, stems):
    circuit = ["V1 in 0 dc 1"]
    for gain, stem in enumerate(stems, 1):
        export(system_from("s + 1", str(gain), "1"), path := tmp_path / f"{stem}.cir")
        (name,) = re.findall(r"^\.subckt (\S+)", text := path.read_text(encoding="utf-8"), re.M)
        circuit += [text, f"X{gain} in out{gain} {name}"]
    (tmp_path / "rom.cir").touch()
    assert_allclose(run_spice(tmp_path, circuit, "op", "out1 out2")[0, 1:], [1, 2])
