"""What takes the place of a compiled step at an instant: a reset, the triggers that fire, or the next stage of ticks.

It is `Reactions.act` and `PythonLoop._tick` without branches.
"""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from ..events.triggers import heed
from .layout import STAGE, Carry, Plan


class Instant:
    """Works out the carry's new parts. `is_quiet` stays true if there is nothing to do but to step."""

    def __init__(self, plan: Plan, old: Carry, is_open: Any) -> None:
        self._plan, self._old, self._stage = plan, old, old.head[STAGE]
        self.x, self.signs, self.fired = old.x, old.signs, 0 * old.fired
        self.is_quiet, self.calls, self.advances = is_open, 0, 0
        columns = np.array(plan.triggers, dtype=float).reshape(-1, 3).T
        self._heeded_from, self._is_guard, self._is_insistent = map(casadi.DM, columns)

    def settle(self, settled: Any) -> None:
        """Let the limits and the resets of integrators act."""
        self.x = casadi.if_else(self.is_quiet, settled, self.x)
        self.is_quiet = self.is_quiet * (1 - casadi.mmax(casadi.fabs(self.x - self._old.x) > 0))

    def fire(self, found: Any, jumps: dict[bool, Any]) -> None:
        """Take the triggers' signs. `jumps` has x after all jumps, from the present inputs and from those before."""
        self.fired, self.signs = self._heed(found)
        self.calls = casadi.mmax(self.fired * (1 - self._is_guard))
        self.is_quiet = self.is_quiet * (1 - casadi.mmax(self.fired))
        for is_early, jumped in jumps.items():
            pairs = [
                (i, j)
                for guards, x, kind in self._plan.hybrids
                if kind == is_early
                for i in x
                for j in guards
            ]
            owners = casadi.Sparsity.triplet(
                self.x.numel(), found.numel(), *map(list, zip(*pairs, strict=True))
            )
            self.x = casadi.if_else(
                casadi.densify(casadi.mtimes(casadi.DM(owners, 1), self.fired)), jumped, self.x
            )

    def snap(self, ahead: Any, found: Any) -> None:
        """At a tick, move x a hair `ahead` if the signs `found` there make a guard fire."""
        moves = (self._stage > 0) * casadi.mmax(self._heed(found)[0] * self._is_guard)
        self.x, self.is_quiet = casadi.if_else(moves, ahead, self.x), self.is_quiet - moves

    def _heed(self, found: Any) -> tuple[Any, Any]:
        is_heeded = self.is_quiet * casadi.logic_or(self._stage == 0, self._heeded_from <= self._stage)
        fires, signs = heed(found, self.signs, self._is_guard, self._is_insistent, casadi)
        return is_heeded * fires, casadi.if_else(is_heeded, signs, self.signs)

    def advance(self) -> None:
        """Let the next stage take the place of the step, if the instant has one left."""
        if self._plan.actions:
            self.advances = self.is_quiet * (self._stage > 0)
            self.is_quiet = self.is_quiet - self.advances

    @property
    def shows(self) -> Any:
        """Whether this is the stage in which a row that mixes is filled."""
        return self.advances * (self._stage == self._plan.last_stage)

    def ticks(self, accepts: Any, arriving: Any) -> tuple[Any, Any, Any]:
        """Return the new stage, the rates that are due and the actions to run. A step may be `arriving` at ticks."""
        plan = self._plan
        if not plan.actions:
            return 0, self._old.due, self._old.actions
        rates, stages = np.array(plan.actions).T
        due = casadi.if_else(accepts, arriving, self._old.due)
        running = accepts * casadi.mmax(arriving) + self.advances * self._stage
        stage = casadi.if_else(running, (running + 1) * (running < plan.last_stage), self._stage)
        return stage, due, due[rates.tolist(), 0] * (running == casadi.DM(stages))
