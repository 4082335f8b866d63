"""The errors of a small model over one sweep of the band, at one sample of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pbmor_cli.analysis.norms import frobenius_norms, spectral_norms
from pbmor_cli.analysis.peaks import MOST_REFINEMENTS, antiresonances
from pbmor_cli.analysis.rounding import Rounding, product_rounding, rounding
from pbmor_cli.arrays import Array, largest_entry
from pbmor_cli.dense.pencil import product
from pbmor_cli.dense.transfer import DenseModel, coupled, first_transfer, second_transfer
from pbmor_cli.model.parameters import Parameter, Sample
from pbmor_cli.model.system import System
from pbmor_cli.reduction.promise.domain import Band
from pbmor_cli.reduction.promise.fields import shared_rows
from pbmor_cli.reduction.promise.measures import BROKEN, FrequencyMeasure
from pbmor_cli.reduction.promise.measures.frequency import Transfer
from pbmor_cli.thresholds import PROJECTED_ZERO

# Is called between the parts of a long sweep, and can raise to end it.
Proceed: TypeAlias = Callable[[], None] | None

# The frequencies in such a part: enough for a diagonalisation to pay.
_PART = 256
# G2 is compared at every pair of a subset of the frequencies, with at most this many entries.
_G2_ENTRIES, _PAIRED = 50_000, (10, 64)
# A projection blurs a zero channel by its own error, to about this multiple of its rounding.
_BLURRED = 1e7


class Fading(NamedTuple):
    """The `sizes` (F, p, m) at `omega` of the channels that vanish with some parameters.

    They count as the least wherever one of those is nearer to zero than in `edge`.
    """

    edge: Sample
    omega: Array
    sizes: Array

    def least(self, omega: Array, sample: Sample) -> tuple[Array | float, Array | float]:
        """For the peak of each channel, and for the norm of G1 at each frequency."""
        if all(abs(sample[name]) >= abs(value) for name, value in self.edge.items()):
            return 0.0, 0.0
        logarithms = np.log(spectral_norms(self.sizes).clip(np.finfo(float).tiny))
        return self.sizes.max(axis=0), np.exp(np.interp(omega, self.omega, logarithms))


class Family(NamedTuple):
    """Measures that are read from the same sweeps: over `band`, at samples of `parameters`."""

    measures: tuple[FrequencyMeasure, ...]
    band: Band
    parameters: tuple[Parameter, ...]
    abscissa: float = 0.0
    fading: Fading | None = None

    @property
    def has_pairs(self) -> bool:
        return any(measure.level > 1 for measure in self.measures)


class Reference(NamedTuple):
    """A small model that stands for the full one, whose channels in `silent` (p, m) are zero."""

    model: DenseModel
    silent: Array | np.bool


@dataclass(frozen=True, eq=False)
class Response:
    """A model at F frequencies in rising order. Y may have no columns."""

    omega: Array
    X: Array
    Y: Array
    G1: Array

    def __getitem__(self, indices: Array) -> "Response":
        return type(self)(*(getattr(self, field.name)[indices] for field in fields(self)))

    def __add__(self, other: "Response") -> "Response":
        both = self.joined([self, other])
        return both[np.argsort(both.omega, kind="stable")]

    @classmethod
    def joined(cls, parts: list["Response"]) -> "Response":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*map(np.concatenate, columns))


def response_of(
    model: DenseModel,
    family: Family,
    sample: Sample,
    omega: Array,
    both_sides: bool,
    proceed: Proceed = None,
) -> Response:
    if proceed and len(omega) > _PART:
        parts = []
        for some in np.array_split(omega, len(omega) // _PART):
            proceed()
            parts.append(response_of(model, family, sample, some, both_sides))
        return Response.joined(parts)
    s = family.abscissa + 1j * omega
    X = model.right_states(s, sample)
    Y = model.left_states(s, sample) if both_sides else X[..., :0]
    return Response(omega, X, Y, first_transfer(model.system, s, sample, X))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The `truth` that `system` gives, whose states have the scales `units`.

    G2 is taken at the pairs of the frequencies in `paired`. A sweep that is only a part of the band
    keeps the `whole` one, for its peaks.
    """

    reference: Reference
    family: Family
    sample: Sample
    truth: Response
    paired: Array
    system: System
    units: Array | float = 1.0
    whole: "Sweep | None" = None

    @property
    def omega(self) -> Array:
        return self.truth.omega

    @property
    def s(self) -> Array:
        return self.family.abscissa + 1j * self.omega

    @cached_property
    def pairs(self) -> Array:
        return np.flatnonzero(np.isin(self.omega, self.paired))

    @cached_property
    def first(self) -> Transfer:
        truth = self.truth
        noise = rounding(self.system, self.s, self.sample, truth.X, truth.Y, self.units)
        fading = self.family.fading
        least, norms = fading.least(self.omega, self.sample) if fading else (0.0, 0.0)
        if self.whole:
            return Transfer(self.omega, truth.G1, noise, self.whole.first.peaks, norms)
        peaks, blur = abs(truth.G1).max(axis=0), np.where(self.reference.silent, _BLURRED, 1)
        peaks[noise.zero_channels(truth.G1, blur) & (least == 0)] = np.inf
        return Transfer(self.omega, truth.G1, noise, np.maximum(peaks, least), norms)

    @cached_property
    def field_values(self) -> list[Array]:
        """(F, rows, m) for each field."""
        return [product(x.matrix, self.s, self.sample, self.truth.X) for x in self.system.fields]

    @cached_property
    def signals(self) -> Transfer:
        """G1, and below it the largest amplitude in each field."""
        if not self.system.fields:
            return self.first
        sizes, first = np.stack([abs(x).max(axis=1) for x in self.field_values], 1), self.first
        noise = Rounding(*(np.hstack([part, product_rounding(sizes)]) for part in first.rounding))
        if self.whole:
            peaks = self.whole.signals.peaks
        else:
            gains = [largest_entry(x.matrix.at(0, self.sample)) for x in self.system.fields]
            zero = PROJECTED_ZERO * np.outer(gains, np.linalg.norm(self.truth.X, axis=1).max(0))
            highest = sizes.max(axis=0)
            peaks = np.vstack([first.peaks, np.where(highest > zero, highest, np.inf)])
        return Transfer(self.omega, np.hstack([first.G, sizes]), noise, peaks)

    @cached_property
    def coupled(self) -> Array:
        """N X at the paired frequencies."""
        return coupled(self.system, self.s[self.pairs], self.sample, self.truth.X[self.pairs])

    @cached_property
    def second(self) -> Transfer:
        Y, units = self.truth.Y[self.pairs], np.reshape(self.units, (-1, 1))
        G2 = second_transfer(self.coupled, Y)
        sizes = np.outer(frobenius_norms(self.coupled * units), frobenius_norms(Y / units))
        noise = Rounding(np.zeros(1), product_rounding(sizes)[..., None, None])
        peaks = self.whole.second.peaks if self.whole else abs(G2).max(axis=(0, 1))
        return Transfer(self.omega[self.pairs], G2, noise, peaks)

    def exact(self, measure: FrequencyMeasure) -> Transfer:
        return self.second if measure.level > 1 else self.first_level(measure)

    def first_level(self, measure: FrequencyMeasure) -> Transfer:
        return self.signals if measure.reads_fields else self.first

    def response(
        self, model: DenseModel, omega: Array | None = None, proceed: Proceed = None
    ) -> Response:
        omega = self.omega if omega is None else omega
        return response_of(model, self.family, self.sample, omega, self.family.has_pairs, proceed)

    def transfer(self, measure: FrequencyMeasure, model: DenseModel, response: Response) -> Array:
        """G1 or G2 of a model, from its response at this sweep's frequencies.

        A field counts as its true amplitude plus its largest misfit.
        """
        if measure.level == 1:
            rows, pairs = [response.G1], zip(self.system.fields, model.system.fields, strict=True)
            for k, pair in enumerate(pairs if measure.reads_fields else ()):
                shared, matrix = shared_rows(*pair)
                values = product(matrix, self.s, self.sample, response.X)
                misfits = abs(values - self.field_values[k][:, shared]).max(axis=1)
                rows.append((self.signals.G[:, self.system.outputs + k] + misfits)[:, None])
            return np.hstack(rows)
        at = response[self.pairs]
        return second_transfer(coupled(model.system, self.s[self.pairs], self.sample, at.X), at.Y)

    @np.errstate(all="ignore")
    def errors_of(
        self, measure: FrequencyMeasure, model: DenseModel, response: Response, is_strict: bool
    ) -> Array:
        """A measure's errors, of the shape of its transfer function."""
        errors = measure.errors(
            self.exact(measure), self.transfer(measure, model, response), is_strict
        )
        return np.fmin(errors, BROKEN)

    def errors(
        self, model: DenseModel, response: Response | None = None, is_strict: bool = False
    ) -> dict[str, Array]:
        response = response or self.response(model)
        return {x.name: self.errors_of(x, model, response, is_strict) for x in self.family.measures}

    def left_out(self, measure: FrequencyMeasure, model: DenseModel) -> Array:
        """The frequencies at which a model's error is lost in rounding."""
        return measure.left_out(
            self.exact(measure), self.transfer(measure, model, self.response(model))
        )

    def profile(self, errors: Array) -> Array:
        """The largest error that involves each frequency."""
        errors = errors.max(axis=(-2, -1))
        if errors.ndim == 1:
            return errors
        profile = np.zeros(len(self.omega))
        profile[self.pairs] = np.maximum(errors.max(axis=0), errors.max(axis=1))
        return profile

    def place(self, errors: Array) -> tuple[float, ...]:
        """The frequency, or the two of G2, of the largest error."""
        indices = list(np.unravel_index(errors.argmax(), errors.shape)[:-2])
        return tuple(self.omega[indices if len(indices) == 1 else self.pairs[indices]].tolist())

    @cached_property
    @np.errstate(all="ignore")
    def allowed(self) -> Array:
        """The misfit that each signal may have, (F, p + f, m). G2's bound holds for G1 too."""
        count, _, m = self.truth.G1.shape
        allowed = np.full((count, self.system.outputs + len(self.system.fields), m), np.inf)
        for measure in self.family.measures:
            own = measure.allowed(self.first_level(measure))
            allowed[:, : own.shape[1]] = np.minimum(allowed[:, : own.shape[1]], own)
        return allowed

    @property
    def field_strictness(self) -> Array:
        """How many times its allowed misfit the strictest field is, (F, m), or 0 without any."""
        p = self.system.outputs
        return (self.signals.G.real[:, p:] / self.allowed[:, p:]).max(axis=1, initial=0)

    def only(self, omega: Array) -> "Sweep":
        """The same sweep at some of its frequencies."""
        truth = self.truth[np.flatnonzero(np.isin(self.omega, omega))]
        return replace(self, truth=truth, paired=truth.omega, whole=self.whole or self)

    def refined(self, omega: Array, proceed: Proceed = None) -> "Sweep":
        """The same sweep with more frequencies."""
        truth = self.truth + _truth(self.reference.model, self.family, self.sample, omega, proceed)
        return replace(self, truth=truth, paired=np.append(self.paired, omega))


