"""The sampled controller and its guards."""

import functools
import math
import re
from fractions import Fraction

import bdsim
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

from bdseek import blocks, diagrams
from bdseek.diagrams import Controller
from support import HESSIAN, OPTIMUM, SETTINGS, paper_cost, paper_gradient, paper_map, paper_newton

COARSE = 2 * np.pi / 30 / 8
BOUNDS = ([2.3, 2.9], [2.6, 3.4])
SCHEMES = {
    "gradient": paper_gradient,
    "newton": paper_newton,
    "full_newton": lambda plant=None, **more: diagrams.full_newton(
        plant or paper_map(), theta0=[2.5, 3], max_rate=[2**0.5, 3**0.5], rate=0.02, **more
    ),
    "classic": lambda plant=None, **more: diagrams.classic(
        plant or paper_map(), theta0=[2.5, 3], amplitude=0.05, gain=0.01, **more
    ),
    "classic_newton": lambda plant=None, **more: diagrams.classic_newton(
        plant or paper_map(), theta0=[2.5, 3], amplitude=0.1, gain=0.01, gamma0=0.1, **more
    ),
}
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def run(controller, steps, measure=lambda step, theta: paper_cost(theta)):
    return np.array([controller.step(measure(step, controller.theta)) for step in range(steps)])


def test_the_gradient_law_is_forward_euler():
    omega, theta, expected = np.array([20, 30]), np.array([2.5, 3]), []
    for step in range(2000):
        theta = theta + 0.01 * np.sqrt(0.1 * omega) * np.sin(omega * step * 0.01 + 0.2 * paper_cost(theta))
        expected.append(theta)
    controller = Controller(diagrams.gradient(None, **SETTINGS), 0.01)
    assert_array_equal(controller.theta, [2.5, 3])
    assert_allclose(run(controller, 2000), expected, atol=1e-12)
    assert controller.hessian is None


@every_scheme
def test_it_is_right_at_eight_samples_a_period(scheme):
    controller = Controller(SCHEMES[scheme](omega=[20, 30]), COARSE)
    run(controller, round(1400 / COARSE), lambda step, theta: 100 + paper_cost(theta))
    assert_allclose(controller.estimate, OPTIMUM, atol=2e-3)
    assert (controller.missing, controller.outliers, controller.restarts) == (0, 0, 0)
    if "newton" in scheme:
        assert_allclose(controller.hessian, HESSIAN, atol=0.1)


@functools.cache
def bounded_controller(scheme, outlier_factor):
    return Controller(SCHEMES[scheme](bounds=Bounds(*BOUNDS)), 0.01, outlier_factor=outlier_factor)


EXTREMES = st.sampled_from(
    [0.0, 1.0, 5e-324, 1e-300, 1e9, -1e9, 1e154, 1e299, -1e299, 1.7e308, -1.7e308, None]
)


@pytest.mark.filterwarnings("ignore:the bounds cap the probe")
@pytest.mark.parametrize("outlier_factor", [20, None])
@every_scheme
@given(pattern=st.lists(st.floats() | EXTREMES, min_size=1, max_size=6), calm=st.integers(0, 50))
def test_no_measurement_breaks_a_bound(scheme, outlier_factor, pattern, calm):
    controller = bounded_controller(scheme, outlier_factor)
    controller.reset()
    path = [controller.theta, *run(controller, calm), *(controller.step(cost) for cost in pattern * 40)]
    path = np.array([*path, *run(controller, 100)])
    assert np.all((path >= BOUNDS[0]) & (path <= BOUNDS[1]))
    assert np.isfinite(controller.estimate).all()
    if "classic" not in scheme:  # these have no rate bound
        assert np.all(np.abs(np.diff(path, axis=0)) <= np.sqrt([2, 3]) * 0.01 + 1e-15)


@every_scheme
def test_missing_measurements_and_outliers_only_pause_the_search(scheme):
    clean, rough = (Controller(SCHEMES[scheme](), 0.01) for _ in range(2))
    random, lost, wild = np.random.default_rng(0), 0, 0
    for step in range(5000):
        theta = rough.theta
        if random.random() < 0.05:
            lost += 1
            assert_array_equal(rough.step([math.nan, math.inf, -math.inf, None][step % 4]), theta)
        if step in (3, 1000, 3000):
            wild += 1
            assert_array_equal(rough.step(1e9 if step != 1000 else -1e3), theta)
        assert_array_equal(rough.step(paper_cost(theta)), clean.step(paper_cost(theta)))
    assert (rough.missing, rough.outliers, rough.steps) == (lost, wild, 5000)


@every_scheme
@pytest.mark.parametrize(
    "trouble",
    [
        lambda step: 1e9 * (step == 0),
        lambda step: 1e9 * (step == 1),
        lambda step: 1e9 * (5000 <= step < 5003),
        lambda step: 1e6 * (step >= 5000),
    ],
    ids=["first", "second", "burst", "new level"],
)
def test_the_search_survives(scheme, trouble):
    controller = Controller(SCHEMES[scheme](), 0.02)
    run(controller, 50_000, lambda step, theta: paper_cost(theta) + trouble(step))
    assert_allclose(controller.estimate, OPTIMUM, atol=0.02)


def test_an_overflow_restarts_the_filters_and_keeps_theta():
    fragile = bdsim.blocks.Function(lambda cost: cost + 1e-300 * cost**2)
    controller = Controller(diagrams.insert(paper_newton(), "washout", fragile), 0.01, outlier_factor=None)
    path = run(controller, 100_000, lambda step, theta: paper_cost(theta) + 1e200 * (step == 500))
    assert controller.restarts >= 1
    assert np.abs(np.diff(path, axis=0)).max() <= 0.0174
    assert_allclose(controller.estimate, OPTIMUM, atol=0.02)


