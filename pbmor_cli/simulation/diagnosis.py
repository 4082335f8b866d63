"""The likely causes of a large error in time: where a simulation leaves what a reduction covered.

These are this module's own rules of thumb. They look at the sample and output of the peak error.
"""

import math
from collections.abc import Iterator

import numpy as np

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.errors import NumericalError, warn
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.results import TimeComparison, TimeError
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.signals import Signal
from pbmor_cli.thresholds import COMPUTED_SLACK

# A panel holds up to a few periods, which this many samples resolve. The bounds are for the FFT.
_SAMPLES_IN_PANEL, _FEWEST_SAMPLES, _MOST_SAMPLES = 32, 2**12, 2**21
# This Kaiser window spreads a frequency over four bins on either side, and leaks 1e-4 beyond.
_KAISER_BETA, _MAIN_LOBE = 12, 4
# The share of an input's amplitude that counts: as much as an error that shows in a plot.
_NOTABLE_CONTENT = 0.01
# Without modes below the band, the response levels off there. A rise by this factor shows some.
_SLOW_MODE_RISE = 3
# One norm over all outputs, at the usual tolerance of 1e-4, leaves an output this small 1% off.
_TINY_OUTPUT = 1e-2
# Growth has its largest error near the end: after this share of the span.
_LATE = 0.9
# Values within this factor of each other are of one size.
_COMPARABLE = 10


def warn_if_outside(system: System, settings: SimulationSettings, validity: Validity) -> None:
    """Warn of a run that is longer, or whose inputs are larger, than the model was made for."""
    validity.warn_if_past_horizon(settings.span)
    validity.warn_if_moved(settings.schedule)
    _warn_if_schedule_leaves_range(system, settings)
    if validity.input_range is None:
        return
    extremes = _extremes(settings.signal, settings)
    for sentence in validity.inputs_outside(system.input_channels, extremes):
        warn(sentence)


def _warn_if_schedule_leaves_range(system: System, settings: SimulationSettings) -> None:
    ends = []
    for p in (p for p in system.parameters if p.name in settings.schedule):
        (least,), (most,) = _extremes(settings.schedule[p.name], settings).tolist()
        if max(p.low - least, most - p.high) > COMPUTED_SLACK * max(abs(p.low), abs(p.high)):
            warn(
                f"the schedule takes {p.name} from {least:.6g} to {most:.6g}, outside its range "
                f"[{p.low:g}, {p.high:g}]."
            )
        ends += [{**settings.samples[0], p.name: value} for value in (least, most)]
    for interpolation in system.interpolations:
        interpolation.warn_if_range_exceeds(ends)


def _extremes(signal: Signal, settings: SimulationSettings) -> Array:
    """(2, m): the least and the largest real part of each value, over all samples."""
    names, found = [name for name in settings.samples[0] if signal.depends_on(name)], []
    for sample in {tuple(x[name] for name in names): x for x in settings.samples}.values():
        forcing = Forcing(signal, sample, settings.span)
        if signal.is_piecewise_linear:
            values = np.vstack([forcing.after(forcing.edges), forcing.before(forcing.edges[1:])])
        else:
            values = np.vstack(_sampled(forcing))
        found += [values.real.min(axis=0), values.real.max(axis=0)]
    return np.array([np.min(found, axis=0), np.max(found, axis=0)])


def likely_causes(
    full: System, result: TimeComparison, validity: Validity, left: float | None
) -> list[str]:
    """One sentence for each cause that fits the peak error of `result`, with its remedy.

    `left` is the largest relative error that a search found. Without a search it is None, and the
    band of `validity` is the range of the interpolation points.
    """
    if result.peak is None or result.signal is None:
        return []
    forcing = Forcing(result.signal, result.peak.sample, float(result.full.times[-1]))
    inputs, at_edges = _sampled(forcing)
    outside = validity.inputs_outside(full.input_channels, np.vstack([inputs, at_edges]))
    if full.nonlinear:  # The other rules speak of transfer functions.
        causes = [*_instability(result, result.peak, forcing.span), *outside]
        return causes or ["the reduced model is too small for this run. Tighten its `tolerance`."]
    causes = [
        *_instability(result, result.peak, forcing.span),
        *_slow_modes(full, result.peak, forcing.span, validity),
        *_content_outside_band(full, inputs, forcing.span, validity),
        *(outside if full.is_bilinear else ()),
        *_tiny_output(full, result, result.peak),
    ]
    return causes or [_by_elimination(full, result.peak, forcing, validity, left)]


