"""One adaptive step of Dormand and Prince's order 8 method (DOP853), as a CasADi function around a trace.

The step has no branches: a rejected step just hands back the old state with a shorter length. So the same
function runs in CasADi's virtual machine and becomes C. The coefficients are SciPy's.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import casadi
from scipy.integrate import DOP853

from ....blocks.tracing.functions import SYMBOLIC_LOCK, Structure, code_size, work
from ..events import approach
from ..stepping import accuracy
from . import interpolation
from .interpolation import KEPT_STAGES, TERMS, Piece, blend
from .vectorising import vectorised

RATE, ROW, GUARDS, STOPS, SETTLED, SIGNS, CELLS = range(7)
"""The groups of the traced function. STOPS is the next jump and then the next tick of each clock, SETTLED is x
after limits and resets, and SIGNS are the triggers'. A diagram that lacks these has empty groups."""

TIME, LENGTH, STATUS, CUT, STEPS, ARRIVALS, STATE = range(7)
"""The head of the carry: t, the usual step, what has come up, a switch's limit on the next step, and the counts of
all steps and of those that ended at a jump."""

RUNNING, TICKED, FIRED, FAILED, DONE = range(5)
"""The values of STATUS."""

END, LONGEST, SHORTEST, TOLERANCE, GUARDED, FLOORS = range(6)
"""Places in the limits."""

_INLINE_UP_TO = 300
"""Operations in a rate function. Past it, 15 copies would take longer to build and compile than they save."""

_SMOOTH = {
    getattr(casadi, f"OP_{name}")
    for name in "INPUT OUTPUT CONST ADD SUB MUL DIV NEG INV SQ TWICE SIN COS EXP LOG".split()  # noqa: SIM905
}


class Carry(NamedTuple):
    """What one step hands to the next. `held` is only that part of the sampled state which shows between ticks."""

    head: Any
    x: Any
    held: Any
    due: Any
    signs: Any
    signs_before: Any
    slope: Any
    size: Any
    scales: Any


