"""Blocks with guards and jumps, against closed forms."""

import shutil
from pathlib import Path

import bdsim
import numpy as np
import pathsim
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks import Hybrid, SampleHold, UnitDelay
from bdseek.diagrams.engines.compiled import batches, native, stepper, traced_loop

from .test_digital import Count, Index, both_engines, chained

G = 9.81


class Ball(Hybrid):
    inputs = ()

    def __init__(self, restitution, floor=0.0):
        self.restitution, self.floor = restitution, floor
        super().__init__([floor + G / 2, 0.0])  # it falls for one second

    def derivative(self, t, x):
        return np.array([x[1], -G])

    def guard(self, t, x):
        return self.floor - x[0]

    def jump(self, t, x):
        return x * [1, -self.restitution]


class Latch(Hybrid):
    """On at u ≥ on, and off at u ≤ off."""

    fires_at_start = True

    def __init__(self, on, off):
        self.on, self.off = on, off
        super().__init__()

    def guard(self, t, x, u):
        return np.where(x > 0.5, self.off - u, u - self.on)

    def jump(self, t, x, u):
        return 1 - x


class Crossings(Hybrid):
    def guard(self, t, x, u):
        return u

    def jump(self, t, x, u):
        return x + 1


class Timer(Hybrid):
    def derivative(self, t, x, u):
        return 1.0

    def guard(self, t, x, u):
        return x - 0.8

    def jump(self, t, x, u):
        return 0.0


def alone(block):
    d = diagrams.Diagram()
    d.add("ball", block)
    return d


def thermostat(on, off):
    d = diagrams.Diagram()
    d.add("latch", Latch(on, off))
    d.FUNCTION(lambda is_on: 1 - 2 * is_on, name="rate")
    d.INTEGRATOR(0.0, name="x")
    d.chain("latch", "rate", "x", "latch")
    return d


@both_engines
def test_a_ball_bounces_on_time_and_the_result_lists_it(engine, tmp_path):
    result = diagrams.simulate(alone(Ball(0.8)), 7, engine=engine)
    times = 1 + 2 * np.cumsum([0, *0.8 ** np.arange(1, 7)])
    assert_allclose([event.time for event in result.events], times, rtol=1e-10)
    assert {event[1:] for event in result.events} == {("ball", 0)}
    assert result["ball"][-1, 1] == pytest.approx(G * (0.8**7 - (7 - times[-1])))
    result.save(tmp_path / "ball.npz")
    assert diagrams.Result.load(tmp_path / "ball.npz").events == result.events


def test_a_ball_with_drag_bounces_as_in_pathsim():
    def flow(x):
        return np.array([x[1], -G - 0.05 * x[1] ** 3])

    class Dragged(Ball):
        def derivative(self, t, x):
            return flow(x)

    body = pathsim.blocks.ODE(lambda x, u, t: flow(x), np.array([G / 2, 0]))
    floor = pathsim.events.ZeroCrossingDown(
        func_evt=lambda t: body.engine.get()[0],
        func_act=lambda t: body.engine.set(body.engine.get() * [1, -0.9]),
        tolerance=1e-9,
    )
    settings = {"Solver": pathsim.solvers.RKCK54, "dt_max": 0.05, "tolerance_lte_rel": 1e-9, "log": False}
    pathsim.Simulation([body], [], [floor], **settings).run(4)
    events = diagrams.simulate(alone(Dragged(0.9)), 4).events
    assert len(events) == 4
    assert_allclose([event.time for event in events], list(floor), atol=1e-6)


@both_engines
def test_a_thermostat_cycles(engine):
    result = diagrams.simulate(thermostat(1, -1), 10, engine=engine)
    assert_allclose([event.time for event in result.events], [1, 3, 5, 7, 9], rtol=1e-10)
    assert_allclose(result["x"], abs((result.t - 1) % 4 - 2) - 1, atol=1e-9)


@both_engines
def test_when_a_guard_fires(engine):
    levels = [1, 1, 0, 1, -1, 0, 0, 1, -1, 1]
    steps = bdsim.blocks.Piecewise(*enumerate(levels))
    result = diagrams.simulate(chained(steps, Crossings()), 9, dt=1, engine=engine)
    assert_array_equal(result["b0"], [0, 0, 0, 1, 1, 2, 2, 2, 2, 3])
    assert diagrams.simulate(chained(lambda t: 5 + t, Latch(1, 0)), 1, engine=engine)["b0"][0] == 1


