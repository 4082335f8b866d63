"""The random models. A seed fixes the family, the model and the settings of its reduction.

Every model dissipates energy for all its parameter values and inputs, or has a delayed term too
weak to undo that, and so is stable. The bands end before a distant response is lost in rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
import scipy.linalg as sl
from numpy.random import Generator

from benchmarks.campaign.case import Case
from benchmarks.campaign.transient import own_run

IN_FREQUENCY = ("bare", "bare", "G1", "channels")
ANY_FORM = (*IN_FREQUENCY, "time", "absolute")


def symmetric(rng: Generator) -> Case:
    return _ask(rng, _network(rng, _size(rng)), ANY_FORM)


def unsymmetric(rng: Generator) -> Case:
    return _ask(rng, _network(rng, _size(rng), flow=True), ANY_FORM)


def collocated(rng: Generator) -> Case:
    """A structure measured where it is driven, so that an antiresonance follows each resonance."""
    return _ask(rng, _structure(rng, collocated=True), (*IN_FREQUENCY, "G1", "time"))


def noncollocated(rng: Generator) -> Case:
    return _ask(rng, _structure(rng, collocated=False), (*IN_FREQUENCY, "G1", "time"))


def descriptor(rng: Generator) -> Case:
    """A network with nodes that store nothing, floating capacitors, or tied nodes (index 2)."""
    case = _network(rng, n := _size(rng), flow=rng.random() < 0.3)
    E, A, B, C = (case.terms[key][0][1] for key in "EABC")
    # The first node lies at an input, which then has an instant response.
    nodes = np.unique([B[:, 0].argmax(), *rng.choice(n, n // 5)])
    pairs = np.eye(n)[:, nodes[:-1:2]] - np.eye(n)[:, nodes[1::2]]
    kind = rng.choice(["empty", "floating", "tied"])
    if kind == "tied":
        ties = pairs[:, :4]
        k = ties.shape[1]
        E, A = np.pad(E, (0, k)), np.block([[A, ties], [ties.T, np.zeros((k, k))]])
        B, C = np.pad(B, ((0, k), (0, 0))), np.pad(C, ((0, 0), (0, k)))
    else:
        capacity = E.diagonal().mean()
        E[nodes, nodes] = 0
        if kind == "floating":
            E += capacity * pairs @ pairs.T
    case.terms = {key: [("1", matrix)] for key, matrix in zip("EABC", (E, A, B, C), strict=True)}
    return _ask(rng, case, ANY_FORM)


def film(rng: Generator) -> Case:
    """A thermal network whose last input is the film coefficient of a part of its surface."""
    case = _network(rng, _size(rng), flow=rng.random() < 0.3)
    _add_bilinear(rng, case, "N", -_surface(rng, case), _log_uniform(rng, 1, 30))
    return _ask(rng, case, ANY_FORM)


def damper(rng: Generator) -> Case:
    """A structure whose last input is the coefficient of a damper."""
    case = _structure(rng, collocated=rng.random() < 0.5)
    M, K = (case.terms[key][0][1] for key in "MK")
    impedance = np.sqrt(M.diagonal().mean() * K.diagonal().mean())
    place = _ports(rng, len(M), 1)
    _add_bilinear(rng, case, "Nv", -place @ place.T, impedance * _log_uniform(rng, 0.01, 0.3))
    return _ask(rng, case, ("bare", "G1", "time", "time"))


def parametric(rng: Generator) -> Case:
    """A network or a structure in which each parameter stiffens a part, or adds to its mass."""
    if rng.random() < 0.6:
        case = _network(rng, _size(rng), flow=rng.random() < 0.3)
        stiffness, mass, forms, widest = "A", "E", ANY_FORM, 10
    else:
        case = _structure(rng, collocated=rng.random() < 0.5)
        stiffness, mass, forms, widest = "K", "M", IN_FREQUENCY, 1
    for name in "abc"[: rng.integers(1, 4)]:
        key = stiffness if rng.random() < 0.7 else mass
        matrix = case.terms[key][0][1]
        part = _patch(rng, len(matrix))
        block = (matrix + matrix.T) / 2 * np.outer(part, part)
        if key == stiffness:  # keep the links within the part, and none to the ground
            block -= np.diag(block.sum(axis=1))
        case.terms[key].append((name, block))
        case.parameters[name] = (0.0, _log_uniform(rng, 0.1, widest if key == stiffness else 1))
    return _ask(rng, case, forms)


def kelvin(rng: Generator) -> Case:
    """A well-insulated body near 300 K, whose config simulates far less than its slowest mode."""
    case = _network(rng, n := _size(rng), insulation=_log_uniform(rng, 3, 100))
    A, B, C = (case.terms[key][0][1] for key in "ABC")
    C /= C.sum(axis=1, keepdims=True)
    rise = _log_uniform(rng, 2, 100)
    B *= rise / abs(C @ np.linalg.solve(A, B)).sum(axis=1).max()
    case.ranges = np.tile([0.0, 1.0], (B.shape[1], 1))
    ambient = rng.uniform(270, 310)
    case.terms["source"] = [("1", -ambient * A.sum(axis=1, keepdims=True))]
    case.terms["initial"] = [("1", np.full((n, 1), ambient + rng.choice([0, rise])))]
    if rng.random() < 0.5:
        surface = _surface(rng, case)
        _add_bilinear(rng, case, "N", -surface, _log_uniform(rng, 1, 30))
        case.terms["B"][0][1][:, -1] = ambient * surface.diagonal()
    if rng.random() < 0.3:
        surface = _surface(rng, case)
        case.terms["A"].append(("-h", surface))
        case.terms["source"].append(("h", ambient * surface.sum(axis=1, keepdims=True)))
        case.parameters["h"] = (0.0, _log_uniform(rng, 1, 10))

    _ask(rng, case, ["time"])
    error = rise * _log_uniform(rng, 1e-5, 1e-2)
    in_kelvin = rng.random() < 0.6
    case.reduction["tolerance"] = {"absolute": error} if in_kelvin else {"time": error / ambient}
    _add_own_input(rng, case)
    if rng.random() < 0.4:
        del case.reduction["omega"]
    if rng.random() < 0.25:
        case.reduction["horizon"] = float(case.own_input.times[-1]) * _log_uniform(rng, 1, 30)
    return case


def scaled(rng: Generator) -> Case:
    """A model of another family, with the units of its states spread over 20 decades."""
    case = rng.choice([symmetric, unsymmetric, collocated, descriptor, film, kelvin])(rng)
    states = 10 ** rng.uniform(-10, 10, len(case.terms["B"][0][1]))
    case.scaling = states ** rng.choice([-1, 0, 1]), states
    return case


def delay(rng: Generator) -> Case:
    """A network that gets a part of its losses back after a delay."""
    case = _network(rng, int(_log_uniform(rng, 20, 80)))
    losses = -case.terms["A"][0][1].sum(axis=1)
    lag = _log_uniform(rng, 1, 20) / case.band[1]
    case.terms["A"].append((f"exp(-{lag}*s)", rng.uniform(-0.9, 0.9) * np.diag(losses)))
    return _ask(rng, case, IN_FREQUENCY, known_inputs=0)


_COMMON = (
    *(symmetric, unsymmetric, collocated, noncollocated, descriptor),
    *(film, damper, parametric, kelvin, scaled),
)
_ROTATION: Sequence[Callable[[Generator], Case]] = (*_COMMON, delay, *_COMMON)
FAMILIES = tuple(family.__name__ for family in (*_COMMON, delay))


def family_of(seed: int) -> str:
    return _ROTATION[seed % len(_ROTATION)].__name__


def seeds(first: int, family: str | None = None) -> Iterator[int]:
    return (seed for seed in count(first) if family in (None, family_of(seed)))


def draw(seed: int) -> Case:
    return _ROTATION[seed % len(_ROTATION)](np.random.default_rng(seed))


def _network(rng: Generator, n: int, flow: bool = False, insulation: float = 1) -> Case:
    """Capacities on a grid, joined by conductances, with losses to the ground in one part."""
    links = _links(rng, n, width=max(2, round(np.sqrt(n / rng.uniform(1, 4)))))
    E = np.diag(_log_uniform(rng, 1e-2, 1e3) * 10 ** rng.uniform(-0.5, 0.5, n))
    L = np.diag(links.sum(axis=1)) - links
    rate = sl.eigvalsh(L, E, subset_by_index=[1, 1])[0]  # that of the slowest equalisation
    loss = rate * _log_uniform(rng, 0.1, 1) / insulation
    A = -L - loss * E * (0.1 + _patch(rng, n))
    if flow:
        # A skew part adds no energy. At this size, the Péclet number of the grid is a few.
        A += rng.uniform(1, 4) / np.sqrt(n) * (np.triu(links) - np.tril(links))
    B = _ports(rng, n, rng.integers(1, 4))
    C = (B if rng.random() < 0.3 else _ports(rng, n, rng.integers(1, 4))).T.copy()
    terms = {"E": [("1", E)], "A": [("1", A)], "B": [("1", B)], "C": [("1", C)]}
    return Case(terms, (loss * _log_uniform(rng, 0.01, 0.3), rate * _log_uniform(rng, 1, 30)))


def _structure(rng: Generator, collocated: bool) -> Case:
    """A chain or a strip of masses, fixed at one end, with 3 to 20 modes in the band."""
    n = _size(rng, largest=300)  # twice as many states in first-order form
    links = _log_uniform(rng, 1, 1e6) * _links(rng, n, width=rng.choice([1, 1, 3]))
    K = np.diag(links.sum(axis=1)) - links
    K[0, 0] *= 2
    M = np.diag(rng.uniform(0.5, 2, n))
    squares, shapes = sl.eigh(K, M)
    omega = np.sqrt(squares)
    top = omega[rng.integers(3, min(20, n // 4) + 1)] * rng.uniform(0.9, 1.1)
    ratio = _log_uniform(rng, 1e-4, 1e-2)
    # Rayleigh damping that has this ratio at the first mode and at the top of the band.
    D = 2 * ratio * (omega[0] * top * M + K) / (omega[0] + top)
    if rng.random() < 0.4:
        for node in rng.choice(n, 2):
            D[node, node] += 2 * ratio * omega[0] / (shapes[:, 0] ** 2).max()
    B = _ports(rng, n, rng.choice([1, 1, 2, 3]))
    C = (B if collocated else _ports(rng, n, rng.choice([1, 1, 2, 3]))).T.copy()
    matrices = {"M": M, "D": D, "K": K, "B": B, "Cv" if rng.random() < 0.3 else "Cp": C}
    terms = {key: [("1", matrix)] for key, matrix in matrices.items()}
    return Case(terms, (float(omega[0]) * _log_uniform(rng, 0.05, 0.8), top))


def _links(rng: Generator, n: int, width: int) -> np.ndarray:
    """The symmetric weights between neighbours on a grid that is numbered row by row."""
    along = 10 ** rng.uniform(-0.3, 0.3, n - 1) * (np.arange(1, n) % width > 0)
    links = np.diag(along, 1) + np.diag(10 ** rng.uniform(-0.3, 0.3, n - width), width)
    return links + links.T


def _ports(rng: Generator, n: int, number: int) -> np.ndarray:
    """Columns that act on one node each, or on a smooth patch."""
    distances = np.arange(n)[:, None] - rng.choice(n, number, replace=False)
    if rng.random() < 0.6:
        return (distances == 0) * rng.uniform(0.5, 2, number)
    return np.maximum(0, 1 - (distances / (n * rng.uniform(0.05, 0.2))) ** 2) ** 2


def _patch(rng: Generator, n: int) -> np.ndarray:
    """One on about a third of the nodes, and zero on the others."""
    return (abs(np.arange(n) / n - rng.uniform(0.1, 0.9)) < 1 / 6).astype(float)


def _surface(rng: Generator, case: Case) -> np.ndarray:
    """Conductances to the ground on a patch, as large in sum as the network's own losses."""
    A = case.terms["A"][0][1]
    patch = _patch(rng, len(A))
    return np.diag(-A.sum() * patch / patch.sum())


