"""Finding blocks and ports by name, with errors that list what exists."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping

from bdsim.block import Block

from .bdsim_adapter import PortOf, port_names

_MOST_LISTED = 60


class UnknownNameError(ValueError, KeyError):
    """No block, port or signal has this name."""

    def __str__(self) -> str:
        return str(self.args[0])


def unknown(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    """Return the error for a name that does not exist."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")
    return UnknownNameError(f"there is no {kind} named {name!r}.{hint} Choose from: {listed or 'none'}")


def find_block(blocks: Mapping[str, Block], name: str) -> Block:
    """Return a block by its name, as bdsim holds it or as it was typed."""
    if name in blocks:
        return blocks[name]
    for block in blocks.values():
        if block.name_tex == name:
            return block
    raise unknown("block", name, blocks)


def split(blocks: Mapping[str, Block], address: str) -> tuple[Block, str | None]:
    """Return the block and the port name of "block" or "block.port". Block names may hold dots."""
    if not isinstance(address, str):
        raise TypeError(f"{address!r} is not a name; write 'block' or 'block.port'")
    name, _, port = address.rpartition(".")
    if address not in blocks and name in blocks:
        return blocks[name], port
    return find_block(blocks, address), None


def find_port(blocks: Mapping[str, Block], address: str, side: str) -> PortOf:
    """Return the port "block.port". A bare block stands for its first output, or its only input."""
    block, port = split(blocks, address)
    names = port_names(block, side)
    if not names:
        raise ValueError(f"block {block.name!r} has no {side}; wires run from an output to an input")
    if port is None:
        if side == "input" and len(names) > 1:
            choices = ", ".join(f"{block.name}.{name}" for name in names)
            raise ValueError(f"block {block.name!r} has several inputs; name one: {choices}")
        return block, 0
    if port in names:
        return block, names.index(port)
    if port.isdecimal() and int(port) < len(names):
        return block, int(port)
    raise unknown(f"{side} of {block.name!r}", port, names)


def port_text(port: PortOf, side: str) -> str:
    """Return a port as "block.port"."""
    block, index = port
    names = port_names(block, side)
    return f"{block.name}.{names[index] if 0 <= index < len(names) else index}"
