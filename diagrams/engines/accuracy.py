"""The error that a step may make, and the signs that a run is stiff or stuck. Both engines share them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...blocks.arguments import Array
from ..model import Model

PROBING_TOLERANCE = 2e-6
"""A probing loop takes many thousands of steps, whose errors mostly cancel over each period."""
TOLERANCE = 1e-9
ROUNDING = 1e-13
ABSOLUTE = 1e-13
FORGETTING = 0.98
"""Per step, so that a state is judged by its recent size, and not by a zero crossing or a distant past."""


def default_tolerance(model: Model) -> float:
    """Return the relative error allowed in one step."""
    return PROBING_TOLERANCE if any(len(getattr(block, "tones", ())) for block in model.order) else TOLERANCE


def size(x: Any, change: Any, functions: Any = np) -> Any:
    """Return the size that a state's error is judged by. A large constant offset does not loosen it."""
    return functions.fmin(functions.fabs(x), 10 * functions.fabs(change))


def allowed_error(tolerance: Any, recent_size: Any, x: Any, functions: Any = np) -> Any:
    """Return the error allowed in one step. It follows each state's own scale, so units do not matter."""
    return tolerance * recent_size + ROUNDING * functions.fabs(x) + ABSOLUTE


def longest_step(tones: Array, duration: float) -> float:
    """Return a step short enough that no probe or pulse slips between its stages."""
    return float(min(duration / 100, np.pi / tones[-1] if len(tones) else np.inf))


def is_stuck(mean_step: float, longest: float, duration: float, most_steps: float) -> bool:
    """Say whether the steps have collapsed so far that the run would never end."""
    return mean_step < min(duration / most_steps, 1e-3 * longest)


def is_stiff(rate: Callable[[Array], Array], x: Array, mean_step: float) -> bool:
    """Say whether a fast stable mode, and not accuracy, limits an explicit method to this step."""
    here = rate(x).copy()
    nudges = np.diag(1e-7 * np.abs(x) + 1e-10)
    jacobian = np.array([(rate(x + nudge) - here) / nudge.sum() for nudge in nudges])
    return bool(np.isfinite(jacobian).all() and -np.linalg.eigvals(jacobian).real.min() * mean_step > 2)
