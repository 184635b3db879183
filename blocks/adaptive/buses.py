"""What the blocks of the adaptive scheme tell each other. A bus is one vector that carries several named arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core import arguments
from ..core.arguments import Array
from ..tracing.symbols import wrap

MOST_PARAMETERS = 200
MOST_MARGINS = 20
MOST_CONDITIONS = 8

Conditions = Mapping[str, Any] | None
"""Each measured condition's name, and its usual range as (low, high)."""


class Fields:
    """The named arrays of a bus or of a state, as attributes."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no field {name!r}; use one of {', '.join(vars(self))}")

    def set(self, when: Any = True, /, **values: Any) -> None:
        """Give fields new values, if `when` is true. It may be a signal, which a Python `if` may not test."""
        for name, value in values.items():
            old = getattr(self, name)
            vars(self)[name] = value if when is True else np.where(when, value, old)


class Bus:
    """The names and shapes of the arrays in one vector, in order."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        self.shapes = shapes
        self.size = sum(map(math.prod, shapes.values()))

    def __repr__(self) -> str:
        return f"Bus({', '.join(f'{name}={shape}' for name, shape in self.shapes.items())})"

    def pack(self, **values: Any) -> Any:
        """Return the vector, as an input for a test. A field that is left out is zero."""
        if unknown := values.keys() - self.shapes.keys():
            raise ValueError(f"the bus has no field {min(unknown)!r}; use {', '.join(self.shapes)}")
        parts = (np.broadcast_to(values.get(name, 0.0), shape) for name, shape in self.shapes.items())
        return wrap(np.concatenate([np.zeros(0), *map(np.ravel, parts)]))

    def fill(self, values: Mapping[str, Any]) -> Any:
        """Return the vector that a block sends. Every field must be written, since another block may read it."""
        if unwritten := [name for name, shape in self.shapes.items() if name not in values and all(shape)]:
            raise ValueError(
                f"nothing was written to {', '.join(map(repr, unwritten))} of the bus; give every field a value, "
                "or start from what super().step returns"
            )
        return self.pack(**values)

    def unpack(self, vector: Any) -> Fields:
        """Return the fields of a vector."""
        vector, start, values = np.ravel(vector), 0, {}
        for name, shape in self.shapes.items():
            end = start + math.prod(shape)
            values[name] = vector[start:end].reshape(shape) if shape else vector[start]
            start = end
        return Fields(**values)


def ranges_of(conditions: Conditions) -> tuple[Array, Array]:
    """Return the middle of each condition's range, and half its width."""
    if conditions is not None and not isinstance(conditions, Mapping):
        raise TypeError(
            f"conditions={arguments.show(conditions)} must give each condition's name and usual range, "
            'as in conditions={"wind": (3, 15)}'
        )
    arguments.whole_number("the number of conditions", len(conditions or {}), least=0, most=MOST_CONDITIONS)
    ends = []
    for name, given in (conditions or {}).items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"the condition {arguments.show(name)} needs a name that is text, such as 'wind'")
        ends.append(pair := arguments.array(f"conditions[{name!r}]", given))
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(
                f"conditions[{name!r}]={arguments.show(given)} is no range; give (low, high), with low < high"
            )
    low, high = np.reshape(ends, (-1, 2)).T
    return (low + high) / 2, (high - low) / 2


