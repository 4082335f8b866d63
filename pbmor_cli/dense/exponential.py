"""Runs of a small model under inputs that jump, hold and ramp, by scaling and squaring.

In first-order form, E z′ = A z + F w, with the bilinear inputs frozen into E and A. The inputs u
are the last states of z, and w = (u′, 1) is constant in each step. One step of the
two-stage Radau IIA method, of a length h that follows the fastest mode, adds G (A z + F w) to z:

    G = 2 h Re [c (λ E − h A)⁻¹],    λ = 2 + i √2,  c = (λ − 6) / (λ − λ̄).

It needs no inverse of E, and damps the poles at infinity. Two steps have 2 G + G A G in its place,
so each such product doubles the length. Unlike the square of the transition matrix, this form keeps
the equilibrium and the digits of the slow modes. A few dozen doublings thus reach any time, and
ringing is neither damped nor shifted on the way.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.dense.companion import companion
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import VECTORS, System
from pbmor_cli.model.time_form import SampledTerm, polynomial, sampled_terms, time_form
from pbmor_cli.solvers.batches import solve_or_nan

_POLE = 2 + 2**0.5 * 1j
_RESIDUE = (_POLE - 6) / (_POLE - _POLE.conjugate())


def has_exponential(system: System) -> bool:
    """Whether the model is real, has no delay, and sees no derivative of an input in B."""
    is_polynomial = all(polynomial(A) is not None for A in system.operators.values())
    return is_polynomial and system.is_real and "s" not in system.B.variables


@dataclass(frozen=True, eq=False)
class Staircases:
    """R runs whose steps have the lengths `shortest` · 2^`octaves` (R, steps).

    A step starts with the `inputs` (R, steps, m), which then change at their `slopes`. Those that
    multiply the state have none. The results belong to the steps' ends. A run with fewer steps than
    others ends with octaves of −1, in which nothing moves.
    """

    shortest: float
    octaves: Array
    inputs: Array
    slopes: Array
    samples: Sequence[Sample]

    @cached_property
    def lengths(self) -> Array:
        return self.shortest * 2.0 ** self.octaves.clip(0)

    @property
    def times(self) -> Array:
        return self.lengths.cumsum(axis=1)

    def only(self, kept: Array) -> "Staircases":
        samples = [self.samples[index] for index in kept]
        arrays = (self.octaves[kept], self.inputs[kept], self.slopes[kept])
        return Staircases(self.shortest, *arrays, samples)

    @np.errstate(all="ignore")
    def simulate(self, system: System) -> tuple[Array, Array]:
        """The states (R, steps, r) and the outputs (R, steps, p). A run that fails holds NaN."""
        states, outputs = [], []
        runs = zip(self._forms(system), self.octaves, self.inputs, self.slopes, strict=True)
        for form, octaves, u, slopes in runs:
            drive, levels = np.column_stack([u, slopes, np.ones(len(u))]), form.levels(u)
            z = _march(form.steps, levels, octaves, form.start(u[0]), drive)
            y = np.empty((len(z), system.outputs))
            for level in set(levels):
                at = [each == level for each in levels]
                y[at] = z[at] @ form.sensors(level).T
            states.append(z[:, : system.order])
            outputs.append(y)
        return np.array(states), np.array(outputs)

    @np.errstate(all="ignore")
    def dual_states(self, system: System, weights: Array) -> Array:
        """The states of the transposed model, with `weights` (R, steps, p) as its inputs."""
        size, runs = system.order, zip(self._forms(system), self.octaves, self.inputs, strict=True)
        states = [
            _march(form.dual_steps, form.levels(u), octaves, np.zeros(form.size), w)
            for (form, octaves, u), w in zip(runs, weights, strict=True)
        ]
        return np.array(states)[..., -size - system.outputs : -system.outputs]

    def _forms(self, system: System) -> "Iterator[_FirstOrder]":
        """Neighbouring runs at one sample share their steps."""
        for sample, runs in groupby(self.samples):
            form = _FirstOrder(system, sample, self.shortest)
            yield from (form for _ in runs)


# The values of the inputs that multiply the state.
Level: TypeAlias = tuple[float, ...]


class _Steps:
    """G [A, F] for the shortest step, and by doubling for each longer one that is asked for."""

    def __init__(self, E: Array, A: Array, F: Array, h: float) -> None:
        inverse = solve_or_nan((_POLE * E - h * A)[None], np.eye(len(A), dtype=complex)[None])[0]
        self._G, self._slopes = 2 * h * (_RESIDUE * inverse).real, np.hstack([A, F])
        self._table = [self._G @ self._slopes]

    def __getitem__(self, octave: int) -> Array:
        while len(self._table) <= octave:
            self._G = 2 * self._G + self._table[-1][:, : len(self._G)] @ self._G
            self._table.append(self._G @ self._slopes)
        return self._table[octave]


class _FirstOrder:
    """A model at one sample, with z = (x, x′, …, u). `size` counts the states before u."""

    def __init__(self, system: System, sample: Sample, h: float) -> None:
        self.form, self.h = time_form(system, sample, sampled_terms), h
        self.size = self.form.order * system.order
        self.source, self.initial, self.velocity = (
            to_dense(self.form.vectors.get(name, np.zeros((system.order, 1)))) for name in VECTORS
        )
        self.B = _static(self.form.inputs, system.B.shape)
        self._steps: dict[tuple[Level, bool], _Steps] = {}

    def levels(self, inputs: Array) -> list[Level]:
        return list(map(tuple, (inputs * [bool(N_j) for N_j in self.form.system.N]).tolist()))

    def steps(self, level: Level, is_dual: bool = False) -> _Steps:
        if (level, is_dual) not in self._steps:
            A, E = companion(self._coefficients(level))
            if is_dual:
                E, A, F = E.T, A.T, self.sensors(level).T[: self.size]
            else:
                (n, m), size = self.B.shape, self.size
                E, A, F = (
                    la.block_diag(E, np.eye(m)),
                    np.pad(A, (0, m)),
                    np.eye(size + m, m + 1, -size),
                )
                A[size - n : size, size:], F[size - n : size, m:] = self.B, self.source
            self._steps[level, is_dual] = _Steps(E, A, F, self.h)
        return self._steps[level, is_dual]

    def dual_steps(self, level: Level) -> _Steps:
        return self.steps(level, is_dual=True)

    def sensors(self, level: Level) -> Array:
        """From (z, w) to y. The highest derivative is the slope over the shortest step."""
        form, (n, m) = self.form, self.B.shape
        rows = np.zeros((form.system.outputs, self.size + 2 * m + 1))
        rows[:, self.size : self.size + m] = _static(
            form.feedthrough, form.system.feedthrough.shape
        )
        for k, _, C, _ in form.outputs:
            if k < form.order:
                rows[:, k * n : (k + 1) * n] += to_dense(C)
            else:
                rows += C @ self.steps(level)[0][self.size - n : self.size] / self.h
        return rows

    def start(self, inputs: Array) -> Array:
        x = self.initial
        if self.form.system.starts_steady:
            load = self.B @ inputs + self.source[:, 0]
            x = solve_or_nan(self._coefficients(tuple(inputs))[:1], load[None, :, None])[0]
        given = np.append(x, self.velocity)[: self.size]
        return np.pad(given, (0, self.size - len(given)))

    def _coefficients(self, level: Level) -> Array:
        P = np.zeros((self.form.order + 1, self.form.size, self.form.size))
        for term in self.form.dynamics:
            P[term.derivative] += term.weight(1.0, np.array(level)) * to_dense(term.matrix)
        return P


def _static(terms: Sequence[SampledTerm], shape: tuple[int, int]) -> Array:
    return sum((to_dense(t.matrix) for t in terms if not t.derivative), np.zeros(shape))


def _march(
    steps: Callable[[Level], _Steps], levels: list[Level], octaves: Array, z: Array, drive: Array
) -> Array:
    """(z, w) at the end of each step. `drive` sets w, and any states after those that `z` has."""
    size, tables = len(z), {level: steps(level) for level in set(levels)}
    rows = np.hstack([np.empty((len(drive), size)), drive])
    moving = rows[:, : len(tables[levels[0]][0])]
    for row, state, level, octave in zip(rows, moving, levels, octaves.tolist(), strict=True):
        row[:size] = z
        if octave >= 0:
            state += tables[level][octave] @ row
        z = row[:size]
    return rows
