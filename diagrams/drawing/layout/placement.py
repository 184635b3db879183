"""Giving each block a column and a row. A rough estimate of the wiring picks a few plans for the router."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from .chains import Chain, row_width
from .geometry import Link, Shape

# Costs, in cells of wire.
_COLUMN, _ROW, _BEND, _CROSSING, _MIRRORED, _NEW_ROW, _NEW_COLUMN = 10, 8, 24, 70, 2, 3, 20
TOO_WIDE = 300  # for each cell beyond the width that was asked for; more than any detour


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


def plans(
    shapes: list[Shape], links: list[Link], chains: list[Chain], count: int, width: int | None = None
) -> list[Plan]:
    """Return up to `count` plans, the most promising first, by a beam search that adds a chain at a time."""
    beam = [_Partial(0.0, {}, [])]
    for chain, _, may_mirror in chains:
        seated = beam[0].plan.keys() | chain
        wires = [
            link
            for link in links
            if (link.source in chain or link.target in chain) and {link.source, link.target} <= seated
        ]
        ties = [link for link in wires if not (link.source in chain and link.target in chain)]
        options = [
            _with_crossings(partial, seats, cost, wires, shapes)
            for partial in beam
            for cost, seats in heapq.nsmallest(
                10,
                _within(
                    width, partial.plan, _seatings(partial.plan, chain, ties, shapes, may_mirror), shapes
                ),
                key=lambda option: option[0],
            )
        ]
        beam = heapq.nsmallest(count, options, key=lambda partial: partial.cost)
    return [_with_terminals_outermost(partial.plan, shapes) for partial in beam]


def variations(plan: Plan, chain: Chain, shapes: list[Shape], new_rows: bool) -> Iterator[Plan]:
    """Yield the plans that differ by one move of a chain: along its row, to another row, or turned round.

    With `new_rows`, it may also get a row of its own between two others.
    """
    others = {block: seat for block, seat in plan.items() if block not in chain.blocks}
    taken, rows = {seat[:2] for seat in others.values()}, [seat.row for seat in others.values()]
    seats = [plan[block] for block in chain.blocks]
    row = seats[0].row
    moves = [[seat._replace(column=seat.column + step) for seat in seats] for step in (1, -1)]
    for other in dict.fromkeys([max(rows) + 1, min(rows) - 1, -row, row - 1, row + 1]):
        moves.append([seat._replace(row=other) for seat in seats])
    if chain.may_mirror:
        moves.append([seat._replace(facing=-seat.facing) for seat in reversed(seats)])
    for move in moves:
        if move != seats and taken.isdisjoint(seat[:2] for seat in move):
            yield _with_terminals_outermost(others | dict(zip(chain.blocks, move, strict=True)), shapes)
    for gap in sorted(set(rows))[1:] if new_rows else ():
        parted = {block: seat._replace(row=seat.row + (seat.row >= gap)) for block, seat in others.items()}
        between = {block: plan[block]._replace(row=gap) for block in chain.blocks}
        yield _with_terminals_outermost(parted | between, shapes)


def _within(
    width: int | None, plan: Plan, seatings: Iterator[tuple[float, Plan]], shapes: list[Shape]
) -> Iterator[tuple[float, Plan]]:
    """Leave out the seatings that would make a row too wide, and charge more for columns."""
    rows = rows_of(plan)
    used = {row: row_width(shapes[block] for block in blocks) for row, blocks in rows.items()}
    columns = {seat.column for seat in plan.values()}
    for cost, seats in seatings:
        row = next(iter(seats.values())).row
        if width is None:
            yield cost, seats
        elif row not in used or used[row] + row_width(shapes[block] for block in seats) <= width:
            yield cost + _CROSSING * len({seat.column for seat in seats.values()} - columns), seats


def rows_of(plan: Plan) -> dict[int, list[int]]:
    """Return the blocks of each row, from left to right."""
    rows: dict[int, list[int]] = {}
    for block in sorted(plan, key=plan.__getitem__):
        rows.setdefault(plan[block].row, []).append(block)
    return rows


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
            sprawl = _NEW_ROW * (row not in rows) + _NEW_COLUMN * len(set(span) - columns)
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


def _with_crossings(
    partial: _Partial, seats: Plan, cost: float, wires: list[Link], shapes: list[Shape]
) -> _Partial:
    """Add a chain to a plan, and charge for the crossings of its wires, each taken to have one bend at most."""
    plan, strokes = partial.plan | seats, list(partial.strokes)
    for link in wires:
        start, end = plan[link.source], plan[link.target]
        outwards = (start.row > end.row) - (start.row < end.row)
        if not outwards and (end.column - start.column) * start.facing != 1:
            continue  # it will go round, on whichever side is free
        level = start.row + 0.2 * outwards
        column = (
            end.column
            if len(shapes[link.target].arrivals[link.arrival]) > 1
            else end.column - 0.4 * end.facing
        )
        corners = [complex(start.column, level), complex(column, level), complex(column, end.row)]
        for a, b in itertools.pairwise(corners if outwards else [complex(*start[:2]), complex(*end[:2])]):
            for signal, c, d in strokes:
                if signal != link[:2] and _separates(a, b, c, d) and _separates(c, d, a, b):
                    cost += _CROSSING
                elif outwards and b == d and a.real == c.real and (c.imag - d.imag) * outwards > 0:
                    cost += _CROSSING if shapes[link.target].kind == "circle" else _BEND  # a shared side
            strokes.append((link[:2], a, b))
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
