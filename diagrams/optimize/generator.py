"""`adaptive_newton` behind the generator standard of gest-api."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from gest_api import Generator
from gest_api import vocs as fields

from ...blocks.core import arguments, naming
from ...blocks.core.arguments import Array, Limits, show
from ..realtime.controller import Controller
from ..realtime.step.inputs import as_cost
from ..schemes.adaptive_newton import adaptive_newton

_USUAL_STEP = 0.02  # of a variable's domain
_SAME_POINT = 0.1  # of max_step, which allows for set points that were rounded or read back
_MOST_REMEMBERED = 1000
"""Readings that are learnt again when the start moves, or a condition without a domain outgrows its range."""


class Reading(NamedTuple):
    """One result, with NaN for whatever was not measured."""

    theta: Array
    cost: float
    margins: list[float]
    conditions: Array


class AdaptiveGenerator(Generator):
    """See `adaptive_generator`."""

    def __init__(self, vocs: Any, *, theta0: Any, max_step: Any, ripple: Any, seed: int) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        free = {name: v for name, v in vocs.variables.items() if not isinstance(v, fields.ContextualVariable)}
        self._names = tuple(free)
        self._bounds = low, high = Limits(*np.array([v.domain for v in free.values()], dtype=float).T)
        self._domains = {name: v.domain for name, v in vocs.variables.items() if name not in free}
        self._ranges = {
            name: tuple(domain) for name, domain in self._domains.items() if np.isfinite(domain).all()
        }
        self._past: collections.deque[Reading] = collections.deque(maxlen=_MOST_REMEMBERED)
        self._sides = [
            (name, *side) for name, limit in vocs.constraints.items() for side in _sides(name, limit)
        ]
        defaults = [variable.default_value for variable in free.values()]
        with np.errstate(invalid="ignore"):
            middle = np.array(
                [m if d is None else d for m, d in zip((low + high) / 2, defaults, strict=True)]
            )
        usual = {"theta0": middle, "max_step": _USUAL_STEP * (high - low)}
        given = naming.by_position(self._names, {"theta0": theta0, "max_step": max_step}, usual)
        with naming.naming(self._names):
            start, self._step = (
                arguments.vector(
                    key, usual[key] if given[key] is None else given[key], len(low), positive=key != "theta0"
                )
                for key in usual
            )
        self._options, self._may_move_start = {"ripple": ripple, "seed": seed}, theta0 is None
        self.controller = self._started_at(start)
        self._is_waiting = False

    def _validate_vocs(self, vocs: Any) -> None:
        if not isinstance(vocs, fields.VOCS):
            raise TypeError(f"vocs={show(vocs)} is not a gest_api.vocs.VOCS; build one")
        goals = list(vocs.objectives.values())
        if len(goals) != 1 or not isinstance(goals[0], fields.MinimizeObjective | fields.MaximizeObjective):
            raise ValueError(
                f"the objectives are {show(vocs.objective_names)}; give exactly one, to MINIMIZE or MAXIMIZE"
            )
        if all(isinstance(variable, fields.ContextualVariable) for variable in vocs.variables.values()):
            raise ValueError("there are no variables that the search may set; give at least one")
        for name, variable in vocs.variables.items():
            is_real = variable.dtype in (None, float, np.float32, np.float64, "float", "float32", "float64")
            if not (isinstance(variable, fields.ContinuousVariable) and is_real):
                raise ValueError(
                    f"variable {name!r} is not one continuous number; give it a domain "
                    "[low, high], or make it a constant or an observable"
                )

    @property
    def estimate(self) -> dict[str, Any]:
        """The best point so far, without the probe."""
        return self._point(self.controller.estimate)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Return the next point. It stays the same until its result is ingested."""
        if num_points not in (None, 0, 1):
            raise ValueError(
                f"num_points={show(num_points)}, but each point follows from the last result; ask for 1"
            )
        if num_points == 0:
            return []
        self._is_waiting, self._may_move_start = True, False
        return [self._point(self.controller.theta)]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Take the result of the suggested point. While none is awaited, learn from any results, such as older ones."""
        readings = [self._reading(result) for result in results]
        placed = [reading for reading in readings if np.isfinite(reading.theta).all()]
        has_new_ranges = self._widen_ranges(readings)
        if placed and self._may_move_start and (self._past or not self.controller.readings):
            self._restart(np.clip(placed[-1].theta, *self._bounds))
        elif has_new_ranges:
            self._restart(self.controller.theta)
        for reading in readings:
            if not self._is_waiting:
                self._learn(reading)
            elif np.all(np.abs(reading.theta - self.controller.theta) <= _SAME_POINT * self._step):
                self.controller.step(reading.cost, reading.margins, conditions=reading.conditions)
                self._is_waiting = False
            else:
                arguments.warn(
                    "a result was ignored, since it is not at the point that was suggested last; "
                    "ingest each point as it was suggested, with its outputs added"
                )
                continue
            self._past.append(reading)

    def add_data(self, table: Any) -> None:
        """Ingest the rows of a DataFrame. Xopt calls this with the `data` that it is given."""
        self.ingest([] if table is None else table.to_dict("records"))

    @property
    def data(self) -> None:
        """Nothing, since results are learnt and not kept. Xopt sets it in order to remove some."""

    @data.setter
    def data(self, table: Any) -> None:
        arguments.warn("the generator cannot forget results; make a new one, and give Xopt the data to keep")

    def _learn(self, reading: Reading) -> None:
        theta, cost, margins, conditions = reading
        if np.isfinite([*theta, cost]).all():
            self.controller.learn(cost, theta, margins=margins, conditions=conditions)

    def _widen_ranges(self, readings: list[Reading]) -> bool:
        """Take the range of each condition without a domain from the results. Say whether one has changed."""
        before = dict(self._ranges)
        for place, (name, domain) in enumerate(self._domains.items()):
            new = [value for reading in readings if np.isfinite(value := reading.conditions[place])]
            if not new or np.isfinite(domain).all():
                continue
            low, high = before.get(name, (np.nan, np.nan))
            # The fit only needs the scale, so the range stands until it is exceeded by its own width.
            if not 2 * low - high <= min(new) <= max(new) <= 2 * high - low:
                low, high = np.nanmin([low, *new]), np.nanmax([high, *new])
                self._ranges[name] = float(low), float(max(high, low + 1e-6 * (abs(low) or 1)))
        return self._ranges != before

    def _restart(self, start: Array) -> None:
        self.controller = self._started_at(start)
        for reading in self._past:
            self._learn(reading)

    def _started_at(self, start: Array) -> Controller:
        (objective,) = self.vocs.objectives.values()
        named: Any = dict(zip(self._names, start, strict=True))
        scheme = adaptive_newton(
            None,
            theta0=named,
            max_rate=self._step,
            dt=1.0,
            goal="max" if isinstance(objective, fields.MaximizeObjective) else "min",
            bounds=self._bounds,
            margins=len(self._sides),
            conditions={name: self._ranges.get(name, (-1, 1)) for name in self._domains} or None,
            **self._options,
        )
        return Controller(scheme, 1.0)

    def _point(self, theta: Array) -> dict[str, Any]:
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return dict(zip(self._names, theta.tolist(), strict=True)) | constants

    def _reading(self, result: Any) -> Reading:
        if not isinstance(result, Mapping):
            raise TypeError(f"results holds {show(result)}; pass a list with a dict for each point")
        (objective,) = self.vocs.objective_names
        has_failed = as_cost(result.get("xopt_error"), "xopt_error") == 1  # and then Xopt gives no outputs
        values = {}
        for name in (*self._names, objective, *self.vocs.constraint_names, *self._domains):
            if name not in result and (name in self._names or not has_failed):
                raise ValueError(f"a result lacks {name!r}; give it, as NaN if it could not be measured")
            values[name] = as_cost(result.get(name), name)
        margins = [sign * (values[name] - limit) for name, sign, limit in self._sides]
        theta, conditions = (
            np.array([values[name] for name in names]) for names in (self._names, self._domains)
        )
        return Reading(theta, values[objective], margins, conditions)


def _sides(name: str, constraint: Any) -> list[tuple[float, float]]:
    """Return (sign, limit) for each margin, sign × (value − limit), that a constraint keeps at or above zero."""
    if isinstance(constraint, fields.BoundsConstraint):
        sides = [(1.0, constraint.range[0]), (-1.0, constraint.range[1])]
    elif isinstance(constraint, fields.GreaterThanConstraint | fields.LessThanConstraint):
        sides = [(1.0 if isinstance(constraint, fields.GreaterThanConstraint) else -1.0, constraint.value)]
    else:
        raise ValueError(f"constraint {name!r} is of an unknown kind; use LESS_THAN, GREATER_THAN or BOUNDS")
    return [side for side in sides if np.isfinite(side[1])]
