"""Carrying a search over to the same scheme with other settings."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...blocks.core.arguments import Array, show
from .step.law import Law
from .step.state import State

_AFRESH = "build a new Controller for it, with theta0=controller.theta. This one is unchanged"
_MEAN_SHARE = 3 / 8  # of the window under which the law averages θ


class Past(NamedTuple):
    """What a search hands on, from a running controller or from a checkpoint."""

    state: State
    blocks: dict[tuple[str | None, str], Array]  # each state, by the block's name and kind
    names: tuple[str, ...]  # of the parameters
    goal: float
    window: int | None = None  # over which θ was being averaged

    @classmethod
    def of(cls, law: Law, state: Array) -> Past:
        """Return what this state of a law hands on."""
        now = law.parts(state)
        blocks = {(block.name, type(block).__name__): x for block, x in law.sampled.states(now.x).items()}
        return cls(now, blocks, law.sampled.model.parameter_names, law.goal, law.window)


def carried(past: Past, new: Law) -> Array:
    """Return the state in which the new law goes on. θ stays, and walks to where the new diagram wants it."""
    if problem := _obstacle(past, new):
        raise ValueError(f"cannot retune: the new diagram {problem}; {_AFRESH}")
    now = _within_bounds(past.state._replace(x=_states(past, new)), new)
    t, x = now.steps * new.dt, now.x
    aim, estimate, _ = new.sampled.outputs(t, x, now.cost, now.margins)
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


def _obstacle(past: Past, new: Law) -> str | None:
    n, margins, names = len(past.state.theta), len(past.state.margins), new.sampled.model.parameter_names
    if (n, margins) != (new.n, new.margins):
        return f"has {new.n} parameters and {new.margins} margins, not {n} and {margins}"
    if names and past.names not in ((), names):
        return f"has the parameters {show(list(names))}, not {show(list(past.names))}"
    holds = new.sampled.states(new.sampled.holds_theta)
    if not any(holds[block].any() for block in _inherited(past, new)):
        return "is another scheme, in which no block of the same name and kind holds θ"
    return "has the opposite goal" if past.goal * new.goal < 0 else None


def _inherited(past: Past, new: Law) -> dict[Any, Array]:
    """Return, by new block, the state of the old one of the same name, kind and size."""
    found = {block: past.blocks.get((block.name, type(block).__name__)) for block in new.sampled.blocks}
    start = new.sampled.model.start
    return {block: x for block, x in found.items() if x is not None and len(x) == len(start[block])}


def _states(past: Past, new: Law) -> Array:
    """Return the blocks' states. One without a forerunner starts as at t = 0, from its present inputs."""
    inherited, now, x = _inherited(past, new), past.state, new.sampled.start.copy()
    after = new.sampled.states(x)
    for block, state in inherited.items():
        after[block][:] = state
    for block in new.sampled.model.order:
        if block in after and block not in inherited:
            after[block][:] = new.sampled.first_state(block, now.steps * new.dt, x, now.cost, now.margins)
    return x
