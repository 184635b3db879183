"""The local model of the cost and the margins."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Fields
from .stage import Port, Stage, ratio

# The largest variance of each unknown, in that of an error. Slopes and curvatures count across the recent offsets.
_LEVEL, _DRIFT, _FIRST_DRIFT, _SLOPE, _TRANSIENT = 1e4, 1.0, 0.01, 1000.0, 1e8
# Likewise of H on its diagonal and off it: a round bowl is likelier than a twisted one.
_CURVATURE, _TWIST = 2.0, 0.3
# The largest variance of the carry, and what is added to it in as many batches as there are unknowns.
_CARRY, _CARRY_GROWTH = 0.012, 0.0004
# An error of this many scatters is a new level, and the slope is then learnt this many times faster.
_JUMP, _WAKING = 6.5, 25.0


class QuadraticFit(Stage):
    """y ≈ c + c′k + gᵀδ + ½ δᵀHδ + a y₋₁, with δ = θ − θ̂, by recursive least squares, for the cost and each margin.

    k counts batches. y₋₁ is the last cost, and the carry a takes up a lag that was not declared. The model moves
    exactly with the centre θ̂. Its covariance is kept as U D Uᵀ, with U unit upper triangular (Bierman), which stays
    positive in single precision. To forget, D grows up to a ceiling: the level, the slope and the curvature each
    have a memory of their own, and none winds up. `unit` is a typical change of each parameter.

    Ports: batch (bus), centre (n,), forgetting (bus) → model (bus).
    """

    formula = r"$J\approx c+g^T\delta+\frac{1}{2}\delta^TH\delta$"

    def __init__(self, unit: ArrayLike, period: float, *, margins: int = 0, **options: Any) -> None:
        unit = arguments.vector("unit", unit, positive=True)
        buses = Buses(len(unit), margins)
        n = self.n = buses.n
        # The unknowns are c, c′, g, the lower triangle of H, the start's transient and a.
        self._rows, self._columns = np.tril_indices(n)
        self._halves = np.where(self._rows == self._columns, 0.5, 1.0)
        p = 4 + n + len(self._rows)
        self._g, self._H = slice(2, 2 + n), np.zeros((n, n), dtype=int)
        self._H[self._rows, self._columns] = self._H[self._columns, self._rows] = np.arange(2 + n, p - 2)
        start = {
            "unit": unit,  # a state, so that a retuned controller can go on in the old units
            "origin": np.zeros(n),
            **dict.fromkeys(("age", "calm", "cost", "change"), 0.0),
            "w": np.zeros((p, margins + 1)),
            "D": np.r_[_LEVEL, _FIRST_DRIFT, np.full(p - 3, _TRANSIENT), 0.0],
            "U": np.eye(p),
        }
        inputs: dict[str, Port] = {"batch": buses.reading, "centre": (n,), "forgetting": buses.forgetting}
        super().__init__(period, inputs, {"model": buses.model}, start, **options)

    def step(self, x: Fields, batch: Fields, centre: Any, forgetting: Fields) -> dict[str, Any]:
        # Between batches every change is multiplied by zero, which is cheaper than to select a large matrix.
        n, fresh, is_first = self.n, batch.fresh, x.age == 0
        self._shift(x, np.where(is_first, 0.0, centre - x.origin) / x.unit, fresh)
        x.set(origin=centre, w=np.concatenate([np.where(is_first, batch.values, x.w[:1]), x.w[1:]]))
        offset = (batch.point - centre) / x.unit
        second = np.outer(offset, offset) + batch.blur / np.outer(x.unit, x.unit)
        features = fresh * self._features(offset, second, level=1.0, transient=batch.transient)
        error = fresh * batch.values - features @ x.w
        self._forget(x, forgetting, fresh, error[0])

        projected = features @ x.U
        limit = (_JUMP * forgetting.scatter) ** 2 * (1 + projected @ (x.D * projected))
        jumped = (x.calm >= 3 * n + 10) & np.any(error * error > limit)
        waking = np.concatenate([[_LEVEL**2, 1.0], np.full(n, _WAKING), np.ones(len(x.D) - 2 - n)])
        x.set(jumped, D=waking * x.D)
        weight = self._learn(x, projected, error)
        x.set(
            fresh > 0,
            age=np.minimum(x.age + 1, n + 5),
            calm=np.where(jumped, 0.0, np.minimum(x.calm + 1, 3 * n + 10)),
            change=np.where(is_first | jumped, 0.0, batch.values[0] - x.cost),
            cost=batch.values[0],
        )
        rows, units = x.U[self._g], np.outer(x.unit, x.unit)
        rise = 2 * self._triangle(forgetting.spread / units) @ x.U[2 + n : -2, 2 + n :]
        return {
            **{"fresh": fresh, "samples": batch.samples, "centre": centre, "carry": x.w[-1, 0]},
            **{"level": x.w[0], "slope": x.w[self._g].T / x.unit, "curvature": x.w.T[:, self._H] / units},
            "covariance": (rows * x.D) @ rows.T / units,
            "rise_doubt": np.sqrt(rise @ (x.D[2 + n :] * rise)),
            **{"offset": batch.point - centre, "values": batch.values, "jumped": jumped},
            **{"error": weight * error, "weight": weight},
        }

    def _features(
        self, first: Any, second: Any, *, level: Any, time: Any = 0.0, transient: Any = 0.0, change: Any = 0.0
    ) -> Any:
        ends = np.stack([level, time]), np.stack([transient, change])
        return np.concatenate([ends[0], first, self._triangle(second), ends[1]])

    def _triangle(self, second: Any) -> Any:
        """Return what multiplies each unknown of H in ½ tr(H `second`)."""
        return self._halves * second[self._rows, self._columns]

    def _shift(self, x: Fields, move: Any, fresh: Any) -> None:
        """Rewrite the model about the new centre and time. That is a triangular map, so D stays as it is."""
        features = self._features(move, np.outer(move, move), level=1.0, time=fresh, change=fresh * x.change)
        for name in ("w", "U"):
            old = getattr(x, name)
            slope = old[self._g] + (move @ old[self._H].reshape(self.n, -1)).reshape(self.n, -1)
            x.set(**{name: np.concatenate([(features @ old)[None], old[1:2], slope, old[2 + self.n :]])})

    def _forget(self, x: Fields, forgetting: Fields, fresh: Any, error: Any) -> None:
        n, (level, drift, slope, curvature) = self.n, 1 / (1 - fresh * forgetting.shares)
        square = np.diag(forgetting.spread) / x.unit**2
        sizes = np.where(self._rows == self._columns, _CURVATURE, _TWIST)
        ceiling = sizes * forgetting.looseness / (square[self._rows] * square[self._columns])
        power = forgetting.total**2
        carry = curvature * x.D[-1] + fresh * ratio(_CARRY_GROWTH / len(x.D), power)
        parts = [
            np.minimum(np.stack([level, drift]) * x.D[:2], [_LEVEL, _DRIFT]),
            np.minimum(slope * x.D[self._g], _SLOPE / square),
            np.minimum(curvature * x.D[2 + n : -2], ceiling),
            x.D[-2:-1],
            np.ravel(
                np.where(x.age > n + 4, np.minimum(carry, ratio(_CARRY, np.maximum(power, error**2))), 0.0)
            ),
        ]
        x.set(D=np.concatenate(parts))

    def _learn(self, x: Fields, projected: Any, error: Any) -> Any:
        """Take in one batch, and return one over the standard deviation of its error."""
        scaled = x.D * projected
        after = 1 + np.cumsum(projected * scaled)
        before = np.concatenate([np.ones(1), after[:-1]])
        gains = np.cumsum(x.U * scaled, axis=1)
        correction = gains[:, :-1] * (projected / before)[1:]
        x.set(
            w=x.w + np.outer(gains[:, -1] / after[-1], error),
            D=x.D * (before / after),
            U=np.concatenate([x.U[:, :1], x.U[:, 1:] - correction], axis=1),
        )
        return 1 / np.sqrt(after[-1])
