"""The model as C99: its numbers, put into the templates rom.h and rom.c and their parts."""

import hashlib
import math
import re
from pathlib import Path

import numpy as np

from pbmor_cli.errors import InputError, warn
from pbmor_cli.export.c_syntax import c_array, c_comment, c_rows, c_statement, c_string, filled
from pbmor_cli.export.c_term import term_values
from pbmor_cli.export.radau import radau_tables
from pbmor_cli.export.realization import Realization
from pbmor_cli.export.text import distinct, expression, identifier
from pbmor_cli.formats.atomic import writing
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.model.parameters import centre
from pbmor_cli.model.time_form import highest_derivative
from pbmor_cli.version import __version__

# Enough for a step of 1/4000 of the delay, in a few megabytes at the usual orders.
_HISTORY = 4096
# NAME_t is a type of the C library, or of the POSIX headers that nearly every program includes.
_LIBRARY_TYPES = re.compile(
    r"u?int(_least|_fast)?(\d+|ptr|max)|s?size|ptrdiff|w(char|int|ctype|ctrans)|float|double|time"
    r"|clock(id)?|timer|l{0,2}div|fpos|fenv|fexcept|locale|mbstate|off|mode|dev|ino|key|[pug]?id"
    r"|register|errno|max_align|sigset|pthread|u?seconds|stack"
)
# These types and names are in headers that a program may well do without.
_RARER_TYPES = re.compile(
    r"blk(cnt|size)|cc|char(8|16|32)|cnd|error|fs(blk|fil)cnt|glob|iconv|idtype|imaxdiv|mqd|mtx"
    r"|in_(addr|port)|[mu]context|msg(len|qnum)|nfds|nlink|regex|regmatch|regoff|rlim|sa_family|sem"
    r"|shmatt|sig(_atomic|info)?|socklen|speed|suseconds|tcflag|thrd|tss|wordexp|quad|cpu_set"
    r"|(atomic|posix|pthread)_\w+"
)
_RARER_NAMES = ("R_OK", "W_OK", "X_OK", "F_OK", "MM_OK", "BYTE_ORDER", "aio_init", "atomic_init")


def symbol_prefix(path: Path) -> str:
    """The file's stem, as the start of a C identifier. It is whole: stems differ at their ends."""
    return identifier(path.stem, "rom", longest=None)


def check_header(path: Path) -> None:
    """The user named only the .c file, so a header of their own must not be lost."""
    with writing(path):
        if path.is_file() and b"written by pbmor" not in path.read_bytes().partition(b"\n")[0]:
            raise InputError(
                f"cannot write {path}: it exists, and no export wrote it. Choose another name."
            )


def c_files(model: Realization, path: Path) -> dict[Path, str]:
    """The text of `path` and of its header."""
    prefix, header = symbol_prefix(path), path.with_suffix(".h")
    if _LIBRARY_TYPES.fullmatch(prefix):
        raise InputError(f"C already has a type {prefix}_t. Choose another name for the file.")
    taken = [name for name in _RARER_NAMES if name.rpartition("_")[0] in (prefix, prefix.upper())]
    if taken or _RARER_TYPES.fullmatch(prefix):
        name = taken[0] if taken else f"{prefix}_t"
        warn(
            f"a system header also defines {name}, so no file can include both that header and "
            f"{header.name}. Another name for the export avoids this."
        )
    if re.search(r"""["'\\]|\?\?""", header.name) or not header.name.isprintable():
        raise InputError(f"C cannot #include a file named {header.name!r}. Choose another name.")
    texts = c_sources(model, prefix, header.name)
    return {path: texts["rom.c"], header: texts["rom.h"] + _aliases(path, texts["rom.h"])}


def _aliases(path: Path, header: str) -> str:
    """The header's names under the prefix that earlier releases made by cutting a long stem."""
    prefix, cut = symbol_prefix(path), identifier(path.stem, "rom")
    if cut == prefix:
        return ""
    names = sorted(set(re.findall(rf"\b(?:{prefix}|{prefix.upper()})_\w+", header)))
    lines = [f"#define {cut.upper() if x.isupper() else cut}{x[len(prefix) :]} {x}" for x in names]
    guard = f"#ifndef {cut.upper()}_H_INCLUDED"
    return "\n".join(["", "/* The names in earlier releases. */", guard, *lines, "#endif", ""])


