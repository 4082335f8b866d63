"""The full model beside another one, through the methods of `pbmor simulate`.

A small full model is followed exactly by its modes, however long it rings. Any other shares its
adaptive steps with the reduced one. The work is counted, not timed, so that a status does not
depend on the machine's load.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, entries
from pbmor_cli.dense.partial_fractions import Decompositions
from pbmor_cli.dense.pencil import polynomial_degree
from pbmor_cli.errors import PbmorWarning
from pbmor_cli.model.fields import Field
from pbmor_cli.model.system import System
from pbmor_cli.reduction.promise.measures import Goal
from pbmor_cli.reduction.promise.measures.time import allowed_misfits
from pbmor_cli.reduction.promise.terms import Promise
from pbmor_cli.simulation import SimulationSettings, has_paired_modes, paired_run

# Work is in microseconds of one core, roughly. A step takes this much, and more for each state, for
# each entry of K, and for each byte of its factors. A run factorises for some 25 step lengths.
_STEP_WORK, _STEP_RATES, _RUN_RATE = 400, (1, 1e-2, 1e-4), 0.1
# Each row of a field takes this much at each output time.
_ROW_RATE = 0.02
# Modes take this much for the cube of their number, and then each of them in each piece.
_CUBE_RATE, _PIECE_RATE = 3e-3, 0.05
# They serve a model that does not ring if they cost less than these many steps, as a run has.
_USUAL_STEPS = 200
# A nonlinear step iterates and factorises anew, which costs about as much as this many others.
_NEWTON_WORK = 8
# The steps' local error is this share of the allowed misfit, within these limits beside the peak.
_STEP_ERROR, _TOLERANCES = 0.1, (1e-8, 1e-4)


class OverBudget(Exception):
    pass


class Signals(NamedTuple):
    """The full model's outputs and its fields' changes, with the other model's misfits in them.

    Both are (T, p + f). A value up to `rounding` (p + f,) is none.
    """

    values: Array
    misfits: Array
    rounding: Array


@dataclass
class Simulator:
    """It is accurate enough for the bounds in `goal`, and raises once `work` passes `budget`.

    `rings` tells of sharp poles. `tolerance` is that of the steps, and only ever tightens.
    """

    promise: Promise
    goal: Goal
    budget: float
    rings: bool
    decompositions: Decompositions
    work: float = 0
    tolerance: float = _TOLERANCES[1]

    @cached_property
    def step_work(self) -> float:
        full = self.promise.system
        sizes = full.order, sum(entries(A).size for A in full.K.matrices), full.pencil.factor_bytes
        step = _STEP_WORK + float(np.dot(_STEP_RATES, sizes))
        return step * (_NEWTON_WORK if full.nonlinear else 1)

    @property
    def run_work(self) -> float:
        """That of a run without its steps."""
        return _RUN_RATE * self.promise.system.pencil.factor_bytes

    @cached_property
    def modes(self) -> int:
        """How many the full model has, or 0 if steps serve better."""
        full = self.promise.original
        count = full.order * (polynomial_degree(full.K) or 2)
        pays = self.rings or _CUBE_RATE * count**3 < _USUAL_STEPS * self.step_work
        sample = self.promise.own_parameters(self.promise.centre)
        return count if pays and has_paired_modes(full, sample) else 0

    def signals(
        self, other: System, settings: SimulationSettings, proceed: Callable[[], None]
    ) -> Signals:
        """`proceed` is called every few steps, and can raise to end the run."""
        measures = self.goal.in_time
        self._tighten(min((x.bound for x in measures if x.is_relative), default=np.inf))
        for _ in range(2):  # What an absolute bound allows beside the peak shows only afterwards.
            tolerance = self.tolerance
            signals = self._simulated(other, replace(settings, tolerance=tolerance), proceed)
            peaks = abs(signals.values).max(axis=0)
            strictness = (peaks / allowed_misfits(measures, peaks)).max()
            self._tighten(1 / strictness if strictness else np.inf)
            if _STEP_ERROR * tolerance <= self.tolerance:
                break
        return signals

    def _tighten(self, allowed: float) -> None:
        self.tolerance = min(self.tolerance, max(_STEP_ERROR * allowed, _TOLERANCES[0]))

    def _simulated(
        self, other: System, settings: SimulationSettings, proceed: Callable[[], None]
    ) -> Signals:
        def heartbeat(steps: int) -> None:
            proceed()
            self.work += steps * self.step_work
            if self.work > self.budget:
                raise OverBudget

        rows, cubes = sum(field.rows for field in other.fields), self.decompositions.cubes
        self.work += self.run_work + _ROW_RATE * rows * len(settings.times)
        heartbeat(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PbmorWarning)
            known = self.decompositions if self.modes else None
            run = paired_run((self.promise.original, other), settings, heartbeat, known)
        self.work += _CUBE_RATE * (self.decompositions.cubes - cubes)
        self.work += _PIECE_RATE * self.modes * run.pieces
        columns = [(run.outputs[0], abs(run.outputs[0] - run.outputs[1]), run.rounding[0])]
        for field in other.fields:
            history = run.fields[field.name]
            misfits = history.errors
            if field.peak_rows and run.states is not None:
                misfits = np.maximum(
                    misfits, abs(history.maxima - _maxima(field, run.states, settings))
                )
            columns.append(
                (history.changes[:, None], misfits[:, None], np.array([history.rounding]))
            )
        return Signals(*map(np.hstack, zip(*columns, strict=True)))


def _maxima(field: Field, states: Array, settings: SimulationSettings) -> Array:
    """Over the `peak_rows` alone, at each time."""
    rows, times = list(field.peak_rows), settings.times
    matrix = field.matrix.mapped((len(rows), states.shape[1]), lambda A: A[rows])
    parameters = settings.parameters_at(times, settings.samples[0])
    return matrix.along(matrix.weights(0, parameters), states).real.max(axis=1)
