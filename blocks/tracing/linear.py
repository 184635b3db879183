"""Triangular factors and solves, for numbers and for symbols. Where there is no answer they give NaN."""

from __future__ import annotations

from typing import Any

import numpy as np


def cholesky(matrix: Any) -> Any:
    """Return the lower triangular L with L Lᵀ = `matrix`, of which only the lower triangle is read."""
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j] if j else matrix[:, 0]
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def lower_inverse(lower: Any) -> Any:
    """Return the inverse of a lower triangular matrix."""
    inverse = np.zeros_like(lower)
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        if i:
            inverse[i, :i] = -inverse[i, i] * (lower[i, :i] @ inverse[:i, :i])
    return inverse


def solve_lower(lower: Any, right: Any, transposed: bool = False) -> Any:
    """Return L⁻¹ b, or L⁻ᵀ b, for a lower triangular L."""
    inverse = lower_inverse(lower)
    return (inverse.T if transposed else inverse) @ right
