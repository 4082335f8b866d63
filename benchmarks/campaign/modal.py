"""A model without delays in modal coordinates, where both responses have closed forms.

For the first-order form E x' = A x + f and a shift σ, let S = (σE − A)⁻¹. An eigenvalue μ of S E
belongs to the pole λ = σ − 1/μ. With the right and left eigenvectors V and W of the finite poles,

    z' = λ z + W S f / μ,    x = V z + (I − V W) S f.

The last term is the instant response of a descriptor system, of any index, whose output holds no
derivative of the input.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sl

from benchmarks.campaign.model import Model, Operator, Sample

# Rounding moves the μ = 0 of a constraint of index 2 to about 1e-8/σ, so a pole beyond this
# multiple of σ counts as infinite.
INFINITE_POLE = 1e6


@dataclass(frozen=True)
class Modal:
    """z' = poles z + B [u, 1] and y = C z + D [u, 1]. The last column is that of the source."""

    poles: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    V: np.ndarray
    W: np.ndarray
    loads: np.ndarray  # takes a load on the equations to its part of z'
    N: list[np.ndarray]  # of the first-order form
    initial: np.ndarray

    def G1(self, omega: np.ndarray) -> np.ndarray:
        """Frequencies × outputs × inputs."""
        residues = self.C.T[:, :, None] * self.B[:, None, :-1]
        return np.tensordot(self._resolvent(omega), residues, 1) + self.D[:, :-1]

    def G2(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """First × second frequencies × outputs × columns, without the columns of a zero N_j."""
        X = np.tensordot(self.V, self._resolvent(first)[:, :, None] * self.B[:, :-1], (1, 1))
        Y = np.tensordot(self.C * self._resolvent(second)[:, None, :], self.loads, 1)
        blocks = [np.tensordot(Y, np.tensordot(N, X, 1), 1) for N in self.N]
        return np.concatenate(blocks, axis=3).transpose(2, 0, 1, 3)

    def _resolvent(self, omega: np.ndarray) -> np.ndarray:
        return 1 / (1j * omega[:, None] - self.poles)


def decompose(model: Model, sample: Sample, held: Sequence[float], shift: float) -> Modal:
    """The modal form with the inputs in the bilinear terms held constant."""
    n, degree = model.order, model.K.degree(sample)
    K = model.K.powers(sample, degree)

    def of_states(operator: Operator) -> np.ndarray:
        # The states are x, x'/σ, …, which have like sizes.
        matrices = operator.powers(sample, degree - 1)
        return np.hstack([shift**k * matrix for k, matrix in enumerate(matrices)])

    def in_last_rows(matrix: np.ndarray) -> np.ndarray:
        return np.vstack([np.zeros(((degree - 1) * n, matrix.shape[1])), matrix])

    E = sl.block_diag(np.eye((degree - 1) * n), shift ** (degree - 1) * K[degree])
    A = shift * np.eye(degree * n, k=n)
    A[-n:] = -np.hstack([shift**k * K[k] for k in range(degree)])
    N = {j: in_last_rows(of_states(model.N[j])) for j in np.flatnonzero(model.bilinear)}
    A += sum(held[j] * N[j] for j in N)
    B = in_last_rows(np.hstack([model.B.powers(sample, 0)[0], model.source.at(0, sample)]))
    C = of_states(model.C)
    D = np.pad(model.feedthrough.powers(sample, 0)[0], ((0, 0), (0, 1)))

    S = np.linalg.inv(shift * E - A)
    mu, V, W = _finite_modes(E, shift * E - A, S, 1 / (INFINITE_POLE * shift))
    if len(mu) < len(E):
        D = D + (C @ (S @ B - V @ (W @ (S @ B)))).real
    loads = W @ S / mu[:, None]
    initial = W[:, :n] @ model.initial.at(0, sample)[:, 0]
    return Modal(shift - 1 / mu, loads @ B, C @ V, D, V, W, loads, list(N.values()), initial)


def _finite_modes(
    E: np.ndarray, shifted: np.ndarray, S: np.ndarray, smallest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues of S E above `smallest`, with V and W such that W V = I."""
    if np.array_equal(E, E.T) and np.array_equal(shifted, shifted.T):
        try:
            mu, V = sl.eigh(E, shifted)
        except sl.LinAlgError:
            pass  # not definite
        else:
            finite = abs(mu) > smallest
            return mu[finite], V[:, finite], V[:, finite].T @ shifted
    mu, left, V = sl.eig(S @ E, left=True)
    finite = abs(mu) > smallest
    V, W = V[:, finite], left[:, finite].conj().T
    return mu[finite], V, np.linalg.solve(W @ V, W)
