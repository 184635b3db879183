"""The PID law in continuous time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core import arguments
from ..core.base import Dynamic
from ..digital.digital_pid import checked_limits


class PID(Dynamic):
    """u = clip(`kp` e + I + D, `limits`), for the error e.

    dI/dt = `ki` e + (u − the sum before the clip) / `tracking`,  I(0) = `x0`
    D = `kd` s e / (1 + s / `cutoff`),  from e = 0 before the start

    `cutoff` is in rad/s. `tracking` is the time constant in seconds of the anti-windup: by default kp / ki, or
    √(kd / ki) with a derivative, or 1 / `cutoff` for an integral alone. math.inf turns it off.

    Ports: e → u.
    """

    inputs, outputs = {"e": ()}, {"u": ()}
    formula = r"$\mathrm{PID}(s)$"

    def __init__(
        self,
        kp: float,
        ki: float = 0,
        kd: float = 0,
        *,
        cutoff: float = 100,
        limits: tuple[float | None, float | None] | None = None,
        tracking: float | None = None,
        x0: float = 0,
        **options: Any,
    ) -> None:
        self.kp, self.ki, self.kd = (arguments.number(*pair) for pair in (("kp", kp), ("ki", ki), ("kd", kd)))
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        self.limits = None if limits is None else checked_limits(limits)
        if tracking is not None:
            self.tracking = arguments.number("tracking", tracking, positive=True, finite=False)
        elif self.ki:
            self.tracking = math.sqrt(abs(self.kd / self.ki)) or abs(self.kp / self.ki) or 1 / self.cutoff
        else:
            self.tracking = math.inf
        # The state is I, and with a derivative also the filtered error.
        super().__init__([arguments.number("x0", x0), *([0.0] if self.kd else [])], **options)
        self._feedthrough = bool(self.kp or self.kd)

    def _wanted(self, x: Any, e: Any) -> Any:
        return x[0] + self.kp * e + (self.kd * self.cutoff * (e - x[1]) if self.kd else 0.0)

    def compute(self, t: float, x: Any, e: Any = 0.0) -> Any:
        wanted = self._wanted(x, e)
        return wanted if self.limits is None else np.clip(wanted, *self.limits)

    def derivative(self, t: float, x: Any, e: Any) -> Any:
        cut_off = self.compute(t, x, e) - self._wanted(x, e)
        integrand = self.ki * e + cut_off / max(self.tracking, self.sample_time)
        return np.array([integrand, *([self.cutoff * (e - x[1])] if self.kd else [])])
