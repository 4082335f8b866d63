"""X = K⁻¹ B and Yᴴ = C K⁻¹ at a block of points on the imaginary axis."""

import numpy as np

from pbmor_cli.analysis.grid import COMPLEX_BYTES, blocks
from pbmor_cli.arrays import Array
from pbmor_cli.dense.pencil import product
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.solvers.batches import unsolved

_BLOCK_BYTES = 4_000_000
# Short blocks let the workers share the frequencies of one sample.
_MOST_FACTORIZATIONS = 25


def frequency_blocks(system: System, frequencies: int, both_sides: bool = True) -> list[slice]:
    most = _BLOCK_BYTES // _point_bytes(system, both_sides)
    return blocks(frequencies, most if system.is_reduced else min(most, _MOST_FACTORIZATIONS))


def block_bytes(system: System, both_sides: bool = True) -> int:
    """About how much memory the solves of one block take."""
    factors = 0 if system.is_reduced else system.pencil.factor_bytes
    return factors + 6 * max(_BLOCK_BYTES, _point_bytes(system, both_sides))


def _point_bytes(system: System, both_sides: bool) -> int:
    columns = system.inputs + system.outputs * both_sides + system.order * system.is_reduced
    return COMPLEX_BYTES * (system.order * columns + system.outputs * system.inputs)


def solve_block(
    system: System, s: Array, sample: Sample, both_sides: bool
) -> tuple[Array, Array, Array]:
    """C X (F, p, m), X (F, n, m) and Y (F, n, p). Y has no columns without `both_sides`."""
    B = system.B.stack(s, sample)
    C = system.C.stack(s, sample) if both_sides else np.empty((len(s), 0, system.order))
    Ch = C.conj().swapaxes(1, 2)
    weights = system.K.weights(s, sample)
    X, Y, trusted = system.batch.solve(weights, B, Ch) if system.batch else unsolved(B, Ch)
    for i in np.flatnonzero(~trusted):
        with system.naming_point(s[i], sample):
            factors = system.pencil.factorize(weights[i])
            X[i], Y[i] = factors.solve(B[i]), factors.solve(Ch[i], adjoint=True)
            del factors  # before the next are made
    with np.errstate(all="ignore"):
        # Term by term where it can be, since C at every point is a dense array of F × p × n.
        return C @ X if both_sides else product(system.C, s, sample, X), X, Y
