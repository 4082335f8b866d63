"""Numbers as they are typed in options and shown in tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from pbmor_cli.config import constant
from pbmor_cli.errors import InputError, located
from pbmor_cli.formula.affine import number_text, point_text


def real_number(text: str) -> float:
    value = constant(text)
    if value.imag:
        raise InputError("the value must be real.")
    return value.real


def fixed_parameters(texts: Iterable[str]) -> dict[str, float]:
    """`--param mu=3`, given several times or with commas."""
    return _assignments("--param", texts)


def held_inputs(texts: Iterable[str]) -> dict[str, float]:
    return _assignments("--hold", texts)


def _assignments(option: str, texts: Iterable[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for text in texts:
        with located(f"{option} {text}"):
            for assignment in text.split(","):
                name, _, value = (part.strip() for part in assignment.partition("="))
                if not (name and value):
                    raise InputError("write NAME=VALUE with a decimal point, as in mu=2.5.")
                if name in values:
                    raise InputError(f"{name} is given twice.")
                values[name] = real_number(value)
    return values


def shows_hz(config: Mapping[str, Any]) -> bool:
    """Whether the frequencies of `evaluation`, or the band that stands in for them, are in Hz."""
    own = config.get("evaluation", {})
    return "hz" in own or ("omega" not in own and "hz" in config.get("reduction", {}))


def sample_text(sample: Mapping[str, float]) -> str:
    return point_text(sample) or "-"


def list_text(numbers: Iterable[complex]) -> str:
    return ", ".join(map(number_text, numbers))


def error_text(error: float | None) -> str:
    return "undefined" if error is None else f"{error:.3e}"
