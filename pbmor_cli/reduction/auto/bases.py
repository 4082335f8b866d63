"""Nested bases from the factors of a right and a left Gramian, P = R Rᴴ and Q = L Lᴴ.

Two-sided, this is the square-root method of balanced truncation: with Lᴴ T R = U Σ Zᴴ, the leading
columns of R Z and L U are V and W. One-sided, it is the proper orthogonal decomposition of R in
the norm of T. Which snapshots are best depends on the model, so several kinds are tried.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, adjoint
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.thresholds import PROJECTED_ASYMMETRY

# The snapshots for V and, if it differs, for W: right states X, left states Y, or both.
_SIDES: dict[str, list[tuple[str, ...]]] = {
    "one-sided": [("XY",), ("X",), ("Y",)],
    "one-sided-left": [("Y",), ("XY",)],
    "merged": [("XY",)],
    "two-sided": [("X", "Y")],
}
# A field needs V to span the states, whatever the outputs see of them.
_FIELD_SIDES: dict[str, list[tuple[str, ...]]] = {
    "two-sided": [("X", "XY")],
    "one-sided": [("X",), ("XY",)],
}
# Directions of less energy than this are rounding, and are ranked as if they had this much.
_LEAST_ENERGY = 1e-14


class Bases(NamedTuple):
    """The first r columns are the bases of order r. W is None where it equals V."""

    V: Array
    W: Array | None
    singular_values: Array

    @property
    def sides(self) -> list[Array]:
        return [self.V] if self.W is None else [self.V, self.W]


@dataclass(frozen=True, eq=False)
class Variant:
    """One way to make bases: from weighted snapshots of some kinds, or from given `factors`."""

    T: Array
    sides: tuple[str, ...] = ()
    factors: tuple[Array, ...] = ()

    @cached_property
    def root(self) -> Array:
        """The matrix whose norm is that of T."""
        _, sizes, Zh = np.linalg.svd(self.T)
        return np.sqrt(np.maximum(sizes, _LEAST_ENERGY * sizes[0]))[:, None] * Zh

    def bases(self, factors: tuple[Array, ...], required: Array, most: int | None = None) -> Bases:
        """From one factor, or a right and a left one. V begins with the `required` columns."""
        right = factors[0]
        probe = self.root if len(factors) == 1 else adjoint(factors[1]) @ self.T
        seen = probe @ required
        if required.size:
            right = right - required @ np.linalg.lstsq(seen, probe @ right)[0]
        U, sizes, Zh = np.linalg.svd(probe @ right, full_matrices=False)
        V = _orthonormal(np.hstack([required, right @ adjoint(Zh)])[:, :most])
        if len(factors) == 1:
            return Bases(V, None, sizes**2)
        return Bases(V, _orthonormal(factors[1] @ np.hstack([seen, U])[:, :most]), sizes)


def _orthonormal(columns: Array) -> Array:
    return np.linalg.qr(columns[:, : len(columns)])[0]


def snapshot_variants(problem: Problem, surrogate: Surrogate) -> list[Variant]:
    """Of the user's projection, or one-sided where that keeps a structure, or else of both kinds.

    T is K(σ)/σ at a real shift in the band, which also sees algebraic states.
    """
    shift = surrogate.basis.shift
    T = surrogate.model.system.K.stack(shift, problem.centre) / shift
    name = problem.settings.projection or (
        "one-sided" if keeps_structure(problem, surrogate) else ""
    )
    sides = _SIDES.get(name, _SIDES["two-sided"] + _SIDES["merged"])
    if problem.goal.covers_fields:
        sides = _FIELD_SIDES.get(name or "one-sided", _SIDES["merged"])
    return [Variant(T.real + T.imag if problem.is_real else T, kinds) for kinds in sides]


def keeps_structure(problem: Problem, surrogate: Surrogate) -> bool:
    """Whether the model dissipates energy, and is symmetric or has C parallel to Bᴴ.

    A one-sided projection then keeps its stability and, in the second case, its passivity.
    """
    if problem.original.nonlinear:  # Symmetry is then no reason to expect that V serves as W.
        return False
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
