"""The parametric bilinear system, and its projection."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pbmor_cli.arrays import Array, Matrix, adjoint, to_dense
from pbmor_cli.errors import SingularError
from pbmor_cli.formula.affine import AffineMatrix, point_text
from pbmor_cli.formula.arithmetic import canonical
from pbmor_cli.formula.interpolation import Interpolation
from pbmor_cli.model.channels import Channel, numbered
from pbmor_cli.model.fields import Field
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.parameters import Parameter, Sample, spanning_samples
from pbmor_cli.solvers import Factorization, Pencil
from pbmor_cli.solvers.batches import BatchSolver, DenseBatch

# The constant n × 1 members of a System, under their names in a config and in a reduced file.
VECTORS = ("source", "initial", "initial_velocity")
_ABSENT, _LINEAR = AffineMatrix((0, 1)), Nonlinear()
# A block of this many entries (2 MB) stays in the cache. Fewer rows would not repay their slicing.
_BLOCK_ENTRIES, _FEWEST_ROWS = 250_000, 2_000


@dataclass(frozen=True, eq=False)
class System:
    """K(s) x = Σ_j u_j N_j(s) x + B(s) u + source + nonlinear,  y = C(s) x + feedthrough(s) u.

    K and each N_j are n × n, B is n × m, C is p × n, and `feedthrough` is p × m. There is one N_j
    for each input. All can depend on the parameters, and one that is absent has no terms.

    `source`, `initial` and `initial_velocity` are n × 1 and free of s. They act in time only, and
    leave the transfer functions alone. x(t) is `initial` for all t ≤ 0 or, with `starts_steady`,
    the equilibrium under the input at t = 0.

    `nonlinear` is a function of x, x′ and u. A model that has one must be `linearized` before it
    has transfer functions or poles.

    `fields` are read from x like outputs, but are not rows of C. With a field, p can be 0.
    """

    K: AffineMatrix
    N: tuple[AffineMatrix, ...]
    B: AffineMatrix
    C: AffineMatrix
    feedthrough: AffineMatrix
    parameters: tuple[Parameter, ...] = ()
    structure: str = "general"
    solver: str = "auto"
    is_reduced: bool = False
    source: AffineMatrix = _ABSENT
    initial: AffineMatrix = _ABSENT
    initial_velocity: AffineMatrix = _ABSENT
    starts_steady: bool = False
    input_channels: tuple[Channel, ...] = ()
    output_channels: tuple[Channel, ...] = ()
    interpolations: tuple[Interpolation, ...] = ()  # of matrices between values of a parameter
    nonlinear: Nonlinear = _LINEAR
    fields: tuple[Field, ...] = ()
    # The node and direction of a superelement's first coordinates. Direction 0 is a scalar point.
    interface: tuple[tuple[int, int], ...] = ()
    # The states that are signals of a connected model. Their `initial` is only a guess.
    signals: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # What was left out takes its size from K, B and C.
        defaults: dict[str, object] = {
            name: AffineMatrix((self.order, 1)) for name in VECTORS if not getattr(self, name)
        }
        if len(self.input_channels) != self.inputs:
            defaults["input_channels"] = numbered("u", self.inputs)
        if len(self.output_channels) != self.outputs:
            defaults["output_channels"] = numbered("y", self.outputs)
        for name, value in defaults.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        # Cached solver data stays behind: a worker builds its own.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def order(self) -> int:
        return self.K.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    @property
    def is_bilinear(self) -> bool:
        return any(self.N)

    @property
    def is_linear(self) -> bool:
        return not (self.is_bilinear or self.nonlinear)

    @property
    def is_at_rest(self) -> bool:
        """Whether x starts from zero and only the inputs move it, as transfer functions assume."""
        return not (self.vectors or self.starts_steady)

    @property
    def has_names(self) -> bool:
        """Whether any input or output has a name or a unit of its own."""
        defaults = numbered("u", self.inputs), numbered("y", self.outputs)
        return (self.input_channels, self.output_channels) != defaults

    @property
    def vectors(self) -> dict[str, AffineMatrix]:
        """Those of `source`, `initial` and `initial_velocity` that the model has."""
        return {name: getattr(self, name) for name in VECTORS if getattr(self, name)}

    @property
    def operators(self) -> dict[str, AffineMatrix]:
        """Every operator, and the `vectors`, under its path in a reduced file."""
        bilinear = {f"N/{j}": N_j for j, N_j in enumerate(self.N)}
        ports = {"B": self.B, "C": self.C, "feedthrough": self.feedthrough}
        return {"K": self.K, **bilinear, **ports, **self.vectors}

    @cached_property
    def is_real(self) -> bool:
        """Whether every operator takes conjugate values at conjugate frequencies."""
        terms = [term for operator in self.operators.values() for term in operator.terms]
        if any(np.iscomplexobj(A) or not h.has_real_numbers for h, A in terms):
            return False
        # Real numbers alone do not rule out sqrt(mu) at a negative mu.
        samples = spanning_samples(self.parameters)
        values = {p.name: np.array([x[p.name] for x in samples], complex) for p in self.parameters}
        values["s"] = np.array([[0.3 + 0.7j], [0.3 - 0.7j]])
        with np.errstate(all="ignore"):
            pairs = [h.evaluate(values) * np.ones((2, 1)) for h, _ in terms]
            return not any((abs(a - b.conj()) > 1e-12 * abs(a)).any() for a, b in pairs)

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil(self.K.matrices, self.solver)

    @cached_property
    def batch(self) -> BatchSolver | None:
        """A solver for many points at once, where that pays."""
        return DenseBatch(self.K.matrices) if self.is_reduced else self.pencil.batch()

    def factorize(self, s: complex, sample: Sample) -> Factorization:
        """The factors of K(s, μ). Solve inside `naming_point`, as a solve can fail too."""
        with self.naming_point(s, sample):
            return self.pencil.factorize(self.K.weights(s, sample))

    @contextmanager
    def naming_point(self, s: complex, sample: Sample) -> Iterator[None]:
        """Restate a solver's SingularError with the point and a remedy."""
        try:
            yield
        except SingularError as error:
            if error.__cause__ is not None:
                raise
            raise self.singular_at(s, sample) from error

    def singular_at(self, s: complex, sample: Sample) -> SingularError:
        """The error for a K that is singular at this point, with the likely cause and a remedy."""
        advice = []
        if s == 0:
            advice.append(
                "A structure that is not held, or a body that loses no heat, has a pole there and "
                "no static response: start the band and the points above zero. `pbmor modes` "
                "lists the lowest poles."
            )
        if self.is_reduced:
            advice.append(
                "If the full model has no pole there, move or add interpolation points, "
                "set a `rank_tolerance`, or use `projection: merged`."
            )
        return SingularError(
            f"{'the reduced ' * self.is_reduced}K is singular at {point_text({'s': s, **sample})}. "
            + (" ".join(advice) or "Move the point off the model's poles.")
        )

    def project(self, V: Array, W: Array | None = None) -> "System":
        """The reduced system Wᴴ K V, Wᴴ N_j V, Wᴴ B, C V, Wᴴ source and Wᴴ f(V x). W defaults to V.

        The initial state and velocity become their least-squares coordinates in V, which are
        exact if V spans their terms.
        """
        V = np.ascontiguousarray(V)  # or each sparse product would copy it
        reduced = self.in_basis(V, V if W is None else W, partial(_coordinates, V))
        return replace(reduced, solver="auto", is_reduced=True)

    def in_basis(self, V: Matrix, W: Matrix, coordinates: Callable[[Matrix], Matrix]) -> "System":
        """The system in z, where x = V z, tested with W. `coordinates` gives the z of a start."""
        r, Wh = V.shape[1], canonical(adjoint(W))
        return replace(
            self,
            K=self.K.mapped((r, r), lambda A: _congruence(Wh, A, V)),
            N=tuple(N_j.mapped((r, r), lambda A: _congruence(Wh, A, V)) for N_j in self.N),
            B=self.B.mapped((r, self.inputs), lambda A: Wh @ A),
            C=self.C.mapped((self.outputs, r), lambda A: A @ V),
            source=self.source.mapped((r, 1), lambda A: Wh @ A),
            initial=self.initial.mapped((r, 1), coordinates),
            initial_velocity=self.initial_velocity.mapped((r, 1), coordinates),
            nonlinear=self.nonlinear.project(V, W),
            fields=tuple(field.project(V) for field in self.fields),
            interface=(),
            signals=(),
        )

    def with_outputs(self, C: AffineMatrix, channels: tuple[Channel, ...] = ()) -> "System":
        """With C x in place of its outputs, and no feedthrough."""
        feedthrough = AffineMatrix((C.shape[0], self.inputs))
        return replace(self, C=C, feedthrough=feedthrough, output_channels=channels)


def _coordinates(V: Array, x: Matrix) -> Array:
    # The columns of a balancing basis differ in length by many orders of magnitude.
    lengths = np.linalg.norm(V, axis=0)
    return np.linalg.lstsq(V / lengths, to_dense(x), rcond=None)[0] / lengths[:, None]


def _congruence(Wh: Matrix, A: Matrix, V: Matrix) -> Matrix:
    """Wᴴ A V. A dense V goes by blocks of rows, so that A V never leaves the cache."""
    if not isinstance(V, np.ndarray):
        return Wh @ A @ V
    step = max(_BLOCK_ENTRIES // max(V.shape[1], 1), _FEWEST_ROWS)
    blocks = (slice(start, start + step) for start in range(0, len(V), step))
    return reduce(np.add, (Wh[:, rows] @ (A[rows] @ V) for rows in blocks))
