"""Bases from snapshots under weights that change a little from one step to the next.

The Gramians of a large surrogate cost far more than the few leading columns that are used. Such
weights turn those columns mostly within a modest subspace of earlier bases, so most steps are
taken there: a second reduction of a first, generous one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pbmor_cli.arrays import Array, adjoint
from pbmor_cli.dense.lyapunov import gramian_factor
from pbmor_cli.reduction.auto.bases import Bases, Variant
from pbmor_cli.reduction.auto.snapshots import Snapshots

# The weights of the right and of the left snapshots, by the errors that they answer for.
Weights: TypeAlias = tuple[Array, Array]
UNWEIGHTED: Weights = np.empty(0), np.empty(0)

# For V and perhaps W, the snapshots of each kind that it takes.
_Sides: TypeAlias = list[dict[str, Snapshots]]

# The subspace has this multiple of the order and these many more states.
_MULTIPLE, _SPARE = 1.5, 15
# It is used if it leaves out this share of the surrogate, and renewed after so many steps.
_SAVED, _STEPS = 0.25, 10


@dataclass
class WeightedSnapshots:
    """The right and the left ones of all cases. `parts` makes columns real, if bases must be."""

    parts: Callable[[Array], Array]
    required: Array
    cases: list[tuple[Snapshots, Snapshots]] = field(default_factory=list)
    _subspace: "_Subspace | None" = None

    def add(self, snapshots: tuple[Snapshots, Snapshots]) -> None:
        self.cases.append(snapshots)
        self._subspace = None

    def bases(self, variant: Variant, weights: Weights) -> Bases:
        return variant.bases(_factors(self._sides(variant), weights), self.required)

    def nearby_bases(self, variant: Variant, weights: Weights, columns: int) -> Bases:
        """About the same in the first `columns`, for weights near the last ones."""
        known, size = self._subspace, int(_MULTIPLE * columns + _SPARE)
        if known and known.variant is variant and known.steps < _STEPS and size <= known.size:
            return known.bases(weights, self.required)
        sides = self._sides(variant)
        nested = variant.bases(_factors(sides, weights), self.required)
        if size < (1 - _SAVED) * len(variant.T):
            self._subspace = _Subspace(variant, nested, size, sides)
        return nested

    def _sides(self, variant: Variant) -> _Sides:
        """With the owners counted over all cases."""
        joined = {}
        for kind, found in zip("XY", zip(*self.cases, strict=True), strict=True):
            starts = np.cumsum([0, *(owners.max() + 1 for _, owners in found)])
            blocks = [self.parts(Z) for Z, _ in found]
            triples = zip(starts, found, blocks, strict=False)
            owners = [np.resize(start + x.owners, Z.shape[1]) for start, x, Z in triples]
            joined[kind] = Snapshots(np.hstack(blocks), np.concatenate(owners))
        return [{kind: joined[kind] for kind in kinds} for kinds in variant.sides]


class _Subspace:
    """The first `size` columns of some `nested` bases, with the snapshots' coordinates in them."""

    def __init__(self, variant: Variant, nested: Bases, size: int, sides: _Sides) -> None:
        self.variant, self.size, self.steps, self._nested = variant, size, 0, nested
        self._leading = [Z[:, :size] for Z in nested.sides]
        V, W = self._leading[0], self._leading[-1]
        # The projection is the bases' own: along what the other side does not see.
        probes = (
            [variant.root] if nested.W is None else [adjoint(W) @ variant.T, adjoint(variant.T @ V)]
        )
        self._sides: _Sides = []
        for probe, Z, kinds in zip(probes, self._leading, sides, strict=True):
            rows = np.linalg.lstsq(probe @ Z, probe)[0]
            self._sides.append({k: x._replace(columns=rows @ x.columns) for k, x in kinds.items()})

    def bases(self, weights: Weights, required: Array) -> Bases:
        """The other columns stay as they were."""
        self.steps += 1
        factors = zip(self._leading, _factors(self._sides, weights), strict=True)
        turned = self.variant.bases(tuple(Z @ R for Z, R in factors), required, self.size)
        pairs = zip(turned.sides, self._nested.sides, strict=True)
        V, *W = (np.hstack([new, old[:, self.size :]]) for new, old in pairs)
        return Bases(V, W[0] if W else None, turned.singular_values)


def _factors(sides: _Sides, weights: Weights) -> tuple[Array, ...]:
    """Those of the weighted Gramians."""

    def weighted(kind: str, Z: Array, owners: Array) -> Array:
        return Z * completed(weights["XY".index(kind)], owners.max() + 1)[owners]

    blocks = ([weighted(kind, *x) for kind, x in kinds.items()] for kinds in sides)
    return tuple(gramian_factor(np.hstack(each)) for each in blocks)


def completed(weights: Array, count: int) -> Array:
    """Cases that were added for their large errors start with a weight above most others."""
    fresh = np.quantile(weights, 0.9) if len(weights) else 1.0
    return np.pad(weights, (0, max(count - len(weights), 0)), constant_values=fresh)
