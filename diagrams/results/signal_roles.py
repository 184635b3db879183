"""Which signal of a run is θ, which is J, and so on."""

from __future__ import annotations

from typing import Any

from ..seeking.roles import LABELS
from .series import TimeSeries

# Signals that are named after the one with a role: that role, and the ending of the name.
_DERIVED = {"rate": ("theta", "_rate"), "filtered_hessian": ("inverse_hessian", "_inverse")}


def signal_of(run: TimeSeries, role: str) -> str | None:
    """Return the name of the recorded signal that plays a role, if one does."""
    origin, ending = _DERIVED.get(role, (role, ""))
    stem = roles_in(run).get(origin)
    return stem + ending if stem is not None and stem + ending in run else None


def role_of(run: TimeSeries, name: str) -> str | None:
    """Return the role that a signal plays, if any."""
    return next((role for role in (*LABELS, *_DERIVED) if signal_of(run, role) == name), None)


def conditions_of(run: TimeSeries) -> dict[str, str]:
    """Return the recorded signal of each condition."""
    return {name: signal for name, signal in roles_in(run).get("conditions", {}).items() if signal in run}


def roles_in(run: TimeSeries) -> dict[str, Any]:
    """Return the roles that a run recorded. In one that recorded none, the labels are taken at their word."""
    return LABELS if run.roles is None else run.roles
