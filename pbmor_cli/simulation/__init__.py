"""Models in time, and the error of a reduced model's outputs.

The method is an implicit Runge–Kutta method of the Radau IIA kind, in discontinuous Galerkin form.
Read the modules in this order:

    sweep, samples      the entry points; parameter samples in batches
    equation            a system at one sample, as a delay differential-algebraic equation, with
                        `initial_state`, `constraints` and `unstable_modes` to prepare and check it
    signals, forcing    the inputs as given, and as the steps need them (on their `panels`)
    refinement          global error control, by halving all steps
    step_control        local error control, in the `error_norm`, with a `step_size` within the
                        `step_limits` (which `averaging` widens for fast inputs)
    stepper             some steps of one `batch`: their equations (`radau`, `stage_map` and
                        `history`), their solution (`stages`), and the `dense_output`
    output_errors       the errors of a reduced model, and the `diagnosis` of large ones
"""

from pbmor_cli.simulation.results import Simulation, TimeComparison, TimeError
from pbmor_cli.simulation.samples import side_by_side
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.signals import FormulaSignal, Signal, TableSignal
from pbmor_cli.simulation.sweep import compare, simulate

__all__ = [
    "FormulaSignal",
    "Signal",
    "Simulation",
    "SimulationSettings",
    "TableSignal",
    "TimeComparison",
    "TimeError",
    "compare",
    "side_by_side",
    "simulate",
]
