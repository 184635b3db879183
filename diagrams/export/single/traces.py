"""A controller's traces, rewritten so that floats can run them for ever."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Traced, flatten
from ....blocks.tracing.record import ZERO, Places
from ....blocks.tracing.symbols import Tape
from ...realtime.step.law import Law
from . import refusals
from .clock import Clock, DriftError
from .residues import compensated


class Traces(NamedTuple):
    """The next state and some signals as functions of [state, inputs, clock], and C that fills the clock."""

    functions: list[Traced]
    start: Array
    clock: list[str]


def single_traces(law: Law, signals: list[str]) -> Traces:
    """Return the traces for single precision, or refuse. Their state is the law's, and then some residues."""
    places = law.parts(np.arange(len(law.start)))
    summed = _summed(law)
    tape = Tape()
    sizes = len(law.start), len(summed), law.inputs.size
    state, residues, inputs = map(tape.variables, sizes)
    after = law.step(state, inputs)
    for k, i in enumerate(summed):
        after[i], residues[k] = compensated(state[i], after[i], residues[k])
    results = [[after, residues], *(law.signal(name, state) for name in signals)]
    clock = Clock(tape, tape.position(state[places.steps]))
    try:
        groups = [
            clock.rewritten(tape.places(flatten(result)), None if i else int(places.steps))
            for i, result in enumerate(results)
        ]
    except DriftError as error:
        raise refusals.drift(law, error) from None
    refusals.check_counters(law)
    refusals.check_resolution(law)
    functions, added = _without_unused(tape, groups, sum(sizes))
    return Traces(functions, np.concatenate([law.start, np.zeros(len(summed))]), clock.statements(added))


def _summed(law: Law) -> list[int]:
    """Return the places of the states in which a rounding error moves θ or its estimate."""
    places, sampled = law.parts(np.arange(len(law.start))), law.sampled
    tape = Tape()
    theta, estimate, _ = sampled.outputs(0.0, tape.variables(len(places.x)), sampled.unmeasured)
    averaging = [] if sampled.has_estimate else [places.weight, *places.weighted_theta]
    return [*averaging, *places.x[sorted(tape.variables_in(flatten([theta, estimate])))]]


def _without_unused(tape: Tape, groups: list[Places], kept: int) -> tuple[list[Traced], list[int]]:
    """Return functions of the first `kept` variables and of the others that they use, and the places of those."""
    used = tape.variables_in(flatten([tape.symbols(group) for group in groups]))
    added = sorted(i for i in used if i >= kept)
    other, variables = Tape(), np.full(tape.variable_count, ZERO)
    variables[[*range(kept), *added]] = other.new_variables(kept + len(added))
    functions = [Traced(other, other.symbols(tape.copy_onto(other, group, variables))) for group in groups]
    return functions, [tape.variable_places[i] for i in added]
