"""The campaign's checker against closed forms and SciPy, and a quick part of the campaign."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.campaign import further
from benchmarks.campaign.check import check
from benchmarks.campaign.families import FAMILIES, draw, seeds
from benchmarks.campaign.frequency import G1_error, G2_error, channels_error
from benchmarks.campaign.model import Operator, assemble
from benchmarks.campaign.pair import Finding, Pair
from benchmarks.campaign.transient import Run, Simulator, own_run, runs, time_error
from benchmarks.campaign.trial import Trial, claims, run_trial

FURTHER = [family.__name__ for family in further.FAMILIES]


def model(**operators):
    """A model from {coefficient: matrix} for each operator. `N` belongs to the last input."""
    terms = {
        key: [(text, np.atleast_2d(matrix).astype(float)) for text, matrix in operator.items()]
        for key, operator in operators.items()
    }
    if "N" in terms:
        terms[f"N/{terms['B'][0][1].shape[1] - 1}"] = terms.pop("N")
    return assemble(terms)


def oscillators(omega, ratio, weights):
    omega = np.array(omega)
    K = {"s**2": np.eye(len(omega)), "s": np.diag(2 * ratio * omega), "1": np.diag(omega**2)}
    return model(K=K, B={"1": np.ones((len(omega), 1))}, C={"1": weights})


def small_seeds(family, count):
    return list(islice((s for s in seeds(0, family) if draw(s).reference().order <= 80), count))


def test_a_dropped_mode_shows_at_the_antiresonance():
    omega, ratio = np.array([1.0, 2.0, 300.0]), 1e-4
    full, reduced = oscillators(omega, ratio, [1, 1, 1]), oscillators(omega[:2], ratio, [1, 1])
    s = 1j * np.linspace(1.57, 1.59, 200_001)[:, None]
    modes = 1 / (s**2 + 2 * ratio * omega * s + omega**2)
    expected = abs(modes[:, 2] / modes.sum(axis=1)).max()
    assert expected > 1e-2
    assert G1_error(Pair(full, reduced, {}, (0.1, 3))).error == pytest.approx(expected, rel=1e-4)


def test_a_narrow_resonance_is_measured_against_its_channel_peak():
    full, reduced = oscillators([1, 2], 1e-4, [1, 1e-2]), oscillators([1], 1e-4, [1])
    found = channels_error(Pair(full, reduced, {}, (0.1, 3)))
    assert found.error == pytest.approx(1e-2 / 4, rel=1e-4)


def test_errors_of_a_scalar_bilinear_model_have_their_closed_forms():
    def decay(rate, film):
        return model(K={"s": 1, "1": rate}, N={"1": -film}, B={"1": 1}, C={"1": 1})

    pair = Pair(decay(1, 1), decay(1, 1.1), {}, (1e-6, 10))
    assert G1_error(pair).error == 0
    assert G2_error(pair).error == pytest.approx(0.1)
    assert G1_error(pair, [2]).error == pytest.approx(1 - 3 / 3.2)
    step = [Run("a step", np.array([[2.0]]), np.array([20.0]))]
    assert time_error(pair, step, np.inf, False, 1).error == pytest.approx(2 / 3 - 2 / 3.2)
    assert time_error(pair, step, np.inf, True, 1).error == pytest.approx(1 - 3 / 3.2)


def test_a_slow_drift_counts_until_it_has_settled_or_until_the_horizon():
    K = {"s": np.eye(2), "1": np.diag([1, 1e-4])}
    full = model(K=K, B={"1": [[1], [1e-4]]}, C={"1": [1, 1]})
    pair = Pair(full, model(K={"s": 1, "1": 1}, B={"1": 1}, C={"1": 1}), {}, (0.1, 1))
    inputs = runs(pair, np.array([[0.0, 1.0]]), np.array([0.5]), np.random.default_rng(0))
    assert time_error(pair, inputs, np.inf, False, 1).error == pytest.approx(1, rel=1e-4)
    assert time_error(pair, inputs, 100, False, 1).error == pytest.approx(1 - np.exp(-0.01))


def test_a_floating_capacitor_responds_at_once():
    K = {"s": [[1, -1], [-1, 1]], "1": np.eye(2)}
    full = model(K=K, B={"1": [[1], [0]]}, C={"1": [1, 0]})
    step = Run("a step", np.ones((1, 1)), np.array([5.0]))
    t, y, _ = Simulator(Pair(full, full, {}, (0.1, 1))).outputs(step)
    assert y[0] == pytest.approx(1 - np.exp(-t / 2) / 2)


def test_two_tied_nodes_move_as_one():
    K = {"s": np.diag([1, 2, 0]), "1": [[1, 0, 1], [0, 5, -1], [1, -1, 0]]}
    full = model(K=K, B={"1": [[1], [0], [0]]}, C={"1": [0, 1, 0]})
    step = Run("a step", np.ones((1, 1)), np.array([5.0]))
    t, y, _ = Simulator(Pair(full, full, {}, (0.1, 1))).outputs(step)
    assert y[0] == pytest.approx((1 - np.exp(-2 * t)) / 6)


def test_a_switched_damper_under_a_sine_agrees_with_solve_ivp():
    rng = np.random.default_rng(0)
    K, D, N = np.array([[2, -1], [-1, 3]]), np.diag([0.01, 0.02]), np.diag([-1, 0])
    B, Cp, Cv = rng.normal(size=(3, 2, 2))
    source, initial = rng.normal(size=(2, 2, 1))
    full = model(
        K={"s**2": np.eye(2), "s": D, "1": K},
        N={"s": N},
        B={"1": B},
        C={"1": Cp, "s": Cv},
        source={"1": source},
        initial={"1": initial},
    )
    levels, times = np.array([[1, 0], [-1, 2], [0, 0.5]]), np.linspace(0, 9, 20)
    run = replace(own_run(levels, [3, 6], times), amplitudes=np.array([0.7, 0]), omega=1.3)

    def slope(t, state):
        x, v = state.reshape(2, 2)
        u = levels[min(int(t / 3), 2)] + run.amplitudes * np.sin(run.omega * t)
        return [*v, *(B @ u + source[:, 0] - K @ x - (D - u[1] * N) @ v)]

    states = solve_ivp(slope, (0, 9), [*initial[:, 0], 0, 0], t_eval=times, rtol=1e-11, atol=1e-12)
    _, y, _ = Simulator(Pair(full, full, {}, (0.1, 3))).outputs(run)
    assert y == pytest.approx(np.hstack([Cp, Cv]) @ states.y, abs=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_outputs_that_are_one_percent_off_show_in_every_measure(family):
    (seed,) = small_seeds(family, 1)
    case = draw(seed)
    full = case.reference()
    measures = ["G1", "channels"]
    measures += ["time"] * (case.ranges is not None) + ["G2", "frozen"] * int(full.bilinear.any())
    C, D = (
        Operator(x.shape, [(h, 1.01 * A) for h, A in x.terms]) for x in (full.C, full.feedthrough)
    )
    found = check(
        case, replace(full, C=C, feedthrough=D), dict.fromkeys(measures, 0.1), case.band, seed
    )
    errors = {name: finding.error for name, finding in found.items()}
    assert errors == pytest.approx(dict.fromkeys(measures, 0.01), rel=0.01)


def test_an_unstable_model_has_an_infinite_error_in_time():
    full, unstable = (model(K={"s": 1, "1": rate}, B={"1": 1}, C={"1": 1}) for rate in (1, -1))
    step = [Run("a step", np.ones((1, 1)), np.array([1e3]))]
    assert time_error(Pair(full, unstable, {}, (0.1, 2)), step, np.inf, True, 1).error == np.inf


def test_an_error_above_its_bound_is_a_false_claim():
    trial = Trial(0, "film", 20, "confirmed", claims={"G1": 1e-3})
    assert replace(trial, findings={"G1": Finding(1e-3, "")}).is_met
    assert replace(trial, findings={"G1": Finding(1.1e-3, "")}).is_false
    assert replace(trial, findings={"G1": Finding(np.nan, "")}).is_false


def test_a_bare_tolerance_claims_every_measure_that_it_does_not_withdraw():
    case = replace(draw(next(seeds(0, "film"))), reduction={"tolerance": 1e-3})
    binding, met = {"G1", "G2", "frozen"}, "The tolerance is met at order 5."
    assert claims(case, met, []).keys() == binding | {"channels", "time"}
    warning = "the error in time is 2e-3, above the tolerance"
    assert claims(case, met, [warning]).keys() == binding | {"channels"}
    assert claims(case, "G1, G2 and frozen are met at order 5.", []).keys() == binding


@pytest.mark.parametrize("family", FAMILIES)
def test_a_quick_part_of_the_campaign_is_met_without_a_false_claim(family):
    trials = [run_trial(seed) for seed in small_seeds(family, 1 if family in FURTHER else 2)]
    assert [trial for trial in trials if trial.is_false] == []
    assert [trial for trial in trials if not trial.is_met] == []
