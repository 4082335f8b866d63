"""Relative errors ‖G_k − Ĝ_k‖₂ / ‖G_k‖₂ on a grid of frequencies and parameter samples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from pbmor_cli import limits
from pbmor_cli.analysis.axis_solves import block_bytes, frequency_blocks
from pbmor_cli.analysis.channels import ChannelError
from pbmor_cli.analysis.coupling import Coupling, coupling_of
from pbmor_cli.analysis.evaluation import Evaluation, LevelErrors, WorstError, joined
from pbmor_cli.analysis.field_errors import Misfits, evaluate_fields, field_misfits
from pbmor_cli.analysis.first_level import NEGLIGIBLE, FirstLevel, lost_in_rounding, relative_errors
from pbmor_cli.analysis.grid import FEWER_POINTS, axis_of_level, checked_frequencies, sample_groups
from pbmor_cli.analysis.grid_transfer import (
    WORKING_BYTES,
    GridTransfer,
    Solutions,
    Tiling,
    coupled_solutions,
    open_transfer,
    solution_bytes,
    tiling,
)
from pbmor_cli.analysis.peaks import MOST_REFINEMENTS, resonances
from pbmor_cli.analysis.rounding import Rounding
from pbmor_cli.analysis.scaling import equilibrate
from pbmor_cli.arrays import Array
from pbmor_cli.dense.pencil import DensePencil
from pbmor_cli.errors import InputError, NumericalError, SingularError, warn
from pbmor_cli.formula.affine import point_text
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.parallel import SERIAL, Runner
from pbmor_cli.progress import Progress, silent

__all__ = ["Evaluation", "EvaluationSettings", "LevelErrors", "WorstError", "evaluate", "joined"]

# Workers take whole groups of samples if that keeps them this busy, else blocks of frequencies.
_BUSY_SHARE = 0.75
# The solutions that are kept for the next reduced model take at most this much memory.
_KEPT_BYTES = 256_000_000
# Those of one full model on each grid that it was solved on, by group of samples and by block.
KeptSolutions: TypeAlias = dict[object, list[list[Solutions]]]


@dataclass(frozen=True)
class EvaluationSettings:
    omega: Array
    samples: tuple[Sample, ...]
    levels: int
    refines: bool = False  # whether G1 is also taken where its error peaks between the `omega`


class _Job(NamedTuple):
    full: Coupling
    reduced: Coupling
    s: Array
    tilings: list[Tiling]
    refines: bool
    keeps: bool = False  # whether the full model's solutions on the grid are returned


class _Group(NamedTuple):
    """Samples that share K, B and C, and the full model's solutions there if they were kept."""

    samples: list[Sample]
    solutions: list[Solutions]


class _Responses(NamedTuple):
    """C X of both models at the points s, with the full model's rounding."""

    s: Array
    full: Array
    reduced: Array
    rounding: Array

    def at(self, job: _Job, sample: Sample) -> FirstLevel:
        D, D_reduced = (x.system.feedthrough.stack(self.s, sample) for x in job[:2])
        noise = Rounding(*self.rounding.swapaxes(0, 1))
        return FirstLevel(self.s.imag, self.full + D, self.reduced + D_reduced, noise, sample)


class _SampleErrors(NamedTuple):
    """For each level, its `relative_errors`, and where they are lost in rounding."""

    levels: list[tuple[Array, Array]]
    added: Array
    channel: ChannelError | None
    silent: Array
    fields: Sequence[Misfits]


class _GroupErrors(NamedTuple):
    samples: list[_SampleErrors]
    factorizations: int
    solutions: list[Solutions]


def evaluate(
    full: System,
    reduced: System,
    settings: EvaluationSettings,
    *,
    kept: KeptSolutions | None = None,
    runner: Runner = SERIAL,
    progress: Progress = silent,
) -> Evaluation:
    """The errors of G_1 … G_levels at every sample and tuple of frequencies, and of the fields.

    Calls with the same `full` model can share `kept`, which spares them its solves on the grid.
    """
    result = Evaluation(tuple(settings.samples), (), 0)
    solved: list[Sequence[Misfits]] = [()] * len(settings.samples)
    if full.outputs:
        result, solved = _of_outputs(full, reduced, settings, kept, runner, progress)
    if not full.fields:
        return result
    grid = settings.omega, settings.samples, settings.refines
    more = evaluate_fields(full, reduced, *grid, solved, runner, progress)
    count = result.factorizations + more.factorizations
    return replace(result, fields=more.fields, field_curve=more.field_curve, factorizations=count)


