"""Each finding on a design that has the fault, and silence on designs that run well."""

import dataclasses
import inspect
import re
import warnings

import bdsim
import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.diagrams import check, insert, swap
from bdseek.diagrams.analysis.checks import spoilers
from bdseek.diagrams.seeking.diagram import cut_plant
from bdseek.diagrams.wiring.model import Model
from support import GAMMA0, HESSIAN, OPTIMUM, paper_cost, paper_gradient, paper_map, paper_newton

COUPLED_MAPS = [np.array([[100.0, 30], [30, 20]]), np.array([[10.0, 4, 4], [4, 5, 0], [4, 0, 5]])]
SETTINGS = {
    "alpha": 0.1,
    "mu": 0.2,
    "gamma0": 0.1,
    "max_rate": 1.5,
    "rate": 0.01,
    "amplitude": 0.1,
    "gain": 0.01,
    "dt": 0.1,
}
SCHEMES = [
    function
    for function in map(vars(diagrams).get, diagrams.__all__)
    if inspect.isfunction(function) and {"plant", "theta0"} <= set(inspect.signature(function).parameters)
    if function is not diagrams.proportional_integral  # which check cannot judge
]
NEWTON_SCHEMES = [diagrams.newton, diagrams.classic_newton]


def build(scheme, plant, n, **changes):
    """The scheme with only the arguments that it requires."""
    parameters = inspect.signature(scheme).parameters.values()
    required = {p.name: SETTINGS[p.name] for p in parameters if p.name in SETTINGS and p.default is p.empty}
    return scheme(plant, **{"theta0": np.full(n, 1.1)} | required | changes)


def classic(plant=None, **changes):
    settings = {"theta0": 0.5, "omega": 10, "amplitude": 0.1, "gain": 0.05, "washout": 1, "goal": "max"}
    return diagrams.classic(plant or blocks.QuadraticMap(-2, 1), **settings | changes)


def verdicts(diagram):
    return [(finding.kind, finding.spoils) for finding in check(diagram)]


def quick(diagram):
    return [finding.kind for finding in spoilers(Model(diagram))]


def final(diagram, duration, signal="theta"):
    with warnings.catch_warnings(action="ignore"):
        return diagrams.simulate(diagram, duration, signals=[signal]).averaged(signal)[-1]


def test_the_papers_examples_are_clean():
    assert check(paper_newton()) == check(paper_gradient()) == check(paper_newton(paper_cost)) == []


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: scheme.__name__)
def test_every_scheme_is_clean_by_default_and_objects_to_the_wrong_goal(scheme):
    if scheme is diagrams.derivative_seeking:
        problems = [(lambda theta: -np.tanh(theta[0] - 1), 1)]
    else:
        problems = [(blocks.QuadraticMap(np.eye(n) + 0.1, 1, offset=5), n) for n in (1, 2, 5)]
    if scheme is diagrams.scheduled_newton:
        problems = problems[:1]
    for plant, n in problems:
        assert check(build(scheme, plant, n)) == check(build(scheme, None, n)) == []
        assert quick(build(scheme, plant, n)) == []
        has_gamma = "gamma0" in inspect.signature(scheme).parameters
        backwards = build(scheme, plant, n, goal="max", **{"gamma0": -0.1} if has_gamma else {})
        assert verdicts(backwards) == [("wrong_goal", True)]
        assert "goal='min'" in check(backwards)[0].remedy


