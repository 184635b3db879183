"""The matrices A, B, C and D of a linear system, in whatever form a user gives it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..core import arguments
from ..core.arguments import Array
from ..core.settled import signal_shape

_ROUNDING = 1e-14


def is_linear_system(item: Any) -> bool:
    """Say whether this is a system of python-control or scipy.signal, without importing either."""
    return hasattr(item, "poles") and hasattr(item, "dt")


def state_space(system: Any) -> list[Array]:
    """Return the matrices of such a system, of (numerator, denominator) or of (A, B, C, D). A gain has no state."""
    if isinstance(system, tuple | list) and len(system) in (2, 4):
        return companion_form(*system) if len(system) == 2 else _checked(*system)
    if not is_linear_system(system):
        raise TypeError(
            f"system={arguments.show(system)} is not a linear system; pass one of python-control or scipy.signal, "
            "(numerator, denominator) or (A, B, C, D)"
        )
    if hasattr(system, "A"):
        return _checked(system.A, system.B, system.C, system.D)
    if hasattr(system, "ninputs"):  # python-control has a fraction for each output and input
        rows = zip(system.num, system.den, strict=True)
        return _side_by_side([list(map(companion_form, *row)) for row in rows])
    if hasattr(system, "gain"):
        return companion_form(system.gain * np.poly(system.zeros), np.poly(system.poles))
    return companion_form(system.num, system.den)


def companion_form(numerator: ArrayLike, denominator: ArrayLike) -> list[Array]:
    """Return what `scipy.signal.tf2ss` would, if it did not drop small coefficients such as those of slow zeros."""
    rows = np.atleast_2d(arguments.array("system", numerator))
    bottom = np.trim_zeros(np.atleast_1d(np.squeeze(arguments.array("system", denominator))), "f")
    if rows.ndim > 2 or bottom.ndim > 1 or not len(bottom):
        raise _improper(numerator, denominator)
    rows, lower, n = rows / bottom[0], bottom[1:] / bottom[0], len(bottom) - 1
    # A leading term is rounding if it counts for nothing even as high as the fastest pole, in any unit of time.
    fastest = np.max(np.abs(lower) ** (1 / np.arange(1.0, n + 1)), initial=0.0) or 1.0
    with np.errstate(divide="ignore"):
        terms = np.log(np.abs(rows).max(axis=0)) - np.log(fastest) * np.arange(rows.shape[1])
    rows = rows[:, np.argmax(terms > terms.max() + np.log(_ROUNDING)) if rows.any() else -1 :]
    if rows.shape[1] > n + 1:
        raise _improper(numerator, denominator)
    rows = np.pad(rows, [(0, 0), (n + 1 - rows.shape[1], 0)])
    A = np.eye(n, k=-1)
    A[:1] = -lower
    return [A, np.eye(n, 1), rows[:, 1:] - rows[:, :1] * lower, rows[:, :1]]


def for_vector(matrices: list[Array], n: int | None) -> list[Array]:
    """Return the system that acts on each of n entries, if this one has one input and output."""
    outputs, inputs = matrices[3].shape
    if n is not None and (outputs, inputs) == (1, 1):
        return [np.kron(np.eye(signal_shape(n)[0]), matrix).astype(float) for matrix in matrices]
    if n not in (None, inputs):
        raise ValueError(
            f"n={n} does not fit a system with {inputs} inputs and {outputs} outputs; leave n out"
        )
    return matrices


def first_state(x0: ArrayLike, size: int) -> Array:
    """Return x0 with an entry for each state."""
    state = arguments.array("x0", x0).ravel()
    if len(state) not in (1, size):
        raise ValueError(
            f"x0 has {len(state)} values, but the system has {size} states; give {size}, or x0=0"
        )
    return state * np.ones(size)


def _improper(numerator: Any, denominator: Any) -> ValueError:
    return ValueError(
        f"the system {arguments.show(numerator)} / {arguments.show(denominator)} has no state-space form, and would "
        "need future inputs; give a proper transfer function, whose denominator has at least the numerator's degree"
    )


def _checked(*parts: Any) -> list[Array]:
    A, B, C, D = (np.atleast_2d(arguments.array("system", part) if np.size(part) else part) for part in parts)
    if not A.size:
        return [np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D]
    B = B.T if len(B) == 1 < len(A) else B
    D = np.zeros((len(C), B.shape[1])) if D.size == 1 and not D.any() else D
    if (A.shape, B.shape, C.shape) != ((len(A), len(A)), (len(A), D.shape[1]), (len(D), len(A))):
        raise ValueError(
            f"the system has no state-space form: A, B, C and D have the shapes {A.shape}, {B.shape}, {C.shape} and "
            f"{D.shape}; give them (n, n), (n, inputs), (outputs, n) and (outputs, inputs)"
        )
    return [A, B, C, D]


def _side_by_side(entries: list[list[list[Array]]]) -> list[Array]:
    """Return one system from that of each output and input."""
    A = block_diag(*(entry[0] for row in entries for entry in row))
    B = np.vstack([block_diag(*(entry[1] for entry in row)) for row in entries])
    C = block_diag(*(np.hstack([entry[2] for entry in row]) for row in entries))
    return [A, B, C, np.block([[entry[3] for entry in row] for row in entries])]
