"""A model in time: for each derivative and delay, its matrix.

A coefficient c(μ) s^k exp(−τ(μ) s) stands for c times the k-th derivative at t − τ. So a system is
the delay differential-algebraic equation

    Σ K_i x⁽ᵏ⁾(t − τ) − Σ u_j(t) N_i x⁽ᵏ⁾(t − τ) = Σ B_i u⁽ᵏ⁾(t − τ) + source + f(x, x′, u),
    y = Σ C_i x⁽ᵏ⁾(t − τ) + Σ feedthrough_i u⁽ᵏ⁾(t − τ),

where each term has its own k and τ. At a sample of the parameters, delays are numbers and matrices
are constant. With parameters left free, they are formulas and affine sums.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from pbmor_cli.arrays import Array, Matrix, largest_entry
from pbmor_cli.errors import InputError, located
from pbmor_cli.formula.affine import AffineMatrix, Term, weighted_sum
from pbmor_cli.formula.quasipolynomial import (
    NoTimeDomainForm,
    expansion,
    quasipolynomial,
    substituted,
)
from pbmor_cli.formula.scalar import Scalar
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.parameters import Parameter, Sample
from pbmor_cli.model.system import VECTORS, System

D = TypeVar("D")  # the type of a delay
M = TypeVar("M")  # the type of a matrix


class TimeTerm(NamedTuple, Generic[D, M]):
    """`matrix` times a delayed derivative, and times the input `channel` if there is one."""

    derivative: int
    delay: D
    matrix: M
    channel: int | None = None

    @property
    def is_instantaneous(self) -> bool:
        """Whether it is neither delayed nor bilinear."""
        return not self.delay and self.channel is None

    def weight(self, s: complex | Array, inputs: Array) -> Any:
        """The factor on the matrix at frequencies s, with the inputs frozen and no delay."""
        return s**self.derivative * (1.0 if self.channel is None else inputs[self.channel])


SampledTerm: TypeAlias = TimeTerm[float, Matrix]
FreeTerm: TypeAlias = TimeTerm[Scalar, AffineMatrix]


@dataclass(frozen=True, eq=False)
class TimeForm(Generic[D, M]):
    """`system` with the parameters in `fixed` put in. The terms may be in other coordinates."""

    system: System
    fixed: Sample
    dynamics: list[TimeTerm[D, M]]  # K and −N_j
    inputs: list[TimeTerm[D, M]]
    outputs: list[TimeTerm[D, M]]
    feedthrough: list[TimeTerm[D, M]]
    vectors: dict[str, M]  # those of `VECTORS` that are not zero, each n × 1
    nonlinear: Nonlinear  # f, whose formulas still hold all parameters

    @property
    def size(self) -> int:
        return self.system.order

    @cached_property
    def order(self) -> int:
        """The highest derivative d. An equation without any counts as algebraic, of order 1."""
        return max(highest_derivative(self.instantaneous), 1)

    @cached_property
    def instantaneous(self) -> list[TimeTerm[D, M]]:
        return [term for term in self.dynamics if term.is_instantaneous]

    @cached_property
    def bilinear(self) -> list[TimeTerm[D, M]]:
        return [term for term in self.dynamics if term.channel is not None]

    @cached_property
    def delays(self) -> list[D]:
        """Those of all terms, each once."""
        terms = self.dynamics + self.inputs + self.outputs + self.feedthrough
        return list(dict.fromkeys(term.delay for term in terms if term.delay))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that are still free."""
        return tuple(p for p in self.system.parameters if p.name not in self.fixed)

    @property
    def input_channels(self) -> tuple[Channel, ...]:
        return self.system.input_channels

    @property
    def output_channels(self) -> tuple[Channel, ...]:
        return self.system.output_channels


FreeForm: TypeAlias = TimeForm[Scalar, AffineMatrix]


