"""Writing a user's file without ever leaving it half written, and text that any file can take."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import locale
import os
import shutil
import sys
import time
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_PAUSES = (0.001, 0.004, 0.015)
"""Seconds between tries to replace a file. On Windows a virus scanner holds a new file open for a moment."""
_SIGNS = {
    "−": "-",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "√": "sqrt",
    "∞": "inf",
    "∇": "grad ",
    "\u0302": "_hat",
}


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a new file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: the folder {target.parent} does not exist; create it first"
        )
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give the name of a file")
    options: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    if target.exists() and not target.is_file():  # such as a pipe, which must not be replaced
        with open(target, "wb" if binary else "w", **options) as file:
            yield file
        return
    with _scratch_for(target) as scratch:
        with open(scratch, "xb" if binary else "x", **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        _replace(scratch, target)


@contextlib.contextmanager
def claim(path: str | os.PathLike[str], purpose: str) -> Iterator[bool]:
    """Keep a file for this caller alone, by a lock beside it. Give False if another has it for that purpose.

    The operating system lifts the lock when a process dies, so a crash never keeps a file claimed.
    """
    lock = _beside(Path(path).resolve(), f"{purpose}.lock")
    try:
        descriptor = _locked(lock)
    except BlockingIOError:
        descriptor, is_free = None, False
    except OSError:  # a folder that is read-only, or a network drive without locks
        descriptor, is_free = None, True
    else:
        is_free = True
    try:
        yield is_free
    finally:
        if descriptor is not None:
            # Windows removes a file only once it is closed. Elsewhere another could take it in between.
            steps = (lambda: os.close(descriptor), lock.unlink)
            for step in steps if sys.platform == "win32" else steps[::-1]:
                with contextlib.suppress(OSError):
                    step()


def _locked(lock: Path) -> int:
    """Return the descriptor of a locked file, or raise `BlockingIOError` if another holds the lock."""
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            if sys.platform == "win32":
                try:
                    msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
                except PermissionError:
                    raise BlockingIOError from None
                return descriptor
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with contextlib.suppress(FileNotFoundError):  # its last holder has just removed it
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    return descriptor
        except BaseException as error:
            os.close(descriptor)
            if isinstance(error, OSError) and not isinstance(error, BlockingIOError):
                lock.unlink(missing_ok=True)
            raise
        os.close(descriptor)


@contextlib.contextmanager
def _scratch_for(target: Path) -> Iterator[Path]:
    """Give the name under which to write. Names are numbered, so that a later save finds what a killed one left."""
    with contextlib.ExitStack() as stack:
        number = next(k for k in itertools.count() if stack.enter_context(claim(target, str(k))))
        for other in itertools.count(number + 1):
            if not _beside(target, f"{other}.lock").exists():
                break
            with claim(target, str(other)) as is_abandoned:
                if is_abandoned:
                    _beside(target, f"{other}.tmp").unlink(missing_ok=True)
        scratch = _beside(target, f"{number}.tmp")
        scratch.unlink(missing_ok=True)
        stack.callback(scratch.unlink, missing_ok=True)
        yield scratch


def _beside(target: Path, ending: str) -> Path:
    """Return a hidden neighbour of a file. It is named by a digest, since the file's own name may be too long."""
    digest = hashlib.sha256(os.fsencode(os.path.normcase(target.name))).hexdigest()[:16]
    return target.with_name(f".bdseek-{digest}-{ending}")


def _replace(scratch: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(scratch, target)
        time.sleep(pause)
    try:
        os.replace(scratch, target)
    except PermissionError as error:
        raise PermissionError(
            f"cannot replace {target}, which is left as it was: it is read-only, or another program has it open; "
            "close it there, or give another name"
        ) from error


def printable(text: str) -> str:
    """Return text that `print` can write, with "theta" for θ where files are not in UTF-8, as on Windows."""
    if text.isascii():
        return text
    shown = getattr(sys.stdout, "encoding", None) or "utf-8"
    for encoding in (shown, locale.getpreferredencoding(False)):
        lacking = {sign for sign in set(text) if not sign.encode(encoding, "ignore")}
        text = text.translate({ord(sign): _spelled(sign) for sign in lacking})
    return text.encode(shown, "backslashreplace").decode(shown)


def _spelled(sign: str) -> str:
    words = unicodedata.name(sign, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"] and len(words) == 4:  # GREEK SMALL LETTER THETA
        return words[-1].capitalize() if words[1] == "CAPITAL" else words[-1].lower()
    if words[:1] in (["SUPERSCRIPT"], ["SUBSCRIPT"]):
        return unicodedata.normalize("NFKC", sign).replace("−", "-")
    return _SIGNS.get(sign, sign)


def as_cell(text: str) -> str:
    """Return text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def as_text(value: Any) -> str:
    """Return a cell as short text."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
