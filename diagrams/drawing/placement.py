"""Giving each block a column and a row. A rough estimate of the wiring picks a few plans for the router."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx

from .chains import Hints, chains_of
from .geometry import Link, Shape

# Costs, in cells of wire.
_COLUMN, _ROW, _BEND, _CROSSING, _MIRRORED, _NEW_LINE = 10, 8, 4, 20, 2, 3


class Seat(NamedTuple):
    """A block's column, its row counted downwards, and 1 if it faces right or -1 if left."""

    column: int
    row: int
    facing: int


Plan = dict[int, Seat]
_Stroke = tuple[tuple[int, int], complex, complex]
"""The signal of a wire, and the ends of a straight line that stands for it."""


class _Partial(NamedTuple):
    cost: float
    plan: Plan
    strokes: list[_Stroke]


def plans(shapes: list[Shape], links: list[Link], hints: Hints, count: int) -> list[Plan]:
    """Return up to `count` plans, the most promising first, by a beam search that adds a chain at a time."""
    flow = nx.DiGraph()
    flow.add_nodes_from(range(len(shapes)))
    flow.add_edges_from((link.source, link.target) for link in links)
    looped = {block for loop in nx.strongly_connected_components(flow) if len(loop) > 1 for block in loop}
    beam = [_Partial(0.0, {}, [])]
    for chain in chains_of(flow, hints):
        seated = beam[0].plan.keys() | chain
        wires = [
            link
            for link in links
            if (link.source in chain or link.target in chain) and {link.source, link.target} <= seated
        ]
        ties = [link for link in wires if not (link.source in chain and link.target in chain)]
        # Only what lies in a loop, or serves one, may run from right to left.
        may_mirror = all(shapes[block].kind not in ("frame", "terminal") for block in chain) and any(
            link.source in looped or link.target in looped for link in ties
        )
        options = [
            _with_crossings(partial, seats, cost, wires)
            for partial in beam
            for cost, seats in heapq.nsmallest(
                10, _seatings(partial.plan, chain, ties, shapes, may_mirror), key=lambda option: option[0]
            )
        ]
        beam = heapq.nsmallest(count, options, key=lambda partial: partial.cost)
    return [_with_terminals_outermost(partial.plan, shapes) for partial in beam]


def _seatings(
    plan: Plan, chain: list[int], ties: list[Link], shapes: list[Shape], may_mirror: bool
) -> Iterator[tuple[float, Plan]]:
    """Yield the free places for a chain near the blocks that it is tied to, each with its cost."""
    rows = sorted({seat.row for seat in plan.values()})
    if not ties:
        yield 0.0, {block: Seat(i, rows[-1] + 1 if rows else 0, 1) for i, block in enumerate(chain)}
        return
    taken = {seat[:2] for seat in plan.values()}
    columns = {column for column, _ in taken}
    near = [plan[link.target if link.source in chain else link.source].column for link in ties]
    is_side_open = {link.target: len(shapes[link.target].arrivals[link.arrival]) > 1 for link in ties}
    # Above and below are alike until something is there. Textbooks put the feedback below.
    for row in range(rows[-1] + 1, rows[0] - 1 - (len(rows) > 1), -1):
        for left in range(min(near) - len(chain) - 1, max(near) + 3):
            span = range(left, left + len(chain))
            if any((column, row) in taken for column in span):
                continue
            sprawl = _NEW_LINE * ((row not in rows) + sum(column not in columns for column in span))
            for facing in (1, -1) if may_mirror else (1,):
                seats = {block: Seat(c, row, facing) for block, c in zip(chain, span[::facing], strict=True)}
                cost = sprawl + _MIRRORED * (facing < 0)
                for link in ties:
                    start = seats.get(link.source) or plan[link.source]
                    end = seats.get(link.target) or plan[link.target]
                    cost += _wire_cost(start, end, is_side_open[link.target], taken)
                yield cost, seats


def _wire_cost(start: Seat, end: Seat, is_side_open: bool, taken: set[tuple[int, int]]) -> int:
    """Estimate the length and bends of a wire that enters a block from the front, or from above or below."""
    ahead = (end.column - start.column) * start.facing
    drop = abs(end.row - start.row)
    between = range(min(start.column, end.column) + 1, max(start.column, end.column))
    is_clear = ahead > 0 and not any((column, start.row) in taken for column in between)
    run = _COLUMN * abs(2 * (end.column - start.column) - start.facing - end.facing) // 2
    if start.facing != end.facing:
        bends = 2 if drop else 4
    else:
        bends = 4 if ahead <= 0 or not (drop or is_clear) else 2 if drop else 0
    cost = run + _BEND * bends + _ROW * (drop or bends > 0)
    if is_side_open and drop:
        cost += 3 * _BEND * ((end.column - end.facing, end.row) in taken)  # the front is spoken for
        run = _COLUMN * abs(2 * ahead - 1) // 2
        return min(cost, run + _BEND * (1 if is_clear else 3) + _ROW * drop - _ROW // 4)
    return cost


def _with_crossings(partial: _Partial, seats: Plan, cost: float, wires: list[Link]) -> _Partial:
    plan, strokes = partial.plan | seats, list(partial.strokes)
    for link in wires:
        start, end = plan[link.source], plan[link.target]
        if start.row == end.row and (end.column - start.column) * start.facing != 1:
            continue  # it will go round, on whichever side is free
        offset = 0.4 * start.facing * (start.row != end.row)
        signal, a, b = link[:2], complex(start.column + offset, start.row), complex(end.column, end.row)
        for other, c, d in strokes:
            if other != signal and _separates(a, b, c, d) and _separates(c, d, a, b):
                cost += _CROSSING
        strokes.append((signal, a, b))
    return _Partial(partial.cost + cost, plan, strokes)


def _separates(a: complex, b: complex, c: complex, d: complex) -> bool:
    """Say whether c and d lie on opposite sides of the line through a and b."""
    normal = (b - a).conjugate()
    return (normal * (c - a)).imag * (normal * (d - a)).imag < -1e-9


def _with_terminals_outermost(plan: Plan, shapes: list[Shape]) -> Plan:
    """Move the ports of an opened subsystem to columns of their own, where its frame will run."""
    result = {block: seat for block, seat in plan.items() if shapes[block].kind != "terminal"}
    columns = [seat.column for seat in result.values()] or [0]
    for block in sorted(plan.keys() - result.keys()):
        seat = Seat(min(columns) - 1 if shapes[block].outlets else max(columns) + 1, plan[block].row, 1)
        while seat in result.values():
            seat = seat._replace(row=seat.row + 1)
        result[block] = seat
    return result
