"""bdsim's DOT and Mermaid export, made safe for any block name."""

from __future__ import annotations

import re
from typing import Any

import bdsim

from . import bdsim_adapter as adapter
from .copying import copy_as
from .files import replacing
from .named import NamedDiagram

# bdsim's defaults for sources and sinks are records, in whose labels {, }, |, < and > are syntax.
_DOT_SHAPES = {"source": "box", "sink": "box", "graphics": "box", "continuous": "box3d", "sampled": "box3d"}


def export_text(
    diagram: bdsim.BlockDiagram, file_format: str, filename: Any = None, shapes: Any = None
) -> str:
    """Return what `bdsim.BlockDiagram.graph` does, which pastes names into its text unquoted."""
    twin = copy_as(NamedDiagram, diagram)
    for block in twin.blocklist:
        name = adapter.name_of(block)
        if file_format.lower() == "dot":
            adapter.rename(block, re.sub(r'["\\]', r"\\\g<0>", name))
        elif file_format.lower().startswith("mermaid"):
            adapter.rename(block, re.sub(r'["<>&#$`\\]', lambda match: f"#{ord(match[0])};", name))
    text = bdsim.BlockDiagram.graph(twin, file_format, shapes=_DOT_SHAPES if shapes is None else shapes)
    if hasattr(filename, "write"):
        filename.write(text)
    elif filename is not None:
        with replacing(filename) as file:
            file.write(text)
    return text
