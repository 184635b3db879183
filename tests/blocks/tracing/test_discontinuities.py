"""What the tracer finds out about where values jump, bend and oscillate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks.tracing.discontinuities import oscillations, switches
from bdseek.blocks.tracing.functions import Traced
from bdseek.blocks.tracing.symbols import Tape
from bdseek.diagrams.engines.traces.trace import Trace
from bdseek.diagrams.wiring.model import Model


def found_in(code):
    tape = Tape()
    t, held, x = tape.variables(3)
    return tape, switches(tape, code(t, held, x), t, [held])


@pytest.mark.parametrize(
    ("code", "kind", "jumps", "guard", "slope"),
    [
        (lambda t, held, x: np.where(3 * t > held, x, 0), "zero", True, 5 - 3 * 2, -3),
        (lambda t, held, x: np.maximum(x, t), "zero", False, 7 - 2, None),
        (lambda t, held, x: (t + 1) % 4, "integer", True, 3 / 4, 1 / 4),
        (lambda t, held, x: np.floor(t * t), "stairs", True, 4, None),
        (lambda t, held, x: np.interp(held * t, np.arange(99), np.arange(99) ** 2), "knots", False, 10, 5),
    ],
)
def test_the_guard_and_its_slope(code, kind, jumps, guard, slope):
    tape, (switch,) = found_in(code)
    assert (switch.kind, switch.jumps, switch.slope is None) == (kind, jumps, slope is None)
    assert_allclose(
        Traced(tape, [switch.guard, 0 if slope is None else switch.slope])([2, 5, 7])[0], [guard, slope or 0]
    )


def test_a_comparison_of_held_values_and_the_pivots_of_a_solve_are_no_switches():
    def code(t, held, x):
        return np.where(held > 0, x, t), np.linalg.solve(np.eye(2) * x + t, np.ones(2))

    assert found_in(code)[1] == []


def test_each_element_of_a_long_array_that_matters_is_a_switch():
    _, found = found_in(lambda t, held, x: np.maximum(t - np.arange(100), 0)[:70].sum())
    assert len(found) == 70
    assert all(switch.time_only for switch in found)


@pytest.mark.parametrize(("method", "count"), [("cubic", 0), ("linear", 1)])
def test_only_a_table_with_kinks_has_switches_at_its_knots(method, count):
    table = blocks.LookupTable(np.arange(50), np.cos(np.arange(50)), method=method)
    _, found = found_in(lambda t, held, x: table.compute(t, [x]))
    assert [switch.jumps for switch in found if switch.kind == "knots"] == [False] * count


def test_only_steady_tones_are_oscillations():
    tape = Tape()
    t, x = tape.variables(2)
    values = [
        np.sin(np.arange(1, 81) * t),
        np.cos(1 - 0.5 * t),
        t % 4 < 1,
        np.sin(t * t),
        np.sin(t + x),
        np.cos(t * x),
    ]
    assert_allclose(
        sorted(omega for _, omega in oscillations(tape, values, t)), sorted([0.5, np.pi / 2, *range(1, 81)])
    )


def test_an_oscillation_names_its_block():
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.FUNCTION(lambda t: np.sin(7 * t), name="probe"))
    assert [(block.name, omega) for block, omega in Trace(Model(d)).oscillations()] == [("probe", 7)]
