"""`Finding`: one fault of a design, and its remedy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core.display import html_table, html_text
from ..wiring.files import printable

Kind = Literal[
    "collision",
    "detuned",
    "fast_filter",
    "no_washout",
    "unstable",
    "wrong_goal",
    "high_gain",
    "lag",
    "bandwidth",
    "disturbance",
    "unjudged",
]


@dataclass(frozen=True)
class Finding:
    """A fault that `check` found. As text it is one sentence that ends with the remedy.

    kind    a fixed word to test for, such as "collision" or "lag". "unjudged" is a loop that `check` cannot judge
    spoils  True if θ or Γ will come out wrong, and False if the run is only slower or at risk
    """

    kind: Kind
    message: str
    remedy: str
    spoils: bool

    def __str__(self) -> str:
        return printable(f"{self.message}; {self.remedy}.")

    def __repr__(self) -> str:
        return printable(f"Finding({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})")

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(Findings([self])))

    def _repr_html_(self) -> str:
        return Findings([self])._repr_html_()


class Findings(list[Finding]):
    """A list of findings. `skipped` says in sentences what could not be looked at, and why."""

    def __init__(self, findings: Iterable[Finding] = (), skipped: Iterable[str] = ()) -> None:
        super().__init__(findings)
        self.skipped = list(dict.fromkeys(skipped))

    def __str__(self) -> str:
        lines = [f"{finding.kind} ({_weight(finding)}): {finding}" for finding in self]
        return printable("\n".join([*(lines or ["No fault found."]), *self.skipped]))

    def __repr__(self) -> str:
        return printable("  # ".join([super().__repr__(), *self.skipped]))

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        rows = [(finding.kind, _weight(finding), finding.message, finding.remedy) for finding in self]
        table = (
            html_table(rows, ("kind", "effect", "finding", "remedy")) if rows else "<p>No fault found.</p>"
        )
        return table + "".join(f"<p>{html_text(line)}</p>" for line in self.skipped)


def listed(numbers: ArrayLike) -> str:
    """Return numbers as text for a message."""
    return ", ".join(f"{number:.4g}" for number in np.ravel(numbers))


def _weight(finding: Finding) -> str:
    return "spoils the run" if finding.spoils else "no verdict" if finding.kind == "unjudged" else "a risk"
