import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen

from bdseek import blocks, diagrams
from support import HESSIAN, OPTIMUM, paper_map

RATE, MAX_RATE = 0.01, 1.5
COUPLED = [[[10, 4, 4], [4, 5, 0], [4, 0, 5]], [[100, 30], [30, 20]]]


class ChangingMap(blocks.Static):
    inputs, outputs = {"theta": (-1,)}, {"J": ()}

    def __init__(self, cost, jump_times=()):
        self.cost, self.jump_times = cost, jump_times
        super().__init__()

    def compute(self, t, theta):
        return self.cost(t, theta)


def rotated(n, condition, seed=0):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return turn @ np.diag(np.geomspace(1, condition, n)) @ turn.T


def run(plant, theta0, duration=8 / RATE, **changes):
    settings = {"max_rate": MAX_RATE, "rate": RATE, **changes}
    scheme = diagrams.full_newton(plant, theta0=theta0, **settings)
    result = diagrams.simulate(scheme, duration, signals=list(scheme.signals))
    assert np.all(abs(result["theta_rate"]) <= settings["max_rate"])
    return result


def assert_newton_like(result, hessian, optimum=0.0, units=1.0):
    """From 4 / rate to 7 / rate the whole error vector shrinks by e³, and Γ ends at the inverse Hessian."""
    error = (result.averaged("theta") - optimum) / units
    early, late = error[np.searchsorted(result.t, [4 / RATE, 7 / RATE])]
    assert np.linalg.norm(late * np.exp(3) - early) < 0.1 * np.linalg.norm(early)
    assert np.linalg.norm(early) < 0.3 * np.linalg.norm(error[0])
    product = result["gamma"][-1] @ hessian * np.outer(1 / units, units)
    assert np.linalg.norm(product - np.eye(len(product)), 2) < 0.01


@pytest.mark.parametrize("hessian", COUPLED)
def test_maps_on_which_the_papers_scheme_is_unstable(hessian):
    assert_newton_like(run(blocks.QuadraticMap(hessian), [1, -1, 0.5][: len(hessian)]), hessian)


@pytest.mark.parametrize(
    ("n", "condition", "goal"),
    [(1, 1, "min"), (1, 1, "max"), (2, 1000, "min"), (2, 30, "max"), (3, 1000, "max"), (10, 1000, "min")],
)
def test_rotated_maps(n, condition, goal):
    hessian = rotated(n, condition, seed=n) * (2 if goal == "min" else -2)
    start = np.random.default_rng(n).normal(size=n)
    assert_newton_like(run(blocks.QuadraticMap(hessian), start / np.linalg.norm(start), goal=goal), hessian)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_scale_and_offset_of_the_cost(scale, offset):
    result = run(blocks.QuadraticMap(scale * HESSIAN, OPTIMUM, offset), [2.5, 3])
    assert_newton_like(result, scale * HESSIAN, OPTIMUM)


@pytest.mark.parametrize("units", [[1e-3, 1e3], [1, 1e6], [1, 1e-6]])
def test_units_of_the_parameters(units):
    units = np.array(units)
    hessian = HESSIAN / np.outer(units, units)
    result = run(blocks.QuadraticMap(hessian), units, max_rate=MAX_RATE * units)
    assert_newton_like(result, hessian, units=units)


@pytest.mark.parametrize("gamma0", [1e-6, 1e4, 1e8])
def test_any_start_of_gamma(gamma0):
    result = run(paper_map(), [2.5, 3], gamma0=gamma0)
    np.testing.assert_allclose(result["gamma"][0], gamma0 * np.eye(2))
    assert_newton_like(result, HESSIAN, OPTIMUM)


def test_rosenbrock():
    result = run(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], 20 / RATE)
    assert result["J"][0] == pytest.approx(rosen([-1.2, 1]))
    np.testing.assert_allclose(result.averaged("theta")[-1], [1, 1], atol=0.005)


def test_gaussian_well_from_its_concave_flank():
    result = run(lambda x: -np.exp(-(x @ x) / 2), [1.5, 1])
    np.testing.assert_allclose(result.averaged("theta")[-1], 0, atol=1e-3)


