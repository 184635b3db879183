"""Tells a trace that differs from a block's own code from one that only rounds differently."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from bdsim.block import Block

from ..tracing.functions import Array, flatten
from ..tracing.inspection import Point, call

_ROUNDING = 1e-9
_LAST_DIGITS = 1e-11
_WIDER_SHAKES = (1e-8, 1e-8, 1e-7, 1e-7, 1e-6, 1e-6, 1e-5, 1e-5)
"""For code in which a large constant swallows the last digits."""


def numbers(signal: Any) -> Array:
    """Return the values of a signal, or of a list of them, end to end."""
    if isinstance(signal, list | tuple) and len(signal) == 1:
        signal = signal[0]
    is_whole = isinstance(signal, np.ndarray | float)
    return np.asarray(signal if is_whole else flatten(signal), dtype=float).ravel()


def arguments_of(point: Point) -> Array:
    """Return the inputs and the state, end to end."""
    return numbers([point.u, [] if point.x is None else point.x])


def agrees(block: Block, method: str, point: Point, traced: Array, own: Any) -> bool:
    """Say whether a trace's values equal the block's `own` at a point, up to rounding.

    Rounding grows without limit at a switch, or where terms cancel. So a gap is also forgiven if the block's own
    answer is as unsteady there.
    """
    own = numbers(own)
    if traced.shape != own.shape:
        return False
    if traced.tobytes() == own.tobytes():
        return True
    gap = np.abs(traced - own)
    if gap.max() <= _ROUNDING * np.abs(own).max() < np.inf:
        return True
    gap[(traced == own) | (np.isnan(traced) & np.isnan(own))] = 0.0
    allowed = np.full(own.shape, _ROUNDING * _largest(own) + 1e-14 * _largest(arguments_of(point)))
    for unsteadiness in _unsteadiness(block, method, point, own):
        if (gap <= allowed).all():
            return True
        allowed = np.fmax(allowed, 10 * unsteadiness)
    return bool((gap <= allowed).all())


def _unsteadiness(block: Block, method: str, point: Point, own: Array) -> Iterator[Array]:
    """Yield how far the answer moves with its arguments' last digits, and then how rough it is a little wider."""

    def change(share: float, seed: int | None, time_share: float) -> Array:
        random = None if seed is None else np.random.default_rng(seed)
        u, x = (_shaken(part, share, random) for part in point[1:])
        return numbers(call(block, method, Point(_shaken(point.t, time_share, random), u, x))) - own

    for seed in (None, 0, 1):
        for share in (_LAST_DIGITS, -_LAST_DIGITS):
            with contextlib.suppress(Exception):
                yield np.abs(change(share, seed, share))
    for seed, share in enumerate(_WIDER_SHAKES):
        with contextlib.suppress(Exception):
            yield np.abs(change(share, seed, 0) + change(-share, seed, 0))


def _largest(values: Array) -> float:
    return float(np.max(np.abs(values), initial=0.0, where=np.isfinite(values)))


def _shaken(value: Any, share: float, random: np.random.Generator | None) -> Any:
    if isinstance(value, list):
        return [_shaken(item, share, random) for item in value]
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        return value * (1 + share * (random.uniform(-1, 1, np.shape(value)) if random else 1))
    return value
