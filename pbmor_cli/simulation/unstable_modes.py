"""Modes that grow: how short a step must be to show them, and when they are not physical.

An L-stable step damps a fast unstable pole that is barely excited, as a reduction can leave. So a
small model's poles are computed first, at the mean input and without the delayed terms.

Structural damping, M x″ + K (1 + iη) x = f, describes a loss at positive frequencies only. Its
poles ±iω √(1 + iη) come in opposite pairs, so in time one of each pair grows as e^(η ω t / 2).
See Inaudi and Makris, "Time-Domain Analysis of Linear Hysteretic Damping", Earthquake Engineering
and Structural Dynamics 25 (1996), whose abstract notes these unstable poles.
"""

import math

import numpy as np

from pbmor_cli.arrays import Array, is_symmetric, row_sizes, to_dense
from pbmor_cli.dense.characteristic import characteristic, settled
from pbmor_cli.dense.poles import poles
from pbmor_cli.errors import InputError
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import number, symbol
from pbmor_cli.model.constraints import usual_rate
from pbmor_cli.model.time_form import SampledTerm
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.problem import (
    InitialValueProblem,
    is_small,
)
from pbmor_cli.thresholds import INFINITE_POLE

# The QZ algorithm would take longer on more poles than a typical simulation does.
_MOST_POLES = 300
# In units of one over the span. Slower growth needs no care.
_SLOW_GROWTH = 5.0
# With |pole| · step up to this, a step follows the growth closely.
_RADIANS = 4.0
# The frequencies at which a large model is probed for growth, over the whole range of its modes.
_PROBES = 8

_ADVICE = (
    "Structural damping, K (1 + iη), holds in frequency only. For time, use a real K and viscous "
    "damping, such as D = (η / ω) K for the main frequency ω."
)


def growth_step(equation: InitialValueProblem, forcing: Forcing) -> float:
    """The longest step that lets every unstable mode grow."""
    # The poles of a nonlinear model hold only near its start, which is worth less time.
    if equation.size * equation.order > _MOST_POLES or (
        equation.nonlinear and not is_small(equation.size)
    ):
        return math.inf
    growing = _growing_poles(equation.linearized.dynamics, forcing) * forcing.span
    growing = growing[(growing.real > _SLOW_GROWTH) & (abs(growing) < INFINITE_POLE)]
    return _RADIANS * forcing.span / abs(growing).max() if growing.size else math.inf


def complex_growth(equation: InitialValueProblem, forcing: Forcing) -> str | None:
    """A warning if a complex equation grows, or an InputError if that is its only damping."""
    terms = {term.derivative: term.matrix for term in equation.instantaneous}
    if equation.state_delays or not any(map(np.iscomplexobj, terms.values())):
        return None
    stiffness, mass = terms.get(0, 0.0), terms[max(terms)]
    is_lossy = (
        equation.order == 2
        and np.iscomplexobj(stiffness)
        and not is_symmetric(terms[0], hermitian=True)
        and (np.isrealobj(mass) or is_symmetric(mass, hermitian=True))
    )
    if equation.size * equation.order <= _MOST_POLES:
        growing = _growing_poles(equation.dynamics, forcing)
    elif is_lossy:
        growing = _growing_poles(_on_some_modes(equation, forcing.span), forcing)
    else:
        return None
    if not growing.size:
        return None
    growth = f"grows as exp({growing.real.max():.2g} t)"
    if is_lossy and 1 not in terms:
        raise InputError(f"its stiffness is complex, so the motion {growth}. {_ADVICE}")
    return f"{equation.name} is complex, and has a mode that {growth}. {_ADVICE}"


def _growing_poles(terms: list[SampledTerm], forcing: Forcing) -> Array:
    s, present = symbol("s"), [term for term in terms if not term.delay]
    matrices = [(t.derivative, t.weight(1.0, forcing.means) * to_dense(t.matrix)) for t in present]
    rate = usual_rate({t.derivative: t.matrix for t in terms if t.is_instantaneous})
    # Levelling the rows keeps a penalty entry from setting the scale, which would blur all poles.
    sizes = np.sum([rate**k * row_sizes(A) for k, A in matrices], axis=0)[:, None]
    levelled = tuple(Term(s ** number(k), A / np.where(sizes, sizes, 1)) for k, A in matrices)
    K = characteristic(AffineMatrix((len(sizes), len(sizes)), levelled), {})
    found = poles(K)
    found = np.array([settled(K, pole) for pole in found[found.real > 0]])
    return found[found.real > 0]


def _on_some_modes(equation: InitialValueProblem, span: float) -> list[SampledTerm]:
    """The Rayleigh–Ritz projection onto a few real shapes, from the smoothest to the roughest."""
    load = np.random.default_rng(0).standard_normal(equation.size)
    inertia = equation.instantaneous[-1].matrix
    shapes = []
    for s in np.geomspace(1 / span, equation.constraints.rate, _PROBES):
        solve = equation.constraints.factorize_at(s).solve_unchecked
        shapes.append(solve(inertia @ solve(load)).real)
    V = np.linalg.qr(np.transpose(shapes))[0]
    return [term._replace(matrix=V.T @ (term.matrix @ V)) for term in equation.dynamics]
