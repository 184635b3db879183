"""Warns `simulate` of a wrong goal on any plant, without running the user's code at points of its own."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.core.arguments import Array
from ...blocks.signals.dead_time import DeadTime
from ...blocks.tracing import inspection
from ...blocks.tracing.functions import Traced, flatten, unflatten
from ...blocks.tracing.hidden_state import runs_user_code
from ...blocks.tracing.symbols import Tape, wrap
from ..engines.trace import Trace
from ..results.result import Result
from ..wiring.model import Model
from . import plant_checks
from .closed_forms import stated_quadratic
from .extremum import SteadyCost
from .forward_path import ForwardPath
from .loops import Loop, find_loops

_MOST_EVALUATIONS = 3000
_MOST_PARAMETERS = 12
_STRETCHES = 20
_STEEPER = 1.5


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
            if trace is None or trace.reasons.keys() & path or len(loop.theta0) > _MOST_PARAMETERS:
                continue
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                theirs = [block for block in path if runs_user_code(block)]
                stand_ins = {block: _traced_methods(loop.model, block) for block in theirs}
                cost = SteadyCost(loop, ForwardPath(loop, stand_ins=stand_ins, budget=_MOST_EVALUATIONS))
                if (point := next(cost.extrema(), None)) is not None:
                    found = plant_checks.wrong_goal(loop, cost.quadratic_at(point))
                    remarks += [f"this design will spoil the result. {finding}" for finding in found]
                self._open = [entry for entry in self._open if entry[0] is not loop]
        return remarks

    def after(self, result: Result) -> list[str]:
        """Return the warnings that the run gives grounds for."""
        remarks = []
        for loop, goal in self._open:
            theta, cost = (_recorded(loop, result, name) for name in ("theta", "J"))
            with np.errstate(all="ignore"):
                if (
                    loop.order == 1
                    and theta is not None
                    and cost is not None
                    and _runs_away(theta, goal * cost)
                ):
                    wanted, other, way = (
                        ("minimum", "max", "fell") if goal > 0 else ("maximum", "min", "rose")
                    )
                    remarks.append(
                        f"the loop seeks a {wanted}, but J {way} ever more steeply and θ was still moving at the "
                        f"end, so the plant may have none; use goal={other!r} if that was meant, or else run for longer"
                    )
        return remarks


def _needs_watching(loop: Loop) -> bool:
    return loop.is_as_built and not loop.is_limited and not loop.obstacle and stated_quadratic(loop) is None


def _traced_methods(model: Model, block: Block) -> dict[str, Callable[..., Any]]:
    """Return a block's methods as functions that run its trace."""

    def traced(method: str) -> Callable[..., Any]:
        tape, like = Tape(), [0.0, block.inport_values, model.start.get(block, [])]
        t, inputs, state = wrap(unflatten(like, iter(tape.variables(len(flatten(like))))))
        result = inspection.trace(
            block, method, tape, inspection.Point(t, inputs, state if block.hasstate else None)
        )
        function = Traced(tape, result).bind()

        def call(t: float, inputs: Collection[Any], state: Array | None) -> Any:
            function.inputs[0][:] = flatten([t, inputs, [] if state is None else state])
            function.run()
            return unflatten(result, iter(function.outputs[0].tolist()))

        return call

    return {method: traced(method) for method in inspection.methods(block)}


def _recorded(loop: Loop, result: Result, label: str) -> Array | None:
    for name, signal in loop.model.signals.items():
        if name.rpartition("/")[2] == label and signal.block in loop.members and name in result:
            return result[name].reshape(len(result.t), -1) if len(result.t) >= _STRETCHES else None
    return None


def _runs_away(theta: Array, cost: Array) -> bool:
    """Say whether the cost fell ever more steeply along the way, with θ still moving at the end."""
    places, levels = (
        np.array([part.mean(axis=0) for part in np.array_split(signal, _STRETCHES)])
        for signal in (theta, cost)
    )
    strides = np.linalg.norm(np.diff(places, axis=0) / (np.ptp(theta, axis=0) + 1e-300), axis=1)
    slopes = -np.diff(levels[:, 0]) / strides
    early, late = np.median(slopes[:5]), slopes[len(slopes) // 2 :]
    is_steepening = np.all(late > 0) and np.median(late[-3:]) > max(np.median(late[:3]), _STEEPER * early)
    return bool(is_steepening and late[-1] > 0.8 * late.max() and strides[-1] > 0.3 * strides.mean())
