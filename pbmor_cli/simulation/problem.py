"""The initial value problem: a model's time form at one sample, counted from where it starts.

With x = x₀ + z, where x(t) = x₀ for all t ≤ 0, the deviation z starts from rest and obeys

    K z − Σ u_j N_j z = B u + Σ u_j N_j(0) x₀ + (source − K(0) x₀),    y = C z + C(0) x₀.

The steps then follow the change of the state, and not, say, 293 K of ambient temperature. At an
equilibrium under inputs u₀ the load is B (u − u₀) + Σ (u_j − u₀_j) N_j(0) x₀. It is formed in that
way, so that a model at rest stays exactly so, with no velocity made of rounding errors.

A nonlinear term adds its value at the start to the load, and its change since then to each step.
What is asked of the equation's structure, such as its index, is asked of its tangent at the start.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu

from pbmor_cli.arrays import Array, Matrix, largest_entry, to_dense
from pbmor_cli.errors import InputError, NumericalError, SingularError, located
from pbmor_cli.formula.affine import AffineMatrix, point_text, weighted_sum
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm
from pbmor_cli.model.constraints import Constraints, exact_product, null_basis, transformed_term
from pbmor_cli.model.equilibrium import Tangent, equilibrium, inputs_text
from pbmor_cli.model.fields import Field
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import VECTORS, System
from pbmor_cli.model.time_form import (
    SampledTerm,
    TimeForm,
    TimeTerm,
    highest_derivative,
    sampled_terms,
    time_form,
)
from pbmor_cli.solvers import Pencil
from pbmor_cli.thresholds import SMALL_MATRIX

# They serve every sample and run of a model.
_SPANNING_ROWS: WeakKeyDictionary[Field, Array] = WeakKeyDictionary()


class Start(NamedTuple):
    """The point from which an equation counts its unknown, which is thus zero until t = 0."""

    state: Array  # (n,)
    inputs: Array  # (m,): what u was before t = 0. B and the feedthrough act on its change
    outputs: Array  # (p,): y at that state and those inputs
    load: Array  # (n,): the constant right-hand side that is left there
    velocity: Array  # (n,): x′ at t = 0
    force: Array  # (n,): the nonlinear term at that state and `first`, which `load` includes
    first: Array  # (m,): u just after t = 0


@dataclass(frozen=True, eq=False)
class InitialValueProblem(TimeForm[float, Matrix]):
    start: Start
    basis: Array | None = None  # from these coordinates to the model's, if they differ

    @property
    def name(self) -> str:
        return _name(self.system, self.fixed)

    @cached_property
    def state_delays(self) -> list[float]:
        return sorted({term.delay for term in self.dynamics} - {0.0})

    @cached_property
    def is_real(self) -> bool:
        matrices = [term.matrix for term in self.dynamics + self.inputs]
        return not any(map(np.iscomplexobj, [*matrices, self.start.load, self.start.velocity]))

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil([term.matrix for term in self.dynamics], self.system.solver)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.linearized.dynamics, self.linearized.pencil)

    @property
    def linearized(self) -> "InitialValueProblem":
        return self._tangent if self.nonlinear else self

    @cached_property
    def _tangent(self) -> "InitialValueProblem":
        point = {"x": self.start.state, "x_dot": self.start.velocity, "u": self.start.first}
        terms = {(k, delay, channel): A for k, delay, A, channel in self.dynamics}
        with np.errstate(all="ignore"):
            for term in Tangent(self, point).terms:
                J = to_dense(term.matrix) if is_small(self.size) else term.matrix
                key = term.derivative, 0.0, None
                if largest_entry(J):
                    terms[key] = terms[key] + J if key in terms else J
        dynamics = [TimeTerm(k, delay, A, channel) for (k, delay, channel), A in terms.items()]
        return replace(self, dynamics=sorted(dynamics, key=lambda t: t[:2]), nonlinear=Nonlinear())

    @cached_property
    def continuous_derivatives(self) -> int:
        """How many of x, x′, … stay continuous when an input jumps. At −1, x holds an impulse."""
        index = self.constraints.index
        return 1 - int(index) if index else self.order - highest_derivative(self.inputs)

    @property
    def signature(self) -> tuple[object, ...]:
        """Problems of one signature differ only in their numbers, and can be stepped as a batch."""
        operators = self.dynamics, self.inputs, self.outputs, self.feedthrough
        terms = (tuple(t._replace(matrix=t.matrix.dtype) for t in each) for each in operators)
        start = self.start.inputs.tobytes()
        return *terms, self.nonlinear, self.constraints.index, self.is_real, start

    @cached_property
    def field_matrices(self) -> list[Matrix]:
        """For each field, the rows that steer the steps."""
        matrices = [_steering_rows(field, self.fixed) for field in self.system.fields]
        return matrices if self.basis is None else [F @ self.basis for F in matrices]

    def model_states(self, states: Array) -> Array:
        """(…, n) vectors in the model's own coordinates."""
        return states if self.basis is None else states @ self.basis.T

    def momentum(self, s: complex) -> Array:
        """s M v₀: the constant load that has the effect of the initial velocity, at this s."""
        masses = (term for term in self.instantaneous if term.derivative > 1)
        parts = (s ** (k - 1) * (M @ self.start.velocity) for k, _, M, _ in masses)
        return sum(parts, np.zeros(self.size))


