"""EVENT and STOP blocks, against closed forms."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

pytestmark = [pytest.mark.parametrize("engine", ["compiled", "bdsim"]), pytest.mark.filterwarnings("error")]
G, KEPT = 9.81, 0.8
FALL = np.sqrt(2 * 5 / G)


def ball(lifted_to=None):
    """A ball dropped from 5 m, and the list that gets its speed at each bounce."""
    d, speeds = diagrams.Diagram(), []
    v, h = d.INTEGRATOR(0.0, name="v"), d.INTEGRATOR(5.0, name="h")

    def bounce(block, states):
        speeds.append(-states[v][0])
        states[v][:] *= -KEPT
        if lifted_to is not None:
            states[h] = lifted_to

    d.connect(d.CONSTANT(-G), v)
    d.connect(v, h)
    d.connect(h, d.EVENT("v", bounce, name="floor"))
    return d, speeds


def height(t):
    speed, last = G * FALL, -FALL
    while t > last + 2 * speed / G and speed > 1e-12:
        speed, last = KEPT * speed, last + 2 * speed / G
    return max(speed * (t - last) - G * (t - last) ** 2 / 2, 0)


def ramp():
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(1.0, name="slope"), d.INTEGRATOR(name="x"))
    return d


@pytest.mark.parametrize("lifted_to", [None, 0.0])
def test_a_ball_bounces(engine, lifted_to):
    diagram, speeds = ball(lifted_to)
    result = diagrams.simulate(diagram, 6, dt=0.1, engine=engine)
    assert_allclose(result["h"], [height(t) for t in result.t], atol=1e-8)
    assert_allclose(speeds, G * FALL * KEPT ** np.arange(5), rtol=1e-9)


def test_a_ball_that_comes_to_rest_stays_on_the_floor_with_a_warning(engine):
    with pytest.warns(UserWarning, match="'floor' pile up at t = 9.0"):
        result = diagrams.simulate(ball()[0], 9.3, dt=0.1, engine=engine)
    assert_allclose(result["h"], [height(t) for t in result.t], atol=1e-4)


@pytest.mark.parametrize("through", ["a parameter", "a closure"])
def test_a_callback_may_change_what_blocks_read(engine, through):
    d, mode = diagrams.Diagram(), {"way": 1.0}
    gain = d.GAIN(1.0, name="gain")
    d.FUNCTION(lambda u: mode["way"] * u, name="turn")
    d.INTEGRATOR(name="x")
    d.FUNCTION(lambda x: x**2 - 1, name="wall")

    def reverse(block):
        if through == "a closure":
            mode["way"] *= -1
        else:
            gain.K = -gain.K

    d.chain(d.CONSTANT(1.0), "gain", "turn", "x", "wall", d.EVENT("^", reverse))
    result = diagrams.simulate(d, 6.5, dt=0.1, engine=engine)
    assert_allclose(result["x"], 1 - abs((result.t + 1) % 4 - 2), atol=1e-9)
    assert gain.K == 1


def test_a_brief_crossing_in_a_long_run_fires(engine):
    d, seen = ramp(), []
    d.FUNCTION(lambda x: 1e-4 - (x - 370) ** 2, name="near")
    d.chain("x", "near", d.EVENT("^", lambda block, states: seen.append(states["x"][0])))
    diagrams.simulate(d, 1000, dt=100, engine=engine)
    assert_allclose(seen, [369.99], atol=1e-8)


def test_an_untraceable_signal_fires_several_times_within_a_step(engine):
    d, seen = ramp(), []
    d.FUNCTION(lambda x: math.sin(2 * math.pi * x) - 0.9 if 60 < x < 64 else -1.0, name="wave")
    d.chain("x", "wave", d.EVENT("^", lambda block, states: seen.append(states["x"][0])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be traced")
        diagrams.simulate(d, 100, dt=0.1, engine="auto" if engine == "compiled" else engine)
    assert_allclose(seen, np.arange(60, 64) + np.arcsin(0.9) / (2 * np.pi))


def test_a_tick_fires_an_event_that_resets_a_clocked_state(engine):
    class Counter(blocks.Sampled):
        inputs = ()

        def update(self, t, x):
            return x + 1

    d = diagrams.Diagram()
    d.add("count", Counter(0.0, period=1))
    d.FUNCTION(lambda count: count > 2.5, name="full")
    d.chain("count", "full", d.EVENT("^", lambda block, states: states["count"].fill(0)))
    result = diagrams.simulate(d, 9.9, dt=0.73, engine=engine)
    assert_allclose(result["count"], np.floor(result.t) % 3)


def test_a_failing_callback_is_named_with_the_run_so_far(engine):
    d = ramp()
    d.chain(
        "x", d.FUNCTION(lambda x: x - 1).name, d.EVENT("^", lambda block, states: states["y"], name="oops")
    )
    with pytest.raises(
        diagrams.SimulationError, match="'oops' failed at t = 1 s.*'y' has no state"
    ) as caught:
        diagrams.simulate(d, 2, dt=0.3, engine=engine)
    assert caught.value.result.t[-1] >= 0.89


@pytest.mark.parametrize("test", [lambda x: x > 1.234, lambda x: x - 1.234])
def test_a_stop_block_ends_the_run_at_the_crossing(engine, test):
    d = ramp()
    d.connect("x", d.STOP(test, name="full"))
    result = diagrams.simulate(d, 100, dt=0.5, engine=engine, stop=True)
    assert_allclose(result.t, [0, 0.5, 1, 1.234])
    assert_allclose(result["x"], result.t)
    assert result.stop_reason == "the STOP block 'full' ended the run at t = 1.234 s"
    assert set(result) == {"slope", "x"}


def test_a_stop_that_holds_at_the_start_or_never(engine):
    d = ramp()
    d.connect("x", d.STOP(lambda x: x > 5))
    assert diagrams.simulate(d, 2, dt=1, engine=engine, stop=True).stop_reason is None
    d.connect("slope", d.STOP())
    assert diagrams.simulate(d, 2, dt=1, engine=engine, stop=True).t.tolist() == [0]


def test_a_vector_cannot_fire_an_event(engine):
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(np.ones(2)), d.EVENT("^", print, name="both"))
    with pytest.raises(ValueError, match="'both' needs one number"):
        diagrams.simulate(d, 1, engine=engine)
