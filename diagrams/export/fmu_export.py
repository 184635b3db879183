"""The sampled controller as a co-simulation FMU, for Simulink, Modelica tools and PLCs."""

from __future__ import annotations

import os
import re
import uuid
import zipfile
from pathlib import Path
from typing import Any

import bdsim

from ...blocks.core import arguments
from ..realtime.step.law import OUTLIER_FACTOR, Law
from ..wiring.files import replacing
from . import c_names
from .c_export import c_sources, filled
from .fmu_binaries import binaries, override
from .fmu_description import build_description, model_description, variables

_BUILDING = """\
An extremum-seeking controller, exported by bdseek. It needs no Python.

To use it on another platform, unzip it, compile the C99 files of sources/ into one library, and zip it again:

    mkdir -p binaries/PLATFORM
    cc -O1 -shared -fPIC -ffp-contract=off {override} sources/*.c -lm -o binaries/PLATFORM/{identifier}.so

PLATFORM is {platforms}. The library ends in .dll on Windows and in .dylib on macOS.
Do not use -ffast-math. The FMI headers are used if they are on the include path, and are not needed otherwise.
With FMPy, `fmpy compile FILE.fmu` does all of this.

Without {override} the functions are named {identifier}_fmi..., for linking into a program.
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

    It holds the C sources, a binary for this platform if there is a compiler, and one for Windows if there is MinGW.
    Its inputs are J, hold, and any margins and conditions. Its outputs are θ and the estimate, under the parameters'
    names. `name` is the model's identifier, by default made from the file's name.
    """
    if isinstance(version, bool) or version not in (2, 3):
        raise ValueError(
            f"version={arguments.show(version)} is no version of FMI that is exported; use 2 or 3"
        )
    version, path = int(version), Path(path)
    identifier = _identifier(path.stem) if name is None else c_names.checked(name)
    law = Law.to_deploy(diagram, dt, outlier_factor)
    core = f"{identifier}_controller"
    source, header = c_sources(law, core)
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source + header)}}}"
    fields = {"name": core, "NAME": core.upper(), "identifier": identifier, "token": token, **_layout(law)}
    sources = {
        f"{core}.c": source,
        f"{core}.h": header,
        f"fmi{version}.c": filled(f"fmi{version}.c", fields),
        "fmu_instance.h": filled("fmu_instance.h", fields),
    }
    sources["fmu_prefix.h"] = _prefixing(sources[f"fmi{version}.c"], version)
    compiled = [file for file in sources if file.endswith(".c")]
    building = _BUILDING.format(
        override=override(version), identifier=identifier, platforms=_PLATFORMS[version]
    )
    members = {
        "modelDescription.xml": model_description(law, version, identifier, token, compiled),
        "documentation/README.txt": building.encode(),
        **{f"sources/{file}": text.encode() for file, text in sources.items()},
    }
    if version == 3:
        members["sources/buildDescription.xml"] = build_description(identifier, compiled)
    with replacing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        members |= binaries(sources, identifier, version)
        for member, data in members.items():
            entry = zipfile.ZipInfo(member)  # without today's date, so that equal FMUs are equal files
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return path


def _layout(law: Law) -> dict[str, Any]:
    """Return what fmu_instance.h needs to know of the variables, and how it passes them to the controller."""
    inputs, measured = law.inputs, ", in + REF_MEASURED"
    coming = len(inputs.entries) * bool(inputs.planned)
    return {
        "dt": repr(law.dt),
        "first": ", ".join(repr(float(variable.start or 0)) for variable in variables(law)),
        "arguments": measured * bool(inputs.margins)
        + f"{measured} + {inputs.margins}" * bool(inputs.conditions),
        "schedule": law.n * len(inputs.planned),
        "delivery": 1 + law.n + coming if inputs.delivery else 0,
        "switches": 2 + bool(coming) if inputs.delivery else 0,
        "coming": f", in[REF_USE_COMING] ? readback + {law.n} : 0" * bool(coming),
    }


def _identifier(stem: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")[:40]
    return word if word[:1].isalpha() else f"seeker{word}"


def _prefixing(source: str, version: int) -> str:
    """Return the header that puts the prefix before each function's name, as the standard's own header would."""
    names = re.findall(r"^(?:STATUS|FMI\d_Export) [^(]*?(fmi\d[A-Z]\w+)\(", source, re.MULTILINE)
    for kind in re.findall(r"^UNUSED_TYPE\((\w+)", source, re.MULTILINE):
        names += [f"fmi{version}Get{kind}", f"fmi{version}Set{kind}"]
    prefix = f"FMI{version}_FUNCTION_PREFIX"
    lines = [
        "/* The names of the functions, where the importer's headers are not there to give them their prefix. */",
        f"#ifdef {prefix}",
        "#define PASTED(prefix, name) prefix##name",
        "#define PREFIXED(prefix, name) PASTED(prefix, name)",
        *(f"#define {name} PREFIXED({prefix}, {name})" for name in names),
        "#endif",
    ]
    return "\n".join(lines) + "\n"
