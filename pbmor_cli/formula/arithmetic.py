"""What the operators and elementary functions mean for scalars and affine matrices."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, adjoint, shape_text, to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import ONE, Scalar, apply_to_numbers, call, number, total

Value: TypeAlias = Scalar | AffineMatrix

NO_INVERSE = "There is no inverse: keep the matrix on the left side of the equation, as E or M."


class ShapeMismatch(InputError):
    """Two operands that do not fit. The interpreter, which knows their names, words it."""

    def __init__(self, transpose_fits: bool) -> None:
        self.transpose_fits = transpose_fits


def as_scalar(value: Value) -> Scalar | None:
    """A scalar, or the entry of a 1 × 1 matrix, which is how MATLAB stores a number."""
    if isinstance(value, Scalar):
        return value
    if value.shape != (1, 1):
        return None
    return total(h * number(to_dense(matrix).item()) for h, matrix in value.terms)


def as_matrix(value: Value) -> AffineMatrix:
    if isinstance(value, AffineMatrix):
        return value
    return AffineMatrix.constant(np.ones((1, 1))).scaled(value)


def add(left: Value, right: Value) -> Value:
    if isinstance(left, Scalar):
        return left + right if isinstance(right, Scalar) else add(right, left)
    if isinstance(right, Scalar):
        if right and 1 not in left.shape:
            raise InputError("a scalar cannot be added to a matrix. Multiply it by eye(n).")
        return left + AffineMatrix.constant(np.ones(left.shape)).scaled(right) if right else left
    if left.shape != right.shape:
        raise ShapeMismatch(transpose_fits=left.shape == right.shape[::-1])
    return left + right


def negate(value: Value) -> Value:
    return multiply(number(-1), value)


def multiply(left: Value, right: Value) -> Value:
    for first, second in ((left, right), (right, left)):
        if (factor := as_scalar(first)) is not None:
            return factor * second if isinstance(second, Scalar) else second.scaled(factor)
    left, right = as_matrix(left), as_matrix(right)
    if left.shape == right.shape and 1 in left.shape:
        return termwise_product(left.shape, left, right, lambda v, w: to_dense(v) * to_dense(w))
    raise InputError(
        "`*` between two matrices is ambiguous. Write `@` for the matrix product. "
        "Only two vectors of one shape are multiplied entry by entry."
    )


def divide(left: Value, right: Value) -> Value:
    if (divisor := as_scalar(right)) is not None:
        return left / divisor if isinstance(left, Scalar) else left.scaled(ONE / divisor)
    if isinstance(left, AffineMatrix) and not (
        1 in left.shape and left.shape in ((1, 1), as_matrix(right).shape)
    ):
        raise InputError("cannot divide one matrix by another.")
    if 1 not in as_matrix(right).shape:
        raise InputError(f"cannot divide by a matrix. {NO_INVERSE}")
    return multiply(left, power(right, number(-1)))


def power(base: Value, exponent: Value) -> Value:
    size = exponent.constant if isinstance(exponent, Scalar) else None
    limits.POWER.check(abs(size or 0), "the power")
    return elementary("**", base, exponent)


def elementary(function: str, *arguments: Value) -> Value:
    """A function of scalars, or of constant vectors entry by entry."""
    scalars = [scalar for scalar in map(as_scalar, arguments) if scalar is not None]
    if len(scalars) == len(arguments):
        return call(function, *scalars)
    vectors = [constant_vector(function, argument) for argument in arguments]
    if len({vector.shape for vector in vectors} - {(1, 1)}) > 1:
        raise InputError(f"the vectors given to {function} differ in shape.")
    return AffineMatrix.constant(apply_to_numbers(function, *vectors))


def constant_vector(function: str, value: Value) -> Array:
    matrix = as_matrix(value)
    if 1 not in matrix.shape:
        advice = " Write a matrix power as A @ A." if function == "**" else ""
        raise InputError(
            f"`{function}` acts on scalars and vectors, not a {shape_text(matrix)} matrix.{advice}"
        )
    if matrix.variables:
        raise InputError(
            f"`{function}` acts on a vector only if no argument depends on s or a parameter: "
            "a model is a sum of (scalar function) × (constant matrix)."
        )
    return to_dense(matrix.at(0, {}))


def transpose(value: Value) -> Value:
    if isinstance(value, Scalar):
        return value
    return value.mapped(value.shape[::-1], lambda A: canonical(A.T))


def conjugate_transpose(value: Value) -> Value:
    matrix = as_matrix(value).folded()
    if matrix.variables:
        raise InputError("`.H` needs a constant matrix. Move s and the parameters outside it.")
    result = matrix.mapped(matrix.shape[::-1], lambda A: canonical(adjoint(A)))
    scalar = as_scalar(result)
    return result if scalar is None else scalar


def matrix_product(left: Value, right: Value) -> Value:
    if isinstance(left, Scalar) or isinstance(right, Scalar):
        raise InputError("`@` needs two matrices. Multiply by a scalar with `*`.")
    if left.shape[1] != right.shape[0]:
        raise ShapeMismatch(transpose_fits=bool(set(left.shape) & set(right.shape)))
    return termwise_product((left.shape[0], right.shape[1]), left, right, checked_product)


def termwise_product(
    shape: tuple[int, int],
    left: AffineMatrix,
    right: AffineMatrix,
    product: Callable[[Matrix, Matrix], Matrix],
) -> AffineMatrix:
    """A bilinear `product` of matrices, extended to affine sums."""
    limits.FORMULA_TERMS.check(len(left.terms) * len(right.terms), "the product")
    terms = (Term(g * h, canonical(product(A, B))) for g, A in left.terms for h, B in right.terms)
    return AffineMatrix.collect(shape, terms)


def checked_product(A: Matrix, B: Matrix) -> Matrix:
    size = A.shape[0] * B.shape[1]
    if isinstance(A, np.ndarray) and isinstance(B, np.ndarray):
        limits.DENSE_ENTRIES.check(size, "the product")
        return A @ B
    if 1 in (A.shape[0], B.shape[1]):
        return A @ B
    A, B = sp.csr_array(A), sp.csr_array(B)
    products = np.diff(B.indptr)[A.indices].sum(dtype=float)
    limits.NONZEROS.check(min(size, products), "the product")
    if B.shape[1] <= max(B.nnz, *A.shape):
        return A @ B
    # SciPy's work arrays are as long as a row, and a quadratic form has n² columns.
    used, columns = np.unique(B.indices, return_inverse=True)
    C = A @ sp.csr_array((B.data, columns, B.indptr), (B.shape[0], len(used)))
    return sp.csr_array((C.data, used[C.indices], C.indptr), (A.shape[0], B.shape[1]))


def canonical(matrix: Matrix) -> Matrix:
    return matrix if isinstance(matrix, np.ndarray) else sp.csr_array(matrix)


OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "+": add,
    "-": lambda left, right: add(left, negate(right)),
    "*": multiply,
    "/": divide,
    "**": power,
    "@": matrix_product,
}
