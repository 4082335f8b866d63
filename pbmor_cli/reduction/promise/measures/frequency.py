"""The errors in frequency.

G1, frozen   ‖G1 − Ĝ1‖₂ / ‖G1‖₂ at each frequency, without and with constant inputs
G2           the same for G2, at each pair of frequencies
channels     |G1 − Ĝ1| in each entry, over that entry's peak in the band
asymptote    the same far above the band, where only a descriptor system still responds
resonance    the error in time under a periodic input, once it has built up
steps        about that under a jump of one input
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from pbmor_cli.analysis.norms import frobenius_norms, spectral_norms
from pbmor_cli.analysis.rounding import Rounding, is_lost
from pbmor_cli.arrays import Array, ratio
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.measures.base import Context, Measure
from pbmor_cli.reduction.promise.measures.time import FAINT, TimeMeasure, allowed_misfits

# A search passes over misfits below this share of the rounding, which leaves the check a margin.
_IGNORED = 0.3


@dataclass(frozen=True, eq=False)
class Transfer:
    """The true values of G1 (F, p, m) or G2 (F, F, p, q) at the frequencies `omega`.

    `peaks` (p, q) are those of the entries over the band, and infinite for one that is left out.
    """

    omega: Array
    G: Array
    rounding: Rounding
    peaks: Array
    least_sizes: Array | float = 0.0

    @cached_property
    def sizes(self) -> Array:
        return np.maximum(spectral_norms(self.G), self.least_sizes)

    @cached_property
    def peak(self) -> float:
        return float(np.linalg.norm(self.peaks[self.peaks < np.inf]))

    @cached_property
    def floors(self) -> Array:
        """The norm of a misfit that rounding can explain, at each frequency."""
        return frobenius_norms(self.rounding.floor(self.peak))


@dataclass(frozen=True, eq=False)
class FrequencyMeasure(Measure, ABC):
    """It is taken on the line s = `abscissa` + iω, in its own `band` or else in the user's.

    With `is_frozen`, the inputs of a bilinear model take any constant values in their range.
    """

    level: int = 1
    is_frozen: bool = False
    band: Band | None = None
    abscissa: float = 0.0

    # Whether its transfer function has a row for each field, after those of G1.
    reads_fields: ClassVar[bool] = False

    @abstractmethod
    def scales(self, exact: Transfer) -> Array:
        """What divides the misfit of each entry."""

    def errors(self, exact: Transfer, G: Array, is_strict: bool) -> Array:
        """The error of each entry of G. Unless `is_strict`, any misfit of rounding is none."""
        misfits = abs(G - exact.G)
        ignored = 0 if is_strict else _IGNORED * exact.rounding.floor(exact.peaks)
        return np.where(misfits <= ignored, 0, misfits / self.scales(exact))

    @np.errstate(all="ignore")
    def is_rounding(self, exact: Transfer, errors: Array) -> bool:
        """Whether rounding alone can make the largest of these errors."""
        noise = np.maximum(*exact.rounding) / self.scales(exact)
        return bool(errors.max() <= np.broadcast_to(noise, errors.shape).flat[errors.argmax()])

    def left_out(self, exact: Transfer, G: Array) -> Array:
        """The frequencies at which the bound is not asked."""
        return exact.omega[:0]

    def allowed(self, exact: Transfer) -> Array:
        """The misfit that each entry of G1 may have."""
        return np.maximum(self.bound * self.scales(exact), exact.rounding.floor(exact.peaks))


@dataclass(frozen=True, eq=False)
class Pointwise(FrequencyMeasure):
    is_pointwise: ClassVar[bool] = True

    def scales(self, exact: Transfer) -> Array:
        sizes = np.where(exact.sizes > 0, exact.sizes, np.inf)
        return np.broadcast_to(sizes[..., None, None], exact.G.shape)

    def errors(self, exact: Transfer, G: Array, is_strict: bool) -> Array:
        """The error of each matrix goes to its worst entry, and in proportion to the others."""
        misfits, norms = abs(G - exact.G), self._norms(exact, G)
        ignored = self._is_lost(exact, norms) if is_strict else norms <= _IGNORED * exact.floors
        errors = np.where(ignored | (exact.peak == 0), 0, ratio(norms, exact.sizes))
        return misfits * ratio(errors, misfits.max(axis=(-2, -1)))[..., None, None]

    def left_out(self, exact: Transfer, G: Array) -> Array:
        places = np.nonzero(self._is_lost(exact, self._norms(exact, G)) & (exact.sizes > 0))
        return exact.omega[np.max(places, axis=0)]

    def allowed(self, exact: Transfer) -> Array:
        return np.maximum(self.bound * self.scales(exact), exact.floors[..., None, None])

    def _is_lost(self, exact: Transfer, norms: Array) -> Array:
        is_above = norms > (self.bound if self.bound < np.inf else 0) * exact.sizes
        return is_above & is_lost(norms, exact.sizes, exact.floors, exact.peak)

    def _norms(self, exact: Transfer, G: Array) -> Array:
        """‖G − Ĝ‖₂. Over the many pairs of G2, a bound serves where it cannot be the worst."""
        difference = G - exact.G
        if self.level == 1:
            return spectral_norms(difference)
        norms = frobenius_norms(difference)
        errors = np.where(norms > exact.floors, ratio(norms, exact.sizes), 0)
        near = errors > errors.max() / np.sqrt(min(G.shape[-2:]))
        norms[near] = spectral_norms(difference[near])
        return norms

    def obstacle(self, context: Context) -> str | None:
        if self.level > 1 and not context.system.is_bilinear:
            return "G2 of a linear model is zero. Give a tolerance on G1."
        if self.is_frozen and not (context.system.is_bilinear and context.knows_inputs):
            return "the measure `frozen` needs a bilinear model and an `input_range`."
        return super().obstacle(context)

    def is_default(self, context: Context) -> bool:
        is_asked = self.level <= context.levels and (context.has_input_range or not self.is_frozen)
        return is_asked and super().is_default(context)


@dataclass(frozen=True, eq=False)
class Channels(FrequencyMeasure):
    proportion: ClassVar[float] = 0.3

    def scales(self, exact: Transfer) -> Array:
        return np.broadcast_to(exact.peaks, exact.G.shape)


@dataclass(frozen=True, eq=False)
class Asymptote(FrequencyMeasure):
    """`peaks` (p, m) are those within the user's band."""

    peaks: Array = field(kw_only=True)

    def scales(self, exact: Transfer) -> Array:
        return np.maximum(self.peaks, abs(exact.G))


