"""`DeadTime` against exact solutions."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

pytestmark = [pytest.mark.parametrize("engine", ["compiled", "bdsim"]), pytest.mark.filterwarnings("error")]


def test_a_step_comes_out_as_a_step_on_time(engine):
    d = diagrams.Diagram()
    d.chain(d.STEP(1.0), d.add("late", blocks.DeadTime(0.5)).name, d.INTEGRATOR(name="area"))
    result = diagrams.simulate(d, 3, dt=0.02, engine=engine)
    assert_allclose(result["late"], result.t > 1.49, atol=1e-12)
    assert_allclose(result["area"], np.maximum(result.t - 1.5, 0), atol=1e-10)


def test_a_delay_equation_follows_the_method_of_steps(engine):
    """ẋ(t) = −x(t − 1), with x = 1 up to t = 0."""
    d = diagrams.Diagram()
    d.chain(d.INTEGRATOR(1.0, name="x"), d.add("late", blocks.DeadTime(1.0)).name, d.GAIN(-1.0).name, "x")
    result = diagrams.simulate(d, 8, dt=0.1, engine=engine)
    exact = sum((-np.maximum(result.t - k + 1, 0)) ** k / math.factorial(k) for k in range(10))
    assert_allclose(result["x"], exact, atol=1e-8)


def test_a_loop_without_a_state_makes_stairs(engine):
    """y(t) = 1 − y(t − 0.3) / 2, from rest."""
    d = diagrams.Diagram()
    d.chain(d.FUNCTION(lambda late: 1 - late / 2, name="y"), d.add("late", blocks.DeadTime(0.3)).name, "y")
    result = diagrams.simulate(d, 2.95, dt=0.07, engine=engine)
    assert_allclose(result["y"], (1 - (-0.5) ** (np.floor(result.t / 0.3 + 1e-9) + 1)) / 1.5, atol=1e-12)


def test_a_relay_with_a_delay_keeps_its_limit_cycle(engine):
    d = diagrams.Diagram()
    d.chain(
        d.INTEGRATOR(1.0, name="x"),
        d.SIGN().name,
        d.add("late", blocks.DeadTime(1.0)).name,
        d.GAIN(-1.0).name,
        "x",
    )
    result = diagrams.simulate(d, 20, dt=0.1, engine=engine)
    assert_allclose(result["x"], abs(result.t % 4 - 2) - 1, atol=1e-8)


def test_a_short_pulse_in_a_vector_keeps_its_area_through_two_delays(engine):
    d = diagrams.Diagram()
    d.FUNCTION(lambda t: np.array([1.0, 2.0]) * (abs(t - 30) < 0.005), name="pulse")
    first, second = d.add("first", blocks.DeadTime(7.0)), d.add("second", blocks.DeadTime(11.0))
    d.chain(d.TIME(), "pulse", first.name, second.name, d.INTEGRATOR([0, 0], name="area"))
    result = diagrams.simulate(d, 100, dt=5, engine=engine)
    assert_allclose(result["area"], np.outer(result.t > 48, [0.01, 0.02]), atol=1e-9)


def test_a_delay_too_short_for_the_run_is_refused(engine):
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.add("late", blocks.DeadTime(1e-6)))
    with pytest.raises(ValueError, match="'late' delays by 1e-06 s.*blocks.Delay"):
        diagrams.simulate(d, 100, engine=engine)


def test_a_signal_that_starts_at_zero_is_recorded_in_few_pieces(engine):
    d = diagrams.Diagram()
    d.WAVEFORM("sine", phase=0.5, name="u")
    d.add("late", blocks.DeadTime(2.0))
    d.chain("u", "late")
    assert len(diagrams.simulate(d, 2, engine=engine).end.delays["late"]) < 200
