"""What full and reduced models can both do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbmor_cli.analysis.frequency_errors import EvaluationSettings
from pbmor_cli.analysis.modes import Modes, slow_count, slowest_modes
from pbmor_cli.analysis.sweep import sweep
from pbmor_cli.analysis.transfer import gradient, transfer_function
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.operating_point import OperatingPoint, operating_point
from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.config import Config, plain_name
from pbmor_cli.config.rounded_files import slowest_frequency
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.plain import plain
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.digest import Digest, digest
from pbmor_cli.model.parameters import Parameter, Sample, centre, checked_sample, distinct
from pbmor_cli.model.system import VECTORS, System
from pbmor_cli.model.validity import Validity
from pbmor_cli.simulation import Simulation, SimulationSettings, simulate
from pbmor_cli.simulation.diagnosis import warn_if_outside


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


class Model(ABC):
    """What a full and a reduced model share. It has n states, m inputs and p outputs.

    Where a method takes `**settings`, they stand in for a whole section of the config.
    """

    @property
    @abstractmethod
    def _system(self) -> System: ...

    @property
    @abstractmethod
    def _config(self) -> Config: ...

    @property
    @abstractmethod
    def input_files(self) -> tuple[Path, ...]:
        """The files that the model comes from, which no output may overwrite."""

    @cached_property
    def _digest(self) -> Digest:
        return digest(self._system)

    @property
    def order(self) -> int:
        """The number of states, n."""
        return self._system.order

    @property
    def inputs(self) -> int:
        """The number of inputs, m."""
        return self._system.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs, p."""
        return self._system.outputs

    @property
    def input_channels(self) -> tuple[Channel, ...]:
        """The `name` and `unit` of each input, and its `start` if any. By default u1, u2, …."""
        return self._system.input_channels

    @property
    def output_channels(self) -> tuple[Channel, ...]:
        """The `name` and `unit` of each output. By default they are y1, y2, … without units."""
        return self._system.output_channels

    @property
    def has_names(self) -> bool:
        """Whether any input or output has a name or a unit of its own."""
        return self._system.has_names

    @property
    def starts_steady(self) -> bool:
        """Whether a simulation starts from the equilibrium under its input at t = 0."""
        return self._system.starts_steady

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The `name`, `low`, `high`, `scale` and `unit` of each parameter, in declared order."""
        return self._system.parameters

    @property
    def validity(self) -> Validity:
        """Where the model is valid. Only the result of a search has limits."""
        return Validity()

    @property
    def config(self) -> dict[str, Any]:
        """A copy of the config's sections, with the overrides applied."""
        return self._config.document

    def describe(self) -> dict[str, Any]:
        """The sizes, names, parameters and coefficients, as `pbmor info --json` prints them."""
        system = self._system
        return {
            "structure": system.structure,
            "order": self.order,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "input_channels": plain(self.input_channels),
            "output_channels": plain(self.output_channels),
            "starts_steady": self.starts_steady,
            "interpolations": plain(system.interpolations),
            "bilinear": system.is_bilinear,
            "nonlinear": [
                {"coefficient": x.coefficient.text, "formula": x.text, "rows": x.rows}
                for x in system.nonlinear.summands
            ],
            "nonlinear_rows": system.nonlinear.rows,
            "real": system.is_real,
            "parameters": {
                p.name: {"range": [p.low, p.high], "scale": p.scale}
                | ({"unit": p.unit} if p.unit else {})
                for p in self.parameters
            },
            "terms": {
                name: [term.coefficient.text for term in operator.terms]
                for name, operator in system.operators.items()
            },
        }

    def vectors(self, sample: Mapping[str, float] = {}) -> dict[str, Array]:
        """The constant load and the start of the model, in its own states.

        Args:
            sample: A value for every parameter, by name.

        Returns:
            `source`, `initial` and `initial_velocity`, each of shape (n,), and zero if the model
            has none. With `starts_steady`, the start depends on the input and `initial` is zero.
        """
        values = self._sample(sample)
        return {name: to_dense(getattr(self._system, name).at(0, values))[:, 0] for name in VECTORS}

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
        if not self._operating_point(hold).keeps_parameters:
            raise InputError(
                "this model's linearisation moves with its parameters, so it has no exact "
                "gradient. Take differences of the response."
            )
        values = self._sample(sample)
        return gradient(self._linear(values, hold), self._points(s), values)

    def modes(
        self,
        count: int = 10,
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        execution: Execution = ALL_CORES,
    ) -> Modes:
        """The slowest modes, with every input at zero unless it is held.

        Args:
            count: How many to find. A model that has fewer gives all it has.
            sample: Values of parameters, by name. The others are at the centres of their ranges.
            hold: Constant values of inputs, by name. See `linearization`.
            execution: Who hears of the progress.

        Returns:
            The `poles`, `hz` and `damping_ratio`, each of shape (count,), and the `shapes`, of
            shape (n, count). They come by rising frequency, one for each conjugate pair.
        """
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise InputError("the count of modes must be a whole number, at least 1.")
        (values,) = self._held(sample, [centre(self.parameters)])
        modes = slowest_modes(self._linear(values, hold), values, int(count), execution.progress)
        # Just below the first elastic mode, the response is as uncertain as that mode's frequency.
        if (elastic := modes.poles[slow_count(modes.poles) :][:1]).any():
            self._check_digits(0.5j * np.abs(elastic), values)
        return modes

    def sweep(
        self,
        *,
        fixed: Mapping[str, float] = {},
        hold: Mapping[str, float] = {},
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> Sweep:
        """G1 on the grid of the `evaluation` section, or else over the reduction's band.

        Args:
            fixed: Parameters to hold at a value, while the others run through their samples.
            hold: Constant values of inputs, by name. See `linearization`.
            execution: Where the work runs, and who hears of its progress.
            **settings: `omega` or `hz`, and `parameters`, in place of the config's section.

        Returns:
            The grid, and the `values` of shape (samples, frequencies, p, m).
        """
        grid = self._evaluation(settings, fixed, self.validity)
        point = self._operating_point(hold)
        with execution.runner() as runner:
            values = [
                sweep(
                    point.linear(self._system, some[0]),
                    grid.omega,
                    some,
                    runner=runner,
                    progress=execution.progress,
                )
                for some in point.groups(grid.samples)
            ]
        return Sweep(grid.omega, grid.samples, np.concatenate(values))

    def simulate(
        self,
        *,
        fixed: Mapping[str, float] = {},
        states: bool = False,
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> Simulation:
        """The response in time to the input of the `simulation` section, from the model's start.

        Args:
            fixed: Parameters to hold at a value, while the others run through their samples.
            states: Whether to keep the states too, in an array of shape (samples, times, n).
            execution: Where the work runs, and who hears of its progress.
            **settings: `input`, `time`, `parameters` and `tolerance`, in place of the config's
                section.

        Returns:
            The `times`, the `samples`, the `outputs` of shape (samples, times, p), and `states`.
        """
        study = self._simulation(settings, fixed, self.validity)
        self._check_digits(slowest_frequency(study.times), study.samples[0])
        with execution.runner() as runner:
            return simulate(
                self._system, study, states=states, runner=runner, progress=execution.progress
            )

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

    def _sample(self, values: Sample) -> Sample:
        sample = checked_sample(self.parameters, by_name(values))
        for interpolation in self._system.interpolations:
            interpolation.warn_if_outside(sample)
        return sample

    def _check_digits(self, frequencies: ArrayLike, sample: Sample) -> None:
        # Without its nonlinear term, K can be far worse conditioned than the model is.
        is_checked = not (self._system.is_reduced or self._system.nonlinear)
        if is_checked and (files := self._config.rounded_files):
            files.check(self._system, frequencies, sample)

    def _section(self, name: str, settings: Mapping[str, Any]) -> Config:
        return self._config.with_section(name, settings) if settings else self._config

    def _evaluation(
        self, settings: Mapping[str, Any], fixed: Sample, validity: Validity
    ) -> EvaluationSettings:
        config = self._section("evaluation", settings)
        grid = config.evaluation(self._system, validity.band)
        grid = replace(grid, samples=self._held(fixed, grid.samples))
        self._check_digits(grid.omega, grid.samples[0])
        validity.warn_if_outside_band(grid.omega)
        return grid

    def _simulation(
        self, settings: Mapping[str, Any], fixed: Sample, validity: Validity
    ) -> SimulationSettings:
        study = self._section("simulation", settings).simulation(self._system)
        study = replace(study, samples=self._held(fixed, study.samples))
        warn_if_outside(self._system, study, validity)
        return study

    def _held(self, fixed: Sample, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        fixed = by_name(fixed)
        checked = checked_sample(self.parameters, {**centre(self.parameters), **fixed})
        held = distinct([{**x, **{name: checked[name] for name in fixed}} for x in samples])
        for interpolation in self._system.interpolations:
            interpolation.warn_if_range_exceeds(held)
        return tuple(held)


def by_name(values: Sample) -> Sample:
    if not isinstance(values, Mapping):
        raise InputError("give the parameters by name, as in {'mu': 3}.")
    return {plain_name(str(name)): value for name, value in values.items()}
