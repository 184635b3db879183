"""Four schemes from the literature. The outcomes are those of independent fixed-step runs of their equations."""

import numpy as np
import pytest
from scipy.special import i1

from bdseek import blocks, diagrams
from support import solve

pytestmark = pytest.mark.filterwarnings("error")


def lopsided(theta):
    return np.exp(theta[0] - 1) - (theta[0] - 1)


def bowl(theta):
    return 1 + (theta[0] - 1) ** 2


def unstable_rate(t, x, theta):
    return np.array([x[0] ** 2 + x[1] + theta[0], x[0] ** 2 - x[1]])


def unstable_cost(t, x):
    return x[0] ** 2 - x[0] - 1


def scheduled(plant=lopsided, **changes):
    settings = {"theta0": 0, "omega": 10, "amplitude": 0.8, "gain": 0.1, "min_amplitude": 0.05}
    return diagrams.scheduled_newton(plant, **settings | changes)


def unbiased(plant=lopsided, floor=1e-6, **changes):
    settings = {"theta0": 0, "omega": 5, "gain": 0.15, "washout": 1, "lowpass": 1}
    return diagrams.classic(
        plant, **settings | {"amplitude": blocks.DecayingAmplitude(0.5, floor, 0.05)} | changes
    )


def proportional_integral(**changes):
    settings = {"theta0": 0, "omega": 100, "amplitude": 10, "gain": 10, "integral_time": 0.1}
    plant = blocks.ODEPlant(unstable_rate, unstable_cost, [0, 0])
    return diagrams.proportional_integral(plant, **settings | changes)


def stochastic(plant=bowl, **changes):
    settings = {"theta0": 0, "omega": 20, "amplitude": 0.2, "gain": 0.05, "washout": 1, "probe": "stochastic"}
    return diagrams.classic(plant, **settings | changes)


def estimate(diagram, duration):
    return diagrams.simulate(diagram, duration, signals=["theta", "theta_hat"]).averaged("theta")[-1]


EACH = pytest.mark.parametrize(
    ("scheme", "glimpse"), [(scheduled, 0.4), (unbiased, 1), (proportional_integral, 0.02), (stochastic, 0.3)]
)


@EACH
def test_both_engines_and_a_saved_copy_give_the_same_run(scheme, glimpse, tmp_path):
    diagrams.save(scheme(), tmp_path / "scheme.json")
    using = {function.__name__: function for function in (lopsided, bowl, unstable_rate, unstable_cost)}
    compiled = diagrams.simulate(scheme(), glimpse, engine="compiled")["theta"]
    loaded = diagrams.load(tmp_path / "scheme.json", using=using)
    assert np.array_equal(diagrams.simulate(loaded, glimpse)["theta"], compiled)
    reference = diagrams.simulate(scheme(), glimpse, engine="bdsim")["theta"]
    np.testing.assert_allclose(reference, compiled, atol=1e-4 * np.ptp(compiled))


@pytest.mark.parametrize(
    ("scheme", "cost", "dt", "error"),
    [(scheduled, lopsided, 0.05, 1e-3), (unbiased, lopsided, 0.1, 1e-5), (stochastic, bowl, 0.05, 0.02)],
)
def test_a_controller_finds_the_optimum(scheme, cost, dt, error):
    controller = diagrams.Controller(scheme(None), dt=dt)
    for _ in range(round(150 / dt)):
        controller.step(cost(controller.theta))
    assert controller.estimate == pytest.approx([1], abs=error)


@pytest.mark.parametrize("scheme", [scheduled, unbiased, stochastic])
def test_check_is_silent_but_for_a_wrong_goal(scheme):
    assert diagrams.check(scheme()) == []
    assert [finding.kind for finding in diagrams.check(scheme(goal="max"))] == ["wrong_goal"]


def test_scheduled_newton_follows_the_published_observer_to_its_outcome():
    def published(t, x):
        centre, a, *z = x
        e = lopsided([centre + a * np.sin(10 * t)]) - z[0] - z[1] + z[4] / 4
        g, h = z[1] * np.sin(10 * t) + z[2] * np.cos(10 * t), z[3] * np.sin(20 * t) + z[4] * np.cos(20 * t)
        step = -0.1 * (a * g / h if abs(g) < 2 * h else 2 * 0.05 * np.sign(g))
        observer = 10 * np.array([0.2 * e, z[2] + 0.2 * e, -z[1], 2 * z[4], -2 * z[3] - 0.8 * e])
        return [step, 0.05 * (max(0.05, abs(step) / 0.1) - a), *observer]

    result = diagrams.simulate(scheduled(), 150)
    early = result.t < 5
    x = solve(published, [0, 0.8, lopsided([0]), 0, 0, 0, 0], result.t[early])
    np.testing.assert_allclose(result["theta_hat"][early, 0], x[:, 0], atol=1e-4)
    assert result["theta_hat"][-1, 0] == pytest.approx(0.9997, abs=5e-5)
    assert result["amplitude"][-1, 0] == pytest.approx(0.051, abs=5e-4)


@pytest.mark.parametrize("curvature", [0.1, 10, -10])
def test_scheduled_newton_has_the_predicted_rate_whatever_the_curvature(curvature):
    scheme = scheduled(blocks.QuadraticMap(curvature, 1), gain=0.02, goal="min" if curvature > 0 else "max")
    result = diagrams.simulate(scheme, 400)
    errors = np.interp([300, 380], result.t, result.averaged("theta_hat")[:, 0] - 1)
    assert np.log(errors[0] / errors[1]) / 80 == pytest.approx(0.02, rel=0.03)
    assert diagrams.predicted_rates(scheme) == pytest.approx([0.02], rel=0.03)


