"""Compiles C beside the caller, with whatever compiler is there, into a cache that processes can share."""

from __future__ import annotations

import ast
import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

# No fused multiply-add, so that compiled and interpreted runs give the same bits.
_FLAGS = ("-shared", "-fvisibility=default", "-ffp-contract=off", "-fno-math-errno")
_MICROSOFT_FLAGS = ("-nologo", "-LD", "-fp:precise", "-utf-8")
_DRAFT, _FINAL = "-O0", "-O2"
_PART = "bdseek-part-"
_MOST_CACHED = 200
_MOST_SECONDS = 600
_SECONDS_BETWEEN_LOOKS = 0.05

# The shell outlives the compiler, and waits on a pipe from Python. However Python ends, the pipe closes, and the shell
# ends its own process group, which holds nothing else.
_SUPERVISOR = '("$@"; echo $? >status) </dev/null & read _; trap "" TERM; kill 0; wait; rm -rf "$0"'

_unfinished: set[Build] = set()


def compiler() -> list[str] | None:
    """Return the command in $CC, or else the first usual compiler that is installed. An empty $CC means none."""
    is_windows = sys.platform == "win32"
    usual = [["cc"], ["gcc"], ["clang"], *([["cl"]] if is_windows else [])]
    for command in _readings(os.environ["CC"]) if "CC" in os.environ else usual:
        if command and (path := shutil.which(command[0])):
            return [os.path.abspath(path), *command[1:]]
        if is_windows and command[:1] in (["cl"], ["cl.exe"]) and (path := _visual_studio()):
            return [path, *command[1:]]
    return None


def library_command(command: Sequence[str], level: str, sources: Sequence[str], library: str) -> list[str]:
    """Return the command that compiles C files into a shared library, at a `level` of optimisation such as "-O2"."""
    if _name(command) in ("cl", "clang-cl"):
        return [*command, "-Od" if level == _DRAFT else "-O2", *_MICROSOFT_FLAGS, *sources, f"-Fe{library}"]
    # On Windows all code can be moved, and the C library holds the mathematics. Clang refuses both options there.
    if sys.platform == "win32" or re.search("mingw|-windows", " ".join([_name(command), *command[1:]])):
        return [*command, level, *_FLAGS, *sources, "-o", library]
    return [*command, level, "-fPIC", *_FLAGS, *sources, "-o", library, "-lm"]


def environment(command: Sequence[str]) -> dict[str, str]:
    """Return the environment for a compiler. Visual Studio's finds its headers only through a script of its own."""
    if _name(command) == "cl" and "INCLUDE" not in os.environ:
        scripts = (folder / "Auxiliary" / "Build" / "vcvarsall.bat" for folder in Path(command[0]).parents)
        if script := next(filter(Path.is_file, scripts), None):
            return {**os.environ, **_set_by(script)}
    return dict(os.environ)


def _name(command: Sequence[str]) -> str:
    return re.split(r"[/\\]", command[0])[-1].lower().removesuffix(".exe")


def _processor() -> str:
    """Return Visual Studio's name for the processor that this Python was built for."""
    return "arm64" if "ARM64" in sys.version else "x64" if sys.maxsize > 2**32 else "x86"


@functools.cache
def _visual_studio() -> str | None:
    """Return the newest compiler of Visual Studio or its Build Tools, which is on the path only in their own shell."""
    finder = Path(
        os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio", "Installer", "vswhere.exe"
    )
    pattern = rf"VC\Tools\MSVC\*\bin\Host{_processor()}\{_processor()}\cl.exe"
    try:
        command = [str(finder), "-products", "*", "-utf8", "-find", pattern]
        found = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    paths = found.stdout.decode("utf-8-sig", errors="replace").splitlines()
    return max(filter(os.path.isfile, paths), key=lambda path: Path(path).parts[-5], default=None)


