"""Why a reduced model is far off in time."""

from collections.abc import Mapping

from pbmor_cli.api.full import FullModel
from pbmor_cli.api.reduced import ReducedModel
from pbmor_cli.model.validity import Validity, is_absolute
from pbmor_cli.simulation import TimeComparison
from pbmor_cli.simulation.diagnosis import likely_causes

# A peak error is large if it shows in a plot, or is this many times what the search was asked for.
_VISIBLE_ERROR, _TIMES_THE_TOLERANCE = 1e-2, 10


def is_large(result: TimeComparison, reduced: ReducedModel) -> bool:
    """Whether the peak error of `result` calls for an explanation."""
    asked = _largest_relative(reduced.validity.tolerance, default=1.0)
    bound = min(_VISIBLE_ERROR, _TIMES_THE_TOLERANCE * asked)
    return result.peak is not None and result.peak.value > bound


def causes_of(result: TimeComparison, full: FullModel, reduced: ReducedModel) -> list[str]:
    """The likely causes of the peak error of `full.compare(reduced)`, each with its remedy."""
    search, validity = reduced.search, reduced.validity
    left = _largest_relative(search.confirmed, default=0.0) if search else None
    return likely_causes(full._system, result, validity if search else _of_points(reduced), left)


def _largest_relative(errors: Mapping[str, float], default: float) -> float:
    return max((x for measure, x in errors.items() if not is_absolute(measure)), default=default)


def _of_points(reduced: ReducedModel) -> Validity:
    """The range of the points at which the model interpolates."""
    points = [abs(s) for condition in reduced._record.conditions for s in condition.points]
    frequencies = reduced.config.get("reduction", {}).get("frequencies")
    in_hz = isinstance(frequencies, dict) and "hz" in frequencies
    return Validity(band=(min(points), max(points)) if points else None, in_hz=in_hz)
