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
from ..engines.stepping.failure import FaultError
from ..engines.stepping.progress import Progress
from ..engines.stepping.recording import Recording
from ..engines.stepping.schedule import MAX_JUMPS, Schedule
from ..results.result import Result
from ..wiring.model import Model
from .own_tones import own_tones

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
    return run_diagram(diagram, settings, lambda text: warnings.warn(text, stacklevel=6), progress)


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
    model = WatchedModel(diagram, settings.stop)
    _check_closed(model)
    model.found_tones = own_tones(model, settings.duration, distrusted)
    recording = Recording(model, settings.duration, settings.dt, settings.signals, progress)
    used, goals = settings.engine, GoalWatch(model)
    try:
        with np.errstate(all="ignore"):
            schedule = Schedule(model, settings.duration, settings.max_step)
            runner = Runner(Progress(model, schedule, recording), used, settings.tolerance, distrusted)
            used = runner.engine
            warn(
                *_objections(model),
                *goals.before(runner.trace if used == "compiled" else None),
                runner.complaint,
            )
            try:
                for remark in runner.run():
                    warn(remark)
            except KeyboardInterrupt:
                native.stop_compilers()
                if not recording.filled:
                    raise
                reached = recording.times[recording.filled - 1]
                warn(f"interrupted at t = {reached:g} s of {settings.duration:g} s; the result ends there")
            warn(*runner.remarks)
    except FaultError as fault:
        partial = recording.result(used)
        warn(*goals.after(partial))
        raise fault.as_error(partial) from fault.cause
    finally:
        recording.close()
    with model.blaming():
        model.diagram.done()
    result = recording.result(used)
    warn(*goals.after(result))
    return result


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
