"""A nonlinear term as C: its tables and formulas, put into the templates term.c and newton.c."""

from collections.abc import Mapping

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.export.c_syntax import c_array, c_statement, filled
from pbmor_cli.export.realization import Realization
from pbmor_cli.export.text import Dialect, expression
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import Scalar, symbol
from pbmor_cli.formula.state_function import CONSTANT, STATES, Argument
from pbmor_cli.model.nonlinear import Summand

# The numbers in a vector of AVX. A batch is four vectors, whose sums do not wait for each other.
_VECTOR, _BATCH = 4, 16


def term_factors(model: Realization) -> list[AffineMatrix]:
    """What the term needs of the parameters: each of them, and then each summand's weight."""
    summands = model.equation.nonlinear.summands
    values = [symbol(p.name) for p in model.equation.parameters] + [s.coefficient for s in summands]
    return [AffineMatrix((1, 1), (Term(h, np.ones((1, 1))),)) for h in values if summands]


def term_sources(model: Realization, prefix: str, factors: int) -> dict[str, str]:
    """The two parts of rom.c that a linear model lacks. `factors` is the place of its factors."""
    summands = model.equation.nonlinear.summands
    if not summands:
        return {"term": "", "newton": ""}
    values = {
        "summands": len(summands),
        "most_arguments": max(1, *(len(summand.arguments) for summand in summands)),
        "batch": _BATCH,
        "width": model.equation.size + -model.equation.size % _VECTOR,
        "factors": factors,
        "growth": max(model.growth, 0),
        "rate": float(model.rate),
        "small_state": model.small_state,
        "steady_guess": c_array(
            f"static const double {prefix}_steady_guess[]", model.operating["x"]
        ),
        **_tables(model, prefix),
        **_formulas(model, prefix),
    }
    return {part: f"\n{filled(f'{part}.c', prefix, values)}" for part in ("term", "newton")}


def _tables(model: Realization, prefix: str) -> dict[str, str]:
    arrays: list[str] = []

    def stored(values: Array, kind: str = "double") -> str:
        name = f"{prefix}_table_{len(arrays)}"
        arrays.append(c_array(f"static const {kind} {name}[]", values.ravel()))
        return name

    def argument_row(z: Argument, rows: int) -> tuple[object, ...]:
        # The last batch is filled with copies of the last row, where g is as defined as there.
        G = z.matrix[np.arange(rows + -rows % _BATCH).clip(max=len(z.matrix) - 1)]
        if z.variable == CONSTANT:
            return 0, 0, 0, stored(G), "NULL"
        first, derivative = (
            (0, STATES.index(z.variable)) if z.variable in STATES else (model.equation.size, 0)
        )
        if np.count_nonzero(G, axis=1).max() <= 1:
            tables = stored(G.sum(axis=1)), stored(abs(G).argmax(axis=1), "int")
        else:
            tables = stored(G.reshape(-1, _BATCH, G.shape[1]).swapaxes(1, 2)), "NULL"
        return first, G.shape[1], derivative, *tables

    arguments: list[tuple[object, ...]] = []
    summands = []
    for summand in model.equation.nonlinear.summands:
        F = np.pad(summand.F.T, [(0, 0), (0, -len(summand.F) % _VECTOR)])
        summands.append((summand.rows, len(arguments), len(summand.arguments), stored(F)))
        arguments += [argument_row(z, summand.rows) for z in summand.arguments]
    arguments = arguments or [(0, 0, 0, "NULL", "NULL")]  # C has no empty arrays
    return {
        "matrices": "\n".join(arrays),
        **{
            key: "\n".join(f"    {{{', '.join(map(str, row))}}}," for row in rows)
            for key, rows in (("argument_rows", arguments), ("summand_rows", summands))
        },
    }


def _formulas(model: Realization, prefix: str) -> dict[str, str]:
    own = {name: f"{prefix}_{name}({{}})" for name in ("min", "max", "sign")}
    dialect = Dialect({**own, "step": f"{prefix}_heaviside({{}})", "abs": "fabs({})"})
    parameters = {p.name: f"p[{i}]" for i, p in enumerate(model.equation.parameters)}

    def case(place: int, summand: Summand, targets: Mapping[str, Scalar]) -> str:
        names = parameters | {name: f"z[{a}][i]" for a, name in enumerate(summand.names)}
        lines = [f"    case {place}:"]
        for target, formula in targets.items():
            lines.append(f"        for (int i = 0; i < {prefix.upper()}_BATCH; i++)")
            lines.append(c_statement(f"{target}[i] = {expression(formula, names, dialect)};", 12))
        return "\n".join([*lines, "        break;"])

    def slopes(summand: Summand) -> dict[str, Scalar]:
        return {
            f"slope[{a}]": summand.partials[name]
            for a, (name, z) in enumerate(summand.names.items())
            if z.variable in STATES
        }

    summands = list(enumerate(model.equation.nonlinear.summands))
    return {
        "formulas": "\n".join(case(i, summand, {"g": summand.g}) for i, summand in summands),
        "slopes": "\n".join(case(i, summand, slopes(summand)) for i, summand in summands),
    }
