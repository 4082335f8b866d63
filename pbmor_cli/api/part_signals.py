"""The warning that a run of a connected model drives a part beyond its `input_range`."""

import math
from dataclasses import replace
from warnings import catch_warnings

import numpy as np

from pbmor_cli.api.execution import Execution
from pbmor_cli.config.connected import Assembly
from pbmor_cli.errors import PbmorError, PbmorWarning, warn
from pbmor_cli.model.parameters import DEFAULT_SAMPLES
from pbmor_cli.model.validity import Validity
from pbmor_cli.simulation import SimulationSettings, simulate

# This tolerance and so many times are enough to see a signal leave its range by a few per cent.
_ROUGH, _PROBED_TIMES = 1e-3, 2_000


def warn_if_parts_leave_ranges(
    assembly: Assembly, study: SimulationSettings, solver: str, execution: Execution
) -> None:
    """The signals between the parts are no outputs, so a rough run of its own follows them."""
    if not assembly.ranges:
        return
    times = study.times[:: -math.ceil(len(study.times) / _PROBED_TIMES)][::-1]
    # So few samples add little to a Monte Carlo study.
    samples = study.samples[:: math.ceil(len(study.samples) / DEFAULT_SAMPLES)]
    rough = replace(study, times=times, samples=samples, tolerance=max(study.tolerance, _ROUGH))
    try:
        with catch_warnings(action="ignore", category=PbmorWarning), execution.runner() as x:
            probe = replace(assembly.probe(), fields=(), solver=solver)
            run = simulate(probe, rough, runner=x, progress=execution.progress)
    except PbmorError as error:
        warn(f"the signals between the parts were not checked against `input_range`: {error}")
        return
    validity, values = Validity(input_range=assembly.ranges), np.concatenate(run.outputs)
    if outside := list(validity.inputs_outside(probe.output_channels, values)):
        warn(outside[0] + " Other inputs of parts leave theirs too." * (len(outside) > 1))