def is_small(size: int) -> bool:
    """Whether a model of this many states is cheapest in dense arithmetic."""
    return size * size <= SMALL_MATRIX


def problem_at(system: System, sample: Sample) -> InitialValueProblem:
    """The problem of `system` at rest, or an InputError if it has none that can be stepped."""
    with located(f"cannot simulate {_name(system, sample)}"):
        try:
            form = time_form(system, sample, _dense_if_small)
        except NoTimeDomainForm as error:
            raise InputError(f"{error} Such a model can still be reduced and evaluated.") from None
        if (power := highest_derivative(form.inputs)) > 2:
            raise InputError(
                f"B holds s**{power}. Give a derivative of the input as the input instead."
            )
    parts = {field.name: getattr(form, field.name) for field in fields(form)}
    parts["outputs"] = form.outputs or [TimeTerm(0, 0.0, sp.csr_array(system.C.shape))]
    n, m, p = system.order, system.inputs, system.outputs
    return InitialValueProblem(**parts, start=Start(*map(np.zeros, (n, m, p, n, n, n, m))))


def _name(system: System, sample: Sample) -> str:
    name = "the reduced model" if system.is_reduced else "the full model"
    return f"{name} at {point_text(sample)}" if sample else name


def _dense_if_small(operator: AffineMatrix, sample: Sample) -> list[SampledTerm]:
    terms = sampled_terms(operator, sample)
    if math.prod(operator.shape) > SMALL_MATRIX:
        return terms
    return [term._replace(matrix=to_dense(term.matrix)) for term in terms]


def _steering_rows(field: Field, sample: Sample) -> Matrix:
    """All rows, unless the matrix is dense and tall, as a reduced model's is.

    The rows that partial pivoting picks then determine the others, with modest factors (as in the
    discrete empirical interpolation method).
    """
    matrices, (rows, n) = field.matrix.matrices, field.matrix.shape
    if matrices and rows > n * len(matrices) and not any(map(sp.issparse, matrices)):
        if field not in _SPANNING_ROWS:
            places = lu(np.hstack(matrices), p_indices=True, check_finite=False)[0]
            _SPANNING_ROWS[field] = np.flatnonzero(places < n * len(matrices))
        matrices = [A[_SPANNING_ROWS[field]] for A in matrices]
    F = weighted_sum((rows, n), field.matrix.weights(0, sample), matrices)
    return to_dense(F) if math.prod(F.shape) <= SMALL_MATRIX else F


def semi_explicit(equation: InitialValueProblem) -> InitialValueProblem:
    """The same problem in z, where x = `basis` z, if it is dense and hides a null space of E or M.

    A projection leaves rounding errors in place of its zero rows and columns. A short step
    multiplies those by 1 / h^d, until they outweigh the terms that should decide the algebraic
    states. At index 2 they also turn the poles at infinity into finite ones, one of them unstable.
    """
    constraints, n, d = equation.constraints, equation.size, equation.order
    if constraints.leading or not isinstance(mass := constraints.matrices.get(d), np.ndarray):
        return equation
    _, rows, columns = constraints.scaling
    scaled = rows[:, None] * mass * columns
    left, right = (null_basis({1: [A]}, 1, n)[0] for A in (scaled.T, scaled))
    if np.count_nonzero([left, right]) == 2 * n:
        return equation
    left, right = left.T * rows / rows[:, None], columns[:, None] * right / columns
    start = equation.start
    state, velocity = (np.linalg.solve(right, x) for x in (start.state, start.velocity))
    return replace(
        equation,
        dynamics=[
            t._replace(matrix=exact_product(left, to_dense(t.matrix), right))
            for t in equation.dynamics
        ],
        inputs=[term._replace(matrix=left @ term.matrix) for term in equation.inputs],
        outputs=[term._replace(matrix=term.matrix @ right) for term in equation.outputs],
        nonlinear=equation.nonlinear and transformed_term(equation.nonlinear, left, right),
        start=start._replace(
            state=state, load=left @ start.load, velocity=velocity, force=left @ start.force
        ),
        basis=right,
    )


