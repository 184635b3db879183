"""The fit, and the blocks that judge it."""

import numpy as np
import pytest

from bdseek import blocks
from bdseek.blocks.adaptive.doubt import Doubt, Misfit
from bdseek.blocks.adaptive.memory import Forgetting

H = np.array([[3, 1], [1, 2]])
KEEP_ALL = {"looseness": 1e6, "spread": np.eye(2), "scatter": 1e9, "total": 1e9}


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


def test_the_fit_follows_a_new_slope_only_if_it_forgets(rig):
    def slope_after_change(share):
        fit, random = rig(blocks.QuadraticFit([1, 1], 1)), np.random.default_rng(1)
        for k, point in enumerate(random.normal(size=(160, 2))):
            batch = {"fresh": 1, "point": point, "values": point @ H @ point / 2 + point[0] * (k >= 80)}
            model = fit(batch=batch, forgetting=KEEP_ALL | {"shares": [0, 0, share, 0]})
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
        result = doubt(model=model, forgetting={"batches": [8, 18]}, prices=[2])
    np.testing.assert_allclose([*result.scatter, result.total], [3, 2, 5])
    np.testing.assert_allclose([result.slope, result.curvature], [[5 / 2, 1], [5 / 3, 2 / 3]])
    np.testing.assert_allclose(result.spread, np.diag([4, 1]), atol=0.11)
    np.testing.assert_allclose(result.whitener @ result.spread @ result.whitener.T, np.eye(2), atol=1e-5)


@pytest.mark.parametrize(("error", "least", "most"), [(1, 0, 0), (30, 0.99, 1)])
def test_errors_are_misfit_only_above_the_noise_of_repeats(rig, doubt, error, least, most):
    misfit = rig(Misfit(2, 1))
    for k in range(60):  # each cost differs from the last by √2, as unit noise does
        model = {"fresh": 1, "values": (-1) ** k / 2**0.5, "error": error}
        result = misfit(model=model, doubt=doubt(error), pace={"repeat": k > 0})
    assert result.noise == pytest.approx(1)
    assert least <= result.stale <= most


@pytest.mark.parametrize("slumped", [False, True])
def test_a_cost_that_ignores_moves_shows_a_grain_unless_it_has_collapsed(rig, doubt, slumped):
    misfit = rig(Misfit(2, 1))
    for k in range(6):
        model = {"fresh": 1, "offset": [max(k - 1, 0), 0], "error": 1}
        result = misfit(model=model, doubt=doubt(1), pace={"repeat": k == 1}, haven={"slumped": slumped})
    assert (result.grain.tolist(), result.stale) == (([0, 0], 1) if slumped else ([3, 0], 0))


def test_each_kind_of_error_shortens_its_own_memory(rig, doubt):
    def shares(errors, stale=0):
        memory, misfit = rig(Forgetting([1, 1], [1, 1], 1)), {"stale": stale, "recent": 1}
        for error, offset in zip(errors, offsets, strict=True):
            model = {"fresh": 1, "samples": 1, "error": error, "offset": offset}
            result = memory(model=model, doubt=doubt(1), misfit=misfit)
        return result.shares

    white, *offsets = np.random.default_rng(0).normal(size=(3, 100))
    offsets = np.transpose(offsets)
    calm = shares(white)
    level, _, slope, curvature = shares(np.ones(100)) / calm
    assert (level > 5, slope, curvature) == (True, 1, 1)
    assert shares(offsets[:, 0])[2] > 5 * shares(offsets[:, 0])[3] > 5 * calm[2]
    assert shares(white, stale=1)[3] > 50 * calm[3]
