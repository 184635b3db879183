"""What `adaptive_newton` promises, whatever the machine."""

import functools

import numpy as np
import pytest

from bdseek import blocks, diagrams
from support import HESSIAN, OPTIMUM, paper_cost, paper_map

START, STEP = np.array([2.5, 3.0]), 0.05


def scheme(plant=None, **changes):
    return diagrams.adaptive_newton(plant, **{"theta0": START, "max_rate": STEP, "dt": 1} | changes)


@functools.cache
def built(**changes):
    return diagrams.Controller(scheme(**changes), 1, history=10**5)


def seek(cost, samples, noise=0.0, margins=None, seed=0, **changes):
    """Return the controller after a run. `cost` takes θ and the sample's number."""
    controller, random = built(**changes), np.random.default_rng(seed)
    if margins:
        controller = built(**changes, margins=len(margins(START)))
    controller.reset()
    for k in range(samples):
        theta = controller.theta
        limits = margins and margins(theta) + noise * random.normal(size=len(margins(theta)))
        controller.step(cost(theta, k) + noise * random.normal(), limits)
    assert controller.restarts == 0
    return controller


def bowl(theta, k=0):
    return paper_cost(theta)


def peak(width):
    return lambda theta, k=0: -np.exp(-paper_cost(theta) / width**2)


def near(controller, point, tolerance):
    np.testing.assert_allclose(controller.estimate, point, atol=tolerance, rtol=0)


def test_no_measurement_breaks_the_rate_or_the_bounds():
    random = np.random.default_rng(0)
    wild = random.choice([0, 1, -1e300, 1e150, 1e-300, np.nan, np.inf], 300).repeat(
        random.integers(1, 9, 300)
    )
    wild = np.r_[np.arange(200.0), wild * random.normal(size=len(wild))]
    controller = built(bounds=(2.4, 3.1))
    controller.reset()
    thetas = np.array([START, *map(controller.step, wild)])
    assert np.abs(np.diff(thetas, axis=0)).max() <= STEP
    assert 2.4 <= thetas.min() < thetas.max() <= 3.1


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6), (1e-12, -1e-6)])
def test_the_scale_and_offset_of_the_cost_do_not_matter(scale, offset):
    noise = 0.01 * np.random.default_rng(0).normal(size=100)
    plain = seek(lambda theta, k: bowl(theta) + noise[k], 100).history["theta"]
    scaled = seek(lambda theta, k: offset + scale * (bowl(theta) + noise[k]), 100).history["theta"]
    np.testing.assert_allclose(scaled, plain, atol=1e-4)


def test_the_units_of_theta_and_the_goal_do_not_matter():
    units, plain = np.array([2.0**-30, 2.0**20]), seek(bowl, 60).history["theta"]
    changes = {"theta0": tuple(START * units), "max_rate": tuple(STEP * units), "goal": "max"}
    controller = seek(lambda theta, k: -bowl(theta / units), 60, **changes)
    np.testing.assert_allclose(controller.history["theta"] / units, plain, atol=1e-9)
    np.testing.assert_allclose(controller.hessian * np.outer(units, units), -HESSIAN, rtol=0.01)


def test_it_reports_the_hessian_the_noise_and_an_honest_uncertainty():
    runs = []
    for seed in range(20):
        controller = seek(bowl, 500, 0.01, seed=seed)
        errors = (controller.estimate - OPTIMUM) / controller.uncertainty
        runs.append([*errors, controller.noise, *controller.hessian.ravel(), controller.status == "settled"])
    runs = np.array(runs)
    assert 0.5 < np.sqrt(np.mean(runs[:, :2] ** 2)) < 1.6
    assert np.median(runs[:, 2]) == pytest.approx(0.01, rel=0.2)
    np.testing.assert_allclose(np.median(runs[:, 3:7], axis=0), HESSIAN.ravel(), atol=0.6)
    assert runs[:, 7].mean() >= 0.9
    assert seek(bowl, 15).status == "searching"


@pytest.mark.parametrize(
    ("high", "best", "status"),
    [((5, 3.7), (2.1, 3.7), "held"), ((2.5, 4.02), OPTIMUM, "settled"), ((2.5, 3), (2 + 1 / 3, 3), "held")],
)
def test_it_reaches_an_optimum_on_or_near_a_bound_even_from_a_corner(high, best, status):
    controller = seek(bowl, 300, bounds=(0, high))
    near(controller, best, 1e-3)
    assert controller.status == status


def test_one_parameter_is_enough():
    near(seek(lambda theta, k: np.cosh(theta[0] - 1), 400, 0.003, theta0=0), [1], 0.03)


def test_the_probe_keeps_within_the_ripple():
    controller = seek(bowl, 1500, 0.01, ripple=0.03)
    assert np.abs(controller.history["theta"] - controller.history["theta_hat"]).max() <= 0.03 * (1 + 1e-9)
    near(controller, OPTIMUM, 0.1)


@pytest.mark.parametrize("first", [0, 1, 3, 4, 6])
def test_spikes_and_gaps_are_ignored_from_the_first_reading_on(first):
    def spoilt(theta, k):
        return np.nan if k % 11 == 10 else bowl(theta) + 1e6 * (k % 37 == first)

    near(seek(spoilt, 300, 0.003), OPTIMUM, 0.03)


def test_it_follows_a_drifting_optimum_under_a_swinging_level_and_wakes_after_a_jump():
    near(seek(lambda theta, k: bowl(theta - k / 2000) + 5 * np.sin(k / 200), 2000, 0.01), OPTIMUM + 1, 0.1)
    near(seek(lambda theta, k: bowl(theta - (k >= 5000)), 5200, 0.01), OPTIMUM + 1, 0.05)


