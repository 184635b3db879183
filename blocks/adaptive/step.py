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
# Rounds over the prices of several limits in a batch, and the share of a slope's doubt by which a limit gives way.
_SWEEPS, _GIVE = 3, 0.05
# The longest step that the model is trusted for, in spreads, and the share of it that is taken in a batch.
_TRUST, _GAIN = 3.5, 0.6
# The anchor's pull, in doubts. It follows θ̂ once the evidence passes the first figure, and at once at the second.
_LEASH = 0.07
_EVIDENCE = (14.0, 34.0)
# After this many batches a parameter without evidence, the ground is flat, and the haven no better than the anchor.
_PATIENCE = 150.0
# The furthest that θ̂ gets from the anchor, in strides: the distance that a parameter can move in one batch.
_TETHER = 20.0


class SafeCurvature(Stage):
    """A = M + ½ D,  M ← ½ (M + H (M + D)⁻¹ H + ½ D),  with D = `caution` × the doubt in H.

    This is Heron's square root for matrices, one round a batch. M tends to |H|, with no eigenvalues, and A stays
    positive definite. Where H is in doubt, A⁻¹g is a gradient step. Where it is known, it is Newton's. H is the
    curvature of the cost, less that of each margin times its price.

    Ports: model (bus), doubt (bus), misfit (bus) → curvature (bus).
    """

    formula = r"$|H|+D$"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, caution: float = 1.0, **options: Any
    ) -> None:
        buses = Buses(n, margins)
        self.caution = arguments.number("caution", caution, positive=True)
        inputs = {"model": buses.model, "doubt": buses.doubt, "misfit": buses.misfit}
        super().__init__(period, inputs, {"curvature": buses.curvature}, {"M": np.zeros((n, n))}, **options)

    def step(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields) -> dict[str, Any]:
        H = np.sum(doubt.weights[:, None, None] * model.curvature, axis=0)
        D = self.caution * (1 - misfit.stale / 2) * doubt.curvature[0] * metric(doubt)
        M = x.M + H @ (inverse(x.M + D) @ H) + D / 2
        x.set(model.fresh > 0, M=(M + M.T) / 4)
        rise = {"rise": np.sum(H * doubt.spread), "rise_doubt": doubt.total * model.rise_doubt}
        return {"size": x.M, "doubt": D, **rise}


