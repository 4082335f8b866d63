"""Models side by side, as one block-diagonal model with all their inputs and outputs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from pbmor_cli import limits
from pbmor_cli.arrays import Array, as_block, canonical_csr, entries
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.interpreter import Scope
from pbmor_cli.formula.scalar import Scalar, symbol
from pbmor_cli.formula.state_function import CONSTANT, Argument
from pbmor_cli.model.fields import Field
from pbmor_cli.model.nonlinear import Nonlinear, Summand
from pbmor_cli.model.system import VECTORS, System

Shape = tuple[int, int]
# Up to this many entries, a row that all rows of a summand share may be copied to each of them.
_COPIED_ENTRIES = 10_000


def with_parameters(system: System, formulas: Mapping[str, Scalar]) -> System:
    """With these formulas in place of parameters. The caller declares those that they use."""
    if not formulas:
        return system

    def changed(operator: AffineMatrix) -> AffineMatrix:
        terms = (Term(g, A) for h, A in operator.terms for g in _substituted(h, formulas))
        return AffineMatrix(operator.shape, tuple(terms))

    scope = Scope().with_variables(*(p.name for p in system.parameters))
    operators = {name: changed(getattr(system, name)) for name in ("K", "B", "C", "feedthrough")}
    operators |= {name: changed(getattr(system, name)) for name in VECTORS}
    summands = (
        replace(x, coefficient=x.coefficient.substitute(formulas), g=x.g.substitute(formulas))
        for x in system.nonlinear.summands
    )
    return replace(
        system,
        **operators,  # type: ignore[arg-type]
        N=tuple(map(changed, system.N)),
        nonlinear=replace(system.nonlinear, summands=tuple(summands)),
        fields=tuple(replace(field, matrix=changed(field.matrix)) for field in system.fields),
        interpolations=tuple(
            replace(x, variable=scope.scalar(x.variable).substitute(formulas).text)
            for x in system.interpolations
        ),
    )


def _substituted(h: Scalar, formulas: Mapping[str, Scalar]) -> list[Scalar]:
    """As terms. Where h is p·g, a sum for p is multiplied out, so copies share coefficients."""
    for name in sorted(h.variables & formulas.keys()):
        if len(h.terms) == 1 and name not in (rest := h / symbol(name)).variables:
            terms = [Scalar((term,)) for term in formulas[name].terms]
            return [term * g for term in terms for g in _substituted(rest, formulas)]
    return [h.substitute(formulas)]


def side_by_side(parts: Sequence[System]) -> System:
    """The sparse model of all `parts`, without parameters. Fields of one name become one field."""
    *states, n = accumulate((part.order for part in parts), initial=0)
    *inputs, m = accumulate((part.inputs for part in parts), initial=0)
    *outputs, p = accumulate((part.outputs for part in parts), initial=0)
    limits.DIMENSION.check(n, "the connected model")

    def gathered(
        name: str, shape: Shape, rows: Iterable[int], columns: Iterable[int]
    ) -> AffineMatrix:
        return placed(shape, zip((getattr(x, name) for x in parts), rows, columns, strict=True))

    vectors = {name: gathered(name, (n, 1), states, [0] * len(parts)) for name in VECTORS}
    places = list(zip(parts, states, inputs, strict=True))
    summands = (_moved(x, (n, m), i, j) for part, i, j in places for x in part.nonlinear.summands)
    return System(
        K=gathered("K", (n, n), states, states),
        N=tuple(placed((n, n), [(N_j, i, i)]) for part, i, _ in places for N_j in part.N),
        B=gathered("B", (n, m), states, inputs),
        C=gathered("C", (p, n), outputs, states),
        feedthrough=gathered("feedthrough", (p, m), outputs, inputs),
        **vectors,  # type: ignore[arg-type]
        interpolations=tuple(dict.fromkeys(x for part in parts for x in part.interpolations)),
        nonlinear=Nonlinear(tuple(summands), _state_range(parts)),
        fields=_fields(parts, states, n),
        signals=tuple(i + k for part, i, _ in places for k in part.signals),
    )


def placed(shape: Shape, blocks: Iterable[tuple[AffineMatrix, int, int]]) -> AffineMatrix:
    """The sum of blocks, each given with the row and the column at which it starts."""
    alike = defaultdict(list)
    for block, row, column in blocks:
        for h, A in (term for term in block.terms if term.coefficient):
            (factor, shared), A = h.split_factor(), sp.coo_array(A)
            alike[shared].append((factor * A.data, A.row + row, A.col + column))
    terms = []
    for shared, pieces in alike.items():
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        terms.append(Term(shared, canonical_csr(sp.csr_array((values, (rows, columns)), shape))))
    return AffineMatrix(shape, tuple(term for term in terms if term.matrix.size))


def _moved(summand: Summand, sizes: Shape, state: int, first_input: int) -> Summand:
    """A part's summand in a model of these numbers of states and inputs."""

    def moved(z: Argument) -> Argument:
        size, start = (sizes[1], first_input) if z.variable == "u" else (sizes[0], state)
        return z._replace(matrix=as_block(z.matrix, (z.matrix.shape[0], size), 0, start))

    arguments = tuple(z if z.variable == CONSTANT else moved(z) for z in summand.arguments)
    F = as_block(summand.F, (sizes[0], summand.rows), state, 0)
    return replace(summand, F=F, arguments=arguments)


