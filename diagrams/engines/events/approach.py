"""How a solver steps up to a switch whose time it cannot know beforehand. Both engines use this one function.

Each guard has a margin, which is positive on the side where a step starts. A step in which a margin may turn negative
is rejected and cut short. A clear step foretells how far the next may go. So the steps close in on the switch, and
then hop across it in a negligible time.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import casadi
import numpy as np
from scipy.integrate import DOP853

from ....blocks.tracing.functions import SYMBOLIC_LOCK

STAGES = (0, 6, 5, 9, 10, DOP853.n_stages)
"""The stages at which margins are sampled: accurate ones, in the order of time. The last is the step's end."""
NODES = [*(float(DOP853.C[stage]) for stage in STAGES[:-1]), 1.0]

FAR = 1e100
"""The cut when no switch is in sight."""
GROWTH = 2.0
"""The most that a step may grow, so that a periodic margin cannot alias."""
FIRST_STEP = 1e-7
"""Of the longest step, for the same reason."""
NEGLIGIBLE = 1e-7
"""A step across a switch needs no error control if it is this share of the usual step."""

_ROUNDING, _TINY, _FORGETTING = 1e-13, 1e-20, 0.98
_DEGREE = len(NODES) - 1
_TO_BEZIER = np.linalg.inv(
    [[math.comb(_DEGREE, k) * c**k * (1 - c) ** (_DEGREE - k) for k in range(_DEGREE + 1)] for c in NODES]
)[1:-1]


def finest_stair(longest: Any, tolerance: Any, functions: Any = np) -> Any:
    """Return the time between stairs below which error control takes them for a ramp, and is the faster way."""
    return longest * functions.fmin(0.01, 5e3 * tolerance)


@functools.lru_cache(maxsize=32)
def judge_for(count: int) -> Any:
    """Return judge(guards, cells, scales, h, shortest, finest) → (verdict, scales), for a step of length h.

    guards   a row for each of `count` guards, and a column for each of `NODES`
    cells    the columns of `Switches.cells`, at the start of the step
    scales   the recent size of each guard's terms, which sets its rounding noise
    finest   see `finest_stair`
    verdict  whether the step is clear, whether it crossed a switch, whether a margin moves too fast to tell,
             and the length to which the next step is cut
    """
    with SYMBOLIC_LOCK:
        shapes = (count, len(NODES)), (count, 4), (count, 1), (1, 1), (1, 1), (1, 1)
        given = [casadi.MX.sym("given", *shape) for shape in shapes]
        judge = casadi.Function("judge", given, [casadi.densify(part) for part in _judge(*given)])
        return judge.expand() if count <= 16 else judge


def _judge(guards: Any, cells: Any, scales: Any, h: Any, shortest: Any, finest: Any) -> tuple[Any, Any]:
    side, bound, size, is_stairs = casadi.horzsplit(cells)
    margins = [side * (column - bound) for column in casadi.horzsplit(guards)]
    is_fine = is_stairs * (casadi.fabs(margins[-1] - margins[0]) * finest > h)
    margins = [margin + FAR * is_fine for margin in margins]
    scales = casadi.fmax(_FORGETTING * scales, casadi.if_else(size < FAR, size, 0))
    band = _ROUNDING * scales + _TINY

    # A margin that starts within rounding of its switch may end just past it.
    room = [margin + 2 * band * (margins[0] <= band) for margin in margins]
    is_hop = h <= 2 * shortest
    is_past = casadi.mmax(casadi.horzcat(*room[1:]) < 0)
    # A polynomial stays within its Bézier points, which overshoot wildly if the samples alias.
    points = casadi.mtimes(casadi.horzcat(*room), casadi.DM(_TO_BEZIER.T))
    is_blurred = casadi.mmax(points < casadi.repmat(-10 * band, 1, _DEGREE - 1)) * (1 - is_past)
    is_clear = casadi.logic_or(is_hop, 1 - is_past - is_blurred)
    has_crossed = is_clear * casadi.mmax(margins[-1] < 0)

    behind = casadi.if_else(is_past, _first_crossing([part - band / 2 for part in room]), 0.4)
    aim = band * casadi.if_else(margins[-1] <= band, -1.5, 0.5)
    ahead = casadi.if_else(has_crossed, FAR, _next_crossing([margin - aim for margin in margins]))
    cut = casadi.fmax(h * casadi.if_else(is_clear, ahead, behind) - shortest, 2 * shortest)
    return casadi.vertcat(is_clear, has_crossed, is_blurred * (1 - is_clear), cut), scales


def _first_crossing(margins: list[Any]) -> Any:
    """Return the share of the step at which a margin first turns negative, erring on the short side."""
    first: Any = 1
    for k in range(1, len(NODES)):
        before, after = casadi.fmax(margins[k - 1], 0), margins[k]
        share = NODES[k - 1] + (NODES[k] - NODES[k - 1]) * before / (before - after)
        first = casadi.fmin(first, casadi.if_else(after < 0, share, 1))
    fall = margins[0] - margins[-1]
    bend = casadi.fmin(casadi.fabs((margins[3] - margins[0]) / fall + NODES[3]), 0.3)
    # Samples past a jump can be far off, so one rejection may shorten the step only so much.
    return casadi.fmax(casadi.mmin(casadi.if_else(first < 1, first * (1 - 0.2 * bend), 1)), 0.02)


def _next_crossing(margins: list[Any]) -> Any:
    """Return how many such steps ahead a margin will reach zero, less the doubt of that forecast."""
    nodes, differences, terms = NODES[:1:-1], margins[:1:-1], []
    for order in range(1, 4):  # Newton's polynomial through the last four samples
        differences = [
            (differences[k] - differences[k + 1]) / (nodes[k] - nodes[k + order]) for k in range(4 - order)
        ]
        terms.append(differences[0])
    left, (secant, bend, twist) = margins[-1], terms
    slope = secant + bend * (1 - nodes[1])
    speed = casadi.sqrt(slope * slope - 4 * bend * left)
    ahead = 2 * left / (speed - slope)
    doubt = casadi.fabs(twist) * (ahead + 1 - nodes[1]) * (ahead + 1 - nodes[2]) / speed
    is_in_sight = (ahead > 0) * (ahead < 100)
    return casadi.mmin(casadi.if_else(is_in_sight, ahead * (1 - casadi.fmin(2 * doubt, 0.5)), FAR))
