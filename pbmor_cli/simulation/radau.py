"""The discontinuous Galerkin (DG) method in time, on the reference step θ in [0, 1].

On each step the solution is a polynomial of degree STAGES − 1, held as its values at the right
Radau points c. For x′ = f it solves

    x(c_a) = x(0) + h Σ_b INTEGRAL[a, b] (P f)(c_b),

where P is the L² projection onto those polynomials. If P f is replaced by samples of f, this is the
Radau IIA collocation method, with INTEGRAL as its Butcher matrix. Both are L-stable, and of order
2 STAGES − 1 at the ends of the steps. With P, a fast input is averaged and not aliased.

For an equation of order d the unknowns of a step are the d + stages rows

    [x, x′, …, x⁽ᵈ⁻¹⁾ at the start;  Z = x⁽ᵈ⁾ at the nodes],

and x⁽ᵏ⁾ at the nodes = x⁽ᵏ⁾ at the start + h INTEGRAL (x⁽ᵏ⁺¹⁾ at the nodes), as in a
Runge–Kutta–Nyström method. Integrating loses no digits, however short the step h.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.chebyshev import chebvander

from pbmor_cli.arrays import Array

# Even, so that the shifts come in conjugate pairs and none can meet a real pole of the model.
STAGES = 8
# Steps are powers of two apart, so most overlaps are multiples of 1 / 64 but for the rounding in
# their times. Those are looked up.
_OVERLAP_GRID, _OFF_GRID = 64, 1e-11
# The first neglected Legendre coefficient is about this share of the last one kept. Where no jump
# shows the error, the last one counts in full.
_NEXT_COEFFICIENT = 1 / 8
# Taking out δ and δ′ costs two degrees of the polynomial. More would leave too few.
_MOST_IMPULSES = 2


def gauss_rule(count: int) -> tuple[Array, Array]:
    """The points and weights of Gauss–Legendre quadrature on [0, 1]."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def chebyshev(points: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials of [0, 1] at `points`, on a new last axis."""
    return chebvander((2 * points - 1).clip(-1, 1), count - 1)


def lagrange(points: Array) -> Array:
    """The matrix that takes values at NODES to values at `points`."""
    return chebyshev(points, STAGES) @ _FROM_NODES


def lagrange_from_start(points: Array) -> Array:
    """The same for a polynomial of one degree more, given at 0 and at NODES."""
    return chebyshev(points, STAGES + 1) @ _FROM_START_AND_NODES


def overlap(offset: float, width: float) -> Array:
    """P for a polynomial that lives on [offset, offset + width] and is zero elsewhere."""
    start, length = offset * _OVERLAP_GRID, width * _OVERLAP_GRID
    i, j = round(start), round(length)
    if 0 < j <= _OVERLAP_GRID**2 and abs(start - i) + abs(length - j) < _OFF_GRID:
        return _overlap_on_grid(i, j)
    return _overlap(offset, width)


@lru_cache(maxsize=1024)
def _overlap_on_grid(start: int, length: int) -> Array:
    return _overlap(start / _OVERLAP_GRID, length / _OVERLAP_GRID)


def _overlap(offset: float, width: float) -> Array:
    low, high = max(offset, 0.0), min(offset + width, 1.0)
    points = low + (high - low) * _POINTS
    tests = lagrange(points).T * ((high - low) * _SHARES) / WEIGHTS[:, None]
    return tests @ lagrange((points - offset) / width)


def radau_nodes(stages: int) -> Array:
    """Where Radau IIA collocates: the roots of P_s − P_(s−1), moved to (0, 1]."""
    roots = legendre.legroots([0] * (stages - 1) + [-1, 1])
    return np.append((np.sort(roots.real)[:-1] + 1) / 2, 1.0)


def _products() -> Array:
    """(a, b, c): the coefficient of the c-th Chebyshev polynomial in l_a l_b / w_a."""
    points, _ = gauss_rule(MOMENTS)
    basis = lagrange(points)
    products = np.einsum("ia,ib,a->abi", basis, basis, 1 / WEIGHTS)
    return products @ np.linalg.inv(chebyshev(points, MOMENTS)).T


NODES = radau_nodes(STAGES)
_POINTS, _SHARES = gauss_rule(STAGES)
_FROM_NODES = np.linalg.inv(chebyshev(NODES, STAGES))
_FROM_START_AND_NODES = np.linalg.inv(chebyshev(np.append(0.0, NODES), STAGES + 1))

