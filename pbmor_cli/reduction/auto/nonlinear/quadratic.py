"""A projected term whose quadratic summands are tensors, as the training evaluates it.

Such a summand's Jacobian is affine in z = (x, x′, u): J = J₀ + T z, and f = f₀ + (J₀ + J) z / 2. So
one product gives both, and T takes r sparse Jacobians of the full model, whatever its rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.formula.scalar import ONE, Scalar
from pbmor_cli.model.nonlinear import Nonlinear, Point, Samples, Summand

# Up to this many entries in the products of all rows, they are formed as they stand.
_DENSE_PRODUCTS = 3e7


def is_quadratic(summand: Summand) -> bool:
    """Whether it has at most that degree, and its parameters only in the coefficient."""
    return summand.degree in (0, 1, 2) and summand.g.variables <= summand.names.keys()


class Quadratic(NamedTuple):
    """`sizes` are those of the parts of z. `T` is (z, r · z), and `slope` is J₀."""

    coefficient: Scalar
    sizes: dict[str, int]
    constant: Array
    slope: Array
    T: Array

    def parts(self, point: Point, sample: Samples) -> tuple[Array, Array, Array]:
        """The coefficient (R, 1), z (R, size) and T z (R, r, size)."""
        z = np.hstack([point[name] for name in self.sizes])
        factor = np.asarray(self.coefficient.evaluate(sample))[..., None]
        return factor, z, (z @ self.T).reshape(len(z), *self.slope.shape)


def projected_quadratic(summand: Summand, V: Array, W: Array, inputs: int) -> Quadratic:
    alone = Nonlinear((replace(summand, coefficient=ONE),))
    names = sorted(alone.variables) or ["u"]  # A constant has a Jacobian of zeros by these.
    bases = {name: np.eye(inputs) if name == "u" else V for name in names}
    sizes = {name: basis.shape[1] for name, basis in bases.items()}
    if is_dense := summand.rows * V.shape[1] ** 2 <= _DENSE_PRODUCTS:
        alone, bases = alone.project(V, W), {name: np.eye(size) for name, size in sizes.items()}
    zero = {name: np.zeros(len(basis)) for name, basis in bases.items()}

    def jacobian(point: Point) -> Array:
        found = (alone.dense_jacobians if is_dense else alone.jacobians)(point, {})
        found = found or {"u": np.zeros((alone.summands[0].F.shape[0], inputs))}
        images = np.hstack([found[name] @ basis for name, basis in bases.items()])
        return images if is_dense else W.T @ images

    slope, constant = jacobian(zero), alone.value(zero, {})
    T = [jacobian(zero | {name: v}) - slope for name, basis in bases.items() for v in basis.T]
    constant = constant if is_dense else constant @ W
    return Quadratic(summand.coefficient, sizes, constant, slope, np.reshape(T, (len(T), -1)))


@dataclass(frozen=True, eq=False)
class TrainingTerm(Nonlinear):
    """The `summands` and the `quadratics`, at R points. It has values and dense Jacobians only."""

    quadratics: tuple[Quadratic, ...] = ()

    @cached_property
    def _others(self) -> Nonlinear:
        return Nonlinear(self.summands)

    def value(self, point: Point, sample: Samples) -> Array:
        total = self._others.value(point, sample) if self.summands else np.zeros(1)
        for each in self.quadratics:
            factor, z, change = each.parts(point, sample)
            square = (change @ z[..., None])[..., 0] / 2
            total = total + factor * (each.constant + z @ each.slope.T + square)
        return total

    def dense_jacobians(self, point: Point, sample: Samples) -> dict[str, Array]:
        found = self._others.dense_jacobians(point, sample)
        for each in self.quadratics:
            factor, _, change = each.parts(point, sample)
            ends = np.cumsum(list(each.sizes.values()))[:-1]
            blocks = np.split(factor[..., None] * (each.slope + change), ends, axis=2)
            for name, J in zip(each.sizes, blocks, strict=True):
                found[name] = found.get(name, 0) + J
        return found
