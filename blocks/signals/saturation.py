"""Bounds on a signal."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static
from ..core.naming import by_name


def checked_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return (low, high) for a block that does not know where θ starts."""
    return arguments.bounds(bounds, np.full(n, np.nan))


def inner_bounds(bounds: Any, reach: Array, remedy: str) -> tuple[Array, Array]:
    """Return the bounds on the centre of a probe that reaches this far to either side."""
    low, high = checked_bounds(bounds, len(reach))
    if np.any(is_tight := high - low <= 2 * reach):
        raise ValueError(
            f"bounds={arguments.show(bounds)} leave no room for a probe of ±{arguments.show(reach.round(6))}"
            f"{arguments.which(is_tight)}; widen them, or {remedy}"
        )
    return low + reach, high - reach


class Saturation(Static):
    """y = u, clipped to `bounds=(low, high)`, for a vector of `n`, or as long as the bounds.

    Ports: u (n,) → y (n,).
    """

    formula = r"$\mathrm{sat}$"

    @by_name
    def __init__(self, bounds: Any, *, n: int = 1, **options: Any) -> None:
        n = arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
        if n == 1 and bounds is not None:
            n = np.broadcast(*arguments.read_bounds(bounds)).size
        self.bounds = checked_bounds(bounds, n)
        self.declares = {"bounds": self.bounds}
        self.inputs, self.outputs = {"u": (n,)}, {"y": (n,)}
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        return np.clip(u, *self.bounds)
