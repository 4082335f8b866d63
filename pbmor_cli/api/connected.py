"""A model made of parts, the same as a reduced model, and the same of its parts' full models."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from pbmor_cli import limits
from pbmor_cli.analysis.block_stability import block_stability
from pbmor_cli.analysis.stability import Stability, warn_if_unstable
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.full import FullModel
from pbmor_cli.api.model import Model
from pbmor_cli.api.part_signals import warn_if_parts_leave_ranges
from pbmor_cli.api.reduced import ReducedModel, load_reduced
from pbmor_cli.api.sources import PathLike, open_config, to_stored
from pbmor_cli.arrays import Array
from pbmor_cli.config import Config
from pbmor_cli.config.parts import Part
from pbmor_cli.errors import InputError, located, suggestion, warn
from pbmor_cli.export.state_space import StateSpace
from pbmor_cli.formats.reduced import ReducedRecord, is_reduced_file
from pbmor_cli.model.digest import Digest
from pbmor_cli.model.fields import Field
from pbmor_cli.model.mesh import Geometry
from pbmor_cli.model.ports import Port, ports
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity
from pbmor_cli.reduction.verification import Check
from pbmor_cli.simulation import SimulationSettings
from pbmor_cli.simulation.problem import is_small

# What stands for the file of a part that was given as a model.
_IN_MEMORY = "<python>"


def full_model(
    config: Config, solver: str = "auto", path: Path | None = None, within: tuple[Path, ...] = ()
) -> FullModel:
    """`within` are the files of the connected models that this one is a part of."""
    if config.is_connected:
        return ConnectedModel(config, solver, path, within=within)
    return FullModel(config, solver, path)


def without_models(section: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[str, Model]]:
    """A `model` section as a config could hold it, and the parts that were given as models."""
    if not isinstance(section, Mapping) or not isinstance(section.get("parts"), Mapping):
        return section, {}
    parts = {k: x if isinstance(x, Mapping) else {"file": x} for k, x in section["parts"].items()}
    given = {name: x["file"] for name, x in parts.items() if isinstance(x.get("file"), Model)}
    parts |= {name: {**parts[name], "file": _IN_MEMORY} for name in given}
    return {**section, "parts": parts}, given


class ConnectedModel(FullModel):
    """A model of `structure: connected`, which `load_config` and `build_model` give.

    It is the whole as it is written, from reduced or full parts. An unstable one gets a warning.
    """

    def __init__(
        self,
        config: Config,
        solver: str = "auto",
        path: Path | None = None,
        given: Mapping[str, Model] = {},
        within: tuple[Path, ...] = (),
    ) -> None:
        super().__init__(config.with_parts(self._read_parts), solver, path)
        self._given, self._within = given, (*within, path) if path else within

    @cached_property
    def parts(self) -> dict[str, Model]:
        """The model of each part, by name."""
        parts, opened = {}, dict[Path, Model]()
        for name, file in self._config.part_files.items():
            if name not in self._given and file not in opened:
                with self._naming(name):
                    opened[file] = self._open(file)
            parts[name] = self._given.get(name) or opened[file]
        return parts

    @property
    def has_reduced_parts(self) -> bool:
        """Whether any part is reduced, at any depth."""
        return any(map(_holds_reduced, self.parts.values()))

    @property
    def input_files(self) -> tuple[Path, ...]:
        """The config, its parts and the files that they name, which no output may overwrite."""
        own = (file for file in super().input_files if file.name != _IN_MEMORY)
        return (*own, *(file for part in self.parts.values() for file in part.input_files))

    @property
    def labels(self) -> Array | None:
        """The node and the direction of each row of the only part with fields, if it has them."""
        part = self._shown_part
        return part.labels if part and any(field.is_state for field in part.fields) else None

    @property
    def validity(self) -> Validity:
        """The `band`, `input_range` and `horizon` that all parts cover. It has no tolerance."""
        return self._config.assembly.validity

    def describe(self) -> dict[str, Any]:
        """The model with its `parts`, as `pbmor info --json` prints them."""
        files, counts = self._config.part_files, self._config.assembly.counts
        parts = {
            name: {"file": files[name].name, "count": counts[name], "order": part.order}
            | {"full_order": _full_order(part)}
            for name, part in self.parts.items()
        }
        return super().describe() | {"parts": parts}

    def stability(self, fixed: Mapping[str, float] = {}) -> Stability:
        """The rightmost pole of the whole, as `ReducedModel.stability` gives it.

        Args:
            fixed: Parameters to hold at a value, while the others span their ranges.
        """
        return self._stability_of(self._narrowed(fixed)) if fixed else self._stability

    def as_reduced(self) -> ReducedModel:
        """The whole as a reduced model, to export, save, fit or compare with the full parts."""
        return _Assembled(self)

    def export(self, path: PathLike, *arguments: Any, **options: Any) -> tuple[str, ...]:
        """Write the whole for another program. The arguments are those of `ReducedModel.export`.

        Args:
            path: Its suffix picks the format.
            *arguments: The parameters to fix, by name.
            **options: `hold`, `ports` and the others.
        """
        return self.as_reduced().export(path, *arguments, **options)

    def state_space(self, *arguments: Any, **options: Any) -> StateSpace:
        """The whole as A, B, C and D. The arguments are those of `ReducedModel.state_space`.

        Args:
            *arguments: A value for every parameter, by name.
            **options: `step` and `hold`.
        """
        return self.as_reduced().state_space(*arguments, **options)

    def with_full_parts(self, models: Mapping[str, FullModel] = {}) -> FullModel:
        """The whole of the parts' full models, which judges `as_reduced()` or a second reduction.

        Args:
            models: The full models of parts, by name, where a reduced file cannot build its own.

        Raises:
            InputError: If the files of a full model are not at hand.
        """
        for name in models.keys() - self.parts.keys():
            raise InputError(f"there is no part '{name}'. {suggestion(name, self.parts)}")
        if not self.has_reduced_parts:
            return self
        parts, opened = {}, dict[Model, FullModel]()
        for name, part in self.parts.items():
            with self._naming(name):
                if name not in models and part not in opened:
                    opened[part] = _unreduced(part, self._within)
                parts[name] = models.get(name) or opened[part]
        return _OfFullParts(self, parts)

    @cached_property
    def _system(self) -> System:
        warn_if_unstable(self._stability, advice="", kind="connected")
        return replace(self._config.system, solver=self._solver)

    @property
    def _shown_part(self) -> Model | None:
        """The only part with fields. Of several, nothing says where they lie beside each other."""
        counts = self._config.assembly.counts
        names = [name for name, part in self.parts.items() if part.fields]
        return self.parts[names[0]] if sum(counts[name] for name in names) == 1 else None

    @cached_property
    def _geometry(self) -> Geometry:
        part, labels, has_mesh = self._shown_part, self.labels, self._config.has("mesh")
        owners = (x for x in self.parts.values() if x.fields)
        loses_labels = labels is None and any(x.labels is not None for x in owners)
        if part and not (has_mesh or loses_labels):
            return Geometry(part.mesh, labels)
        if has_mesh and loses_labels:
            warn("the parts' node labels do not carry over, so the mesh takes the rows in order.")
        return self._config.geometry(labels)

    def _required_state(self, option: str) -> Field:
        if self.has_reduced_parts and not any(field.is_state for field in self.fields):
            raise InputError(
                f"{option} needs the parts' full states. Make the state of each reduced part one "
                "of its `model.fields`, and reduce it again."
            )
        return super()._required_state(option)

    @property
    def _ports(self) -> tuple[Port, ...]:
        found = set(super()._ports)
        with suppress(InputError):  # An older file may not know its own.
            found.update(self._config.assembly.ports())
        return tuple(sorted(found))

    def _check_signals(self, study: SimulationSettings, execution: Execution) -> None:
        warn_if_parts_leave_ranges(self._config.assembly, study, self._solver, execution)

    def _covers(self, field: str) -> bool:
        owners = (x for x in self.parts.values() if field in (each.name for each in x.fields))
        return all(part._covers(field) for part in owners)

    @cached_property
    def _stability(self) -> Stability:
        return self._stability_of(self._config.system)

    def _stability_of(self, system: System) -> Stability:
        starts = tuple((u, u) for u in self.validity.starts(system.input_channels))
        return block_stability(system, self.validity.input_range or starts)

    @contextmanager
    def _naming(self, part: str) -> Iterator[None]:
        with ExitStack() as places:
            if source := self._config.source:
                places.enter_context(located(source.name))
            places.enter_context(located(f"model.parts.{part}"))
            yield

    def _open(self, file: Path) -> Model:
        if is_reduced_file(file):
            return load_reduced(file)
        _refuse_cycle(file, self._within)
        if not file.exists():
            source = file.with_suffix(".yaml")
            raise InputError(
                f"{file}: no such file." + f" Run `pbmor reduce {source}`." * source.exists()
            )
        return full_model(open_config(file), path=file, within=self._within)

    def _read_parts(self) -> dict[str, Part]:
        parts = {}
        for name, model in self.parts.items():
            with self._naming(name):
                # An unstable part is no fault, as the whole may be what holds it.
                system = model._config.system if isinstance(model, FullModel) else model._system
                files = model._config.rounded_files if isinstance(model, FullModel) else None
                parts[name] = Part(system, model.validity, cache(partial(_ports_of, model)), files)
        return parts


class _OfFullParts(ConnectedModel):
    """It stands in for the whole as written, once each part is known to be the right one."""

    def __init__(self, whole: ConnectedModel, parts: Mapping[str, FullModel]) -> None:
        super().__init__(whole._config, whole._solver, whole._path, parts)
        self._whole = whole

    @cached_property
    def _system(self) -> System:
        return replace(self._config.system, solver=self._solver, parameters=self._whole.parameters)

    @property
    def _digest(self) -> Digest:
        return self._whole._digest

    @property
    def input_files(self) -> tuple[Path, ...]:
        return self._whole.input_files + super().input_files

    def verify(
        self, reduced: ReducedModel, *, execution: Execution = ALL_CORES
    ) -> tuple[Check, ...]:
        return self._whole.verify(reduced, execution=execution)

    def reduce(self, *, execution: Execution = ALL_CORES, **settings: Any) -> ReducedModel:
        raise InputError("to reduce the whole of the full parts, name their configs as its parts.")

    def _read_parts(self) -> dict[str, Part]:
        for name, part in self._whole.parts.items():
            if isinstance(part, ReducedModel):
                with self._naming(name):
                    part._beside(self.parts[name])
        return super()._read_parts()


class _Assembled(ReducedModel):
    """A large one stays sparse until it is written, so its cost grows as its parts do."""

    def __init__(self, whole: ConnectedModel, for_writing: bool = False) -> None:
        system = whole._system
        if for_writing or is_small(system.order):
            remedy = "Reduce it first, or name reduced files as its parts."
            limits.EXPORTED_STATES.check(system.order, "the connected model", remedy)
            dense = replace(system, fields=()).project(np.eye(system.order))
            # A file has no place for a range that only some states have.
            trained = None if for_writing else system.nonlinear.state_range
            term = replace(dense.nonlinear, state_range=trained)
            system = replace(dense, fields=system.fields, signals=system.signals, nonlinear=term)
        record = ReducedRecord(
            system=system,
            full_order=_full_order(whole),
            digest=whole._digest,
            config=to_stored(whole._config),
            projection="none",
            conditions=(),
            residual_bound=0.0,
            factorizations=0,
            solver=whole._solver,
            structure=(),
            search=None,
            V=None,
            W=None,
            least_version=3,
            geometry=whole._geometry,
            ports=whole._ports if for_writing else None,
        )
        super().__init__(record)
        self._whole, self._config, self.validity = whole, whole._config, whole.validity

    @property
    def input_files(self) -> tuple[Path, ...]:
        return self._whole.input_files

    def stability(self, fixed: Mapping[str, float] = {}) -> Stability:
        return self._whole.stability(fixed)

    def save(self, path: PathLike, *, bases: bool = False) -> None:
        ReducedModel.save(self._written, path, bases=bases)

    def export(self, path: PathLike, *arguments: Any, **options: Any) -> tuple[str, ...]:
        return ReducedModel.export(self._written, path, *arguments, **options)

    def state_space(self, *arguments: Any, **options: Any) -> StateSpace:
        return ReducedModel.state_space(self._written, *arguments, **options)

    @cached_property
    def _written(self) -> "_Assembled":
        return _Assembled(self._whole, for_writing=True)

    def _check_signals(self, study: SimulationSettings, execution: Execution) -> None:
        self._whole._check_signals(study, execution)

    @property
    def _peak_limit(self) -> str:
        return "while each part's inputs, and the loads in its joints, keep to its `input_range`."

    def _covers(self, field: str) -> bool:
        return self._whole._covers(field)

    def _required_state(self, option: str) -> Field:
        return self._whole._required_state(option)


def _refuse_cycle(file: Path, within: tuple[Path, ...]) -> None:
    if file.resolve() in (resolved := [x.resolve() for x in within]):
        chain = " → ".join(x.name for x in (*within[resolved.index(file.resolve()) :], file))
        raise InputError(f"the model includes itself: {chain}.")


def _holds_reduced(model: Model) -> bool:
    is_connected = isinstance(model, ConnectedModel) and model.has_reduced_parts
    return is_connected or isinstance(model, ReducedModel)


def _full_order(model: Model) -> int:
    if isinstance(model, ConnectedModel):
        counts = model._config.assembly.counts
        saved = (counts[name] * (_full_order(x) - x.order) for name, x in model.parts.items())
        return model._config.system.order + sum(saved)
    return model._record.full_order if isinstance(model, ReducedModel) else model.order


def _origin(part: ReducedModel, within: tuple[Path, ...]) -> FullModel:
    """The model that a part was reduced from. None of its matrices is read yet."""
    if isinstance(part, _Assembled):
        return part._whole
    if not part._config.has("model"):
        raise InputError(f"{part._name} was made from matrices in memory, so it has no full model.")
    if part._path:
        _refuse_cycle(part._path, within)
    for file in (file for file in part._config.input_files if not file.exists()):
        raise InputError(f"the full model of {part._name} needs {file}, which is missing.")
    return full_model(part._config, path=part._path, within=within)


def _unreduced(part: Model, within: tuple[Path, ...]) -> FullModel:
    full = _origin(part, within) if isinstance(part, ReducedModel) else part
    assert isinstance(full, FullModel)
    return full.with_full_parts() if isinstance(full, ConnectedModel) else full


def _ports_of(part: Model) -> tuple[Port, ...]:
    """A two-sided projection hides them. Older files do not list them, but their full model can."""
    if isinstance(part, _Assembled):
        return part._whole._ports
    if isinstance(part, FullModel):
        return part._ports
    assert isinstance(part, ReducedModel)
    if part._record.ports is not None:
        return part._record.ports
    if part._record.projection != "two-sided":
        return ports(part._system)
    with located("which input acts there is not in the file, so reduce the part again"):
        part._beside(full := _origin(part, ()))
        return full._ports
