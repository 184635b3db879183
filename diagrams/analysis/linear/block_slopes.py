"""The derivatives of one method of one block."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import casadi
import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.tracing import inspection
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Traced, flatten, unflatten
from ....blocks.tracing.inspection import Point
from ....blocks.tracing.symbols import Tape, wrap
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model

_NUDGE = 6e-6
"""The cube root of the rounding error, which suits central differences."""


class Method:
    """A method as a function of one vector: the block's inputs, then the states of the blocks in `reads`."""

    def __init__(
        self, model: Model, block: Block, name: str, t: float, inputs: list[Any], states: dict[Block, Array]
    ) -> None:
        self._model, self._block, self._name, self._t = model, block, name, t
        self.reads = [block] if block.hasstate else adapter.states_read_by(block)
        self._like: list[Any] = [inputs, [states[other] for other in self.reads]]
        self._point = np.array(flatten(self._like), dtype=float)

    def value(self) -> Any:
        """Return what the method gives."""
        return inspection.call(self._block, self._name, self._arguments(self._like))

    def exact_slopes(self) -> Array:
        """Return the Jacobian of the method's trace."""
        tape = Tape()
        point = self._arguments(wrap(unflatten(self._like, iter(tape.variables(len(self._point))))))
        traced = Traced(tape, inspection.trace(self._block, self._name, tape, point))
        return exact_jacobian(traced)(self._point)

    def estimated_slopes(self) -> Array:
        """Return the Jacobian by central differences."""
        return central_differences(lambda point: self._at(point - self._point), self._point)

    def has_corner(self, moves: Any) -> bool:
        """Say whether the slope depends on the side, for the entries of the vector that `moves` marks."""
        step = moves * _nudges(self._point) * np.random.default_rng(0).uniform(0.5, 1, len(self._point))
        try:
            here = self._at(0 * step)
            # Halving the step quarters the second difference of a smooth function, and halves that of a corner.
            wide, narrow = (np.abs(self._at(step / k) - 2 * here + self._at(-step / k)) for k in (1, 2))
            moves = np.abs(self._at(step) - here) + np.abs(self._at(-step) - here)
        except (ArithmeticError, ValueError):
            return True
        return bool(np.any((narrow > 0.4 * wide) & (narrow > 1e-3 * moves + 1e-12 * np.abs(here) + 1e-13)))

    def _at(self, change: Array) -> Array:
        numbers: Iterator[Any] = iter(self._point + change)
        point = self._arguments(unflatten(self._like, numbers))
        return np.array(flatten(inspection.call(self._block, self._name, point)), dtype=float)

    def _arguments(self, given: list[Any]) -> Point:
        inputs, states = given
        adapter.share_states(self._model.diagram, dict(zip(self.reads, states, strict=True)))
        return Point(self._t, inputs, states[0] if self._block.hasstate else None)


def exact_jacobian(traced: Traced) -> Callable[[Array], Array]:
    """Return the function that gives the Jacobian of traced values, for the variables of their tape."""
    with SYMBOLIC_LOCK:
        variables = casadi.MX.sym("variables", traced.structure.variables)
        result = traced.structure.function(variables, casadi.DM(traced.constants))
        jacobian = casadi.Function("slopes", [variables], [casadi.jacobian(result, variables)])
    return lambda point: jacobian(point).full()


def central_differences(function: Callable[[Array], Array], point: Array) -> Array:
    """Return an estimate of the Jacobian of a function at a point."""
    nudges = np.diag(_nudges(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in nudges]).T


def _nudges(point: Array) -> Array:
    return _NUDGE * np.where(point == 0, 1.0, np.maximum(np.abs(point), 1e-3))
