"""The base of the adaptive scheme's blocks, and the arithmetic that they share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.sampled import Sampled
from ..tracing.linear import cholesky, lower_inverse
from .buses import Bus, Fields

Port = Bus | tuple[int, ...]

TINY = 1e-280

FULL_UP_TO = 30
"""With more parameters, every matrix is taken to be diagonal, so that the work grows only as n²."""

# Added to a diagonal, in proportion, so that a factor exists in single precision too.
_RIDGE = 1e-6


class Stage(Sampled):
    """A clocked block with named states, whose ports may be buses. Subclass it and write, in plain NumPy:

    step(self, x, *inputs)  change the fields of the state x with `x.set`, and return the outputs. x.time is the time

    A bus arrives with its fields as attributes, and leaves as a dict of all of them. The outputs are those of the
    coming tick, so a reading passes along a whole row of stages in one sample. `group` is the box that it is drawn in.
    """

    step: Any
    group: str | None = None

    def __init__(
        self,
        period: float,
        inputs: Mapping[str, Port],
        outputs: Mapping[str, Port],
        start: Mapping[str, Any],
        **options: Any,
    ) -> None:
        self.inputs, self.outputs = (
            {name: (port.size,) if isinstance(port, Bus) else port for name, port in ports.items()}
            for ports in (inputs, outputs)
        )
        self._ins, self._outs = dict(inputs), dict(outputs)
        self._state = Bus(**{name: np.shape(value) for name, value in start.items()})
        self.state_fields = self._state.shapes
        super().__init__(self._state.pack(**start), period, **options)

    def bus(self, port: str) -> Bus:
        """Return the layout of a port that is a bus, or of the "state", to `pack` or `unpack` its vector."""
        ports = self._ins | self._outs | {"state": self._state}
        buses = {name: bus for name, bus in ports.items() if isinstance(bus, Bus)}
        if port not in buses:
            raise ValueError(f"{type(self).__name__} has no bus {port!r}; use one of {', '.join(buses)}")
        return buses[port]

    def update(self, t: float, x: Any, *inputs: Any) -> Any:
        state = self._opened(t, x)
        self.step(state, *self._unpacked(inputs))
        return self._state.pack(**{name: getattr(state, name) for name in self._state.shapes})

    def compute(self, t: float, x: Any, *inputs: Any) -> Any:
        return self._packed(self.step(self._opened(t, x), *self._unpacked(inputs)))

    def _opened(self, t: float, x: Any) -> Fields:
        return Fields(**{"time": t} | vars(self._state.unpack(x)))

    def _unpacked(self, inputs: tuple[Any, ...]) -> list[Any]:
        pairs = zip(self._ins.values(), inputs, strict=True)
        return [port.unpack(value) if isinstance(port, Bus) else value for port, value in pairs]

    def _packed(self, outputs: Any) -> Any:
        pairs = zip(self._outs.values(), outputs if self.nout > 1 else [outputs], strict=True)
        vectors = tuple(port.fill(value) if isinstance(port, Bus) else value for port, value in pairs)
        return vectors if self.nout > 1 else vectors[0]


class Latch(Stage):
    """A stage that closes a loop. Its `step` returns nothing, and `show(self, x)` gives the outputs from the state."""

    show: Any

    def compute(self, t: float, x: Any) -> Any:
        return self._packed(self.show(self._state.unpack(x)))


def ratio(top: Any, bottom: Any) -> Any:
    """Return top / bottom, or 0 where the bottom is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), 0.0)


def root(matrix: Any) -> Any:
    """Return the Cholesky factor of a positive definite matrix."""
    if len(matrix) > FULL_UP_TO:
        return np.diag(np.sqrt(np.diag(matrix)))
    return cholesky(matrix * (1 + _RIDGE * np.eye(len(matrix))))


def whitener(matrix: Any) -> Any:
    """Return W, with W `matrix` Wᵀ = I."""
    if len(matrix) > FULL_UP_TO:
        return np.diag(1 / np.sqrt(np.diag(matrix)))
    return lower_inverse(root(matrix))


def inverse(matrix: Any) -> Any:
    """Return the inverse of a positive definite matrix."""
    half = whitener(matrix)
    return product(half.T, half)


def product(left: Any, right: Any) -> Any:
    """Return the product of two n×n matrices."""
    return np.diag(np.diag(left) * np.diag(right)) if len(left) > FULL_UP_TO else left @ right


def outer(vector: Any) -> Any:
    """Return v vᵀ."""
    return np.diag(vector * vector) if len(vector) > FULL_UP_TO else np.outer(vector, vector)


def extent(slopes: Any, doubt: Fields) -> Any:
    """Return the root mean square of slope × offset over the recent offsets, for one slope or a row of them."""
    return np.sqrt(np.abs(np.sum(slopes @ doubt.spread * slopes, axis=-1)))


def bowl_shown(curvature: Fields) -> Any:
    """Return the rise of the cost around θ̂, in standard errors, or 0 if it falls."""
    return ratio(np.maximum(curvature.rise, 0.0), curvature.rise_doubt)


def searched_move(course: Fields) -> Any:
    """Return the last move of θ̂, less the part that the conditions called for."""
    return course.move - (np.sum(course.scheduled, axis=1) if np.size(course.scheduled) else 0.0)


def metric(doubt: Fields) -> Any:
    """Return the inverse of the spread, in which the recent offsets look round."""
    return product(doubt.whitener.T, doubt.whitener)
