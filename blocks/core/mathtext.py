"""Numbers and transfer functions as mathtext, for the formulas of blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

_LONGEST_POLYNOMIAL = 6
_ROUNDING = 1e-10


def number(value: Any, otherwise: str) -> str:
    """Return one real number to four digits, or the symbol `otherwise` for anything else."""
    if not isinstance(value, int | float | np.number | np.ndarray) or np.size(value) != 1:
        return otherwise
    if np.asarray(value).dtype.kind not in "biuf":
        return otherwise
    text = f"{np.asarray(value, dtype=float).item() + 0.0:.4g}"  # adding 0 turns −0 into 0
    digits, _, exponent = text.replace("inf", r"\infty").partition("e")
    if not exponent:
        return digits
    factor = {"1": "", "-1": "-"}.get(digits, rf"{digits}{{\cdot}}")
    return f"{factor}10^{{{int(exponent)}}}"


def times(factor: Any, term: str) -> str:
    """Return a term with its factor, which is left out if it is 1."""
    text = number(factor, "K")
    return {"1": "", "-1": "-"}.get(text, rf"{text}\,") + term if term else text


def added(*terms: str) -> str:
    """Return the sum of the terms that are not 0."""
    return "+".join(term for term in terms if term != "0").replace("+-", "-") or "0"


def ratio(numerator: Any, denominator: Any, variable: str = "s") -> str:
    """Return a transfer function from its coefficients, highest power first, or G(s) if it is too long."""
    if np.size(denominator) > _LONGEST_POLYNOMIAL:
        return f"G({variable})"
    return rf"\dfrac{{{_polynomial(numerator, variable)}}}{{{_polynomial(denominator, variable)}}}"


def transfer_function(A: Any, B: Any, C: Any, D: Any) -> str:
    """Return the transfer function of a state-space system, or G(s) if it has several inputs or outputs."""
    if np.shape(D) != (1, 1) or len(A) >= _LONGEST_POLYNOMIAL:
        return "G(s)"
    # By Faddeev and LeVerrier's recursion. It needs no eigenvalues, so a companion form comes back exactly.
    numerator, denominator, adjugate = [D[0, 0]], [1.0], np.eye(len(A))
    for power in range(1, len(A) + 1):
        denominator.append(_total(-A * adjugate.T) / power)
        numerator.append(_total([*(C.T * adjugate * B.T).ravel(), D[0, 0] * denominator[-1]]))
        adjugate = A @ adjugate + denominator[-1] * np.eye(len(A))
    return ratio(numerator, denominator)


def _total(terms: Any) -> float:
    """Return a sum, or 0 if all that is left of its terms is rounding."""
    total = float(np.sum(terms))
    return total if abs(total) > _ROUNDING * np.abs(terms).sum() else 0.0


def _polynomial(coefficients: Any, variable: str) -> str:
    terms = []
    for power, coefficient in enumerate(np.ravel(coefficients)[::-1]):
        if coefficient:
            terms.append(times(coefficient, {0: "", 1: variable}.get(power, f"{variable}^{{{power}}}")))
    return added(*reversed(terms))
