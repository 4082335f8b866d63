"""A syntax tree that can hold x, x_dot and u, to its value. The rest is left to a `Scope`."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import shape_text
from pbmor_cli.errors import InputError
from pbmor_cli.formula import state_function as algebra
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.arithmetic import (
    ShapeMismatch,
    Value,
    as_matrix,
    as_scalar,
    elementary,
    negate,
)
from pbmor_cli.formula.builders import diag
from pbmor_cli.formula.interpreter import ELEMENTARY, Scope, check_arguments, folded, operation
from pbmor_cli.formula.parser import SLICE, Call, Name, Node, Operations, children
from pbmor_cli.formula.scalar import FUNCTIONS, ONE, Scalar, call, number
from pbmor_cli.formula.slicing import sliced
from pbmor_cli.formula.state_function import StateFunction

_ENTRYWISE = {"*": operator.mul, "/": operator.truediv, "**": operator.pow}
_ADVICE = {
    "diag": "Write v * w for diag(v) @ w.",
    **dict.fromkeys((".T", ".H"), "Write ones(1, n) @ (v * w) for v.T @ w."),
}


class Kronecker(NamedTuple):
    """A product of columns that waits for its matrix, as only the entries that it meets count."""

    factors: tuple[StateFunction, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(factor.rows for factor in self.factors), 1


Operand: TypeAlias = Value | StateFunction | Kronecker


@dataclass(frozen=True)
class StateScope:
    """`names` holds x, x_dot, u and the definitions that use them."""

    scope: Scope
    names: Mapping[str, Operand]

    def evaluate(self, node: Node) -> Operand:
        match node:
            case Name(name) if name in self.names:
                return self.names[name]
            case Operations():
                return folded(node, self.evaluate, _operation)
            case Call() if node.function in ("-", *ELEMENTARY, "table") or _mentions(
                node, self.names
            ):
                return self._call(node)
        return self.scope.evaluate(node)

    def _index(self, node: Node, end: int) -> Value:
        index = StateScope(self.scope, {**self.names, "end": number(end)}).evaluate(node)
        if not isinstance(index, Value):
            raise InputError("an index cannot depend on x, x_dot or u.")
        return index

    def _call(self, node: Call) -> Operand:
        name = node.function
        if node.keywords:
            raise InputError(f"{name} takes no keyword '{node.keywords[0][0]}'.")
        if name == "table":
            function = self.scope.table(node)
            if _needs_rows([argument := self.evaluate(node.arguments[0])]):
                return algebra.entrywise(function, column(argument))
            return self.scope.evaluate(node)
        if name == SLICE:
            if isinstance(whole := self.evaluate(node.arguments[0]), Value):
                return sliced(as_matrix(whole), node.arguments[1:], self._index)
            value = column(whole)
            places = AffineMatrix.constant(np.arange(value.rows)[:, None])
            picked = sliced(places, node.arguments[1:], self._index).matrices[0]
            if picked.shape[1] > 1:
                raise InputError("a vector that depends on x or u has only one column.")
            matrix = algebra.selection(np.ravel(picked), value.rows)
            return algebra.mapped(AffineMatrix.constant(matrix), value)
        self.scope.check_function(name)
        if name in self.scope.special_forms:
            raise _cannot_act(name)
        values = [self.evaluate(argument) for argument in node.arguments]
        if name == "-":
            return _negated(*values)
        plain = [value for value in values if isinstance(value, Value)]
        if name not in ELEMENTARY and len(plain) == len(values):  # as in ones(rows(x), 1)
            return self.scope.apply(name, plain)
        if name == "kron":
            each = (x.factors if isinstance(x, Kronecker) else (column(x),) for x in values)
            return Kronecker(sum(each, ()))
        if name == "vstack":
            return algebra.stacked(list(map(column, values)))
        if name in ELEMENTARY:
            check_arguments(name, FUNCTIONS[name].partials, values)
            return _entrywise(name, partial(call, name), values)
        if name in ("rows", "columns"):
            return self.scope.apply(name, [AffineMatrix(_shape(value)) for value in values])
        raise _cannot_act(name)


def column(value: Operand) -> StateFunction:
    """Any operand that is a column or a scalar, as a function of the state."""
    if isinstance(value, StateFunction):
        return value
    if isinstance(value, Kronecker):
        remedy = "Put its matrix right before it, as in H @ kron(x, x)."
        limits.KRONECKER_ENTRIES.check(size := value.shape[0], "kron", remedy)
        everything = AffineMatrix.constant(sp.eye_array(size, format="csr"))
        return algebra.multilinear(everything, value.factors)
    if (matrix := as_matrix(value)).shape[1] != 1:
        raise InputError(
            f"a {shape_text(matrix)} matrix cannot act entry by entry on what depends on x or u. "
            "Write `@` for the matrix product."
        )
    return algebra.lifted(matrix)


def _cannot_act(name: str) -> InputError:
    advice = _ADVICE.get(name, "They can stand in sums, products, functions, kron and vstack.")
    return InputError(f"`{name}` cannot act on what depends on x, x_dot or u. {advice}")


def _mentions(node: Node, names: Mapping[str, Operand]) -> bool:
    if isinstance(node, Call) and node.function == "load":  # whose names are those of files
        return False
    is_one = isinstance(node, Name) and node.text in names
    return is_one or any(_mentions(child, names) for child in children(node))


def _shape(value: Operand) -> tuple[int, int]:
    return (value if isinstance(value, StateFunction | Kronecker) else as_matrix(value)).shape


def _negated(value: Operand) -> Operand:
    if isinstance(value, StateFunction | Kronecker):
        return algebra.negated(column(value))
    return negate(value)


def _operation(symbol: str, left: Operand, right: Operand) -> Operand:
    if isinstance(left, Value) and isinstance(right, Value):
        if symbol in ("/", "**") and _needs_rows([left, right][symbol == "/" :]):
            return _entrywise(symbol, _ENTRYWISE[symbol], [left, right])
        return operation(symbol, left, right)
    if symbol == "@":
        return _matrix_product(left, right)
    operands = column(left), column(right)
    if len({each.rows for each in operands} - {1}) > 1:
        raise ShapeMismatch(transpose_fits=False)
    if symbol in ("+", "-"):
        first, second = operands
        return algebra.added(first, second if symbol == "+" else algebra.negated(second))
    if symbol == "/" and (isinstance(right, Value) or operands[1].rows == 1):
        return _operation("*", left, _operation("**", right, -ONE))
    if symbol == "*":
        return _product(left, right)
    if symbol == "**" and isinstance(right, Value) and (power := as_scalar(right)) is not None:
        limits.POWER.check(abs(power.constant or 0), "the power")
    return algebra.entrywise(_ENTRYWISE[symbol], *operands)


def _product(left: Operand, right: Operand) -> StateFunction:
    """Entry by entry. A constant column goes into F, and a single entry into each g."""
    for factor, other in (left, right), (right, left):
        if isinstance(factor, AffineMatrix) and factor.shape[0] > 1:
            value = column(other)
            return algebra.mapped(factor if value.rows == 1 else as_matrix(diag(factor)), value)
    values = sorted((column(left), column(right)), key=lambda x: (x.rows, bool(x.arguments)))
    if values[0].rows == 1:
        return algebra.scaled(values[1], values[0])
    return algebra.entrywise(operator.mul, *values)


def _matrix_product(left: Operand, right: Operand) -> StateFunction:
    if not isinstance(left, AffineMatrix):
        raise InputError(
            "`@` needs a constant matrix on its left. Write `*` to multiply entry by entry."
        )
    if left.shape[1] != (rows := _shape(right)[0]):
        raise ShapeMismatch(transpose_fits=left.shape[0] == rows)
    if isinstance(right, Kronecker):
        return algebra.multilinear(left, right.factors)
    return algebra.mapped(left, column(right))


def _needs_rows(values: Sequence[Operand]) -> bool:
    """Whether a function of these is no sum of (scalar function) × (constant matrix)."""
    plain = [as_matrix(value) for value in values if isinstance(value, Value)]
    return len(plain) < len(values) or (
        any(x.variables for x in plain) and any(x.shape[0] > 1 == x.shape[1] for x in plain)
    )


def _entrywise(name: str, function: Callable[..., Scalar], values: Sequence[Operand]) -> Operand:
    if not _needs_rows(values):
        return elementary(name, *(value for value in values if isinstance(value, Value)))
    columns = list(map(column, values))
    if len({each.rows for each in columns} - {1}) > 1:
        raise InputError(f"the vectors given to {name} differ in shape.")
    return algebra.entrywise(function, *columns)
