"""States in which single precision can run x⁺ = x + Δ x + B w with short steps.

A slow mode z⁺ = (1 − ε) z + b w loses twice. Rounding 1 − ε moves the pole, and adding b w to so
much larger a number is off by the same fraction of a digit in every step. Both errors add up for
1/ε steps. So the mode becomes a plain sum, as in the delta-operator form of a digital filter:

    x⁺ = x + ε v,    v = g f − z,    x = z + ε g Δ_f⁻¹ f.

f are faster modes, and v takes the place of one of them. Our own choice is a g for which g f has
the steady state of z under every input, since the input then drops out of the sum. One rounding of
x is left. It averages out until ε v is below half of x's last digit, and x then stops.
"""

import numpy as np
from numpy.linalg import cond, eigvals, inv, lstsq, norm

from pbmor_cli.arrays import Array
from pbmor_cli.errors import warn
from pbmor_cli.export.realization import slowest_pole

# In single precision, half of a number's last digit is at most this share of it.
_ROUNDING = 2.0**-24
# A share of a mode's change that is worth a warning: 0.02 K in 100 K.
_NOTICEABLE = 2e-4
# Each sum costs a factorisation, and the modes after so many carry little.
_MOST_SUMS = 16
# The new states may cancel by this factor, which leaves an error below the noticeable one.
_LARGEST_CONDITION = 1000


def slow_modes_as_sums(
    increment: Array, B: Array, C: Array, blocks: list[slice], box: Array | None
) -> tuple[Array, Array, Array]:
    """Δ, B and C of a modal form in the new states. `box` has the least and largest w as rows."""
    n = len(increment)
    decays, inverse, slow = np.zeros(n), np.zeros((n, n)), []
    for block in blocks:
        part = increment[block, block]
        if (decay := 1 - abs(1 + eigvals(part)).max()) > _ROUNDING:
            decays[block], inverse[block, block] = decay, inv(part)
            # A mode as it stands has up to three roundings.
            slow += [block.start] * bool(len(part) == 1 and 3 * _ROUNDING / decay > _NOTICEABLE)
    steady = -inverse @ B
    sizes = norm(steady, axis=0)
    # An input that moves nothing has a column of rounding errors, which need not be matched.
    gains = steady / np.maximum(sizes, 1e-8 * sizes.max() or 1)
    T, sums = np.eye(n), dict[int, int]()
    for i in sorted(slow, key=decays.item)[:_MOST_SUMS]:
        # The faster a mode is, the less of its own rounding it passes on.
        merits = np.where(decays > 2 * decays[i], decays, 0)
        merits[list(sums.values())] = 0
        g = merits * lstsq(gains.T * merits, gains[i], rcond=1e-6)[0]
        j, passed_on, trial = int(abs(g).argmax()), -increment[i, i] * g @ inverse, T.copy()
        if i in sums.values() or not 0 < norm(passed_on, 1) < 1:
            continue
        trial[i], trial[j] = T[i] + passed_on, (g - T[i]) / max(1, abs(g[j]))
        if box is not None and (peak := _peak(trial[i] @ steady, box)):
            # A number has the most digits just below a power of two.
            trial[i] *= 0.98 * 2 ** np.ceil(np.log2(peak)) / peak
        if cond(trial) < _LARGEST_CONDITION:
            T, sums[i] = trial, j
    back = inv(T)
    increment = T @ increment @ back
    for i, j in sums.items():
        increment[i, np.arange(n) != j] = 0
    return increment, T @ B, C @ back


def warn_of_stagnation(increment: Array) -> None:
    """No choice of states avoids it: a sum stops when its step is below half of its last digit."""
    rate = slowest_pole(np.sort(abs(eigvals(increment)))) if len(increment) else 0
    if 0 < rate < _ROUNDING / _NOTICEABLE:
        warn(
            f"the slowest motion takes {1 / rate:.2g} steps. In single precision, x = A x + B u + "
            f"source can leave it about {min(100 * _ROUNDING / rate, 100):.2g}% short. There, use "
            "the compensated update with `increment`, or a longer step. Double precision is safe."
        )


def _peak(row: Array, box: Array) -> float:
    """The largest |row · w| in the box."""
    return abs(row @ box.mean(axis=0)) + abs(row) @ np.ptp(box, axis=0) / 2
