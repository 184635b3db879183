"""The controllers that single precision cannot run, and why."""

from __future__ import annotations

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.symbols import Tape
from ...realtime.step.law import Law
from .clock import EXACT_UP_TO, Clock, DriftError

_FEWEST_ROUNDINGS = 100
"""How many rounding errors of a parameter its probe must span."""
_REHEARSED_STEPS, _MOST_PROBING_STEPS = 40, 20_000


def _refusal(reason: str) -> ValueError:
    return ValueError(f"cannot export in single precision: {reason}. Change that, or use precision='double'")


def drift(law: Law, error: DriftError) -> ValueError:
    """Return the refusal for a growing time, with the first block that cannot do without one."""
    trace = law.sampled.trace
    tape = Tape()
    t, *others = flatten(tape.variables(trace.tape.variable_count - 1))
    clock = Clock(tape, tape.position(t), law.dt)
    parts = [
        *(
            (block, [trace.ports[block, i] for i in range(block.nout)], None)
            for block in law.sampled.model.order
        ),
        *((block, [trace.t, update], 0) for block, update in trace.updates.items()),
    ]
    for block, values, counted in parts:
        places = tape.places(flatten(trace.tape.replay(flatten(values), [t, t, *others], tape)))
        try:
            clock.rewritten(places, counted)
        except DriftError as own:
            return _refusal(f"block {block.name!r} {own}")
        if clock.is_uneven(places):
            return _refusal(
                f"block {block.name!r} gives a value that may grow with the time t; for a schedule that ends, "
                "read np.minimum(t, end)"
            )
    return _refusal(f"the controller {error}")


def check_counters(law: Law) -> None:
    """Refuse a state that rises evenly whatever the cost, and still does where a float could not follow it."""
    places = law.parts(np.arange(len(law.start))).x
    costs = 1 + 1e-3 * np.random.default_rng(0).random(_REHEARSED_STEPS)

    def rises(start: Array) -> tuple[Array, Array]:
        seen = np.array(list(map(np.copy, law.rehearsal(start, costs))))
        changes = np.diff(seen[_REHEARSED_STEPS // 2 :, places], axis=0)
        largest = changes[np.abs(changes).argmax(axis=0), np.arange(len(places))]
        is_even = (np.isclose(changes, largest, rtol=1e-6, atol=0) | (changes == 0)).all(axis=0)
        return np.where(is_even & (np.count_nonzero(changes, axis=0) > 1), largest, 0.0), seen[-1]

    owners = [block for block in law.sampled.blocks for _ in law.sampled.model.start[block]]
    with np.errstate(all="ignore"):
        early, running = rises(law.start)
        for i in np.flatnonzero((early != 0) & ~law.sampled.holds_theta).tolist():
            late = running.copy()
            late[places[i]] += early[i] * EXACT_UP_TO
            rise, last = rises(late)
            if np.isclose(rise[i], early[i], rtol=1e-6, atol=0) and abs(last[places[i]]) > abs(
                late[places[i]]
            ):
                raise _refusal(
                    f"block {owners[i].name!r} has a state that counts up without end, and a float stops counting "
                    f"after {EXACT_UP_TO} steps; wrap it with %, or read the time t"
                )


def check_resolution(law: Law) -> None:
    """Refuse a parameter whose probe is lost in its own rounding."""
    steps = min(max(law.window, _REHEARSED_STEPS), _MOST_PROBING_STEPS)
    theta = np.array([law.parts(state).theta.copy() for state in law.rehearsal(law.start, np.zeros(steps))])
    swing, rounding = np.ptp(theta, axis=0), np.spacing(np.abs(theta[0]).astype(np.float32))
    names = law.sampled.model.parameter_names
    for i in np.flatnonzero((swing > 0) & (swing < _FEWEST_ROUNDINGS * rounding)).tolist():
        raise _refusal(
            f"the probe moves {repr(names[i]) if names else f'theta[{i}]'} by {swing[i]:.2g}, but a float near "
            f"{theta[0, i]:g} is rounded to {rounding[i]:.2g}; measure it from a nearer origin, or widen the probe"
        )
