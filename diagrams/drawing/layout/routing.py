"""Orthogonal wires on a grid, by shortest paths.

Each grid point has two nodes, one for horizontal and one for vertical travel, and a bend steps from one to
the other. A node belongs to one signal at most. So signals can cross, but never share a run or a corner.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from .geometry import Box, Link, Point, Shape, Slot, Wire, hull, walk

BEND, CROSSING = 24.0, 90.0  # in cells of wire
_WIDTH = 3.0  # per cell of the drawing's width, which a page has least of
_FREE, _BLOCKED = -1, -2
_FAR = 1e9
_WRAP = 60.0  # for wires on two sides of a scope, and twice that for three
_RESCUES = 8  # times that the neighbours of a walled-in wire are taken up to let it through


class Router:
    """The wires laid so far among some placed shapes, and the search for the next one."""

    def __init__(self, shapes: list[Shape], links: list[Link], margin: int) -> None:
        self.shapes, self.links = shapes, links
        self.wires: dict[Link, Wire] = {}
        self._sinks = [shape for shape in shapes if shape.kind == "box" and not shape.outlets]
        self._signals = {source: i for i, source in enumerate(dict.fromkeys(link[:2] for link in links))}
        self._area = area = hull(shape.footprint for shape in shapes).grown(margin)
        self._grid = np.full((2, area.top - area.bottom + 1, area.right - area.left + 1), _FREE, np.int32)
        self._owner = self._grid.reshape(-1)
        self._layer_size = self._grid[0].size
        self._block_out()
        for link in links:
            self._reserve(link)
        self._graph = self._lattice()

    @property
    def size(self) -> int:
        """The number of nodes, which sets the cost of one search."""
        return self._owner.size

    @property
    def cost(self) -> float:
        """The length of the wires, plus the charges for bends, crossings, awkward slots, width and wraps."""
        across, upright = self._grid
        both = (across >= 0) & (upright >= 0)
        crossings = np.count_nonzero(both & (across != upright))
        bends = np.count_nonzero(both) - crossings
        slots = sum(wire.slot.penalty for wire in self.wires.values())
        length = np.count_nonzero(self._owner >= 0)
        extras = slots + _WIDTH * across.shape[1] + _WRAP * sum(map(self._wraps, self._sinks))
        return float(length + BEND * bends + CROSSING * crossings + extras)

    def _wraps(self, sink: Shape) -> int:
        """Count the sides of a scope, other than its front, beyond which a wire passes. One is free."""
        left, bottom, right, top = sink.box.moved(-self._area.left, -self._area.bottom)
        across, upright = self._grid
        x, y = (left + right) // 2, (bottom + top) // 2
        behind = upright[y, right:] if sink.facing > 0 else upright[y, :left]
        return max(
            0, sum(bool((ray >= 0).any()) for ray in (across[top:, x], across[:bottom, x], behind)) - 1
        )

    def route(self, links: list[Link], ceiling: float = _FAR) -> bool:
        """Lay wires in this order. Give up if the cost passes `ceiling`, or wires keep walling each other in."""
        waiting, rescues = list(links), _RESCUES if ceiling == _FAR else 0
        # The least that the signals still to come can cost shows early that a plan cannot win.
        to_come: dict[tuple[int, int], float] = {}
        for link in links if ceiling < _FAR else ():
            to_come[link[:2]] = max(to_come.get(link[:2], 0), self._least_cost(link))
        while waiting:
            to_come.pop(waiting[0][:2], None)
            if (wire := self._search(waiting[0], ceiling - self.cost - sum(to_come.values()))) is not None:
                self.lay(wire)
                del waiting[0]
            elif rescues:
                rescues -= 1
                waiting[1:1] = self._take_up(self._signals_near(waiting[0]))
            else:
                return False
        return self.cost < ceiling

    def _least_cost(self, link: Link) -> float:
        """Return what a wire would add to the cost if nothing stood in its way."""
        source = self.shapes[link.source]
        x, y, length, _ = source.outlets[link.port]
        x, costs = x + source.facing * length, []
        for slot in self.shapes[link.target].arrivals[link.arrival]:
            ahead, rise = (slot.approach[0] - x) * source.facing, slot.approach[1] - y
            if slot.dy:
                bends = 1 if ahead >= 0 and rise * slot.dy >= 0 else 3
            else:
                bends = 2 if slot.dx != source.facing else 4 if ahead < 0 else 2 * bool(rise)
            costs.append(max(0, abs(ahead) + abs(rise) - 1) + BEND * bends + slot.penalty)
        return min(costs)

    def reroute(self, links: list[Link]) -> None:
        """Take up the signals of these wires and lay them again among the rest, if that is better."""
        owner, wires, cost = self._owner.copy(), dict(self.wires), self.cost
        if not self.route(self._take_up([self._signals[link[:2]] for link in links]), cost):
            self._owner[:], self.wires = owner, wires

    def crossing_pairs(self) -> list[list[Link]]:
        """Return a wire of each of two signals that cross, for all such signals."""
        across, upright = self._grid
        crossed = (across >= 0) & (upright >= 0) & (across != upright)
        sample = {self._signals[link[:2]]: link for link in self.links}
        pairs = sorted(set(zip(across[crossed].tolist(), upright[crossed].tolist(), strict=True)))
        return [[sample[a], sample[b]] for a, b in pairs]

    def lay(self, wire: Wire) -> None:
        """Claim the nodes along a wire."""
        points = np.array(wire.points)
        cells = (points[:, 1] - self._area.bottom) * self._grid.shape[2] + points[:, 0] - self._area.left
        layers = self._layer_size * (points[1:, 0] == points[:-1, 0])
        nodes = np.concatenate([cells[1:] + layers, cells[:-1] + layers])
        self._owner[nodes[self._owner[nodes] != _BLOCKED]] = self._signals[wire.link[:2]]
        self.wires[wire.link] = wire

    def _take_up(self, signals: list[int]) -> list[Link]:
        """Remove the wires of some signals, and return their links."""
        links = [link for signal in signals for link in self.links if self._signals[link[:2]] == signal]
        self._owner[np.isin(self._owner, signals)] = _FREE
        for link in links:
            self._reserve(link)
        return [link for link in links if self.wires.pop(link, None)]

    def _signals_near(self, link: Link) -> list[int]:
        """Return the other signals that pass close to the ends of a wire."""
        slots = self.shapes[link.target].arrivals[link.arrival]
        found: set[int] = set()
        for x, y in (self._lead_out(link)[-1], *(slot.approach for slot in slots)):
            row, column = y - self._area.bottom, x - self._area.left
            around = self._grid[:, max(0, row - 1) : row + 2, max(0, column - 2) : column + 3]
            found.update(around.ravel().tolist())
        return sorted(found - {_FREE, _BLOCKED, self._signals[link[:2]]})

    def _search(self, link: Link, limit: float) -> Wire | None:
        signal, lead_out = self._signals[link[:2]], self._lead_out(link)
        siblings = [wire.points for other, wire in self.wires.items() if other[:2] == link[:2]] or [lead_out]
        taken = [wire.slot for other, wire in self.wires.items() if other.target == link.target]
        slots = self.shapes[link.target].arrivals[link.arrival]
        slots = tuple(slot for slot in slots if not any(map(slot.crowds, taken)))
        if limit <= 0 or not slots:
            return None
        tree = {point: points[: i + 1] for points in siblings for i, point in enumerate(points)}
        seeds = [self._node(point, layer) for point in tree for layer in (0, 1)]
        seeds = [node for node in seeds if self._owner[node] == signal]
        self._weigh(signal)
        goals = [self._node(slot.approach, slot.dy != 0) for slot in slots]
        # Most wires are nearly direct, and a search with a low limit covers little of the grid.
        x, y = slots[0].approach
        direct = min(abs(x - a) + abs(y - b) for a, b in tree) + 4 * BEND
        for reach in (direct, limit) if direct < min(limit, 140) else (limit,):
            distance, before, _ = dijkstra(
                self._graph, indices=seeds, min_only=True, return_predecessors=True, limit=reach
            )
            costs = [distance[goal] + slot.penalty for goal, slot in zip(goals, slots, strict=True)]
            if min(costs) <= reach:
                best = costs.index(min(costs))
                return self._trace(link, slots[best], goals[best], before, tree)
        return None

    def _trace(
        self, link: Link, slot: Slot, node: int, before: np.ndarray, tree: dict[Point, tuple[Point, ...]]
    ) -> Wire:
        """Follow a search back from its goal to the first point that already carries the signal."""
        points = walk((slot.x, slot.y), slot.approach)
        while points[-1] not in tree:
            node = int(before[node])
            y, x = divmod(node % self._layer_size, self._grid.shape[2])
            if (point := (x + self._area.left, y + self._area.bottom)) != points[-1]:
                points.append(point)
        return Wire(link, (*tree[points[-1]], *points[-2::-1]), slot)

    def _weigh(self, signal: int) -> None:
        """Set the cost of each step for one signal. A node's three steps are back, forward and the bend."""
        foreign = (self._grid != _FREE) & (self._grid != signal)
        entry = np.where(foreign, math.inf, 1.0 + CROSSING * foreign[::-1])
        steps = self._graph.data.reshape(*self._grid.shape, 3)
        steps[0, :, 1:, 0], steps[0, :, :-1, 1] = entry[0, :, :-1], entry[0, :, 1:]
        steps[1, 1:, :, 0], steps[1, :-1, :, 1] = entry[1, :-1], entry[1, 1:]
        steps[..., 2] = entry[::-1] + BEND

    def _lattice(self) -> csr_matrix:
        nodes = np.arange(self.size, dtype=np.int32)
        stride = np.where(nodes < self._layer_size, 1, self._grid.shape[2])
        # Steps off the edge wrap round, and keep their infinite cost.
        ends = np.stack([nodes - stride, nodes + stride, nodes + self._layer_size], axis=1) % self.size
        starts = np.arange(0, ends.size + 1, 3, dtype=np.int32)
        return csr_matrix(
            (np.full(ends.size, math.inf), ends.ravel().astype(np.int32), starts), (self.size,) * 2
        )

    def _block_out(self) -> None:
        area = self._area
        for shape in self.shapes:
            boxes = list(shape.keep_out)
            if shape.kind == "terminal":  # no wire may leave the frame
                wall = shape.box.left
                boxes.append(area._replace(right=wall + 1) if shape.outlets else area._replace(left=wall - 1))
            for box in boxes:
                left, bottom, right, top = Box.moved(box, -area.left, -area.bottom)
                self._grid[:, bottom : top + 1, left : right + 1] = _BLOCKED

    def _reserve(self, link: Link) -> None:
        """Keep other signals off the first node of a wire, and off its last if there is no choice of slot."""
        signal = self._signals[link[:2]]
        self._owner[self._node(self._lead_out(link)[-1], 0)] = signal
        first, *others = self.shapes[link.target].arrivals[link.arrival]
        if not others:
            self._owner[self._node(first.approach, 0)] = signal

    def _lead_out(self, link: Link) -> tuple[Point, ...]:
        shape = self.shapes[link.source]
        x, y, length, _ = shape.outlets[link.port]
        return tuple(walk((x, y), (x + shape.facing * length, y)))

    def _node(self, point: Point, layer: int) -> int:
        row, column = point[1] - self._area.bottom, point[0] - self._area.left
        return layer * self._layer_size + row * self._grid.shape[2] + column
