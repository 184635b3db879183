"""Relays, limiters, play, friction and the PID law, against closed forms, python-control and PathSim."""

import itertools
import math

import control
import numpy as np
import pathsim
import pathsim.blocks
import pytest
from numpy.testing import assert_allclose
from pathsim.solvers import RK4
from scipy.optimize import brentq

from bdseek import blocks, diagrams
from bdseek.blocks import PID, Backlash, RateLimiter, Relay, StickSlip, Switch, testing

both_engines = pytest.mark.parametrize("engine", ["compiled", "bdsim"])


def response(block, signal, duration, engine="compiled", samples=50):
    d = diagrams.Diagram()
    d.TIME(name="t")
    d.FUNCTION(signal, name="u")
    d.add("y", block)
    d.chain("t", "u", "y")
    return diagrams.simulate(d, duration, dt=duration / samples, engine=engine)


@both_engines
def test_a_relay_switches_at_its_two_levels(engine):
    result = response(Relay(0.5, -0.5, high=3, low=-2), lambda t: np.sin(t), 7, engine)
    is_on = (result.t - math.pi / 6) % (2 * math.pi) < math.pi
    assert_allclose(result["y"], np.where(is_on, 3, -2))


@pytest.mark.parametrize(
    ("u", "start", "y"), [(2, False, 1), (1.5, False, 0), (1.5, True, 1), (1, True, 0)], ids=str
)
def test_a_relay_heeds_its_first_input_and_counts_its_levels_in(u, start, y):
    assert_allclose(response(Relay(2, 1, start=start), lambda t: u + 0 * t, 1)["y"], y)


def test_a_switch_has_its_control_in_the_middle():
    assert [testing.evaluate(Switch(), 10, control, -20) for control in (1, 0, -1)] == [10, -20, -20]
    assert testing.evaluate(Switch(2, inclusive=True), 10, 2, -20) == 10
    assert_allclose(testing.evaluate(Switch(), [1, 2], [1, -1], 0), [1, 0])


@both_engines
def test_a_rate_limiter_turns_steps_into_exact_ramps(engine):
    limiter = RateLimiter([2, 4], falling=1)
    result = response(limiter, lambda t: np.ones(2) * np.where((t >= 1) & (t < 2), 4.0, 1.0), 6, engine)
    assert_allclose(result["y"][:, 0], np.interp(result.t, [1, 2, 4], [1, 3, 1]), atol=1e-9)
    assert_allclose(result["y"][:, 1], np.interp(result.t, [1, 1.75, 2, 5], [1, 4, 4, 1]), atol=1e-9)


@pytest.mark.parametrize(("engine", "resolution"), [("compiled", None), ("bdsim", 0.01)])
def test_a_rate_limiter_leaves_a_sine_where_that_gets_too_steep(engine, resolution):
    result = response(RateLimiter(0.8, resolution=resolution), lambda t: np.cos(t), 4, engine)
    leaves = math.asin(0.8)

    def line(t):
        return 0.6 - 0.8 * (t - leaves)

    meets = brentq(lambda t: line(t) - np.cos(t), 2, 4)
    exact = np.where((result.t > leaves) & (result.t < meets), line(result.t), result["u"])
    assert_allclose(result["y"], exact, atol=resolution or 1e-4)
    assert np.abs(np.diff(result["y"]) / np.diff(result.t)).max() <= 0.8 * (1 + 1e-6)


def test_a_rate_limiter_takes_over_from_an_input_that_steepens_very_slowly():
    result = response(RateLimiter(1), lambda t: 30 * np.sin(0.04 * t), 1000)
    fine = 30 * np.sin(0.04 * np.linspace(0, 1000, 100_001))
    limited = list(itertools.accumulate(fine.tolist(), lambda y, u: min(max(u, y - 0.01), y + 0.01)))
    assert_allclose(result["y"], limited[::2000], atol=1e-4)


@pytest.mark.parametrize(("engine", "unit"), [("compiled", 1e-6), ("compiled", 3600), ("bdsim", 1)])
def test_backlash_is_the_play_operator_in_any_unit_of_time(engine, unit):
    result = response(Backlash(1), lambda t: 2 * np.sin(t / unit), 6 * unit, engine)
    t, u = result.t / unit, result["u"]
    phases = [np.maximum(0, u - 0.5), np.minimum(1.5, u + 0.5), np.maximum(-1.5, u - 0.5)]
    assert_allclose(result["y"], np.select([t < math.pi / 2, t < 1.5 * math.pi, True], phases), atol=1e-5)


