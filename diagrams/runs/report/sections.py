"""The parts of a report that are written out in HTML. Every text of a user's is escaped here."""

from __future__ import annotations

import collections
import warnings
from collections.abc import Iterable, Sequence
from html import escape

from bdsim.block import Block

from ...analysis.checks import check
from ...drawing.clickable import formula_svg
from ...results.signal_roles import signal_of
from ...seeking.inference.description import roles_of
from ...wiring import bdsim_adapter as adapter
from ..provenance import design_of, differences
from .block_text import description, settings_text, table, type_of
from .entries import Entry
from .outcome import Outcome, time_text

_MOST_LISTED = 8  # differences, events of one block, and the like


def _listed(items: Sequence[str], separator: str = "; ") -> str:
    more = len(items) - _MOST_LISTED
    return separator.join([*items[:_MOST_LISTED], *[f"and {more:,} more"] * (more > 0)])


def _line(entry: Entry, text: str, kind: str = "") -> str:
    label = f"<b>{escape(entry.label)}:</b> " if entry.label else ""
    return f'<p class="{kind}">{label}{escape(text)}</p>'


def outline(entries: Sequence[Entry]) -> str:
    """Return how long each run was, and where it came from."""
    parts = []
    for label, _, _, run, _ in entries:
        span = f"{time_text(run.t[-1] - run.t[0], 4)}, " if len(run.t) else ""
        start = f" from t = {time_text(run.t[0], 4)}" if len(run.t) and run.t[0] else ""
        source = "measured by the controller" if run.engine == "controller" else "simulated"
        parts.append(f"{label}{': ' * bool(label)}{span}{source}{start}, {len(run.t):,} samples")
    return escape(". ".join(parts))


def alerts(entries: Sequence[Entry]) -> str:
    """Return what a reader must see first: a failure, a run cut short, or a diagram that is not the run's."""
    lines = []
    for entry in entries:
        run = entry.result
        if run.failure:
            block, time, cause = run.failure
            when = f"{time:.6g} s" + (f" ({time_text(time)})" if not time_text(time).endswith(" s") else "")
            lines.append(_line(entry, f"The run failed in block “{block}” at t = {when}: {cause}.", "spoils"))
        elif run.stop_reason:
            lines.append(_line(entry, f"The run was stopped: {run.stop_reason}.", "risk"))
        elif not run.complete:
            text = f"The run ended early, at t = {time_text(run.t[-1], 6)}. It did not record why."
            lines.append(_line(entry, text, "spoils"))
    for entry in entries:
        if entry.doubts:
            text = f"The drawing and the settings below are not those that were run: {_listed(entry.doubts)}."
            lines.append(_line(entry, text, "spoils"))
    return "".join(lines)


def outcomes(entries: Sequence[Entry], found: Sequence[Outcome | None]) -> str:
    """Return each run's verdict, a table of where θ and J began and ended, and the limits that were broken."""
    judged = [(entry, outcome) for entry, outcome in zip(entries, found, strict=True) if outcome]
    unjudged = "".join(
        _line(entry, "θ was not recorded, so the outcome of the search is not known.")
        for entry, outcome in zip(entries, found, strict=True)
        if outcome is None and roles_of(entry.model).theta and len(entry.result.t)
    )
    if not judged:
        return unjudged
    rows = [["", *(f"<b>{escape(e.label)} {word}</b>" for e, _ in judged for word in ("start", "end"))]]
    names = dict.fromkeys(name for _, outcome in judged for name in outcome.changes)
    for name in names:
        pairs = (outcome.changes.get(name) for _, outcome in judged)
        rows.append([escape(name), *(text for pair in pairs for text in _pair(pair))])
    parts = [_line(entry, outcome.verdict, "verdict") for entry, outcome in judged]
    parts.append(f'<div class="figures">{table(rows)}</div>')
    if any(signal_of(entry.result, "cost") and not entry.result.failure for entry, _ in judged):
        parts.append(
            '<p class="quiet">J starts with its first sample, and ends with its mean over the last 5% of the run.</p>'
        )
    for entry, outcome in judged:
        parts += [_line(entry, text, "spoils") for text in outcome.breaches]
        parts += [_line(entry, " ".join(outcome.remarks))] if outcome.remarks else []
    return "".join(parts) + unjudged


