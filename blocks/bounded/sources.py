"""Sources of the probing signal."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Static
from ..core.naming import by_name


class SinusoidalSource(Static):
    """angle = Ω t + phase,  wave = sin(angle), with Ω = `omega` in rad/s.

    Ports: → angle (n,), wave (n,).
    """

    inputs = ()
    formula = r"$\Omega t$"

    @by_name
    def __init__(self, omega: ArrayLike, phase: ArrayLike = 0.0, **options: Any) -> None:
        self.omega = self.tones = arguments.vector("omega", omega, positive=True)
        self.phase = arguments.vector("phase", phase, len(self.omega))
        self.outputs = {"angle": self.omega.shape, "wave": self.omega.shape}
        super().__init__(**options)

    def compute(self, t: float) -> tuple[Any, Any]:
        angle = self.omega * t + self.phase
        return angle, np.sin(angle)
