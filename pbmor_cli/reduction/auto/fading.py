"""Channels that fade out as a parameter goes to zero, as the cross coupling of a rotor does.

A projection leaves such a channel a little of the others, and beside its own vanishing peak that is
an error without bound. So its peak counts as at least a share of its usual one.
"""

from dataclasses import replace

import numpy as np

from pbmor_cli.analysis.channels import channel_names
from pbmor_cli.arrays import Array
from pbmor_cli.formula.affine import point_text
from pbmor_cli.model.parameters import Sample, sample_at
from pbmor_cli.reduction.auto.problem import Problem
from pbmor_cli.reduction.auto.surrogate import Surrogate
from pbmor_cli.reduction.full_solver import Site
from pbmor_cli.reduction.promise.sweeps import Family

# A channel that grows in proportion reaches this share within a hundredth of the range.
_FADED = 1e-2
# Low in the band, where a distant sensor still responds.
_POSITION = 0.15
# The peaks need only be right to a factor, and the sweep adds the resonances.
_FREQUENCIES = 30


def with_fading_channels(problem: Problem, surrogate: Surrogate, sample: Sample) -> Problem:
    """One solve of the full model finds them. At the `sample`, no parameter is special."""
    full = problem.original
    zeros = {p.name: 0.0 for p in full.parameters if p.low <= 0 <= p.high and p.low < p.high}
    zeros = {name: value for name, value in zeros.items() if name in full.K.variables}
    is_by_channel = any(not x.is_pointwise for x in problem.goal.measures)
    if not (zeros and is_by_channel and (~problem.silent).sum() > 1):
        return problem
    site = Site(1j * float(problem.band.at(np.array([_POSITION]))[0].real), {**sample, **zeros})
    surrogate.solver.renew()
    fades = surrogate.solver.seed(surrogate.basis, [site], lambda *_: None) & ~problem.silent
    if not fades.any():
        return problem
    names = channel_names(full.input_channels, full.output_channels, np.argwhere(fades))
    note = (
        f"Some channels vanish at {point_text(zeros)}: {names}. Near there, their peaks count as "
        f"at least {_FADED:.0%} of those inside the ranges."
    )
    problem = replace(problem, notes=(*problem.notes, note))
    return with_least_peaks(problem, surrogate, fades)


def with_least_peaks(problem: Problem, surrogate: Surrogate, fades: Array) -> Problem:
    """For the channels that `fades` (p, m) marks, from the surrogate as it now is."""
    if not fades.any():
        return problem
    family = Family((), problem.band, problem.parameters_at_rest)
    omega = problem.band.at(np.linspace(0, 1, _FREQUENCIES))
    # Not the centre, which can be the zero.
    sample = sample_at(family.parameters, [0.75] * len(family.parameters))
    peaks = abs(surrogate.sweep(family, sample, omega).truth.G1).max(axis=0)
    return replace(problem, least_peaks=_FADED * fades * peaks)