@dataclass(frozen=True, eq=False)
class Steps(FrequencyMeasure):
    """What the measures `in_time` allow under inputs of the `amplitudes` (m,), in their bounds.

    A few runs cannot cover a box of parameters, as the maximisation of this measure does.
    """

    in_time: tuple[TimeMeasure, ...] = field(kw_only=True)
    amplitudes: Array = field(kw_only=True)

    is_auxiliary: ClassVar[bool] = True
    reads_fields: ClassVar[bool] = True

    def scales(self, exact: Transfer) -> Array:
        peaks = np.where(np.isinf(exact.peaks), 0, exact.peaks) * self.amplitudes
        peaks = np.maximum(peaks, FAINT * peaks.max(axis=1, keepdims=True)) * (peaks > 0)
        return np.broadcast_to(self._allowed(peaks), exact.G.shape)

    def _allowed(self, peaks: Array) -> Array:
        return allowed_misfits(self.in_time, peaks.mT).mT / self.amplitudes


@dataclass(frozen=True, eq=False)
class Resonance(Steps):
    """The same under a square wave, which can build up over more periods than any run shows.

    Its frequency is at most `top`, and above that its harmonics fall as 1/ω. `typical` (p + f, m)
    is the gain that the start of the input leaves between the resonances.
    """

    top: float = field(kw_only=True)
    typical: Array = field(kw_only=True)

    def scales(self, exact: Transfer) -> Array:
        harmonics = self.top / np.maximum(exact.omega, self.top)[:, None, None]
        return self._allowed(np.maximum(self.typical, abs(exact.G)) * self.amplitudes) / harmonics
