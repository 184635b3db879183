"""`adaptive_newton` on machines in the field: conditions, late readings, gusts and failing meters."""

import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sites import coloured

from bdseek import blocks, diagrams
from support import HESSIAN, OPTIMUM, paper_cost

SAMPLES = Path(__file__).parents[2] / "samples"
START, STEP, SCHEDULE = np.array([2.5, 3.0]), 0.05, np.array([0.1, -0.04])
LOAD = {"load": (2, 8)}


def scheme(plant=None, **changes):
    return diagrams.adaptive_newton(plant, **{"theta0": START, "max_rate": STEP, "dt": 1} | changes)


@functools.cache
def _built(kind):
    changes = {"plain": {}, "limited": {"margins": 1}}
    changes["all"] = {"conditions": LOAD, "margins": 1, "time_constant": 2, "delay": 1}
    return diagrams.Controller(scheme(**changes[kind]), 1)


def fresh(kind="plain"):
    _built(kind).reset()
    return _built(kind)


def noise(count, size=0.01):
    return size * np.random.default_rng(0).normal(size=count)


def loaded_cost(theta, load):
    return paper_cost(theta - SCHEDULE * (load - 5)) + 0.3 * load**2


class Loaded(blocks.Static):
    inputs, outputs = {"theta": (2,)}, {"J": (), "load": ()}

    def compute(self, t, theta):
        load = 5 + 2 * np.sin(t / 15)
        return loaded_cost(theta, load) + 0.2 * np.sin(t / 4), load


def test_conditions_and_a_users_term_are_taken_out_and_the_schedule_is_reported():
    seeker = scheme(Loaded(), conditions=LOAD, terms={"ripple": lambda t, z: [np.sin(t / 4), np.cos(t / 4)]})
    result = diagrams.simulate(seeker, 300, dt=1, engine="compiled")
    assert_allclose(result["schedule"][-1].ravel(), SCHEDULE, atol=0.003)
    assert_allclose(
        result["theta_hat"][-40:], OPTIMUM + np.outer(result["load"][-40:] - 5, SCHEDULE), atol=0.02
    )


def test_learn_and_advance_are_the_halves_of_a_step_and_a_limit_moves_with_its_condition():
    def run(take):
        controller, pipe, meter = fresh("all"), [], None
        for load, error in zip(5 + 2 * np.sin(np.arange(900) / 25), noise(900, 0.002), strict=True):
            pipe.append(
                np.array([loaded_cost(controller.theta, load), 3.1 + 0.1 * load - controller.theta[1]])
            )
            meter = pipe[0] if meter is None else meter - np.expm1(-1 / 2) * (pipe[-2] - meter)
            take(controller, meter[0] + error, meter[1:], [load])
        return controller.history, controller.steps

    def in_halves(controller, J, margins, load):
        controller.learn(J, controller.theta, conditions=load, margins=margins)
        controller.advance()

    whole, steps = run(lambda controller, J, margins, load: controller.step(J, margins, conditions=load))
    halves, steps_in_halves = run(in_halves)
    for signal in ("theta", "theta_hat", "status", "uncertainty"):
        assert_array_equal(halves[signal], whole[signal])
    assert_array_equal([*halves.t, steps_in_halves], [*whole.t, steps])
    # On the limit θ₂ follows it, and θ₁ makes up for a third of what θ₂ then lacks.
    assert_allclose(_built("all").schedule["load"], [0.1 - 0.14 / 3, 0.1], atol=0.02)


def test_an_old_log_is_a_first_lesson():
    controller, thetas = fresh(), np.random.default_rng(1).uniform([1.5, 3], [3, 4.5], (150, 2))
    for k, (theta, error) in enumerate(zip(thetas, noise(150), strict=True)):
        controller.learn(paper_cost(theta) + error, theta, age=1e6 - k)
    assert_array_equal(controller.theta, START)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.02)
    assert_array_equal(controller.history["theta"], thetas)
    for error in noise(30):  # the meter has been set to another zero since
        controller.step(7 + paper_cost(controller.theta) + error)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.05)


def test_lab_results_may_come_out_of_order():
    controller, ages, lab = fresh(), np.random.default_rng(2).integers(6, size=200), {}
    for k, (age, error) in enumerate(zip(ages, noise(200), strict=True)):
        lab.setdefault(k + age, []).append((paper_cost(controller.theta) + error, controller.theta, age))
        for J, theta, late in lab.pop(k, []):
            controller.learn(J, theta, age=late)
        controller.advance()
    assert_allclose(controller.estimate, OPTIMUM, atol=0.04)
    assert controller.missing == 0


def test_a_readback_keeps_the_model_right_while_an_actuator_is_overridden():
    controller = fresh()
    for k, error in enumerate(noise(450)):
        real = np.array([2.4, controller.theta[1]]) if 200 <= k < 400 else controller.theta
        controller.step(paper_cost(real) + error, theta=real)
    assert_allclose(controller.history["theta_hat"][200:] - OPTIMUM, 0, atol=0.08)


def test_a_readback_widens_the_probe_until_a_sticking_actuator_follows():
    controller, real = fresh(), START
    for error in noise(500):
        real = np.where(np.abs(controller.theta - real) > 4 * STEP, controller.theta, real)
        controller.step(paper_cost(real) + error, theta=real)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.1)