def sweep(
    reference: Reference,
    family: Family,
    sample: Sample,
    omega: Array,
    pinned: Array | tuple[float, ...] = (),
    with_zeros: bool = False,
    pairing: int = 1,
    proceed: Proceed = None,
) -> Sweep:
    """The sweep over `omega` and `pinned`, and `with_zeros` over the antiresonances between them.

    G2 is thinned, but not at the `pinned` frequencies. It gets `pairing` times the usual number.
    """
    model, system = reference.model, reference.model.system
    truth = _truth(model, family, sample, np.union1d(omega, pinned), proceed)
    # Only an error that is relative to the response at the same frequency peaks at its zeros.
    with_zeros = with_zeros and any(measure.is_pointwise for measure in family.measures)
    for _ in range(MOST_REFINEMENTS if with_zeros else 0):
        floors = product_rounding(abs(truth.G1).max())
        if not len(
            zeros := np.setdiff1d(antiresonances(truth.omega, truth.G1, floors), truth.omega)
        ):
            break
        truth += _truth(model, family, sample, zeros, proceed)
    entries = system.outputs * system.inputs * max(sum(map(bool, system.N)), 1)
    count = min(len(truth.omega), pairing * int(np.clip((_G2_ENTRIES / entries) ** 0.5, *_PAIRED)))
    paired = truth.omega[np.linspace(0, len(truth.omega) - 1, count, dtype=int)]
    return Sweep(reference, family, sample, truth, np.append(paired, pinned), system)


def _truth(
    model: DenseModel, family: Family, sample: Sample, omega: Array, proceed: Proceed
) -> Response:
    """Where the reference is singular it responds with zero, which has no relative error."""
    found = response_of(model, family, sample, omega, True, proceed)
    for Z in found.X, found.Y, found.G1:
        Z[~np.isfinite(Z)] = 0
    return found
