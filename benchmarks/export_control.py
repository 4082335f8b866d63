"""What a change of parameters costs in C, and the discrete board in single precision.

    python -m benchmarks.export_control

Times are CPU times, the least of several runs.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import pbmor_cli as pbmor
from benchmarks.export_speed import FLAGS, ORDERS
from pbmor_cli.export import export
from pbmor_cli.export.state_space import StateSpace
from tests.models import system_from

BOARD = Path(__file__).parents[1] / "examples" / "board" / "board.yaml"
DRIVER = Path(__file__).with_name("export_tuning.c")
STEP, SHORT, LONG = 0.01, 60_000, 400_000  # in s, and the steps of two runs
COOLING = (5, 5), (5, 10), (5, 20), (20, 20), (50, 100)  # h and the fan
POWERS = (3, 3), (2.9, 2.7), (3, 2), (1.3, 2.2)


def change_costs(folder: Path) -> None:
    print("| Order | `rom_set_parameters` in µs | Its factorisation alone in µs | Ratio |")
    print("|---" * 4 + "|")
    for n in ORDERS:
        E, A, Q = np.eye(n) + np.random.default_rng(0).standard_normal((3, n, n)) / (4 * np.sqrt(n))
        formulas = "s*E + A + h*Q", f"ones({n}, 1)", f"ones(1, {n})"
        export(system_from(*formulas, parameters={"h": (1, 2)}, E=E, A=A, Q=Q), folder / "rom.c")
        subprocess.run(["cc", *FLAGS, "-I.", DRIVER, "-o", "run", "-lm"], cwd=folder, check=True)
        change, factors = map(float, subprocess.check_output(folder / "run").split())
        print(f"| {n} | {change * 1e6:.3g} | {factors * 1e6:.3g} | {change / factors:.2f} |")


def outputs(form: StateSpace, u: np.ndarray, kind: type, compensated: bool = False) -> np.ndarray:
    """At every 100th step, for each column of u."""
    A, increment, B, C = (getattr(form, x).astype(kind) for x in ("A", "increment", "B", "C"))
    source, offset = (x[:, None].astype(kind) for x in (form.source, form.offset))
    load, results = B @ u.astype(kind), []
    x = lost = np.zeros_like(load)
    for n in range(1, LONG + 1):
        if compensated:
            change = increment @ x + load + source + lost
            x, lost = x + change, change - ((x + change) - x)
        else:
            x = A @ x + load + source
        if n % 100 == 0:
            results.append(C @ x + offset)
    return np.array(results)


def single_precision() -> None:
    print("\n| `h` | `fan` | Slowest time constant in s | Rise in K |", end="")
    print(" Plain, 600 s | Plain, 4,000 s | Compensated, 4,000 s |\n" + "|---" * 7 + "|")
    reduced = pbmor.load_config(BOARD).reduce()
    for h, fan in COOLING:
        form = reduced.state_space({"h": h}, hold={"fan": fan}, step=STEP)
        u = np.array([(*powers, fan) for powers in POWERS]).T
        double = outputs(form, u, np.float64)
        plain, compensated = (abs(outputs(form, u, np.float32, x) - double) for x in (False, True))
        slowest = STEP / abs(np.linalg.eigvals(form.increment)).min()
        rise = (double - form.offset[:, None]).max()
        errors = f"{plain[: SHORT // 100].max():.3f} | {plain.max():.3f} | {compensated.max():.5f}"
        print(f"| {h} | {fan} | {slowest:.0f} | {rise:.0f} | {errors} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        change_costs(Path(temporary))
    single_precision()
