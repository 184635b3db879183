"""How far the fit can be trusted, and why not."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Conditions, Fields
from .pace import NOISE_WINDOW
from .stage import TINY, Port, Stage, extent, outer, ratio, whitener

RECENT = 5.0
"""What is recent lies within this many batches, besides one for each parameter."""

# The errors are averaged over at most this many batches for each parameter.
_SCATTER_WINDOW = 10.0
# A margin weighs at most this many times what its swing says against the cost's.
_MOST_WEIGHT = 3.0
# Recent errors above this many times the noise, in variance, are misfit.
_MISFIT = 10.0
# With this many repeats that bar is twice as high.
_FEW_REPEATS = 3.0
# After a sign of rounding, the errors count as noise for this many batches, and as misfit again after twice as many.
_ROUNDED_FOR = 500

# The share of the doubt that a misfit takes away: it calls for no caution, and for a narrower probe.
_MISFIT_CUT = 0.85


def noise_share(misfit: Fields) -> Any:
    """Return the share of the doubt that is put down to noise."""
    return 1 - _MISFIT_CUT * np.minimum(misfit.stale, 1.0)


class Doubt(Stage):
    """s² ← mean of e²,  S ← mean of δ δᵀ,  doubt = s √(n / N),  for the fit's errors e over its last N batches.

    The doubt is the standard error of the slope, and of the curvature, in units in which the offsets δ look round.
    A margin that holds θ̂ back adds its own scatter s to the cost's, times its Lagrange multiplier, or price.
    `probe` is the size of the first offsets.

    Ports: model (bus), forgetting (bus), and prices (m,) if there are margins → doubt (bus).
    """

    formula = r"$s\sqrt{n/N}$"
    group = "model"

    def __init__(
        self,
        probe: ArrayLike,
        period: float,
        *,
        margins: int = 0,
        conditions: Conditions = None,
        **options: Any,
    ) -> None:
        probe = arguments.vector("probe", probe, positive=True)
        buses = Buses(len(probe), margins, conditions)
        start = {"weight": 0.0, "power": np.zeros(margins + 1), "spread": np.diag(probe**2)}
        start |= {"prices": np.zeros(margins)} if margins else {}
        inputs: dict[str, Port] = {"model": buses.model, "forgetting": buses.forgetting}
        inputs |= {"prices": (margins,)} if margins else {}
        super().__init__(period, inputs, {"doubt": buses.doubt}, start, **options)

    def step(self, x: Fields, model: Fields, forgetting: Fields, prices: Any = None) -> dict[str, Any]:
        n, is_fresh = len(x.spread), model.fresh > 0
        # An error that the fit expected, as at the start, says little about the noise.
        weight = (1 - np.maximum(forgetting.shares[1], 1 / (_SCATTER_WINDOW * n))) * x.weight + model.weight
        x.set(is_fresh, weight=weight, power=x.power + (model.error**2 - x.power) * (model.weight / weight))
        x.set(is_fresh, spread=x.spread + (outer(model.offset) - x.spread) / (forgetting.batches + n))
        # Rounding is an error too.
        power = np.maximum(x.power, np.maximum((np.finfo(float).eps * model.values) ** 2, TINY))
        weights = np.ones(1) if prices is None else self._weights(x, model, power, prices)
        total, scatter = np.sqrt(weights**2 @ power), np.sqrt(power)
        each = np.stack([total, *scatter[1:]]) * np.sqrt(n / forgetting.batches)
        return {
            **{"scatter": scatter, "weights": weights, "total": total, "slope": each, "curvature": each},
            **{"spread": x.spread, "whitener": whitener(x.spread)},
        }

    def _weights(self, x: Fields, model: Fields, power: Any, prices: Any) -> Any:
        """Doubt raises a price, and a price raises the doubt, so the prices are capped and smoothed."""
        swings = extent(model.slope, x) ** 2 + power
        cap = (
            _MOST_WEIGHT
            * np.sqrt(swings[0] + np.sum(model.curvature[0] * x.spread) ** 2)
            / np.sqrt(swings[1:])
        )
        x.set(model.fresh > 0, prices=x.prices + (np.minimum(prices, cap) - x.prices) / RECENT)
        return np.concatenate([np.ones(1), -x.prices])


class Misfit(Stage):
    """stale = max(1 − c σ² / r², 0),  for the noise σ of repeated batches and the size r of the recent errors.

    This is a test for lack of fit. Noise calls for a wider probe and a longer memory, and a model that no longer fits
    for the reverse. Errors count as noise until a batch has been repeated, and while the cost ignores some moves,
    as it does when set points or readings are rounded.

    Ports: batch, model, doubt, alarm (buses) → misfit (bus).
    """

    formula = r"$1-\sigma^2/r^2$"
    group = "model"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, conditions: Conditions = None, **options: Any
    ) -> None:
        buses = Buses(n, margins, conditions)
        start: dict[str, Any] = dict.fromkeys(("noise", "raw", "recent", "values"), np.zeros(margins + 1))
        start |= {"repeats": 0.0, "rounded": 0.0}
        inputs = {"batch": buses.reading} | {
            name: getattr(buses, name) for name in ("model", "doubt", "alarm")
        }
        super().__init__(period, inputs, {"misfit": buses.misfit}, start, **options)

    def step(self, x: Fields, batch: Fields, model: Fields, doubt: Fields, alarm: Fields) -> dict[str, Any]:
        is_fresh, repeats = model.fresh > 0, np.minimum(x.repeats + 1, NOISE_WINDOW)
        # Conditions move and a slow plant creeps while θ rests. The model may explain that, but must not add to it.
        raw = x.raw + ((model.values - x.values) ** 2 / 2 - x.raw) / repeats
        noise = x.noise + ((model.weight * model.change) ** 2 / 2 - x.noise) / repeats
        x.set(is_fresh & (batch.repeat > 0), repeats=repeats, raw=raw, noise=np.minimum(noise, raw))
        x.set(
            is_fresh,
            values=model.values,
            recent=x.recent + (model.error**2 - x.recent) / (len(model.offset) + RECENT),
            rounded=np.maximum(x.rounded - 1 / _ROUNDED_FOR, 0.0),
        )
        # The noise is part of the errors, which show sooner than the rare repeats that it has fallen.
        x.set(is_fresh & (x.repeats > 3), noise=np.minimum(x.noise, 2 * doubt.scatter**2))
        x.set(alarm.rounded > 0, rounded=2.0)
        x.set((alarm.fell > 0) | (x.repeats == 0), rounded=0.0)  # a plateau beyond a cliff ignores moves too

        recent, noise = doubt.weights**2 @ x.recent, doubt.weights**2 @ x.noise
        # One or two repeats often put the noise far too low, so they need a much larger error, as in an F-test.
        # A model with conditions starts far from the truth, and loses more by waiting than by a false alarm.
        if not len(model.conditions):
            noise = noise * (1 + (_FEW_REPEATS / np.maximum(x.repeats, 1.0)) ** 4)
        stale = ratio(np.maximum(recent - _MISFIT * noise, 0.0), recent) * np.clip(1 - x.rounded, 0.0, 1.0)
        shown = np.where(x.repeats > 0, np.minimum(np.sqrt(x.noise[0]), doubt.scatter[0]), doubt.scatter[0])
        return {
            **{"stale": np.where(x.repeats > 0, stale, 0.0), "noise": shown, "recent": np.sqrt(recent)},
            "untested": x.repeats == 0,
            "coarse": (x.noise[0] == 0) | (x.rounded > 0),
        }
