"""A block's description and settings, typeset for a web page."""

from __future__ import annotations

import html
import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from bdsim.block import Block, SubsystemBlock

from ....blocks.adaptive.stage import Stage
from ....blocks.core import arguments, display
from ....blocks.core.base import Part
from ...saving import library
from ...wiring import bdsim_adapter as adapter
from ..provenance import settings_of

_CODE = re.compile(r"(?::\w+:)?`+([^`]+)`+")  # with the role that Sphinx may put before it
_INDEX = re.compile(r"(?<![A-Za-z_])([^\W\d_][\u0300-\u036f]?)_([a-z0-9]{1,3})\b")  # as in ω_h
_POWER = re.compile(r"\^(?:\(([^()]{1,20})\)|([−-]?\w+))")
_TERM = re.compile(r"(\S+(?:,? \S+){0,5}?) {2,}(\S.*)")  # a row such as "noise    what it means"
_FULL_LINE = 90  # a line of a docstring that is this long only ended for want of room


def table(rows: Iterable[Sequence[str]]) -> str:
    """Return rows of a name and its cells, which are HTML."""
    lines = (
        f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>" for name, *cells in rows
    )
    return f"<table>{''.join(lines)}</table>"


def type_of(block: Block) -> str:
    """Return the name of a block's class, as a user would write it."""
    return library.name_in_file(type(block)) or type(block).__name__


def settings_text(block: Block, names: Sequence[str]) -> dict[str, str]:
    """Return a block's settings as plain text. One with a value for each parameter has their `names`."""
    settings = settings_of(block)
    if isinstance(block, SubsystemBlock) and not settings:
        return {"blocks": ", ".join(adapter.name_of(inner) for inner in block.subsystem.blocklist)}
    # The vectors of a block go by parameter if it lets them be given by name, or is a stage of adaptive_newton.
    is_by_parameter = library.is_ours(type(block)) and hasattr(type(block).__init__, "__wrapped__")
    is_by_parameter |= isinstance(block, Stage)
    names = getattr(block, "parameter_names", None) or (names if is_by_parameter else ())
    return {key: _by_name(key, value, names) or _every_entry(value) for key, value in settings.items()}


def _by_name(key: str, value: Any, names: Sequence[str]) -> str | None:
    entries = None
    if isinstance(value, arguments.Limits) and np.broadcast(*value).shape == (len(names),):
        low, high = np.broadcast_arrays(*value)
        entries = [f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True)]
    elif isinstance(value, dict):
        names, entries = list(map(str, value)), list(map(display.short_text, value.values()))
    elif (
        key != "bounds"
        and isinstance(value, list | np.ndarray)
        and np.ndim(value)
        and len(value) == len(names)
    ):
        entries = list(map(_every_entry, value))
    return (
        entries and "; ".join(f"{name}: {entry}" for name, entry in zip(names, entries, strict=True))
    ) or None


def _every_entry(value: Any) -> str:
    """Return a setting in full if it is a vector that a person could have typed, and else in short."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1 and len(value) <= 100
    return f"[{', '.join(map(display.short_text, value))}]" if is_vector else display.short_text(value)


def description(block: Block) -> str:
    """Return a block's docstring as HTML."""
    if library.is_plain_subsystem(block):
        return "<p>A diagram inside this one.</p>"
    paragraphs = inspect.cleandoc(type(block).__doc__ or "").split("\n\n")
    if library.is_bdsims(type(block)) and not isinstance(
        block, Part
    ):  # after its first sentence comes markup
        paragraphs = [text for text in paragraphs if re.match(r"\w", text)][:1]
    return "".join(map(_paragraph, filter(str.strip, paragraphs)))


def _paragraph(text: str) -> str:
    lines: list[str] = []
    rows: list[list[str]] = []
    was_full = False
    for line in text.splitlines():
        term = _TERM.fullmatch(line)
        if term and not re.search(r"[=,.]$| = ", term[1]) and not (was_full and not rows):
            rows.append([term[1], term[2]])
        elif rows:
            rows[-1][1] += f" {line.strip()}"
        elif was_full:
            lines[-1] += f" {line.strip()}"
        else:
            lines.append(line.strip())
        was_full = len(line) >= _FULL_LINE and not line.endswith(":")
    prose = f"<p>{'<br>'.join(map(_typeset, lines))}</p>" if lines else ""
    return prose + (table([_typeset(cell) for cell in row] for row in rows) if rows else "")


def _typeset(text: str) -> str:
    """Return a line as HTML, with its code, indices and powers set as such."""
    parts = [html.escape(part, quote=False) for part in _CODE.split(text)]
    for place, part in enumerate(parts):
        raised = _POWER.sub(lambda power: f"<sup>{power[1] or power[2]}</sup>", part)
        parts[place] = f"<code>{part}</code>" if place % 2 else _INDEX.sub(r"\1<sub>\2</sub>", raised)
    return "".join(parts)