def from_start(equation: InitialValueProblem, inputs: Array) -> InitialValueProblem:
    """The problem of z, if the inputs are `inputs` just after t = 0."""
    if (system := equation.system).is_at_rest and not equation.nonlinear:
        return equation
    if equation.nonlinear and np.iscomplexobj(inputs):
        raise InputError("a nonlinear model needs real inputs.")
    zero = np.zeros((equation.size, 1))
    source, state, velocity = (to_dense(equation.vectors.get(name, zero))[:, 0] for name in VECTORS)
    if system.starts_steady:
        state = _equilibrium(equation, source, inputs)
    B = _with_bilinear_terms(equation, state)
    load = source - _static((t for t in equation.dynamics if t.channel is None), state)
    force = _force(equation, state, inputs)
    load, first = load + force, inputs
    imbalance = load + _static(B, inputs)
    # Only a delay or a derivative could tell whether the inputs were on before t = 0.
    forgetful = not any(term.delay or term.derivative for term in B + equation.feedthrough)
    if system.starts_steady:
        load = np.zeros_like(state)
    elif forgetful and abs(imbalance).max() < abs(load).max() / 2:
        load = imbalance
    else:
        inputs = np.zeros_like(inputs)
    outputs = _static(equation.outputs, state) + _static(equation.feedthrough, inputs)
    start = Start(state, inputs, equation.start.outputs + outputs, load, velocity, force, first)
    return replace(equation, inputs=B, start=start)


@np.errstate(all="ignore")
def _force(equation: InitialValueProblem, state: Array, inputs: Array) -> Array:
    if not equation.nonlinear:
        return np.zeros(equation.size)
    point = {"x": state, "x_dot": np.zeros_like(state), "u": inputs}
    if cause := equation.nonlinear.undefined_part(point, equation.fixed):
        raise NumericalError(
            f"{cause} at t = 0, under {inputs_text(equation.system, inputs)}. Check `initial`."
        )
    return equation.nonlinear.value(point, equation.fixed)


def _equilibrium(equation: InitialValueProblem, source: Array, inputs: Array) -> Array:
    """The x of (K(0) − Σ u_j N_j(0)) x = B(0) u + source + f(x, 0, u)."""
    if equation.nonlinear:
        with located("`initial: steady`"):
            return equilibrium(equation, inputs, np.zeros(equation.size))
    weights = np.array([term.weight(0.0, inputs) for term in equation.dynamics])
    try:
        return equation.pencil.factorize(weights).solve(source + _static(equation.inputs, inputs))
    except SingularError:
        raise InputError(
            "`initial: steady` needs one equilibrium under the input at t = 0, but K is singular "
            "at s = 0, as in a free body or an insulated one. Give `initial` as a state instead."
        ) from None


def _with_bilinear_terms(equation: InitialValueProblem, state: Array) -> list[SampledTerm]:
    """The terms of B, with N_j(0) x₀ added to column j."""
    columns = np.column_stack(
        [
            np.zeros_like(state) - _static((t for t in equation.dynamics if t.channel == j), state)
            for j in range(len(equation.start.inputs))
        ]
    )
    if not columns.any():
        return equation.inputs
    plain = sum((t.matrix for t in equation.inputs if not (t.derivative or t.delay)), columns)
    return [TimeTerm(0, 0.0, plain), *(t for t in equation.inputs if t.derivative or t.delay)]


def _static(terms: Iterable[SampledTerm], constant: Array) -> Array:
    """What some terms make of a vector that has always been constant."""
    return np.asarray(sum(term.matrix @ constant for term in terms if not term.derivative))
