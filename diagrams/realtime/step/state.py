"""The memory of a sampled controller, as one flat vector."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ....blocks.tracing.symbols import wrap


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
    weighted_theta: Any = None
    estimate: Any = None
    theta: Any = None  # what the plant is given
    aim: Any = None  # what the diagram asks for. Until θ is there, the diagram waits
    good: Any = None  # where the last measurement that was used was made
    haven: Any = None  # the running mean of those places
    stride: Any = None  # the largest step that the diagram has made, so a step within its rate limit
    margins: Any = None  # the last ones used
    x: Any = None

    @classmethod
    def of(cls, state: Any, n: int, margins: int) -> State:
        """Return views of the parts of a flat state, for n parameters and this many margins."""
        ends = np.cumsum([SCALARS, *[n] * (len(cls._fields) - SCALARS - 2), margins]).tolist()
        return cls(*state[:SCALARS], *(state[a:b] for a, b in zip(ends, [*ends[1:], None], strict=True)))

    def flat(self) -> Any:
        """Return the parts as one vector."""
        scalars = np.array([np.asarray(value)[()] for value in self[:SCALARS]])
        return wrap(np.concatenate([scalars, *self[SCALARS:]]))


SCALARS = State._fields.index("weighted_theta")
