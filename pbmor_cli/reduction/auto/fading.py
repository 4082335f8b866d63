"""Channels that fade out as a parameter goes to zero, as through a contact or a rotor's speed.

A projection leaves such a channel a little of the other states, and beside its own vanishing size
that is an error without bound. So close to the zero, the size counts that it has a little way off.
"""

from dataclasses import replace

import numpy as np

from pbmor_cli.analysis.channels import channel_names
from pbmor_cli.arrays import Array
from pbmor_cli.dense.transfer import first_transfer
from pbmor_cli.formula.affine import point_text
from pbmor_cli.model.parameters import Parameter, Sample
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.full_solver import Site
from pbmor_cli.reduction.promise.sweeps import Fading, Family

# That way, as a share of the parameter's larger end. Each tenth of it costs a digit of accuracy.
_MARGIN = 1e-3
# Low in the band, where a distant sensor still responds.
_POSITION = 0.15
# A channel is gone below this share of its usual size. It is there to stay if a solve changes it by
# less than the second, which takes one or two, and a few more on factors that are reused.
_GONE, _SETTLED, _MOST_STEPS = 0.1 * _MARGIN, 0.01, 8
# The sizes need only be right to a factor, and the sweep adds the resonances.
_FREQUENCIES = 40


def with_fading_channels(problem: Problem, surrogate: Surrogate, sample: Sample) -> Problem:
    """At the `sample`, no parameter is special."""
    full, zeros = problem.original, {p.name: 0.0 for p in _vanishing(problem)}
    if not zeros:
        return problem
    s = 1j * float(problem.band.at(np.array([_POSITION]))[0])
    fades = _fades(surrogate, Site(s, sample), Site(s, {**sample, **zeros})) & ~problem.silent
    if not fades.any():
        return problem
    names = channel_names(full.input_channels, full.output_channels, np.argwhere(fades))
    note = (
        f"Some channels vanish at {point_text(zeros)}: {names}. Within {_MARGIN:.1%} of the range "
        "from there, errors are relative to the response at that distance."
    )
    return _with_sizes(replace(problem, notes=(*problem.notes, note)), surrogate, fades)


def with_sharper_fading(problem: Problem, surrogate: Surrogate) -> Problem:
    """With the sizes that a surrogate gives which has grown since."""
    if problem.fading is None:
        return problem
    return _with_sizes(problem, surrogate, problem.fading.sizes.max(axis=0) > 0)


def _fades(surrogate: Surrogate, usual: Site, zero: Site) -> Array:
    """Which channels (p, m) are as good as gone at `zero`. That takes no factors of its own."""

    def gains(site: Site) -> Array:
        model, s = surrogate.model, np.array([site.s])
        return abs(
            first_transfer(model.system, s, site.sample, model.right_states(s, site.sample))
        )[0]

    basis, last = surrogate.basis, gains(zero)
    for _ in range(0 if basis.is_exact else _MOST_STEPS):
        basis.extend(surrogate.solver.correction(basis, zero))
        before, last = last, gains(zero)
        if ((last <= _GONE * gains(usual)) | (abs(last - before) < _SETTLED * last)).all():
            break
    return np.asarray(last <= _GONE * gains(usual))


def _vanishing(problem: Problem) -> list[Parameter]:
    full = problem.original
    in_K = (p for p in full.parameters if p.name in full.K.variables)
    return [p for p in in_K if p.low <= 0 <= p.high and p.low < p.high]


def _with_sizes(problem: Problem, surrogate: Surrogate, fades: Array) -> Problem:
    edge = {p.name: _MARGIN * max(p.low, p.high, key=abs) for p in _vanishing(problem)}
    family = Family((), problem.band, problem.parameters_at_rest)
    omega = problem.band.at(np.linspace(0, 1, _FREQUENCIES))
    truth = surrogate.sweep(family, {**problem.centre, **edge}, omega).truth
    return replace(problem, fading=Fading(edge, truth.omega, fades * abs(truth.G1)))
