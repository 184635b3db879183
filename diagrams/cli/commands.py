"""The `bdseek` command."""

from __future__ import annotations

import argparse
import runpy
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import bdsim
import matplotlib
import numpy as np

from ...blocks.plants.maps import QuadraticMap
from ..drawing.render import render
from ..engines.failure import SimulationError
from ..export.c_export import export_c
from ..probing.frequencies import plan_frequencies
from ..schemes.classic import classic
from ..schemes.classic_newton import classic_newton
from ..schemes.derivative_seeking import derivative_seeking
from ..schemes.full_newton import full_newton
from ..wiring.ports import unknown
from . import paper

_SCHEMES: dict[str, Callable[[], bdsim.BlockDiagram]] = {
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
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(argv)
    matplotlib.use("Agg")
    try:
        print(options.run(options))
    except (ValueError, TypeError, OSError, SimulationError) as error:
        print(f"bdseek {options.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bdseek", description="Block diagrams for extremum seeking.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True)
    source = (
        f"a scheme with example settings ({', '.join(_SCHEMES)}), or FILE.py, which is run, or FILE.py:NAME for one "
        "of its diagrams or a function that returns one"
    )

    def command(name: str, run: Callable[[Any], str], summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(run=run)
        return added

    sub = command(
        "paper", lambda options: paper.reproduce(options.out), "run the paper's example and test its claims"
    )
    sub.add_argument(
        "--out", default="paper-figures", metavar="DIR", help="folder of the figures (%(default)s)"
    )

    sub = command("render", _render, "draw a diagram")
    sub.add_argument("diagram", help=source)
    sub.add_argument(
        "-o", "--out", metavar="FILE", help="an .svg, .png or .pdf file (the diagram's name and .svg)"
    )
    sub.add_argument("--expand", action="store_true", help="open the subsystems")
    sub.add_argument("--highlight", action="append", default=[], metavar="BLOCK", help="colour a block")

    sub = command("frequencies", _frequencies, "plan probing frequencies, in rad/s")
    sub.add_argument("n", type=int, metavar="N", help="the number of parameters")
    sub.add_argument("--dt", type=float, help="the sample time in seconds")
    sub.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range to stay in")
    sub.add_argument(
        "--avoid", type=float, nargs="+", default=(), metavar="TONE", help="tones to stay clear of"
    )
    sub.add_argument("--gradient", action="store_true", help="plan for a scheme that estimates no Hessian")

    sub = command("export", _export, "write the sampled controller as C99")
    sub.add_argument("diagram", help=source)
    sub.add_argument("--dt", type=float, required=True, help="the sample time in seconds")
    sub.add_argument("-o", "--out", default=".", metavar="DIR", help="folder of the two files (this one)")
    sub.add_argument(
        "--name", default="seeker", help="name of the files, and prefix of the C names (%(default)s)"
    )
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        print(f"bdseek {version('bdseek')}")
        parser.exit()


def _render(options: Any) -> str:
    name, diagram = _find(options.diagram)
    path = options.out or f"{name}.svg"
    render(diagram, path, expand=options.expand, highlight=options.highlight)
    return f"wrote {path}"


def _frequencies(options: Any) -> str:
    band = options.band and tuple(options.band)
    omega = plan_frequencies(
        options.n, dt=options.dt, band=band, avoid=options.avoid, hessian=not options.gradient
    )
    return " ".join(f"{tone:.12g}" for tone in omega)


def _export(options: Any) -> str:
    source, header = export_c(_find(options.diagram)[1], options.dt, options.out, name=options.name)
    return f"wrote {source} and {header}"


def _plant() -> QuadraticMap:
    return QuadraticMap(paper.HESSIAN, paper.OPTIMUM)


def _find(target: str) -> tuple[str, bdsim.BlockDiagram]:
    """Return a name for the files, and the diagram."""
    file, _, variable = target.rpartition(":") if ".py:" in target else (target, "", "")
    if not file.endswith(".py"):
        if (name := target.replace("-", "_")) not in _SCHEMES:
            raise unknown("scheme", target, [*_SCHEMES, "or a Python file"])
        return name, _SCHEMES[name]()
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
    return variable, names[variable]() if callable(names[variable]) else names[variable]


def _run_file(file: Path) -> dict[str, Any]:
    """Run a user's file as a module: its neighbours can be imported, and it sees none of our arguments."""
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {file}; check the path")
    argv, sys.argv = sys.argv, [str(file)]
    sys.path.insert(0, str(file.resolve().parent))
    try:
        return runpy.run_path(str(file))
    except Exception as error:
        raise ValueError(
            f"{file} failed with {type(error).__name__}: {error}; run it with python to see where"
        ) from error
    finally:
        sys.argv = argv
