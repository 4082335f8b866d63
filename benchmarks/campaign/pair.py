"""The full and the reduced model at one parameter sample."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.campaign.modal import Modal, decompose
from benchmarks.campaign.model import Model, Sample

# A signal below this share of the largest is what the modes' rounding leaves of a zero, such as the
# column of an input that only multiplies the state, or the cross coupling of a rotor at rest.
VANISHED = 1e-11


@dataclass(frozen=True, order=True)
class Finding:
    """The largest error found in one measure, and where."""

    error: float
    where: str


@dataclass(frozen=True)
class Pair:
    full: Model
    reduced: Model
    sample: Sample
    band: tuple[float, float]
    is_field: bool = False  # whether all outputs are measured against the largest
    _modal: dict[tuple[float, ...], list[Modal]] = field(default_factory=dict, init=False)

    @property
    def models(self) -> tuple[Model, Model]:
        return self.full, self.reduced

    def held(self, inputs: Sequence[float] | float) -> tuple[float, ...]:
        """The inputs, with zero for those that do not multiply the state."""
        return tuple((self.full.bilinear * inputs + 0.0).tolist())

    def modal(self, inputs: Sequence[float] | float) -> list[Modal]:
        """Both models' modal forms under constant inputs. Each is computed once."""
        held = self.held(inputs)
        if held not in self._modal:
            self._modal[held] = [
                decompose(model, self.sample, held, self.band[1]) for model in self.models
            ]
        return self._modal[held]

    def finding(self, error: float, where: str) -> Finding:
        values = "".join(f", {name} = {value:.9g}" for name, value in self.sample.items())
        return Finding(float(error), where + values)