class Stepper:
    """step(carry, constants, limits) → (carry, packed `Piece`), and the functions that turn pieces into rows.

    `ticks` holds a function for each clock: the last groups of `ticking`, which reads the whole sampled state.
    """

    def __init__(self, structure: Structure, ticking: Structure, states: int, clocks: int) -> None:
        self.states, self.held = states, structure.variables.numel() - 2 - states
        self.is_whole = structure.is_whole
        self._rate, self._row = structure.part("rate", RATE), structure.part("row", ROW)
        self._guarded = structure.part("guarded", RATE, GUARDS)
        self._start = structure.part("start", STOPS, SETTLED, SIGNS, CELLS)
        self.ticks = [ticking.part(f"bdseek_tick{clock}", clock - clocks) for clock in range(clocks)]
        self.tick_sizes = [work(tick) for tick in self.ticks]
        self.guards, self._has_jumps = self._guarded.nnz_out(1), self._start.nnz_out(0) > 0
        triggers = self._start.nnz_out(2)
        sizes = STATE, states, self.held, clocks, triggers, triggers, states, states, self.guards
        self.ends = [0, *itertools.accumulate(sizes)]
        self.rate_size, self.row_size = work(self._guarded), work(self._row)
        self.is_smooth = not self._has_jumps and _is_smooth(self._rate)
        self.is_inlined = self.rate_size <= _INLINE_UP_TO and not structure.is_whole
        self._constants = casadi.MX.sym("constants", structure.constants.numel())
        self.step = self._inlined(self._build_step())
        self.seconds_interpreted = 0.0
        self.native: Any = None

    @functools.cached_property
    def code_size(self) -> int:
        """Roughly how many statements its C has."""
        return sum(map(code_size, (self.step, self._row, *self.ticks)))

    @functools.cached_property
    def batched(self) -> tuple[Any, Any]:
        """The functions that find rates and rows at many points."""
        with SYMBOLIC_LOCK:
            return vectorised(self._rate), vectorised(self._row)

    @functools.cached_property
    def for_c(self) -> tuple[Any, ...]:
        """step, fit(piece, constants) → terms, sample(t, piece, terms, constants) → row, and the ticks."""
        with SYMBOLIC_LOCK:
            t, column = casadi.MX.sym("t"), casadi.MX.sym("piece", self.step.nnz_out(1))
            piece, terms = (
                Piece.unpacked(column, self.states, self.held),
                casadi.MX.sym("terms", self.states, TERMS),
            )
            found = casadi.densify(
                casadi.horzcat(*interpolation.fit(piece, functools.partial(self._call, self._rate)))
            )
            fit = casadi.Function("bdseek_fit", [column, self._constants], [found])
            x = interpolation.evaluate([terms[:, k] for k in range(TERMS)], (t - piece.start) / piece.length)
            row = self._call(self._row, t, x, piece.held)
            sample = casadi.Function("bdseek_sample", [t, column, terms, self._constants], [row])
            return self.step, self._inlined(fit), self._inlined(sample), *self.ticks

    def _inlined(self, function: Any) -> Any:
        return function.expand() if self.is_inlined else function

    def _call(self, function: Any, t: Any, x: Any, held: Any, t_before: Any = 0) -> Any:
        return function(casadi.vertcat(t, t_before, x, held), self._constants)

    def _build_step(self) -> Any:
        n = self.states
        packed, limits = casadi.MX.sym("carry", self.ends[-1]), casadi.MX.sym("limits", FLOORS + n)
        old = Carry._make(casadi.vertsplit(packed, self.ends))
        t, proposed, _, cut, steps, arrivals = casadi.vertsplit(old.head)
        end, longest, shortest, tolerance, is_guarded = casadi.vertsplit(limits[:FLOORS])
        x, stop, ticks, signs = old.x, end, casadi.MX(0, 1), old.signs
        is_active, fires = t < end, 0
        if self._has_jumps:
            stops, settled, found, cells = self._call(self._start, t + shortest, x, old.held, t)
            stop, ticks = casadi.fmin(stops[0], end), stops[1:, 0]
            # A reset or a trigger takes the place of a step.
            if settled.numel():
                x = casadi.if_else(is_active, settled, x)
                is_active = is_active * (1 - casadi.mmax(casadi.fabs(x - old.x) > 0))
            if found.numel():
                signs, fires = casadi.if_else(is_active, found, signs), is_active * casadi.mmax(found > signs)
                is_active = is_active - fires
        h = casadi.fmin(proposed, cut) if self.guards else proposed
        reach = casadi.fmin(1.01 * proposed, cut) if self.guards else 1.01 * proposed
        arrives = t + reach >= (stop - shortest if self._has_jumps else stop)
        h = casadi.if_else(arrives, stop - t, h)

        def time_at(fraction: float) -> Any:
            time = t + fraction * h
            if self._has_jumps:  # keeps each stage on its own side of a jump
                return casadi.fmin(casadi.fmax(time, t + shortest), stop - shortest)
            return casadi.if_else(arrives, stop, time) if fraction == 1 else time

        stages, guards = dict[int, Any](), dict[int, Any]()

        def take_stage(fraction: float, state: Any) -> None:
            number, point = len(stages), (time_at(fraction), state, old.held)
            if self.guards and number in approach.STAGES:
                stages[number], guards[number] = self._call(self._guarded, *point)
            else:
                stages[number] = self._call(self._rate, *point) if number or self._has_jumps else old.slope

        take_stage(0, old.x)
        for weights, fraction in zip(DOP853.A[1:], DOP853.C[1:], strict=True):
            take_stage(fraction, old.x + blend(weights, stages, h))
        change = blend(DOP853.B, stages, h)
        x_new = old.x + change
        take_stage(1, x_new)
        slope_new = stages[DOP853.n_stages]
        size_new = casadi.fmax(accuracy.FORGETTING * old.size, accuracy.size(x_new, change, casadi))
        allowed = accuracy.allowed_error(tolerance, size_new, x_new, limits[FLOORS:, 0], casadi)
        if self._has_jumps:
            allowed += accuracy.timing_error(shortest, stages[0], slope_new, casadi)
        gaps = blend(DOP853.E5, stages, h), change + blend(DOP853.E3[:-1] - DOP853.B, stages, h)
        fifth, third = (casadi.sumsqr(gap / allowed) for gap in gaps)
        error = fifth / casadi.sqrt((fifth + 0.01 * third) * max(n, 1) + 1e-300)

        is_finite = casadi.fabs(error + casadi.sum1(x_new + slope_new)) < 1e300
        is_shortest = h <= 2 * shortest
        is_good = casadi.logic_or(error <= 1, is_shortest)
        following = h * casadi.if_else(is_finite, _growth(error), 0.2)
        is_short, cut_new, scales = arrives, cut, old.scales
        if self.guards:
            samples = casadi.horzcat(*(guards[number] for number in approach.STAGES))
            judge = approach.judge_for(self.guards)
            finest = approach.finest_stair(longest, tolerance, casadi)
            verdict, scales = judge(samples, casadi.reshape(cells, -1, 4), scales, h, shortest, finest)
            verdict = casadi.if_else(is_guarded * is_finite, verdict, casadi.DM([1, 0, 0, approach.FAR]))
            is_clear, has_crossed, is_blurred, cut_new = casadi.vertsplit(verdict)
            is_short = casadi.logic_or(arrives, cut < proposed)
            is_good = is_clear * casadi.logic_or(is_good, has_crossed * (h <= approach.NEGLIGIBLE * proposed))
            # The error of a step across a switch says little about the usual step.
            kept = casadi.if_else(
                is_blurred, cut_new, proposed * casadi.if_else(is_short + (error <= 1), 1, 0.5)
            )
            following = casadi.if_else(is_clear, casadi.fmin(following, approach.GROWTH * h), kept)
            cut_new = casadi.if_else(is_active * (is_good == is_clear), cut_new, approach.FAR)
        accepts = is_finite * is_good * is_active
        following = casadi.if_else(accepts * is_short, casadi.fmax(following, proposed), following)
        following = casadi.if_else(
            is_active, casadi.fmin(casadi.fmax(following, shortest), longest), proposed
        )
        t_new = casadi.if_else(arrives, stop, t + h)
        due = accepts * (ticks <= t_new + shortest)
        status = FAILED * (1 - is_finite) * is_shortest * is_active + FIRED * fires + DONE * (t >= end)
        status += TICKED * casadi.mmax(due) if self.ticks else 0
        head = (
            casadi.if_else(accepts, t_new, t),
            following,
            status,
            cut_new,
            steps + 1,
            arrivals + accepts * arrives,
        )
        moved = zip((x_new, slope_new, size_new), (x, old.slope, old.size), strict=True)
        x, slope, size = (casadi.if_else(accepts, *pair) if n else x for pair in moved)
        new = Carry(casadi.vertcat(*head), x, old.held, due, signs, old.signs, slope, size, scales)
        piece_end = casadi.if_else(accepts, t_new + shortest, -1)
        extra_times = casadi.vertcat(*map(time_at, DOP853.C_EXTRA))
        piece = Piece(piece_end, t, h, extra_times, old.held, old.x, change, [stages[i] for i in KEPT_STAGES])
        outputs = [casadi.densify(casadi.vertcat(*new)), casadi.densify(piece.packed())]
        return casadi.Function("bdseek_step", [packed, self._constants, limits], outputs)


def _is_smooth(rate: Any) -> bool:
    return rate.is_a("SXFunction") and _SMOOTH.issuperset(
        map(rate.instruction_id, range(rate.n_instructions()))
    )


def _growth(error: Any) -> Any:
    """Return the factor for the next step: it shrinks at once, but grows slowly unless it is far too short.

    Steady steps are seldom rejected, and their errors cancel over a period of the probes.
    """
    ideal = 0.9 / casadi.sqrt(casadi.sqrt(casadi.sqrt(error)))
    cautious = casadi.fmax(1 + 0.003 * (ideal - 1), ideal / 3)
    return casadi.fmin(casadi.fmax(casadi.fmin(ideal, cautious), 0.2), 6)


@functools.lru_cache(maxsize=32)
def stepper_for(structure: Structure, ticking: Structure, states: int, clocks: int) -> Stepper:
    """Return the stepper of a trace. Diagrams that differ only in numbers share it, and its compiled code."""
    with SYMBOLIC_LOCK:
        return Stepper(structure, ticking, states, clocks)
