"""Poles that a projection has put in the right half-plane, and their removal.

A two-sided projection can leave a spurious unstable pole with a zero beside it, which the band
hardly sees. For K = s E − A with the right and left eigenvectors x and y, the vectors v with
yᴴ E v = 0 and w with wᴴ E x = 0 span the other modes. Projecting onto them deflates the pole.

A descriptor system's poles at infinity come out of a projection as finite, huge, and on either
side. Taking the mode's part out of E or M puts such a pole back, and keeps its static gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from pbmor_cli.arrays import Array, adjoint
from pbmor_cli.dense.pencil import DensePencil, polynomial_degree
from pbmor_cli.dense.transfer import DenseModel
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import Scalar
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.time_form import polynomial
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.thresholds import INFINITE_POLE

# The diagonalisation puts an undamped pole this far off the axis, relative to its size.
UNDAMPED = 1e-8
# It puts a pole at zero this far from there, relative to the shift: a double one moves by √ε.
_RIGID = 1e-6
# The residual of a mode that is the full model's own is below this share of its growth.
_OWN = 1e-2


class Projection(NamedTuple):
    """A model with the bases that give it from a larger one."""

    model: DenseModel
    V: Array
    W: Array


def unstable_modes(problem: Problem, model: DenseModel, sample: Sample | None = None) -> Array:
    """The numbers of the growing modes, by default at the centre. With delays none is known."""
    pencil = model.pencil(sample or problem.centre)
    poles = _poles(pencil)
    fastest = problem.instant or INFINITE_POLE * pencil.shift
    finite = (abs(poles) > max(_RIGID * pencil.shift, problem.rigid)) & (abs(poles) < fastest)
    return np.flatnonzero(finite & (poles.real > UNDAMPED * abs(poles)))


def deflated(problem: Problem, model: DenseModel) -> Projection:
    """A first-order model without its growing modes. Any other comes back as it is."""
    system, identity = model.system, np.eye(model.order)
    # Deflation would take the initial state out of the basis.
    possible = polynomial_degree(system.K) == 1 and not system.initial
    modes = unstable_modes(problem, model) if possible else np.empty(0, int)
    if not 0 < len(modes) < model.order:
        return Projection(model, identity, identity)
    pencil = model.pencil(problem.centre)
    Ex, Ey = _mass_images(pencil, modes, problem.is_real)
    V, W = (la.qr(images)[0][:, len(modes) :] for images in (Ey, Ex))
    return Projection(DenseModel(system.project(V, W), model.shift), V, W)


def stable_part(problem: Problem, surrogate: Surrogate) -> Projection:
    """The surrogate as it is simulated: without growing modes, unless they are the model's own."""
    basis, identity = surrogate.basis, np.eye(surrogate.order)
    if basis.is_exact or basis.scaling.is_symmetric or has_own_unstable_poles(problem, surrogate):
        return Projection(surrogate.model, identity, identity)
    return deflated(problem, surrogate.model)


def has_own_unstable_poles(
    problem: Problem, surrogate: Surrogate, sample: Sample | None = None
) -> bool:
    """Whether the surrogate has a growing mode that is also the full model's."""
    if problem.original.nonlinear:  # K alone says nothing, so its equilibria were examined.
        return problem.grows
    basis, sample = surrogate.basis, sample or problem.centre
    modes = unstable_modes(problem, surrogate.model, sample)
    if basis.is_exact or not len(modes):
        return bool(len(modes))
    # K(λ) x = 0 for a pole λ of the full model, so its residual is small beside K′(λ) x λ.
    pencil, K = surrogate.model.pencil(sample), problem.system.K
    assert pencil.spectrum is not None
    rows, slope = basis.scaling.rows[:, None], K.derivative("s")
    vectors = pencil.spectrum.right.T.take(modes, axis=0, mode="wrap")
    for pole, x in zip(_poles(pencil)[modes], vectors, strict=True):
        state = basis.right(x[:, None])
        residual, motion = (rows * A.apply(A.weights(pole, sample), state) for A in (K, slope))
        if np.linalg.norm(residual) < _OWN * pole.real * np.linalg.norm(motion):
            return True
    return False


def with_infinite_poles(problem: Problem, model: DenseModel) -> DenseModel:
    """The model without the capacity or the mass that matters only far above the band."""
    system, K = model.system, polynomial(model.system.K)
    if problem.instant is None or K is None:
        return model
    degree, sample = len(K) - 1, problem.centre
    try:
        T = np.linalg.solve(system.K.stack(model.shift, sample), K[-1].stack(0.0, sample))
        T *= problem.instant**degree
        output = "complex" if np.iscomplexobj(T) else "real"
        # Schur vectors, since the eigenvalues near zero can have a Jordan chain.
        (_, X, count), (_, Y, _) = (la.schur(A, output, sort="iuc") for A in (T, adjoint(T)))
        X, Yh = X[:, :count], adjoint(Y[:, :count])
        rest = np.eye(len(T)) - X @ np.linalg.solve(Yh @ X, Yh)
    except np.linalg.LinAlgError:
        return model

    def is_leading(h: Scalar) -> bool:
        return "s" in (h.derivative("s") if degree > 1 else h).variables

    terms = tuple(Term(h, A @ rest if is_leading(h) else A) for h, A in system.K.terms)
    changed = replace(system, K=AffineMatrix(system.K.shape, terms))
    return DenseModel(changed, model.shift) if 0 < count < len(T) else model


@np.errstate(all="ignore")
def _poles(pencil: DensePencil) -> Array:
    """In the order of the spectrum's columns. Those at infinity are NaN or huge."""
    if pencil.spectrum is None:
        return np.empty(0, complex)
    return pencil.shift * (1 + 1 / pencil.spectrum.values.ravel().astype(complex))


def _mass_images(pencil: DensePencil, modes: Array, real: bool) -> tuple[Array, Array]:
    """Bases of E x and Eᴴ y over some modes."""
    assert pencil.spectrum is not None
    assert pencil.taylor is not None
    x, y, E = (
        pencil.spectrum.right[:, modes],
        adjoint(pencil.spectrum.left[modes]),
        pencil.taylor[1],
    )
    return _real_span(E @ x, real), _real_span(adjoint(E) @ y, real)


def _real_span(vectors: Array, real: bool) -> Array:
    """An orthonormal basis, which is real if the vectors come in conjugate pairs."""
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    parts = np.hstack([vectors.real, vectors.imag]) if real else vectors
    return np.linalg.svd(parts, full_matrices=False)[0][:, : vectors.shape[1]]
