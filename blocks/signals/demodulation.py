"""The signal that reveals a Hessian, for every scheme that probes with sinusoids."""

from __future__ import annotations

from typing import Any

import numpy as np


def demodulation_matrix(probe: Any, ripple: Any) -> Any:
    """Return N for a parameter that ripples as ± `ripple` × `probe`, where each probe is a unit sinusoid."""
    scaled = probe * (2 / ripple)
    matrix = np.outer(scaled, scaled)
    matrix.flat[:: len(ripple) + 1] = 4 * matrix.diagonal() - 8 / ripple**2
    return matrix
