import numpy as np
import pytest

from bdseek import blocks
from bdseek.blocks import testing
from bdseek.blocks.core import triangular

HESSIAN = np.array([[10.0, 4, 4], [4, 5, 0], [4, 0, 5]])
GAMMA = np.linalg.inv(HESSIAN)
OMEGA = np.array([4.0, 6.0, 7.0])
DIRECTIONS = np.array([[1.0, 0, 0], [-0.5, 0.4, 0], [0.3, -0.2, 0.6]])
GRADIENT = np.array([1.0, -2.0, 0.5])


def test_triangular_helpers_match_numpy():
    lower = np.linalg.cholesky(HESSIAN)
    np.testing.assert_allclose(
        triangular.congruence(HESSIAN, DIRECTIONS), DIRECTIONS.T @ HESSIAN @ DIRECTIONS
    )
    np.testing.assert_allclose(triangular.gram(lower), lower.T @ lower)


@pytest.mark.parametrize("gamma", [GAMMA, -1e6 * GAMMA])
def test_the_map_looks_round_along_the_probe(gamma):
    speed = np.array([1.0, 2.0, 1.5])
    block = blocks.ProbeDirections(speed)
    testing.check_contract(block, gamma, 0.0)
    directions = testing.evaluate(block, gamma, 0.0)
    assert np.linalg.cond(directions.T @ HESSIAN @ directions) < 1.2 < 10 < np.linalg.cond(HESSIAN)
    assert max(abs(directions).sum(axis=1) / speed) == pytest.approx(1)


def newton_step(gamma=GAMMA, trust=1.0, rate=0.01):
    return testing.evaluate(blocks.NewtonStep(rate, OMEGA), GRADIENT, HESSIAN, gamma, DIRECTIONS, trust)


def test_the_step_is_newtons():
    np.testing.assert_allclose(DIRECTIONS @ newton_step(), -0.01 * np.linalg.solve(HESSIAN, GRADIENT))


def test_too_large_a_gamma_barely_lengthens_the_step():
    np.testing.assert_allclose(newton_step(1e6 * GAMMA), 1.3 * newton_step())


def test_a_long_step_is_shortened_and_not_turned():
    np.testing.assert_allclose(
        newton_step(trust=0.5, rate=100), 0.5 * newton_step() / abs(newton_step()).max()
    )


def test_against_a_bound_the_others_take_the_reduced_newton_step():
    block = blocks.NewtonStep(0.01, OMEGA, bounds=(0, None))
    inputs = GRADIENT, HESSIAN, GAMMA, 1e-4 * DIRECTIONS, 1e9, np.array([1.05e-4 / 4, 1e9, 1e9])
    testing.check_contract(block, *inputs)
    u, active = testing.evaluate(block, *inputs)
    reduced = -0.01 * np.linalg.solve(HESSIAN[1:, 1:], GRADIENT[1:])
    np.testing.assert_allclose(1e-4 * DIRECTIONS @ u, [0, *reduced], atol=1e-6)
    assert active.tolist() == [1, 0, 0]


def test_the_sampled_probe_sums_to_a_sine():
    block = blocks.SteeredProbe(OMEGA, 10.0)
    block.sample_time = dt = 2 * np.pi / (8 * OMEGA.max())
    theta = dt * sum(testing.evaluate(block, OMEGA * k * dt, DIRECTIONS, np.zeros(3)) for k in range(13))
    np.testing.assert_allclose(theta, DIRECTIONS @ (np.sin(OMEGA * 13 * dt) / OMEGA))


@pytest.mark.parametrize("delay", [0.0, 0.7])
def test_the_observer_finds_gradient_and_hessian_of_a_quadratic(delay):
    def theta(t):
        return DIRECTIONS @ (np.sin(OMEGA * t) / OMEGA)

    def cost(t):
        x = theta(t - delay)
        return 100 + GRADIENT @ x + x @ HESSIAN @ x / 2

    block = blocks.QuadraticObserver(OMEGA, 0.0, 0.6, 0.15, delay=delay)
    inputs = cost, theta, lambda t: OMEGA * t, DIRECTIONS, np.zeros(3), GAMMA
    block.sample_time = dt = 0.1
    state = block.initial(cost(0), theta(0))
    for t in dt * np.arange(2500):
        state = block.advance(t, state, *(signal(t) if callable(signal) else signal for signal in inputs))
    hessian, gradient, centre, trust, noise = block.compute(0, state)
    np.testing.assert_allclose(hessian, HESSIAN, atol=1e-5)
    np.testing.assert_allclose(gradient, GRADIENT, atol=1e-5)
    np.testing.assert_allclose([*centre, trust, noise], [0, 0, 0, 1, 0], atol=1e-6)
