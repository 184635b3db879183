"""Times dead times, jumps and many guards, beside PathSim at like accuracy.

    python tests/benchmarks/jumps_and_delays.py [--cpu] [triggers]

Each model has a known solution. PathSim gets the fastest of its solvers and tolerances that is as accurate as
`ENOUGH`, or else its most accurate one. bdseek keeps its defaults.
"""

import functools
import sys

import numpy as np
import pathsim
from engine_timing import row, table, timed

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native

ENOUGH = 1e-5
G, BOUNCES, DELAY = 9.81, 1000, 0.1


def delayed_error(t, x):
    """ẋ = sin t − x(t − 0.1). Its transient is gone after 50 s."""
    return np.abs(x - (np.exp(1j * t) / (1j + np.exp(-1j * DELAY))).imag)[t > 50].max()


def delayed_loop():
    d = diagrams.Diagram()
    d.WAVEFORM("sine", freq=1, unit="rad/s", name="r")
    d.SUM("+-", name="e")
    d.INTEGRATOR(0.0, name="x")
    d.add("late", blocks.DeadTime(DELAY))
    d.chain("r", "e.0", "x", "late", "e.1")
    result = diagrams.simulate(d, 300, dt=0.1)
    return delayed_error(result.t, result["x"])


def delayed_loop_in_pathsim(solver, step):
    source, error = pathsim.blocks.Source(np.sin), pathsim.blocks.Adder("+-")
    x, late, scope = pathsim.blocks.Integrator(0.0), pathsim.blocks.Delay(DELAY), pathsim.blocks.Scope()
    wires = [(source, error[0]), (error, x), (x, late, scope), (late, error[1])]
    run_pathsim([source, error, x, late, scope], wires, [], 300, solver, step)
    t, (found,) = scope.read()
    return delayed_error(t, found)


class Ball(blocks.Hybrid):
    """It falls for a second, and loses no energy."""

    inputs = ()

    def derivative(self, t, x):
        return np.array([x[1], -G])

    def guard(self, t, x):
        return -x[0]

    def jump(self, t, x):
        return x * [1, -1]


def bounce_error(times):
    return np.abs(times - (1 + 2 * np.arange(BOUNCES))).max() if len(times) == BOUNCES else np.inf


def ball():
    d = diagrams.Diagram()
    d.add("ball", Ball([G / 2, 0.0]))
    return bounce_error(np.array([event.time for event in diagrams.simulate(d, 2 * BOUNCES).events]))


def ball_in_pathsim(solver, step):
    body = pathsim.blocks.ODE(lambda x, u, t: np.array([x[1], -G]), np.array([G / 2, 0.0]))
    floor = pathsim.events.ZeroCrossingDown(
        func_evt=lambda t: body.engine.get()[0],
        func_act=lambda t: body.engine.set(body.engine.get() * [1, -1]),
        tolerance=1e-8,
    )
    run_pathsim([body], [], [floor], 2 * BOUNCES, solver, step)
    return bounce_error(np.array(list(floor)))


def run_pathsim(parts, wires, events, duration, solver, step):
    connections = [pathsim.Connection(*wire) for wire in wires]
    options = {"dt": step, "dt_max": step, "Solver": solver, "log": False, "tolerance_lte_rel": 1e-6}
    pathsim.Simulation(parts, connections, events, **options).run(duration)


class Counter(blocks.Hybrid):
    def guard(self, t, x, u):
        return u

    def jump(self, t, x, u):
        return x + 1


def many_triggers(count, as_blocks):
    """Return a diagram in which each of `count` triggers fires once a second."""
    d = diagrams.Diagram()
    d.TIME(name="t")
    for i in range(count):
        wave = d.FUNCTION(lambda t, lag=1 + 0.01 * i: np.sin(2 * np.pi * t - lag), name=f"g{i}")
        d.connect("t", wave)
        d.connect(
            wave, d.add(f"count{i}", Counter()) if as_blocks else d.EVENT("^", lambda block, states: None)
        )
    d.connect("g0", d.INTEGRATOR(0.0))
    return d


def one_block(count):
    d = diagrams.Diagram()
    d.FUNCTION(lambda t: np.sin(2 * np.pi * t - 1 - 0.01 * np.arange(count)), name="waves")
    d.add("count", Counter())
    d.chain(d.TIME().name, "waves", "count")
    return d


def relays(count):
    """Each turns on and off once in two seconds."""
    d = diagrams.Diagram()
    wave = d.WAVEFORM("sine", freq=0.5, phase=0.25)
    for i in range(count):
        d.connect(wave, d.add(f"relay{i}", blocks.Relay(0.1 + 0.005 * i, -0.5)))
    return d


def repeat_call(function, *arguments, **keywords):
    """Return the time of a call once its C, if it gets any, is ready, and its value."""
    for _ in range(2):
        function(*arguments, **keywords)
        for build in native.unfinished_builds():
            build.wait()
    return timed(function, *arguments, repeats=3, **keywords)


def best_of_pathsim(model, steps):
    solvers = pathsim.solvers.RKBS32, pathsim.solvers.RKCK54
    tried = []
    for step in steps:
        tried += [(*timed(model, solver, step), f"{solver.__name__}, step ≤ {step}") for solver in solvers]
        if good := [run for run in tried if run[1] <= ENOUGH]:
            return min(good)
    return min(tried, key=lambda run: run[1])


def against_pathsim():
    table(
        "Model",
        "First call",
        "Repeat call",
        "Error",
        "PathSim",
        "Error",
        "Its settings",
        "Repeat call, ratio",
    )
    for name, ours, theirs, steps in (
        ("300 s with a dead time of 0.1 s", delayed_loop, delayed_loop_in_pathsim, [0.1, 0.01]),
        ("1,000 bounces", ball, ball_in_pathsim, [1.5, 0.5, 0.1]),
    ):
        first, (seconds, error) = timed(ours)[0], repeat_call(ours)
        rival, its_error, settings = best_of_pathsim(theirs, steps)
        figures = f"{first:.2f} s", f"{seconds:.3f} s", f"{error:.0e}", f"{rival:.2f} s", f"{its_error:.0e}"
        row(name, *figures, settings, f"{rival / seconds:.0f}×")


def among_many():
    table("100 firings", "Of one", "Among 100", "Ratio")
    for name, build in (
        ("guards of one block", one_block),
        ("relays", relays),
        ("blocks of the user's, each with a guard", functools.partial(many_triggers, as_blocks=True)),
        ("EVENT blocks", functools.partial(many_triggers, as_blocks=False)),
    ):
        runs = [repeat_call(diagrams.simulate, build(n), 100 / n, dt=1) for n in (1, 100)]
        assert all(len(result.events) == 100 for _, result in runs)
        row(name, f"{runs[0][0]:.3f} s", f"{runs[1][0]:.3f} s", f"{runs[1][0] / runs[0][0]:.1f}×")


if __name__ == "__main__":
    if "triggers" not in sys.argv:
        against_pathsim()
    among_many()
