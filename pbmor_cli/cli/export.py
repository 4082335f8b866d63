"""`pbmor export`."""

from pathlib import Path

from pbmor_cli.cli.options import Options
from pbmor_cli.cli.report import Report
from pbmor_cli.cli.sources import reduced_model
from pbmor_cli.cli.values import fixed_parameters, held_inputs


def run(options: Options, output: Path, ports: bool, platforms: tuple[str, ...]) -> None:
    fixed, hold = fixed_parameters(options.param), held_inputs(options.hold)
    model = reduced_model(options)
    names = model.export(output, fixed, hold=hold, ports=ports, platforms=platforms)
    files = [output, output.with_suffix(".h")] if output.suffix.lower() == ".c" else [output]
    report = Report(options)
    report.linearization(model.linearization(hold) if hold else None)
    report.facts({"Wrote": " and ".join(map(str, files)), "Variables": ", ".join(names)})
    report.json({"output": output, "variables": names})
