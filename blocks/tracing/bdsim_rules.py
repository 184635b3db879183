"""Traceable forms of those of bdsim's blocks whose own code branches on a signal or forces it to float."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim import blocks
from bdsim.block import Block

from .functions import flatten
from .symbols import UntraceableError, wrap
from .tables import take

Method = Callable[..., Any]
_RULES: dict[Method, Method] = {}


def traceable(block: Block, method: str) -> Method:
    """Return the block's method (t, u, x), or its stand-in. A subclass that overrides the method keeps its own."""
    bound = getattr(block, method)
    rule = _RULES.get(getattr(bound, "__func__", bound))
    return bound if rule is None else lambda t, u, x: rule(block, t, u, x)


def _replaces(method: Method) -> Callable[[Method], Method]:
    return lambda rule: _RULES.setdefault(method, rule)


def _limits(block: Any) -> tuple[Any, Any]:
    return (-np.inf if block.min is None else block.min), (np.inf if block.max is None else block.max)


def integrator_state(block: Any, u: Any, x: Any) -> Any:
    """Return the state of an INTEGRATOR after its limits and its enable input have acted."""
    if block.min is not None or block.max is not None:
        x = np.clip(x, *_limits(block))
    return np.where(flatten(u[1])[0] > 0, x, 0.0) if block.enable else x


@_replaces(blocks.Integrator.output)
def _integrator_output(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [x if block.enable or (block.min is None and block.max is None) else integrator_state(block, u, x)]


@_replaces(blocks.Integrator.deriv)
def _integrator_rate(block: Any, t: Any, u: Any, x: Any) -> Any:
    rate = block.gain * np.ravel(u[0])
    if block.min is not None or block.max is not None:
        low, high = _limits(block)
        rate = np.where(((x <= low) & (rate < 0)) | ((x >= high) & (rate > 0)), 0.0, rate)
    return np.where(flatten(u[1])[0] > 0, rate, 0.0) if block.enable else rate


@_replaces(blocks.Mux.output)
def _mux(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [wrap(np.array(flatten(u)))]


@_replaces(blocks.Gain.output)
def _gain(block: Any, t: Any, u: Any, x: Any) -> Any:
    gain = np.asarray(block.K) if isinstance(block.K, np.matrix) else block.K
    if not (isinstance(u[0], np.ndarray) and isinstance(gain, np.ndarray)):
        return [u[0] * gain]
    product = gain @ u[0] if block.premul else u[0] @ gain
    return [np.atleast_2d(product) if isinstance(block.K, np.matrix) else product]


@_replaces(blocks.State.output)
def _state(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [np.concatenate([block.bd._state_map[other] for other in block._blocks()])]


_WRAPS: dict[str, Method] = {
    "r": lambda angle: angle,
    "c": lambda angle: np.mod(angle + np.pi, 2 * np.pi) - np.pi,
    "C": lambda angle: np.mod(angle, 2 * np.pi),
    "L": lambda angle: np.abs(_WRAPS["c"](angle)),
    "l": lambda angle: _WRAPS["L"](angle),
}


@_replaces(blocks.Sum.output)
def _sum(block: Any, t: Any, u: Any, x: Any) -> Any:
    terms = [value if sign == "+" else -value for sign, value in zip(block.signs, u, strict=True)]
    total = sum(terms[1:], terms[0])
    if block.mode is None:
        return [total]
    if np.ndim(total) == 0:
        return [_WRAPS[block.mode[0]](total)]
    return [np.array([_WRAPS[mode](row) for mode, row in zip(block.mode, total, strict=True)])]


@_replaces(blocks.Clip.output)
def _clip(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [np.clip(u[0], block.min, block.max)]


@_replaces(blocks.Deadband.output)
def _deadband(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [u[0] - np.clip(u[0], block.lower, block.upper)]


@_replaces(blocks.Switch.output)
def _switch(block: Any, t: Any, u: Any, x: Any) -> Any:
    kind = np.asarray(block.inport_values[2]).dtype.kind  # bdsim's test depends on the type of the selector
    selector = flatten(u[2])[0]
    is_flag = kind == "b" or (kind in "iu" and block.threshold is None)
    return [np.where(selector != 0 if is_flag else selector >= (block.threshold or 0.0), u[0], u[1])]


@_replaces(blocks.Step.output)
def _step(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [np.where(t >= block.T, block.on, block.off)]


@_replaces(blocks.Ramp.output)
def _ramp(block: Any, t: Any, u: Any, x: Any) -> Any:
    return [block.off + block.slope * np.maximum(t - block.T, 0.0)]


@_replaces(blocks.Piecewise.output)
def _piecewise(block: Any, t: Any, u: Any, x: Any) -> Any:
    levels = np.array([block.y[-1], *block.y])  # the first is what bdsim gives before the first time
    return [take(levels, np.searchsorted(np.sort(block.t), t, side="right"))]


@_replaces(blocks.WaveForm.output)
def _waveform(block: Any, t: Any, u: Any, x: Any) -> Any:
    phase = (t * block._hz - block.phase) % 1.0
    if block.wave == "square":
        wave = np.where(phase < block.duty, 1.0, -1.0)
    elif block.wave == "triangle":
        wave = np.interp(phase, [0, 0.25, 0.75, 1], [0, 1, -1, 0])
    else:
        wave = np.sin(2 * np.pi * phase)
    return [wave * block.amplitude + block.offset]


@_replaces(blocks.Interpolate.output)
def _interpolate(block: Any, t: Any, u: Any, x: Any) -> Any:
    if block.kind not in ("linear", "slinear"):
        raise UntraceableError("only linear interpolation is traced")
    at, knots, table = (t if block.time else u[0]), block.f.x, block.f.y
    # NaN outside the table, where bdsim raises.
    columns = [np.interp(at, knots, column, np.nan, np.nan) for column in table.reshape(len(knots), -1).T]
    return [np.moveaxis(np.array(columns), 0, -1).reshape(np.shape(at) + table.shape[1:])]


@_replaces(blocks.ZOH.next)
def _hold(block: Any, t: Any, u: Any, x: Any) -> Any:
    return np.ravel(u[0])


@_replaces(blocks.Hysteresis_S.next)
def _hysteresis(block: Any, t: Any, u: Any, x: Any) -> Any:
    is_on = (u[0] >= block.switch_on) | ((u[0] > block.switch_off) & (x == block.output_on))
    return np.where(is_on, block.output_on, block.output_off)