def time_form(
    system: System, fixed: Sample, terms: Callable[[AffineMatrix, Sample], list[TimeTerm[D, M]]]
) -> TimeForm[D, M]:
    """The equation whose operators `terms` splits: `sampled_terms`, or `free_terms`.

    Raises NoTimeDomainForm unless it can be solved forwards in time.
    """

    def split(name: str, operator: AffineMatrix) -> list[TimeTerm[D, M]]:
        with located(f"in {name}"):
            return terms(operator, fixed)

    bilinear = [
        term._replace(channel=j)
        for j, N_j in enumerate(system.N)
        for term in split(f"N{j + 1}", N_j.mapped(N_j.shape, lambda A: -A))
    ]
    form = TimeForm(
        system,
        fixed,
        split("K", system.K) + bilinear,
        split("B", system.B),
        split("C", system.C),
        split("feedthrough", system.feedthrough),
        {name: term.matrix for name in VECTORS for term in split(name, getattr(system, name))},
        system.nonlinear,
    )
    if not form.instantaneous:
        raise NoTimeDomainForm("K has no term without a delay, so it does not determine the state.")
    operators = {"N": bilinear, "a delayed term of K": form.dynamics}
    for name, each in (operators | {"B": form.inputs, "C": form.outputs}).items():
        if (power := highest_derivative(each)) > form.order:
            raise NoTimeDomainForm(
                f"{name} holds s**{power}, a higher derivative than the undelayed part of K."
            )
    return form


def free_terms(operator: AffineMatrix, fixed: Sample) -> list[FreeTerm]:
    """One term for each derivative and delay, with only the parameters in `fixed` put in."""
    groups: dict[tuple[int, Scalar], list[Term]] = defaultdict(list)
    for coefficient, matrix in operator.terms:
        if (parts := expansion(substituted(coefficient, fixed))) is None:
            raise NoTimeDomainForm.of(coefficient)
        for key, weight in parts.items():
            groups[key].append(Term(weight, matrix))
    return [TimeTerm(*key, AffineMatrix(operator.shape, tuple(groups[key]))) for key in groups]


def sampled_terms(operator: AffineMatrix, sample: Sample) -> list[SampledTerm]:
    """One term for each derivative and delay whose matrix is not zero, by rising derivative."""
    terms: list[SampledTerm] = []
    for key, pairs in summands(operator, sample).items():
        total = weighted_sum(operator.shape, [c for c, _ in pairs], [A for _, A in pairs])
        if largest_entry(total):
            terms.append(TimeTerm(*key, total))
    return terms


def summands(
    operator: AffineMatrix, sample: Sample
) -> dict[tuple[int, float], list[tuple[complex, Matrix]]]:
    """For each derivative and delay, the factors and matrices that add up to its matrix."""
    groups = defaultdict(list)
    for coefficient, matrix in operator.terms:
        if largest_entry(matrix):
            for key, factor in quasipolynomial(coefficient, sample).items():
                groups[key].append((factor, matrix))
    return dict(sorted(groups.items()))


def polynomial(operator: AffineMatrix) -> list[AffineMatrix] | None:
    """The matrices of s⁰ … s^d, or None unless the operator is a polynomial at every sample."""
    try:
        terms = free_terms(operator, {})
    except InputError:
        return None
    if any(term.delay for term in terms):
        return None
    matrices = {term.derivative: term.matrix for term in terms}
    absent = AffineMatrix(operator.shape)
    return [matrices.get(k, absent) for k in range(highest_derivative(terms) + 1)]


def inertia(system: System) -> list[AffineMatrix]:
    """The matrices of s², s³, … in K, through which an initial velocity acts."""
    # A model with a term such as sqrt(s) can still be reduced.
    kept = tuple(term for term in system.K.terms if expansion(term.coefficient))
    terms = free_terms(AffineMatrix(system.K.shape, kept), {})
    matrices = {term.derivative: term.matrix for term in terms if not term.delay}
    return [matrices[k] for k in sorted(matrices) if k > 1]


def check_nonlinear_term(system: System) -> None:
    """Refuse a term that does not fit its model."""
    for summand in system.nonlinear.summands:
        matrices = [summand.F, *(z.matrix for z in summand.arguments)]
        formulas = summand.coefficient, summand.g
        if any(map(np.iscomplexobj, matrices)) or not all(h.has_real_numbers for h in formulas):
            raise InputError("this must be real, but it holds a complex number.")
    if "x_dot" in system.nonlinear.variables and not inertia(system):
        raise InputError("x_dot is the velocity of a second-order model, and this is none.")
    if system.nonlinear and not system.is_real:
        raise InputError("only a real model can have this term, and this one is complex.")


def highest_derivative(terms: Iterable[TimeTerm[D, M]]) -> int:
    return max((term.derivative for term in terms), default=0)


def state_orders(terms: Sequence[TimeTerm[D, Matrix]]) -> Array:
    """Each state's highest derivative in these terms, which is 0 if it is algebraic."""
    return np.max([k * (abs(A).sum(axis=0) > 0) for k, _, A, _ in terms], axis=0)