def _state_range(parts: Sequence[System]) -> Array | None:
    """What the states of reduced parts were trained on, and NaN for the others."""
    ranges = [(part.order, part.nonlinear.state_range) for part in parts]
    if all(x is None for _, x in ranges):
        return None
    return np.vstack([np.full((n, 2), np.nan) if x is None else x for n, x in ranges])


def _fields(parts: Sequence[System], states: Sequence[int], n: int) -> tuple[Field, ...]:
    by_name = defaultdict(list)
    for part, state in zip(parts, states, strict=True):
        for field in part.fields:
            by_name[field.name].append((field, state))
    fields = []
    for name, pairs in by_name.items():
        *starts, rows = accumulate((field.rows for field, _ in pairs), initial=0)
        blocks = [(field, row, state) for (field, state), row in zip(pairs, starts, strict=True)]
        matrix = placed((rows, n), ((field.matrix, row, state) for field, row, state in blocks))
        peaks = (row + k for field, row, _ in blocks for k in field.peak_rows or range(field.rows))
        known = tuple(peaks) if any(field.peak_rows for field, _ in pairs) else ()
        is_state = all(field.is_state for field, _ in pairs)
        fields.append(Field(name, pairs[0][0].unit, matrix, known, is_state))
    return tuple(fields)


def merged(summands: Iterable[Summand]) -> Nonlinear:
    """Summands of one formula as one, so that a hundred equal parts cost one evaluation."""
    alike: dict[object, list[Summand]] = defaultdict(list)
    for summand in summands:
        factor, shared = summand.coefficient.split_factor()
        shared_rows = (G for _, G in summand.arguments if G.shape[0] < summand.rows)
        copied = summand.rows * sum(entries(G).size for G in shared_rows)
        key = shared, summand.g, tuple(z.variable for z in summand.arguments)
        alike[key if copied <= _COPIED_ENTRIES else summand].append(
            replace(summand, coefficient=shared, F=factor * summand.F)
        )
    return Nonlinear(tuple(x[0] if len(x) == 1 else _stacked(x) for x in alike.values()))


def _stacked(summands: Sequence[Summand]) -> Summand:
    arguments = []
    for each in zip(*(summand.arguments for summand in summands), strict=True):
        blocks = [
            G if G.shape[0] == x.rows else G[np.zeros(x.rows, int)]
            for (_, G), x in zip(each, summands, strict=True)
        ]
        is_column = each[0].variable == CONSTANT
        matrix = np.vstack(blocks) if is_column else sp.vstack(blocks, format="csr")
        arguments.append(each[0]._replace(matrix=matrix))
    F = sp.hstack([summand.F for summand in summands], format="csr")
    stacked = replace(summands[0], F=F, arguments=tuple(arguments))
    if any(abs(G[1:] - G[:-1]).max() for _, G in arguments):
        return stacked
    return stacked.restricted(np.arange(1), F=sp.csr_array(F.sum(axis=1)[:, None]))  # one value
