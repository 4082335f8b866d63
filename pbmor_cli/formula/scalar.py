"""Scalar functions of s, t and the parameters: arithmetic, values and exact derivatives.

A scalar is a sum of (number × monomial), and a monomial is a product of powers of atoms. Like
terms merge, which keeps high derivatives small. Products of sums are not multiplied out, because
that would lose digits to cancellation.
"""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError

_BRACKETS = ""


@dataclass(frozen=True)
class Atom:
    """A variable (no arguments), a function call, or a sum in brackets (no name)."""

    name: str
    arguments: tuple["Scalar", ...] = ()

    @cached_property
    def text(self) -> str:
        inner = [argument.text for argument in self.arguments]
        if self.name == "**" and inner:
            return f"(({inner[0]})**({inner[1]}))"
        return f"{self.name}({', '.join(inner)})" if inner else self.name

    @cached_property
    def variables(self) -> frozenset[str]:
        inner = (argument.variables for argument in self.arguments)
        return frozenset().union(*inner) if self.arguments else frozenset([self.name])

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if not self.arguments:
            return values[self.name]
        return FUNCTIONS[self.name].value(*(inner.evaluate(values) for inner in self.arguments))

    def derivative(self, variable: str) -> "Scalar":
        if not self.arguments:
            return ONE if self.name == variable else ZERO
        partials = FUNCTIONS[self.name].partials(*self.arguments)
        return total(
            partial * inner.derivative(variable)
            for partial, inner in zip(partials, self.arguments, strict=True)
        )

    def substitute(self, values: Mapping[str, "complex | Scalar"]) -> "Scalar":
        if not self.arguments:
            value = values.get(self.name, symbol(self.name))
            return value if isinstance(value, Scalar) else number(value)
        return call(self.name, *(inner.substitute(values) for inner in self.arguments))


Monomial: TypeAlias = tuple[tuple[Atom, float], ...]


