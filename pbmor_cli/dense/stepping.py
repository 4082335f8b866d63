"""Many short simulations of a small model at once, by convolution quadrature with BDF2.

With the step h, each coefficient f(s) of the model becomes a convolution in time,

    (f(d/dt) x)_k = Σ_l w_l x_(k−l),    where  Σ_l w_l ζ^l = f(δ(ζ)/h),  δ(ζ) = 3/2 − 2ζ + ζ²/2.

For f(s) = s this is the BDF2 formula. Higher derivatives and delays need nothing further, so one
recurrence serves every structure. The steps are fixed and the method has order 2. That is enough
to compare two models, because they share the discretisation. `pbmor_cli.simulation` has the
adaptive integrator, which gives one model's own outputs to a tolerance.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from pbmor_cli.arrays import Array, Matrix, to_dense
from pbmor_cli.formula.affine import AffineMatrix, coefficient_values
from pbmor_cli.formula.quasipolynomial import delayed_derivative, expansion
from pbmor_cli.formula.scalar import Scalar
from pbmor_cli.model.system import System
from pbmor_cli.model.time_form import inertia
from pbmor_cli.solvers.batches import solve_or_nan

# The weights are Cauchy integrals over a circle, summed by an FFT with this many nodes to a step.
# Its radius leaves this much aliasing, and magnifies rounding by only _ALIASING^(−1/4).
_NODES_PER_STEP, _ALIASING = 4, 1e-12
# Weights below this share of the largest are that rounding, so the convolution ends before them.
_NEGLIGIBLE_WEIGHT = 1e-10


@dataclass(frozen=True, eq=False)
class Runs:
    """Simulations of equal length: step sizes (R,), inputs (R, steps, m), and parameters (R,).

    Those in `moving` then have a value (R, steps) for each step.
    """

    step_sizes: Array
    inputs: Array
    samples: Mapping[str, Array]
    moving: Mapping[str, Array] = field(default_factory=dict)
    _kernels: dict[Scalar, Array] = field(default_factory=dict, init=False)

    @property
    def steps(self) -> int:
        return self.inputs.shape[1]

    @property
    def times(self) -> Array:
        return self.step_sizes[:, None] * np.arange(self.steps)

    @property
    def parameters(self) -> dict[str, Array]:
        """Of shape (R, steps) if they move, and else (R, 1)."""
        return {name: values[:, None] for name, values in self.samples.items()} | {**self.moving}

    def only(self, kept: Array) -> "Runs":
        samples, moving = (
            {name: values[kept] for name, values in x.items()} for x in (self.samples, self.moving)
        )
        return Runs(self.step_sizes[kept], self.inputs[kept], samples, moving)

    @np.errstate(all="ignore")
    def simulate(self, system: System) -> tuple[Array, Array]:
        """The states (R, steps, r) and the outputs (R, steps, p). A run that fails holds NaN."""
        u, before = self.inputs, self.inputs[:, :1] * system.starts_steady
        x0 = _steady_state(system, self) if system.starts_steady else self.vector(system.initial)
        x0 = x0[:, :1]
        forcing = self.applied(system.B, u - before)
        if not system.is_at_rest:
            forcing = forcing + _loads(system, self, x0) + self.static(system.B, before)
        z = _march(system, self, u, forcing, transposed=False)
        y = self.applied(system.C, z) + self.applied(system.feedthrough, u - before)
        return z + x0, y + self.static(system.C, x0) + self.static(system.feedthrough, before)

    @np.errstate(all="ignore")
    def dual_states(self, system: System, weights: Array) -> Array:
        """How a force at each step changes Σ_k weights_k · y_k, for weights (R, steps, p)."""
        Ct = system.C.mapped(system.C.shape[::-1], np.transpose)
        backwards = replace(self, moving={name: x[:, ::-1] for name, x in self.moving.items()})
        forcing = backwards.applied(Ct, weights[:, ::-1])
        return _march(system, backwards, self.inputs[:, ::-1], forcing, transposed=True)[
            :, ::-1
        ].conj()

    def terms(self, operator: AffineMatrix) -> Iterator[tuple[Array, Array, Matrix]]:
        """Each as a factor (R, steps) or (R, 1) of the moment, a `kernel` and a matrix."""
        for f, A in operator.terms:
            if f.variables.isdisjoint(self.moving):
                yield np.ones((len(self.step_sizes), 1)), self.kernel(f), A
                continue
            for (k, delay), factor in (expansion(f) or {}).items():
                values = coefficient_values([factor], 0 * self.step_sizes[:, None], self.parameters)
                yield values[..., 0], self.kernel(delayed_derivative(k, delay)), A

    def kernel(self, f: Scalar) -> Array:
        """The weights w_l of each run, of shape (R, lags)."""
        if f not in self._kernels:
            self._kernels[f] = self._weights(f)
        return self._kernels[f]

    def _weights(self, f: Scalar) -> Array:
        nodes = _NODES_PER_STEP * self.steps if "s" in f.variables else 1
        radius = _ALIASING ** (1 / nodes)
        zeta = radius * np.exp(2j * np.pi * np.arange(nodes) / nodes)
        s = (1.5 - 2 * zeta + zeta**2 / 2) / self.step_sizes[:, None]
        samples = {name: values[:, None] for name, values in self.samples.items()}
        values = coefficient_values([f], s, samples)[..., 0]
        weights = scipy.fft.fft(values)[:, : self.steps] / nodes
        weights /= radius ** np.arange(weights.shape[1])
        floor = _NEGLIGIBLE_WEIGHT * abs(weights).max(axis=1, keepdims=True)
        lags = 1 + np.flatnonzero((abs(weights) > floor).any(axis=0)).max(initial=0)
        is_real = f.has_real_numbers and not values[:, 0].imag.any()  # s is real at node 0
        return (weights.real if is_real else weights)[:, :lags]

    def applied(self, operator: AffineMatrix, signal: Array) -> Array:
        """operator(d/dt) of a signal (R, steps, columns) that is zero before the first step."""
        total = np.zeros((*signal.shape[:2], operator.shape[0]))
        for gain, kernel, A in self.terms(operator):
            image = signal @ to_dense(A).T
            for lag in range(kernel.shape[1]):
                delayed = np.pad(image[:, : self.steps - lag], ((0, 0), (lag, 0), (0, 0)))
                total = total + (gain * kernel[:, lag, None])[..., None] * delayed
        return total

    def static(self, operator: AffineMatrix, x: Array) -> Array:
        """operator(0) x in each step, or (R, 1, rows) if all are alike. x is (R, 1, columns)."""
        weights = np.moveaxis(operator.weights(np.zeros((len(x), 1)), self.parameters), 2, 0)
        images = (
            w[..., None] * (A @ x[:, 0].T).T[:, None]
            for w, A in zip(weights, operator.matrices, strict=True)
        )
        return sum(images, np.zeros((len(x), 1, operator.shape[0])))

    def vector(self, column: AffineMatrix) -> Array:
        """A source or an initial state for each run, of the shape that `static` gives."""
        return self.static(column, np.ones((len(self.step_sizes), 1, 1)))


def _steady_state(system: System, runs: Runs) -> Array:
    u, zero = runs.inputs[:, :1], np.zeros(len(runs.inputs))
    operators = _with_gains(system, u)
    weights = np.hstack([gain * A.weights(zero, runs.samples) for gain, A in operators])
    matrices = np.array([A for _, operator in operators for A in operator.matrices])
    loads = (runs.vector(system.source) + runs.static(system.B, u))[:, :1]
    return solve_or_nan(np.tensordot(weights, matrices, 1), loads.mT).mT


def _loads(system: System, runs: Runs, x0: Array) -> Array:
    """The forcing that the source and the start add for z = x − x₀, as in model/shift.py."""
    forcing = runs.vector(system.source)
    for gain, operator in _with_gains(system, runs.inputs):
        forcing = forcing - gain[..., None] * runs.static(operator, x0)
    for M in inertia(system)[:1] if system.initial_velocity else ():
        impulse = runs.static(M, runs.vector(system.initial_velocity))[:, :1]
        forcing[:, :1] += impulse / runs.step_sizes[:, None, None]
    return forcing


def _with_gains(system: System, u: Array) -> list[tuple[Array, AffineMatrix]]:
    """K and each N_j, with their factors (R, steps) in K − Σ u_j N_j."""
    gains = np.ones(u.shape[:2]), *np.moveaxis(-u, 2, 0)
    return list(zip(gains, (system.K, *system.N), strict=True))


def _march(system: System, runs: Runs, u: Array, forcing: Array, transposed: bool) -> Array:
    """The solution from rest of K(d/dt) z − Σ u_j N_j(d/dt) z = forcing."""
    count, steps = forcing.shape[:2]
    terms = [
        (gain * factor, kernel, A.T if transposed else A)
        for gain, operator in _with_gains(system, u)
        for factor, kernel, A in runs.terms(operator)
        if gain.any() and kernel.any()
    ]
    present = np.stack([gain * kernel[:, :1] for gain, kernel, _ in terms], axis=2)
    past = [term for term in terms if term[1].shape[1] > 1] or terms[:1]
    lags = max(kernel.shape[1] for _, kernel, _ in past) - 1
    # Oldest first, as the states are stored.
    kernels = np.stack(
        [np.pad(w, ((0, 0), (0, lags + 1 - w.shape[1])))[:, :0:-1] for _, w, _ in past], 1
    )
    gains = np.stack([gain for gain, _, _ in past], axis=2)[..., None]
    stacked = np.hstack([A for _, _, A in past]).T
    table, shape = np.array([A.ravel() for _, _, A in terms]), (count, system.order, system.order)
    # Without a bilinear term, every step has the same matrix.
    inverses, identity = None, np.broadcast_to(np.eye(system.order), shape)
    if (present == present[:, :1]).all():
        inverses = solve_or_nan((present[:, 0] @ table).reshape(shape), identity)
    z = np.zeros(forcing.shape, np.result_type(present, forcing, *(A.dtype for _, _, A in terms)))
    for k in range(steps):
        known = min(k, lags)
        history = gains[:, k] * (kernels[..., lags - known :] @ z[:, k - known : k])
        load = (forcing[:, k] - history.reshape(count, -1) @ stacked)[..., None]
        if inverses is None:
            z[:, k] = solve_or_nan((present[:, k] @ table).reshape(shape), load)[..., 0]
        else:
            z[:, k] = (inverses @ load)[..., 0]
    return z
