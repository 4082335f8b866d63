"""The affine sum Σ h_i(s, μ) A_i, of which every operator of every model is one."""

import cmath
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, adjoint, real_if_possible, to_dense
from pbmor_cli.errors import NumericalError
from pbmor_cli.formula.scalar import ONE, Scalar

_NUMBERS = (complex, float, int)


class Term(NamedTuple):
    coefficient: Scalar
    matrix: Matrix


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """A sum of terms (scalar function of s and the parameters) × (constant matrix)."""

    shape: tuple[int, int]
    terms: tuple[Term, ...] = ()

    @staticmethod
    def constant(matrix: Matrix) -> "AffineMatrix":
        return AffineMatrix(matrix.shape, (Term(ONE, matrix),))

    @staticmethod
    def collect(shape: tuple[int, int], terms: Iterable[Term]) -> "AffineMatrix":
        """The sum of `terms`, with those merged whose coefficients differ by a number."""
        alike: dict[Scalar, list[Term]] = {}
        for term in terms:
            if term.coefficient:
                alike.setdefault(term.coefficient.split_factor()[1], []).append(term)
        limits.FORMULA_TERMS.check(len(alike), "the formula")
        merged = (
            group[0] if len(group) == 1 else Term(shared, _sum_with_factors(shape, group))
            for shared, group in alike.items()
        )
        return AffineMatrix(shape, tuple(merged))

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "AffineMatrix") -> "AffineMatrix":
        return AffineMatrix.collect(self.shape, self.terms + other.terms)

    def scaled(self, factor: Scalar) -> "AffineMatrix":
        terms = (Term(factor * coefficient, matrix) for coefficient, matrix in self.terms)
        return AffineMatrix.collect(self.shape, terms)

    def mapped(self, shape: tuple[int, int], change: Callable[[Matrix], Matrix]) -> "AffineMatrix":
        """A linear map applied to every matrix, with the coefficients kept."""
        return AffineMatrix(shape, tuple(Term(c, change(matrix)) for c, matrix in self.terms))

    def adjoint(self) -> "AffineMatrix":
        """With the adjoint of every matrix. The coefficients are not conjugated."""
        return self.mapped(self.shape[::-1], adjoint)

    def padded(self, shape: tuple[int, int], column: int = 0) -> "AffineMatrix":
        """As the block at the top, from `column` on, of dense matrices that are otherwise zero."""
        margins = (0, shape[0] - self.shape[0]), (column, shape[1] - self.shape[1] - column)
        return self.mapped(shape, lambda A: np.pad(to_dense(A), margins))

    def folded(self) -> "AffineMatrix":
        """The same sum, with each coefficient's numerical factor moved into its matrix."""
        splits = ((*term.coefficient.split_factor(), term.matrix) for term in self.terms)
        terms = (Term(rest, A if factor == 1 else factor * A) for factor, rest, A in splits)
        return AffineMatrix(self.shape, tuple(terms))

    @property
    def matrices(self) -> list[Matrix]:
        return [term.matrix for term in self.terms]

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(term.coefficient.variables for term in self.terms))

    def derivative(self, variable: str) -> "AffineMatrix":
        terms = (Term(c.derivative(variable), matrix) for c, matrix in self.terms)
        return AffineMatrix(self.shape, tuple(term for term in terms if term.coefficient))

    def weights(self, s: ArrayLike, sample: Mapping[str, ArrayLike]) -> Array:
        """The `coefficient_values` of the terms."""
        return coefficient_values([term.coefficient for term in self.terms], s, sample)

    def at(self, s: complex, sample: Mapping[str, float]) -> Matrix:
        """The matrix at one point. It is sparse if every term is."""
        return weighted_sum(self.shape, self.weights(s, sample), self.matrices)

    def stack(self, s: ArrayLike, sample: Mapping[str, ArrayLike]) -> Array:
        """Dense values at many points at once, of shape (…, rows, columns)."""
        if np.ndim(s) and not self.variables and not any(map(np.ndim, sample.values())):
            return np.tile(self._constant, (*np.shape(s), 1, 1))
        return self.weighted(self.weights(s, sample))

    @cached_property
    def _constant(self) -> Array:
        return self.weighted(self.weights(0, {}))

    def weighted(self, weights: Array) -> Array:
        """The dense sums with the given values (…, terms) of the coefficients."""
        points = weights.shape[:-1]
        values = weights.reshape(math.prod(points), len(self.terms)) @ self._dense_terms
        return values.reshape(points + self.shape)

    @cached_property
    def _dense_terms(self) -> Array:
        """One flattened matrix in each row."""
        dense = np.array([to_dense(matrix) for matrix in self.matrices])
        return dense.reshape(len(self.terms), math.prod(self.shape))

    def along(self, weights: Array, vectors: Array) -> Array:
        """The products (…, rows) with `vectors` (…, columns), each under its own `weights`."""
        shape = *vectors.shape[:-1], self.shape[0]
        parts = [
            (weights[..., i, None] * vectors).reshape(-1, self.shape[1]) @ A.T
            for i, A in enumerate(self.matrices)
        ]
        if not parts:
            return np.zeros(shape)
        return np.ascontiguousarray(sum(parts[1:], parts[0])).reshape(shape)

    def apply(self, weights: Array, block: Array, conjugate_transpose: bool = False) -> Array:
        """(Σ w_i A_i) @ block, or (Σ w_i A_i)ᴴ @ block, without forming the sum."""
        dtype = np.result_type(weights, block, *(matrix.dtype for matrix in self.matrices))
        result = np.zeros((self.shape[conjugate_transpose], block.shape[1]), dtype)
        for weight, matrix in zip(weights, self.matrices, strict=True):
            if weight and conjugate_transpose:
                result += np.conj(weight) * (adjoint(matrix) @ block)
            elif weight:
                result += weight * (matrix @ block)
        return result


