"""From shapes and links to a drawing: try a few plans, keep the one with the best wiring, close the gaps."""

from __future__ import annotations

import bisect
import collections
import itertools
import math

from .chains import Chain, Hints, chains_of, row_width
from .geometry import LEAD, Drawing, Link, Point, Shape, Wire, hull, walk
from .placement import TOO_WIDE, Plan, Seat, plans, rows_of, variations
from .routing import Router

# Effort is counted in nodes searched, not in seconds, so that the drawing is the same on every machine.
_EFFORT_ON_PLANS = 800_000
_EFFORT_ON_VARIATIONS = 1_200_000
_EFFORT_ON_SPARES = 500_000
_EFFORT_ON_POLISH = 4_000_000
_MOST_PLANS = 24
_OUTER_TRACKS = 1  # kept free beside a narrow drawing, for a wire that has to pass another
_SPARE_WIDTHS = (0, 3, 10)  # cells of a row to leave free; each cuts the chains in other places


def lay_out(
    shapes: list[Shape], links: list[Link], hints: Hints, spares: dict[int, Shape], width: int | None = None
) -> Drawing | None:
    """Return the best drawing found, or None if the wires are so dense that they wall each other in.

    `spares` are other shapes that some blocks may take, if that makes for better wiring. With a `width`, the
    drawing takes as many rows as it needs to come close to that many cells.
    """
    cuts: list[int | None] = [None]
    if width is not None:
        width = max(width, *(row_width([shape]) for shape in shapes))
        cuts = [width - spare for spare in _SPARE_WIDTHS]
    cuttings = [chains_of(shapes, links, hints, cut) for cut in cuts]
    cuttings = [chains for i, chains in enumerate(cuttings) if chains not in cuttings[:i]]
    count = max(1, min(_MOST_PLANS, 6000 // len(shapes) ** 2) // len(cuttings))
    ranked = [[(plan, chains) for plan in plans(shapes, links, chains, count, width)] for chains in cuttings]
    candidates = [each for peers in itertools.zip_longest(*ranked) for each in peers if each]
    for room in (1, 2):
        contest, winners = _Contest(shapes, links, room, width), cuttings[0]
        for plan, chains in candidates:
            if contest.effort < _EFFORT_ON_PLANS and contest.enter(plan):
                winners = chains
        if contest.best is not None:
            contest.vary([chain for chain in winners if chain.is_side])
            contest.substitute(spares)
            if width is None:
                return _polished(contest.best)
            # A better route may lead round the outside.
            rough = _squeezed(contest.best, is_tight=True)
            polished = _polished(contest.best, is_tight=True)
            return polished if polished.width <= max(width, rough.width) else rough
    return None


class _Contest:
    """Wires up one plan after another, and keeps the best. `room` scales the gaps between blocks."""

    def __init__(self, shapes: list[Shape], links: list[Link], room: int, width: int | None) -> None:
        self.shapes, self.links, self.room, self.width = shapes, links, room, width
        self.best: Router | None = None
        self.cost = math.inf
        self.plan: Plan = {}
        self.effort = 0
        self._tried: list[Plan] = []

    def enter(self, plan: Plan) -> bool:
        """Try a plan, and say whether it is the best so far."""
        if plan in self._tried:
            return False
        self._tried.append(plan)
        column_gaps, row_gaps = _gaps(self.links, plan, self.room)
        if self.width is not None:  # wires that find no way between the columns need one between the rows
            row_gaps = {row: 2 * gap + 1 for row, gap in row_gaps.items()}
        placed = _place(self.shapes, self.links, plan, column_gaps, row_gaps)
        if self.width is not None:
            placed = _packed(placed, plan, self.width, tracks=self.room**2)
        order = sorted(self.links, key=lambda link: _span(plan[link.source], plan[link.target]))
        router = Router(placed, order, margin=self.room * (3 + len(order) // 10))
        is_wired = router.route(order) if self.best is None else router.route(order, self.cost)
        self.effort += router.size * (len(router.wires) + 1)
        if not is_wired:
            return False
        excess = 0 if self.width is None else _squeezed(router, is_tight=True).width - self.width
        cost = router.cost + TOO_WIDE * max(0, excess)
        if has_won := cost < self.cost:
            self.best, self.cost, self.plan = router, cost, plan
        return has_won

    def substitute(self, spares: dict[int, Shape]) -> None:
        """Keep each spare shape that helps, for as long as the effort lasts."""
        end = self.effort + _EFFORT_ON_SPARES
        for block, spare in spares.items():
            shapes, self._tried = self.shapes, []
            self.shapes = [*shapes[:block], spare, *shapes[block + 1 :]]
            if self.effort > end or not self.enter(self.plan):
                self.shapes = shapes

    def vary(self, chains: list[Chain]) -> None:
        """Move one chain at a time, for as long as that helps and the effort lasts."""
        end, before = self.effort + _EFFORT_ON_VARIATIONS, None
        while self.plan != before:
            before = self.plan
            for chain in chains:
                for plan in variations(self.plan, chain, self.shapes, self.width is not None):
                    if self.effort > end or self.enter(plan):
                        break


def lay_out_on_tracks(shapes: list[Shape], links: list[Link], hints: Hints) -> Drawing:
    """Return a drawing that cannot fail, for shapes whose inputs are all stacked on the left.

    Each signal rises on a track of its own after its column, and runs along another above the diagram. It
    comes down on a third before each column that it feeds. As no track is shared, wires can only cross.
    """
    chains = [chain._replace(may_mirror=False) for chain in chains_of(shapes, links, hints)]
    (plan,) = plans(shapes, links, chains, count=1)
    sources = list(dict.fromkeys(link[:2] for link in links))
    gaps = collections.Counter(plan[block].column for block, _ in sources)
    gaps.update(plan[link.target].column - 1 for link in links)
    placed = _place(shapes, links, plan, gaps, collections.Counter())
    columns: dict[int, list[Shape]] = collections.defaultdict(list)
    for block, seat in plan.items():
        columns[seat.column].append(placed[block])
    after = {c: itertools.count(max(s.footprint.right for s in held) + 1) for c, held in columns.items()}
    before = {c: itertools.count(min(s.footprint.left for s in held) - 1, -1) for c, held in columns.items()}
    top = max(shape.footprint.top for shape in placed) + 1
    tracks = {source: (next(after[plan[source[0]].column]), top + i) for i, source in enumerate(sources)}
    entries = dict.fromkeys((link[:2], plan[link.target].column) for link in links)
    falls = {(source, column): next(before[column]) for source, column in entries}
    router = Router(placed, links, margin=len(links) + LEAD)
    for link in links:
        outlet, slot = placed[link.source].outlets[link.port], placed[link.target].arrivals[link.arrival][0]
        (rise, lane), fall = tracks[link[:2]], falls[link[:2], plan[link.target].column]
        corners = outlet[:2], (rise, outlet.y), (rise, lane), (fall, lane), (fall, slot.y), slot[:2]
        router.lay(Wire(link, tuple(walk(*corners)), slot))
    return _polished(router)


def _span(start: Seat, end: Seat) -> tuple[float, int]:
    """Rank wires for routing: short ones first, and last those that turn back, as they can go round the rest."""
    ahead, drop = (end.column - start.column) * start.facing, abs(end.row - start.row)
    return abs(ahead - 0.5) + drop + 2 * (ahead <= 0 and start.facing == end.facing), drop


def _gaps(links: list[Link], plan: Plan, room: int) -> tuple[dict[int, int], dict[int, int]]:
    """Return the spare tracks after each column and each row, from the wires that may need them."""
    upright: dict[int, int] = collections.defaultdict(int)
    level: dict[int, int] = collections.defaultdict(int)
    for link in links:
        start, end = plan[link.source], plan[link.target]
        if start.row != end.row or (end.column - start.column) * start.facing != 1:
            upright[start.column - (start.facing < 0)] += 1
            upright[end.column - (end.facing > 0)] += 1
            for row in {start.row - 1, start.row, end.row - 1, end.row}:
                level[row] += 1
    return (
        {seat.column: room - 1 + room * upright[seat.column] // 2 for seat in plan.values()},
        {seat.row: room - 1 + room * level[seat.row] // 4 for seat in plan.values()},
    )


def _place(
    shapes: list[Shape], links: list[Link], plan: Plan, column_gaps: dict[int, int], row_gaps: dict[int, int]
) -> list[Shape]:
    """Return the shapes at their seats, with this many spare tracks after each column and row."""
    lift = _lifts(shapes, links, plan)
    extents = {b: shapes[b].footprint.moved(0, lift[b], seat.facing).grown(1) for b, seat in plan.items()}
    xs = _lines([(plan[b].column, box.left, box.right) for b, box in extents.items()], column_gaps)
    ys = _lines([(plan[b].row, -box.top, -box.bottom) for b, box in extents.items()], row_gaps)
    return [
        shape.moved(xs[plan[block].column], lift[block] - ys[plan[block].row], plan[block].facing)
        for block, shape in enumerate(shapes)
    ]


def _packed(placed: list[Shape], plan: Plan, width: int, tracks: int) -> list[Shape]:
    """Push the columns together to a width, with at least this many tracks between neighbours.

    Each row closes its own gaps, so the columns may no longer line up.
    """
    whole = hull(shape.footprint for shape in placed)
    width -= 2 + _OUTER_TRACKS
    if whole.width <= width:
        return placed

    def length(blocks: list[int]) -> int:
        return sum(placed[block].footprint.width + 1 + tracks for block in blocks) - 1 - tracks

    packed = list(placed)
    rows = [[block for block in row if placed[block].kind != "terminal"] for row in rows_of(plan).values()]
    width = max(width, *map(length, rows))
    for row in rows:
        least = 0
        for position, block in enumerate(row):
            box = placed[block].footprint
            wish = round((box.left - whole.left) * (width - box.width) / max(1, whole.width - box.width))
            left = max(least, min(wish, width - length(row[position:])))
            packed[block], least = placed[block].moved(left - box.left, 0), left + box.width + 1 + tracks
    # The ports of an opened subsystem stay in its walls.
    reach = max(
        (shape.footprint.right - shape.box.left for shape in placed if shape.kind == "terminal"), default=0
    )
    for block, shape in enumerate(placed):
        if shape.kind == "terminal":
            packed[block] = shape.moved((-reach - 3 if shape.outlets else width + 4) - shape.box.left, 0)
    return packed


def _lifts(shapes: list[Shape], links: list[Link], plan: Plan) -> dict[int, int]:
    """Return how far to raise each block above its row, for the wire from its neighbour to be straight."""
    lift: dict[int, int] = {}
    for block in sorted(plan, key=lambda block: plan[block].column * plan[block].facing):
        seat = plan[block]
        feeds = [
            link
            for link in links
            if link.target == block and link.source in lift and plan[link.source][1:] == seat[1:]
        ]
        lift[block] = 0
        if feeds:
            nearest = max((link.source for link in feeds), key=lambda b: plan[b].column * seat.facing)
            bundle = [link for link in feeds if link.source == nearest]
            link = max(bundle, key=lambda link: shapes[nearest].outlets[link.port].y)
            front = [slot.y for slot in shapes[block].arrivals[link.arrival] if slot.dx]
            # The top wire of several takes a slot high enough for the rest to fit below it.
            entry = max(front[: len(bundle)])
            lift[block] = lift[nearest] + shapes[nearest].outlets[link.port].y - entry
    return lift


def _lines(extents: list[tuple[int, int, int]], gaps: dict[int, int]) -> dict[int, int]:
    """Return the coordinate of each column or row, from its number and the reach of each block in it."""
    positions, edge = {}, 0
    for line, members in itertools.groupby(sorted(extents), key=lambda extent: extent[0]):
        _, lows, highs = zip(*members, strict=True)
        positions[line] = edge - min(lows)
        # Seats may skip a line. Its tracks go to this gap.
        following = min((other for other, _, _ in extents if other > line), default=line + 1)
        edge = positions[line] + max(highs) + 1 + sum(gaps.get(i, 0) for i in range(line, following))
    return positions


def _polished(router: Router, is_tight: bool = False) -> Drawing:
    """Give each signal, then each two that cross, another try now that all the others are known."""
    signals = list({link[:2]: link for link in router.links}.values())
    tries = math.ceil(_EFFORT_ON_POLISH / router.size)
    for link in signals[::-1][:tries]:
        router.reroute([link])
    for pair in router.crossing_pairs()[: max(0, min(12, (tries - len(signals)) // 6))]:
        router.reroute(pair)
        router.reroute(pair[::-1])
    return _squeezed(router, is_tight)


def _squeezed(router: Router, is_tight: bool) -> Drawing:
    """Drop the grid lines that wires only pass through. The order of the rest, and so every clearance, stays."""
    drawing = Drawing(router.shapes, [router.wires[link] for link in sorted(router.links)])
    xs: set[int] = set()
    ys: set[int] = set()
    for shape in drawing.shapes:
        box = shape.footprint
        xs.update(range(box.left - 1, box.right + (1 if is_tight else 2)))
        ys.update(range(box.bottom - 1, box.top + 1))
    for wire in drawing.wires:
        for (x, y), (next_x, _) in itertools.pairwise(wire.points):
            if x == next_x:
                xs.add(x)
            else:
                ys.update((y - 1, y))
    columns, rows = sorted(xs), sorted(ys)

    def squeeze(x: int, y: int) -> Point:
        return bisect.bisect_left(columns, x), bisect.bisect_left(rows, y)

    def shift(x: int, y: int) -> Point:
        return squeeze(x, y)[0] - x, squeeze(x, y)[1] - y

    wires = [
        Wire(link, tuple(dict.fromkeys(itertools.starmap(squeeze, points))), slot.moved(*shift(*slot[:2])))
        for link, points, slot in drawing.wires
    ]
    return Drawing([shape.moved(*shift(*shape.box[:2])) for shape in drawing.shapes], wires)
