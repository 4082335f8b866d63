"""A nonlinear term for the targets, and the tangent that stands in for it in their analysis.

The scaling, the index and the time scales of a nonlinear model are those of its tangent at the
start, as they are in a simulation.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.errors import InputError, NumericalError
from pbmor_cli.export import coordinates
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.scalar import ZERO
from pbmor_cli.formula.state_function import STATES
from pbmor_cli.model.equilibrium import equilibrium
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.parameters import Sample, centre
from pbmor_cli.model.time_form import FreeForm, FreeTerm, TimeTerm, sampled_terms, time_form
from pbmor_cli.model.validity import Validity


def dense_term(term: Nonlinear, fixed: Sample) -> Nonlinear:
    """The summands that are not zero, with dense matrices and the `fixed` parameters put in."""
    summands = []
    for summand in term.summands:
        coefficient, g = (h.substitute(fixed) for h in (summand.coefficient, summand.g))
        if not (coefficient.has_real_numbers and g.has_real_numbers):
            raise InputError("the nonlinear term is complex at these parameter values.")
        if coefficient and g and (F := to_dense(summand.F)).any():
            dense = tuple(z._replace(matrix=to_dense(z.matrix) * 1.0) for z in summand.arguments)
            summands.append(replace(summand, coefficient=coefficient, F=F, g=g, arguments=dense))
    return replace(term, summands=tuple(summands))


def usual_inputs(equation: FreeForm, validity: Validity) -> Array:
    """The middle of their ranges, or else their starts."""
    if validity.input_range:
        return np.mean(validity.input_range, axis=1)
    return np.array(validity.starts(equation.input_channels), float)


@np.errstate(all="ignore")
def with_tangent(equation: FreeForm, validity: Validity) -> FreeForm:
    """The equation with the term's Jacobians after its `dynamics` and `inputs`.

    They are taken at the start and the central parameters. That state joins the `vectors`. The
    tangent there may say nothing of how far the state moves. So a term that does not know its
    `state_range` gets that of the equilibria at the ends of the input ranges.
    """
    sample, inputs = centre(equation.parameters), usual_inputs(equation, validity)
    x, velocity = (
        coordinates.vector(equation, name).stack(0, sample)[:, 0].real
        for name in ("initial", "initial_velocity")
    )
    if equation.system.starts_steady:
        # One that differs from the guess if it can: at zero, a power has no slope to start from.
        states = _equilibria(equation, [inputs, inputs + 1], x)
        x = next((state for state in states if (state != x).any()), x)
    term = equation.nonlinear
    if term.state_range is None and validity.input_range:
        ends = np.array([x, *_equilibria(equation, np.transpose(validity.input_range), x)])
        term = replace(term, state_range=np.column_stack([ends.min(axis=0), ends.max(axis=0)]))
    point = {"x": x, "x_dot": velocity, "u": inputs}
    jacobians = term.dense_jacobians(point, sample)

    def terms(sign: int, *variables: str) -> list[FreeTerm]:
        return [
            TimeTerm(k, ZERO, AffineMatrix.constant(sign * jacobians[variable]))
            for k, variable in enumerate(variables)
            if variable in jacobians and jacobians[variable].any()
        ]

    return replace(
        equation,
        nonlinear=term,
        dynamics=equation.dynamics + terms(-1, *STATES),
        inputs=equation.inputs + terms(1, "u"),
        vectors=equation.vectors | {"operating": AffineMatrix.constant(x[:, None])},
    )


def _equilibria(equation: FreeForm, inputs: Iterable[Array], guess: Array) -> Iterator[Array]:
    """Those that exist, at the central parameters."""
    sample = {**equation.fixed, **centre(equation.parameters)}
    form = time_form(equation.system, sample, sampled_terms)
    for u in inputs:
        with suppress(NumericalError):
            yield equilibrium(form, u * 1.0, guess)
