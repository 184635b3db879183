"""Decides when compiling a stepper pays."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterable
from typing import Any

from . import drivers, native
from .drivers import Compiled, Interpreted
from .stepper import Stepper

# Rough costs, which only decide when to compile. The result does not depend on that.
_SECONDS_TO_INTERPRET = 2e-9
_SECONDS_TO_COMPILE = 2e-4
_LEAST_SECONDS_TO_COMPILE = 0.3
_TICK_OVERHEAD, _DELAY_OVERHEAD = 3000, 8000
_EXPECTED_RUNS = 8
"""A design is run many times, and the cache keeps its code."""

_builds: weakref.WeakKeyDictionary[Stepper, tuple[Any, Any]] = weakref.WeakKeyDictionary()
"""Each stepper's build, and the library that it uses."""


def fastest_kind(stepper: Stepper, seconds_left: float) -> type[Interpreted | Compiled]:
    """Return the class for the next batch. If C would pay it is built beside the run, which never waits for it."""
    build, bound = _builds.get(stepper, (None, None))
    if (build is None or build.was_stopped) and _compiling_pays(stepper, seconds_left):
        # The virtual machine's loops over whole arrays are optimised already, and would beat a draft.
        build = native.Build(drivers.c_source(stepper), draft=not stepper.is_whole)
        _builds[stepper] = build, bound
    if build is not None and (library := build.poll()) not in (None, bound):
        _builds[stepper] = build, library
        with contextlib.suppress(AttributeError):  # this compiler hides or renames the functions
            stepper.native = drivers.bind(library)
    return Compiled if stepper.native else Interpreted


def seconds_to_interpret(stepper: Stepper, steps: float, samples: float, ticks: Iterable[float]) -> float:
    """Return roughly how long the virtual machine takes. `ticks` has a count for each action."""
    states = stepper.states + 1
    per_step = 15 * stepper.rate_size + _DELAY_OVERHEAD * stepper.plan.history.width
    operations = steps * (per_step + 400 * states) + samples * (stepper.row_size + 15 * states)
    operations += sum(
        count * (size + _TICK_OVERHEAD) for count, size in zip(ticks, stepper.tick_sizes, strict=True)
    )
    return _SECONDS_TO_INTERPRET * operations


def _compiling_pays(stepper: Stepper, seconds_left: float) -> bool:
    runs = _EXPECTED_RUNS if native.cores() > 1 else 1  # on one core the compiler's time is the run's
    saved = stepper.seconds_interpreted + runs * seconds_left
    saved -= _LEAST_SECONDS_TO_COMPILE
    return saved > 0 and saved > _SECONDS_TO_COMPILE * stepper.code_size and native.compiler() is not None