def test_hold_resume_and_reset():
    controller = Controller(paper_newton(), 0.01)
    expected = run(controller, 200)
    controller.reset()
    run(controller, 100)
    controller.hold()
    assert controller.holding
    assert_array_equal(run(controller, 50, lambda step, theta: step), [expected[99]] * 50)
    controller.resume()
    assert_array_equal(run(controller, 100), expected[100:])


def test_the_phase_is_accurate_after_a_billion_steps():
    controller = Controller(paper_gradient(), 0.01)
    controller._state[0] = 1e9
    before = controller.theta
    pi = Fraction("3.14159265358979323846264338327950288")
    angles = [float(omega * Fraction(0.01) * 10**9 % (2 * pi)) for omega in (20, 30)]
    assert_allclose((controller.step(0.0) - before) / 0.01, np.sqrt([2, 3]) * np.sin(angles), atol=1e-6)


@pytest.mark.parametrize(("omega", "dt"), [([20, 30], 0.1), ([20, 30], 2 * np.pi / 80), ([20, 40], 0.01)])
def test_frequencies_that_alias_or_collide_are_refused_with_a_set_that_works(omega, dt):
    with pytest.raises(ValueError, match="does not suit dt") as caught:
        Controller(paper_newton(omega=omega), dt)
    offered = [float(number) for number in re.search(r"Use omega=\[(.*?)\]", str(caught.value))[1].split(",")]
    assert list(Controller(paper_newton(omega=offered), dt).omega) == offered


def test_default_frequencies_fit_dt_and_edits_survive():
    diagram = diagrams.gradient(None, theta0=[2.5, 3], alpha=0.001, mu=0.2)
    controller = Controller(diagrams.tune(diagram, "phase", goal="max"), dt=1.0)
    assert controller.omega.max() <= 2 * np.pi / 8
    run(controller, 40_000, lambda step, theta: -paper_cost(theta))
    assert_allclose(controller.estimate, OPTIMUM, atol=1e-3)


def test_plant_models_are_cut_out_and_swapped_blocks_stay():
    class SlowDouble(blocks.Static):
        def compute(self, t, cost):
            return 2 * math.sqrt(cost) ** 2

    diagram = diagrams.insert(paper_gradient(), "plant", blocks.Noise(1.0))
    controller = Controller(diagrams.insert(diagram, "noise", SlowDouble()), 0.01)
    assert_allclose(run(controller, 200), run(Controller(paper_gradient(mu=0.4), 0.01), 200), atol=1e-12)
    assert controller["phase"].shape == (2,)


def test_a_fast_bdsim_filter_is_stepped_exactly():
    filtered = diagrams.insert(paper_gradient(), "plant", bdsim.blocks.LTI_SISO(300, [1, 300]), name="filter")
    controller = Controller(filtered, 0.01)
    controller.step(2.0)
    assert controller["filter"] == pytest.approx(2 * (1 - np.exp(-3)))


def test_a_clocked_block_ticks_at_its_own_rate():
    diagram = paper_gradient()
    held = diagrams.insert(diagram, "plant", diagram.ZOH(diagram.clock(0.03)), name="held")
    controller = Controller(held, 0.01, outlier_factor=None)
    assert [(controller.step(float(step)), controller["held"])[1] for step in range(8)] == [
        0,
        0,
        0,
        3,
        3,
        3,
        6,
        6,
    ]
    with pytest.raises(ValueError, match="no multiple of dt"):
        Controller(held, 0.02)


def test_bad_input():
    class Fast(blocks.Dynamic):
        def derivative(self, t, x, u):
            return 500 * (u - x)

    with pytest.raises(ValueError, match="too long for block 'fast'"):
        Controller(diagrams.insert(paper_gradient(), "plant", Fast()), 0.01)
    with pytest.raises(ValueError, match="dt.*positive"):
        Controller(paper_gradient(), 0)
    with pytest.raises(ValueError, match="cannot cut the plant out"):
        Controller(diagrams.Diagram(), 0.01)
    controller = Controller(paper_gradient(), 0.01)
    for cost in ("1.0", [1, 2], 1j):
        with pytest.raises(TypeError, match="not one real number"):
            controller.step(cost)
    assert controller.steps == 0


@every_scheme
@pytest.mark.parametrize(("engine", "steps"), [("compiled", 2000), ("bdsim", 100)])
def test_the_simulated_controller_is_the_deployed_one(scheme, engine, steps):
    expected = run(Controller(SCHEMES[scheme](), 0.01), steps)
    result = diagrams.simulate(
        diagrams.sampled(SCHEMES[scheme](), 0.01), 0.01 * steps + 0.005, dt=0.005, engine=engine
    )
    assert_allclose(result["theta"][3::2], expected, atol=1e-10)


def test_the_simulated_controller_drives_a_continuous_plant():
    class Actuated(blocks.Dynamic):
        def derivative(self, t, x, theta):
            return 200 * (theta - x)

        def compute(self, t, x):
            return paper_cost(x)

    controller, position, expected = Controller(paper_newton(), 0.01), np.array([2.5, 3]), []
    for _ in range(300):
        position = controller.theta + (position - controller.theta) * np.exp(-2)
        expected.append(controller.step(paper_cost(position)))
    result = diagrams.simulate(diagrams.sampled(paper_newton(Actuated([2.5, 3])), 0.01), 3.005, dt=0.005)
    assert_allclose(result["theta"][3::2], expected, atol=1e-6)
    assert_allclose(np.linalg.inv(result["gamma"][-1]), controller.hessian, rtol=1e-4)
