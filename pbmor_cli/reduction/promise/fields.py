"""Fields within a reduction. Each counts as one more signal after the outputs: its worst row.

A field of a large mesh is too long to compare at every frequency and step. A projection that grows
therefore keeps only some of its rows: an even sample, and those at which a basis vector is largest.
Each new vector is what the basis had lacked, so its largest row is where errors of that size peak.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pbmor_cli.arrays import Array, adjoint, to_dense
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.channels import Channel
from pbmor_cli.model.fields import Field
from pbmor_cli.model.shift import shift_to_rest
from pbmor_cli.model.system import System

# These many random rows show the size of an error that is spread over the mesh.
_EVEN_SAMPLE = 256
# The space keeps its name apart from the user's.
STAND_IN = Channel("no output")


@dataclass(frozen=True, eq=False)
class SampledField(Field):
    """The rows of a longer field whose numbers are in `kept`. More rows only ever follow them."""

    kept: tuple[int, ...] = ()


def sampled(field: Field, last: Field | None, Q: Array, units: Array, new: int) -> SampledField:
    """The field in the basis diag(units) Q, which has gained `new` columns since the `last` one."""
    if isinstance(last, SampledField):
        kept = [*last.kept]
    else:
        kept = np.random.default_rng(0).permutation(field.rows)[:_EVEN_SAMPLE].tolist()
    for A in field.matrix.matrices if len(kept) < field.rows else ():
        kept += abs(A @ (units[:, None] * Q[:, -new:])).argmax(axis=0).tolist()
    kept = list(dict.fromkeys(kept))

    def projected(A: Array) -> Array:
        rows = sp.csr_array(A[kept])
        used = np.unique(rows.indices)
        return rows[:, used] @ (units[used, None] * Q[used])

    matrix = field.matrix.mapped((len(kept), Q.shape[1]), projected)
    return SampledField(field.name, field.unit, matrix, kept=tuple(kept))


def shared_rows(truth: Field, other: Field) -> tuple[Array | slice, AffineMatrix]:
    """Which rows of one version of a field another has too, and the other's matrix of those."""
    mine, theirs = (x.kept if isinstance(x, SampledField) else None for x in (truth, other))
    if mine is None:
        return slice(None) if theirs is None else np.array(theirs), other.matrix
    rows = np.array(mine) if theirs is None else np.arange(min(len(mine), len(theirs)))
    return slice(len(rows)), other.matrix.mapped(
        (len(rows), other.matrix.shape[1]), lambda A: A[rows]
    )


def signal_names(system: System) -> list[str]:
    return [y.name for y in system.output_channels] + [field.name for field in system.fields]


def with_stand_in(system: System) -> System:
    """A model without outputs gets one that no measure bounds, to show its scales and its poles.

    It reads the state where the first load acts, so in a symmetric model it adds no solutions.
    """
    if system.outputs or not system.fields:
        return system
    loads = [*map(to_dense, shift_to_rest(system).system.B.matrices), np.ones((system.order, 1))]
    first = next(b for b in np.hstack(loads).T if b.any())
    sensor = AffineMatrix.constant(adjoint(first[:, None]) / abs(first).max())
    return system.with_outputs(sensor, (STAND_IN,))


def without_stand_in(system: System) -> System:
    if system.output_channels != (STAND_IN,):
        return system
    return system.with_outputs(AffineMatrix((0, system.order)))