WEIGHTS = _SHARES @ lagrange(_POINTS)
# The integrals from 0 to each node: the Butcher matrix.
INTEGRAL = np.array([node * _SHARES @ lagrange(node * _POINTS) for node in NODES])
DERIVATIVE = np.linalg.inv(INTEGRAL)
AT_START = lagrange(np.zeros(1))[0]
# From values to Legendre coefficients, and the Legendre polynomial of highest degree.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
TOP_MODE = legendre.legval(2 * NODES - 1, [0] * (STAGES - 1) + [1])
# PRODUCTS @ (the Chebyshev moments of u) multiplies a polynomial by u and projects the result.
MOMENTS = 2 * STAGES - 1
PRODUCTS = _products()


@cache
def eigenbasis(real: bool) -> tuple[Array, Array, Array]:
    """(λ, T⁻¹, T) with DERIVATIVE = T diag(λ) T⁻¹.

    For real data one λ stands for each conjugate pair, and the real part of T's result counts.
    """
    shifts, vectors = np.linalg.eig(DERIVATIVE)
    kept = shifts.imag > 0 if real else slice(None)
    return shifts[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * (2 if real else 1)


class StageMap(NamedTuple):
    """From the unknowns of a step to the state and its derivatives on it.

    The shapes are (d + 1, steps, 1, rows, d + stages). The first axis is the derivative k = 0 … d,
    and the axis of length 1 spreads over a batch's samples.
    """

    nodes: Array  # a row for each node
    curve: Array  # a row for the start, and one for each node: the dense output
    errors: Array  # two estimates of the error


class Steps(NamedTuple):
    """The solution on consecutive steps."""

    mesh: Array  # (steps + 1,)
    maps: StageMap
    continuous: Array  # (steps,): how many of x, x′, … cannot jump at each start
    unknowns: Array  # (steps, samples, d + stages, n)

    @property
    def solved(self) -> int:
        return len(self.unknowns)

    def first(self, count: int) -> "Steps":
        if count == len(self.mesh) - 1:
            return self
        maps = StageMap(*(each[:, :count] for each in self.maps))
        return Steps(self.mesh[: count + 1], maps, self.continuous[:count], self.unknowns[:count])


def stage_map(order: int, continuous: Array, lengths: Array) -> StageMap:
    """The maps for steps of the given lengths, scaled from those for h = 1."""
    powers = np.arange(order + STAGES).clip(max=order) - np.arange(order + 1)[:, None]
    scales = lengths[:, None, None, None] ** powers[:, None, None, None, :]
    units = np.array([_unit_maps(order, count) for count in continuous.tolist()])
    maps = units.swapaxes(0, 1)[:, :, None] * scales
    return StageMap(maps[..., :STAGES, :], maps[..., STAGES:-2, :], maps[..., -2:, :])


@cache
def _unit_maps(order: int, continuous: int) -> Array:
    """The rows of all three maps for h = 1, if the first `continuous` derivatives cannot jump.

    The method lets them jump all the same, by about its error. That also shows motion too fast for
    the step, which it would damp away. The curve through the true start gains one order.
    A negative `continuous` says that x itself can hold an impulse.
    """
    unit, known = np.eye(order + STAGES), max(continuous, 0)
    levels = [unit[order:]]
    for k in reversed(range(order)):
        levels.insert(0, unit[k] + INTEGRAL @ levels[0])
    nodes = np.array(levels)
    # The derivatives of one that can jump can hold impulses, which are no part of the curve.
    impulses = [max(k - continuous, 0) for k in range(order + 1)]
    filters, top_rows = map(np.array, zip(*map(_without_impulses, impulses), strict=True))
    smooth = filters @ nodes
    extrapolated = AT_START @ smooth
    starts = np.vstack([unit[:known], extrapolated[known:]])
    tops = np.einsum("ka,kab->kb", top_rows, smooth)
    tops[:known] *= _NEXT_COEFFICIENT
    jumps = extrapolated - starts
    return np.hstack([nodes, starts[:, None], smooth, jumps[:, None], tops[:, None]])


def _without_impulses(count: int) -> tuple[Array, Array]:
    """A map that takes δ, δ′, … at the start out of a polynomial, and the top coefficient left.

    The impulses are known by the `count` highest Legendre coefficients, which smooth motion lacks.
    """
    count = min(count, _MOST_IMPULSES)
    shapes = np.ones((STAGES, 1))
    for _ in range(count):
        shapes = np.column_stack([shapes, DERIVATIVE @ shapes[:, -1]])
    kept, shapes = STAGES - count, shapes[:, 1:]
    highest = TO_LEGENDRE[kept:]
    removed = shapes @ np.linalg.solve(highest @ shapes, highest)
    return np.eye(STAGES) - removed, TO_LEGENDRE[kept - 1]
