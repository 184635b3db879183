"""Troubles that people report, in every scheme: bounds, a late or slow plant, and a disturbance on the probe."""

import numpy as np
import pytest

from bdseek import blocks, diagrams
from support import HESSIAN, paper_map

CLASSIC = {"amplitude": 0.1, "washout": 1}
SETTINGS = {  # each has a ripple of 0.1 and converges at about 0.1 per second
    "gradient": {"alpha": 0.1, "mu": 1},
    "newton": {"alpha": 0.1, "mu": 2, "gamma0": -0.3, "omega_r": 0.05, "washout": 1},
    "full_newton": {"max_rate": 2, "rate": 0.05},
    "classic": {**CLASSIC, "gain": 0.05},
    "classic_newton": {**CLASSIC, "gain": 0.1, "gamma0": -0.3, "omega_r": 0.05},
    "derivative_seeking": {**CLASSIC, "gain": 0.05, "lowpass": 1},
}
every_scheme = pytest.mark.parametrize("name", SETTINGS)


def seeker(name, optimum=lambda t: 1.0, **changes):
    """A scheme that maximises −(u − optimum)²: as the cost, or for derivative seeking as its slope."""
    power = 3 if name == "derivative_seeking" else 2
    plant = blocks.TimeVaryingMap(lambda t, u: -2 / (power * (power - 1)) * (u - optimum(t)) ** power)
    settings = {"theta0": 0.2, "omega": 10, "goal": "max", **SETTINGS[name], **changes}
    return getattr(diagrams, name)(plant, **settings)


def final(result):
    return result.averaged("theta")[-1]


def mean_hessian(result, end=None):
    """The filtered estimate Γ⁻¹, averaged over 2π s, which is a whole number of periods."""
    end = end or result.t[-1]
    return result["gamma_inverse"][(result.t > end - 2 * np.pi) & (result.t <= end)].mean(axis=0)


def delayed(diagram):
    return diagrams.insert(diagram, "plant", blocks.Delay(np.pi / 10, bandwidth=20))


@every_scheme
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (0, 2), "theta0": 3}, "theta0=.*outside bounds"),
        ({"bounds": (2, 0)}, r"bounds=\(2, 0\).*\(low, high\)"),
        ({"delay": -1}, "delay=-1"),
    ],
)
def test_impossible_requests_are_refused(name, changes, message):
    with pytest.raises(ValueError, match=message):
        seeker(name, **changes)


@pytest.mark.parametrize("name", ["gradient", "newton", "classic", "classic_newton", "derivative_seeking"])
def test_bounds_narrower_than_the_probe_are_refused(name):
    with pytest.raises(ValueError, match="no room for a probe"):
        seeker(name, bounds=(0.15, 0.3))


@every_scheme
@pytest.mark.filterwarnings("ignore:the bounds cap")
def test_u_rests_at_the_bound_says_so_and_leaves_it_promptly(name):
    scheme = seeker(name, lambda t: np.interp(t, [200, 202], [1.0, 0.25]), bounds=(0, 0.5))
    result = diagrams.simulate(scheme, 320)
    t, u, active = result.t, result["theta"], result["bound_active"]
    assert active.shape == u.shape == (len(t), 1)
    assert u.min() >= 0 and u.max() <= 0.5
    resting = (t > 150) & (t < 200)
    assert u[resting].max() == pytest.approx(0.5, abs=0.005)
    assert active[resting].all()
    if "gamma" in result:
        np.testing.assert_allclose(mean_hessian(result, 200), -2, rtol=0.01)
    assert not active[t > 206].any()
    assert final(result) == pytest.approx(0.25, abs=0.005)


@every_scheme
def test_a_search_may_start_on_a_bound(name):
    result = diagrams.simulate(seeker(name, theta0=0, bounds=(0, None)), 160)
    assert result["theta"].min() >= 0
    assert final(result) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("gradient", {"alpha": 0.05, "mu": 1}),
        ("gradient", {"alpha": 0.05, "mu": 1, "probe": "square"}),
        ("newton", {"alpha": 0.1, "mu": 0.6, "gamma0": 0.2, "omega_r": 0.05}),
        ("full_newton", {"max_rate": 1.5, "rate": 0.05}),
        ("classic", {"amplitude": 0.05, "gain": 0.03}),
        ("classic_newton", {"amplitude": 0.05, "gain": 0.1, "gamma0": 0.1, "omega_r": 0.05}),
    ],
)
def test_the_free_parameter_finds_the_best_point_along_the_bound(name, settings):
    scheme = getattr(diagrams, name)(
        paper_map(), theta0=[2.7, 4], omega=[20, 30], bounds=([2.5, 0], 9), **settings
    )
    result = diagrams.simulate(
        scheme, {"newton": 240, "full_newton": 160, "classic_newton": 160}.get(name, 60)
    )
    late, (held, free) = result.t > result.t[-1] - 10, final(result)
    assert 2.5 <= result["theta"][:, 0].min() <= result["theta"][late, 0].min() < 2.505
    assert free == pytest.approx(4 - (held - 2) / 4.5, abs=0.005)
    assert np.all(result["bound_active"][late] == [1, 0])
    if "alpha" in settings:
        assert np.all(abs(result["theta_rate"]) <= scheme["demodulator"].max_rate)
    if "gamma" in result:
        np.testing.assert_allclose(mean_hessian(result), HESSIAN, rtol=0.02)


