"""The error of a reduced model's fields over a band.

For each input it is the largest error of any entry at any frequency, over the largest magnitude of
any entry at any frequency. A field's error is that of the worst input and sample.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pbmor_cli.analysis.axis_solves import block_bytes, frequency_blocks, solve_block
from pbmor_cli.analysis.channels import VANISHING
from pbmor_cli.analysis.evaluation import Evaluation, FieldError, LevelErrors, joined
from pbmor_cli.analysis.grid import checked_frequencies
from pbmor_cli.analysis.peaks import MOST_REFINEMENTS, beside_maxima, resonances
from pbmor_cli.arrays import Array, ratio
from pbmor_cli.dense.pencil import DensePencil
from pbmor_cli.errors import NumericalError, SingularError
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.parallel import Runner
from pbmor_cli.progress import Progress

# Only a peak of the error that is this high beside the highest can hide a higher one.
_RIVAL = 0.3
# Below this, the peaks of the error are those of rounding.
_ROUNDING = 1e-10


class Misfits(NamedTuple):
    """At the frequencies `omega` (F,), the largest values over the rows, each (F, fields, m)."""

    omega: Array
    errors: Array
    rows: Array
    sizes: Array
    uncancelled: Array

    @property
    def relative(self) -> Array:
        """Zero for an input that leaves a field alone, but for rounding."""
        peaks = self.sizes.max(axis=0)
        return ratio(self.errors, peaks * (peaks > VANISHING * self.uncancelled.max(axis=0)))

    def only(self, omega: Array) -> "Misfits":
        """At those of its frequencies that are among these."""
        kept = np.isin(self.omega, omega)
        return Misfits(*(each[kept] for each in self))


def evaluate_fields(
    full: System,
    reduced: System,
    omega: Array,
    samples: Sequence[Sample],
    refines: bool,
    solved: Sequence[Sequence[Misfits]],
    runner: Runner,
    progress: Progress,
) -> Evaluation:
    """The error of each field that an input moves.

    With `refines`, they are also taken at resonances, and where they peak between the `omega`.
    `solved` holds what is known at each sample, which is neither solved for nor counted again.
    """
    omega = np.unique(checked_frequencies(omega, samples))

    def with_more(parts: list[list[Misfits]], wanted: list[Array]) -> list[Misfits]:
        places = []
        for k, each in enumerate(wanted):
            parts[k] += [x.only(each) for x in solved[k]]
            new = _unsolved(each, solved[k])
            places += [(k, new[b]) for b in frequency_blocks(full, len(new), both_sides=False)]
        points = ((some, samples[k]) for k, some in places)
        memory = block_bytes(full, both_sides=False)
        for i, part in enumerate(runner.map(_solve, (full, reduced), points, task_bytes=memory)):
            parts[places[i][0]].append(part)
            progress("Evaluating the fields", i + 1, len(places))
        return list(map(_merged, parts))

    found = with_more([[] for _ in samples], [omega] * len(samples))
    if refines and omega[-1] > (low := max(omega[0], 0)):
        shift = float(np.median(abs(omega)))
        wanted = [resonances(DensePencil(reduced.K, x, shift), low, omega[-1]) for x in samples]
        with suppress(SingularError):  # An undamped pole was hit, after points right beside it.
            for _ in range(MOST_REFINEMENTS):
                pairs = zip(wanted, found, strict=True)
                wanted = [np.setdiff1d(np.append(w, _unresolved(x)), x.omega) for w, x in pairs]
                if not any(map(len, wanted)):
                    break
                found = with_more([[x] for x in found], wanted)
    return joined([_evaluation(full, omega, *x) for x in zip(found, solved, samples, strict=True)])


def _unsolved(omega: Array, solved: Sequence[Misfits]) -> Array:
    return np.setdiff1d(omega, np.concatenate([[], *(x.omega for x in solved)]))


def _solve(systems: tuple[System, System], point: tuple[Array, Sample]) -> Misfits:
    omega, sample = point
    states = solve_block(systems[0], 1j * omega, sample, both_sides=False)[1]
    return field_misfits(*systems, omega, sample, states)


@np.errstate(all="ignore")
def field_misfits(
    full: System, reduced: System, omega: Array, sample: Sample, states: Array
) -> Misfits:
    """From the full model's `states` (F, n, m) at the frequencies `omega`."""
    reduced_states = solve_block(reduced, 1j * omega, sample, both_sides=False)[1]
    found = np.empty((4, len(omega), len(full.fields), full.inputs))
    twins = {field.name: field for field in reduced.fields}
    for i, field in enumerate(full.fields):
        gain = abs(field.matrix.at(0, sample)).sum(axis=1).max()
        for k, (X, X_reduced) in enumerate(zip(states, reduced_states, strict=True)):
            exact = field.values(X, sample)
            errors = abs(exact - twins[field.name].values(X_reduced, sample))
            sizes = abs(exact).max(axis=0), gain * abs(X).max(axis=0)
            found[:, k, i] = errors.max(axis=0), errors.argmax(axis=0), *sizes
    return Misfits(omega, *found)


def _merged(parts: Sequence[Misfits]) -> Misfits:
    """By rising frequency, with each once."""
    order = np.unique(np.concatenate([part.omega for part in parts]), return_index=True)[1]
    merged = Misfits(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))
    if not np.isfinite(merged[1:]).all():
        raise NumericalError("a field overflows. Rescale the inputs or the field's matrix.")
    return merged


def _unresolved(misfits: Misfits) -> Array:
    curves = misfits.relative.max(axis=2).T
    least = (max(_RIVAL * curve.max(), _ROUNDING) for curve in curves)
    pairs = zip(curves, least, strict=True)
    return np.concatenate([beside_maxima(misfits.omega, *pair) for pair in pairs])


def _evaluation(
    full: System, grid: Array, misfits: Misfits, solved: Sequence[Misfits], sample: Sample
) -> Evaluation:
    found, relative = {}, misfits.relative
    for i, field in enumerate(full.fields):
        if (misfits.sizes[:, i] > VANISHING * misfits.uncancelled[:, i].max(axis=0)).any():
            k, j = divmod(int(relative[:, i].argmax()), full.inputs)
            value, absolute, row = (float(x[k, i, j]) for x in (relative, *misfits[1:3]))
            omega = float(misfits.omega[k])
            found[field.name] = FieldError(value, absolute, omega, j, int(row), sample)
    errors, on_grid = relative.max(axis=(1, 2)), np.isin(misfits.omega, grid)
    added = np.column_stack([misfits.omega, errors])[~on_grid]
    curve = LevelErrors(1, grid, errors[None, on_grid], None, 0, added=(added,), name="fields")
    count = len(_unsolved(misfits.omega, solved))
    return Evaluation((sample,), (), count, fields=found, field_curve=curve)
