"""A controller in words, for a prompt and for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...blocks.core.display import html_table, html_text
from ..wiring.files import printable

_MOST_IN_A_LINE = 6


def as_text(controller: Any) -> str:
    """Return one line with the estimate, and what has happened so far."""
    entries = [
        f"{name} = {value:.6g}" for name, value in zip(_names(controller), controller.estimate, strict=True)
    ]
    return printable(
        f"<Controller: {_facts(controller)}; estimate {_in_a_line(entries)}{_left_out(controller)}>"
    )


def as_html(controller: Any) -> str:
    """Return the same with a row for each parameter."""
    columns = {"θ": controller.theta, "estimate": controller.estimate, "uncertainty": controller.uncertainty}
    known = {
        title: [f"{value:.6g}" for value in values] for title, values in columns.items() if values is not None
    }
    table = html_table(zip(_names(controller), *known.values(), strict=True), ["parameter", *known])
    return f"<p><b>Controller</b>: {html_text(_facts(controller) + _left_out(controller))}</p>{table}"


def _in_a_line(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST_IN_A_LINE]) + (", ..." if len(items) > _MOST_IN_A_LINE else "")


def _names(controller: Any) -> list[str]:
    return list(controller.parameter_names) or [f"θ[{i}]" for i in range(len(controller.theta))]


def _left_out(controller: Any) -> str:
    names = controller.left_out
    return f"; leaves out {_in_a_line(names)}" if len(names) > 1 else ""  # one alone is the plant


def _facts(controller: Any) -> str:
    counts = {name: getattr(controller, name) for name in ("missing", "outliers", "restarts", "overruns")}
    facts = [
        f"{controller.steps} steps of {controller.dt:g} s",
        "on hold" if controller.holding else controller.status,
    ]
    facts += [f"{name} {count}" for name, count in counts.items() if count]
    facts += [f"noise {controller.noise:.3g}"] if controller.noise else []
    return ", ".join(filter(None, facts))
