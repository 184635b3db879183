"""The memory of a sampled controller, as one flat vector."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ....blocks.tracing.symbols import wrap
from .inputs import Inputs


class State(NamedTuple):
    """The parts of the flat state, in order: numbers, then vectors. The names are part of the checkpoint format."""

    steps: Any = 0.0  # ticks of the diagram. The time is steps × dt, so the phase gathers no rounding
    missing: Any = 0.0
    outliers: Any = 0.0
    restarts: Any = 0.0
    holding: Any = 0.0
    age: Any = 0.0  # measurements used since the filters last started from the cost
    cost: Any = 0.0  # the last one used
    change: Any = 0.0  # its largest recent change in one step
    doubting: Any = 0.0  # measurements set aside in a row
    doubted: Any = 0.0  # the last of them
    weight: Any = 0.0
    leap: Any = 0.0  # the cost's last jump to a new level, which the end of a dropout undoes
    lost: Any = 0.0  # measurements in a row that were not numbers
    strikes: Any = 0.0  # recent retreats from them
    x: Any = None  # the states of the blocks
    margins: Any = None  # the last ones used
    conditions: Any = None  # the last known value of each
    gaps: Any = None  # how often each was missing
    incomplete: Any = None  # how many of the `missing` lacked only a condition. Empty where there are none
    unpaired: Any = None  # readings taken in, less moves of θ. Empty where the two always go together
    weighted_theta: Any = None
    aim: Any = None  # what the diagram asks for. Until θ is there, the diagram waits
    good: Any = None  # where the last measurement that was used was made
    haven: Any = None  # the running mean of those places
    stride: Any = None  # the largest step that the diagram has made, so a step within its rate limit
    # These two come last, just ahead of the next measurement, so that the history takes all three in one copy.
    estimate: Any = None
    theta: Any = None  # what the plant is given

    @classmethod
    def of(cls, state: Any, n: int, inputs: Inputs) -> State:
        """Return views of the parts of a flat state, for n parameters and these inputs."""
        count = len(inputs.entries)
        sizes = [
            inputs.margins,
            count,
            count,
            min(count, 1),
            min(inputs.delivery, 1),
            *[n] * len(PER_PARAMETER),
        ]
        ends = np.cumsum([SCALARS, len(state) - SCALARS - sum(sizes), *sizes]).tolist()
        return cls(*state[:SCALARS], *(state[a:b] for a, b in itertools.pairwise(ends)))

    def flat(self) -> Any:
        """Return the parts as one vector."""
        scalars = np.array([np.asarray(value)[()] for value in self[:SCALARS]])
        return wrap(np.concatenate([scalars, *self[SCALARS:]]))

    @property
    def measured(self) -> list[Any]:
        """The cost, margins and conditions that were last used, end to end."""
        return [self.cost, *self.margins, *self.conditions]


SCALARS = State._fields.index("x")
PER_PARAMETER = State._fields[State._fields.index("weighted_theta") :]
