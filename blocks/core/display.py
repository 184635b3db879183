"""A block in words: its equations and settings, for a prompt, a notebook or a report."""

from __future__ import annotations

import html
import inspect
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import arguments

_MOST_ENTRIES_SHOWN = 16


def equations(block: Any) -> str:
    """Return the docstring of a block's own class, which opens with its equations."""
    return inspect.cleandoc(type(block).__doc__ or "")


def settings(block: Any) -> dict[str, str]:
    """Return, as short text, the arguments that one of our blocks was built with, defaults included."""
    args, kwargs = block.built_with
    try:
        bound = inspect.signature(type(block).__init__).bind(block, *args, **kwargs)
    except TypeError:  # made without its constructor
        return {}
    bound.apply_defaults()
    given: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        is_options = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        given |= value if is_options else {name: value}
    return {name: short_text(value) for name, value in given.items() if value is not None and name != "name"}


def short_text(value: Any) -> str:
    """Return a setting in a line. A large array gives its size, and a function its name."""
    if isinstance(value, np.ndarray | np.generic):
        if value.size > _MOST_ENTRIES_SHOWN:
            return f"<{'×'.join(map(str, value.shape))} array>"
        value = value.tolist()
    if isinstance(value, list | tuple):
        if len(value) > _MOST_ENTRIES_SHOWN:
            return f"<{len(value)} entries>"
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(short_text, value)))
    if isinstance(value, float):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or " ".join(arguments.show(value).split())


def html_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """Return a table for a notebook. Each cell is code, in which neither HTML nor `$` has a meaning."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        return "".join(f'<{tag} style="text-align:left">{html_text(cell)}</{tag}>' for cell in cells)

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    return f"<table>{''.join(f'<tr>{cells}</tr>' for cells in lines)}</table>"


def html_text(text: Any) -> str:
    """Return a user's text for a notebook, to be shown as typed."""
    return f'<code style="background:none">{html.escape(str(text))}</code>'


def block_html(block: Any) -> str:
    """Return a block's class, formula, equations and settings for a notebook."""
    formula = f": {html.escape(block.formula)}" if block.formula else ""
    ports = f"Ports: {', '.join(block.inputs)} → {', '.join(block.outputs)}."
    text = equations(block)
    text = text if "Ports:" in text else f"{text}\n\n{ports}".strip()
    return (
        f"<p><b>{html.escape(type(block).__name__)}</b>{formula}</p>"
        f'<pre style="white-space:pre-wrap">{html.escape(text)}</pre>{html_table(settings(block).items())}'
    )
