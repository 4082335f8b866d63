"""The reduced model, which stands alone."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbmor_cli.analysis.modes import Modes, slowest_modes
from pbmor_cli.analysis.stability import Stability, stability
from pbmor_cli.api.execution import ALL_CORES, Execution
from pbmor_cli.api.model import Model, by_name
from pbmor_cli.api.sources import Overrides, PathLike, from_stored, parsed
from pbmor_cli.arrays import Array
from pbmor_cli.config import Config, Override
from pbmor_cli.config.schema import NAMED_SECTIONS
from pbmor_cli.errors import InputError, warn
from pbmor_cli.export import export
from pbmor_cli.formats.atomic import check_output
from pbmor_cli.formats.plain import plain
from pbmor_cli.formats.reduced import ReducedRecord, read_reduced, write_reduced
from pbmor_cli.model.parameters import spanning_samples
from pbmor_cli.model.system import System
from pbmor_cli.reduction.auto import SearchReport

if TYPE_CHECKING:
    from pbmor_cli.api.full import FullModel


class ReducedModel(Model):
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
    def W(self) -> Array | None:
        """The n × r basis that tests the equations. It is V after a one-sided projection."""
        return self.V if self._record.W is None else self._record.W

    @property
    def search(self) -> SearchReport | None:
        """What `method: auto` did, and whether it reached the tolerance."""
        return self._record.search

    def stability(self, fixed: Mapping[str, float] = {}) -> Stability:
        """The rightmost pole over samples that span the parameter ranges.

        Args:
            fixed: Parameters to hold at a value, while the others span their ranges.

        Returns:
            The `status` (stable, unstable or unchecked), the `pole`, its `sample` and a `note`.
        """
        if not fixed:
            return self._stability_over_ranges
        return stability(self._system, self._held(fixed, spanning_samples(self.parameters)))

    def modes_beside(
        self,
        full: "FullModel",
        count: int = 10,
        sample: Mapping[str, float] = {},
        *,
        execution: Execution = ALL_CORES,
    ) -> tuple[Modes, Modes]:
        """The slowest modes of the full model, and those of this one to compare them with.

        Args:
            full: The model that this one was reduced from.
            count: How many of its modes to find. This model gives up to twice as many.
            sample: Values of parameters, by name. The others are at the centres of their ranges.
            execution: Who hears of the progress.

        Returns:
            The full and the reduced modes. The first one's `partners` pairs them.
        """
        small = full._partner(self)
        modes = full.modes(count, sample, execution=execution)
        return modes, slowest_modes(small, modes.sample, 2 * count)

    @cached_property
    def _stability_over_ranges(self) -> Stability:
        return stability(self._system)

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
            "hankel_singular_values": record.search and plain(record.search.hankel_singular_values),
            "error_bound": record.search and record.search.error_bound,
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
        """
        if bases and self.V is None:
            raise InputError(f"{self._name} holds no bases. Reduce the full model again.")
        check_output(Path(path), (file for file in self.input_files if file != self._path))
        write_reduced(Path(path), self._record if bases else replace(self._record, V=None, W=None))

    def export(
        self,
        path: PathLike,
        sample: Mapping[str, float] = {},
        *,
        ports: bool = False,
        platforms: Iterable[str] = (),
    ) -> tuple[str, ...]:
        """Write the model for another program, whole or not at all.

        Args:
            path: Its suffix picks the format: `.fmu`, `.c` (with its `.h`), `.cir`, `.mat`, `.npz`,
                or none for a folder of Matrix Market files.
            sample: Parameters to fix, by name. An FMU, C and SPICE keep the others free. For
                matrices, give all for plain ones, or none for the affine terms.
            ports: In SPICE, pin j takes input j as a current and shows output j as its voltage.
            platforms: Binaries to add to an FMU: `linux64`, `win64`, `darwin64` or `all`.

        Returns:
            The names of the variables in the export.
        """
        return export(
            self._system,
            Path(path),
            by_name(sample) if sample else None,
            inputs=self.input_files,
            ports=ports,
            platforms=platforms,
        )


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
