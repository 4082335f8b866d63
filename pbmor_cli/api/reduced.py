"""The reduced model, which stands alone."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pbmor_cli.analysis.modes import Modes, slowest_modes
from pbmor_cli.analysis.stability import Stability, stability_over
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.exporting import Exportable
from pbmor_cli.api.model import Model
from pbmor_cli.api.sources import Overrides, PathLike, from_stored, parsed
from pbmor_cli.arrays import Array
from pbmor_cli.config import Config, Override
from pbmor_cli.config.schema import NAMED_SECTIONS
from pbmor_cli.errors import InputError, warn
from pbmor_cli.formats.atomic import check_output
from pbmor_cli.formats.plain import plain
from pbmor_cli.formats.reduced import ReducedRecord, read_reduced, write_reduced
from pbmor_cli.model.mesh import Geometry
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity, is_absolute, range_text
from pbmor_cli.reduction.auto import SearchReport


class ReducedModel(Exportable):
    """A small model that needs nothing of the full one. Made by `reduce` or `load_reduced`."""

    def __init__(
        self, record: ReducedRecord, path: Path | None = None, overrides: tuple[Override, ...] = ()
    ) -> None:
        self._record, self._path, self._overrides = record, path, overrides
        self._more_inputs: tuple[Path, ...] = ()

    @property
    def _system(self) -> System:
        return self._record.system

    @property
    def _name(self) -> str:
        return str(self._path or "the reduced model")

    @cached_property
    def _config(self) -> Config:
        return Config(from_stored(self._record.config, self._name, self._overrides))

    @property
    def input_files(self) -> tuple[Path, ...]:
        """The reduced file, its config and the files that the config names."""
        stored = self._record.config
        own = (self._path,) if self._path else ()
        return (*own, stored.directory / stored.name, *self._config.input_files, *self._more_inputs)

    def with_settings_of(self, full: Model) -> "ReducedModel":
        """This model under another config's `evaluation` and `simulation`.

        Args:
            full: The model whose config has the settings. None of its matrices is read.
        """
        now, then = full.config, self.config
        changed = [key for key in (*NAMED_SECTIONS, "model") if now.get(key) != then.get(key)]
        if changed:
            warn(
                f"{self._name} was made with another `{changed[0]}` section than this config's. "
                "If the model has changed, reduce again."
            )
        model = ReducedModel(self._record, self._path)
        model._config, model._more_inputs = full._config, (*self.input_files, *full.input_files)
        return model

    @property
    def V(self) -> Array | None:
        """The n × r basis with x ≈ V x̂. None for a file that was saved without its bases."""
        return self._record.V

    @property
    def _basis(self) -> Array | None:
        return self.V

    @property
    def _geometry(self) -> Geometry:
        return self._record.geometry

    def _covers(self, field: str) -> bool:
        aims = {*self.search.tolerance, *self.search.estimated} if self.search else set()
        return not aims.isdisjoint({"fields", "absolute", f"absolute.{field}"})

    @property
    def labels(self) -> Array | None:
        """The node and the direction of each row of the full state, (n, 2), if they are known."""
        return self._geometry.labels

    @property
    def W(self) -> Array | None:
        """The n × r basis that tests the equations. It is V after a one-sided projection."""
        return self.V if self._record.W is None else self._record.W

    @property
    def interface(self) -> tuple[tuple[int, int], ...]:
        """The node and the direction of the first coordinates of a superelement, or else none."""
        return self._system.interface

    @property
    def search(self) -> SearchReport | None:
        """What `method: auto` did, and whether it reached the tolerance."""
        return self._record.search

    @cached_property
    def validity(self) -> Validity:
        """The search's `status` and `tolerance`, with its `band`, `input_range` and `horizon`."""
        if not (search := self.search):
            return Validity()
        made_with, box = (
            Config(from_stored(self._record.config, self._name, ())),
            search.input_range,
        )
        asked = made_with.document.get("reduction", {}).keys()
        if "input_range" not in asked:
            # It is the simulation's. A linear model's relative errors hold for larger inputs too.
            limits = not self._system.is_linear or any(map(is_absolute, search.tolerance))
            box = box if limits else None
        elif box is None:  # The first release did not record it.
            with suppress(InputError):
                box = getattr(made_with.reduction(self._system), "input_range", None)
        return Validity(
            search.status,
            search.tolerance,
            search.band,
            search.in_hz,
            box,
            search.horizon,
            search.settles,
            search.error_bound is not None and not asked & {"omega", "hz"},
            search.moving,
        )

    @property
    def _own_errors(self) -> Mapping[str, float]:
        return self.search.estimated | self.search.confirmed if self.search else {}

    @property
    def _peak_limit(self) -> str | None:
        if self.validity.input_range or not (self.search and self.search.input_range):
            return None
        pairs = zip(self.input_channels, self.search.input_range, strict=False)
        ranges = ", ".join(range_text(u.name, ends, u.unit) for u, ends in pairs)
        return f"for {ranges}, as in the `simulation`. For others, reduce with an `input_range`."

    def stability(self, fixed: Mapping[str, float] = {}) -> Stability:
        """The rightmost pole over the parameters' ranges, and constant inputs in `input_range`.

        Args:
            fixed: Parameters to hold at a value, while the others span their ranges.

        Returns:
            The `status` (stable, unstable or unchecked), the `pole`, its `sample` and `inputs`,
            what was `checked`, and a `note`.
        """
        if not fixed:
            return self._stability_over_ranges
        return stability_over(self._narrowed(fixed), self.validity.input_range)

    def modes_beside(
        self,
        full: Model,
        count: int = 10,
        sample: Mapping[str, float] = {},
        *,
        hold: Mapping[str, float] = {},
        execution: Execution = ALL_CORES,
    ) -> tuple[Modes, Modes]:
        """The slowest modes of the full model, and those of this one to compare them with.

        Args:
            full: The model that this one was reduced from.
            count: How many of its modes to find. This model gives up to twice as many.
            sample: Values of parameters, by name. The others are at the centres of their ranges.
            hold: Constant values of inputs, by name. See `linearization`.
            execution: Who hears of the progress.

        Returns:
            The full and the reduced modes. The first one's `partners` pairs them.
        """
        small = self._beside(full)
        modes = full.modes(count, sample, hold=hold, execution=execution)
        small = full._operating_point(hold).linear(small, modes.sample)
        return modes, slowest_modes(small, modes.sample, 2 * count)

    @cached_property
    def _stability_over_ranges(self) -> Stability:
        return stability_over(self._system, self.validity.input_range)

    def _beside(self, full: Model) -> System:
        """This model's system, if it was made from `full`."""
        record, name = self._record, self._name
        if record.digest.sha256 != full._digest.sha256:
            if record.full_order != full.order or not record.digest.is_within_rounding(
                full._digest
            ):
                made_with = "".join(f" --set {key}={x}" for key, x, _ in record.config.overrides)
                raise InputError(
                    f"{name} does not match this full model: their digests differ. It was made "
                    f"from {record.config.name}{made_with}. Use that model, or reduce again."
                )
            warn(
                f"the digest in {name} differs from this model's, though by no more than rounding "
                "in its largest entries. If you have changed the model, reduce again."
            )
        for now in set(full.parameters) - set(self.parameters):
            warn(f"the range of {now.name} has changed since {name} was made.")
        # The same parameters, in the full model's order.
        return replace(record.system, parameters=full.parameters)

    def describe(self) -> dict[str, Any]:
        """The model and how it was made, as `pbmor info --json` prints them."""
        record = self._record
        return super().describe() | {
            "full_order": record.full_order,
            "projection": record.projection,
            "conditions": len(record.conditions),
            "factorizations": record.factorizations,
            "solver": record.solver,
            "symmetry": plain(record.structure),
            "search": plain(record.search),
            "validity": plain(self.validity),
            "hankel_singular_values": record.search and plain(record.search.hankel_singular_values),
            "error_bound": record.search and record.search.error_bound,
            "interface": plain(self.interface),
            "bases": self.V is not None,
            "config": record.config.name,
            "overrides": [f"{key}={value}" for key, value, _ in record.config.overrides],
            "digest": record.digest.sha256,
            "pbmor_version": record.pbmor_version,
        }

    def save(self, path: PathLike, *, bases: bool = False) -> None:
        """Write the reduced file, whole or not at all.

        Args:
            path: The HDF5 file to write. It cannot be the config or one of its matrix files.
            bases: Whether to store V and W, of n × r numbers each, which give back full states.
                A model that has a mesh but no field always stores them, for its shapes.
        """
        if bases and self.V is None:
            raise InputError(f"{self._name} holds no bases. Reduce the full model again.")
        check_output(Path(path), (file for file in self.input_files if file != self._path))
        record = self._record
        if not (bases or (self.mesh and not self.fields)):
            geometry = record.geometry if self.fields else Geometry()
            record = replace(record, V=None, W=None, geometry=geometry)
        write_reduced(Path(path), record)


def load_reduced(path: PathLike, overrides: Overrides = ()) -> ReducedModel:
    """Open a reduced file. Neither its config nor the full matrices need to be there.

    Args:
        path: The HDF5 file that `pbmor reduce` or `ReducedModel.save` wrote.
        overrides: Changes to the `evaluation` and `simulation` stored in it, as a mapping such as
            `{"simulation.time.to": 5}` or a list of `KEY=VALUE` texts.
    """
    changes = parsed(overrides)
    for change in changes:
        if not change.key.lower().startswith(("evaluation", "simulation")):
            warn(f"--set {change.key} does not change the reduced model. Reduce again for that.")
    return ReducedModel(read_reduced(Path(path)), Path(path), changes)
