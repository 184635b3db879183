"""The two ways to take a batch of steps: in CasADi's virtual machine and as C. Both give the same bits.

A batch updates the carry, lets the clocks tick, adds to the history of the dead times, fills the rows that its
steps pass, and returns how many. It ends early when an EVENT or STOP block fires, a step fails or the run is done.
"""

from __future__ import annotations

import ctypes
import itertools
from importlib import resources
from typing import Any, NamedTuple

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered
from . import interpolation
from . import layout as at
from .delay_lines import SLOTS
from .interpolation import Piece
from .layout import Carry
from .stepper import Stepper
from .vectorising import at_each_point

BATCH = 500
"""The most steps between returns to Python, which shows progress, heeds Ctrl-C and watches the pace."""

_VALUES_AT_ONCE = 50_000
"""In the rows that NumPy interpolates together."""


class Memory(NamedTuple):
    """The arrays of a run.

    variables  [t, t, x, held, windows] for the ticks, with the whole sampled state, which the steps never copy
    shown      the places in it of the carry's `held`
    places     those that the actions write to, one after another
    cursors    the row of the history that each of the `delays` has reached, and last the number of rows
    owners, offsets  see `Windows`
    trail      the carry, as far as its `record`, after each step of the last batch
    """

    carry: Array
    constants: Array
    limits: Array
    variables: Array
    tick_constants: Array
    shown: np.ndarray
    places: np.ndarray
    delays: Array
    cursors: np.ndarray
    owners: np.ndarray
    offsets: np.ndarray
    trail: Array

    def slide_windows(self, table: Array, t: float) -> None:
        """Let each delay's window begin with the piece that it reads at t."""
        cursors, reach = self.cursors, self.limits[at.SHORTEST] / 2
        for k, delay in enumerate(self.delays.tolist()):
            while table[cursors[k] + 1, 0] <= t - delay + reach:
                cursors[k] += 1
        places = (cursors * table.shape[1])[self.owners] + self.offsets
        self.variables[len(self.variables) - len(places) :] = table.take(places)


