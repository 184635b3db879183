"""Counts the errors of `simulate` on random diagrams whose jumps all fall on the ticks of one grid.

    python tests/benchmarks/random_diagrams_on_ticks.py [FIRST [COUNT [ENGINE]]]

They hold steps, waves and logs, delays of whole samples, and chains of digital, clocked and hybrid blocks. The
reference counts time in whole numbers, so rounding cannot pick a side for it. It shares no code with bdseek.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from bdseek import blocks, diagrams

SOURCES = ["step", "square", "log", "stairs", "test"]
DIGITAL = ["sample", "filter", "area"]
MEMORIES = ["unit_delay", "sampled", "zoh", "dead_time"]
HYBRID = ["relay", "count"]
UNITS = [0.1, 0.3, 0.07, 1 / 3, 1e-4, 0.7, 36.6, np.pi]
"""Seconds between the grid's points."""
POINTS = 40


class Node(NamedTuple):
    """Its inputs are the nodes a and b. `every` and `offset` count points of the grid."""

    kind: str
    a: int
    b: int
    every: int
    offset: int


class Sampled(blocks.Sampled):
    def update(self, t, x, u):
        return u


class Count(blocks.Hybrid):
    def guard(self, t, x, u):
        return u - 0.6

    def jump(self, t, x, u):
        return x + 1


def design(seed):
    """Return the nodes, and the grid's spacing."""
    random = np.random.default_rng([2, seed])
    kinds = [*random.choice(SOURCES, 2), *random.choice([*DIGITAL, *MEMORIES, *HYBRID, "sum", "sum"], 8)]
    nodes, is_jumpy = [], []
    for place, kind in enumerate(kinds):
        a, b = max(place - 1, 0), random.integers(max(place, 1))
        if kind in MEMORIES and random.random() < 0.3:
            a = random.integers(len(kinds))  # feedback
        # A sum of a hybrid block and its own cause passes through a value on the way, which a guard would see.
        if kind in HYBRID and kinds[a] == "sum" and is_jumpy[a]:
            a = 0
        is_jumpy.append(kind in HYBRID or (kind == "sum" and (is_jumpy[a] or is_jumpy[b])))
        nodes.append(Node(str(kind), *map(int, (a, b, random.integers(1, 4), random.integers(3)))))
    return nodes, float(random.choice(UNITS))


def logged(row):
    return (7 * row) % 5 - 2.0


def add_node(d, name, node, unit):
    """Add a node's blocks, the last under its name. Return the ports that take its inputs."""
    # As a user would type them, and as a program would compute them.
    period, offset = float(f"{node.every * unit:.15g}"), node.offset * unit
    rows = np.arange(POINTS + 2)
    match node.kind:
        case "step":
            d.STEP(3 * period, on=2, name=name)
        case "square":
            d.WAVEFORM("square", freq=0.5 / period, name=name)
        case "log":
            d.add(
                name,
                blocks.Recorded([float(f"{row * period:.15g}") for row in rows], logged(rows), method="hold"),
            )
        case "stairs" | "test":
            stairs, test = lambda t: np.floor(t / period) % 3, lambda t: 1.0 * (t > 5 * period)
            d.connect(d.TIME(), d.FUNCTION(stairs if node.kind == "stairs" else test, name=name))
        case "sum":
            d.SUM("+-", name=name)
            return [f"{name}.0", f"{name}.1"]
        case "zoh":
            d.ZOH(d.clock(period), x0=0, name=name)
        case "area":
            d.INTEGRATOR(0.0, gain=0.25 / unit, name=f"{name}_in")
            d.add(name, blocks.SampleHold(period, offset=offset))
            d.connect(f"{name}_in", name)
            return [f"{name}_in"]
        case kind:
            make = {
                "sample": lambda: blocks.SampleHold(period, offset=offset),
                "filter": lambda: blocks.DiscreteSystem(([1, 0], [1, -0.5]), period, offset=offset),
                "unit_delay": lambda: blocks.UnitDelay(period, offset=offset),
                "sampled": lambda: Sampled(period=period),
                "dead_time": lambda: blocks.DeadTime(period, start=0),
                "relay": lambda: blocks.Relay(0.6, 0.3),
                "count": Count,
            }
            d.add(name, make[kind]())
    return [] if node.kind in SOURCES else [name]


def reference(nodes):
    """Return each node's output from each point of the grid until the next."""
    y, x = np.zeros((POINTS + 1, len(nodes))), np.zeros(len(nodes))
    for k in range(POINTS + 1):
        now, before = y[k], y[k - 1].copy() if k else np.zeros(len(nodes))
        ticking = [k >= node.offset and (k - node.offset) % node.every == 0 for node in nodes]
        for i, (kind, a, b, every, _) in enumerate(nodes):
            x[i] += 0.25 * before[a] * (kind == "area")
            now[i] = {
                "step": 2 * (k >= 3 * every),
                "square": 1 - 2 * (k // every % 2),
                "log": logged(k // every),
                "stairs": k // every % 3,
                "test": k >= 5 * every,
                "sum": now[a] - now[b],
                "sample": now[a] if ticking[i] else before[i],
                "filter": now[a] + 0.5 * before[i] if ticking[i] else before[i],
                "area": x[i] if ticking[i] else before[i],
                "unit_delay": x[i] if ticking[i] else before[i],
                "sampled": before[a] if k % every == 0 else before[i],
                "zoh": before[a] if k % every == 0 else before[i],
                "dead_time": y[k - every, a] if k >= every else 0,
                "relay": now[a] >= 0.6 or (before[i] and now[a] > 0.3),
                "count": before[i] + ((k > 0 or nodes[a].kind in HYBRID) and before[a] < 0.6 <= now[a]),
            }[kind]
        for i, node in enumerate(nodes):
            if node.kind == "unit_delay" and ticking[i]:
                x[i] = now[node.a]
    return y


def verdict(seed, engine="auto"):
    """Return "right", "warned", "refused" or "wrong"."""
    nodes, unit = design(seed)
    d, names = diagrams.Diagram(), [f"n{i}" for i in range(len(nodes))]
    order = np.random.default_rng(seed).permutation(len(nodes))
    ports = {i: add_node(d, names[i], nodes[i], unit) for i in order}
    for i, own in ports.items():
        for port, source in zip(own, nodes[i][1:3], strict=False):
            d.connect(names[source], port)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = diagrams.simulate(d, (POINTS + 0.5) * unit, dt=unit / 2, signals=names, engine=engine)
        except diagrams.SimulationError:
            return "refused"
    found, expected = np.column_stack([result[name] for name in names]), reference(nodes)
    # A row on the grid shows a clocked block as it was before, and so its readers too.
    is_clocked = any(node.kind in ("sampled", "zoh") for node in nodes)
    for rows in (found[1::2], *[found[::2]] * (not is_clocked)):
        if not np.allclose(rows, expected, rtol=1e-7, atol=1e-7):
            return "wrong"
    return "warned" if caught else "right"


if __name__ == "__main__":
    from random_diagrams import main

    main(*sys.argv[1:], verdict=verdict)
