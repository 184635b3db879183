"""Reads a finished figure as an eye would, and checks it against the diagram. It knows nothing of the layout.

Artists are told apart by their labels: "block plant", "wire plant[0] → washout[0]", "signal $J$" and so on.
"""

import itertools
import warnings
from collections import defaultdict

import matplotlib
import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.patches import Circle
from matplotlib.text import Text

from bdseek.diagrams.seeking.diagram import copy_diagram

LETTERING = ("formula", "name", "signal", "size", "period", "port", "sign", "tag", "title")
TOUCH = 1e-6


class Picture:
    """The artists of a figure by role, and the straight runs of its wires by the output that they leave."""

    def __init__(self, figure):
        (self.axes,) = figure.axes
        self.renderer = RendererAgg(1, 1, figure.dpi)
        self.parts = defaultdict(list)
        for artist in self.axes.get_children():
            role, _, name = str(artist.get_label()).partition(" ")
            self.parts[role].append((name, artist))
        self.blocks, self.frames = dict(self.parts["block"]), dict(self.parts["frame"])
        self.flags = dict(self.parts["flag"])
        self.runs = [
            (name if name in self.flags else name.partition(" → ")[0], tuple(a), tuple(b))
            for name, line in self.parts["wire"]
            for a, b in itertools.pairwise(line.get_xydata())
        ]
        self.run_boxes = np.array([[*np.minimum(a, b), *np.maximum(a, b)] for _, a, b in self.runs]).reshape(
            -1, 4
        )

    def texts(self, role):
        return [name for name, _ in self.parts[role]]

    def box(self, artist):
        """Return left, bottom, right and top."""
        if isinstance(artist, Text):
            # Unhinted, as in the files, and without warnings about glyphs that this machine lacks.
            with (
                matplotlib.rc_context({"text.hinting": "no_hinting"}),
                warnings.catch_warnings(action="ignore"),
            ):
                corners = artist.get_window_extent(self.renderer).get_points()
            return self.axes.transData.inverted().transform(corners).ravel()
        points = np.concatenate(self.outline(artist).to_polygons())
        return np.array([*points.min(axis=0), *points.max(axis=0)])

    def outline(self, patch):
        return patch.get_patch_transform().transform_path(patch.get_path())

    def centre(self, name):
        return self.box(self.blocks[name]).reshape(2, 2).mean(axis=0)

    def is_on_outline(self, point, patch):
        if isinstance(patch, Circle):
            return abs(np.hypot(*np.subtract(point, patch.center)) - patch.radius) < TOUCH
        box = self.box(patch)
        return touching(np.array([[*point, *point]]), box)[0] and np.abs(box - [*point, *point]).min() < TOUCH

    def meetings(self):
        """Yield every two runs of different signals that have a point in common."""
        for i, box in enumerate(self.run_boxes):
            for j in np.flatnonzero(touching(self.run_boxes[:i], box)):
                if self.runs[i][0] != self.runs[j][0]:
                    yield self.runs[i], self.runs[j]

    def crossings(self):
        return sum(is_crossing(first, second) for first, second in self.meetings())


def touching(boxes, box, margin=TOUCH):
    """Say which boxes come within `margin` of a box. With a negative margin, which reach into it."""
    return np.all((boxes[:, :2] < box[2:] + margin) & (boxes[:, 2:] > box[:2] - margin), axis=1)


def is_crossing(first, second):
    """Say whether two runs that meet do so at right angles, away from the ends of both."""
    (_, a, b), (_, c, d) = sorted([first, second], key=lambda run: run[1][0] == run[2][0])
    return min(a[0], b[0]) < c[0] == d[0] < max(a[0], b[0]) and min(c[1], d[1]) < a[1] == b[1] < max(
        c[1], d[1]
    )


def check(figure, diagram):
    """Assert that a figure is a correct and legible drawing of a diagram, and return its `Picture`."""
    picture = Picture(figure)
    check_clearances(picture)
    check_lettering(picture)
    check_level(picture, copy_diagram(diagram), "")
    return picture


