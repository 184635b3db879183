"""One running instance of a co-simulation FMU, through FMPy."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from ctypes import byref, c_bool, c_double
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core import arguments
from ..core.arguments import Array

_DISCARD, _FATAL = 2, 4
_messages: collections.deque[tuple[int, str]] = collections.deque(maxlen=5)
"""What FMUs have logged during the present call, by status. FMPy has one logger for all instances of FMI 2."""


class FMUError(RuntimeError):
    """An FMU failed, or cannot be run."""


class StartError(FMUError):
    """An FMU was loaded, but could not be initialised with the values that it was given."""


def _fmpy() -> Any:
    try:
        import fmpy
    except ImportError as error:
        raise ImportError("blocks.FMU needs FMPy; run `pip install FMPy`") from error
    return fmpy


def read_description(path: Path) -> Any:
    """Return the model description of an FMU that can run here."""
    fmpy = _fmpy()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; give the path of a .fmu file")
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        description = fmpy.read_model_description(path, validate=False)
    except Exception as error:  # FMPy raises plain Exceptions
        raise ValueError(f"{path} is not an FMU, or is damaged ({error}); export it again") from error
    if description.coSimulation is None or description.fmiVersion == "1.0":
        kind = "of FMI 1" if description.fmiVersion == "1.0" else "without co-simulation, so it has no solver"
        raise ValueError(f"{path} is an FMU {kind}; export it for co-simulation, as FMI 2 or 3")
    here = fmpy.platform if description.fmiVersion == "2.0" else fmpy.platform_tuple
    if not any(library in members for library in _libraries(description)):
        found = sorted(
            {name.split("/")[1] for name in members if name.startswith("binaries/") and name[-1] != "/"}
        )
        has_sources = any(name.startswith("sources/") for name in members)
        raise ValueError(
            f"{path} has no binary for this platform, {here}; it has {', '.join(found) or 'none'}. "
            + (
                f"Build one with `fmpy compile {path.name}`"
                if has_sources
                else "Export it again for this platform"
            )
        )
    return description


def _libraries(description: Any) -> list[str]:
    """Return where the binary may be, the best place first. FMI 2's own folders do not tell ARM from x86."""
    fmpy = _fmpy()
    name = description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
    folders = [fmpy.platform_tuple, fmpy.platform][: 1 + (description.fmiVersion == "2.0")]
    return [f"binaries/{folder}/{name}" for folder in folders]


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a variable. Only FMI 3 has arrays."""
    return tuple(variable.shape or ())


def resize(description: Any, start: Mapping[str, Any]) -> None:
    """Give the arrays of FMI 3 the sizes that the structural parameters among these start values set."""
    for variable in description.modelVariables:
        sizes = list(shape_of(variable))
        for axis, dimension in enumerate(variable.dimensions):
            if dimension.start is None and (name := dimension.variable.name) in start:
                sizes[axis] = arguments.whole_number(f"start[{name!r}]", start[name])
        variable.shape = tuple(sizes)


class Experiment(NamedTuple):
    """What an FMU is told before it starts. The times are on its own clock, and `stop_time` may be unknown."""

    path: Path
    start: Mapping[str, Any]
    start_time: float
    stop_time: float | None


class Ending(NamedTuple):
    """An FMU's wish to end the run: when, on its own clock, and what it said."""

    time: float
    reason: str


