"""The method of averaging: when one step may span many periods of a fast input.

A step sees the input only through its integrals. If every mode of the model is slow enough for the
step, the rest r of the input cannot resonate, and leaves only a ripple: r integrated as often as
lies between the highest derivative and the outputs. With k such integrations and modes no faster
than ρ, this module's own rule is to average if  ρ^k max |∫…∫ r| ≤ tolerance · |mean input|.
"""

import math
from itertools import pairwise

import numpy as np

from pbmor_cli.arrays import Array, Matrix, adjoint
from pbmor_cli.model.time_form import highest_derivative
from pbmor_cli.simulation import radau
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.problem import (
    InitialValueProblem,
)
from pbmor_cli.solvers import Factorization

# How far the fastest mode may turn in one step, for a polynomial of degree 7 to follow it.
_RADIANS = 5.0
# Averaging is not worth a look unless a step would cover this many panels, and there are enough.
_LEAST_SAVING = 4
_LEAST_PANELS = 100
# Enough for a norm to within a few tens of per cent.
_POWER_ITERATIONS = 6


def averaging_step(
    equation: InitialValueProblem, forcing: Forcing, tolerance: float
) -> float | None:
    """The longest step that averages the input to within `tolerance`, if there is one."""
    d, panels, leading = equation.order, len(forcing.edges) - 1, equation.constraints.leading
    integrations = d - highest_derivative(equation.outputs + equation.bilinear)
    plain = not (equation.state_delays or highest_derivative(equation.inputs))
    if leading is None or not plain or not integrations or panels < _LEAST_PANELS:
        return None
    gains = np.zeros((d, 1 + len(forcing.peaks)))  # by derivative, for K and then each N_j
    for k, _, matrix, channel in equation.dynamics:
        if k < d:
            gains[k, 0 if channel is None else 1 + channel] = _gain(leading, matrix)
    rate = max(_rate(gains @ np.append(1.0, forcing.peaks)), 1 / forcing.span)
    windows = 2 ** max(math.ceil(math.log2(rate * forcing.span / _RADIANS)), 0)
    if _LEAST_SAVING * windows > panels:
        return None
    cuts = np.linspace(0, forcing.span, windows + 1)
    parts = [_split(equation, forcing, np.array(ends), integrations) for ends in pairwise(cuts)]
    mean, rest, ripple = np.max(parts, axis=0)
    # In a bilinear term r times its own ripple has a mean, whose effect grows with time.
    build_up = 1 + forcing.span * _rate(gains[:, 1:] @ rest)
    harmless = build_up * ripple * rate**integrations <= tolerance * mean
    return forcing.span / windows if harmless.all() else None


def _rate(gains: Array) -> float:
    """A bound on the roots of s^d = Σ gains[k] s^k."""
    return float(np.sum(gains ** (1 / np.arange(len(gains), 0, -1))))


def _gain(leading: Factorization, matrix: Matrix) -> float:
    """About ‖K_d⁻¹ A‖₂, by the power method."""
    vector = np.random.default_rng(0).standard_normal(int(matrix.shape[0]))
    for _ in range(_POWER_ITERATIONS):
        image = leading.solve(matrix @ (vector / np.linalg.norm(vector)))
        gain = float(np.linalg.norm(image))
        vector = adjoint(matrix) @ leading.solve(image / gain, adjoint=True)
    return gain


def _split(
    equation: InitialValueProblem, forcing: Forcing, ends: Array, integrations: int
) -> Array:
    """(3, m): the sizes of each input's mean, of its rest r, and of the ripple, on one window."""
    rule = forcing.quadrature(ends)
    weights, values = rule.weights.ravel(), rule.values.reshape(rule.weights.size, -1)
    basis = radau.lagrange(rule.points.ravel())
    projection = basis.T * weights / radau.WEIGHTS[:, None]
    ripple = rest = values - basis @ (projection @ values)
    for _ in range(integrations):
        areas = (ends[1] - ends[0]) * weights[:, None] * ripple
        ripple = areas.cumsum(axis=0) - areas / 2
        ripple -= basis @ (projection @ ripple)
    means = _uncancelled(equation, weights @ values)
    return np.array([means, abs(rest).max(axis=0), abs(ripple).max(axis=0)])


def _uncancelled(equation: InitialValueProblem, means: Array) -> Array:
    """The inputs' |means|, as far as no other load cancels them, as it does at an equilibrium."""
    if not equation.inputs:
        return abs(means)
    B, changes = equation.inputs[0].matrix, means - equation.start.inputs
    felt = abs(B).T @ abs(B @ changes + equation.start.load)
    with np.errstate(all="ignore"):
        return np.fmin(abs(means), felt / (abs(B) ** 2).sum(axis=0))
