"""`report`: one HTML file with a diagram, its run and its faults."""

from __future__ import annotations

import html
import inspect
import json
import os
import re
import string
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

import bdsim
from bdsim.block import Block, SubsystemBlock

from ....blocks.core import arguments, display
from ....blocks.core.base import Part
from ...analysis.checks import check
from ...drawing.clickable import clickable_svg, formula_svg
from ...results.panels import time_unit
from ...results.result import Result
from ...saving import library
from ...wiring import bdsim_adapter as adapter
from ...wiring.files import replacing
from ...wiring.model import Model
from .thinning import thinned

_FIRST = ("theta", "J", "theta_hat")
# A line of a docstring that only ended for want of room: it is long, and no indent or table row follows.
_LINE_WRAP = re.compile(r"^(.{100,})\n(?=\S)(?!\S+  )", re.MULTILINE)


def report(
    diagram: bdsim.BlockDiagram, result: Result, path: str | os.PathLike[str], *, title: str | None = None
) -> Path:
    """Write one HTML file that works offline, with the drawing and the findings of `check`. Return its path.

    result  a run of `diagram`, or the history of its `Controller`
    path    a file ending in .html
    title   the page's heading, by default the diagram's name

    A click on a wire plots that signal, and one on a block shows its equations and settings. Long signals are
    thinned to their lowest and highest values. It needs the extra "report", which is Plotly.
    """
    check_report_path(path)
    if not isinstance(result, Result):
        raise TypeError(f"result={arguments.show(result)} is not a run; pass what diagrams.simulate returned")
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={arguments.show(title)} is not text; pass a string or None")
    model = Model(diagram)
    _check_match(model, result)
    names, wires = _signals(model, result)
    favoured = {first for name, first in names.items() if name.rpartition("/")[2] in _FIRST}
    signals, times = thinned(result, dict.fromkeys(names.values()), favoured)
    # Pairs, since JavaScript reorders or mistakes some keys of an object.
    content = {
        "wires": wires,
        "blocks": [
            (b.name, _described(b)) for b in (*model.blocks.values(), *model.subsystems, *model.sinks)
        ],
        "names": list(names.items()),
        "signals": list(signals.items()),
        "times": times,
        "unit": time_unit(result.t[-1]),
        "step": float(result.t[-1] - result.t[0]) / max(1, len(result.t) - 1),
    }
    files = resources.files(__package__)
    page = string.Template(files.joinpath("page.html").read_text("utf-8")).substitute(
        title=html.escape(title or diagram.name or "Diagram"),
        outline=html.escape(result._outline()),
        findings=_findings(diagram),
        drawings=_drawings(diagram, bool(model.subsystems)),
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


def _check_match(model: Model, result: Result) -> None:
    if not len(result.t):
        raise ValueError("the result has no samples; pass a run that got past its start")
    shared = [name for name in result if name in model.signals]
    misfits = [name for name in shared if result[name].shape[1:] != model.signals[name].shape]
    if misfits or not shared:
        cause = f"its {misfits[0]!r} has another size" if misfits else "it has none of its signals"
        raise ValueError(
            f"the result is not a run of this diagram: {cause}; pass the diagram that was simulated"
        )
    foreign = [name for name in result if name not in model.signals]
    if foreign and result.engine != "controller":  # its history has signals of its own
        warnings.warn(
            f"the result has {arguments.show(foreign)}, which the diagram lacks; is it a run of another variant?",
            stacklevel=3,
        )


def _signals(model: Model, result: Result) -> tuple[dict[str, str], list[tuple[str, int, str]]]:
    """Return for each name the first that the same signal has, and that name for each output."""
    firsts: dict[Any, str] = {}
    names = {}
    for name in sorted(result, key=lambda name: (*_FIRST, name).index(name)):
        names[name] = firsts.setdefault(model.signals[name][:2] if name in model.signals else name, name)
    ports = [(block, port) for block in model.blocks.values() for port in range(block.nout)]
    outputs = {source: firsts.get(model.origin(source)) for source in (*ports, *model.drivers.values())}
    return names, [(adapter.name_of(block), port, name) for (block, port), name in outputs.items() if name]


def _described(block: Block) -> dict[str, Any]:
    if isinstance(block, Part):
        text, settings = display.equations(block), display.settings(block)
    elif library.is_plain_subsystem(block):
        text, settings = "A diagram inside this one.", {}
    else:
        given = next(library.possible_arguments(block))
        given |= block.parameters()
        text = _summary(block) if library.is_bdsims(type(block)) else display.equations(block)
        settings = {
            name: display.short_text(value)
            for name, value in given.items()
            if name != "clock" and value is not None
        }
    if isinstance(block, SubsystemBlock) and not settings:
        settings = {"blocks": ", ".join(adapter.name_of(inner) for inner in block.subsystem.blocklist)}
    if (clock := adapter.clock_of(block)) is not None:
        settings.setdefault("period", display.short_text(clock.T))
    return {
        "type": library.name_in_file(type(block)) or type(block).__name__,
        "formula": formula_svg(block),
        "equations": _LINE_WRAP.sub(r"\1 ", text),
        "settings": list(settings.items()),
    }


def _summary(block: Block) -> str:
    """Return the first sentence of one of bdsim's docstrings, the rest of which is markup."""
    paragraphs = inspect.cleandoc(type(block).__doc__ or "").split("\n\n")
    return next((text for text in paragraphs if re.match(r"\w", text)), "")


def _findings(diagram: bdsim.BlockDiagram) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns of what `skipped` lists
            findings = check(diagram)
    except (ValueError, TypeError, ArithmeticError) as error:
        return f"<p>The check could not judge this diagram: {html.escape(str(error))}</p>"
    items = "".join(
        f'<li class="{"spoils" if finding.spoils else "risk"}"><b>{html.escape(finding.kind.replace("_", " "))}</b> '
        f"{html.escape(str(finding))}</li>"
        for finding in findings
    )
    skipped = "".join(f'<p class="quiet">{html.escape(text)}</p>' for text in findings.skipped)
    return (f"<ul>{items}</ul>" if items else "<p>The check of the design has no findings.</p>") + skipped


def _drawings(diagram: bdsim.BlockDiagram, has_subsystems: bool) -> str:
    parts = []
    for expand in [False, True][: 1 + has_subsystems]:
        try:
            svg = clickable_svg(diagram, expand=expand)
        except ValueError as error:  # too large to draw. The lists still reach every signal and block
            svg = f"<p>{html.escape(str(error))}</p>"
        parts.append(f'<div class="drawing"{" hidden" * expand}>{svg}</div>')
    return "".join(parts)
