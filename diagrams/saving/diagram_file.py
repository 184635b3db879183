"""`save` and `load`: a whole diagram as a JSON file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import bdsim

from ...blocks.core.arguments import show
from ..seeking.diagram import Diagram, copy_diagram
from ..wiring.files import replacing
from . import adaptive_v1, values
from .reading import LEVEL_ENTRIES, RECIPE, Reader
from .text import MisfitError, at, entry, only, parsed, written
from .writing import Writer

FORMAT = "bdseek-diagram"
VERSION = 2
"""Version 1 states no sides or roles, so they are inferred. It calls the recipe "refit"."""
MAX_BYTES = 128 * 2**20
_TOO_LARGE = f"it is larger than the limit of {MAX_BYTES // 2**20} MiB"


def save(
    diagram: bdsim.BlockDiagram, path: str | os.PathLike[str], using: Mapping[str, Any] | None = None
) -> None:
    """Write any bdsim diagram, finished or not, as a JSON file that `load` reads.

    path   the file, which is replaced whole or not at all
    using  names for your own functions and classes, such as {"cost": cost}. Only their names are written, and by
           default each keeps its own
    """
    _check_arguments(path, using)
    top, writer = copy_diagram(diagram), Writer(using or {})
    try:
        with at():
            level = writer.level(top)
            clocks = {"clocks": writer.clocks} if writer.clocks else {}
            content = {"format": FORMAT, "version": VERSION, **clocks, **level}
            data = f"{written(content)}\n".encode()
            if len(data) > MAX_BYTES:
                raise ValueError(f"{_TOO_LARGE}; thin out its tables")
            with warnings.catch_warnings(action="ignore"):
                _read(content, writer.using)  # better to learn now that it would not load
    except MisfitError as error:
        raise ValueError(f"cannot save the diagram as {path}: {error}") from error.__cause__
    with replacing(path, binary=True) as file:
        file.write(data)


def load(path: str | os.PathLike[str], using: Mapping[str, Any] | None = None) -> Diagram:
    """Return the diagram in the file `path`, which `save` wrote, or a person has edited since.

    using  your own functions and classes by the names in the file, such as {"cost": cost}

    It never imports or evaluates anything that the file names, and runs no block.
    """
    _check_arguments(path, using)
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        with at():
            if len(data) > MAX_BYTES:
                raise ValueError(_TOO_LARGE)
            return _read(parsed(data), using or {})
    except MisfitError as error:
        raise ValueError(f"cannot load {path}: {error}") from error.__cause__
    except RecursionError:
        raise ValueError(f"cannot load {path}: its brackets are nested too deeply") from None


def _check_arguments(path: Any, using: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path={show(path)} is not a file name; pass one such as 'design.json'")
    if using is not None and not isinstance(using, Mapping):
        raise TypeError(f"using={show(using)} does not map names to objects; write using={{'cost': cost}}")


def _read(content: Any, using: Mapping[str, Any]) -> Diagram:
    found = content.get("format") if isinstance(content, dict) else None
    if found != FORMAT:
        raise ValueError(
            f'it is not a diagram file: its "format" is {"missing" if found is None else show(found)}, '
            f'not "{FORMAT}"; pass a file that diagrams.save wrote'
        )
    if (version := content.get("version")) not in (1, VERSION):
        is_later = isinstance(version, int | float) and version > VERSION
        raise ValueError(
            f"it has format version {show(version)}, and this bdseek reads up to {VERSION}; "
            + ("upgrade bdseek" if is_later else f'write "version": {VERSION}')
        )
    only(content, ["format", "version", "clocks", *LEVEL_ENTRIES])
    _check_using(content, using)
    return Reader(entry(content, "clocks", dict), using).level(
        adaptive_v1.upgraded(content) if version == 1 else content
    )


def _check_using(content: dict[str, Any], using: Mapping[str, Any]) -> None:
    """Name all that is missing at once, with where it is needed."""
    places = {f"block {name!r}": item for name, item in entry(content, "blocks", dict).items()}
    missing: dict[str, str] = {}
    for place, item in (*places.items(), ("the scheme", [content.get(key) for key in RECIPE])):
        for name in values.names_used(item):
            if name not in using:
                missing.setdefault(name, place)
    if missing:
        needs = ", ".join(f"{name!r} for {place}" for name, place in missing.items())
        example = ", ".join(f"{name!r}: {name if name.isidentifier() else '...'}" for name in missing)
        raise ValueError(
            f"it needs your own {needs}; pass using={{{example}}}, or --using FILE on the command line"
        )
