"""A coefficient as a sum of c(μ) · s^k · exp(−τ(μ) s), the form that has a meaning in time."""

import cmath
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache, reduce
from typing import TypeAlias

from pbmor_cli import limits
from pbmor_cli.errors import InputError, located
from pbmor_cli.formula.scalar import ONE, ZERO, Atom, Scalar, call, number, symbol

# (k, τ) → c, with the parameters μ left free, and at one sample of them.
Expansion: TypeAlias = dict[tuple[int, Scalar], Scalar]
Quasipolynomial: TypeAlias = dict[tuple[int, float], complex]
_PLAIN = (0, ZERO)


class NoTimeDomainForm(InputError):
    """A coefficient, such as sqrt(s), that is not made of derivatives and delays."""

    @staticmethod
    def of(coefficient: Scalar) -> "NoTimeDomainForm":
        return NoTimeDomainForm(
            f"the coefficient `{coefficient}` has no form in time. "
            "It must be a sum of c * s**k * exp(-tau*s)."
        )


def quasipolynomial(coefficient: Scalar, sample: Mapping[str, float]) -> Quasipolynomial:
    """Expand a coefficient at one parameter sample. Every delay τ is real and at least zero."""
    # A power such as s**mu has such a form only once the parameter has a value.
    if (parts := expansion(coefficient)) is None:
        parts = expansion(substituted(coefficient, sample))
    terms = [(k, _at(tau, sample), _at(c, sample)) for (k, tau), c in (parts or {}).items()]
    if parts is None or any(c and delay.imag for _, delay, c in terms):
        raise NoTimeDomainForm.of(coefficient)
    result: Quasipolynomial = {}
    for k, delay, c in terms:
        result[k, delay.real] = result.get((k, delay.real), 0.0) + c
    if any(c and delay < 0 for (_, delay), c in result.items()):
        raise NoTimeDomainForm(
            f"the coefficient `{coefficient}` looks into the future. Write a delay as exp(-tau*s)."
        )
    return {key: c if c.imag else c.real for key, c in result.items() if c}


@lru_cache(maxsize=1024)
def expansion(coefficient: Scalar) -> Expansion | None:
    """With the parameters left free, or None if there is none. The result is shared."""
    try:
        return _expand(coefficient)
    except NoTimeDomainForm:
        return None


def delayed_derivative(k: int, delay: Scalar) -> Scalar:
    """s^k exp(−delay s): what the key (k, delay) of an expansion stands for."""
    s = symbol("s")
    return s ** number(k) * call("exp", -delay * s)


def substituted(scalar: Scalar, sample: Mapping[str, float]) -> Scalar:
    """With the values of `sample` put in, or an error that names the formula."""
    if scalar.variables.isdisjoint(sample):
        return scalar
    with located(f"`{scalar}`"):
        return scalar.substitute(sample)


def _at(scalar: Scalar, sample: Mapping[str, float]) -> complex:
    # Substitution is ten times slower, but says what is wrong.
    with suppress(ArithmeticError, ValueError, KeyError):
        if cmath.isfinite(quick := scalar.at({name: complex(x) for name, x in sample.items()})):
            return quick
    value = substituted(scalar, sample).constant
    if value is None:
        raise InputError(f"`{scalar}` needs a value for every parameter.")
    return value


def _expand(scalar: Scalar) -> Expansion:
    """Multiply out the factors that hold s. The others keep their form, and so their digits."""
    if "s" not in scalar.variables:
        return _sum([(_PLAIN, scalar)])
    products = []
    for factor, monomial in scalar.terms:
        constant = tuple(pair for pair in monomial if not _holds_s(pair[0]))
        powers = (_raise(_expand_atom(atom), power) for atom, power in monomial if _holds_s(atom))
        products.append(reduce(_multiply, powers, {_PLAIN: Scalar(((factor, constant),))}))
    return _sum(item for product in products for item in product.items())


def _holds_s(atom: Atom) -> bool:
    if not atom.arguments:
        return atom.name == "s"
    return any("s" in inner.variables for inner in atom.arguments)


def _expand_atom(atom: Atom) -> Expansion:
    if not atom.arguments:
        return {(1, ZERO): ONE}
    inner = _expand(atom.arguments[0])
    if not atom.name:
        return inner
    offset, slope = inner.pop(_PLAIN, ZERO), inner.pop((1, ZERO), ZERO)
    if atom.name != "exp" or inner:
        raise NoTimeDomainForm
    return {(0, -slope): call("exp", offset)}


def _raise(base: Expansion, power: float) -> Expansion:
    if power != int(power):
        raise NoTimeDomainForm
    if power > 0:
        limits.POWER.check(power, "a coefficient")
        return reduce(_multiply, [base] * int(power))
    if len(base) != 1 or any(k for k, _ in base):
        raise NoTimeDomainForm
    return {(0, delay * number(power)): c ** number(power) for (_, delay), c in base.items()}


def _multiply(left: Expansion, right: Expansion) -> Expansion:
    limits.FORMULA_TERMS.check(len(left) * len(right), "a coefficient, multiplied out,")
    return _sum(
        ((j + k, first + second), a * b)
        for (j, first), a in left.items()
        for (k, second), b in right.items()
    )


def _sum(items: Iterable[tuple[tuple[int, Scalar], Scalar]]) -> Expansion:
    total: Expansion = {}
    for key, c in items:
        total[key] = total.get(key, ZERO) + c
    return {key: c for key, c in total.items() if c}
