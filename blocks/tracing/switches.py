"""The places where traced values jump or bend."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

from .functions import Array, flatten
from .symbols import Symbol, Tape


class Switch(NamedTuple):
    """A value switches where `guard` crosses zero, any whole number, or one of `knots`.

    branch      constant between switchings, and different on the two sides of one
    jumps       False if only a slope jumps
    time_only   whether the guard reads no variable but the time
    is_clocked  whether it reads only the time and variables that are held between ticks
    slope       d guard / dt, if the guard is clocked and linear in time between earlier switches
    """

    kind: Literal["zero", "integer", "knots"]
    guard: Any
    branch: Any
    jumps: bool
    time_only: bool
    is_clocked: bool
    slope: Any = None
    knots: Array | None = None


def switches(tape: Tape, values: Any, time: Symbol, held: Any) -> list[Switch]:
    """Return the switches that `values` depend on, earlier ones first."""
    clocked = tape.variables_in([time, *flatten(held)])
    slopes: dict[int, Any] = {}  # no entry: constant between switches. None: not linear in time
    found = []
    for index in sorted(tape._ancestors(flatten(values))):
        kind, *operands = tape.nodes[index]
        if kind == "variable" and (index == time.index or operands[0] not in clocked):
            slopes[index] = 1.0 if index == time.index else None
        if kind in ("variable", "constant") or not any(i in slopes for i in operands):
            continue
        a, b = Symbol(tape, operands[0]), Symbol(tape, operands[-1])
        da, db = slopes.get(operands[0], 0.0), slopes.get(operands[-1], 0.0)
        is_linear, is_scaled = da is not None and db is not None, da is not None and b.index not in slopes
        new: Any = None
        if kind in ("lt", "le"):
            new = "zero", a - b, Symbol(tape, index), True, da - db if is_linear else None
        elif kind in ("sign", "fabs"):
            new = "zero", a, a < 0, kind == "sign", da
        elif kind in ("floor", "ceil"):
            new = "integer", a, Symbol(tape, index), True, da
        elif kind == "fmod":
            new = "integer", a / b, tape.apply("floor", a / b), True, da / b if is_scaled else None
        if new:
            read = tape.variables_in([new[1]])
            found.append(Switch(*new[:4], read <= tape.variables_in([time]), read <= clocked, new[4]))
        if kind in ("lt", "le", "eq", "sign", "floor", "ceil", "and", "or", "not"):
            continue
        slopes[index] = None
        if is_linear and kind in ("add", "sub", "neg", "if_else_zero"):
            slopes[index] = {"add": da + db, "sub": da - db, "neg": -da, "if_else_zero": a * db}[kind]
        elif is_scaled and kind in ("mul", "div", "fmod"):
            slopes[index] = {"mul": da * b, "div": da / b, "fmod": da}[kind]
        elif is_linear and kind == "mul" and a.index not in slopes:
            slopes[index] = a * db
    return found
