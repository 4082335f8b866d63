"""The manual's C, FMPy and SPICE examples, on a rod that is small enough to need no reduction."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from pbmor_cli.export import export
from tests.export.programs import MANUAL, cc, needs_cc, needs_ngspice
from tests.models import heated_rod
from tests.simulation.references import method_of_steps

SIZE = 3


@pytest.fixture(scope="module")
def expected():
    h = np.pi / (SIZE + 1)
    feedback, b = 3 * np.sin(h * np.arange(1, SIZE + 1)), np.ones(SIZE) / np.sqrt(SIZE)
    A = (np.eye(SIZE, k=1) - 2 * np.eye(SIZE) + np.eye(SIZE, k=-1)) / h**2

    def slope(t, x, past):
        return A @ x + feedback * (past(t - 1) - x) + 0.05 * (x + b)

    return pytest.approx(b @ method_of_steps(slope, SIZE, 2, [1])(2), rel=1e-4)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CFLAGS", "-O0")


def example(language, name):
    export(heated_rod(SIZE), Path(name))
    return re.search(rf"```{language}\n(.*?)```", MANUAL, re.S)[1]


@needs_cc
def test_c(expected):
    Path("main.c").write_text(example("c", "rom.c"))
    cc("main.c", "rom.c", "-lm", "-o", "main")
    assert float(subprocess.check_output("./main")) == expected


@needs_cc
def test_fmpy(expected):
    pytest.importorskip("fmpy")
    exec(example("python", "rom.fmu"), names := {})
    assert names["y"][-1] == expected


@needs_ngspice
def test_spice(expected):
    Path("main.cir").write_text(example("spice", "rom.cir"))
    printed = subprocess.check_output(["ngspice", "-b", "main.cir"], text=True)
    assert float(re.findall(r"^\d+\s+\S+\s+(\S+)", printed, re.M)[-1]) == expected
