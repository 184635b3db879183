"""Plants that hold data of real size: first calls against the bdsim engine, and growth with the data."""

import math

import numpy as np
from engine_timing import afresh, peak_megabytes, row, table, timed

from bdseek import blocks, diagrams

DURATION = 20
OPTIMUM = np.array([2.0, 4.0])


def bowl(theta):
    return np.sum((theta - OPTIMUM) ** 2)


def logged_load(rows):
    times = np.linspace(0, DURATION, rows)
    load = 0.3 * np.sin(times / 7) + 0.01 * np.random.default_rng(0).normal(size=rows)
    return blocks.TimeVaryingMap(lambda t, theta: bowl(theta - np.interp(t, times, load)))


def lookup_table(values):
    axis = np.linspace(0, 6, round(math.sqrt(values)))
    return blocks.LookupTable([axis, axis], np.add.outer(*((axis - best) ** 2 for best in OPTIMUM)))


def linear_plant(states):
    """A sensor with a dense state matrix, poles from -40 to -120 rad/s and unit gain."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(states, states)))[0]
    a, ones = turn * -np.linspace(40, 120, states) @ turn.T, np.ones((states, 1))
    return diagrams.series(bowl, blocks.LinearSystem((a, -a @ ones, ones.T / states, [[0.0]])))


def neural_surrogate(width):
    random = np.random.default_rng(0)
    first, last = random.normal(size=(width, 2)) / 4, random.normal(size=width) / width
    hidden = random.normal(size=(width, width)) / math.sqrt(width)
    return lambda theta: bowl(theta) + last @ np.tanh(hidden @ np.tanh(first @ theta))


def seeker(plant, size):
    return diagrams.gradient(plant(size), theta0=[2.5, 3], omega=[20, 30], alpha=0.1, mu=0.2)


def theta(diagram, engine):
    return diagrams.simulate(diagram, DURATION, engine=engine, progress=False)["theta"]


def both_engines(plant, size):
    diagram = seeker(plant, size)
    (fast, ours), (slow, reference) = (timed(theta, diagram, engine) for engine in ("compiled", "bdsim"))
    return fast, slow, np.abs(ours - reference).max()


def cost_of(plant, size):
    """Return the time and the memory of building a diagram and running it."""
    bare = peak_megabytes()
    return timed(lambda: theta(seeker(plant, size), "compiled"))[0], peak_megabytes() - bare


def against_bdsim():
    table("Plant", "First call", "bdsim engine", "Times faster", "Largest gap in θ")
    for title, plant, size in [
        ("`np.interp` in a log of 1,000 rows", logged_load, 1000),
        ("`LookupTable`, 200 × 200", lookup_table, 200**2),
        ("`LinearSystem`, 200 states", linear_plant, 200),
        ("neural surrogate, a 160 × 160 layer", neural_surrogate, 160),
    ]:
        fast, slow, gap = afresh(both_engines, plant, size)
        row(title, f"{fast:.2g} s", f"{slow:.3g} s", f"{slow / fast:.1f}", f"{gap:.0e}")


def with_ten_times_the_data():
    table("Plant", "Time", "Memory added", "Time, to a tenth of the data", "Memory, likewise")
    for title, plant, size, tenth in [
        ("a log of 100,000 rows", logged_load, 100_000, 10_000),
        ("a 1,000 × 1,000 table", lookup_table, 1_000_000, 100_000),
        ("500 states, against 158", linear_plant, 500, 158),
    ]:
        large, small = (np.array(afresh(cost_of, plant, count)) for count in (size, tenth))
        row(title, f"{large[0]:.2g} s", f"{large[1]:.0f} MB", *(f"{ratio:.1f}" for ratio in large / small))


def wide_run():
    plant, bare = blocks.QuadraticMap(np.eye(10), np.zeros(10)), peak_megabytes()
    scheme = diagrams.full_newton(plant, theta0=np.full(10, 0.1), max_rate=1.5, rate=0.01)
    seconds, result = timed(diagrams.simulate, scheme, 600, progress=False)
    added = peak_megabytes() - bare
    assert all(np.isfinite(result[name].sum()) for name in result)
    return seconds, sum(result[name].nbytes for name in result) / 2**20, added, peak_megabytes() - bare


def memory_of_a_wide_run():
    table("600 s of", "Time", "Its signals", "Memory added", "After reading each signal in turn")
    seconds, *megabytes = afresh(wide_run)
    row("`full_newton`, 10 parameters", f"{seconds:.3g} s", *(f"{size:.0f} MB" for size in megabytes))
