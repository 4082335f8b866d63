"""Families of other physics: circuits, rotors, flows, mixed materials and dense matrices."""

import numpy as np
import scipy.linalg as sl
from numpy.random import Generator

from benchmarks.campaign.case import Case
from benchmarks.campaign.parts import (
    ANY_FORM,
    add_bilinear,
    ask,
    grid_links,
    log_uniform,
    model_size,
    network,
    patch_of,
    port_columns,
    structure,
    surface_of,
)

_RINGING_FORMS = ("bare", "G1", "channels", "time", "time")


def circuit(rng: Generator) -> Case:
    """A lossy LC ladder in node voltages and branch currents, perhaps with a switched load."""
    n = model_size(rng, largest=400) // 2
    capacitance, inductance = log_uniform(rng, 1e-12, 1e-6), log_uniform(rng, 1e-9, 1e-3)
    impedance, rate = np.sqrt(inductance / capacitance), 1 / np.sqrt(inductance * capacitance)
    loss, incidence = log_uniform(rng, 0.01, 3) / n, np.eye(n) - np.eye(n, k=-1)
    E = np.diag(np.repeat([capacitance, inductance], n) * rng.uniform(0.7, 1.4, 2 * n))
    G, R = np.eye(n) * loss / impedance * rng.uniform(0.01, 1), np.eye(n) * loss * impedance
    A = np.block([[-G, -incidence], [incidence.T, -R]])
    B = np.pad(port_columns(rng, n, rng.integers(1, 3)), ((0, n), (0, 0)))
    C = B if rng.random() < 0.5 else np.pad(port_columns(rng, n, 2), ((0, n), (0, 0)))
    terms = {"E": [("1", E)], "A": [("1", A)], "B": [("1", B)], "C": [("1", C.T.copy())]}
    case = Case(terms, (0.1 * rate / n, rate * min(rng.uniform(5, 30) / n, 1)))
    if rng.random() < 0.3:
        load = np.diag(np.arange(2 * n) == rng.integers(n)) / impedance
        add_bilinear(rng, case, "N", -load, log_uniform(rng, 0.1, 2))
    return _loosened(ask(rng, case, _RINGING_FORMS))


def rotor(rng: Generator) -> Case:
    """A shaft that bends in two planes, which its speed couples, on damped bearings."""
    n = int(log_uniform(rng, 12, 60))
    links = log_uniform(rng, 1e2, 1e8) * grid_links(rng, n, width=1)
    K, M = np.diag(links.sum(axis=1)) - links, np.diag(rng.uniform(0.5, 2, n))
    bearings = np.diag(np.isin(np.arange(n), [0, n - 1])) * links.max() * log_uniform(rng, 0.1, 1)
    omega = np.sqrt(sl.eigvalsh(K + bearings, M))
    D = log_uniform(rng, 3e-3, 3e-2) * (omega[0] * M + (K + 10 * bearings) / omega[4])
    G = np.kron([[0, 1], [-1, 0]], M * patch_of(rng, n))
    planes = {"M": [M, M], "D": [D, D], "K": [K + bearings, K + rng.uniform(1, 2) * bearings]}
    terms = {key: [("1", sl.block_diag(*blocks))] for key, blocks in planes.items()}
    terms["D"].append(("speed", G))
    terms["B"] = [("1", np.kron(np.eye(2), port_columns(rng, n, 1)))]
    terms["Cp"] = [("1", np.kron(np.eye(2), port_columns(rng, n, 1)).T)]
    band = omega[0] / 10, omega[rng.integers(2, 6)]
    return ask(rng, Case(terms, band, {"speed": (0.0, float(omega[0]))}), _RINGING_FORMS)


def transport(rng: Generator) -> Case:
    """Upwind flow along a pipe with a heated wall. Its speed is a parameter, or an input."""
    n, peclet = int(log_uniform(rng, 30, 300)), log_uniform(rng, 2, 15)
    diffusion = n**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    diffusion[-1, -1] /= 2
    flow = n * (np.eye(n, k=-1) - np.eye(n))
    B, C = port_columns(rng, n, rng.integers(1, 3)), port_columns(rng, n, 2).T
    terms = {"E": [("1", np.eye(n))], "A": [("1", diffusion)], "B": [("1", B)], "C": [("1", C)]}
    case = Case(terms, (0.1, log_uniform(rng, 10, 200)))
    if rng.random() < 0.5:
        add_bilinear(rng, case, "N", flow, peclet)
    else:
        terms["A"].append(("v", flow))
        case.parameters["v"] = (0.0, peclet)
    return ask(rng, case, ANY_FORM)


