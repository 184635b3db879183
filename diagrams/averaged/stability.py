"""`stability_map`: for which settings a loop is stable."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import bdsim

from ...blocks.core import arguments
from ..analysis.periodic.orbit import RunawayError
from ..analysis.rates import predicted_rates
from ..results.table import SweepTable
from ..runs.sweeps import grid_points


def stability_map(
    build: Callable[..., bdsim.BlockDiagram],
    grid: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    optimum: Any = None,
) -> SweepTable:
    """Judge the averaged system of `build(**settings)` at its extremum, for each setting of a grid as in `sweep`.

    The table has "stable", which is 1 or 0, and the slowest of the `predicted_rates` as "rate". Where no verdict can
    be had, both are NaN and "reason" says why. Its `plot` maps one setting or two.
    """
    if not callable(build):
        raise TypeError(
            f"build={arguments.show(build)} is not callable; pass a function from settings to a diagram"
        )
    points, rows = grid_points(grid), []
    verdict: dict[str, Any]
    for point in points:
        try:
            rate = float(predicted_rates(build(**point), optimum=optimum)[-1])
            verdict = {"stable": float(rate > 0), "rate": rate, "reason": None}
        except ValueError as error:
            stable = 0.0 if isinstance(error, RunawayError) else math.nan
            verdict = {"stable": stable, "rate": math.nan, "reason": str(error)}
        rows.append(point | verdict)
    if all(math.isnan(row["stable"]) for row in rows):
        raise ValueError(f"no setting could be judged. The first: {rows[0]['reason']}")
    return SweepTable(rows, list(points[0]), ["stable", "rate"])
