"""Digital blocks against python-control, and the side of a jump that a tick reads."""

import bdsim
import control
import numpy as np
import pytest
from benchmarks import random_diagrams_on_ticks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from bdseek import blocks, diagrams
from bdseek.blocks import DigitalPID, Discrete, DiscreteSystem, SampleHold, UnitDelay
from bdseek.blocks.core.own_runner import EndOfRun

both_engines = pytest.mark.parametrize("engine", ["compiled", "bdsim"])
MOTOR = control.tf([1], [1, 1, 0])
DEADBEAT = control.tf([1.582, -0.582], [1, 0.418], 1)


class Count(blocks.Sampled):
    inputs = ()

    def update(self, t, x):
        return x + 1


class Hold(blocks.Sampled):
    def update(self, t, x, u):
        return u


class Index(Discrete):
    inputs = ()

    def update(self, t, x):
        return x + 1


def chained(source, *parts):
    """Return source → parts, which are named b0, b1, … and added last first, so that order comes from the wires."""
    d = diagrams.Diagram()
    for i, part in reversed(list(enumerate(parts))):
        d.add(f"b{i}", part)
    if isinstance(source, bdsim.Block):
        d.add("u", source)
    else:
        d.TIME(name="t")
        d.FUNCTION(source, name="u")
        d.chain("t", "u")
    d.chain("u", *(f"b{i}" for i in range(len(parts))))
    return d


@both_engines
@pytest.mark.parametrize(
    ("parts", "law"),
    [
        (lambda: [SampleHold(1), bdsim.blocks.Gain(1.0), SampleHold(1)], 1),
        (lambda: [DiscreteSystem(DEADBEAT)], DEADBEAT),
        (lambda: [SampleHold(1), UnitDelay(1), bdsim.blocks.Gain(0.3)], control.tf([0.3], [1, 0], 1)),
        (
            lambda: [DigitalPID(0.5, 0.05, 0.4, period=1, cutoff=None)],
            0.5 + control.tf([0.05], [1, -1], 1) + control.tf([0.4, -0.4], [1, 0], 1),
        ),
    ],
)
def test_the_first_digital_loop_of_any_course(engine, parts, law):
    d = diagrams.Diagram()
    d.CONSTANT(1.0, name="r")
    d.SUM("+-", name="e")
    d.add("G", blocks.LinearSystem(MOTOR, x0=0))
    names = [f"b{i}" for i, part in enumerate(parts()) if d.add(f"b{i}", part)]
    d.chain("r", "e.0", *names, "G", "e.1")
    result, plant, k = diagrams.simulate(d, 10, dt=1, engine=engine), control.c2d(MOTOR, 1), np.arange(11.0)
    assert_allclose(result["G"], control.step_response(control.feedback(plant * law), k).outputs, atol=1e-8)
    effort = control.step_response(control.feedback(law + 0 * plant, plant), k).outputs
    assert_allclose(result[names[-1]], effort, atol=1e-8)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 0], [1, -0.5], 0.1),
        control.tf([2], [1], 0.1),
        control.ss([[0.5, 0.1], [0, 0.2]], [[0], [1]], [[1, 0]], 0, 0.1),
        control.tf([[[1]], [[1, 2]]], [[[1, 0.3]], [[2, 0.1]]], 0.1),
        signal.dlti([0.2], [0.5, -0.1], 3, dt=0.1),
    ],
)
def test_a_discrete_system_of_either_library(system):
    k = np.arange(13)
    if isinstance(system, signal.dlti):
        expected = signal.dlsim(system, np.cos(0.7 * k))[1]
    else:
        rows = [system[row, 0] for row in range(system.noutputs)]
        expected = np.transpose(
            [control.forced_response(row, 0.1 * k, np.cos(0.7 * k)).outputs for row in rows]
        )
    found = diagrams.simulate(chained(lambda t: np.cos(7 * t), DiscreteSystem(system)), 1.2, dt=0.1)["b0"]
    assert_allclose(found, np.squeeze(expected), atol=1e-13)


