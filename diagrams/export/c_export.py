"""The sampled controller as C99."""

from __future__ import annotations

import json
import os
import re
import string
import textwrap
from importlib import resources
from pathlib import Path

import bdsim
import casadi

from ...blocks.core import arguments
from ...blocks.tracing.functions import SYMBOLIC_LOCK, Traced
from ..realtime.law import OUTLIER_FACTOR, SCALARS, Law, State
from ..wiring.files import replacing


def export_c(
    diagram: bdsim.BlockDiagram,
    dt: float,
    folder: str | os.PathLike[str] = ".",
    *,
    name: str = "seeker",
    outlier_factor: float | None = OUTLIER_FACTOR,
) -> tuple[Path, Path]:
    """Write `Controller(diagram, dt)` as NAME.c and NAME.h in `folder`, and return their paths.

    The code is C99 with the same guards. It uses no heap and no library but libm; the header says how to call it.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ValueError(
            f"name={arguments.show(name)} cannot begin the names in C; use up to 48 ASCII letters, digits and "
            "underscores, with a letter first"
        )
    law = Law(diagram, dt, outlier_factor)
    if law.sampled.trace.calls:
        raise ValueError(f"cannot export: {law.sampled.trace.complaint(strict=True)}")
    functions = {"step": law.traced()}
    if "gamma" in law.sampled.model.signals:
        functions["gamma"] = law.traced("gamma")
    with SYMBOLIC_LOCK:
        generator = casadi.CodeGenerator(f"{name}_core", {"with_export": False})
        for key, traced in functions.items():
            generator.add(_with_constants(f"{name}_core_{key}", traced))
        core = generator.dump()
    fields = {
        "name": name,
        "NAME": name.upper(),
        "core": core,
        "n": law.n,
        "dt": repr(law.dt),
        "size": len(law.start),
        "has_gamma": int("gamma" in functions),
        "start": textwrap.fill(
            ", ".join(map(repr, law.start.tolist())), 110, initial_indent="  ", subsequent_indent="  "
        ),
        "blocks": "\n".join(f" *   {_comment(block)}" for block in law.sampled.model.blocks),
        "estimate": SCALARS + law.n,
        "theta": SCALARS + 2 * law.n,
        **{field: index for index, field in enumerate(State._fields[:SCALARS])},
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = Path(folder, f"{name}.c"), Path(folder, f"{name}.h")
    with replacing(paths[0]) as source, replacing(paths[1]) as header:
        for file, template in ((source, "template.c"), (header, "template.h")):
            text = resources.files(__package__).joinpath(template).read_text(encoding="utf-8")
            file.write(string.Template(text).substitute(fields))
    return paths


def _with_constants(name: str, traced: Traced) -> casadi.Function:
    state, cost = casadi.SX.sym("state", traced.structure.variables.numel() - 1), casadi.SX.sym("cost")
    result = traced.structure.function(casadi.vertcat(state, cost), traced.constants)
    return casadi.Function(name, [state, cost], [casadi.densify(result)])


def _comment(text: str) -> str:
    """Return a block's name as an ASCII string that can neither end a comment nor form a trigraph."""
    return json.dumps(text).replace("*", r"\u002a").replace("?", r"\u003f")
