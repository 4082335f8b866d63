"""The tables of the Radau IIA methods, as C.

With the Lagrange polynomials ℓ_j of the nodes c_i, the Runge-Kutta matrix is a_ij = ∫₀^c_i ℓ_j.
For an even number of stages, its eigenvalues all come in conjugate pairs.
"""

import numpy as np

from pbmor_cli.arrays import Array
from pbmor_cli.export.c_syntax import c_array
from pbmor_cli.simulation.radau import radau_nodes


def radau_tables(stages: int, prefix: str) -> str:
    nodes = radau_nodes(stages)
    lagrange = np.linalg.inv(np.vander(nodes)).T
    integral = np.array([np.polyval(np.polyint(polynomial), nodes) for polynomial in lagrange]).T
    eigenvalues, right = np.linalg.eig(integral)
    upper = eigenvalues.imag > 0

    def parts(numbers: Array) -> Array:
        return np.stack([numbers.real, numbers.imag], axis=-1)[upper]

    def table(name: str, values: Array) -> str:
        shape = "".join(f"[{size}]" for size in values.shape)
        return c_array(f"static const double {prefix}_{name}{shape}", values)

    return "\n".join(
        [
            table("nodes", nodes),
            table("integral", integral),
            table("derivative", np.linalg.inv(integral)),
            table("eigenvalues", parts(eigenvalues)),
            table("right_vectors", parts(right.T)),
            table("left_vectors", parts(np.linalg.inv(right))),
            f"#if {prefix.upper()}_DELAYS",
            table("lagrange", lagrange),
            "#endif",
        ]
    )
