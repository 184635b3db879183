"""Carrying a search over to the same scheme with other settings."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...blocks.core.arguments import Array, show
from ...blocks.core.base import Part
from .step.law import Law
from .step.state import State

_AFRESH = "build a new Controller for it, with theta0=controller.theta. This one is unchanged"
_MEAN_SHARE = 3 / 8  # of the window under which the law averages θ


FLAT = "x"
"""The name of a whole state whose block declares no `state_fields`."""

Parts = dict[str, Array]


class Past(NamedTuple):
    """What a search hands on, from a running controller or from a checkpoint."""

    state: State
    blocks: dict[str, tuple[str, Parts]]  # each block's kind, and the parts of its state by name
    conditions: dict[str, Parts]  # the "last" value of each, and how often it was "missing"
    names: tuple[str, ...]  # of the parameters
    goal: str | None
    window: int | None = None  # over which θ was being averaged

    @classmethod
    def of(cls, law: Law, state: Array) -> Past:
        """Return what this state of a law hands on."""
        now, places = law.parts(state), law.inputs.places
        states = law.sampled.states(now.x).items()
        blocks = {block.name: (type(block).__name__, _parts(block, x)) for block, x in states}
        conditions = {
            name: {"last": now.conditions[at], "missing": now.gaps[at]} for name, at in places.items()
        }
        return cls(now, blocks, conditions, law.sampled.model.parameter_names, law.roles.goal, law.window)

    def renamed(self, kinds: dict[str, str]) -> Past:
        """Return the same, with these blocks taken to be of these kinds."""
        return self._replace(
            blocks={name: (kinds.get(name, kind), x) for name, (kind, x) in self.blocks.items()}
        )


def resumed(past: Past, law: Law) -> Array | None:
    """Return the very state that was handed on, or None if some part of the law's has no forerunner."""
    now, inherited = _taken_over(past, law)
    state = now.flat()
    is_whole = all(inherited.get(block) for block in law.sampled.blocks) and state.shape == law.start.shape
    return state if is_whole else None


def carried(past: Past, new: Law) -> Array:
    """Return the state in which the new law goes on. θ stays, and walks to where the new diagram wants it."""
    now, inherited = _taken_over(past, new)
    if problem := _obstacle(past, new, inherited):
        raise ValueError(f"cannot retune: the new diagram {problem}; {_AFRESH}")
    now = _within_bounds(_with_new_blocks(now, new, inherited), new)
    t, x = now.steps * new.dt, now.x
    aim, estimate, _ = new.sampled.outputs(t, x, now.measured)
    if not np.isfinite([aim, estimate]).all():
        raise ValueError(f"cannot retune: the new diagram gives θ={show(aim)} from this state; {_AFRESH}")
    aim = np.where(np.isclose(aim, now.theta, rtol=1e-14, atol=0), now.theta, aim)
    then = now._replace(aim=aim, good=aim, haven=new.inside(now.haven), lost=0.0, strikes=0.0)
    # The old stride may break the new rate limit.
    then = then._replace(stride=new.stride_for(aim - now.theta))
    if new.sampled.has_estimate:
        then = then._replace(estimate=estimate)
    elif new.window != past.window:  # as if θ had been at the estimate for the window so far
        weight = _MEAN_SHARE * (now.steps % new.window)
        then = then._replace(weight=weight, weighted_theta=weight * now.estimate)
    return then.flat()


def _within_bounds(now: State, law: Law) -> State:
    """Move a search that new bounds shut out to where its whole probe fits, and start its filters from there.

    A probe that is cut off, and the step in the cost, would both spoil the estimate of the Hessian.
    """
    outside, tones = law.inside(now.estimate) - now.estimate, law.sampled.model.tones
    if not outside.any() or not len(tones):
        return now
    shift = outside + np.sign(outside) * law.pace / (tones[0] * law.dt)
    shift = law.inside(now.estimate + shift) - now.estimate
    return now._replace(
        age=0.0,
        weighted_theta=now.weighted_theta + now.weight * shift,
        estimate=now.estimate + shift,
        x=law.sampled.displaced(now.x, shift),
    )


def _obstacle(past: Past, new: Law, inherited: dict[Any, bool]) -> str | None:
    n, margins, names = len(past.state.theta), len(past.state.margins), new.sampled.model.parameter_names
    if (n, margins) != (new.n, new.inputs.margins):
        return f"has {new.n} parameters and {new.inputs.margins} margins, not {n} and {margins}"
    if names and past.names not in ((), names):
        return f"has the parameters {show(list(names))}, not {show(list(past.names))}"
    holds = new.sampled.states(new.sampled.holds_theta)
    if new.sampled.holds_theta.any() and not any(holds[block].any() for block in inherited):
        return "is another scheme, in which no block of the same name and kind holds θ"
    return "has the opposite goal" if {past.goal, new.roles.goal} == {"min", "max"} else None


def _parts(block: Any, x: Array) -> Parts:
    """Return views of the named parts of a block's flat state."""
    fields = block.state_fields if isinstance(block, Part) else None
    if fields is None:
        return {FLAT: x}
    return dict(zip(fields, np.split(x, np.cumsum(list(map(math.prod, fields.values())))[:-1]), strict=True))


def _filled(parts: Parts, old: Parts) -> list[bool]:
    """Fill each part from the old one of its name and size, and say which there were."""
    found = [name in old and old[name].shape == values.shape for name, values in parts.items()]
    for name in itertools.compress(parts, found):
        parts[name][:] = old[name]
    return found


def _taken_over(past: Past, new: Law) -> tuple[State, dict[Any, bool]]:
    """Return the new law's state with all that has a forerunner, and for each block that has, whether it is whole."""
    start, inherited = new.parts(new.start.copy()), {}
    for name, at in new.inputs.places.items():
        _filled({"last": start.conditions[at], "missing": start.gaps[at]}, past.conditions.get(name, {}))
    start.incomplete[:] = np.sum(past.state.incomplete)
    start.unpaired[:] = np.sum(past.state.unpaired)
    for block, x in new.sampled.states(start.x).items():
        kind, old = past.blocks.get(block.name, (None, {}))
        if kind == type(block).__name__ and any(
            found := _filled({FLAT: x} if set(old) == {FLAT} else _parts(block, x), old)
        ):
            inherited[block] = all(found)
    taken = {name: getattr(start, name) for name in ("x", "conditions", "gaps", "incomplete", "unpaired")}
    return past.state._replace(**taken), inherited


def _with_new_blocks(now: State, law: Law, inherited: dict[Any, bool]) -> State:
    """Start each block that has no forerunner as at t = 0, from its present inputs."""
    states = law.sampled.states(now.x)
    for block in law.sampled.model.order:
        if block in states and block not in inherited:
            states[block][:] = law.sampled.first_state(block, now.steps * law.dt, now.x, now.measured)
    return now
