"""The `bdseek` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib

from ...blocks.core.display import short_text
from ..drawing.render import render
from ..engines.stepping.failure import SimulationError
from ..export.c_export import export_c
from ..export.fmu_export import export_fmu
from ..pictures import checked_width
from ..probing.frequencies import plan_frequencies
from ..results.result import Result
from ..results.signal_roles import signal_of
from ..runs.report.page import check_report_path, report
from ..runs.simulation import simulate
from ..wiring.files import printable
from . import paper
from .sources import EXAMPLES, find

_RESULT_SUFFIXES = (".csv", ".npz", ".png", ".svg", ".pdf")
_MOST_PRINTED = 20


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = _parser().parse_args(argv)
    matplotlib.use("Agg")

    def say(text: object) -> None:
        print(printable(f"bdseek {options.command}: {text}"), file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            print(printable(options.run(options)))
    except (ValueError, TypeError, OSError, ImportError, SimulationError) as error:
        say(error)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bdseek", description="Block diagrams for extremum seeking.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Callable[[Any], str], summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(run=run)
        return added

    def on_diagram(name: str, run: Callable[[Any], str], summary: str) -> argparse.ArgumentParser:
        added = command(name, run, summary)
        added.add_argument(
            "diagram",
            help=f"a scheme with example settings ({', '.join(EXAMPLES)}), or a diagram file FILE.json, or FILE.py, "
            "which is run, or FILE.py:NAME for one of its diagrams or a function that returns one",
        )
        added.add_argument(
            "--using",
            action="append",
            default=[],
            metavar="FILE",
            help="a Python file with the functions and classes that a diagram file needs, or an FMU that it needs",
        )
        return added

    sub = command(
        "paper", lambda options: paper.reproduce(options.out), "run the paper's example and test its claims"
    )
    sub.add_argument(
        "--out", default="paper-figures", metavar="DIR", help="folder of the figures (%(default)s)"
    )

    sub = on_diagram("run", _run, "simulate a diagram, and print where it ends")
    sub.add_argument(
        "-t", "--duration", type=float, required=True, metavar="SECONDS", help="the length of the run"
    )
    sub.add_argument("--dt", type=float, help="the spacing of the output in seconds")
    sub.add_argument("--stop", action="store_true", help="let a STOP block end the run")
    sub.add_argument(
        "-o",
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help="write the signals as .csv or .npz, or a plot as .png, .svg or .pdf",
    )
    sub.add_argument("--width", type=float, metavar="INCHES", help="the width of a plot on the page")
    sub.add_argument(
        "--report",
        nargs="?",
        const="",
        metavar="FILE",
        help="write an HTML report (the diagram's name and .html)",
    )

    sub = on_diagram("report", _report, "write an HTML report of runs that are already in files")
    sub.add_argument("runs", nargs="+", metavar="RUN", help="a result saved as .npz, or a live loop's log")
    sub.add_argument("-o", "--out", metavar="FILE", help="the page (the diagram's name and .html)")
    sub.add_argument("--title", help="the page's heading")

    sub = on_diagram("render", _render, "draw a diagram")
    sub.add_argument(
        "-o",
        "--out",
        metavar="FILE",
        help="an .svg, .png or .pdf file, or .tex for TikZ (the diagram's name and .svg)",
    )
    sub.add_argument("--expand", action="store_true", help="open the subsystems")
    sub.add_argument("--highlight", action="append", default=[], metavar="BLOCK", help="colour a block")
    sub.add_argument("--deployed", action="store_true", help="shade the blocks that a controller runs")
    sub.add_argument("--title", help="a line of text above the drawing")
    sub.add_argument("--width", type=float, metavar="INCHES", help="lay the drawing out for this width")
    sub.add_argument("--no-names", action="store_true", help="leave out the names of blocks and ports")
    sub.add_argument("--no-sizes", action="store_true", help="leave out the sizes of signals, and periods")
    sub.add_argument("--hide", action="append", default=[], metavar="BLOCK", help="leave out a block")
    sub.add_argument(
        "--fold",
        action="append",
        default=[],
        nargs="+",
        metavar=("TITLE", "BLOCK"),
        help="draw several blocks as one",
    )

    sub = command("frequencies", _frequencies, "plan probing frequencies, in rad/s")
    sub.add_argument("n", type=int, metavar="N", help="the number of parameters")
    sub.add_argument("--dt", type=float, help="the sample time in seconds")
    sub.add_argument("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range to stay in")
    sub.add_argument(
        "--avoid", type=float, nargs="+", default=(), metavar="TONE", help="tones to stay clear of"
    )
    sub.add_argument("--gradient", action="store_true", help="plan for a scheme that estimates no Hessian")

    sub = on_diagram("export", _export, "write the sampled controller as C99, or as an FMU")
    sub.add_argument("--dt", type=float, required=True, help="the sample time in seconds")
    sub.add_argument(
        "-o",
        "--out",
        default=".",
        metavar="DIR",
        help="folder of the files (this one), or a file that ends in .fmu",
    )
    sub.add_argument("--name", help="name of the files, and prefix of the C names (seeker)")
    sub.add_argument(
        "--precision", choices=["double", "single"], default="double", help="of the C code (%(default)s)"
    )
    sub.add_argument("--fmu", nargs="?", const="", metavar="FILE", help="write an FMU instead (NAME.fmu)")
    sub.add_argument("--fmi", type=int, choices=[2, 3], help="the FMU's version of the FMI standard (3)")
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        print(f"bdseek {version('bdseek')}")
        parser.exit()


def _render(options: Any) -> str:
    name, diagram = find(options.diagram, options.using)
    path = options.out or f"{name}.svg"
    render(
        diagram,
        path,
        expand=options.expand,
        highlight=options.highlight,
        title=options.title,
        deployed=options.deployed,
        width=options.width,
        names=not options.no_names,
        sizes=not options.no_sizes,
        hide=options.hide,
        fold={title: blocks for title, *blocks in options.fold},
    )
    return f"wrote {path}"


def _report(options: Any) -> str:
    name, diagram = find(options.diagram, options.using)
    runs = {path: path for path in options.runs} if len(options.runs) > 1 else options.runs[0]
    title = options.title or diagram.name or name
    return f"wrote {report(diagram, runs, options.out or f'{name}.html', title=title)}"


def _frequencies(options: Any) -> str:
    band = options.band and tuple(options.band)
    omega = plan_frequencies(
        options.n, dt=options.dt, band=band, avoid=options.avoid, hessian=not options.gradient
    )
    return " ".join(f"{tone:.12g}" for tone in omega)


def _export(options: Any) -> str:
    diagram, name = find(options.diagram, options.using, options.dt)[1], options.name or "seeker"
    out = Path(options.out)
    is_file = out.suffix.lower() == ".fmu"
    if options.fmu is None and options.fmi is None and not is_file:
        source, header = export_c(diagram, options.dt, out, name=name, precision=options.precision)
        return f"wrote {source} and {header}"
    if options.precision != "double":
        raise ValueError("an FMU computes in double precision; leave out --precision")
    path = out if is_file and not options.fmu else out / (options.fmu or f"{name}.fmu")
    path.parent.mkdir(parents=True, exist_ok=True)
    return f"wrote {export_fmu(diagram, options.dt, path, options.fmi or 3, name=options.name)}"


def _run(options: Any) -> str:
    name, diagram = find(options.diagram, options.using)
    page = None if options.report is None else options.report or f"{name}.html"
    paths = [Path(path) for path in (*options.out, page) if path]
    _check_outputs(options.out, page, paths)
    checked_width(options.width)
    failure = None
    try:
        result = simulate(diagram, options.duration, dt=options.dt, stop=options.stop)
    except SimulationError as error:
        if not paths or error.result is None or not len(error.result.t):
            raise
        result, failure = error.result, error
    for path in options.out:
        writers = {".csv": result.to_csv, ".npz": result.save}
        writers.get(Path(path).suffix.lower(), lambda path: result.plot(path=path, width=options.width))(path)
    if page:
        report(diagram, result, page, title=diagram.name or name)
    written = [f"wrote {path}" for path in paths]
    if failure:  # the run so far shows what went wrong
        print(printable("\n".join(written)))
        raise failure
    return "\n".join([result._outline(), *_ending(result), *written])


def _check_outputs(files: list[str], page: str | None, paths: list[Path]) -> None:
    """Refuse a file that cannot be written, before the run and not after it."""
    for file in files:
        if Path(file).suffix.lower() not in _RESULT_SUFFIXES:
            raise ValueError(f"--out {file} names no format; end it in one of {', '.join(_RESULT_SUFFIXES)}")
    if page:
        check_report_path(page)
    for path in paths:
        if not path.parent.is_dir():
            raise FileNotFoundError(
                f"cannot write {path}: the folder {path.parent} does not exist; create it first"
            )


def _ending(result: Result) -> list[str]:
    """Return the last values of θ and J without their ripple, or of all signals if the diagram seeks nothing."""
    theta, cost = signal_of(result, "theta"), signal_of(result, "cost")
    if theta and cost and result.shows_ripple:
        entries = [
            f"{label} = {value:.6g}"
            for name in (theta, cost)
            for label, value in zip(
                result._column_names(name), result.averaged(name)[-1].ravel(), strict=True
            )
        ]
        return ["at the end, without the ripple:", *entries]
    return [
        "at the end:",
        *(f"{name} = {short_text(result[name][-1])}" for name in result.keys()[:_MOST_PRINTED]),
    ]
