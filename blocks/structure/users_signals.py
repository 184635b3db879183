"""How a model hands signals to a user's code, where bdsim's way would surprise it."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block

from ..core.base import Part
from ..tracing.hidden_state import is_library, runs_user_code
from ..tracing.inspection import methods, private


def keep_from_sharing(block: Block) -> None:
    """Give a user's code copies of its arguments, and take copies of its results.

    bdsim passes one array to every reader, so code that wrote to it would change other blocks' signals and states.
    """
    if not runs_user_code(block):
        return
    for name in methods(block):
        method = getattr(type(block), name)
        is_users = not is_library(method) or isinstance(block, bdsim.blocks.Function)
        if is_users and name not in vars(block):
            vars(block)[name] = types.MethodType(_on_copies(method), block)


def keep_vectors(block: Block, ports: list[int]) -> None:
    """Hand a block a vector of one on these inputs."""
    if isinstance(block, Part):
        shapes = enumerate(block.input_shapes)
        block.input_shapes = tuple(
            (1,) if port in ports and shape is None else shape for port, shape in shapes
        )
        return

    def on_vectors(method: Callable[..., Any], block: Block, t: Any, u: Any, x: Any) -> Any:
        return method(t, [np.ravel(value) if port in ports else value for port, value in enumerate(u)], x)

    for name in methods(block):
        vars(block)[name] = types.MethodType(functools.partial(on_vectors, getattr(block, name)), block)


def _on_copies(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method, assigned=("__name__",))
    def guarded(block: Block, t: Any, u: Any, x: Any) -> Any:
        result = private(method(block, t, private(u), private(x)))
        return list(map(_as_number, result)) if type(result) is list else result

    return guarded


def _as_number(value: Any) -> Any:
    """Unwrap an array without dimensions, such as `np.where` gives. bdsim would multiply it as a matrix."""
    return value[()] if type(value) is np.ndarray and not value.ndim else value
