"""`simulate`: checks the request, picks an engine and runs it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import bdsim
import numpy as np

from ...blocks.core import arguments
from ...blocks.plants.maps import RealPlant
from ..analysis.checks import spoilers
from ..analysis.goals import GoalWatch
from ..engines.compiled import native
from ..engines.events.triggers import WatchedModel
from ..engines.runner import DistrustedError, Runner
from ..engines.stepping.event_log import EndlessError
from ..engines.stepping.failure import FaultError
from ..engines.stepping.progress import Progress
from ..engines.stepping.recording import Recording
from ..engines.stepping.schedule import MAX_JUMPS, Schedule
from ..results.result import Result
from ..wiring.hidden_steps import hidden_steps
from ..wiring.model import Model
from ..wiring.start import OperatingPoint, as_point
from .own_tones import own_tones
from .provenance import provenance

ENGINES = ("auto", "bdsim", "compiled")
_SHORTEST_SEQUEL = 1e-7
"""Of the time at which a run goes on from another."""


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
    start: Result | OperatingPoint | None = None,
) -> Result:
    """Run any bdsim diagram for `duration` seconds, and return its signals. The diagram is not changed.

    dt        spacing of the output, by default fine enough to show the ripple. It never affects accuracy
    engine    "compiled" traces the blocks' NumPy code and is much faster than "bdsim", the reference.
              "auto" is "compiled", except that it warns of a block it cannot trace and runs that one in Python
    signals   the names to record, by default all
    tolerance relative error allowed in one step. The default keeps θ within about 1e-5 on the paper's example
    progress  show a bar during long runs on a terminal
    max_step  the longest step in seconds, for a short pulse in code that cannot be traced
    stop      let a STOP block end the run. `result.stop_reason` then says which, and when
    start     a result to go on from, or a point from `trim`. The time goes on from there; by default it starts at 0

    A run that diverges raises `SimulationError`. Ctrl-C ends the run with a warning and returns it so far.
    """
    settings = Settings.checked(duration, dt, engine, signals, tolerance, max_step, stop)
    settings = settings._replace(start=None if start is None else as_point(start))
    return run_diagram(diagram, settings, lambda text: warnings.warn(text, stacklevel=6), progress)


class Settings(NamedTuple):
    """The arguments of `simulate`. `times`, if given, are those of the rows, in place of `duration` and `dt`."""

    duration: float
    dt: float | None
    engine: str
    signals: Sequence[str] | None
    tolerance: float | None
    max_step: float | None
    stop: bool
    start: OperatingPoint | None = None
    times: arguments.Array | None = None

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
    said: set[str] = set()

    def warn_once(*texts: str | None) -> None:
        for text in texts:
            if text and text not in said:
                said.add(text)
                warn(text)

    distrusted: dict[str, str] = {}
    while True:
        try:
            return _attempt(diagram, settings, distrusted, warn_once, progress)
        except DistrustedError as error:
            distrusted |= error.blocks


def _attempt(
    diagram: bdsim.BlockDiagram,
    settings: Settings,
    distrusted: dict[str, str],
    warn: Callable[..., None],
    progress: bool,
) -> Result:
    start, times, dt = settings.start, settings.times, settings.dt
    if times is None:
        times = (arguments.number("start.t", start.t) if start else 0.0) + np.array([0.0, settings.duration])
    elif len(times) == 2:
        dt = times[1] - times[0]
    model = WatchedModel(start._applied_to(diagram) if start else diagram, settings.stop, float(times[-1]))
    _check_closed(model)
    if start:
        _check_can_start(model, start, times)
        model.start_from(start)
    model.found_tones = own_tones(model, settings.duration, distrusted)
    recording = Recording(model, times, dt, settings.signals, progress)
    used, goals, facts = settings.engine, GoalWatch(model), provenance(model, settings.signals)
    try:
        with np.errstate(all="ignore"):
            schedule = Schedule(model, float(times[0]), float(times[-1]), settings.max_step)
            run = Progress(model, schedule, recording, start)
            facts["events"] = run.log.events
            runner = Runner(run, used, settings.tolerance, distrusted)
            used = runner.engine
            warn(
                *_objections(model),
                *(() if start else hidden_steps(model)),
                *goals.before(runner.trace if used == "compiled" else None),
                runner.complaint,
            )
            try:
                for remark in runner.run():
                    warn(remark)
                facts["end"] = runner.end()
            except KeyboardInterrupt:
                native.stop_compilers()
                if not recording.filled:
                    raise
                reached = recording.times[recording.filled - 1]
                warn(f"interrupted at t = {reached:g} s of {times[-1]:g} s; the result ends there")
            warn(*runner.remarks)
    except FaultError as fault:
        if isinstance(fault, EndlessError):
            recording.drop_after(fault.t)
        partial = recording.result(used, **facts)
        warn(*goals.after(partial))
        raise fault.as_error(partial) from fault.cause
    finally:
        recording.close()
    with model.blaming():
        model.diagram.done()
    result = recording.result(used, **facts)
    warn(*goals.after(result))
    return result


def _check_can_start(model: Model, start: OperatingPoint, times: arguments.Array) -> None:
    if times[-1] - times[0] < _SHORTEST_SEQUEL * abs(times[0]):
        raise ValueError(
            f"duration={times[-1] - times[0]:g} is lost in the rounding of the start's time, t = {times[0]:g} s; "
            "run for longer"
        )
    for name, block in model.blocks.items():
        if start.t and (place := getattr(block, "keeps_state_in", None)):
            raise ValueError(
                f"block {name!r} keeps its state in {place}, where start= cannot set it; simulate it in one run"
            )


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


def _objections(model: WatchedModel) -> Iterator[str]:
    for block in model.sinks:
        if block.type == "stop" and not model.heeds_stop:
            yield f"the STOP block {block.name!r} is ignored; pass stop=True to let it end the run"
    if findings := spoilers(model):
        yield f"this design will spoil the result. {' '.join(map(str, findings))}"
