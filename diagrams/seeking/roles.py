"""The roles that blocks and signals play in a seeking loop, as frozen data."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, cast

from ...blocks.core import arguments
from ...blocks.core.arguments import Array, Limits, show

Side = Literal["plant", "controller"]

LABELS = {
    "theta": "theta",
    "estimate": "theta_hat",
    "cost": "J",
    "margins": "margins",
    "hessian": "hessian",
    "inverse_hessian": "gamma",
}
"""The label that gives a signal each role. Labels follow their signals through every edit, so the roles do too."""

REPORTS = ("bound_active", "uncertainty", "noise", "status", "rejected", "schedule")
"""The labels of what else a controller can say about its search."""

SETTINGS = ("goal", "bounds", "max_rate", "delay", "lag")


@dataclasses.dataclass(frozen=True)
class Declared:
    """What a scheme or a user has stated about one level of a diagram. `inference` fills in the rest.

    sides       by block name
    conditions  the labels of measured signals, and for each whether it holds the search
    absent      the roles of `LABELS` that no signal plays, unless one is given the label
    delivery    the source block through which a controller tells its diagram how a reading came about
    delay, lag  what the controller compensates: seconds, and further radians at each probe
    """

    sides: Mapping[str, Side] = dataclasses.field(default_factory=dict)
    conditions: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    absent: frozenset[str] = frozenset()
    delivery: str | None = None
    goal: str | None = None
    bounds: Limits | None = None
    max_rate: Array | None = None
    delay: float = 0.0
    lag: Array | None = None

    def but(self, **changes: Any) -> Declared:
        """Return a copy with these changes."""
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True)
class Roles:
    """The description of a loop, which controllers, exports, checks, plots and drawings read.

    Blocks go by their full names, such as "seeker/phase", and signals by their names in a result. A role that
    nothing plays is None.

    plant       the blocks that stand for the machine
    deployed    the blocks that a controller runs
    theta       the parameters, and `estimate` the same without the probe
    cost        J, and `margins` the measured values that must stay at or above 0
    hessian     the estimate of J's curvature, or else `inverse_hessian`, which is Γ
    conditions  the signal of each measured condition, by the condition's name
    holds       the conditions that hold the search
    reports     the signals "status", "uncertainty" and the like, by those names
    goal        "min" or "max"
    bounds      (low, high), within which the controller keeps θ, and `max_rate` its top speed
    probes      the probing frequencies in rad/s
    delay, lag  what the controller compensates: seconds, and further radians at each probe
    guesses     in words, whatever was not declared and had to be guessed
    """

    plant: tuple[str, ...]
    deployed: tuple[str, ...]
    theta: str | None
    estimate: str | None
    cost: str | None
    margins: str | None
    hessian: str | None
    inverse_hessian: str | None
    conditions: Mapping[str, str]
    holds: tuple[str, ...]
    reports: Mapping[str, str]
    goal: str | None
    bounds: Limits | None
    max_rate: Array | None
    probes: tuple[float, ...]
    delay: float
    lag: Array | None
    guesses: tuple[str, ...]


def declared_in(diagram: Any) -> Declared:
    """Return what has been stated about a copy of a diagram."""
    return diagram._declared or Declared()


def checked_setting(name: str, value: Any) -> Any:
    """Return one of `SETTINGS`."""
    if name == "delay":
        return arguments.number("delay", value, nonnegative=True)
    if value is None:
        return None
    if name == "goal":
        return "min" if arguments.goal_sign(value) > 0 else "max"
    if name == "bounds":
        return arguments.read_bounds(value)
    return arguments.vector(name, value, positive=name == "max_rate")


def checked_side(side: Any) -> Side | None:
    """Return the argument `side`."""
    if side is not None and (not isinstance(side, str) or side not in ("plant", "controller")):
        raise ValueError(
            f"side={show(side)} is unknown; use 'controller' for a block that is deployed, or 'plant' for one that "
            "models the machine"
        )
    return cast("Side | None", side)
