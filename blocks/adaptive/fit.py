"""The local model of the cost and the margins."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..tracing.linear import lower_part
from .buses import Buses, Conditions, Fields, ranges_of
from .stage import FULL_UP_TO, Port, Stage, ratio
from .terms import FREE, OwnTerms, Term, curvature_entries, model_terms

OUTLIER = 5.5
"""An error of more standard deviations is cut down to this many. Two in a row are a new level."""

# The slope's variance grows by this factor at a new level, as the optimum may have moved too.
_WAKING = 100.0
# The largest variance of the carry. It comes back in 500 batches for each coefficient.
_CARRY = 0.06
# The schedule follows only the part of a cross term that stands out of this many times its variance.
_SIGNIFICANT = 4.0
_ROWS_AT_ONCE = 32


class QuadraticFit(Stage):
    """y ≈ c + gᵀδ + ½ δᵀHδ + f(z) + δᵀM z + transients, by a Kalman filter, for the cost and each margin.

    δ = θ − θ̂, and z are the `conditions`, of which f is a quadratic. The level c wanders and has a rate, which
    makes it a coloured disturbance. If the plant is `lagged`, each input less its lagged value is a transient.
    Otherwise a share of the last cost, the carry, takes up a lag that was not declared. `terms` adds functions of the
    time and the conditions, by name. `unit` is a typical change of each parameter.

    The model moves exactly with θ̂. Its covariance is kept as U D Uᵀ, with U unit upper triangular (Bierman), which
    stays positive in single precision. To forget, D grows, but never beyond its prior, so nothing winds up.

    Ports: batch (bus), centre (n,), forgetting (bus) → model (bus).
    """

    formula = r"$J\approx c+g^T\delta+\frac{1}{2}\delta^TH\delta$"
    group = "model"

    def __init__(
        self,
        unit: ArrayLike,
        period: float,
        *,
        margins: int = 0,
        conditions: Conditions = None,
        lagged: bool = False,
        terms: OwnTerms = None,
        **options: Any,
    ) -> None:
        unit = arguments.vector("unit", unit, positive=True)
        buses = Buses(len(unit), margins, conditions)
        n = self.n = buses.n
        self._listed = {"conditions": conditions, "lagged": bool(lagged), "own": terms}
        self._has_carry = not lagged and n <= FULL_UP_TO
        self._middle, self._half = ranges_of(conditions)
        self._rows, self._columns = curvature_entries(n)
        nowhere = self._steady(np.zeros(buses.c), 0.0)
        sizes = {term.name: np.size(term.features(nowhere)) for term in self._terms()} | {"carry": 1}
        ends = np.cumsum(list(sizes.values())).tolist()
        self._spans = {name: (end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
        start = {
            "unit": unit,  # a state, so that a retuned controller can go on in the old units
            "origin": np.zeros(n),
            **dict.fromkeys(("age", "calm", "was_outlier", "cost", "change"), 0.0),
            "residual": np.zeros(margins + 1),
            "w": np.zeros((ends[-1], margins + 1)),
            "D": np.r_[10 * FREE, 0.01, np.full(ends[-1] - 3, FREE**3), 0.0],
            "U": np.eye(ends[-1])[np.triu_indices(ends[-1])],  # row by row, from the diagonal on
        }
        inputs: dict[str, Port] = {"batch": buses.reading, "centre": (n,), "forgetting": buses.forgetting}
        super().__init__(period, inputs, {"model": buses.model}, start, **options)

    @property
    def coefficients(self) -> dict[str, slice]:
        """The model's terms by name, each with its rows of the state w."""
        return {name: slice(*span) for name, span in self._spans.items() if span[1] > span[0]}

    def step(self, x: Fields, batch: Fields, centre: Any, forgetting: Fields) -> dict[str, Any]:
        # Between batches every change is multiplied by zero, which is cheaper than to select a large matrix.
        n, fresh, is_first, rate = self.n, batch.fresh, x.age == 0, x.w[1]
        x.set(U=_upper(x.U, len(x.D)))
        self._shift(x, np.where(is_first, 0.0, centre - x.origin) / x.unit, fresh, forgetting)
        x.set(origin=centre, w=np.concatenate([np.where(is_first, batch.values, x.w[:1]), x.w[1:]]))
        features = fresh * self._features(self._place(x, batch))
        error = fresh * batch.values - features @ x.w
        self._forget(x, forgetting, fresh, error[0])

        projected = features @ x.U
        noise, jumped = self._screen(x, forgetting, projected, error, batch)
        variance = self._learn(x, projected, error, noise)
        change = np.where(is_first | jumped, 0.0, error - x.residual + rate)
        x.set(
            fresh > 0,
            age=np.minimum(x.age + 1, n + 5),
            calm=np.where(jumped, 0.0, np.minimum(x.calm + 1, 3 * n + 10)),
            change=np.where(is_first | jumped, 0.0, batch.values[0] - x.cost),
            cost=batch.values[0],
            residual=error * (noise / variance),
        )
        weight = 1 / np.sqrt(variance)
        model = {
            **{"fresh": fresh, "samples": batch.samples, "centre": centre, "carry": x.w[-1, 0]},
            **{"offset": batch.point - centre, "values": batch.values, "change": change, "jumped": jumped},
            **{"error": weight * error, "weight": np.minimum(weight, 1.0)},
            **self._first_order(x, batch, forgetting),
            **self._second_order(x, forgetting),
        }
        x.set(U=x.U[np.triu_indices(len(x.D))])
        return model

    def _terms(self) -> list[Term]:
        return model_terms(self.n, **self._listed)  # type: ignore[arg-type]

    def _of(self, name: str, rows: Any) -> Any:
        return rows[slice(*self._spans[name])]

    def _features(self, at: Fields) -> Any:
        return np.concatenate([*(np.ravel(term.features(at)) for term in self._terms()), np.zeros(1)])

    def _place(self, x: Fields, batch: Fields) -> Fields:
        """Return where a batch comes from, in the units of the terms."""
        rows, columns, units = self._rows, self._columns, np.concatenate([x.unit, self._half])
        offset, z = (batch.point - x.origin) / x.unit, (batch.conditions - self._middle) / self._half
        return Fields(
            offset=offset,
            z=z,
            second=offset[rows] * offset[columns]
            + batch.blur[rows, columns] / (x.unit[rows] * x.unit[columns]),
            with_z=np.concatenate([offset, z])[:, None] * z
            + batch.condition_blur / (units[:, None] * self._half),
            ahead=batch.ahead / units,
            transient=batch.transient,
            time=x.time - batch.age,
        )

    def _steady(self, z: Any, time: Any) -> Fields:
        """Return the place of a plant that has settled at θ̂."""
        offset, second, ahead = np.zeros(self.n), np.zeros(len(self._rows)), np.zeros(self.n + len(z))
        with_z = np.concatenate([np.zeros((self.n, len(z))), z[:, None] * z])
        return Fields(offset=offset, z=z, second=second, with_z=with_z, ahead=ahead, transient=0.0, time=time)

    def _shift(self, x: Fields, move: Any, fresh: Any, forgetting: Fields) -> None:
        """Rewrite the model about the new centre and time. That is a triangular map, so U stays triangular."""
        n, c, rows, columns = self.n, len(self._half), self._rows, self._columns
        kept, entries = np.where(fresh > 0, forgetting.persistence, 1.0), np.arange(len(rows))
        if n <= FULL_UP_TO:  # bend @ (the entries of H) = H move
            bend = np.zeros_like(move, shape=(n, len(rows)))
            bend[rows, entries], bend[columns, entries] = move[columns], move[rows]
        for name in ("w", "U"):
            old = getattr(x, name)
            slope, curvature = self._of("slope", old), self._of("curvature", old)
            turn = bend @ curvature if n <= FULL_UP_TO else move[:, None] * curvature
            level = old[0] + move @ (slope + turn / 2) + fresh * (old[1] + x.change * old[-1])
            top = [level[None], kept * old[1:2], slope + turn]
            if c:
                cross = self._of("slope by conditions", old).reshape(n, -1)
                top.append(self._of("conditions", old) + (move @ cross).reshape(c, -1))
            x.set(**{name: np.concatenate([*top, old[2 + n + c :]])})

        # The rate fades and is driven by noise. U and D take that up as in Agee and Turner's update.
        faded, driven = kept**2 * x.D[1], fresh * forgetting.variances[2]
        share, coupling = np.where(driven > 0, ratio(faded, faded + driven), 1.0), x.U[0, 1] / kept
        U, D = x.U.copy(), x.D.copy()
        U[0, 1], U[1, 1] = share * coupling, 1.0
        D[0], D[1] = D[0] + share * driven * coupling**2 + fresh * forgetting.variances[1], faded + driven
        x.set(U=U, D=D)

    def _forget(self, x: Fields, forgetting: Fields, fresh: Any, error: Any) -> None:
        p, squares, (quick, slow) = (
            len(x.D),
            np.diag(forgetting.spread) / x.unit**2,
            1 / (1 - forgetting.shares),
        )
        parts = []
        for term in self._terms():
            if len(variances := self._of(term.name, x.D)):
                growth = quick if term.name in ("level", "slope") else slow
                parts.append(np.minimum(growth * variances, term.prior(squares, forgetting.looseness)))
        # The carry multiplies a cost, so its variance counts in the cost's own errors.
        power = forgetting.total**2
        carry = np.minimum(
            slow * x.D[-1] + ratio(_CARRY / (500 * p), power), ratio(_CARRY, np.maximum(power, error**2))
        )
        parts.append(np.ravel(np.where(self._has_carry & (x.age > self.n + 4), carry, 0.0)))
        x.set(fresh > 0, D=np.concatenate(parts))

    def _screen(
        self, x: Fields, forgetting: Fields, projected: Any, error: Any, batch: Fields
    ) -> tuple[Any, Any]:
        """Return the variance of the batch's noise, which is more for an outlier, and whether the level has jumped."""
        n, white = self.n, forgetting.variances[0]
        expected = white + projected @ (x.D * projected)
        # The floor keeps the ratio finite where the errors have been nil.
        limit = (OUTLIER * forgetting.scatter) ** 2 * expected
        excess = np.max(ratio(error**2, np.maximum(limit, 1e-20 * error**2)))
        is_outlier = (x.calm >= 3 * n + 10) & (excess > 1)
        jumped = is_outlier & ((x.was_outlier > 0) | (batch.renewed > 0))
        x.set(batch.fresh > 0, was_outlier=is_outlier & ~jumped)
        level = np.ravel(x.D[0] + 10 * FREE * excess * expected)
        x.set(jumped, D=np.concatenate([level, x.D[1:2], _WAKING * x.D[2 : 2 + n], x.D[2 + n :]]))
        return white + np.where(is_outlier & ~jumped, expected * (excess - 1), 0.0), jumped

    def _learn(self, x: Fields, projected: Any, error: Any, noise: Any) -> Any:
        """Take in one batch, and return the variance of its error."""
        scaled = x.D * projected
        after = noise + np.cumsum(projected * scaled)
        before = np.concatenate([np.ravel(noise), after[:-1]])
        U, ratios, gains = x.U.copy(), projected / before, []
        for top in range(0, len(U), _ROWS_AT_ONCE):  # which leaves out most of the zeros below the diagonal
            rows = slice(top, top + _ROWS_AT_ONCE)
            sums = np.cumsum(U[rows, top:] * scaled[top:], axis=1)
            U[rows, top + 1 :] -= sums[:, :-1] * ratios[top + 1 :]
            gains.append(sums[:, -1])
        x.set(
            w=x.w + np.outer(np.concatenate(gains) / after[-1], error),
            D=x.D * (before / after),
            U=_upper(U[np.triu_indices(len(U))], len(U)),
        )
        return after[-1]

    def _first_order(self, x: Fields, batch: Fields, forgetting: Fields) -> dict[str, Any]:
        """Return the level and the slope at the coming conditions, and what is known of their errors."""
        n, c, (p, count) = self.n, len(self._half), x.w.shape
        now, coming = ((z - self._middle) / self._half for z in (batch.conditions, batch.coming))
        there = self._features(self._steady(coming, x.time))
        slope, rows = self._of("slope", x.w), self._of("slope", x.U)
        fields = {"conditions": batch.coming, "level": there @ x.w}
        if c:
            cross, its_rows = (self._of("slope by conditions", part) for part in (x.w, x.U))
            variance = np.outer(its_rows**2 @ x.D, forgetting.scatter**2)
            sure = cross * ratio(np.maximum(cross**2 - _SIGNIFICANT * variance, 0.0), cross**2)
            cross, sure = cross.reshape(n, c, count), sure.reshape(n, c, count)
            slope, rows = slope + now @ cross + (coming - now) @ sure, rows + now @ its_rows.reshape(n, c, p)
            # A central difference is exact for the quadratic, and serves for the user's terms too.
            sides = [
                [self._features(self._steady(coming + way, x.time)) for way in (k, -k)] for k in np.eye(c) / 8
            ]
            fields["sensitivity"] = np.stack([4 * (up - down) @ x.w for up, down in sides]).T / self._half
            fields["cross"] = sure.transpose(2, 0, 1) / np.outer(x.unit, self._half)
        rows = rows / x.unit[:, None]
        fields["covariance"] = (rows * x.D) @ rows.T if n <= FULL_UP_TO else np.diag(rows**2 @ x.D)
        fields["level_variance"] = (there @ x.U) ** 2 @ x.D
        return fields | {"slope": slope.T / x.unit}

    def _second_order(self, x: Fields, forgetting: Fields) -> dict[str, Any]:
        rows, columns = self._rows, self._columns
        units = x.unit[rows] * x.unit[columns]
        curvature = np.zeros_like(x.w, shape=(x.w.shape[1], self.n, self.n))
        curvature[:, rows, columns] = curvature[:, columns, rows] = self._of("curvature", x.w).T / units
        weights = np.where(rows == columns, 1.0, 2.0) * forgetting.spread[rows, columns] / units
        return {
            "curvature": curvature,
            "rise_doubt": np.sqrt((weights @ self._of("curvature", x.U)) ** 2 @ x.D),
        }


def _upper(entries: Any, size: int) -> Any:
    """Return the upper triangular matrix with these entries, and with zeros that a traced product skips."""
    matrix = np.zeros_like(entries, shape=(size, size))
    matrix[np.triu_indices(size)] = entries
    return lower_part(matrix.T).T
