"""The classical schemes against their averaged theory and against equations written out by hand."""

import numpy as np
import pytest

from bdseek import blocks, diagrams
from support import HESSIAN, OPTIMUM, at, paper_cost, paper_map, solve

SETTINGS = {"theta0": [2.5, 3], "omega": [20, 30], "amplitude": 0.1, "gain": 0.01}


def sigmoid(theta):
    return 1 / (1 + np.exp(-2 * (theta[0] - 1.5)))


@pytest.mark.parametrize("engine", ["bdsim", "compiled"])
def test_classic_with_every_setting_follows_its_equations(engine):
    omega, a, b, gain = np.array([20, 30]), np.array([0.1, 0.2]), np.array([3, 4]), np.array([0.5, 0.3])

    def applied(t, estimate):
        return estimate + a * np.sin(omega * t + 0.4)

    def rate(t, x):
        high = -paper_cost(applied(t, x[:2])) - x[4]
        return [*(gain * x[2:4]), *(5 * (b * np.sin(omega * t + 0.1) * high - x[2:4])), 2 * high]

    scheme = diagrams.classic(
        lambda theta: -paper_cost(theta),
        theta0=[2.5, 3],
        omega=omega,
        amplitude=a,
        phase=0.4,
        demodulation_amplitude=b,
        demodulation_phase=0.1,
        gain=gain,
        washout=2,
        lowpass=5,
        goal="max",
    )
    result = diagrams.simulate(scheme, 1.5, engine=engine)
    t = result.t[:, None]
    x = solve(rate, [2.5, 3, 0, 0, -paper_cost(applied(0, np.array([2.5, 3])))], result.t)
    np.testing.assert_allclose(result["theta_hat"], x[:, :2], atol=1e-5)
    np.testing.assert_allclose(result["theta"], applied(t, x[:, :2]), atol=1e-5)
    speed = gain * x[:, 2:4] + a * omega * np.cos(omega * t + 0.4)
    np.testing.assert_allclose(result["theta_rate"], speed, atol=1e-5)
    np.testing.assert_allclose(scheme.declared_lag, 0.3)


def test_classic_takes_more_than_five_parameters():
    optimum = np.linspace(-0.3, 0.3, 8)
    scheme = diagrams.classic(blocks.QuadraticMap(np.eye(8), optimum), theta0=0, amplitude=0.1, gain=0.2)
    np.testing.assert_allclose(diagrams.simulate(scheme, 35, dt=1)["theta_hat"][-1], optimum, atol=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_classic_newton_converges_at_equal_rates_and_finds_the_inverse_hessian(sign):
    hessian = sign * np.array([[100.0, 30.0], [30.0, 20.0]])
    scheme = diagrams.classic_newton(
        blocks.QuadraticMap(hessian, OPTIMUM, offset=100),
        theta0=[2.5, 5],
        amplitude=0.1,
        gain=0.02,
        gamma0=sign / 400,
        goal="min" if sign > 0 else "max",
    )
    result = diagrams.simulate(scheme, 300, dt=0.025)
    error = result.averaged("theta_hat") - OPTIMUM
    rates = np.log(error[result.t == 150] / error[result.t == 250]) / 100
    slow_pole = -np.roots([1, 2, 2 * 0.02]).max()  # the gain, behind the default low-pass filter of 2 rad/s
    np.testing.assert_allclose(rates, slow_pole, rtol=0.02)
    np.testing.assert_allclose(result["gamma"][-1], np.linalg.inv(hessian), rtol=0.01)


def test_classic_newton_without_a_low_pass_follows_its_equations():
    omega = np.array([20, 30])

    def rate(t, x):  # filters Γ⁻¹, so it shares no equation with the Riccati block
        s, p = np.sin(omega * t), x[3:].reshape(2, 2)
        high = paper_cost(x[:2] + 0.1 * s) - x[2]
        n = np.array([[16 * s[0] ** 2 - 8, 4 * s[0] * s[1]], [4 * s[0] * s[1], 16 * s[1] ** 2 - 8]]) / 0.01
        return [*(-0.01 * np.linalg.solve(p, 20 * s * high)), high, *(0.1 * (n * high - p)).ravel()]

    result = diagrams.simulate(
        diagrams.classic_newton(paper_map(), **SETTINGS, gamma0=0.1, washout=1, lowpass=None), 5
    )
    x = solve(rate, [2.5, 3, paper_cost(np.array([2.5, 3])), 10, 0, 0, 10], result.t)
    np.testing.assert_allclose(result["theta_hat"], x[:, :2], atol=1e-6)
    np.testing.assert_allclose(result["gamma_inverse"].reshape(-1, 4), x[:, 3:], atol=1e-3)


@pytest.mark.parametrize(
    ("order", "goal", "expected"), [(1, "max", 1.5), (2, "min", 1.5 + np.log(2 + np.sqrt(3)) / 2)]
)
def test_derivative_seeking_finds_the_steepest_point_and_the_knee_of_a_sigmoid(order, goal, expected):
    scheme = diagrams.derivative_seeking(
        sigmoid, theta0=2.0, omega=4000, amplitude=0.1, gain=0.05, order=order, lowpass=1, goal=goal
    )
    assert diagrams.simulate(scheme, 100, dt=1)["theta_hat"][-1, 0] == pytest.approx(expected, abs=0.005)


def test_the_one_period_average_leaves_no_ripple_in_the_gradient():
    result = diagrams.simulate(
        diagrams.classic(paper_map(), **SETTINGS | {"gain": 1e-4}, lowpass="period"), 8
    )
    late = result.t > 7
    gradient = HESSIAN @ (at(result, "theta_hat", 8) - OPTIMUM)
    assert np.ptp(result["demodulator"][late], axis=0).min() > 5
    np.testing.assert_allclose(result["lowpass"][late] - gradient, 0, atol=0.015)


def test_a_wide_decaying_probe_passes_a_local_optimum_that_traps_a_narrow_one():
    def rippled(theta):
        return theta[0] ** 2 - 0.5 * np.cos(8 * theta[0])

    results = [
        diagrams.simulate(diagrams.classic(rippled, theta0=1.5, omega=100, amplitude=a, gain=0.1), 60)
        for a in (0.05, blocks.DecayingAmplitude(0.5, 0.05, rate=0.02))
    ]
    assert results[0]["theta_hat"][-1, 0] > 1.4
    assert abs(results[1].averaged("theta_hat")[-1, 0]) < 1e-3
    t, probe = results[1].t, (results[1]["theta"] - results[1]["theta_hat"])[:, 0]
    np.testing.assert_allclose(probe, (0.05 + 0.45 * np.exp(-0.02 * t)) * np.sin(100 * t), atol=1e-9)


def test_an_adaptive_probe_shrinks_at_the_optimum_and_wakes_when_it_moves():
    plant = blocks.TimeVaryingMap(lambda t, theta: np.sum((theta - np.interp(t, [60, 62], [1, 2])) ** 2))
    amplitude = blocks.AdaptiveAmplitude(0.3, 0.02, rate=0.2)
    result = diagrams.simulate(
        diagrams.classic(plant, theta0=[0, 0.5], omega=[60, 90], amplitude=amplitude, gain=0.1), 120
    )
    t, a = result.t, result["amplitude"]
    for time, optimum in ((59, 1), (119, 2)):
        np.testing.assert_allclose(result["theta_hat"][t > time][0], optimum, atol=1e-3)
        np.testing.assert_allclose(a[t > time][0], 0.02, rtol=0.02)
    assert np.all(a[(t > 60) & (t < 65)].max(axis=0) > 0.25)


def test_theta_rate_is_the_derivative_of_theta_with_every_variant_at_once():
    scheme = diagrams.classic(
        paper_map(),
        **SETTINGS | {"amplitude": blocks.AdaptiveAmplitude(0.2, 0.02, rate=1), "gain": 0.1},
        probe="triangle",
        bounds=(0, [3, 3.4]),
        hold=(0.5, 0.7),
        reset=(2.5, 2.7),
    )
    result = diagrams.simulate(scheme, 3, dt=2e-5, signals=["theta", "theta_rate", "bound_active"])
    assert result["bound_active"].any()
    travelled = np.cumsum(result["theta_rate"][1:] + result["theta_rate"][:-1], axis=0) * 1e-5
    np.testing.assert_allclose(travelled, result["theta"][1:] - result["theta"][0], atol=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"amplitude": 0}, "amplitude=.*positive"),
        ({"amplitude": None}, "amplitude=None"),
        ({"amplitude": blocks.Washout(1)}, "Washout.*DecayingAmplitude"),
        ({"amplitude": blocks.DecayingAmplitude([1, 1, 1], 0.1, 1)}, "3 parameters, but there are 2"),
        ({"gain": -1}, "gain=.*positive"),
        ({"lowpass": "mean"}, "lowpass='mean'.*'period'"),
        ({"lowpass": "period", "omega": [20, 20 * np.e]}, "common period"),
        ({"probe": "saw"}, "probe='saw'.*'triangle'"),
        ({"pairs": True}, "omega=.*give 1 frequencies"),
        ({"hold": (5, 2)}, r"hold=\(5, 2\).*start < stop"),
        ({"lag": [1, 2, 3]}, "lag=.*length 3"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        diagrams.classic(paper_map(), **SETTINGS | changes)


def test_derivative_seeking_refuses_two_parameters():
    with pytest.raises(ValueError, match="one parameter, not 2"):
        diagrams.derivative_seeking(paper_map(), **SETTINGS)
