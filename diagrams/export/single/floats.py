"""C in doubles, rewritten in floats."""

from __future__ import annotations

import re

import numpy as np

_LARGEST, _SMALLEST = 1e30, 1e-30
"""What a constant beyond the range of a float becomes. Such constants are guards against overflow and 0 / 0."""
_ROUNDINGS = {k * float(np.finfo(float).eps): k * float(np.finfo(np.float32).eps) for k in range(1, 17)}
"""A few rounding errors of a double are an allowance for rounding, and become as many of a float."""

_NUMBER = re.compile(r"(?<![\w.])(\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])")
_FUNCTION = re.compile(
    r"\b(a?(?:sin|cos|tan)h?|atan2|sqrt|pow|exp|expm1|log|log1p|log10|erf|hypot|fabs|fmin|fmax|fmod|remainder|floor"
    r"|ceil|copysign)\("
)


def in_floats(code: str) -> str:
    """Return C in which every number and every function of libm is a float's."""
    return _FUNCTION.sub(r"\1f(", _NUMBER.sub(lambda number: _literal(float(number[0])), code))


def _literal(value: float) -> str:
    limits = np.finfo(np.float32)
    if value and not float(limits.tiny) <= value <= float(limits.max):
        value = _LARGEST if value > 1 else _SMALLEST
    return f"{np.float32(_ROUNDINGS.get(value, value))!s}f"
