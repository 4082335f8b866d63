"""G_k of one model on a grid of frequency tuples, a tile at a time.

G_k(s_1, …, s_k) = Y(s_k)ᴴ N(s_k−1) K(s_k−1)⁻¹ ⋯ K(s_2)⁻¹ N(s_1) X(s_1). With X and Y stored at
every frequency, G2 needs no further solve, and a higher level needs only the inner ones.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pbmor_cli import limits
from pbmor_cli.analysis.axis_solves import solve_block
from pbmor_cli.analysis.channels import VANISHING
from pbmor_cli.analysis.coupling import Coupling
from pbmor_cli.analysis.grid import COMPLEX_BYTES, blocks
from pbmor_cli.analysis.rounding import rounding
from pbmor_cli.arrays import Array
from pbmor_cli.model.parameters import Sample
from pbmor_cli.spool import MEMORY_BYTES, Spool

# A G2 that vanishes at all pairs of these many frequencies does so by design.
_TRIED_FREQUENCIES = 8
_TILE_BYTES = 4_000_000
_VECTOR_BYTES = 256_000_000
_FACTOR_BYTES = 256_000_000
# At most about this much is held for the levels above the first.
WORKING_BYTES = 2 * MEMORY_BYTES + _VECTOR_BYTES + _FACTOR_BYTES


class Solutions(NamedTuple):
    """The solves at a block of F frequencies."""

    s: Array  # (F,)
    CX: Array  # (F, p, m)
    X: Array  # (F, coupled columns, m)
    Yh: Array  # (F, p, coupled rows)
    rounding: Array  # (F, 2, p, m): the parts of the `Rounding` of C X
    states: Array  # (F, n, m): all of X if the model has fields, and else none of its rows


class Tiling(NamedTuple):
    """The frequencies of one level, by index, and the blocks along its first and last axes."""

    level: int
    axis: Array
    first: list[slice]
    last: list[slice]


class Tile(NamedTuple):
    place: tuple[int | slice, ...]  # in an array (samples, s_1, …, s_k)
    G: Array  # (first block, last block, p, m^k)


def coupled_solutions(coupling: Coupling, s: Array, sample: Sample) -> Solutions:
    system, units = coupling.system, coupling.units
    CX, X, Y = solve_block(system, s, sample, both_sides=bool(coupling.terms) or units is not None)
    noise = (
        CX[:, :0] if units is None else np.stack(rounding(system, s, sample, X, Y, units), axis=1)
    )
    # Copies, so that the solutions hold on to nothing else of X and Y.
    states = X if system.fields else X[:, :0].copy()
    Yh = Y.take(coupling.rows, axis=1).conj().mT if coupling.terms else CX[..., :0]
    return Solutions(s, CX, X.take(coupling.columns, axis=1), Yh, noise, states)


def solution_bytes(coupling: Coupling) -> int:
    """The size of the `Solutions` at one frequency."""
    system = coupling.system
    rows = 2 * system.outputs + len(coupling.columns) + system.order * bool(system.fields)
    return COMPLEX_BYTES * (rows * system.inputs + system.outputs * len(coupling.rows))


def tiling(couplings: Sequence[Coupling], level: int, axis: Array) -> Tiling:
    """Blocks that bound the memory of each model, so that their tiles can be compared."""
    m, p = couplings[0].system.inputs, couplings[0].system.outputs
    terms = max(len(coupling.terms) for coupling in couplings)
    coupled = max(1, *(len(states) for c in couplings for states in (c.rows, c.columns)))
    # The entries of a vector at one s_1, with its images and, past G2, a solver's copies.
    states = coupled if level <= 2 else 3 * max(c.system.order for c in couplings)
    vector, value = (terms + 2) * states * m ** (level - 1), p * max(m, terms) * m ** (level - 1)
    limits.DENSE_ENTRIES.check(max(vector, value), f"G{level}", "Evaluate fewer levels.")
    vectors, tile = _VECTOR_BYTES // COMPLEX_BYTES, _TILE_BYTES // COMPLEX_BYTES
    first = max(1, min(len(axis), vectors // vector, tile // value))
    last = min(vectors // (4 * p * coupled), tile // (first * value))
    return Tiling(level, axis, blocks(len(axis), first), blocks(len(axis), last))


@dataclass
class GridTransfer:
    """The transfer functions at samples that share K, B and C."""

    coupling: Coupling
    s: Array
    samples: Sequence[Sample]
    CX: Array
    X: Spool
    Yh: Spool
    rounding: Array

    def __post_init__(self) -> None:
        system, sample, s = self.coupling.system, self.samples[0], self.s
        kept = max(1, _FACTOR_BYTES // system.pencil.factor_bytes)
        self._factors = lru_cache(kept)(lambda index: system.factorize(complex(s[index]), sample))

    @property
    def factorizations(self) -> int:
        return len(self.s) + self._factors.cache_info().misses

    def second_level_vanishes(self, sample: Sample) -> bool:
        """Whether G2 is only rounding all over the grid, as a symmetry can make it."""
        chosen = np.linspace(0, len(self.s) - 1, min(len(self.s), _TRIED_FREQUENCIES), dtype=int)
        coupling, Yh = self.coupling, self.Yh.take(chosen)
        images = coupling.images(self.X.take(chosen).swapaxes(0, 1))
        weights = coupling.weights(self.s[chosen], sample)
        for term, w, image in zip(coupling.terms, weights, images, strict=True):
            left = Yh[..., term.rows]
            product, reach = np.tensordot(left, image, 1), np.tensordot(abs(left), abs(image), 1)
            if w.any() and (abs(product) > VANISHING * reach).any():
                return False
        return bool(weights.any())

    def tiles(self, tiling: Tiling) -> Iterator[Tile]:
        """G_k, from k = 2 on, at every sample and tuple, in an order that `tiling` fixes."""
        everyone = range(len(self.samples))
        # G2's products Yᴴ A X hold no coefficient of N, so they serve every sample.
        parties = [everyone] if tiling.level == 2 else [[index] for index in everyone]
        inner_tuples = itertools.product(range(len(tiling.axis)), repeat=tiling.level - 2)
        for inner, first, party in itertools.product(inner_tuples, tiling.first, parties):
            yield from self._row_of_tiles(tiling, first, inner, party)

    def _row_of_tiles(
        self, tiling: Tiling, first: slice, inner: tuple[int, ...], party: Sequence[int]
    ) -> Iterator[Tile]:
        coupling, axis, system = self.coupling, tiling.axis, self.coupling.system
        images, s = coupling.images(self.X.take(axis[first]).swapaxes(0, 1)), self.s[axis[first]]
        count = len(s)
        for index in axis[list(inner)] if images else ():
            images = coupling.images(self._next_level(images, s, index, self.samples[party[0]]))
            s = self.s[[index]]
        weights = [coupling.weights(s, self.samples[member]) for member in party]
        for last in tiling.last:
            Yh = self.Yh.take(axis[last])
            products = [
                np.tensordot(Yh[..., term.rows], image, axes=1).transpose(2, 0, 1, 3)
                for term, image in zip(coupling.terms, images, strict=True)
            ]
            shape = count, len(Yh), system.outputs, system.inputs, system.inputs ** (len(inner) + 1)
            for member, member_weights in zip(party, weights, strict=True):
                G = np.zeros(shape, complex)
                for term, w, product in zip(coupling.terms, member_weights, products, strict=True):
                    G[..., term.input, :] += w[:, None, None, None] * product
                yield Tile((member, first, *inner, last), G.reshape(*shape[:3], -1))

    def _next_level(self, images: list[Array], s: Array, index: int, sample: Sample) -> Array:
        """K⁻¹ [N_1(s) Z, …, N_m(s) Z] with K at frequency `index`, from the images of Z."""
        coupling, system = self.coupling, self.coupling.system
        _, count, width = images[0].shape
        rhs = np.zeros((system.order, count, system.inputs, width), complex)
        for term, w, image in zip(coupling.terms, coupling.weights(s, sample), images, strict=True):
            rhs[coupling.rows[term.rows], :, term.input] += w[:, None] * image
        with system.naming_point(self.s[index], sample):
            Z = self._factors(index).solve(rhs.reshape(system.order, -1))
        return Z[coupling.columns].reshape(-1, count, system.inputs * width)


@contextmanager
def open_transfer(
    coupling: Coupling, s: Array, samples: Sequence[Sample], solutions: Iterable[Solutions]
) -> Iterator[GridTransfer]:
    """Store the solutions at all of `s`, which arrive block by block."""
    m, p = coupling.system.inputs, coupling.system.outputs
    with (
        closing(Spool((len(s), len(coupling.columns), m), complex)) as X,
        closing(Spool((len(s), p, len(coupling.rows)), complex)) as Yh,
    ):
        responses, noise, done = [], [], 0
        for block in solutions:
            responses.append(block.CX)
            noise.append(block.rounding)
            X.write(slice(None), block.X, done)
            Yh.write(slice(None), block.Yh, done)
            done += len(block.CX)
        yield GridTransfer(coupling, s, samples, np.vstack(responses), X, Yh, np.vstack(noise))
