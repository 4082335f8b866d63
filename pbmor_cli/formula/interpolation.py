"""Lagrange interpolation of matrices that are known at a few values x_j of a parameter.

    A(x) = Σ_j w_j Π_{k≠j} (x − x_k) A_j,    w_j = 1 / Π_{k≠j} (x_j − x_k)

Each coefficient stays a product of differences, which is accurate to rounding in every factor.
Multiplied out into powers of x, ten values that lie close together would lose every digit.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, entries, shape_text
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formula.affine import AffineMatrix, Term, weighted_sum
from pbmor_cli.formula.interpreter import Scope
from pbmor_cli.formula.parser import Name, parse, walk
from pbmor_cli.formula.scalar import ONE, Scalar, number
from pbmor_cli.thresholds import TYPED_SLACK

# Smaller estimates are only reported: made with one value fewer, they are often far too high.
_ALARMING_ERROR = 0.1


@dataclass(frozen=True)
class Interpolation:
    """The record of one `interpolate`, in plain values that a reduced file can hold.

    `key` is its place in the config, and `variable` the formula of its first argument, of which
    there are `count` values from `low` to `high`. `leave_one_out` needs three values.
    """

    key: str
    variable: str
    low: float
    high: float
    count: int
    leave_one_out: float | None

    @property
    def summary(self) -> str:
        error = "too few for a leave-one-out estimate"
        if self.leave_one_out is not None:
            error = f"leave-one-out error {self.leave_one_out:.1e}"
        span = f"{self.count} values of {self.variable} in [{self.low:g}, {self.high:g}]"
        return f"{self.key}: {span}, {error}"

    def warn_if_outside(self, sample: Mapping[str, float]) -> None:
        """Warn if the matrices are extrapolated at this value of every parameter."""
        if (value := self._outside(sample)) is not None:
            warn(f"{self.key}: {self.variable} = {value:g} is {self._extrapolation}")

    def warn_if_range_exceeds(self, samples: Iterable[Mapping[str, float]]) -> None:
        """Warn once if they are at any of the samples that span the parameters' ranges."""
        if values := [x for x in map(self._outside, samples) if x is not None]:
            farthest = max(values, key=lambda x: max(self.low - x, x - self.high))
            warn(f"{self.key}: {self.variable} reaches {farthest:g}, {self._extrapolation}")

    def warn_if_inaccurate(self) -> None:
        if (self.leave_one_out or 0) > _ALARMING_ERROR:
            warn(
                f"{self.summary}. Export the matrices at more values, closer together towards "
                "the ends, or interpolate in another variable, such as 1/a or log(a)."
            )

    @property
    def _extrapolation(self) -> str:
        return (
            f"outside the values [{self.low:g}, {self.high:g}] of interpolate. The matrices are "
            "extrapolated there, and can be far off."
        )

    def _outside(self, sample: Mapping[str, float]) -> float | None:
        with np.errstate(all="ignore"):
            value = float(np.real(self._function.evaluate(sample)))
        slack = TYPED_SLACK * (self.high - self.low)
        return None if self.low - slack <= value <= self.high + slack else value

    @cached_property
    def _function(self) -> Scalar:
        names = {node.text for node in walk(parse(self.variable)) if isinstance(node, Name)}
        return Scope().with_variables(*names).scalar(self.variable)


def interpolate(
    key: str, variable: Scalar, values: Sequence[float], matrices: Sequence[AffineMatrix]
) -> tuple[AffineMatrix, Interpolation]:
    """The polynomial in `variable` that equals each of the constant `matrices` at its value."""
    _check(variable, values, matrices)
    order = np.argsort(values)
    nodes, samples = np.array(values)[order], [matrices[j].at(0, {}) for j in order]
    # A span of about 4 keeps the products near 1 in any unit, and a power of two rounds nothing.
    scale = 2.0 ** round(2 - math.log2(nodes[-1] - nodes[0]))
    differences = [number(scale) * (variable - number(node)) for node in nodes.tolist()]
    gaps = scale * (nodes[:, None] - nodes) + np.eye(nodes.size)
    weights = 1 / gaps.prod(axis=1)
    # The weight goes with the matrix: read back from text, it would be multiplied into a factor.
    terms = (
        Term(math.prod(differences[:j] + differences[j + 1 :], start=ONE), weight * A)
        for j, (weight, A) in enumerate(zip(weights.tolist(), samples, strict=True))
    )
    result = AffineMatrix.collect(matrices[0].shape, terms)
    low, high = nodes[[0, -1]].tolist()
    error = _leave_one_out(weights, samples) if nodes.size > 2 else None
    return result, Interpolation(key, variable.text, low, high, nodes.size, error)


def _leave_one_out(weights: Array, samples: list[Matrix]) -> float:
    """The worst relative error at an inner value, of the polynomial through all the others.

    That polynomial misses A_j by Σ_k w_k A_k / w_j, so one sum serves every j. The norm is
    Frobenius's, over the entries that vary: a fixed penalty of 1e36 would hide all the rest.
    """
    shape = samples[0].shape
    changes = [A - samples[0] for A in samples]
    varies = weighted_sum(shape, [1] * len(changes), map(abs, changes)) != 0
    sizes = [_norm(A * varies) for A in samples]
    # The weights add up to zero, so the changes give the same sum with less cancellation.
    miss = _norm(weighted_sum(shape, weights, changes))
    # Against the neighbours too, since a matrix may pass through zero.
    inner = range(1, len(samples) - 1)
    errors = (miss / abs(weights[j]) / (max(sizes[j - 1 : j + 2]) or max(sizes)) for j in inner)
    return float(max(errors)) if miss else 0.0


def _norm(A: Matrix) -> float:
    return float(np.linalg.norm(entries(A)))


def _check(variable: Scalar, values: Sequence[float], matrices: Sequence[AffineMatrix]) -> None:
    if variable.variables & {"s", "t"} or not variable.has_real_numbers:
        raise InputError("the first argument of interpolate must be a real function of parameters.")
    if len(values) != len(matrices) or len(values) < 2:
        raise InputError(
            f"interpolate has {len(values)} values and {len(matrices)} matrices. "
            "It needs one matrix for each value, and two or more."
        )
    limits.INTERPOLATED_MATRICES.check(len(values), "interpolate")
    for first, second in pairwise(sorted(values)):
        if math.isclose(first, second, rel_tol=1e-14):
            raise InputError(f"interpolate has the value {first:g} twice.")
    if not 1e-300 < max(values) - min(values) < 1e300:
        raise InputError("the values of interpolate overflow. Give them in another unit.")
    if len(shapes := dict.fromkeys(map(shape_text, matrices))) > 1:
        raise InputError(
            f"the matrices of interpolate differ in shape: {' and '.join(shapes)}. "
            "Export them from one mesh, with its nodes moved and not meshed again."
        )
    if strays := frozenset().union(*(matrix.variables for matrix in matrices)):
        raise InputError(
            f"the matrices of interpolate must be constant, but one depends on {min(strays)}. "
            "Interpolate each part by itself, and multiply afterwards."
        )
