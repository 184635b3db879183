"""Each worked example reaches the outcome that theory gives, and draws the pictures of the gallery."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from bdseek import diagrams
from support import solve

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_example(name):
        namespace = runpy.run_path(str(DOCS / "examples" / f"{name}.py"))
        for picture in (f"{name}.svg", f"{name}.png"):
            assert (tmp_path / picture).stat().st_size > 1000
            assert (DOCS / "images" / picture).exists()
        return namespace

    return run_example


def test_unicycle_follows_the_published_equations_to_the_source(run):
    omega, alpha, p = 15, 2, 0.61

    def published(t, state):
        x, nu, d = state[:2], state[2], state[3]
        e = 5 - 0.005 * np.sum((x - [1, -1]) ** 2) - nu
        speed = alpha * omega**p * np.cos(omega * t) + d * omega ** (1 - p) * e * np.sin(omega * t)
        curvature = 8 * omega ** (2 - 2 * p) * e * np.cos(2 * omega * t) / alpha**2
        return [speed * np.cos(t), speed * np.sin(t), e, 0.3 * d * (1 - d * curvature)]

    result = run("unicycle")["result"]
    early = result.t < 15
    np.testing.assert_allclose(
        result["x"][early], solve(published, [4, -4, 0, 1], result.t[early])[:, :2], atol=1e-3
    )
    np.testing.assert_allclose(result.averaged("x", 2 * np.pi)[-1], [1.0001, -1.0], atol=1e-4)
    assert -result.averaged("riccati", 2 * np.pi)[-1].item() == pytest.approx(100.2, abs=0.05)


def test_bioreactor_reaches_its_best_productivity(run):
    result = run("bioreactor")["result"]
    assert result.averaged("theta")[-1, 0] == pytest.approx(0.55, abs=0.002)
    assert result.averaged("J")[-1] == pytest.approx(1.1, abs=0.002)


def test_solar_panel_stays_at_its_peak_power(run):
    example = run("solar_panel")
    result = example["result"]

    def lost_power(voltage, sun):
        def excess(current):
            junction = voltage + 0.3 * current
            return 9 * sun - 1e-7 * np.expm1(junction / 2.05) - junction / 300 - current

        return -voltage * brentq(excess, -50, 10)

    power = result.averaged("J")
    for t in np.arange(3.5, 22):
        peak = minimize_scalar(lost_power, bounds=(20, 36), args=(example["sunlight"](t),))
        assert 0.98 < np.interp(t, result.t, power) / -peak.fun < 1.001
        if t in (5.5, 13.5, 21.5):
            assert np.interp(t, result.t, result["theta_hat"][:, 0]) == pytest.approx(peak.x, abs=0.1)


def test_brakes_find_the_peak_of_the_friction_curve(run):
    example = run("antilock_braking")
    best_slip = np.log(0.86 * 34 / 0.35) / 34
    assert example["slip"][example["result"].t > 3].mean() == pytest.approx(best_slip, abs=0.005)
    mean_friction = (35 - example["speed"][-1]) / (9.81 * 4)
    assert 0.98 < mean_friction / example["friction"](best_slip) < 1


def test_two_firms_reach_the_nash_equilibrium_as_subsystems_and_as_controllers(run, tmp_path):
    example = run("price_game")
    game, result, equilibrium = example["game"], example["result"], [130 / 3, 110 / 3]
    prices = np.column_stack([result.averaged(f"price_{i}") for i in (1, 2)])
    assert prices[-1] == pytest.approx([43.22, 36.79], abs=0.01)
    assert np.mean(example["asked"][-2000:], axis=0) == pytest.approx(equilibrium, abs=0.2)

    assert [finding.kind for finding in diagrams.check(game)] == ["unjudged"]
    with pytest.raises(ValueError, match="pass the equilibrium"):
        diagrams.predicted_rates(game)
    # Each firm climbs its own slope at k a² / 2, less what the washout takes.
    speeds = np.array([2 * 0.075**2 / (1 + (10 / 26.75) ** 2), 5 * 0.05**2 / (1 + (10 / 22) ** 2)]) / 2
    averaged = np.sort(np.linalg.eigvals(speeds[:, None] * [[10, -5], [-5, 10]]))[::-1]
    assert diagrams.predicted_rates(game, optimum=equilibrium) == pytest.approx(averaged, rel=0.05)

    diagrams.save(game, tmp_path / "game.json")
    loaded = diagrams.load(tmp_path / "game.json", using={"Market": example["Market"]})
    reference = diagrams.simulate(loaded, 0.3, engine="bdsim")["price_1"]
    np.testing.assert_allclose(diagrams.simulate(game, 0.3)["price_1"], reference, atol=1e-3)


def test_every_scheme_of_the_comparison_lowers_the_cost():
    example = runpy.run_path(str(DOCS / "examples" / "all_schemes.py"))
    for scheme in example["SCHEMES"]:
        settings = {knob: {"a": 0.4, "k": 0.08, "r": 0.06}[knob] for knob in example["knobs_of"](scheme)}
        assert example["excess"](scheme, settings, seed=0, duration=20)[-1] < 3.5 / 2, scheme.__name__
