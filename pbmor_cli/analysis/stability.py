"""The rightmost pole of a small model over samples of its parameters and constant inputs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Literal

import numpy as np

from pbmor_cli.analysis.delay_poles import search_with_delays
from pbmor_cli.analysis.grid import sample_groups
from pbmor_cli.analysis.poles import WORK, Search, Unchecked, rightward, search_polynomial
from pbmor_cli.dense.characteristic import characteristic
from pbmor_cli.errors import PbmorError, warn
from pbmor_cli.formula.affine import number_text, point_text
from pbmor_cli.model.frozen import frozen_inputs, with_frozen_inputs
from pbmor_cli.model.linearization import linearized, resting_state
from pbmor_cli.model.parameters import (
    Parameter,
    Sample,
    centre,
    distinct,
    grid_samples,
    sample_at,
    spanning_samples,
)
from pbmor_cli.model.system import System
from pbmor_cli.parallel.cores import limited_threads

_LARGEST_ORDER = 700
# No further sample is begun once this much of the work is spent.
_WORK_SHARE = 0.7
# The work of evaluating one term of K, which decides in a model with hundreds of parameters.
_TERM_WORK = 3e5
# Up to this many variables, every corner is checked. A larger box gets as many corners at random.
_CORNERED = 5
# A nonlinear model is linearised at up to this many samples, each after a Newton iteration.
_EQUILIBRIA = 12


@dataclass(frozen=True)
class Stability:
    status: Literal["stable", "unstable", "unchecked"]
    pole: complex | None = None  # the rightmost, leaving out those at zero
    sample: Sample | None = None  # where it is
    samples: int = 0  # how many were checked
    note: str = ""
    inputs: Sample | None = None  # the constant inputs there, of those that act through N
    input_range: tuple[tuple[float, ...], ...] | None = None  # over which they were varied
    checked: str = ""  # what was checked, in words

    @property
    def place(self) -> str:
        return point_text({**(self.sample or {}), **(self.inputs or {})})


def stability(system: System, samples: Sequence[Sample] | None = None) -> Stability:
    """Whether K(s, μ) is singular anywhere right of the imaginary axis, at any of the samples.

    Without `samples` the check spans the parameters, and stops after about a second's work.
    """
    if system.nonlinear:
        return Stability("unchecked", note="No poles decide it, as the model is nonlinear.")
    if samples is None:
        return _check(system, _default_samples(system), _WORK_SHARE * WORK)
    return _check(system, samples, np.inf)


def stability_over(system: System, input_range: tuple[tuple[float, ...], ...] | None) -> Stability:
    """The same for K − Σ ū_j N_j, without input and with constant inputs ū over their range."""
    if system.nonlinear and input_range:
        return _at_equilibria(system, input_range)
    varies = bool(_varied(system))
    if system.nonlinear or not (system.is_bilinear and input_range):
        found = stability(system)
        words = [f"{found.samples} samples of the parameters"] * varies
        return replace(found, checked=", ".join(words + ["without input"] * system.is_bilinear))
    inputs = frozen_inputs(x if N else (0, 0) for x, N in zip(input_range, system.N, strict=True))
    frozen = with_frozen_inputs(system, inputs)
    at_rest = [{**x, **{u.name: 0.0 for u in inputs}} for x in _default_samples(system)]
    # In turns, so that both kinds are seen if the work runs out.
    samples = [x for pair in zip_longest(_default_samples(frozen), at_rest) for x in pair if x]
    found = _check(frozen, distinct(samples), _WORK_SHARE * WORK)
    if at := found.sample:
        channels = zip(system.input_channels, inputs, system.N, strict=True)
        values = {channel.name: at[u.name] for channel, u, N in channels if N}
        found = replace(
            found, sample={p.name: at[p.name] for p in system.parameters}, inputs=values
        )
    kinds = "parameters and constant inputs" if varies else "constant inputs"
    return replace(
        found, input_range=input_range, checked=f"{found.samples} samples of the {kinds}"
    )


def _at_equilibria(system: System, input_range: tuple[tuple[float, ...], ...]) -> Stability:
    """The poles of a nonlinear model's linearisations, where constant inputs would hold it."""
    inputs, names = frozen_inputs(input_range), [u.name for u in system.input_channels]
    varied = [p for p in (*system.parameters, *inputs) if p.low < p.high]
    found: list[Stability] = []
    points = _spanning(varied, centre((*system.parameters, *inputs)))[:_EQUILIBRIA]
    for point in points:
        u = np.array([point[x.name] for x in inputs])
        sample = {p.name: point[p.name] for p in system.parameters}
        with suppress(PbmorError), limited_threads(1):
            linear = linearized(system, sample, resting_state(system, sample, u, steady=True), u)
            if (one := _check(linear, [sample], np.inf)).status != "unchecked":
                found.append(replace(one, inputs=dict(zip(names, u.tolist(), strict=True))))
    count = (
        f"{len(found)} samples of the {'parameters and ' * bool(system.parameters)}constant inputs"
    )
    if not found:
        return Stability("unchecked", note="No equilibrium was found to linearise at.")
    worst = max(found, key=lambda x: (x.status == "unstable", x.pole.real if x.pole else -np.inf))
    notes = [worst.note, "large motions are not covered"]
    if missing := len(points) - len(found):
        notes.append(f"at {missing} more, no equilibrium or no pole was found")
        worst = worst if worst.status == "unstable" else Stability("unchecked")
    return replace(
        worst,
        samples=len(found),
        note="; ".join(filter(None, notes)),
        input_range=input_range,
        checked=f"linearised at the equilibria of {count}",
    )


