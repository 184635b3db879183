"""The way to the generator, which needs the optional gest-api."""

from __future__ import annotations

from typing import Any


def adaptive_generator(
    vocs: Any, *, theta0: Any = None, max_step: Any = None, ripple: Any = None, seed: int = 0
) -> Any:
    """Return `adaptive_newton` as a `gest_api.Generator`, which suggests one point at a time.

    vocs      continuous variables, whose domains are the bounds, and one objective. Constraints become margins,
              and contextual variables become conditions
    theta0    the start, by name. By default the last point ingested before the first suggestion, or else each
              variable's `default_value` or the middle of its domain
    max_step  how far each variable may move between two points, by default 2% of its domain
    ripple    the most that the probe may take a variable from the estimate
    seed      of the probe

    Its `estimate` is the best point so far, by name, and its `controller` the `Controller` behind it.
    """
    try:
        from .generator import AdaptiveGenerator
    except ModuleNotFoundError as error:
        if not (error.name or "").startswith("gest_api"):
            raise
        raise ImportError("adaptive_generator needs gest-api; run pip install gest-api") from None
    return AdaptiveGenerator(vocs, theta0=theta0, max_step=max_step, ripple=ripple, seed=seed)
