"""`pbmor response`."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from pbmor_cli.analysis.summary import phases, summarize
from pbmor_cli.api import Model
from pbmor_cli.api.model import Sweep
from pbmor_cli.arrays import Array
from pbmor_cli.cli.options import Options
from pbmor_cli.cli.printer import Printer
from pbmor_cli.cli.running import check_outputs, running
from pbmor_cli.cli.sources import source_model
from pbmor_cli.cli.summary import HEADERS, STATISTICS, csv_cells, samples_note, stacked, table_cells
from pbmor_cli.cli.values import fixed_parameters, held_inputs
from pbmor_cli.config import constant
from pbmor_cli.errors import InputError, located
from pbmor_cli.formats.series import mesh_files
from pbmor_cli.model.channels import frequency_unit, gain_unit
from pbmor_cli.presentation.plots import plot_response, plot_response_summary
from pbmor_cli.presentation.text import list_text, sample_text, shows_hz


def run(options: Options) -> None:
    if options.at is not None and options.plot:
        raise InputError("--plot draws a sweep. Leave out --at.")
    if options.at is not None and options.summary:
        raise InputError("--summary is over the samples of a sweep. Leave out --at.")
    if options.at is None and options.gradient:
        raise InputError("--gradient needs a point. Add one, as in --at 1i.")
    fixed, model = fixed_parameters(options.param), source_model(options)
    check_outputs(options, model.input_files)
    if not model.outputs and (not options.fields or options.csv or options.plot or options.summary):
        raise InputError(
            "the model has only fields, and no outputs to list or draw. Write the fields' "
            "response with --fields FILE alone, or give the model a C."
        )
    if options.at is None:
        _sweep(options, model, fixed)
    else:
        with located(f"--at {options.at}"):
            points = [constant(text) for text in options.at.split(",")]
        _point(options, model, points, fixed)


def _point(
    options: Options, model: Model, points: list[complex], sample: Mapping[str, float]
) -> None:
    hold = held_inputs(options.hold)
    if options.fields:
        model.field_response(points, sample, hold=hold, fields=options.fields)
        if not model.outputs:
            return _fields_alone(options, model, {"points": points, "parameters": sample})
    G, name = model.transfer_function(points, sample, hold=hold), f"G{len(points)}"
    quantities = [(name, G)]
    result: dict[str, object] = {"level": len(points), "points": points, "parameters": sample}
    result |= _parts(G)
    if options.gradient:
        variables = [f"s{k + 1}" for k in range(len(points))] + [p.name for p in model.parameters]
        jacobian = model.gradient(points, sample, hold=hold)
        quantities += [(f"d{name}/d{v}", dG) for v, dG in zip(variables, jacobian, strict=True)]
        result["gradient"] = {"variables": variables, **_parts(jacobian)}

    def entries() -> Iterator[tuple[str, int, int, complex]]:
        for label, values in quantities:
            for (row, column), value in np.ndenumerate(values):
                yield label, row + 1, column + 1, complex(value)

    printer, names = Printer(options), _Names(model, len(points))
    printer.linearization(model.linearization(hold))
    headers = ["quantity", "row", "column", "real", "imag"]
    printer.csv(
        [*headers, *names.csv_headers],
        ((q, i, j, z.real, z.imag, *names.csv(i, j, q == name)) for q, i, j, z in entries()),
    )
    printer.facts({"At s": list_text(points), "Parameters": sample_text(sample)})
    cells = (
        (q, *names.place(i, j), f"{z.real: .10g}", f"{z.imag: .10g}", *names.unit(i, j, q == name))
        for q, i, j, z in entries()
    )
    place = ["Output", "Input"] if names.are_given else ["Row", "Column"]
    printer.table(["Quantity", *place, "Real", "Imag", *names.unit_header], cells)
    return printer.json(result | names.json)


def _sweep(options: Options, model: Model, fixed: Mapping[str, float]) -> None:
    hold = held_inputs(options.hold)
    with running(options) as execution:
        sweep = model.sweep(fixed=fixed, hold=hold, fields=options.fields, execution=execution)
    if not model.outputs:
        grid = {"omega": sweep.omega, "parameters": sweep.samples}
        return _fields_alone(options, model, grid, len(sweep.samples))
    printer = Printer(options)
    printer.linearization(model.linearization(hold))
    return (_summary if options.summary else _every_sample)(options, printer, model, sweep)


def _fields_alone(
    options: Options, model: Model, result: Mapping[str, object], samples: int = 1
) -> None:
    printer = Printer(options)
    printer.linearization(model.linearization(held_inputs(options.hold)))
    _list_files(options, printer, samples)
    printer.json(result)


def _every_sample(options: Options, printer: Printer, model: Model, sweep: Sweep) -> None:
    names, in_hz = _Names(model, 1), shows_hz(model.config)
    places = list(itertools.product(range(1, model.outputs + 1), range(1, model.inputs + 1)))

    def points() -> Iterator[tuple[Mapping[str, float], float, Array]]:
        """The real and imaginary part, the magnitude and the phase of all entries at each point."""
        for sample, response in zip(sweep.samples, sweep.values, strict=True):
            for omega, G in zip(sweep.omega.tolist(), response, strict=True):
                parts = G.real, G.imag, abs(G), np.angle(G, deg=True)
                yield sample, omega, np.reshape(parts, (len(parts), -1)).T

    def csv_rows() -> Iterator[tuple[object, ...]]:
        labels = [names.csv(*place) for place in places]
        for sample, omega, parts in points():
            head = *sample.values(), omega
            for place, numbers, label in zip(places, parts.tolist(), labels, strict=True):
                yield *head, *place, *numbers, *label

    def table_rows() -> Iterator[tuple[object, ...]]:
        labels = [(names.place(*place), names.unit(*place)) for place in places]
        for sample, omega, parts in points():
            head = sample_text(sample), f"{omega / frequency_unit(in_hz).size:.6g}"
            for (place, unit), (size, phase) in zip(labels, parts[:, 2:].tolist(), strict=True):
                yield *head, *place, f"{size:.6g}", f"{phase:.6g}", *unit

    columns = "omega", "output", "input", "real", "imag", "magnitude", "phase"
    printer.csv([*(p.name for p in model.parameters), *columns, *names.csv_headers], csv_rows())
    if options.plot:
        plot_response(
            options.plot,
            sweep.omega,
            sweep.samples,
            sweep.values,
            model.parameters,
            model.input_channels,
            model.output_channels,
            in_hz,
        )
    if options.csv or options.plot or options.fields:
        _list_files(options, printer, len(sweep.samples))
    else:
        headers = [
            "Parameters",
            "Hz" if in_hz else "omega",
            "Output",
            "Input",
            "Magnitude",
            "Phase (deg)",
        ]
        printer.table([*headers, *names.unit_header], table_rows())
    printer.json(
        {"omega": sweep.omega, "parameters": sweep.samples, **_parts(sweep.values), **names.json}
    )


def _summary(options: Options, printer: Printer, model: Model, sweep: Sweep) -> None:
    names, in_hz = _Names(model, 1), shows_hz(model.config)
    parts = {"magnitude": summarize(abs(sweep.values)), "phase": summarize(phases(sweep.values))}
    table = np.stack([stacked(part) for part in parts.values()], axis=-2)

    def entries() -> Iterator[tuple[float, int, int, Array]]:
        for k, i, j in np.ndindex(table.shape[:3]):
            yield float(sweep.omega[k]), i + 1, j + 1, table[k, i, j]

    columns = [f"{part}_{statistic}" for part in parts for statistic in STATISTICS]
    printer.csv(
        ["omega", "output", "input", *columns, *names.csv_headers],
        ((omega, i, j, *csv_cells(x), *names.csv(i, j)) for omega, i, j, x in entries()),
    )
    if options.plot:
        channels = model.input_channels, model.output_channels
        plot_response_summary(options.plot, sweep.omega, sweep.values, *channels, in_hz)
    if options.csv or options.plot or options.fields:
        _list_files(options, printer, len(sweep.samples))
    else:
        axis, unit = "Hz" if in_hz else "omega", frequency_unit(in_hz).size
        printer.table(
            [axis, "Output", "Input", "Mean magnitude", *HEADERS[1:], *names.unit_header],
            (
                (f"{omega / unit:.6g}", *names.place(i, j), *table_cells(x[0]), *names.unit(i, j))
                for omega, i, j, x in entries()
            ),
        )
    printer.note(samples_note(samples := len(sweep.samples)))
    printer.json({"omega": sweep.omega, "summary": {"samples": samples, **parts}, **names.json})


def _list_files(options: Options, printer: Printer, samples: int) -> None:
    fields = mesh_files(options.fields, samples) if options.fields else []
    paths = filter(None, (options.csv, options.plot, *fields))
    printer.facts({"Wrote": ", ".join(map(str, paths))})


class _Names:
    """What names and units add to the entries of G_k, whose rows and columns count from 1."""

    def __init__(self, model: Model, level: int) -> None:
        inputs, self._outputs = model.input_channels, model.output_channels
        # A column of G_k takes B's input first, and that one runs fastest.
        self._columns = [chain[::-1] for chain in itertools.product(inputs, repeat=level)]
        self.are_given = model.has_names
        self.csv_headers = ["output_name", "input_name", "unit"] * self.are_given
        has_units = any(x.unit for x in inputs) and any(x.unit for x in self._outputs)
        self.unit_header = ["Unit"] * has_units
        self.json = {"input_channels": inputs, "output_channels": self._outputs}

    def place(self, row: int, column: int) -> list[object]:
        if not self.are_given:
            return [row, column]
        return [self._outputs[row - 1].name, " × ".join(x.name for x in self._columns[column - 1])]

    def unit(self, row: int, column: int, is_gain: bool = True) -> list[str]:
        unit = gain_unit(self._outputs[row - 1], *self._columns[column - 1]) if is_gain else ""
        return [unit] * len(self.unit_header)

    def csv(self, row: int, column: int, is_gain: bool = True) -> list[object]:
        if not self.are_given:
            return []
        return [*self.place(row, column), "".join(self.unit(row, column, is_gain))]


def _parts(values: Array) -> dict[str, Array]:
    return {"real": values.real, "imag": values.imag}
