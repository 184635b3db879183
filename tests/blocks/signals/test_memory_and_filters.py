"""Delay, MovingAverage, LowPass and the phase compensators against their frequency responses."""

import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing


def response(block, omega):
    """The transfer function of a linear block of one number, from its own derivative and output."""
    basis = np.eye(block.nstates)
    a = np.array([testing.derivative(block, 0.0, x=x).ravel() for x in basis]).T
    b = testing.derivative(block, 1.0, x=0 * basis[0]).ravel()
    c = np.array([testing.evaluate(block, 0.0, x=x) for x in basis])
    return np.array([c @ np.linalg.solve(1j * w * basis - a, b) for w in omega])


def sampled(block, dt, *inputs):
    """The outputs for sequences of inputs, stepped as a controller does."""
    block.sample_time = dt
    x, outputs = block.x0.reshape(block.state_shape), []
    for k, u in enumerate(zip(*inputs, strict=True)):
        outputs.append(block.compute(k * dt, x, *u))
        x = block.advance(k * dt, x, *u)
    return np.array(outputs)


@pytest.mark.parametrize(("delay", "bandwidth"), [(0.01, None), (0.3, None), (40.0, None), (2.0, 70.0)])
def test_delay_is_true_in_its_band_and_never_amplifies(delay, bandwidth):
    block = blocks.Delay(delay, bandwidth=bandwidth)
    assert block.bandwidth >= (bandwidth or min(200, 104 / delay))
    omega = np.linspace(0, block.bandwidth, 9)
    assert np.all(abs(response(block, omega) - np.exp(-1j * omega * delay)) < 1e-4 * block.sections)
    assert np.all(abs(response(block, block.bandwidth * np.array([1.5, 2, 5, 50]))) <= 1)


def test_delay_shifts_a_vector_and_starts_from_its_first_input():
    t = np.linspace(0, 1.5, 61)

    def signal(t):
        return np.array([100 + np.maximum(t, 0) ** 4, np.sin(3 * np.maximum(t, 0)) ** 4])

    delayed = testing.drive(blocks.Delay(0.5, n=2, bandwidth=50), t, signal)
    np.testing.assert_allclose(delayed, signal(t - 0.5).T, atol=1e-4)


def test_delay_with_a_start_closes_a_loop_without_an_integrator():
    loop = diagrams.Diagram()
    loop.add("delay", blocks.Delay(1.0, start=3.0, bandwidth=10))
    loop.GAIN(1.0, name="echo")
    loop.chain("delay", "echo", "delay")
    np.testing.assert_allclose(diagrams.simulate(loop, 3)["delay"], 3.0)


def test_moving_average_has_the_response_of_a_window():
    block = blocks.MovingAverage(0.5)
    inside, beyond = np.arange(1, 33) * np.pi, np.linspace(101, 1000, 20)
    exact = (1 - np.exp(-0.5j * inside)) / (0.5j * inside)
    np.testing.assert_allclose(response(block, inside), exact, atol=1e-5)
    assert np.all(abs(response(block, beyond)) <= 2 / (0.5 * beyond))


@pytest.mark.parametrize("samples", [8, 11, 50])
def test_sampled_moving_average_removes_the_ripple(samples):
    angle = 2 * np.pi * np.arange(6 * samples) / samples
    mean = sampled(blocks.MovingAverage(1.0), 1 / samples, 3 + np.sin(angle) + np.cos(2 * angle))
    assert abs(mean[4 * samples :] - 3).max() < 0.02


def test_low_pass_follows_its_step_response_at_any_sample_time():
    t = np.arange(6) * 0.9
    exact = 1 - np.exp(-3 * t)
    np.testing.assert_allclose(testing.drive(blocks.LowPass(3.0, start=0.0), t, 1.0), exact, atol=1e-9)
    np.testing.assert_allclose(sampled(blocks.LowPass(3.0, start=0.0), 0.9, np.ones(6)), exact)
    np.testing.assert_allclose(testing.drive(blocks.LowPass(3.0, n=2), t, [5, 7]), [[5, 7]] * 6)


def test_sampled_riccati_filter_is_the_exact_low_pass_of_the_inverse():
    hessian = np.array([[3.0, 1.0], [1.0, 4.5]])
    block = blocks.RiccatiFilter(0.1, 2.0, n=2)
    block.sample_time = 0.4
    gamma = block.advance(0.0, 0.1 * np.eye(2), hessian)
    np.testing.assert_allclose(np.linalg.inv(gamma), hessian + (10 * np.eye(2) - hessian) * np.exp(-0.8))


@pytest.mark.parametrize("lag", [0.2, np.pi / 2, np.pi, 5.0, -1.0])
def test_phase_lead_and_lagged_phase_turn_their_tone_by_the_lag(lag):
    t = np.arange(40) * 2 * np.pi / 80
    tone, angle = np.sin(10 * t), 10 * t[:, None]
    lead = testing.drive(blocks.PhaseLead(10, lag), t, lambda t: np.sin(10 * t))
    for led in (lead, sampled(blocks.PhaseLead(10, lag), t[1], tone)):
        np.testing.assert_allclose(led[25:, 0], np.sin(10 * t + lag)[25:], atol=1e-7)
    lagged = sampled(blocks.LaggedPhase(10, lag), t[1], angle + tone[:, None], angle)
    np.testing.assert_allclose(lagged[25:], (angle - lag + np.sin(angle - lag))[25:], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: blocks.Delay(-1), "delay=-1.*positive"),
        (lambda: blocks.Delay(10, bandwidth=1000), "bandwidth=1000.*at most 65 rad/s"),
        (lambda: blocks.MovingAverage(0), "period=0.*positive"),
        (lambda: blocks.LowPass(1, n=2, start=[1, 2, 3]), "start=.*length 3"),
        (lambda: blocks.PhaseLead([1, 2], [1, 2, 3]), "lag=.*length 3"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