@both_engines
def test_jumps_and_events_set_each_other_off_at_one_instant(engine):
    d = chained(lambda t: t, Latch(1, 0), Latch(0.5, 0.2))
    d.CONSTANT(0.0, name="zero")
    d.INTEGRATOR(-1.0, name="x")
    d.add("last", Crossings())
    d.chain("zero", "x", "last")
    d.connect("b1", d.EVENT("^", lambda block, states: states["x"].fill(1), name="kick"))
    d.connect("x", d.EVENT("^", lambda block, states: None, name="kicked"))
    events = diagrams.simulate(d, 2, engine=engine).events
    assert [event.block for event in events[:3]] == ["b0", "b1", "kick"]
    assert {event.block for event in events[3:]} == {"last", "kicked"} and len(events) == 5
    assert len({event.time for event in events}) == 1 and events[0].time == pytest.approx(1)


@both_engines
def test_ticks_and_jumps_run_in_wiring_order(engine):
    parts = SampleHold(0.1), Latch(3, 0), SampleHold(0.1), Latch(1, 0), UnitDelay(0.1)
    d = chained(Count(period=0.1), *parts)
    d.add("k", Index(period=0.1))
    d.add("glitches", Crossings())
    d.FUNCTION(lambda a, b: abs(a - b) - 0.5, nin=2, name="apart")  # only halfway through an instant
    d.connect("k", "apart.0")
    d.chain("b0", "apart.1", "glitches")
    result, k = diagrams.simulate(d, 0.6, dt=0.1, engine=engine), np.arange(7)
    for name, expected in {"b1": k >= 3, "b2": k >= 3, "b3": k >= 3, "b4": k >= 4, "glitches": 0}.items():
        assert_array_equal(result[name], expected, err_msg=name)


@both_engines
def test_a_hold_reads_the_value_that_sets_off_its_own_reset(engine):
    class Ramp(Hybrid):
        def derivative(self, t, x, held):
            return 1.0

        def guard(self, t, x, held):
            return held - 2.5

        def jump(self, t, x, held):
            return 0.0

    d = diagrams.Diagram()
    d.add("ramp", Ramp())
    d.add("hold", SampleHold(1))
    d.chain("ramp", "hold", "ramp")
    assert_allclose(diagrams.simulate(d, 7, dt=1, engine=engine)["hold"], [0, 1, 2, 3, 1, 2, 3, 1], atol=1e-9)


@both_engines
def test_a_timer_that_runs_out_on_a_tick_is_reset_first(engine):
    result = diagrams.simulate(chained(lambda t: t, Timer(), SampleHold(1.2)), 12, dt=1.2, engine=engine)
    assert_allclose(result["b1"], 0.4 * (np.arange(11) % 2), atol=1e-9)


@both_engines
def test_a_latch_may_read_its_input_from_before_the_instant(engine):
    class Keep(Hybrid):
        _jumps_from_before = True

        def guard(self, t, x, u):
            return u - 2.5

        def jump(self, t, x, u):
            return u

    for source in (Index(period=0.3), lambda t: np.floor(t / 0.3)):
        assert diagrams.simulate(chained(source, Keep()), 2, engine=engine)["b0"][-1] == 2


@both_engines
@pytest.mark.parametrize(("restitution", "floor"), [(0.5, 0), (0.05, 100)])
def test_a_ball_that_comes_to_rest_is_an_error_and_not_a_fall_through_the_floor(engine, restitution, floor):
    with pytest.raises(diagrams.SimulationError, match="'ball'.* without end") as caught:
        diagrams.simulate(alone(Ball(restitution, floor)), 5, engine=engine)
    assert caught.value.time == pytest.approx((1 + restitution) / (1 - restitution), abs=1e-4)
    assert caught.value.result["ball"][:, 0].min() > floor - 1e-6


@both_engines
def test_endless_firing_names_the_blocks(engine):
    ring = diagrams.Diagram()
    ring.add("a", Latch(0.6, 0.4))
    ring.add("b", Latch(0.6, 0.4))
    ring.FUNCTION(lambda y: 1 - y, name="not")
    ring.chain("a", "b", "not", "a")
    with pytest.raises(diagrams.SimulationError, match="'a'.*'b' fire without end, at one instant"):
        diagrams.simulate(ring, 1, engine=engine)
    calls = chained(lambda t: t - 1)
    calls.connect(calls.CONSTANT(0.0), calls.INTEGRATOR(-1.0, name="x"))
    for source, way, level, name in (("u", "^", 1, "first"), ("x", "^", -1, "down"), ("x", "v", 1, "up")):
        calls.connect(source, calls.EVENT(way, lambda _, states, x=level: states["x"].fill(x), name=name))
    with pytest.raises(diagrams.SimulationError, match=r"'down'.*'up' fire without end"):
        diagrams.simulate(calls, 2, engine=engine)
    with pytest.raises(diagrams.SimulationError, match="'latch'.* without end.* hysteresis"):
        diagrams.simulate(thermostat(1, 1 - 1e-11), 3, engine=engine)


