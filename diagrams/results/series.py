"""Signals over time, by name."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import arguments, naming
from ...blocks.core.arguments import Array
from ..wiring.ports import unknown
from ..wiring.start import OperatingPoint
from . import averaging

MAX_BYTES = 4 * 2**30
SAMPLES_PER_PERIOD = 16
_FEWEST_SAMPLES_PER_PERIOD = 4
_PER_PARAMETER = ("theta", "gamma", "hessian", "gradient", "uncertainty", "bound_active")


class Event(NamedTuple):
    """A jump of a `Hybrid` block, with the place of the guard that fired, or a call of an EVENT block."""

    time: float
    block: str
    guard: int = 0


@dataclasses.dataclass(eq=False)
class RunEnd(OperatingPoint):
    """The point after everything that happened at the last instant of a run, for the next to go on from.

    signs   by block, the side of zero that each guard or EVENT was on
    delays  by block, what each `DeadTime` had yet to give out
    """

    signs: Mapping[str, Array] = dataclasses.field(default_factory=dict, repr=False)
    delays: Mapping[str, Array] = dataclasses.field(default_factory=dict, repr=False)


class Failure(NamedTuple):
    """Where, when and why a run failed."""

    block: str
    time: float
    cause: str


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
        events: Sequence[Event] = (),
        end: RunEnd | None = None,
        failure: Failure | None = None,
        design: dict[str, Any] | None = None,
        roles: dict[str, Any] | None = None,
    ) -> None:
        self.events, self.end, self.failure = tuple(events), end, failure
        self.design, self.roles = design, roles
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
        return name in self._signals or self._is_parameter(name) or self._inverted(name) is not None

    def __getitem__(self, name: str) -> Array:
        if name in self._signals:
            return self._signals[name]
        if self._is_parameter(name):
            return self[self._role("theta", "theta")][:, self.parameter_names.index(name)]
        if (gamma := self._inverted(name)) is None:
            raise unknown("signal", name, [*self._signals, *filter(self._is_parameter, self.parameter_names)])
        return _inverse(gamma)

    def __repr__(self) -> str:
        return f"<Result: {self._outline()}; {', '.join(self._signals)}>"

    def _outline(self) -> str:
        span = f"{self.t[0]:g} to {self.t[-1]:g} s" if len(self.t) else "empty"
        ending = (
            f", stopped: {self.stop_reason}" if self.stop_reason else "" if self.complete else ", ended early"
        )
        return f"{span}, {len(self.t)} samples, {self.engine} engine{ending}"

    def _entry_names(self, name: str) -> Sequence[str]:
        """Return the parameters' names if a signal has an entry, or a row and a column, for each."""
        is_theirs = name.rpartition("/")[2].startswith(_PER_PARAMETER) or any(
            name == self._role(role) for role in ("theta", "estimate", "hessian", "inverse_hessian")
        )
        return (
            self.parameter_names
            if is_theirs and set(self[name].shape[1:]) == {len(self.parameter_names)}
            else ()
        )

    def _column_names(self, name: str) -> list[str]:
        """Return J, theta[0] or theta[fan], gamma[0][1], ... for the entries of a signal."""
        labels = self._entry_names(name)
        return [
            name + "".join(f"[{labels[i] if labels else i}]" for i in index)
            for index in np.ndindex(self[name].shape[1:])
        ]

    def _in_order(self, argument: str, value: Any) -> Any:
        """Return a value for each parameter, which may go by name, in the order of θ."""
        return naming.by_position(self.parameter_names, {argument: value})[argument]

    def _is_parameter(self, name: object) -> bool:
        theta = self._role("theta", "theta")
        return name in self.parameter_names and theta in self._signals and bool(self._entry_names(theta))

    def _role(self, role: str, label: str = "") -> str:
        """Return the name of the signal with a role, or "". A run that recorded no roles goes by the usual label."""
        return label if self.roles is None else self.roles.get(role) or ""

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
        if self.engine == "averaged" and window is None:
            return self[name]
        if name not in self._signals and self._is_parameter(name):
            return self.averaged(self._role("theta", "theta"), window)[:, self.parameter_names.index(name)]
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
        estimate = self._role("estimate")
        if name == self._role("theta") and estimate in self:
            return self[estimate]
        # The labels of other seekers in the diagram, and of a run without roles, are taken at their word.
        if f"{name}_hat" in self and (self.roles is None or name.endswith("/theta")):
            return self[f"{name}_hat"]
        if (
            len(self.t) > 2
            and name != estimate
            and not name.endswith("_hat")
            and averaging.oscillates(self[name])
        ):
            warnings.warn(
                f"the tones of the probe are unknown, so any ripple stays in the average of {name!r}, and the "
                "output may be too coarse to show it; pass window= in seconds, or give a periodic probe's "
                "block `tones = [ω]` in rad/s",
                stacklevel=3,
            )
        return self[name]

    def _inverted(self, name: object) -> Array | None:
        if not isinstance(name, str) or (stem := name.removesuffix("_inverse")) == name:
            return None
        is_gamma = stem == self._role("inverse_hessian", "gamma") or stem.endswith("/gamma")
        gamma = self._signals.get(stem) if is_gamma else None
        return gamma if gamma is not None and gamma.ndim == 3 else None


def _inverse(matrices: Array) -> Array:
    inverse = np.full(matrices.shape, np.nan)
    regular = np.linalg.slogdet(matrices).sign != 0
    inverse[regular] = np.linalg.inv(matrices[regular])
    return inverse