class Instance:
    """An FMU, initialised with these `inputs`. It is freed, and its files are removed, by `close` or when dropped.

    The inputs are the variables `names`, end to end. Without any, it starts from its own values.
    """

    def __init__(self, experiment: Experiment, names: Sequence[str] = (), inputs: Any = ()) -> None:
        self._path, self._description = experiment.path, read_description(experiment.path)
        resize(self._description, experiment.start)
        self._is_old = self._description.fmiVersion == "2.0"
        self._variables = {variable.name: variable for variable in self._description.modelVariables}
        self._last_set: dict[str, bytes] = {}
        folder, cleanup = tempfile.mkdtemp(prefix="bdseek-fmu-"), contextlib.ExitStack()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._freeing, self._terminating = (cleanup.enter_context(contextlib.ExitStack()) for _ in range(2))
        self.close = weakref.finalize(self, cleanup.close)
        with self._explaining("loading"):
            self._fmu = self._loaded(folder)
            self._freeing.callback(self._fmu.freeInstance)
        with self._explaining("starting", StartError):
            self._initialise(experiment, names, inputs)
        self._terminating.enter_context(contextlib.suppress(Exception))
        self._terminating.callback(self._fmu.terminate)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of its block starts a new one

    def step(self, t: float, end: float, period: float, names: Sequence[str], inputs: Array) -> Ending | None:
        """Set these inputs and step from t to `end`, which but for rounding is one `period` later."""
        length = end - t if self._description.coSimulation.canHandleVariableCommunicationStepSize else period
        with self._explaining(f"the step from t = {t:g} s"):
            self._drive(names, inputs)
            reached = (self._old_step if self._is_old else self._new_step)(t, length)
        if reached is None:
            return None
        said = f", and says: {_messages[-1][1]}" if _messages else ""
        return Ending(
            reached if t <= reached <= end else end, f"{self._path.name} asks to end the simulation{said}"
        )

    def _old_step(self, t: float, length: float) -> float | None:
        """Take a step of FMI 2. Return the time at which the FMU has ended, if it has."""
        fmi2 = _fmpy().fmi2
        try:
            self._fmu.doStep(t, length)
        except Exception as error:
            if getattr(error, "status", None) != _DISCARD or not self._fmu.getBooleanStatus(
                fmi2.fmi2Terminated
            ):
                raise
            return self._fmu.getRealStatus(fmi2.fmi2LastSuccessfulTime)
        return None

    def _new_step(self, t: float, length: float) -> float | None:
        """The same for FMI 3. FMPy's own `doStep` loses the wish to end if the step is also discarded."""
        event, ends, early, reached = c_bool(), c_bool(), c_bool(), c_double(math.nan)
        try:
            self._fmu.fmi3DoStep(
                self._fmu.component, t, length, True, byref(event), byref(ends), byref(early), byref(reached)
            )
        except Exception as error:
            if getattr(error, "status", None) != _DISCARD or not ends:
                raise
        if early and not ends:
            raise FMUError("it returned before the end of the step, which it was not allowed to")
        return reached.value if ends else None

    def _initialise(self, experiment: Experiment, names: Sequence[str], inputs: Any) -> None:
        """Set each kind of variable in the mode in which the standard allows it."""
        fmu, stated = self._fmu, self._description.defaultExperiment
        tolerance = None if stated is None or stated.tolerance is None else float(stated.tolerance)
        span = {"tolerance": tolerance, "startTime": experiment.start_time, "stopTime": experiment.stop_time}
        given: dict[str, dict[str, Any]] = {"structuralParameter": {}, "input": {}, "other": {}}
        for name, value in experiment.start.items():
            given.get(self._variables[name].causality, given["other"])[name] = value
        structural, first_inputs, parameters = given.values()
        if self._is_old:
            fmu.setupExperiment(**span)
        elif structural:
            fmu.enterConfigurationMode()
            self._set_all(structural)
            fmu.exitConfigurationMode()
        self._set_all(parameters)
        fmu.enterInitializationMode(**({} if self._is_old else span))
        self._set_all(first_inputs)
        self._drive(names, inputs)
        fmu.exitInitializationMode()

    def _set_all(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._set(self._variables[name], value)

    def _drive(self, names: Sequence[str], inputs: Array) -> None:
        end = 0
        for variable in map(self._variables.__getitem__, names):
            begin, end = end, end + math.prod(shape_of(variable))
            # A tunable parameter that is set may make the FMU solve its parameter equations again.
            if (
                variable.causality == "input"
                or self._last_set.get(variable.name) != inputs[begin:end].tobytes()
            ):
                self._last_set[variable.name] = inputs[begin:end].tobytes()
                self._set(variable, inputs[begin:end])

    def read(self, names: Sequence[str]) -> Array:
        """Return the values of variables, end to end."""
        values: list[float] = []
        with self._explaining("reading its outputs"):
            for variable in map(self._variables.__getitem__, names):
                size = () if self._is_old else (math.prod(shape_of(variable)),)
                values += getattr(self._fmu, f"get{self._type(variable)}")([variable.valueReference], *size)
        return np.array(values, dtype=float)

    def _set(self, variable: Any, value: Any) -> None:
        kind = self._type(variable)
        is_real = kind == "Real" or kind.startswith("Float")
        convert: Any = float if is_real else {"Boolean": bool, "String": str}.get(kind, round)
        getattr(self._fmu, f"set{kind}")(
            [variable.valueReference], list(map(convert, np.ravel(value).tolist()))
        )

    def _type(self, variable: Any) -> str:
        return variable.type if variable.type != "Enumeration" else "Integer" if self._is_old else "Int64"

    def _loaded(self, folder: str) -> Any:
        fmpy, description = _fmpy(), self._description
        fmpy.extract(self._path, folder)
        kind = fmpy.fmi2.FMU2Slave if self._is_old else fmpy.fmi3.FMU3Slave
        with contextlib.chdir(os.getcwd()):  # FMPy stays in the library's folder if that does not load
            fmu = kind(
                guid=description.guid,
                modelIdentifier=description.coSimulation.modelIdentifier,
                unzipDirectory=folder,
                libraryPath=next(
                    filter(os.path.isfile, (os.path.join(folder, name) for name in _libraries(description)))
                ),
            )
        fmu.instantiate(**({"callbacks": _old_callbacks()} if self._is_old else {"logMessage": _log}))
        # A lone library needs its files no longer, and then not even a killed process leaves any behind.
        libraries = Path(fmu.dll._name).parent
        if not Path(folder, "resources").exists() and len(os.listdir(libraries)) == 1:
            shutil.rmtree(folder, ignore_errors=True)
        return fmu

    @contextlib.contextmanager
    def _explaining(self, action: str, kind: type[FMUError] = FMUError) -> Iterator[None]:
        _messages.clear()
        try:
            yield
        except Exception as error:
            complaints = " ".join(text for status, text in _messages if status)
            self._terminating.pop_all()  # an instance that has failed may only be freed
            if getattr(error, "status", None) == _FATAL:  # and then not even that
                self._freeing.pop_all()
            self.close()
            said = f". It says: {complaints}" if complaints else ""
            raise kind(f"{self._path.name} failed in {action}: {str(error).rstrip('.')}{said}") from error


def _log(*given: Any) -> None:
    *_, status, _, message = given
    if message:
        _messages.append((status, message.decode(errors="replace")))


@functools.cache
def _old_callbacks() -> Any:
    from fmpy import calloc, fmi2, free
    from fmpy.logging import addLoggerProxy

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    addLoggerProxy(byref(callbacks))  # fills in the message's format
    return callbacks