def test_a_finding_is_frozen_and_reads_as_one_sentence():
    (finding,) = check(paper_newton(omega=[20, 60]))
    assert isinstance(finding, diagrams.Finding)
    assert str(finding) == (
        "2*omega[0] = 40 rad/s collides with |omega[0] - omega[1]| = 40 rad/s, so the Hessian estimate is wrong; "
        "leave omega out, or choose it with plan_frequencies(2)."
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        finding.spoils = False


@pytest.mark.parametrize("omega", [[20, 40], [20, 60]])
@pytest.mark.parametrize("scheme", NEWTON_SCHEMES)
def test_colliding_tones_spoil_exactly_the_runs_whose_hessian_is_wrong(scheme, omega):
    loop = build(scheme, paper_map(), 2, theta0=OPTIMUM, omega=omega, omega_r=0.02)
    (finding,) = check(loop)
    try:
        is_wrong = not np.allclose(np.linalg.inv(final(loop, 400, "gamma")), HESSIAN, atol=0.1)
    except diagrams.SimulationError:
        is_wrong = True
    assert (finding.kind, finding.spoils) == ("collision", is_wrong)
    assert quick(loop) == ["collision"] * is_wrong


def test_a_sensor_that_halves_the_hessian_is_found():
    """A first-order lag leaves 1 / (1 + (2ω / cutoff)²) of the tone at 2ω in phase: 0.41, and 0.74."""
    assert verdicts(insert(paper_newton(), "plant", blocks.LowPass(50))) == [("lag", False)]
    assert verdicts(insert(paper_newton(), "plant", blocks.LowPass(100))) == []


def test_a_gradient_scheme_needs_less_of_its_tones():
    assert check(paper_gradient(omega=[20, 60])) == check(paper_gradient(omega=20, pairs=True)) == []
    assert verdicts(paper_gradient(omega=[20, 40])) == [("collision", False)]
    assert "harmonic 3*omega[0]" in str(check(paper_gradient(omega=[20, 60], probe="square"))[0])
    in_phase = swap(paper_gradient(), "source", blocks.SinusoidalSource([20, 20]))
    assert verdicts(in_phase) == [("collision", True)]


def test_schemes_without_a_plant_and_inside_subsystems():
    seeker = build(diagrams.newton, None, 2, omega=[20, 40])
    outer = diagrams.Diagram()
    outer.add("seeker", seeker)
    outer.add("map", paper_map())
    outer.chain("seeker", "map", "seeker")
    for diagram in (seeker, cut_plant(seeker), outer):
        assert verdicts(diagram) == [("collision", True)]
    assert check(build(diagrams.classic, None, 2, delay=0.1)) == []


def test_filters_too_fast_for_the_tones():
    assert verdicts(paper_newton(omega_r=0.6)) == [("fast_filter", False)]
    assert verdicts(paper_newton(washout=12)) == [("fast_filter", False)]
    for loop in (paper_newton(omega_r=3), paper_newton(omega=[20, 40.05]), paper_newton(washout=30)):
        assert verdicts(loop) == [("fast_filter", True)]
        assert quick(loop) == ["fast_filter"]


@pytest.mark.parametrize(("offset", "omega_r"), [(0, 0.1), (0.1, 0.1), (0.3, 0.1), (0.2, 0.01), (1, 0.01)])
def test_a_missing_washout_spoils_exactly_the_runs_whose_hessian_is_wrong(offset, omega_r):
    settings = {"washout": None, "omega_r": omega_r, "theta0": OPTIMUM, "gamma0": np.linalg.inv(HESSIAN)}
    loop = paper_newton(paper_map(offset), **settings)
    is_wrong = not np.allclose(np.linalg.inv(final(loop, 400, "gamma")), HESSIAN, atol=0.5)
    assert verdicts(loop) == [("no_washout", is_wrong)]
    assert verdicts(paper_newton(lambda theta: paper_cost(theta) + offset, **settings)) == verdicts(loop)
    assert quick(loop) == ["no_washout"] * is_wrong


def test_a_washout_is_known_by_what_it_does():
    assert check(swap(paper_newton(), "washout", bdsim.blocks.LTI_SISO([1, 0], [1, 1]))) == []
    low_pass = swap(paper_newton(), "washout", bdsim.blocks.LTI_SISO([500], [1, 500]))
    assert verdicts(low_pass) == [("no_washout", False)]

    less_mean = diagrams.Diagram()
    less_mean.INPORT(1, name="J")
    less_mean.add("mean", blocks.LowPass(1.0))
    less_mean.SUM("+-", name="difference")
    less_mean.OUTPORT(1, name="J_h")
    less_mean.chain("J", "difference.0", "J_h")
    less_mean.chain("J", "mean", "difference.1")
    assert check(swap(paper_newton(), "washout", less_mean)) == []
    assert verdicts(swap(paper_newton(lambda theta: -paper_cost(theta)), "washout", less_mean)) == [
        ("wrong_goal", True)
    ]


@pytest.mark.parametrize("hessian", COUPLED_MAPS)
def test_an_unstable_averaged_loop(hessian):
    def on(plant, scheme=diagrams.newton):
        return build(scheme, plant, len(hessian), gamma0=0.005)

    known = blocks.QuadraticMap(hessian, 1)
    assert quick(on(known)) == ["unstable"]
    for plant in (known, lambda theta: 0.5 * theta @ hessian @ theta):
        assert verdicts(on(plant)) == [("unstable", True)]
        assert "full_newton" in check(on(plant))[0].remedy
    assert check(on(known, diagrams.full_newton)) == check(on(known, diagrams.classic_newton)) == []


def test_the_sign_is_judged_as_wired():
    assert verdicts(insert(paper_gradient(), "plant", bdsim.blocks.Gain(-1))) == [("wrong_goal", True)]
    for loop in (
        insert(paper_gradient(goal="max"), "plant", bdsim.blocks.Gain(-1)),
        insert(classic(goal="min"), "demodulator", bdsim.blocks.Gain(-1)),
    ):
        assert check(loop) == quick(loop) == []
    assert verdicts(insert(classic(), "demodulator", bdsim.blocks.Gain(-1))) == [("unstable", True)]
    assert "saddle" in str(check(paper_gradient(blocks.QuadraticMap(np.diag([1, -1]))))[0])
    assert verdicts(classic(goal="min", bounds=(0, 2))) == [("wrong_goal", False)]


def test_a_gamma0_that_escapes():
    assert verdicts(paper_newton(gamma0=500 * GAMMA0)) == [("unstable", True)]


def test_a_delay_of_half_a_period_must_be_declared():
    undeclared, declared = (
        insert(classic(delay=d), "plant", blocks.Delay(np.pi / 10)) for d in (0, np.pi / 10)
    )
    assert verdicts(undeclared) == verdicts(classic(delay=np.pi / 10)) == [("lag", True)]
    assert "180° at omega[0] = 10 rad/s" in str(check(undeclared)[0])
    assert quick(undeclared) == ["lag"]
    assert check(declared) == quick(declared) == []
    assert check(insert(classic(), "plant", blocks.Delay(2 * np.pi / 10))) == []


@pytest.mark.parametrize(
    "scheme", [diagrams.gradient, diagrams.classic, *NEWTON_SCHEMES, diagrams.full_newton]
)
@pytest.mark.parametrize("n", [1, 2])
def test_every_scheme_is_credited_with_the_delay_that_it_declares(scheme, n):
    plant = diagrams.series(lambda theta: theta @ theta, blocks.Delay(0.15, bandwidth=80))
    omega = [20, 30][:n]
    assert quick(build(scheme, plant, n, omega=omega)) == ["lag"]
    assert check(build(scheme, plant, n, omega=omega, delay=0.15)) == []


def test_the_lag_of_an_actuator_an_ode_and_a_sampled_sensor():
    actuator = blocks.LinearSystem(([1], [0.04, 0.4, 1]))  # two poles at 5 rad/s
    lag = 2 * np.arctan(10 / 5)
    ode = blocks.ODEPlant(
        lambda t, x, theta: [5 * (theta - x[0]), 5 * (x[0] - x[1])], lambda t, x: -((x[1] - 1) ** 2), [0, 0]
    )
    for plant in (diagrams.series(actuator, blocks.QuadraticMap(-2, 1)), ode):
        assert f"lags by {np.degrees(lag):.0f}°" in str(check(classic(plant))[0])
        assert check(classic(plant, lag=lag)) == []
    assert verdicts(insert(classic(), "plant", blocks.LowPass(3))) == [("lag", False)]
    loop = classic()
    held = insert(loop, "plant", bdsim.blocks.ZOH(loop.clock(0.4, "s")))
    assert f"lags by {np.degrees(10 * 0.4 / 2):.0f}°" in str(check(held)[0])


@pytest.mark.parametrize("cutoffs", [(50, 20), (10, 10), (30, 30, 30)])
def test_the_advice_for_several_lags_mends_the_loop(cutoffs):
    plant = diagrams.series(paper_cost, *map(blocks.LowPass, cutoffs))
    (finding,) = check(paper_gradient(plant))
    advised = {name: float(value) for name, value in re.findall(r"(\w+)=([\d.]+)", finding.remedy)}
    assert advised["delay"] < advised["time_constant"] < 2 * sum(1 / cutoff for cutoff in cutoffs)
    assert check(paper_gradient(plant, **advised)) == []
    assert final(paper_gradient(plant, **advised), 200) == pytest.approx(OPTIMUM, abs=0.02)


def test_a_hessian_estimate_bears_half_the_lag():
    assert check(insert(paper_gradient(), "plant", blocks.Delay(0.03))) == []
    (finding,) = check(insert(paper_newton(), "plant", blocks.Delay(0.03)))
    assert finding.spoils
    assert "103° at 2*omega[1]" in finding.message


def test_a_delay_of_too_little_bandwidth():
    def delayed(bandwidth):
        return insert(classic(delay=2, gain=0.01), "plant", blocks.Delay(2, bandwidth=bandwidth))

    assert verdicts(delayed(3)) == [("bandwidth", True)]
    assert verdicts(delayed(12)) == [("bandwidth", False)]
    assert check(delayed(20)) == []


def test_a_disturbance_on_a_probe():
    (finding,) = check(insert(classic(), "plant", blocks.Disturbance(0.1, [3, 10])))
    assert (finding.kind, finding.spoils) == ("disturbance", True)
    assert "avoid=[10]" in finding.remedy
    assert check(insert(classic(), "plant", blocks.Disturbance(0.1, 13))) == []
    assert quick(insert(paper_newton(), "plant", blocks.Disturbance(0.01, 50))) == ["disturbance"]


@pytest.mark.parametrize("phase", [0, np.pi / 2])
def test_a_disturbance_spoils_only_if_it_is_in_phase(phase):
    loop = insert(paper_gradient(), "plant", blocks.Disturbance(0.1, 20, phase))
    is_off = not np.allclose(final(loop, 300), OPTIMUM, atol=0.05)
    assert verdicts(loop) == [("disturbance", is_off)]


def test_a_disturbance_inside_the_plant_is_heard():
    def disturbed(omega):
        return classic(blocks.TimeVaryingMap(lambda t, theta: 0.1 * np.sin(omega * t) - (theta[0] - 1) ** 2))

    assert verdicts(disturbed(10)) == [("disturbance", True)]
    assert check(disturbed(13)) == check(disturbed(0.05)) == []
    assert check(insert(classic(), "plant", blocks.Noise(0.1))) == []


def test_a_servo_that_follows_a_sine_is_no_seeking_loop():
    servo = diagrams.Diagram()
    servo.WAVEFORM("sine", name="reference")
    servo.SUM("+-", name="error")
    servo.add("controller", blocks.Integrator(0.0))
    servo.LTI_SISO([1], [1, 1], name="plant")
    servo.chain("reference", "error.0", "controller", "plant", "error.1")
    lonely = bdsim.BlockDiagram()
    lonely.add_block(bdsim.blocks.Constant(1.0, name="one"))
    for diagram in (servo, lonely):
        with pytest.warns(UserWarning, match="does not recognise"):
            assert check(diagram) == quick(servo) == []
    with pytest.raises(TypeError, match="not a block diagram"):
        check(paper_map())


def test_a_seeking_loop_that_is_not_recognised_is_not_called_sound():
    loop = diagrams.Diagram()
    loop.add("machine", blocks.QuadraticMap(1, 1))
    loop.FUNCTION(lambda t, cost: -cost * np.sin(10 * t), nin=2, name="mixer")
    loop.add("estimate", blocks.Integrator(0.0))
    loop.TIME(name="time")
    loop.connect("time", "mixer.0")
    loop.chain("machine", "mixer.1", "estimate", "machine")
    (finding,) = check(loop)
    assert (finding.kind, finding.spoils) == ("unjudged", False)
    assert "does not recognise" in finding.message and "tones" in finding.remedy


def test_what_was_not_looked_at_is_said():
    assert "no model of the plant" in str(check(build(diagrams.classic, None, 2)))
    assert check(classic()).skipped == []


@pytest.mark.parametrize("gain", [0.5, 8])
def test_a_gain_too_high_for_the_probe_is_found_exactly_when_the_search_fails(gain):
    diagram = classic(gain=gain, lowpass=5)
    try:
        fails = abs(final(diagram, 40)[0] - 1) > 0.02
    except diagrams.SimulationError:
        fails = True
    assert ("high_gain" in dict(verdicts(diagram))) == fails == (gain > 1)


def test_a_mu_that_locks_the_phase_is_found_where_it_slows_the_search():
    far = paper_gradient(theta0=[12, 14], mu=10)
    (finding,) = check(far)
    assert finding.kind == "high_gain" and "about 3 per second" in finding.message
    cost = diagrams.simulate(far, 20).averaged("J")
    assert (cost[0] - cost[-1]) / 20 == pytest.approx(3, rel=0.1)

    mended = paper_gradient(theta0=[12, 14], mu=10 / float(finding.remedy.split()[3].rstrip(",")))
    for diagram in (mended, paper_gradient(mu=10)):
        assert check(diagram) == []
        assert final(diagram, 150) == pytest.approx(OPTIMUM, abs=0.05)


@pytest.mark.parametrize(
    ("slowness", "declared"),
    [(blocks.LowPass(0.2), {"time_constant": 5}), (blocks.DeadTime(2), {"delay": 2})],
)
def test_a_seeker_that_probes_at_random_is_told_what_to_declare(slowness, declared):
    plant = diagrams.series(paper_cost, slowness)
    (finding,) = check(build(diagrams.adaptive_newton, plant, 2))
    ((name, seconds),) = declared.items()
    assert finding.kind == "lag" and f"{name}={seconds}" in finding.remedy
    assert check(build(diagrams.adaptive_newton, plant, 2, **declared)) == []


def test_spoilers_call_none_of_the_users_code_and_change_nothing():
    calls = []

    def cost(theta):
        calls.append(theta)
        return -((theta[0] - 1) ** 2)

    model = Model(
        insert(insert(classic(cost), "plant", blocks.Delay(np.pi / 10)), "plant", blocks.LowPass(100))
    )
    calls.clear()
    start = model.start_vector(model.continuous)
    assert [finding.kind for finding in spoilers(model)] == ["lag"]
    assert calls == []
    assert np.array_equal(model.start_vector(model.continuous), start)


def test_check_takes_a_plant_with_hidden_state_nowhere_new():
    visited = []

    def cost(theta):
        visited.append(float(theta[0]))
        return -((theta[0] - 1) ** 2)

    assert check(classic(cost)) == []
    assert np.allclose(visited, 0.5, atol=0.02)


def test_spoilers_never_raise():
    model = Model(paper_newton())
    model.blocks["source"].tones = np.array([20.0, -30.0])
    assert spoilers(model) == []


@pytest.mark.parametrize(("amplitude", "runs_away"), [(0.05, False), (0.025, True)])
def test_many_probes_that_beat_with_each_other_limit_the_gain(amplitude, runs_away):
    def transmission(theta):
        return np.exp(-np.sum((theta - 0.35) ** 2) / 2)

    seeker = diagrams.classic(
        transmission, theta0=np.zeros(8), amplitude=amplitude, gain=0.02, goal="max", dt=1
    )
    controller = diagrams.Controller(seeker, dt=1)
    for _ in range(500):
        controller.step(transmission(controller.theta))
    assert (controller.history["J"].min() < 0.4) == runs_away
    assert ["beat" in finding.message for finding in diagrams.check(seeker)] == [True] * runs_away
