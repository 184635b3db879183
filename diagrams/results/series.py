"""Signals over time, by name."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..wiring.ports import unknown
from . import averaging

MAX_BYTES = 4 * 2**30
SAMPLES_PER_PERIOD = 16
_FEWEST_SAMPLES_PER_PERIOD = 4


class TimeSeries:
    """The numbers of a `Result`, which its plots and files work on."""

    def __init__(
        self,
        t: Array,
        signals: Mapping[str, Array],
        *,
        engine: str,
        tones: ArrayLike = (),
        complete: bool = True,
        parameter_names: Sequence[str] = (),
        stop_reason: str | None = None,
    ) -> None:
        self.parameter_names, self.stop_reason = tuple(parameter_names), stop_reason
        self.t, self.engine, self.complete = t, engine, complete
        self.tones = np.asarray(tones, dtype=float)
        self._signals = dict(signals) if isinstance(signals, dict) else signals  # which may load on demand

    def keys(self) -> list[str]:
        """Return the names of the recorded signals."""
        return list(self._signals)

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __contains__(self, name: object) -> bool:
        return name in self._signals or self._inverted(name) is not None

    def __getitem__(self, name: str) -> Array:
        if name in self._signals:
            return self._signals[name]
        if (gamma := self._inverted(name)) is None:
            raise unknown("signal", name, self._signals)
        return _inverse(gamma)

    def __repr__(self) -> str:
        span = f"0 to {self.t[-1]:g} s" if len(self.t) else "empty"
        return f"<Result: {span}, {len(self.t)} samples, {self.engine} engine; {', '.join(self._signals)}>"

    @property
    def shows_ripple(self) -> bool:
        """Whether the output is fine enough for `averaged`."""
        if len(self.t) < 2 or not len(self.tones):
            return True
        return bool((self.t[1] - self.t[0]) * self.tones[-1] * _FEWEST_SAMPLES_PER_PERIOD <= 2 * np.pi)

    def averaged(self, name: str, window: float | None = None) -> Array:
        """Return a signal without its ripple: its mean over one common period of the probes, or over `window` s.

        A scheme with random probes has no period. The average of its "theta" is its own estimate, "theta_hat".
        """
        if name not in self._signals and name in self:
            # The inverse of the mean, since that Γ steers the loop.
            return _inverse(self.averaged(name.removesuffix("_inverse"), window))
        values = self[name]
        if window is not None:
            window = arguments.number("window", window, positive=True)
        elif not len(self.tones):
            return self._without_tones(name)
        elif not self.shows_ripple:
            warnings.warn(
                f"dt={self.t[1] - self.t[0]:g} is too coarse to resolve the probe at {self.tones[-1]:g} rad/s, so "
                f"some ripple stays in the average of {name!r}; simulate with the default dt",
                stacklevel=2,
            )
        return averaging.average(self.t, values, self.tones, window)

    def _without_tones(self, name: str) -> Array:
        if f"{name}_hat" in self:
            return self[f"{name}_hat"]
        if len(self.t) > 2 and averaging.oscillates(self[name]):
            warnings.warn(
                f"the tones of the probe are unknown, so any ripple stays in the average of {name!r}, and the "
                "output may be too coarse to show it; give the probe's block `tones = [ω]` in rad/s, or pass "
                "window= in seconds",
                stacklevel=3,
            )
        return self[name]

    def _inverted(self, name: object) -> Array | None:
        if isinstance(name, str) and name.rpartition("/")[2] == "gamma_inverse":
            gamma = self._signals.get(name.removesuffix("_inverse"))
            return gamma if gamma is not None and gamma.ndim == 3 else None
        return None


def _inverse(matrices: Array) -> Array:
    inverse = np.full(matrices.shape, np.nan)
    regular = np.linalg.slogdet(matrices).sign != 0
    inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse
