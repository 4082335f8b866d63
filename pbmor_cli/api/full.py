"""The full model: reducing it, and judging a reduced model against it."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pbmor_cli.analysis.frequency_errors import Evaluation, KeptSolutions, evaluate, joined
from pbmor_cli.analysis.stability import warn_if_unstable
from pbmor_cli.analysis.structure import kept_structure
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.model import Model
from pbmor_cli.api.recording import Recording
from pbmor_cli.api.reduced import ReducedModel
from pbmor_cli.api.sources import PathLike, to_stored
from pbmor_cli.arrays import Array, Matrix
from pbmor_cli.config import Config
from pbmor_cli.config.schema import least_format_version
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.reduced import ReducedRecord
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.mesh import Geometry
from pbmor_cli.model.ports import Port, ports
from pbmor_cli.model.system import System
from pbmor_cli.reduction.advice import instability_advice
from pbmor_cli.reduction.auto import AutoSettings
from pbmor_cli.reduction.consistent_start import with_consistent_start
from pbmor_cli.reduction.reduce import reduce
from pbmor_cli.reduction.verification import Check, verify
from pbmor_cli.simulation import SimulationSettings, TimeComparison, compare
from pbmor_cli.simulation.groups import Receiver


class FullModel(Model):
    """The large model, made by `load_config` or `build_model`. Matrices are read when needed."""

    def __init__(self, config: Config, solver: str = "auto", path: Path | None = None) -> None:
        self._own_config, self._solver, self._path = config, solver, path

    @property
    def _config(self) -> Config:
        return self._own_config

    @cached_property
    def _system(self) -> System:
        return replace(self._config.system, solver=self._solver)

    @cached_property
    def _geometry(self) -> Geometry:
        return self._config.geometry(self.labels)

    @property
    def _ports(self) -> tuple[Port, ...]:
        return ports(self._config.system)

    @property
    def _basis(self) -> Matrix:
        return sp.eye_array(self.order, format="csr")

    @property
    def labels(self) -> Array | None:
        """The node and the direction of each row of the state, (n, 2), if its matrices say."""
        return self._config.labels

    @property
    def input_files(self) -> tuple[Path, ...]:
        """The config and the files that it names, which no output may overwrite."""
        return (*([self._path] if self._path else []), *self._config.input_files)

    @property
    def solver(self) -> str:
        """The linear solver in use."""
        return self._system.pencil.solver

    @property
    def evaluated_levels(self) -> int:
        """The highest G_k that the `evaluation` section compares."""
        return self._config.evaluated_levels(self._system)

    def describe(self) -> dict[str, Any]:
        """The model with its solver and digest, as `pbmor info --json` prints them."""
        return super().describe() | {"solver": self.solver, "digest": self._digest.sha256}

    def reduce(self, *, execution: Execution = ALL_CORES, **settings: Any) -> ReducedModel:
        """Reduce as the `reduction` section says. An unstable result gets a warning.

        Args:
            execution: Where the work runs, and who hears of its progress.
            **settings: The keys of a `reduction` section, in place of the config's, such as
                `method="auto", omega=[1, 100], tolerance=1e-4`.

        Returns:
            The reduced model. A missed tolerance raises nothing: see its `search.converged`.
        """
        config, full = self._section("reduction", settings), self._system
        method, geometry = config.reduction(full), self._geometry
        needs_inputs = isinstance(method, AutoSettings) or full.initial or full.initial_velocity
        simulation = _own_simulation(config, full) if needs_inputs else None
        if isinstance(method, AutoSettings):
            method = replace(method, simulation=simulation)
        started = with_consistent_start(full, simulation)
        with execution.runner() as runner:
            result = reduce(started, method, runner=runner, progress=execution.progress)
        if files := config.rounded_files:
            points = (
                result.search.band
                if result.search
                else [s for c in result.conditions for s in c.points]
            )
            files.check(full, points or [1.0], bases=(result.V, result.W))
        search = result.search
        if search and search.worst_case is not None and "input" not in search.worst_case:
            search = replace(search, worst_case=config.completed_simulation(search.worst_case))
        record = ReducedRecord(
            system=result.system,
            full_order=self.order,
            digest=self._digest,
            config=to_stored(config),
            projection=result.projection,
            conditions=result.conditions,
            residual_bound=result.residual_bound,
            factorizations=result.factorizations,
            solver=self.solver,
            structure=kept_structure(full, result.system),
            search=search,
            V=result.V,
            W=result.W,
            least_version=least_format_version(config.document),
            geometry=geometry,
            ports=self._ports,
        )
        reduced = ReducedModel(record)
        warn_if_unstable(
            stability := reduced.stability(), instability_advice(full, method, stability)
        )
        return reduced

    def verify(
        self, reduced: ReducedModel, *, execution: Execution = ALL_CORES
    ) -> tuple[Check, ...]:
        """Recompute every interpolation condition that a reduced model promises.

        Args:
            reduced: A model that was reduced from this one.
            execution: Where the work runs, and who hears of its progress.

        Returns:
            For each `condition`, its relative `residual` and whether it `passed`.
        """
        small, record = reduced._beside(self), reduced._record
        with execution.runner() as runner:
            return verify(
                _observable(self._system),
                _observable(small),
                record.conditions,
                record.residual_bound,
                runner=runner,
                progress=execution.progress,
            )

    def evaluate(
        self,
        reduced: ReducedModel,
        *,
        fixed: Mapping[str, float] = {},
        hold: Mapping[str, float] = {},
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> Evaluation:
        """The relative errors in frequency, on the grid of the `evaluation` section or the band.

        Unless the grid is a list or has `points`, G1 is also taken at its resonances and zeros.

        Args:
            reduced: A model that was reduced from this one.
            fixed: Parameters to hold at a value, while the others run through their samples.
            hold: Constant values of inputs, by name. See `linearization`.
            execution: Where the work runs, and who hears of its progress.
            **settings: `omega` or `hz`, `parameters` and `levels`, in place of the section.

        Returns:
            In `levels`, the `errors` of each G_k, of shape (samples, ω_1, …, ω_k), with the
            `worst` of them. In `channels`, the worst entry of G1 beside its own peak. In
            `fields`, each field's largest error beside its largest entry.
        """
        return self._evaluate(None, reduced, fixed, hold, execution, settings)

    def _evaluate(
        self,
        kept: KeptSolutions | None,
        reduced: ReducedModel,
        fixed: Mapping[str, float],
        hold: Mapping[str, float],
        execution: Execution,
        settings: Mapping[str, Any],
    ) -> Evaluation:
        small, grid = reduced._beside(self), self._evaluation(settings, fixed, reduced.validity)
        point, parts = self._operating_point(hold), []
        with execution.runner() as runner:
            for some in point.groups(grid.samples):
                large, little = (point.linear(x, some[0]) for x in (self._system, small))
                part = replace(grid, samples=some, levels=1 if point.held else grid.levels)
                parts.append(
                    evaluate(
                        large, little, part, kept=kept, runner=runner, progress=execution.progress
                    )
                )
        return joined(parts)

    def compare(
        self,
        reduced: ReducedModel,
        *,
        fixed: Mapping[str, float] = {},
        states: bool | PathLike = False,
        fields: PathLike | None = None,
        receive: Receiver | None = None,
        execution: Execution = ALL_CORES,
        **settings: Any,
    ) -> TimeComparison:
        """Both models in time, under the input of the `simulation` section.

        Args:
            reduced: A model that was reduced from this one.
            fixed: Parameters to hold at a value, while the others run through their samples.
            states: Whether to keep the reduced model's states too. Or else an HDF5 file to write
                the full states to that they stand for, which get an error in `states`.
            fields: A `.pvd`, `.xdmf` or `.npz` file for the reduced model's fields and errors.
            receive: A function that gets a `Frame` for each sample and time, with its `fields`.
            execution: Where the work runs, and who hears of its progress.
            **settings: `input`, `time`, `parameters`, `schedule` and `tolerance`, in place of the
                section.

        Returns:
            The `full` and the `reduced` simulation, with outputs of shape (samples, times, p),
            the largest relative errors `peak` and `pointwise`, and max |y − ŷ| as `absolute` and
            `absolute_by_output`. `fields` has each field's errors, and `field_error` the worst.
        """
        small, study = reduced._beside(self), self._simulation(settings, fixed, reduced.validity)
        recording = Recording([self, reduced], fields, states, receive)
        with recording.receiver(study) as receiver, execution.runner() as runner:
            result = compare(
                recording.with_state(self._system, self),
                recording.with_state(small, reduced),
                study,
                states=recording.keeps_states,
                receive=receiver,
                runner=runner,
                progress=execution.progress,
            )
        reduced._check_signals(study, execution)
        return recording.comparison(result)


def evaluator(
    full: FullModel,
    count: int,
    fixed: Mapping[str, float],
    hold: Mapping[str, float],
    execution: Execution,
) -> Callable[..., Evaluation]:
    """`full.evaluate` for `count` reduced models in turn, which share its solves on the grid."""
    kept: KeptSolutions | None = {} if count > 1 else None
    return lambda reduced, **grid: full._evaluate(kept, reduced, fixed, hold, execution, grid)


def _observable(system: System) -> System:
    """A model without C gets an output for each field: a fixed, random mix of its rows."""
    if system.outputs:
        return system
    rng, p = np.random.default_rng(0), len(system.fields)
    C = AffineMatrix((p, system.order))
    for unit, field in zip(np.eye(p), system.fields, strict=True):
        mix = np.outer(unit, rng.standard_normal(field.rows))
        C += field.matrix.mapped(C.shape, partial(operator.matmul, mix))
    return system.with_outputs(C)


def _own_simulation(config: Config, system: System) -> SimulationSettings | None:
    """A fault in this section does not stop a reduction, which can do without it."""
    try:
        return config.simulation(system) if config.has("simulation") else None
    except InputError as error:
        warn(f"the reduction does not see the `simulation` section. {error}")
        return None
