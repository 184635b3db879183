"""How far the fit can be trusted, and why not."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..tracing.linear import lower_inverse
from .buses import Buses, Fields
from .pace import NOISE_WINDOW
from .stage import TINY, Port, Stage, extent, ratio, root

# The errors are averaged over at most this many batches for each parameter.
_SCATTER_WINDOW = 10.0
# A margin weighs at most this many times what its swing says against the cost's, and follows its price at this rate.
_MOST_WEIGHT, _WEIGHING = 3.0, 0.2
# The recent errors are those of this many batches, besides one for each parameter.
_RECENT = 5.0
# Recent errors above this many times the noise, in variance, are misfit.
_MISFIT = 4.2
# The noise is part of the errors, so it is never far above them, in variance.
_MOST_NOISE = 2.1
# Set points are rounded if the cost stays within this many noises for this many moves, among errors that are larger.
_FLAT_BAND, _FLAT_MOVES, _FLAT_ERRORS = 4.0, 2.5, 7.0
# The share of such moves that still counts after the cost has changed.
_FLAT_KEPT = 0.8
# The least probe is then this share of the distance moved, and fades by this share in a batch.
_GRAIN, _GRAIN_FADING = 0.75, 0.01
# For this many batches the errors then count as noise. After as many again, they count in full.
_ROUGH_FOR = 500


class Doubt(Stage):
    """s² ← mean of e²,  S ← mean of δ δᵀ,  doubt = s √(n / N),  for the fit's errors e over its last N batches.

    Where the offsets δ look round, the doubt in the slope, and that in the curvature, are one number each. A margin
    that holds θ̂ back adds its own scatter s to the cost's, times its price. `probe` is the size of the first offsets.

    Ports: model (bus), forgetting (bus), and prices (m,) if there are margins → doubt (bus).
    """

    formula = r"$s\sqrt{n/N}$"

    def __init__(self, probe: ArrayLike, period: float, *, margins: int = 0, **options: Any) -> None:
        probe = arguments.vector("probe", probe, positive=True)
        buses = Buses(len(probe), margins)
        start = {"weight": 0.0, "power": np.zeros(margins + 1), "spread": np.diag(probe**2)}
        start |= {"prices": np.zeros(margins)} if margins else {}
        inputs: dict[str, Port] = {"model": buses.model, "forgetting": buses.forgetting}
        inputs |= {"prices": (margins,)} if margins else {}
        super().__init__(period, inputs, {"doubt": buses.doubt}, start, **options)

    def step(self, x: Fields, model: Fields, forgetting: Fields, prices: Any = None) -> dict[str, Any]:
        n, is_fresh, (for_slope, for_curvature) = len(x.spread), model.fresh > 0, forgetting.batches
        # An error that the fit expected, as at the start, says little about the noise.
        weight = (1 - np.maximum(forgetting.shares[3], 1 / (_SCATTER_WINDOW * n))) * x.weight + model.weight
        x.set(is_fresh, weight=weight, power=x.power + (model.error**2 - x.power) * (model.weight / weight))
        power = np.maximum(x.power, TINY)
        weights = np.ones(1) if prices is None else self._weights(x, model, power, prices)
        x.set(
            is_fresh,
            spread=x.spread + (np.outer(model.offset, model.offset) - x.spread) / (for_curvature + n),
        )
        total, scatter = np.sqrt(weights**2 @ power), np.sqrt(power)
        each = np.stack([total, *scatter[1:]])
        return {
            **{"scatter": scatter, "weights": weights, "total": total},
            **{"spread": x.spread, "whitener": lower_inverse(root(x.spread))},
            **{"slope": each * np.sqrt(n / for_slope), "curvature": each * np.sqrt(n / for_curvature)},
        }

    def _weights(self, x: Fields, model: Fields, power: Any, prices: Any) -> Any:
        """Doubt raises a price, and a price raises the doubt, so the prices are capped."""
        swings = extent(model.slope, x) ** 2 + power
        cap = (
            _MOST_WEIGHT
            * np.sqrt(swings[0] + np.sum(model.curvature[0] * x.spread) ** 2)
            / np.sqrt(swings[1:])
        )
        x.set(model.fresh > 0, prices=x.prices + _WEIGHING * (np.minimum(prices, cap) - x.prices))
        return np.concatenate([np.ones(1), -x.prices])


class Misfit(Stage):
    """stale = max(1 − c σ² / r², 0),  for the noise σ of repeated batches and the size r of the recent errors.

    Noise calls for a wider probe and a longer memory, and a stale model for the reverse. A cost that ignores several
    moves and then jumps shows rounded set points or readings, unless it has collapsed onto a plateau. Their errors
    count as noise, and the probe must span the `grain`.

    Ports: model, doubt, pace, haven, alarm (buses) → misfit (bus).
    """

    formula = r"$1-\sigma^2/r^2$"

    def __init__(self, n: int, period: float, *, margins: int = 0, **options: Any) -> None:
        buses = Buses(n, margins)
        start: dict[str, Any] = dict.fromkeys(("noise", "recent", "values"), np.zeros(margins + 1))
        start |= dict.fromkeys(("repeats", "plateau", "moves", "rough"), 0.0)
        start |= dict.fromkeys(("point", "edge", "grain"), np.zeros(n))
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "pace", "haven", "alarm")}
        super().__init__(period, inputs, {"misfit": buses.misfit}, start, **options)

    def step(
        self, x: Fields, model: Fields, doubt: Fields, pace: Fields, haven: Fields, alarm: Fields
    ) -> dict[str, Any]:
        is_fresh, point = model.fresh > 0, model.centre + model.offset
        x.set(is_fresh, recent=x.recent + (model.error**2 - x.recent) / (len(point) + _RECENT))
        # A slow plant still creeps while θ rests. The model may explain that, but must not add to it.
        creep, change = point - x.point, model.values - x.values
        explained = (model.slope + model.curvature @ (model.offset - creep / 2)) @ creep
        sample, repeats = (
            np.minimum(change**2, (change - explained) ** 2) / 2,
            np.minimum(x.repeats + 1, NOISE_WINDOW),
        )
        x.set(is_fresh & (pace.repeat > 0), repeats=repeats, noise=x.noise + (sample - x.noise) / repeats)
        x.set(x.repeats > 3, noise=np.minimum(x.noise, _MOST_NOISE * doubt.scatter**2))
        self._find_grain(x, model, pace.repeat == 0, haven.slumped == 0)
        x.set(alarm.fell > 0, grain=0.0 * x.grain, rough=0.0)
        x.set(is_fresh, values=model.values, point=point)

        recent, noise = doubt.weights**2 @ x.recent, doubt.weights**2 @ x.noise
        # Few repeats give a poor measure of the noise, so it takes larger errors to outweigh them.
        expected = _MISFIT * (1 + 2 / np.maximum(x.repeats, 1.0)) * noise
        stale = ratio(np.maximum(recent - expected, 0.0), recent) * np.clip(1 - x.rough, 0.0, 1.0)
        return {"stale": stale, "noise": np.sqrt(x.noise[0]), "recent": np.sqrt(recent), "grain": x.grain}

    def _find_grain(self, x: Fields, model: Fields, is_move: Any, is_sound: Any) -> None:
        is_fresh, cost, point = model.fresh > 0, model.values[0], model.centre + model.offset
        x.set(is_fresh & is_move & (x.repeats > 0), moves=np.minimum(x.moves + 1, _FLAT_MOVES))
        has_changed = ((cost - x.plateau) ** 2 > _FLAT_BAND**2 * x.noise[0]) | (x.repeats == 0)
        x.set(
            is_fresh & has_changed, plateau=cost, edge=point, moves=_FLAT_KEPT * np.maximum(x.moves - 1, 0.0)
        )
        is_flat = is_sound & (x.moves >= _FLAT_MOVES) & (x.recent[0] >= _FLAT_ERRORS * x.noise[0])
        grain = np.where(is_flat, _GRAIN * np.abs(point - x.edge), 0.0)
        x.set(
            is_fresh,
            grain=np.maximum((1 - _GRAIN_FADING) * x.grain, grain),
            rough=np.where(is_flat, 2.0, np.maximum(x.rough - 1 / _ROUGH_FOR, 0.0)),
        )