def test_a_fast_sampled_system_keeps_its_tiny_coefficients():
    system = DiscreteSystem(([1e-15, 2e-15], [1, 0, 0]), 1)
    assert_allclose(
        diagrams.simulate(chained(lambda t: 1 + 0 * t, system), 3, dt=1)["b0"], [0, 1e-15, 3e-15, 3e-15]
    )


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: DiscreteSystem(MOTOR), "c2d"),
        (lambda: DiscreteSystem(DEADBEAT, 0.5), "leave period out"),
        (lambda: DiscreteSystem(([1], [1, 2])), "period="),
        (lambda: DiscreteSystem(([1, 0], [1]), 1), "future inputs"),
        (lambda: DigitalPID(1, period=1, limits=(2, 1)), "low < high"),
        (lambda: SampleHold(0), "positive"),
    ],
)
def test_a_wrong_argument_gets_its_remedy(make, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        make()


def test_the_pid_unwinds_while_it_is_at_its_limit():
    pid = DigitalPID(1, 2, period=0.1, limits=(None, 1.5), tracking=0.1)
    u = diagrams.simulate(chained(lambda t: np.where(t < 5, 1.0, 0.0), pid), 6, dt=0.1)["b0"]
    assert_allclose(u[:5], [1, 1.2, 1.4, 1.5, 1.5])
    assert_allclose(u[50:], 1.5 - 1 + 0.2)  # the integral that just reaches the limit, and one sample more


@both_engines
def test_rates_and_offsets_work_together(engine):
    parts = SampleHold(0.3), UnitDelay(0.2, x0=-1, offset=0.1), SampleHold(0.5, offset=0.4)
    result = diagrams.simulate(chained(Index(period=0.1), *parts), 3, dt=0.1, engine=engine)
    k = np.arange(31)
    slow = k // 3 * 3
    late = np.where(k < 3, -1, slow[(k - 1) // 2 * 2 - 1])
    for name, expected in {
        "u": k,
        "b0": slow,
        "b1": late,
        "b2": (k >= 4) * late[(k - 4) // 5 * 5 + 4],
    }.items():
        assert_array_equal(result[name], expected)


@both_engines
def test_sampled_blocks_keep_their_timing_and_their_rows_beside_digital_ones(engine):
    d = chained(Count(period=0.1), SampleHold(0.1), Hold(period=0.1))
    result, k = diagrams.simulate(d, 1, dt=0.1, engine=engine), np.arange(11)
    for name, lag in {"u": 1, "b0": 0, "b1": 2}.items():
        assert_array_equal(result[name], np.maximum(k - lag, 0))


def test_a_delay_takes_its_size_from_its_input_or_asks_for_it():
    d = chained(lambda t: t * np.array([1.0, 2.0]), UnitDelay(1, x0=7))
    assert_array_equal(diagrams.simulate(d, 2, dt=1)["b0"], [[7, 7], [0, 0], [1, 2]])
    loop = diagrams.Diagram()
    loop.add("z", UnitDelay(1))
    loop.FUNCTION(lambda x: x + np.ones(2), name="f")
    loop.chain("z", "f", "z")
    with pytest.raises(ValueError, match=r"x0=np.zeros\(\(2,\)\)"):
        diagrams.simulate(loop, 2)


STAIRS = {
    "log": lambda: blocks.Recorded(np.round(np.arange(62) * 0.1, 1), np.arange(62.0), method="hold"),
    "summed log": lambda: blocks.Recorded(np.cumsum(np.full(62, 0.1)) - 0.1, np.arange(62.0), method="hold"),
    "floor": lambda: lambda t: np.floor(t / 0.1),
    "table": lambda: bdsim.blocks.Piecewise(*((k / 10, k) for k in range(62))),
}


@both_engines
@pytest.mark.parametrize("source", STAIRS)
def test_rounding_never_picks_the_side_of_a_jump(engine, source):
    d = chained(STAIRS[source](), SampleHold(0.1), blocks.DeadTime(0.3), SampleHold(0.1))
    for name, read in {"old": "u", "late": "b1"}.items():
        d.add(name, Hold(period=0.1))
        d.connect(read, name)
    result, k = diagrams.simulate(d, 6, dt=0.1, engine=engine), np.arange(61)
    for name, lag in {"u": 0, "b0": 0, "b1": 3, "b2": 3, "old": 2, "late": 5}.items():
        assert_allclose(result[name], np.maximum(k - lag, 0), atol=1e-9, err_msg=name)


@both_engines
def test_a_smooth_input_and_the_time_of_a_tick_are_exact(engine):
    class Late(Discrete):
        def compute(self, t, x, u):
            return np.where(t >= 0.9, u, 0.0)

    result = diagrams.simulate(chained(lambda t: t, Late((), 0.3)), 1.2, dt=0.3, engine=engine)
    assert_array_equal(result["b0"], [0, 0, 0, 3 * 0.3, 1.2])


def test_a_dead_time_of_whole_samples_does_not_upset_the_seeker():
    bowl = blocks.QuadraticMap(hessian=[[3, 1], [1, 4.5]], optimum=[2, 4])
    plant = diagrams.series(bowl, blocks.DeadTime(0.1))
    seeker = diagrams.adaptive_newton(plant, theta0=[2.5, 3], max_rate=0.5, dt=0.1, delay=0.1)
    assert_allclose(diagrams.simulate(seeker, 30)["theta_hat"][-1], [2, 4], atol=0.01)


def test_a_block_in_python_runs_only_at_its_ticks_and_may_end_the_run():
    times = []

    class Rig(Discrete):
        keeps_state_in = "a list"

        def update(self, t, x, u):
            times.append(t)
            if t >= 2:
                raise EndOfRun("it is empty")
            return u

    with pytest.warns(UserWarning, match="cannot be traced"):
        result = diagrams.simulate(chained(lambda t: t + 1, Rig(period=0.5)), 5, dt=0.5)
    assert_allclose(result["b0"], [0, 1, 1.5, 2, 2.5])
    assert times[-5:] == [0, 0.5, 1, 1.5, 2] and set(times[:-5]) <= {0}
    assert result.complete and result.stop_reason == "block 'b0' ended the run at t = 2 s: it is empty"
    with pytest.raises(ValueError, match="'b0' keeps its state in a list, where start= cannot"):
        diagrams.simulate(chained(lambda t: t + 1, Rig(period=0.5)), 1, start=result)


@pytest.mark.parametrize(("seed", "engine"), [*((seed, "auto") for seed in (3, 11, 42, 78)), (5, "bdsim")])
def test_a_random_diagram_on_a_grid_agrees_with_whole_numbers(seed, engine):
    assert random_diagrams_on_ticks.verdict(seed, engine) == "right"


@both_engines
def test_an_unstable_system_is_named(engine):
    with pytest.raises(diagrams.SimulationError, match=r"'b0'.*diverges"):
        diagrams.simulate(chained(lambda t: 1 + t, DiscreteSystem(([1], [1, -1e100]), 1)), 9, engine=engine)


def test_bdsims_own_runner_says_that_it_cannot_keep_the_timing():
    sim = bdsim.BDSim(sysargs=False, banner=False, graphics=False, progress=False, quiet=True, load=False)
    d = chained(lambda t: t, SampleHold(0.1))
    with pytest.raises(NotImplementedError, match="bdseek.diagrams.simulate"):
        d.compile()
        sim.run(d, 1)


def test_limits_that_are_one_number_in_an_array_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"write \(low, high\)"):
        blocks.DigitalPID(1, period=0.1, limits=np.array(1.0))
