"""Models in time, and the error of a reduced model's outputs.

The method is an implicit Runge–Kutta method of the Radau IIA kind, in discontinuous Galerkin form.
A small model that is linear between switches needs no steps.
Read the modules in this order:

    sweep, groups       the entry points, and the parameter samples that run together
    problem             the initial value problem at one sample, checked for `unstable_modes`
    inconsistency       how its start jumps, if that breaks a constraint
    signals, forcing    the inputs as given, and as the steps need them
    schedule            parameters that move, restated as more inputs
    refinement          global error control, by halving all steps
    step_control        local error control, in the `error_norm` and within the `step_limits`
    stepper             some steps of one `batch`, with their history and their dense output
    radau, newton       the equations of a step, and their solution (with `nonlinear_stages`)
    modal               the exact response of a `modal_form` to polynomial `pieces`
    states              the states and fields of a run, kept out of memory
    output_errors       the errors of a reduced model, and the `diagnosis` of large ones
"""

from pbmor_cli.simulation.output_errors import FieldHistory
from pbmor_cli.simulation.results import (
    FieldErrors,
    FieldExtremes,
    FieldValue,
    Frame,
    Simulation,
    TimeComparison,
    TimeError,
)
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.signals import FormulaSignal, Signal, TableSignal
from pbmor_cli.simulation.sweep import PairedRun, compare, has_paired_modes, paired_run, simulate

__all__ = [
    "FieldErrors",
    "FieldExtremes",
    "FieldHistory",
    "FieldValue",
    "FormulaSignal",
    "Frame",
    "PairedRun",
    "Signal",
    "Simulation",
    "SimulationSettings",
    "TableSignal",
    "TimeComparison",
    "TimeError",
    "compare",
    "has_paired_modes",
    "paired_run",
    "simulate",
]