def test_a_decaying_probe_removes_the_bias_of_a_lopsided_map():
    def bias(amplitude):  # where the mean of J sin ωt vanishes
        return -np.log(2 * i1(amplitude) / amplitude)

    def error(diagram):
        return diagrams.simulate(diagram, 150).averaged("theta_hat")[-1, 0] - 1

    assert error(unbiased(amplitude=0.5)) == pytest.approx(bias(0.5), abs=3e-4)
    assert error(unbiased()) == pytest.approx(-3e-8, abs=5e-9)
    assert error(unbiased(floor=0.1)) == pytest.approx(bias(0.1), rel=0.02)


def test_the_floor_keeps_noise_from_throwing_the_estimate_about():
    noisy = diagrams.series(lopsided, blocks.Noise(0.003))
    floored, bare = (diagrams.simulate(unbiased(noisy, floor), 150)["theta_hat"] for floor in (0.1, 1e-3))
    assert np.std(floored[-500:]) < min(0.005, np.std(bare[-500:]) / 10)


def test_proportional_integral_holds_a_plant_that_escapes_in_open_loop():
    with pytest.raises(diagrams.SimulationError):
        resting = blocks.ODEPlant(lambda t, x, _: unstable_rate(t, x, [-0.5]), unstable_cost, [0.51, 0.25])
        diagrams.simulate(diagrams.classic(resting, theta0=0, amplitude=0.1, gain=1e-9), 10)
    result = diagrams.simulate(proportional_integral(), 10)
    assert result.averaged("theta_hat")[-1, 0] == pytest.approx(-0.510, abs=1e-3)
    assert result.averaged("J")[-1] == pytest.approx(-1.245, abs=1e-3)
    assert result.averaged("plant.x")[-1] == pytest.approx([0.500, 0.255], abs=1e-3)


def test_proportional_integral_holds_it_as_a_controller_too():
    dt, x, states = 0.002, np.zeros(2), []
    controller = diagrams.Controller(proportional_integral(), dt=dt)
    for _ in range(2500):
        states.append(x := x + dt * unstable_rate(0, x, controller.theta))
        controller.step(unstable_cost(0, x))
    assert np.mean(states[-314:], axis=0) == pytest.approx([0.5, 0.255], abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_proportional_integral_takes_several_parameters(sign):
    best = np.array([1.0, -0.5, 0.3])
    plant = blocks.ODEPlant(
        lambda t, x, theta: 0.3 * x + theta, lambda t, x: sign * np.sum((x - best) ** 2), np.zeros(3)
    )
    scheme = diagrams.proportional_integral(
        plant, theta0=[0, 0, 0], amplitude=5, gain=2, goal="min" if sign > 0 else "max"
    )
    result = diagrams.simulate(scheme, 20)
    assert result.averaged("plant.x")[-1] == pytest.approx(best, abs=0.01)
    assert result.averaged("theta_hat")[-1] == pytest.approx(-0.3 * best, abs=0.01)


def test_proportional_integral_warns_of_a_map_without_dynamics():
    with pytest.warns(UserWarning, match="without dynamics"):
        diagrams.proportional_integral(bowl, theta0=0, amplitude=0.1, gain=0.01)


def test_the_analysis_says_what_it_cannot_judge():
    (finding,) = diagrams.check(proportional_integral())
    assert (finding.kind, finding.spoils) == ("unjudged", False)
    assert "probes at random" in diagrams.check(stochastic()).skipped[0]
    for scheme, reason in ((proportional_integral, "rate of J"), (stochastic, "at random")):
        with pytest.raises(ValueError, match=reason):
            diagrams.predicted_rates(scheme())


def test_a_stochastic_probe_finds_the_optimum_with_any_seed():
    ends = [estimate(stochastic(seed=seed), 200)[0] for seed in (0, 1)]
    assert ends == pytest.approx([1, 1], abs=0.015) and ends[0] != ends[1]


def test_a_tone_in_the_cost_moves_the_answer_of_a_sine_and_not_of_a_stochastic_probe():
    humming = diagrams.series(bowl, blocks.Disturbance(0.1, omega=20))
    with pytest.warns(UserWarning, match="spoil"):
        assert estimate(stochastic(humming, probe="sine"), 100) == pytest.approx([0.75], abs=0.01)
    assert estimate(stochastic(humming), 100) == pytest.approx([1], abs=0.04)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bounds": (-1, 2), "lowpass": 2},
        {"amplitude": blocks.DecayingAmplitude(0.3, 0.1, 0.1), "omega": None},
    ],
)
def test_a_stochastic_probe_takes_several_parameters(changes):
    plant = blocks.QuadraticMap([[2, 0.5, 0], [0.5, 2, 0], [0, 0, 3]], [0.5, -0.3, 0.4], offset=7)
    assert estimate(stochastic(plant, **changes), 80) == pytest.approx([0.5, -0.3, 0.4], abs=0.04)


@pytest.mark.parametrize(
    ("scheme", "changes", "message"),
    [
        (scheduled, {"theta0": [0, 0], "omega": None}, "takes one parameter"),
        (scheduled, {"min_amplitude": 1}, "exceeds amplitude"),
        (stochastic, {"delay": 0.1}, "delay does not suit"),
        (stochastic, {"lowpass": "period"}, "no period"),
        (proportional_integral, {"bounds": (-5, 5)}, "lower the amplitude"),
    ],
)
def test_impossible_requests_are_refused(scheme, changes, message):
    with pytest.raises(ValueError, match=message):
        scheme(**changes)