class Buses:
    """The buses for n parameters, m margins and c conditions.

    Index 0 of a field of length m + 1 is the cost, signed to be minimised. The model is updated once a *batch*, which
    is one reading or the mean of several. A flag is 1 or 0.
    """

    def __init__(self, n: int, margins: int = 0, conditions: Conditions = None) -> None:
        self.n = n = arguments.whole_number("n", n, most=MOST_PARAMETERS)
        self.m = m = arguments.whole_number("margins", margins, least=0, most=MOST_MARGINS)
        self.c = c = len(ranges_of(conditions)[0])
        vector, matrix, each = (n,), (n, n), (m + 1,)
        self.delivery = Bus(  # all zero in an ordinary sample
            no_reading=(),  # this tick only moves θ
            no_move=(),  # this tick only takes in a reading
            age=(),  # of the reading, in seconds
            has_theta=(),
            has_coming=(),
            theta=vector,  # that the reading comes from
            coming=(c,),  # the conditions of the next sample
        )
        self.place: dict[str, tuple[int, ...]] = {  # where a reading comes from
            "source": vector,  # θ, after the dead time
            "point": vector,  # θ, after the plant's lag too
            "conditions": (c,),  # likewise
            "blur": matrix,  # the covariance of the past θ that the lag mixes
            "condition_blur": (n + c, c),  # likewise of θ and the conditions, with the conditions
            "ahead": (n + c,),  # θ and the conditions, less their lagged values
            "transient": (),  # the share of the reading that is left over from before the start
            "age": (),
        }
        self.seen = Bus(
            applied=vector,  # the commanded θ
            heard=(),  # a reading came, good or bad
            foreign=(),  # it is late, or comes from another θ than the commanded one
            span=(),  # the samples that this tick stands for
            idle=(),  # a whole sample has passed with no reading of its own
            moving=(),  # θ may move in this tick
            coming=(c,),
            shifted=(),  # `coming` has changed
            **self.place,
        )
        self.reading = Bus(
            fresh=(),  # there is a new one
            samples=(),
            values=each,
            repeat=(),  # it has the same θ as the last
            renewed=(),  # it is the first at a new level
            coming=(c,),
            **self.place,
        )
        self.alarm = Bus(
            paused=(),  # θ waits for a good reading
            rejected=(),  # the reading was missing or wild
            retreating=(),  # θ must go to the haven
            lost=(),  # because the cost has long been far worse than there
            fell=(),  # good readings came back after a retreat, so the place was to blame
            renewed=(),  # a lasting change of level was believed
            frozen=(),  # the cost no longer changes, though θ does
            rounded=(),  # the cost has changed again after ignoring a move
            stuck=(),  # the readback has ignored a new command
            violating=(),  # a margin was negative
            mean=(),  # of the latest costs
            haven=vector,
            moving=(),
            overdue=(),  # a batch's time has passed with no reading to use
            shifted=(),
        )
        self.haven = Bus(
            point=vector,  # the best recent one
            cost=(),  # there
            collapse=(),  # the least rise of the cost that counts as one
            lost=(),  # the cost has long been that much worse than the haven's
        )
        self.pace = Bus(
            samples=(),  # in a batch
            hold=(),  # batches for which θ stays at a point of the probe
            rest=(),  # θ is to stay put in the next batch, to repeat a reading
            served=(),  # the walk has had its turn in this sample
        )
        self.model = Bus(
            fresh=(),
            samples=(),
            centre=vector,  # the model is level + slope δ + ½ δᵀ curvature δ, with δ = θ − centre
            conditions=(c,),  # at which it holds: the coming ones
            level=each,
            slope=(m + 1, n),
            curvature=(m + 1, n, n),
            sensitivity=(m + 1, c),  # of the level to the conditions
            cross=(m + 1, n, c),  # likewise of the slope
            carry=(),  # the share of the last cost that lingers in the next
            covariance=matrix,  # of a slope, if the errors have variance 1
            level_variance=(),  # likewise of a margin's level
            rise_doubt=(),  # likewise the standard error of the mean δᵀ curvature δ
            offset=vector,  # δ of the latest batch
            values=each,  # its readings
            change=each,  # since the last batch, less what θ and the conditions explain
            error=each,  # the errors of its prediction, times `weight`
            weight=(),  # near 1 if the model was sure of that prediction
            jumped=(),  # the error was so large that it was taken for a new level
        )
        self.disturbance: dict[str, tuple[int, ...]] = {
            "variances": (3,),  # of the white noise, and of what drives the level and its rate
            "persistence": (),  # the share of the rate that is left after a batch
            "gain": (),  # the share of an error that goes into the level
        }
        self.forgetting = Bus(
            shares=(2,),  # to forget in the next batch: of the slope, and of the other terms
            batches=(),  # that the model then rests on
            looseness=(),  # the factor on the priors of a model that does not fit
            spread=matrix,  # this and the next two as on the last `doubt`
            scatter=each,
            total=(),
            **self.disturbance,
        )
        self.doubt = Bus(
            scatter=each,  # the root mean square of the errors
            weights=each,  # 1, and minus each margin's multiplier: they add the margins to the cost
            total=(),  # the scatter of that sum
            spread=matrix,  # the mean of δ δᵀ
            whitener=matrix,  # W, with W spread Wᵀ = I
            slope=each,  # the standard error of slope δ, for a typical δ. The cost's comes from `total`
            curvature=each,  # and of δᵀ curvature δ / n
        )
        self.misfit = Bus(
            stale=(),  # the share of the recent errors that noise does not explain
            noise=(),  # the standard deviation of one batch's cost
            recent=(),  # the root mean square of the recent errors
            untested=(),  # no batch has been repeated yet
            coarse=(),  # the meter shows no noise, or the readings are rounded
        )
        self.curvature = Bus(
            signed=matrix,  # H of the cost, less that of each margin times its multiplier
            size=matrix,  # |H|
            doubt=matrix,  # its standard error
            rise=(),  # the mean of δᵀH δ: positive in a bowl
            rise_doubt=(),
        )
        self.limits = Bus(  # each margin, and then the cliff
            level=each,  # at θ̂
            clearance=each,  # the level that θ̂ should keep
            floor=each,  # and that the probe should keep
            slope=(m + 1, n),
            curvature=(m + 1, n, n),
            slope_doubt=each,
            curvature_doubt=each,
        )
        self.course = Bus(
            centre=vector,  # the new estimate θ̂
            move=vector,  # from the last one
            scheduled=(n, c),  # the part of that move which each condition called for
            schedule=(n, c),  # how the optimum moves with the conditions
            newton=vector,  # the whole step to the model's optimum
            gain=(),  # what the trusted part of it would save
            inverse=matrix,  # of the curvature, with no give across an active bound
            pull=vector,  # the slope that each bound holds back
            prices=each,  # each limit's Lagrange multiplier
            evidence=(),  # of a slope or a bowl: near 1 on flat ground
            travelled=vector,  # from the start, while there was such evidence
        )