def c_sources(
    model: Realization, prefix: str, header: str, stages: int = 2, history: int = _HISTORY
) -> dict[str, str]:
    """rom.h and rom.c, filled in. `stages` and `history` are the header's defaults."""
    values = {
        "version": __version__,
        "header": header,
        "stages": stages,
        "history": history,
        "impulses": model.impulses,
        **_sizes(model),
        **_names(model, prefix),
        **_tables(model, prefix),
        "two_stages": radau_tables(2, prefix),
        "four_stages": radau_tables(4, prefix),
    }
    values["digest"] = f"0x{hashlib.sha256(repr(values).encode()).hexdigest()[:15]}"
    return {name: filled(name, prefix, values) for name in ("rom.h", "rom.c")}


def delayed_sizes(model: Realization) -> tuple[int, int, int]:
    """The number of derivatives that the history keeps, its first signal, and how many."""
    delayed = [block for block in model.dynamics + model.outputs if block.delay]
    signals = {block.signal for block in delayed} or {"u"}
    first = 0 if "x" in signals else model.equation.size
    last = model.equation.size + model.equation.system.inputs * ("u" in signals)
    return 1 + max((block.derivative for block in delayed), default=0), first, last - first


def _sizes(model: Realization) -> dict[str, int]:
    equation, blocks = model.equation, model.dynamics + model.outputs
    delayed_derivatives, first_delayed, delayed_signals = delayed_sizes(model)
    return {
        "parameters": len(equation.parameters),
        "inputs": len(equation.input_channels),
        "outputs": len(equation.output_channels),
        "states": equation.size,
        "order": equation.order,
        "derivatives": 1
        + max(equation.order, highest_derivative(equation.inputs + equation.feedthrough)),
        "delays": len(equation.delays),
        "delayed_derivatives": delayed_derivatives,
        "first_delayed": first_delayed,
        "delayed_signals": delayed_signals,
        "is_bilinear": int(bool(equation.bilinear)),
        "is_nonlinear": int(bool(equation.nonlinear)),
        "fields": len(equation.system.fields),
        "starts_steady": int(equation.system.starts_steady),
        "dynamics": len(model.dynamics),
        "blocks": len(blocks),
        "initial_derivatives": len(model.initial),
    }


def _names(model: Realization, prefix: str) -> dict[str, str]:
    equation = model.equation
    parameters, inputs, outputs = (
        equation.parameters,
        equation.input_channels,
        equation.output_channels,
    )
    names = {
        "parameter": [p.name for p in parameters],
        "input": [channel.name for channel in inputs],
        "output": [channel.name for channel in outputs],
    }
    places = []
    for kind, group in names.items():
        words = distinct(identifier(name) or str(i) for i, name in enumerate(group, 1))
        places += [f"#define {f'{prefix}_{kind}_{w}'.upper()} {i}" for i, w in enumerate(words)]

    texts = {f"{kind}_names": group for kind, group in names.items()}
    texts["parameter_units"] = [p.unit for p in parameters]
    texts["input_units"] = [channel.unit for channel in inputs]
    texts["output_units"] = [channel.unit for channel in outputs]
    arrays: dict[str, list[str] | list[float]] = {}
    for name, group in texts.items():
        width = 1 + max((len(text.encode(errors="replace")) for text in group), default=0)
        declaration = f"const char {prefix}_{name}[{len(group) + 1}][{width}]"
        arrays[declaration] = [c_string(text) for text in [*group, ""]]
    for name, numbers in {
        "low": [p.low for p in parameters],
        "high": [p.high for p in parameters],
        "defaults": list(centre(parameters).values()),
    }.items():
        declaration = f"const double {prefix}_parameter_{name}[{len(numbers) + 1}]"
        arrays[declaration] = [*map(float, numbers), 0.0]

    lines = [
        *(
            f"parameters[{i}]  {p.name}, from {p.low:g} to {p.high:g} {p.unit}"
            for i, p in enumerate(parameters)
        ),
        *(f"fixed  {name} = {value:g}" for name, value in equation.fixed.items()),
        *(f"u[{i}]  {channel.label()}" for i, channel in enumerate(inputs)),
        *(f"y[{i}]  {channel.label()}" for i, channel in enumerate(outputs)),
        *(f"delay  {delay}" for delay in equation.delays),
        *[f"nonlinear term  {equation.nonlinear.rows} rows"] * bool(equation.nonlinear),
        *model.promise,
    ]
    if equation.system.starts_steady:
        lines += [
            "",
            "The first step also finds the steady state under its input, and starts there.",
        ]
    return {
        "summary": c_comment(lines),
        "places": "\n".join(places),
        "declarations": "\n".join(f"extern {declaration};" for declaration in arrays),
        "definitions": "\n".join(c_array(*item) for item in arrays.items()),
    }


