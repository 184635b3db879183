"""New settings for a running controller."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

from bdseek import blocks, diagrams
from bdseek.diagrams import Controller
from support import HESSIAN, OPTIMUM, paper_cost, paper_gradient, paper_newton

DT = 0.02


def full_newton(**changes):
    return diagrams.full_newton(None, **{"theta0": [2.5, 3], "max_rate": 1.5, "rate": 0.05, **changes})


def classic(**changes):
    return diagrams.classic(None, **{"theta0": [2.5, 3], "amplitude": 0.05, "gain": 0.01, **changes})


def run(controller, steps, offset=0.0):
    return np.array(
        [controller.theta, *(controller.step(offset + paper_cost(controller.theta)) for _ in range(steps))]
    )


def largest_step(path):
    return np.abs(np.diff(path, axis=0)).max()


@pytest.mark.parametrize("build", [full_newton, classic, paper_newton])
def test_the_same_settings_change_nothing_whatever_their_start(build):
    plain, retuned = Controller(build(), DT), Controller(build(), DT)
    run(plain, 777), run(retuned, 777)
    retuned.retune(build(theta0=[-5, 9]))
    assert_array_equal(run(retuned, 500), run(plain, 500))
    assert_array_equal(retuned.estimate, plain.estimate)


def test_a_new_rate_acts_at_once_on_what_was_learnt():
    controller = Controller(full_newton(rate=0.01, omega=[20, 30]), DT)
    run(controller, 6000)
    theta, hessian, error = controller.theta, controller.hessian, controller.estimate - OPTIMUM
    controller.retune(full_newton(rate=0.1, omega=[20, 30]))
    assert_array_equal(controller.theta, theta)
    assert_array_equal(controller.hessian, hessian)
    run(controller, 500)
    assert_allclose(controller.estimate - OPTIMUM, error * np.exp(-0.1 * 500 * DT), rtol=0.05)


@pytest.mark.parametrize(
    ("build", "changes", "speed"),
    [
        (full_newton, {"max_rate": 0.3}, 0.3),
        (full_newton, {"rate": 0.01}, 1.5),
        (paper_newton, {"omega": [10, 15], "alpha": 0.2}, 3**0.5),
        (classic, {"amplitude": 0.02, "omega": [10, 15], "lowpass": 2.0}, 0.4),
    ],
)
def test_a_new_probe_makes_no_jump(build, changes, speed):
    controller = Controller(build(), DT)
    run(controller, 30_003, 80)
    controller.retune(build(**changes))
    path = run(controller, 20_000, 80)
    assert largest_step(path) <= speed * DT + 1e-15
    assert np.abs(path - OPTIMUM).max() < 0.45
    assert_allclose(controller.estimate, OPTIMUM, atol=0.02)


@pytest.mark.parametrize(("build", "speed"), [(full_newton, 1.5), (paper_newton, 3**0.5), (classic, 2.0)])
def test_theta_walks_into_new_bounds(build, speed):
    controller = Controller(build(), DT)
    run(controller, 30_000)
    controller.retune(build(bounds=Bounds([0, 0], [5, 3.3])))
    path = run(controller, 20_000)
    assert largest_step(path) <= speed * DT + 1e-15
    assert path[0, 1] > 3.8
    assert path[200:, 1].max() <= 3.3
    x, y = controller.estimate
    assert y > 3.15
    assert x == pytest.approx(2 + (4 - y) / 3, abs=0.05)


def test_a_new_filter_starts_at_rest():
    controller = Controller(paper_gradient(), DT)
    run(controller, 100, 80)
    controller.retune(diagrams.insert(paper_gradient(), "plant", blocks.LowPass(5.0), name="smooth"))
    assert controller["smooth"] == controller["J"] > 80


def test_a_checkpoint_goes_through_retune_to_new_gains(tmp_path):
    first = Controller(full_newton(), DT)
    run(first, 5000)
    first.save(tmp_path / "state.json")
    with pytest.raises(ValueError, match="`retune`"):
        Controller(full_newton(rate=0.02), DT).restore(tmp_path / "state.json")
    first.retune(full_newton(rate=0.02))
    first.save(tmp_path / "state.json")
    second = Controller(full_newton(rate=0.02), DT)
    second.restore(tmp_path / "state.json")
    assert_allclose(second.hessian, HESSIAN, atol=0.01)
    assert_array_equal(run(second, 100), run(first, 100))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (lambda: full_newton(theta0=[1, 2, 3]), "3 parameters"),
        (lambda: full_newton(theta0={"flow": 3, "fan": 2}), r"\['flow', 'fan'\], not \['fan', 'flow'\]"),
        (lambda: full_newton(goal="max"), "opposite goal"),
        (lambda: classic(goal="max"), "opposite goal"),
    ],
)
def test_another_search_is_refused_and_nothing_changes(new, message):
    plain, refused = (Controller(full_newton(theta0={"fan": 2.5, "flow": 3}), DT) for _ in range(2))
    run(plain, 50), run(refused, 50)
    with pytest.raises(ValueError, match=message):
        refused.retune(new())
    assert_array_equal(run(refused, 50), run(plain, 50))
