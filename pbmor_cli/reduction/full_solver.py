"""Solves with the full model, which are the cost of a reduction on a large mesh.

Where factorising is cheap, K is factorised at each point that is asked for. Where it is dear, the
factors of K(σ) at a few shifts serve all points: a basis gains K(σ)⁻¹ r for its residual r at the
point. For K = s E + A this is a step of the rational Krylov method, and for any other K one of the
residual Arnoldi method. A new shift is factorised once the solves with the last one have cost as
much as that would, so neither expense can exceed the other by much.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pbmor_cli.analysis.rounding import Rounding, rounding
from pbmor_cli.arrays import Array, adjoint, ratio, to_dense
from pbmor_cli.dense.pencil import product
from pbmor_cli.dense.transfer import first_transfer
from pbmor_cli.errors import SingularError
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.reduction.galerkin import WEAK_DIRECTION, Galerkin, dominant, unit_columns
from pbmor_cli.solvers import Factorization

# Smaller factors take a fraction of a second to make, less than the steps that reuse would add.
_DEAR_BYTES = 1.5e8
# Factors are kept while they fit in this much memory. The newest always is.
_KEPT_BYTES = 1e9
# A complex factorisation takes four times the arithmetic of a real one, and is never Cholesky's.
_COMPLEX_COST = 8
# This far into the right half-plane, the pole's mode still rules the solution.
_ASIDE = 1e-2
# Unit vectors that span a direction only this weakly are copies of each other.
REPEATED = 1e-12


class Site(NamedTuple):
    s: complex
    sample: Sample


class Solution(NamedTuple):
    """X = K⁻¹ B and Y = K⁻ᴴ Cᴴ at a site, in the full model's own coordinates."""

    site: Site
    X: Array
    Y: Array

    def scaled(self, basis: Galerkin) -> tuple[Array, Array]:
        return self.X / basis.scaling.columns[:, None], self.Y / basis.scaling.rows[:, None]


