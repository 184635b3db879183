"""The PID law as a processor runs it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core import arguments
from ..core.discrete import Discrete


class DigitalPID(Discrete):
    """u[k] = clip(`kp` e[k] + I[k] + D[k], `limits`), for the error e and T = `period`.

    I[k + 1] = I[k] + `ki` T e[k] + (u[k] − the sum before the clip) T / `tracking`,  I[0] = `x0`
    D[k] = (D[k − 1] + `kd` `cutoff` (e[k] − e[k − 1])) / (1 + `cutoff` T),  from e[−1] = 0

    The integral is forward Euler's, and the derivative a backward difference, which is stable at any period.
    `cutoff` is in rad/s, and None leaves the derivative unfiltered. `tracking` is the time constant in seconds of the
    anti-windup: by default kp / ki, or √(kd / ki) with a derivative, and never under T. math.inf turns it off.

    Ports: e → u.
    """

    inputs, outputs = {"e": ()}, {"u": ()}
    formula = r"$\mathrm{PID}(z)$"

    def __init__(
        self,
        kp: float,
        ki: float = 0,
        kd: float = 0,
        *,
        period: float,
        offset: float = 0.0,
        cutoff: float | None = 100,
        limits: tuple[float | None, float | None] | None = None,
        tracking: float | None = None,
        x0: float = 0,
        **options: Any,
    ) -> None:
        self.kp, self.ki, self.kd = (arguments.number(*pair) for pair in (("kp", kp), ("ki", ki), ("kd", kd)))
        self.cutoff = None if cutoff is None else arguments.number("cutoff", cutoff, positive=True)
        self.limits = None if limits is None else checked_limits(limits)
        super().__init__([arguments.number("x0", x0), 0.0], period, offset=offset, **options)
        if tracking is not None:
            tracking = arguments.number("tracking", tracking, positive=True, finite=False)
        elif self.ki:
            tracking = math.sqrt(abs(self.kd / self.ki)) or abs(self.kp / self.ki)
        self.tracking = math.inf if tracking is None else max(tracking, self.period)
        self._lag = 1 / self.cutoff if self.cutoff else 0.0

    def _terms(self, x: Any, e: Any) -> tuple[Any, Any]:
        """Return the sum before the clip, and the slope of the filtered error, which is the second state."""
        slope = (e - x[1]) / (self._lag + self.period)
        return self.kp * e + x[0] + self.kd * slope, slope

    def compute(self, t: float, x: Any, e: Any) -> Any:
        wanted = self._terms(x, e)[0]
        return wanted if self.limits is None else np.clip(wanted, *self.limits)

    def update(self, t: float, x: Any, e: Any) -> Any:
        wanted, slope = self._terms(x, e)
        return x + self.period * np.array(
            [self.ki * e + (self.compute(t, x, e) - wanted) / self.tracking, slope]
        )


def checked_limits(limits: Any) -> tuple[float, float]:
    """Return (low, high). None means no limit on that side."""
    if isinstance(limits, tuple | list | np.ndarray) and np.iterable(limits) and len(limits) == 2:
        low, high = (
            free if side is None else arguments.number("limits", side, finite=False)
            for side, free in zip(limits, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    raise ValueError(f"limits={arguments.show(limits)} is not a range; write (low, high) with low < high")