class Interpreted:
    """Steps in the virtual machine. NumPy interpolates, for many steps at once, which is several times faster."""

    def __init__(self, stepper: Stepper, memory: Memory) -> None:
        self._stepper, self._memory = stepper, memory
        self._carry = Carry._make(np.split(memory.carry, stepper.ends[1:-1]))
        self._step, self._rates, self._rows = map(Buffered, (stepper.step, *stepper.batched))
        self._rates.inputs[1][:] = self._rows.inputs[1][:] = memory.constants
        self._step_buffer, self._take_step = _bound(stepper.step, memory[:3], self._step.outputs)
        self._pieces, self._ticks = np.empty((BATCH, stepper.step.nnz_out(1))), []
        end = 0
        for tick in stepper.ticks:
            fresh, end = np.zeros(tick.nnz_out(0)), end + tick.nnz_out(0)
            places = memory.places[end - len(fresh) : end]
            is_run = (np.diff(places) == 1).all()
            bound = _bound(tick, (memory.variables, memory.tick_constants), [fresh])
            self._ticks.append((*bound, fresh, slice(places[0], places[-1] + 1) if is_run else places))

    def __call__(self, steps: int, times: Array, rows: Array, table: Array) -> int:
        step, (new, piece), memory = self._take_step, self._step.outputs, self._memory
        pieces, width, has_delays = self._pieces[:steps], memory.trail.shape[1], len(memory.delays) > 0
        # Slices of a memoryview are several times quicker to copy than NumPy's.
        parts = memory.carry, new, piece, pieces.ravel(), new[:width], memory.trail.ravel()
        carry, fresh, latest, kept, passed, trail = (part.data for part in parts)
        size, taken = len(piece), 0
        for taken in range(1, steps + 1):
            step()
            carry[:] = fresh
            kept[(taken - 1) * size : taken * size] = latest
            trail[(taken - 1) * width : taken * width] = passed
            if carry[at.STATUS] or has_delays:
                self._between_steps(table)
                if carry[at.STATUS]:
                    break
        ends = np.maximum.accumulate(pieces[:taken, 0])
        count = int(times.searchsorted(ends[-1], side="right"))
        at_once = max(_VALUES_AT_ONCE // (self._stepper.states + self._stepper.held + rows.shape[1] + 1), 250)
        for first in range(0, count, at_once):
            due = times[first : min(first + at_once, count)]
            rows[first : first + len(due)] = self._sample(pieces, ends.searchsorted(due), due).T
        return count

    def _between_steps(self, table: Array) -> None:
        carry, memory = self._carry, self._memory
        t = float(carry.head[at.TIME])
        if carry.head[at.STATUS] == at.TICKED:
            self._tick(t)
        if len(carry.record) and carry.record[0] > table[memory.cursors[-1] - 1, 0]:
            table[memory.cursors[-1]] = carry.record
            memory.cursors[-1] += 1
            memory.slide_windows(table, t)
        carry.held[:] = memory.variables[memory.shown]

    def _tick(self, t: float) -> None:
        carry, variables, limits = self._carry, self._memory.variables, self._memory.limits
        variables[0], variables[1], variables[2 : 2 + len(carry.x)] = t - limits[at.NUDGE], t, carry.x
        due, together = carry.actions.tolist(), self._stepper.plan.together
        ticks = list(itertools.compress(self._ticks, due[:together]))
        for _, run, _, _ in ticks:
            run()
        for _, _, fresh, places in ticks:
            variables[places] = fresh
        variables[0] = min(t + limits[at.NUDGE], limits[at.LATEST])
        for _, run, fresh, places in itertools.compress(self._ticks[together:], due[together:]):
            run()
            variables[places] = fresh
        carry.head[at.STATUS] = at.RUNNING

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
        sizes = step.nnz_out(0), step.nnz_out(1), fit.nnz_out(0), len(memory.places), *work
        self._stepper = stepper
        # Every entry of the work space is eight bytes wide.
        self._arrays = [*memory, *(np.empty(size + 1) for size in sizes)]
        self._pointers = [array.ctypes.data for array in self._arrays]

    def __call__(self, steps: int, times: Array, rows: Array, table: Array) -> int:
        changing = (array.ctypes.data for array in (times, rows, table))
        return self._stepper.native(steps, len(times), *changing, *self._pointers)


def c_source(stepper: Stepper) -> str:
    """Return the C of a stepper and of its driver."""
    with SYMBOLIC_LOCK:
        generator = casadi.CodeGenerator("run")
        for function in stepper.for_c:
            generator.add(function)
        source = generator.dump()
    plan, ends = stepper.plan, np.cumsum([0, *(tick.nnz_out(0) for tick in stepper.ticks)])
    windows = sum(SLOTS * len(plan.history.columns(k)) for k in range(len(plan.history.widths)))
    numbers = {
        name: getattr(at, name) for name in ("STATUS", "TICKED", "STATE", "SHORTEST", "NUDGE", "LATEST")
    } | {
        "STATES": stepper.states,
        "SHOWN": stepper.held,
        "ACTIONS": len(stepper.ticks),
        "TOGETHER": plan.together,
        "DUE": stepper.starts.actions,
        "RECORD": stepper.starts.record,
        "ROW_SIZE": plan.history.size,
        "DELAYS": len(plan.history.widths),
        "WINDOWS": windows,
        "FIRST_WINDOW": stepper.variable_count - windows,
        "CARRY_SIZE": stepper.ends[-1],
        "WIDTH": stepper.for_c[2].nnz_out(0),
        "TICKS": ", ".join([*(tick.name() for tick in stepper.ticks), "0"]),
        "ACTION_ENDS": ", ".join(map(str, ends)),
    }
    definitions = "".join(f"#define {name} {value}\n" for name, value in numbers.items())
    return source + definitions + resources.files(__package__).joinpath("drivers.c").read_text()


def bind(library: Any) -> Any:
    """Return the driver in a library that was compiled from `c_source`."""
    library.run_steps.argtypes = [*[ctypes.c_longlong] * 2, *[ctypes.c_void_p] * 23]
    library.run_steps.restype = ctypes.c_longlong
    return library.run_steps
