"""Blocks that choose between two values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Static, describe
from ..core.hybrid import Hybrid


class Relay(Hybrid):
    """y = `high` from when u ≥ `on`, and `low` from when u ≤ `off`. In between it stays as it is.

    If the first input lies in between, the relay starts on if `start` is True. Its state is 1 while it is on.

    Ports: u → y.
    """

    inputs = {"u": ()}
    formula = r"$\mathrm{relay}$"
    fires_at_start = True

    def __init__(
        self,
        on: float,
        off: float,
        high: ArrayLike = 1,
        low: ArrayLike = 0,
        start: bool = False,
        **options: Any,
    ) -> None:
        self.on, self.off = arguments.number("on", on), arguments.number("off", off)
        if self.on < self.off:
            raise ValueError(
                f"on={self.on:g} lies below off={self.off:g}; for an output that is high while the input is low, as "
                f"in a heater, write Relay(on={self.off:g}, off={self.on:g}) and exchange high and low"
            )
        if self.on == self.off:  # it cannot be both at once, so there it is on
            self.off -= max(float(np.spacing(abs(self.on))), 1e-30)
        self.high, self.low = arguments.array("high", high), arguments.array("low", low)
        if self.high.ndim and self.low.ndim and self.high.shape != self.low.shape:
            raise ValueError(
                f"high is {describe(self.high.shape)} and low is {describe(self.low.shape)}; give them one shape"
            )
        if start not in (True, False):
            raise TypeError(f"start={arguments.show(start)} must be True, to start on, or False")
        super().__init__(float(start), **options)

    def compute(self, t: float, is_on: Any) -> Any:
        return np.where(is_on > 0.5, self.high, self.low)

    def guard(self, t: float, is_on: Any, u: Any) -> Any:
        return np.where(is_on > 0.5, self.off - u, u - self.on)

    def jump(self, t: float, is_on: Any, u: Any) -> Any:
        return np.where(is_on > 0.5, 0.0, 1.0)


class Switch(Static):
    """y = `above` while `control` > `threshold`, and else `below`. With `inclusive`, the test is ≥.

    A vector as the control chooses each entry by itself.

    Ports: above, control, below → y.
    """

    inputs = ("above", "control", "below")
    formula = r"$\mathrm{switch}$"

    def __init__(self, threshold: float = 0.0, *, inclusive: bool = False, **options: Any) -> None:
        self.threshold, self.inclusive = arguments.number("threshold", threshold), bool(inclusive)
        super().__init__(**options)

    def compute(self, t: float, above: Any, control: Any, below: Any) -> Any:
        is_above = control >= self.threshold if self.inclusive else control > self.threshold
        return np.where(is_above, above, below)
