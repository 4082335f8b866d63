"""Runs of a nonlinear model by the two-stage, L-stable SDIRK method of order 2 (Alexander, 1977).

With γ = 1 − 1/√2, both stages of a step of length h are implicit Euler steps of length γ h, so they
share the tangent at s = 1 / (γ h). Newton's method keeps its factors while it converges quickly.
The method needs no inverse of E, and damps ringing an eighth as much as BDF2 does at the same cost.

A small model takes many runs at once. The full model takes one, and chooses the steps that the
small ones then repeat: a shared discretisation leaves only the error of the reduction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, Matrix, to_dense
from pbmor_cli.errors import SingularError
from pbmor_cli.formula.state_function import STATES
from pbmor_cli.model.equilibrium import Tangent
from pbmor_cli.model.nonlinear import Point
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import VECTORS, System
from pbmor_cli.model.time_form import SampledTerm, sampled_terms, time_form
from pbmor_cli.solvers.batches import solve_or_nan

GAMMA = 1 - 0.5**0.5
# Newton's method gets new factors if a correction is more than this share of the one before.
_SLOW = 0.2
# The iterations of a stage. The full model can shorten its step instead, and a small one cannot.
_MOST_ITERATIONS = {False: 10, True: 20}
# A correction below this share of the state is rounding.
_ROUNDING = 1e-13
# From rest there is no swing yet to measure by, so this share of the first correction serves.
_FINEST = 1e-10
# An iteration that stalls, as at a kink, has failed if it is this many times short of its aim.
_STALLED = 300
# Up to this order, new factors at each step cost less than the iterations that they save.
_CHEAP_FACTORS = 24
# A steady start is approached by steps that grow by this factor, these many times.
_PSEUDO_GROWTH, _PSEUDO_STEPS = 4.0, 24


class State(NamedTuple):
    """x, x′, … up to the model's order, each (R, n), and likewise the inputs, each (R, m)."""

    x: list[Array]
    u: list[Array]

    @property
    def point(self) -> Point:
        return {"x": self.x[0], "x_dot": self.x[1], "u": self.u[0]}

    def only(self, kept: Array | tuple[Array, ...]) -> "State":
        return State(*([z[kept] for z in chain] for chain in self))


class _Term(NamedTuple):
    """`matrix` is one for all runs, or a stack of one for each."""

    derivative: int
    channel: int | None
    matrix: Matrix

    def times(self, z: Array) -> Array:
        if self.matrix.ndim == 3:
            return (self.matrix @ z[..., None])[..., 0]
        return z @ self.matrix.T if isinstance(self.matrix, np.ndarray) else (self.matrix @ z.T).T