@dataclass
class FullSolver:
    """A real shift is at least `least_shift`, since K may be singular at zero."""

    system: System
    least_shift: float
    # Whether real shifts serve as well as complex ones, as they do if all poles are real.
    prefers_real: bool = True
    factorizations: int = 0
    _factors: list[tuple[Site, Factorization]] = field(default_factory=list)
    _columns_solved: float = 0

    @property
    def reuses_factors(self) -> bool:
        return self.system.pencil.is_iterative or self.system.pencil.factor_bytes > _DEAR_BYTES

    def ports(self, site: Site) -> tuple[Array, Array]:
        """B and Cᴴ."""
        B, C = (to_dense(A.at(*site)) for A in (self.system.B, self.system.C))
        return B, np.asarray(adjoint(C))

    def solution(self, site: Site) -> Solution:
        """The solution at the site or, where factors are reused, at the nearest of their shifts."""
        shift, factors = self._factors_for(site)
        return self._solved(shift, factors, *self.ports(shift))

    def correction(
        self, basis: Galerkin, site: Site, forces: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """In scaled coordinates, what a basis lacks of K⁻¹ B and K⁻ᴴ Cᴴ, or of two other blocks.

        If the site is an undamped pole or a rigid-body mode, a point beside it serves.
        """
        try:
            return self._correction(basis, site, forces)
        except SingularError:
            aside = _ASIDE * max(abs(site.s), basis.shift)
            return self._correction(basis, Site(site.s + aside, site.sample), forces)

    def seed(
        self, basis: Galerkin, sites: Sequence[Site], proceed: Callable[[int, int], None]
    ) -> Array:
        """Add the solutions at some sites to a basis, and return which channels (p, m) are zero."""
        # The first vectors of a basis are kept whole, so that it is exact at their sites.
        gains, roundings, weak = list[Array](), [], WEAK_DIRECTION if basis.order else REPEATED
        blocks = list[Array]()
        for done, site in enumerate(sites):
            proceed(done, len(sites))
            if gains and self.reuses_factors:
                basis.extend(self.correction(basis, site))
                continue
            try:
                found = self.solution(site)
            except SingularError:
                found = self.solution(Site(site.s + _ASIDE * basis.shift, site.sample))
            blocks += found.scaled(basis)
            # The last comes by itself, so that the change that it makes shows the error before it.
            if self.reuses_factors or done >= len(sites) - 2:
                basis.extend(blocks, weak)
                blocks = []
            at = self.system, np.array([found.site.s]), site.sample, found.X[None]
            gains.append(abs(first_transfer(*at)[0]))
            roundings.append(rounding(*at, found.Y[None], basis.scaling.columns))
        noise = Rounding(*map(np.concatenate, zip(*roundings, strict=True)))
        return noise.zero_channels(np.array(gains))

    def renew(self) -> None:
        """Give up on the factors at hand: the next correction factorises."""
        self._columns_solved = math.inf

    def _correction(
        self, basis: Galerkin, site: Site, forces: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        right, left = self.ports(site) if forces is None else forces
        shift, factors = self._factors_for(site)
        scaling = basis.scaling
        is_symmetric = scaling.is_symmetric and scaling.is_congruence and basis.real
        if shift != site and is_symmetric and not shift.s.imag:
            # Right solutions serve as left ones, and with C = Bᵀ there is nothing more to solve.
            rows = scaling.rows[:, None]
            both = basis.parts(unit_columns(rows * np.hstack([right, left])))
            right, left = dominant(both, REPEATED) / rows, left[:, :0]
        if shift != site and basis.order:
            right, left = _residual(basis, site, right, False), _residual(basis, site, left, True)
        return self._solved(shift, factors, right, left).scaled(basis)

    def _solved(self, shift: Site, factors: Factorization, right: Array, left: Array) -> Solution:
        self._columns_solved += right.shape[1] + left.shape[1]
        with self.system.naming_point(*shift):
            return Solution(shift, factors.solve(right), factors.solve(left, adjoint=True))

    def _factors_for(self, site: Site) -> tuple[Site, Factorization]:
        pencil, shift = self.system.pencil, site
        if self.reuses_factors:
            is_real = self.prefers_real or not self._factors
            # CHOLMOD leaves complex matrices to SuperLU, which is far slower on a 3-D mesh.
            cost = 1 if is_real else _COMPLEX_COST ** (1 + (pencil.solver == "cholmod"))
            if self._factors and self._columns_solved < cost * pencil.solves_per_factorization:
                return min(self._factors, key=lambda pair: self._distance(pair[0], site))
            if is_real:
                shift = Site(complex(max(abs(site.s), self.least_shift)), site.sample)
        size = pencil.factor_bytes if shift.s.imag else pencil.real_factor_bytes
        kept = int(_KEPT_BYTES // size) - 1 if self.reuses_factors else 0
        self._factors = self._factors[-kept:] if kept > 0 else []
        self.factorizations += 1
        self._factors.append((shift, self.system.factorize(*shift)))
        self._columns_solved = 0
        return self._factors[-1]

    def _distance(self, first: Site, second: Site) -> float:
        """The sum over K's terms of how far their sizes are apart, on a logarithmic scale."""
        a, b = (abs(self.system.K.weights(abs(x.s), x.sample)) for x in (first, second))
        return sum(abs(math.log(x / y)) for x, y in zip(a, b, strict=True) if x and y)


def _residual(basis: Galerkin, site: Site, forces: Array, left: bool) -> Array:
    """The main directions of what the solution in a basis leaves of `forces`."""
    if not forces.any():
        return forces[:, :0]
    s, pencil = np.array([site.s]), basis.model.pencil(site.sample)
    small = pencil.solve(s, basis.tested(forces, left)[None], left)[0]
    solution = (basis.left if left else basis.right)(np.nan_to_num(small))
    residual = forces - product(basis.system.K, s, site.sample, solution[None], left)[0]
    factors = (basis.scaling.columns if left else basis.scaling.rows)[:, None]
    scaled = ratio(factors * residual, np.linalg.norm(factors * forces, axis=0))
    return dominant(basis.parts(scaled), WEAK_DIRECTION) / factors
