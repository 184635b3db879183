"""The means of the classical estimators against calculus, and the shapes of the probes."""

import numpy as np
import pytest
from scipy import signal

from bdseek import blocks
from bdseek.blocks import testing
from support import HESSIAN, OPTIMUM, paper_cost

OMEGA = np.array([20.0, 30.0])
AMPLITUDE = np.array([0.1, 0.03])
CENTRE = np.array([2.5, 3.0])


def mean_estimate(estimator, dither, samples, delay=0.0):
    angles = np.outer(np.arange(samples) * 2 * np.pi / 10 / samples, OMEGA)
    costs = [paper_cost(CENTRE + testing.evaluate(dither, angle - OMEGA * delay)[0]) for angle in angles]
    return np.mean([testing.evaluate(estimator, *pair) for pair in zip(costs, angles, strict=True)], axis=0)


@pytest.mark.parametrize("probe", ["sine", "square", "triangle"])
@pytest.mark.parametrize("samples", [24, 256])
def test_every_probe_estimates_the_gradient_down_to_eight_samples_a_period(probe, samples):
    dither = blocks.Dither(OMEGA, AMPLITUDE, probe=probe)
    estimator = blocks.GradientEstimator(OMEGA, AMPLITUDE, probe=probe, lag=OMEGA * 0.07)
    dither.sample_time = estimator.sample_time = 2 * np.pi / 10 / samples
    gradient = HESSIAN @ (CENTRE - OPTIMUM)
    # Harmonics of the two probes meet in the map's quadratic term, which leaves an error of order a.
    tolerance = 1e-9 if probe == "sine" else 0.005 * np.linalg.norm(gradient)
    np.testing.assert_allclose(mean_estimate(estimator, dither, samples, 0.07), gradient, atol=tolerance)


def test_hessian_estimate_is_exact_on_a_quadratic_behind_a_known_delay():
    estimator = blocks.DitherHessianEstimator(OMEGA, AMPLITUDE, lag=OMEGA * 0.07)
    np.testing.assert_allclose(mean_estimate(estimator, blocks.Dither(OMEGA, AMPLITUDE), 24, 0.07), HESSIAN)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_derivative_estimate_errs_by_the_next_term_of_its_series(order):
    estimator, a = blocks.DerivativeEstimator(order, 0.1), 0.1
    mean = testing.period_mean(
        estimator, 2 * np.pi, lambda t: np.exp(2 * a * np.sin(t)), lambda t: t, samples=32
    )
    assert mean[0] / 2**order - 1 == pytest.approx(a**2 / (order + 1), rel=0.01)


@pytest.mark.parametrize(
    ("probe", "ideal", "bound"),
    [("square", signal.square, 0.75), ("triangle", lambda x: signal.sawtooth(x + np.pi / 2, 0.5), 1.19)],
)
def test_probes_have_their_shape_their_slope_and_the_power_of_a_sine(probe, ideal, bound):
    angle = np.arange(1000) * 2 * np.pi / 1000
    wave, slope = blocks.Dither(np.full(1000, 3.0), 1.0, probe=probe).compute(0.0, angle)
    assert wave.max() == pytest.approx(1, abs=1e-4)
    assert np.median(abs(wave - ideal(angle))) < 0.025
    np.testing.assert_allclose(slope[1:-1], 3 * np.gradient(wave, angle)[1:-1], atol=0.02)
    law = blocks.Demodulator(np.ones(1000), 1.0, probe=probe)
    rate = testing.evaluate(law, angle)
    assert np.mean(rate**2) == pytest.approx(0.5)
    assert abs(rate).max() <= law.max_rate[0] == pytest.approx(bound, abs=0.005)


def test_hold_and_reset_obey_their_input_when_given_no_times():
    assert [testing.evaluate(blocks.Hold(), 3.0, on) for on in (0, 1)] == [3, 0]
    reset = blocks.Reset([0, 0], speed=2, pull=10)
    np.testing.assert_array_equal(testing.evaluate(reset, [7, 8], [5, -0.1], 0), [7, 8])
    np.testing.assert_array_equal(testing.evaluate(reset, [7, 8], [5, -0.1], 1), [-2, 1])