@pytest.mark.parametrize("failure", [np.nan, 100.0])
def test_it_goes_back_from_a_collapse_and_slides_along_its_edge(failure):
    controller = seek(lambda theta, k: bowl(theta) if theta[1] < 3.7 else failure, 1000, 0.001)
    near(controller, [2.1, 3.7], 0.1)
    assert np.mean(controller.history["theta"][:, 1] >= 3.7) < 0.2


def test_it_finds_its_way_back_to_a_peak_that_is_narrower_than_a_step():
    near(seek(peak(0.1), 600, 0.01, theta0=(2.05, 3.95), max_rate=0.5), OPTIMUM, 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_it_does_not_wander_off_over_flat_ground(seed):
    statuses = []
    controller = seek(lambda theta, k: statuses.append(built().status) or 0.0, 10_000, 0.01, seed=seed)
    assert np.abs(controller.history["theta_hat"] - START).max() < 40 * STEP
    assert statuses.count("settled") < len(statuses) / 10


def test_it_widens_its_probe_when_set_points_are_rounded():
    near(seek(lambda theta, k: bowl(0.2 * np.round(theta / 0.2)), 800), OPTIMUM, 0.1)


def test_a_long_run_winds_nothing_up():
    near(seek(lambda theta, k: 1.0 if k < 15_000 else bowl(theta), 15_500), OPTIMUM, 1e-3)


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("least", [0, 2.8], ids=["safe start", "broken start"])
def test_it_finds_the_best_point_within_its_margins(noise, least):
    def margins(theta):
        return np.array([3.7 - theta[1], theta[0] - least, 4 - np.sum((theta - START) ** 2)])

    controller = seek(bowl, 600, noise, margins)
    near(controller, [max(2.1, least), 3.7], 1e-3 + 8 * noise)
    assert controller.status == "held"
    assert min(margins(theta).min() for theta in controller.history["theta"][60 * bool(least) :]) >= -1e-6


def test_the_price_of_a_margin_is_what_the_cost_would_gain_from_it():
    result = diagrams.simulate(scheme(lambda theta: (bowl(theta), [3.7 - theta[1]]), margins=1), 200)
    assert result["prices"][-1] == pytest.approx(0.3 * (4.5 - 1 / 3), rel=0.01)


def test_a_continuous_plant_may_be_sampled_far_faster_than_it_moves():
    plant = diagrams.series(paper_map(), blocks.LinearSystem(([1], [20, 1])), blocks.Noise(0.01, period=0.5))
    result = diagrams.simulate(scheme(plant, dt=0.5, time_constant=20), 1500, dt=5, signals=["theta_hat"])
    np.testing.assert_allclose(result["theta_hat"][-1], OPTIMUM, atol=0.03)


def test_a_first_repeat_that_shows_almost_no_noise_does_not_stall_the_search():
    controller = diagrams.Controller(diagrams.adaptive_newton(None, theta0=[2, -2], max_rate=0.1, dt=1), dt=1)
    for noise in np.random.default_rng(1).normal(
        0, 0.02, 150
    ):  # with this seed the noise first reads as 0.001
        controller.step(controller.theta**2 @ [1, 3] + noise)
    assert np.linalg.norm(controller.estimate) < 0.1


def test_a_declared_delay_is_made_up_for():
    pipe = [bowl(START)] * 40

    def late(theta, k):
        pipe.append(bowl(theta))
        return pipe.pop(0)

    near(seek(late, 3000, 0.01, delay=40), OPTIMUM, 0.03)


def test_both_engines_the_controller_and_a_checkpoint_give_one_run_for_a_seed(tmp_path):
    expected = seek(bowl, 25).history["theta"]
    for engine in ("compiled", "bdsim"):
        result = diagrams.simulate(scheme(paper_map()), 25, dt=1, engine=engine)
        np.testing.assert_allclose(result["theta"][1:], expected, atol=1e-7)  # a row is from before its tick
    controller = seek(bowl, 12)
    controller.save(tmp_path / "saved.json")
    controller.reset()
    controller.restore(tmp_path / "saved.json")
    assert np.array_equal([controller.step(bowl(controller.theta)) for _ in range(12)], expected[13:])
    other = diagrams.simulate(scheme(paper_map(), seed=1), 25, dt=1)
    assert not np.allclose(other["theta"][1:], expected)


def test_the_fit_the_step_and_the_probe_can_be_swapped():
    class Doubled(blocks.QuadraticFit):
        def step(self, x, batch, centre, forgetting):
            batch.set(values=2 * batch.values)
            return super().step(x, batch, centre, forgetting)

    class Corners(blocks.RandomWalk):
        def direction(self, uniform):
            return np.sign(uniform) * (0.5 + np.abs(uniform))

    variant = diagrams.swap(scheme(paper_map()), "fit", Doubled([STEP, STEP], 1))
    variant = diagrams.swap(variant, "step", blocks.LimitedStep(START, STEP, 1, bounds=(0, 3.7)))
    variant = diagrams.swap(variant, "probe", blocks.ProbeShape([STEP, STEP], 0.05, 0.1, 1))
    variant = diagrams.swap(variant, "walk", Corners(START, STEP, 1))
    result = diagrams.simulate(variant, 150, dt=1)
    np.testing.assert_allclose(result["theta_hat"][-1], [2.1, 3.7], atol=0.01)
    assert result["hessian"][-1][0, 0] == pytest.approx(2 * HESSIAN[0, 0], rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta0": np.zeros(201)}, "at most 200 parameters"),
        ({"theta0": [1e15, 0]}, "lost in the rounding"),
        ({"time_constant": -1}, "time_constant"),
        ({"plant": paper_map(), "margins": 1}, "the plant has one output"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        scheme(**changes)
