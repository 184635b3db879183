"""Counts the silent errors of `simulate` on random diagrams with switches, pulses, clocks, delays and events.

    python tests/benchmarks/random_diagrams.py [FIRST [COUNT [ENGINE]]]

Each run is compared with Euler's method in random_diagrams.c. Ten seeds in a row share a wiring and differ in their
numbers. A run lasts from 0.1 s to a day, and its rates scale with that.
"""

import collections
import ctypes
import functools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from bdseek import blocks, diagrams

MEMORIES = ["lag", "area", "limited", "enabled", "firing", "hold", "delay"]
SOURCES = ["pulses", "square", "peaks", "bell", "log"]
LAWS = ["clip", "maximum", "relay", "window", "stairs", "modulo", "table", "sum", "product"]
KINDS = MEMORIES + SOURCES + LAWS
SAMPLES = 20
ALLOWED = 1e-3
"""Of a state's greatest size, or of 1 if that is less."""
STEPS = [40_000, 400_000, 4_000_000, 20_000_000]
"""The reference is refined until it agrees."""

KNOTS = np.add.outer([0.2, 0.5, 0.8], [-0.004, 0, 0.004]).ravel()
SPIKES = np.tile([0.0, 1, 0], 3)


def design(seed):
    """Return each node's kind and two inputs, its three numbers, and the duration."""
    random = np.random.default_rng([0, seed // 10])
    kinds = list(random.choice(SOURCES, 2))
    for _ in range(3):
        kinds += [random.choice(MEMORIES, p=[0.25, 0.1, 0.15, 0.12, 0.15, 0.2, 0.03]), random.choice(LAWS)]
    kinds.append("area")
    nodes = [[KINDS.index(kind), 0, 0] for kind in kinds]
    for place in range(2, len(kinds)):
        nodes[place][1:] = place - 1, random.integers(place)
        if kinds[place] in MEMORIES[:-2] and place < len(kinds) - 1 and random.random() < 0.2:
            nodes[place][1] = random.integers(place, len(kinds))  # feedback
    random = np.random.default_rng([1, seed])
    numbers = random.uniform([0.3, 0.3, 0], 1, (len(kinds), 3))
    return np.array(nodes, dtype=np.intc), numbers, 10 ** random.uniform(-1, 5)


def function_for(kind, p, q, r, duration):
    return {
        "pulses": lambda t: np.where((t / (0.3 * p * duration) + r) % 1 < 0.03 * q, 20.0, 0.0),
        "peaks": lambda t: 20.0 * (np.sin(30 * p * t / duration + r) > 1 - 0.005 * q),
        "bell": lambda t: 100 * np.exp(-(((t / duration - 0.9 * p) / (0.003 * q)) ** 2)),
        "log": lambda t: 50 * np.interp(p * t / duration + 0.1 * r, KNOTS, SPIKES),
        "maximum": lambda a, b: np.maximum(a, p * b),
        "relay": lambda a: np.where(a > r, -p, q),
        "window": lambda a: 10.0 * (abs(a - r) < 0.02 * p),
        "stairs": lambda a: p * np.floor(a / p + r),
        "modulo": lambda a: (a + r) % p,
        "table": lambda a: 20 * np.interp(p * a + 0.1 * r, KNOTS, SPIKES),
        "sum": lambda a, b: a - p * b,
        "product": lambda a, b: np.tanh(a) * b,
    }[kind]


def add_node(d, kind, p, q, r, duration):
    """Add a node. Return the block that gives its output, and the ports that take its inputs."""
    match kind:
        case "lag":
            rate = 20 * p / duration
            block = d.LTI_SS(np.array([[-rate]]), np.array([[rate]]), np.array([[1.0]]), x0=[r])
        case "area":
            block = d.INTEGRATOR(r, gain=p / duration)
        case "limited":
            block = d.INTEGRATOR(r, gain=5 * p / duration, min=r - 0.3 * q, max=r + 0.3 * q)
        case "enabled":
            block = d.INTEGRATOR(r, gain=5 * p / duration, enable=True)
            d.connect(test := d.FUNCTION(lambda b: b - (q - 0.5)), block[1])
            return block, [block[0], test]
        case "firing":
            block = d.INTEGRATOR(r, gain=5 * p / duration)
            d.connect(drive := d.FUNCTION(lambda a: 1 + np.tanh(a)), block)
            d.connect(block, level := d.FUNCTION(lambda x: x - r - q))
            d.connect(level, d.EVENT("^", lambda event, states: states[block].fill(r)))
            return block, [drive]
        case "hold":
            block = d.ZOH(d.clock(0.1 * p * duration), x0=r)
        case "delay":
            block = blocks.DeadTime(0.3 * p * duration, start=r, bd=d)
        case "square":
            block = d.WAVEFORM("square", freq=6 * p / duration, phase=r, duty=0.8 * q)
        case "clip":
            block = d.CLIP(-p, q)
        case _:
            function = function_for(kind, p, q, r, duration)
            block = d.FUNCTION(function, nin=function.__code__.co_argcount)
            if kind in SOURCES:
                d.connect(d.TIME(), block)
                return block, []
    return block, [block[port] for port in range(block.nin)]


def diagram_for(nodes, numbers, duration):
    """Return the diagram, and the name of each node's output."""
    d = diagrams.Diagram()
    added = [
        add_node(d, KINDS[kind], *row, duration)
        for kind, row in zip(nodes[:, 0], numbers.tolist(), strict=True)
    ]
    for (_, ports), sources in zip(added, nodes[:, 1:], strict=True):
        for port, source in zip(ports, sources, strict=False):
            d.connect(added[source][0], port)
    return d, [block.name for block, _ in added]


@functools.cache
def reference_solver():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), f"{folder}/reference.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        solve = ctypes.CDLL(library).solve
    array = np.ctypeslib.ndpointer(flags="C")
    solve.argtypes = [ctypes.c_int, array, array, ctypes.c_long, ctypes.c_long, array]
    return solve


def reference(nodes, numbers, steps):
    rows = np.empty((SAMPLES + 1, len(nodes)))
    reference_solver()(len(nodes), nodes, numbers, steps, SAMPLES, rows)
    return rows


def verdict(seed, engine="auto"):
    """Return "right", "warned" (right or not), "refused", "undecided" (the reference has not converged) or "wrong"."""
    nodes, numbers, duration = design(seed)
    diagram, names = diagram_for(nodes, numbers, duration)
    states = np.flatnonzero(nodes[:, 0] < MEMORIES.index("delay"))
    signals = [names[place] for place in states]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = diagrams.simulate(
                diagram, duration, dt=duration / SAMPLES, signals=signals, engine=engine
            )
        except diagrams.SimulationError:
            return "refused"
    if caught:
        return "warned"
    found, errors = np.column_stack([result[name] for name in signals])[1:], []
    for steps in STEPS:
        expected = reference(nodes, numbers, steps)[1:, states]
        errors.append((found - expected) / np.maximum(np.abs(expected).max(axis=0), 1))
        if np.abs(errors[-1]).max() < ALLOWED:
            return "right"
    return "wrong" if np.abs(errors[-1] - errors[-2]).max() < 0.5 * np.abs(errors[-1]).max() else "undecided"


def main(first="0", count="10000", engine="auto", verdict=verdict):
    counts = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        counts[outcome := verdict(seed, engine)] += 1
        if outcome != "right":
            print(seed, outcome, flush=True)
        if counts.total() % 100 == 0 or counts.total() == int(count):
            print(f"up to seed {seed}: {dict(counts)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
