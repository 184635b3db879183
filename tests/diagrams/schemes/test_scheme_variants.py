"""Probes, pairs, hold and reset keep the averaged dynamics, and schemes work on plants that are not quadratics."""

import numpy as np
import pytest
from scipy.linalg import expm

from bdseek import blocks, diagrams
from support import HESSIAN, OPTIMUM, paper_gradient, paper_map, paper_newton

GAIN = 0.01  # αμ/2 of the paper's example


def classic(plant=None, **changes):
    settings = {"theta0": [2.5, 3], "omega": [20, 30], "amplitude": 0.1, "gain": GAIN}
    return diagrams.classic(plant or paper_map(), **settings | changes)


def classic_newton(**changes):
    settings = {"theta0": [2.5, 3], "omega": [20, 30], "amplitude": 0.1, "gain": 0.05, "gamma0": 0.1}
    return diagrams.classic_newton(paper_map(), **settings | changes)


def centre(result, t):
    return result.averaged("theta")[np.searchsorted(result.t, t)]


def assert_follows_the_average(result):
    expected = expm(-GAIN * HESSIAN * 25) @ (centre(result, 5) - OPTIMUM)
    np.testing.assert_allclose(centre(result, 30) - OPTIMUM, expected, rtol=0.03)


@pytest.mark.parametrize("build", [paper_gradient, classic])
@pytest.mark.parametrize(
    "variant",
    [{}, {"probe": "square"}, {"probe": "triangle"}, {"pairs": True, "omega": 30, "washout": 0.2}],
    ids=["sine", "square", "triangle", "pairs"],
)
def test_gains_keep_their_meaning(build, variant):
    assert_follows_the_average(diagrams.simulate(build(**variant), 31))


@pytest.mark.parametrize("build", [paper_gradient, classic])
def test_a_declared_lag_and_delay_restore_the_rate_of_each_parameter(build):
    all_pass = blocks.LinearSystem(([-1, 20], [1, 20]))
    plant = diagrams.series(paper_map(), all_pass, blocks.Delay(0.05, bandwidth=60))
    scheme = build(plant, delay=0.05, lag=2 * np.arctan([1, 1.5]), washout=0.2)
    assert scheme.declared_delay == 0.05
    assert_follows_the_average(diagrams.simulate(scheme, 31))


def test_an_odd_parameter_gets_a_frequency_of_its_own():
    scheme = diagrams.gradient(
        blocks.QuadraticMap(np.eye(3), [1, 2, 3]), theta0=1.5, alpha=0.1, mu=2, pairs=True
    )
    assert len(set(scheme["source"].omega)) == 2
    np.testing.assert_allclose(centre(diagrams.simulate(scheme, 100), 99), [1, 2, 3], atol=2e-3)


@pytest.mark.parametrize("build", [paper_gradient, paper_newton, classic, classic_newton])
def test_hold_pauses_the_search_but_not_the_probe(build):
    result = diagrams.simulate(build(hold=(10, 70)), 90)
    np.testing.assert_allclose(centre(result, 69), centre(result, 11), atol=1e-4)
    assert np.linalg.norm(centre(result, 89) - centre(result, 71)) > 0.05
    assert np.ptp(result["theta"][(result.t > 20) & (result.t < 21)], axis=0).min() > 0.1
    if "gamma" in result:
        last_periods = (result.t > 70 - 2 * np.pi) & (result.t < 70)
        np.testing.assert_allclose(result["gamma_inverse"][last_periods].mean(axis=0), HESSIAN, atol=0.15)


@pytest.mark.parametrize(
    ("build", "state", "speed"), [(paper_gradient, "theta", np.sqrt([2, 3])), (classic, "theta_hat", [2, 3])]
)
def test_reset_returns_to_the_start_within_the_rate_bound(build, state, speed):
    result = diagrams.simulate(build(reset=[(30, 32), (62, 64)]), 70, dt=0.01)
    values = result[state]
    assert np.linalg.norm(values[3000] - [2.5, 3]) > 0.5
    np.testing.assert_allclose(values[[3200, 6400]], [[2.5, 3]] * 2, atol=1e-6)
    assert np.all(abs(np.diff(values, axis=0)) <= 0.01 * np.array(speed) + 1e-6)


def test_a_python_control_system_may_stand_before_and_after_the_map():
    lag = pytest.importorskip("control").tf([60], [1, 60])
    plant = diagrams.series(blocks.LinearSystem(lag, n=2), paper_map(offset=50), lag)
    result = diagrams.simulate(classic(plant, gain=0.05, lag=2 * np.arctan([1 / 3, 1 / 2])), 80)
    assert result["J"][0] == pytest.approx(50 + 2.125)
    np.testing.assert_allclose(result["theta_hat"][-1], OPTIMUM, atol=2e-3)


def test_newton_finds_the_optimum_and_the_curvature_of_a_table():
    grid = np.linspace(1, 4, 5), np.linspace(2, 5, 6)
    error = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1) - OPTIMUM
    table = blocks.LookupTable(grid, 0.5 * np.sum(error @ HESSIAN * error, axis=-1))
    result = diagrams.simulate(diagrams.swap(classic_newton(gain=0.1), "plant", table), 90)
    np.testing.assert_allclose(result["theta_hat"][-1], OPTIMUM, atol=2e-3)
    np.testing.assert_allclose(result["gamma_inverse"][-1], HESSIAN, rtol=0.01)


@pytest.mark.parametrize("build", [lambda: paper_gradient(mu=1), lambda: classic(gain=0.05)])
@pytest.mark.parametrize(
    "flaw", [blocks.Noise(0.01, seed=1), blocks.Quantiser(0.02)], ids=["noise", "quantiser"]
)
def test_the_search_survives_a_flawed_measurement(build, flaw):
    result = diagrams.simulate(diagrams.insert(build(), "plant", flaw), 50)
    assert abs(result[flaw.type] - result["J"]).max() > 0.009
    np.testing.assert_allclose(centre(result, 49), OPTIMUM, atol=0.03)


def test_the_default_washout_spares_the_beats_of_many_parameters():
    hessian = np.eye(5) + 0.3
    scheme = diagrams.newton(
        blocks.QuadraticMap(hessian, offset=7),
        theta0=0,
        alpha=0.1,
        mu=0.2,
        gamma0=0.5,
        omega_r=0.05,
        washout="auto",
    )
    assert scheme["washout"].cutoff == pytest.approx(1.0)  # the probes start at 50 rad/s, their beats at 10
    result = diagrams.simulate(scheme, 100)
    np.testing.assert_allclose(
        result["gamma_inverse"][result.t > 100 - 2 * np.pi].mean(axis=0), hessian, atol=0.02
    )
