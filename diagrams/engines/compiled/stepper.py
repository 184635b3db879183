"""One adaptive step of Dormand and Prince's order 8 method (DOP853), as a CasADi function around a trace.

The step has no branches: a rejected step just hands back the old state with a shorter length. So CasADi's virtual
machine can run many in a row, and the same function becomes C. The coefficients are SciPy's.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi
from scipy.integrate import DOP853

from ....blocks.tracing.functions import SYMBOLIC_LOCK, Structure
from .. import accuracy
from . import interpolation
from .interpolation import KEPT_STAGES, TERMS, Piece, blend
from .vectorising import vectorised

RATE, ROW, NEXT_STOP, AFTER_STEP = range(4)
"""The groups of the traced function. AFTER_STEP is [x, held] once clocks have ticked and resets have acted."""

TIME, LENGTH, FAILED, STATE = range(4)
"""The layout of the carry: t, the next step's length, a flag, then x, held, dx/dt and the recent size of x."""

LONGEST, TOLERANCE = 1, 3
"""Places in the limits."""

BATCH = 500
"""Steps between returns to Python, which shows progress, heeds Ctrl-C and watches the pace."""

_INLINE_UP_TO = 300
"""Operations in a rate function. Past it, 15 copies would take longer to build and compile than they save."""

_SMOOTH = {
    getattr(casadi, f"OP_{name}")
    for name in "INPUT OUTPUT CONST ADD SUB MUL DIV NEG INV SQ TWICE SIN COS EXP LOG".split()  # noqa: SIM905
}


