"""Moves the blocks of a subsystem up into the diagram that holds it, with their labels and roles."""

from __future__ import annotations

from typing import Any

from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.named import Tap
from .roles import declared_in


def dissolve(level: Any, outer: Any) -> None:
    """Put the blocks of the subsystem `outer` in its place, under their full names."""
    inner, prefix, walls = outer.subsystem, f"{outer.name}/", (outer, outer.inport, outer.outport)
    drivers = {end: start for start, end in (*adapter.links(level), *adapter.links(inner))}

    def origin(port: PortOf | None) -> PortOf | None:
        for _ in range(len(drivers) + 1):  # bare wires may run in a circle
            if port is None or port[0] not in walls:
                return port
            port = drivers.get((outer.outport if port[0] is outer else outer, port[1]))
        return None

    ports = enumerate(adapter.port_names(outer, "output"))
    names = {f"{outer.name}.{name}" if i else outer.name: Tap(outer.name, "output", i) for i, name in ports}
    taps = [
        (stem + name, each.blocknames[tap.block], tap)
        for each, stem, signals in ((level, "", names | level.signals), (inner, prefix, inner.signals))
        for name, tap in signals.items()
        if tap.block in each.blocknames
    ]
    members = {block: adapter.name_of(block) for block in inner.blocklist if block not in walls}
    level.delete_block(outer)
    for block, name in members.items():
        adapter.rename(block, prefix + name)
        level.add_block(block)
    level.wirelist.clear()
    for end, start in drivers.items():
        if end[0] not in walls and (source := origin(start)):
            level.link(source, end)

    level.signals = {}
    for name, block, tap in taps:
        if block not in walls:
            level.signals[name] = tap._replace(block=block.name)
        elif source := origin((block, tap.port) if tap.side == "output" else drivers.get((block, tap.port))):
            level.signals[name] = Tap(adapter.name_of(source[0]), "output", source[1], tap.ndim)

    above, below = declared_in(level), declared_in(inner)
    sides = {prefix + name: side for name, side in below.sides.items()}
    level.parameter_names = level.parameter_names or inner.parameter_names
    level._declared = below.but(
        **{key: value for key, value in vars(above).items() if value is not None}
        | {
            "sides": {**above.sides, **sides},
            "conditions": {**above.conditions, **{prefix + name: h for name, h in below.conditions.items()}},
            "absent": above.absent | below.absent,
            "delivery": above.delivery or (below.delivery and prefix + below.delivery),
            "delay": max(above.delay, below.delay),
        }
    )
