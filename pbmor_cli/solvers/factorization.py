"""Solves that are checked: refined when inexact, redone with pivoting, or refused as singular.

With r = b − K x, the backward error max_i |r_i| / (|K| |x|)_i is the relative change in the
entries of K that makes x exact. A step of iterative refinement is x ← x + K⁻¹ r.
"""

from collections.abc import Callable

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.errors import InputError, NumericalError, SingularError
from pbmor_cli.solvers.assembled import Assembled, singular
from pbmor_cli.solvers.backend import Backend

# Backward errors: refinement aims for the first, and a solution past the second is rejected.
AIM = 2e-14
ACCEPTED = 2e-13
# Factors that do not pivot fully must also get the small entries of x this nearly right.
_ACCEPTED_BY_ENTRIES = 1e-11
_REFINEMENTS = 8
# K is singular if a relative change of this size in its entries makes it so.
_SINGULAR = 1e-15
# That test costs two solves, so it waits for a small pivot or a solution that has grown large.
SUSPECT_PIVOT = 1e-5
SUSPECT_GROWTH = 1e9


class Factorization:
    """The factors of one K(w). Dropping it frees them."""

    def __init__(self, K: Assembled, backend: Backend, fallback: Backend | None) -> None:
        self._K, self._fallback = K, fallback
        self._dtype, self._n = K.matrix.dtype, K.n
        self._pivoted = backend.pivots_fully
        self._tested = False
        try:
            self._factors = backend.factorize(K)
        except SingularError:
            if backend.pivots_fully:
                raise
            self._fall_back()
        if not self._factors.smallest_pivot > SUSPECT_PIVOT:
            x = self._trial_solution()
            if np.abs(x).max() > SUSPECT_GROWTH:
                self._refuse_if_singular(x)

    @property
    def norm(self) -> float:
        """At least ‖K‖∞."""
        return self._K.norm

    @np.errstate(all="ignore")
    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """The x of K x = rhs, or of Kᴴ x = rhs. `rhs` is (n,) or (n, k), real or complex."""
        return self._solve_any(self._checked, np.asarray(rhs), adjoint)

    def solve_unchecked(self, rhs: Array, adjoint: bool = False) -> Array:
        """K⁻¹ rhs straight from the factors, for a caller that corrects its own defect."""
        if rhs.dtype is self._dtype and rhs.size and len(rhs) == self._n and not adjoint:
            return self._factors.solve(rhs, False)
        return self._solve_any(self._factors.solve, rhs, adjoint)

    def _solve_any(self, solve: Callable[[Array, bool], Array], rhs: Array, adjoint: bool) -> Array:
        """Extend a solve with K or Kᵀ in the factors' own arithmetic to any right-hand side."""
        if rhs.ndim not in (1, 2) or len(rhs) != self._n:
            raise InputError(f"a right-hand side of shape {rhs.shape} needs {self._n} rows.")
        if not rhs.size:
            return np.zeros(rhs.shape, np.result_type(self._dtype, rhs))
        if self._dtype.kind == "c":
            rhs = rhs.astype(complex, copy=False)
            return solve(rhs.conj(), True).conj() if adjoint else solve(rhs, False)
        if rhs.dtype.kind != "c":
            return solve(rhs.astype(float, copy=False), adjoint)
        parts = np.ascontiguousarray(rhs, complex).reshape(self._n, -1).view(float)
        return np.ascontiguousarray(solve(parts, adjoint)).view(complex).reshape(rhs.shape)

    def _checked(self, rhs: Array, transposed: bool) -> Array:
        x = self._accurate(rhs, transposed)
        if not self._tested and self._K.norm * _norm(x) > SUSPECT_GROWTH * _norm(rhs):
            self._refuse_if_singular(self._trial_solution())
        return x

    def _accurate(self, rhs: Array, transposed: bool) -> Array:
        """A solution with a small backward error."""
        K, factors, pivoted = self._K, self._factors, self._pivoted
        x = factors.solve(rhs, transposed)
        last_by_entries = last_by_rows = np.inf
        for step in range(_REFINEMENTS + 1):
            residual, sizes = K.residual(x, rhs, transposed), np.abs(x)
            if K.is_plainly_within(AIM, sizes, residual):
                return x
            by_entries, by_rows = K.errors(sizes, residual, transposed)
            # An entry that should be exactly zero can keep the first error near one for ever.
            gaining = AIM < by_entries < last_by_entries / 2 or AIM < by_rows < last_by_rows / 2
            if not gaining or step == _REFINEMENTS:
                break
            last_by_entries, last_by_rows = by_entries, by_rows
            x += factors.solve(residual, transposed)
        if by_rows <= ACCEPTED and (pivoted or by_entries <= _ACCEPTED_BY_ENTRIES):
            return x
        if not np.isfinite(rhs).all():
            raise NumericalError("a right-hand side is not finite")
        if factors is self._factors:  # or another thread has fallen back meanwhile
            self._fall_back()
        return self._accurate(rhs, transposed)

    def _fall_back(self) -> None:
        if self._fallback is None:
            raise singular()
        self._factors = self._fallback.factorize(self._K)
        self._fallback, self._pivoted = None, True

    def _trial_solution(self) -> Array:
        """K⁻¹ of a fixed random vector scaled like the rows. A null vector would dominate it."""
        trial = np.random.default_rng(0).uniform(-0.5, 1.0, self._n) * self._K.row_sizes()
        return self._accurate(trial.astype(self._dtype), False)

    def _refuse_if_singular(self, x: Array) -> None:
        """Find the left vector that goes with x, and see whether yᵀ K x is only rounding.

        With exact solves the ratio is at least 1 / ‖ |K⁻¹| |K| ‖ in a norm weighted by x, so bad
        scaling of rows or columns does not lower it.
        """
        K = self._K
        weights = K.magnitude.T @ (1 / K.row_sizes())
        y = self._accurate(weights * np.sign(x).conj(), True)
        if not K.cancellation(x, y) > _SINGULAR:
            raise singular()
        self._tested = True


class IterativeSolver(Factorization):
    """The same calls, for a back end that iterates until its own residual passes."""

    def __init__(self, K: Assembled, backend: Backend) -> None:
        super().__init__(K, backend, fallback=None)

    def _accurate(self, rhs: Array, transposed: bool) -> Array:
        if not np.isfinite(rhs).all():
            raise NumericalError("a right-hand side is not finite")
        return self._factors.solve(rhs, transposed)


def _norm(vectors: Array) -> float:
    flat = vectors.ravel("K")
    return float(np.vdot(flat, flat).real) ** 0.5
