"""Nested bases from the factors of a right and a left Gramian, P = R Rᴴ and Q = L Lᴴ.

Two-sided, this is the square-root method of balanced truncation: with Lᴴ T R = U Σ Zᴴ, the leading
columns of R Z and L U are V and W. One-sided, it is the proper orthogonal decomposition of R in
the norm of T. Which T and which snapshots are best depends on the model, so several are tried.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, adjoint
from pbmor_cli.dense.pencil import polynomial_degree
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.snapshots import Pairing
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.promise.measures import Goal
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

_FIRST, _RIGHT, _LEFT = ("X", "Y"), ("X", "X2"), ("Y", "Y2")
# The kinds of snapshot for V and, if it differs, for W.
_SIDES: dict[str, list[tuple[tuple[str, ...], ...]]] = {
    "one-sided": [(_FIRST,), (_RIGHT,), (_LEFT,)],
    "one-sided-left": [(_LEFT,)],
    "merged": [(_FIRST,), (_RIGHT + _LEFT,)],
    "two-sided": [(("X",), ("Y",)), (_RIGHT, _LEFT)],
}
# Directions of less energy than this are rounding, and are ranked as if they had this much.
_LEAST_ENERGY = 1e-14


class Bases(NamedTuple):
    """The first r columns are the bases of order r. W is None where it equals V.

    `expansions` take a right and a left vector to its weighted coefficients in the decomposition.
    """

    V: Array
    W: Array | None
    singular_values: Array
    expansions: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Variant:
    """One way to make bases: from weighted snapshots of some kinds, or from given `factors`."""

    pairing: Pairing
    sides: tuple[tuple[str, ...], ...] = ()
    factors: tuple[Array, ...] = ()

    def bases(self, factors: tuple[Array, ...], required: Array) -> Bases:
        """From one factor, or a right and a left one. V begins with the `required` columns."""
        T, right = self.pairing.T, factors[0]
        if len(factors) == 1:
            _, sizes, Zh = np.linalg.svd(T)
            probe = np.sqrt(np.maximum(sizes, _LEAST_ENERGY * sizes[0]))[:, None] * Zh
        else:
            probe = adjoint(factors[1]) @ T
        seen = probe @ required
        if required.size:
            right = right - required @ np.linalg.lstsq(seen, probe @ right)[0]
        U, sizes, Zh = np.linalg.svd(probe @ right)
        V = _orthonormal(np.hstack([required, right @ adjoint(Zh)]))
        expansion = adjoint(U) @ probe
        if len(factors) == 1:
            return Bases(V, None, sizes**2, (expansion, expansion))
        W = _orthonormal(factors[1] @ np.hstack([seen, U]))
        return Bases(V, W, sizes, (expansion, Zh @ adjoint(T @ right)))


def _orthonormal(columns: Array) -> Array:
    return np.linalg.qr(columns[:, : len(columns)], mode="complete")[0]


def pairings(problem: Problem, surrogate: Surrogate) -> list[Pairing]:
    """K′(σ), which is E for a first-order model, and K(σ)/σ, which favours low frequencies.

    For a descriptor system the first is K(s)/s far above the band: that is E on the dynamic
    states, and also sees the algebraic ones.
    """
    K, shift = surrogate.model.system.K, surrogate.basis.shift
    degree, sample = polynomial_degree(K) or 1, problem.centre
    mass = K.derivative("s").stack(shift, sample)
    if problem.instant:
        mass = mass + K.stack(shift, sample) * (shift / problem.instant) ** degree / shift
    choices = (mass, degree - 1), (K.stack(shift, sample) / shift, -1)
    real = problem.is_real
    return [
        Pairing(T.real + T.imag if real else T, shift, growth) for T, growth in choices if T.any()
    ]


def snapshot_variants(problem: Problem, surrogate: Surrogate, goal: Goal) -> list[Variant]:
    names = projections(problem, surrogate)
    sides = [kinds for name in names for kinds in _SIDES[name]]
    if "G2" not in goal.bounds:
        sides = [tuple(tuple(k for k in side if len(k) == 1) for side in kinds) for kinds in sides]
    if len(names) > 1:  # One-sided projection is then only a rival that stays stable.
        sides = [kinds for kinds in sides if len(kinds) == 2 or kinds == (_FIRST,)]
    return [
        Variant(T, kinds) for kinds in dict.fromkeys(sides) for T in pairings(problem, surrogate)
    ]


def projections(problem: Problem, surrogate: Surrogate) -> list[str]:
    """The user's choice, or one-sided where that keeps a structure, or else both kinds."""
    if (given := problem.settings.projection) is not None:
        return [given]
    if not problem.original.nonlinear and keeps_structure(problem, surrogate):
        return ["one-sided"]
    return ["two-sided", "one-sided"]


def keeps_structure(problem: Problem, surrogate: Surrogate) -> bool:
    """Whether the model dissipates energy, and is symmetric or has C parallel to Bᴴ.

    A one-sided projection then keeps its stability and, in the second case, its passivity.
    """
    system, sample, band = surrogate.model.system, problem.centre, problem.band
    K = system.K.stack(band.at(np.array([0.0, 0.5, 1.0])), sample)
    energies = np.linalg.eigvalsh(K + K.conj().mT)
    low, high = energies[:, 0], energies[:, -1]
    if not ((low > -PROJECTED_ASYMMETRY * high).all() or (high < -PROJECTED_ASYMMETRY * low).all()):
        return False
    if surrogate.basis.scaling.is_symmetric:
        return True
    B, C = (A.stack(band.centre, sample) for A in (system.B, system.C))
    if C.shape != B.shape[::-1] or not surrogate.basis.scaling.is_congruence:
        return False
    products = abs(np.einsum("ij,ji->i", C, B))
    lengths = np.linalg.norm(C, axis=1) * np.linalg.norm(B, axis=0)
    return bool((products >= (1 - PROJECTED_ASYMMETRY) * lengths).all())
