"""Compiles C with whatever compiler is there, and keeps the libraries in a cache that processes can share."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

# No fused multiply-add, so that compiled and interpreted runs give the same bits.
_FLAGS = ("-O1", "-fPIC", "-shared", "-ffp-contract=off", "-fno-math-errno")
_MOST_CACHED = 200
_MOST_SECONDS = 600


def compiler() -> list[str] | None:
    """Return the command in $CC, or else the first usual compiler on the path. An empty $CC means none."""
    commands = [shlex.split(os.environ["CC"])] if "CC" in os.environ else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def cache_folder() -> Path | None:
    """Return the cache, or None if there is no folder that only this user can write to."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("BDSEEK_CACHE") or Path(home) / "bdseek").absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o002)
    return folder if is_private and os.access(folder, os.W_OK) else None


def load(source: str) -> ctypes.CDLL | None:
    """Return the library for a C source, from the cache or newly compiled, or None if it cannot be built."""
    command = compiler()
    if command is None:
        return None
    key = _digest(repr((source, command, _FLAGS, platform.machine(), platform.libc_ver())).encode())
    cache = cache_folder()
    for path in cache.glob(f"{key}-*.so") if cache else ():
        with contextlib.suppress(OSError):
            # The name holds a digest of the contents, because loading a damaged library kills the process.
            if path.stem == f"{key}-{_digest(path.read_bytes())}":
                path.touch()
                return ctypes.CDLL(str(path))
    try:
        with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as scratch:
            Path(scratch, "run.c").write_text(source, encoding="utf-8")
            arguments = [*command, *_FLAGS, "run.c", "-o", "run.so", "-lm"]
            subprocess.run(arguments, cwd=scratch, check=True, capture_output=True, timeout=_MOST_SECONDS)
            built = Path(scratch, "run.so")
            path = built.replace((cache or Path(scratch)) / f"{key}-{_digest(built.read_bytes())}.so")
            library = ctypes.CDLL(str(path))
    except (OSError, subprocess.SubprocessError):
        return None  # the interpreter gives the same result, more slowly
    if cache:
        _prune(cache)
    return library


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _prune(cache: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be at it too
        ours = cache.glob(f"{'[0-9a-f]' * 32}-{'[0-9a-f]' * 32}.so")
        for path in sorted(ours, key=lambda path: path.stat().st_mtime)[:-_MOST_CACHED]:
            path.unlink()
