"""`model.parts` of a connected model: the copies of each part, and the parameters of the whole."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pbmor_cli import limits
from pbmor_cli.config.entry import Entry
from pbmor_cli.config.formulas import tree
from pbmor_cli.config.model import refuse_kinks
from pbmor_cli.config.rounded_files import RoundedFiles
from pbmor_cli.errors import located, suggestion, warn
from pbmor_cli.formula.interpreter import Scope
from pbmor_cli.formula.scalar import Scalar, number, symbol
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.parameters import Parameter, spanning_samples
from pbmor_cli.model.ports import Port
from pbmor_cli.model.signal_flow import SIGNAL_PREFIX
from pbmor_cli.model.stacking import with_parameters
from pbmor_cli.model.system import System
from pbmor_cli.model.validity import Validity
from pbmor_cli.thresholds import COMPUTED_SLACK

# The number of the copy, in the formulas of a repeated part.
COPY = "i"


@dataclass(frozen=True)
class WholeValidity(Validity):
    """`constant` are the parameters that some part was checked for at constant values only."""

    constant: tuple[str, ...] = ()

    def warn_if_moved(self, names: Iterable[str]) -> None:
        if moved := [name for name in names if name in self.constant]:
            warn(
                f"the schedule moves {', '.join(moved)}, but a part's tolerance was checked only "
                "for constant values. Reduce the part with a `simulation.schedule`."
            )


@dataclass(frozen=True)
class Part:
    """What a file gives. `ports` may have to read the full model, so it is called only to join."""

    system: System
    validity: Validity
    ports: Callable[[], Sequence[Port]]
    rounded_files: RoundedFiles | None


@dataclass(frozen=True)
class Copies:
    """A part in the whole, where its inputs and outputs start at the places `first`."""

    name: str
    part: Part
    is_repeated: bool
    systems: Sequence[System]  # one for each copy, in the parameters of the whole
    first: Mapping[str, int]
    constant: frozenset[str]  # the parameters of the whole that its tolerance takes as constant

    def channels(self, side: str) -> tuple[Channel, ...]:
        system = self.part.system
        return system.input_channels if side == "input" else system.output_channels

    def place(self, side: str, copy: int, channel: int) -> int:
        """Among the inputs or the outputs of all parts. Everything counts from 0."""
        return self.first[side] + copy * len(self.channels(side)) + channel

    def label(self, side: str, copy: int, channel: int) -> str:
        index = f"[{copy + 1}]" * self.is_repeated
        return f"{self.name}{index}.{self.channels(side)[channel].name}"


def whole_parameters(
    section: Entry, parts: Mapping[str, Part], declared: Sequence[Parameter]
) -> tuple[Parameter, ...]:
    """Those declared, and then the parts' own. One that several share has the range of all."""
    found, own = {p.name: p for p in declared}, {p.name for p in declared}
    for name, part in parts.items():
        entry, given = section[name], _given(section[name], part)
        for p in (p for p in part.system.parameters if p.name not in given):
            remedy = f"Give it a formula, as in `parameters: {{{p.name}: …}}`."
            if p.name not in own and p.name in section.names.declared:
                raise entry.error(f"its parameter {p.name} is one of your constants. {remedy}")
            other = found.setdefault(p.name, p)
            if p.unit and other.unit and p.unit != other.unit:
                raise entry.error(
                    f"its parameter {p.name} is in {p.unit}, elsewhere in {other.unit}. {remedy}"
                )
            found[p.name] = other = replace(other, unit=other.unit or p.unit)
            if p.name in own:
                continue
            if (low := max(p.low, other.low)) > (high := min(p.high, other.high)):
                raise entry.error(
                    f"its parameter {p.name} has the range [{p.low:g}, {p.high:g}], but another "
                    f"part's has [{other.low:g}, {other.high:g}]. {remedy}"
                )
            found[p.name] = replace(other, low=low, high=high)
    for name in (name for name in found if name.startswith(SIGNAL_PREFIX)):
        raise section.error(f"rename the parameter {name}, as it starts with {SIGNAL_PREFIX}.")
    return tuple(found.values())


def read_copies(
    section: Entry, parts: Mapping[str, Part], parameters: Sequence[Parameter]
) -> dict[str, Copies]:
    found, first = {}, {"input": 0, "output": 0}
    for name, part in parts.items():
        entry = section[name]
        count = entry["count"].integer(1, limits.COPIES) if "count" in entry else None
        formulas = [_formulas(entry, part, count and i + 1) for i in range(count or 1)]
        _warn_outside_ranges(entry, part, formulas, parameters)
        with located(entry.key):
            systems = [with_parameters(part.system, each) for each in formulas]
        fixed = (each.get(x, symbol(x)) for each in formulas for x in _constant_parameters(part))
        constant = frozenset().union(*(formula.variables for formula in fixed))
        found[name] = copies = Copies(name, part, count is not None, systems, first, constant)
        first = {side: copies.place(side, len(systems), 0) for side in first}
    return found


def with_copy(scope: Scope, copy: int | None, declared: Sequence[str]) -> Scope:
    """A scope that knows the number of the copy, unless the user has another use for its name."""
    if copy is None or COPY in declared:
        return scope
    return replace(scope, names={**scope.names, COPY: number(copy)})


def _constant_parameters(part: Part) -> Sequence[str]:
    if isinstance(validity := part.validity, WholeValidity):
        return validity.constant
    return [
        p.name for p in part.system.parameters if validity.status and p.name not in validity.moving
    ]


def _given(entry: Entry, part: Part) -> dict[str, Entry]:
    if "parameters" not in entry:
        return {}
    if not isinstance((given := entry["parameters"]).value, dict):
        raise given.expected("formulas by name, such as {E: 2*stiffness}")
    known = [p.name for p in part.system.parameters]
    for name in given.value.keys() - known:
        raise given.error(f"the part has no parameter '{name}'. {suggestion(name, known)}")
    return {name: given[name] for name in given.value}


def _formulas(entry: Entry, part: Part, copy: int | None) -> dict[str, Scalar]:
    formulas = {}
    for name, item in _given(entry, part).items():
        if not isinstance(item.value, str):
            formulas[name] = number(item.real())
            continue
        scope = with_copy(item.names.scope_of(item.value, item.key), copy, item.names.declared)
        with located(item.key):
            formulas[name] = formula = scope.scalar(tree(item.value))
        if {"s", "t"} & formula.variables or not formula.has_real_numbers:
            raise item.error("this must be real, and can depend on parameters only.")
        refuse_kinks(formula, item)
    return formulas


def _warn_outside_ranges(
    entry: Entry, part: Part, formulas: Sequence[Mapping[str, Scalar]], whole: Sequence[Parameter]
) -> None:
    for p in part.system.parameters:
        values = []
        for formula in {each.get(p.name, symbol(p.name)) for each in formulas}:
            with located(f"{entry.key}.parameters.{p.name}"):
                samples = spanning_samples([x for x in whole if x.name in formula.variables])
                values += [(formula.substitute(x).constant or 0).real for x in samples]
        margin = COMPUTED_SLACK * max(abs(p.low), abs(p.high))
        worst = max(values, key=lambda x: max(p.low - x, x - p.high))
        if not p.low - margin <= worst <= p.high + margin:
            warn(
                f"{entry.key}: {p.name} reaches {worst:g}, outside the part's range "
                f"[{p.low:g}, {p.high:g}]."
            )
