"""The fit, and the blocks that judge it."""

import numpy as np
import pytest

from bdseek import blocks
from bdseek.blocks.adaptive.doubt import Doubt, Misfit
from bdseek.blocks.adaptive.memory import DisturbanceBank, Forgetting

H = np.array([[3, 1], [1, 2]])
KEEP_ALL = {"looseness": 1e6, "spread": np.eye(2), "scatter": 1e9, "total": 1e9}
KEEP_ALL |= {"variances": [1, 0, 0], "persistence": 1}


def test_the_fit_is_least_squares_about_a_centre_that_moves(rig):
    random = np.random.default_rng(0)
    centres, fit = (
        np.cumsum(0.1 * random.normal(size=(80, 2)), axis=0),
        rig(blocks.QuadraticFit([1, 1], 1, margins=1)),
    )
    points, values = centres + random.normal(size=(80, 2)), random.normal(size=(80, 2))
    for centre, point, value in zip(centres, points, values, strict=True):
        model = fit(batch={"fresh": 1, "point": point, "values": value}, centre=centre, forgetting=KEEP_ALL)

    a, b = (points - centres[-1]).T
    features = np.column_stack([a**0, np.arange(-79, 1), a, b, a * a / 2, a * b, b * b / 2])
    solution, covariance = np.linalg.lstsq(features, values)[0], np.linalg.inv(features.T @ features)
    np.testing.assert_allclose(model.level, solution[0], atol=0.005)  # the priors are weak, but not nil
    np.testing.assert_allclose(model.slope, solution[2:4].T, atol=0.005)
    np.testing.assert_allclose(model.curvature, solution.T[:, [[4, 5], [5, 6]]], atol=0.005)
    np.testing.assert_allclose(model.covariance, covariance[2:4, 2:4], atol=2e-4)
    assert model.rise_doubt**2 == pytest.approx(covariance[4::2, 4::2].sum(), rel=0.01)


def test_the_fit_is_the_kalman_filter_of_a_coloured_disturbance(rig):
    random, fit = np.random.default_rng(2), rig(blocks.QuadraticFit([1], 1))
    forgetting = KEEP_ALL | {"spread": 1, "looseness": 1, "variances": [0.3, 0.2, 0.1], "persistence": 0.5}
    # The textbook filter, for the level, its rate, the slope and the curvature.
    A, w, P = np.eye(4), np.zeros(4), np.diag([1e4, 0.01, 1e3, 2.5])
    A[:2, 1] = 1, 0.5
    for k, (point, value) in enumerate(random.normal(size=(40, 2)) * (np.arange(40) > 0)[:, None]):
        model = fit(batch={"fresh": 1, "point": point, "values": value}, forgetting=forgetting)
        w, P = A @ w, A @ P @ A.T + np.diag([0.2 * (k > 0), 0.1, 0, 0])
        row = np.array([1, 0, point, point**2 / 2])
        gain = P @ row / (0.3 + row @ P @ row)
        w, P = w + gain * (value - row @ w), P - np.outer(gain, row @ P)
    found = [model.level[0], model.slope[0, 0], model.curvature[0, 0, 0], model.covariance[0, 0]]
    np.testing.assert_allclose(found, [w[0], w[2], w[3], P[2, 2]], rtol=1e-4)


def test_the_fit_finds_the_conditions_effects_and_a_users_term(rig):
    terms = {"swing": lambda t, z: np.sin(z["load"])}
    block, random = (
        blocks.QuadraticFit([1], 1, conditions={"load": (0, 10)}, terms=terms),
        np.random.default_rng(3),
    )
    fit, forgetting = rig(block), KEEP_ALL | {"spread": 1, "looseness": 1e3, "scatter": 1e-3}
    for point, load in zip(random.normal(size=40), random.uniform(0, 10, 40), strict=True):
        value = (point - 0.2 * load) ** 2 + 3 * np.sin(load)
        batch = {"fresh": 1, "point": point, "values": value, "conditions": load, "coming": 4}
        model = fit(batch=batch, forgetting=forgetting)
    found = [model.level[0], model.slope[0, 0], model.cross[0, 0, 0], model.sensitivity[0, 0]]
    np.testing.assert_allclose(found[:3], [0.64 + 3 * np.sin(4), -1.6, -0.4], atol=0.01)
    assert found[3] == pytest.approx(0.32 + 3 * np.cos(4), rel=0.1)
    assert block.bus("state").unpack(fit.x).w[block.coefficients["swing"]] == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(("wander", "least", "most"), [(0, 0, 0.05), (1, 0.4, 0.8)])
