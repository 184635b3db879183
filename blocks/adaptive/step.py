"""From the model to the next estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Conditions, Fields
from .doubt import noise_share
from .stage import FULL_UP_TO, Stage, bowl_shown, inverse, metric, product, ratio

# How much stiffer than the cost an active bound is.
_WALL = 1e4
# Rounds over the multipliers, when there are several limits.
_SWEEPS = 3
# The longest step that the model is trusted for, in widths of the probe, and the share of it taken in a batch.
_TRUST, _GAIN = 4.0, 0.6
# The factor by which a step may exceed the last.
_GROWTH = 1.3
# A diagonal model renews its slope only once in n batches. It takes this many whole steps in that time.
_DIAGONAL_GAIN = 8.0
# The anchor follows θ̂ once the evidence passes this, and at once at twice as much.
_EVIDENCE = 16.0
# The anchor's pull, in standard errors of the curvature, and the most batches' travel that θ̂ gets from it.
_LEASH, _TETHER = 0.07, 20.0


class SafeCurvature(Stage):
    """A = M + ½ D,  M ← ½ (M + H (M + D)⁻¹ H + ½ D),  with D = `caution` × the doubt in H.

    This is Heron's square root for matrices, one round a batch. M tends to |H|, with no eigenvalues, and A stays
    positive definite. Where H is in doubt, A⁻¹g is a gradient step. Where it is known, it is Newton's. H is the
    curvature of the cost, less that of each margin times its price.

    Ports: model (bus), doubt (bus), misfit (bus) → curvature (bus).
    """

    formula = r"$|H|+D$"
    group = "step"

    def __init__(
        self,
        n: int,
        period: float,
        *,
        margins: int = 0,
        conditions: Conditions = None,
        caution: float = 1.0,
        **options: Any,
    ) -> None:
        buses = Buses(n, margins, conditions)
        self.caution = arguments.number("caution", caution, positive=True)
        inputs = {"model": buses.model, "doubt": buses.doubt, "misfit": buses.misfit}
        super().__init__(period, inputs, {"curvature": buses.curvature}, {"M": np.zeros((n, n))}, **options)

    def step(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields) -> dict[str, Any]:
        H = np.sum(doubt.weights[:, None, None] * model.curvature, axis=0)
        D = self.caution * noise_share(misfit) * doubt.curvature[0] * metric(doubt)
        M = x.M + product(H, product(inverse(x.M + D), H)) + D / 2
        x.set(model.fresh > 0, M=(M + M.T) / 4)
        rise = {"rise": np.sum(H * doubt.spread), "rise_doubt": doubt.total * model.rise_doubt}
        return {"signed": H, "size": x.M, "doubt": D, **rise}


class LimitedStep(Stage):
    """θ̂ ← θ̂ + κ d, where d minimises gᵀd + ½ dᵀA d inside `bounds`, with each limit at its clearance or above.

    g is the model's slope, A the safe curvature, and κ is 0.6. θ̂ starts at `theta0`. d is at most a few times as long
    as the recent offsets. θ̂ moves by at most `speed` × `step` in a sample of `period` seconds, and θ must be able to
    stay within `ripple` of it. Two moves come first and are made in full: the one that a change of the `conditions`
    calls for, and the way back inside a limit. While neither slope nor curvature is beyond doubt, an anchor stays
    behind and pulls θ̂ back, so that noise cannot lead it away over flat ground. In a retreat θ̂ goes to the haven.
    `margins` is their number.

    Ports: model, doubt, curvature, limits, alarm (buses), theta (n,) → course (bus).
    """

    formula = r"$\hat\theta-A^{-1}g$"
    group = "step"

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
        conditions: Conditions = None,
        speed: float = 0.95,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins, conditions)
        self.largest_step = arguments.vector("step", step, n, positive=True)
        self.ripple = arguments.vector("ripple", ripple, n, positive=True, finite=False)
        self.speed = arguments.number("speed", speed, positive=True)
        self._low, self._high = arguments.bounds(bounds, theta0)
        start: dict[str, Any] = dict.fromkeys(("centre", "anchor", "first"), theta0)
        start |= {"stride": np.zeros(n), "pull": np.zeros(n), "prices": np.zeros(margins + 1)}
        start |= {"conditions": np.zeros(buses.c), "feedforward": np.zeros((n, buses.c))}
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
        is_fresh, old, n = model.fresh > 0, x.centre, len(theta)
        scheduled = x.feedforward * (model.conditions - x.conditions)
        ahead = self._inside(old + np.sum(scheduled, axis=1)) - old if len(x.conditions) else np.zeros(n)
        slope = model.slope[0] + _LEASH * curvature.doubt @ (old - x.anchor)
        d, give, pull, prices = self._solve(x, curvature.size + curvature.doubt / 2, slope, limits, doubt)

        slack = limits.level - limits.clearance / 2 + limits.slope @ ahead
        back, _ = _within_limits(np.zeros(n), give, np.zeros_like(prices), slack, limits, doubt)
        newton = d - ahead - back
        trusted = newton * self._trusted_share(x, newton, doubt)
        gain, reach = _GAIN if n <= FULL_UP_TO else _DIAGONAL_GAIN / n, model.samples * self.largest_step
        back = back / np.maximum(np.max(np.abs(back) / np.where(is_fresh, reach, self.largest_step)), 1.0)
        x.set(anchor=self._inside(x.anchor + ahead), conditions=model.conditions)
        x.set(is_fresh | (alarm.shifted > 0), centre=old + ahead + back)
        centre = x.centre + trusted / np.maximum(np.max(np.abs(trusted) / reach) / self.speed, 1 / gain)
        for middle, width in (
            (x.anchor, _TETHER * reach),
            (theta, np.maximum(self.ripple, self.largest_step - self.ripple)),
        ):
            centre = np.clip(
                centre, np.minimum(middle - width, x.centre), np.maximum(middle + width, x.centre)
            )
        x.set(is_fresh, stride=self._inside(centre) - x.centre, centre=centre, pull=pull, prices=prices)
        x.set(alarm.retreating > 0, centre=alarm.haven)
        x.set((alarm.retreating > 0) & (alarm.lost == 0), anchor=alarm.haven)
        x.set(centre=self._inside(x.centre))

        signal = model.slope[0] / doubt.scatter[0]
        evidence = signal @ inverse(model.covariance) @ signal / n + bowl_shown(curvature) ** 2
        x.set(is_fresh, anchor=x.anchor + np.clip(evidence / _EVIDENCE - 1, 0.0, 1.0) * (x.centre - x.anchor))
        course = {
            **{"centre": x.centre, "move": x.centre - old, "newton": d - ahead, "inverse": give},
            **{"gain": np.maximum(-model.slope[0] @ trusted, 0.0), "evidence": evidence},
            **{"pull": x.pull, "prices": x.prices, "travelled": np.abs(x.anchor - x.first)},
        }
        if not len(x.conditions):
            return course
        x.set(is_fresh, feedforward=-give @ model.cross[0])
        return course | {"scheduled": scheduled, "schedule": _schedule(model, doubt, curvature, limits, x)}

    def _trusted_share(self, x: Fields, newton: Any, doubt: Fields) -> Any:
        """A step may also outgrow the last one in its direction, so that a narrow probe does not mean a crawl."""
        way, last = newton / self.largest_step, x.stride / self.largest_step
        within = _TRUST / np.maximum(np.sqrt(np.mean((doubt.whitener @ newton) ** 2)), _TRUST)
        return np.clip(_GROWTH / _GAIN * ratio(last @ way, way @ way), within, 1.0)

    def _inside(self, theta: Any) -> Any:
        return np.clip(theta, self._low, self._high)

    def _solve(self, x: Fields, A: Any, slope: Any, limits: Fields, doubt: Fields) -> tuple[Any, ...]:
        """Return the step, the inverse curvature, and the multipliers of the bounds and of the limits.

        These are carried from batch to batch, so a few rounds find the active ones.
        """
        is_bounded = np.isfinite([self._low, self._high]).any()
        give, pull, prices, slack = None, x.pull, x.prices, limits.level - limits.clearance
        for _ in range(2 if is_bounded else 1):
            wall = _walls(pull, A) if is_bounded else np.zeros(len(A))
            contact = np.where(pull > 0, self._low, np.where(pull < 0, self._high, x.centre)) - x.centre
            contact = np.where(np.isfinite(contact), contact, 0.0)
            give = inverse(A + np.diag(wall))
            d, prices = _within_limits(give @ (wall * contact - slope), give, prices, slack, limits, doubt)
            # At a wall the overshoot is tiny, and would be lost in rounding if it were measured from θ̂ + d.
            overshoot = np.clip(d, self._low - x.centre, self._high - x.centre) - d
            pull = np.maximum(wall, np.diag(A)) * overshoot
        return d, give, pull, prices


def _walls(pull: Any, A: Any) -> Any:
    return np.where(pull == 0, 0.0, _WALL * np.diag(A))


def _sweeps(count: int) -> list[int]:
    return list(range(count)) * (_SWEEPS if count > 1 else 1)


def _within_limits(
    free: Any, give: Any, prices: Any, slack: Any, limits: Fields, doubt: Fields
) -> tuple[Any, Any]:
    """Return the step that uses up no more than the slack, by setting one multiplier at a time (Hildreth)."""
    pushes = limits.slope @ give
    # A slope that is in doubt, or nil, must not drive its multiplier up without end.
    softness = (limits.curvature_doubt**2 + 1e-8 * slack**2) * np.sum(give * metric(doubt)) / len(free)
    coupling, prices = pushes @ limits.slope.T + np.diag(softness), prices.copy()
    slack = slack + limits.slope @ free
    for i in _sweeps(len(prices)):
        change = np.where(
            coupling[i, i] > 0, ratio(slack[i] + coupling[i] @ prices, coupling[i, i]), prices[i]
        )
        prices[i] = np.maximum(prices[i] - change, 0.0)
    return free + prices @ pushes, prices


def _schedule(model: Fields, doubt: Fields, curvature: Fields, limits: Fields, x: Fields) -> Any:
    """Return ∂θ*/∂z: −H⁻¹M, with θ* kept on each bound and margin that holds it."""
    H = curvature.size + 1e-3 * curvature.doubt  # which has an inverse before the first batch too
    give = inverse(H + np.diag(_walls(x.pull, H)))
    schedule = -give @ np.sum(doubt.weights[:, None, None] * model.cross, axis=0)
    for i in _sweeps(len(doubt.weights) - 1):
        push, drift = give @ limits.slope[i], limits.slope[i] @ schedule + model.sensitivity[i + 1]
        schedule = schedule - np.outer(
            push, ratio(drift, np.where(x.prices[i] > 0, limits.slope[i] @ push, 0.0))
        )
    return schedule