def _of_outputs(
    full: System,
    reduced: System,
    settings: EvaluationSettings,
    kept: KeptSolutions | None,
    runner: Runner,
    progress: Progress,
) -> tuple[Evaluation, list[Sequence[Misfits]]]:
    """The same solves give the misfits of the fields at each sample."""
    samples, job = tuple(settings.samples), _plan(full, reduced, settings)
    groups = sample_groups(samples, [A for x in (full, reduced) for A in (x.K, x.B, x.C)])
    results = _results(job, [[samples[i] for i in x] for x in groups], kept, runner, progress)
    errors = [np.empty((len(samples), *[len(t.axis)] * t.level)) for t in job.tilings]
    lost = [np.empty(each.shape, bool) for each in errors]
    factorizations, found = 0, {}
    for group, result in zip(groups, results, strict=True):
        factorizations += result.factorizations
        for index, at_sample in zip(group, result.samples, strict=True):
            found[index] = at_sample._replace(levels=[])
            for k, level in enumerate(at_sample.levels):
                errors[k][index], lost[k][index] = level
    axes = [job.s[t.axis].imag for t in job.tilings]
    levels = [_summary(*level, samples) for level in zip(errors, lost, axes, strict=True)]
    if job.refines:
        levels[0] = _with_added(levels[0], [found[i].added for i in sorted(found)], samples)
    channels = (each.channel for each in found.values() if each.channel)
    worst = max(channels, key=lambda error: error.value, default=None)
    silent = np.argwhere(np.any([each.silent for each in found.values()], axis=0)).tolist()
    whole = Evaluation(samples, tuple(levels), factorizations, worst, tuple(map(tuple, silent)))
    return whole, [found[i].fields for i in sorted(found)]


def _plan(full: System, reduced: System, settings: EvaluationSettings) -> _Job:
    omega = checked_frequencies(settings.omega, settings.samples)
    if (full.inputs, full.outputs) != (reduced.inputs, reduced.outputs):
        raise InputError("the reduced model has other inputs or outputs. Run `pbmor reduce` again.")
    if settings.levels < 1:
        raise InputError(f"levels must be at least 1, not {settings.levels}.")
    limits.LEVELS.check(settings.levels, "the evaluation")
    axes = {k: axis_of_level(len(omega), k) for k in range(1, settings.levels + 1)}
    for k, axis in axes.items():
        tuples = len(axis) ** k
        limits.ERROR_VALUES.check(tuples * len(settings.samples), f"G{k}", FEWER_POINTS)
        limits.GRID_ENTRIES.check(
            tuples * full.outputs * full.inputs**k,
            f"G{k} at one parameter sample",
            "Use fewer frequencies or levels.",
        )
    shift = float(np.median(abs(omega))) or 1.0
    units = equilibrate(full, shift, settings.samples[0]).columns
    couplings = coupling_of(full, settings.levels, units), coupling_of(reduced, settings.levels)
    tilings = [tiling(couplings, k, axis) for k, axis in axes.items()]
    return _Job(*couplings, 1j * omega, tilings, settings.refines)