@dataclass(frozen=True, eq=False, repr=False)
class Scalar:
    terms: tuple[tuple[complex, Monomial], ...]

    @cached_property
    def text(self) -> str:
        """A formula that parses back to the same function, valid in Python too."""
        summands = [_term_text(factor, monomial) for factor, monomial in self.terms]
        return " + ".join(summands).replace("+ -", "- ") or "0"

    def __repr__(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scalar) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Scalar") -> "Scalar":
        return total([self, other])

    def __neg__(self) -> "Scalar":
        return self * number(-1)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self + -other

    def __mul__(self, other: "Scalar") -> "Scalar":
        if self.constant is None and other.constant is None:
            self, other = self._as_one_term(), other._as_one_term()
        return _collect((a * b, _merge(x + y)) for a, x in self.terms for b, y in other.terms)

    def __truediv__(self, other: "Scalar") -> "Scalar":
        if other.constant:
            return _collect((factor / other.constant, rest) for factor, rest in self.terms)
        return self * other ** number(-1)

    def __pow__(self, exponent: "Scalar") -> "Scalar":
        power, base = exponent.constant, self.constant
        if power is None or power.imag:
            return call("**", self, exponent)
        power = power.real
        if base is not None:
            return number(_constant_power(base, power))
        factor, monomial = self._as_one_term().terms[0]
        if power != int(power) and (factor != 1 or len(monomial) > 1 or monomial[0][1] != 1):
            # (ab)^p is a^p b^p only for whole p: otherwise the branch can differ.
            factor, monomial = 1.0, ((Atom(_BRACKETS, (self,)), 1.0),)
        raised = _merge(tuple((atom, old * power) for atom, old in monomial))
        return _collect([(_constant_power(factor, power), raised)])

    def _as_one_term(self) -> "Scalar":
        return self if len(self.terms) == 1 else _from_atom(Atom(_BRACKETS, (self,)))

    @property
    def constant(self) -> complex | None:
        """The value, unless it depends on a variable."""
        if any(monomial for _, monomial in self.terms):
            return None
        return self.terms[0][0] if self.terms else 0.0

    def split_factor(self) -> tuple[complex, "Scalar"]:
        """(c, f) with self = c·f, and the same f for all multiples of one monomial."""
        return self._split

    @cached_property
    def _split(self) -> tuple[complex, "Scalar"]:
        if len(self.terms) != 1:
            return 1.0, self
        factor, monomial = self.terms[0]
        return factor, Scalar(((1.0, monomial),))

    def atoms(self) -> Iterator[Atom]:
        """Every atom, at any depth."""
        for _, monomial in self.terms:
            for atom, _ in monomial:
                yield atom
                for inner in atom.arguments:
                    yield from inner.atoms()

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(atom.name for atom in self.atoms() if not atom.arguments)

    @property
    def has_real_numbers(self) -> bool:
        parts = [self, *(inner for atom in self.atoms() for inner in atom.arguments)]
        return not any(factor.imag for part in parts for factor, _ in part.terms)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value for NumPy scalars or arrays, which broadcast. Real values stay real."""
        result: Any = 0.0
        for factor, monomial in self.terms:
            powers = (_power(atom.evaluate(values), power) for atom, power in monomial)
            result = result + math.prod(powers, start=factor)
        return result

    def at(self, point: Mapping[str, complex]) -> complex:
        """The value at one point of Python complex numbers, without NumPy's cost for each call.

        Where `evaluate` would give an infinity or NaN, this may raise as `cmath` does.
        """
        result = 0j
        for product, monomial in self.terms:
            for atom, power in monomial:
                if atom.arguments:
                    base = _ANALYTIC[atom.name](*[inner.at(point) for inner in atom.arguments])
                else:
                    base = point[atom.name]
                product *= base if power == 1 else cmath.sqrt(base) if power == 0.5 else base**power
            result += product
        return result

    def substitute(self, values: Mapping[str, "complex | Scalar"]) -> "Scalar":
        """The same function with some variables fixed or replaced."""
        return total(
            math.prod(
                (atom.substitute(values) ** number(power) for atom, power in monomial),
                start=number(factor),
            )
            for factor, monomial in self.terms
        )

    def derivative(self, variable: str) -> "Scalar":
        if variable not in self.variables:
            return ZERO
        return _collect(
            (factor * power * inner_factor, _merge((*monomial, (atom, -1.0), *inner)))
            for factor, monomial in self.terms
            for atom, power in monomial
            for inner_factor, inner in atom.derivative(variable).terms
        )


def number(value: complex) -> Scalar:
    return _collect([(value, ())])


def symbol(name: str) -> Scalar:
    return _from_atom(Atom(name))


def total(scalars: Iterable[Scalar]) -> Scalar:
    return _collect(term for scalar in scalars for term in scalar.terms)


def call(name: str, *arguments: Scalar) -> Scalar:
    """One of FUNCTIONS, applied. Constants fold."""
    if name == _BRACKETS:
        return arguments[0]
    if name == "sqrt":
        return arguments[0] ** number(0.5)
    constants = [argument.constant for argument in arguments]
    if None not in constants:
        return number(complex(apply_to_numbers(name, *constants)))
    if name == "**" and constants[1] is not None and not constants[1].imag:
        return arguments[0] ** arguments[1]
    return _from_atom(Atom(name, arguments))


def piecewise_linear(knots: Sequence[float], values: Sequence[float], x: Scalar) -> Scalar:
    """Straight lines through the points, and the end values outside: a hinge at each knot."""
    with np.errstate(all="ignore"):
        bends = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0).tolist()
    # Past the last knot the hinges would cancel only to rounding, which grows with x.
    inside = [call("max", x - number(knot), ZERO) for knot in knots]
    widths = [number(knots[-1] - knot) for knot in knots]
    hinges = (
        number(bend) * call("min", hinge, width)
        for bend, hinge, width in zip(bends[:-1], inside, widths, strict=False)
    )
    return total([number(values[0]), *hinges])


def apply_to_numbers(name: str, *arguments: Any) -> Array:
    """A function's value, in real arithmetic unless that leaves the function's domain."""
    function = FUNCTIONS[name].value
    if name in SIGNAL_FUNCTIONS - {"abs"} and any(map(np.iscomplexobj, arguments)):
        raise InputError(f"{name} needs real arguments.")
    with np.errstate(all="ignore"):
        result = function(*arguments)
        if np.isnan(result).any():
            result = function(*(np.asarray(argument, complex) for argument in arguments))
    return np.asarray(result)


def _from_atom(atom: Atom) -> Scalar:
    return Scalar(((1.0, ((atom, 1.0),)),))


def _collect(terms: Iterable[tuple[complex, Monomial]]) -> Scalar:
    factors: dict[Monomial, complex] = {}
    for factor, monomial in terms:
        factors[monomial] = factors.get(monomial, 0.0) + factor
    if not all(map(cmath.isfinite, factors.values())):
        raise InputError("the value is not finite. Look for an overflow or a division by zero.")
    kept = [(c if c.imag else float(c.real), monomial) for monomial, c in factors.items() if c]
    return Scalar(tuple(sorted(kept, key=lambda term: _term_text(1.0, term[1]))))


def _merge(powers: Monomial) -> Monomial:
    merged: dict[Atom, float] = {}
    for atom, power in powers:
        merged[atom] = merged.get(atom, 0.0) + power
    if not all(map(math.isfinite, merged.values())):
        raise InputError("an exponent is not finite.")
    kept = [(atom, power) for atom, power in merged.items() if power]
    return tuple(sorted(kept, key=lambda pair: (bool(pair[0].arguments), pair[0].text)))


def _constant_power(base: complex, power: float) -> complex:
    if power == 0.5:
        return cmath.sqrt(base)
    try:
        return base**power
    except (OverflowError, ZeroDivisionError):
        return math.inf


def _power(base: Any, power: float) -> Any:
    if power == 1:
        return base
    if power in (3, 4) and isinstance(base, np.ndarray) and base.dtype.kind == "f":
        square = base * base  # many times faster than the general power
        return square * (base if power == 3 else square)
    return np.sqrt(base) if power == 0.5 else np.power(base, power)


def _number_text(value: complex) -> str:
    if not value.imag:
        return repr(value.real).removesuffix(".0")
    imaginary = f"{_number_text(value.imag)}j"
    return f"({_number_text(value.real)} + {imaginary})" if value.real else imaginary


def _term_text(factor: complex, monomial: Monomial) -> str:
    powers = [atom.text + ("" if p == 1 else f"**{_number_text(p)}") for atom, p in monomial]
    if powers and factor in (1, -1):
        return ("-" if factor == -1 else "") + "*".join(powers)
    return "*".join([_number_text(factor), *powers])


class Function(NamedTuple):
    value: Callable[..., Any]
    partials: Callable[..., list[Scalar]]


ZERO, ONE = number(0), number(1)
FUNCTIONS = {
    _BRACKETS: Function(lambda x: x, lambda x: [ONE]),
    "**": Function(np.power, lambda x, y: [y * x ** (y - ONE), call("log", x) * x**y]),
    "exp": Function(np.exp, lambda x: [call("exp", x)]),
    "log": Function(np.log, lambda x: [ONE / x]),
    "sqrt": Function(np.sqrt, lambda x: [number(0.5) / call("sqrt", x)]),
    "sin": Function(np.sin, lambda x: [call("cos", x)]),
    "cos": Function(np.cos, lambda x: [-call("sin", x)]),
    "tan": Function(np.tan, lambda x: [ONE + call("tan", x) ** number(2)]),
    "sinh": Function(np.sinh, lambda x: [call("cosh", x)]),
    "cosh": Function(np.cosh, lambda x: [call("sinh", x)]),
    "tanh": Function(np.tanh, lambda x: [ONE - call("tanh", x) ** number(2)]),
    "abs": Function(np.abs, lambda x: [call("sign", x)]),
    "sign": Function(np.sign, lambda x: [ZERO]),
    "step": Function(lambda x: np.heaviside(x, 1.0), lambda x: [ZERO]),
    "min": Function(np.minimum, lambda x, y: [call("step", y - x), ONE - call("step", y - x)]),
    "max": Function(np.maximum, lambda x, y: [call("step", x - y), ONE - call("step", x - y)]),
}
# Not analytic, so they may act on t and on constants but not on s or a parameter of the model.
SIGNAL_FUNCTIONS = frozenset({"abs", "sign", "step", "min", "max"})
_ANALYTIC: dict[str, Callable[..., complex]] = {
    _BRACKETS: complex,
    "**": pow,
    **{name: getattr(cmath, name) for name in FUNCTIONS if hasattr(cmath, name)},
}
