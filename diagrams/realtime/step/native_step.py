"""Changes a busy controller over to compiled C, which gives the same bits. Nobody waits for the compiler."""

from __future__ import annotations

import ctypes
import functools
import time
import weakref
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered, Structure, code_size
from ...engines.compiled.native import Build, compiler

STEPS_BETWEEN_LOOKS = 128
# A loop that mostly waits for its plant gains nothing.
_BUSY_SHARE = 0.1
# Seconds of stepping before the C is written: at least, and for each statement. That is a few times what writing it
# takes, so that a short search starts no compiler.
_LEAST_SECONDS, _SECONDS_PER_STATEMENT = 0.1, 2e-5
_MOST_STATEMENTS = 100_000

_builds: weakref.WeakKeyDictionary[Structure, Build] = weakref.WeakKeyDictionary()


class NativeStep:
    """`look` now and then gives the fastest way so far to do `bound.run()`, on the same buffers."""

    def __init__(self, structure: Structure, bound: Buffered) -> None:
        self._structure, self._bound, self._run = structure, bound, bound.run
        self._library: ctypes.CDLL | None = None
        self._looked, self._spent, self._is_possible = time.perf_counter(), 0.0, True

    def look(self) -> Callable[[], Any]:
        """Start the compiler once that pays, and take up what it has made."""
        build = _builds.get(self._structure)
        if build is None or build.was_stopped:
            if self._is_possible and self._pays():
                self._start()
        elif build.library is not self._library and build.library is not None:
            self._library = build.library
            self._take_up(build.library)
        return self._run

    def _pays(self) -> bool:
        begin = time.perf_counter()
        self._bound.run()
        end = time.perf_counter()
        spent = (end - begin) * STEPS_BETWEEN_LOOKS
        passed, self._looked = begin - self._looked, end
        if spent > _BUSY_SHARE * passed:
            self._spent += min(spent, passed)
        return self._spent > _LEAST_SECONDS and self._spent > _SECONDS_PER_STATEMENT * self._size

    @functools.cached_property
    def _size(self) -> int:
        return code_size(self._structure.function)

    def _start(self) -> None:
        self._is_possible = compiler() is not None and self._size <= _MOST_STATEMENTS
        if self._is_possible:
            with SYMBOLIC_LOCK:
                generator = casadi.CodeGenerator("controller")
                generator.add(self._structure.function)
                source = generator.dump()
            _builds[self._structure] = Build(source)  # a draft without optimisation would be no faster

    def _take_up(self, library: ctypes.CDLL) -> None:
        function, bound = self._structure.function, self._bound
        inputs, outputs = np.zeros(function.sz_arg(), np.uintp), np.zeros(function.sz_res(), np.uintp)
        inputs[:2], outputs[0] = [array.ctypes.data for array in bound.inputs], bound.outputs[0].ctypes.data
        work = inputs, outputs, np.zeros(function.sz_iw() + 1, np.int64), np.zeros(function.sz_w() + 1)
        # Each pointer keeps its array alive.
        pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in work)
        run = functools.partial(getattr(library, function.name()), *pointers, 0)
        bound.run()
        expected = bound.outputs[0].copy()
        bound.outputs[0][:] = np.nan
        run()
        # A compiler with other rounding is no use.
        if np.array_equal(bound.outputs[0], expected, equal_nan=True):
            self._run = run
