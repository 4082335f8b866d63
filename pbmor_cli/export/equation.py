"""A model as a real delay differential equation whose parameters are still free.

    0 = source + Σ over `dynamics`,    y = Σ over `outputs`,

where each summand is a `Block`: A(μ) v⁽ᵏ⁾(t − τ(μ)), with v the state x or the input u, and times
u_j(t) if it is bilinear. The blocks of K therefore have a minus sign.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.errors import InputError, located
from pbmor_cli.formula.affine import AffineMatrix, Term, point_text
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm, expand
from pbmor_cli.formula.scalar import ONE, Scalar
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.parameters import Parameter, Sample, centre, spanning_samples
from pbmor_cli.model.system import System

Signal: TypeAlias = Literal["x", "u"]


class Block(NamedTuple):
    signal: Signal
    derivative: int
    delay: Scalar
    channel: int | None
    matrix: AffineMatrix

    @property
    def is_instantaneous(self) -> bool:
        """Whether this is an undelayed term of K or C."""
        return self.signal == "x" and not self.delay and self.channel is None


@dataclass(frozen=True, eq=False)
class Equation:
    """`initial` holds x(0) and, from order 2 on, x′(0). `fixed` is what is no longer free."""

    dynamics: tuple[Block, ...]
    outputs: tuple[Block, ...]
    source: AffineMatrix
    initial: tuple[AffineMatrix, ...]
    starts_steady: bool
    parameters: tuple[Parameter, ...]
    fixed: Sample
    input_channels: tuple[Channel, ...]
    output_channels: tuple[Channel, ...]

    @property
    def size(self) -> int:
        return self.source.shape[0]

    @cached_property
    def order(self) -> int:
        """The highest derivative d. An equation without any counts as algebraic, of order 1."""
        return max([1, *(block.derivative for block in self.dynamics if block.is_instantaneous)])

    @cached_property
    def delays(self) -> list[Scalar]:
        return list(dict.fromkeys(b.delay for b in self.dynamics + self.outputs if b.delay))

    @property
    def is_bilinear(self) -> bool:
        return any(block.channel is not None for block in self.dynamics)

    @cached_property
    def samples(self) -> list[Sample]:
        """The parameter values at which properties are checked, with the centre first."""
        return [centre(self.parameters), *spanning_samples(self.parameters, most=9)]

    def polynomial(self, sample: Sample) -> Array:
        """The matrices of s⁰ … s^d in −K(s), without its delayed terms: shape (d + 1, n, n)."""
        matrices = np.zeros((self.order + 1, self.size, self.size))
        for block in self.dynamics:
            if block.is_instantaneous:
                matrices[block.derivative] += value(block.matrix, sample)
        return matrices


def value(matrix: AffineMatrix, sample: Sample) -> Array:
    return matrix.stack(0, sample)


def highest_derivative(blocks: tuple[Block, ...], signal: Signal) -> int:
    return max((block.derivative for block in blocks if block.signal == signal), default=0)


def equation_of(system: System, fixed: Sample) -> Equation:
    """The equation with the parameters in `fixed` put in, or an InputError if there is none."""
    free = tuple(p for p in system.parameters if p.name not in fixed)
    samples = spanning_samples(free)

    def blocks(
        name: str, operator: AffineMatrix, signal: Signal = "x", channel: int | None = None
    ) -> Iterator[Block]:
        groups: dict[tuple[int, Scalar], list[Term]] = defaultdict(list)
        for coefficient, matrix in operator.terms:
            with located(f"the coefficient `{coefficient}` of {name}"):
                for key, weight in _time_terms(coefficient, fixed, samples).items():
                    groups[key].append(Term(-weight if name == "K" else weight, to_dense(matrix)))
        for (derivative, delay), terms in groups.items():
            if matrix := _real(name, AffineMatrix.collect(operator.shape, terms), samples):
                yield Block(signal, derivative, delay, channel, matrix)

    def vector(name: str) -> AffineMatrix:
        found = [block.matrix for block in blocks(name, getattr(system, name))]
        return found[0] if found else AffineMatrix((system.order, 1))

    bilinear = [b for j, N_j in enumerate(system.N) for b in blocks(f"N{j + 1}", N_j, "x", j)]
    dynamics = (*blocks("K", system.K), *bilinear, *blocks("B", system.B, "u"))
    has_inertia = any(block.is_instantaneous and block.derivative > 1 for block in dynamics)
    equation = Equation(
        dynamics,
        (*blocks("C", system.C), *blocks("feedthrough", system.feedthrough, "u")),
        vector("source"),
        (vector("initial"), vector("initial_velocity"))[: 1 + has_inertia],
        system.starts_steady,
        free,
        fixed,
        system.input_channels,
        system.output_channels,
    )
    _check_derivatives(equation)
    return equation


def _time_terms(
    coefficient: Scalar, fixed: Sample, samples: list[Sample]
) -> dict[tuple[int, Scalar], Scalar]:
    try:
        expansion = expand(coefficient.substitute(fixed))
    except NoTimeDomainForm:
        raise InputError(
            "it is not a sum of c * s**k * exp(-tau*s), so it has no form in time. "
            "A .mat or .npz file can hold it."
        ) from None
    for _, delay in expansion:
        for sample in samples:
            length = AffineMatrix((1, 1), (Term(delay, np.ones((1, 1))),)).weights(0, sample)[0]
            if length.imag or length.real < 0:
                where = f" at {point_text(sample)}" if delay.variables else ""
                raise InputError(f"its delay is negative or complex{where}.")
    return expansion


def _real(name: str, matrix: AffineMatrix, samples: list[Sample]) -> AffineMatrix:
    """The sum without its zero terms, and with the coefficients' factors in the matrices."""
    terms = tuple(term for term in matrix.folded().terms if term.matrix.any())
    weights = [AffineMatrix(matrix.shape, terms).weights(0, sample) for sample in samples]
    if any(map(np.iscomplexobj, weights)) or not all(
        h.has_real_numbers and not A.imag.any() for h, A in terms
    ):
        raise InputError(
            f"{name} is complex, and the target has real numbers only. If the full model is real, "
            "reduce it again with a real basis. A .mat or .npz file can hold complex matrices."
        )
    ordered = sorted(terms, key=lambda term: term.coefficient != ONE)
    return AffineMatrix(matrix.shape, tuple(Term(h, A.real.astype(float)) for h, A in ordered))


def _check_derivatives(equation: Equation) -> None:
    if not any(block.is_instantaneous for block in equation.dynamics):
        raise InputError("K has no term without a delay, so it does not determine the state.")
    powers = {
        "N or a delayed term of K": highest_derivative(equation.dynamics, "x"),
        "B": highest_derivative(equation.dynamics, "u"),
        "C": highest_derivative(equation.outputs, "x"),
    }
    for name, power in powers.items():
        if power > equation.order:
            raise InputError(
                f"{name} holds s**{power}, a higher derivative than the undelayed part of K. "
                "A .mat or .npz file can hold such a model."
            )
