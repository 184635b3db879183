"""How each kind of block moves its state over one fixed step of a controller."""

from __future__ import annotations

import math
from typing import Any

import bdsim
import numpy as np
from scipy.linalg import expm

from ....blocks.core.arguments import Array
from ....blocks.core.base import Dynamic
from ....blocks.core.sampled import Sampled
from ....blocks.tracing.bdsim_rules import integrator_state
from ...engines.stepping.slopes import fastest_decay, state_matrix
from ...engines.traces.trace import Trace
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model


def next_state(model: Model, trace: Trace, block: Any, dt: float, lead: int) -> Any:
    """Return a block's state one step later, as traced values. The trace's time is `lead` steps ahead."""
    x, update = trace.states[block], trace.updates[block]
    if clock := adapter.clock_of(block):
        every, offset = round(clock.T / dt), round(clock.offset / dt)
        if not math.isclose(every * dt, clock.T, rel_tol=1e-9):
            raise ValueError(
                f"block {block.name!r} ticks every {clock.T:g} s, which is no multiple of dt={dt:g}; make it one"
            )
        ticks = np.floor(trace.t / dt + 0.5) - lead - offset
        if isinstance(block, Sampled):  # it ticks at the end of a step, and bdsim's blocks at the start
            return update if every == 1 else np.where(np.fmod(ticks + 1, every) == 0, update, x)
        return np.where((ticks > 0) & (np.fmod(ticks, every) == 0), update, x)
    if isinstance(block, bdsim.blocks.LTI_SS):  # exact for an input held over the step
        n = len(x)
        return x + expm(np.block([[block.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:] @ update
    if not isinstance(block, Dynamic) or type(block).advance is Dynamic.advance:
        _check_euler(block, model.start[block], dt)
    if isinstance(block, Dynamic):
        return update
    return (
        integrator_state(block, trace.inputs_of(block), x + dt * update)
        if bdsim_events.has_modes(block)
        else x + dt * update
    )


def _check_euler(block: Any, x: Array, dt: float) -> None:
    matrix = state_matrix(lambda state: np.ravel(block.deriv(0.0, block.inport_values, state)), x.copy())
    fastest = fastest_decay(np.nan_to_num(matrix))
    if fastest * dt >= 2:
        raise ValueError(
            f"dt={dt:g} is too long for block {block.name!r}, which has a mode of {fastest:.3g} rad/s; "
            f"use dt < {1 / fastest:.2g}, slow the block down, or give it an exact `advance` method"
        )