def test_a_loop_creeps_to_rest_against_its_backlash():
    d = diagrams.Diagram()
    d.add("x", blocks.Integrator(3.0))
    d.add("play", Backlash(1, start=3.5))
    d.GAIN(-1, name="feedback")
    d.chain("x", "play", "feedback", "x")
    result = diagrams.simulate(d, 40, dt=1)
    assert_allclose(result["play"], 3.5 * np.exp(-result.t), atol=1e-7)


def test_backlash_follows_steps_exactly():
    levels = np.array([3, 2.2, 1, 1.9, 2.5])
    result = response(Backlash(1), lambda t: np.take(levels, np.floor(t).astype(int)), 4.5, samples=9)
    assert_allclose(result["y"][1::2], [2.5, 2.5, 1.5, 1.5, 2], atol=1e-12)


@both_engines
def test_a_mass_on_a_spring_loses_the_same_amplitude_each_swing_and_sticks(engine):
    d = diagrams.Diagram()
    d.add("v", StickSlip(1, static=1.2, kinetic=1))
    d.INTEGRATOR(7.1, name="x")
    d.GAIN(-1, name="spring")
    d.chain("v", "x", "spring", "v")
    result = diagrams.simulate(d, 5 * math.pi, dt=math.pi, engine=engine)
    assert_allclose(result["x"], [7.1, -5.1, 3.1, -1.1, -1.1, -1.1], atol=1e-6)
    assert (result["v"][-1], result["v.stuck"][-1]) == (0, 1)


@pytest.mark.parametrize("kinetic", [0.5, 2])
def test_a_mass_breaks_away_at_the_static_friction(kinetic):
    result = response(StickSlip(4, 2, kinetic), lambda t: t, 4)
    since = np.maximum(result.t - 2, 0)
    assert_allclose(result["y"], ((2 - kinetic) * since + since**2 / 2) / 4, atol=1e-8)


@both_engines
def test_a_pid_without_limits_is_its_transfer_function(engine):
    result = response(PID(2, 3, 0.5, cutoff=10), lambda t: 1 + 0 * t, 1, engine)
    s = control.tf("s")
    exact = control.step_response(2 + 3 / s + 0.5 * s / (1 + s / 10), result.t).outputs
    assert_allclose(result["y"], exact, atol=1e-6)


def test_anti_windup_is_pathsims():
    theirs = pathsim.blocks.AntiWindupPID(Kp=2, Ki=3, Kd=0.2, f_max=10, Ks=4 / 3, limits=[-1, 2])
    source = pathsim.blocks.Source(lambda t: 2 * np.sin(t))
    run = pathsim.Simulation(
        [source, theirs], [pathsim.Connection(source, theirs)], dt=0.01, Solver=RK4, log=False
    )
    run.run(3.195, adaptive=False)
    result = response(
        PID(2, 3, 0.2, cutoff=10, limits=(-1, 2), tracking=0.25), lambda t: 2 * np.sin(t), run.time
    )
    assert result["y"].max() == 2 > result["y"][-1] > -1
    assert result["y"][-1] == pytest.approx(theirs.outputs[0], abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Relay(19, 21), "exchange high and low"),
        (lambda: RateLimiter(-1), "must be positive"),
        (lambda: RateLimiter([1, 2], start=[0, 0, 0]), "lengths disagree"),
        (lambda: Backlash(0), "must be positive"),
        (lambda: StickSlip(1, 1, 2), "exceeds static"),
        (lambda: PID(1, limits=(2, 1)), "low < high"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_switching_block_can_be_driven_alone():
    times = np.linspace(0, 3, 7)
    assert_allclose(testing.drive(RateLimiter(1, start=0), times, 2.0), np.minimum(times, 2), atol=1e-9)
    assert_allclose(testing.drive(Relay(0.9, -0.1), times, lambda t: np.sin(2 * t)), [0, 0, 1, 1, 0, 0, 0])
