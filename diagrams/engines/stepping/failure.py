"""`SimulationError`, and finding the block to blame."""

from __future__ import annotations

from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array, show
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.tracing.functions import flatten
from ...results.result import Result
from ...results.series import Failure
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model


class SimulationError(RuntimeError):
    """A run could not go on. `.block` and `.time` say where and when, and `.result` holds what was computed."""

    def __init__(
        self, message: str, block: str = "", time: float = 0.0, result: Result | None = None
    ) -> None:
        super().__init__(message)
        self.block, self.time, self.result = block, time, result


class FaultError(Exception):
    """A block failed at one point. A solver may yet avoid that point with a shorter step."""

    def __init__(self, block: Block, t: float, reason: str, cause: BaseException | None = None) -> None:
        super().__init__(reason)
        self.block, self.t, self.cause = block, float(t), cause

    def as_error(self, result: Result) -> SimulationError:
        """Return the error that the user sees."""
        result.failure = Failure(adapter.name_of(self.block), self.t, str(self))
        message = (
            f"block {self.block.name!r} failed at t = {self.t:.6g} s: {self}. The run so far is in .result"
        )
        return SimulationError(message, adapter.name_of(self.block), self.t, result)


def raised(block: Block, t: float, error: BaseException) -> FaultError:
    """Return the fault of a block that raised."""
    return FaultError(block, t, f"it raised {type(error).__name__}: {error}", error)


def not_finite(block: Block, t: float, inputs: Any = None) -> FaultError:
    """Return the fault of a block that gave NaN or infinity."""
    where = (
        f" for the input {show([np.round(value, 6).tolist() for value in flatten(inputs)])}" if inputs else ""
    )
    return FaultError(
        block, t, f"it gave NaN or infinity{where}; define it there, or keep the search away with bounds"
    )


def failed_jump(model: Model, t: float, x: Array, held: Array) -> FaultError | None:
    """Return the fault of a `Hybrid` block whose state is not finite. No accepted step leaves one so."""
    states = {} if np.isfinite(x).all() else model.states(x, held)
    failed = (block for block, own in states.items() if isinstance(block, Hybrid) and not is_finite(own))
    return next(
        (FaultError(block, t, "its jump gave NaN or infinity; define it there") for block in failed), None
    )


def is_finite(value: Any) -> bool:
    """Say whether a signal is free of NaN and infinity."""
    return all(np.isfinite(item) for item in flatten(value) if isinstance(item, float))


def has_run_away(x: Array) -> bool:
    """Say whether a state is so large that it, and not the block which overflows on it, is to blame."""
    return not np.all(np.abs(x) < 1e100)


def growth(model: Model, block: Block, state: Array) -> float:
    """Return the size of a block's state over its size at the start."""
    return float(np.abs(state).max() / (np.abs(model.start[block]).max() or 1.0))


def find_fault(model: Model, t: float, x: Array, held: Array) -> FaultError | None:
    """Evaluate the blocks at one point and return the fault of the first that fails."""
    states = model.states(x.copy(), held.copy())
    for block in model.order:
        if isinstance(block, Discrete) and not is_finite(states[block]):
            if np.isinf(states[block]).any() and not np.isnan(states[block]).any():
                return _runaway(block, t, states)
            return FaultError(block, t, "it gave NaN at its last tick; define it for that input")
    adapter.share_states(model.diagram, states)
    calls = [(block, "output") for block in model.order] + [(block, "deriv") for block in model.continuous]
    for block, method in calls:
        try:
            value = getattr(block, method)(t, block.inport_values, states.get(block))
        except Exception as error:
            return raised(block, t, error)
        if not is_finite(value):
            return not_finite(block, t, block.inport_values)
        if method == "output":
            adapter.publish(block, value)
    return None


def diagnose(
    model: Model, t: float, x: Array, held: Array, reach: float, seen: FaultError | None = None
) -> FaultError:
    """Explain why a solver cannot leave (t, x). `seen` is a fault that it met, and `reach` its shortest step."""
    states = model.states(x, held)
    if fault := failed_jump(model, t, x, held):
        return fault
    if not has_run_away(x):
        if fault := seen or find_fault(model, t, x, held):
            grown = [block for block in model.continuous if growth(model, block, states[block]) > 1e9]
            return (
                _runaway(grown[0], t, states) if grown and isinstance(fault.cause, OverflowError) else fault
            )
    elif find_fault(model, t, x, held):
        return _runaway(max(model.continuous, key=lambda block: np.abs(states[block]).max()), t, states)
    rates = {
        block: np.ravel(block.deriv(t, block.inport_values, states[block])) for block in model.continuous
    }
    if not has_run_away(x):
        flow = np.concatenate([np.zeros(0), *rates.values()])
        for ahead in reach * 10.0 ** np.arange(5):
            if fault := find_fault(model, t + ahead, x + ahead * flow, held):
                return fault

    def has_grown(block: Block) -> bool:
        is_known_to_escape = getattr(block, "divergence_hint", None) is not None
        return growth(model, block, states[block]) > (2 if is_known_to_escape else 10)

    def pace(block: Block) -> tuple[bool, float]:
        return has_grown(block), np.abs(rates[block]).max() / (np.abs(states[block]).max() + 1e-300)

    block = max(model.continuous, key=pace, default=model.order[0])
    if block.nstates and has_grown(block):
        return _runaway(block, t, states)
    return FaultError(
        block,
        t,
        "its state changes so fast that the run would never end; the loop may be diverging. Lower the gains, "
        "or leave out dynamics that are far faster than the rest",
    )


def _runaway(block: Block, t: float, states: dict[Block, Array]) -> FaultError:
    hint = (
        getattr(block, "divergence_hint", None) or "the loop is unstable; check the signs and lower the gains"
    )
    return FaultError(
        block, t, f"its state diverges, and has reached {np.abs(states[block]).max():.3g}: {hint}"
    )