@every_scheme
@pytest.mark.parametrize("high", [0.5, 2])
@pytest.mark.filterwarnings("ignore:the bounds cap")
def test_bounds_and_delay_work_at_eight_samples_a_period(name, high):
    dt, late_by = 2 * np.pi / 80, 2 if name == "derivative_seeking" else 4
    scheme = seeker(name, bounds=(0, high), delay=late_by * dt)
    controller, applied = diagrams.Controller(scheme, dt), []
    for step in range(2000):
        applied.append(controller.theta)
        controller.step(scheme["plant"].f(0, applied[max(step - late_by, 0)]).item())
    assert np.min(applied) >= 0 and np.max(applied) <= high
    assert controller["bound_active"] == (high < 1)
    if high < 1:
        assert np.max(applied[-8:]) == pytest.approx(high, abs=0.01)
    else:
        assert np.mean(applied[-8:]) == pytest.approx(1, abs=0.005)
    if controller.hessian is not None:
        assert controller.hessian == pytest.approx(-2, rel=0.2)  # with its ripple


@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "full_newton"])
def test_both_engines_agree_on_arriving_at_a_bound(name):
    scheme = seeker(name, theta0=0.3 if "alpha" in SETTINGS[name] else 0.399, bounds=(0, 0.5), lag=0.1)
    reference, compiled = (diagrams.simulate(scheme, 0.8, engine=engine) for engine in ("bdsim", "compiled"))
    assert reference["bound_active"].any()
    np.testing.assert_allclose(compiled["theta"], reference["theta"], atol=1e-5)


def test_a_shrinking_probe_lets_u_itself_rest_at_the_bound():
    amplitude = blocks.AdaptiveAmplitude(0.1, 0.005, rate=0.1)
    result = diagrams.simulate(seeker("classic", amplitude=amplitude, gain=0.01, bounds=(0, 0.5)), 150)
    assert result["theta"].max() <= 0.5
    assert result["theta"][result.t > 140].min() > 0.489


@pytest.mark.parametrize("name", ["gradient", "newton", "classic", "classic_newton"])
def test_a_delay_of_half_a_period_reverses_the_search(name):
    with pytest.warns(UserWarning, match="lag"):
        assert final(diagrams.simulate(delayed(seeker(name, theta0=0.6)), 10)) < 0.5


@every_scheme
def test_check_warns_of_the_delay_until_it_is_declared(name):
    lag = np.pi / 2 if name == "derivative_seeking" else np.pi  # it listens at twice the probe's frequency
    for declared in (0, lag / 10):
        scheme = diagrams.insert(seeker(name, delay=declared), "plant", blocks.Delay(lag / 10, bandwidth=40))
        assert ("lag" in [finding.kind for finding in diagrams.check(scheme)]) == (declared == 0)


@every_scheme
def test_with_the_delay_declared_it_converges(name):
    scheme = delayed(seeker(name, theta0=0.6, delay=np.pi / 10))
    assert scheme.declared_delay == np.pi / 10
    result = diagrams.simulate(scheme, 120)
    assert final(result) == pytest.approx(1, abs=0.005)
    if "gamma" in result:
        assert mean_hessian(result) == pytest.approx(-2, rel=0.01)


@pytest.mark.parametrize("name", ["newton", "classic_newton", "derivative_seeking"])
def test_second_derivatives_survive_a_delay_that_reverses_their_tone(name):
    scheme = seeker(name, delay=np.pi / 20, bounds=(0, 0.5))
    result = diagrams.simulate(diagrams.insert(scheme, "plant", blocks.Delay(np.pi / 20, bandwidth=20)), 110)
    assert final(result) == pytest.approx(0.4, abs=0.005)
    if "gamma" in result:
        assert mean_hessian(result) == pytest.approx(-2, rel=0.02)


def slowed(diagram):
    return diagrams.insert(diagram, "plant", blocks.LowPass(0.25))


@every_scheme
def test_check_names_the_time_constant_and_with_it_declared_the_search_converges(name):
    (finding,) = (finding for finding in diagrams.check(slowed(seeker(name))) if finding.kind == "lag")
    assert "time_constant=4" in finding.remedy
    declared = slowed(seeker(name, time_constant=4))
    assert diagrams.check(declared) == []
    assert final(diagrams.simulate(declared, 150)) == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize("name", ["gradient", "classic", "full_newton"])
def test_a_controller_undoes_a_time_constant_too(name):
    controller = diagrams.Controller(seeker(name, time_constant=4), dt=0.05)
    reading, visited = -(0.8**2), []
    for _ in range(3000):
        reading += -np.expm1(-0.05 / 4) * (-((controller.theta[0] - 1) ** 2) - reading)
        visited.append(controller.step(reading))
    assert np.mean(visited[-500:]) == pytest.approx(1, abs=0.01)


def test_a_lag_of_many_turns_is_questioned():
    with pytest.warns(UserWarning, match="48 turns.*time_constant=300.*delay=300"):
        seeker("classic", lag=300)


@pytest.mark.parametrize("ripple", [None, 0.1])
def test_bounds_say_how_far_they_cap_the_probe(ripple):
    with pytest.warns(UserWarning, match=r"bounds cap the probe at 2% of high − low, \[0.04\]"):
        capped = seeker("full_newton", bounds=(0, 2), ripple=ripple)
    assert diagrams.ripple()(diagrams.simulate(capped, 150)) == pytest.approx(0.04, rel=0.05)


def test_a_disturbance_at_the_probing_frequency_moves_the_answer():
    with pytest.warns(UserWarning, match="avoid="):
        result = diagrams.simulate(
            diagrams.insert(seeker("classic"), "plant", blocks.Disturbance(0.1, 10)), 120
        )
    assert final(result) == pytest.approx(1.5, abs=0.005)


@every_scheme
def test_planned_frequencies_avoid_the_disturbance(name):
    omega = diagrams.plan_frequencies(1, avoid=[10])
    result = diagrams.simulate(
        diagrams.insert(seeker(name, omega=omega), "plant", blocks.Disturbance(0.1, 10)), 200
    )
    assert final(result) == pytest.approx(1, abs=0.02)
