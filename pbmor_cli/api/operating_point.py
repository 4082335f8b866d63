"""Where poles and transfer functions are taken, for a model that is not linear."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.config import Config, plain_name
from pbmor_cli.errors import InputError, located, suggestion
from pbmor_cli.formula.affine import point_text
from pbmor_cli.model.equilibrium import inputs_text
from pbmor_cli.model.linearization import frozen, keeps_parameters, linearized, resting_state
from pbmor_cli.model.parameters import Sample, centre
from pbmor_cli.model.system import System
from pbmor_cli.simulation.forcing import Forcing


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """That of `system`, and of a model reduced from it. `held` has inputs by their places."""

    system: System
    config: Callable[[], Config]  # which is read only if it is needed
    held: Mapping[int, float]

    @property
    def is_steady(self) -> bool:
        return bool(self.held) or self.system.starts_steady

    def inputs(self, sample: Sample) -> Array:
        """Those that are not held are at their `start`, or as a steady start has them."""
        if self.system.starts_steady and not self.held and self.config().has("simulation"):
            study = self.config().simulation(self.system)
            return Forcing(study.signal, sample, study.span).first.real
        channels = enumerate(self.system.input_channels)
        return np.array([self.held.get(j, u.start or 0.0) for j, u in channels], float)

    def state(self, system: System, sample: Sample) -> Array:
        with located("cannot linearise the model"):
            return resting_state(system, sample, self.inputs(sample), self.is_steady)

    def linear(self, system: System, sample: Sample) -> System:
        """The system whose poles and transfer functions count at this sample."""
        if not system.nonlinear:
            return frozen(system, self.held) if self.held else system
        velocity = None if self.held else to_dense(system.initial_velocity.at(0, sample))[:, 0]
        return linearized(system, sample, self.state(system, sample), self.inputs(sample), velocity)

    @property
    def keeps_parameters(self) -> bool:
        """Whether `linear` gives the same system at every sample."""
        is_plain = not (self.system.nonlinear and self.system.parameters)
        return is_plain or (not self.held and keeps_parameters(self.system))

    def groups(self, samples: Sequence[Sample]) -> list[tuple[Sample, ...]]:
        """The samples that share one linear system."""
        return [tuple(samples)] if self.keeps_parameters else [(x,) for x in samples]

    @property
    def text(self) -> str | None:
        system = self.system
        if system.nonlinear:
            inputs = inputs_text(system, self.inputs(centre(system.parameters)))
            place = "equilibrium" if self.is_steady else "initial state"
            return f"This is the model linearised at its {place}, under {inputs}."
        if not self.held:
            return None
        held = point_text({system.input_channels[j].name: x for j, x in self.held.items()})
        return f"The bilinear terms are frozen at {held}."


def operating_point(
    system: System, config: Callable[[], Config], hold: Mapping[str, float]
) -> OperatingPoint:
    if not isinstance(hold, Mapping):
        raise InputError("give the held inputs by name, as in {'fan': 20}.")
    places = {plain_name(u.name): j for j, u in enumerate(system.input_channels)}
    held: dict[int, float] = {}
    for typed, value in hold.items():
        if (name := plain_name(str(typed))) not in places:
            raise InputError(f"there is no input '{name}' to hold. {suggestion(name, places)}")
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"the input {name} must be held at a finite, real number.")
        held[places[name]] = float(value)
    if not system.nonlinear:  # Only a bilinear term feels a constant input.
        held = {j: value for j, value in held.items() if system.N[j]}
    return OperatingPoint(system, config, held)
