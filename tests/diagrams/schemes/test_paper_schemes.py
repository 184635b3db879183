"""The paper's two schemes, against reference values and an ODE written independently."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from support import (
    GAMMA0,
    OPTIMUM,
    at,
    gradient_by_hand,
    newton_by_hand,
    paper_gradient,
    paper_map,
    paper_newton,
)

# From a fixed-step integration (RK4, 1 ms): t, θ, averaged error, then Γ₁₁, Γ₁₂, Γ₂₂ and the averaged Γ⁻¹.
REFERENCE = {
    "gradient": (
        paper_gradient,
        [
            (10, [2.438686, 3.344513], 0.808),
            (60, [2.101611, 3.938143], 0.209),
            (300, [1.936483, 4.045345], 0.001),
        ],
    ),
    "matched": (
        lambda: paper_gradient(mu=GAMMA0 @ [0.2, 0.2]),
        [
            (10, [2.526170, 3.065546], 1.092),
            (300, [2.332852, 3.292829], 0.851),
            (600, [2.247421, 3.386280], 0.667),
        ],
    ),
    "published": (
        lambda: paper_newton(washout=None),
        [
            (10, [2.514635, 3.079627], 1.073, [0.064267, 0.011884, 0.037174], [20.65, 0.26, 26.10]),
            (60, [2.416300, 3.256150], 0.937, [0.056432, -0.004243, 0.051905], [16.40, 0.75, 18.26]),
            (300, [2.133187, 3.802289], 0.313, [0.317152, -0.074540, 0.234466], [3.54, 0.89, 4.79]),
            (600, [1.994904, 3.943828], 0.058, [0.367170, -0.077860, 0.241574], [3.00, 1.00, 4.50]),
        ],
    ),
    "washout": (
        paper_newton,
        [
            (10, [2.525487, 3.069496], 1.087, [0.198550, -0.003611, 0.048275], [5.34, 0.78, 21.22]),
            (60, [2.393070, 3.307340], 0.882, [0.308814, -0.047800, 0.207140], [2.78, 0.93, 4.63]),
            (300, [2.087070, 3.864445], 0.236, [0.331528, -0.062831, 0.223391], [2.98, 1.00, 4.50]),
            (600, [1.985920, 3.953714], 0.045, [0.362586, -0.078999, 0.241094], [3.00, 0.99, 4.50]),
        ],
    ),
}
UPPER = np.triu_indices(2)


@pytest.mark.parametrize(("engine", "duration"), [("auto", 601), ("bdsim", 11)])
@pytest.mark.parametrize("case", REFERENCE)
def test_reference_values(case, engine, duration):
    build, rows = REFERENCE[case]
    result = diagrams.simulate(build(), duration, engine=engine)
    for t, theta, error, *gammas in (row for row in rows if row[0] < duration):
        index = result.t.searchsorted(t - 1e-9)
        assert_allclose(at(result, "theta", t), theta, atol=1e-4)
        assert np.linalg.norm(result.averaged("theta")[index] - OPTIMUM) == pytest.approx(error, abs=1e-3)
        if gammas:
            assert_allclose(at(result, "gamma", t)[UPPER], gammas[0], atol=1e-3)
            assert_allclose(result.averaged("gamma_inverse")[index][UPPER], gammas[1], atol=0.02)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(("omega", "goal"), [([20], "min"), ([20, 30, 35], "min"), ([20, 30], "max")])
def test_against_an_independent_ode(omega, goal, engine):
    n, sign = len(omega), 1 if goal == "min" else -1

    def cost(theta):
        return 4 + sign * (np.sum(np.cosh(theta - 1)) + 0.1 * np.sum(theta) ** 2)

    settings = {"theta0": np.linspace(0.2, 0.6, n), "omega": omega, "alpha": 0.2, "mu": 0.5}
    run = diagrams.simulate(diagrams.gradient(cost, **settings, goal=goal), 4, engine=engine)
    assert_allclose(run["theta"], gradient_by_hand(cost, run.t, **settings, sign=sign), atol=1e-5)

    settings |= {"gamma0": sign * 0.2 * np.eye(n), "omega_r": 0.1, "washout": 1.0}
    run = diagrams.simulate(diagrams.newton(cost, **settings, goal=goal), 4, engine=engine)
    theta, gamma = newton_by_hand(cost, run.t, **settings)
    assert run["theta"].shape == run["theta_rate"].shape == (len(run.t), n)
    assert (run["J"].shape, run["gamma"].shape) == (run.t.shape, (len(run.t), n, n))
    assert_allclose(run["theta"], theta, atol=1e-5)
    assert_allclose(run["gamma"], gamma, atol=1e-4)


@pytest.mark.parametrize(("engine", "duration"), [("auto", 600), ("bdsim", 3)])
def test_the_washout_hides_any_offset(engine, duration):
    plain, *shifted = (
        diagrams.simulate(paper_newton(paper_map(offset)), duration, engine=engine)
        for offset in (0, 100, 1e6)
    )
    for run in shifted:
        assert_allclose(run["theta"], plain["theta"], atol=1e-4)


def test_the_washout_is_on_by_default_and_starts_from_a_dynamic_plant():
    class Lagging(blocks.Dynamic):
        def derivative(self, t, x, theta):
            return 50 * (500 + theta @ theta - x)

    diagram = diagrams.newton(
        Lagging(502.0), theta0=[1, 1], omega=[2, 3], alpha=0.01, mu=0.1, gamma0=0.1, omega_r=0.01
    )
    assert diagrams.simulate(diagram, 1)["washout"][0] == 0


@given(st.integers(1, 4), st.integers(0, 2**32), st.floats(1e-3, 10), st.floats(1e-3, 10), st.booleans())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_rate_never_passes_its_bound(n, seed, alpha, mu, is_newton):
    random = np.random.default_rng(seed)
    matrix, omega = random.normal(size=(n, n)), np.cumsum(random.uniform(1, 10, n))
    settings = {"theta0": random.normal(size=n), "omega": omega, "alpha": alpha, "mu": mu}

    def cost(theta):
        return theta @ matrix @ theta + np.sin(3 * theta).sum()

    diagram = (
        diagrams.newton(cost, **settings, gamma0=0.1) if is_newton else diagrams.gradient(cost, **settings)
    )
    try:
        run = diagrams.simulate(diagram, 2)
    except diagrams.SimulationError as error:
        run = error.result
    bound = np.sqrt(alpha * omega)
    assert np.all(np.abs(run["theta_rate"]) <= bound)
    assert np.all(np.abs(np.diff(run["theta"], axis=0)) <= bound * np.diff(run.t)[:, None] + 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta0": [1, 2, 3]}, "theta0 has length 3, omega has length 2"),
        ({"theta0": [1, 2, 3], "omega": [4, 6, 7], "gamma0": 1}, "plant's input has length 2"),
        ({"alpha": [0.1]}, "alpha has length 1"),
        ({"omega": [20, 20]}, "omega.*repeats"),
        ({"omega": [20, 0]}, "omega.*positive"),
        ({"omega": [20, -30]}, "omega.*positive"),
        ({"theta0": [np.nan, 1]}, "theta0.*NaN"),
        ({"mu": np.nan}, "mu.*NaN"),
        ({"mu": "fast"}, "mu='fast'"),
        ({"omega_r": 0}, "omega_r.*positive"),
        ({"washout": -1}, "washout.*positive"),
        ({"gamma0": [[1, 0.5], [0, 1]]}, "gamma0.*not symmetric"),
        ({"gamma0": [[1, 2], [2, 1]]}, "gamma0.*indefinite"),
        ({"gamma0": 0}, "gamma0.*singular"),
        ({"gamma0": np.eye(3)}, "gamma0.*2×2"),
        ({"gamma0": -0.1}, "wrong sign for goal='min'"),
        ({"goal": "max"}, "wrong sign for goal='max'"),
        ({"goal": "best"}, "'min' or 'max'"),
        ({"plant": lambda theta: theta}, "'plant'.*one number.*vector of 2"),
        ({"plant": lambda theta: None}, "'plant'.*must be real"),
        ({"plant": lambda theta: np.nan}, "'plant'.*NaN"),
        ({"plant": "quadratic"}, "not a block"),
    ],
)
def test_bad_input_is_refused_before_the_run(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        paper_newton(**changes)


def test_one_plant_serves_many_schemes():
    plant = paper_map()
    first, second = paper_gradient(plant), paper_newton(plant)
    assert plant.name is None
    assert diagrams.simulate(first, 1)["J"][0] == diagrams.simulate(second, 1)["J"][0] == 2.125
