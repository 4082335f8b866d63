"""The cases that a model is trained on: their errors, and the states that can lower them.

In frequency, the snapshots are the nodes of a quadrature rule for the Gramians, each weighted by
1 / (the error that is allowed there). `trials` has the cases in time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pbmor_cli.analysis.norms import frobenius_norms
from pbmor_cli.arrays import Array, ratio
from pbmor_cli.dense.transfer import DenseModel, coupled
from pbmor_cli.reduction.galerkin import lengths
from pbmor_cli.reduction.promise.measures import Goal
from pbmor_cli.reduction.promise.sweeps import Sweep

# Each frequency gives this many second-level snapshots, each a random mix of all first levels.
_SECOND_LEVEL_WIDTH = 2


class Snapshots(NamedTuple):
    """State vectors as columns, each with the number of the error that it can lower."""

    columns: Array
    owners: Array


class Pairing(NamedTuple):
    """The matrix T of the inner product yᴴ T x in which snapshots are ranked."""

    T: Array
    shift: float
    growth: int

    def gain(self, omega: Array) -> Array:
        """About how many times as large as ω T the matrix K is at these frequencies."""
        return (1 + omega / self.shift) ** self.growth


class Errors(NamedTuple):
    """The largest error of each measure, and the multiples of their bounds that each right and
    each left snapshot answers for."""

    largest: dict[str, float]
    right: Array
    left: Array


class Cases(Protocol):
    """Experiments on the surrogate, which a smaller model should reproduce."""

    def errors(self, model: DenseModel, goal: Goal) -> Errors: ...

    def snapshots(self, pairing: Pairing, goal: Goal) -> Mapping[str, Snapshots]:
        """Right states under "X" and left ones under "Y", and second levels under "X2" and "Y2".

        They are scaled so that each counts in inverse proportion to the error that is allowed.
        """


@dataclass(frozen=True, eq=False)
class SweepCases:
    sweep: Sweep

    def errors(self, model: DenseModel, goal: Goal) -> Errors:
        sweep, found = self.sweep, self.sweep.fields(model)
        count, p, m = sweep.truth.G1.shape
        right, left, second = np.zeros((count, m)), np.zeros((count, p)), (np.empty(0),) * 2
        for name, field in found.items():
            shares, at = field / goal.bounds[name], np.arange(count)
            if shares.ndim == 3:
                by_input, by_output = shares.max(axis=1), shares.max(axis=2)
            else:  # X is at the first frequency, and Y at the second.
                shares, at = shares.reshape(*shares.shape[:3], -1, m).max(axis=3), sweep.pairs
                by_input, by_output = shares.max(axis=(1, 2)), shares.max(axis=(0, 3))
                second = by_output.max(axis=1), by_input.max(axis=1)
            right[at], left[at] = np.maximum(right[at], by_input), np.maximum(left[at], by_output)
        largest = {name: float(field.max()) for name, field in found.items()}
        return Errors(largest, np.append(right, second[0]), np.append(left, second[1]))

    def snapshots(self, pairing: Pairing, goal: Goal) -> dict[str, Snapshots]:
        sweep = self.sweep
        X, Y, grid = sweep.truth.X, sweep.truth.Y, (sweep.whole or sweep).omega
        input_sizes, output_sizes = lengths(X).max(axis=0), lengths(Y).max(axis=0)
        strictness = ratio(np.outer(output_sizes, input_sizes), sweep.allowed)
        # A band's lower end keeps a weight, even if that is zero.
        grid = np.where(grid > 0, grid, 0.1 * grid[1])
        widths = (grid * np.gradient(np.log(grid)))[np.searchsorted(grid, sweep.omega)]
        measure = (widths * pairing.gain(sweep.omega))[:, None]
        blocks = {
            kind: ratio(Z, sizes) * np.sqrt(measure * strictness.max(axis=axis))[:, None]
            for kind, Z, sizes, axis in (("X", X, input_sizes, 1), ("Y", Y, output_sizes, 2))
        }
        found = {kind: _as_columns(Z, 0, own_errors=True) for kind, Z in blocks.items()}
        for kind, first in blocks.items() if sweep.family.has_pairs else ():
            Z = self._second_level(is_left=kind == "Y")
            sizes = ratio(frobenius_norms(first[sweep.pairs]), frobenius_norms(Z))
            start = len(first) * first.shape[2]
            found[f"{kind}2"] = _as_columns(Z * sizes[:, None, None], start, own_errors=False)
        return found

    def _second_level(self, is_left: bool) -> Array:
        """K⁻¹ N X or K⁻ᴴ Nᴴ Y at the paired frequencies."""
        sweep, at = self.sweep, self.sweep.truth[self.sweep.pairs]
        s, pencil = sweep.s[sweep.pairs], sweep.reference.model.pencil(sweep.sample)
        forces = coupled(sweep.system, s, sweep.sample, at.Y if is_left else at.X, is_left)
        columns = np.hstack(list(ratio(forces, frobenius_norms(forces)[:, None, None])))
        shape = len(s), columns.shape[1], _SECOND_LEVEL_WIDTH
        mixes = np.random.default_rng(0).standard_normal(shape)
        return np.nan_to_num(pencil.solve(s, columns @ mixes, is_left))


def _as_columns(blocks: Array, first_owner: int, own_errors: bool) -> Snapshots:
    """Each column has an error of its own, or shares that of its block."""
    count, order, width = blocks.shape
    owners = np.arange(count * width) // (1 if own_errors else width)
    return Snapshots(blocks.transpose(1, 0, 2).reshape(order, -1), first_owner + owners)
