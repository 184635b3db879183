"""The diagram that a command names: a scheme with example settings, a Python file or a diagram file."""

from __future__ import annotations

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import bdsim
import numpy as np

from ...blocks.plants.maps import QuadraticMap
from ...blocks.plants.models import LinearSystem
from ..saving.diagram_file import load
from ..schemes.adaptive_newton import adaptive_newton
from ..schemes.classic import classic
from ..schemes.classic_newton import classic_newton
from ..schemes.derivative_seeking import derivative_seeking
from ..schemes.full_newton import full_newton
from ..schemes.proportional_integral import proportional_integral
from ..schemes.scheduled_newton import scheduled_newton
from ..schemes.series import series
from ..wiring.ports import unknown
from . import paper

EXAMPLES: dict[str, Callable[[], bdsim.BlockDiagram]] = {
    "adaptive_newton": lambda: _adaptive(),
    "gradient": lambda: paper.example_diagrams()[paper.EQUAL],
    "newton": lambda: paper.example_diagrams()[paper.NEWTON],
    "full_newton": lambda: full_newton(_plant(), theta0=paper.THETA0, max_rate=1.5, rate=0.01),
    "classic": lambda: classic(_plant(), theta0=paper.THETA0, amplitude=0.1, gain=0.01),
    "classic_newton": lambda: classic_newton(
        _plant(), theta0=paper.THETA0, amplitude=0.1, gain=0.01, gamma0=0.1
    ),
    "derivative_seeking": lambda: derivative_seeking(
        np.tanh, theta0=0.5, amplitude=0.1, gain=0.1, goal="max"
    ),
    "scheduled_newton": lambda: scheduled_newton(
        QuadraticMap([[3]], [2]), theta0=1.5, amplitude=0.5, gain=0.1
    ),
    "proportional_integral": lambda: proportional_integral(
        series(LinearSystem(([1], [1, 1])), QuadraticMap([[2]], [2])),
        theta0=0,
        omega=100,
        amplitude=10,
        gain=10,
    ),
}


def _plant() -> QuadraticMap:
    return QuadraticMap(paper.HESSIAN, paper.OPTIMUM)


def _adaptive(dt: float = 0.1) -> bdsim.BlockDiagram:
    return adaptive_newton(_plant(), theta0=paper.THETA0, max_rate=1.5, dt=dt)


def find(target: str, using: Sequence[str], dt: float | None = None) -> tuple[str, bdsim.BlockDiagram]:
    """Return a name for the files, and the diagram. The clocked example is built for the sample time `dt`."""
    if Path(target).suffix.lower() == ".json":
        return Path(target).stem, load(_existing(Path(target)), _own_objects(using))
    if using:
        raise ValueError("--using is for a diagram file that ends in .json; leave it out")
    file, _, variable = target.rpartition(":") if ".py:" in target else (target, "", "")
    if not file.endswith(".py"):
        if (name := target.replace("-", "_")) not in EXAMPLES:
            raise unknown("scheme", target, [*EXAMPLES, "or a .py or .json file"])
        return name, _adaptive(dt) if name == "adaptive_newton" and dt is not None else EXAMPLES[name]()
    names = _run_file(Path(file))
    found = [name for name, value in names.items() if isinstance(value, bdsim.BlockDiagram)]
    if not variable:
        if len({id(names[name]) for name in found}) != 1:
            raise ValueError(
                f"{file} has {'the diagrams ' + ', '.join(found) if found else 'no diagram at its top level'}; "
                f"name a diagram, or a function that returns one, as {file}:NAME"
            )
        return Path(file).stem, names[found[0]]
    if variable not in names:
        raise unknown(f"diagram in {file}", variable, found)
    with _users_code(Path(file)):
        return variable, names[variable]() if callable(names[variable]) else names[variable]


def _own_objects(files: Sequence[str]) -> dict[str, Any]:
    """Return what Python files define, and each other file, such as an FMU, under its name."""
    found: dict[str, Any] = {}
    for file in map(Path, files):
        found |= _run_file(file) if file.suffix == ".py" else {file.name: _existing(file)}
    return found


def _existing(file: Path) -> Path:
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {file}; check the path")
    return file


def _run_file(file: Path) -> dict[str, Any]:
    """Run a user's file as a module: its neighbours can be imported, and it sees none of our arguments."""
    argv, sys.argv = sys.argv, [str(_existing(file))]
    sys.path.insert(0, str(file.resolve().parent))
    try:
        with _users_code(file):
            return runpy.run_path(str(file))
    finally:
        sys.argv = argv


@contextlib.contextmanager
def _users_code(file: Path) -> Iterator[None]:
    """Turn any error into a message with the line of the user's file."""
    try:
        yield
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)
        ]
        place = f" at line {lines[-1]}" if lines else ""
        raise ValueError(f"{file} failed{place} with {type(error).__name__}: {error}") from error