class LimitedStep(Stage):
    """θ̂ ← θ̂ + κ d, where d minimises gᵀd + ½ dᵀA d inside `bounds`, with each limit at its clearance or above.

    g is the model's slope, A the safe curvature, and κ about ½. θ̂ starts at `theta0`. d is at most a few times as
    long as the recent offsets. θ̂ moves by at most `speed` × `step` in a sample of `period` seconds, and stays within
    `ripple` of θ. While neither slope nor curvature is beyond doubt, an anchor stays behind and pulls θ̂ back, so that
    noise cannot lead it away over flat ground. In a retreat θ̂ goes to the haven. `margins` is their number.

    Ports: model, doubt, curvature, limits, alarm (buses), theta (n,) → course (bus).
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
        ripple: ArrayLike = np.inf,
        margins: int = 0,
        speed: float = 0.95,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins)
        self.largest_step = arguments.vector("step", step, n, positive=True)
        self.ripple = arguments.vector("ripple", ripple, n, positive=True, finite=False)
        self.speed = arguments.number("speed", speed, positive=True)
        self._low, self._high = arguments.bounds(bounds, theta0)
        start: dict[str, Any] = dict.fromkeys(("centre", "anchor", "first"), theta0)
        start |= {"pull": np.zeros(n), "prices": np.zeros(margins + 1), "wait": 0.0}
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "curvature", "limits", "alarm")}
        super().__init__(period, {**inputs, "theta": (n,)}, {"course": buses.course}, start, **options)

    def step(
        self,
        x: Fields,
        model: Fields,
        doubt: Fields,
        curvature: Fields,
        limits: Fields,
        alarm: Fields,
        theta: Any,
    ) -> dict[str, Any]:
        is_fresh, old, slope = model.fresh > 0, x.centre, model.slope[0]
        patience = _PATIENCE * len(slope)
        leashed = slope + _LEASH * curvature.doubt @ (x.centre - x.anchor)
        newton, give, pull, prices = self._solve(
            x, curvature.size + curvature.doubt / 2, leashed, limits, doubt
        )
        length = np.sqrt(np.mean((doubt.whitener @ newton) ** 2))
        trusted = newton * (_TRUST / np.maximum(length, _TRUST))
        strides = np.max(np.abs(trusted) / self.largest_step) / (self.speed * model.samples)
        centre = x.centre + trusted / np.maximum(strides, 1 / _GAIN)
        tether = _TETHER * model.samples * self.largest_step
        centre = np.clip(centre, x.anchor - tether, x.anchor + tether)
        x.set(is_fresh, centre=np.clip(centre, theta - self.ripple, theta + self.ripple))
        x.set(alarm.retreating > 0, centre=alarm.haven)
        x.set((alarm.retreating > 0) & (x.wait < patience), anchor=alarm.haven)
        x.set(centre=np.clip(x.centre, self._low, self._high))

        signal, bowl = slope / doubt.scatter[0], ratio(np.maximum(curvature.rise, 0.0), curvature.rise_doubt)
        evidence = signal @ inverse(model.covariance) @ signal / len(slope) + bowl**2
        following = np.clip((evidence - _EVIDENCE[0]) / (_EVIDENCE[1] - _EVIDENCE[0]), 0.0, 1.0)
        x.set(is_fresh, wait=np.minimum((1 - following) * x.wait + 1, 2 * patience))
        x.set(is_fresh, anchor=x.anchor + following * (x.centre - x.anchor), pull=pull, prices=prices)
        return {
            **{"centre": x.centre, "move": x.centre - old, "newton": newton, "inverse": give},
            **{"gain": np.maximum(-slope @ trusted, 0.0), "evidence": evidence},
            **{"pull": x.pull, "prices": x.prices, "travelled": np.abs(x.anchor - x.first)},
        }

    def _solve(self, x: Fields, A: Any, slope: Any, limits: Fields, doubt: Fields) -> tuple[Any, ...]:
        """Return the step, the inverse curvature, and the multipliers of the bounds and of the limits.

        These are carried from batch to batch, so a few rounds find the active ones.
        """
        is_bounded = np.isfinite([self._low, self._high]).any()
        give, pull, prices = None, x.pull, x.prices
        for _ in range(2 if is_bounded else 1):
            wall = np.where(pull == 0, 0.0, _WALL * np.diag(A)) if is_bounded else np.zeros(len(A))
            contact = np.where(pull > 0, self._low, np.where(pull < 0, self._high, x.centre)) - x.centre
            contact = np.where(np.isfinite(contact), contact, 0.0)
            give = inverse(A + np.diag(wall))
            d, prices = _within_limits(give @ (wall * contact - slope), give, prices, limits, doubt)
            # At a wall the overshoot is tiny, and would be lost in rounding if it were measured from θ̂ + d.
            overshoot = np.clip(d, self._low - x.centre, self._high - x.centre) - d
            pull = np.maximum(wall, np.diag(A)) * overshoot
        return d, give, pull, prices


def _within_limits(free: Any, give: Any, prices: Any, limits: Fields, doubt: Fields) -> tuple[Any, Any]:
    """Return the step and the prices, by raising or lowering one price at a time (Hildreth)."""
    pushes, slack = limits.slope @ give, limits.level - limits.clearance
    # A slope that is in doubt, or nil, must not drive its price up without end.
    softness = (limits.curvature_doubt**2 + 1e-6 * slack**2) * np.sum(give * metric(doubt)) / len(free)
    coupling, prices = pushes @ limits.slope.T + np.diag(_GIVE * softness), prices.copy()
    slack = slack + limits.slope @ free
    for i in list(range(len(prices))) * (_SWEEPS if len(prices) > 1 else 1):
        change = ratio(slack[i] + coupling[i] @ prices, coupling[i, i] + softness[i])
        prices[i] = np.maximum(prices[i] - change, 0.0)
    return free + prices @ pushes, prices
