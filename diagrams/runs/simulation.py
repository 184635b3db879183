"""`simulate`: checks the request, picks an engine and runs it."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.core import arguments
from ...blocks.plants.maps import RealPlant
from ...blocks.tracing.inspection import RANDOM
from ..analysis.checks import spoilers
from ..engines import accuracy
from ..engines.audit import impurities
from ..engines.compiled.traced_loop import TracedLoop, has_resets
from ..engines.failure import FaultError
from ..engines.python_loop import PythonLoop, fixed_step
from ..engines.recording import Recording
from ..engines.schedule import MAX_JUMPS, Schedule
from ..engines.systems import BdsimSystem, TracedSystem
from ..engines.trace import NotNumericError, Trace
from ..results.result import Result
from ..wiring import bdsim_events
from ..wiring.model import Model

ENGINES = ("auto", "bdsim", "compiled")


def simulate(
    diagram: bdsim.BlockDiagram,
    duration: float,
    *,
    dt: float | None = None,
    engine: str = "auto",
    signals: Sequence[str] | None = None,
    tolerance: float | None = None,
    progress: bool = True,
    max_step: float | None = None,
    stop: bool = False,
) -> Result:
    """Run any bdsim diagram from t = 0 to `duration` seconds, and return its signals. The diagram is not changed.

    dt        spacing of the output, by default fine enough to show the ripple. It never affects accuracy
    engine    "compiled" traces the blocks' NumPy code and is hundreds of times faster than "bdsim", the reference.
              "auto" is "compiled", except that it warns of a block it cannot trace and runs that one in Python
    signals   the names to record, by default all
    tolerance relative error allowed in one step. The default keeps θ within about 1e-5 on the paper's example
    progress  show a bar during long runs on a terminal
    max_step  the longest step in seconds, for a short pulse in code that cannot be traced
    stop      let a STOP block end the run. `result.stop_reason` then says which, and when

    A run that diverges raises `SimulationError`. Ctrl-C ends the run with a warning and returns it so far.
    """
    settings = Settings.checked(duration, dt, engine, signals, tolerance, max_step, stop)
    return run_diagram(diagram, settings, lambda text: warnings.warn(text, stacklevel=4), progress)


class Settings(NamedTuple):
    """The arguments of `simulate`."""

    duration: float
    dt: float | None
    engine: str
    signals: Sequence[str] | None
    tolerance: float | None
    max_step: float | None
    stop: bool

    @staticmethod
    def checked(
        duration: Any,
        dt: Any,
        engine: Any,
        signals: Any,
        tolerance: Any,
        max_step: Any = None,
        stop: Any = False,
    ) -> Settings:
        """Return the settings, or say which is wrong."""
        if engine not in ENGINES:
            raise ValueError(f"engine={arguments.show(engine)} is unknown; use 'auto', 'bdsim' or 'compiled'")
        if (
            tolerance is not None
            and not 1e-12 <= (tolerance := arguments.number("tolerance", tolerance)) <= 1e-2
        ):
            raise ValueError(f"tolerance={tolerance:g} is out of range; use a value from 1e-12 to 1e-2")
        dt = None if dt is None else arguments.number("dt", dt, positive=True)
        duration = arguments.number("duration", duration, positive=True)
        if max_step is not None and max_step != np.inf:
            max_step = arguments.number("max_step", max_step, positive=True)
            if duration > MAX_JUMPS * max_step:
                raise ValueError(
                    f"max_step={max_step:g} needs more than {MAX_JUMPS:.0e} steps for duration={duration:g}; "
                    "lengthen it or shorten the run"
                )
        if not isinstance(stop, bool | np.bool_):
            raise TypeError(
                f"stop={arguments.show(stop)} must be True or False; wire the condition to a STOP block"
            )
        return Settings(duration, dt, engine, signals, tolerance, max_step, bool(stop))


def run_diagram(
    diagram: bdsim.BlockDiagram, settings: Settings, warn: Callable[[str], None], progress: bool = False
) -> Result:
    """Do the work of `simulate`, and pass its warnings to `warn`."""
    model = Model(diagram)
    _check_closed(model)
    recording = Recording(model, settings.duration, settings.dt, settings.signals, progress)
    used = settings.engine
    try:
        with np.errstate(all="ignore"):
            schedule = Schedule(model, settings.duration, settings.max_step)
            used, run, remarks = _prepare(model, schedule, recording, settings.engine, settings.tolerance)
            for remark in itertools.chain(remarks, run()):
                warn(remark)
    except FaultError as fault:
        raise fault.as_error(recording.result(used)) from fault.cause
    except KeyboardInterrupt:
        if not recording.filled:
            raise
        reached = recording.times[recording.filled - 1]
        warn(f"interrupted at t = {reached:g} s of {settings.duration:g} s; the result ends there")
    finally:
        recording.close()
    with model.blaming():
        model.diagram.done()
    return recording.result(used)


def _check_closed(model: Model) -> None:
    if any(isinstance(block, RealPlant) for block in model.order):
        raise ValueError(
            "this diagram was built with plant=None, for Controller, so there is nothing to simulate; "
            "give it a plant with swap(diagram, 'plant', model)"
        )
    if model.external is not None:
        raise ValueError(
            f"nothing drives the INPORT {model.external.name!r}; add this diagram to a larger one with Diagram.add"
        )


def _prepare(
    model: Model, schedule: Schedule, recording: Recording, engine: str, tolerance: float | None
) -> tuple[str, Callable[[], Iterator[str]], list[str]]:
    """Return the name of the engine that will run, its loop, and the warnings for the user."""
    remarks = [
        f"the STOP block {block.name!r} is ignored: simulate always runs for the whole duration"
        for block in model.sinks
        if block.type == "stop"
    ]
    if findings := spoilers(model):
        remarks.append(f"this design will spoil the result. {' '.join(map(str, findings))}")
    impure = impurities(model)
    trace, complaint = (None, None) if engine == "bdsim" else _try_tracing(model, schedule, impure)
    if complaint and engine == "compiled":
        raise ValueError(f"{complaint}. Or use engine='auto', which runs such blocks in Python")
    if complaint:
        complaint += ". It runs in Python, which is right but slow"
    noisy = [block for block, reason in impure.items() if reason == RANDOM]
    step = fixed_step(model, schedule.duration) if noisy else None
    if noisy:
        complaint = complaint or f"block {noisy[0].name!r}: {RANDOM}"
        complaint += f". Error control is off, and the step is fixed at {step:.3g} s"
    remarks += [complaint] if complaint else []

    def run() -> Iterator[str]:
        fast = TracedLoop(trace, schedule, recording, tolerance) if trace and not trace.calls else None
        if fast:
            fast.run()
            yield from fast.watch.remarks
            if fast.t >= schedule.duration:
                return
        columns = recording.columns
        system = TracedSystem(trace, columns) if trace else BdsimSystem(model, columns, schedule.declared)
        loop = PythonLoop(model, system, schedule, recording, tolerance or accuracy.default_tolerance(model))
        loop.fixed_step = step
        if fast:
            loop.t, loop.x, loop.held, loop.is_stiff = fast.t, fast.x, fast.held, True
        loop.run()
        yield from loop.watch.remarks

    return "compiled" if trace else "bdsim", run, remarks


def _try_tracing(
    model: Model, schedule: Schedule, impure: dict[Block, str]
) -> tuple[Trace | None, str | None]:
    """Return the trace, unless only bdsim can run the diagram, and what keeps any block in Python."""
    for _, block in schedule.declared.crossings:
        if not bdsim_events.has_modes(block):
            return None, f"block {block.name!r} cannot be traced: it reacts to zero crossings; use np.where"
    try:
        trace = Trace(model, impure)
    except NotNumericError as error:
        return None, str(error)
    if trace.calls and has_resets(trace):
        return None, trace.complaint(strict=True)
    return trace, trace.complaint()
