import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from support import GAMMA0, HESSIAN, OPTIMUM, paper_newton

TIMES = np.linspace(0, 40, 81)


def follow(hessian, gamma0=1.0, times=TIMES):
    block = blocks.SafeRiccatiFilter(gamma0, 1.0, omega_l=None, n=len(hessian))
    return testing.drive(block, times, np.array(hessian, dtype=float))


@pytest.mark.parametrize("omega_l", ["auto", None])
def test_contract_and_start(omega_l):
    block = blocks.SafeRiccatiFilter(-GAMMA0, 0.1, omega_l=omega_l)
    testing.check_contract(block, HESSIAN)
    np.testing.assert_allclose(testing.evaluate(block, HESSIAN), -GAMMA0, rtol=1e-12)


def test_one_parameter_follows_the_closed_form():
    # w = ΓH obeys d ln w/dt = −tanh ln w, so sinh ln w decays as exp(−t).
    gamma = follow([[3.0]], gamma0=1000.0).ravel()
    np.testing.assert_allclose(
        np.log(3 * gamma), np.arcsinh(np.sinh(np.log(3000)) * np.exp(-TIMES)), atol=1e-3
    )


def test_near_the_inverse_it_is_the_riccati_filter():
    hessian = np.array([[10.0, 4, 4], [4, 5, 0], [4, 0, 5]])
    start = np.linalg.inv(hessian + 0.01 * np.array([[1, -2, 0], [-2, 1, 1], [0, 1, -1]]))
    times = np.linspace(0, 3, 7)
    plain = testing.drive(blocks.RiccatiFilter(start, 1.0), times, hessian)
    moved = abs(plain[-1] - start).max()
    np.testing.assert_allclose(follow(hessian, start, times), plain, atol=0.01 * moved)


@pytest.mark.parametrize("sign", [1, -1])
def test_curvature_of_the_wrong_sign_counts_by_its_size(sign):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    gamma = follow(turn @ np.diag([2.0, -5.0]) @ turn.T, gamma0=sign)
    np.testing.assert_allclose(gamma[-1], sign * turn @ np.diag([0.5, 0.2]) @ turn.T, atol=1e-6)


def test_a_flat_direction_stops_at_the_largest_condition():
    np.testing.assert_allclose(np.diag(follow(np.diag([2.0, 0.0]))[-1]), [0.5, 0.5e5], rtol=1e-4)


def test_no_curvature_leaves_gamma_alone():
    np.testing.assert_allclose(follow(np.zeros((2, 2)), GAMMA0)[-1], GAMMA0, rtol=1e-12)


def test_it_survives_the_start_that_the_paper_prints():
    printed = np.linalg.inv(GAMMA0)
    paper = paper_newton(gamma0=printed, washout=None)
    with pytest.raises(diagrams.SimulationError):
        diagrams.simulate(paper, 5)
    result = diagrams.simulate(diagrams.swap(paper, "riccati", blocks.SafeRiccatiFilter(printed, 0.1)), 400)
    np.testing.assert_allclose(result.averaged("theta")[-1], OPTIMUM, atol=0.02)
    np.testing.assert_allclose(result["gamma"][-1] @ HESSIAN, np.eye(2), atol=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"gamma0": [[1, 2], [2, 1]]}, "indefinite"), ({"omega_r": 0}, "omega_r"), ({"omega_l": -1}, "omega_l")],
)
def test_bad_arguments_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        blocks.SafeRiccatiFilter(**{"gamma0": 1.0, "omega_r": 0.1, **changes})
