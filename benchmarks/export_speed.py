"""The cost of a step of the exported C, and the exported rod against `simulate` of the full rod.

    python -m benchmarks.export_speed

All times are CPU times, the least of several runs.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import pbmor_cli as pbmor
from pbmor_cli.export import export
from tests.models import system_from

ROD = Path(__file__).parents[1] / "configs" / "heated_rod.yaml"
DRIVER = Path(__file__).with_name("export_timing.c")
FLAGS = ["-std=c99", "-O3", "-march=native"]
ORDERS = 10, 24, 80
KINDS = {
    "linear, first order": ("s*I + A", []),
    "linear, second order": ("s**2*I + s*A + A", []),
    "linear, with a delay": ("s*I + A - exp(-s)*Q", []),
    "bilinear, first order": ("s*I + A", ["Q"]),
}
FULL_ORDER, MU, ERROR, SPAN, INTERVALS = 5000, 3.3, 1e-4, 10, 1000
# The config's reduction, and one with just enough real points for this error.
REDUCTIONS = [
    {},
    {
        "reduction.projection": "one-sided",
        "reduction.frequencies": [1, 30],
        "reduction.parameters": [2, 8],
        "reduction.levels": 1,
    },
]


def compile_driver(folder: Path, *flags: str) -> None:
    sources = [*flags, DRIVER, folder / "rom.c"]
    subprocess.run(["cc", *FLAGS, f"-I{folder}", *sources, "-o", folder / "run", "-lm"], check=True)


def run_driver(folder: Path, *arguments: float) -> tuple[float, np.ndarray]:
    command = [folder / "run", *map(str, arguments)]
    seconds, *outputs = map(float, subprocess.check_output(command).split())
    return seconds, np.array(outputs)


def step_costs(folder: Path) -> None:
    print("| µs for one step |", " | ".join(f"order {n}" for n in ORDERS), "|\n|---|---|---|---|")
    for kind, (K, N) in KINDS.items():
        cells = []
        for n in ORDERS:
            random = np.random.default_rng(0).standard_normal((2, n, n)) / (4 * np.sqrt(n))
            matrices = {"I": np.eye(n), "A": 2 * np.eye(n) + random[0], "Q": random[1]}
            export(
                system_from(K, f"ones({n}, 1)", f"ones(1, {n})", N, **matrices), folder / "rom.c"
            )
            compile_driver(folder)
            steps = 1000 if N else 10_000
            cells.append(f"{run_driver(folder, steps, 0.01, 0)[0] / steps * 1e6:.3g}")
        print(f"| {kind} |", " | ".join(cells), "|", flush=True)


def rod(folder: Path) -> None:
    def simulated(tolerance: float) -> tuple[float, np.ndarray]:
        full = pbmor.load_config(ROD, {"simulation.tolerance": tolerance})
        assert full.order == FULL_ORDER  # This builds the matrices, which is not timed.
        start = time.process_time()
        result = full.simulate(fixed={"mu": MU})
        return time.process_time() - start, result.outputs[0, 1:, 0]

    def error(y: np.ndarray) -> float:
        return abs(y - exact).max() / abs(exact).max()

    exact = simulated(1e-8)[1]
    # `simulate` does better than it is asked to, so the loosest tolerance is its best case.
    loosest = next(x for x in (1e-1, 1e-2, 1e-3, ERROR) if error(simulated(x)[1]) <= ERROR)
    print("\n| Rod | Order | Steps | Error | ms | Against the first row | Against the second |")
    print("|---" * 7 + "|")
    baselines = []
    for tolerance in ERROR, loosest:
        seconds, y = min((simulated(tolerance) for _ in range(3)), key=lambda run: run[0])
        baselines.append(seconds)
        print(f"| `simulate`, tolerance {tolerance:g} | {FULL_ORDER} | | {error(y):.0e} |", end="")
        print(f" {seconds * 1e3:.0f} | | |")
    for overrides in REDUCTIONS:
        reduced = pbmor.load_config(ROD, overrides).reduce()
        reduced.export(folder / "rom.c")
        compile_driver(folder)
        for is_smooth, function in enumerate(["rom_step", "rom_step_smooth"]):
            for split in range(1, 20):
                steps = split * INTERVALS
                seconds, y = run_driver(folder, steps, SPAN / steps, is_smooth, MU)
                if (reached := error(y[split - 1 :: split])) <= ERROR:
                    break
            print(f"| `{function}` | {reduced.order} | {steps} | {reached:.0e} |", end="")
            ratios = " | ".join(f"{baseline / seconds:.0f}" for baseline in baselines)
            print(f" {seconds * 1e3:.3g} | {ratios} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        step_costs(Path(temporary))
        rod(Path(temporary))
