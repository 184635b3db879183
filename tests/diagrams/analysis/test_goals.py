"""`simulate` warns of a wrong goal on any plant, without searching with the user's code."""

import contextlib
import math
import warnings

import numpy as np
import pytest

from bdseek import blocks, diagrams


def bowl(theta):
    return (theta[0] - 1) ** 2 + 2 * (theta[1] + 1) ** 2


def untraceable(cost):
    return lambda theta: cost(np.array([float(entry) for entry in theta]))


def goal_warnings(diagram, duration, **options):
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        contextlib.suppress(diagrams.SimulationError),
    ):
        diagrams.simulate(diagram, duration, **options)
    return [str(warning.message) for warning in caught if "goal=" in str(warning.message)]


def classic(plant, goal, theta0=(0, 0), gain=0.05):
    return diagrams.classic(plant, theta0=theta0, omega=[4, 6], amplitude=0.1, gain=gain, goal=goal)


@pytest.mark.parametrize(
    "plant",
    [
        bowl,
        lambda theta: np.cosh(theta[0] - 1) + theta[1] ** 4,
        lambda theta: -np.exp(-bowl(theta) / 4),
        blocks.ODEPlant(lambda t, x, theta: 50 * (theta - x), lambda t, x: bowl(x), [0, 0]),
        diagrams.series(bowl, blocks.DeadTime(0.05), blocks.Noise(0.01)),
    ],
)
def test_a_traced_plant_is_judged_however_short_the_run(plant):
    (warning,) = goal_warnings(classic(plant, "max"), 0.1)
    assert "has a minimum" in warning and "use goal='min'" in warning
    assert goal_warnings(classic(plant, "min"), 0.1) == []


def test_the_far_flank_of_a_peak_is_no_wrong_goal():
    assert goal_warnings(classic(lambda theta: np.exp(-bowl(theta)), "max", theta0=[3, 1]), 1) == []


def adaptive(plant, goal):
    return diagrams.adaptive_newton(plant, theta0=[0, 0], max_rate=1, dt=0.1, goal=goal)


def bounded_rate(plant, goal):
    return diagrams.gradient(plant, theta0=[0, 0], omega=[4, 6], alpha=0.1, mu=1, goal=goal)


def test_a_clocked_seeker_is_judged_too():
    assert len(goal_warnings(adaptive(bowl, "max"), 0.2)) == 1
    assert goal_warnings(adaptive(bowl, "min"), 0.2) == []


@pytest.mark.parametrize("scheme", [classic, bounded_rate, adaptive])  # it blows up, stalls, and runs on
def test_any_other_plant_is_judged_by_the_run(scheme):
    (warning,) = goal_warnings(scheme(untraceable(bowl), "max"), 12)
    assert "use goal='min'" in warning
    assert goal_warnings(scheme(untraceable(bowl), "min"), 12) == []


def test_a_climb_that_ends_on_a_sharp_peak_is_no_runaway():
    peak = untraceable(lambda theta: 1 / (1 + math.hypot(theta[0] - 1, theta[1], 0.1)))
    assert goal_warnings(classic(peak, "max", gain=0.2), 30) == []


def test_a_plant_with_side_effects_is_not_called_to_find_its_minimum(capsys):
    def printing(theta):
        if theta.dtype == float:
            print(*theta)
        return bowl(theta)

    assert len(goal_warnings(classic(printing, "max"), 0.1)) == 1
    visited = np.array(capsys.readouterr().out.split(), dtype=float).reshape(-1, 2)
    assert np.linalg.norm(visited - [1, -1], axis=1).min() > 0.1
