"""Reads the arguments of `render` that name blocks: expand, hide, fold and highlight."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.core import arguments
from ...blocks.core.base import Part
from ..seeking.inference.sides import by_short_name, sides_of
from ..wiring.ports import find_block
from .abridging import Fold, Selection

Lineage = tuple[Block, ...]
"""A block, after the subsystems that hold it."""


class Blocks:
    """The blocks of a diagram at every depth, by full name, and the groups that they declare."""

    def __init__(self, top: bdsim.BlockDiagram) -> None:
        lineages = _lineages(top)
        self._by_name = {name: lineage[-1] for name, lineage in lineages.items()}
        self._by_block = {lineage[-1]: lineage for lineage in lineages.values()}
        groups: dict[str, Fold] = {}
        for *holders, block in lineages.values():
            if isinstance(block, Part) and isinstance(title := getattr(block, "group", None), str) and title:
                name = "/".join([*(str(holder.name) for holder in holders), title])
                groups[name] = Fold("", title, [*(groups[name].members if name in groups else ()), block])
        self.groups, self._sides = groups, sides_of(top)

    def select(self, expand: Any, hide: Any, fold: Any, marked: set[Block]) -> Selection:
        """Return what to draw. A group is folded, unless it is expanded or one of its blocks is `marked`."""
        hidden = set(self.named("hide", hide))
        folds = self._folds(fold)
        folded = [block for each in folds for block in each.members]
        for block in (*hidden, *folded):
            if block.type in ("inport", "outport") and len(self._by_block[block]) > 1:
                raise ValueError(f"{block.name!r} is the port of a subsystem; leave it out of hide and fold")
            if folded.count(block) + (block in hidden) > 1:
                raise ValueError(f"block {block.name!r} is named twice in hide and fold; name it once")
        opened, open_groups = self._expanded(expand)
        opened |= {holder for block in folded for holder in self._by_block[block][:-1]}
        for name, group in self.groups.items():
            members = [block for block in group.members if block not in hidden and block not in folded]
            if name not in open_groups and marked.isdisjoint(members) and len(members) > 1:
                folds.append(group._replace(members=members))
        named: list[Fold] = []
        for each in folds:
            named.append(each._replace(name=self._free_name(each, named)))
        sides, blocks = self._sides, self._by_name
        plant, deployed = (
            {blocks[name] for name in sides.names(side) if name in blocks}
            for side in (sides.plant, sides.deployed)
        )
        outputs = {name: sides.conditions[label] for name, label in by_short_name(sides.conditions).items()}
        conditions = {(blocks[b.name], port): name for name, (b, port) in outputs.items() if b.name in blocks}
        return Selection(opened, hidden, named, plant, deployed, conditions)

    def named(self, argument: str, names: Any) -> list[Block]:
        """Return the blocks that an argument names. The name of a group stands for its blocks."""
        found: list[Block] = []
        try:
            for name in _listed(argument, names):
                is_group = name in self.groups and name not in self._by_name
                found += self.groups[name].members if is_group else [find_block(self._by_name, name)]
        except ValueError as error:
            raise type(error)(f"{argument}: {error}") from None
        return list(dict.fromkeys(found))

    def drawn_as(self, block: Block, selection: Selection) -> str:
        """Return the full name of what is drawn for a block: itself, a closed subsystem or fold, or a port's frame."""
        lineage = self._by_block[block]
        if len(lineage) > 1 and block.type in ("inport", "outport"):
            lineage = lineage[:-1]
        names = []
        for member in lineage:
            fold = next((fold for fold in selection.folds if member in fold.members), None)
            names.append(fold.name if fold else str(member.name))
            if fold or member not in selection.opened:
                break
        return "/".join(names)

    def _expanded(self, expand: Any) -> tuple[set[Block], set[str]]:
        """Return the subsystems and the names of the groups to open."""
        subsystems = {name: b for name, b in self._by_name.items() if isinstance(b, SubsystemBlock)}
        if isinstance(expand, bool):
            return (set(subsystems.values()), set(self.groups)) if expand else (set(), set())
        names = _listed("expand", expand)
        groups = {name for name in names if name in self.groups}
        chosen = self.named("expand", [name for name in names if name in subsystems or name not in groups])
        for block in chosen:
            if block not in subsystems.values():
                choices = ", ".join([*subsystems, *self.groups]) or "none"
                raise ValueError(f"expand: block {block.name!r} is not a subsystem; choose from: {choices}")
        lineages = [self._by_block[block] for block in chosen]
        lineages += [self._by_block[self.groups[name].members[0]][:-1] for name in groups]
        return {block for lineage in lineages for block in lineage}, groups

    def _folds(self, fold: Any) -> list[Fold]:
        if fold is None:
            return []
        if not isinstance(fold, Mapping) or not all(isinstance(key, str) and key.strip() for key in fold):
            raise TypeError(
                f"fold={arguments.show(fold)} does not give titles and their blocks; "
                "write fold={'estimator': ['hessian', 'riccati']}"
            )
        folds = [Fold("", title, self.named("fold", names)) for title, names in fold.items()]
        for _, title, members in folds:
            if len({self._by_block[block][:-1] for block in members}) != 1:
                cause = "blocks of different subsystems" if members else "no block"
                raise ValueError(f"fold: {title!r} has {cause}; name blocks that lie side by side")
        return folds

    def _free_name(self, fold: Fold, earlier: list[Fold]) -> str:
        """Return a fold's title, marked if something else that is drawn may have that name."""
        taken = {block.name for block in self._by_block if block not in fold.members}
        name = fold.title
        while name in taken or any(name == other.name for other in earlier):
            name += "'"
        return name


def _listed(argument: str, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument}={arguments.show(names)} is not a name; pass a block's name or a list of them"
        )
    return listed


def _lineages(level: bdsim.BlockDiagram, outer: Lineage = ()) -> dict[str, Lineage]:
    found = {}
    for block in level.blocklist:
        lineage = (*outer, block)
        found["/".join(str(member.name) for member in lineage)] = lineage
        if isinstance(block, SubsystemBlock):
            found = _lineages(block.subsystem, lineage) | found
    return found
