"""The model as a SPICE subcircuit: its name, pins and parameters, around the elements."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from pbmor_cli.errors import InputError, warn
from pbmor_cli.export.circuit import Circuit, wrapped
from pbmor_cli.export.realization import Realization
from pbmor_cli.export.text import distinct, identifier, latin, one_line, template
from pbmor_cli.model.parameters import Parameter, centre
from pbmor_cli.model.ports import Port, passivity_doubt
from pbmor_cli.model.validity import range_text
from pbmor_cli.version import __version__

# Words that ngspice reads as something else in the place of a parameter. The netlist's sources go
# without the keyword dc, so that a parameter can have that name.
_RESERVED = """
    abs acos acosh agauss arctan asin asinh atan atanh aunif ceil cos cosh exp floor gauss gnd int
    limit ln log log10 max min nint pow pwr sgn sin sinh sqr sqrt tan tanh temper ternary_fcn unif
"""
# The same in the place of a subcircuit.
_RESERVED_SUBCIRCUITS = ("gmin", "gnd", "temper")
# Its PSpice modes turn each use of these into a call of a function of the circuit's temperature.
# They cannot be renamed, as a netlist that sets one would run with the default and no message.
_FUNCTIONS_IN_PSPICE = ("temp", "vt")


def parameter_names(model: Realization) -> dict[str, str]:
    """Each parameter's name in SPICE, which has only ASCII and ignores case."""
    names = [p.name for p in model.equation.parameters]
    words = [identifier(name, "p") for name in names]
    return dict(zip(names, distinct(words, _RESERVED.split()), strict=True))


def subcircuit_name(stem: str) -> str:
    """Of two subcircuits with one name, ngspice runs the first for both. So no letter is lost."""
    letters = (x if x.isascii() or not x.isalnum() else f"u{ord(x):x}" for x in latin(stem))
    word = identifier("".join(letters), "rom", longest=None)
    if (name := distinct([word], _RESERVED_SUBCIRCUITS)[0]) != word:
        warn(f"ngspice has its own use for the name {word}, so the subcircuit is {name}.")
    return name


def subcircuit(model: Realization, name: str, ports: bool) -> str:
    """The netlist. With `ports`, pin j takes input j as a current and shows output j."""
    equation = model.equation
    inputs, outputs = equation.input_channels, equation.output_channels
    if ports and len(inputs) != len(outputs):
        raise InputError(
            f"a port pairs an input with an output, and the model has {len(inputs)} and "
            f"{len(outputs)}. Leave out --ports, or give the model one output for each input."
        )
    if ports:
        _check_passivity(model)
    input_nodes = [_pin("u", j, channel.name) for j, channel in enumerate(inputs, 1)]
    output_nodes = [_pin("y", j, channel.name) for j, channel in enumerate(outputs, 1)]
    circuit = Circuit(model, parameter_names(model), input_nodes)
    if ports:
        pins = [f"port{j}" for j in range(1, len(inputs) + 1)]
        pairs = zip(inputs, outputs, strict=True)
        roles = [f"current in: {u.label()}; voltage: {y.label()}" for u, y in pairs]
        for pin, u, y in zip(pins, input_nodes, output_nodes, strict=True):
            circuit.add("H", u, 0, circuit.add("V", pin, y, 0), 1)
    else:
        pins = input_nodes + output_nodes
        roles = [f"input: {u.label()}" for u in inputs] + [f"output: {y.label()}" for y in outputs]
    circuit.add_model(output_nodes)

    names, defaults = circuit.names, centre(equation.parameters)
    if renamed := [f"{old} is {new}" for old, new in names.items() if old != new]:
        # ngspice would ignore a value that is given under the old name.
        warn(f"in SPICE, the parameter {', '.join(renamed)}.")
    summary = [
        *(f"pin {pin}  {role}" for pin, role in zip(pins, roles, strict=True)),
        *(
            f"parameter {names[p.name]}  for {range_text(p.name, (p.low, p.high), p.unit)}"
            for p in equation.parameters
        ),
        *(f"fixed  {parameter} = {value:g}" for parameter, value in equation.fixed.items()),
        *(
            f"delay  {delay}, which the largest time step must stay below"
            for delay in equation.delays
        ),
        *model.promise,
    ]
    settings = [f"{names[parameter]}={value!r}" for parameter, value in defaults.items()]
    interface = [".subckt", name, *pins, *["params:"] * bool(settings), *settings]
    return template("rom.cir").substitute(
        version=__version__,
        name=name,
        states=equation.size,
        # A full stop, since two backslashes at the end would join the next line.
        summary="\n".join(f"* {one_line(line)}." for line in summary),
        start=(
            "The model starts from its steady state, so run .tran without uic."
            if equation.system.starts_steady
            else "Run .tran with uic to start from the model's initial state."
        ),
        time_unit=f"{1 / model.rate:g}",
        interface=wrapped(" ".join(interface)),
        elements="\n".join([*_kept_in_pspice(names.values()), *circuit.lines]),
    )


def _kept_in_pspice(names: Iterable[str]) -> Iterator[str]:
    """Our own function in the place of the PSpice modes', which gives the parameter back.

    ngspice drops the blanks in a function only after it has turned the names into calls. Its other
    modes never call this one.
    """
    for name in names:
        if name.lower() in _FUNCTIONS_IN_PSPICE:
            yield f"* This keeps {name} a parameter in ngspice's PSpice modes. The blank is needed."
            yield f".func {name}() {{{name[0]} {name[1:]}}}"


def _check_passivity(model: Realization) -> None:
    system, fixed = model.equation.system, model.equation.fixed
    box = (
        Parameter(p.name, fixed.get(p.name, p.low), fixed.get(p.name, p.high))
        for p in system.parameters
    )
    ports = [Port(j, j) for j in range(system.inputs)]
    if doubt := passivity_doubt(replace(system, parameters=tuple(box)), ports, circuit=True):
        warn(
            f"the subcircuit is not known to be passive, since {doubt}. A circuit around it can be "
            "unstable. A passive model stays so under `projection: one-sided`."
        )


def _pin(letter: str, place: int, name: str) -> str:
    """A prefix of its own keeps any name apart from the keywords and the other nodes."""
    plain = f"{letter}{place}"
    return plain if name == plain else identifier(f"{plain}_{name}")
