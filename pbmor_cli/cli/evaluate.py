"""`pbmor evaluate`."""

import itertools
import math
from collections.abc import Iterator, Mapping

from pbmor_cli.analysis.frequency_errors import Evaluation, LevelErrors
from pbmor_cli.api import FullModel, Model
from pbmor_cli.api.full import evaluator
from pbmor_cli.cli.bounds import Bounds
from pbmor_cli.cli.options import Options
from pbmor_cli.cli.printer import Printer
from pbmor_cli.cli.results import Result, for_each, show
from pbmor_cli.cli.running import check_outputs, running
from pbmor_cli.cli.sources import all_models, input_files
from pbmor_cli.cli.values import fixed_parameters, held_inputs
from pbmor_cli.errors import warn
from pbmor_cli.presentation.fields import place
from pbmor_cli.presentation.plots import plot_evaluation, plot_evaluations
from pbmor_cli.presentation.tables import frequency_errors, route
from pbmor_cli.presentation.text import shows_hz

# A channel this far above a bound that does not cover it gets a warning.
_FAR_ABOVE = 10


def run(options: Options) -> None:
    fixed, hold = fixed_parameters(options.param), held_inputs(options.hold)
    full, models = all_models(options)
    bounds = Bounds.read(options.max_error, *error_names(full, hold))
    check_outputs(options, input_files(full, *models.values()))
    with running(options) as execution:
        found = for_each(models, evaluator(full, len(models), fixed, hold, execution))
    if len({x.curves[0].omega.tobytes() for x in found.values()}) > 1:
        warn("each model is measured over its own band. Set `evaluation.omega` for a common one.")
    if options.plot and len(found) > 1:
        plot_evaluations(options.plot, found, shows_hz(full.config))
    elif options.plot:
        plot_evaluation(
            options.plot, next(iter(found.values())), full.parameters, shows_hz(full.config)
        )
    printer = Printer(options)
    printer.linearization(full.linearization(hold))
    show(printer, {name: _result(x, full, models[name], bounds) for name, x in found.items()})


def error_names(full: FullModel, hold: Mapping[str, float]) -> tuple[list[str], list[str]]:
    """The errors that a bound without a name covers, and those that it does not."""
    levels = 1 if full.linearization(hold) else full.evaluated_levels
    names = [f"G{k + 1}" for k in range(levels) if full.outputs] + ["fields"] * bool(full.fields)
    return names, ["channels"] * bool(full.outputs)


def misses(result: Evaluation, bounds: Bounds, full: Model) -> list[str]:
    worst = {f"G{x.level}": x.worst.value if x.worst else None for x in result.levels}
    gated = [name for name in (*worst, "channels") if name in bounds.by_name]
    higher = [worst[name] for name in gated if name not in ("G1", "channels")]
    worst["fields"] = result.field_error.value if result.field_error else None
    if "fields" in bounds.by_name and not (gated or result.field_error):
        return ["no input moves a field, so no error was measured to bound"]
    if gated and result.channels is None and all(error is None for error in higher):
        return ["every channel of G1 is zero to rounding, so no error was measured to bound"]
    return bounds.misses(worst) + _channel_misses(result, bounds, full)


def _result(result: Evaluation, full: FullModel, reduced: Model, bounds: Bounds) -> Result:
    errors = {x.name: _summary(x) for x in result.levels}
    errors |= {"channels": _channel_summary(result)} if full.outputs else {}
    errors |= {"fields": _field_summary(result, full)} if full.fields else {}
    axes = [f"omega{k + 1}" for k in range(len(result.levels) or 1)]
    return Result(
        [frequency_errors(result, full)],
        {
            "errors": errors,
            "order": reduced.order,
            "full_order": full.order,
            "factorizations": result.factorizations,
            "solver": full.solver,
        },
        [*(p.name for p in full.parameters), "level", *axes, "error"],
        _every_error(result),
        misses(result, bounds, full),
    )


def _channel_misses(result: Evaluation, bounds: Bounds, full: Model) -> list[str]:
    """Only a bound that names the channels holds them. A bare one can at most warn."""
    if (worst := result.channels) is None:
        return []
    if "channels" in bounds.by_name:
        return bounds.misses({"channels": worst.value})
    bound, first = bounds.by_name.get("G1", math.inf), result.levels[0].worst
    if worst.value > _FAR_ABOVE * bound and first and first.value <= bound:
        warn(
            f"the channel from {route(worst, full)} is off by {worst.value:.1e} of its own peak. "
            f"The bound {bound:g} does not see that, since other channels are larger. Add "
            "--max-error channels=… to hold every channel."
        )
    return []


def _channel_summary(result: Evaluation) -> dict[str, object]:
    """Inputs and outputs count from 1, as in every command."""
    worst = result.channels
    return {
        "max": worst and worst.value,
        "input": worst and worst.input + 1,
        "output": worst and worst.output + 1,
        "omega": worst and [worst.omega],
        "parameters": worst and worst.sample,
        "left_out": [{"input": j + 1, "output": i + 1} for i, j in result.silent],
    }


def _field_summary(result: Evaluation, full: Model) -> dict[str, object]:
    each = {
        name: {"max": x.value, "field": name, "input": x.input + 1, **place(full, name, x.row)}
        | {"omega": [x.omega], "parameters": x.sample}
        for name, x in result.fields.items()
    }
    worst = (each[name] for name, x in result.fields.items() if x is result.field_error)
    return {**next(worst, {"max": None}), "fields": each}


def _summary(errors: LevelErrors) -> dict[str, object]:
    worst = errors.worst
    return {
        "max": worst and worst.value,
        "omega": worst and worst.omega,
        "parameters": worst and worst.sample,
        "frequencies": len(errors.omega),
        "points": errors.errors.size,
        "skipped": errors.skipped,
        "lost": len(errors.lost),
        "added": sum(map(len, errors.added)),
    }


def _every_error(result: Evaluation) -> Iterator[list[object]]:
    for level in result.curves:
        unused = [""] * (len(result.levels) - level.level)
        kind = level.name if level is result.field_curve else level.level
        for sample, errors in zip(result.samples, level.errors, strict=True):
            points = itertools.product(level.omega.tolist(), repeat=level.level)
            for omega, error in zip(points, errors.ravel().tolist(), strict=True):
                shown = "" if math.isnan(error) else error
                yield [*sample.values(), kind, *omega, *unused, shown]
        for sample, rows in zip(result.samples, level.added, strict=False):
            yield from ([*sample.values(), kind, omega, *unused, x] for omega, x in rows.tolist())
