"""A generous hyper-reduction of one summand, which serves every basis within the surrogate.

Rows are drawn in proportion to their size. With the weights of importance sampling they give a
rough copy of the summand, which dissipates if that does. The least change of F that makes the copy
exact on the snapshots is then added, as in gappy POD. States that took no part judge the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array, ratio, row_sizes
from pbmor_cli.model.nonlinear import Summand
from pbmor_cli.reduction.galerkin import Galerkin

# The rows that are tried in turn. A summand with less than twice as many keeps all of its own.
_ROWS = (192, 384, 768, 1536)
# The snapshots for each row, the share of them that judges, and those that rank the rows.
_SNAPSHOTS, _JUDGING, _RANKING = 2.5, 0.1, 32
# A reduced model strays from the snapshots, so each moves by this share of the gap between two.
_STRAYING = 0.02
# The values of this many entries (32 MB) are formed at once.
_BLOCK_ENTRIES = 4_000_000


class Points(NamedTuple):
    """k values of x, x′ and u, each (k, size), and of the parameters, each (k,)."""

    point: dict[str, Array]
    samples: dict[str, Array]

    @property
    def size(self) -> int:
        return len(self.point["x"])

    def only(self, kept: Array) -> "Points":
        return Points(*({name: z[kept] for name, z in part.items()} for part in self))

    def blocks(self, rows: int) -> Iterator["Points"]:
        count = min(1 + self.size * rows // _BLOCK_ENTRIES, self.size)
        return map(self.only, np.array_split(np.arange(self.size), count))


def drawn_rows(sizes: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """About `count` distinct rows, and the weights that make their sum an unbiased one."""
    shares = ratio(sizes, sizes.sum()) + 1 / len(sizes)
    chances = np.minimum(count * shares / shares.sum(), 1)
    # Systematic sampling: a row is taken where the running sum passes a whole number.
    rows = np.flatnonzero(np.diff(np.floor(chances.cumsum() + rng.random()), prepend=0))
    return rows, 1 / chances[rows]


@np.errstate(all="ignore")
def sampled(summand: Summand, basis: Galerkin, snapshots: Points, accuracy: float) -> Summand:
    """The summand in the basis, with this relative error at states like the `snapshots`."""
    rng, Q = np.random.default_rng(0), basis.Q
    V, W = basis.right(np.eye(basis.order)), basis.scaling.rows[:, None] * Q

    def projected(part: Summand) -> Summand:
        return part.mapped(lambda F: np.ascontiguousarray((F.T @ W).T), lambda G: G @ V)

    def lifted(some: Points) -> dict[str, Array]:
        used = {z.variable for z in summand.arguments} & some.point.keys()
        return {name: some.point[name] if name == "u" else some.point[name] @ V.T for name in used}

    for count in _ROWS:
        if summand.rows < 2 * count:
            return projected(summand)
        points = _strayed(snapshots, int(_SNAPSHOTS * count), rng)
        first = points.only(np.arange(_RANKING))
        values = np.nan_to_num(summand.row_values(lifted(first), first.samples))
        sizes = np.linalg.norm(ratio(values, abs(values).sum(axis=1, keepdims=True)), axis=0)
        rough = projected(
            summand.restricted(*drawn_rows(sizes * row_sizes(summand.F.T), count, rng))
        )
        blocks = points.blocks(max(summand.rows, len(Q)))
        exact = np.vstack([summand.value(lifted(x), x.samples) @ W for x in blocks])
        g = rough.row_values(*points)
        is_finite = np.isfinite(exact).all(axis=1)
        exact, g = exact[is_finite], g[is_finite]
        judges, misfits = int(_JUDGING * len(g)), exact - g @ rough.F.T
        scales = ratio(np.ones(1), np.linalg.norm(g, axis=1, keepdims=True))[judges:]
        change = np.linalg.lstsq(scales * g[judges:], scales * misfits[judges:], accuracy**2)[0]
        found = rough.restricted(np.arange(rough.rows), F=rough.F + change.T)
        error = np.linalg.norm(misfits[:judges] - g[:judges] @ change)
        if error <= accuracy * np.linalg.norm(exact[:judges]):
            break
    return found


def _strayed(snapshots: Points, count: int, rng: np.random.Generator) -> Points:
    own, a, b = (snapshots.only(np.resize(rng.permutation(snapshots.size), count)) for _ in "123")
    gaps = {name: (a.point[name] - b.point[name]) * (name != "u") for name in own.point}
    return own._replace(point={name: z + _STRAYING * gaps[name] for name, z in own.point.items()})
