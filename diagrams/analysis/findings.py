"""`Finding`: one fault of a design, and its remedy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Kind = Literal[
    "collision", "fast_filter", "no_washout", "unstable", "wrong_goal", "lag", "bandwidth", "disturbance"
]


@dataclass(frozen=True)
class Finding:
    """A fault that `check` found. As text it is one sentence that ends with the remedy.

    kind    a fixed word to test for, such as "collision" or "lag"
    spoils  True if θ or Γ will come out wrong, and False if the run is only slower or at risk
    """

    kind: Kind
    message: str
    remedy: str
    spoils: bool

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}."


def listed(numbers: ArrayLike) -> str:
    """Return numbers as text for a message."""
    return ", ".join(f"{number:.4g}" for number in np.ravel(numbers))
