"""`Result`: the signals of a run."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from . import storage
from .plots import plot
from .series import TimeSeries


class Result(TimeSeries):
    """Signals by name, time first: `result["theta"]` is (T, n), and `result[block]` is a block's first output.

    t         the T output times
    engine    "compiled" or "bdsim"
    tones     the probing frequencies, in rad/s
    complete  False if the run ended early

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
        storage.write_csv(
            self, path, self.keys() if signals is None else [signals] if isinstance(signals, str) else signals
        )
