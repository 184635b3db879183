import numpy as np
import pytest

from bdseek import diagrams
from support import HESSIAN

DT, MAX_RATE = 0.01, 3.0
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


def steer(samples, hessian=HESSIAN, corrupt=lambda k, cost: cost, lag=0, **changes):
    """θ at every sample, averaged over the 24 samples of a common period at the fastest frequencies."""
    settings = {"theta0": [0.5, 1], "max_rate": MAX_RATE, "rate": 1.0, **changes}
    controller = diagrams.Controller(diagrams.full_newton(None, **settings), DT)
    path = [np.array(controller.theta)]
    for k in range(samples):
        seen = path[max(0, k - lag)]
        path.append(np.array(controller.step(corrupt(k, seen @ hessian @ seen / 2))))
    assert abs(np.diff(path, axis=0)).max() <= MAX_RATE * DT * (1 + 1e-12)
    return np.lib.stride_tricks.sliding_window_view(path, 24, axis=0).mean(axis=-1)


def test_eight_samples_per_period_give_the_chosen_rate():
    error = steer(1300)
    np.testing.assert_allclose(error[1200] / error[900], (1 - DT) ** 300, rtol=0.02)


@pytest.mark.parametrize("condition", [1, 10, 100, 1000])
def test_one_setting_settles_every_map_within_800_samples(condition):
    error = steer(1500, TURN @ np.diag([1, condition]) @ TURN.T, rate=3.0)
    assert np.linalg.norm(error[800:], axis=1).max() < 0.02 * np.hypot(0.5, 1)


@pytest.mark.parametrize(("when", "value"), [(0, 1e300), (1, -1e9), (300, 1e9)])
def test_an_outlier_costs_no_time(when, value):
    spoiled = steer(800, corrupt=lambda k, cost: value if k == when else cost)
    assert np.linalg.norm(spoiled[-1]) < 2 * np.linalg.norm(steer(800)[-1])


def test_it_recovers_from_a_burst_of_the_largest_floats():
    error = steer(2000, corrupt=lambda k, cost: (-1) ** k * 1.7e308 if k < 500 else cost)
    assert np.linalg.norm(error[-1]) < 1e-4


def test_endless_garbage_keeps_theta_finite():
    random = np.random.default_rng(0)
    assert np.isfinite(
        steer(5000, corrupt=lambda k, _: random.normal() * 10 ** random.uniform(-300, 300))
    ).all()


def test_a_declared_delay_is_compensated():
    # The delay is half a period of the slower probe, which turns the gradient round.
    settings = {"lag": 6, "omega": np.array([2, 3]) * np.pi / (12 * DT)}
    assert np.linalg.norm(steer(1000, **settings)[-1]) > 0.5
    assert np.linalg.norm(steer(1000, delay=6 * DT, **settings)[-1]) < 1e-3


def test_noise_many_times_the_hessians_signal():
    noise = np.random.default_rng(0).normal(0, 0.01, 20_000)
    error = steer(len(noise), corrupt=lambda k, cost: cost + noise[k], rate=0.05)
    assert np.linalg.norm(error[-2000:].mean(axis=0)) < 0.02