class Stepper:
    """step(carry, constants, limits) → (carry, packed `Piece`), and the functions that turn pieces into rows.

    `limits` is (duration, longest step, shortest step, tolerance, error floors).
    """

    def __init__(self, structure: Structure, states: int, held: int, has_jumps: bool) -> None:
        self.states, self.held, self._has_jumps = states, held, has_jumps
        self._parts = [
            structure.part(name, group) for group, name in enumerate(("rate", "row", "stop", "after"))
        ]
        self.rate_size = self._parts[RATE].n_instructions()
        self.row_size = self._parts[ROW].n_instructions()
        codes = map(self._parts[RATE].instruction_id, range(self.rate_size))
        self.is_smooth = not has_jumps and _SMOOTH.issuperset(codes)
        self.is_inlined = self.rate_size <= _INLINE_UP_TO
        self._constants = casadi.MX.sym("constants", structure.constants.numel())
        self.step = self._inlined(self._build_step())
        self.seconds_interpreted = 0.0
        self.native: Any = None

    @functools.cached_property
    def batched(self) -> tuple[Any, Any, Any]:
        """The function that takes `BATCH` steps, and those that find rates and rows at many points."""
        with SYMBOLIC_LOCK:
            return (
                self.step.mapaccum("steps", BATCH),
                vectorised(self._parts[RATE]),
                vectorised(self._parts[ROW]),
            )

    @functools.cached_property
    def for_c(self) -> tuple[Any, Any, Any]:
        """step, fit(piece, constants) → terms, and sample(t, piece, terms, constants) → row."""
        with SYMBOLIC_LOCK:
            t, column = casadi.MX.sym("t"), casadi.MX.sym("piece", self.step.nnz_out(1))
            piece, terms = (
                Piece.unpacked(column, self.states, self.held),
                casadi.MX.sym("terms", self.states, TERMS),
            )
            found = casadi.densify(
                casadi.horzcat(*interpolation.fit(piece, functools.partial(self._call, RATE)))
            )
            fit = casadi.Function("bdseek_fit", [column, self._constants], [found])
            x = interpolation.evaluate([terms[:, k] for k in range(TERMS)], (t - piece.start) / piece.length)
            row = self._call(ROW, t, x, piece.held)
            sample = casadi.Function("bdseek_sample", [t, column, terms, self._constants], [row])
            return self.step, self._inlined(fit), self._inlined(sample)

    def _inlined(self, function: Any) -> Any:
        return function.expand() if self.is_inlined else function

    def _call(self, group: int, t: Any, x: Any, held: Any, t_before: Any = 0) -> Any:
        return self._parts[group](casadi.vertcat(t, t_before, x, held), self._constants)

    def _build_step(self) -> Any:
        n = self.states
        carry, limits = casadi.MX.sym("carry", STATE + 3 * n + self.held), casadi.MX.sym("limits", 4 + n)
        ends = [0, 1, 2, STATE, STATE + n, *(STATE + k * n + self.held for k in (1, 2, 3))]
        t, proposed, failed, x, held, slope, size = casadi.vertsplit(carry, ends)
        duration, longest, shortest, tolerance, floors = casadi.vertsplit(limits, [0, 1, 2, 3, 4, 4 + n])
        stop = self._call(NEXT_STOP, t, x, held) if self._has_jumps else duration
        arrives = t + 1.01 * proposed >= stop
        h = casadi.if_else(arrives, stop - t, proposed)

        def time_at(fraction: float) -> Any:
            time = t + fraction * h
            if self._has_jumps:  # keeps each stage on its own side of a jump
                return casadi.fmin(casadi.fmax(time, t + shortest), stop - shortest)
            return casadi.if_else(arrives, stop, time) if fraction == 1 else time

        stages = {0: self._call(RATE, time_at(0), x, held) if self._has_jumps else slope}
        for weights, fraction in zip(DOP853.A[1:], DOP853.C[1:], strict=True):
            stages[len(stages)] = self._call(RATE, time_at(fraction), x + blend(weights, stages, h), held)
        change = blend(DOP853.B, stages, h)
        x_new = x + change
        stages[len(stages)] = slope_new = self._call(RATE, time_at(1), x_new, held)
        size_new = casadi.fmax(accuracy.FORGETTING * size, accuracy.size(x_new, change, casadi))
        allowed = accuracy.allowed_error(tolerance, size_new, x_new, floors, casadi)
        gaps = blend(DOP853.E5, stages, h), change + blend(DOP853.E3[:-1] - DOP853.B, stages, h)
        fifth, third = (casadi.sumsqr(gap / allowed) for gap in gaps)
        error = fifth / casadi.sqrt((fifth + 0.01 * third) * max(n, 1) + 1e-300)

        is_finite = casadi.fabs(error + casadi.sum1(x_new + slope_new)) < 1e300
        is_shortest = h <= 2 * shortest
        accepts = is_finite * casadi.logic_or(error <= 1, is_shortest) * (t < duration) * (1 - failed)
        failed = casadi.logic_or(failed, (1 - is_finite) * is_shortest * (t < duration))
        following = h * casadi.if_else(is_finite, _growth(error), 0.2)
        following = casadi.if_else(accepts * arrives, casadi.fmax(following, proposed), following)
        t_new = casadi.if_else(arrives, stop, t + h)
        after = (
            self._call(AFTER_STEP, t_new, x_new, held, t) if self._has_jumps else casadi.vertcat(x_new, held)
        )
        moved = casadi.if_else(
            accepts,
            casadi.vertcat(t_new, after, slope_new, size_new),
            casadi.vertcat(t, x, held, slope, size),
        )
        carry_new = casadi.vertcat(
            moved[0], casadi.fmin(casadi.fmax(following, shortest), longest), failed, moved[1:, 0]
        )
        end = casadi.if_else(accepts, t_new + shortest, -1)
        extra_times = casadi.vertcat(*map(time_at, DOP853.C_EXTRA))
        piece = Piece(end, t, h, extra_times, held, x, change, [stages[i] for i in KEPT_STAGES])
        outputs = [casadi.densify(carry_new), casadi.densify(piece.packed())]
        return casadi.Function("bdseek_step", [carry, self._constants, limits], outputs)


def _growth(error: Any) -> Any:
    """Return the factor for the next step: it shrinks at once, but grows slowly unless it is far too short.

    Steady steps are seldom rejected, and their errors cancel over a period of the probes.
    """
    ideal = 0.9 / casadi.sqrt(casadi.sqrt(casadi.sqrt(error)))
    cautious = casadi.fmax(1 + 0.003 * (ideal - 1), ideal / 3)
    return casadi.fmin(casadi.fmax(casadi.fmin(ideal, cautious), 0.2), 6)


@functools.lru_cache(maxsize=32)
def stepper_for(structure: Structure, states: int, held: int, has_jumps: bool) -> Stepper:
    """Return the stepper of a trace. Diagrams that differ only in numbers share it, and its compiled code."""
    with SYMBOLIC_LOCK:
        return Stepper(structure, states, held, has_jumps)
