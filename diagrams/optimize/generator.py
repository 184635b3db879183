"""`adaptive_newton` behind the generator standard of gest-api."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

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


class AdaptiveGenerator(Generator):
    """See `adaptive_generator`."""

    def __init__(self, vocs: Any, *, theta0: Any, max_step: Any, ripple: Any, seed: int) -> None:
        super().__init__(vocs)
        self.vocs, self._names = vocs, tuple(vocs.variable_names)
        self._bounds = low, high = Limits(*np.array(vocs.bounds, dtype=float).T)
        self._sides = [
            (name, *side) for name, limit in vocs.constraints.items() for side in _sides(name, limit)
        ]
        defaults = [variable.default_value for variable in vocs.variables.values()]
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
        if not vocs.variables:
            raise ValueError("there are no variables; give at least one")
        for name, variable in vocs.variables.items():
            is_free = not isinstance(variable, fields.ContextualVariable)
            is_real = variable.dtype in (None, float, np.float32, np.float64, "float", "float32", "float64")
            if not (isinstance(variable, fields.ContinuousVariable) and is_free and is_real):
                raise ValueError(
                    f"variable {name!r} is not one continuous number that the search may set; give it a domain "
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
        """Take the result of the suggested point. Others only tell where the machine is before the search begins."""
        measured = [self._measured(result) for result in results]
        if measured and self._may_move_start and not self.controller.readings:
            self.controller = self._started_at(np.clip(measured[-1][0], *self._bounds))
            return
        for theta, cost, margins in measured:
            if self._is_waiting and np.all(np.abs(theta - self.controller.theta) <= _SAME_POINT * self._step):
                self.controller.step(cost, margins)
                self._is_waiting = False
            else:
                arguments.warn(
                    "a result was ignored, since it is not at the point that was suggested last; "
                    "ingest each point as it was suggested, with its outputs added"
                )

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
            **self._options,
        )
        return Controller(scheme, 1.0)

    def _point(self, theta: Array) -> dict[str, Any]:
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return dict(zip(self._names, theta.tolist(), strict=True)) | constants

    def _measured(self, result: Any) -> tuple[Array, float, list[float]]:
        if not isinstance(result, Mapping):
            raise TypeError(f"results holds {show(result)}; pass a list with a dict for each point")
        (objective,) = self.vocs.objective_names
        values = {}
        for name in (*self._names, objective, *self.vocs.constraint_names):
            if name not in result:
                raise ValueError(f"a result lacks {name!r}; give it, as NaN if it could not be measured")
            values[name] = as_cost(result[name], name)
        margins = [sign * (values[name] - limit) for name, sign, limit in self._sides]
        return np.array([values[name] for name in self._names]), values[objective], margins


def _sides(name: str, constraint: Any) -> list[tuple[float, float]]:
    """Return (sign, limit) for each margin, sign × (value − limit), that a constraint keeps at or above zero."""
    if isinstance(constraint, fields.BoundsConstraint):
        sides = [(1.0, constraint.range[0]), (-1.0, constraint.range[1])]
    elif isinstance(constraint, fields.GreaterThanConstraint | fields.LessThanConstraint):
        sides = [(1.0 if isinstance(constraint, fields.GreaterThanConstraint) else -1.0, constraint.value)]
    else:
        raise ValueError(f"constraint {name!r} is of an unknown kind; use LESS_THAN, GREATER_THAN or BOUNDS")
    return [side for side in sides if np.isfinite(side[1])]
