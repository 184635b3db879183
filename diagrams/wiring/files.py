"""Writing a user's file without ever leaving it half written."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np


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
    is_device = target.exists() and not target.is_file()  # such as a pipe, which must not be replaced
    scratch = target if is_device else target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "wb") if binary else open(scratch, "w", encoding="utf-8", newline="") as file:
            yield file
            if is_device:
                return
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        if not is_device:
            scratch.unlink(missing_ok=True)


def as_cell(text: str) -> str:
    """Return text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def as_text(value: Any) -> str:
    """Return a cell as short text."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
