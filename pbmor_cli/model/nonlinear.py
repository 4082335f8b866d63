"""The nonlinear term f(x, x′, u, μ) = Σ c(μ) F g(z₁, z₂, …, μ), of a full or a reduced model.

Each argument z_i is a constant matrix G_i times x, x′, u or 1, and the scalar formula g is taken in
each of the q rows. So the Jacobian by x is Σ c F diag(∂g/∂z_i) G_i over the arguments that hold x.
Projection changes F and the G_i, and hyper-reduction keeps only some rows.

A point maps "x", "x_dot" and "u" to arrays of shape (…, size). Their leading axes broadcast against
each other, and against the values of the parameters, which are numbers or arrays.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pbmor_cli import limits
from pbmor_cli.arrays import Array, Matrix, canonical_csr, row_sizes, to_dense
from pbmor_cli.formula.arithmetic import checked_product
from pbmor_cli.formula.scalar import ONE, SIGNAL_FUNCTIONS, Atom, Scalar, number, symbol
from pbmor_cli.formula.state_function import (
    CONSTANT,
    STATES,
    Argument,
    StateFunction,
    polynomial_degree,
)
from pbmor_cli.solvers.assembly import with_values
from pbmor_cli.thresholds import SMALL_MATRIX

Point: TypeAlias = Mapping[str, Array]
Change: TypeAlias = Callable[[Matrix], Matrix]
Samples: TypeAlias = Mapping[str, ArrayLike]

# The arguments are _z1, _z2, … in g. No parameter may start like this.
ARGUMENT_PREFIX = "_z"
# A product with this many times the entries of its factors is better left as those factors.
_FILL = 30


def argument_names(count: int) -> list[str]:
    return [f"{ARGUMENT_PREFIX}{i}" for i in range(1, count + 1)]


class Product(NamedTuple):
    """`left` @ `right`: one argument's part of the Jacobian by `variable`."""

    variable: str
    left: sp.csr_array
    right: sp.csr_array

    @property
    def entries(self) -> int:
        """A bound on those of the product."""
        return int(np.diff(self.right.indptr)[self.left.indices].sum(dtype=np.int64))

    @property
    def is_dense_of_low_rank(self) -> bool:
        n, rank = self.left.shape
        return bool(
            rank * _FILL < n
            and n * n > SMALL_MATRIX
            and self.entries > _FILL * (self.left.nnz + self.right.nnz)
        )