def check_clearances(picture):
    for signal, a, b in picture.runs:
        assert (a[0] == b[0]) != (a[1] == b[1]), f"a run of {signal} is not horizontal or vertical"
    names, boxes = list(picture.blocks), np.array([picture.box(patch) for patch in picture.blocks.values()])
    for i, (name, box) in enumerate(zip(names, boxes, strict=True)):
        assert not touching(boxes[:i], box, 1).any(), f"{name} overlaps a block"
        patch = picture.blocks[name]
        for run in picture.run_boxes[touching(picture.run_boxes, box, -TOUCH)]:
            assert isinstance(patch, Circle), f"a wire passes through {name}"
            nearest = np.clip(patch.center, run[:2], run[2:])
            assert np.hypot(*(nearest - patch.center)) > patch.radius - TOUCH, f"a wire passes through {name}"
    for name, flag in picture.flags.items():
        assert not touching(np.vstack([picture.run_boxes, boxes]), picture.box(flag), -TOUCH).any(), (
            f"{name} is covered"
        )
    for frame, patch in picture.frames.items():
        box = picture.box(patch)
        owners = [*names, *(signal.removeprefix("loose ") for signal, _, _ in picture.runs)]
        for name, other in zip(owners, [*boxes, *picture.run_boxes], strict=True):
            if name.startswith(f"{frame}/"):
                assert all(other[:2] >= box[:2]) and all(other[2:] <= box[2:]), f"{name} leaves its frame"
            else:
                assert not touching(other[None], box, -TOUCH)[0], f"{name} strays into frame {frame}"
    for first, second in picture.meetings():
        assert is_crossing(first, second) or meet_at_wall(picture, first, second), f"{first} joins {second}"


def meet_at_wall(picture, first, second):
    """Say whether two runs are one signal passing the wall of a frame."""
    return first[0].count("/") != second[0].count("/") and any(
        picture.is_on_outline(point, frame)
        for point in {*first[1:]} & {*second[1:]}
        for frame in picture.frames.values()
    )


def check_lettering(picture):
    marks = [(f"{role} {text}", artist) for role in LETTERING for text, artist in picture.parts[role]]
    boxes = np.array([picture.box(artist) for _, artist in marks]).reshape(-1, 4)
    heads = [picture.box(artist) for role in ("arrow", "dot") for _, artist in picture.parts[role]]
    ink = np.vstack([picture.run_boxes, *heads])
    page = np.transpose([picture.axes.get_xlim(), picture.axes.get_ylim()]).ravel()
    for i, ((text, _), box) in enumerate(zip(marks, boxes, strict=True)):
        assert not touching(boxes[:i], box, 0).any(), f"{text} overlaps other lettering"
        assert not touching(ink, box, 0).any(), f"a wire strikes through {text}"
    outlines = [*picture.blocks.items(), *picture.frames.items()]
    for name, patch in outlines:
        for i in np.flatnonzero(touching(boxes, picture.box(patch))):
            inside = picture.outline(patch).contains_points(boxes[i][[[0, 1], [0, 3], [2, 1], [2, 3]]])
            assert inside.all() or not inside.any(), f"{marks[i][0]} straddles the outline of {name}"
    for box in (*boxes, *ink, *(picture.box(patch) for _, patch in outlines)):
        assert all(box[:2] > page[:2]) and all(box[2:] < page[2:]), "something is off the page"


