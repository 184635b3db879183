"""Carrying a search over to the same scheme with other settings."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...blocks.core.arguments import Array, show
from .law import Law
from .state import State

_AFRESH = "build a new Controller for it, with theta0=controller.theta. This one is unchanged"
_MEAN_SHARE = 3 / 8  # of the window under which the law averages θ


def carried(old: Law, state: Array, new: Law) -> Array:
    """Return the state in which the new law goes on. θ stays, and walks to where the new diagram wants it."""
    if problem := _obstacle(old, new):
        raise ValueError(f"cannot retune: the new diagram {problem}; {_AFRESH}")
    now = old.parts(state)
    now = _within_bounds(now._replace(x=_states(old, now, new)), new)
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
    elif new.window != old.window:  # as if θ had been at the estimate for the window so far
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


def _obstacle(old: Law, new: Law) -> str | None:
    before, after = old.sampled.model, new.sampled.model
    if (old.n, old.margins) != (new.n, new.margins):
        return f"has {new.n} parameters and {new.margins} margins, not {old.n} and {old.margins}"
    if after.parameter_names and before.parameter_names not in ((), after.parameter_names):
        return f"has the parameters {show(list(after.parameter_names))}, not {show(list(before.parameter_names))}"
    holds = new.sampled.states(new.sampled.holds_theta)
    if not any(holds[block].any() for block in _heirs(old, new)):
        return "is another scheme, in which no block of the same name and kind holds θ"
    goals = _goal(old), _goal(new)
    return "has the opposite goal" if goals[0] * goals[1] < 0 else None


def _goal(law: Law) -> float:
    """Return +1 for a search for a minimum, −1 for a maximum, and 0 if the diagram does not say."""
    if law.hessian_signal == "gamma":
        return float(np.sign(np.ravel(law.signal("gamma", law.start))[0]))
    signs = (getattr(block, "sign", None) for block in law.sampled.model.order)
    return next((sign for sign in signs if isinstance(sign, float)), 0.0)


def _heirs(old: Law, new: Law) -> dict[Any, Any]:
    """Return, by new block, the old one of the same name, kind and size of state."""
    before = {block.name: block for block in old.sampled.blocks}
    return {
        block: before[block.name]
        for block in new.sampled.blocks
        if block.name in before
        and type(before[block.name]).__name__ == type(block).__name__
        and len(old.sampled.model.start[before[block.name]]) == len(new.sampled.model.start[block])
    }


def _states(old: Law, now: State, new: Law) -> Array:
    """Return the blocks' states. One without a forerunner starts as at t = 0, from its present inputs."""
    heirs, before, x = _heirs(old, new), old.sampled.states(now.x), new.sampled.start.copy()
    after = new.sampled.states(x)
    for block, forerunner in heirs.items():
        after[block][:] = before[forerunner]
    for block in new.sampled.model.order:
        if block in after and block not in heirs:
            after[block][:] = new.sampled.first_state(block, now.steps * new.dt, x, now.cost, now.margins)
    return x