class _Map:
    """A matrix that acts on the last axis of an array, in the cheapest way."""

    def __init__(self, matrix: Matrix) -> None:
        rows, columns = matrix.shape
        self.matrix = to_dense(matrix) if rows * columns <= SMALL_MATRIX else matrix
        self._is_identity = (
            rows == columns and (matrix != 0).sum() == rows and (matrix.diagonal() == 1).all()
        )

    def __call__(self, vectors: Array) -> Array:
        if self._is_identity:
            return vectors
        flat = vectors.reshape(-1, vectors.shape[-1])
        dense = isinstance(self.matrix, np.ndarray)
        product = flat @ self.matrix.T if dense else (self.matrix @ flat.T).T
        return product.reshape(*vectors.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class Summand:
    """coefficient(μ) F g. F is n × q, and g knows the `arguments` by their `names`."""

    coefficient: Scalar
    F: Matrix
    g: Scalar
    arguments: tuple[Argument, ...]

    @property
    def rows(self) -> int:
        return int(self.F.shape[1])

    @cached_property
    def names(self) -> dict[str, Argument]:
        return dict(zip(argument_names(len(self.arguments)), self.arguments, strict=True))

    @property
    def text(self) -> str:
        """g for a reader. x1, x2, … stand for the arguments that hold x, and c1, … for columns."""
        letters = [z.variable.replace(CONSTANT, "c") for z in self.arguments]
        shown = (symbol(f"{x}{letters[: i + 1].count(x)}") for i, x in enumerate(letters))
        return self.g.substitute(dict(zip(self.names, shown, strict=True))).text

    @cached_property
    def partials(self) -> dict[str, Scalar]:
        """∂g/∂z for each argument that is not constant."""
        return {k: self.g.derivative(k) for k, z in self.names.items() if z.variable != CONSTANT}

    @property
    def degree(self) -> int | None:
        """The total degree in x, x′ and u, or None unless g is a polynomial in them."""
        return polynomial_degree(self.g, frozenset(self.partials))

    @cached_property
    def sparse_matrices(self) -> list[sp.csr_array]:
        """F, and the matrix of each argument that is not constant."""
        return [canonical_csr(A) for A in (self.F, *(self.names[k].matrix for k in self.partials))]

    @cached_property
    def _maps(self) -> dict[str, _Map]:
        return {"F": _Map(self.F)} | {k: _Map(self.names[k].matrix) for k in self.partials}

    def _values(self, point: Point, sample: Samples) -> dict[str, Any]:
        values: dict[str, Any] = {name: np.asarray(x)[..., None] for name, x in sample.items()}
        for name, (variable, G) in self.names.items():
            values[name] = G[:, 0] if variable == CONSTANT else self._maps[name](point[variable])
        return values

    def _in_rows(self, formula: Scalar, values: Mapping[str, Any]) -> Array:
        result = np.asarray(self.coefficient.evaluate(values) * formula.evaluate(values))
        shape = *result.shape[:-1], self.rows
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def row_values(self, point: Point, sample: Samples) -> Array:
        """(…, q): coefficient · g, which F maps to the summand's value."""
        return self._in_rows(self.g, self._values(point, sample))

    def value(self, point: Point, sample: Samples) -> Array:
        return self._maps["F"](self.row_values(point, sample))

    def slopes(self, point: Point, sample: Samples) -> list[tuple[Argument, Array]]:
        """Each argument that is not constant, with coefficient · ∂g/∂z of shape (…, q).

        A slope that is not finite, as that of √z at 0, counts as zero. Newton's method can go on.
        """
        values = self._values(point, sample)
        found = [(self.names[k], self._in_rows(h, values)) for k, h in self.partials.items()]
        return [(z, np.where(np.isfinite(slopes), slopes, 0.0)) for z, slopes in found]

    def is_differentiable(self, point: Point, sample: Samples) -> bool:
        values, formulas = self._values(point, sample), (self.g, *self.partials.values())
        return all(np.isfinite(self._in_rows(h, values)).all() for h in formulas)

    @cached_property
    def _magnitudes(self) -> tuple[_Map, list[Array]]:
        return _Map(abs(self.F)), [row_sizes(self.names[k].matrix) for k in self.partials]

    def row_sizes(self, point: Point, sample: Samples, rate: float) -> Array:
        F, sizes = self._magnitudes
        pairs = zip(self.slopes(point, sample), sizes, strict=True)
        factors = {"x": 1.0, "x_dot": rate, "u": 0.0}
        parts = (abs(slopes) * (factors[z.variable] * size) for (z, slopes), size in pairs)
        return F(sum(parts, np.zeros(self.rows)))

    def mapped(self, left: Change, right: Change) -> "Summand":
        """With `left` applied to F, and `right` to the matrices of x and x′."""
        arguments = (
            z._replace(matrix=right(z.matrix)) if z.variable in STATES else z
            for z in self.arguments
        )
        return replace(self, F=left(self.F), arguments=tuple(arguments))

    def restricted(
        self, rows: Array, weights: Array | None = None, F: Matrix | None = None
    ) -> "Summand":
        """Only these rows, with `weights` on their columns of F, or with a new F as in DEIM."""
        if F is None:
            F = self.F[:, rows]
        if weights is not None:
            F = F * weights if isinstance(F, np.ndarray) else sp.csr_array(F * weights)
        return replace(self, F=F, arguments=tuple(z.selected(rows) for z in self.arguments))


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """The sum of the `summands`, which is false if there are none.

    `state_range`, of shape r × 2, holds the lowest and the highest value that each state of a
    reduced model took in training, if that is known.
    """

    summands: tuple[Summand, ...] = ()
    state_range: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.summands)

    @property
    def rows(self) -> int:
        """How many rows one evaluation takes."""
        return sum(summand.rows for summand in self.summands)

    @cached_property
    def variables(self) -> frozenset[str]:
        """Those of x, x_dot and u that it uses, which a point must hold."""
        used = (z.variable for summand in self.summands for z in summand.arguments)
        return frozenset(used) - {CONSTANT}

    @cached_property
    def has_jumps(self) -> bool:
        """Whether `sign` or `step` acts on the state."""
        return any(
            atom.name in ("sign", "step") and z.variable in STATES and name in atom.variables
            for summand in self.summands
            for atom in summand.g.atoms()
            for name, z in summand.names.items()
        )

    def value(self, point: Point, sample: Samples) -> Array:
        """(…, n). Where g overflows or leaves its domain, entries are not finite."""
        first, *others = (summand.value(point, sample) for summand in self.summands)
        return sum(others, first)

    def undefined_part(self, point: Point, sample: Samples) -> str | None:
        """Words for the first summand that is not finite at some of these points, if any is."""
        for place, summand in enumerate(self.summands, 1):
            if (bad := ~np.isfinite(summand.row_values(point, sample))).any():
                return (
                    f"part {place} of the nonlinear term, `{summand.text[:200]}`, is not finite in "
                    f"its row {np.argwhere(bad)[0, -1] + 1}"
                )
        return None

    def is_differentiable(self, point: Point, sample: Samples) -> bool:
        """Whether the value and the Jacobians are finite as the formulas give them."""
        return all(summand.is_differentiable(point, sample) for summand in self.summands)

    def row_sizes(self, point: Point, sample: Samples, rate: float) -> Array:
        """(…, n): a bound on the row sums of |∂f/∂x| + rate |∂f/∂x′|."""
        first, *others = (summand.row_sizes(point, sample, rate) for summand in self.summands)
        return sum(others, first)

    def products(self, point: Point, sample: Samples) -> Iterator[Product]:
        """The Jacobians at one point as sums of sparse products, some of which have a low rank."""
        for summand in self.summands:
            F, *matrices = summand.sparse_matrices
            for ((variable, _), slopes), G in zip(
                summand.slopes(point, sample), matrices, strict=True
            ):
                left = with_values(F, F.data * slopes[F.indices])
                if G.shape[0] < summand.rows:
                    left = sp.csr_array(left.sum(axis=1)[:, None])
                yield Product(variable, left, G)

    def jacobians(self, point: Point, sample: Samples) -> dict[str, sp.csr_array]:
        """The sparse Jacobian at one point, by each of the `variables`."""
        found: dict[str, sp.csr_array] = {}
        for product in self.products(point, sample):
            variable, left, right = product
            limits.DENSE_JACOBIAN.check(
                product.entries * product.is_dense_of_low_rank,
                "the Jacobian of the nonlinear term",
                "Make the sum that many rows share a state, with an algebraic equation.",
            )
            part = checked_product(left, right)
            found[variable] = found[variable] + part if variable in found else part
        return found

    def dense_jacobians(self, point: Point, sample: Samples) -> dict[str, Array]:
        """(…, n, size) by each of the `variables`, for a small model at many points."""
        found: dict[str, Any] = {}
        for summand in self.summands:
            inner: dict[str, Any] = {}
            for (variable, G), slopes in summand.slopes(point, sample):
                inner[variable] = inner.get(variable, 0) + slopes[..., None] * to_dense(G)
            for variable, matrix in inner.items():
                found[variable] = found.get(variable, 0) + to_dense(summand.F) @ matrix
        return found

    def project(self, V: Matrix, W: Matrix | None = None) -> "Nonlinear":
        """Wᵀ f(V x, V x′, u), which still takes all rows. W defaults to V."""

        def tested(F: Matrix) -> Matrix:
            image = (F.T @ (V if W is None else W)).T
            return np.ascontiguousarray(image) if isinstance(image, np.ndarray) else image.tocsr()

        return self.mapped(tested, lambda G: G @ V)

    def mapped(self, left: Change, right: Change) -> "Nonlinear":
        return Nonlinear(tuple(summand.mapped(left, right) for summand in self.summands))


