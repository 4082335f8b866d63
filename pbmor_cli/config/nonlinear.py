"""`model.nonlinear` to the nonlinear term of a System."""

from dataclasses import replace

import numpy as np

from pbmor_cli.arrays import entries, shape_text
from pbmor_cli.config.entry import Entry
from pbmor_cli.errors import InputError, located
from pbmor_cli.formula.parser import parse
from pbmor_cli.formula.scalar import ZERO
from pbmor_cli.formula.state_function import VARIABLES, StateFunction, variable
from pbmor_cli.model.nonlinear import ARGUMENT_PREFIX, Summand, nonlinear_term
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import check_nonlinear_term


def with_nonlinear_term(system: System, model: Entry) -> System:
    entry, n = model.get("nonlinear", 0), system.order
    if entry.value == 0:
        return system
    for name in model.names.declared:
        if name in VARIABLES or name.startswith(ARGUMENT_PREFIX):
            raise entry.error(
                f"'{name}' is one of your names, but this key needs x, x_dot, u and names that "
                f"start with {ARGUMENT_PREFIX} for itself. Rename yours."
            )
    sizes = zip(VARIABLES, (n, n, system.inputs), strict=True)
    variables = {name: variable(name, size) for name, size in sizes}
    with np.errstate(all="ignore"):
        function = model.names.state_function(entry.value, entry.key, variables)
    with located(entry.key):
        if function.rows != n and any(g != ZERO for _, g in function.parts):
            raise InputError(_wrong_shape(function, n))
        system = replace(system, nonlinear=nonlinear_term(function))
        for summand in system.nonlinear.summands:
            _check(summand)
        check_nonlinear_term(system)
    return system


def _wrong_shape(function: StateFunction, n: int) -> str:
    advice = f"Put it in row i with unit({n}, i) * (…)."
    if function.rows > 1:
        advice = f"Map it to the equations with a {n} × {function.rows} matrix."
    shape = shape_text(function)
    return f"this is {shape}, but the model has {n} states, so it must be {n} × 1. {advice}"


def _check(summand: Summand) -> None:
    formulas = summand.coefficient, summand.g
    if strays := {"s", "t"} & (summand.coefficient.variables | summand.g.variables):
        raise InputError(
            f"this cannot depend on {min(strays)}. Write x_dot for a velocity, and make what "
            "changes in time an input."
        )
    matrices = [summand.F, *(z.matrix for z in summand.arguments)]
    if not all(np.isfinite(entries(matrix)).all() for matrix in matrices):
        raise InputError("a matrix has entries that are NaN or infinite.")
    for formula in formulas:
        parse(formula.text)  # Names can nest it past the limits, and a stored one must parse again.
