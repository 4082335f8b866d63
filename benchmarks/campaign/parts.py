"""What the families are made of: networks, structures, their ports, and the settings to ask for."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as sl
from numpy.random import Generator

from benchmarks.campaign.case import Case
from benchmarks.campaign.transient import own_run

IN_FREQUENCY = ("bare", "bare", "G1", "channels")
ANY_FORM = (*IN_FREQUENCY, "time", "absolute")


def network(rng: Generator, n: int, flow: bool = False, insulation: float = 1) -> Case:
    """Capacities on a grid, joined by conductances, with losses to the ground in one part."""
    links = grid_links(rng, n, width=max(2, round(np.sqrt(n / rng.uniform(1, 4)))))
    E = np.diag(log_uniform(rng, 1e-2, 1e3) * 10 ** rng.uniform(-0.5, 0.5, n))
    L = np.diag(links.sum(axis=1)) - links
    rate = sl.eigvalsh(L, E, subset_by_index=[1, 1])[0]  # that of the slowest equalisation
    loss = rate * log_uniform(rng, 0.1, 1) / insulation
    A = -L - loss * E * (0.1 + patch_of(rng, n))
    if flow:
        # A skew part adds no energy. At this size, the Péclet number of the grid is a few.
        A += rng.uniform(1, 4) / np.sqrt(n) * (np.triu(links) - np.tril(links))
    B = port_columns(rng, n, rng.integers(1, 4))
    C = (B if rng.random() < 0.3 else port_columns(rng, n, rng.integers(1, 4))).T.copy()
    terms = {"E": [("1", E)], "A": [("1", A)], "B": [("1", B)], "C": [("1", C)]}
    return Case(terms, (loss * log_uniform(rng, 0.01, 0.3), rate * log_uniform(rng, 1, 30)))


def structure(rng: Generator, collocated: bool, largest: int = 300) -> Case:
    """A chain or a strip of masses, fixed at one end, with 3 to 20 modes in the band."""
    n = model_size(rng, largest)  # twice as many states in first-order form
    links = log_uniform(rng, 1, 1e6) * grid_links(rng, n, width=rng.choice([1, 1, 3]))
    K = np.diag(links.sum(axis=1)) - links
    K[0, 0] *= 2
    M = np.diag(rng.uniform(0.5, 2, n))
    squares, shapes = sl.eigh(K, M)
    omega = np.sqrt(squares)
    top = omega[rng.integers(3, min(20, n // 4) + 1)] * rng.uniform(0.9, 1.1)
    ratio = log_uniform(rng, 1e-4, 1e-2)
    # Rayleigh damping that has this ratio at the first mode and at the top of the band.
    D = 2 * ratio * (omega[0] * top * M + K) / (omega[0] + top)
    if rng.random() < 0.4:
        for node in rng.choice(n, 2):
            D[node, node] += 2 * ratio * omega[0] / (shapes[:, 0] ** 2).max()
    B = port_columns(rng, n, rng.choice([1, 1, 2, 3]))
    C = (B if collocated else port_columns(rng, n, rng.choice([1, 1, 2, 3]))).T.copy()
    matrices = {"M": M, "D": D, "K": K, "B": B, "Cv" if rng.random() < 0.3 else "Cp": C}
    terms = {key: [("1", matrix)] for key, matrix in matrices.items()}
    return Case(terms, (float(omega[0]) * log_uniform(rng, 0.05, 0.8), top))


def grid_links(rng: Generator, n: int, width: int) -> np.ndarray:
    """The symmetric weights between neighbours on a grid that is numbered row by row."""
    along = 10 ** rng.uniform(-0.3, 0.3, n - 1) * (np.arange(1, n) % width > 0)
    links = np.diag(along, 1) + np.diag(10 ** rng.uniform(-0.3, 0.3, n - width), width)
    return links + links.T


def port_columns(rng: Generator, n: int, number: int) -> np.ndarray:
    """Columns that act on one node each, or on a smooth patch."""
    distances = np.arange(n)[:, None] - rng.choice(n, number, replace=False)
    if rng.random() < 0.6:
        return (distances == 0) * rng.uniform(0.5, 2, number)
    return np.maximum(0, 1 - (distances / (n * rng.uniform(0.05, 0.2))) ** 2) ** 2


def patch_of(rng: Generator, n: int) -> np.ndarray:
    """One on about a third of the nodes, and zero on the others."""
    return (abs(np.arange(n) / n - rng.uniform(0.1, 0.9)) < 1 / 6).astype(float)


def surface_of(rng: Generator, case: Case) -> np.ndarray:
    """Conductances to the ground on a patch, as large in sum as the network's own losses."""
    A = case.terms["A"][0][1]
    patch = patch_of(rng, len(A))
    return np.diag(-A.sum() * patch / patch.sum())


def add_bilinear(rng: Generator, case: Case, key: str, N: np.ndarray, largest: float) -> None:
    """Appends an input that multiplies the state, to at most two of the others."""
    B = case.terms["B"][0][1][:, :2]
    m = B.shape[1]
    ranges = input_ranges(rng, m) if case.ranges is None else case.ranges[:m]
    case.terms["B"] = [("1", np.pad(B, ((0, 0), (0, 1))))]
    case.terms[f"{key}/{m}"] = [("1", N)]
    case.ranges = np.vstack([ranges, [rng.choice([0, 0.1]) * largest, largest]])


def ask(rng: Generator, case: Case, forms: Sequence[str], known_inputs: float = 0.3) -> Case:
    """Draws the settings. The inputs are known where needed, and in that share of the rest."""
    form = str(rng.choice(forms))
    B = case.terms["B"][0][1]
    if case.ranges is None and (form in ("time", "absolute") or rng.random() < known_inputs):
        case.ranges = input_ranges(rng, B.shape[1])
    # A jump excites every mode of a structure, so a tight bound in time leaves nothing to cut.
    rings = "M" in case.terms and case.ranges is not None
    bound = log_uniform(rng, 1e-4 if rings else 1e-6, 1e-2)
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
            add_own_input(rng, case)
    return case


def add_own_input(rng: Generator, case: Case) -> None:
    """Three jumps between the ends of the ranges, in a span of a few periods of the band's top."""
    span = log_uniform(rng, 30, 100) / case.band[1]
    low, high = case.ranges.T
    levels = np.where(rng.random((4, len(low))) < 0.5, low, high)
    levels[rng.integers(2)] = high
    jumps = span * (np.arange(1, 4) + rng.uniform(-0.2, 0.2, 3)) / 4
    case.own_input = own_run(levels, jumps, np.linspace(0, span, rng.choice([51, 201])))


def input_ranges(rng: Generator, m: int) -> np.ndarray:
    return np.array([[rng.choice([-1, 0]), 1] for _ in range(m)]) * rng.uniform(0.5, 5, (m, 1))


def model_size(rng: Generator, largest: int = 600) -> int:
    """A quarter of the models are large, since pbmor treats those differently."""
    ends = (200, largest) if rng.random() < 0.25 and largest > 200 else (20, min(150, largest))
    return int(log_uniform(rng, *ends))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
