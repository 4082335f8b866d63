"""The nonlinear term against the same formulas in NumPy, and their difference quotients."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from pbmor_cli.config import config_from_mapping
from pbmor_cli.errors import InputError
from pbmor_cli.model.digest import digest
from pbmor_cli.model.nonlinear import Nonlinear
from pbmor_cli.model.polynomial_terms import compressed

n, rng = 7, np.random.default_rng(0)
A, H = rng.standard_normal((n, n)), sp.random_array((n, n * n), density=0.2, rng=rng).toarray()
T = sp.random_array((n, n**3), density=0.02, rng=rng).toarray()
D = np.eye(n - 1, n) - np.eye(n - 1, n, 1)
b, c = rng.uniform(1, 2, (2, n))
MATRICES = {"A": A, "H": H, "T": T, "D": D, "b": b[:, None], "c": c[:, None], "P": abs(D) / 2}
KNOTS, VALUES = [-1, 0.2, 0.5], [3, 1, 2]


def system(formula, matrices=MATRICES, size=n, model=None, **sections):
    keys = {"M": f"eye({size})", "K": f"eye({size})", "B": f"ones({size}, 2)"}
    keys |= {"structure": "second-order", "Cp": f"ones(1, {size})", "nonlinear": formula}
    document = {"parameters": {"mu": [1, 2]}, "model": keys | (model or {}), **sections}
    return config_from_mapping(document, matrices).system


def table(x):
    return np.interp(x, KNOTS, VALUES)


FORMULAS = {
    "-x**3": lambda x, v, u, mu: -(x**3),
    "mu*A @ (x**4 - 2**4) - b": lambda x, v, u, mu: mu * A @ (x**4 - 16) - b,
    "D.T @ (exp(mu*(D @ x)) - 1)": lambda x, v, u, mu: D.T @ (np.exp(mu * D @ x) - 1),
    "b*c*x_dot*abs(x_dot)/(2 + x*x)": lambda x, v, u, mu: b * c * v * abs(v) / (2 + x * x),
    "max(x - b/c, 0)**1.5 + min(x, u[2])": lambda x, v, u, mu: (
        np.maximum(x - b / c, 0) ** 1.5 + np.minimum(x, u[1])
    ),
    "x[5]*u[1]*(A @ sin(x))": lambda x, v, u, mu: x[4] * u[0] * (A @ np.sin(x)),
    "b*tanh(c.T @ x - u[end])": lambda x, v, u, mu: b * np.tanh(c @ x - u[1]),
    "A @ x**2 + x[1]**2 + 3": lambda x, v, u, mu: A @ x**2 + x[0] ** 2 + 3,
    "-A @ H @ kron(x, x)": lambda x, v, u, mu: -A @ H @ np.kron(x, x),
    "H @ kron(A @ x + mu*b, x_dot)": lambda x, v, u, mu: H @ np.kron(A @ x + mu * b, v),
    "T @ kron(x, kron(x, x))": lambda x, v, u, mu: T @ np.kron(x, np.kron(x, x)),
    "H[:, 1:14] @ (2*kron(u, x))": lambda x, v, u, mu: 2 * H[:, :14] @ np.kron(u, x),
    f"D.T @ ((P @ table(x, {KNOTS}, {VALUES}))*(D @ x))": lambda x, v, u, mu: (
        D.T @ (abs(D) / 2 @ table(x) * (D @ x))
    ),
    f"table(b - 1.2, {KNOTS}, {VALUES})*x**2": lambda x, v, u, mu: table(b - 1.2) * x**2,
    "sin(A @ cos(D.T @ (D @ x)**2))": lambda x, v, u, mu: np.sin(A @ np.cos(D.T @ (D @ x) ** 2)),
    "vstack(x[2:end]**2, 1)*x": lambda x, v, u, mu: np.append(x[1:] ** 2, 1) * x,
    "exp(-mu*b)*x**2/(c + mu)": lambda x, v, u, mu: np.exp(-mu * b) * x**2 / (c + mu),
    "b**x*abs(mu - 3) + ones(rows(x), 1)": lambda x, v, u, mu: b**x * abs(mu - 3) + 1,
    "(A @ (x - 2))**2*(x + mu*b)": lambda x, v, u, mu: (A @ (x - 2)) ** 2 * (x + mu * b),
    "(A @ step(x))*x": lambda x, v, u, mu: (A @ (x >= 0)) * x,
}


def random_point(*shape, size=n):
    draw = np.random.default_rng(1).standard_normal
    return {"x": draw((*shape, size)), "x_dot": draw((*shape, size)), "u": draw((*shape, 2))}


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_and_jacobians(formula):
    term, exact = pickle.loads(pickle.dumps(system(formula).nonlinear)), FORMULAS[formula]
    points, mus = random_point(3), np.array([1.0, 1.3, 2.0])
    values, dense = term.value(points, {"mu": mus}), term.dense_jacobians(points, {"mu": mus})
    for i, mu in enumerate(mus):
        point = {name: each[i] for name, each in points.items()}
        np.testing.assert_allclose(values[i], exact(*point.values(), mu), rtol=1e-12, atol=1e-12)
        sparse = term.jacobians(point, {"mu": mu})
        for name, x in point.items():
            ahead, behind = (
                np.array([exact(*(point | {name: x + h * e}).values(), mu) for e in np.eye(len(x))])
                for h in (1e-6, -1e-6)
            )
            quotients = (ahead - behind).T / 2e-6
            if name not in term.variables:
                assert not quotients.any()
                continue
            np.testing.assert_allclose(sparse[name].toarray(), quotients, rtol=1e-6, atol=1e-6)
            batched = np.broadcast_to(dense[name], (3, *quotients.shape))[i]
            np.testing.assert_allclose(batched, quotients, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("formula", FORMULAS)
def test_projection_and_compression(formula):
    V, W = np.random.default_rng(2).standard_normal((2, n, 3))
    term, point = system(formula).project(V, W).nonlinear, random_point(size=3)
    exact = W.T @ FORMULAS[formula](V @ point["x"], V @ point["x_dot"], point["u"], 1.5)
    parts = tuple(part for each in term.summands for part in compressed(each) or [each])
    for each in term, Nonlinear(parts):
        np.testing.assert_allclose(each.value(point, {"mu": 1.5}), exact, rtol=1e-11, atol=1e-11)


def test_each_term_of_the_formula_is_a_summand():
    formula = "-2*D.T @ ((P @ x)*(D @ x)) - 3*mu*(x**4 - 16) + exp(x) - 1"
    summands = system(formula).nonlinear.summands
    assert [(s.coefficient.text, s.g.text, s.rows, s.degree) for s in summands] == [
        ("-2", "_z1*_z2", 6, 2),
        ("-3*mu", "-16 + _z1**4", 7, 4),
        ("1", "-1 + exp(_z1)", 7, None),
    ]
    quadratic = Nonlinear(summands).project(np.ones((n, 4))).summands[0]
    assert [each.rows for each in compressed(quadratic)] == [10]
    assert compressed(quadratic, most_rows=9) is None


def test_restriction_to_rows():
    (summand,) = system("A @ (sin(x + b)*x[2])").nonlinear.summands
    point, rows, weights = random_point(), np.array([4, 1]), np.array([2.0, 3.0])
    g = (np.sin(point["x"] + b) * point["x"][1])[rows]
    weighted = summand.restricted(rows, weights).value(point, {})
    np.testing.assert_allclose(weighted, A[:, rows] @ (weights * g))
    np.testing.assert_allclose(summand.restricted(rows, F=H[:, :2]).value(point, {}), H[:, :2] @ g)


def test_definitions_and_lists_can_use_the_state():
    definitions = {"gap": "x[1] - x[2]", "force": "mu*gap**3", "loads": ["-force", "force", 0]}
    document = {
        "parameters": {"mu": [1, 2]},
        "matrices": definitions,
        "model": {"K": "s*eye(3)", "B": "ones(3, 1)", "C": "ones(1, 3)", "nonlinear": "loads"},
    }
    term = config_from_mapping(document).system.nonlinear
    assert term.value({"x": np.array([3.0, 1, 0])}, {"mu": 2}).tolist() == [-16, 16, 0]


def test_no_square_array_is_formed():
    size = 9_000
    rows = np.arange(size)
    matrices = {"H": sp.csr_array((np.ones(size), (rows, rows * size + 3)), (size, size**2))}
    tracemalloc.start()
    term = system(f"eye({size}) @ H @ kron(x, x) + x*x[1]", matrices, size).nonlinear
    jacobian = term.jacobians({"x": np.ones(size)}, {})["x"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert jacobian.sum() == 4 * size
    assert peak < size**2 / 4


def test_the_digest_sees_every_part():
    formulas = [0, "x**3", "x**2", "2*x**3", "x_dot**3", "A @ x**3", "(A @ x)**3", "max(x, 300)"]
    digests = [digest(system(formula)) for formula in [*formulas, "max(x, 301)", "min(x, 300)"]]
    for i, first in enumerate(digests):
        for second in digests[:i]:
            assert first.sha256 != second.sha256
            assert not first.is_within_rounding(second)
    assert digests[-1].is_within_rounding(digest(system("min(x, 300.00000000000006)")))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("D @ x**2", "this is 6 × 1, but the model has 7 states"),
        ("x[1]**2", r"unit\(7, i\)"),
        ("x*(D @ x)", r"shapes do not fit `\*`: x is 7 × 1"),
        ("D.T @ x", "A transpose"),
        ("A*x", "Write `@`"),
        ("x @ x", "constant matrix on its left"),
        ("diag(x) @ x", r"Write v \* w"),
        ("x*(x.T @ x)", "ones"),
        ("x[8]*x", "there is no row 8"),
        ("x[x[1]]", "an index cannot depend"),
        ("s*x**2", "cannot depend on s"),
        ("sin(t)*x", "cannot depend on t"),
        ("1i*x**2", "must be real"),
        ("x/0", "not finite"),
        ("x**2/(b - b)", "NaN or infinite"),
        ("x**1e9", "the power"),
        ("max(x)", "wrong number of arguments"),
        ("table(x, [1, 1], [2, 3])", "must increase"),
        ("table(x, [1, 2], [2, 3, 4])", "one length"),
        ("table(x, [1, mu], [2, 3])", "real constants"),
        ("__import__(x)", "unknown function"),
        ("x.__class__", "unexpected"),
        ("x*(ones(1, 49) @ sin(kron(x, x)))", "a state of its own"),
        (True, "expected a number or a formula"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=f"model.nonlinear: .*{message}"):
        system(formula)


def test_the_state_belongs_to_this_key_alone():
    with pytest.raises(InputError, match=r"model\.K: .*belongs in model\.nonlinear only"):
        system("x**2", model={"K": "diag(x)"})
    with pytest.raises(InputError, match="only a real model"):
        system("x**2", model={"K": "1i*A"})
    with pytest.raises(InputError, match="velocity of a second-order model"):
        system("x_dot**2", model={"M": 0})
    own = {"constants": {"x": 2}, "model": {"K": "x*A"}}
    assert system(0, **own).K
    with pytest.raises(InputError, match="'x' is one of your names"):
        system("x*b", **own)