@functools.cache
def _set_by(script: Path) -> dict[str, str]:
    """Return the variables that vcvarsall.bat sets. They come back through Python, which loses no character."""
    show = f'"{sys.executable}" -I -S -c "import os; print(ascii(dict(os.environ)))"'
    line = f'cmd /d /s /c "call "{script}" {_processor()} >nul && {show}"'
    shown = subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True).stdout.decode(
        errors="replace"
    )
    return ast.literal_eval(shown[shown.index("{") :]) if "{" in shown else {}


def _readings(text: str) -> Iterator[list[str]]:
    """Yield what a command may mean: as a shell reads it, then as a path with backslashes, spaces or quotes."""
    with contextlib.suppress(ValueError):  # an unbalanced quote
        yield shlex.split(text)
    for gap in reversed(list(re.finditer(r"\s+|$", text.rstrip()))):
        path, options = text[: gap.start()].strip(), [word.strip("\"'") for word in text[gap.end() :].split()]
        yield [path, *options]
        yield [path.strip("\"'"), *options]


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


class Build:
    """A C source on its way to a library. `poll` never waits, and gives the best library so far.

    With `draft`, code that is not optimised comes first, as it is ready in a fraction of the time.
    A build goes on after its caller has returned, but not after the process has ended.
    """

    def __init__(self, source: str, *, draft: bool = False) -> None:
        self._source, self._command, self._cache = source, compiler(), cache_folder()
        identity = (source, self._command, _FLAGS, platform.machine(), platform.libc_ver())
        self._identity = _digest(repr(identity).encode())
        self._levels = [_DRAFT, _FINAL][not draft :] if self._command else []
        self._running: _Compiler | None = None
        self._lock, self._polled = threading.Lock(), 0.0
        self.library: ctypes.CDLL | None = None
        self.was_stopped = False
        for level in self._levels[::-1]:
            if self._load_cached(level):
                del self._levels[: self._levels.index(level) + 1]
                break
        if self._levels:
            _unfinished.add(self)
            self.poll()
            threading.Thread(target=self._attend, name="bdseek compiler", daemon=True).start()

    def poll(self) -> ctypes.CDLL | None:
        """Collect what the compiler has finished, start it on what is left, and return the library if there is one."""
        if self._levels and self._lock.acquire(blocking=False):
            try:
                self._polled = time.monotonic()
                self._advance()
            except OSError:  # the interpreter gives the same result, more slowly
                self._end()
            finally:
                self._lock.release()
        return self.library

    def wait(self) -> ctypes.CDLL | None:
        """Return the last library, or None if none can be built."""
        try:
            while self in _unfinished:
                self.poll()
                time.sleep(_SECONDS_BETWEEN_LOOKS / 10)
        finally:  # on Ctrl-C
            self.stop()
        return self.library

    def stop(self) -> None:
        """End the compiler, and build no more."""
        if self._lock.acquire(timeout=5):  # a forked process may have inherited it locked
            try:
                self.was_stopped = bool(self._levels)
                self._end()
            finally:
                self._lock.release()

    def _attend(self) -> None:
        while self._levels:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            # A run that polls does the work sooner, since this thread must queue for Python's lock.
            if time.monotonic() - self._polled > _SECONDS_BETWEEN_LOOKS:
                self.poll()

    def _advance(self) -> None:
        if self._running and self._running.has_finished():
            self._publish(self._levels[0], self._running.folder / "run.so")
            self._running.stop()
            self._running = None
            del self._levels[0]
        if not self._levels:
            self._end()
        elif not self._running and self._command and (self._levels[0] == _DRAFT or self._has_turn()):
            if self._load_cached(_FINAL):  # another process was faster
                self._end()
            else:
                self._running = _Compiler(self._command, self._levels[0], self._source)

    def _has_turn(self) -> bool:
        return sum(bool(build._running) for build in list(_unfinished)) < max(1, cores() - 1)

    def _end(self) -> None:
        if self._running:
            self._running.stop()
        self._running, self._levels, self._source = None, [], ""
        _unfinished.discard(self)

    def _key(self, level: str) -> str:
        return _digest(f"{self._identity}{level}".encode())

    def _cached(self, level: str) -> list[Path]:
        return list(self._cache.glob(f"{self._key(level)}-*.so")) if self._cache else []

    def _load_cached(self, level: str) -> bool:
        for path in self._cached(level):
            with contextlib.suppress(OSError):
                # The name holds a digest of the contents, because loading a damaged library kills the process.
                if path.stem == f"{self._key(level)}-{_digest(path.read_bytes())}":
                    with contextlib.suppress(PermissionError):  # Windows guards a library that is in use
                        path.touch()
                    self._take_up(level, path)
                    return True
        return False

    def _publish(self, level: str, built: Path) -> None:
        if self._cache is None:
            self.library = ctypes.CDLL(str(built))
            return
        contents = built.read_bytes()
        path = self._cache / f"{self._key(level)}-{_digest(contents)}.so"
        with tempfile.NamedTemporaryFile(prefix=_PART, dir=self._cache, delete=False) as file:
            file.write(contents)
        try:
            os.replace(file.name, path)
        except PermissionError:  # on Windows, another process has built the same and is using it
            os.unlink(file.name)
        self._take_up(level, path)
        _prune(self._cache)

    def _take_up(self, level: str, path: Path) -> None:
        self.library = ctypes.CDLL(str(path))
        for draft in self._cached(_DRAFT) if level == _FINAL else ():
            with contextlib.suppress(
                OSError
            ):  # Windows keeps it while it is loaded, so a later process removes it
                draft.unlink()


