"""Coordinates in which another program can solve the equation safely.

A reduced model can be scaled in any way, and a projection hides the null space of a singular E or
M behind rounding errors. Here rows and columns are equilibrated by powers of two, the null spaces
become rows and columns of exact zeros, and a unit input moves the state by about one.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from pbmor_cli.arrays import Array
from pbmor_cli.export.equation import Block, Equation, Signal, value
from pbmor_cli.formula.affine import AffineMatrix, Term

# A singular value or an entry below this share of the largest is what a projection leaves of zero.
NULL_SHARE = 1e-13
# An output can be zero by symmetry, or at this s alone. It then sets no scale for the state.
_SMALLEST_OUTPUT_SHARE = 1e-3
# Each sweep halves the exponent of the imbalance, so these even out any that doubles can hold.
_EQUILIBRATION_SWEEPS = 12


def equilibrated(equation: Equation) -> Equation:
    """The same model, with the largest entry of each row and column of K(rate) near one."""
    for _ in range(2):  # The rate depends a little on the scaling.
        sizes = _sizes(equation)
        rates = typical_rate(equation) ** np.arange(len(sizes))
        rows, columns = equilibration(np.tensordot(rates, sizes, 1))
        equation = transformed(equation, np.diag(rows), np.diag(columns))
    return equation


def equilibration(matrix: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring the largest entry of each near one."""
    rows, columns = np.ones((2, len(matrix)))
    for _ in range(_EQUILIBRATION_SWEEPS):
        scaled = rows[:, None] * abs(matrix) * columns
        for factors, largest in (rows, scaled.max(axis=1)), (columns, scaled.max(axis=0)):
            factors /= np.sqrt(np.where(largest > 0, largest, 1))
    return power_of_two(rows), power_of_two(columns)


def typical_rate(equation: Equation) -> float:
    """The |s| at which the highest derivative matches the lower ones, in the median row."""
    sizes = _sizes(equation).max(axis=2)
    top, lower = sizes[-1], sizes[:-1]
    rows = (top > 0) & lower.any(axis=0)
    if not rows.any():
        return 1.0
    exponents = 1 / np.arange(equation.order, 0, -1)[:, None]
    return float(power_of_two(np.median(((lower[:, rows] / top[rows]) ** exponents).max(axis=0))))


def with_exact_zeros(equation: Equation) -> Equation:
    """The same model, with the null spaces of its highest derivatives along the axes."""
    right, column_orders = _null_basis(equation, transpose=False)
    left, row_orders = _null_basis(equation, transpose=True)
    orders = np.minimum.outer(row_orders, column_orders)
    rotated = transformed(equation, left.T, right)

    def cleaned(block: Block) -> Block:
        if block.signal == "u":
            return block
        kept = block.derivative <= orders
        return block._replace(matrix=block.matrix.mapped(block.matrix.shape, lambda A: A * kept))

    return replace(rotated, dynamics=tuple(map(cleaned, rotated.dynamics)))


def with_unit_response(equation: Equation, s: complex) -> tuple[Equation, Array]:
    """The model with its largest response to a load at s near one, and each input's response.

    The latter are sizes of the state, less the share by which it cancels in the weakest output.
    """
    sample, n = equation.samples[0], equation.size

    def total(blocks: tuple[Block, ...], signal: Signal, shape: tuple[int, int]) -> Array:
        terms = (s**b.derivative * value(b.matrix, sample) for b in blocks if b.signal == signal)
        return sum(terms, np.zeros(shape, complex))

    B = total(equation.dynamics, "u", (n, len(equation.input_channels)))
    C = total(equation.outputs, "x", (len(equation.output_channels), n))
    K = np.polynomial.polynomial.polyval(s, equation.polynomial(sample))
    forced = np.linalg.solve(K, np.hstack([B, value(equation.source, sample)]))
    states = np.hstack([forced, value(equation.initial[0], sample)])
    sizes, gains = abs(states).max(axis=0), abs(C).max(axis=1)
    shares = abs(C[gains > 0] @ states[:, sizes > 0]) / np.outer(gains[gains > 0], sizes[sizes > 0])
    weakest = max(shares.max(axis=1, initial=0).min(initial=1), _SMALLEST_OUTPUT_SHARE)
    scale = float(power_of_two(sizes.max() or 1.0))
    scaled = transformed(equation, np.eye(n) / scale, np.eye(n) * scale)
    return scaled, weakest * sizes[: B.shape[1]] / scale


def transformed(equation: Equation, left: Array, right: Array) -> Equation:
    """The equation times `left`, in the state z with x = `right` z."""

    def product(before: Array | None, matrix: AffineMatrix, after: Array | None) -> AffineMatrix:
        before = np.eye(matrix.shape[0]) if before is None else before
        after = np.eye(matrix.shape[1]) if after is None else after
        terms = []
        for h, A in matrix.terms:
            result, size = before @ A @ after, abs(before) @ abs(A) @ abs(after)
            terms.append(Term(h, np.where(abs(result) > NULL_SHARE * size, result, 0.0)))
        return AffineMatrix(matrix.shape, tuple(terms))

    def moved(blocks: tuple[Block, ...], rows: Array | None) -> tuple[Block, ...]:
        return tuple(
            b._replace(matrix=product(rows, b.matrix, right if b.signal == "x" else None))
            for b in blocks
        )

    return replace(
        equation,
        dynamics=moved(equation.dynamics, left),
        outputs=moved(equation.outputs, None),
        source=product(left, equation.source, None),
        initial=tuple(product(np.linalg.inv(right), x, None) for x in equation.initial),
    )


def power_of_two(number: Array | float) -> Array:
    """The nearest one. Scaling by it changes no digit."""
    return 2.0 ** np.round(np.log2(number))


def _sizes(equation: Equation) -> Array:
    """The typical modulus of each entry of the matrices of s⁰ … s^d."""
    return abs(equation.polynomial(equation.samples[0])) + np.median(
        [abs(equation.polynomial(sample)) for sample in equation.samples], axis=0
    )


def _null_basis(equation: Equation, transpose: bool) -> tuple[Array, Array]:
    """A basis, and for each of its vectors the highest derivative whose matrices act on it.

    It is the identity, with null vectors in place of the columns that are most like them.
    """
    n = equation.size
    basis, orders = np.eye(n), np.full(n, equation.order)
    for k in range(equation.order, 0, -1):
        places = np.flatnonzero(orders == k)
        if not len(places):
            break
        blocks = [b for b in equation.dynamics if b.signal == "x" and b.derivative == k]
        terms = [A.T if transpose else A for block in blocks for A in block.matrix.matrices]
        stacked = np.vstack([np.zeros((n, n)), *(A / abs(A).max() for A in terms)])
        _, singular_values, Vt = np.linalg.svd(stacked @ basis[:, places], full_matrices=False)
        null = Vt[singular_values <= NULL_SHARE * np.linalg.norm(stacked, 2)]
        if len(null):
            pivots = qr(null, mode="r", pivoting=True)[1][: len(null)]
            vectors = np.linalg.solve(null[:, pivots], null).T
            vectors[abs(vectors) <= np.finfo(float).eps * n] = 0
            basis[:, places[pivots]] = basis[:, places] @ vectors
            orders[places[pivots]] = k - 1
    return basis, orders
