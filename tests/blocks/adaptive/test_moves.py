"""The blocks that turn the model into a move."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.optimize import Bounds

from bdseek import blocks
from bdseek.blocks import testing
from bdseek.blocks.adaptive.margins import Limits
from bdseek.blocks.adaptive.report import STATUSES, Report
from bdseek.blocks.adaptive.step import SafeCurvature

H = np.array([[3.0, 1], [1, 2]])
FRESH, FREE, MOVING = {"fresh": 1, "samples": 1}, {"level": 1}, {"moving": 1}


@pytest.mark.parametrize("hessian", [H, -H, np.array([[1, 3], [3, -2]])])
def test_the_safe_curvature_tends_to_the_absolute_value(rig, doubt, hessian):
    curvature = rig(SafeCurvature(2, 1))
    for _ in range(40):
        result = curvature(model=FRESH | {"curvature": hessian}, doubt=doubt(1e-6))
    np.testing.assert_allclose(result.size, sqrtm(hessian @ hessian), atol=1e-4)


def descend(step, doubt, optimum, limits=lambda centre: FREE, ticks=40, known=1e-9):
    """Return the courses on an exact model of the bowl H."""
    courses, centre = [], np.zeros(2)
    for _ in range(ticks):
        model = FRESH | {"slope": H @ (centre - optimum), "covariance": np.eye(2)}
        curvature = {"size": H, "doubt": known * np.eye(2)}
        courses.append(
            step(model=model, doubt=doubt(1e-9), curvature=curvature, limits=limits(centre), theta=centre)
        )
        centre = courses[-1].centre
    return courses


def test_the_step_is_newtons_and_keeps_its_direction_at_top_speed(rig, doubt):
    courses = descend(rig(blocks.LimitedStep([0, 0], [0.1, 1], 1, speed=0.5)), doubt, [1, -2])
    np.testing.assert_allclose(courses[0].newton, [1, -2], rtol=1e-5)
    np.testing.assert_allclose(courses[0].move, [0.05, -0.1], rtol=1e-5)
    np.testing.assert_allclose(courses[-1].centre, [1, -2], rtol=1e-4)


def test_at_a_bound_the_other_parameter_finds_its_best_value(rig, doubt):
    last = descend(rig(blocks.LimitedStep([0, 0], 1, 1, bounds=(-5, [0.4, 5]))), doubt, [1, -2])[-1]
    np.testing.assert_allclose(last.centre, [0.4, -2 + 0.6 / 2], rtol=1e-3)
    np.testing.assert_allclose(last.pull, [-0.6 * (3 - 1 / 2), 0], rtol=1e-3)


def test_a_limit_is_met_at_its_clearance_for_the_price_of_lagrange(rig, doubt):
    normal, optimum = np.array([-1.0, -1]), np.array([1.0, 2])

    def limits(centre):
        return {"level": 1.1 + normal @ centre, "clearance": 0.1, "slope": normal}

    last, push = (
        descend(rig(blocks.LimitedStep([0, 0], 1, 1)), doubt, optimum, limits)[-1],
        np.linalg.solve(H, normal),
    )
    price = 2 / (normal @ push)
    np.testing.assert_allclose([*last.centre, *last.prices], [*(optimum + price * push), price], rtol=1e-4)


def test_a_slope_that_is_in_doubt_cannot_lead_far_from_the_anchor(rig, doubt):
    def distance(slope):
        step = rig(blocks.LimitedStep([0, 0], 1, 1))
        model, curvature = FRESH | {"slope": [slope, 0], "covariance": np.eye(2)}, {"doubt": 10 * np.eye(2)}
        return [
            -step(model=model, doubt=doubt(1), curvature=curvature, limits=FREE).centre[0] for _ in range(200)
        ]

    doubtful, plain = distance(1), distance(10)
    assert doubtful[-1] == pytest.approx(doubtful[100], rel=0.01)
    assert plain[-1] == pytest.approx(2 * plain[100], rel=0.02)


def test_a_margin_keeps_its_scatters_and_a_fall_raises_a_cliff_that_recedes(rig, doubt):
    block = rig(Limits(2, 1, margins=1))

    def tick(fresh, point, fell=0):
        reading, model = {"fresh": fresh, "point": point}, {"fresh": fresh, "level": [0, 7]}
        alarm = {"fell": fell, "paused": not fresh}
        return block(reading=reading, alarm=alarm, model=model, doubt=doubt(0.1, weights=[1, 0]))

    before = tick(1, [0, 0])
    assert (before.level[0], before.clearance[0], before.slope.any()) == (
        7,
        pytest.approx(0.25 + 2 * 0.1),
        False,
    )
    tick(0, [3, 4])
    after = tick(1, [0, 0], fell=1)
    np.testing.assert_allclose(after.slope[1], [-0.6, -0.8])
    assert after.level[1] < after.clearance[1]
    later = [tick(1, [0, 0]) for _ in range(120)]
    assert later[20].level[1] > later[20].clearance[1]
    assert not later[-1].slope.any()


def shaped(rig, doubt, *, limits=FREE, stale=0, size=1e-3, **options):
    probe = rig(blocks.ProbeShape([1, 1], 1, 8, 1, **options))
    inputs = {
        "model": FRESH,
        "doubt": doubt(size),
        "limits": limits,
        "misfit": {"stale": stale},
    }
    curvature = {"size": H, "rise": 1e6, "rise_doubt": 1}
    for _ in range(170):
        B, _ = probe(curvature=curvature, course={"evidence": 1e6}, **inputs)
    return B @ B.T


def test_the_probe_raises_the_cost_alike_in_every_direction_and_by_the_doubt(rig, doubt):
    rises = [np.linalg.eigvals(shaped(rig, doubt, size=size, rise=4 / 0.6) @ H) for size in (0.01, 0.1)]
    np.testing.assert_allclose(rises, [[0.04, 0.04], [0.4, 0.4]], rtol=0.15)
    assert np.all(np.diag(shaped(rig, doubt, stale=1)) < 0.4 * np.diag(shaped(rig, doubt)))


def test_the_probe_is_thin_across_a_near_limit_and_fits_the_bounds(rig, doubt):
    free, thin = (
        shaped(rig, doubt, size=1),
        shaped(rig, doubt, size=1, limits={"level": 0.3, "slope": [1, 0]}),
    )
    assert thin[0, 0] == pytest.approx((0.3 / 4) ** 2, rel=0.15)
    assert thin[1, 1] > 0.7 * free[1, 1]
    assert shaped(rig, doubt, size=1e6, room=4)[0, 0] == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(("coarse", "width"), [(0, 1), (1, 4)])
def test_a_cost_that_ignores_the_probe_widens_it_only_if_it_may_be_rounded(rig, doubt, coarse, width):
    probe, alarm = rig(blocks.ProbeShape([1, 1], 1, 8, 1)), {"frozen": 1, "overdue": 1}
    for _ in range(60):
        B, _ = probe(model={"samples": 1}, doubt=doubt(), limits=FREE, misfit={"coarse": coarse}, alarm=alarm)
    np.testing.assert_allclose(B, width * np.eye(2), rtol=1e-3)


def targets(rig, count=200, limits=FREE, **options):
    walk = rig(blocks.RandomWalk([0, 0], 100, 1, **options))
    return np.array([walk(B=np.diag([2, 1]), model=FRESH, limits=limits, alarm=MOVING) for _ in range(count)])


def test_the_walk_covers_the_ellipsoid_evenly_and_repeats_with_its_seed(rig):
    points = targets(rig, 400) / [2, 1]
    lengths = np.sqrt(np.mean(points**2, axis=1))
    np.testing.assert_allclose([lengths.min(), lengths.max()], [0.5, 1.5], atol=0.02)
    np.testing.assert_allclose(np.sum(points[::2] * points[1::2], axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(points.T @ points / 400, 13 / 12 * np.eye(2), atol=0.12)
    assert np.abs(np.mean(points[1:] * points[:-1], axis=0)).max() < 0.15
    assert np.array_equal(targets(rig, 5, seed=3), targets(rig, 5, seed=3))
    assert not np.array_equal(targets(rig, 5, seed=3), targets(rig, 5, seed=4))


def test_the_walk_keeps_within_the_ripple_and_leaves_a_limit_its_floor(rig):
    assert np.abs(targets(rig, 40, ripple=0.5)).max() == pytest.approx(0.5)
    assert targets(rig, 40, {"level": 1, "clearance": 0.4, "floor": 0.2, "slope": [-1, 0]})[
        :, 0
    ].max() == pytest.approx(0.8)


@given(st.lists(st.floats(), min_size=2, max_size=2), st.floats(-1e6, 1e6))
def test_the_actuator_keeps_its_rate_and_bounds_for_any_target(target, start):
    actuator = blocks.Actuator([start, 0], [0.1, 3], 0.1, bounds=Bounds([start - 1, -0.2], [start + 1, 0.2]))
    step = testing.update(actuator, target) - actuator.x0
    assert np.all(np.abs(step) <= [0.1 * 0.1, 0.2])


def test_the_actuator_goes_straight_for_the_target():
    np.testing.assert_allclose(testing.update(blocks.Actuator([0, 0], [1, 10], 0.5), [4, 2]), [0.5, 0.25])


@pytest.mark.parametrize(
    ("curvature", "course", "status"),
    [
        ({}, {}, "settled"),
        ({}, {"pull": [1, 0]}, "held"),
        ({}, {"newton": [2, 0]}, "searching"),
        ({}, {"move": [0.5, 0]}, "searching"),
        ({"rise_doubt": 5}, {}, "searching"),  # flat, for all that is known
        ({"rise": 1}, {}, "searching"),  # a saddle
    ],
)
def test_settled_means_at_rest_in_a_bowl_that_is_beyond_doubt(rig, doubt, curvature, course, status):
    report, curvature = rig(Report([0, 0], 1, 1)), {"size": H, "rise": 5, "rise_doubt": 0.1} | curvature
    for _ in range(20):
        outputs = report(model=FRESH, doubt=doubt(), curvature=curvature, course=course)
    assert STATUSES[int(outputs[4])] == status
