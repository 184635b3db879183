"""Puts runs on an equal footing for a plot: one filter for all of them, and the quartiles of repeated runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np

from ...blocks.core.arguments import Array
from . import averaging
from .series import TimeSeries
from .signal_roles import signal_of

QUARTILES = (0.25, 0.5, 0.75)
_FEWEST_PERIODS = 40  # a run with fewer is easier to read as it is
_RANDOM_PROBE_SHARE = 0.02  # of the run: the window for probes that have no period


class Smoothing:
    """Takes the ripple out of each run of a plot in the same way, so that none looks calmer than it is.

    windows  the lengths in seconds of the moving averages that every run passes through
    """

    def __init__(self, runs: Sequence[TimeSeries], window: float | None) -> None:
        runs = [run for run in runs if len(run.t) > 1]
        self._is_own = window is None and len({tuple(run.tones) for run in runs}) == 1
        self._has_estimates = all(signal_of(run, "estimate") for run in runs)
        self._is_random = window is None and not any(len(run.tones) for run in runs)
        self.windows = _common_windows(runs) if window is None else [window] * (window > 0)
        if self._is_random and (self._has_estimates or len(runs) == 1):
            self.windows = []

    def mean(self, run: TimeSeries, name: str, always: bool = False) -> Array | None:
        """Return a signal without its ripple, or None if it is to be drawn as it is.

        `always` takes the ripple out also where it has so few periods that it would be left to see.
        """
        if always and self._is_own and len(run.tones):
            return run.averaged(name)
        if not self.windows:
            is_theta = name == signal_of(run, "theta")
            estimate = signal_of(run, "estimate") if self._is_random and self._has_estimates else None
            return run[estimate] if is_theta and estimate else None
        if self._is_own and len(run.tones) and run.shows_ripple:
            return run.averaged(name)
        gamma = signal_of(run, "inverse_hessian")
        if gamma and name == f"{gamma}_inverse":  # the inverse of the mean, since that Γ steers the loop
            mean = averaging.smoothed(run.t, run[gamma], self.windows)
            return np.asarray(np.linalg.pinv(mean), float) if np.isfinite(mean).all() else None
        return averaging.smoothed(run.t, run[name], self.windows)


def _common_windows(runs: Sequence[TimeSeries]) -> list[float]:
    """Return windows that together remove the ripple of every run."""
    chosen: list[float] = []
    needs = [averaging.windows(run.tones) for run in runs if _has_many_periods(run)]
    for lengths in sorted(needs, key=sum, reverse=True):
        # A window that holds a whole number of another removes what that one would.
        spare = list(chosen)
        for length in lengths:
            covering = next((w for w in spare if math.isclose(w / length, round(w / length))), None)
            if covering is None:
                chosen.append(length)
            else:
                spare.remove(covering)
    if any(map(_has_random_probes, runs)):
        chosen.append(_RANDOM_PROBE_SHARE * max(float(np.ptp(run.t)) for run in runs))
    return chosen


def _has_many_periods(run: TimeSeries) -> bool:
    periods = np.ptp(run.t) * run.tones[-1] / (2 * np.pi) if len(run.tones) else 0
    return bool(periods > _FEWEST_PERIODS) and run.shows_ripple


def _has_random_probes(run: TimeSeries) -> bool:
    theta, estimate = signal_of(run, "theta"), signal_of(run, "estimate")
    return bool(not len(run.tones) and theta and estimate and not np.allclose(run[theta], run[estimate]))


def quartiles(curves: Sequence[tuple[Array, Array]], points: int) -> tuple[Array, Array]:
    """Return times, and at each the three quartiles of those (times, values) that reach so far."""
    longest = max((t for t, _ in curves), key=lambda t: t[-1])
    times = np.union1d(longest[:: max(1, len(longest) // points)], longest[-1:])
    table = np.array([np.interp(times, t, values, left=np.nan, right=np.nan) for t, values in curves])
    quantile = np.nanquantile if np.isnan(table).any() else np.quantile
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no run has a number
        return times, quantile(table, QUARTILES, axis=0)