class Stepper:
    """A model without delays at R samples, or the full model at one.

    Newton's method ends within `accuracy` (R,) of the solution, in the norm of `weights` · x.
    """

    def __init__(
        self, system: System, samples: Sequence[Sample], accuracy: Array, weights: Array | float = 1
    ) -> None:
        keys = [tuple(sample.values()) for sample in samples]
        distinct = dict(zip(keys, samples, strict=True))
        by_key = {key: time_form(system, x, sampled_terms) for key, x in distinct.items()}
        forms = [by_key[key] for key in keys]
        self.system, self.form, self.accuracy, self.weights = system, forms[0], accuracy, weights
        self.samples = {p.name: np.array([x[p.name] for x in samples]) for p in system.parameters}
        self.order = max(form.order for form in forms)
        self.dynamics, self.inputs, self.sensors, self.feedthrough = (
            _stacked([getattr(form, name) for form in forms], system.is_reduced)
            for name in ("dynamics", "inputs", "outputs", "feedthrough")
        )
        absent = np.zeros((system.order, 1))
        self.source, self.initial, self.velocity = (
            np.array([to_dense(form.vectors.get(name, absent))[:, 0] for form in forms])
            for name in VECTORS
        )
        self.factorizations = 0
        self._s = np.full((len(forms), 1), np.nan)
        self._inverses = np.empty((len(forms), *(system.K.shape if system.is_reduced else ())))
        self._tangent: Tangent | None = None
        self._solve: Callable[..., Array]

    def start(self, x: Array, u: Array) -> State:
        """At x, with the initial velocity. A steady start has always had the inputs u."""
        depth = 1 + max(term.derivative for term in [*self.dynamics, *self.feedthrough])
        chain = [x, self.velocity, *[0 * x] * depth][: self.order + 1]
        return State(chain, [u * self.system.starts_steady, *[0 * u] * depth])

    def settled(self, u: Array, first: Array) -> Array:
        """The equilibrium, by implicit Euler steps that grow from the lengths `first` (R, 1)."""
        state = self.start(self.initial, u)
        for s in (*(1 / first / _PSEUDO_GROWTH**k for k in range(_PSEUDO_STEPS)), 0 * first):
            state = self._stage(state, state.x[0], u, s, np.isfinite(state.x[0][:, 0]))
        return state.x[0]

    def step(self, state: State, h: Array, inputs: Array, moves: Array) -> tuple[State, Array]:
        """After the lengths h (R, 1), with the `inputs` (R, 2, m) at the times γ h and h.

        Also h² x″ / 5, about. Only the runs in `moves` count, and one that fails holds NaN.
        """
        s, x = 1 / (GAMMA * h), state.x[0]
        if self.system.is_reduced and self.system.order <= _CHEAP_FACTORS:
            self._s = self._s * np.nan
        inner = self._stage(state, x + state.x[1] / s, inputs[:, 0], s, moves)
        share, guess = (1 - GAMMA) / GAMMA, x + h * inner.x[1]
        pairs = (zip(old, new, strict=True) for old, new in zip(state, inner, strict=True))
        base = State(*([a + share * (b - a) for a, b in chain] for chain in pairs))
        end = self._stage(base, guess, inputs[:, 1], s, moves)
        return end, end.x[0] - guess

    def outputs(self, state: State) -> Array:
        zero = np.zeros((len(state.x[0]), self.system.outputs))
        return zero + _sum(self.sensors, state.x) + _sum(self.feedthrough, state.u)

    def filtered(self, error: Array) -> Array:
        """Without the stiff and the algebraic parts, which the next step forgets."""
        leading = [x for x in self.dynamics if x.derivative == self.order and x.channel is None]
        return self.solve(
            0 * error + _sum(leading, [error * self._s**self.order] * (1 + self.order))
        )

    def dual_step(self, dual: State, state: State, weights: Array) -> State:
        """An implicit Euler step of the full model's transposed tangent, with the latest factors.

        The inputs of `dual` are `weights` (1, p) on the outputs.
        """
        s, u = self._s, state.u[0][0]
        resting, drive = _chain(0 * dual.x[0], dual.x, s), _chain(weights, dual.u, s)
        load = sum(C.T @ drive[k][0] for k, _, C in self.sensors)
        for k, j, A in self.dynamics:
            if k:
                load = load - (1 if j is None else u[j]) * (A.T @ resting[k][0])
        return State(_chain(self._solve(load, True)[None], dual.x, s), drive)

    def coefficients(self, state: State, runs: Array) -> Array:
        """(k, order + 1, n, n): a small model's tangent by powers of s, at k states of `runs`."""
        samples = {name: values[runs] for name, values in self.samples.items()}
        P = np.zeros((len(runs), self.order + 1, *self.system.K.shape))
        for k, j, A in self.dynamics:
            matrices = A[runs] if A.ndim == 3 else A
            P[:, k] += matrices if j is None else matrices * state.u[0][:, j, None, None]
        for variable, J in self.system.nonlinear.dense_jacobians(state.point, samples).items():
            if variable in STATES:
                P[:, STATES.index(variable)] -= J
        return P

    def tangents(self, state: State, runs: Array, s: Array) -> Array:
        """(k, n, n): the same at the frequencies s (k, 1)."""
        P = self.coefficients(state, runs)
        return ((s ** np.arange(self.order + 1))[:, None] @ P.reshape(*P.shape[:2], -1)).reshape(
            P[:, 0].shape
        )

    def solve(self, loads: Array) -> Array:
        if self.system.is_reduced:
            return (self._inverses @ loads[..., None])[..., 0]
        return self._solve(loads[0])[None]

    def _factorize(self, state: State, s: Array, stale: Array) -> None:
        self._s, self.factorizations = np.where(stale[:, None], s, self._s), self.factorizations + 1
        if self.system.is_reduced:
            K = self.tangents(state.only(runs := np.flatnonzero(stale)), runs, s[runs])
            self._inverses[runs] = solve_or_nan(K, np.broadcast_to(np.eye(K.shape[1]), K.shape))
            return
        point = {name: z[0] for name, z in state.point.items()}
        weights = np.array([term.weight(s.item(), point["u"]) for term in self.form.dynamics])
        self._tangent = Tangent(self.form, point, self._tangent)
        try:
            self._solve = self._tangent.solver(weights, s.item())
        except SingularError:
            self._solve = lambda load, *_: np.nan * load

    def _stage(self, base: State, x: Array, u: Array, s: Array, moves: Array) -> State:
        """The state whose each derivative is s times the change of the one below from `base`."""
        inputs = _chain(u, base.u, s)
        load, lengths = self.source + _sum(self.inputs, inputs), self._lengths(x)
        aim, active = self.accuracy + _ROUNDING * lengths, moves & np.isfinite(lengths)
        stale, before = active & (self._s != s)[:, 0], np.full(len(x), np.nan)
        for _ in range(_MOST_ITERATIONS[self.system.is_reduced]):
            if not active.any():
                break
            state = State(_chain(x, base.x, s), inputs)
            if stale.any():
                self._factorize(state, s, stale)
            defect = load + self.system.nonlinear.value(state.point, self.samples)
            for term in self.dynamics:
                image = term.times(state.x[term.derivative])
                defect -= image if term.channel is None else u[:, term.channel, None] * image
            size = self._lengths(change := self.solve(defect))
            rate, aim = size / before, np.fmax(aim, _FINEST * np.where(before > 0, 0, size))
            # Old factors that lead away from the solution are replaced before their step is taken.
            is_taken = active & (stale | ~(rate > 1))
            x = x + np.where(is_taken[:, None], change, 0)
            active = active & (size * np.fmin(2 * rate, 1) > aim)
            stale, before = active & (rate > _SLOW), np.where(is_taken, size, before)
        x = np.where((active & (before > _STALLED * aim))[:, None], np.nan, x)
        return State(_chain(x, base.x, s), inputs)

    def _lengths(self, x: Array) -> Array:
        weighted = x * self.weights
        return np.sqrt(np.einsum("ij,ij->i", weighted, weighted))


