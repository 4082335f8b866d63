"""The configs in configs/auto, beside pyMOR's balanced truncation.

python -m benchmarks.automatic_points --data FOLDER [--only TABLE ...]

The errors come from each config's `evaluation` and `simulation`. Times leave out the start of
Python and the reading of the matrices.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pbmor_cli import FullModel, load_config
from pbmor_cli.arrays import to_dense

ROOT = Path(__file__).resolve().parents[1]
CONFIGS = ROOT / "configs" / "auto"
PAPER = "rod_14", "rod_24", "chain_24", "chain_inputs"
PUBLIC = "bilinear_rail", "chip", "linear_rail", "power_grid", "cd_player", "building"


def loaded(name: str, data: Path | None) -> FullModel | None:
    """None if a data file is missing."""
    path, files = CONFIGS / f"{name}.yaml", {}
    for key, file in load_config(path).config.get("files", {}).items():
        if not (found := min(data.rglob(file), default=None) if data else None):
            print(f"{name} is skipped: --data has no {file}", file=sys.stderr)
            return None
        files[f"files.{key}"] = str(found)
    full = load_config(path, files)
    return full if full.order else None


def timed(work: Callable, repeats: int = 1) -> tuple[float, object]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def configs(data: Path | None) -> Iterator[list[object]]:
    yield ["Config", "States", "Order", "Status", "Seconds", "G1", "G2", "Channels", "Time"]
    for name in (*PAPER, *PUBLIC):
        if not (full := loaded(name, data)):
            continue
        seconds, reduced = timed(full.reduce)
        evaluation = full.evaluate(reduced)
        G1, G2 = [*(text(level.worst.value) for level in evaluation.levels), ""][:2]
        peak = text(full.compare(reduced).peak.value) if "simulation" in full.config else ""
        label = f"`{name}`" + " (unstable)" * (reduced.stability().status != "stable")
        sizes = f"{full.order:,}", reduced.order, reduced.search.status
        yield [label, *sizes, f"{seconds:.2g}", G1, G2, text(evaluation.channels.value), peak]


def beside_pymor(data: Path | None) -> Iterator[list[object]]:
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    yield [
        "Config",
        "Order",
        "pyMOR's order for the same G1 error",
        "Seconds",
        "pyMOR's seconds",
        "Ratio",
    ]
    for name in ("cd_player", "building"):
        if not (full := loaded(name, data)):
            continue
        seconds, reduced = timed(full.reduce, 5)
        system, level = full._system, full.evaluate(reduced).levels[0]
        A, B, C = (to_dense(operator.at(0.0, {})) for operator in (system.K, system.B, system.C))

        def truncation(order: int, matrices: tuple = (-A, B, C)) -> LTIModel:
            return BTReductor(LTIModel.from_matrices(*matrices)).reduce(order)

        G = _response(-A, B, C, None, level.omega)
        for order in range(reduced.order // 2, full.order + 1):
            *matrices, _, E = truncation(order).to_matrices(format="dense")
            misfit = G - _response(*matrices, E, level.omega)
            if (
                np.linalg.norm(misfit, 2, axis=(1, 2))
                <= level.worst.value * np.linalg.norm(G, 2, axis=(1, 2))
            ).all():
                break
        theirs = timed(lambda order=order: truncation(order), 5)[0]
        with threadpool_limits(1):
            theirs = min(theirs, timed(lambda order=order: truncation(order), 5)[0])
        yield [
            f"`{name}`",
            reduced.order,
            order,
            f"{seconds:.2g}",
            f"{theirs:.2g}",
            f"{seconds / theirs:.1f}",
        ]


def _response(A, B, C, E, omega: np.ndarray) -> np.ndarray:
    if E is not None:
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
    poles, U = np.linalg.eig(A)
    return (C @ U / (1j * omega[:, None, None] - poles)) @ np.linalg.solve(U, B)


def text(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def main() -> None:
    tables = {"configs": configs, "pymor": beside_pymor}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with the data files, at any depth")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    for name in options.only:
        rows = tables[name](options.data)
        headers = next(rows)
        print(f"\n| {' | '.join(headers)} |\n|---{'|--:' * (len(headers) - 1)}|")
        for row in rows:
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
