"""The two ways to take a batch of steps, in CasADi's virtual machine and as C, and when the second pays.

A batch updates the carry, fills the rows that its steps pass, and returns how many. Its `carries` are then
the carry after each step. Both give the same bits.
"""

from __future__ import annotations

import contextlib
import ctypes
import weakref
from importlib import resources
from typing import Any

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered
from . import interpolation, native
from .interpolation import Piece
from .stepper import BATCH, Stepper
from .vectorising import at_each_point

_ROWS_AT_ONCE = 2000

# Rough costs, which only decide when to compile. The result does not depend on that.
_SECONDS_TO_INTERPRET = 2e-9
_SECONDS_TO_COMPILE = 2e-4
_EXPECTED_RUNS = 8
"""A design is run many times, and the cache keeps its code."""

_builds: weakref.WeakKeyDictionary[Stepper, tuple[Any, Any]] = weakref.WeakKeyDictionary()
"""Each stepper's build, and the library that it uses."""


class Interpreted:
    """Steps in the virtual machine. NumPy interpolates, for many steps at once, which is several times faster."""

    def __init__(self, stepper: Stepper, constants: Array, limits: Array) -> None:
        self._stepper, self._limits = stepper, limits
        self._steps, self._rates, self._rows = map(Buffered, stepper.batched)
        self._steps.inputs[1].reshape(BATCH, -1)[:] = constants
        self.carries = self._steps.outputs[0].reshape(BATCH, -1)
        self._rates.inputs[1][:] = self._rows.inputs[1][:] = constants

    def __call__(self, carry: Array, times: Array, rows: Array) -> int:
        steps = self._steps
        steps.inputs[0][:] = carry
        steps.inputs[2].reshape(BATCH, -1)[:] = self._limits
        steps.run()
        carry[:] = self.carries[-1]
        pieces = steps.outputs[1].reshape(BATCH, -1)
        ends = np.maximum.accumulate(pieces[:, 0])
        count = int(times.searchsorted(ends[-1], side="right"))
        for first in range(0, count, _ROWS_AT_ONCE):
            due = times[first : min(first + _ROWS_AT_ONCE, count)]
            rows[first : first + len(due)] = self._sample(pieces, ends.searchsorted(due), due).T
        self._stepper.seconds_interpreted += _seconds_to_interpret(self._stepper, BATCH, count)
        return count

    def _sample(self, pieces: Array, owners: Any, times: Array) -> Array:
        counts = np.bincount(owners)
        columns, counts = pieces[np.flatnonzero(counts)].T.copy(), counts[counts > 0]
        piece = Piece.unpacked(columns, self._stepper.states, self._stepper.held)
        terms = interpolation.fit(piece, lambda t, x, held: _each_column(self._rates, t, x, held))
        start, length, held, *terms = (
            part.repeat(counts, axis=1) for part in (piece.start, piece.length, piece.held, *terms)
        )
        return _each_column(self._rows, times, interpolation.evaluate(terms, (times - start) / length), held)


def _each_column(function: Buffered, t: Array, x: Array, held: Array) -> Array:
    return at_each_point(function, np.vstack([t, np.zeros_like(t), x, held]))


class Compiled:
    """Steps and interpolates in C."""

    def __init__(self, stepper: Stepper, constants: Array, limits: Array) -> None:
        step, fit, _ = functions = stepper.for_c
        sizes = [
            max(getattr(function, f"sz_{name}")() for function in functions)
            for name in ("arg", "res", "iw", "w")
        ]
        self._stepper = stepper
        self._trail, self._taken = np.empty((BATCH, step.nnz_out(0))), np.zeros(1, dtype=np.longlong)
        self._arrays = [self._trail, self._taken, np.empty(step.nnz_out(1)), np.empty(fit.nnz_out(0))]
        self._arrays += [constants, limits]
        self._arrays += [np.empty(size + 1) for size in sizes]  # work space; every entry is eight bytes wide
        self._pointers = [array.ctypes.data for array in self._arrays]

    def __call__(self, carry: Array, times: Array, rows: Array) -> int:
        data, work = self._pointers[:6], self._pointers[6:]
        output = times.ctypes.data, len(times), rows.ctypes.data, rows.shape[1]
        return self._stepper.native(carry.ctypes.data, *data, len(carry), BATCH, *output, *work)

    @property
    def carries(self) -> Array:
        return self._trail[: self._taken[0]]


def fastest_kind(stepper: Stepper, steps_left: float, samples_left: float) -> type[Interpreted | Compiled]:
    """Return the class for the next batch. If C would pay it is built beside the run, which never waits for it."""
    build, bound = _builds.get(stepper, (None, None))
    if (build is None or build.was_stopped) and _compiling_pays(stepper, steps_left, samples_left):
        # The virtual machine's loops over whole arrays are optimised already, and would beat a draft.
        build = native.Build(c_source(stepper), draft=not _is_whole(stepper))
        _builds[stepper] = build, bound
    if build is not None and (library := build.poll()) not in (None, bound):
        _builds[stepper] = build, library
        with contextlib.suppress(AttributeError):  # this compiler hides or renames the functions
            stepper.native = bind(library)
    return Compiled if stepper.native else Interpreted


def _is_whole(stepper: Stepper) -> bool:
    return not stepper._parts[0].is_a("SXFunction")


def _seconds_to_interpret(stepper: Stepper, steps: float, samples: float) -> float:
    states = stepper.states + 1
    operations = steps * (15 * stepper.rate_size + 400 * states) + samples * (stepper.row_size + 15 * states)
    return _SECONDS_TO_INTERPRET * operations


def _compiling_pays(stepper: Stepper, steps_left: float, samples_left: float) -> bool:
    size = stepper.step.n_instructions() + stepper.row_size + (0 if stepper.is_inlined else stepper.rate_size)
    ahead = _seconds_to_interpret(stepper, steps_left, samples_left)
    runs = _EXPECTED_RUNS if native.cores() > 1 else 1  # on one core the compiler's time is the run's
    is_worth_it = stepper.seconds_interpreted + runs * ahead > 0.3 + _SECONDS_TO_COMPILE * size
    return is_worth_it and native.compiler() is not None


def c_source(stepper: Stepper) -> str:
    with SYMBOLIC_LOCK:
        generator = casadi.CodeGenerator("run")
        for function in stepper.for_c:
            generator.add(function)
        source = generator.dump()
    return source + resources.files(__package__).joinpath("native_loop.c").read_text()


def bind(library: Any) -> Any:
    pointer: Any = ctypes.c_void_p
    count = ctypes.c_longlong
    output = [pointer, count, pointer, count]
    library.run_steps.argtypes = [*[pointer] * 7, count, count, *output, *[pointer] * 4]
    library.run_steps.restype = count
    return library.run_steps