def _sampled(forcing: Forcing) -> tuple[Array, Array]:
    """The inputs at even times, and at the panels' edges, which no short pulse slips between."""
    count = np.clip(_SAMPLES_IN_PANEL * len(forcing.edges), _FEWEST_SAMPLES, _MOST_SAMPLES)
    times = np.linspace(0, forcing.span, count, endpoint=False)
    return forcing.after(times), forcing.after(forcing.edges)


def _covers_holds(validity: Validity, span: float) -> bool:
    """A promise in time does, and so covers all that is below the band."""
    return validity.settles or span <= (validity.horizon or 0)


def _band_text(validity: Validity) -> str:
    name = "the band" if validity.status else "the range of the interpolation points"
    low, high = (validity.frequency_text(omega, digits=3) for omega in validity.band or (0, 0))
    return f"{name} ({low} to {high})"


def _instability(result: TimeComparison, error: TimeError, span: float) -> Iterator[str]:
    full, reduced = (abs(run.outputs).max() for run in (result.full, result.reduced))
    if reduced > _COMPARABLE * full and error.time > _LATE * span:
        yield (
            "the reduced model is unstable under this input, as it grows far past the full one. "
            "Reduce with `method: auto` and no `projection` key, which looks for a stable result."
        )


def _slow_modes(full: System, error: TimeError, span: float, validity: Validity) -> Iterator[str]:
    def response(s: float) -> float:
        states = full.factorize(s, error.sample).solve(to_dense(full.B.at(s, error.sample)))
        return float(abs(full.C.at(s, error.sample) @ states)[error.output].max())

    if validity.band is None or validity.band[0] * span <= 1 or _covers_holds(validity, span):
        return
    try:
        rises = response(1 / span) > _SLOW_MODE_RISE * response(validity.band[0])
    except NumericalError:  # K is singular to rounding at so slow a motion
        rises = True
    if rises:
        yield (
            f"the model has rigid-body or other slow modes below {_band_text(validity)}, which "
            f"matter over this time. Reduce from {validity.frequency_text(1 / span, digits=3)} on."
        )


def _content_outside_band(
    full: System, inputs: Array, span: float, validity: Validity
) -> Iterator[str]:
    if validity.band is None:
        return
    (low, high), resolution = validity.band, math.tau / span
    omega = resolution * abs(np.fft.fftfreq(len(inputs), 1 / len(inputs)))
    below = omega < (0 if _covers_holds(validity, span) else low - _MAIN_LOBE * resolution)
    above = omega > high + _MAIN_LOBE * resolution
    for channel, values in zip(full.input_channels, inputs.T, strict=True):
        energy = abs(np.fft.fft(values * np.kaiser(len(values), _KAISER_BETA))) ** 2
        for side, outside in ("below", below), ("above", above):
            if energy[outside].sum() > _NOTABLE_CONTENT**2 * energy.sum():
                strongest = omega[outside][energy[outside].argmax()]
                yield (
                    f"the input {channel.name} has content {side} {_band_text(validity)}, mostly "
                    f"near {validity.frequency_text(strongest, digits=3)}. Reduce over a band "
                    "that includes it."
                )


def _tiny_output(full: System, result: TimeComparison, error: TimeError) -> Iterator[str]:
    peaks = abs(result.full.outputs).max(axis=1)
    own = peaks[result.full.samples.index(error.sample), error.output]
    if own < _TINY_OUTPUT * peaks.max():
        yield (
            f"the output {full.output_channels[error.output].name} is tiny here: its peak is "
            f"{own:.1e}, where the largest is {peaks.max():.1e}. Reduce with `method: auto` and a "
            "tolerance on `channels` or `time`, which hold each output to its own size."
        )


def _by_elimination(
    full: System, error: TimeError, forcing: Forcing, validity: Validity, left: float | None
) -> str:
    if left is not None and _COMPARABLE * left >= error.value:
        return (
            f"the reduction itself left an error of {left:.1e}. "
            "Raise its `order` or tighten its `tolerance`."
        )
    if full.is_bilinear and validity.input_range is None:
        return (
            "this bilinear model was reduced without an `input_range`, so it holds for small "
            "inputs only. Reduce with `method: auto` and an `input_range`."
        )
    jumps = forcing.minus(full.starts_steady * forcing.first).jumps
    if validity.band and (jumps := jumps[jumps <= error.time]).size:
        return (
            f"the input jumps at t = {jumps[-1]:g}, which gives it content above "
            f"{_band_text(validity)}. Ramp the input, or reduce over a wider band."
        )
    return (
        "the reduced model is too small. Add points, or use `method: auto` with a `time` tolerance."
    )
