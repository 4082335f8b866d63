"""Measures a reduced model against the full one, at points and inputs drawn from a seed."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from benchmarks.campaign.case import Case
from benchmarks.campaign.frequency import G1_error, G2_error, channels_error, modal_error
from benchmarks.campaign.model import Model, Sample
from benchmarks.campaign.pair import Finding, Pair
from benchmarks.campaign.transient import runs, time_error

# From this order on, each sample costs an eigenvalue problem of about a second.
LARGE = 200
# The modal forms may be off by this share of the tightest relative bound.
MODAL_ACCURACY = 0.01


class Uncheckable(Exception):
    """A modal form is too ill-conditioned to judge the tolerance."""


def check(
    case: Case, reduced: Model, bounds: Mapping[str, float], band: tuple[float, float], seed: int
) -> dict[str, Finding]:
    """The largest error found in each measure that has a bound."""
    rng = np.random.default_rng([seed, 1])
    full = case.reference()
    found = [
        _at_sample(case, Pair(full, reduced, sample, band, case.is_field), bounds, rng)
        for sample in _samples(case, full.order >= LARGE, rng)
    ]
    return {measure: max(each[measure] for each in found) for measure in bounds}


def _samples(case: Case, large: bool, rng: np.random.Generator) -> list[Sample]:
    """Corners and random points of the parameter box."""
    if not case.parameters:
        return [{}]
    box = np.array(list(case.parameters.values()))
    corners = rng.permutation(list(product(*box)))[: 3 if large else None]
    inside = rng.uniform(*box.T, (2 if large else 6, len(box)))
    return [dict(zip(case.parameters, row.tolist(), strict=True)) for row in (*corners, *inside)]


def _relative(case: Case, pair: Pair, bound: float) -> float:
    """An absolute bound beside the static response. The families ask for no less than 1e-6."""
    gains = abs(pair.full.G1(0, pair.sample, np.zeros(len(case.ranges))))
    return max(bound / (gains @ abs(case.ranges).max(axis=1)).max(), 1e-6)


def _at_sample(
    case: Case, pair: Pair, bounds: Mapping[str, float], rng: np.random.Generator
) -> dict[str, Finding]:
    in_frequency = {"G1": G1_error, "G2": G2_error, "channels": channels_error}
    in_time = {"time", "absolute", "fields"}
    if case.ranges is None:
        in_frequency["fields"], in_time = channels_error, set()
    found = {name: error(pair) for name, error in in_frequency.items() if name in bounds}
    levels = [0.0]
    if case.ranges is not None:
        levels = [*case.ranges.T, inner := rng.uniform(*case.ranges.T)]
    if "frozen" in bounds:
        # A light damping changes most within the first few per cent of a damper's range.
        near_low = levels[0] + 10 ** rng.uniform(-2, -1) * (levels[1] - levels[0])
        found["frozen"] = max(G1_error(pair, level) for level in (*levels, near_low))
    for name in bounds.keys() & in_time:
        inputs = runs(pair, case.ranges, inner, rng) + ([case.own_input] if case.own_input else [])
        horizon = case.reduction.get("horizon", np.inf)
        found[name] = time_error(pair, inputs, horizon, name != "absolute", bounds[name])
    if not pair.full.has_delay:
        tightest = min(
            _relative(case, pair, x) if name == "absolute" else x for name, x in bounds.items()
        )
        if not (error := modal_error(pair, levels[0])) <= MODAL_ACCURACY * tightest:
            raise Uncheckable(f"a modal form is off by {error:.1e}")
    return found
