"""The exact response of a small model to piecewise polynomials, by modal superposition.

Each mode of its `modal_form` obeys z′ = λ z + b u. Over a piece of length h on which
u = Σ c_k (t / h)^k,

    z(h) = exp(λh) z(0) + h Σ k! φ_(k+1)(λh) b c_k,    φ_0 = exp,  φ_(k+1)(x) = (φ_k(x) − 1/k!) / x,

as in an exponential integrator. So no step control is needed, and the recurrence over all pieces is
one bidiagonal solve. A bilinear model whose multiplying inputs only switch is linear in between,
with other modes at each of their levels.

Modes can be nearly parallel, and their terms then cancel. So the result is checked: the partial
fractions against K(s) beside the poles, the state across each switch, and the rounding of the terms
against their sum. A model that fails is left to the Runge–Kutta method.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from pbmor_cli.arrays import Array
from pbmor_cli.dense.partial_fractions import partial_fractions
from pbmor_cli.model.constraints import usual_rate
from pbmor_cli.simulation.forcing import Forcing
from pbmor_cli.simulation.modal_form import Decompose, ModalForm, has_modal_form
from pbmor_cli.simulation.pieces import Loads, Pieces
from pbmor_cli.simulation.problem import InitialValueProblem, is_small
from pbmor_cli.simulation.schedule import ScheduledSystem
from pbmor_cli.simulation.settings import SimulationSettings
from pbmor_cli.simulation.states import Response, States, field_series
from pbmor_cli.simulation.step_control import beat
from pbmor_cli.simulation.stepper import BLOWN_UP
from pbmor_cli.spool import Spool

_EPS = np.finfo(float).eps
# The estimates of the error are rough, so they must stay below this share of the tolerance.
_MARGIN = 0.1
# A multiple pole with one mode, as of a free body, is split by an error of this share of tolerance.
_SPLITTING = 1e-3
# Steps through this many radians of ringing take longer than the most poles do to find.
_LONG_RINGING = 1e4


def has_modes(equation: InitialValueProblem, forcing: Forcing) -> bool:
    """Whether the method applies, if the inputs that multiply the state only switch."""
    system = equation.system
    if not (forcing.is_real and has_modal_form(equation)):
        return False
    return not (
        isinstance(system, ScheduledSystem) and (system.moves_outputs or equation.constraints.index)
    )


def modes_pay(equation: InitialValueProblem, forcing: Forcing, is_table: bool) -> bool:
    """They do for a small reduced model, for a long table, and for a structure that rings long."""
    if equation.system.is_reduced and is_small(equation.size):
        return True
    if is_table and equation.size * equation.order <= len(forcing.edges):
        return True
    rate = usual_rate(equation.constraints.matrices) if equation.order > 1 else 0
    return rate * forcing.span > _LONG_RINGING


def _responses_to_powers(x: Array, exponentials: Array, count: int) -> Array:
    """k! φ_(k+1)(x) = ∫₀¹ exp(x (1 − θ)) θ^k dθ for k < `count`, on a new first axis.

    The recurrence is stable upwards for large x. For small x it runs down from a Taylor series.
    """
    found = np.empty((count, *x.shape), x.dtype)
    small = abs(x) < count**2 / 16  # where the two lose about as much
    inverses = 1 / np.where(small, 1, x)
    found[0] = (exponentials - 1) * inverses
    for k in range(1, count):
        found[k] = (k * found[k - 1] - 1) * inverses
    values = np.zeros_like(near := x[small])
    for k in range(3 * count + 8, 0, -1):  # enough terms of the series to be exact to rounding
        values *= near
        values += 1
        values *= 1 / k
        if k <= count:
            found[k - 1][small] = values
    return found


class Superposition:
    """One sample on its way through the pieces, in the `forms` of the loads' levels.

    With `states`, they are written to their spool.
    """

    def __init__(
        self,
        equation: InitialValueProblem,
        loads: Loads,
        forms: Sequence[ModalForm],
        states: States | None,
    ) -> None:
        self._equation, self._loads, self._forms, self._states = equation, loads, forms, states
        start = np.zeros((equation.order, equation.size))
        start[1:2] = equation.start.velocity
        self._form = forms[loads.level_at(0.0)]
        self._z = self._form.entered(start)
        self._found = np.empty((len(loads.times), equation.system.outputs))
        self._amplitudes = {form: np.zeros(len(form.poles)) for form in forms}
        # For each row: its largest value, and the sum of what the switches have changed in it.
        self._largest, self._slips = np.zeros((2, len(self._form.outputs)))

    def advance(self, pieces: Pieces) -> None:
        if (form := self._forms[pieces.level]) is not self._form:
            state = self._form.state(self._z)
            self._form, self._z = form, form.entered(state)
            self._slips += form.observed(form.state(self._z) - state)
        z, times = self._recurrence(pieces), pieces.times
        sizes = abs(z.view(float)).max(axis=1)
        self._amplitudes[form] = np.maximum(self._amplitudes[form], sizes)
        rows = (form.outputs @ z[:, pieces.knots]).real.T + pieces.values @ form.direct[0].T
        for k in np.flatnonzero(form.direct[1:].any(axis=(1, 2))) + 1:
            rows += pieces.derivative(int(k)) @ form.direct[k].T
        self._largest = np.maximum(self._largest, abs(rows).max(axis=0, initial=0))
        p = self._found.shape[1]
        self._found[times] = rows[:, :p] + self._equation.start.outputs
        if self._states:
            states = rows[None, :, p : p + self._equation.size]
            self._states.spool.write(times, states, self._states.sample)

    def _recurrence(self, pieces: Pieces) -> Array:
        """(modes, pieces + 1): z at the start of the first piece, and at the end of each."""
        poles = self._form.poles
        x = np.outer(pieces.lengths, poles)
        decays = np.exp(x)
        responses = _responses_to_powers(x, decays, self._loads.count).swapaxes(0, 1)
        table = (pieces.lengths[:, None, None] * responses)[:, :, None] * self._form.inputs.T
        table = np.ascontiguousarray(table.reshape(-1, len(poles)), x.dtype)
        z = np.empty((len(poles), len(pieces.kinds) + 1), x.dtype)
        z[:, 0], z[:, 1:] = self._z, (pieces.coefficients @ table.view(float)).view(x.dtype).T
        band = np.zeros((*z.shape, 2), x.dtype)
        band[:, :-1, 1] = (-decays.T).take(pieces.kinds, axis=1)
        solve = la.get_blas_funcs("tbsv", (z,))
        z = solve(1, band.reshape(-1, 2).T, z.ravel(), lower=1, diag=1, overwrite_x=1)
        z = z.reshape(len(poles), -1)
        self._z = z[:, -1].copy()
        return z

    def finish(self, settings: SimulationSettings) -> Response | None:
        """The result, unless its error could be near the tolerance."""
        loads, p, tolerance = self._loads, self._found.shape[1], _MARGIN * settings.tolerance
        rounding = self._slips
        for form, amplitudes in self._amplitudes.items():
            # Rounding adds up over the pieces that a mode remembers.
            memory = 1 + len(loads.knots) / np.maximum(1, -form.poles.real * loads.change.span)
            rounding += _EPS * abs(form.outputs) @ (memory * amplitudes)
            rounding += loads.accuracy * abs(form.direct[0]) @ loads.peaks
        checks = ([x.misfits for x in self._forms], [x.gains for x in self._forms])
        # Each output has its own size, the states share one, and so do the rows of each field.
        others = [self._equation.size, *(F.shape[0] for F in self._equation.field_matrices)]
        starts = np.cumsum([0, *[1] * p, *others * bool(self._states)])[:-1]
        scales, rounding, misfits, gains = (
            np.maximum.reduceat(each, starts, axis=-1)
            for each in (self._largest, rounding, *map(np.vstack, checks))
        )
        scales[:p] = abs(self._found).max(axis=0)
        is_accurate = (rounding <= tolerance * scales) & (scales < BLOWN_UP)
        if not (is_accurate & (misfits <= tolerance * np.maximum(gains, scales))).all():
            return None
        fields = field_series(self._states, settings) if self._states else {}
        scales, rounding = (np.append(each[:p], each[p + 1 :]) for each in (scales, rounding))
        return Response(self._found, fields, self._states, scales, rounding, None)


@np.errstate(all="ignore")
def modal_responses(
    equations: Sequence[InitialValueProblem],
    forcing: Forcing,
    settings: SimulationSettings,
    states: bool,
    decompose: Decompose = partial_fractions,
) -> tuple[list[Response | None], int]:
    """Those of `equations` of one signature, with None where it fails, and the number of pieces."""
    first, found = equations[0], list[Response | None]([None] * len(equations))
    loads = Loads(first, forcing, settings)
    if not loads.knots.size:
        return found, 0
    shape = len(equations), len(settings.times), first.size
    spool = Spool(shape, float) if states or first.system.fields else None
    for splitting in 0, _SPLITTING * _MARGIN * settings.tolerance:
        pending: dict[int, Superposition] = {}
        for i in (i for i, response in enumerate(found) if response is None):
            beat(0)
            with suppress(np.linalg.LinAlgError):
                forms = [
                    ModalForm(equations[i], loads, level, bool(spool), splitting, decompose)
                    for level in loads.levels
                ]
                spooled = States(spool, i, equations[i]) if spool else None
                pending[i] = Superposition(equations[i], loads, forms, spooled)
        for pieces in loads.pieces(first.size * first.order) if pending else ():
            for superposition in pending.values():
                superposition.advance(pieces)
                beat(0)
        for i, superposition in pending.items():
            found[i] = superposition.finish(settings)
    return found, len(loads.knots) - 1
