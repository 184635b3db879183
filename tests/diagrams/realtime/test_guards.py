"""Dropouts, places where the cost is not a number, and margins."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams import Controller
from support import OPTIMUM, paper_cost, paper_gradient, paper_newton

DT = 0.02
SPEED = np.sqrt([2, 3])
START = {"theta0": [2.1, 3.8], "omega": [20, 30]}
SCHEMES = {
    "gradient": lambda: paper_gradient(**START),
    "newton": lambda: paper_newton(**START),
    "full_newton": lambda: diagrams.full_newton(None, max_rate=SPEED, rate=0.05, **START),
    "classic": lambda: diagrams.classic(None, amplitude=0.05, gain=0.02, **START),
    "classic_newton": lambda: diagrams.classic_newton(None, amplitude=0.1, gain=0.02, gamma0=0.1, **START),
}
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def run(controller, steps, measure):
    return np.array([controller.theta, *(controller.step(measure(controller.theta)) for _ in range(steps))])


def raised(theta):
    return 80 + paper_cost(theta)


@every_scheme
def test_up_to_four_zero_readings_only_pause_the_search(scheme):
    clean, rough = (Controller(SCHEMES[scheme](), DT) for _ in range(2))
    for zeros in range(1, 5):
        assert_array_equal(run(rough, 500, raised), run(clean, 500, raised))
        assert np.ptp(run(rough, zeros, lambda theta: 0.0), axis=0).max() == 0
    assert_array_equal(run(rough, 500, raised), run(clean, 500, raised))
    assert rough.outliers == 10


@pytest.mark.parametrize("dark", [0.0, 0.9])
@pytest.mark.parametrize("length", [5, 6, 9, 13, 40])
def test_a_longer_dropout_gives_no_kick_at_either_end(length, dark):
    scheme = diagrams.classic(None, theta0=17.5, omega=100, amplitude=0.2, gain=0.1, goal="max")
    controller, random = Controller(scheme, 0.005), np.random.default_rng(0)
    for _ in range(2):
        run(controller, 1000, lambda theta: 80 - 2 * (theta[0] - 17.5) ** 2)
        run(controller, length, lambda theta: dark * random.uniform(0.9, 1))
        after = run(controller, 500, lambda theta: 80 - 2 * (theta[0] - 17.5) ** 2)
        assert np.abs(after - 17.5).max() < 0.2 + 0.02  # one zero that is believed moves θ by 0.385


@pytest.mark.parametrize(("bad", "late"), [(np.nan, 0), (np.inf, 0), (np.nan, 1)])
@every_scheme
def test_the_search_goes_on_beside_a_place_where_the_cost_is_no_number(scheme, bad, late):
    controller = Controller(SCHEMES[scheme](), DT)
    path = [controller.theta] * 2
    for _ in range(30_000):
        seen = path[-1 - late]
        path.append(controller.step(paper_cost(seen) if seen[1] < 4.02 else bad))
    assert 0 < controller.missing < 0.3 * 30_000
    assert 3.8 < controller.estimate[1] < 4.02
    assert paper_cost(controller.estimate) < paper_cost(np.array(START["theta0"]))
    if "classic" not in scheme:
        assert np.all(np.abs(np.diff(path, axis=0)) <= SPEED * DT + 1e-15)


@every_scheme
@pytest.mark.parametrize("length", [4, 5, 12, 500])
def test_a_sensors_outage_loses_nothing(scheme, length):
    clean, rough = (Controller(SCHEMES[scheme](), DT) for _ in range(2))
    expected = run(clean, 700, paper_cost)
    run(rough, 300, paper_cost)
    assert_array_equal(run(rough, 50, lambda theta: None), [expected[300]] * 51)
    outage = run(rough, length, lambda theta: np.nan)
    assert_array_equal(outage[:5], [expected[300]] * 5)
    assert length == 4 or np.array_equal(outage[5], expected[299])
    while rough.steps < 700:
        rough.step(paper_cost(rough.theta))
    assert_array_equal(rough.theta, expected[700])


def test_a_released_checkpoint_has_a_way_back_too():
    path = Path(__file__).parents[2] / "samples" / "checkpoint-v1-newton.json"
    controller = Controller(paper_newton(), 0.01)
    controller.restore(path)
    way = run(controller, 40, lambda theta: np.nan)
    assert_array_equal(way[-1], json.loads(path.read_text())["controller"]["estimate"])
    assert np.all(np.abs(np.diff(way, axis=0)) <= SPEED * 0.01 + 1e-15)
    run(controller, 1000, paper_cost)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.01)


class Limited(blocks.Static):
    outputs = ("J", "limits")

    def compute(self, t, theta):
        return theta @ theta, np.array([1 - theta[0], 2 + theta[1], 3.0])


class Mixer(blocks.Sampled):
    inputs = ("J", "h")

    def update(self, t, theta, J, h):
        return 0.5 * theta + 0.1 * J + 0.2 * h[:2] - 0.01 * h[2]


def limited_loop():
    loop = diagrams.Diagram()
    loop.add("plant", Limited())
    loop.add("mixer", Mixer([0.3, 0.4], 0.1))
    loop.chain("mixer", "plant", "mixer.J")
    loop.connect("plant.limits", "mixer.h")
    return loop


def test_margins_reach_the_diagram_as_they_do_in_a_simulation():
    controller, theta, expected = Controller(limited_loop(), 0.1), np.array([0.3, 0.4]), []
    for _ in range(10):
        J, margins = Limited().compute(0, theta)
        expected.append(theta := 0.5 * theta + 0.1 * J + 0.2 * margins[:2] - 0.03)
        assert_allclose(controller.step(J, margins), theta, atol=1e-14)
    assert_array_equal(controller["margins"], margins)
    for loop, name in ((limited_loop(), "mixer"), (diagrams.sampled(limited_loop(), 0.1), "theta")):
        assert_allclose(diagrams.simulate(loop, 1.05, dt=0.05)[name][3::2], expected, atol=1e-12)
    before = controller.theta
    for measurement in ((1.0, [1, np.nan, 1]), (1.0, [1, None, 1]), (None,)):
        assert_array_equal(controller.step(*measurement), before)
    assert controller.missing == 3


def test_the_wrong_count_of_margins_is_refused():
    controller = Controller(limited_loop(), 0.1)
    for margins in (None, 1.0, [1, 2], {"a": 1, "b": 2, "c": 3}):
        with pytest.raises(ValueError, match="declares margins=3"):
            controller.step(1.0, margins)
    with pytest.raises(TypeError, match=r"margins\[1\]='2'"):
        controller.step(1.0, [1, "2", 3])
    with pytest.raises(ValueError, match="declares none"):
        Controller(paper_gradient(), 0.01).step(1.0, [1.0])
    assert controller.steps == 0
