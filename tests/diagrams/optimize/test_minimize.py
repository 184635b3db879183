"""`minimize`, alone and as a method of SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from bdseek import diagrams
from support import HESSIAN, OPTIMUM, paper_cost

METHODS = [pytest.param({}, id="adaptive"), pytest.param({"rate": 0.02}, id="full_newton")]


def bowl(x):
    return (x[0] - 1) ** 2 + 2 * (x[1] + 0.5) ** 2


def noisy(cost, deviation):
    random = np.random.default_rng(0)
    return lambda x: cost(x) + deviation * random.normal()


@pytest.mark.parametrize("method", METHODS)
def test_as_scipys_method_it_finds_the_minimum_in_small_steps(method):
    points = []

    def cost(x, offset):
        points.append(x)
        return offset + paper_cost(x)

    result = optimize.minimize(
        cost, [2.5, 3], args=(7,), method=diagrams.minimize, options={"max_step": 0.03, **method}
    )
    assert result.success
    assert_allclose(result.x, OPTIMUM, atol=1e-5)
    assert_allclose(result.hess_inv @ HESSIAN, np.eye(2), atol=0.01)
    assert (result.nfev, result.fun) == (len(points), 7 + paper_cost(result.x))
    assert np.abs(np.diff(points, axis=0)).max() <= 0.03 + 1e-15


def test_rosenbrock():
    assert_allclose(diagrams.minimize(optimize.rosen, [-1.2, 1]).x, [1, 1], atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("cost", "start", "bounds", "optimum"),
    [
        (lambda x: 1e-8 * bowl(x), [0, 0], None, [1, -0.5]),
        (lambda x: 1e12 * bowl(x), [0, 0], None, [1, -0.5]),
        (lambda x: (x[0] - 990) ** 2, [1000], [(985, 2000)], [990]),
        (bowl, [0, 0.3], [(None, 0.5), (0, None)], [0.5, 0]),
        (paper_cost, [2.5, 3], [(None, None), (0, 3.5)], [2 + 0.5 / 3, 3.5]),
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [0, 0], None, [0, 0.5**0.5]),
    ],
    ids=["tiny", "huge", "beside a bound", "in a corner", "on a bound", "from a saddle"],
)
@pytest.mark.filterwarnings("ignore:the bounds cap")
def test_it_succeeds_at_the_optimum(method, cost, start, bounds, optimum):
    points = []
    result = diagrams.minimize(lambda x: points.append(x) or cost(x), start, bounds=bounds, **method)
    assert result.success
    assert_allclose(np.abs(result.x), np.abs(optimum), rtol=0, atol=1e-3)
    for path, (low, high) in zip(np.transpose(points), bounds or (), strict=False):
        assert_array_equal(np.clip(path, low, high), path)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: 1.0,
        lambda x: x[0] ** 2 + 1e-3 * x[1],
        lambda x: x[0] ** 2 + np.exp(-x[1]),
        lambda x: bowl(x) if x[0] < 0.5 else np.nan,
        noisy(lambda x: 0.0, 1),
        noisy(lambda x: x[0] ** 2 + 0.01 * x[1], 0.1),
    ],
    ids=["flat", "trough", "tail", "edge of NaN", "noise", "trough in noise"],
)
def test_there_is_no_success_without_an_optimum(method, cost):
    result = diagrams.minimize(cost, [0, 0], maxfev=1500, tol=0.01, **method)
    assert (result.success, result.status, result.nfev) == (False, 1, 1500)
    assert np.isfinite(result.fun)


def test_in_noise_it_stops_where_the_cost_is_far_within_the_noise_of_the_best():
    result = diagrams.minimize(noisy(bowl, 0.01), [0, 0])
    assert result.success
    assert result.nfev < 2000
    assert bowl(result.x) < 0.001


def test_it_returns_no_worse_than_a_point_that_it_has_measured():
    def pitted(x):  # one call falls into a pit that the search cannot find again
        calls.append(x)
        return -5.0 if len(calls) > 9 and np.array_equal(x, calls[9]) else bowl(x)

    calls = []
    result = diagrams.minimize(pitted, [0, 0])
    assert (result.fun, result.success) == (-5, False)
    assert_array_equal(result.x, calls[9])


def test_a_bent_valley_in_noise_that_grows_with_the_cost_is_followed_to_its_end():
    def jennrich_sampson(x):
        return np.sum((2 + 2 * k - np.exp(k * x[0]) - np.exp(k * x[1])) ** 2) * random.normal(1, 0.01)

    k, random = np.arange(1, 11), np.random.default_rng(0)
    assert_allclose(diagrams.minimize(jennrich_sampson, [0.3, 0.4], maxfev=300).x, 0.2578, atol=0.005)


def test_more_than_thirty_parameters_converge_too():
    result = diagrams.minimize(lambda x: np.mean((x - 1) ** 2), np.zeros(31), maxfev=400)
    assert result.fun < 1e-3


def test_a_parameter_without_effect_is_no_obstacle():
    result = diagrams.minimize(lambda x: (x[0] - 1) ** 2, [0, 0])
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: [(0.2, 1), (20, 80)],
        lambda: zip([0.2, 20], [1, 80], strict=True),
        lambda: optimize.Bounds([0.2, 20], [1, 80]),
        lambda: {"flow": (20, 80), "fan": (0.2, 1)},
    ],
)
@pytest.mark.filterwarnings("ignore:.*read in two ways")
def test_bounds_and_steps_go_by_name_or_by_position(bounds):
    points = []

    def cost(x):
        points.append(x)
        return 100 * (x[0] - 1.4) ** 2 + ((x[1] - 45) / 10) ** 2

    result = diagrams.minimize(
        cost, {"fan": 0.9, "flow": 30}, bounds=bounds(), max_step={"flow": 1, "fan": 0.02}
    )
    assert_allclose(result.x, [1, 45], atol=1e-3)
    assert result.parameter_names == ("fan", "flow")
    assert np.max(points, axis=0)[0] <= 1
    assert np.all(np.abs(np.diff(points, axis=0)) <= [0.02, 1])


def test_low_and_high_are_taken_where_pairs_do_not_fit_and_two_readings_warn():
    assert_allclose(diagrams.minimize(bowl, [0, 0], bounds=([-3, -0.2], [0.5, 4])).x, [0.5, -0.2], atol=1e-4)
    with pytest.warns(UserWarning, match="two ways.*a pair for each"):
        diagrams.minimize(bowl, [0.9, 30], bounds=([0.2, 20], [1, 80]), maxfev=1)


@pytest.mark.parametrize(
    ("extra", "optimum"),
    [
        ({"options": {"disp": False, "maxiter": 1e3, "xatol": 1e-6}}, [1, -0.5]),
        ({"tol": 1e-6, "jac": lambda x: x, "hess": lambda x: x}, [1, -0.5]),
        ({"bounds": [(-0.2, 0.5)]}, [0.5, -0.2]),
        ({"bounds": [(-2, 2), (0.25, 0.25)]}, [1, 0.25]),
        ({"bounds": [(3, 3), (4, 4)]}, [3, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read in two ways")
def test_it_takes_what_scipy_passes(extra, optimum):
    result = optimize.minimize(bowl, [0, 0], method=diagrams.minimize, **extra)
    assert result.success
    assert_allclose(result.x, optimum, atol=1e-4)
    assert (result.fun, result.hess_inv.shape) == (bowl(result.x), (2, 2))


def test_it_prints_keeps_all_estimates_and_warns_of_unknown_options_as_scipy_does(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="eps"):
        result = diagrams.minimize(
            lambda x: (bowl(x), x), [0, 0], jac=True, disp=True, return_all=True, eps=1
        )
    assert f"calls: {result.nfev}" in capsys.readouterr().out
    assert_allclose([result.allvecs[0], result.allvecs[-1]], [[0, 0], [1, -0.5]], atol=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x, "args": (0.8,)},
        [
            optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.64),
            optimize.LinearConstraint([1, 0], -5, 5),
        ],
        optimize.LinearConstraint([[1, -2], [0, 1]], ub=[1, 3]),
    ],
)
def test_constraints_give_the_optimum_that_slsqp_finds(constraints):
    ours, theirs = (
        optimize.minimize(bowl, [0, 0], method=method, constraints=constraints)
        for method in (diagrams.minimize, "SLSQP")
    )
    assert (ours.success, ours.maxcv) == (True, 0)
    assert_allclose(ours.x, theirs.x, atol=2e-3)


def test_constraints_that_never_hold_are_no_success():
    result = diagrams.minimize(
        bowl, [0, 0], constraints={"type": "ineq", "fun": lambda x: -1 - x @ x}, maxfev=200
    )
    assert (result.success, result.status) == (False, 2)
    assert result.maxcv >= 1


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
        ({"constraints": optimize.LinearConstraint([1, 1], 2, 2)}, "inequalities"),
        ({"constraints": bowl}, "no constraint"),
        ({"constraints": {"type": "ineq", "fun": bowl}, "rate": 0.01}, "leave rate out"),
        ({"bounds": [(0, 1)]}, "pair for each of the 2"),
        ({"bounds": [(0, 5)] * 3}, "pair for each of the 2"),
        ({"maxfev": 0}, "maxfev"),
        ({"max_step": -1}, "max_step"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diagrams.minimize(paper_cost, [2.5, 3], **options)
