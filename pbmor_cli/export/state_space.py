"""A linear model as x′ = A x + B u + source, y = C x + D u + offset, or its form in discrete time.

The model's companion pencil s E − A is split into its finite and its infinite poles by the Wong
sequences, and the finite part is brought to modal form. Powers of s in B and C go by the identity

    s (s − A)⁻¹ = A (s − A)⁻¹ + 1,

which leaves a polynomial in s. Its constant is D, and a model with any more of it has no such form.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import matrix_power, norm, solve
from scipy.linalg import expm

from pbmor_cli.arrays import Array, to_dense
from pbmor_cli.dense.companion import companion
from pbmor_cli.errors import InputError, warn
from pbmor_cli.export import coordinates
from pbmor_cli.export.modal import modal_basis
from pbmor_cli.export.realization import OFF_THE_POLES, Realization, realize
from pbmor_cli.export.single_precision import slow_modes_as_sums
from pbmor_cli.formula.affine import AffineMatrix
from pbmor_cli.model.linearization import linearized
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import FreeTerm, highest_derivative
from pbmor_cli.thresholds import INFINITE_POLE, PROJECTED_ZERO

# A coefficient of s in the response is zero below this share of its summands. Each level of
# constraints costs some digits.
_VANISHING = 1e-9
# A state that the inputs move less than this share of the largest is not scaled up any further.
_LEAST_RESPONSE = 1e-8
# An error in the response that no reduction's tolerance would notice.
_HARMLESS = 1e-6


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x′ = A x + B u + source and y = C x + D u + offset. With a `step`, x⁺ stands for x′.

    Attributes:
        A: Of shape (n, n). It has a block for each pole, pair or cluster of them, unless the step
            is so short that slow poles are coupled to faster ones for the sake of single precision.
        B: Of shape (n, m).
        C: Of shape (p, n).
        D: Of shape (p, m).
        source: Of shape (n,).
        offset: Of shape (p,).
        initial: Of shape (n,). It is zero, as the states count from the model's start.
        step: The time for which each input is held, or None in continuous time.
        increment: With a step, A − I with all its digits, and else None.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    source: Array
    offset: Array
    initial: Array
    step: float | None = None
    increment: Array | None = None


class _Descriptor(NamedTuple):
    """(s E − A) z = Σ sᵏ B[k] w and y = Σ sᵏ (C[k] z + D[k] w), where s = 1 is the model's rate.

    w holds the inputs, and then a unit step that brings the source and the start.
    """

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, s: complex) -> tuple[Array, Array]:
        """G(s), and the size that its entries would have if nothing cancelled."""
        B, C, D = (np.polynomial.polynomial.polyval(s, terms) for terms in self[2:])
        z = solve(s * self.E - self.A, B)
        return C @ z + D, np.outer(norm(C, axis=1), norm(z, axis=0))


def state_space(
    system: System, sample: Sample, step: float | None = None, ranges: Array | None = None
) -> StateSpace:
    """That of a linear model. `ranges` of shape (m, 2) are those of the inputs, where known."""
    model = realize(replace(system, fields=()), sample)
    if model.equation.delays:
        raise InputError("it has delays. Export its plain matrices, C or an FMU instead.")
    given = _descriptor(model)
    left, right, series = _split(given.E, given.A, model)
    A, left, right, blocks = _modal_form(given, left, right, model.slowest / model.rate)
    B = np.sum([matrix_power(A, k) @ (left @ B_k) for k, B_k in enumerate(given.B)], axis=0)
    C = np.sum([C_k @ right @ matrix_power(A, k) for k, C_k in enumerate(given.C)], axis=0)
    D = _feedthrough(given, series, left, right, model)
    _check(given, _Descriptor(np.eye(len(A)), A, B[None], C[None], D[None]), model)

    sizes = _state_sizes(A, B, blocks, model.slowest / model.rate)
    A, B, C = model.rate * A * sizes / sizes[:, None], model.rate * B / sizes[:, None], C * sizes
    increment, initial = None, np.zeros(len(A))
    if step is not None:
        increment, B = _held_for(step := float(step), A, B, blocks)
        box = None if ranges is None else np.vstack([ranges, [1, 1]]).T
        increment, B, C = slow_modes_as_sums(increment, B, C, blocks, box)
        A = np.eye(len(A)) + increment
    return StateSpace(A, B[:, :-1], C, D[:, :-1], B[:, -1], D[:, -1], initial, step, increment)


def frozen_at_start(system: System, sample: Sample, held: Mapping[int, float]) -> System:
    """A bilinear model under the held inputs, with u_j N_j x₀ kept as a load that follows u_j.

    So a fan that blows air of the initial temperature needs no large terms that cancel.
    """
    u = np.array([held.get(j, 0.0) for j in range(system.inputs)])
    tangent = linearized(system, sample, to_dense(system.initial.at(0, sample))[:, 0], u)
    moved = to_dense(system.B.at(0, sample) - tangent.B.at(0, sample)) @ u[:, None]
    source = system.source + AffineMatrix.constant(moved)
    return replace(system, K=tangent.K, N=tangent.N, B=tangent.B, source=source)


def around(deviations: StateSpace, u: Array, y: Array) -> StateSpace:
    """A model of the changes from an equilibrium, for the inputs and outputs themselves."""
    return replace(deviations, source=-deviations.B @ u, offset=y - deviations.D @ u)


def _descriptor(model: Realization) -> _Descriptor:
    """z holds the change of x from its initial value, and the derivatives below the highest."""
    equation = model.equation
    d, n, m, p = equation.order, equation.size, equation.system.inputs, equation.system.outputs

    def stacked(terms: list[FreeTerm], degree: int, rows: int, columns: int) -> Array:
        matrices = np.zeros((degree + 1, rows, columns))
        for k, _, matrix, _ in terms:
            matrices[k, :, : matrix.shape[1]] += model.rate**k * matrix.stack(0, {}).real
        return matrices

    K, sensors = stacked(equation.dynamics, d, n, n), stacked(equation.outputs, d, p, n)
    A, E = companion(K)
    x0, v0, source = (
        coordinates.vector(equation, name).stack(0, {})[:, 0].real
        for name in ("initial", "initial_velocity", "source")
    )
    B, C = np.zeros((d + 1, d * n, m + 1)), np.zeros((2, p, d * n))
    B[:, -n:] = stacked(equation.inputs, d, n, m + 1)
    B[0, -n:, m] = source - K[0] @ x0
    if d > 1:
        B[1, :, m] = E[:, n : 2 * n] @ v0 / model.rate
    C[0], C[1, :, -n:] = np.hstack(list(sensors[:-1])), sensors[-1]
    D = stacked(equation.feedthrough, highest_derivative(equation.feedthrough), p, m + 1)
    D[0, :, m] = sensors[0] @ x0
    return _Descriptor(E, A, B, C, D)


def _split(E: Array, A: Array, model: Realization) -> tuple[Array, Array, list[Array]]:
    """L, R and the P_j of (s E − A)⁻¹ = R (L (s E − A) R)⁻¹ L + Σ sʲ P_j."""

    def complement(columns: Array) -> Array:
        return np.linalg.qr(columns, "complete")[0][:, columns.shape[1] :]

    # The spaces of the infinite poles grow by W → E⁻¹ A W, on the right and on the left.
    n, index = len(E), 0
    W = U = np.empty((n, 0))
    while W.shape[1] < n:
        _, values, Vh = np.linalg.svd(complement(A @ W).T @ E)
        if model.growth <= 0:  # Each derivative above a state's own order is algebraic.
            rank = n - np.minimum(model.equation.order - model.orders, index + 1).sum()
        else:
            rank = (values > (1 / INFINITE_POLE if index else PROJECTED_ZERO)).sum()
        if rank == len(values):
            break
        W, U = Vh[rank:].T, np.linalg.svd(complement(A.T @ U).T @ E.T)[2][rank:].T
        index += 1
    first = -W @ solve(U.T @ A @ W, U.T)
    series = [matrix_power(-first @ E, j) @ first for j in range(index)]
    return complement(A @ W).T, complement(A.T @ U), series


def _modal_form(
    given: _Descriptor, left: Array, right: Array, slowest: float
) -> tuple[Array, Array, Array, list[slice]]:
    """Λ, and new L and R with L (s E − A) R = s − Λ, and the places of Λ's blocks.

    The modes are those of (σ E − A)⁻¹ E at a low σ. With E⁻¹ A, rounding in the fastest poles would
    show at every frequency.
    """
    E, A = given.E, given.A
    shifted = OFF_THE_POLES.real * slowest**0.5 * E - A
    X, blocks = modal_basis(solve(left @ shifted @ right, left @ E @ right))
    right = right @ X
    left, modal = solve(left @ shifted @ right, left), np.zeros(X.shape)
    for block in blocks:
        left[block] = solve(left[block] @ E @ right[:, block], left[block])
        modal[block, block] = left[block] @ A @ right[:, block]
    return modal, left, right, blocks


def _feedthrough(
    given: _Descriptor, series: list[Array], left: Array, right: Array, model: Realization
) -> Array:
    """The constant in the response at high frequencies. Only the unit step may cause impulses."""

    def resolvent_terms(power: int) -> Iterator[tuple[int, Array]]:
        """The polynomial in s^power (s E − A)⁻¹."""
        yield from enumerate(series, power)
        for j in range(power):
            yield power - 1 - j, right @ matrix_power(left @ given.A @ right, j) @ left

    sums: dict[int, Array] = defaultdict(lambda: np.zeros((2, *given.D[0].shape)))
    for k, D in enumerate(given.D):
        sums[k] += D, abs(D)
    for (i, C), (j, B) in product(enumerate(given.C), enumerate(given.B)):
        for k, R in resolvent_terms(i + j) if C.any() and B.any() else ():
            sums[k] += C @ R @ B, np.outer(norm(C, axis=1), norm(B, axis=0)) * abs(R).max(initial=0)
    for k, (value, size) in sums.items():
        if k and len(places := np.argwhere(abs(value[:, :-1]) > _VANISHING * size[:, :-1])):
            y = model.equation.output_channels[places[0, 0]]
            u = model.equation.input_channels[places[0, 1]]
            raise InputError(
                f"the output {y.name} follows a derivative of the input {u.name}. Make that "
                "derivative the input, or export the model as C or an FMU."
            )
    value, size = sums[0]
    # What rounding leaves would close an algebraic loop with a controller.
    return np.where(abs(value) > np.finfo(float).eps * len(given.E) * size, value, 0)


def _check(given: _Descriptor, found: _Descriptor, model: Realization) -> None:
    """Warn where rounding has changed the response to the inputs, from the slowest pole on."""
    points = np.geomspace(model.slowest / model.rate, 1, 4) * OFF_THE_POLES
    exact, sizes = np.array([given.response(s) for s in points])[..., :-1].swapaxes(0, 1)
    errors = abs(np.array([found.response(s)[0][:, :-1] for s in points]) - exact).max(axis=0)
    # An entry can be zero by symmetry.
    peaks = (abs(exact) + _HARMLESS * abs(sizes)).max(axis=0)
    if (error := (errors[peaks > 0] / peaks[peaks > 0]).max(initial=0)) > _HARMLESS:
        warn(
            f"the response of the state-space form differs from the model's by {error:.0e} of its "
            "peak. The plain matrices are exact."
        )


def _state_sizes(A: Array, B: Array, blocks: list[slice], slowest: float) -> Array:
    """How far unit inputs move each state near its own frequency, as powers of two."""
    sizes = np.zeros(len(A))
    for block in blocks:
        part = A[block, block]
        s = max(slowest, *abs(np.linalg.eigvals(part))) * OFF_THE_POLES
        sizes[block] = abs(solve(s * np.eye(len(part)) - part, B[block])).max(axis=1)
    return coordinates.power_of_two(np.maximum(sizes, _LEAST_RESPONSE * sizes.max(initial=0) or 1))


@np.errstate(all="ignore")
def _held_for(step: float, A: Array, B: Array, blocks: list[slice]) -> tuple[Array, Array]:
    """exp(A h) − I and ∫₀ʰ exp(A t) dt B. By blocks: a fast pole would cost slow ones digits."""
    increment, gain = np.zeros_like(A), np.zeros_like(B)
    for block in blocks:
        k = block.stop - block.start
        augmented = np.eye(2 * k, k=k)
        augmented[:k, :k] = step * A[block, block]
        transition, mean = np.hsplit(expm(augmented)[:k], 2)
        is_slow = norm(augmented[:k, :k], 1) < 1  # so that subtracting I would cancel
        increment[block, block] = mean @ augmented[:k, :k] if is_slow else transition - np.eye(k)
        gain[block] = step * mean @ B[block]
    if not (np.isfinite(increment).all() and np.isfinite(gain).all()):
        raise InputError("it grows beyond all numbers within one step. Choose a shorter one.")
    return increment, gain