def _tables(model: Realization, prefix: str) -> dict[str, object]:
    equation, blocks = model.equation, model.dynamics + model.outputs
    matrices = [*(block.matrix for block in blocks), model.source, *model.initial]
    weights = [h for field in equation.system.fields for h, _ in field.matrix.terms]
    first_weight, first_summand = len(matrices), len(matrices) + len(weights)
    weights += [summand.coefficient for summand in equation.nonlinear.summands]
    matrices += [AffineMatrix((1, 1), (Term(h, np.ones((1, 1))),)) for h in weights]
    places = np.cumsum([0, *(math.prod(matrix.shape) for matrix in matrices)])
    placed = zip(places, matrices, strict=False)
    # The C tells the terms of one matrix by their place, which an empty one shares with the next.
    terms = [(place, *term) for place, A in placed if all(A.shape) for term in A.terms]
    block_rows = [
        (
            0 if block.signal == "x" else equation.size,
            block.matrix.shape[1],
            block.derivative,
            equation.delays.index(block.delay) if block.delay else f"{prefix.upper()}_NONE",
            f"{prefix.upper()}_NONE" if block.channel is None else block.channel,
            place,
        )
        for block, place in zip(blocks, places, strict=False)
    ]
    variables = {p.name: f"p[{i}]" for i, p in enumerate(equation.parameters)}
    coefficients = [
        c_statement(f"c[{i}] = {expression(h, variables)};", 4)
        for i, h in enumerate([*(h for _, h, _ in terms), *equation.delays])
    ]
    return {
        "parts": _parts(model, prefix, places[first_weight], places[first_summand]),
        "in_delay": c_array(
            f"static const char {prefix}_is_in_delay[]", [*map(int, model.are_in_delays), 0]
        ),
        "orders": c_array(f"static const int {prefix}_orders[]", model.orders),
        "entries": places[-1],
        "source": places[len(blocks)],
        "initial": places[len(blocks) + 1],
        "terms": len(terms),
        "matrices": "\n".join(
            c_array(f"static const double {prefix}_values_{i}[]", A.ravel(order="F"))
            for i, (_, _, A) in enumerate(terms)
        ),
        "term_rows": c_rows(
            (place, A.size, f"{prefix}_values_{i}") for i, (place, _, A) in enumerate(terms)
        ),
        "block_rows": c_rows(block_rows),
        "coefficients": "\n".join(coefficients),
    }


def _parts(model: Realization, prefix: str, field_weights: int, term_weights: int) -> str:
    """The templates that this model needs inside rom.c, each after those that it calls."""
    equation = model.equation
    term = term_values(model, prefix, term_weights) if equation.nonlinear else None
    parts = {
        "algebra.c": {},
        "history.c": {} if equation.delays else None,
        "term.c": term,
        "fields.c": _field_values(model, prefix, field_weights) if equation.system.fields else None,
        "equation.c": {},
        "stages.c": {},
        "newton.c": term,
        "stepping.c": {},
        "state.c": {},
    }
    return "\n".join(filled(name, prefix, x) for name, x in parts.items() if x is not None)


def _field_values(model: Realization, prefix: str, weights: int) -> dict[str, object]:
    arrays, rows = [], []
    for i, field in enumerate(model.equation.system.fields):
        name, matrices = f"{prefix}_field_{i}", field.matrix.matrices
        arrays.append(c_array(f"static const double {name}[]", np.hstack(matrices).ravel()))
        rows.append((field.rows, len(matrices), weights, name))
        weights += len(matrices)
    return {"matrices": "\n".join(arrays), "field_rows": c_rows(rows)}