def test_a_flat_direction():
    result = run(blocks.QuadraticMap(np.diag([2.0, 0.0])), [1, 0], 20 / RATE)
    curved, flat = result.averaged("theta")[len(result.t) // 2 :].T
    assert abs(curved).max() < 2 * np.exp(-10)
    assert np.ptp(flat) < 1e-3
    assert abs(flat[-1]) < 0.5
    assert abs(result["gamma"]).max() < 1.01 * 1e5 / 2


def test_a_constant_map_moves_neither_theta_nor_gamma():
    result = run(blocks.QuadraticMap(np.zeros((2, 2)), offset=5), [1, 2])
    np.testing.assert_allclose(result["gamma"][-1], np.eye(2))
    np.testing.assert_allclose(result.averaged("theta")[-1], [1, 2], atol=1e-4)


def test_a_moving_optimum_is_followed_one_time_constant_behind():
    velocity = np.array([0.002, -0.001])
    plant = ChangingMap(lambda t, x: (x - velocity * t) @ HESSIAN @ (x - velocity * t) / 2)
    lag = velocity * 800 - run(plant, [1, 0], 800)["theta_hat"][-1]
    np.testing.assert_allclose(lag, velocity / RATE, rtol=0.05)


@pytest.mark.parametrize("after", [rotated(2, 1000), HESSIAN / 1000])
def test_a_step_in_the_hessian(after):
    plant = ChangingMap(
        lambda t, x: np.where(t < 150, x @ HESSIAN @ x, (x - 1) @ after @ (x - 1)) / 2, (150,)
    )
    assert_newton_like(run(plant, [-1, -1]), after, 1.0)


@pytest.mark.parametrize(
    "changes", [{"ripple": [0.01, 0.2]}, {"ripple": 0.3}, {"ripple": 0.01, "omega": [20, 30]}]
)
def test_the_ripple_is_used_and_not_exceeded(changes):
    result = run(paper_map(), [2.5, 3], **changes)
    used = np.ptp(result["theta"][result.t > 790], axis=0) / (2 * np.array(changes["ripple"]))
    assert 0.6 < used.max() < 1.01
    assert_newton_like(result, HESSIAN, OPTIMUM)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_lead_to_the_constrained_optimum(seed):
    hessian, optimum = rotated(2, 100, seed), np.array([2.0, 0.2])
    root = np.linalg.cholesky(hessian).T
    best = lsq_linear(root, root @ optimum, (-1, 1))
    result = run(blocks.QuadraticMap(hessian, optimum), [-1, 0], bounds=(-1, 1), ripple=0.01)
    assert abs(result["theta"]).max() <= 1
    np.testing.assert_allclose(result["theta_hat"][-1], best.x, atol=0.03)
    assert result["bound_active"][-1].tolist() == abs(best.active_mask).tolist()


@pytest.mark.filterwarnings("ignore:the bounds cap the probe")
def test_theta_leaves_a_bound_without_wind_up():
    plant = ChangingMap(lambda t, x: -((x[0] - np.where(t < 1000, 1.0, 0.2)) ** 2), (1000,))
    result = run(plant, 0.1, 1200, bounds=(0, 0.5), goal="max")
    before, after = np.searchsorted(result.t, [999, 1100])
    assert result["theta"].max() <= 0.5
    assert result["theta_hat"][before, 0] == pytest.approx(0.49, abs=0.002)
    assert result["theta_hat"][after, 0] == pytest.approx(0.2 + 0.29 / np.e, abs=0.03)
    assert result["bound_active"][[before, after], 0].tolist() == [1, 0]


def test_both_engines_agree():
    scheme = diagrams.full_newton(paper_map(), theta0=[2.5, 3], max_rate=MAX_RATE, rate=RATE)
    fast, reference = (
        diagrams.simulate(scheme, 2, engine=engine, tolerance=1e-9) for engine in ("compiled", "bdsim")
    )
    for name in ("theta", "gamma"):
        np.testing.assert_allclose(fast[name], reference[name], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"omega": [20, 30], "rate": 5}, "lower rate to 1.2 "),
        ({"omega": [20, 60]}, "collides"),
        ({"dt": 0.01, "rate": 10}, "lower rate to 3.2 or less, or dt to 0.0032 "),
        ({"delay": 30}, "lower rate to 0.0033 "),
        ({"ripple": 1e-6}, "raise ripple"),
        ({"rate": 0}, "rate=0"),
        ({"max_rate": [1, -1]}, "max_rate="),
        ({"max_rate": [1, 1, 1]}, "max_rate has length 3"),
        ({"gamma0": -1}, "wrong sign"),
        ({"bounds": (0, 1)}, "outside bounds"),
        ({"delay": -1}, "delay=-1"),
    ],
)
def test_a_wish_that_cannot_be_met_names_the_number_to_change(changes, words):
    with pytest.raises(ValueError, match=words):
        diagrams.full_newton(None, **{"theta0": [2.5, 3], "max_rate": MAX_RATE, "rate": RATE, **changes})


@pytest.mark.filterwarnings("error")
def test_a_violent_start_is_not_taken_for_chatter():
    random = np.random.default_rng(0)
    for _ in range(60):
        turn = np.linalg.qr(random.normal(size=(2, 2))).Q
        plant = blocks.QuadraticMap(turn @ np.diag([1e6, 1e9]) @ turn.T, [0, 0])
        scheme = diagrams.full_newton(plant, theta0=random.normal(size=2), max_rate=1.5, rate=0.01)
        assert abs(diagrams.simulate(scheme, 20, signals=["theta_rate"])["theta_rate"]).max() <= 1.5
