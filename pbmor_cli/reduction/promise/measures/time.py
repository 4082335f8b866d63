"""The errors in time, for each output: max |y − ŷ| / max |y|, or `absolute` max |y − ŷ|."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm
from pbmor_cli.model.parameters import centre
from pbmor_cli.model.time_form import sampled_terms, time_form
from pbmor_cli.reduction.promise.measures.base import Context, Measure

# Under a made-up input, an output may hardly have risen yet, or may happen to cancel. It is then
# measured against these shares of its peak in the whole run, and of its usual peak.
NOT_RISEN, CANCELLED = 1e-2, 1e-3
# One input alone cannot cancel, but may reach an output only this faintly.
FAINT = 1e-6
# A run lasts at least this share of the shortest one beyond the time of its error.
_LOOK_AHEAD = 0.1


@dataclass(frozen=True, eq=False)
class TimeMeasure(Measure, ABC):
    proportion: ClassVar[float] = 0.03

    @abstractmethod
    def scales(self, peaks: Array) -> Array:
        """What divides |y − ŷ|, given the peaks (…, p) of y. Infinity leaves an output out."""

    def obstacle(self, context: Context) -> str | None:
        try:
            time_form(context.system, centre(context.system.parameters), sampled_terms)
        except NoTimeDomainForm as error:
            return f"the measure `{self.name}` does not apply: {error}"
        return None


@dataclass(frozen=True, eq=False)
class RelativeToPeak(TimeMeasure):
    def scales(self, peaks: Array) -> Array:
        return np.where(peaks > 0, peaks, np.inf)

    def is_default(self, context: Context) -> bool:
        # A complex model stands for harmonic motion, as structural damping does.
        moves = context.knows_inputs or not context.system.is_at_rest
        return moves and context.system.is_real and super().is_default(context)


@dataclass(frozen=True, eq=False)
class Absolute(TimeMeasure):
    """In the unit of one `output`, which counts from 0, or of each."""

    output: int | None = None

    is_relative: ClassVar[bool] = False

    def scales(self, peaks: Array) -> Array:
        outputs = np.arange(peaks.shape[-1])
        counts = outputs == (outputs if self.output is None else self.output)
        return np.broadcast_to(np.where(counts, 1.0, np.inf), peaks.shape)

    def obstacle(self, context: Context) -> str | None:
        if not context.knows_inputs:
            return (
                "an `absolute` error depends on the size of the inputs. Give an `input_range`, "
                "or a `simulation` section."
            )
        return super().obstacle(context)

    def is_default(self, context: Context) -> bool:
        return False


def allowed_misfits(measures: Iterable[TimeMeasure], peaks: Array) -> Array:
    """The largest |y − ŷ| that meets every bound, given the peaks (…, p) of y."""
    return np.min([measure.bound * measure.scales(peaks) for measure in measures], axis=0)


def running_peaks(outputs: Array, times: Array, shortest: float) -> Array:
    """max |y| up to each of the times (…, T), for outputs (…, T, p).

    A long run thus stands for every run that ends sooner, down to the `shortest`. None of those
    ends just after a jump, before the output has had time to move.
    """
    peaks, ends = np.maximum.accumulate(abs(outputs), axis=-2), np.empty(times.shape, int)
    for run in np.ndindex(times.shape[:-1]):
        until = np.maximum(times[run] + _LOOK_AHEAD * shortest, shortest)
        ends[run] = times[run].searchsorted(until, "right") - 1
    reached = np.take_along_axis(peaks, ends[..., None], axis=-2)
    return np.maximum(reached, NOT_RISEN * peaks[..., -1:, :])
