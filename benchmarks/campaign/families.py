"""The random models. A seed fixes the family, the model and the settings of its reduction.

Every model dissipates energy for all its parameter values and inputs, or has a delayed term too
weak to undo that, and so is stable. The bands end before a distant response is lost in rounding.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
from numpy.random import Generator

from benchmarks.campaign import further
from benchmarks.campaign.case import Case
from benchmarks.campaign.parts import (
    ANY_FORM,
    IN_FREQUENCY,
    add_bilinear,
    add_own_input,
    ask,
    log_uniform,
    model_size,
    network,
    patch_of,
    port_columns,
    structure,
    surface_of,
)


def symmetric(rng: Generator) -> Case:
    return ask(rng, network(rng, model_size(rng)), ANY_FORM)


def unsymmetric(rng: Generator) -> Case:
    return ask(rng, network(rng, model_size(rng), flow=True), ANY_FORM)


def collocated(rng: Generator) -> Case:
    """A structure measured where it is driven, so that an antiresonance follows each resonance."""
    return ask(rng, structure(rng, collocated=True), (*IN_FREQUENCY, "G1", "time"))


def noncollocated(rng: Generator) -> Case:
    return ask(rng, structure(rng, collocated=False), (*IN_FREQUENCY, "G1", "time"))


def descriptor(rng: Generator) -> Case:
    """A network with nodes that store nothing, floating capacitors, or tied nodes (index 2)."""
    case = network(rng, n := model_size(rng), flow=rng.random() < 0.3)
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
    return ask(rng, case, ANY_FORM)


def film(rng: Generator) -> Case:
    """A thermal network whose last input is the film coefficient of a part of its surface."""
    case = network(rng, model_size(rng), flow=rng.random() < 0.3)
    add_bilinear(rng, case, "N", -surface_of(rng, case), log_uniform(rng, 1, 30))
    return ask(rng, case, ANY_FORM)


def damper(rng: Generator) -> Case:
    """A structure whose last input is the coefficient of a damper."""
    case = structure(rng, collocated=rng.random() < 0.5)
    M, K = (case.terms[key][0][1] for key in "MK")
    impedance = np.sqrt(M.diagonal().mean() * K.diagonal().mean())
    place = port_columns(rng, len(M), 1)
    add_bilinear(rng, case, "Nv", -place @ place.T, impedance * log_uniform(rng, 0.01, 0.3))
    return ask(rng, case, ("bare", "G1", "time", "time"))


def parametric(rng: Generator) -> Case:
    """A network or a structure in which each parameter stiffens a part, or adds to its mass."""
    if rng.random() < 0.6:
        case = network(rng, model_size(rng), flow=rng.random() < 0.3)
        stiffness, mass, forms, widest = "A", "E", ANY_FORM, 10
    else:
        case = structure(rng, collocated=rng.random() < 0.5)
        stiffness, mass, forms, widest = "K", "M", IN_FREQUENCY, 1
    for name in "abc"[: rng.integers(1, 4)]:
        key = stiffness if rng.random() < 0.7 else mass
        matrix = case.terms[key][0][1]
        part = patch_of(rng, len(matrix))
        block = (matrix + matrix.T) / 2 * np.outer(part, part)
        if key == stiffness:  # keep the links within the part, and none to the ground
            block -= np.diag(block.sum(axis=1))
        case.terms[key].append((name, block))
        case.parameters[name] = (0.0, log_uniform(rng, 0.1, widest if key == stiffness else 1))
    return ask(rng, case, forms)


def kelvin(rng: Generator) -> Case:
    """A well-insulated body near 300 K, whose config simulates far less than its slowest mode."""
    case = network(rng, n := model_size(rng), insulation=log_uniform(rng, 3, 100))
    A, B, C = (case.terms[key][0][1] for key in "ABC")
    C /= C.sum(axis=1, keepdims=True)
    rise = log_uniform(rng, 2, 100)
    B *= rise / abs(C @ np.linalg.solve(A, B)).sum(axis=1).max()
    case.ranges = np.tile([0.0, 1.0], (B.shape[1], 1))
    ambient = rng.uniform(270, 310)
    case.terms["source"] = [("1", -ambient * A.sum(axis=1, keepdims=True))]
    case.terms["initial"] = [("1", np.full((n, 1), ambient + rng.choice([0, rise])))]
    if rng.random() < 0.5:
        surface = surface_of(rng, case)
        add_bilinear(rng, case, "N", -surface, log_uniform(rng, 1, 30))
        case.terms["B"][0][1][:, -1] = ambient * surface.diagonal()
    if rng.random() < 0.3:
        surface = surface_of(rng, case)
        case.terms["A"].append(("-h", surface))
        case.terms["source"].append(("h", ambient * surface.sum(axis=1, keepdims=True)))
        case.parameters["h"] = (0.0, log_uniform(rng, 1, 10))

    ask(rng, case, ["time"])
    error = rise * log_uniform(rng, 1e-5, 1e-2)
    in_kelvin = rng.random() < 0.6
    case.reduction["tolerance"] = {"absolute": error} if in_kelvin else {"time": error / ambient}
    add_own_input(rng, case)
    if rng.random() < 0.4:
        del case.reduction["omega"]
    if rng.random() < 0.25:
        case.reduction["horizon"] = float(case.own_input.times[-1]) * log_uniform(rng, 1, 30)
    return case


def scaled(rng: Generator) -> Case:
    """A model of another family, with the units of its states spread over 20 decades."""
    case = rng.choice([symmetric, unsymmetric, collocated, descriptor, film, kelvin])(rng)
    states = 10 ** rng.uniform(-10, 10, len(case.terms["B"][0][1]))
    case.scaling = states ** rng.choice([-1, 0, 1]), states
    return case


def delay(rng: Generator) -> Case:
    """A network that gets a part of its losses back after a delay."""
    case = network(rng, int(log_uniform(rng, 20, 80)))
    losses = -case.terms["A"][0][1].sum(axis=1)
    lag = log_uniform(rng, 1, 20) / case.band[1]
    case.terms["A"].append((f"exp(-{lag}*s)", rng.uniform(-0.9, 0.9) * np.diag(losses)))
    return ask(rng, case, IN_FREQUENCY, known_inputs=0)


_COMMON = (
    *(symmetric, unsymmetric, collocated, noncollocated, descriptor),
    *(film, damper, parametric, kelvin, scaled),
)
_ROTATION: Sequence[Callable[[Generator], Case]] = (*_COMMON, delay, *_COMMON)
# From this seed on, the further families take their turns instead.
FURTHER_SEED = 10_000
FAMILIES = tuple(family.__name__ for family in (*_COMMON, delay, *further.FAMILIES))


def _family(seed: int) -> Callable[[Generator], Case]:
    rotation = _ROTATION if seed < FURTHER_SEED else further.FAMILIES
    return rotation[seed % len(rotation)]


def family_of(seed: int) -> str:
    return _family(seed).__name__


def seeds(first: int, family: str | None = None) -> Iterator[int]:
    """None, if they are those of a first family from beyond its seeds."""
    is_first = family in (x.__name__ for x in _ROTATION)
    candidates = range(first, FURTHER_SEED) if is_first else count(first)
    return (seed for seed in candidates if family in (None, family_of(seed)))


def draw(seed: int) -> Case:
    return _family(seed)(np.random.default_rng(seed))
