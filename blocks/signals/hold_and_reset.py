"""Blocks that pause or restart a search: `during` given spans of time, or else while an input is above ½."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Shape, Static


def checked_spans(name: str, value: ArrayLike) -> Array:
    """Return (start, stop), or a list of such pairs, as rows."""
    spans = np.atleast_2d(arguments.array(name, value, finite=False))
    if spans.ndim != 2 or spans.shape[1] != 2 or np.any(spans[:, 0] >= spans[:, 1]):
        raise ValueError(
            f"{name}={arguments.show(value)} is not a span of time; write (start, stop) in seconds with "
            "start < stop, or a list of such pairs"
        )
    return spans


class Timed(Static):
    """A block that is on during spans of time, or else while its last input, `on`, is above ½."""

    def __init__(self, inputs: dict[str, Shape], during: ArrayLike | None, **options: Any) -> None:
        self.during = None if during is None else checked_spans("during", during)
        if self.during is not None:
            self.jump_times = self.during[np.isfinite(self.during)].tolist()
        self.inputs = inputs | {"on": ()} if during is None else inputs
        super().__init__(**options)

    def _is_on(self, t: float, on: Any) -> Any:
        if self.during is None:
            return on > 0.5
        return np.sum(np.where((t >= self.during[:, 0]) & (t < self.during[:, 1]), 1.0, 0.0)) > 0


class Hold(Timed):
    """y = 0 `during` (start, stop), or a list of such spans, and y = u otherwise.

    On the wire that carries the update, it pauses the search. Without `during`, the input `on` decides.

    Ports: u, and on if during=None → y.
    """

    formula = r"$\mathrm{hold}$"

    def __init__(self, during: ArrayLike | None = None, **options: Any) -> None:
        super().__init__({"u": None}, during, **options)

    def compute(self, t: float, u: Any, on: Any = None) -> Any:
        return np.where(self._is_on(t, on), 0.0, u)


class Reset(Timed):
    """rate = clip(`pull` (`theta0` − θ), ±`speed`) `during` (start, stop), or a list of such spans; else the input.

    Ahead of the integrator, it brings θ back as fast as `speed` allows and then at the rate `pull` per second, with
    no jump. Without `during`, the input `on` decides.

    Ports: rate (n,), theta (n,), and on if during=None → rate (n,).
    """

    formula = r"$\mathrm{reset}$"

    def __init__(
        self,
        theta0: ArrayLike,
        speed: ArrayLike,
        during: ArrayLike | None = None,
        *,
        pull: float = 20.0,
        **options: Any,
    ) -> None:
        n = arguments.parameter_count(theta0=theta0, speed=speed)
        self.theta0 = arguments.vector("theta0", theta0, n)
        self.speed = arguments.vector("speed", speed, n, positive=True)
        self.pull = arguments.number("pull", pull, positive=True)
        self.outputs = {"rate": (n,)}
        super().__init__({"rate": (n,), "theta": (n,)}, during, **options)

    def compute(self, t: float, rate: Any, theta: Any, on: Any = None) -> Any:
        dt = self.sample_time
        pull = -np.expm1(-self.pull * dt) / dt if dt else self.pull
        back = np.clip(pull * (self.theta0 - theta), -self.speed, self.speed)
        return np.where(self._is_on(t, on), back, rate)
