"""One model on its way through time: try some steps, and take those that are good.

All that does not depend on the state is formed for these steps at once, before they are solved in
turn, and so are the error estimates and the dense output after it.
"""

from itertools import pairwise

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import NumericalError
from pbmor_cli.simulation import radau
from pbmor_cli.simulation.batch import Batch
from pbmor_cli.simulation.dense_output import DenseOutput
from pbmor_cli.simulation.error_norm import ErrorNorm, output_gains
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.history import History
from pbmor_cli.simulation.stage_map import Steps, stage_map
from pbmor_cli.simulation.stages import Stages, StageSolver

# Far above any physical value, and low enough that products do not overflow first.
_BLOWN_UP = 1e100


class Stepper:
    """Integrates a batch from t = 0, once for each call of `restart`."""

    def __init__(self, batch: Batch, forcing: Forcing, times: Array) -> None:
        self.batch, self._times = batch, times
        self._real = batch.first.is_real and forcing.is_real
        # N multiplies the whole input, and B its change since before the start.
        self._forcing, self._change = forcing, forcing.minus(batch.first.start.inputs)
        self._solver = StageSolver(batch, self._real)
        self._gains = output_gains(batch, forcing)
        self._delayed = [term for term in batch.dynamics if term.delay]

    def restart(self, accuracy: float, states: bool) -> None:
        """Go back to t = 0. `accuracy` is for the stage equations, and `states` records them."""
        batch, equation = self.batch, self.batch.first
        self.norm = ErrorNorm(batch, self._gains, accuracy)
        self.dense_output = DenseOutput(batch, self._change, self._times, states)
        self._history = History(max(equation.state_delays, default=0.0))
        shape = len(batch.equations), equation.order, equation.size
        self._state = np.zeros(shape, float if self._real else complex)
        self._state[:, 1:2] = [[each.start.velocity] for each in batch.equations]

    def attempt(self, mesh: Array, at_break: Array) -> Steps:
        """The solution on the steps of `mesh`, up to the first that is too long to solve.

        `at_break` marks the steps at whose start the solution may not be smooth.
        """
        batch, equation, d = self.batch, self.batch.first, self.batch.first.order
        lengths, state = mesh[1:] - mesh[:-1], self._state
        may_jump = at_break | (equation.constraints.index > 0)
        continuous = np.where(may_jump, equation.continuous_derivatives, d)
        maps = stage_map(d, continuous, lengths)
        multipliers = self._forcing.multipliers(mesh)
        to_start, to_stages = self._couplings(maps.nodes, multipliers, lengths)
        loads = self._loads(mesh)
        unknowns = np.empty(
            (len(lengths), len(state), d + radau.STAGES, equation.size), state.dtype
        )
        iterations: list[int] = []
        self._history.keep_until(mesh[0])
        for i, (start, end) in enumerate(pairwise(mesh.tolist())):
            load, nodes = loads[i] - batch.combine(to_start[i], state), maps.nodes[:, i]
            for k, delay, A, channel in self._delayed:
                if (past := self._history.delayed(start, end, k, delay)) is not None:
                    load -= A(past if channel is None else multipliers[i, channel] @ past)
            stages = Stages(end - start, multipliers[i], to_stages[i], load, nodes[..., d:])
            if (solution := self._solver.solve(stages, self.norm)) is None:
                break
            unknowns[i, :, :d], unknowns[i, :, d:] = state, solution[0]
            iterations.append(solution[1])
            state = nodes[:-1, 0, -1] @ unknowns[i]
            if self._delayed:
                derivatives = {k: nodes[k] @ unknowns[i] for k, *_ in self._delayed}
                self._history.add(end, derivatives)
        return Steps(mesh, maps, continuous, unknowns, np.array(iterations)).first(len(iterations))

    def take(self, steps: Steps) -> None:
        """Accept the first steps of the latest attempt."""
        ends = steps.maps.nodes[:-1, :, 0, -1].swapaxes(0, 1)[:, None] @ steps.unknowns
        bounded = abs(ends[:, :, 0]).max(axis=(1, 2)) < _BLOWN_UP
        if not bounded.all():
            raise NumericalError(
                f"{self.batch.first.name} blows up at t = {steps.mesh[1 + bounded.argmin()]:.4g}, "
                f"where its state passes {_BLOWN_UP:g}. It is unstable under this input."
            )
        self._state = ends[-1]
        self.dense_output.record(steps)

    def _loads(self, mesh: Array) -> Array:
        """(steps, S, stages, n): the source and the inputs."""
        batch = self.batch
        shape = len(mesh) - 1, len(batch.equations), radau.STAGES, batch.first.size
        loads = np.empty(shape, self._state.dtype)
        loads[:] = batch.sources
        for k, delay, B, _ in batch.inputs:
            loads += B(self._change.projection(mesh - delay, k)[:, None])
        return loads

    def _couplings(self, nodes: Array, multipliers: Array, lengths: Array) -> tuple[Array, Array]:
        """What each term acts on, as maps of the step's start and of its Z, for `Batch.combine`."""
        d, maps = self.batch.first.order, []
        for k, delay, _, channel in self.batch.dynamics:
            values = nodes[k, :, 0]
            if delay:  # only a delay shorter than a step reaches the step itself
                within = np.zeros((len(lengths), radau.STAGES, radau.STAGES))
                for i in np.flatnonzero(lengths > delay):
                    within[i] = radau.overlap(delay / lengths[i], 1.0)
                values = within @ values
            maps.append(values if channel is None else multipliers[:, channel] @ values)
        couplings, shape = np.stack(maps, axis=3), (len(lengths), radau.STAGES, -1)
        return couplings[:, :, :d].reshape(shape), couplings[:, :, d:].reshape(shape)