def _results(
    job: _Job,
    groups: list[list[Sample]],
    kept: KeptSolutions | None,
    runner: Runner,
    progress: Progress,
) -> Iterator[_GroupErrors]:
    """From the `kept` solutions, or from new ones that join them if they fit."""
    key = job.s.tobytes(), len(job.tilings), *(tuple(group[0].items()) for group in groups)
    if kept and key in kept:
        yield from _by_groups(job, list(map(_Group, groups, kept[key])), runner, progress)
        return
    if kept is not None:
        held = sum(x.nbytes for grid in kept.values() for group in grid for b in group for x in b)
        more = len(groups) * len(job.s) * solution_bytes(job.full)
        job = job._replace(keeps=held + more <= _KEPT_BYTES)
    rounds, solutions = -(-len(groups) // runner.workers), []
    if runner.workers > 1 and len(groups) >= _BUSY_SHARE * rounds * runner.workers:
        results = _by_groups(job, [_Group(x, []) for x in groups], runner, progress)
    else:
        results = _by_frequencies(job, groups, runner, progress)
    for result in results:
        solutions.append(result.solutions)
        yield result
    if kept is not None and job.keeps:
        kept[key] = solutions


def _by_groups(
    job: _Job, groups: list[_Group], runner: Runner, progress: Progress
) -> Iterator[_GroupErrors]:
    """Each worker does all the work of a group, and returns only its errors and what is kept."""
    task_bytes = block_bytes(job.full.system) + (WORKING_BYTES if job.full.terms else 0)
    progress("Evaluating", 0, len(groups))
    for done, result in enumerate(runner.map(_whole_group, job, groups, task_bytes=task_bytes), 1):
        progress("Evaluating", done, len(groups))
        yield result


def _by_frequencies(
    job: _Job, groups: list[list[Sample]], runner: Runner, progress: Progress
) -> Iterator[_GroupErrors]:
    """The workers solve with the full model, and the caller multiplies their solutions."""
    blocks = frequency_blocks(job.full.system, len(job.s))
    points = ((job.s[block], group[0]) for group in groups for block in blocks)

    def solutions() -> Iterator[Solutions]:
        solved = runner.map(_solve, job.full, points, task_bytes=block_bytes(job.full.system))
        for done, block in enumerate(solved, 1):
            progress("Evaluating", done, len(groups) * len(blocks))
            yield block

    stream = solutions()
    for count, group in enumerate(groups, 1):
        # The last group drains the stream, which gives the cores back to BLAS.
        own = islice(stream, len(blocks) if count < len(groups) else None)
        yield _compare(job, group, own, progress)


def _solve(coupling: Coupling, point: tuple[Array, Sample]) -> Solutions:
    return coupled_solutions(coupling, *point)


def _solve_all(coupling: Coupling, s: Array, sample: Sample) -> Iterator[Solutions]:
    blocks = frequency_blocks(coupling.system, len(s))
    return (coupled_solutions(coupling, s[block], sample) for block in blocks)


def _whole_group(job: _Job, group: _Group) -> _GroupErrors:
    samples, solutions = group
    return _compare(job, samples, solutions or _solve_all(job.full, job.s, samples[0]))


def _compare(
    job: _Job, samples: list[Sample], solutions: Iterable[Solutions], progress: Progress = silent
) -> _GroupErrors:
    systems, misfits = (job.full.system, job.reduced.system), [list[Misfits]() for _ in samples]

    def with_fields(block: Solutions) -> Solutions:
        if job.full.system.fields:
            for parts, sample in zip(misfits, samples, strict=True):
                parts.append(field_misfits(*systems, block.s.imag, sample, block.states))
        return block

    kept = list(solutions) if job.keeps else []
    reduced_solutions = _solve_all(job.reduced, job.s, samples[0])
    with (
        open_transfer(job.full, job.s, samples, map(with_fields, kept or solutions)) as full,
        open_transfer(job.reduced, job.s, samples, reduced_solutions) as reduced,
    ):
        responses = _Responses(job.s, full.CX, reduced.CX, full.rounding)
        if job.refines:
            responses = _refined(job, samples, responses, with_fields, progress)
        higher = [_level_errors(full, reduced, tiling) for tiling in job.tilings[1:]]
        if higher:
            higher[0][0][[full.second_level_vanishes(sample) for sample in samples]] = -0.0
    found, count = [], len(job.s)
    for index, sample in enumerate(samples):
        first = responses.at(job, sample)
        errors, sizes = first.pointwise
        levels = [(errors[:count], first.lost[:count])]
        is_noisy = first.floors > NEGLIGIBLE * sizes
        for (E, norms), t in zip(higher, job.tilings[1:], strict=True):
            levels.append((E[index], _lost_above(E[index], norms[index], is_noisy[t.axis])))
        added = np.column_stack([first.omega, errors])[count:][
            (~first.lost & (errors >= 0))[count:]
        ]
        found.append(
            _SampleErrors(levels, added, first.worst_channel(), first.silent, misfits[index])
        )
    return _GroupErrors(found, full.factorizations + len(responses.s) - count, kept)


def _refined(
    job: _Job,
    samples: list[Sample],
    responses: _Responses,
    with_fields: Callable[[Solutions], Solutions],
    progress: Progress,
) -> _Responses:
    """With more frequencies: at the reduced model's resonances, and then wherever G1 asks."""
    omega, sample = job.s.imag, samples[0]
    low, high, shift = max(omega.min(), 0), omega.max(), float(np.median(abs(omega)))
    pencil = DensePencil(job.reduced.system.K, sample, shift)
    wanted = [resonances(pencil, low, high)] if high > low else []
    # Within a group, only a feedthrough can make G1 differ.
    alike = sample_groups(samples, [x.system.feedthrough for x in (job.full, job.reduced)])
    with suppress(SingularError):  # An undamped pole was hit, after points right beside it.
        for _ in range(MOST_REFINEMENTS):
            wanted += [responses.at(job, samples[group[0]]).unresolved() for group in alike]
            if not len(s := 1j * np.setdiff1d(np.concatenate(wanted), responses.s.imag)):
                break
            parts = [responses]
            for block in frequency_blocks(job.full.system, len(s)):
                progress("Refining the grid", block.start, len(s))
                full = with_fields(coupled_solutions(job.full, s[block], sample))
                reduced = coupled_solutions(job.reduced, s[block], sample)
                parts.append(_Responses(s[block], full.CX, reduced.CX, full.rounding))
            responses = _Responses(*map(np.concatenate, zip(*parts, strict=True)))
    return responses


def _level_errors(full: GridTransfer, reduced: GridTransfer, tiling: Tiling) -> Array:
    """The two results of `relative_errors`, of shape (2, samples, ω_1, …, ω_k)."""
    found = np.empty((2, len(full.samples), *[len(tiling.axis)] * tiling.level))
    with np.errstate(all="ignore"):
        for (place, G), (_, other) in zip(full.tiles(tiling), reduced.tiles(tiling), strict=True):
            found[0][place], found[1][place] = relative_errors(G, other)
    return found


def _lost_above(errors: Array, sizes: Array, is_noisy: Array) -> Array:
    """G2 and the higher levels can be lost in rounding only at a frequency at which G1 is noisy."""
    anywhere = sum(np.ix_(*[is_noisy * 1.0] * errors.ndim), np.zeros(1)) > 0
    floors = Rounding(np.zeros(1), np.where(anywhere, np.inf, 0)).floor(sizes.max())
    return lost_in_rounding(errors, sizes, floors)


def _summary(errors: Array, lost: Array, omega: Array, samples: Sequence[Sample]) -> LevelErrors:
    level, left_out = errors.ndim - 1, np.signbit(errors) | lost
    if np.isnan(errors).any():
        at = _place_text(_located(np.isnan(errors), omega, samples))
        raise NumericalError(f"G{level} overflows at {at}. Rescale the inputs or outputs.")
    if errors.min() < -2 * np.finfo(float).tiny:
        stray = _located(-errors, omega, samples)
        warn(
            f"the full model's G{level} is zero at {_place_text(stray)}, but the reduced model's "
            f"has norm {stray.value:.3g}. Such points have no relative error and are left out."
        )
    worst = None if left_out.all() else _located(np.where(left_out, -1.0, errors), omega, samples)
    errors[left_out] = np.nan
    highest = omega[np.argwhere(lost)[:, 1:]].max(axis=1).tolist()
    return LevelErrors(level, omega, errors, worst, int(left_out.sum()), tuple(highest))


def _with_added(level: LevelErrors, added: list[Array], samples: Sequence[Sample]) -> LevelErrors:
    pairs = zip(added, samples, strict=True)
    peaks = [_located(rows[None, :, 1], rows[:, 0], [x]) for rows, x in pairs if len(rows)]
    worst = max(filter(None, [level.worst, *peaks]), key=lambda error: error.value, default=None)
    return replace(level, worst=worst, added=tuple(added))


def _located(values: Array, omega: Array, samples: Sequence[Sample]) -> WorstError:
    """The largest of `values` (samples, ω_1, …, ω_k), and where it is."""
    index, *frequencies = map(int, np.unravel_index(values.argmax(), values.shape))
    return WorstError(float(values.max()), tuple(omega[frequencies].tolist()), samples[index])


def _place_text(at: WorstError) -> str:
    names = [f"omega{i + 1}" for i in range(len(at.omega))] if len(at.omega) > 1 else ["omega"]
    frequencies = point_text(dict(zip(names, at.omega, strict=True)))
    return f"{frequencies}, {point_text(at.sample)}" if at.sample else frequencies