@dataclass(frozen=True, eq=False)
class Meshes:
    """R runs on steps of the `lengths` (R, steps), with `inputs` (R, steps, 2, m) in their stages.

    The first step stands for the start, and a run with fewer steps than others ends with more of
    length zero. `accuracy` (R,) is that of Newton's method.
    """

    lengths: Array
    inputs: Array
    samples: Sequence[Sample]
    accuracy: Array

    @property
    def times(self) -> Array:
        return self.lengths.cumsum(axis=1)

    def only(self, kept: Array) -> "Meshes":
        arrays = {name: getattr(self, name)[kept] for name in ("lengths", "inputs", "accuracy")}
        return replace(self, samples=[self.samples[index] for index in kept], **arrays)

    @np.errstate(all="ignore")
    def states(self, system: System) -> tuple[Stepper, State, Array]:
        """A small model's states, with the steps on axis 1, and its outputs (R, steps, p)."""
        stepper, u = Stepper(system, self.samples, self.accuracy), self.inputs[:, 0, 1]
        x = stepper.settled(u, self.lengths[:, 1:2]) if system.starts_steady else stepper.initial
        found = [stepper.start(x, u)]
        outputs = [stepper.outputs(found[0])]
        for h, inputs in zip(self.lengths.T[1:], self.inputs.swapaxes(0, 1)[1:], strict=True):
            if (moves := h > 0).any():
                state = stepper.step(found[-1], np.where(moves, h, 1)[:, None], inputs, moves)[0]
            found.append(state)
            outputs.append(stepper.outputs(state))
        # Each run stays where its last step left it.
        last = (self.lengths > 0).sum(axis=1)[:, None]
        at = np.minimum(np.arange(len(found)), last), np.arange(len(u))[:, None]
        chains = ([np.array(z)[at] for z in zip(*x, strict=True)] for x in zip(*found, strict=True))
        return stepper, State(*chains), np.array(outputs)[at]

    def simulate(self, system: System) -> tuple[Array, Array]:
        """The states (R, steps, r) and the outputs (R, steps, p). A run that fails holds NaN."""
        _, states, outputs = self.states(system)
        return states.x[0], outputs


def joined(parts: Sequence[Meshes]) -> Meshes:
    lengths, inputs = stacked([x.lengths for x in parts], "constant"), [x.inputs for x in parts]
    samples = [sample for part in parts for sample in part.samples]
    return Meshes(lengths, stacked(inputs), samples, np.concatenate([x.accuracy for x in parts]))


def stacked(parts: Sequence[Array], mode: str = "edge") -> Array:
    """The runs (R, steps, …) of all parts, each prolonged to the most steps."""
    steps = max(part.shape[1] for part in parts)
    margins = ([(0, 0), (0, steps - x.shape[1]), *[(0, 0)] * (x.ndim - 2)] for x in parts)
    return np.concatenate([np.pad(x, y, mode) for x, y in zip(parts, margins, strict=True)])  # type: ignore[call-overload]


def _chain(value: Array, base: list[Array], s: Array) -> list[Array]:
    chain = [value]
    for old in base[:-1]:
        chain.append(s * (chain[-1] - old))
    return chain


def _sum(terms: Sequence[_Term], chain: Sequence[Array]) -> Array | int:
    return sum(term.times(chain[term.derivative]) for term in terms)


def _stacked(runs: Sequence[Sequence[SampledTerm]], is_dense: bool) -> list[_Term]:
    """A term can vanish at some samples."""
    if not is_dense:
        return [_Term(k, channel, A) for k, _, A, channel in runs[0]]
    tables = [{(k, channel): to_dense(A) for k, _, A, channel in terms} for terms in runs]
    found = []
    for key, A in {key: A for table in tables for key, A in table.items()}.items():
        stack = np.array([table.get(key, 0 * A) for table in tables])
        found.append(_Term(*key, A if (stack == A).all() else stack))
    return found
