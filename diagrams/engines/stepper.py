"""One adaptive step of Dormand and Prince's order 8 method (DOP853), as a CasADi function around a trace.

The step has no branches: a rejected step just hands back the old state with a shorter length. So CasADi's virtual
machine can run many in a row, and the same function becomes C. The coefficients are SciPy's.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi
from scipy.integrate import DOP853

from ...blocks.tracing.functions import SYMBOLIC_LOCK, Structure
from . import accuracy

RATE, ROW, NEXT_STOP, AFTER_STEP = range(4)
"""The groups of the traced function. AFTER_STEP is [x, held] once clocks have ticked and resets have acted."""

TIME, LENGTH, FAILED, STATE = range(4)
"""The layout of the carry: t, the next step's length, a flag, then x, held, dx/dt and the recent size of x."""

LONGEST, TOLERANCE = 1, 3
"""Places in the limits."""

BATCH = 500
"""Steps between returns to Python, which shows progress, heeds Ctrl-C and watches the pace."""

_INLINE_UP_TO = 1500
"""Operations in a rate function. Past it, 15 copies would take longer to build and compile than they save."""


class Stepper:
    """step(carry, constants, limits) → (carry, piece) and sample(t, piece, constants) → row.

    `limits` is (duration, longest step, shortest step, tolerance, error floors).
    A piece is (end, start, length, held, polynomial).
    """

    def __init__(self, structure: Structure, states: int, held: int, has_jumps: bool) -> None:
        self._states, self._held, self._has_jumps = states, held, has_jumps
        self._parts = [
            structure.part(name, group) for group, name in enumerate(("rate", "row", "stop", "after"))
        ]
        self.rate_size = self._parts[RATE].n_instructions()
        self.row_size = self._parts[ROW].n_instructions()
        self.is_inlined = self.rate_size <= _INLINE_UP_TO
        self._constants = casadi.MX.sym("constants", structure.constants.numel())
        self.step, self.sample = self._build_step(), self._build_sample()
        if self.is_inlined:
            self.step, self.sample = self.step.expand(), self.sample.expand()
        self.seconds_interpreted = 0.0
        self.native: Any = None

    @functools.cached_property
    def batched(self) -> tuple[Any, Any]:
        """The functions that take `BATCH` steps, and as many samples, in one call."""
        with SYMBOLIC_LOCK:
            steps = self.step.mapaccum("steps", BATCH)
            return steps, self.sample.map("samples", "serial", BATCH, [2], [])

    def _call(self, group: int, t: Any, x: Any, held: Any, t_before: Any = 0) -> Any:
        return self._parts[group](casadi.vertcat(t, t_before, x, held), self._constants)

    def _build_step(self) -> Any:
        n = self._states
        carry, limits = casadi.MX.sym("carry", STATE + 3 * n + self._held), casadi.MX.sym("limits", 4 + n)
        ends = [0, 1, 2, STATE, STATE + n, *(STATE + k * n + self._held for k in (1, 2, 3))]
        t, proposed, failed, x, held, slope, size = casadi.vertsplit(carry, ends)
        duration, longest, shortest, tolerance, floors = casadi.vertsplit(limits, [0, 1, 2, 3, 4, 4 + n])
        stop = self._call(NEXT_STOP, t, x, held) if self._has_jumps else duration
        arrives = t + 1.01 * proposed >= stop
        h = casadi.if_else(arrives, stop - t, proposed)

        def rate(fraction: float, state: Any) -> Any:
            time = t + fraction * h
            if self._has_jumps:  # keeps each stage on its own side of a jump
                time = casadi.fmin(casadi.fmax(time, t + shortest), stop - shortest)
            elif fraction == 1:
                time = casadi.if_else(arrives, stop, time)
            return self._call(RATE, time, state, held)

        stages = [rate(0, x) if self._has_jumps else slope]

        def blend(weights: Any) -> Any:
            used = [i for i, weight in enumerate(weights[: len(stages)]) if weight]
            lead = weights[used[0]]  # taking it out saves a product for every state
            ratios = casadi.DM(weights[used] / lead)
            return (h * lead) * casadi.mtimes(casadi.horzcat(*(stages[i] for i in used)), ratios)

        for weights, fraction in zip(DOP853.A[1:], DOP853.C[1:], strict=True):
            stages.append(rate(fraction, x + blend(weights)))
        change = blend(DOP853.B)
        x_new = x + change
        stages.append(rate(1, x_new))
        slope_new = stages[-1]
        size_new = casadi.fmax(accuracy.FORGETTING * size, accuracy.size(x_new, change, casadi))
        allowed = accuracy.allowed_error(tolerance, size_new, x_new, floors, casadi)
        gaps = blend(DOP853.E5), change + blend(DOP853.E3[:-1] - DOP853.B)
        fifth, third = (casadi.sumsqr(gap / allowed) for gap in gaps)
        error = fifth / casadi.sqrt((fifth + 0.01 * third) * max(n, 1) + 1e-300)
        for weights, fraction in zip(DOP853.A_EXTRA, DOP853.C_EXTRA, strict=True):
            stages.append(rate(fraction, x + blend(weights)))
        first = h * stages[0] - change
        polynomial = [x, change, first, change - h * slope_new - first, *map(blend, DOP853.D)]

        is_finite = casadi.fabs(error + casadi.sum1(x_new + polynomial[-1])) < 1e300
        is_shortest = h <= 2 * shortest
        accepts = is_finite * casadi.logic_or(error <= 1, is_shortest) * (t < duration) * (1 - failed)
        failed = casadi.logic_or(failed, (1 - is_finite) * is_shortest * (t < duration))
        growth = casadi.fmin(casadi.fmax(0.8 / casadi.sqrt(casadi.sqrt(casadi.sqrt(error))), 0.2), 6)
        following = h * casadi.if_else(is_finite, growth, 0.2)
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
        piece = casadi.vertcat(casadi.if_else(accepts, t_new + shortest, -1), t, h, held, *polynomial)
        outputs = [casadi.densify(carry_new), casadi.densify(piece)]
        return casadi.Function("bdseek_step", [carry, self._constants, limits], outputs)

    def _build_sample(self) -> Any:
        n = self._states
        t, piece = casadi.MX.sym("t"), casadi.MX.sym("piece", 3 + self._held + 8 * n)
        ends = [0, 1, 2, 3, *(3 + self._held + k * n for k in range(9))]
        _, start, h, held, *polynomial = casadi.vertsplit(piece, ends)
        fraction = (t - start) / h
        x = polynomial[-1]
        for degree in range(6, -1, -1):
            x = polynomial[degree] + x * (1 - fraction if degree % 2 else fraction)
        return casadi.Function("bdseek_sample", [t, piece, self._constants], [self._call(ROW, t, x, held)])


@functools.lru_cache(maxsize=32)
def stepper_for(structure: Structure, states: int, held: int, has_jumps: bool) -> Stepper:
    """Return the stepper of a trace. Diagrams that differ only in numbers share it, and its compiled code."""
    with SYMBOLIC_LOCK:
        return Stepper(structure, states, held, has_jumps)