def nonlinear_term(function: StateFunction) -> Nonlinear:
    """A summand for each part of a formula, without the rows that F ignores."""
    summands = []
    for matrix, formula in function.parts:
        F = sp.eye_array(function.rows, format="csr") if matrix is None else matrix
        if not (formula and F.nnz):
            continue
        used = {name: z for name, z in function.arguments.items() if name in formula.variables}
        names = argument_names(len(used))
        renamed = formula.substitute(dict(zip(used, map(symbol, names), strict=True)))
        coefficient, g = _factored(renamed, frozenset(names))
        summand = Summand(coefficient, F, g, tuple(used.values()))
        if all(z.matrix.shape[0] == 1 for z in summand.arguments):  # all rows have one value
            summand = replace(summand, F=sp.csr_array(F.sum(axis=1)[:, None]))
        elif len(rows := np.unique(F.indices)) < summand.rows:
            summand = summand.restricted(rows)
        summands.append(summand)
    return Nonlinear(tuple(summands))


def _factored(g: Scalar, names: frozenset[str]) -> tuple[Scalar, Scalar]:
    """(c, g / c), where c is the factor of a product that holds none of the `names`."""
    coefficient = ONE
    while len(g.terms) == 1:
        ((factor, monomial),) = g.terms
        own = tuple(pair for pair in monomial if _stays(pair[0], names))
        others = tuple(pair for pair in monomial if pair not in own)
        coefficient *= number(factor) * Scalar(((1.0, others),))
        g = Scalar(((1.0, own),))
        if len(own) != 1 or own[0][0].name or own[0][1] != 1:
            break
        g = own[0][0].arguments[0]  # what stood in brackets
    return coefficient, g


def _stays(atom: Atom, names: frozenset[str]) -> bool:
    """Whether it holds an argument, or a kink, which no coefficient of a model may have."""
    atoms = [atom, *(each for inner in atom.arguments for each in inner.atoms())]
    return any(x.name in (SIGNAL_FUNCTIONS if x.arguments else names) for x in atoms)
