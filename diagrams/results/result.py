"""`Result`: the signals of a run."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...blocks.core import display
from . import storage
from .frames import data_frame
from .plots import plot
from .series import TimeSeries

_MOST_SHOWN = 10


class Result(TimeSeries):
    """Signals by name, time first: `result["theta"]` is (T, n), and `result[block]` is a block's first output.

    t         the T output times
    engine    "compiled" or "bdsim", or "averaged" for a run of `average`
    tones     the probing frequencies, in rad/s
    complete  False if the run ended early
    events    the jumps of `Hybrid` blocks and the calls of EVENT blocks, each with its `time`, `block` and `guard`
    end       the time `t` and the `states` at the end, for `simulate(..., start=)`. None if the run broke off
    failure   the `block`, `time` and `cause` of the `SimulationError` that ended the run, or None
    stop_reason      why a block ended the run, or None
    parameter_names  those of `theta0={"fan": 0.9, ...}`. `result["fan"]` is then that entry of θ

    Beside "gamma" there is "gamma_inverse", the filtered estimate of the Hessian.
    """

    def plot(self, *others: Result, **options: Any) -> Figure:
        """Plot this run, and any others over it. The options are those of `diagrams.plot`."""
        return plot([self, *others], **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result as a NumPy .npz archive, without pickle."""
        storage.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote."""
        return storage.load(Result, path)

    def to_csv(self, path: str | os.PathLike[str], signals: Sequence[str] | None = None) -> None:
        """Write the time and the chosen signals, by default all, with one column for each entry."""
        storage.write_csv(self, path, self._chosen(signals))

    def to_dataframe(self, signals: Sequence[str] | None = None) -> Any:
        """Return a pandas DataFrame with the columns of `to_csv`, indexed by the time "t"."""
        names = self._chosen(signals)
        columns = [column for name in names for column in self._column_names(name)]
        values = [self[name].reshape(len(self.t), len(self._column_names(name))) for name in names]
        table = np.hstack([np.empty((len(self.t), 0)), *values])
        return data_frame(table, index=self.t, columns=columns, copy=False).rename_axis("t")

    def _chosen(self, signals: Sequence[str] | None) -> Sequence[str]:
        return self.keys() if signals is None else [signals] if isinstance(signals, str) else signals

    def _repr_html_(self) -> str:
        names = sorted(self.keys(), key=lambda name: name not in ("J", "theta", "theta_hat"))
        rows: list[tuple[str, ...]] = []
        for name in names[:_MOST_SHOWN] if len(self.t) else ():
            ends = self[name][[0, -1]]
            if ends.ndim == 2 and name.startswith("theta") and self._entry_names(name):
                rows += zip(
                    self._column_names(name), *(map(display.short_text, end) for end in ends), strict=True
                )
            else:
                rows.append((name, *map(display.short_text, ends)))
        text = f"<p><b>Result</b> {display.html_text(self._outline())}</p>"
        text += display.html_table(rows, ("signal", "first", "last"))
        if others := names[_MOST_SHOWN:]:
            listed = display.html_text(", ".join(others))
            text += f"<details><summary>{len(others)} more signals</summary>{listed}</details>"
        return text
