"""The sampled controller as a co-simulation FMU, for Simulink, Modelica tools and PLCs."""

from __future__ import annotations

import os
import platform
import re
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path

import bdsim

from ...blocks.core import arguments
from ..engines.compiled import native
from ..realtime.step.law import OUTLIER_FACTOR, Law
from ..wiring.files import replacing
from . import c_names
from .c_export import c_sources, filled
from .fmu_description import build_description, model_description

# No fused multiply-add, so that the FMU gives Python's numbers.
_FLAGS = ("-O1", "-shared", "-fPIC", "-ffp-contract=off")

_BUILDING = """\
An extremum-seeking controller, exported by bdseek. It needs no Python.

To use it on another platform, unzip it, compile the C99 files of sources/ into one library, and zip it again:

    cc {flags} sources/*.c -lm -o binaries/PLATFORM/{identifier}.so

PLATFORM is {platforms}. The library ends in .dll on Windows and in .dylib on macOS.
Do not use -ffast-math. The FMI headers are used if they are on the include path, and are not needed otherwise.
With FMPy, `fmpy compile FILE.fmu` does all of this.
"""
_PLATFORMS = {2: "linux64, win64 or darwin64", 3: "x86_64-linux, x86_64-windows, aarch64-darwin or the like"}


def export_fmu(
    diagram: bdsim.BlockDiagram,
    dt: float,
    path: str | os.PathLike[str],
    version: int = 3,
    *,
    name: str | None = None,
    outlier_factor: float | None = OUTLIER_FACTOR,
) -> Path:
    """Write `Controller(diagram, dt)` as a co-simulation FMU for FMI 2 or 3, and return its path.

    It holds the C sources, and a binary for this platform if there is a compiler. Its inputs are J, hold, and any
    margins and conditions. Its outputs are θ and the estimate, under the parameters' names. `name` is the model's
    identifier, by default made from the file's name.
    """
    if isinstance(version, bool) or version not in (2, 3):
        raise ValueError(
            f"version={arguments.show(version)} is no version of FMI that is exported; use 2 or 3"
        )
    version, path = int(version), Path(path)
    identifier = _identifier(path.stem) if name is None else c_names.checked(name)
    law = Law.to_deploy(diagram, dt, outlier_factor)
    core, inputs = f"{identifier}_controller", law.inputs
    source, header = c_sources(law, core)
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source + header)}}}"
    fields = {"name": core, "NAME": core.upper(), "token": token, "dt": repr(law.dt), "m": inputs.margins}
    fields["arguments"] = ", memory->measured" * bool(inputs.margins)
    fields["arguments"] += f", memory->measured + {inputs.margins}" * bool(inputs.conditions)
    fields["first"] = ", ".join(
        map(repr, [0.0] * inputs.margins + law.parts(law.start).conditions.tolist() + [0.0])
    )
    sources = {
        f"{core}.c": source,
        f"{core}.h": header,
        f"fmi{version}.c": filled(f"fmi{version}.c", fields),
        "fmu_instance.h": filled("fmu_instance.h", fields),
    }
    compiled = [file for file in sources if file.endswith(".c")]
    building = _BUILDING.format(flags=" ".join(_FLAGS), identifier=identifier, platforms=_PLATFORMS[version])
    members = {
        "modelDescription.xml": model_description(law, version, identifier, token, compiled),
        "documentation/README.txt": building.encode(),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
    }
    if version == 3:
        members["sources/buildDescription.xml"] = build_description(identifier, compiled)
    with replacing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        if binary := _binary(sources, compiled):
            members[_binary_path(identifier, version)] = binary
        for member, data in members.items():
            entry = zipfile.ZipInfo(member)  # without today's date, so that equal FMUs are equal files
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return path


def _identifier(stem: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")[:40]
    return word if word[:1].isalpha() else f"seeker{word}"


def _binary(sources: dict[str, str], compiled: list[str]) -> bytes | None:
    """Return the shared library, or warn that there is none."""
    fault = "there is no C compiler"
    if command := native.compiler():
        with tempfile.TemporaryDirectory() as folder:
            for file, text in sources.items():
                Path(folder, file).write_text(text, encoding="utf-8")
            try:
                line = [*command, *_FLAGS, *compiled, "-o", "library.so", "-lm"]
                run = subprocess.run(
                    line, cwd=folder, capture_output=True, text=True, errors="replace", check=False
                )
                if not run.returncode:
                    return Path(folder, "library.so").read_bytes()
                fault = f"{command[0]} failed: {run.stderr.strip()[-300:]}"
            except OSError as error:
                fault = f"{command[0]} failed: {error}"
    warnings.warn(
        f"the FMU holds its sources but no binary, because {fault}. Its documentation/README.txt says how to build one",
        stacklevel=3,
    )
    return None


def _binary_path(identifier: str, version: int) -> str:
    system, old_system, suffix = {
        "win32": ("windows", "win", "dll"),
        "darwin": ("darwin", "darwin", "dylib"),
    }.get(sys.platform, ("linux", "linux", "so"))
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}.get(machine, machine)
    folder = f"{machine}-{system}" if version == 3 else f"{old_system}{64 if sys.maxsize > 2**32 else 32}"
    return f"binaries/{folder}/{identifier}.{suffix}"
