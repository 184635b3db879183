"""A linear system in discrete time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..core import arguments
from ..core.arguments import Array
from ..core.discrete import Discrete
from ..core.settled import for_each_entry


class DiscreteSystem(Discrete):
    """x[k + 1] = A x[k] + B u[k],  y[k] = C x[k] + D u[k],  from x[0] = `x0`.

    `system` is a discrete system of python-control or scipy.signal, which brings its own `period`. Or it is
    (A, B, C, D), or (numerator, denominator) in falling powers of z. With `n`, a system with one input and output
    acts on each entry of a vector. If D is 0, the block may close a loop.

    Ports: u → y.
    """

    formula = r"$G(z)$"

    def __init__(
        self,
        system: Any,
        period: float | None = None,
        *,
        offset: float = 0.0,
        x0: ArrayLike = 0,
        n: int | None = None,
        **options: Any,
    ) -> None:
        matrices = _state_space(system)
        if hasattr(system, "dt"):
            period = _period(system.dt, period)
            if type(self).__init__ is DiscreteSystem.__init__:  # as numbers, which a file can hold
                kept = {
                    key: value for key, value in self.built_with[1].items() if key not in ("system", "period")
                }
                self.built_with = (matrices, period), kept
        self.A, self.B, self.C, self.D = for_each_entry(matrices, n)
        self.inputs, self.outputs = (
            {"u": self.D.shape[1:]},
            {"y": self.D.shape[:1] if len(self.D) > 1 else ()},
        )
        start = arguments.array("x0", x0).ravel()
        if len(start) not in (1, len(self.A)):
            raise ValueError(
                f"x0 has {len(start)} values, but the system has {len(self.A)} states; give that many, or x0=0"
            )
        super().__init__(start * np.ones(len(self.A)), period, offset=offset, **options)
        self.reads_input = self._feedthrough = bool(self.D.any())

    def compute(self, t: float, x: Any, u: Any = None) -> Any:
        free = self.C @ x if self.state_size else np.zeros(len(self.D))
        return free + self.D @ u if self.reads_input else free

    def update(self, t: float, x: Any, u: Any) -> Any:
        return self.A @ x + self.B @ u if self.state_size else x


def _period(own: Any, given: float | None) -> float | None:
    if own is True:  # discrete, with no period stated
        return given
    if not own:
        raise ValueError(
            "system is continuous; pass it to LinearSystem, or sample it first, as with control.c2d(system, period)"
        )
    if given is not None and not math.isclose(arguments.number("period", given), own):
        raise ValueError(f"period={given:g}, but the system has its own, dt={own:g}; leave period out")
    return float(own)


def _state_space(system: Any) -> list[Array]:
    if hasattr(system, "dt") and hasattr(system, "A"):
        parts = [getattr(system, name) for name in "ABCD"]
    elif hasattr(system, "dt") and hasattr(system, "ninputs") and hasattr(system, "num"):
        return _side_by_side(
            [list(map(_companion, *row)) for row in zip(system.num, system.den, strict=True)]
        )
    elif hasattr(system, "dt") and hasattr(system, "to_tf"):
        fraction = system.to_tf()
        return _side_by_side([[_companion(row, fraction.den)] for row in np.atleast_2d(fraction.num)])
    elif isinstance(system, tuple | list) and len(system) == 2:
        return _companion(*system)
    elif isinstance(system, tuple | list) and len(system) == 4:
        parts = list(system)
    else:
        raise TypeError(
            f"system={arguments.show(system)} is not a linear system; pass a discrete one of python-control or "
            "scipy.signal, (numerator, denominator) or (A, B, C, D)"
        )
    A, B, C, D = (np.atleast_2d(arguments.array("system", part) if np.size(part) else part) for part in parts)
    if not A.size:
        return [np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D]
    B = B.T if len(B) == 1 < len(A) else B
    D = np.zeros((len(C), B.shape[1])) if D.size == 1 and not D.any() else D
    if (A.shape, B.shape, C.shape) != ((len(A), len(A)), (len(A), D.shape[1]), (len(D), len(A))):
        raise ValueError(
            f"A, B, C and D have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}; "
            "give them (n, n), (n, inputs), (outputs, n) and (outputs, inputs)"
        )
    return [A, B, C, D]


def _companion(numerator: Any, denominator: Any) -> list[Array]:
    """Return the controllable canonical form. SciPy's would drop the small coefficients of a fast-sampled system."""
    top, bottom = (
        np.trim_zeros(arguments.vector(name, part), "f")
        for name, part in (("numerator", numerator), ("denominator", denominator))
    )
    if len(top) > len(bottom) or not len(bottom):
        raise ValueError(
            f"the transfer function {arguments.show(top)} / {arguments.show(bottom)} would need future inputs; "
            "give the denominator at least the degree of the numerator, both in falling powers of z"
        )
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom[1:] / bottom[0]
    A = np.eye(len(bottom), k=-1)
    A[:1] = -bottom
    return [A, np.eye(len(A), 1), (top[1:] - top[0] * bottom)[None], top[None, :1]]


def _side_by_side(entries: list[list[list[Array]]]) -> list[Array]:
    """Return one system from that of each output and input."""
    A = block_diag(*(entry[0] for row in entries for entry in row))
    B = np.vstack([block_diag(*(entry[1] for entry in row)) for row in entries])
    C = block_diag(*(np.hstack([entry[2] for entry in row]) for row in entries))
    return [A, B, C, np.block([[entry[3] for entry in row] for row in entries])]