def test_gaps_between_readings_only_slow_it():
    controller = fresh()
    for gap, error in zip(np.random.default_rng(3).integers(2, 10, 120), noise(120), strict=True):
        for _ in range(gap):
            controller.step(None)
        controller.step(paper_cost(controller.theta) + error)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.04)


def test_on_a_frozen_meter_it_stays_put_says_why_and_goes_on_afterwards():
    controller = fresh()
    for error in noise(200):
        controller.step(J := paper_cost(controller.theta) + error)
    path = [controller.step(J) for _ in range(500)]
    assert controller.status == "frozen"
    assert_allclose(np.array(path) - OPTIMUM, 0, atol=5 * STEP)
    for error in noise(200):
        controller.step(paper_cost(controller.theta - 0.3) + error)
    assert_allclose(controller.estimate, OPTIMUM + 0.3, atol=0.05)


@pytest.mark.parametrize("size", [0, 1e-6, 0.003])
def test_it_returns_at_full_speed_from_a_limit_that_has_tightened(size):
    controller = fresh("limited")
    for k, error in enumerate(noise(200, size)):
        limit = 3.7 if k < 150 else 3.7 - 8 * STEP
        controller.step(paper_cost(controller.theta) + error, [limit - controller.theta[1] - error])
    history = controller.history
    beyond = np.flatnonzero(history["margins"][:, 0] < -STEP / 2)
    assert len(beyond) <= 8 + 3
    assert np.all(history["status"][beyond + 1] == 5)
    assert_allclose(controller.estimate, [2 + 0.7 / 3, 3.3], atol=0.06)


def test_the_flag_of_a_rare_event_is_refused_as_a_margin_with_the_form_to_use():
    controller = fresh("limited")
    for k in range(40):
        controller.step(paper_cost(controller.theta), [0.01 - (k == 30)])
    with pytest.raises(
        ValueError, match=r"margins\[0\] has been only 0.01 or -0.99.*log\(threshold / intensity\)"
    ):
        controller.step(1.0, [0.01 - 1])


def test_in_gusts_it_finds_the_optimum_and_its_uncertainty_holds():
    errors = []
    for seed in range(3):
        controller = fresh()
        for gust in 0.3 * coloured(np.random.default_rng(seed), 1200, 15):
            controller.step(paper_cost(controller.theta) + gust)
        history = controller.history
        errors.append(np.abs(history["theta_hat"] - OPTIMUM)[400:] / history["uncertainty"][400:])
        assert paper_cost(controller.estimate) < 0.05 * paper_cost(START)
    assert np.mean(np.array(errors) > 3) <= 0.05
    assert np.median(errors) > 0.1


def test_noise_in_proportion_to_the_cost_is_reported_as_it_is_now():
    controller = fresh()
    for error in noise(250):
        controller.step((1 + 300 * paper_cost(controller.theta)) * (1 + error))
    assert controller.noise == pytest.approx(0.01, rel=0.5)
    assert 300 * paper_cost(controller.estimate) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scheme(conditions=["wind"]), "name and usual range"),
        (lambda: scheme(conditions={"wind": (3, 3)}), "no range"),
        (lambda: scheme(conditions={"J": (0, 1)}), "loop's own signals"),
        (lambda: scheme(paper_cost, conditions=LOAD), "no output 'load'"),
        (lambda: scheme(terms={"slope": np.sin}), "a name of its own"),
        (lambda: fresh().learn(1.0, None, age=3), "needs the θ"),
        (lambda: fresh().learn(1.0, START, age=-1), "age=-1"),
        (lambda: fresh().step(1.0, theta=[1, 2, 3]), "length 3"),
        (lambda: fresh().advance(coming=[1]), "declares none"),
        (
            lambda: diagrams.Controller(
                diagrams.classic(None, theta0=0, amplitude=1, gain=1), 0.01
            ).advance(),
            "adaptive_newton",
        ),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_released_file_keeps_its_edits_and_runs():
    seeker = diagrams.load(SAMPLES / "diagram-v1-adaptive-newton.json")
    assert (seeker["probe"].rise, seeker.parameter_names) == (5, ("fan", "flow"))
    assert "transient" in seeker["fit"].coefficients
    result = diagrams.simulate(seeker, 60, dt=1, signals=["theta_hat"])
    assert_allclose(result["theta_hat"][-1], [2.1, 3.7], atol=0.02)


def test_a_released_checkpoint_of_a_slow_limited_plant_keeps_theta_the_estimate_and_the_model():
    settings = {"max_rate": 0.5, "dt": 0.1, "time_constant": 0.5, "delay": 0.2, "margins": 1}
    controller = diagrams.Controller(scheme(**settings), 0.1)
    controller.restore(SAMPLES / "checkpoint-v1-adaptive-newton-lagged.json")
    assert_allclose(
        [*controller.theta, *controller.estimate], [2.12180202, 3.69546559, 2.10909236, 3.69667856]
    )
    assert controller.status == "held"
    pipe = [np.array([paper_cost(controller.theta), 3.7 - controller.theta[1]])] * 2
    meter = pipe[0]
    for error in noise(100, 0.002):
        pipe.append(np.array([paper_cost(controller.theta), 3.7 - controller.theta[1]]))
        meter = meter - np.expm1(-0.2) * (pipe.pop(0) - meter)
        controller.step(meter[0] + error, meter[1:] - error)
    assert_allclose(controller.history["theta_hat"] - (OPTIMUM - [-HESSIAN[0, 1] / 10, 0.3]), 0, atol=0.05)
