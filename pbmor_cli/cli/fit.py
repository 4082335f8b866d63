"""`pbmor fit`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pbmor_cli.api import Model
from pbmor_cli.calibration import Fit
from pbmor_cli.cli.options import Options
from pbmor_cli.cli.printer import Printer
from pbmor_cli.cli.running import check_outputs, running
from pbmor_cli.cli.sources import source_model
from pbmor_cli.cli.values import assignments, fixed_parameters
from pbmor_cli.errors import InputError, listed
from pbmor_cli.presentation.plots.fit import plot_fit


@dataclass(frozen=True)
class LogOptions:
    """The options that say how to read the log."""

    columns: tuple[str, ...]
    scale: tuple[str, ...]
    offset: tuple[str, ...]
    dates: str | None
    zone: str | None

    def as_keys(self) -> dict[str, Any]:
        """The same, as `simulation.input` has it."""
        pairs = [text.partition("=") for text in self.columns]
        if not all(name.strip() and heading for name, _, heading in pairs):
            raise InputError("write --column NAME=HEADING, as in --column power=Heater.")
        columns = {name.strip(): heading for name, _, heading in pairs if name.strip() != "t"}
        time = [heading for name, _, heading in pairs if name.strip() == "t"]
        if len(columns) + len(time) < len(pairs):
            raise InputError("--column gives one name twice.")
        keys = {
            "time": time,
            "columns": columns,
            "scale": assignments("--scale", self.scale),
            "offset": assignments("--offset", self.offset),
            "dates": self.dates,
            "zone": self.zone,
        }
        return {key: value for key, value in keys.items() if value}


def run(options: Options, data: Path, starts: int, log: LogOptions) -> None:
    fixed, keys, model = fixed_parameters(options.param), log.as_keys(), source_model(options)
    check_outputs(options, (*model.input_files, data))
    with running(options) as execution:
        result = model.fit(data, fixed=fixed, starts=starts, execution=execution, **keys)
    printer = Printer(options)
    _write_csv(printer, result, model)
    if options.plot:
        plot_fit(options.plot, result, model.output_channels)

    errors = result.standard_errors
    rows = [
        (p.name, *_with_error(result.values[p.name], errors.get(p.name)), p.unit)
        for p in model.parameters
    ]
    if rows:
        width = 4 if any(p.unit for p in model.parameters) else 3
        headers = ["Parameter", "Value", "Standard error", "Unit"]
        printer.table(headers[:width], [row[:width] for row in rows])
    counts = np.isfinite(result.measured).sum(axis=0).tolist()
    measured = {y: n for y, n in zip(model.output_channels, counts, strict=True) if n}
    printer.table(
        ["Output", "Readings", "RMS misfit"],
        [(y.label(), f"{n:,}", f"{result.rms[y.name]:.3g}") for y, n in measured.items()],
    )
    if lacking := [y.name for y in model.output_channels if y not in measured]:
        printer.note(f"The log has no readings of {listed(lacking, 8)}.")
    printer.json(
        {
            "parameters": {
                name: {"value": x, "standard_error": errors.get(name), "fixed": name not in errors}
                for name, x in result.values.items()
            },
            "rms": result.rms,
            "readings": {y.name: n for y, n in measured.items()},
            "correlation": {
                name: dict(zip(errors, row, strict=True))
                for name, row in zip(errors, result.correlation, strict=True)
            },
            "converged": result.converged,
        }
    )


def _with_error(value: float, error: float | None) -> tuple[str, str]:
    """Six digits of a value, or more if its error needs them."""
    if error is None or math.isinf(error):
        return f"{value:.6g}", "fixed" if error is None else "undetermined"
    digits = 2 + int(math.log10(abs(value) / error)) if value and error else 6
    return f"{value:.{min(max(digits, 6), 12)}g}", f"{error:.2g}"


def _write_csv(printer: Printer, result: Fit, model: Model) -> None:
    headers = [y.label(suffix) for suffix in ("", "_fitted") for y in model.output_channels]
    table = np.column_stack([result.times, result.measured, result.outputs])
    rows = (["" if math.isnan(x) else x for x in row.tolist()] for row in table)
    printer.csv(["t", *headers], rows)
