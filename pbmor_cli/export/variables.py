"""The layouts of an export: affine terms, and at one sample plain matrices or the state space."""

import re
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from pbmor_cli.arrays import Matrix
from pbmor_cli.errors import InputError, located
from pbmor_cli.export.state_space import StateSpace
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.formula.quasipolynomial import NoTimeDomainForm
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import SampledTerm, sampled_terms
from pbmor_cli.model.validity import Validity

Variables: TypeAlias = dict[str, Matrix | str | float | list[str] | list[float]]


class NoPlainForm(InputError):
    """A model that is neither of first nor of second order, with or without delays."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the model has no first- or second-order matrices: {cause}. "
            "Give no parameter values (--param) to export its terms and their coefficients."
        )


class Slot(NamedTuple):
    """The plain matrix `name` is `sign` times what multiplies s^power in `operator`."""

    name: str
    operator: str
    power: int
    sign: int = 1


def term_variables(system: System) -> Variables:
    """K_1, K_2, … with K_coefficients, and likewise for the other operators."""
    variables: Variables = {"form": "terms"}
    for name, operator in _operators(system).items():
        variables |= {f"{name}_{i}": A for i, A in enumerate(operator.matrices, 1)}
        variables[f"{name}_coefficients"] = [term.coefficient.text for term in operator.terms]
    if system.parameters:
        variables["parameter_names"] = [p.name for p in system.parameters]
        variables["parameter_low"] = [p.low for p in system.parameters]
        variables["parameter_high"] = [p.high for p in system.parameters]
    return variables | _start_and_names(system)


def weight_functions(system: System, for_matlab: bool) -> Variables:
    """Each operator's coefficients as the text of a function of s and the parameters' vector p.

    A parameter's own name may be no legal one there, such as `lambda` in Python or μ in MATLAB.
    """
    places = {
        p.name: f"p({i + 1})" if for_matlab else f"p[{i}]" for i, p in enumerate(system.parameters)
    }

    def translated(text: str) -> str:
        # A whole word between operators, unless it is a function's name or a number's exponent.
        words = r"(?<![^-+*(, ])[^-+*(), ]+(?![^-+*), ])"
        text = re.sub(words, lambda word: places.get(word[0], word[0]), text)
        return text.replace("**", "^") if for_matlab else text

    rows = {
        name: ", ".join(f"({translated(term.coefficient.text)})" for term in operator.terms)
        for name, operator in _operators(system).items()
    }
    head = "@(s, p)" if for_matlab else "lambda s, p:"
    return {f"{name}_weights": f"{head} [{row}]" for name, row in rows.items()}


def plain_variables(system: System, sample: Sample) -> Variables:
    """E A N1 … B C D, or M D K Np1 … Nv1 … B Cp Cv feedthrough, and their delayed parts."""
    operators = _operators(system)
    terms = {name: _terms(name, operator, sample) for name, operator in operators.items()}
    form, slots = _fitting_form(system, terms)
    delays = sorted({term.delay for each in terms.values() for term in each} - {0})
    zeros = sp.csr_array if any(map(sp.issparse, system.K.matrices)) else np.zeros

    variables: Variables = {"form": form}
    for name, operator, power, sign in slots:
        parts = {tau: sign * A for k, tau, A, _ in terms[operator] if k == power}
        zero = zeros(operators[operator].shape)
        variables[name] = parts.pop(0, zero)
        if parts:
            variables |= {
                f"{name}_delay{i}": parts.get(tau, zero) for i, tau in enumerate(delays, 1)
            }
    if delays:
        variables["delays"] = delays
    return variables | _sample_variables(sample) | _start_and_names(system)


def state_space_variables(system: System, sample: Sample, form: StateSpace) -> Variables:
    variables: Variables = {"form": "state-space", **{name: getattr(form, name) for name in "ABCD"}}
    variables |= {name: getattr(form, name)[:, None] for name in ("source", "offset", "initial")}
    if form.step is not None and form.increment is not None:
        variables |= {"step": form.step, "increment": form.increment}
    return variables | _sample_variables(sample) | _start_and_names(system)


def validity_variables(system: System, validity: Validity) -> Variables:
    """What is known of where the model is valid. The band is in rad/s."""
    box, inputs = validity.input_range or (), system.input_channels
    has_starts = box or any(u.start is not None for u in inputs)
    variables: Variables = {
        "status": validity.status or "",
        "tolerance_names": list(validity.tolerance),
        "tolerance_values": list(validity.tolerance.values()),
        "band": list(validity.band or ()),
        "input_low": [low for low, _ in box],
        "input_high": [high for _, high in box],
        "input_starts": validity.starts(inputs) if has_starts else [],
        "horizon": [validity.horizon] if validity.horizon else [],
        "settles": [float(validity.settles)] if validity.horizon else [],
    }
    return {name: value for name, value in variables.items() if value}


def _sample_variables(sample: Sample) -> Variables:
    if not sample:
        return {}
    return {"parameter_names": list(sample), "parameter_values": list(sample.values())}


def _start_and_names(system: System) -> Variables:
    variables: Variables = {"start": "steady"} if system.starts_steady else {}
    if any(p.unit for p in system.parameters):
        variables["parameter_units"] = [p.unit for p in system.parameters]
    if system.has_names:
        for kind, channels in ("input", system.input_channels), ("output", system.output_channels):
            variables[f"{kind}_names"] = [channel.name for channel in channels]
            variables[f"{kind}_units"] = [channel.unit for channel in channels]
    return variables


def _operators(system: System) -> dict[str, AffineMatrix]:
    bilinear = dict(zip(_bilinear_names(system), system.N, strict=False))
    return {
        "K": system.K,
        **bilinear,
        "B": system.B,
        "C": system.C,
        "feedthrough": system.feedthrough,
        **system.vectors,
    }


def _bilinear_names(system: System) -> list[str]:
    return [f"N{j}" for j in range(1, system.inputs + 1) if system.is_bilinear]


def _terms(name: str, operator: AffineMatrix, sample: Sample) -> list[SampledTerm]:
    try:
        with located(f"in {name}"):
            return sampled_terms(operator, sample)
    except NoTimeDomainForm as error:
        raise NoPlainForm(str(error).rstrip(".")) from None


def _fitting_form(system: System, terms: dict[str, list[SampledTerm]]) -> tuple[str, list[Slot]]:
    """The lowest form with a place for every power of s, but none below the declared one."""
    N = _bilinear_names(system)
    first = [Slot("E", "K", 1), Slot("A", "K", 0, -1), *(Slot(N_j, N_j, 0) for N_j in N)]
    first += [Slot("B", "B", 0), Slot("C", "C", 0), Slot("D", "feedthrough", 0)]
    second = [Slot("M", "K", 2), Slot("D", "K", 1), Slot("K", "K", 0)]
    second += [Slot(f"N{kind}{N_j[1:]}", N_j, k) for k, kind in enumerate("pv") for N_j in N]
    second += [Slot("B", "B", 0), Slot("Cp", "C", 0), Slot("Cv", "C", 1)]
    second += [Slot("feedthrough", "feedthrough", 0)]

    for slots in first, second:
        slots += [Slot(name, name, 0) for name in system.vectors]

    def left_out(slots: list[Slot]) -> list[tuple[str, int]]:
        places = {(slot.operator, slot.power) for slot in slots}
        used = ((name, term.derivative) for name, each in terms.items() for term in each)
        return [place for place in used if place not in places]

    if system.structure != "second-order" and not left_out(first):
        return "first-order", first
    if extra := left_out(second):
        name, power = extra[0]
        raise NoPlainForm(f"{name} has a term in {'s' if power == 1 else f's**{power}'}")
    return "second-order", second
