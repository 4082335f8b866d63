"""One HTML page that hands a reduced model over: what it is, where it holds, and how well."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from pathlib import Path

from pbmor_cli.api import Execution, FullModel, ReducedModel
from pbmor_cli.api.assessment import Assessment, assess
from pbmor_cli.api.execution import ALL_CORES
from pbmor_cli.api.full import evaluator
from pbmor_cli.api.sources import PathLike
from pbmor_cli.errors import InputError, PbmorWarning, import_extra, located
from pbmor_cli.formats.atomic import atomic_file, check_output
from pbmor_cli.presentation.fields import outputs_and_maxima
from pbmor_cli.presentation.plots.field import Snapshot, WorstMoments
from pbmor_cli.presentation.report import description, fields, studies
from pbmor_cli.presentation.report.markup import Markup, document, note, tag


def write_report(
    path: PathLike,
    reduced: ReducedModel | Mapping[str, ReducedModel],
    full: FullModel | None = None,
    *,
    fixed: Mapping[str, float] = {},
    hold: Mapping[str, float] = {},
    execution: Execution = ALL_CORES,
) -> dict[str, Assessment]:
    """Write one self-contained HTML page about a reduced model. It needs the `plot` extra.

    Args:
        path: The `.html` file to write.
        reduced: The model, or several of one full model by the names that the page is to show.
        full: The model that they were reduced from. With it, their errors are measured anew.
        fixed: Parameters to hold at a value, while the others run through their samples.
        hold: Constant values of inputs, by name, for the frequency response and the modes.
        execution: Where the work runs, and who hears of its progress.

    Returns:
        What was found for each model, by its name. A single one has the name of the file's stem.
    """
    path = Path(path)
    models = {path.stem: reduced} if isinstance(reduced, ReducedModel) else reduced
    _check(path, models, full)
    found, worst, said = {}, {}, list[str]()
    evaluate = evaluator(full, len(models), fixed, hold, execution) if full else None
    for name, model in models.items():
        moments = WorstMoments(model) if model.fields and model.mesh else None
        with located(name) if len(models) > 1 else nullcontext(), _overheard() as messages:
            found[name] = assess(model, full, evaluate, fixed, hold, moments, execution)
        worst[name] = moments.snapshots if moments else []
        own = (x for x in messages if not x.endswith(tuple(found[name].failures.values())))
        said += [description.named(models, name, message) for message in dict.fromkeys(own)]
    execution.progress("Drawing", 0, None)
    page = document(", ".join(found), _body(found, worst, said, full is not None, hold))
    with atomic_file(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    return found


def _check(path: Path, models: Mapping[str, ReducedModel], full: FullModel | None) -> None:
    given = list(models.values()) if isinstance(models, Mapping) else []
    if not (given and all(isinstance(model, ReducedModel) for model in given)):
        raise InputError("give a reduced model, or several by name, as in {'small': rom}.")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is HTML, so end {path} in .html. A browser prints it as PDF.")
    sources = [*given, *([full] if full else [])]
    check_output(path, (file for model in sources for file in model.input_files))
    import_extra("matplotlib", "plot", "a report")
    names = {
        (x.input_channels, outputs_and_maxima(x), frozenset(p.name for p in x.parameters))
        for x in given
    }
    if len(names) > 1:
        raise InputError("the models differ in their inputs, outputs or parameters. Report each.")


@contextmanager
def _overheard() -> Iterator[list[str]]:
    """The reader of the page must see the warnings too. They still reach the caller."""
    messages: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PbmorWarning)
            yield messages
    finally:
        messages += [str(x.message) for x in caught if issubclass(x.category, PbmorWarning)]
        for x in caught:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


def _body(
    models: Mapping[str, Assessment],
    worst: Mapping[str, Sequence[Snapshot]],
    said: Sequence[str],
    has_full: bool,
    hold: Mapping[str, float],
) -> Iterator[Markup]:
    first = description.first(models)
    linearization = first.model.linearization(hold) if first.sweep or first.modes else None
    sections = {
        "The model": description.model(models),
        "Where it is valid": description.validity(models),
        "Tolerance": description.promise(models),
        "In frequency": studies.frequency(models, linearization),
        "In time": studies.time(models),
        "Fields": fields.fields(models, worst),
        "Modes": chain(studies.modes(models, linearization), fields.mode_shapes(models)),
        "Origin": description.origin(models),
    }
    filled = {title: parts for title, x in sections.items() if (parts := list(x))}
    anchors = {title: title.lower().replace(" ", "-") for title in filled}

    yield tag("h1", ", ".join(models))
    yield tag("p", _sizes([x.model for x in models.values()]), class_="lead")
    yield from description.verdicts(models)
    if said:
        yield tag("div", *(tag("p", f"Warning: {x}") for x in said), class_="verdict warnings")
    if not has_full:
        yield note("This page was made without the full model, so no error was measured anew.")
    yield tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items()))
    for title, parts in filled.items():
        yield tag("section", tag("h2", title), *parts, id=anchors[title])


def _sizes(models: Sequence[ReducedModel]) -> str:
    kind = "Reduced models of orders" if len(models) > 1 else "A reduced model of order"
    orders = " and ".join(f"{x.order:,}" for x in models)
    full = " or ".join(dict.fromkeys(f"{x.describe()['full_order']:,}" for x in models))
    return f"{kind} {orders}, from a full model of order {full}."
