"""Dense output: the outputs and states at the output times, read off the steps as they pass."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.simulation import radau
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.stage_map import Steps

# The output times may miss the peak. It is not taken to be below this share of the mean size.
_SHARE_OF_MEAN = 0.1
# Where the terms of C x cancel to less than this, rounding alone would miss the tightest tolerance.
_CANCELLATION = 1e-5


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One model at one sample."""

    outputs: Array  # (T, p)
    states: Array | None  # (T, n)
    scales: Array  # (p,): what the tolerance is a share of


class DenseOutput:
    def __init__(self, batch: Batch, forcing: Forcing, times: Array, states: bool) -> None:
        self._batch, self._forcing, self._times = batch, forcing, times
        equation, samples = batch.first, len(batch.equations)
        dtype = float if equation.is_real and forcing.is_real else complex
        observed = np.result_type(dtype, *(term.matrix.dtype for term in equation.outputs))
        self._outputs = np.zeros((samples, len(times), equation.system.outputs), observed)
        self._states = np.zeros((samples, len(times), equation.size), dtype) if states else None
        self._output_integrals = np.zeros((samples, equation.system.outputs))
        self._state_integrals = np.zeros((samples, equation.order + 1, equation.size))

    def record(self, steps: Steps) -> None:
        lengths, curves = steps.mesh[1:] - steps.mesh[:-1], steps.maps.curve
        for k, delay, C, _ in self._batch.outputs:
            values = curves[k] @ C(steps.unknowns)
            self._output_integrals += _weighted_sum(lengths, radau.WEIGHTS @ abs(values[:, :, 1:]))
            self._add(self._outputs, values, steps.mesh, delay)
        self._state_integrals += _weighted_sum(lengths, abs(steps.unknowns[:, :, : len(curves)]))
        if self._states is not None:
            self._add(self._states, curves[0] @ steps.unknowns, steps.mesh, 0.0)

    def _add(self, table: Array, values: Array, mesh: Array, delay: float) -> None:
        """Add curves, delayed, to the rows of their output times. A jump counts as done."""
        bounds = self._times.searchsorted(mesh + (delay - self._forcing.nudge))
        if mesh[-1] == self._forcing.span and not delay:
            bounds[-1] = len(self._times)
        step = np.arange(len(values)).repeat(bounds[1:] - bounds[:-1])
        times = self._times[bounds[0] : bounds[-1]] - delay
        points = (times - mesh[step]) / (mesh[step + 1] - mesh[step])
        interpolation = radau.lagrange_from_start(points)
        # Exactly, so that an output that starts at zero does.
        interpolation[points <= 0] = np.eye(1, radau.STAGES + 1)
        rows = table[:, bounds[0] :]
        for curve, (low, high) in zip(values, pairwise((bounds - bounds[0]).tolist()), strict=True):
            if high > low:
                rows[:, low:high] += interpolation[low:high] @ curve

    def finish(self) -> list[Trajectory]:
        """Each sample's trajectory, in the model's own coordinates."""
        outputs, span, trajectories = self._outputs, self._forcing.span, []
        for k, delay, D, _ in self._batch.feedthrough:
            outputs = outputs + D(self._forcing.after(self._times - delay, k)[None])
        for i, equation in enumerate(self._batch.equations):
            y, start = outputs[i] + equation.start.outputs, equation.start
            means = self._state_integrals[i] / span
            means[0] += abs(start.state)
            summands = sum(abs(C) @ means[k] for k, _, C, _ in equation.outputs)
            mean = self._output_integrals[i] / span
            floor = np.maximum(_SHARE_OF_MEAN * mean, _CANCELLATION * summands)
            states = None
            if self._states is not None:
                states = equation.model_states(self._states[i] + start.state)
            trajectories.append(Trajectory(y, states, np.maximum(abs(y).max(axis=0), floor)))
        return trajectories


def _weighted_sum(weights: Array, values: Array) -> Array:
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])