class _Compiler:
    """One run of a compiler, in a folder of its own."""

    def __init__(self, command: list[str], level: str, source: str) -> None:
        self.folder, self._began = Path(tempfile.mkdtemp(prefix="bdseek-")), time.monotonic()
        arguments = library_command(command, level, ["run.c"], "run.so")
        if os.name == "posix":
            arguments = ["/bin/sh", "-c", _SUPERVISOR, str(self.folder), *arguments]
        try:
            (self.folder / "run.c").write_text(source, encoding="utf-8")
            self._process = subprocess.Popen(
                arguments,
                cwd=self.folder,
                env={**environment(command), "TMPDIR": str(self.folder)},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except BaseException:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

    def has_finished(self) -> bool:
        """Say whether the library is there. Raise `OSError` if it never will be."""
        status = self._process.poll()
        with contextlib.suppress(OSError, ValueError):
            status = int((self.folder / "status").read_text())
        if status or (status is None and time.monotonic() - self._began > _MOST_SECONDS):
            raise OSError("the compiler failed")
        return status == 0

    def stop(self) -> None:
        """End the compiler with the programs that it started, and remove its files."""
        process = self._process
        with contextlib.suppress(OSError):
            if process.poll() is None and os.name == "posix":
                os.killpg(process.pid, signal.SIGKILL)
            elif process.poll() is None:
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        process.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)


def load(source: str) -> ctypes.CDLL | None:
    """Return the library for a C source, from the cache or newly compiled, or None if it cannot be built."""
    return Build(source).wait()


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unfinished_builds() -> list[Build]:
    """Return the builds that are under way."""
    return list(_unfinished)


@atexit.register
def stop_compilers() -> None:
    """End every build. A later run starts its own again."""
    for build in unfinished_builds():
        build.stop()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _prune(cache: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be at it too
        ours = cache.glob(f"{'[0-9a-f]' * 32}-{'[0-9a-f]' * 32}.so")
        for path in sorted(ours, key=lambda path: path.stat().st_mtime)[:-_MOST_CACHED]:
            path.unlink()
        for path in cache.glob(f"{_PART}*"):
            if time.time() - path.stat().st_mtime > _MOST_SECONDS:  # its process was killed
                path.unlink()
