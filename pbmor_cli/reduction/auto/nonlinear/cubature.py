"""Empirical cubature: a few rows of a summand, with positive weights, that stand for all of them.

This is energy-conserving sampling and weighting (Farhat and others). Each equation asks that one
test vector sees the same force at one snapshot. Rows join one at a time, as in Lawson and Hanson's
non-negative least squares. Positive weights keep the sign of each row's work.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pbmor_cli.arrays import Array, ratio, to_dense
from pbmor_cli.model.nonlinear import Summand
from pbmor_cli.reduction.auto.nonlinear.sampling import Points, drawn_rows

# The rows are chosen among these many, and one rule has at most a third as many as equations.
_CANDIDATES, _EQUATIONS_PER_ROW = 2500, 3
# These many snapshots rank the rows.
_RANKING = 16
# The normal equations of unit columns get this much on their diagonal, as rows can be copies.
_RIDGE = 1e-14


def rules(
    summand: Summand, points: Points, tests: Array, levels: Sequence[float]
) -> Iterator[Summand | None]:
    """For each of the falling `levels`, a rule with that root mean square error, or None.

    `summand` is projected, and `tests` (k, t, r) are the test vectors at each of the `points`.
    """
    F, rng, rows = to_dense(summand.F), np.random.default_rng(0), np.arange(summand.rows)
    target = np.vstack([summand.value(*some) for some in points.blocks(summand.rows)])
    target = (tests @ target[..., None]).ravel()
    if summand.rows > _CANDIDATES:
        first = points.only(np.arange(min(_RANKING, points.size)))
        parts = summand.row_values(*first) * (tests[: first.size, 0] @ F)
        rows = drawn_rows(np.linalg.norm(parts, axis=0), _CANDIDATES, rng)[0]
    values = summand.restricted(rows).row_values(*points)
    A = ((tests @ F[:, rows]) * values[:, None]).reshape(len(target), -1)
    lengths = np.linalg.norm(A, axis=0)
    steps = _nonnegative_steps(np.ascontiguousarray(ratio(A, lengths).T), target)
    found = next(steps, None)
    for level in levels:
        while found and found[2] > level:
            found = next(steps, None)
        yield found and summand.restricted(rows[found[0]], found[1] / lengths[found[0]])


def _nonnegative_steps(columns: Array, target: Array) -> Iterator[tuple[Array, Array, float]]:
    """The chosen ones of the unit `columns` (q, equations), their weights, and the error."""
    chosen, weights, gram, residual = np.empty(0, int), np.empty(0), np.empty((0, 0)), target
    most = len(target) // _EQUATIONS_PER_ROW
    for _ in range(2 * most):  # A row can leave and come back.
        gains = columns @ residual
        gains[chosen] = 0
        if gains.max() <= 0 or len(chosen) >= most:
            return
        chosen, weights = np.append(chosen, gains.argmax()), np.append(weights, 0)
        gram = np.pad(gram, (0, 1))
        gram[-1] = gram[:, -1] = columns[chosen] @ columns[chosen[-1]]
        gram[-1, -1] += _RIDGE
        while len(chosen):
            # A correction for the true residual keeps the digits that the Gram matrix would lose.
            change = np.linalg.solve(gram, columns[chosen] @ residual)
            shares = np.where(weights + change <= 0, ratio(weights, abs(change)), np.inf)
            weights = weights + min(shares.min(), 1) * change
            kept = (shares > shares.min()) | np.isinf(shares)
            chosen, weights, gram = chosen[kept], weights[kept], gram[kept][:, kept]
            residual = target - weights @ columns[chosen]
            if kept.all():
                break
        if len(chosen):
            yield chosen, weights, float(np.sqrt(np.mean(residual**2)))
