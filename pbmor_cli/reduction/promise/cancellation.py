"""Levels of the inputs whose effects on an output cancel, while their errors need not.

They lie inside the range, where no corner shows them. G at a real s is a mean of the step response
over about 1/s, so a few solves tell how far any mixture of steps moves each output.
"""

from collections.abc import Iterator

import numpy as np

from pbmor_cli.arrays import Array, ratio
from pbmor_cli.dense.transfer import DenseModel, first_transfer
from pbmor_cli.model.parameters import Sample, distinct, sample_at
from pbmor_cli.reduction.promise.domain import latin_hypercube
from pbmor_cli.reduction.promise.terms import Promise

# The promise holds down to this share of the sum of what the inputs give alone. Above the second,
# the margin for untried inputs covers it.
_DEEPEST, _SHALLOWEST = 0.02, 0.5
# The mixtures that are tried, and the means of each.
_MIXTURES, _MEANS = 2000, 24


def cancelling_levels(
    promise: Promise, model: DenseModel, most: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Sample]]:
    """About `most` levels (m + d,), each with its sample. The samples spread over the box."""
    parameters = promise.original.parameters
    samples = distinct([sample_at(parameters, x) for x in latin_hypercube(parameters, most, rng)])
    for sample in samples:
        for level in _at_sample(promise, model, sample, -(-most // len(samples)), rng):
            yield level, sample


def _at_sample(
    promise: Promise, model: DenseModel, sample: Sample, most: int, rng: np.random.Generator
) -> Array:
    """(≤ `most`, m + d), the deepest first: for each output, in a long and in the shortest run."""
    full, horizon, box = promise.original, promise.timing, promise.timing.box
    is_relative = any(x.is_relative and not x.covers_fields for x in promise.goal.in_time)
    # An offset does not cancel, and a nonlinear model has no mixtures to go by.
    is_superposed = full.is_at_rest and not full.nonlinear and np.ptp(box, axis=1).any()
    if not (is_relative and is_superposed and len(box) > 1):
        return np.empty((0, len(promise.drive_box)))
    s, at = np.geomspace(1 / horizon.length, 1 / horizon.resolution, _MEANS), promise.centre
    at = {**at, **sample}
    G = np.nan_to_num(first_transfer(model.system, s, at, model.right_states(s, at)).real)
    levels, depths = rng.uniform(box[:, 0], box[:, 1], (_MIXTURES, len(box))), []
    for means in G, G[s >= min(1 / horizon.shortest, s[-1])]:
        for gains in means.swapaxes(0, 1):
            shares = ratio(abs(levels @ gains.T).max(axis=1), abs(levels) @ abs(gains).max(axis=0))
            shares[shares < _DEEPEST] = 1
            depths.append((shares.min(), shares.argmin()))
    chosen = [*dict.fromkeys(k for depth, k in sorted(depths) if depth < _SHALLOWEST)][:most]
    steady = [sample[p.name] for p in promise.moving]
    return np.hstack([levels[chosen], np.tile(steady, (len(chosen), 1))])