def composite(rng: Generator) -> Case:
    """Materials whose conductivities span three decades, under a film that spans as many."""
    n = model_size(rng, largest=400)
    materials = np.repeat(10 ** rng.uniform(-3, 0, 5), n // 5 + 1)[:n]
    links = grid_links(rng, n, max(2, round(n**0.5))) * np.minimum.outer(materials, materials)
    L, E = np.diag(links.sum(axis=1)) - links, np.diag(10 ** rng.uniform(-1, 1, n))
    rate, surface = sl.eigvalsh(L, E, subset_by_index=[1, 1])[0], E * patch_of(rng, n)
    B, C = port_columns(rng, n, rng.integers(1, 4)), port_columns(rng, n, rng.integers(1, 4)).T
    terms = {"E": [("1", E)], "A": [("1", -L), ("h", -rate * surface)]}
    terms |= {"B": [("1", B)], "C": [("1", C)]}
    band = 1e-3 * rate, rate * log_uniform(rng, 3, 100)
    return ask(rng, Case(terms, band, {"h": (0.1, 100.0)}), ANY_FORM)


def flux(rng: Generator) -> Case:
    """A network whose outputs are differences that nearly cancel, or that fall back to zero."""
    case = network(rng, n := model_size(rng), flow=rng.random() < 0.3)
    A, B = (case.terms[key][0][1] for key in "AB")
    node = rng.integers(n - 1)
    C = np.vstack([np.eye(n)[node] - np.eye(n)[node + 1], port_columns(rng, n, 1).T])
    case.terms["C"] = [("1", C)]
    case.terms["feedthrough"] = [("1", [[0], [1]] * (C @ np.linalg.solve(A, B)))]
    return ask(rng, case, ("channels", "time", "time", "G1"))


def two_films(rng: Generator) -> Case:
    """A network with two inputs that multiply the state, and that also heat it."""
    case = network(rng, model_size(rng, largest=300), flow=rng.random() < 0.3)
    first, second = (surface_of(rng, case) for _ in range(2))
    B = np.column_stack([case.terms["B"][0][1][:, 0], first.diagonal(), -second.diagonal()])
    case.terms |= {"B": [("1", B)], "N/1": [("1", -first)], "N/2": [("1", -second)]}
    case.ranges = np.array([[0, first.sum()], *([0, log_uniform(rng, 1, 30)] for _ in "12")])
    return ask(rng, case, ("bare", "G1", "time", "time"))


def mounted(rng: Generator) -> Case:
    """A structure with a few per cent of damping, and a stiffness and a damping to choose."""
    case = structure(rng, collocated=rng.random() < 0.5, largest=120)
    M, K = (case.terms[key][0][1] for key in "MK")
    case.terms["D"].append(("c", 0.02 * (case.band[0] * M + K / case.band[1])))
    case.terms["K"].append(("k", K.diagonal().mean() * np.diag(np.arange(len(K)) == len(K) // 2)))
    case.parameters = {"c": (1.0, 3.0), "k": (0.0, log_uniform(rng, 0.01, 1))}
    return ask(rng, case, _RINGING_FORMS)


def dense(rng: Generator) -> Case:
    """A matrix without any structure, which is stable but far from normal."""
    n, (m, p) = int(log_uniform(rng, 20, 150)), rng.integers(1, 4, 2)
    rates = np.sort(10 ** rng.uniform(0, rng.uniform(2, 4), n))
    couplings = rng.standard_normal((n, n)) * np.sqrt(np.outer(rates, rates) / n)
    A = rng.uniform(0.3, 2) * (couplings - couplings.T) - np.diag(rates)
    T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 10 ** rng.uniform(-1, 1, n)
    T = T @ np.linalg.qr(rng.standard_normal((n, n)))[0]
    matrices = np.eye(n), np.linalg.solve(T, A @ T), *map(rng.standard_normal, ((n, m), (p, n)))
    terms = {key: [("1", matrix)] for key, matrix in zip("EABC", matrices, strict=True)}
    return ask(rng, Case(terms, (0.1, log_uniform(rng, 10, 1e3))), ANY_FORM)


def _loosened(case: Case) -> Case:
    """As for a structure, a tight bound in time would leave nothing to cut."""
    if case.ranges is not None:
        bound = case.reduction["tolerance"]
        is_named = isinstance(bound, dict)
        case.reduction["tolerance"] = (
            {name: x**0.5 / 3 for name, x in bound.items()} if is_named else bound**0.5 / 3
        )
    return case


FAMILIES = circuit, rotor, transport, composite, flux, two_films, mounted, dense
