"""What full and reduced models can both do."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pbmor_cli.analysis.axis_solves import solve_block
from pbmor_cli.analysis.modes import Modes, slow_count, slowest_modes
from pbmor_cli.analysis.sweep import sweep
from pbmor_cli.analysis.transfer import gradient, transfer_function
from pbmor_cli.api.base import by_name
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.fitting import fit_table, read_data
from pbmor_cli.api.operating_point import OperatingPoint, operating_point
from pbmor_cli.api.recording import Recording
from pbmor_cli.api.shapes import harmonic_fields, harmonic_writer, shapes_writer
from pbmor_cli.api.sources import PathLike
from pbmor_cli.api.studies import Studies
from pbmor_cli.arrays import Array
from pbmor_cli.calibration import Fit
from pbmor_cli.config.rounded_files import slowest_frequency
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.series import Steps
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.simulation import Simulation, simulate
from pbmor_cli.simulation.groups import Receiver


@dataclass(frozen=True, eq=False)
class Sweep:
    """G1(iω, μ) on a grid.

    Attributes:
        omega: The frequencies in rad/s.
        samples: The values of the parameters, by name, at each sample.
        values: A complex array of shape (samples, frequencies, outputs, inputs).
    """

    omega: Array
    samples: tuple[Sample, ...]
    values: Array


class Model(Studies):
    """What a full and a reduced model share. It has n states, m inputs and p outputs.

    Where a method takes `**settings`, they stand in for a whole section of the config.
    """

    def linearization(self, hold: Mapping[str, float] = {}) -> str | None:
        """Where the modes and transfer functions are taken, in a sentence.

        A nonlinear model is linearised at its initial state, or with `hold` at its equilibrium. In
        a bilinear model, the terms of the held inputs are frozen. Otherwise the result is None.

        Args:
            hold: Constant values of inputs, by name. The others are at their `start`, or zero.
        """
        return self._operating_point(hold).text

    def transfer_function(
        self,
        s: complex | Sequence[complex],
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
    ) -> Array:
        """The transfer function G_k at one point. A source or an initial state has no part in it.

        Args:
            s: One complex frequency for G1, or a list of k for G_k. `2j` is 2 rad/s.
            sample: A value for every parameter, by name.
            hold: Constant values of inputs, by name. See `linearization`.

        Returns:
            An array of shape (p, m^k).
        """
        points, values = self._points(s), self._sample(sample)
        result = transfer_function(self._linear(values, hold), points, values)
        self._check_digits(points, values)
        return result

    def gradient(
        self,
        s: complex | Sequence[complex],
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
    ) -> Array:
        """The exact derivatives of G_k by each frequency, and then by each of the d parameters.

        Args:
            s: One complex frequency for G1, or a list of k for G_k.
            sample: A value for every parameter, by name.
            hold: Constant values of inputs, by name. See `linearization`.

        Returns:
            An array of shape (k + d, p, m^k).
        """
        if not (point := self._operating_point(hold)).keeps_parameters:
            raise InputError(
                "this model's linearisation moves with its parameters, so it has no exact "
                "gradient. Take differences of the response."
            )
        values = self._sample(sample)
        return gradient(point.linear(self._system, values), self._points(s), values)

    def field_response(
        self,
        s: complex | Sequence[complex],
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        fields: PathLike | None = None,
    ) -> dict[str, Array]:
        """The complex amplitudes of the fields under a unit input of one frequency.

        Args:
            s: The complex frequency. `2j` is 2 rad/s.
            sample: A value for every parameter, by name.
            hold: Constant values of inputs, by name. See `linearization`.
            fields: A `.vtu` or `.npz` file to write their amplitudes and phases to.

        Returns:
            An array (rows, m) for each field, by its name. A model without fields gives `state`.
        """
        if np.size(s) != 1 or not np.isfinite(points := self._points(s)).all():
            raise InputError("a field's response is taken at one finite frequency.")
        values = self._sample(sample)
        with self._harmonic_writer(fields, np.imag(points), (values,)) as write:
            linear = self._linear(values, hold)
            (X,) = solve_block(linear, np.array(points), values, both_sides=False)[1]
            if write:
                write(0, 0, X)
        self._check_digits(points, values)
        return {field.name.strip(): field.values(X, values) for field in harmonic_fields(self)}

    def modes(
        self,
        count: int = 10,
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        shapes: PathLike | None = None,
        execution: Execution = ALL_CORES,
    ) -> Modes:
        """The slowest modes, with every input at zero unless it is held.

        Args:
            count: How many to find. A model that has fewer gives all it has.
            sample: Values of parameters, by name. The others are at the centres of their ranges.
            hold: Constant values of inputs, by name. See `linearization`.
            shapes: A `.vtu`, `.csv`, `.npz`, `.mat` or `.h5` file to write the full shapes to.
            execution: Who hears of the progress.

        Returns:
            The `poles`, `hz` and `damping_ratio`, each of shape (count,), and the `shapes`, of
            shape (n, count). They come by rising frequency, one for each conjugate pair.
        """
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise InputError("the count of modes must be a whole number, at least 1.")
        values = self._held_at_centre(sample)
        write = None if shapes is None else shapes_writer(self, Path(shapes))
        modes = slowest_modes(self._linear(values, hold), values, int(count), execution.progress)
        # Just below the first elastic mode, the response is as uncertain as that mode's frequency.
        if (elastic := modes.poles[slow_count(modes.poles) :][:1]).any():
            self._check_digits(0.5j * np.abs(elastic), values)
        if write:
            write(modes)
        return modes

    def sweep(
        self,
        *,
        fixed: Mapping[str, float] = {},
        hold: Mapping[str, float] = {},
        fields: PathLike | None = None,
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> Sweep:
        """G1 on the grid of the `evaluation` section, or else over the reduction's band.

        Args:
            fixed: Parameters to hold at a value, while the others run through their samples.
            hold: Constant values of inputs, by name. See `linearization`.
            fields: A `.pvd`, `.xdmf` or `.npz` file for the fields' amplitudes and phases.
            execution: Where the work runs, and who hears of its progress.
            **settings: `omega` or `hz`, and `parameters`, in place of the config's section.

        Returns:
            The grid, and the `values` of shape (samples, frequencies, p, m).
        """
        grid = self._evaluation(settings, fixed, self.validity)
        point, writer = self._operating_point(hold), self._harmonic_writer
        with writer(fields, grid.omega, grid.samples) as write, execution.runner() as runner:
            values = [
                sweep(
                    point.linear(self._system, some[0]),
                    grid.omega,
                    some,
                    receive=write and partial(_from_sample, write, first),
                    runner=runner,
                    progress=execution.progress,
                )
                for first, some in enumerate(point.groups(grid.samples))
            ]
        return Sweep(grid.omega, grid.samples, np.concatenate(values))

    def simulate(
        self,
        *,
        fixed: Mapping[str, float] = {},
        states: bool | PathLike = False,
        fields: PathLike | None = None,
        receive: Receiver | None = None,
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> Simulation:
        """The response in time to the input of the `simulation` section, from the model's start.

        Args:
            fixed: Parameters to hold at a value, while the others run through their samples.
            states: Whether to keep the states too, in an array of shape (samples, times, n).
                Or else an HDF5 file to write the full states to, one time after another.
            fields: A `.pvd`, `.xdmf` or `.npz` file to write the fields to in the same way.
            receive: A function that gets a `Frame` for each sample and time, with its `fields`.
            execution: Where the work runs, and who hears of its progress.
            **settings: `input`, `time`, `parameters`, `schedule` and `tolerance`, in place of the
                config's section.

        Returns:
            The `times`, the `samples`, the `outputs` of shape (samples, times, p), and `states`.
            `fields` has each field's `max` and `min` over time, and `highest(name)` its hot spot.
        """
        study = self._simulation(settings, fixed, self.validity)
        self._check_digits(slowest_frequency(study.times), study.samples[0])
        recording = Recording([self], fields, states, receive)
        with recording.receiver(study) as receiver, execution.runner() as runner:
            result = simulate(
                recording.with_state(self._system, self),
                study,
                states=recording.keeps_states,
                receive=receiver,
                runner=runner,
                progress=execution.progress,
            )
        self._check_signals(study, execution)
        return recording.simulation(result)

    def fit(
        self,
        data: Any,
        *,
        fixed: Mapping[str, float] = {},
        starts: int = 4,
        execution: Execution = ALL_CORES,
        **keys: Any,
    ) -> Fit:
        """The parameters, within their ranges, that best explain a measured log.

        Args:
            data: The log's file, or its columns by name: `t`, each input and any of the outputs.
                NaN is a gap. The model starts at the first row.
            fixed: Parameters to hold at a value, while the others are fitted.
            starts: How many starting points to try.
            execution: Where the work runs, and who hears of its progress.
            **keys: `time`, `columns`, `scale`, `offset`, `dates` and `zone`, which say how to
                read the file, as they do in `simulation.input`.

        Returns:
            The `values` with their `standard_errors`, the `rms` misfits and the fitted `outputs`.
        """
        sample = self._held_at_centre(fixed)
        held = {name: sample[name] for name in by_name(fixed)}
        schedule = self.config.get("simulation", {}).get("schedule")
        if isinstance(schedule, dict) and (moving := [x for x in schedule if x not in held]):
            warn(
                f"the fit takes {', '.join(moving)} as constant over the log. It does not use "
                "`simulation.schedule`."
            )
        table = read_data(data, self._system, self._config, keys)
        return fit_table(
            self._system, table, held, starts, self.validity, self._own_errors, execution
        )

    @property
    def _own_errors(self) -> Mapping[str, float]:
        """The errors that a search has measured, if any."""
        return {}

    def _harmonic_writer(
        self, path: PathLike | None, omega: Array, samples: tuple[Sample, ...]
    ) -> AbstractContextManager[Callable[[int, int, Array], None] | None]:
        if path is None:
            return nullcontext()
        return harmonic_writer(self, Path(path), Steps("omega", omega, samples))

    def _operating_point(self, hold: Mapping[str, float]) -> OperatingPoint:
        return operating_point(self._system, lambda: self._config, hold)

    def _linear(self, sample: Sample, hold: Mapping[str, float]) -> System:
        return self._operating_point(hold).linear(self._system, sample)

    def _points(self, s: complex | Sequence[complex]) -> list[complex]:
        try:
            points = [complex(point) for point in np.atleast_1d(np.asarray(s, complex))]
        except (TypeError, ValueError):
            raise InputError("give the frequencies as a number or a list of numbers.") from None
        if len(points) > 1 and (self._system.nonlinear or not self._system.is_bilinear):
            warn(
                f"{len(points)} frequencies ask for G{len(points)}, which is zero for a linear "
                "model. For G1 at each of them, sweep over `evaluation.omega`."
            )
        self.validity.warn_if_outside_band(points)
        return points


def _from_sample(
    write: Callable[[int, int, Array], None], first: int, sample: int, step: int, X: Array
) -> None:
    """The groups are all samples at once or each alone, so a group's number is its first sample."""
    write(first + sample, step, X)
