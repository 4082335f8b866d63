"""A config's `evaluation` and `simulation`, with the changes that one call asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pbmor_cli.analysis.frequency_errors import EvaluationSettings
from pbmor_cli.api.base import ModelBase, by_name
from pbmor_cli.api.execution import Execution
from pbmor_cli.config import Config
from pbmor_cli.errors import InputError
from pbmor_cli.model.parameters import Parameter, Sample, centre, checked_sample, in_place_of
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity
from pbmor_cli.simulation import SimulationSettings
from pbmor_cli.simulation.diagnosis import warn_if_outside


class Studies(ModelBase):
    """A model that reads its settings, and warns where they go beyond what it is good for."""

    def _check_digits(self, frequencies: ArrayLike, sample: Sample) -> None:
        # Without its nonlinear term, K can be far worse conditioned than the model is.
        is_checked = not (self._system.is_reduced or self._system.nonlinear)
        if is_checked and (files := self._config.rounded_files):
            files.check(self._system, frequencies, sample)

    def _check_signals(self, study: SimulationSettings, execution: Execution) -> None:
        """Warn if a run drives a part beyond its `input_range`, if the model has parts."""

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
        if moving := study.schedule.keys() & by_name(fixed):
            raise InputError(f"{min(moving)} has a schedule, so it cannot be held at a value.")
        study = replace(study, samples=self._held(fixed, study.samples))
        warn_if_outside(self._system, study, validity)
        return study

    def _held_at_centre(self, fixed: Sample) -> Sample:
        return self._held(fixed, [centre(self.parameters)])[0]

    def _narrowed(self, fixed: Sample) -> System:
        """The system in which the range of each `fixed` parameter is only that value."""
        x, names = self._held_at_centre(fixed), by_name(fixed)
        box = (
            Parameter(p.name, x[p.name], x[p.name]) if p.name in names else p
            for p in self.parameters
        )
        return replace(self._system, parameters=tuple(box))

    def _held(self, fixed: Sample, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        fixed = by_name(fixed)
        checked = checked_sample(self.parameters, {**centre(self.parameters), **fixed})
        held = in_place_of(samples, [{**x, **{k: checked[k] for k in fixed}} for x in samples])
        for interpolation in self._system.interpolations:
            interpolation.warn_if_range_exceeds(held)
        return held
