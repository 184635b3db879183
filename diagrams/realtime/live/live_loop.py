"""The loop behind `Controller.run`: it paces, logs and saves, and stops the machine at the estimate."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ...wiring.files import claim
from ..step.inputs import THETA, as_cost, as_margins
from .log import Log, Row
from .pacing import Interrupts, Metronome

Path = str | os.PathLike[str] | None


class LiveLoop:
    """One call of `Controller.run`, whose arguments these are. It is part of the controller, and uses its state."""

    def __init__(
        self,
        controller: Any,
        measure: Callable[[], Any],
        apply: Callable[[Array], Any],
        checkpoint: Path,
        checkpoint_every: float,
        readback: Callable[[], Any] | None = None,
    ) -> None:
        functions: list[tuple[str, Any, str]] = [
            ("measure", measure, "returns J"),
            ("apply", apply, "takes θ"),
        ]
        if readback is not None:
            functions.append(("readback", readback, "returns θ"))
            controller._law.inputs.as_delivery(
                controller.parameter_names
            )  # which refuses a scheme that takes none
        for name, function, role in functions:
            if not callable(function):
                raise TypeError(
                    f"{name}={arguments.show(function)} is not callable; pass a function that {role}"
                )
        self._controller, self._measure, self._apply, self._readback = controller, measure, apply, readback
        self._checkpoint = _checked_path("checkpoint", checkpoint)
        seconds = arguments.number("checkpoint_every", checkpoint_every, positive=True)
        self._beats_between_saves = math.ceil(seconds / controller.dt - 1e-9)
        self._inputs = controller._law.inputs
        self._log: Log | None = None
        self._applied: Array | None = None
        self._has_warned = False
        self._interrupts, self._metronome = Interrupts(), Metronome(controller.dt)

    def run(self, steps: int | None, log: Path, park: bool, progress: bool) -> None:
        """Check the files, go on from any checkpoint, and only then touch the machine."""
        controller = self._controller
        steps = None if steps is None else arguments.whole_number("steps", steps, least=0)
        with contextlib.ExitStack() as stack:
            self._claim(stack, path := _checked_path("log", log))
            if path is not None:
                names = controller.parameter_names or [str(i) for i in range(len(controller.theta))]
                self._log = stack.enter_context(
                    contextlib.closing(Log(path, names, self._inputs, self._readback is not None))
                )
            self._recover()
            self._save()
            controller._law.pace  # noqa: B018  (found now, so that parking needs no time to prepare)
            stack.enter_context(self._interrupts)
            bar = tqdm(total=steps, desc="run", unit="step", delay=0.5, disable=None if progress else True)
            stack.enter_context(bar)
            try:
                self._loop(steps, bar)
                if park:
                    self._park()
            except BaseException as error:
                self._interrupts.stop_in_order()
                # Whatever else fails, the error that stopped the loop is the one to raise.
                try:
                    with _noted(error, "The machine could not be left at the estimate"):
                        self._park()
                finally:
                    with _noted(error, "The checkpoint could not be saved"):
                        self._save()
                raise
            self._save()

    def _claim(self, stack: contextlib.ExitStack, log: Path) -> None:
        """Keep the files for this run. Two controllers on one machine would each undo the other's moves."""
        files = {
            role: path for role, path in (("log", log), ("checkpoint", self._checkpoint)) if path is not None
        }
        if len(set(map(os.path.realpath, files.values()))) < len(files):
            raise ValueError(
                f"log and checkpoint are both {os.fspath(files['log'])!r}; give each its own file"
            )
        for role, path in files.items():
            if not stack.enter_context(claim(path, "run")):
                raise BlockingIOError(
                    f"another run is using the {role} {os.fspath(path)}; stop that one first, "
                    "or give this one files of its own"
                )

    def _loop(self, steps: int | None, bar: Any) -> None:
        controller, log, saved = self._controller, self._log, 0
        self._send()
        self._metronome = metronome = Metronome(controller.dt)
        before = log.last.t if log is not None and log.last is not None else 0.0
        for _ in itertools.count() if steps is None else range(steps):
            controller._overruns += metronome.wait()
            cost, margins, conditions = self._reading(self._measure())
            readback = self._read_back()
            with self._interrupts.deferred():
                row = Row(
                    before + metronome.beat * controller.dt,
                    controller.readings,
                    controller.theta,
                    cost,
                    margins,
                    conditions,
                    readback,
                )
                estimate = controller.estimate
                self._step(row)
                if log is not None:
                    log.write(row, estimate)
            self._send()
            if metronome.beat >= saved + self._beats_between_saves:
                saved = metronome.beat
                self._save()
            if not bar.disable:
                told = {"J": cost, "overruns": controller.overruns, "status": controller.status}
                bar.set_postfix(
                    {key: value for key, value in told.items() if value is not None}, refresh=False
                )
                bar.update()

    def _reading(self, value: Any) -> tuple[float | None, Array, Array]:
        """Return J, the margins and the conditions in what `measure` gave."""
        inputs = self._controller._law.inputs
        if inputs != self._inputs and self._log is not None:
            raise ValueError(
                "retune has changed the conditions, which the log has as columns; start a new log"
            )
        if value is None:
            return None, np.full(inputs.margins, np.nan), inputs.as_conditions(None)
        parts = ["J", *["margins"] * bool(inputs.margins), *["conditions"] * bool(inputs.conditions)]
        size = len(value) if isinstance(value, tuple | list) else 1
        if size == 3 or (size, len(parts)) == (2, 1):
            parts = ["J", "margins", "conditions"][:size]
        if len(parts) not in (1, size):
            declared = (
                f"margins={inputs.margins}" if inputs.margins else f"the conditions {list(inputs.conditions)}"
            )
            raise TypeError(
                f"measure gave {arguments.show(value)}, but the scheme declares {declared}; "
                f"return ({', '.join(parts)})"
            )
        given = dict(zip(parts, value if len(parts) > 1 else [value], strict=True))
        cost = None if given["J"] is None else as_cost(given["J"])
        is_blank = cost is None and given.get("margins") is None
        margins = (
            np.full(inputs.margins, np.nan) if is_blank else as_margins(given.get("margins"), inputs.margins)
        )
        return cost, margins, inputs.as_conditions(given.get("conditions"))

    def _read_back(self) -> Array:
        """Return the θ that the machine says it has, with NaN where it does not say. It is empty without a readback."""
        if self._readback is None:
            return np.zeros(0)
        controller, theta = self._controller, self._readback()
        n = len(controller.theta)
        if theta is None:
            return np.full(n, np.nan)
        return self._inputs.as_delivery(controller.parameter_names, theta)[THETA : THETA + n]

    def _step(self, row: Row) -> None:
        theta = None if np.isnan(row.readback).all() else row.readback
        self._controller.step(row.J, row.margins, conditions=row.conditions, theta=theta)

    def _send(self) -> None:
        theta = self._controller.theta
        self._apply(theta.copy())
        self._applied = theta

    def _park(self) -> None:
        """Walk to the estimate, from the last θ that is known to have reached the machine."""
        if self._applied is None:
            return
        controller = self._controller
        if not np.array_equal(controller.theta, self._applied):  # the machine is at one of the two
            controller._place(self._applied)
            self._metronome.wait()
            self._send()
        for theta in controller._way_to_estimate():
            self._metronome.wait()
            controller._place(theta)
            self._send()

    def _recover(self) -> None:
        """Go on from an earlier run's checkpoint, and take again the measurements that it logged after that."""
        controller = self._controller
        if self._checkpoint is None or not os.path.exists(self._checkpoint):
            return
        if not controller.readings:
            saved = filter(os.path.exists, (_spare(self._checkpoint), self._checkpoint))
            controller.restore(max(saved, key=os.path.getmtime))
        rows = [] if self._log is None else self._log.since(controller.readings)
        if rows and np.array_equal(rows[0].theta, controller.theta):
            for row in rows:
                # A hold or a retune is not logged, so the rows after one cannot be taken again.
                if not np.array_equal(row.theta, controller.theta):
                    controller._place(rows[-1].theta)
                    return
                self._step(row)

    def _save(self) -> None:
        if self._log is not None:
            self._log.sync()
        if self._checkpoint is not None:
            with self._interrupts.deferred():
                self._save_checkpoint(self._checkpoint)

    def _save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Save it, or else a spare beside it: Windows cannot replace a file that another program has open."""
        try:
            self._controller.save(path)
        except PermissionError as error:
            if not (os.path.exists(path) and os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)):
                raise
            outcome = f"It is saved as {_spare(path)} meanwhile, from which a later run goes on"
            try:
                self._controller.save(_spare(path))
            except PermissionError:
                outcome = "The next save will try again"
            if not self._has_warned:
                self._has_warned = True
                arguments.warn(f"the checkpoint is out of date: {error}. {outcome}")
        else:
            with contextlib.suppress(OSError):
                os.unlink(_spare(path))


def _spare(checkpoint: str | os.PathLike[str]) -> str:
    return f"{os.fspath(checkpoint)}.newer"


@contextlib.contextmanager
def _noted(error: BaseException, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as second:
        error.add_note(f"{what}: {second!r}")


def _checked_path(name: str, path: Any) -> Path:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={arguments.show(path)} is not a path; give the name of a file")
    return path
