"""The surrogate: a generous projection that stands in for the full model during the search."""

from dataclasses import dataclass

import numpy as np

from pbmor_cli.analysis.peaks import AROUND_PEAKS, resonances
from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.model.parameters import Sample
from pbmor_cli.reduction.full_solver import FullSolver
from pbmor_cli.reduction.galerkin import Galerkin
from pbmor_cli.reduction.promise.sweeps import Family, Reference, Sweep, sweep


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Its `basis` grows by the solves of `solver`. `silent` (p, m) marks the zero channels."""

    basis: Galerkin
    solver: FullSolver
    silent: Array

    @property
    def model(self) -> DenseModel:
        return self.basis.model

    @property
    def order(self) -> int:
        return self.basis.order

    @property
    def reference(self) -> Reference:
        return Reference(self.model, self.silent)

    def sweep(
        self,
        family: Family,
        sample: Sample,
        omega: Array,
        offsets: tuple[float, ...] = AROUND_PEAKS,
        pinned: Array | tuple[float, ...] = (),
    ) -> Sweep:
        """At `omega`, `pinned` and `offsets` from its poles. With several, also at its zeros."""
        if offsets:
            poles = resonances(
                self.model.pencil(sample), family.band.low, family.band.high, offsets
            )
            omega = np.append(omega, poles)
        return sweep(self.reference, family, sample, omega, pinned, with_zeros=len(offsets) > 1)

    def projection(self, V: Array, W: Array | None) -> DenseModel:
        return DenseModel(self.model.system.project(V, W), self.basis.shift)
