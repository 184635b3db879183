"""Enabled and triggered subsystems, against sums worked out by hand."""

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import Relay, SampleHold, UnitDelay
from bdseek.diagrams import enabled, triggered

both_engines = pytest.mark.parametrize("engine", ["compiled", "bdsim"])


class Leak(blocks.Dynamic):
    def derivative(self, t, x, u):
        return u - x


def box(*parts):
    inner = diagrams.Diagram()
    inner.INPORT(1, name="in", onames=["u"])
    for place, part in enumerate(parts):
        inner.add(f"part{place}", part)
    inner.OUTPORT(1, name="out", inames=["y"])
    inner.chain(*inner.blocknames)
    return inner


def accumulator(period):
    """y[k] = y[k − 1] + u[k]."""
    inner = diagrams.Diagram()
    inner.INPORT(1, name="in", onames=["u"])
    inner.SUM("++", name="sum")
    inner.add("total", SampleHold(period))
    inner.add("last", UnitDelay(period))
    inner.chain("in", "sum.0", "total", "last", "sum.1")
    inner.connect("total", inner.OUTPORT(1, inames=["y"]))
    return inner


def run(subsystem, duration, engine="compiled", dt=0.5, **inputs):
    d = diagrams.Diagram()
    d.TIME(name="t")
    d.add("y", subsystem)
    for port, signal in inputs.items():
        d.FUNCTION(signal, name=port)
        d.chain("t", port, f"y.{port}")
    return diagrams.simulate(d, duration, dt=dt, engine=engine)


def one(t):
    return 1 + 0 * t


def twice(t):
    """Above 0 from 1 to 2 and from 3 to 4."""
    return -np.sin(np.pi * t)


@pytest.mark.parametrize(
    ("states", "outputs", "engine", "expected"),
    [
        ("held", "held", "compiled", [-7, 10.25, 10.75, 11, 11, 11.25, 11.75, 12]),
        ("reset", "held", "bdsim", [-7, 10.25, 10.75, 11, 11, 10.25, 10.75, 11]),
        ("held", "reset", "bdsim", [-7, 10.25, 10.75, -7, -7, 11.25, 11.75, -7]),
        ("reset", "reset", "compiled", [-7, 10.25, 10.75, -7, -7, 10.25, 10.75, -7]),
    ],
)
def test_states_and_outputs_are_held_or_reset(states, outputs, expected, engine):
    subsystem = enabled(box(bdsim.blocks.Integrator(10)), states=states, outputs=outputs, y0=-7)
    result = run(subsystem, 4.25, engine, dt=0.25, u=one, enable=twice)
    assert_allclose(result["y"][3::2], expected, atol=1e-8)


@both_engines
def test_the_last_output_is_held_when_the_input_steps_with_the_enable(engine):
    result = run(
        enabled(box(bdsim.blocks.Gain(2))),
        3.5,
        engine,
        u=lambda t: np.floor(t) * np.array([1, -1]),
        enable=lambda t: 2 - np.floor(t),
    )
    assert_allclose(result["y"][1::2], [[0, 0], [2, -2], [2, -2], [2, -2]])


@both_engines
@pytest.mark.parametrize(("states", "last"), [("held", [4, 5]), ("reset", [1, 2])])
def test_digital_blocks_skip_their_ticks(states, last, engine):
    subsystem = enabled(accumulator(1), states=states)
    result = run(subsystem, 6, engine, dt=1, u=one, enable=lambda t: np.where((t < 3) | (t >= 5), 1.0, 0.0))
    assert_allclose(result["y"], [1, 2, 3, 3, 3, *last])


@both_engines
def test_nested_subsystems_need_both_enables_and_a_users_block_stays_fast(engine):
    middle = diagrams.Diagram()
    middle.INPORT(2, name="in", onames=["u", "inner"])
    middle.add("leak", enabled(box(Leak(0.0)), states="reset"))
    middle.connect("in.u", "leak.u")
    middle.connect("in.inner", "leak.enable")
    middle.connect("leak", middle.OUTPORT(1))
    result = run(enabled(middle), 4.5, engine, u=one, enable=twice, inner=lambda t: 3.5 - t)
    assert_allclose(result["y"], 1 - np.exp(-np.array([0, 0, 0, 0.5, 1, 1, 1, 1.5, 1.5, 1.5])), atol=1e-7)


def test_a_relay_that_slept_through_its_level_switches_on_waking():
    result = run(enabled(box(Relay(0.5, 0.2))), 1.5, u=lambda t: t, enable=lambda t: t - 1.2)
    assert_allclose(result["y/part0"], [0, 0, 0, 1])


@both_engines
def test_a_subsystem_that_is_off_may_have_no_value(engine):
    subsystem = enabled(box(bdsim.blocks.Function(lambda u: np.log(u))), outputs="reset")
    result = run(subsystem, 3, engine, dt=1, u=lambda t: t - 1, enable=lambda t: t - 1.5)
    assert_allclose(result["y"], [0, 0, 0, np.log(2)], atol=1e-12)


@pytest.mark.parametrize(
    ("edge", "times", "engine"),
    [("rising", [1, 3], "compiled"), ("falling", [2, 4], "bdsim"), ("either", [1, 2, 3, 4], "compiled")],
)
def test_a_triggered_subsystem_runs_once_at_each_edge(edge, times, engine):
    pulses = run(
        triggered(accumulator(1), edge=edge, y0=-7),
        4.4,
        engine,
        dt=0.4,
        u=lambda t: t,
        trigger=lambda t: np.floor(t) % 2,
    )
    totals = np.array([-7, *np.cumsum(times)])
    assert_allclose(pulses["y"], totals[np.searchsorted(times, pulses.t + 1e-9)], atol=1e-9)


def test_a_trigger_samples_a_vector_at_a_smooth_crossing():
    result = run(
        triggered(box(UnitDelay(1))),
        6,
        dt=2,
        u=lambda t: t * np.array([1, 2]),
        trigger=lambda t: -np.sin(np.pi * t) - 0.5,
    )
    assert_allclose(result["y"], np.outer([0, 0, 7 / 6, 19 / 6], [1, 2]), atol=1e-8)


def test_a_file_gets_the_plain_class_of_a_block_that_has_been_gated(tmp_path):
    subsystem = enabled(box(blocks.Integrator(1.0)))
    run(subsystem, 1, u=one, enable=one)
    diagrams.save(subsystem, tmp_path / "enabled.json")
    assert type(diagrams.load(tmp_path / "enabled.json")["part0"]) is blocks.Integrator


def test_what_cannot_be_governed_is_refused():
    with pytest.raises(ValueError, match="'y/part0' has a state that is not digital"):
        run(triggered(box(Leak(0.0))), 1, u=one, trigger=one)
    with pytest.raises(ValueError, match="use 'held' or 'reset'"):
        enabled(box(), states="kept")
    with pytest.raises(ValueError, match="lies in none"):
        diagrams.simulate(enabled(box()), 1)
