"""The two ways to take a batch of steps: in CasADi's virtual machine and as C. Both give the same bits.

A batch updates the carry, lets the clocks tick, fills the rows that its steps pass, and returns how many. It ends
early when a trigger fires, a step fails or the run is done.
"""

from __future__ import annotations

import ctypes
from importlib import resources
from typing import Any, NamedTuple

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered
from . import interpolation
from .interpolation import Piece
from .stepper import RUNNING, STATE, STATUS, TICKED, TIME, Carry, Stepper
from .vectorising import at_each_point

BATCH = 500
"""The most steps between returns to Python, which shows progress, heeds Ctrl-C and watches the pace."""

_VALUES_AT_ONCE = 50_000
"""In the rows that NumPy interpolates together."""


class Memory(NamedTuple):
    """The arrays of a run.

    variables  [t, t, x, held] for the ticks, with the whole sampled state, which the steps never copy
    shown      the places in it of the carry's `held`
    """

    carry: Array
    constants: Array
    limits: Array
    variables: Array
    tick_constants: Array
    shown: np.ndarray


class Interpreted:
    """Steps in the virtual machine. NumPy interpolates, for many steps at once, which is several times faster."""

    def __init__(self, stepper: Stepper, memory: Memory) -> None:
        self._stepper, self._memory = stepper, memory
        self._carry = Carry._make(np.split(memory.carry, stepper.ends[1:-1]))
        self._step, self._rates, self._rows = map(Buffered, (stepper.step, *stepper.batched))
        self._rates.inputs[1][:] = self._rows.inputs[1][:] = memory.constants
        self._step_buffer, self._take_step = _bound(stepper.step, memory[:3], self._step.outputs)
        self._pieces, self._ticks = np.empty((BATCH, stepper.step.nnz_out(1))), []
        end = 2 + stepper.states
        for tick in stepper.ticks:
            fresh, end = np.zeros(tick.nnz_out(0)), end + tick.nnz_out(0)
            place = memory.variables[end - len(fresh) : end]
            self._ticks.append(
                (*_bound(tick, (memory.variables, memory.tick_constants), [fresh]), fresh, place)
            )

    def __call__(self, steps: int, times: Array, rows: Array) -> int:
        step, (new, piece) = self._take_step, self._step.outputs
        pieces = self._pieces[:steps]
        # Slices of a memoryview are several times quicker to copy than NumPy's.
        carry, fresh, latest, kept = (part.data for part in (self._memory.carry, new, piece, pieces.ravel()))
        size, end = len(piece), 0
        for end in range(size, len(kept) + 1, size):
            step()
            carry[:] = fresh
            kept[end - size : end] = latest
            if carry[STATUS]:
                if carry[STATUS] != TICKED:
                    break
                self._tick()
        ends = np.maximum.accumulate(pieces[: end // size, 0])
        count = int(times.searchsorted(ends[-1], side="right"))
        at_once = max(_VALUES_AT_ONCE // (self._stepper.states + self._stepper.held + rows.shape[1] + 1), 250)
        for first in range(0, count, at_once):
            due = times[first : min(first + at_once, count)]
            rows[first : first + len(due)] = self._sample(pieces, ends.searchsorted(due), due).T
        return count

    def passed(self, steps: int) -> tuple[Array, Array, Array]:
        """Return t, x and the carry's `held` at the steps of the last batch, a row for each."""
        piece = Piece.unpacked(self._pieces[:steps].T, self._stepper.states, self._stepper.held)
        return piece.start[0], piece.x.T, piece.held.T

    def _tick(self) -> None:
        carry, variables = self._carry, self._memory.variables
        variables[0], variables[2 : 2 + len(carry.x)] = carry.head[TIME], carry.x
        ticks = [tick for tick, is_due in zip(self._ticks, carry.due.tolist(), strict=True) if is_due]
        for _, run, _, _ in ticks:
            run()
        for _, _, fresh, place in ticks:
            place[:] = fresh
        carry.held[:], carry.head[STATUS] = variables[self._memory.shown], RUNNING

    def _sample(self, pieces: Array, owners: Any, times: Array) -> Array:
        counts = np.bincount(owners)
        columns, counts = pieces[np.flatnonzero(counts)].T.copy(), counts[counts > 0]
        piece = Piece.unpacked(columns, self._stepper.states, self._stepper.held)
        terms = interpolation.fit(piece, lambda t, x, held: _each_column(self._rates, t, x, held))
        start, length, held, *terms = (
            part.repeat(counts, axis=1) for part in (piece.start, piece.length, piece.held, *terms)
        )
        return _each_column(self._rows, times, interpolation.evaluate(terms, (times - start) / length), held)


def _bound(function: Any, inputs: Any, outputs: Any) -> tuple[Any, Any]:
    """Return CasADi's buffer, which must be kept alive, and a call of the function on these very arrays."""
    buffer, run = function.buffer()
    for arrays, bind in ((inputs, buffer.set_arg), (outputs, buffer.set_res)):
        for place, array in enumerate(arrays):
            if array.size:
                bind(place, array.data)
    return buffer, run


def _each_column(function: Buffered, t: Array, x: Array, held: Array) -> Array:
    return at_each_point(function, np.vstack([t, np.zeros_like(t), x, held]))


class Compiled:
    """Steps and interpolates in C."""

    def __init__(self, stepper: Stepper, memory: Memory) -> None:
        step, fit, *_ = functions = stepper.for_c
        work = [max(getattr(f, f"sz_{name}")() for f in functions) for name in ("arg", "res", "iw", "w")]
        sizes = step.nnz_out(0), step.nnz_out(1), fit.nnz_out(0), len(memory.variables), *work
        self._stepper = stepper
        self._trail, self._states = np.empty((BATCH, STATE + stepper.states + stepper.held)), stepper.states
        # Every entry of the work space is eight bytes wide.
        self._arrays = [*memory, self._trail, *(np.empty(size + 1) for size in sizes)]
        self._pointers = [array.ctypes.data for array in self._arrays]

    def __call__(self, steps: int, times: Array, rows: Array) -> int:
        return self._stepper.native(steps, len(times), times.ctypes.data, rows.ctypes.data, *self._pointers)

    def passed(self, steps: int) -> tuple[Array, Array, Array]:
        """Return t, x and the carry's `held` at the steps of the last batch, a row for each."""
        trail = self._trail[:steps]
        return trail[:, TIME], trail[:, STATE : STATE + self._states], trail[:, STATE + self._states :]


def c_source(stepper: Stepper) -> str:
    """Return the C of a stepper and of its driver."""
    with SYMBOLIC_LOCK:
        generator = casadi.CodeGenerator("run")
        for function in stepper.for_c:
            generator.add(function)
        source = generator.dump()
    ends = np.cumsum([2 + stepper.states, *(tick.nnz_out(0) for tick in stepper.ticks)])
    numbers = {
        "STATUS": STATUS,
        "TICKED": TICKED,
        "STATE": STATE,
        "STATES": stepper.states,
        "SHOWN": stepper.held,
        "CLOCKS": len(stepper.ticks),
        "CARRY_SIZE": stepper.ends[-1],
        "WIDTH": stepper.for_c[2].nnz_out(0),
        "TICKS": ", ".join([*(tick.name() for tick in stepper.ticks), "0"]),
        "CLOCK_ENDS": ", ".join(map(str, ends)),
    }
    definitions = "".join(f"#define {name} {value}\n" for name, value in numbers.items())
    return source + definitions + resources.files(__package__).joinpath("drivers.c").read_text()


def bind(library: Any) -> Any:
    """Return the driver in a library that was compiled from `c_source`."""
    library.run_steps.argtypes = [*[ctypes.c_longlong] * 2, *[ctypes.c_void_p] * 17]
    library.run_steps.restype = ctypes.c_longlong
    return library.run_steps
