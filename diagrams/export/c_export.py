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
from ...blocks.tracing.functions import SYMBOLIC_LOCK
from ..realtime.law import OUTLIER_FACTOR, Law
from ..wiring.files import replacing
from . import c_core, c_names

_MOST_WORK_ON_STACK = 256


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
    if precision != "double":
        raise ValueError(f"precision={arguments.show(precision)} is unknown; use 'double'")
    texts = c_sources(Law(diagram, dt, outlier_factor), name, precision)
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
    model, size = law.sampled.model, len(law.start)
    traces = {"core_next": law.traced()}
    if law.hessian_signal:
        traces["core_matrix"] = law.traced(law.hessian_signal)
    with SYMBOLIC_LOCK:
        functions = [c_core.with_constants(*item) for item in traces.items()]
        core = c_core.generate(functions, "double")
    places = law.parts(np.arange(size))
    variables = functions[0].nnz_in(0)
    fields = {
        **{field: np.ravel(place)[0] for field, place in places._asdict().items() if np.size(place)},
        **core._asdict(),
        "name": name,
        "NAME": name.upper(),
        "real": "double",
        "n": law.n,
        "m": law.margins,
        "names": ", ".join(map(c_names.quoted, model.parameter_names)),
        "dt": repr(law.dt),
        "size": size,
        "variables": variables,
        "work": variables + core.reals,
        "work_in_struct": variables + core.reals > _MOST_WORK_ON_STACK,
        "matrix": law.hessian_signal,
        "has_gamma": int(law.hessian_signal == "gamma"),
        "has_hessian": int(law.hessian_signal == "hessian"),
        "library_has_type": c_names.library_has_type(name),
        "hides_header": c_names.hides_library_header(name),
        "margins_argument": f", const double margins[{name.upper()}_MARGINS]" if law.margins else "",
        "start": _listed(map(repr, law.start.tolist())),
        "blocks": "\n".join(f" *   {c_names.quoted(block)}" for block in model.blocks),
        "single": False,
    }
    return filled("template.c", fields), filled("template.h", fields)


def filled(template: str, fields: dict[str, Any]) -> str:
    """Return one of this folder's templates. A line that starts with `@field`, or `@!field`, stays if that holds."""
    text = re.sub(
        r"^@(!?)(\w+) ?(.*\n)",
        lambda line: line[3] if bool(fields[line[2]]) != bool(line[1]) else "",
        resources.files(__package__).joinpath(template).read_text(encoding="utf-8"),
        flags=re.MULTILINE,
    )
    return string.Template(text).substitute(fields)


def _listed(items: Any) -> str:
    return textwrap.fill(", ".join(items), 110, initial_indent="  ", subsequent_indent="  ")