def _add_bilinear(rng: Generator, case: Case, key: str, N: np.ndarray, largest: float) -> None:
    """Appends an input that multiplies the state, to at most two of the others."""
    B = case.terms["B"][0][1][:, :2]
    m = B.shape[1]
    ranges = _ranges(rng, m) if case.ranges is None else case.ranges[:m]
    case.terms["B"] = [("1", np.pad(B, ((0, 0), (0, 1))))]
    case.terms[f"{key}/{m}"] = [("1", N)]
    case.ranges = np.vstack([ranges, [rng.choice([0, 0.1]) * largest, largest]])


def _ask(rng: Generator, case: Case, forms: Sequence[str], known_inputs: float = 0.3) -> Case:
    """Draws the settings. The inputs are known where needed, and in that share of the rest."""
    form = str(rng.choice(forms))
    B = case.terms["B"][0][1]
    if case.ranges is None and (form in ("time", "absolute") or rng.random() < known_inputs):
        case.ranges = _ranges(rng, B.shape[1])
    # A jump excites every mode of a structure, so a tight bound in time leaves nothing to cut.
    rings = "M" in case.terms and case.ranges is not None
    bound = _log_uniform(rng, 1e-4 if rings else 1e-6, 1e-2)
    if form == "absolute":
        gains = case.reference().G1(0, dict.fromkeys(case.parameters, 0), [0] * B.shape[1])
        bound *= float((abs(gains) @ abs(case.ranges).max(axis=1)).max())
    case.band = float(case.band[0]), float(case.band[1])
    case.reduction = {
        "method": "balanced" if rng.random() < 0.2 else "auto",
        "omega": {"from": case.band[0], "to": case.band[1]},
        "tolerance": bound if form == "bare" else {form: bound},
    }
    if case.ranges is not None:
        case.reduction["input_range"] = case.ranges.tolist()
        if rng.random() < 0.4:
            _add_own_input(rng, case)
    return case


def _add_own_input(rng: Generator, case: Case) -> None:
    """Three jumps between the ends of the ranges, in a span of a few periods of the band's top."""
    span = _log_uniform(rng, 30, 100) / case.band[1]
    low, high = case.ranges.T
    levels = np.where(rng.random((4, len(low))) < 0.5, low, high)
    levels[rng.integers(2)] = high
    jumps = span * (np.arange(1, 4) + rng.uniform(-0.2, 0.2, 3)) / 4
    case.own_input = own_run(levels, jumps, np.linspace(0, span, rng.choice([51, 201])))


def _ranges(rng: Generator, m: int) -> np.ndarray:
    return np.array([[rng.choice([-1, 0]), 1] for _ in range(m)]) * rng.uniform(0.5, 5, (m, 1))


def _size(rng: Generator, largest: int = 600) -> int:
    """A quarter of the models are large, since pbmor treats those differently."""
    return int(_log_uniform(rng, *((200, largest) if rng.random() < 0.25 else (20, 150))))


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
