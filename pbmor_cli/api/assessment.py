"""Every study that applies to a reduced model, run at once for a report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pbmor_cli.analysis.frequency_errors import Evaluation
from pbmor_cli.analysis.modes import Modes
from pbmor_cli.analysis.stability import Stability, warn_if_unstable
from pbmor_cli.api.diagnosis import causes_of, is_large, points_range
from pbmor_cli.api.execution import Execution
from pbmor_cli.api.full import FullModel
from pbmor_cli.api.model import Model, Sweep
from pbmor_cli.api.recording import warn_if_unchecked
from pbmor_cli.api.reduced import ReducedModel
from pbmor_cli.arrays import Array
from pbmor_cli.errors import PbmorError, warn
from pbmor_cli.model.fields import Field
from pbmor_cli.model.parameters import Sample, centre
from pbmor_cli.simulation import Simulation, TimeComparison
from pbmor_cli.simulation.groups import Receiver

Found = TypeVar("Found")
_MODES = 10


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a report found for one reduced model. A study that was not run, or failed, is None.

    Attributes:
        model: The reduced model.
        stability: The result of its `stability`.
        sweep: The result of its `sweep`.
        run: The result of its `simulate`.
        harmonic: Without a run: the lowest frequency, a sample, and the `field_response` there.
        modes: The result of its `modes`.
        evaluation: The result of the full model's `evaluate`.
        comparison: The result of the full model's `compare`.
        full_modes: The result of the full model's `modes`.
        causes: The likely causes of a large error in time.
        failures: The message of each study that failed, by its name in this list.
    """

    model: ReducedModel
    stability: Stability
    sweep: Sweep | None
    run: Simulation | None
    harmonic: tuple[float, Sample, dict[str, Array]] | None
    modes: Modes | None
    evaluation: Evaluation | None
    comparison: TimeComparison | None
    full_modes: Modes | None
    causes: tuple[str, ...]
    failures: Mapping[str, str]


def assess(
    reduced: ReducedModel,
    full: FullModel | None,
    evaluate: Callable[..., Evaluation] | None,
    fixed: Mapping[str, float],
    hold: Mapping[str, float],
    receive: Receiver | None,
    execution: Execution,
) -> Assessment:
    """A study that fails gets a warning, and does not cost the others.

    `evaluate` is the `evaluator` of the full model.
    """
    failures: dict[str, str] = {}

    def attempt(name: str, study: Callable[..., Found], *given: Any, **more: Any) -> Found | None:
        try:
            return study(*given, **more)
        except PbmorError as error:
            failures[name] = str(error)
            warn(f"a part of the report is left out. {error}")
            return None

    # These refuse a wrong name or another full model, which is no failure of one study.
    warn_if_unstable(stability := reduced.stability(fixed))
    if hold:
        reduced.linearization(hold)
    if full:
        require_origin(reduced, full)
    else:
        warn_if_unchecked(reduced, reduced.fields)

    sweep = evaluation = comparison = run = pair = harmonic = None
    in_time: dict[str, Any] = {"fixed": fixed, "receive": receive, "execution": execution}
    linear: dict[str, Any] = {"hold": hold, "execution": execution}
    if (grid := _frequencies(reduced, reduced)) is not None:
        sweep = attempt("sweep", reduced.sweep, fixed=fixed, **linear, **grid)
    if full and evaluate and (grid := _frequencies(reduced, full)) is not None:
        evaluation = attempt("evaluation", evaluate, reduced, **grid)
    if full and "simulation" in full.config:
        comparison = attempt("comparison", full.compare, reduced, **in_time)
    if comparison:
        run = comparison.reduced
    elif "simulation" in reduced.config:
        run = attempt("run", reduced.simulate, **in_time)
    if sweep and reduced.fields and not run:
        s, sample = 1j * abs(sweep.omega).min(), {**centre(reduced.parameters), **fixed}
        amplitudes = attempt("harmonic", reduced.field_response, s, sample, hold=hold)
        harmonic = (s.imag, sample, amplitudes) if amplitudes else None
    if full:
        pair = attempt("full_modes", reduced.modes_beside, full, _MODES, fixed, **linear)
    full_modes, modes = pair or (None, attempt("modes", reduced.modes, _MODES, fixed, **linear))
    causes: list[str] = []
    if full and comparison and is_large(comparison, reduced):
        causes = causes_of(comparison, full, reduced)
    own = stability, sweep, run, harmonic, modes
    return Assessment(reduced, *own, evaluation, comparison, full_modes, tuple(causes), failures)


def full_state(reduced: ReducedModel) -> Field | None:
    """The full model's state as a field, if the file holds what it takes to rebuild it."""
    return reduced._state


def require_origin(reduced: ReducedModel, full: FullModel) -> None:
    """Build the full model, and refuse it unless `reduced` was made from it."""
    reduced._beside(full)


def _frequencies(reduced: ReducedModel, configured: Model) -> dict[str, Any] | None:
    """No settings where there is a grid or a band, and else the range of the points."""
    if "evaluation" in configured.config or reduced.validity.band:
        return {}
    if not ((band := points_range(reduced).band) and band[1]):
        return None
    low, high = band if 0 < band[0] < band[1] else (band[1] / 10, band[1] * 10)
    return {"omega": {"from": low, "to": high}}
