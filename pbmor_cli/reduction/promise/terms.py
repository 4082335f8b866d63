"""The terms of the promise: which errors are bounded, and for which parameters and inputs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.formula.affine import point_text
from pbmor_cli.model.channels import frequency_unit
from pbmor_cli.model.parameters import Parameter, Sample, centre
from pbmor_cli.model.system import System
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.measures import FrequencyMeasure, Goal
from pbmor_cli.reduction.promise.sweeps import Fading, Family
from pbmor_cli.simulation import SimulationSettings

# After this many time constants a mode has settled to a thousandth, and an error in it as well.
SETTLING = 7.0
# More parameters would not fit a line.
_NAMED = 12


class Horizon(NamedTuple):
    """The runs that the errors in time cover: inputs within `box` (m, 2), from `shortest` on.

    With `settles`, the model comes to rest within `length`, and a run can last for ever. Otherwise
    none is longer than that. The outputs count from `resolution` after each jump of an input.
    Without `has_jumps`, only smooth inputs and the user's own are covered. If the model `grows`
    under some inputs, one run's peaks say nothing of another's.
    """

    box: Array
    shortest: float
    length: float
    settles: bool
    resolution: float
    grows: bool = False
    has_jumps: bool = True


@dataclass(frozen=True, eq=False)
class Promise:
    """`system` is the `original` with constant inputs ū as further parameters of K − Σ ū_j N_j.

    Without `is_tolerance`, the bounds only say in what ratio the errors are to be made small.
    `simulation` is the user's own experiment. With `is_real`, bases must be real.
    """

    original: System
    system: System
    band: Band
    goal: Goal
    is_tolerance: bool
    is_real: bool
    in_hz: bool
    simulation: SimulationSettings | None
    horizon: Horizon | None
    fading: Fading | None = field(default=None, kw_only=True)

    @property
    def timing(self) -> Horizon:
        """The horizon of a promise that has measures in time."""
        assert self.horizon is not None
        return self.horizon

    @property
    def moving(self) -> tuple[Parameter, ...]:
        """The parameters that the user's experiment moves. In time they count as further inputs."""
        schedule = self.simulation.schedule if self.simulation else {}
        return tuple(p for p in self.original.parameters if p.name in schedule)

    @property
    def drive_box(self) -> Array:
        """The ranges of the inputs, and below them those of the `moving` parameters."""
        return np.vstack([self.timing.box, *([p.low, p.high] for p in self.moving)])

    @property
    def frozen_inputs(self) -> tuple[Parameter, ...]:
        return self.system.parameters[len(self.original.parameters) :]

    @property
    def parameters_at_rest(self) -> tuple[Parameter, ...]:
        """The parameters of `system`, with the frozen inputs held at zero."""
        zeros = (replace(u, low=0.0, high=0.0) for u in self.frozen_inputs)
        return (*self.original.parameters, *zeros)

    @property
    def centre(self) -> Sample:
        return centre(self.parameters_at_rest)

    def families(self, goal: Goal) -> list[Family]:
        """A goal's measures in frequency, grouped by the sweeps that they are read from."""
        groups: dict[tuple[Band, tuple[Parameter, ...], float], list[FrequencyMeasure]] = {}
        for measure in goal.in_frequency:
            box = self.system.parameters if measure.is_frozen else self.parameters_at_rest
            groups.setdefault((measure.band or self.band, box, measure.abscissa), []).append(
                measure
            )
        return [
            Family(tuple(measures), *domain, self.fading) for domain, measures in groups.items()
        ]

    def without_frozen_inputs(self, projection: System) -> System:
        """From a projection of `system`, that of the original."""
        K = replace(projection.K, terms=projection.K.terms[: len(self.original.K.terms)])
        return replace(projection, K=K, parameters=self.original.parameters)

    def own_parameters(self, sample: Sample) -> dict[str, float]:
        return {p.name: sample[p.name] for p in self.original.parameters}

    def frequency_text(self, *omega: float, link: str = " and ") -> str:
        """Frequencies in the unit that the user gave the band in."""
        unit, name, _ = frequency_unit(self.in_hz)
        return f"{link.join(f'{w / unit:.6g}' for w in omega)} {name}"

    def sample_text(self, sample: Sample) -> str:
        """The parameters and any frozen inputs, to follow a frequency or a time."""
        idle = {u.name for u in self.frozen_inputs if not sample.get(u.name)}
        shown = {name: value for name, value in sample.items() if name not in idle}
        text = point_text(dict(list(shown.items())[:_NAMED])) + ", …" * (len(shown) > _NAMED)
        return f" and {text}" if shown else ""
