"""`minimize`, alone and as a method of SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from bdseek import diagrams
from support import HESSIAN, OPTIMUM, paper_cost


def test_as_scipys_method_it_finds_the_minimum_in_small_steps():
    points = []

    def cost(x, offset):
        points.append(x)
        return offset + paper_cost(x)

    result = optimize.minimize(
        cost, [2.5, 3], args=(7,), method=diagrams.minimize, options={"max_step": 0.03}
    )
    assert result.success
    assert_allclose(result.x, OPTIMUM, atol=1e-5)
    assert_allclose(result.hess_inv @ HESSIAN, np.eye(2), atol=0.01)
    assert (result.nfev, result.fun) == (len(points), 7 + paper_cost(result.x))
    assert np.abs(np.diff(points, axis=0)).max() <= 0.03 + 1e-15


def test_rosenbrock():
    assert_allclose(diagrams.minimize(optimize.rosen, [-1.2, 1]).x, [1, 1], atol=0.01)


@pytest.mark.parametrize("bounds", [[(None, None), (0, 3.5)], optimize.Bounds([-np.inf, 0], [np.inf, 3.5])])
def test_bounds(bounds):
    points = []
    result = diagrams.minimize(lambda x: points.append(x) or paper_cost(x), [2.5, 3], bounds=bounds)
    # The probe's peak rests at the bound, and the free parameter is at its best for that.
    assert 3.49 < np.max(points[-100:], axis=0)[1] <= np.max(points, axis=0)[1] <= 3.5
    assert result.x[0] == pytest.approx(2 + (4 - result.x[1]) / 3, abs=1e-3)


@pytest.mark.parametrize("budget", [1, 50])
def test_the_budget_is_kept(budget):
    calls, seen = [], []
    result = diagrams.minimize(
        lambda x: calls.append(x) or x @ x, [1, 1], maxfev=budget, callback=seen.append
    )
    assert (len(calls), result.nfev, len(seen), result.success) == (budget, budget, budget - 1, False)


def test_a_callback_or_ctrl_c_stops_it():
    def enough(intermediate_result):
        if intermediate_result.nfev == 20:
            raise StopIteration

    def interrupted(x):
        if x[1] > 3.5:
            raise KeyboardInterrupt
        return paper_cost(x)

    assert optimize.minimize(paper_cost, [2.5, 3], method=diagrams.minimize, callback=enough).nfev == 21
    result = diagrams.minimize(interrupted, [2.5, 3])
    assert "Interrupted" in result.message
    assert result.x[1] == pytest.approx(3.5, abs=0.15)


def test_a_cost_that_is_never_a_number_is_no_success():
    result = diagrams.minimize(lambda x: np.nan, [1.0], maxfev=100)
    assert not result.success
    assert "NaN" in result.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [{"type": "eq"}]}, "constraints"),
        ({"bounds": [(0, 1)]}, "pair for each of the 2"),
        ({"maxfev": 0}, "maxfev"),
        ({"max_step": -1}, "max_step"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diagrams.minimize(paper_cost, [2.5, 3], **options)
