"""The blocks of the paper's figures, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks
from bdseek.blocks.testing import derivative, drive, evaluate, period_mean


def test_quadratic_map():
    plant = blocks.QuadraticMap([[3, 1], [1, 4.5]], [2, 4], offset=7)
    assert evaluate(plant, [2.5, 3]) == pytest.approx(7 + 0.5 * (0.75 - 1 + 4.5))
    assert evaluate(blocks.QuadraticMap(2, 1), 4) == pytest.approx(9)


def test_static_map_gets_a_vector_of_its_own_even_for_one_parameter():
    def careless(theta):
        theta -= 1
        return theta**2

    theta = np.array([4.0])
    assert blocks.StaticMap(careless).test_output(theta) == [9]
    assert blocks.StaticMap(lambda theta: theta[0]).test_output(2.0) == [2]
    assert theta[0] == 4


def test_source_gives_the_angle_and_the_wave():
    angle, wave = evaluate(blocks.SinusoidalSource([2, 3], phase=[0, np.pi / 2]), t=0.5)
    assert_allclose(angle, [1, 1.5 + np.pi / 2])
    assert_allclose(wave, [np.sin(1), np.cos(1.5)])


def test_phase_modulator():
    assert_allclose(evaluate(blocks.PhaseModulator([0.1, 0.2]), angle=[1, 2], J=10), [2, 4])
    assert_allclose(evaluate(blocks.PhaseModulator(0.1, goal="max"), [1, 2], 10), [0, 1])
    newton = blocks.PhaseModulator([0.1, 0.2], newton=True)
    assert_allclose(evaluate(newton, [1, 2], 10, gamma=[[1, 2], [3, 4]]), [6, 13])


def test_demodulator_reaches_exactly_its_bound():
    assert_allclose(
        evaluate(blocks.Demodulator([20, 30], 0.1), [np.pi / 2, -np.pi / 6]), [2**0.5, -(3**0.5) / 2]
    )


def test_integrator():
    t = np.linspace(0, 3, 31)
    theta = drive(blocks.Integrator([1, 2]), t, lambda t: [np.cos(t), 2 * t])
    assert_allclose(theta, np.column_stack([1 + np.sin(t), 2 + t**2]), atol=1e-8)


@pytest.mark.parametrize("omega", [[20], [20, 30], [40, 60, 70]])
def test_period_mean_of_the_estimate_is_the_hessian(omega):
    omega, n = np.array(omega, float), len(omega)
    random = np.random.default_rng(n)
    hessian, centre = random.normal(size=(n, n)), random.normal(size=n)
    hessian += hessian.T

    def cost(t):
        error = centre - np.sqrt(0.1 / omega) * np.cos(omega * t)
        return 5 + 0.5 * error @ hessian @ error

    mean = period_mean(blocks.HessianEstimator(omega, 0.1), 2 * np.pi / 10, psi=lambda t: omega * t, J=cost)
    assert_allclose(mean, hessian, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [1, 3])
def test_riccati_filter_follows_its_exact_solution(n, sign):
    hessian, gamma0 = sign * (np.eye(n) * 2 + 0.5), sign * np.diag(np.arange(1, n + 1) / 10)
    t = np.linspace(0, 10, 21)
    exact = np.linalg.inv(hessian + np.exp(-0.7 * t)[:, None, None] * (np.linalg.inv(gamma0) - hessian))
    assert_allclose(drive(blocks.RiccatiFilter(gamma0, 0.7), t, hessian), exact, atol=1e-8)


def test_riccati_filter_rests_at_the_inverse():
    assert_allclose(derivative(blocks.RiccatiFilter(0.25, 1, n=2), 4 * np.eye(2)), np.zeros((2, 2)))


def test_washout_starts_at_its_first_input():
    t = np.linspace(0, 4, 41)
    assert_allclose(drive(blocks.Washout(2), t, lambda t: 1e3 + 3 * t), 1.5 * (1 - np.exp(-2 * t)), atol=1e-6)
