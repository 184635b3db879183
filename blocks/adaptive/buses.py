"""What the blocks of the adaptive scheme tell each other. A bus is one vector that carries several named arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core import arguments
from ..tracing.symbols import wrap

MOST_PARAMETERS = 30
MOST_MARGINS = 20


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
        """Return the vector. A field that is left out is zero."""
        if unknown := values.keys() - self.shapes.keys():
            raise ValueError(f"the bus has no field {min(unknown)!r}; use {', '.join(self.shapes)}")
        parts = (np.broadcast_to(values.get(name, 0.0), shape) for name, shape in self.shapes.items())
        return wrap(np.concatenate([np.zeros(0), *map(np.ravel, parts)]))

    def unpack(self, vector: Any) -> Fields:
        """Return the fields of a vector."""
        vector, start, values = np.ravel(vector), 0, {}
        for name, shape in self.shapes.items():
            end = start + math.prod(shape)
            values[name] = vector[start:end].reshape(shape) if shape else vector[start]
            start = end
        return Fields(**values)


class Buses:
    """The buses for n parameters and m margins. Index 0 of a field of length m + 1 is the cost, signed to be minimised.

    The blocks work in batches of one or more samples. `fresh` is 1 in the sample that completes a batch.
    """

    def __init__(self, n: int, margins: int = 0) -> None:
        self.n = n = arguments.whole_number("n", n, most=MOST_PARAMETERS)
        self.m = m = arguments.whole_number("margins", margins, least=0, most=MOST_MARGINS)
        vector, matrix, each = (n,), (n, n), (m + 1,)
        place = {
            "point": vector,  # the mean of the θ that a reading comes from
            "blur": matrix,  # their covariance
            "transient": (),  # the share of the reading that is left over from before the start
        }
        self.seen = Bus(applied=vector, **place)
        self.reading = Bus(fresh=(), samples=(), values=each, **place)
        self.alarm = Bus(
            paused=(),  # no reading was passed on
            rejected=(),  # as it was missing or wild
            retreating=(),  # θ must go to the haven
            lost=(),  # after a long slump, and not a sudden failure
            fell=(),  # good readings came back after a retreat, so the place was to blame
            renewed=(),  # a lasting change was believed
            mean=(),  # of the latest costs
            haven=vector,
        )
        self.haven = Bus(
            point=vector,  # the best known one
            cost=(),  # there
            collapse=(),  # the least rise of the cost that counts as one
            slumped=(),  # the cost is that much worse than the haven's
            lost=(),  # and has long been
        )
        self.pace = Bus(
            samples=(),  # in a batch
            repeat=(),  # this batch repeats the last one
            rest=(),  # θ is to stay put in the next batch
        )
        self.model = Bus(
            fresh=(),
            samples=(),
            centre=vector,  # the model is level + slope δ + ½ δᵀ curvature δ, with δ = θ − centre
            level=each,
            slope=(m + 1, n),
            curvature=(m + 1, n, n),
            carry=(),  # the share of the last cost that lingers in the next
            covariance=matrix,  # of a slope, if the errors have variance 1
            rise_doubt=(),  # likewise the standard deviation of the mean δᵀ curvature δ
            offset=vector,  # δ of the latest batch
            values=each,  # its readings
            error=each,  # the errors of its prediction, times `weight`
            weight=(),  # near 1 if the model was sure of that prediction
            jumped=(),  # the error was so large that it was taken for a new level
        )
        self.forgetting = Bus(
            shares=(4,),  # to forget in the next batch: of the level, its drift, the slope and the curvature
            batches=(2,),  # that the slope and the curvature then rest on
            looseness=(),  # how far the curvature may stray from its last value
            spread=matrix,  # this and the rest as on the last `doubt`
            scatter=each,
            total=(),
        )
        self.doubt = Bus(
            scatter=each,  # the root mean square of the errors
            weights=each,  # 1, and minus each margin's price: they add the margins to the cost
            total=(),  # the scatter of that sum
            spread=matrix,  # the mean of δ δᵀ
            whitener=matrix,  # W, with W spread Wᵀ = I
            slope=each,  # the doubt in slope δ for a typical δ. The cost's comes from `total`
            curvature=each,  # and in δᵀ curvature δ / n
        )
        self.misfit = Bus(
            stale=(),  # the share of the recent errors that noise does not explain
            noise=(),  # the standard deviation of one batch's cost
            recent=(),  # the root mean square of the recent errors
            grain=vector,  # the least probe that moves a rounded set point
        )
        self.curvature = Bus(
            signed=matrix,  # H of the cost, less that of each margin times its price
            size=matrix,  # |H|
            doubt=matrix,  # in H
            rise=(),  # the mean of δᵀH δ: positive in a bowl
            rise_doubt=(),
        )
        self.limits = Bus(  # each margin, and then the cliff
            level=each,  # at θ̂
            clearance=each,  # the level that θ̂ should keep
            slope=(m + 1, n),
            curvature=(m + 1, n, n),
            slope_doubt=each,
            curvature_doubt=each,
        )
        self.course = Bus(
            centre=vector,  # the new estimate θ̂
            move=vector,  # from the last one
            newton=vector,  # the whole step to the model's optimum
            gain=(),  # what the trusted part of it would save
            inverse=matrix,  # of the curvature, with no give across an active bound
            pull=vector,  # the slope that each bound holds back
            prices=each,  # what a unit of each limit costs
            evidence=(),  # of a slope or a bowl: near 1 on flat ground
            travelled=vector,  # from the start, while the slope or the curvature was beyond doubt
        )
