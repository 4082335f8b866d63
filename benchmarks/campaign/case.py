"""One model of the campaign, with what is asked of its reduction."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.campaign.model import Model, assemble
from benchmarks.campaign.transient import Run

# The operator that each key of a config goes into, and its factor there.
OPERATORS = {
    "E": ("K", "s"),
    "A": ("K", "-1"),
    "M": ("K", "s**2"),
    "D": ("K", "s"),
    "Cp": ("C", "1"),
    "Cv": ("C", "s"),
    "Nv": ("N", "s"),
}
# A bound on a kelvin model's outputs includes the offset, and one on its field does not.
_TIGHTEST_FIELD = 1e-5


@dataclass
class Case:
    """`terms` has the keys of a config's `model`, with `N/0` for the first entry of `N`."""

    terms: dict[str, list[tuple[str, np.ndarray]]]
    band: tuple[float, float]
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    ranges: np.ndarray | None = None
    reduction: dict[str, Any] = field(default_factory=dict)
    own_input: Run | None = None
    # The factors of the equations and of the states. Only pbmor sees the scaled model.
    scaling: tuple[np.ndarray, np.ndarray] | None = None
    is_field: bool = False

    def as_field(self) -> "Case":
        """The same model with all its states as one field, in place of its outputs."""
        terms = {key: x for key, x in self.terms.items() if not key.startswith(("C", "feed"))}
        states = np.eye(len(terms["B"][0][1]))
        bound = self.reduction["tolerance"]
        if not isinstance(bound, dict):
            bound = {"fields": bound}
        elif "absolute" not in bound:
            bound = {"fields": max(min(bound.values()), _TIGHTEST_FIELD)}
        reduction = {**self.reduction, "tolerance": bound}
        return replace(
            self, terms=terms | {"C": [("1", states)]}, reduction=reduction, is_field=True
        )

    def reference(self) -> Model:
        """The full model as it is before the scaling."""
        operators: dict[str, list[tuple[str, np.ndarray]]] = {}
        for path, terms in self.terms.items():
            key, slash, index = path.partition("/")
            name, factor = OPERATORS.get(key, (key, "1"))
            operators.setdefault(name + slash + index, []).extend(
                (f"{factor}*({text})", matrix) for text, matrix in terms
            )
        return assemble(operators)

    def config(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The config's sections, and the matrices that they name."""
        model: dict[str, Any] = {
            "structure": "second-order" if "M" in self.terms else "first-order"
        }
        matrices = {}
        for path, terms in self.terms.items():
            key, _, index = path.partition("/")
            products = []
            for number, (text, matrix) in enumerate(terms):
                name = f"{key}{index}_{number}"
                matrices[name] = sp.csr_array(self._scaled(key, matrix))
                products.append(name if text == "1" else f"({text})*{name}")
            if index:
                formulas = model.setdefault(key, [0] * self.terms["B"][0][1].shape[1])
                formulas[int(index)] = " + ".join(products)
            else:
                model[key] = " + ".join(products)
        if self.is_field:
            model["fields"] = [{"name": "state", "matrix": model.pop("C")}]
        sections = {"model": model, "reduction": self.reduction}
        if self.parameters:
            sections["parameters"] = {name: list(ends) for name, ends in self.parameters.items()}
        if self.own_input:
            sections["simulation"] = _simulation(self.own_input)
        return sections, matrices

    def _scaled(self, key: str, matrix: np.ndarray) -> np.ndarray:
        if self.scaling is None:
            return matrix
        equations, states = self.scaling
        if key == "initial":
            return matrix / states[:, None]
        if not key.startswith("C"):
            matrix = equations[:, None] * matrix
        return matrix if key in ("B", "source") else matrix * states


def _simulation(run: Run) -> dict[str, Any]:
    jumps = np.cumsum(run.durations)[:-1]
    formulas = []
    for levels in run.levels.T:
        changes = zip(np.diff(levels), jumps, strict=True)
        steps = [f"({change})*step(t - {time})" for change, time in changes if change]
        formulas.append(" + ".join([str(levels[0]), *steps]))
    return {"input": formulas, "time": {"to": float(run.times[-1]), "points": len(run.times)}}
