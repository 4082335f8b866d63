"""A config's names and formulas as safe text in another language, and the templates it goes in."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from string import Template
from typing import NamedTuple

from pbmor_cli.formula.scalar import Atom, Scalar

# Long enough to stay readable, and well within the 63 characters that C99 tells apart.
_LONGEST_IDENTIFIER = 32
# Higher whole powers are left to the target's `pow`.
_LONGEST_PRODUCT = 4


def template(name: str) -> Template:
    """A file of the folder `templates`, in which $key marks what an export fills in."""
    return Template((files(__package__) / "templates" / name).read_text(encoding="utf-8"))


def identifier(name: str, start: str = "", longest: int | None = _LONGEST_IDENTIFIER) -> str:
    """`name` if it is an ASCII identifier, and else one that recalls it: μ becomes mu.

    `start` goes before one that would not begin with a letter, and `longest` cuts a changed one.
    """
    if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        return name
    word = re.sub(r"[^A-Za-z0-9]+", "_", latin(name))[:longest].strip("_")
    return word if word[:1].isalpha() else f"{start}_{word}".strip("_")


def latin(name: str) -> str:
    """`name` without accents, and with Greek letters spelled out."""

    def spelled(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if not greek:
            return "" if unicodedata.combining(character) else character
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.title()

    return "".join(map(spelled, unicodedata.normalize("NFKD", name)))


def distinct(
    names: Iterable[str], taken: Iterable[str] = (), key: Callable[[str], str] = str.lower
) -> list[str]:
    """The names, with _2, _3, … after one that is `taken` or has the `key` of an earlier one."""
    wanted = list(names)
    used, result = set(map(key, taken)), []
    for name in wanted:
        if key(name) in used:
            avoided = used | set(map(key, wanted))
            numbered = (f"{name}_{count}" for count in range(2, len(avoided) + 3))
            name = next(other for other in numbered if key(other) not in avoided)
        used.add(key(name))
        result.append(name)
    return result


def one_line(text: str) -> str:
    """`text` with a space for each line break or other character that cannot be printed."""
    return "".join(character if character.isprintable() else " " for character in text)


class Dialect(NamedTuple):
    """How a target writes the functions that it names otherwise, with {} for the arguments."""

    functions: Mapping[str, str]
    has_signed_power: bool = True  # whether its `pow` keeps the sign of an odd power


_PLAIN = Dialect({})


def expression(scalar: Scalar, names: Mapping[str, str], dialect: Dialect = _PLAIN) -> str:
    """A real formula in the arithmetic that C and SPICE share, with its variables renamed."""

    def atom_text(atom: Atom) -> str:
        if not atom.arguments:
            return names[atom.name]
        form = dialect.functions.get(atom.name, f"{atom.name.replace('**', 'pow')}({{}})")
        return form.format(", ".join(expression(x, names, dialect) for x in atom.arguments))

    def factor_text(atom: Atom, power: float) -> str:
        base = atom_text(atom)
        if power == int(power) and abs(power) <= _LONGEST_PRODUCT:
            return f" {'*' if power > 0 else '/'} {base}" * int(abs(power))
        if power % 2 == 1 and not dialect.has_signed_power:
            unit = math.copysign(1, power)
            return factor_text(atom, unit) + factor_text(atom, power - unit)
        return f" * sqrt({base})" if power == 0.5 else f" * pow({base}, {float(power)!r})"

    summands = [
        repr(float(factor.real)) + "".join(factor_text(*pair) for pair in monomial)
        for factor, monomial in scalar.terms
    ]
    text = " + ".join(summand.removeprefix("1.0 * ") for summand in summands)
    return text.replace("+ -", "- ") or "0.0"