def test_the_likeliest_disturbance_has_the_gain_of_the_true_one(rig, doubt, wander, least, most):
    # A random walk as strong as the white noise has the Kalman gain 0.62.
    bank, (white, steps) = rig(DisturbanceBank(1, 1)), np.random.default_rng(4).normal(size=(2, 150))
    fields = {name: doubt()[name] for name in ("weights", "total")}
    for change in np.diff(white + wander * np.cumsum(steps), prepend=0):
        chosen = bank(model={"fresh": 1, "weight": 1, "change": change}, doubt=fields, misfit={"recent": 1e3})
    assert least <= chosen.gain <= most


def test_the_fit_follows_a_new_slope_only_if_it_forgets(rig):
    def slope_after_change(share):
        fit, random = rig(blocks.QuadraticFit([1, 1], 1)), np.random.default_rng(1)
        for k, point in enumerate(random.normal(size=(160, 2))):
            batch = {"fresh": 1, "point": point, "values": point @ H @ point / 2 + point[0] * (k >= 80)}
            model = fit(batch=batch, forgetting=KEEP_ALL | {"shares": [share, 0]})
        return model.slope[0, 0]

    assert slope_after_change(0) == pytest.approx(0.5, abs=0.15)
    assert slope_after_change(0.2) == pytest.approx(1, abs=0.05)


def test_the_fit_does_not_wind_up_while_theta_rests(rig):
    fit = rig(blocks.QuadraticFit([1, 1], 1))
    forgetting = KEEP_ALL | {"shares": 0.5, "looseness": 1}
    variances = [fit(batch={"fresh": 1}, forgetting=forgetting).covariance for _ in range(100)]
    np.testing.assert_allclose(variances[-1], variances[50])


def test_the_doubt_is_the_scatter_of_cost_and_priced_margin_over_the_root_of_the_batches(rig):
    doubt = rig(Doubt([1, 1], 1, margins=1))
    for k in range(120):
        model = {"fresh": 1, "weight": 1, "error": (-1) ** k * np.array([3, 2]), "slope": [[50, 0], [20, 0]]}
        model["offset"] = [2 * (-1) ** k, (-1) ** (k // 2)]
        result = doubt(model=model, forgetting={"batches": 18}, prices=[2])
    np.testing.assert_allclose([*result.scatter, result.total], [3, 2, 5])
    np.testing.assert_allclose([result.slope, result.curvature], [[5 / 3, 2 / 3]] * 2)
    np.testing.assert_allclose(result.spread, np.diag([4, 1]), atol=0.11)
    np.testing.assert_allclose(result.whitener @ result.spread @ result.whitener.T, np.eye(2), atol=1e-5)


@pytest.mark.parametrize(("error", "least", "most"), [(1, 0, 0), (40, 0.99, 1)])
def test_errors_are_misfit_only_above_the_noise_of_repeats(rig, doubt, error, least, most):
    misfit = rig(Misfit(2, 1))
    for k in range(60):  # each cost differs from the last by √2, as unit noise does
        model = {"fresh": 1, "weight": 1, "values": (-1) ** k / 2**0.5, "change": 2**0.5, "error": error}
        result = misfit(model=model, doubt=doubt(error), batch={"repeat": k > 0})
    assert result.noise == pytest.approx(1)
    assert least <= result.stale <= most


@pytest.mark.parametrize(
    ("repeat", "alarm", "stale"),
    [(1, {}, 1), (0, {}, 0), (1, {"rounded": 1}, 0), (1, {"rounded": 1, "fell": 1}, 1)],
)
def test_errors_count_as_noise_without_a_repeat_and_after_rounding_unless_theta_fell(
    rig, doubt, repeat, alarm, stale
):
    result = rig(Misfit(2, 1))(
        model={"fresh": 1, "error": 1}, doubt=doubt(1), batch={"repeat": repeat}, alarm=alarm
    )
    assert result.stale == stale


def test_each_kind_of_error_shortens_its_own_memory(rig, doubt):
    def shares(errors, stale=0):
        memory, misfit = rig(Forgetting([1, 1], [1, 1], 1, coefficients=9)), {"stale": stale, "recent": 1}
        rows = [
            memory(
                model={"fresh": 1, "samples": 1, "error": error, "offset": offset},
                doubt=doubt(1),
                misfit=misfit,
            )
            for error, offset in zip(errors, offsets, strict=True)
        ]
        return np.median([row.shares for row in rows], axis=0)

    white, *offsets = np.random.default_rng(0).normal(size=(3, 100))
    offsets = np.transpose(offsets)
    calm = shares(white)
    slope, others = shares(offsets[:, 0])
    assert slope > 25 * calm[0]
    assert others == calm[1]
    assert shares(white, stale=1)[1] > 50 * calm[1]
