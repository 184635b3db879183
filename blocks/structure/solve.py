"""`Solve`, and the algebraic loop that it closes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Static
from ..tracing import inspection
from ..tracing.functions import flatten, unflatten
from ..tracing.inspection import Point
from ..tracing.symbols import Tape, tape_of, wrap
from .newton import Newton, Search

Source = tuple[Block, int | None]
"""An output of a block, or with None its state."""

MOST_UNKNOWNS = 200
_LINEAR_ITERATIONS = 4
"""One solves a linear loop, and the others make up for the rounding of its slopes."""
_LARGEST_TRACE = 200_000
"""Values in all iterations together. So many take a few seconds to trace, and a larger loop is solved in Python."""


class Solve(Static):
    """y = u, where u comes round an algebraic loop from y: the output is solved to equal the input.

    Newton's method starts from `guess` at every instant, so `guess` picks among several solutions. It also gives the
    shape of the signal, and its rough size unless it is 0. A run stops with the time and the residual if
    `iterations` steps find no solution. To solve f(y) = 0, feed the block y + f(y).

    Ports: u → y.
    """

    formula = r"$\mathrm{solve}$"
    loop: Loop | None = None

    def __init__(self, guess: ArrayLike = 0.0, *, iterations: int = 40, **options: Any) -> None:
        self.guess = arguments.array("guess", guess)
        self.iterations = arguments.whole_number("iterations", iterations, most=1000)
        self.inputs, self.outputs = {"u": self.guess.shape}, {"y": self.guess.shape}
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        return u

    def output(self, t: float, u: Sequence[Any], x: Any) -> list[Any]:
        if self.loop is None:
            return super().output(t, u, x)
        return self._give(self.loop.parts(self.loop.solved(t, list(u)))[self])


class Loop:
    """The blocks of an algebraic loop, as a function of the outputs of its `Solve` blocks.

    ends     the output that comes round to each `Solve`
    sources  the other blocks in an order in which they can be computed, each with what drives its inputs
    given    what they read from outside the loop. A model feeds these to each `Solve` in place of its own input
    """

    def __init__(self, ends: dict[Solve, Source], sources: dict[Block, Sequence[Source]]) -> None:
        self.ends, self.sources = ends, sources
        read = [source for listed in sources.values() for source in listed]
        outside = [source for source in read if source[0] not in sources and source[0] not in ends]
        self.given: list[Source] = [*dict.fromkeys(outside), *((b, None) for b in sources if b.hasstate)]
        self._guess = np.concatenate([solve.guess.ravel() for solve in ends])
        self._iterations = max(solve.iterations for solve in ends)
        if len(self._guess) > MOST_UNKNOWNS:
            raise ValueError(
                f"the loop of block {next(iter(ends)).name!r} has {len(self._guess)} unknowns, and the limit is "
                f"{MOST_UNKNOWNS}; put Solve on a narrower wire, or solve the equations inside one block"
            )

    def parts(self, unknowns: Any) -> dict[Solve, Any]:
        """Return the output of each `Solve`."""
        pieces = np.split(unknowns, np.cumsum([solve.guess.size for solve in self.ends])[:-1])
        return {s: piece.reshape(s.guess.shape) for s, piece in zip(self.ends, pieces, strict=True)}

    def solved(self, t: Any, given: list[Any]) -> Any:
        """Return the outputs of all `Solve` blocks, end to end. Without a solution, a trace gives NaN."""
        tape = tape_of([t, flatten(given)])
        return self._on_numbers(t, given) if tape is None else self._on_tape(tape, t, given)

    def _residual(self, t: Any, given: list[Any], unknowns: Any, run: Callable[[Block, Point], Any]) -> Any:
        values: dict[Source, Any] = dict(zip(self.given, given, strict=True))
        values |= {(solve, 0): _on_wire(part) for solve, part in self.parts(unknowns).items()}
        for block, sources in self.sources.items():
            state = np.ravel(values[block, None]) if block.hasstate else None
            outputs = run(block, Point(t, [values[source] for source in sources], state))
            values |= {(block, port): _on_wire(value) for port, value in enumerate(outputs)}
        return wrap(np.array(flatten([values[end] for end in self.ends.values()]))) - unknowns

    def _on_numbers(self, t: float, given: list[Any]) -> Any:
        def residual(unknowns: Any) -> Any:
            try:
                return self._residual(t, given, unknowns, lambda b, at: inspection.call(b, "output", at))
            except (ArithmeticError, ValueError):  # a trial outside a block's domain, where a trace gives NaN
                return np.full(len(unknowns), np.nan)

        newton = Newton(residual, self._guess)
        with np.errstate(all="ignore"):
            search = newton.first()
            for _ in range(self._iterations):
                if newton.has_ended(search):
                    break
                search = newton.next(search)
            solution = newton.solution(search)
        if np.isnan(solution).any():
            point, left = (arguments.show([float(f"{v:.4g}") for v in part])[1:-1] for part in search[:2])
            raise ValueError(
                f"its loop has no solution that can be found from the guess. At best the residual is {left}, for "
                f"the output {point}; check the loop's equations, or give a closer guess or more iterations"
            )
        return solution

    def _on_tape(self, tape: Tape, t: Any, given: list[Any]) -> Any:
        """Trace the blocks once and one iteration once, and copy that onto the tape for each iteration."""
        n, known = len(self._guess), [t, *flatten(given)]
        blocks = Tape()
        unknowns, (time, *numbers) = blocks.variables(n), blocks.variables(len(known))
        inputs = wrap(unflatten(given, iter(numbers)))
        traced = self._residual(
            time, inputs, unknowns, lambda b, at: inspection.trace(b, "output", blocks, at)
        )

        iterations = _LINEAR_ITERATIONS if _is_linear(blocks, unknowns) else self._iterations
        if len(blocks.nodes) * (n + 1) * iterations > _LARGEST_TRACE:
            tape.refuse(
                f"its loop is too large for {iterations} iterations; give it fewer, or fewer unknowns"
            )

        def newton_on(target: Tape, known: Any) -> Newton:
            return Newton(lambda point: blocks.replay(traced, [*point, *known], target), self._guess)

        def search_of(flat: Any) -> Search:
            return Search(flat[:n], flat[n : 2 * n], flat[2 * n : 3 * n], flat[-1])

        once = Tape()
        before = search_of(once.variables(3 * n + 1))
        after = flatten(list(newton_on(once, once.variables(len(known))).next(before)))
        # The solvers must not step to the iterations' switches. Those that read no unknown, they must: these go first.
        blocks.replay(traced, [*[np.nan] * n, *known], tape)
        first, newton = len(tape.nodes), newton_on(tape, known)
        flat = flatten(list(newton.first()))
        for _ in range(iterations):
            flat = once.replay(after, [*flat, *known], tape)
        solution = newton.solution(search_of(flat))
        tape.seamless.update(range(first, len(tape.nodes)))
        return solution


def _on_wire(value: Any) -> Any:
    return value.ravel()[0] if isinstance(value, np.ndarray) and value.shape in ((), (1,)) else value


def _is_linear(tape: Tape, unknowns: Any) -> bool:
    """Say whether all that a tape computes is linear in these variables, but for an offset."""
    varies = np.zeros(len(tape.nodes), dtype=bool)
    varies[tape.places(list(unknowns))] = True
    for place in tape.operations:
        node = tape.nodes[place]
        is_array = node[0] == "array"
        operation, operands = (node.operation, node.operands) if is_array else (node[0], node[1:])
        count = sum(bool(varies[operand].any()) for operand in operands)
        if not count:
            continue
        is_scaled = count == 1 and (
            operation in ("mul", "product")
            or (operation == "div" and varies[operands[0]].any())
            or (operation == "if_else_zero" and varies[operands[1]].any())
        )
        if not is_scaled and operation not in ("add", "sub", "neg", "sum"):
            return False
        varies[place : place + (math.prod(node.shape) if is_array else 1)] = True
    return True
