"""One adaptive step of Dormand and Prince's order 8 method (DOP853), as a CasADi function around a trace.

The step has no branches: a rejected step just hands back the old state with a shorter length. So the same
function runs in CasADi's virtual machine and becomes C. The coefficients are SciPy's.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import casadi
import numpy as np
from scipy.integrate import DOP853

from ....blocks.tracing.functions import SYMBOLIC_LOCK, Structure, code_size, work
from ..events import approach
from ..events.triggers import SNAP
from ..stepping import accuracy, history
from . import interpolation
from . import layout as at
from .delay_lines import recorder
from .instant import Instant
from .interpolation import KEPT_STAGES, TERMS, Piece, blend
from .layout import Carry, Plan
from .vectorising import vectorised

_INLINE_UP_TO = 300
"""Operations in a rate function. Past it, 15 copies would take longer to build and compile than they save."""
_FEW_DELAYED = 8

_SMOOTH = {
    getattr(casadi, f"OP_{name}")
    for name in "INPUT OUTPUT CONST ADD SUB MUL DIV NEG INV SQ TWICE SIN COS EXP LOG".split()  # noqa: SIM905
}


class Stepper:
    """step(carry, constants, limits) → (carry, packed `Piece`), and the functions that turn pieces into rows.

    `ticks` holds a function for each action: the last groups of `ticking`, which reads the whole sampled state.
    """

    def __init__(self, structure: Structure, ticking: Structure, plan: Plan) -> None:
        self.plan, states, actions = plan, plan.states, len(plan.actions)
        self.states, self.held = states, structure.variables.numel() - 2 - states
        self.is_whole, self._structure = structure.is_whole, structure
        self._rate, self._row = structure.part("rate", at.RATE), structure.part("row", at.ROW)
        self._guarded = structure.part("guarded", at.RATE, at.GUARDS)
        self._start = structure.part("start", at.STOPS, at.SETTLED, at.SIGNS, at.CELLS, at.JUMPS)
        self.ticks = [ticking.part(f"bdseek_tick{k}", k - actions) for k in range(actions)]
        self.variable_count = ticking.variables.numel()
        self.tick_sizes = [work(tick) for tick in self.ticks]
        self.guards, self._has_jumps = self._guarded.nnz_out(1), self._start.nnz_out(0) > 0
        self._early = [i for _, own, is_early in plan.hybrids if is_early for i in own]
        triggers, delayed = len(plan.triggers), plan.history.width
        sizes = Carry(
            *(at.STATE, states, self.held, triggers, plan.history.size * bool(delayed), actions, plan.rates),
            *(triggers, triggers, states, states, self.guards, delayed),
            x_before=states * bool(self._early),
            held_before=self.held * bool(self._early or plan.mixes),
        )
        self.ends = [0, *itertools.accumulate(sizes)]
        self.starts = Carry._make(self.ends[:-1])
        self.rate_size, self.row_size = work(self._guarded), work(self._row)
        self.is_smooth = not self._has_jumps and _is_smooth(self._rate)
        self.is_inlined = (
            self.rate_size <= _INLINE_UP_TO and not structure.is_whole and delayed <= _FEW_DELAYED
        )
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
        plan, packed = self.plan, casadi.MX.sym("carry", self.ends[-1])
        limits = casadi.MX.sym("limits", at.FLOORS + n + self.held)
        old = Carry._make(casadi.vertsplit(packed, self.ends))
        t, proposed, _, cut, steps, arrivals, _ = casadi.vertsplit(old.head)
        end, longest, shortest, tolerance, is_guarded, _, latest = casadi.vertsplit(limits[: at.FLOORS])
        stop, ticks = end, casadi.MX(0, 1)
        instant = Instant(plan, old, 1 if plan.rows_wait else t < end)
        if self._has_jumps:
            after = casadi.fmin(t + shortest, latest)
            stops, settled, found, cells, jumped = self._call(self._start, after, old.x, old.held, t)
            stop, ticks = casadi.fmin(stops[0], end), stops[1:, 0]
            if settled.numel():
                instant.settle(settled)
            if found.numel():
                instant.fire(found, self._jumps(jumped, old, t - shortest))
            if plan.hybrids and plan.last_stage > 1:
                ahead = old.x + SNAP * shortest * self._call(self._rate, after, old.x, old.held)
                instant.snap(
                    ahead, self._call(self._structure.part("signs", at.SIGNS), after, ahead, old.held)
                )
            instant.advance()
        is_active = instant.is_quiet * (t < end)
        h = casadi.fmin(proposed, cut) if self.guards else proposed
        reach = casadi.fmin(1.01 * proposed, cut) if self.guards else 1.01 * proposed
        arrives = t + reach >= (stop - shortest if self._has_jumps else stop)
        h = casadi.if_else(arrives, stop - t, h)
        # Beside a switch a step can be so short that its rounding matters: x must move for just as long as t.
        span = casadi.if_else(arrives, stop, t + h) - t if self.guards else h

        def time_at(fraction: float) -> Any:
            time = t + fraction * span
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
            take_stage(fraction, old.x + blend(weights, stages, span))
        change = blend(DOP853.B, stages, span)
        x_new = old.x + change
        take_stage(1, x_new)
        slope_new = stages[DOP853.n_stages]
        size_new = casadi.fmax(accuracy.FORGETTING * old.size, accuracy.size(x_new, change, casadi))
        allowed = accuracy.allowed_error(
            tolerance, size_new, x_new, limits[at.FLOORS : at.FLOORS + n, 0], casadi
        )
        if self._has_jumps:
            allowed += accuracy.timing_error(shortest, stages[0], slope_new, casadi)
        gaps = blend(DOP853.E5, stages, span), change + blend(DOP853.E3[:-1] - DOP853.B, stages, span)
        fifth, third = (casadi.sumsqr(gap / allowed) for gap in gaps)
        error = fifth / casadi.sqrt((fifth + 0.01 * third) * max(n, 1) + 1e-300)
        t_new = casadi.if_else(arrives, stop, t + h)
        extra_times = casadi.vertcat(*map(time_at, DOP853.C_EXTRA))
        piece = Piece(None, t, span, extra_times, old.held, old.x, change, [stages[i] for i in KEPT_STAGES])
        record, swing = old.record, old.swing
        if plan.history.width:
            values = self._delayed(piece, t_new, shortest)
            given = casadi.vertcat(*values, old.record, old.swing, t, t_new, tolerance, shortest)
            record, swing, misfit = recorder(plan.history)(given)
            error = casadi.fmax(error, misfit * (tolerance < 1)) + 1e-300 * casadi.fabs(
                casadi.sum1(record)
            )  # keeps a NaN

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
            if (
                plan.hybrids
            ):  # a jump often sends its guard straight back, which a long step would have to search for
                cut_new = casadi.if_else(casadi.mmax(instant.fired), 2 * shortest, cut_new)
        accepts = is_finite * is_good * is_active
        following = casadi.if_else(accepts * is_short, casadi.fmax(following, proposed), following)
        following = casadi.if_else(
            is_active, casadi.fmin(casadi.fmax(following, shortest), longest), proposed
        )
        stage, due, actions = instant.ticks(accepts, ticks <= t_new + shortest)
        status = at.FAILED * (1 - is_finite) * is_shortest * is_active + at.FIRED * instant.calls
        status += at.DONE * (t >= end) * (instant.is_quiet if plan.rows_wait else 1)
        status += at.TICKED * casadi.mmax(actions) if self.ticks else 0
        unfree = arrivals + accepts * arrives + (1 - is_active)
        head = casadi.vertcat(
            casadi.if_else(accepts, t_new, t), following, status, cut_new, steps + 1, unfree, stage
        )
        idle = old._replace(
            head=head, x=instant.x, fired=instant.fired, actions=actions, due=due, scales=scales
        )._replace(signs=instant.signs, signs_before=old.signs)
        moved = {"x": x_new, "slope": slope_new, "size": size_new, "record": record, "swing": swing}
        moved |= {"x_before": x_new, "held_before": old.held}
        new = [
            casadi.if_else(accepts, moved[name], part) if name in moved and part.numel() else part
            for name, part in idle._asdict().items()
        ]
        piece = piece._replace(
            end=casadi.if_else(
                accepts, t_new - shortest if plan.rows_wait else t_new + shortest, -approach.FAR
            )
        )
        if plan.mixes:  # the step that this stage leaves untaken still starts where the row is
            mixed = casadi.if_else(instant.shows * limits[at.FLOORS + n :], old.held_before, old.held)
            piece = piece._replace(
                end=casadi.if_else(instant.shows * (t < end), t + shortest, piece.end), held=mixed
            )
        outputs = [casadi.densify(casadi.vertcat(*new)), casadi.densify(piece.packed())]
        return casadi.Function("bdseek_step", [packed, self._constants, limits], outputs)

    def _jumps(self, jumped: Any, old: Carry, just_before: Any) -> dict[bool, Any]:
        jumps = {False: jumped} if jumped.numel() else {}
        if self._early:  # such a block still sees its own state as it is now
            x = casadi.if_else(casadi.DM(np.isin(range(self.states), self._early) * 1.0), old.x, old.x_before)
            jumps[True] = self._call(
                self._structure.part("early", at.EARLY_JUMPS), just_before, x, old.held_before
            )
        return jumps

    def _delayed(self, piece: Piece, end: Any, shortest: Any) -> list[Any]:
        """Return the inputs of the dead times at the nodes of a step."""
        inputs = self._structure.part("delayed", at.DELAYED)
        terms = interpolation.fit(piece, functools.partial(self._call, self._rate))
        (middle, half), values = history.span(piece.start, end, shortest, casadi), []
        for node in history.NODES.tolist():
            t = middle + half * node
            x = interpolation.evaluate(terms, (t - piece.start) / piece.length)
            values.append(self._call(inputs, t, x, piece.held))
        return values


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
def stepper_for(structure: Structure, ticking: Structure, plan: Plan) -> Stepper:
    """Return the stepper of a trace. Diagrams that differ only in numbers share it, and its compiled code."""
    with SYMBOLIC_LOCK:
        return Stepper(structure, ticking, plan)
