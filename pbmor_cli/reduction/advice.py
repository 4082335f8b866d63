"""Why a reduced model is unstable, and what helps with the method and projection in use."""

import numpy as np

from pbmor_cli.analysis.scaling import equilibrate
from pbmor_cli.analysis.stability import Stability
from pbmor_cli.errors import NumericalError, SingularError
from pbmor_cli.formula.affine import number_text
from pbmor_cli.model.frozen import frozen_inputs, with_frozen_inputs
from pbmor_cli.model.parameters import Sample
from pbmor_cli.model.system import System
from pbmor_cli.reduction.auto import AutoSettings
from pbmor_cli.reduction.chains import InterpolationSettings

# Each of Newton's steps factorises the full model. From a pole's approximation, few are needed.
_NEWTON_STEPS, _SOLVES_PER_STEP = 4, 4
# A step below this share of the growth rate cannot cross the axis any more.
_SETTLED = 1e-2
# A stiffness exported with ten digits leaves its rigid-body modes this share of their summands.
_RIGID = 1e-8


def instability_advice(
    full: System, settings: InterpolationSettings | AutoSettings, found: Stability
) -> str:
    if found.status != "unstable" or found.pole is None:
        return ""
    if full.nonlinear:
        return (
            "That is at an equilibrium, which it may share with the full model: compare `pbmor "
            "modes` of both, with --hold. If the full one is stable there, ask for a tighter "
            "tolerance or for `projection: one-sided`."
        )
    sample = dict(found.sample or {})
    if found.inputs:
        held = [found.inputs.get(channel.name, 0.0) for channel in full.input_channels]
        inputs = frozen_inputs((u, u) for u in held)
        full, sample = with_frozen_inputs(full, inputs), sample | {u.name: u.low for u in inputs}
    if (own := _growing_pole_near(full, found.pole, sample)) is not None:
        return own
    frequency = f"{abs(found.pole):.3g}"
    if isinstance(settings, AutoSettings):
        if settings.projection is not None:
            return (
                "If the full model is stable, remove the `projection` key, so that both "
                "kinds are tried."
            )
        if settings.method != "auto":
            return (
                "If the full model is stable, use `method: auto`, which looks for a stable result."
            )
        if settings.in_hz:
            frequency = f"{abs(found.pole) / (2 * np.pi):.3g} Hz"
        return (
            "If the full model is stable, allow a higher `order` or ask for a tighter tolerance, "
            f"with a band that includes the frequency {frequency}."
        )
    if settings.projection == "two-sided" and _looks_definite(full, abs(found.pole), sample):
        return "The full model is symmetric, so `projection: one-sided` keeps it stable if it is."
    return (
        "No projection at given points is sure to keep this model stable. If the full model is "
        "stable, use `method: auto` without a `projection` key, which looks for a stable result."
    )


def _looks_definite(full: System, s: float, sample: Sample) -> bool:
    diagonal = full.K.at(s, sample).diagonal().real
    has_one_sign = (diagonal > 0).all() or (diagonal < 0).all()
    return bool(has_one_sign) and equilibrate(full, s, sample, congruence=True).is_symmetric


@np.errstate(all="ignore")
def _growing_pole_near(full: System, s: complex, sample: Sample) -> str | None:
    """A sentence on the full model's own growing pole, if nonlinear inverse iteration finds one."""
    slope, x = full.K.derivative("s"), np.random.default_rng(0).standard_normal((full.order, 1))
    for _ in range(_NEWTON_STEPS):
        try:
            factors = full.factorize(s, sample)
            for _ in range(_SOLVES_PER_STEP):
                previous = x / np.linalg.norm(x)
                x = factors.solve(slope.apply(slope.weights(s, sample), previous))
        except SingularError:
            break
        except NumericalError:
            return None
        step = complex(np.vdot(x, previous) / np.vdot(x, x))
        misfit = np.linalg.norm(previous - step * x)
        s -= step
        if not s.real > 0:
            return None
        if abs(step) <= _SETTLED * s.real and misfit < 0.5:
            break
    else:
        return None
    sentence = f"The full model is itself unstable, with a pole at {number_text(s)}."
    K = full.K.at(0.0, sample) if full.structure == "second-order" else None
    if K is not None and np.linalg.norm(K @ x) < _RIGID * np.linalg.norm(abs(K) @ abs(x)):
        return f"{sentence} That looks like a rigid-body mode, moved by the rounding of K."
    if not full.is_real and np.iscomplexobj(full.K.at(1.0, sample)):
        return (
            f"{sentence} A complex stiffness, as for structural damping, holds in frequency only."
        )
    return sentence
