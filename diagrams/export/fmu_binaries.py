"""Compiles an FMU's sources: for this platform, and for Windows if MinGW is installed."""

from __future__ import annotations

import platform
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ...blocks.core import arguments
from ..engines.compiled import native

_LEVEL = "-O1"
MINGW = "x86_64-w64-mingw32-gcc"
# The library must need no other DLL, and without a date equal FMUs are equal files.
_MINGW_OPTIONS = ("-static", "-s", "-Wl,--no-insert-timestamp,--image-base=0x180000000")
_SYSTEMS = {"windows": ("win", "dll"), "darwin": ("darwin", "dylib"), "linux": ("linux", "so")}
"""Each system's name in FMI 2, and the ending of its libraries."""


class Platform(NamedTuple):
    """A processor and a system, as FMI 3 names them."""

    machine: str
    system: str

    def folders(self, version: int) -> list[str]:
        """Return where its binary goes. FMI 2's folders are meant for x86, but some importers look there on ARM too."""
        new, old = (
            f"{self.machine}-{self.system}",
            _SYSTEMS[self.system][0] + ("64" if "64" in self.machine else "32"),
        )
        return [new] if version == 3 else [old] if self.machine.startswith("x86") else [new, old]


def override(version: int) -> str:
    """Return the compiler's option that leaves the functions without a prefix, as a shared library needs them."""
    return f"-DFMI{version}_OVERRIDE_FUNCTION_PREFIX"


def binaries(sources: dict[str, str], identifier: str, version: int) -> dict[str, bytes]:
    """Return the shared libraries by their places in the FMU, and warn of any that could not be built."""
    here, windows, compilers = _this_platform(), Platform("x86_64", "windows"), {}
    if command := native.compiler():
        compilers[here] = command
        if here != windows and (mingw := shutil.which(MINGW)):
            compilers[windows] = [mingw, *_MINGW_OPTIONS]
    with ThreadPoolExecutor() as pool:
        names = {target: f"{identifier}.{_SYSTEMS[target.system][1]}" for target in compilers}
        builds = {
            target: pool.submit(_library, [*command, override(version)], sources, names[target])
            for target, command in compilers.items()
        }
    found: dict[str, bytes] = {}
    faults = {} if compilers else {here: "there is no C compiler"}
    for target, build in builds.items():
        try:
            found |= {
                f"binaries/{folder}/{names[target]}": build.result() for folder in target.folders(version)
            }
        except OSError as error:
            faults[target] = f"{compilers[target][0]} failed: {error}"
    for target, fault in faults.items():
        lack = f"no binary for {target.system.capitalize()}" if found else "no binary"
        arguments.warn(
            f"the FMU holds its sources but {lack}, because {fault}. Its documentation/README.txt says how to build one"
        )
    return found


def _library(command: list[str], sources: dict[str, str], name: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        line = native.library_command(
            command, _LEVEL, [file for file in sources if file.endswith(".c")], name
        )
        run = subprocess.run(
            line,
            cwd=folder,
            env=native.environment(command),
            capture_output=True,
            text=True,
            errors="replace",
        )
        if run.returncode:
            raise OSError((run.stderr or run.stdout).strip()[-300:])
        return Path(folder, name).read_bytes()


def _this_platform() -> Platform:
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64", "i386": "x86", "i686": "x86"}.get(machine, machine)
    if sys.maxsize < 2**32:  # a Python of 32 bits, perhaps on a processor of 64
        machine = "x86" if machine.startswith("x86") else "aarch32"
    return Platform(machine, {"win32": "windows", "darwin": "darwin"}.get(sys.platform, "linux"))
