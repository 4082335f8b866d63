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

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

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
    others ends with octaves of −1, in which nothing moves. The parameters are those of `samples`,
    but those in `moving` have a value (R, steps) for each step.
    """

    shortest: float
    octaves: Array
    inputs: Array
    slopes: Array
    samples: Sequence[Sample]
    moving: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def lengths(self) -> Array:
        return self.shortest * 2.0 ** self.octaves.clip(0)

    @property
    def times(self) -> Array:
        return self.lengths.cumsum(axis=1)

    @property
    def parameters(self) -> dict[str, Array]:
        """Of shape (R, steps) if they move, and else (R, 1)."""
        first = {name: np.array([[x[name]] for x in self.samples]) for name in self.samples[0]}
        return first | {**self.moving}

    def only(self, kept: Array) -> "Staircases":
        samples = [self.samples[index] for index in kept]
        arrays = (self.octaves[kept], self.inputs[kept], self.slopes[kept])
        moving = {name: values[kept] for name, values in self.moving.items()}
        return Staircases(self.shortest, *arrays, samples, moving)

    @np.errstate(all="ignore")
    def simulate(self, system: System) -> tuple[Array, Array]:
        """The states (R, steps, r) and the outputs (R, steps, p). A run that fails holds NaN."""
        states, outputs = [], []
        runs = zip(self._forms(system), self.octaves, self.inputs, self.slopes, strict=True)
        for forms, octaves, u, slopes in runs:
            drive = np.column_stack([u, slopes, np.ones(len(u))])
            z = _march([(x.steps, at) for x, at in forms], octaves, forms[0][0].start(u[0]), drive)
            states.append(z[:, : system.order])
            outputs.append(np.vstack([z[at] @ form.sensors.T for form, at in forms]))
        return np.array(states), np.array(outputs)

    @np.errstate(all="ignore")
    def dual_states(self, system: System, weights: Array) -> Array:
        """The states of the transposed model, with `weights` (R, steps, p) as its inputs."""
        states = [
            _march([(x.dual_steps, at) for x, at in forms], octaves, np.zeros(forms[0][0].size), w)
            for forms, octaves, w in zip(self._forms(system), self.octaves, weights, strict=True)
        ]
        return np.array(states)[..., -system.order - system.outputs : -system.outputs]

    def _forms(self, system: System) -> "Iterator[list[tuple[_FirstOrder, slice]]]":
        """For each run, its forms with their steps. Neighbouring runs at one sample share them."""
        known: dict[tuple[float, ...], _FirstOrder] = {}
        multiplies, m = [bool(N_j) for N_j in system.N], system.inputs
        for run, sample in enumerate(self.samples):
            if run and sample != self.samples[run - 1]:
                known = {}
            columns = [self.inputs[run] * multiplies, *(x[run] for x in self.moving.values())]
            table = np.column_stack(columns)
            starts = [0, *(np.flatnonzero(np.diff(table, axis=0).any(axis=1)) + 1).tolist()]
            levels = list(map(tuple, table[starts].tolist()))
            for level in set(levels) - known.keys():
                moved = {**sample, **dict(zip(self.moving, level[m:], strict=True))}
                known[level] = _FirstOrder(system, moved, np.array(level[:m]), self.shortest)
            spans = map(slice, starts, [*starts[1:], None])
            yield [(known[level], at) for level, at in zip(levels, spans, strict=True)]


class _Steps:
    """G [A, F] for the shortest step, and by doubling for each longer one that is asked for."""

    def __init__(self, E: Array, A: Array, F: Array, h: float) -> None:
        inverse = solve_or_nan((_POLE * E - h * A)[None], np.eye(len(A), dtype=complex)[None])[0]
        self._G, self._slopes = 2 * h * (_RESIDUE * inverse).real, np.hstack([A, F])
        self._table = [self._G @ self._slopes]

    def up_to(self, octave: int) -> list[Array]:
        while len(self._table) <= octave:
            self._G = 2 * self._G + self._table[-1][:, : len(self._G)] @ self._G
            self._table.append(self._G @ self._slopes)
        return self._table


class _FirstOrder:
    """A model at one sample and one `level` of the inputs that multiply the state.

    Its state is z = (x, x′, …, u), and `size` counts the entries before u.
    """

    def __init__(self, system: System, sample: Sample, level: Array, h: float) -> None:
        self.form, self.h = time_form(system, sample, sampled_terms), h
        self.size = self.form.order * system.order
        self.source, self.initial, self.velocity = (
            to_dense(self.form.vectors.get(name, np.zeros((system.order, 1)))) for name in VECTORS
        )
        self.B = _static(self.form.inputs, system.B.shape)
        self.coefficients = np.zeros((self.form.order + 1, system.order, system.order))
        for term in self.form.dynamics:
            self.coefficients[term.derivative] += term.weight(1.0, level) * to_dense(term.matrix)

    @cached_property
    def steps(self) -> _Steps:
        (A, E), (n, m), size = companion(self.coefficients), self.B.shape, self.size
        A, F = np.pad(A, (0, m)), np.eye(size + m, m + 1, -size)
        A[size - n : size, size:], F[size - n : size, m:] = self.B, self.source
        E = np.pad(E, (0, m))
        E[size:, size:] = np.eye(m)
        return _Steps(E, A, F, self.h)

    @cached_property
    def dual_steps(self) -> _Steps:
        A, E = companion(self.coefficients)
        return _Steps(E.T, A.T, self.sensors.T[: self.size], self.h)

    @cached_property
    def sensors(self) -> Array:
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
                rows += C @ self.steps.up_to(0)[0][self.size - n : self.size] / self.h
        return rows

    def start(self, inputs: Array) -> Array:
        x = self.initial
        if self.form.system.starts_steady:
            load = self.B @ inputs + self.source[:, 0]
            x = solve_or_nan(self.coefficients[:1], load[None, :, None])[0]
        given = np.append(x, self.velocity)[: self.size]
        return np.pad(given, (0, self.size - len(given)))


def _static(terms: Sequence[SampledTerm], shape: tuple[int, int]) -> Array:
    return sum((to_dense(t.matrix) for t in terms if not t.derivative), np.zeros(shape))


def _march(parts: list[tuple[_Steps, slice]], octaves: Array, z: Array, drive: Array) -> Array:
    """(z, w) at the end of each step. `drive` sets w, and any states after those that `z` has."""
    size = len(z)
    rows = np.hstack([np.empty((len(drive), size)), drive])
    for steps, at in parts:
        table, some = steps.up_to(octaves[at].max()), rows[at]
        views = some, some[:, : len(table[0])], some[:, :size], octaves[at].tolist()
        for row, moving, state, octave in zip(*views, strict=True):
            state[:] = z
            if octave >= 0:
                moving += table[octave].dot(row)
            z = state
    return rows
