"""What `linearize` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.core.display import html_table, html_text
from ...wiring.files import printable

_MOST_SHOWN = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """ẋ = A x + B u,  y = C x + D u, for small changes x, u and y. If `dt` is not 0, ẋ stands for x one `dt` later.

    `states`, `inputs` and `outputs` name the entries of x, u and y. `notes` says what was assumed or approximated.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def poles(self) -> Any:
        """The eigenvalues of A."""
        return np.sort_complex(np.linalg.eigvals(self.A))

    def to_control(self) -> Any:
        """Return a `StateSpace` of python-control. It allows no dots in names, so those become underscores."""
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control; run `pip install control`") from error
        names = {
            kind: [name.replace(".", "_") for name in getattr(self, kind)]
            for kind in ("states", "inputs", "outputs")
        }
        distinct = {
            kind: listed for kind, listed in names.items() if listed and len(set(listed)) == len(listed)
        }
        return control.ss(self.A, self.B, self.C, self.D, self.dt, **distinct)

    def __repr__(self) -> str:
        lines = [self._title()]
        for table in self._tables():
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            lines += ["", *("  ".join(map(str.rjust, row, widths)) for row in table)]
        return printable("\n".join([*lines, *([""] if self.notes else []), *self.notes]))

    def _repr_html_(self) -> str:
        tables = "".join(html_table(rows, header) for header, *rows in self._tables())
        notes = "".join(f"<p>{html_text(note)}</p>" for note in self.notes)
        return f"<p>{html_text(self._title())}</p>{tables}{notes}"

    def _title(self) -> str:
        change = f"x(t + {self.dt:g})" if self.dt else "dx/dt"
        return f"Linearization: {change} = A x + B u,  y = C x + D u"

    def _tables(self) -> list[list[list[str]]]:
        x, u, y = self.states, self.inputs, self.outputs
        return [
            _table(name, getattr(self, name), rows, columns)
            for name, rows, columns in (("A", x, x), ("B", x, u), ("C", y, x), ("D", y, u))
            if rows and columns
        ]


def _table(name: str, matrix: Array, rows: tuple[str, ...], columns: tuple[str, ...]) -> list[list[str]]:
    if max(matrix.shape) > _MOST_SHOWN:
        return [[name, f"{len(rows)} × {len(columns)}"]]
    cells = [
        [row, *(f"{value + 0.0:.6g}" for value in values)] for row, values in zip(rows, matrix, strict=True)
    ]
    return [[name, *columns], *cells]
