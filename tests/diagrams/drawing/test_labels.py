"""Sizes, periods, gains and names in a drawing, and the wires of scopes."""

import bdsim
import numpy as np
import pytest
from scipy import signal

from bdseek import blocks, diagrams
from bdseek.blocks.core import mathtext
from bdseek.diagrams.drawing.sizes import known_shapes
from bdseek.diagrams.seeking.diagram import copy_diagram

from .inspection import check
from .specimens import SCHEMES, scheme, two_seekers


def drawn(diagram, **options):
    return check(diagrams.render(diagram, **options), diagram)


def shapes_by_name(diagram):
    return {(block.name, port): shape for (block, port), shape in known_shapes(copy_diagram(diagram)).items()}


@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_has_the_sizes_that_a_run_finds(name):
    diagram = scheme(name)
    known = shapes_by_name(diagram)
    for start, _, wire in diagrams.to_graph(diagram).edges(data=True):
        assert np.prod(known.get((start, wire["output_index"]), ())) == wire["size"], start


def test_vectors_and_matrices_are_marked_and_numbers_are_not():
    assert sorted(drawn(scheme("newton")).texts("size")) == ["2"] * 4 + ["2×2"] * 2
    assert drawn(scheme("derivative_seeking")).texts("size") == []
    assert "2×2" in drawn(two_seekers(), expand=True).texts("size")


def test_sizes_pass_through_bdsims_blocks_and_subsystems_but_no_function_is_called():
    calls = []
    inner = diagrams.Diagram()
    inner.connect(inner.INPORT(1) * np.ones((4, 5)), inner.OUTPORT(1))
    d = diagrams.Diagram()
    d.CONSTANT([1, 2, 3], name="three"), d.TIME(name="time"), d.MUX(2, name="mux")
    d.add("wide", inner), d.FUNCTION(lambda u: calls.append(u), name="own"), d.GAIN(2, name="unwired")
    d.chain("three", "mux.0", "wide", "own")
    d.connect("time", "mux.1")
    assert sorted(drawn(d).texts("size")) == ["3", "4", "5"]
    assert calls == []


def test_a_sampled_loop_shows_its_gain_and_periods_and_no_made_up_name():
    d = diagrams.Diagram()
    ramp, slope = d.RAMP(T=0), d.DERIV_S(d.clock(0.1), gain=7, name="slope")
    pid = d.PID_S(d.clock(50, "Hz"), P=1, I=1)
    d.connect(ramp, slope, pid[0])
    d.connect(10 * (ramp - slope) ** 2 + 1, pid[1])
    d.connect(pid * ramp, d.PRINT())
    picture = drawn(d)
    assert r"$7\,\dfrac{z-1}{Tz}$" in picture.texts("formula")
    assert sorted(picture.texts("period")) == ["T = 0.02 s", "T = 0.1 s"]
    assert sorted(picture.texts("name")) == ["print", "slope"]


def test_digital_blocks_show_their_period_unless_a_trigger_ticks_them():
    counter = diagrams.Diagram()
    counter.chain(counter.INPORT(1), counter.add("last", blocks.UnitDelay(7)), counter.OUTPORT(1))
    d = diagrams.Diagram()
    d.add("hold", blocks.SampleHold(0.5)), d.add("relay", blocks.Relay(1, 0))
    d.add("counter", diagrams.triggered(counter))
    d.chain("hold", "relay", "counter.trigger")
    assert drawn(d).texts("period") == drawn(d, expand=True).texts("period") == ["T = 0.5 s"]


@pytest.mark.parametrize(
    ("numerator", "denominator", "expected"),
    [
        ([50], [1, 50], r"\dfrac{50}{s+50}"),
        ([2, 0], [4, 2, 1], r"\dfrac{0.5\,s}{s^{2}+0.5\,s+0.25}"),
        ([1, 0, 0], [1, 0, 9], r"\dfrac{s^{2}}{s^{2}+9}"),
        ([1], [1, 3e4, 3e8, 1e12], r"\dfrac{1}{s^{3}+3{\cdot}10^{4}\,s^{2}+3{\cdot}10^{8}\,s+10^{12}}"),
        ([1], [1] * 9, "G(s)"),
    ],
)
def test_a_transfer_function_is_found_in_any_coordinates(numerator, denominator, expected):
    A, B, C, D = signal.tf2ss(numerator, denominator)
    assert mathtext.transfer_function(A, B, C, D) == expected
    if len(A) == 2:
        T = np.array([[1.3, 0.7], [-0.2, 2.1]])
        inverse = np.linalg.inv(T)
        assert mathtext.transfer_function(T @ A @ inverse, T @ B, C @ inverse, D) == expected


def feedback(*watched):
    d = diagrams.Diagram()
    d.STEP(1, name="r"), d.SUM("+-", name="e"), d.GAIN(2, name="u"), d.LTI_SISO([1], [1, 1], name="y")
    d.GAIN(3, name="m"), d.add("scope", bdsim.blocks.Scope(len(watched)))
    d.chain("r", "e.0", "u", "y", "m", "e.1")
    for port, name in enumerate(watched):
        d.connect(name, f"scope.{port}")
    return d


def watched_scheme(name, *watched):
    d = scheme(name)
    d.add("scope", bdsim.blocks.Scope(len(watched)))
    for port, block in enumerate(watched):
        d.connect(block, f"scope.{port}")
    return d


@pytest.mark.parametrize(
    "diagram",
    [feedback(*"u"), feedback(*"ry"), feedback(*"ryu"), watched_scheme("gradient", "plant", "phase")],
)
def test_no_wire_goes_round_a_scope(diagram):
    picture = drawn(diagram)
    left, bottom, right, top = picture.box(picture.blocks["scope"])
    tips = [head.get_xy()[0] for name, head in picture.parts["arrow"] if "→ scope" in name]
    assert [x for x, _ in tips] == [left] * diagram["scope"].nin
    x0, y0, x1, y1 = picture.run_boxes.T
    over, beside = (x0 < right) & (x1 > left), (y0 < top) & (y1 > bottom)
    assert sum(side.any() for side in (over & (y0 > top), over & (y1 < bottom), beside & (x0 > right))) <= 1
