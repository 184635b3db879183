"""`report`: one HTML file that tells what happened in a run, with its diagram and its signals."""

from __future__ import annotations

import json
import os
import string
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

import bdsim

from ....blocks.core import arguments
from ...drawing.clickable import clickable_svgs
from ...results.panels import time_unit
from ...results.result import Result
from ...wiring import bdsim_adapter as adapter
from ...wiring.files import replacing
from . import sections
from .entries import Entry, entries_of
from .outcome import Outcome, outcome_of
from .scope import first_names, overview, scope_data

Run = Result | str | os.PathLike[str]

_MOST_MARKED_EVENTS = 200


def report(
    diagram: bdsim.BlockDiagram | Mapping[str, bdsim.BlockDiagram] | Sequence[bdsim.BlockDiagram],
    result: Run | Mapping[str, Run] | Sequence[Run],
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
) -> Path:
    """Write one HTML file that works offline, with the outcome, the drawing and the signals. Return its path.

    diagram  the one that was run. For several runs, it may be a dict with the keys of `result`
    result   a run, the history of a `Controller`, or the path of a saved result or of a live loop's log. A dict of
             up to 8 of them lays them side by side
    path     a file ending in .html
    title    the page's heading, by default the diagram's name

    A click on a wire plots that signal, and one on a block shows its equations and settings. It warns if the
    diagram has been changed since the run. It needs the extra "report", which is Plotly.
    """
    check_report_path(path)
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={arguments.show(title)} is not text; pass a string or None")
    entries = entries_of(diagram, result)
    outcomes = [outcome_of(entry.result) for entry in entries]
    designs = _one_for_each_diagram(entries)
    names: dict[str, str] = {}
    for entry in entries:
        for name, first in first_names(entry).items():
            names.setdefault(name, first)
    # Pairs, since JavaScript reorders or mistakes some keys of an object.
    content = scope_data(entries, list(dict.fromkeys(names.values()))) | {
        "names": list(names.items()),
        "overview": list(dict.fromkeys(names[name] for name in overview(entries) or list(names)[:1])),
        "block": next((entry.result.failure.block for entry in entries if entry.result.failure), None),
        "runs": [entry.label for entry in entries],
        "marks": [mark for pair in zip(entries, outcomes, strict=True) for mark in _marks(*pair)],
        "designs": [sections.details(entry) for entry in designs],
        "unit": time_unit(max(entry.result.t[-1] if len(entry.result.t) else 0.0 for entry in entries)),
    }
    failed = [entry.model for entry in entries if entry.result.failure]
    files = resources.files(__package__)
    page = string.Template(files.joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(title or entries[0].diagram.name or "Diagram"),
        outline=sections.outline(entries),
        alerts=sections.alerts(entries),
        outcome=sections.outcomes(entries, outcomes) + sections.context(entries),
        findings="".join(sections.findings(entry, entry.model in failed) for entry in designs),
        choices="".join(f"<option>{escape(entry.label)}</option>" for entry in designs),
        designs="".join(_design(entry, entries, names) for entry in designs),
        settings="".join(
            f"<h2>Settings {escape(entry.label)}</h2><div class='all'>{sections.all_settings(entry)}</div>"
            for entry in designs
        ),
        content=json.dumps(content, allow_nan=False).replace("<", "\\u003c"),  # no name can end the script
        plotly=_plotly().get_plotlyjs(),
        script=files.joinpath("page.js").read_text("utf-8"),
    )
    with replacing(path) as file:
        file.write(page)
    return Path(path)


def check_report_path(path: Any) -> None:
    """Refuse what would stop a report from being written, so that a caller can know before a long run."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"path={arguments.show(path)} does not name a web page; end it in .html")
    _plotly()


def _plotly() -> Any:
    try:
        import plotly.offline
    except ImportError:
        raise ImportError(
            "a report needs Plotly; run `pip install plotly`, or install the extra 'report'"
        ) from None
    return plotly.offline


def _one_for_each_diagram(entries: list[Entry]) -> list[Entry]:
    """Return the first run of each diagram, under the labels of all its runs if there are several diagrams."""
    sharing: dict[int, list[Entry]] = {}
    for entry in entries:
        sharing.setdefault(id(entry.model), []).append(entry)
    return [
        runs[0]._replace(label=", ".join(run.label for run in runs) * (len(sharing) > 1))
        for runs in sharing.values()
    ]


def _marks(entry: Entry, outcome: Outcome | None) -> list[tuple[str, float]]:
    """Return the kind and the time of each upright line in the plots."""
    run = entry.result
    marks = [("event", event.time) for event in run.events] if len(run.events) <= _MOST_MARKED_EVENTS else []
    marks += [("settled", outcome.settled_at)] if outcome and outcome.settled_at and not entry.label else []
    return marks + ([("failure", run.failure.time)] if run.failure else [])


def _design(entry: Entry, entries: list[Entry], names: Mapping[str, str]) -> str:
    """Return a diagram's drawings. The block that failed is coloured, as are those in which a variant differs."""
    model, own = entry.model, [other for other in entries if other.model is entry.model]
    recorded = {
        model.signals[name][:2]: names[name] for run in own for name in run.result if name in model.signals
    }
    ports = [(block, port) for block in model.blocks.values() for port in range(block.nout)]
    signals = {
        (adapter.name_of(source[0]), source[1]): name
        for source in (*ports, *model.drivers.values())
        if (name := recorded.get(model.origin(source)))
    }
    marked = [run.result.failure.block for run in own if run.result.failure]
    marked += [
        block for block, text in sections.changed_blocks(entries[0], entry) if not text.startswith("input ")
    ]
    try:
        svgs = clickable_svgs(entry.diagram, signals, [name for name in marked if name in model.blocks])
    except ValueError as error:  # too large to draw. The lists still reach every signal and block
        svgs = [f"<p>{escape(str(error))}</p>"]
    drawings = "".join(f'<div class="drawing"{" hidden" * i}>{svg}</div>' for i, svg in enumerate(svgs))
    heading = f'<h2 class="paper">Diagram {escape(entry.label)}</h2>'
    return f'<div class="design">{heading}{drawings}{sections.deployment(entry)}</div>'
