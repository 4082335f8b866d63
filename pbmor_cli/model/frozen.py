"""Constant inputs ū as further parameters: under them the model is linear, with K − Σ ū_j N_j."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pbmor_cli.arrays import Array
from pbmor_cli.formula.affine import AffineMatrix, Term
from pbmor_cli.formula.scalar import symbol
from pbmor_cli.model.parameters import Parameter
from pbmor_cli.model.system import System


def frozen_inputs(box: Iterable[Sequence[float] | Array]) -> tuple[Parameter, ...]:
    """A parameter for each input's (low, high). The space keeps its name apart from the user's."""
    return tuple(Parameter(f"input {j}", float(x[0]), float(x[1])) for j, x in enumerate(box, 1))


def with_frozen_inputs(system: System, inputs: Sequence[Parameter]) -> System:
    """The new terms follow K's own, and share their matrices with N, which stays as it is."""
    if not inputs:
        return system
    pairs = zip(inputs, system.N, strict=True)
    frozen = (Term(-symbol(u.name) * h, A) for u, N_j in pairs for h, A in N_j.terms)
    K = AffineMatrix(system.K.shape, (*system.K.terms, *frozen))
    return replace(system, K=K, parameters=(*system.parameters, *inputs))
