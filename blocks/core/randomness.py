"""Random numbers as a hash of a seed and an index, so that they trace, and repeat exactly on every engine."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from .arguments import Array

_PRIME = 2.0**26 - 5
"""Products of two residues stay below 2⁵³, so floats hold them exactly in NumPy, CasADi and C alike."""
_ROUNDS = 8


def keys_for(seed: str, shape: tuple[int, ...]) -> Array:
    """Return the keys of one stream for each entry of a number or a vector."""
    stream = hashlib.shake_128(seed.encode()).digest(4 * _ROUNDS * (shape[0] if shape else 1))
    return (np.frombuffer(stream, "<u4") % _PRIME).reshape(*shape, _ROUNDS).T


def normal(keys: Array, t: Any, period: float, std: Any = 1.0) -> Any:
    """Return normal numbers that are drawn anew every `period` seconds."""
    index = np.floor(t / period * (1 + 2e-15))  # k × period, once rounded, is still in sample k
    left, right = np.floor(index / _PRIME), np.fmod(index, _PRIME)
    for key in keys:  # a Feistel network whose round function is a cube
        keyed = np.fmod(right + key, _PRIME)
        left, right = right, np.fmod(left + np.fmod(keyed * keyed, _PRIME) * keyed, _PRIME)
    radius = np.sqrt(-2 * np.log((left + 0.5) / _PRIME))  # Box and Muller's transform
    return std * radius * np.cos(2 * np.pi / _PRIME * right)
