"""From the model to the next estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Fields
from .stage import Stage, inverse, metric, ratio

# How much stiffer than the cost an active bound is.
_WALL = 1e4
_SWEEPS = 3
# The longest step that the model is trusted for, in spreads, and the share of it that is taken in a batch.
_TRUST, _GAIN = 2.0, 0.5
# The anchor's pull, in doubts. It follows θ̂ once the evidence passes the first figure, and at once at the second.
_LEASH = 0.1
_EVIDENCE = (3.0, 23.0)

CLEARANCE = 3.0
"""The margin that θ̂ keeps, in scatters. The probe may use half of it."""


class SafeCurvature(Stage):
    """A = M + ½ D,  M ← ½ (M + H (M + D)⁻¹ H + ½ D),  with D = `caution` × the doubt in H.

    This is Heron's square root for matrices, one round a batch. M tends to |H|, with no eigenvalues, and A stays
    positive definite. Where H is in doubt, A⁻¹g is a gradient step. Where it is known, it is Newton's. H is the
    curvature of the cost, less that of each margin times its price.

    Ports: model (bus), doubt (bus), misfit (bus), and prices (m,) if there are margins → curvature (bus).
    """

    formula = r"$|H|+D$"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, caution: float = 2.0, **options: Any
    ) -> None:
        buses = Buses(n, margins)
        self.caution = arguments.number("caution", caution, positive=True)
        inputs = {"model": buses.model, "doubt": buses.doubt, "misfit": buses.misfit}
        start = {"M": np.zeros((n, n))}
        prices = {"prices": (margins,)} if margins else {}
        super().__init__(period, {**inputs, **prices}, {"curvature": buses.curvature}, start, **options)

    def step(
        self, x: Fields, model: Fields, doubt: Fields, misfit: Fields, prices: Any = ()
    ) -> dict[str, Any]:
        H = model.curvature[0]
        for price, curvature in zip(prices, model.curvature[1:], strict=True):
            H = H - price * curvature
        D = self.caution * (1 - misfit.stale / 2) * doubt.curvature[0] * metric(doubt)
        M = x.M + H @ (inverse(x.M + D) @ H) + D / 2
        x.set(model.fresh > 0, M=(M + M.T) / 4)
        return {"signed": H, "size": x.M, "doubt": D}


class LimitedStep(Stage):
    """θ̂ ← θ̂ + ½ d, where d minimises gᵀd + ½ dᵀA d inside `bounds`, with each margin 3 scatters clear of zero.

    d is at most twice as long as the recent offsets, and θ̂ moves by at most `speed` × `step` in a sample. The active
    limits are carried from batch to batch, so a few rounds find them. While neither slope nor curvature is beyond
    doubt, an anchor stays behind and pulls θ̂ back, so that noise cannot lead it away over flat ground. In a retreat
    θ̂ goes to the haven.

    Ports: model (bus), doubt (bus), curvature (bus), alarm (bus) → course (bus).
    """

    formula = r"$\hat\theta-A^{-1}g$"

    @by_name
    def __init__(
        self,
        theta0: ArrayLike,
        step: ArrayLike,
        period: float,
        *,
        bounds: Any = None,
        margins: int = 0,
        speed: float = 0.7,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(len(theta0), margins)
        self.largest_step = arguments.vector("step", step, buses.n, positive=True)
        self.speed = arguments.number("speed", speed, positive=True)
        self._low, self._high = arguments.bounds(bounds, theta0)
        start: dict[str, Any] = dict.fromkeys(("centre", "anchor", "first"), theta0)
        start |= {"age": 0.0, "pull": np.zeros(buses.n), "prices": np.zeros(margins)}
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "curvature", "alarm")}
        super().__init__(period, inputs, {"course": buses.course}, start, **options)

    def step(
        self, x: Fields, model: Fields, doubt: Fields, curvature: Fields, alarm: Fields
    ) -> dict[str, Any]:
        n, is_fresh, old = len(x.centre), model.fresh > 0, x.centre
        A, slope = curvature.size + curvature.doubt / 2, model.slope[0]
        leashed = slope + _LEASH * curvature.doubt @ (x.centre - x.anchor)
        newton, give, pull, prices = self._solve(x, A, leashed, model, doubt)
        length = np.sqrt(np.mean((doubt.whitener @ newton) ** 2))
        trusted = newton * (_TRUST / np.maximum(length, _TRUST))
        strides = np.max(np.abs(trusted) / self.largest_step) / (self.speed * model.samples)
        # It takes n + 1 points to know a slope.
        x.set(is_fresh & (x.age > n), centre=x.centre + trusted / np.maximum(strides, 1 / _GAIN))
        x.set(alarm.retreating > 0, centre=alarm.haven, anchor=alarm.haven)
        x.set(centre=np.clip(x.centre, self._low, self._high))

        signal = slope / doubt.scatter[0]
        bowl = np.maximum(np.sum(curvature.signed * doubt.spread) / (n * doubt.curvature[0]), 0.0)
        evidence = signal @ inverse(model.covariance) @ signal / n + bowl**2
        following = np.clip((evidence - _EVIDENCE[0]) / (_EVIDENCE[1] - _EVIDENCE[0]), 0.0, 1.0)
        anchor = x.anchor + following * (x.centre - x.anchor)
        x.set(is_fresh, age=np.minimum(x.age + 1, n + 1), anchor=anchor, pull=pull, prices=prices)
        return {
            **{"centre": x.centre, "move": x.centre - old, "newton": newton, "inverse": give},
            "gain": np.maximum(-slope @ trusted, 0.0),
            **{"pull": x.pull, "prices": x.prices, "travelled": np.abs(x.anchor - x.first)},
        }

    def _solve(self, x: Fields, A: Any, slope: Any, model: Fields, doubt: Fields) -> tuple[Any, ...]:
        """Return the step, the inverse curvature, and the multipliers of the bounds and of the margins."""
        is_bounded = np.isfinite([self._low, self._high]).any()
        give, pull, prices = None, x.pull, x.prices
        for _ in range(2 if is_bounded else 1):
            wall = np.where(pull == 0, 0.0, _WALL * np.diag(A)) if is_bounded else np.zeros(len(A))
            contact = np.where(pull > 0, self._low, np.where(pull < 0, self._high, x.centre)) - x.centre
            contact = np.where(np.isfinite(contact), contact, 0.0)
            give = inverse(A + np.diag(wall))
            d = give @ (wall * contact - slope)
            if len(prices):
                d, prices = _within_margins(d, give, prices, model, doubt)
            # At a wall the overshoot is tiny, and would be lost in rounding if it were measured from θ̂ + d.
            overshoot = np.clip(d, self._low - x.centre, self._high - x.centre) - d
            pull = np.maximum(wall, np.diag(A)) * overshoot
        return d, give, pull, prices


def _within_margins(free: Any, give: Any, prices: Any, model: Fields, doubt: Fields) -> tuple[Any, Any]:
    """Return the step and the prices, by raising or lowering one price at a time (Hildreth)."""
    slopes = model.slope[1:]
    pushes = slopes @ give
    slack = model.level[1:] - CLEARANCE * doubt.scatter[1:] + slopes @ free
    # A slope that is in doubt must not drive its price up without end.
    softness = doubt.curvature[1:] ** 2 * np.sum(give * metric(doubt)) / len(free)
    coupling, prices = pushes @ slopes.T + np.diag(softness), prices.copy()
    for i in list(range(len(prices))) * (_SWEEPS if len(prices) > 1 else 1):
        prices[i] = np.maximum(prices[i] - ratio(slack[i] + coupling[i] @ prices, coupling[i, i]), 0.0)
    return free + prices @ pushes, prices
