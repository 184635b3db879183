"""Triangular and symmetric matrices, in a form that traces without wasted operations."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tracing.linear import lower_part


def times_lower(matrix: Any, lower: Any) -> Any:
    """Return `matrix` @ `lower`, skipping the zeros of the lower triangular factor."""
    return matrix @ lower_part(lower)


def congruence(symmetric: Any, lower: Any) -> Any:
    """Return Lᵀ S L for a symmetric S and a lower triangular L."""
    return mirrored(times_lower(times_lower(symmetric, lower).T, lower))


def gram(lower: Any) -> Any:
    """Return Lᵀ L for a lower triangular L."""
    lower = lower_part(lower)
    return mirrored(lower.T @ lower)


def mirrored(matrix: Any) -> Any:
    """Return the symmetric matrix that has this lower triangle."""
    return unpacked(packed(matrix), len(matrix))


def packed(matrix: Any) -> Any:
    """Return the lower triangle as a vector, row by row."""
    return matrix[np.tri(len(matrix), dtype=bool)]


def unpacked(triangle: Any, n: int) -> Any:
    """Return the symmetric n×n matrix of a packed triangle."""
    index = np.arange(n)
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return triangle[row * (row + 1) // 2 + column]
