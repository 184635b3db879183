"""The paper's Newton example on both engines and on their rivals, at matched accuracy."""

import importlib.util
import tracemalloc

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
    """Return the times of a first and of a repeat call, and the values at whole seconds."""
    build = getattr(importlib.import_module("engine_jax"), f"with_{name}")
    building, run = timed(build, RTOL[name])
    first, (repeat, (times, values)) = building + timed(run)[0], timed(run, repeats=3)
    times, distinct = np.unique(times, return_index=True)
    return first, repeat, make_interp_spline(times, values[distinct], 7)(np.arange(DURATION + 1))


def against_rivals():
    reference, diagram = rivals.with_c(10_000), example()

    def error(values):
        return np.abs(values - reference[: len(values)]).max()

    def report(title, seconds, values, first=None):
        row(
            title,
            f"{first or seconds:.3g} s",
            f"{seconds:.3g} s" if first else "the same",
            f"{error(values):.1e}",
        )

    ours = with_bdseek(diagram)
    steps = next(count for count in range(200, 1000, 10) if error(rivals.with_c(count)) <= error(ours))
    finish_compiling()
    # In turns, because a shared machine's speed drifts.
    without, compiling = np.median(
        [(afresh(first_call, CC=""), afresh(first_call)) for _ in range(5)], axis=0
    )
    pairs = [(timed(with_bdseek, diagram)[0], timed(rivals.with_c, steps)[0]) for _ in range(30)]
    repeat, by_hand = np.median(pairs, axis=0)
    table("600 s of the Newton example", "First call", "Repeat call", "Error")
    report("compiled engine", repeat, ours, compiling)
    report("compiled engine, no C compiler", without, ours)
    report(f"hand-written C, RK4, {steps} steps a second", by_hand, rivals.with_c(steps))
    for name, title in (("diffrax", "diffrax, Tsit5"), ("jaxonomy", "Jaxonomy, Dopri5")):
        if importlib.util.find_spec(name):
            first, again, values = afresh(with_jax, name)
            report(f"{title}, rtol {RTOL[name]:g}", again, values, first)
    scipy, values = timed(rivals.with_solve_ivp, RTOL["solve_ivp"])
    report(f"NumPy and `solve_ivp`, DOP853, rtol {RTOL['solve_ivp']:g}", scipy, values)
    seconds, values = timed(rivals.with_pathsim, steps, DURATION // SHORTENED)
    report(f"PathSim, RK4, {steps} steps a second", SHORTENED * seconds, values)
    seconds, values = timed(with_bdseek, diagram, "bdsim", DURATION // SHORTENED, tolerance=1e-6)
    report("bdsim engine, tolerance 1e-06", SHORTENED * seconds, values)

    table("Ratio", "Measured", "Aim")
    row("First call with a C compiler, to without", f"{compiling / without:.2f}", "≤ 1")
    row("Repeat call to hand-written C", f"{repeat / by_hand:.2f}", "≤ 1.3")
    row("bdsim engine to first call, no C compiler", f"{SHORTENED * seconds / without:.0f}", "≥ 200")
    row("`solve_ivp` to first call, no C compiler", f"{scipy / without:.0f}", "≥ 30")
    row("One of a sweep's 100 runs to hand-written C", f"{seconds_in_a_sweep(100) / by_hand:.2f}", "≤ 1.5")
    row("Time, for ten times the duration", f"{growth_with_duration():.1f}", "≤ 11")
    row(
        "Memory, for ten times the duration at 1,001 rows", f"{peak_memory(6000) / peak_memory(600):.2f}", "1"
    )


def seconds_in_a_sweep(runs):
    options = {"measure": diagrams.final_error(OPTIMUM), "progress": False}
    diagrams.sweep(example, {"mu": [0.1]}, DURATION, **options)
    finish_compiling()
    return timed(diagrams.sweep, example, {"mu": np.linspace(0.1, 0.3, runs)}, DURATION, **options)[0] / runs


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
