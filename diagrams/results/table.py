"""`SweepTable`: what a sweep returns."""

from __future__ import annotations

import csv
import numbers
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...blocks.core import display
from ..wiring.files import as_cell, as_text, printable, replacing
from ..wiring.ports import unknown
from .frames import data_frame
from .sweep_plots import Layout, plot_table

_MOST_SHOWN = 30


class SweepTable:
    """A row for each run: its settings, its measures, and a "reason" that is None unless the run failed.

    `table[name]` is a column, and `table[i]` a row as a dict. The measures of a failed run are NaN.
    """

    def __init__(self, rows: list[dict[str, Any]], settings: Sequence[str], measures: Sequence[str]) -> None:
        self.rows, self.settings, self.measures = rows, list(settings), list(measures)
        self.columns = [*settings, *measures, "reason"]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __getitem__(self, key: str | int) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self.columns:
            raise unknown("column", key, self.columns)
        values = [row[key] for row in self.rows]
        if all(isinstance(value, numbers.Real) for value in values):
            return np.array(values)
        return np.fromiter(values, dtype=object, count=len(values))

    def __repr__(self) -> str:
        lines = [self.columns, *self._first_rows()]
        widths = [max(len(line[i]) for line in lines) for i in range(len(self.columns))]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        text += [f"... {len(self) - _MOST_SHOWN} more rows"] * (len(self) > _MOST_SHOWN)
        return printable("\n".join(text))

    def _repr_html_(self) -> str:
        more = f"<p>{len(self) - _MOST_SHOWN} more rows</p>" * (len(self) > _MOST_SHOWN)
        return display.html_table(self._first_rows(), self.columns) + more

    def _first_rows(self) -> list[list[str]]:
        return [[as_text(row[name]) for name in self.columns] for row in self.rows[:_MOST_SHOWN]]

    def to_dataframe(self) -> Any:
        """Return the table as a pandas DataFrame."""
        return data_frame(self.rows, columns=self.columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table."""
        with replacing(path) as file:
            writer = csv.writer(file)
            writer.writerow(map(as_cell, self.columns))
            for row in self.rows:
                cells = (row[name] for name in self.columns)
                writer.writerow(
                    cell if isinstance(cell, numbers.Real) else as_cell(as_text(cell)) for cell in cells
                )

    def plot(
        self,
        measure: str | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        path: str | os.PathLike[str] | None = None,
        by: str | None = None,
        width: float | None = None,
        axes: Axes | None = None,
    ) -> Figure:
        """Draw a measure, by default the first: a line over one setting `x`, or a heat map over `x` and `y`.

        x, y   by default the first two settings that vary, other than one called "seed"
        by     a setting, such as the scheme, each value of which gets a line of its own
        width  inches on the page, with text to suit
        axes   matplotlib axes of your own to draw on

        Runs that share a point, as those of several seeds do, show their median and a band between their quartiles.
        """
        columns = {name: self[name] for name in self.columns}
        return plot_table(columns, self.settings, self.measures, measure, Layout(x, y, by, width, axes), path)
