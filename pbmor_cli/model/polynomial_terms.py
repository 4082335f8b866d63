"""The exact compression of a projected polynomial term.

Wᵀ F ((G₁ V x) ∘ (G₂ V x)) is a quadratic form in the r reduced coordinates. So it is T (x_i x_j)
over the r (r + 1) / 2 pairs i ≤ j, whatever the number of rows was, and likewise for any degree.
That is again a summand, whose arguments only pick coordinates.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.formula.scalar import ONE, Monomial, Scalar, number, symbol
from pbmor_cli.formula.state_function import CONSTANT, Argument, selection
from pbmor_cli.model.nonlinear import Summand, argument_names

# Beyond it the products outnumber the rows that sampling would need, at any useful order.
_HIGHEST_DEGREE = 4
# The products of this many entries (32 MB) are formed at once.
_BLOCK_ENTRIES = 4_000_000


class _Term(NamedTuple):
    """coefficient(μ) · weight(constant arguments) · the product of the arguments `factors`."""

    coefficient: Scalar
    weight: Scalar
    factors: tuple[str, ...]


def compressed(summand: Summand, most_rows: float = math.inf) -> tuple[Summand, ...] | None:
    """Summands in products of coordinates that add up to this one, one for each kind of product.

    None unless it is a polynomial of low degree whose parameters can be taken out of the rows, and
    whose products number `most_rows` at most.
    """
    if summand.degree is None or summand.degree > _HIGHEST_DEGREE:
        return None
    try:
        terms = list(_multiplied_out(summand.g, summand))
    except _Entangled:
        return None
    groups: dict[tuple[Scalar, tuple[str, ...]], list[_Term]] = {}
    for coefficient, weight, names in terms:
        factors = tuple(sorted(names, key=lambda name: summand.names[name].variable))
        variables = tuple(summand.names[name].variable for name in factors)
        groups.setdefault((coefficient, variables), []).append(_Term(ONE, weight, factors))
    sizes = {z.variable: z.matrix.shape[1] for z in summand.arguments}
    counts = (
        math.prod(math.comb(sizes[v] + each.count(v) - 1, each.count(v)) for v in set(each))
        for _, each in groups
    )
    if sum(counts) > most_rows:
        return None
    return tuple(
        _in_coordinates(summand, coefficient, variables, group)
        for (coefficient, variables), group in groups.items()
    )


class _Entangled(Exception):
    """A parameter and a constant vector meet inside a function."""


def _multiplied_out(g: Scalar, summand: Summand) -> Iterator[_Term]:
    for factor, monomial in g.terms:
        sums = [[_Term(ONE, number(factor), ())], *_factors(monomial, summand)]
        for choice in itertools.product(*sums):
            coefficients, weights, factors = zip(*choice, strict=True)
            yield _Term(
                math.prod(coefficients, start=ONE), math.prod(weights, start=ONE), sum(factors, ())
            )


def _factors(monomial: Monomial, summand: Summand) -> Iterator[list[_Term]]:
    """Each factor of the monomial, as a sum."""
    constants = summand.names.keys() - summand.partials.keys()
    for atom, power in monomial:
        whole = Scalar(((1.0, ((atom, power),)),))
        if atom.variables.isdisjoint(summand.names):
            yield [_Term(whole, ONE, ())]
        elif atom.variables <= constants:
            yield [_Term(ONE, whole, ())]
        elif not atom.arguments:
            yield [_Term(ONE, ONE, (atom.name,) * int(power))]
        elif not atom.name and power in range(_HIGHEST_DEGREE + 1):
            yield from [list(_multiplied_out(atom.arguments[0], summand))] * int(power)
        else:
            raise _Entangled


def _in_coordinates(
    summand: Summand, coefficient: Scalar, variables: tuple[str, ...], terms: Iterable[_Term]
) -> Summand:
    F = to_dense(summand.F)
    constants = {k: z.matrix[:, 0] for k, z in summand.names.items() if z.variable == CONSTANT}
    tensor = np.asarray(
        sum(
            _tensor(
                F * weight.evaluate(constants), [to_dense(summand.names[k].matrix) for k in names]
            )
            for _, weight, names in terms
        )
    )
    coefficient *= summand.coefficient
    if not variables:
        return Summand(coefficient, tensor[:, None], ONE, ())
    sizes = tensor.shape[1:]
    indices = np.indices(sizes).reshape(len(sizes), -1)
    for variable in set(variables):  # x_i x_j and x_j x_i are one product
        alike = np.array(variables) == variable
        indices[alike] = np.sort(indices[alike], axis=0)
    used, places = np.unique(np.ravel_multi_index(tuple(indices), sizes), return_inverse=True)
    picks = map(selection, np.unravel_index(used, sizes), sizes)
    return Summand(
        coefficient,
        np.ascontiguousarray(tensor.reshape(len(F), -1) @ selection(places, len(used))),
        math.prod(map(symbol, argument_names(len(variables))), start=ONE),
        tuple(map(Argument, variables, picks)),
    )


def _tensor(F: Array, matrices: list[Array]) -> Array:
    """T[a, i, j, …] = Σ_q F[a, q] G₁[q, i] G₂[q, j] …."""
    sizes, rows = [G.shape[1] for G in matrices], F.shape[1]
    tensor = np.zeros((len(F), math.prod(sizes)))
    step = max(_BLOCK_ENTRIES // tensor.shape[1], 1)
    for start in range(0, rows, step):
        some = slice(start, start + step)
        products = np.ones((F[:, some].shape[1], 1))
        for G in matrices:
            block = G if len(G) == 1 else G[some]
            products = (products[:, :, None] * block[:, None]).reshape(len(products), -1)
        tensor += F[:, some] @ products
    return tensor.reshape(len(F), *sizes)
