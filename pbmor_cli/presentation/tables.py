"""A reduced model's errors as tables, which the commands print and the report holds."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pbmor_cli.analysis.channels import ChannelError, silent_note
from pbmor_cli.analysis.frequency_errors import Evaluation
from pbmor_cli.api import Model
from pbmor_cli.model.channels import frequency_unit
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.validity import Validity
from pbmor_cli.presentation.fields import EXTREMES, place_text
from pbmor_cli.presentation.text import error_text, list_text, sample_text, shows_hz
from pbmor_cli.simulation import Simulation, TimeComparison, TimeError


@dataclass(frozen=True)
class Table:
    """The first cell of a row says what it is about. The notes are sentences that go below."""

    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()


def side_by_side(tables: Mapping[str, Table]) -> Table:
    """Like tables of several models as one, in which each row has its peers right below it."""
    first, *others = tables.values()
    if not others:
        return first
    # A second column without a heading tells more of the subject.
    k = 1 if first.headers[1] else 2
    peers: dict[tuple[object, int], list[Sequence[object]]] = {}
    for name, table in tables.items():
        seen = Counter[object]()
        for row in table.rows:
            seen[subject := tuple(row[:k])] += 1
            peers.setdefault((subject, seen[subject]), []).append([*subject, name, *row[k:]])
    shared = [note for note in first.notes if all(note in table.notes for table in others)]
    own = [f"{name}: {x}" for name, table in tables.items() for x in table.notes if x not in shared]
    return Table(
        [*first.headers[:k], "Model", *first.headers[k:]],
        [row for rows in peers.values() for row in rows],
        shared + own,
    )


def frequency_errors(result: Evaluation, full: Model) -> Table:
    in_hz = shows_hz(full.config)
    unit = frequency_unit(in_hz).size

    def cells(value: float, omega: Iterable[float], sample: Sample) -> tuple[str, ...]:
        return error_text(value), list_text(w / unit for w in omega), sample_text(sample)

    rows, nothing = [], (error_text(None), "-", "-")
    for errors in result.levels:
        samples, *frequencies = errors.errors.shape
        found = cells(top.value, top.omega, top.sample) if (top := errors.worst) else nothing
        rows.append((f"G{errors.level}", *found, " × ".join(map(str, [*frequencies, samples]))))
    if result.levels:
        worst = result.channels
        found = cells(worst.value, [worst.omega], worst.sample) if worst else nothing
        rows.append(("channels", *found, rows[0][-1]))
    if curve := result.field_curve:
        found = cells(x.value, [x.omega], x.sample) if (x := result.field_error) else nothing
        rows.append(("fields", *found, " × ".join(map(str, curve.errors.shape[::-1]))))
    headers = ["", "Largest error", "At Hz" if in_hz else "At omega", "At parameters", "Grid"]
    return Table(headers, rows, list(_frequency_notes(result, full, in_hz)))


def _frequency_notes(result: Evaluation, full: Model, in_hz: bool) -> Iterator[str]:
    if result.channels and full.inputs * full.outputs > 1:
        yield f"The worst channel is from {route(result.channels, full)}."
    for name, error in result.fields.items():
        yield (
            f"The field {name} is off by {error.value:.1e} of its largest entry, in "
            f"{place_text(full, name, error.row)}, under {full.input_channels[error.input].name}."
        )
    if result.silent:
        yield silent_note(full.input_channels, full.output_channels, result.silent)
    for errors in result.levels:
        name = f"G{errors.level}"
        if len(errors.omega) < len(result.levels[0].omega):
            yield f"The grid of {name} is thinned to {len(errors.omega)} frequencies."
        if added := sum(map(len, errors.added)):
            yield f"{name} was also taken at {added:,} points at resonances, zeros and peaks."
        if zeros := errors.skipped - len(errors.lost):
            yield f"{name} is zero at {zeros:,} points, which have no relative error."
        if errors.lost:
            within = Validity(in_hz=in_hz).frequency_text(
                min(errors.lost), max(errors.lost), digits=3
            )
            yield (
                f"{name} is lost in rounding at {len(errors.lost):,} points within {within}, "
                "which are left out."
            )


def route(error: ChannelError, full: Model) -> str:
    return f"{full.input_channels[error.input].name} to {full.output_channels[error.output].name}"


def time_errors(result: TimeComparison, full: Model, causes: Sequence[str]) -> Table:
    def cells(error: TimeError | None, unit: str = "") -> tuple[str, ...]:
        if error is None:
            return error_text(None), "-", "-", "-"
        if error.field is None:
            output = full.output_channels[error.output].label()
        else:
            output = f"{error.field.strip()}, {place_text(full, error.field, error.output)}"
        value = f"{error_text(error.value)} {unit}".rstrip()
        return value, f"{error.time:g}", output, sample_text(error.sample)

    units = [y.unit for y in full.output_channels]
    absolute = result.absolute_by_output
    if len(set(units)) == 1:
        absolute = (max(absolute, key=lambda error: error.value),)
    relative = {"pointwise": result.pointwise, "peak": result.peak} if units else {}
    relative |= {"fields": result.field_error} if full.fields else {}
    relative |= {"states": result.states.relative} if result.states else {}
    rows = [(name, *cells(error)) for name, error in relative.items()]
    rows += [("absolute", *cells(error, units[error.output])) for error in absolute]
    rows += [("absolute", *cells(result.fields[x.name].absolute, x.unit)) for x in full.fields]
    if result.states and result.states.absolute.field not in result.fields:
        rows.append(("absolute", *cells(result.states.absolute)))
    notes = [
        f"The pointwise error leaves out {result.skipped:,} values that are near zero."
    ] * bool(result.skipped)
    if units:
        share = result.integration_error
        notes += [f"Integration accounts for about {share:.0e} of the peak error."]
    notes += [f"Likely cause: {cause}" for cause in causes]
    return Table(["", "Largest error", "At t", "Output", "At parameters"], rows, notes)


def field_extremes(model: Model, runs: Mapping[str, Simulation]) -> list[Table]:
    """One table of the hot spots, or none without fields. A run's key says which model it is."""
    rows = [
        [
            field.name,
            f"{word} {label}".strip(),
            f"{x.value:.6g} {field.unit}".strip(),
            place_text(model, field.name, x.row),
            f"{x.time:g}",
            sample_text(x.sample),
        ]
        for field in model.fields
        for word, find in EXTREMES.items()
        for label, run in runs.items()
        for x in [find(run, field.name)]
    ]
    return [Table(["Field", "", "Value", "Where", "At t", "At parameters"], rows)] if rows else []
