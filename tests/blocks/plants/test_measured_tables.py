"""Lookup tables from rows with holes, repeats and noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from bdseek import blocks, diagrams
from bdseek.blocks import testing

FAN, FLOW = np.array([0.2, 0.3, 0.35, 0.5, 0.6, 0.8, 0.9, 1.0]), np.linspace(20, 80, 13)


def bowl(fan, flow):
    a, b = (fan - 0.55) / 0.4, (flow - 47) / 30
    return 300 + 10 * (a * a + a * b + 2 * b * b)


def bell(fan, flow):
    return -np.exp(3 - bowl(fan, flow) / 100) - np.exp(30 - bowl(fan, flow) / 10)


def nodes(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def at(table, points):
    return np.array([table.compute(0.0, point) for point in points])


@pytest.fixture
def read(tmp_path):
    def read(points, values, **options):
        rows = np.column_stack([values, points[:, ::-1]])
        np.savetxt(tmp_path / "map.csv", rows, delimiter=",", header="power,flow,fan", comments="")
        return blocks.LookupTable.from_csv(
            tmp_path / "map.csv", inputs=["fan", "flow"], output="power", **options
        )

    return read


def test_holes_and_repeats_leave_a_quadratic_exact(read):
    random = np.random.default_rng(0)
    points = random.permutation(nodes(FAN, FLOW)[1:])[:75]
    values = bowl(*points.T)
    points, values = np.vstack([points, points[:9] * (1 + 1e-15)]), np.append(values, values[:9] - 2)
    values[:9] += 2
    values[20] = np.nan
    between = random.uniform([0.2, 20], [1, 80], (50, 2))
    assert_allclose(at(read(points, values), between), bowl(*between.T), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("cost", "noise"), [(bowl, 1.0), (bell, 0.03)])
def test_smoothing_leaves_one_minimum_near_the_true_one(read, cost, noise, seed):
    axes = np.linspace(0.3, 0.8, 25), np.linspace(30, 65, 25)
    points = nodes(*axes)
    values = cost(*points.T) + np.random.default_rng(seed).normal(0, noise, len(points))

    def minima(table):
        surface = at(table, points).reshape(25, 25)
        return points[(surface == ndimage.minimum_filter(surface, 3)).ravel()]

    assert len(minima(read(points, values))) > 5
    smooth = read(points, values, smooth=True)
    (found,) = minima(smooth)
    assert np.all(np.abs(found - [0.55, 47]) < [0.03, 2.5])
    assert np.std(at(smooth, points) - cost(*points.T)) < noise / 3


def test_smoothing_keeps_a_narrow_feature_of_clean_data():
    x = np.linspace(0, 10, 400)
    clean = np.exp(-(((x - 3) / 0.3) ** 2))
    assert_allclose(at(blocks.LookupTable(x, clean, smooth=True), x[:, None]), clean, atol=1e-3)


def test_scattered_rows_need_smoothing(read):
    points = np.random.default_rng(0).uniform([0.2, 20], [1, 80], (200, 2))
    with pytest.raises(ValueError, match="do not lie on a grid.*smooth=True"):
        read(points, bowl(*points.T))
    table = read(points, bowl(*points.T), smooth=True)
    assert testing.evaluate(table, [0.55, 47]) == pytest.approx(300, abs=1e-4)


def test_a_search_on_a_large_table_ends_at_its_minimum():
    axes = np.linspace(0.2, 1, 400), np.linspace(20, 80, 400)
    table = blocks.LookupTable(axes, bowl(*nodes(*axes).T).reshape(400, 400))
    seeker = diagrams.classic(table, theta0=[0.8, 30], amplitude=[0.02, 1], gain=[0.002, 5])
    assert_allclose(diagrams.simulate(seeker, 60).averaged("theta")[-1], [0.55, 47], rtol=2e-3)


def test_a_row_without_an_input_is_named(read):
    points = nodes(FAN, FLOW)
    points[3, 1] = np.nan
    with pytest.raises(ValueError, match="line 5 has no 'flow'"):
        read(points, np.ones(len(points)))