def _pair(pair: tuple[float, float] | None) -> Iterable[str]:
    """Return a start and an end, with digits enough to tell them apart."""
    if pair is None:
        return "", ""
    digits = next((d for d in range(4, 10) if f"{pair[0]:.{d - 2}g}" != f"{pair[1]:.{d - 2}g}"), 4)
    return (f"{value:.{digits}g}" for value in pair)


def changed_blocks(first: Entry, entry: Entry) -> list[tuple[str, str]]:
    """Return each difference of a run's diagram from the first's, with the block that it lies in."""
    return [] if entry.model is first.model else differences(design_of(first.model), design_of(entry.model))


def context(entries: Sequence[Entry]) -> str:
    """Return how the variants differ, and each run's events."""
    lines = []
    for entry in entries:
        if changes := [text for _, text in changed_blocks(entries[0], entry)]:
            lines.append(_line(entry, f"Compared with {entries[0].label}, {_listed(changes)}."))
        times: dict[str, list[float]] = collections.defaultdict(list)
        for event in entry.result.events:
            times[event.block].append(event.time)
        for block, own in times.items():
            first = ", ".join(time_text(time, 4) for time in own[:_MOST_LISTED])
            last = f", and so on until {time_text(own[-1], 4)}" * (len(own) > _MOST_LISTED)
            count = f"{len(own):,} event{'s' * (len(own) > 1)}"
            lines.append(_line(entry, f"{count} in block “{block}”, at {first}{last}.", "events"))
    return "".join(lines)


def findings(entry: Entry, has_failed: bool) -> str:
    """Return what `check` says of a diagram. It has nothing to say of one that seeks nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns of what `skipped` lists
            found = check(entry.diagram)
    except (ValueError, TypeError, ArithmeticError) as error:
        return _line(entry, f"The check could not judge this diagram: {error}")
    roles = roles_of(entry.model)
    if not (roles.theta or roles.plant or any(finding.kind != "unjudged" for finding in found)):
        return ""
    lines = [
        _line(
            entry,
            f"Check of the design ({finding.kind.replace('_', ' ')}): {finding}",
            "spoils" if finding.spoils else "risk",
        )
        for finding in found
    ]
    verdict = "did not foresee the failure" if has_failed else "has no findings"
    lines = lines or [_line(entry, f"The check of the design {verdict}.", "quiet")]
    return "".join([*lines, *(_line(entry, text, "quiet") for text in found.skipped)])


def deployment(entry: Entry) -> str:
    """Return which blocks would run on the machine, and what they would measure there."""
    roles, shown = roles_of(entry.model), entry.model.blocks
    if not roles.plant:
        return ""
    deployed = [name for name in shown if name in roles.deployed]
    rows = {
        "Deployed": deployed,
        "Only simulated": [name for name in shown if name not in deployed],
        "Measured conditions": [
            name + " (holds the search)" * (name in roles.holds) for name in roles.conditions
        ],
    }
    return table((title, escape(", ".join(names))) for title, names in rows.items() if names)


def blocks_of(entry: Entry) -> list[Block]:
    """Return every block that a reader can choose."""
    return [*entry.model.blocks.values(), *entry.model.subsystems, *entry.model.sinks]


def details(entry: Entry) -> list[tuple[str, dict[str, str]]]:
    """Return for each block its type as text, and its formula, settings and description as HTML."""
    return [
        (
            adapter.name_of(block),
            {
                "type": type_of(block),
                "formula": formula_svg(block),
                "settings": _settings(entry, block),
                "equations": description(block),
            },
        )
        for block in blocks_of(entry)
    ]


def all_settings(entry: Entry) -> str:
    """Return the settings of every block, for paper."""
    return "".join(
        f"<div><h3>{escape(adapter.name_of(block))} <small>{escape(type_of(block))}</small></h3>"
        f"{_settings(entry, block)}</div>"
        for block in blocks_of(entry)
    )


def _settings(entry: Entry, block: Block) -> str:
    settings = settings_text(block, entry.model.parameter_names)
    return table((escape(key), escape(text)) for key, text in settings.items())
