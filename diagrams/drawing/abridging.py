"""A level of a diagram as it is drawn: without the hidden blocks, and with one box for those that are folded."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bdsim.block import Block, SubsystemBlock

from ...blocks.core.base import Part
from ..seeking.diagram import Diagram
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import Link, PortOf
from .graph import signal_names
from .layout.lettering import AND_OTHERS


class Fold(NamedTuple):
    """Blocks of one level that are drawn as one box, with the name of that box and what is written in it."""

    name: str
    title: str
    members: Sequence[Block]


class Selection(NamedTuple):
    """Which blocks a drawing shows, at every depth, and the roles that it marks.

    opened      the subsystems that get a frame
    conditions  the name of each output that is measured on the machine
    """

    opened: Collection[Block]
    hidden: Collection[Block]
    folds: Sequence[Fold]
    plant: Collection[Block]
    deployed: Collection[Block]
    conditions: Mapping[PortOf, str]


class Abridged(NamedTuple):
    """The blocks, wires and signal names to draw. The inputs that are `cut_off` were fed by a hidden source."""

    blocks: list[Block]
    wires: list[Link]
    signals: dict[PortOf, str]
    cut_off: set[PortOf]


class Folded(Part):
    """The box of a fold. It is only drawn, and never run.

    carried  for each of its outputs, the outputs of its members that the wire stands for
    """

    def __init__(self, fold: Fold, inputs: int, carried: list[tuple[PortOf, ...]]) -> None:
        self.inputs, self.outputs = list(map(str, range(inputs))), list(map(str, range(len(carried))))
        super().__init__()
        self.formula, self.members, self.carried = fold.title, fold.members, carried
        adapter.rename(self, fold.name)

    def output(self, *arguments: Any) -> Any:
        raise TypeError("a fold is only drawn")


def blocks_in(block: Block) -> Iterator[Block]:
    """Yield the blocks at any depth that a box stands for, other than subsystems and their ports."""
    if isinstance(block, Folded | SubsystemBlock):
        for member in block.members if isinstance(block, Folded) else block.subsystem.blocklist:
            yield from blocks_in(member)
    elif block.type not in ("inport", "outport"):
        yield block


def abridged(level: Diagram, selection: Selection) -> Abridged:
    """Return what is drawn of one level."""
    measured = {port: f"{name} (measured)" for port, name in selection.conditions.items()}
    signals = signal_names(level) | {
        port: name for port, name in measured.items() if port[0] in level.blocklist
    }
    whole = Abridged(list(level.blocklist), adapter.links(level), signals, set())
    shown = _without(whole, selection.hidden)
    folds = [fold for fold in selection.folds if fold.members[0] in level.blocklist]
    return _folded(shown, folds) if folds else shown


def shown_levels(top: Diagram, selection: Selection) -> Iterator[tuple[str, Abridged]]:
    """Yield each level that is drawn, after what its blocks' full names start with."""
    levels: list[tuple[str, Any]] = [("", top)]
    for prefix, level in levels:
        yield prefix, (shown := abridged(level, selection))
        frames = (b for b in shown.blocks if isinstance(b, SubsystemBlock) and b in selection.opened)
        levels += [(f"{prefix}{frame.name}/", frame.subsystem) for frame in frames]


def _without(level: Abridged, hidden: Collection[Block]) -> Abridged:
    """Take blocks out. The wire into the first input of each runs on to the blocks that it fed."""
    drivers = {end: start for start, end in level.wires}

    def source_of(start: PortOf) -> PortOf | None:
        passed = set()
        while start[0] in hidden:
            if start in passed or (start[0], 0) not in drivers:
                return None
            passed.add(start)
            start = drivers[start[0], 0]
        return start

    wires = [(source_of(start), end) for start, end in level.wires if end[0] not in hidden]
    return Abridged(
        [block for block in level.blocks if block not in hidden],
        [(start, end) for start, end in wires if start is not None],
        level.signals,
        {end for start, end in wires if start is None},
    )


def _folded(level: Abridged, folds: list[Fold]) -> Abridged:
    """Put a box in the place of each fold. All the wires from one such box to another become one."""
    fold_of = {block: number for number, fold in enumerate(folds) for block in fold.members}
    # A box is the number of a fold, or a block. An end is the number of a fold, or a block's input.
    bundles: dict[tuple[Any, Any], list[PortOf]] = {}
    for start, end in level.wires:
        source, target = fold_of.get(start[0]), fold_of.get(end[0])
        if source is None or source != target:
            key = start if source is None or target is None else source, end if target is None else target
            bundles[key] = list(dict.fromkeys([*bundles.get(key, []), start]))
    boxes = []
    for number, fold in enumerate(folds):
        leaving = (tuple(starts) for starts in bundles.values() if fold_of.get(starts[0][0]) == number)
        boxes.append(Folded(fold, sum(end == number for _, end in bundles), list(dict.fromkeys(leaving))))
    signals, wires, taken = dict(level.signals), [], [0] * len(folds)
    for (_, end), starts in bundles.items():
        start = starts[0]
        if start[0] in fold_of:
            box = boxes[fold_of[start[0]]]
            start = box, box.carried.index(tuple(starts))
            if names := [level.signals[each] for each in starts if each in level.signals]:
                signals[start] = names[0] + AND_OTHERS * (len(starts) > 1)
        if isinstance(end, int):
            taken[end] += 1
            end = boxes[end], taken[end] - 1
        wires.append((start, end))
    blocks = dict.fromkeys(boxes[fold_of[block]] if block in fold_of else block for block in level.blocks)
    return Abridged(list(blocks), wires, {k: v for k, v in signals.items() if k[0] in blocks}, level.cut_off)
