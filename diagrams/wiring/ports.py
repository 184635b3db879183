"""Finding blocks and ports by name, and the errors for a name or a wire that does not fit."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping

from bdsim import BlockDiagram
from bdsim.block import Block

from ...blocks.core.base import Part, describe, fits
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


def unused_name(diagram: BlockDiagram, stem: str) -> str:
    """Return `stem`, numbered if the diagram has it already."""
    names = (stem if count == 1 else f"{stem}{count}" for count in range(1, len(diagram.blocknames) + 2))
    return next(name for name in names if name not in diagram.blocknames)


def port_text(port: PortOf, side: str) -> str:
    """Return a port as "block.port"."""
    block, index = port
    names = port_names(block, side)
    return f"{block.name}.{names[index] if 0 <= index < len(names) else index}"


def check_declared_size(source: PortOf, target: PortOf) -> None:
    """Refuse a wire whose two ports declare different sizes."""
    if isinstance(source[0], Part):
        shape = source[0].output_shapes[source[1]]
        if shape is not None and -1 not in shape:
            check_size(source, shape, target)


def check_size(source: PortOf, shape: tuple[int, ...], target: PortOf) -> None:
    """Refuse a wire whose signal does not fit the input that it ends on."""
    block, port = target
    if (
        isinstance(block, Part)
        and port < len(block.input_shapes)
        and not fits(shape, block.input_shapes[port])
    ):
        raise ValueError(
            f"size mismatch: {port_text(source, 'output')} gives {describe(shape)}, but "
            f"{port_text(target, 'input')} takes {describe(block.input_shapes[port])}; "
            "build both blocks for the same number of parameters"
        )


def doubly_driven(target: PortOf, first: PortOf, second: PortOf) -> ValueError:
    """Return the error for two wires into one input."""
    return ValueError(
        f"input {port_text(target, 'input')} is driven twice, by {port_text(first, 'output')} and by "
        f"{port_text(second, 'output')}; remove one wire, or join them in a SUM block"
    )