def check_level(picture, level, prefix):
    """Assert that each wire of a level can be followed from its output to an arrowhead on its input."""
    outlines = picture.blocks | picture.frames
    wall = picture.frames.get(prefix[:-1])

    def outline_of(block):
        return wall if prefix and block.type in ("inport", "outport") else outlines[f"{prefix}{block.name}"]

    for block in level.blocklist:
        if outline_of(block) is picture.frames.get(f"{prefix}{block.name}"):
            check_level(picture, block.subsystem, f"{prefix}{block.name}/")
    nets = defaultdict(list)
    for wire in level.wirelist:
        (source, port), (target, index) = ((end.block, end.port) for end in (wire.start, wire.end))
        label = f"{prefix}{source.name}[{port}] → {prefix}{target.name}[{index}]"
        if label in picture.flags:
            check_tag(picture, label, outline_of(source), outline_of(target))
        else:
            nets[source, port].append((target, index))
    for (source, port), targets in nets.items():
        signal = f"{prefix}{source.name}[{port}]"
        tree = signal_tree(picture, signal)
        ends = {point for point, degree in tree.degree if degree == 1}
        for target, index in dict.fromkeys(targets):
            label = f"{signal} → {prefix}{target.name}[{index}]"
            lines = [line.get_xydata() for name, line in picture.parts["wire"] if name == label]
            assert len(lines) == targets.count((target, index)), f"{label} is not drawn once for each wire"
            tips = [head.get_xy()[0] for name, head in picture.parts["arrow"] if name == label]
            if outline_of(target) is wall:
                tips = [line[-1] for line in lines]
                check_wall(picture, prefix[:-1], index, tips[0], leaving=True)
            for line, tip in zip(lines, tips, strict=True):
                assert picture.is_on_outline(tip, outline_of(target)), f"{label} ends off its block"
                assert np.abs(tip - line[-1]).sum() < 0.5, f"{label} stops short of its arrowhead"
                ends.remove(tuple(line[-1]))
        (start,) = ends
        assert picture.is_on_outline(start, outline_of(source)), f"{signal} starts off its block"
        if outline_of(source) is wall:
            check_wall(picture, prefix[:-1], port, start, leaving=False)


def check_tag(picture, label, source, target):
    """Assert that a flag points at its block, and bears a name that stands at the output of its source."""
    flag, (_, start, _) = picture.flags[label], next(run for run in picture.runs if run[0] == label)
    assert start == tuple(flag.get_xy()[0]), f"the arrow of {label} starts off its flag"
    assert picture.is_on_outline(dict(picture.parts["arrow"])[label].get_xy()[0], target)
    (name,) = (
        text
        for text, artist in picture.parts["tag"]
        if touching(picture.box(artist)[None], picture.box(flag), -0.2)
    )
    named = np.array([picture.box(artist) for text, artist in picture.parts["signal"] if text == name])
    assert touching(named, picture.box(source), 1.2).any(), f"{name} does not stand at the source of {label}"


def check_wall(picture, frame, port, point, leaving):
    """Assert that the outer wire of a frame's port, if it has one, meets the inner wire."""
    if leaving:
        outer = [a for signal, a, _ in picture.runs if signal == f"{frame}[{port}]"]
    else:
        outer = [
            head.get_xy()[0] for name, head in picture.parts["arrow"] if name.endswith(f" → {frame}[{port}]")
        ]
    assert not outer or any(np.allclose(point, other) for other in outer), f"port {port} of {frame} is broken"


def signal_tree(picture, signal):
    """Return the lines of one signal as a graph. It must be one tree, with a dot at each fork and nowhere else."""
    tree = nx.Graph()
    for a, b in (run[1:] for run in picture.runs if run[0] == signal):
        axis = int(a[0] == b[0])
        low, high = sorted((a[axis], b[axis]))
        stops = sorted({low, high, *np.arange(np.ceil(low), high)})
        nx.add_path(tree, [(a[0], stop) if axis else (stop, a[1]) for stop in stops])
    assert tree and nx.is_tree(tree), f"{signal} is missing, in pieces, or runs in a ring"
    dots = {tuple(dot.center) for name, dot in picture.parts["dot"] if name.startswith(f"{signal} → ")}
    assert dots == {point for point, degree in tree.degree if degree > 2}, f"the dots of {signal} are wrong"
    return tree
