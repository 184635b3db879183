"""How far the fit can be trusted, and why not."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..tracing.linear import lower_inverse
from .buses import Buses, Fields
from .pace import NOISE_WINDOW
from .stage import TINY, Stage, ratio, root

# The errors are averaged over at most this many batches for each parameter.
_SCATTER_WINDOW = 20
# Recent errors above this many times the noise, in variance, are misfit.
_MISFIT = 2.5
# The noise is part of the errors, so it is never far above them, in variance.
_MOST_NOISE = 3.0
# Set points are rounded if the cost stays within this many noises for this many moves, among errors that are larger.
_FLAT_BAND, _FLAT_MOVES, _FLAT_ERRORS = 4.0, 4, 8.0
# The least probe is then this share of the distance moved, and fades by this share in a batch.
_GRAIN, _GRAIN_FADING = 0.75, 0.01
_ROUGH_FADING = 0.002


class Doubt(Stage):
    """s² ← mean of e²,  S ← mean of δ δᵀ,  doubt = s √(n / N),  for the fit's errors e over its last N batches.

    Where the offsets δ look round, the doubt in the slope, and that in the curvature, are one number each.
    `probe` is the size of the first offsets.

    Ports: model (bus), forgetting (bus) → doubt (bus).
    """

    formula = r"$s\sqrt{n/N}$"

    def __init__(self, probe: ArrayLike, period: float, *, margins: int = 0, **options: Any) -> None:
        probe = arguments.vector("probe", probe, positive=True)
        buses = Buses(len(probe), margins)
        start = {"weight": 0.0, "power": np.zeros(margins + 1), "spread": np.diag(probe**2)}
        inputs = {"model": buses.model, "forgetting": buses.forgetting}
        super().__init__(period, inputs, {"doubt": buses.doubt}, start, **options)

    def step(self, x: Fields, model: Fields, forgetting: Fields) -> dict[str, Any]:
        n, (for_slope, for_curvature) = len(x.spread), forgetting.batches
        # An error that the fit expected, as at the start, says little about the noise.
        weight = (1 - np.maximum(forgetting.shares[3], 1 / (_SCATTER_WINDOW * n))) * x.weight + model.weight
        x.set(
            model.fresh > 0,
            weight=weight,
            power=x.power + (model.error**2 - x.power) * (model.weight / weight),
            spread=x.spread + (np.outer(model.offset, model.offset) - x.spread) / (for_curvature + n),
        )
        scatter = np.sqrt(np.maximum(x.power, TINY))
        return {
            **{"scatter": scatter, "spread": x.spread, "whitener": lower_inverse(root(x.spread))},
            **{"slope": scatter * np.sqrt(n / for_slope), "curvature": scatter * np.sqrt(n / for_curvature)},
        }


class Misfit(Stage):
    """stale = max(1 − 2.5 σ² / r², 0),  for the noise σ of repeated batches and the size r of the recent errors.

    Noise calls for a wider probe and a longer memory, and a stale model for the reverse. A cost that ignores several
    moves and then jumps shows rounded set points or readings. Their errors count as noise, and the probe must span
    the `grain`.

    Ports: model (bus), doubt (bus), pace (bus) → misfit (bus).
    """

    formula = r"$1-\sigma^2/r^2$"

    def __init__(self, n: int, period: float, *, margins: int = 0, **options: Any) -> None:
        buses = Buses(n, margins)
        start: dict[str, Any] = dict.fromkeys(
            ("noise", "repeats", "recent", "cost", "plateau", "moves", "rough"), 0.0
        )
        start |= dict.fromkeys(("point", "edge", "grain"), np.zeros(n))
        inputs = {"model": buses.model, "doubt": buses.doubt, "pace": buses.pace}
        super().__init__(period, inputs, {"misfit": buses.misfit}, start, **options)

    def step(self, x: Fields, model: Fields, doubt: Fields, pace: Fields) -> dict[str, Any]:
        is_fresh, point = model.fresh > 0, model.centre + model.offset
        x.set(is_fresh, recent=x.recent + (model.error[0] ** 2 - x.recent) / (len(point) + 4))
        # A slow plant still creeps while θ rests. The model may explain that, but must not add to it.
        creep, change = point - x.point, model.cost - x.cost
        explained = (model.slope[0] + model.curvature[0] @ (model.offset - creep / 2)) @ creep
        sample, repeats = (
            np.minimum(change**2, (change - explained) ** 2) / 2,
            np.minimum(x.repeats + 1, NOISE_WINDOW),
        )
        x.set(is_fresh & (pace.repeat > 0), repeats=repeats, noise=x.noise + (sample - x.noise) / repeats)
        x.set(x.repeats > 3, noise=np.minimum(x.noise, _MOST_NOISE * doubt.scatter[0] ** 2))
        self._find_grain(x, is_fresh, model.cost, point, pace.repeat == 0)
        x.set(is_fresh, cost=model.cost, point=point)
        # Few repeats give a poor measure of the noise, so it takes larger errors to outweigh them.
        expected = _MISFIT * (1 + 2 / np.maximum(x.repeats, 1.0)) * x.noise
        stale = ratio(np.maximum(x.recent - expected, 0.0), x.recent) * np.clip(1 - x.rough, 0.0, 1.0)
        return {"stale": stale, "noise": np.sqrt(x.noise), "recent": np.sqrt(x.recent), "grain": x.grain}

    def _find_grain(self, x: Fields, is_fresh: Any, cost: Any, point: Any, is_move: Any) -> None:
        x.set(is_fresh & is_move & (x.repeats > 0), moves=np.minimum(x.moves + 1, _FLAT_MOVES))
        has_changed = ((cost - x.plateau) ** 2 > _FLAT_BAND**2 * x.noise) | (x.repeats == 0)
        x.set(is_fresh & has_changed, plateau=cost, edge=point, moves=0.0)
        is_flat = (x.moves >= _FLAT_MOVES) & (x.recent >= _FLAT_ERRORS * x.noise)
        x.set(
            is_fresh,
            grain=np.maximum(
                (1 - _GRAIN_FADING) * x.grain, np.where(is_flat, _GRAIN * np.abs(point - x.edge), 0.0)
            ),
            rough=np.where(is_flat, 2.0, np.maximum(x.rough - _ROUGH_FADING, 0.0)),
        )
