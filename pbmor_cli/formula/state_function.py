"""Vectors that depend on the state, as sums of F g(G₁ x, G₂ x′, G₃ u, c, …), and their algebra.

F and the G_i are constant matrices, and the scalar formula g is taken row by row. A matrix between
two nonlinear operations does not have that form as it stands. But if it has at most k entries in a
row, then M g(G x) = Σ_j w_j g(P_j G x), with the weights w_j and the selections P_j of its j-th
entries (the ELLPACK form). That is again one formula for all rows, with k times the arguments.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, canonical_csr, entries, to_dense
from pbmor_cli.errors import InputError
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.arithmetic import checked_product
from pbmor_cli.formula.scalar import ONE, ZERO, Scalar, number, symbol, total

# What an argument's matrix acts on. The states come in the order of their derivatives.
STATES = ("x", "x_dot")
VARIABLES = (*STATES, "u")
CONSTANT = "1"


class Argument(NamedTuple):
    """`matrix` times `variable`, which is one of `VARIABLES`, or `CONSTANT` for a plain column.

    The matrix has a row for each row of g, or a single one that they all share.
    """

    variable: str
    matrix: Matrix

    def selected(self, rows: Array) -> "Argument":
        return self if self.matrix.shape[0] == 1 else self._replace(matrix=self.matrix[rows])


class Part(NamedTuple):
    """F g. Without F, g itself has the rows of the whole."""

    F: sp.csr_array | None
    g: Scalar


@dataclass(frozen=True, eq=False)
class StateFunction:
    """A column of `rows` entries. Equal arguments have equal names, so that x*x is x**2."""

    rows: int
    parts: tuple[Part, ...]
    arguments: Mapping[str, Argument]

    def __post_init__(self) -> None:
        limits.FORMULA_TERMS.check(len(self.parts), "the formula")
        for _, g in self.parts:
            limits.FORMULA_LENGTH.check(len(g.text), "one row of the term, written out,")

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, 1


def variable(name: str, size: int) -> StateFunction:
    arguments: dict[str, Argument] = {}
    g = _named(Argument(name, sp.eye_array(size, format="csr")), arguments)
    return StateFunction(size, (Part(None, g),), arguments)


def lifted(column: AffineMatrix) -> StateFunction:
    """A column that depends on the parameters at most."""
    arguments: dict[str, Argument] = {}
    g = total(h * _named(Argument(CONSTANT, c), arguments) for h, c in column.terms)
    return StateFunction(column.shape[0], (Part(None, g),), arguments)


def negated(value: StateFunction) -> StateFunction:
    return StateFunction(value.rows, tuple(Part(F, -g) for F, g in value.parts), value.arguments)


def added(left: StateFunction, right: StateFunction) -> StateFunction:
    """The parts stay apart, except that a scalar joins its neighbour, as in exp(x) − 1."""
    if left.rows < right.rows:
        left, right = right, left
    arguments = {**left.arguments, **right.arguments}
    if right.rows < left.rows:
        F, g = left.parts[-1] if left.parts else Part(None, ZERO)
        if F is None and all(part.F is None for part in right.parts):
            joined = Part(None, total([g, *(part.g for part in right.parts)]))
            return StateFunction(left.rows, (*left.parts[:-1], joined), arguments)
        right = mapped(AffineMatrix.constant(np.ones((left.rows, 1))), right)
    return StateFunction(left.rows, left.parts + right.parts, arguments)


def mapped(matrix: AffineMatrix, value: StateFunction) -> StateFunction:
    """matrix @ value."""
    parts = (
        Part(canonical_csr(A if F is None else checked_product(canonical_csr(A), F)), h * g)
        for F, g in _joined(value)
        for h, A in matrix.terms
    )
    return StateFunction(matrix.shape[0], tuple(parts), value.arguments)


def scaled(value: StateFunction, factor: StateFunction) -> StateFunction:
    """The product with a single entry."""
    arguments = {**value.arguments, **factor.arguments}
    h = _row_formula(factor, arguments)
    return StateFunction(value.rows, tuple(Part(F, h * g) for F, g in _joined(value)), arguments)


def entrywise(function: Callable[..., Scalar], *values: StateFunction) -> StateFunction:
    """A function of scalars, applied in each row. Single entries serve all rows."""
    arguments = {name: each for value in values for name, each in value.arguments.items()}
    g = function(*[_row_formula(value, arguments) for value in values])
    return StateFunction(max(value.rows for value in values), (Part(None, g),), arguments)


def selection(rows: Array, size: int) -> sp.csr_array:
    """The matrix that picks these of `size` entries."""
    return sp.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), size))


def stacked(values: Sequence[StateFunction]) -> StateFunction:
    ends = np.cumsum([value.rows for value in values]).tolist()
    limits.DIMENSION.check(ends[-1], "the stacked vector")
    places = (
        AffineMatrix.constant(sp.eye_array(ends[-1], v.rows, k=v.rows - end, format="csr"))
        for v, end in zip(values, ends, strict=True)
    )
    return reduce(added, map(mapped, places, values))


def multilinear(H: AffineMatrix, factors: Sequence[StateFunction]) -> StateFunction:
    """H @ kron(factors), with one row of g for each column of H that is not zero."""
    sizes, result = [factor.rows for factor in factors], StateFunction(H.shape[0], (), {})
    for h, A in H.terms:
        if not (A := canonical_csr(A)).nnz:
            continue
        indices = np.array(np.unravel_index(A.indices, sizes))
        if len({_identity(factor) for factor in factors}) == 1:
            indices.sort(axis=0)  # x_i x_j and x_j x_i are one product
        used, columns = np.unique(np.ravel_multi_index(tuple(indices), sizes), return_inverse=True)
        picked = (
            mapped(AffineMatrix.constant(selection(rows, factor.rows)), factor)
            for rows, factor in zip(np.unravel_index(used, sizes), factors, strict=True)
        )
        products = entrywise(lambda *each: math.prod(each, start=ONE), *picked)
        F = sp.csr_array((A.data, columns, A.indptr), (H.shape[0], len(used)))
        result = added(result, mapped(AffineMatrix.constant(F).scaled(h), products))
    return result


def _identity(value: StateFunction) -> tuple[object, ...]:
    return value.rows, *((F is not None and _fingerprint(F), g) for F, g in value.parts)


def _joined(value: StateFunction) -> Iterable[Part]:
    """The parts, with those that have no F as one: what stood in brackets is one summand."""
    plain = total(g for F, g in value.parts if F is None)
    return [Part(None, plain)] * bool(plain) + [part for part in value.parts if part.F is not None]


def _row_formula(value: StateFunction, arguments: dict[str, Argument]) -> Scalar:
    """One g that gives each entry of `value`. The arguments that it needs join `arguments`."""
    return total(g if F is None else _absorbed(F, g, arguments) for F, g in value.parts)


def _absorbed(F: sp.csr_array, g: Scalar, arguments: dict[str, Argument]) -> Scalar:
    """F g as a formula for each of the rows of F."""
    own = {name: each for name, each in arguments.items() if name in g.variables}
    slopes = {name: g.derivative(name) for name in own}
    if _is_polynomial(g, own) and all(h.variables.isdisjoint(own) for h in slopes.values()):
        sums = F @ np.ones((F.shape[1], 1))
        terms = [g.substitute(dict.fromkeys(own, 0)) * _named(Argument(CONSTANT, sums), arguments)]
        for name, (source, G) in own.items():
            left = F if G.shape[0] == F.shape[1] else canonical_csr(sums)
            product = checked_product(left, canonical_csr(G))
            terms.append(slopes[name] * _named(Argument(source, product), arguments))
        return total(terms)
    counts, terms = np.diff(F.indptr), []
    limits.NESTED_ENTRIES.check(
        counts.max(),
        "a matrix between two nonlinear operations",
        "Make its product a state of its own, with an algebraic equation.",
    )
    for j in range(counts.max()):
        # A row that has no j-th entry repeats another, with a weight of zero.
        places = (F.indptr[:-1] + np.minimum(j, counts - 1)).clip(min=0)
        weights = Argument(CONSTANT, (F.data[places] * (j < counts))[:, None])
        picked = {name: _named(z.selected(F.indices[places]), arguments) for name, z in own.items()}
        terms.append(_named(weights, arguments) * g.substitute(picked))
    return total(terms)


def _is_polynomial(g: Scalar, names: Iterable[str]) -> bool:
    return polynomial_degree(g, frozenset(names)) is not None


def polynomial_degree(g: Scalar, names: frozenset[str]) -> int | None:
    """The total degree in these variables, or None unless g is a polynomial in them."""
    degrees = [0]
    for _, monomial in g.terms:
        degrees.append(0)
        for atom, power in monomial:
            if names.isdisjoint(atom.variables):
                continue
            if (atom.name and atom.arguments) or power < 0 or power != int(power):
                return None
            inner = polynomial_degree(atom.arguments[0], names) if atom.arguments else 1
            if inner is None:
                return None
            degrees[-1] += inner * int(power)
    return max(degrees)


def _named(argument: Argument, arguments: dict[str, Argument]) -> Scalar:
    """The argument's symbol, under which it joins `arguments`, or else its one value."""
    source, matrix = argument
    if not np.isfinite(entries(matrix)).all():
        raise InputError("a matrix has entries that are NaN or infinite.")
    if source == CONSTANT:
        matrix = to_dense(matrix)
        if (matrix == matrix[0]).all():
            return number(matrix[0].item())
    sparse = canonical_csr(matrix)
    name = f"{source}#{_fingerprint(sparse)}"
    arguments.setdefault(name, Argument(source, matrix if source == CONSTANT else sparse))
    return symbol(name)


def _fingerprint(A: sp.csr_array) -> str:
    found = hashlib.blake2b(repr(tuple(map(int, A.shape))).encode(), digest_size=8)
    for part in A.indptr.astype(np.int64), A.indices.astype(np.int64), A.data:
        found.update(np.ascontiguousarray(part).data)
    return found.hexdigest()
