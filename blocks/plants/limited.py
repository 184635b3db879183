"""Plants that give margins or conditions beside the cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core import arguments
from .maps import RealPlant, StaticMap, scalar_cost


class LimitedMap(StaticMap):
    """(J, margins) = f(θ), for a Python function that returns the cost and m values that must stay ≥ 0.

    Ports: theta (n,) → J, margins (m,).
    """

    formula = r"$J(\theta),\ h(\theta)$"

    def __init__(self, f: Callable[[Any], Any], margins: int = 1, **options: Any) -> None:
        self.count = arguments.whole_number("margins", margins)
        self.outputs = {"J": (), "margins": (self.count,)}  # type: ignore[dict-item]
        super().__init__(f, **options)

    def compute(self, t: float, theta: Any) -> Any:
        result = self.f(theta)
        if not isinstance(result, tuple | list) or len(result) != 2 or np.size(result[1]) != self.count:
            raise ValueError(
                f"with margins={self.count} the function must return the cost and {self.count} margins; "
                "write `return J, [margin, ...]`"
            )
        return scalar_cost(result[0]), np.ravel(result[1])


class LimitedRealPlant(RealPlant):
    """The place of a real system that measures m margins, or conditions, each of which is given with a usual value.

    Ports: theta (n,) → J, margins (m,) if there are any, and each condition by its name.
    """

    formula = r"$\theta\mapsto J,\ h$"

    def __init__(
        self, margins: int = 1, conditions: Mapping[str, float] | None = None, **options: Any
    ) -> None:
        self.count = arguments.whole_number("margins", margins, least=0 if conditions else 1)
        self._measured: dict[str, Any] = {"margins": np.ones(self.count)} if self.count else {}
        self._measured |= {name: arguments.number(name, value) for name, value in (conditions or {}).items()}
        self.outputs = {"J": ()} | {name: np.shape(value) for name, value in self._measured.items()}
        super().__init__(**options)

    def compute(self, t: float, theta: Any) -> Any:
        return self._cost, *self._measured.values()
