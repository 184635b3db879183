"""Both engines beside PathSim, solve_ivp and C, at matched accuracy. It takes about ten minutes.

    python tests/benchmarks/engines.py

docs/performance.md has the method and the figures.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import rivals
from rivals import DURATION, GAMMA0, HESSIAN, OMEGA, OPTIMUM, ROWS_PER_SECOND, THETA0

from bdseek import blocks, diagrams

FIRST_CALL = """
import time, engines
diagram = engines.example()
start = time.perf_counter()
engines.diagrams.simulate(diagram, engines.DURATION)
print(time.perf_counter() - start)
"""


def example(mu=0.2):
    plant = blocks.QuadraticMap(HESSIAN, OPTIMUM)
    settings = {
        "theta0": THETA0,
        "omega": OMEGA,
        "alpha": 0.1,
        "gamma0": GAMMA0,
        "omega_r": 0.1,
        "washout": 1.0,
    }
    return diagrams.newton(plant, mu=mu, **settings)


def with_bdseek(diagram, engine, tolerance=None):
    result = diagrams.simulate(diagram, DURATION, engine=engine, tolerance=tolerance, progress=False)
    theta, gamma = (result[name][::ROWS_PER_SECOND] for name in ("theta", "gamma"))
    return np.column_stack([theta, gamma[:, 0, 0], gamma[:, 0, 1], gamma[:, 1, 1]])


def timed(function, *arguments, repeats=1, **keywords):
    """Return the median time, and the value."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = function(*arguments, **keywords)
        times.append(time.perf_counter() - start)
    return np.median(times), value


def python(*arguments, **environment):
    """Run a new process with an empty cache, and return what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "BDSEEK_CACHE": cache, **environment}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, env=variables, cwd=Path(__file__).parent, text=True)


def first_call(**environment):
    return np.median([float(python("-c", FIRST_CALL, **environment)) for _ in range(3)])


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def table(*headings):
    print()
    row(*headings)
    print("|---" * len(headings) + "|")


def compare():
    """Print the time of each way to run the example, and return the times."""
    reference, diagram, seconds = rivals.with_c(10_000), example(), {}

    def error(values):
        return np.abs(values - reference).max()

    def report(key, title, taken, values):
        seconds[key] = taken
        row(title, f"{taken:.3g} s", f"{error(values):.1e}")

    table("600 s of the Newton example", "Time", "Error")
    ours = with_bdseek(diagram, "compiled")
    rtol = 3e-6
    while error(theirs := rivals.with_solve_ivp(rtol)) > error(ours):
        rtol /= 1.2
    # In turns, because a shared machine's speed drifts.
    first, scipy = np.median(
        [(first_call(CC=""), timed(rivals.with_solve_ivp, rtol)[0]) for _ in range(5)], axis=0
    )
    report("first", "compiled engine, first call, no C compiler", first, ours)
    report("compiling", "compiled engine, first call, compiling C", first_call(), ours)
    report("repeat", "compiled engine, repeat call", *timed(with_bdseek, diagram, "compiled", repeats=20))
    steps = next(count for count in range(100, 1000, 2) if error(rivals.with_c(count)) <= error(ours))
    report("c", f"hand-written C, RK4, {steps} steps a second", *timed(rivals.with_c, steps, repeats=20))
    report("scipy", f"NumPy and `solve_ivp`, DOP853, rtol {rtol:.1e}", scipy, theirs)
    report("pathsim", f"PathSim, RK4, {steps} steps a second", *timed(rivals.with_pathsim, steps))
    for tolerance in (2e-6, 1e-6, 5e-7):  # the first is its default
        taken, values = timed(with_bdseek, diagram, "bdsim", tolerance)
        report("bdsim", f"bdsim engine, tolerance {tolerance:.0e}", taken, values)
        if error(values) <= error(ours):
            break
    return seconds


def peak_memory(duration):
    tracemalloc.start()
    diagrams.simulate(example(), duration, dt=duration / 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def ratios(seconds):
    grid, measure = {"mu": np.linspace(0.1, 0.3, 1000)}, diagrams.final_error(OPTIMUM)
    sweep, _ = timed(diagrams.sweep, example, grid, DURATION, measure=measure, progress=False)
    with tempfile.TemporaryDirectory() as out:
        paper, _ = timed(python, Path(sys.executable).with_name("bdseek"), "paper", "--out", out, repeats=3)
    bare, _ = timed(python, "-c", "import bdsim", repeats=3)
    diagram, short, long = example(), 0.0, 0.0
    for _ in range(15):  # in turns and for equally long, so that both meet the same drift
        short += np.mean([timed(diagrams.simulate, diagram, DURATION)[0] for _ in range(10)])
        long += timed(diagrams.simulate, diagram, 10 * DURATION)[0]
    table("Ratio", "Measured", "Aim")
    row("bdsim engine to first call, no C compiler", f"{seconds['bdsim'] / seconds['first']:.0f}", "≥ 200")
    row("`solve_ivp` to first call, no C compiler", f"{seconds['scipy'] / seconds['first']:.0f}", "≥ 30")
    row("Repeat call to hand-written C", f"{seconds['repeat'] / seconds['c']:.2f}", "≤ 2")
    row("One of a sweep's 1,000 runs to hand-written C", f"{sweep / 1000 / seconds['c']:.2f}", "≤ 1.5")
    row("`bdseek paper`, empty cache, to `import bdsim`", f"{paper / bare:.1f}", "≤ 8")
    row("Time, for ten times the duration", f"{long / short:.1f}", "≤ 11")
    row(
        "Memory, for ten times the duration at 1,001 rows", f"{peak_memory(6000) / peak_memory(600):.2f}", "1"
    )


def growth():
    table("Parameters", "`gradient`", "`newton`", "`full_newton`")
    for n in (2, 5, 10, 20):
        plant, start, omega = (
            blocks.QuadraticMap(np.eye(n), np.zeros(n)),
            np.full(n, 0.1),
            diagrams.plan_frequencies(n),
        )
        schemes = [
            diagrams.gradient(plant, theta0=start, omega=omega, alpha=0.1, mu=0.2),
            diagrams.newton(plant, theta0=start, omega=omega, alpha=0.1, mu=0.2, gamma0=1.0, omega_r=0.001),
            diagrams.full_newton(plant, theta0=start, omega=omega, max_rate=1.5, rate=0.01),
        ]
        duration, cells = 3000 * 2 * np.pi / max(omega), []
        for scheme in schemes:
            times = [timed(diagrams.simulate, scheme, duration, signals=["theta"])[0] for _ in range(4)]
            cells.append(f"{times[0]:.2g} s, then {min(times):.2g} s")
        row(n, *cells)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["BDSEEK_CACHE"] = empty
        ratios(compare())
        growth()
