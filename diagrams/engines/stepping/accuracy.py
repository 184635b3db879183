"""The error that a step may make, and its greatest length. Both engines share them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ...wiring.model import Model

PROBING_TOLERANCE = 2e-6
"""A probing loop takes many thousands of steps, whose errors mostly cancel over each period."""
CRUISING_TOLERANCE = 1e-5
"""They cancel better still under the traced stepper, once a smooth loop's steps have found a steady length."""
TOLERANCE = 1e-9
ROUNDING = 1e-13
ABSOLUTE = 1e-13
FORGETTING = 0.98
"""Per step, so that a state is judged by its recent size, and not by a zero crossing or a distant past."""


def default_tolerance(model: Model) -> float:
    """Return the relative error allowed in one step."""
    return PROBING_TOLERANCE if model.is_probing else TOLERANCE


def error_floors(model: Model) -> Array:
    """Return the absolute error allowed in one step, for each continuous state."""
    floors = [ABSOLUTE + getattr(block, "error_floor", 0.0) for block in model.continuous]
    return np.repeat(floors, [block.nstates for block in model.continuous] or 0).astype(float)


def size(x: Any, change: Any, functions: Any = np) -> Any:
    """Return the size that a state's error is judged by. A large constant offset does not loosen it."""
    return functions.fmin(functions.fabs(x), 10 * functions.fabs(change))


def allowed_error(tolerance: Any, recent_size: Any, x: Any, floors: Any, functions: Any = np) -> Any:
    """Return the error allowed in one step. It follows each state's own scale, so units do not matter."""
    return tolerance * recent_size + ROUNDING * functions.fabs(x) + floors


def timing_error(resolution: Any, first_rate: Any, last_rate: Any, functions: Any = np) -> Any:
    """Return the error that no step can avoid, since its ends are kept this far away from any jump."""
    return resolution * functions.fabs(last_rate - first_rate)


def longest_step(tones: Array, duration: float) -> float:
    """Return a step short enough that no probe or pulse slips between its stages."""
    return float(min(duration / 100, np.pi / tones[-1] if len(tones) else np.inf))
