"""Warns `simulate` of a wrong goal on any plant, without running the user's code at points of its own."""

from __future__ import annotations

import contextlib

import numpy as np

from ...blocks.core.arguments import Array
from ...blocks.signals.dead_time import DeadTime
from ...blocks.tracing.hidden_state import runs_user_code
from ..engines.traces.trace import Trace
from ..results.result import Result
from ..seeking.inference.description import labelled_in
from ..seeking.roles import LABELS
from ..wiring.model import Model
from . import plant_checks
from .closed_forms import stated_quadratic
from .extremum import SteadyCost
from .feedback.loops import Loop
from .feedback.recognition import find_loops
from .forward_path import ForwardPath

# Beyond these the search for the extremum would delay the run, so the run is judged instead.
_MOST_EVALUATIONS, _MOST_PARAMETERS, _MOST_STATES = 3000, 12, 20

# A run is cut into stretches, each a period of the probes or more, and a plane is fitted to each.
_FEWEST_STRETCHES, _MOST_STRETCHES, _ROWS_PER_UNKNOWN = 4, 10, 4
# The last slope, beside the first and beside the steepest.
_STEEPER, _NEARLY = 3.0, 0.8
# Near an extremum, and in noise, a plane explains next to nothing of J.
_LEAST_EXPLAINED = 0.3
# Beside the widest. Across a path that is nearly straight, curvature would pass for a steep slope.
_LEAST_SPREAD = 0.1
# A run that blows up may be too short for that. This is J's whole change, beside that in the first half.
_EXPLOSIVE = 1e6


class GoalWatch:
    """Judges a traced plant before the run, from its trace, and any other afterwards, from what was recorded."""

    def __init__(self, model: Model) -> None:
        self._open: list[tuple[Loop, float]] = []
        with contextlib.suppress(Exception):  # advice must never be the reason why a run fails
            self._open = [
                (loop, loop.goal_sign)
                for loop in find_loops(model)
                if loop.goal_sign and _needs_watching(loop)
            ]

    def before(self, trace: Trace | None) -> list[str]:
        """Return the warnings that the trace gives grounds for."""
        remarks = []
        for loop, _ in list(self._open):
            path = [block for block in loop.path if not isinstance(block, DeadTime)]
            states = sum(len(loop.model.start.get(block, ())) for block in path if runs_user_code(block))
            is_large = len(loop.theta0) > _MOST_PARAMETERS or states > _MOST_STATES
            if trace is None or trace.reasons.keys() & path or is_large:
                continue
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                forward = ForwardPath(loop, budget=_MOST_EVALUATIONS)
                if forward.calls_user_code:
                    continue
                cost = SteadyCost(loop, forward)
                if (point := next(cost.extrema(), None)) is not None:
                    found = plant_checks.wrong_goal(loop, cost.quadratic_at(point))
                    remarks += [f"this design will spoil the result. {finding}" for finding in found]
                self._open = [entry for entry in self._open if entry[0] is not loop]
        return remarks

    def after(self, result: Result) -> list[str]:
        """Return the warnings that the run gives grounds for."""
        remarks = []
        for loop, goal in self._open:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                if _runs_away(loop, result, goal):
                    wanted, other, way = (
                        ("minimum", "max", "fell") if goal > 0 else ("maximum", "min", "rose")
                    )
                    remarks.append(
                        f"the loop seeks a {wanted}, but J {way} ever more steeply until the end of the run, so the "
                        f"plant may have none; use goal={other!r} if that was meant, or else run for longer"
                    )
        return remarks


def _needs_watching(loop: Loop) -> bool:
    return loop.is_as_built and not loop.is_limited and not loop.obstacle and stated_quadratic(loop) is None


def _recorded(loop: Loop, result: Result, role: str) -> Array | None:
    names = [name for name in labelled_in(loop.model, LABELS[role], loop.members) if name in result]
    return result[names[0]].reshape(len(result.t), -1) if names else None


def _runs_away(loop: Loop, result: Result, goal: float) -> bool:
    """Say whether J went the way that was asked, and ended on the steepest slope that it met."""
    theta, cost = (_recorded(loop, result, role) for role in ("theta", "cost"))
    if theta is None or cost is None or loop.order > 1:
        return False
    half = cost[: len(cost) // 2 + 2, 0]
    if goal * (half[0] - cost[-1, 0]) > _EXPLOSIVE * np.ptp(half) > 0:
        return True
    periods = np.ptp(result.t) * loop.probes.min(initial=np.inf) / (2 * np.pi)
    count = int(min(_MOST_STRETCHES, periods, len(theta) / (_ROWS_PER_UNKNOWN * (theta.shape[1] + 1))))
    if count < _FEWEST_STRETCHES:
        return False
    places = np.array_split(theta / (np.ptp(theta, axis=0) + 1e-300), count)
    levels = np.array_split(goal * cost[:, 0], count)
    slopes, shares = np.transpose(list(map(_plane, places, levels)))
    return bool(
        levels[-1].mean() < levels[0].mean() - levels[0].std()
        and slopes[-1] > max(_STEEPER * slopes[0], _NEARLY * slopes.max())
        and shares[-1] > _LEAST_EXPLAINED
    )


def _plane(theta: Array, cost: Array) -> tuple[float, float]:
    """Return the slope of the plane that fits the cost best, and the share of its variance that this explains."""
    offsets = theta - theta.mean(axis=0)
    gradient = np.linalg.lstsq(offsets, cost - cost.mean(), rcond=_LEAST_SPREAD)[0]
    return float(np.linalg.norm(gradient)), float(np.var(offsets @ gradient) / np.var(cost))
