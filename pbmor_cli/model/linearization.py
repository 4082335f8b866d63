"""The linear model of small changes about a state x̄ and constant inputs ū:

(K − Σ ū_j N_j − ∂f/∂x − s ∂f/∂x′) δx = (B + [N_j(0) x̄]_j + ∂f/∂u) δu.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.errors import NumericalError
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import ONE, number, symbol
from pbmor_cli.model.equilibrium import equilibrium, inputs_text
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import VECTORS, System
from pbmor_cli.model.time_form import sampled_terms, time_form


@np.errstate(all="ignore")
def linearized(
    system: System, sample: Sample, state: Array, inputs: Array, velocity: Array | None = None
) -> System:
    """A linear system at rest. It holds at `sample`, and elsewhere if `keeps_parameters`."""
    n, m = system.order, system.inputs
    point = {"x": state, "x_dot": 0 * state if velocity is None else velocity, "u": inputs}
    if not system.nonlinear.is_differentiable(point, sample):
        raise NumericalError(
            "the nonlinear term has no finite derivative at this state, under "
            f"{inputs_text(system, inputs)}. Linearise elsewhere, with `initial` or --hold."
        )
    K, B = frozen(system, dict(enumerate(inputs.tolist()))).K, system.B
    for j, N_j in enumerate(system.N):
        columns = (
            Term(h.substitute({"s": 0}), np.outer(A @ state, np.eye(m)[j])) for h, A in N_j.terms
        )
        B += AffineMatrix.collect((n, m), columns)
    for summand in system.nonlinear.summands:
        alone = Nonlinear((replace(summand, coefficient=ONE),))
        for variable, J in alone.jacobians(point, sample).items():
            term = AffineMatrix.constant(to_dense(J) if system.is_reduced else J)
            term = term.scaled(summand.coefficient)
            if variable == "u":
                B += term
            else:
                K += term.scaled(-ONE if variable == "x" else -symbol("s"))
    at_rest = dict.fromkeys(VECTORS, AffineMatrix((n, 1)))
    linear = replace(system, K=K, B=B, N=(AffineMatrix((n, n)),) * m, nonlinear=Nonlinear())
    return replace(linear, starts_steady=False, **at_rest)  # type: ignore[arg-type]


def keeps_parameters(system: System) -> bool:
    """Whether the linearisation at the initial state is one system for all samples."""
    names = {p.name for p in system.parameters}
    used = system.initial.variables.union(
        system.initial_velocity.variables, *(x.g.variables for x in system.nonlinear.summands)
    )
    return not names or not (system.starts_steady or names & used)


def resting_state(system: System, sample: Sample, inputs: Array, steady: bool) -> Array:
    """The initial state, or with `steady` the equilibrium that is found from it."""
    state = to_dense(system.initial.at(0, sample))[:, 0]
    return equilibrium(time_form(system, sample, sampled_terms), inputs, state) if steady else state


def frozen(system: System, held: Mapping[int, float]) -> System:
    """K − Σ ū_j N_j for some inputs j, which lose their N_j."""
    K, N = system.K, list(system.N)
    for j, value in held.items():
        K, N[j] = K + N[j].scaled(number(-value)), AffineMatrix(K.shape)
    return replace(system, K=K, N=tuple(N))
