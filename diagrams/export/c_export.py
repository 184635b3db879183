"""The sampled controller as C99."""

from __future__ import annotations

import os
import re
import string
import textwrap
from importlib import resources
from pathlib import Path
from typing import Any

import bdsim
import numpy as np

from ...blocks.core import arguments
from ...blocks.tracing.functions import as_written
from ..realtime.step.law import OUTLIER_FACTOR, Law
from ..wiring.files import replacing
from . import c_core, c_names
from .single.floats import in_floats
from .single.traces import single_traces

_MOST_WORK_ON_STACK = 256
_REPORTS = ("uncertainty", "noise", "status", "schedule")


def export_c(
    diagram: bdsim.BlockDiagram,
    dt: float,
    folder: str | os.PathLike[str] = ".",
    *,
    name: str = "seeker",
    outlier_factor: float | None = OUTLIER_FACTOR,
    precision: str = "double",
) -> tuple[Path, Path]:
    """Write `Controller(diagram, dt)` as NAME.c and NAME.h in `folder`, and return their paths.

    The code is C99 with the same guards. It uses no heap and no library but libm; the header says how to call it.
    With precision="single" it computes in `float` alone, for a chip that has no unit for doubles.
    """
    c_names.checked(name)
    if precision not in ("double", "single"):
        raise ValueError(f"precision={arguments.show(precision)} is unknown; use 'double' or 'single'")
    texts = c_sources(Law.to_deploy(diagram, dt, outlier_factor), name, precision)
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = Path(folder, f"{name}.c"), Path(folder, f"{name}.h")
    with replacing(paths[0]) as source, replacing(paths[1]) as header:
        source.write(texts[0])
        header.write(texts[1])
    return paths


def c_sources(law: Law, name: str, precision: str = "double") -> tuple[str, str]:
    """Return the texts of NAME.c and NAME.h."""
    if law.sampled.trace.calls:
        raise ValueError(f"cannot export: {law.sampled.trace.complaint(strict=True)}")
    model, is_single = law.sampled.model, precision == "single"
    real, written = ("float", in_floats) if is_single else ("double", str)
    signals, inputs = _reported(law), law.inputs
    if is_single:
        traces, start, clock = single_traces(law, list(signals.values()))
    else:
        traces, start, clock = [law.traced(), *map(law.traced, signals.values())], law.start, []
    with as_written():
        names = ["core_next", *(f"core_{signal}_value" for signal in signals)]
        functions = list(map(c_core.with_constants, names, traces))
        core = c_core.generate(functions, real)
    places = law.parts(np.arange(len(law.start)))
    variables = functions[0].nnz_in(0)
    arrays = ["margins"] * bool(inputs.margins) + ["conditions"] * bool(inputs.conditions)
    fields = {
        **{field: np.ravel(place)[0] for field, place in places._asdict().items() if np.size(place)},
        **core._asdict(),
        "name": name,
        "NAME": name.upper(),
        "real": real,
        "text": written(core.text),
        "n": law.n,
        "m": inputs.margins,
        "c": len(inputs.entries),
        "condition_names": ", ".join(map(c_names.quoted, inputs.entries)),
        "inputs": inputs.size,
        "names": ", ".join(map(c_names.quoted, model.parameter_names)),
        "dt": written(repr(law.dt)),
        "size": len(start),
        "variables": variables,
        "work": variables + core.reals,
        "work_in_struct": variables + core.reals > _MOST_WORK_ON_STACK,
        "matrix": next((label for label in ("gamma", "hessian") if label in signals), None),
        **{f"has_{signal}": int(signal in signals) for signal in ("gamma", "hessian", *_REPORTS)},
        "library_has_type": c_names.library_has_type(name),
        "hides_header": c_names.hides_library_header(name),
        "parameters": "".join(f", const {real} {array}[{name.upper()}_{array.upper()}]" for array in arrays),
        "delivery": inputs.delivery,
        "needs_nan": bool(inputs.conditions or inputs.delivery),
        "planned": len(inputs.planned),
        "planned_places": ", ".join(str(inputs.places[name].start) for name in inputs.planned),
        "coming": f", const {real} coming[{name.upper()}_CONDITIONS]" if inputs.planned else "",
        "arguments": "".join(f", {array}" for array in arrays),
        "arrays": ", ".join(array if array in arrays else "0" for array in ("margins", "conditions")),
        "start": _wrapped(written(", ".join(map(repr, start.tolist())))),
        "blocks": _listed(law.sampled.cut.deployed),
        "left_out": _listed(law.sampled.cut.left_out),
        "single": is_single,
        "clock": written("\n".join(f"  {statement}" for statement in clock)),
    }
    return filled("template.c", fields), filled("template.h", fields)


def _reported(law: Law) -> dict[str, str]:
    """Return the signals that get a function in C, by the name of that function."""
    roles = law.roles
    found = {"gamma": roles.inverse_hessian, "hessian": roles.hessian}
    found |= {label: roles.reports.get(label) for label in _REPORTS}
    return {label: name for label, name in found.items() if name}


def _listed(blocks: tuple[str, ...]) -> str:
    return "\n".join(f" *   {c_names.quoted(block)}" for block in blocks)


def filled(template: str, fields: dict[str, Any]) -> str:
    """Return one of this folder's templates. A line that starts with `@field`, or `@!field`, stays if that holds."""
    text = re.sub(
        r"^@(!?)(\w+) ?(.*\n)",
        lambda line: line[3] if bool(fields[line[2]]) != bool(line[1]) else "",
        resources.files(__package__).joinpath(template).read_text(encoding="utf-8"),
        flags=re.MULTILINE,
    )
    return string.Template(text).substitute(fields)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="  ", subsequent_indent="  ")
