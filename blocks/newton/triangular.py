"""Triangular and symmetric matrices, in a form that traces without wasted operations."""

from __future__ import annotations

from typing import Any

import numpy as np


def cholesky(matrix: Any) -> Any:
    """Return the lower triangular L with L Lᵀ = `matrix`, of which only the lower triangle is read."""
    n = len(matrix)
    lower = np.zeros_like(matrix)
    for j in range(n):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j] if j else matrix[:, 0]
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def lower_inverse(lower: Any) -> Any:
    """Return the inverse of a lower triangular matrix."""
    inverse = np.zeros_like(lower)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * (lower[i, j:i] @ inverse[j:i, j])
    return inverse


def times_lower(matrix: Any, lower: Any) -> Any:
    """Return `matrix` @ `lower`, skipping the zeros of the lower triangular factor."""
    return np.stack([matrix[..., j:] @ lower[j:, j] for j in range(len(lower))], axis=-1)


def congruence(symmetric: Any, lower: Any) -> Any:
    """Return Lᵀ S L for a symmetric S and a lower triangular L."""
    return mirrored(times_lower(times_lower(symmetric, lower).T, lower))


def gram(lower: Any) -> Any:
    """Return Lᵀ L for a lower triangular L."""
    return mirrored(times_lower(lower.T, lower).T)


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