def _check(system: System, samples: Sequence[Sample], work_left: float) -> Stability:
    if system.order > _LARGEST_ORDER:
        note = f"at order {system.order:,} the poles would take too long to find"
        return Stability("unchecked", note=note)
    found: list[tuple[Search, Sample]] = []
    checked, obstacle = 0, ""
    with limited_threads(1), np.errstate(all="ignore"):
        for group in sample_groups(samples, [system.K]):
            sample, search = samples[group[0]], None
            try:
                search = Search(characteristic(system.K, sample))
                _find_pole(search)
                found.append((search, sample))
                checked += len(group)
            except (Unchecked, PbmorError, np.linalg.LinAlgError, ArithmeticError) as error:
                obstacle = obstacle or _reason(error, sample)
            work_left -= _TERM_WORK * len(system.K.terms) + (search.work if search else 0)
            if work_left <= 0:
                break
    return _verdict(found, checked, obstacle)


def warn_if_unstable(
    stability: Stability,
    advice: str = "`pbmor reduce` tells why, and what to do about it.",
    kind: str = "reduced",
) -> None:
    if stability.status == "unstable" and stability.pole is not None:
        place = f" for {stability.place}" if stability.place else ""
        pole = number_text(stability.pole)
        warn(f"the {kind} model is unstable{place}: it has a pole at {pole}. {advice}".rstrip())


def _varied(system: System) -> list[Parameter]:
    return [p for p in system.parameters if p.name in system.K.variables and p.low < p.high]


def _default_samples(system: System) -> list[Sample]:
    """Samples that span the parameters of K. The corners come first, in case time runs out."""
    return _spanning(_varied(system), centre(system.parameters))


def _spanning(varied: Sequence[Parameter], middle: Sample) -> list[Sample]:
    fractions = [[1.0] * len(varied), [0.0] * len(varied)]
    if len(varied) > _CORNERED:
        fractions += np.random.default_rng(0).integers(2, size=(2**_CORNERED, len(varied))).tolist()
    corners = [sample_at(varied, x) for x in fractions]
    corners += grid_samples(varied, 2) if len(varied) <= _CORNERED else []
    samples = distinct([*corners, *spanning_samples(varied)])
    return [{**middle, **sample} for sample in samples]


def _find_pole(search: Search) -> None:
    K = search.K
    if not np.isfinite(K.matrices).all() or not 0 < K.frequency < np.inf:
        raise Unchecked("the entries of K overflow")
    if K.is_singular_everywhere:
        raise Unchecked("K is singular for every s, to working precision")
    (search_with_delays if K.delays.any() else search_polynomial)(search)


def _reason(error: Exception, sample: Sample) -> str:
    """The cause alone: a remedy for simulating or reducing does not apply here."""
    is_ours = isinstance(error, Unchecked | PbmorError)
    cause = str(error).split(". ")[0].rstrip(".") if is_ours else "the search for poles broke down"
    return f"{cause} ({point_text(sample)})" if sample else cause


def _verdict(found: list[tuple[Search, Sample]], checked: int, obstacle: str) -> Stability:
    poles = [(search.pole, sample) for search, sample in found if search.pole is not None]
    pole, sample = max(poles, key=lambda pair: rightward(pair[0]), default=(None, None))
    is_unstable = any(search.is_unstable for search, _ in found)
    if not is_unstable and (obstacle or not found):
        return Stability("unchecked", samples=checked, note=obstacle or "there are no samples")
    notes = []
    if rigid := [search.rigid for search, _ in found if search.rigid is not None]:
        place = f"at zero (to within {max(rigid):.1g})" if max(rigid) else "at zero"
        notes.append(f"poles {place} were set aside as rigid-body modes")
    if massless := [search.massless for search, _ in found if search.massless is not None]:
        notes.append(
            f"growing poles of size {min(massless):.1g} or more were set aside as infinite, "
            "as the mass is nearly singular"
        )
    if pole is not None and not pole.real:
        notes.append("modes that are undamped, to within rounding, lie on the imaginary axis")
    if pole is not None and (obstacle or not all(search.is_rightmost for search, _ in found)):
        notes.append("the side of the axis is certain, but another pole may lie farther right")
    status: Literal["stable", "unstable"] = "unstable" if is_unstable else "stable"
    return Stability(status, pole, sample, checked, "; ".join(notes))
