"""The `bdseek` command, and the paper's example."""

from .commands import main

__all__ = ["main"]
