"""The paper's Newton example on both engines and on their rivals, at matched accuracy."""

import functools
import importlib.util
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import rivals
from engine_timing import afresh, row, table, timed
from rivals import DURATION, GAMMA0, HESSIAN, OMEGA, OPTIMUM, ROWS_PER_SECOND, THETA0
from scipy.interpolate import make_interp_spline

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.compiled import native

SHORTENED = 20
"""The slowest contenders run this many times shorter, and their time is scaled up."""
RTOL = {"solve_ivp": 1.7e-6, "diffrax": 5e-7, "jaxonomy": 1.5e-7}
"""The loosest that were as accurate as the compiled engine."""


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


def with_bdseek(diagram, engine="compiled", duration=DURATION, **options):
    result = diagrams.simulate(
        diagram, duration, dt=1 / ROWS_PER_SECOND, engine=engine, progress=False, **options
    )
    theta, gamma = (result[name][::ROWS_PER_SECOND] for name in ("theta", "gamma"))
    return np.column_stack([theta, gamma[:, 0, 0], gamma[:, 0, 1], gamma[:, 1, 1]])


def finish_compiling():
    for build in native.unfinished_builds():
        build.wait()


def first_call():
    return timed(with_bdseek, example())[0]


def with_jax(name):
    """Return the time of a repeat call, the values at whole seconds, and the time of a first call."""
    build = getattr(importlib.import_module("engine_jax"), f"with_{name}")
    building, run = timed(build, RTOL[name])
    first, (repeat, (times, values)) = building + timed(run)[0], timed(run, repeats=3)
    times, distinct = np.unique(times, return_index=True)
    return repeat, make_interp_spline(times, values[distinct], 7)(np.arange(DURATION + 1)), first


def error(values):
    return np.abs(values - reference()[: len(values)]).max()


@functools.cache
def reference():
    return rivals.with_c(10_000)


@functools.cache
def matched_steps():
    """Return the fewest steps a second at which RK4 is as accurate as the compiled engine."""
    ours = error(with_bdseek(example()))
    finish_compiling()
    return next(count for count in range(200, 1000, 10) if error(rivals.with_c(count)) <= ours)


def against_c():
    steps = matched_steps()
    # In turns, because a shared machine's speed drifts.
    without, first = np.median([(afresh(first_call, CC=""), afresh(first_call)) for _ in range(5)], axis=0)
    by_hand = timed(rivals.with_c, steps, repeats=9)[0]
    table("Ratio", "Measured")
    row("First call with a C compiler, to without", f"{first / without:.2f}")
    row("One of a sweep's 50 runs on one core, to hand-written C", f"{seconds_in_a_sweep(50) / by_hand:.2f}")
    row("Time, for ten times the duration", f"{growth_with_duration():.1f}")
    row("Memory, for ten times the duration at 1,001 rows", f"{peak_memory(6000) / peak_memory(600):.2f}")


def against_rivals():
    diagram, steps, short = example(), matched_steps(), DURATION // SHORTENED

    def report(title, seconds, values, first=None):
        row(title, f"{first or seconds:.3g} s", f"{seconds:.3g} s", f"{error(values):.1e}")

    table("600 s of the Newton example", "First call", "Repeat call", "Error")
    # In turns, because a shared machine's speed drifts.
    pairs = [(timed(with_bdseek, diagram)[0], timed(rivals.with_c, steps)[0]) for _ in range(30)]
    ours, by_hand = np.median(pairs, axis=0)
    report("compiled engine", ours, with_bdseek(diagram), afresh(first_call))
    report(f"hand-written C, RK4, {steps} steps a second", by_hand, rivals.with_c(steps))
    for name, title in (("diffrax", "diffrax, Tsit5"), ("jaxonomy", "Jaxonomy, Dopri5")):
        if importlib.util.find_spec(name):
            report(f"{title}, rtol {RTOL[name]:g}", *afresh(with_jax, name))
    rtol = RTOL["solve_ivp"]
    report(f"NumPy and `solve_ivp`, DOP853, rtol {rtol:g}", *timed(rivals.with_solve_ivp, rtol))
    seconds, values = timed(rivals.with_pathsim, steps, short)
    report(f"PathSim, RK4, {steps} steps a second", SHORTENED * seconds, values)
    seconds, values = timed(with_bdseek, diagram, "bdsim", short, tolerance=1e-6)
    report("bdsim engine, tolerance 1e-06", SHORTENED * seconds, values)


def seconds_in_a_sweep(runs):
    with ThreadPoolExecutor(1) as one_core:
        options = {"measure": diagrams.final_error(OPTIMUM), "executor": one_core, "progress": False}
        diagrams.sweep(example, {"mu": [0.1]}, DURATION, **options)
        finish_compiling()
        grid = {"mu": np.linspace(0.1, 0.3, runs)}
        return timed(diagrams.sweep, example, grid, DURATION, **options)[0] / runs


def growth_with_duration():
    diagram, short, long = example(), 0.0, 0.0
    for _ in range(4):  # in turns and for equally long, so that both meet the same drift
        short += np.mean([timed(diagrams.simulate, diagram, DURATION)[0] for _ in range(10)])
        long += timed(diagrams.simulate, diagram, 10 * DURATION)[0]
    return long / short


def peak_memory(duration):
    tracemalloc.start()
    diagrams.simulate(example(), duration, dt=duration / 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_more_parameters():
    table("Parameters", "`gradient`", "`newton`", "`full_newton`")
    for n in (2, 10, 20):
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
        duration, cells = 1000 * 2 * np.pi / max(omega), []
        for scheme in schemes:
            times = [timed(diagrams.simulate, scheme, duration, signals=["theta"])[0] for _ in range(2)]
            cells.append(f"{times[0]:.2g} s, then {times[1]:.2g} s")
            native.stop_compilers()
        row(n, *cells)