@both_engines
def test_a_jump_that_fails_is_blamed(engine):
    class Root(Crossings):
        def jump(self, t, x, u):
            return np.sqrt(0.5 - t)

    with pytest.raises(diagrams.SimulationError, match="'b0' failed at t = 1 s: its jump gave NaN"):
        diagrams.simulate(chained(lambda t: t - 1, Root()), 2, engine=engine)


def test_a_guard_fires_on_time_when_other_switches_are_given_up():
    d = chained(lambda t: t, Latch(1.2345, 0))
    d.FUNCTION(lambda t: 1e-20 * (np.sin(1e10 * (t + 1) ** 2) > 0), name="buzz")
    d.chain("t", "buzz", d.INTEGRATOR(0.0).name)
    with pytest.warns(UserWarning, match="too close together"):
        events = diagrams.simulate(d, 3).events
    assert [event.time for event in events] == pytest.approx([1.2345], abs=1e-9)


def test_a_guard_that_cannot_be_traced_runs_in_python():
    class Branching(Ball):
        def guard(self, t, x):
            return -x[0] if x[0] < 1 else -1.0

    with pytest.warns(UserWarning, match="cannot be traced"):
        events = diagrams.simulate(alone(Branching(0.5)), 2.2).events
    assert_allclose([event.time for event in events], [1, 2])


def test_a_guard_is_a_level_and_not_a_truth_value():
    class Test(Crossings):
        def guard(self, t, x, u):
            return u > 1

    with pytest.raises(TypeError, match="u - limit in place of u > limit"):
        diagrams.simulate(chained(lambda t: t, Test()), 2)


@both_engines
def test_a_run_goes_on_from_the_end_of_another(engine, tmp_path):
    parts = (
        blocks.DeadTime(0.45),
        SampleHold(0.2),
        UnitDelay(0.1),
        Crossings(),
        blocks.LinearSystem(([1], [1, 1])),
    )
    d = chained(bdsim.blocks.WaveForm("square", freq=4, unit="rad/s"), *parts)
    d.add("count", Count(period=0.1))
    whole = diagrams.simulate(d, 4, dt=0.1, engine=engine)
    diagrams.simulate(d, 1.8, dt=0.1, engine=engine).save(tmp_path / "first.npz")
    rest = diagrams.simulate(
        d, 2.2, dt=0.1, engine=engine, start=diagrams.Result.load(tmp_path / "first.npz")
    )
    assert_allclose(rest.t, whole.t[18:])
    for name in whole:
        assert_allclose(rest[name][1:], whole[name][19:], atol=1e-8, err_msg=name)
    assert_allclose([event.time for event in rest.events], [2.3, 3.7])


def test_the_stored_sample_has_its_events_and_goes_on():
    first = diagrams.Result.load(Path(__file__).parents[2] / "samples" / "result-v1-events.npz")
    assert first.events == (pytest.approx((1.5, "b1", 0)),)
    d = chained(lambda t: np.sin(np.pi * (t - 1)), blocks.DeadTime(0.5), Crossings())
    rest = diagrams.simulate(d, 2, dt=0.25, start=first)
    assert_allclose(rest["b0"], np.sin(np.pi * (rest.t - 1.5)), atol=1e-8)
    assert rest.t[0] == 2 and rest["b1"][-1] == 2


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_ticks_jumps_and_dead_times_give_the_same_bits_in_c(monkeypatch):
    parts = blocks.DeadTime(0.25), SampleHold(0.1), Latch(0.5, -0.5), UnitDelay(0.2), blocks.DeadTime(0.3)
    d = chained(lambda t: np.sin(t), *parts, SampleHold(0.1))
    d.add("count", Count(period=0.3))
    monkeypatch.setattr(stepper, "_INLINE_UP_TO", 0)
    monkeypatch.setattr(batches, "_compiling_pays", lambda *_: False)
    interpreted = diagrams.simulate(d, 40, dt=0.05)
    monkeypatch.setattr(batches, "_compiling_pays", lambda *_: True)
    monkeypatch.setattr(native, "_FINAL", native._DRAFT)
    diagrams.simulate(d, 40, dt=0.05)
    for build in native.unfinished_builds():
        build.wait()
    monkeypatch.setattr(traced_loop.Interpreted, "__call__", None)
    compiled = diagrams.simulate(d, 40, dt=0.05)
    assert compiled.events == interpreted.events and len(compiled.events) == 13
    for name in compiled:
        assert_array_equal(compiled[name], interpreted[name], err_msg=name)