def coefficient_values(
    coefficients: Sequence[Scalar], s: ArrayLike, sample: Mapping[str, ArrayLike]
) -> Array:
    """Their values, on a last axis after the broadcast shape of s and μ.

    They are real numbers if none has an imaginary part.
    """
    point: dict[str, Any] = {**sample, "s": s}
    for name, value in point.items():
        if not isinstance(value, _NUMBERS):
            return _values_on_grid(coefficients, point)
        point[name] = complex(value)
    # For single numbers, plain Python is several times faster than NumPy.
    try:
        values = [coefficient.at(point) for coefficient in coefficients]
    except (ArithmeticError, ValueError, KeyError):
        return _values_on_grid(coefficients, point)
    if not cmath.isfinite(sum(values)):
        return _values_on_grid(coefficients, point)
    real_parts = [value.real for value in values]
    return np.array(real_parts if real_parts == values else values)


def _values_on_grid(coefficients: Sequence[Scalar], grid: Mapping[str, ArrayLike]) -> Array:
    """The general case, which also names a coefficient that is not finite."""
    values = {name: np.asarray(value, complex) for name, value in grid.items()}
    shape = np.broadcast_shapes(*{value.shape for value in values.values()})
    weights = np.empty((*shape, len(coefficients)), complex)
    with np.errstate(all="ignore"):
        for index, coefficient in enumerate(coefficients):
            weights[..., index] = coefficient.evaluate(values)
    if not np.isfinite(weights).all():
        *place, index = np.argwhere(~np.isfinite(weights))[0]
        point = {name: np.broadcast_to(v, shape)[tuple(place)] for name, v in values.items()}
        raise NumericalError(
            f"the coefficient `{coefficients[index]}` is not finite at "
            f"{point_text({'s': point['s'], **point})}. Move the point."
        )
    return real_if_possible(weights)


def weighted_sum(
    shape: tuple[int, int], weights: Iterable[complex], matrices: Iterable[Matrix]
) -> Matrix:
    products = [weight * matrix for weight, matrix in zip(weights, matrices, strict=True)]
    return sum(products[1:], products[0]) if products else sp.csr_array(shape)


def _sum_with_factors(shape: tuple[int, int], terms: list[Term]) -> Matrix:
    factors = [term.coefficient.split_factor()[0] for term in terms]
    return weighted_sum(shape, factors, [term.matrix for term in terms])


def number_text(value: complex) -> str:
    """A number as a user would type it, to six digits."""
    if not value.imag:
        return f"{value.real + 0.0:g}"
    return f"{value.real:g}{value.imag:+g}i" if value.real else f"{value.imag:g}i"


def point_text(point: Mapping[str, complex]) -> str:
    return ", ".join(f"{name} = {number_text(value)}" for name, value in point.items())
