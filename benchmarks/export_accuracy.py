"""The exports in the real programs, against SciPy's integration of the plain matrices.

    python -m benchmarks.export_accuracy DATA [--keep FOLDER] [--models rod chip] [--platforms]

DATA holds the public models, as for the tests. `--keep` saves the reduced files, and uses them
again. `--platforms` also builds an FMU for Windows, Linux and macOS.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from tests.export.programs import CModel, bench, run_fmu, run_spice, share_of_peak

CONFIGS = Path(__file__).parents[1] / "configs"
# The inputs take this many random levels in turn. They are the same in every program, and each
# jump excites the fast modes.
LEVELS = 10
OUTPUTS_PER_LEVEL = 5
C_STEPS, SPICE_STEPS = 2000, 2000


class Model(NamedTuple):
    config: str
    file: str
    sample: dict[str, float]  # which no reduction used
    span: float
    input_range: tuple[float, float]


MODELS = {
    "rod": Model("heated_rod.yaml", "", {"mu": 3.3}, 10, (-0.1, 0.1)),
    "chain": Model("mass_spring.yaml", "", {"mu1": 0.37, "mu2": 0.81}, 100, (-20, 20)),
    "rail": Model(
        "steel_rail.yaml",
        "rail=rail_bilinear/ODE_unit_matrices_5177.mat",
        {"lambda": 26.4},
        4500,
        (0, 100),
    ),
    "chip": Model(
        "auto/chip.yaml",
        "chip=thermal_t2dal_bci/T2DAL_BCI.mat",
        {"h1": 17.0, "h2": 730.0, "h3": 4100.0},
        100,
        (0, 1),
    ),
}


def pbmor(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pbmor_cli", *map(str, arguments), "-q"], check=True)


def first_order_form(matrices, inputs):
    """A, [N_j], B and C of x′ = A x + Σ u_j N_j x + B u, and the matrix of x(t − τ)."""
    zero = np.zeros((len(matrices["B"]),) * 2)
    if matrices["form"] == "first-order":
        E, A, B, C = (matrices[name] for name in "EABC")
        N = [matrices.get(f"N{j + 1}", zero) for j in range(inputs)]
    else:
        M, D, K, B = (matrices[name] for name in "MDKB")
        I = np.eye(len(M))
        E, A = np.block([[I, zero], [zero, M]]), np.block([[zero, I], [-K, -D]])
        N = [np.block([[zero, zero], [matrices[f"Np{j + 1}"], zero]]) for j in range(inputs)]
        B, C = np.vstack([0 * B, B]), np.hstack([matrices["Cp"], matrices["Cv"]])
    A, B, delayed, *N = (np.linalg.solve(E, X) for X in (A, B, matrices.get("A_delay1", 0 * A), *N))
    return A, N, B, C, delayed


def reference(matrices, levels, span):
    """The outputs, by BDF on one level after another. A level must last as long as a delay."""
    A, N, B, C, delayed = first_order_form(matrices, levels.shape[1])
    length, x, outputs = span / LEVELS, np.zeros(len(A)), []
    assert list(matrices.get("delays", [length])) == [length]
    times = np.linspace(0, length, OUTPUTS_PER_LEVEL + 1)[1:]
    floor = 1e-11 * abs(np.linalg.solve(A, B @ levels.T)).max()
    before = None
    for u in levels:
        J = A + np.tensordot(u, N, 1)

        def slope(t, x, J=J, u=u, before=before):
            return J @ x + B @ u + (delayed @ before(t) if before else 0)

        piece = solve_ivp(slope, (0, length), x, "BDF", times, True, jac=J, rtol=1e-9, atol=floor)
        x, before = piece.y[:, -1], piece.sol if delayed.any() else None
        outputs.extend((C @ piece.y).T)
    return np.array(outputs)


def errors(model: Model, reduced: Path, folder: Path) -> list[str]:
    for suffix in "c", "fmu", "cir":
        pbmor("export", reduced, "-o", folder / f"rom.{suffix}")
    fixed = [f"--param={name}={value}" for name, value in model.sample.items()]
    pbmor("export", reduced, "-o", folder / "rom.npz", *fixed)
    assert validate_fmu(folder / "rom.fmu") == []
    matrices = dict(np.load(folder / "rom.npz"))
    order, inputs = matrices["B"].shape
    levels = np.random.default_rng(0).uniform(*model.input_range, (LEVELS, inputs))
    expected = reference(matrices, levels, model.span)
    length, times = model.span / LEVELS, np.linspace(0, model.span, len(expected) + 1)[1:]
    table = [((k + end) * length, *u) for k, u in enumerate(levels) for end in (0, 1)]

    def in_c():
        parameters, every = list(model.sample.values()), C_STEPS // len(times)
        compiled = CModel(folder / "rom.c", "-O3")
        y = compiled.run(parameters, lambda t: levels[int(t / length)], model.span, C_STEPS)
        return y[every - 1 :: every]

    def in_fmpy(kind):
        t, y = run_fmu(folder / "rom.fmu", kind, model.sample, table, times[0])
        return y[np.searchsorted(t, times * (1 - 1e-9))]

    def in_ngspice():
        rows = np.array(table)
        rows[2::2, 0] += 1e-6 * length  # Each jump is a steep ramp.
        ramps = (np.column_stack([rows[:, 0], u]).ravel() for u in rows.T[1:])
        sources = [f"pwl({' '.join(map(str, ramp))})" for ramp in ramps]
        circuit, vectors = bench(sources, expected.shape[1], model.sample)
        step = model.span / SPICE_STEPS
        t, *y = run_spice(folder, circuit, f"tran {step} {model.span} 0 {step} uic", vectors).T
        return np.array([np.interp(times, t, column) for column in y]).T

    def measured(run, *arguments):
        start = time.perf_counter()
        error = share_of_peak(run(*arguments), expected)
        print(f"{reduced.stem} {run.__name__} {time.perf_counter() - start:.1f} s", file=sys.stderr)
        return f"{error:.0e}"

    exchange = "-" if "delays" in matrices else measured(in_fmpy, "ModelExchange")
    simulation = measured(in_fmpy, "CoSimulation")
    return [str(order), measured(in_c), simulation, exchange, measured(in_ngspice)]


def list_binaries(reduced: Path, folder: Path) -> None:
    pbmor("export", reduced, "-o", folder / "rom.fmu", "--platform", "all")
    with zipfile.ZipFile(folder / "rom.fmu") as archive:
        for member in archive.infolist():
            if member.filename.startswith("binaries"):
                print(f"{member.filename}: {member.file_size:,} bytes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--platforms", action="store_true")
    options = parser.parse_args()
    print(
        "| Model | Order | C | Co-Simulation | Model Exchange | SPICE |\n|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.models:
            model, reduced = MODELS[name], Path(options.keep or temporary, f"{name}.h5")
            if not reduced.exists():
                key, _, file = model.file.partition("=")
                files = [f"--set=files.{key}={options.data / file}"] if file else []
                pbmor("reduce", CONFIGS / model.config, "-o", reduced, *files)
            print(
                "|", " | ".join([name, *errors(model, reduced, Path(temporary))]), "|", flush=True
            )
        if options.platforms:
            list_binaries(reduced, Path(temporary))


if __name__ == "__main__":
    main()
