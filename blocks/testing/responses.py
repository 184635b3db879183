"""Tests over time. The simulator runs the block, so limits, jumps and clocks act as they do in any diagram."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ...diagrams.results.result import Result
from ...diagrams.wiring import bdsim_adapter as adapter
from ...diagrams.wiring.model import Model
from ...diagrams.wiring.ports import unknown
from ..core import arguments
from ..core.arguments import Array
from ..core.base import Dynamic
from ..core.discrete import Discrete
from ..signals.dead_time import DeadTime
from ..signals.delays import Delay
from .bench import UNIT, Bench, as_unit, in_port_order, inner_blocks, on_wire, title, unpacked

_MOST_SAMPLES = 10**7
_CYCLES = 2 ** np.arange(3, 13)
"""The lengths of a window that are tried, until two windows in a row agree."""
_AGREED = 1e-5


def drive(block: Any, times: ArrayLike, /, *inputs: Any, x0: Any = None, **named: Any) -> Any:
    """Return the output at each of the rising `times`, time first. An input is a constant, a function of t or a source.

    The state starts at `times[0]`, and the solver looks at the inputs at least once between two times. The rows are
    those of `simulate`, except that a lone `Sampled` or bdsim clocked block gives, at a tick, the output after it.
    """
    unit, grid = as_unit(block), checked_times(times)
    if unit.ndstates and not isinstance(unit, Discrete) and (clock := adapter.clock_of(unit)):
        ticks = (grid - clock.offset) / clock.T
        is_at_tick = (np.abs(ticks - np.round(ticks)) <= 1e-9) & (ticks > 0.5)
        grid = np.where(is_at_tick, grid + 2e-9 * clock.T + 1e-11 * np.abs(grid).max(), grid)
    bench = Bench(unit, in_port_order(unit, inputs, named), (grid[0], grid[-1]))
    result = bench.run(grid, x0, signals=list(bench.outputs.values()))
    return unpacked([np.array(result[signal]) for signal in bench.outputs.values()])


def record(block: Any, times: ArrayLike, /, *inputs: Any, x0: Any = None, **named: Any) -> Result:
    """Drive a block, and return a `Result` to plot or to store. It has each output by the name of its port.

    The signals inside a subsystem are there too, by their names in it.
    """
    unit, grid = as_unit(block), checked_times(times)
    bench = Bench(unit, in_port_order(unit, inputs, named), (grid[0], grid[-1]))
    run = bench.run(grid, x0)
    signals = {port: run[signal] for port, signal in bench.outputs.items()}
    for name in run:
        if name.startswith(f"{UNIT}/"):
            signals.setdefault(name.removeprefix(f"{UNIT}/"), run[name])
    return Result(run.t, signals, engine=run.engine, tones=run.tones, events=run.events)


def period_mean(
    block: Any, period: float, /, *inputs: Any, settle: float = 0.0, samples: int = 1024, **named: Any
) -> Any:
    """Return the mean output over one period that begins after `settle` seconds. Inputs are as for `drive`."""
    period = arguments.number("period", period, positive=True)
    settle = arguments.number("settle", settle, nonnegative=True)
    samples = arguments.whole_number("samples", samples, least=2, most=_MOST_SAMPLES)
    lead = np.linspace(0, settle, min(math.ceil(16 * settle / period), _MOST_SAMPLES), endpoint=False)
    times = np.concatenate([lead, np.linspace(settle, settle + period, samples + 1)])
    outputs = drive(block, times, *inputs, **named)
    columns = outputs if isinstance(outputs, tuple) else (outputs,)
    return unpacked([np.trapezoid(column[len(lead) :], axis=0) / samples for column in columns])


def frequency_response(
    block: Any,
    omega: ArrayLike,
    /,
    *inputs: Any,
    amplitude: ArrayLike = 1.0,
    port: str | int = 0,
    **named: Any,
) -> Any:
    """Return the complex gain at each `omega` in rad/s, measured by a sine on one input until the answer repeats.

    inputs     the constants about which it is measured, by default zeros
    amplitude  of the sine. For a vector input, a vector such as [1, 0] picks an entry
    port       the input that gets the sine

    A nonlinear block gives its describing function, and a clocked one the gain with the lag of its hold.
    """
    unit, tones = as_unit(block), arguments.array("omega", omega)
    if tones.ndim > 1 or not tones.size or np.any(tones <= 0):
        raise ValueError(f"omega={arguments.show(omega)} must be one or more positive numbers, in rad/s")
    ports, size = adapter.port_names(unit, "input"), arguments.array("amplitude", amplitude)
    if port not in (*ports, *range(len(ports))):
        raise unknown(f"input of {title(unit)}", port, ports)
    if not size.any():
        raise ValueError("amplitude is 0, so there is nothing to measure; give the size of the sine")
    levels = (
        [on_wire(u) for u in in_port_order(unit, inputs, named)] if inputs or named else [0.0] * len(ports)
    )
    if any(callable(level) for level in levels):
        raise TypeError(
            "the inputs of frequency_response are the constants that the sine is added to; pass numbers"
        )
    driven = port if isinstance(port, int) else ports.index(port)

    def signals(tone: float) -> list[Any]:
        return [*levels[:driven], _sine(levels[driven], size, tone), *levels[driven + 1 :]]

    rows = [_first_harmonics(unit, signals(tone), tone) for tone in tones.ravel().tolist()]
    gains = [np.array(column) / size.flat[np.abs(size).argmax()] for column in zip(*rows, strict=True)]
    return unpacked([gain if tones.ndim else gain[0] for gain in gains])


def checked_times(times: ArrayLike) -> Array:
    """Return the argument `times`."""
    grid = arguments.array("times", times)
    if grid.ndim != 1 or not 2 <= len(grid) <= _MOST_SAMPLES or np.any(np.diff(grid) <= 0):
        raise ValueError(
            f"times={arguments.show(times)} must be 2 to {_MOST_SAMPLES} rising numbers; use np.linspace"
        )
    return grid


class ToneMeter(Dynamic):
    """Integrates its input against a sine, a cosine and 1, under a window that repeats.

    The window is sin⁴, which shuts out an offset, a slow transient and other tones.
    """

    def __init__(self, shape: tuple[int, ...], tone: float, window: float) -> None:
        self.tone, self.window = tone, window
        super().__init__(np.zeros((3, *shape)))

    def derivative(self, t: float, x: Any, y: Any) -> Any:
        weighted = 16 / 3 / self.window * np.sin(np.pi * t / self.window) ** 4 * y
        return np.stack([weighted * np.sin(self.tone * t), weighted * np.cos(self.tone * t), weighted])


def _sine(level: Any, amplitude: Array, tone: float) -> Callable[[float], Any]:
    return lambda t: level + amplitude * np.sin(tone * t)


def _first_harmonics(unit: Block, inputs: Sequence[Any], tone: float) -> list[Any]:
    """Return the complex amplitude of each output at the tone, once two windows in a row give the same."""
    bench, cycle = Bench(unit, inputs, (0.0, math.inf)), 2 * math.pi / tone
    model = Model(bench.diagram)
    shapes = [model.signals[signal].shape for signal in bench.outputs.values()]
    # Until a delay has passed, two windows would agree that nothing comes out.
    delay = sum(each.delay for each in inner_blocks(model).values() if isinstance(each, Delay | DeadTime))
    if delay > _CYCLES[-1] * cycle:
        raise ArithmeticError(
            f"{title(unit)} has a delay of {delay:g} s, which is over {_CYCLES[-1]} cycles at {tone:g} rad/s; "
            "measure at a lower tone, or without the delay"
        )
    meters = [f"meter {port}" for port in range(len(shapes))]
    for window in cycle * _CYCLES[_CYCLES * cycle >= delay]:
        bench = Bench(unit, inputs, (0.0, math.inf))
        for port, (name, shape) in enumerate(zip(meters, shapes, strict=True)):
            bench.diagram.connect(f"{UNIT}.{port}", bench.diagram.add(name, ToneMeter(shape, tone, window)))
        run = bench.run(window * np.arange(4), None, signals=meters, tolerance=1e-9, max_step=cycle / 4)
        gains, is_steady = [], True
        for name in meters:
            sine, cosine, level = np.moveaxis(np.diff(run[name], axis=0), 1, 0)
            answers = sine + 1j * cosine
            rounding = 1e-8 * (np.abs(answers).max() + np.abs(level).max()) + 1e-12
            is_steady &= (
                np.abs(answers[2] - answers[1]).max() <= _AGREED * np.abs(answers[2]).max() + rounding
            )
            gains.append(answers[2])
        if is_steady:
            return gains
    raise ArithmeticError(
        f"the answer of {title(unit)} to a sine at {tone:g} rad/s does not settle within {3 * _CYCLES[-1]} cycles; "
        "it may be unstable, undamped or noisy, or far slower than that tone. Use linearize, or drive"
    )
