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
from ctypes import byref
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arguments import Array

_complaints: collections.deque[str] = collections.deque(maxlen=5)
"""What FMUs have logged during the present call. FMPy has one logger for all instances of FMI 2."""


class FMUError(RuntimeError):
    """An FMU failed, or cannot be run."""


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
    binary = f"binaries/{here}/{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if binary not in members:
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


def shape_of(variable: Any) -> tuple[int, ...]:
    """Return the shape of a variable. Only FMI 3 has arrays."""
    return tuple(variable.shape or ())


class Instance:
    """An FMU from t = 0 on. It is freed, and its files are removed, by `close` or when it is dropped."""

    def __init__(self, path: Path, start: Mapping[str, Any]) -> None:
        self._path, self._description = path, read_description(path)
        self._is_old = self._description.fmiVersion == "2.0"
        self._variables = {variable.name: variable for variable in self._description.modelVariables}
        folder, cleanup = tempfile.mkdtemp(prefix="bdseek-fmu-"), contextlib.ExitStack()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self.close = weakref.finalize(self, cleanup.close)
        with self._explaining("starting"):
            self._fmu = fmu = self._loaded(folder)
            cleanup.callback(fmu.freeInstance)
            for name, value in start.items():
                self._set(self._variables[name], value)
            if self._is_old:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
        self._ending = cleanup.enter_context(contextlib.ExitStack())
        self._ending.enter_context(contextlib.suppress(Exception))
        self._ending.callback(fmu.terminate)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of its block starts a new one

    def step(self, t: float, length: float, names: Sequence[str], values: Array) -> None:
        """Set these inputs, which `values` holds end to end, and step from t."""
        with self._explaining(f"the step from t = {t:g} s"):
            end = 0
            for variable in map(self._variables.__getitem__, names):
                begin, end = end, end + math.prod(shape_of(variable))
                self._set(variable, values[begin:end])
            outcome = self._fmu.doStep(t, length)
            if not self._is_old and outcome[1]:
                raise FMUError("it asks to end the simulation")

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
            )
        fmu.instantiate(**({"callbacks": _old_callbacks()} if self._is_old else {"logMessage": _log}))
        # A lone library needs its files no longer, and then not even a killed process leaves any behind.
        libraries = Path(fmu.dll._name).parent
        if not Path(folder, "resources").exists() and len(os.listdir(libraries)) == 1:
            shutil.rmtree(folder, ignore_errors=True)
        return fmu

    @contextlib.contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        _complaints.clear()
        try:
            yield
        except Exception as error:
            said = f". It says: {' '.join(_complaints)}" if _complaints else ""
            if hasattr(self, "_ending"):
                self._ending.pop_all()  # an instance that has failed may only be freed
            self.close()
            raise FMUError(f"{self._path.name} failed in {action}: {str(error).rstrip('.')}{said}") from error


def _log(*arguments: Any) -> None:
    *_, status, _, message = arguments
    if status and message:
        _complaints.append(message.decode(errors="replace"))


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
