"""A syntax tree to its value: a scalar function or an affine matrix."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pbmor_cli import limits
from pbmor_cli.arrays import entries, shape_text, to_dense
from pbmor_cli.errors import InputError, suggestion
from pbmor_cli.formula import arithmetic
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.arithmetic import OPERATORS, ShapeMismatch, Value, as_matrix, as_scalar
from pbmor_cli.formula.builders import BUILDERS
from pbmor_cli.formula.parser import (
    LIST,
    RANGE,
    SLICE,
    Call,
    Literal,
    Name,
    Node,
    Operations,
    parse,
)
from pbmor_cli.formula.scalar import FUNCTIONS, Scalar, number, piecewise_linear, symbol
from pbmor_cli.formula.slicing import sliced

_UNARY = {"-": arithmetic.negate, ".T": arithmetic.transpose, ".H": arithmetic.conjugate_transpose}
ELEMENTARY = [name for name in FUNCTIONS if name.isalpha()]
_NAME_HINTS = {
    "i": "Write the imaginary unit as 1i.",
    "j": "Write the imaginary unit as 1j.",
    "π": "Write pi.",
    **dict.fromkeys(("inf", "Inf", "nan", "NaN"), "Every number must be finite."),
    "end": "`end` belongs in a slice, as in A[2:end, :].",
    "e": "Write exp(x) for a power of e.",
    "s": "The frequency s belongs in the model only.",
    "t": "Time t belongs in simulation.input only.",
    "x": "The state x belongs in model.nonlinear only.",
    "x_dot": "The velocity x_dot belongs in model.nonlinear only.",
    "u": "The inputs u belong in model.nonlinear only.",
}

Operand = TypeVar("Operand")


@dataclass(frozen=True)
class Scope:
    """The names that a formula can use, and functions that read their own arguments."""

    names: Mapping[str, Value] = field(default_factory=dict)
    special_forms: Mapping[str, Callable[[Call, "Scope"], Value]] = field(default_factory=dict)

    def with_variables(self, *variables: str) -> "Scope":
        return Scope({**self.names, **{v: symbol(v) for v in variables}}, self.special_forms)

    def evaluate(self, formula: str | Node) -> Value:
        with np.errstate(all="ignore"):
            value = self._value(parse(formula) if isinstance(formula, str) else formula)
        if not isinstance(value, Scalar) and not all(
            np.isfinite(entries(matrix)).all() for matrix in value.matrices
        ):
            raise InputError("the matrix has entries that are NaN or infinite.")
        for coefficient in _coefficients(value):
            # Names can nest a coefficient past the limits, and a stored one must parse again.
            parse(coefficient.text)
        return value

    def scalar(self, formula: str | Node) -> Scalar:
        value = self.evaluate(formula)
        if (scalar := as_scalar(value)) is None:
            raise InputError(f"expected a scalar, not a {shape_text(value)} matrix.")
        return scalar

    def constant(self, formula: str | Node) -> complex:
        scalar = self.scalar(formula)
        if scalar.constant is None:
            raise InputError(f"expected a number, but this depends on {min(scalar.variables)}.")
        return scalar.constant

    def items(self, node: Node) -> list[Value]:
        """The values of a list in brackets, or the entries of a constant vector."""
        if isinstance(node, Call) and node.function == LIST:
            return [self.evaluate(item) for item in node.arguments]
        vector = as_matrix(self.evaluate(node))
        if vector.variables or 1 not in vector.shape:
            raise InputError(f"expected a list in [brackets], not {_describe(node)}.")
        limits.FORMULA_TERMS.check(max(vector.shape), "the list")
        return [number(entry) for entry in to_dense(vector.at(0, {})).ravel().tolist()]

    def table(self, node: Call) -> Callable[[Scalar], Scalar]:
        """The function that table(x, [knots], [values]) applies to x."""
        if len(node.arguments) != 3 or node.keywords:
            raise InputError("write table(x, [300, 400, 600], [14.9, 16.6, 19.8]).")
        knots, values = (self.real_numbers(each, "table") for each in node.arguments[1:])
        if len(knots) != len(values) or len(knots) < 2:
            raise InputError(
                f"table needs two lists of one length, at least 2, not {len(knots)} and "
                f"{len(values)}."
            )
        limits.TABLE_POINTS.check(len(knots), "table")
        if any(a >= b for a, b in pairwise(knots)):
            raise InputError("the first list of table must increase.")
        return partial(piecewise_linear, knots, values)

    def real_numbers(self, node: Node, function: str) -> list[float]:
        scalars = [as_scalar(item) for item in self.items(node)]
        constants = [None if scalar is None else scalar.constant for scalar in scalars]
        if any(value is None or value.imag for value in constants):
            raise InputError(f"the values of {function} must be real constants.")
        return [value.real for value in constants if value is not None]

    def _value(self, node: Node) -> Value:
        match node:
            case Literal(str() | bool()):
                raise InputError(f"expected a number or a matrix, not {node.value!r}.")
            case Literal(float() | complex() as literal):
                return number(literal)
            case Name(name):
                return self._look_up(name)
            case Operations():
                return folded(node, self._value, operation)
            case Call():
                return _within_limits(self._call(node))
        raise TypeError(node)

    def _look_up(self, name: str) -> Value:
        if name in self.names:
            return self.names[name]
        if name == "pi":
            return number(math.pi)
        advice = _NAME_HINTS.get(name) or suggestion(name, [*self.names, "pi"])
        raise InputError(f"unknown name '{name}'. {advice}")

    def _call(self, node: Call) -> Value:
        name = node.function
        if name in self.special_forms:
            return self.special_forms[name](node, self)
        if name == SLICE:
            matrix, *indices = node.arguments
            return sliced(as_matrix(self._value(matrix)), indices, self._index)
        if name == "table":
            return _tabulated(self.table(node), self._value(node.arguments[0]))
        self.check_function(name)
        if node.keywords:
            raise InputError(f"{name} takes no keyword '{node.keywords[0][0]}'.")
        return self.apply(name, [self._value(argument) for argument in node.arguments])

    def check_function(self, name: str) -> None:
        if name in (LIST, RANGE):
            raise InputError(
                "a list or range in a formula belongs in a slice or in interpolate. Give a list of "
                "rows as an entry of `matrices`, or use hstack and vstack."
            )
        known = [*ELEMENTARY, *BUILDERS, *self.special_forms, "table"]
        if name not in (*_UNARY, *known):
            advice = suggestion(name, known)
            if name in self.names:
                advice = f"Write a product with *, and a slice as {name}[1:2, 3]."
            advice = arithmetic.NO_INVERSE if name in ("inv", "pinv", "solve") else advice
            raise InputError(f"unknown function '{name}'. {advice}")

    def apply(self, name: str, arguments: list[Value]) -> Value:
        if name in _UNARY:
            return _UNARY[name](*arguments)
        if name in BUILDERS:
            check_arguments(name, BUILDERS[name], arguments)
            return BUILDERS[name](*arguments)
        check_arguments(name, FUNCTIONS[name].partials, arguments)
        return arithmetic.elementary(name, *arguments)

    def _index(self, node: Node, end: int) -> Value:
        return Scope({**self.names, "end": number(end)}, self.special_forms)._value(node)


def folded(
    node: Operations,
    value: Callable[[Node], Operand],
    combine: Callable[[str, Operand, Operand], Operand],
) -> Operand:
    """The operations from left to right. An error of shape names its operands."""
    left, left_name = value(node.first), _describe(node.first)
    for operator, operand in node.rest:
        right = value(operand)
        try:
            left = combine(operator, left, right)
        except ShapeMismatch as mismatch:
            hint = " A transpose (.T) would fit." if mismatch.transpose_fits else ""
            raise InputError(
                f"shapes do not fit `{operator}`: {left_name} is {shape_text(left)} and "
                f"{_describe(operand)} is {shape_text(right)}.{hint}"
            ) from None
        left_name = f"{left_name} {operator} {_describe(operand)}"[-80:]
    return left


def operation(operator: str, left: Value, right: Value) -> Value:
    return _within_limits(OPERATORS[operator](left, right))


def _tabulated(function: Callable[[Scalar], Scalar], value: Value) -> Value:
    if (scalar := as_scalar(value)) is not None:
        return function(scalar)
    if np.iscomplexobj(vector := arithmetic.constant_vector("table", value)):
        raise InputError("table needs real arguments.")
    return AffineMatrix.constant(function(symbol("x")).evaluate({"x": vector}) + 0 * vector)


def check_arguments(
    name: str, function: Callable[..., object], arguments: Sequence[object]
) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments)
    except TypeError:
        usage = f"{name}({', '.join(signature.parameters)})"
        raise InputError(f"wrong number of arguments: write {usage}.") from None


def _coefficients(value: Value) -> list[Scalar]:
    return [value] if isinstance(value, Scalar) else [term.coefficient for term in value.terms]


def _within_limits(value: Value) -> Value:
    for coefficient in _coefficients(value):
        limits.FORMULA_LENGTH.check(len(coefficient.text), "a coefficient, written out,")
        powers = (abs(power) for _, monomial in coefficient.terms for _, power in monomial)
        limits.POWER.check(max(powers, default=0), "the power")
    return value


def _describe(node: Node) -> str:
    """An operand, in few enough characters for a message."""
    match node:
        case Name(text):
            return text
        case Literal(value):
            return str(value).removesuffix(".0")
        case Call("-", (operand,)):
            return f"-{_describe(operand)}"
        case Call(".T" | ".H" as suffix, (operand,)):
            return _describe(operand) + suffix
        case Call(function, (matrix, *_)) if function == SLICE:
            return f"{_describe(matrix)}[…]"
        case Call(function):
            return f"{function}(…)"
    rest = "".join(f" {operator} {_describe(operand)}" for operator, operand in node.rest[:3])
    return f"({_describe(node.first)}{rest}{' …' if len(node.rest) > 3 else ''})"
