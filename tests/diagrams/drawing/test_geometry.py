"""Drawings are correct: checked on the figure's own artists, by code that shares nothing with the layout."""

import copy

import bdsim
import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.diagrams.drawing import scene

from .inspection import Picture, check, check_clearances, check_lettering
from .specimens import (
    SCHEMES,
    Ports,
    nested,
    random_diagram,
    random_subsystem,
    scheme,
    scheme_variants,
    servo,
    two_seekers,
)

ROWS = {"proportional_integral": ["demodulator"], "scheduled_newton": ["integrator"]}


def drawn(diagram, **options):
    return check(diagrams.render(diagram, **options), diagram)


def assert_left_to_right(picture, *names):
    xs, ys = np.transpose([picture.centre(name) for name in names])
    assert np.all(np.diff(xs) > 0)
    assert np.ptp(ys) < 4  # one row, give or take the height of a port


@pytest.mark.parametrize("name", ["gradient", "newton"])
def test_the_papers_figures_have_no_crossing(name):
    assert drawn(scheme(name, washout=None)).crossings() == 0


@pytest.mark.parametrize("name", sorted(SCHEMES.keys() - {"adaptive_newton"}))
def test_every_continuous_scheme(name):
    for options in scheme_variants(name):
        picture = drawn(scheme(name, **options))
        assert picture.crossings() <= 2, options
        assert not picture.flags
        assert_left_to_right(picture, "plant", *ROWS.get(name, ("demodulator", "integrator")))


def test_the_adaptive_scheme_is_a_row_of_five_stages():
    picture = Picture(diagrams.render(scheme("adaptive_newton", margins=1)))
    check_clearances(picture), check_lettering(picture)
    assert len(picture.blocks) == 6
    assert picture.crossings() <= 2
    assert_left_to_right(picture, "plant", "readings", "model", "step", "probe", "actuator")


def test_a_tangled_loop_gets_tags_and_comes_back_on_a_second_row():
    picture = drawn(scheme("adaptive_newton", margins=1), expand=True)
    assert picture.crossings() <= 4
    assert picture.flags
    assert_left_to_right(picture, "plant", "guard", "fit")
    assert_left_to_right(picture, "actuator", "walk", "step")


@pytest.mark.parametrize("on_tracks", [False, True])
def test_only_a_name_that_one_signal_has_can_be_a_tag(on_tracks, monkeypatch):
    if on_tracks:
        monkeypatch.setattr(scene, "lay_out", lambda *arguments: None)
    diagram = diagrams.Diagram()
    for name, signal in {"a": "speed", "b": "twin", "c": "twin"}.items():
        diagram.add(name, Ports([], [signal]))
    for i in range(6):
        diagram.add(f"stage{i}", Ports(["u", "p", "q", "r"], ["y"]))
        for port, source in enumerate([f"stage{i - 1}" if i else "c", "a", "b", "c"]):
            diagram.connect(source, f"stage{i}.{port}")
    assert drawn(diagram).texts("tag") == ["speed"] * 6


@pytest.mark.parametrize("name", ["newton", "full_newton", "classic"])
def test_a_scheme_as_an_opened_subsystem(name):
    loop = diagrams.Diagram()
    loop.add("plant", lambda theta: theta @ theta)
    loop.add("seeker", scheme(name))
    loop.chain("plant", "seeker", "plant")
    picture = drawn(loop, expand=True)
    assert list(picture.frames) == ["seeker"]
    assert_left_to_right(picture, "plant", "seeker/demodulator", "seeker/integrator")


@pytest.mark.parametrize(("count", "seed"), [*((3 + 2 * seed, seed) for seed in range(7)), (35, 9), (60, 10)])
def test_random_diagrams(count, seed):
    drawn(random_diagram(count, seed, most_inputs=4 + seed % 5))


@pytest.mark.parametrize("seed", range(3))
def test_random_subsystems_in_subsystems(seed):
    assert len(drawn(random_subsystem(3, seed, depth=2), expand=True).frames) == 2


def test_sixty_blocks_wired_from_anywhere_to_anywhere():
    drawn(random_diagram(60, 2, reach=60, most_inputs=9))


@pytest.mark.parametrize("seed", range(4))
def test_the_layout_of_last_resort(monkeypatch, seed):
    monkeypatch.setattr(scene, "lay_out", lambda *arguments: None)
    drawn(random_diagram(20, seed, reach=20) if seed else nested(), expand=True)


@pytest.fixture(scope="module")
def servo_figure():
    return diagrams.render(servo())


def test_a_servo_loop_reads_like_the_textbook(servo_figure):
    picture = check(servo_figure, servo())
    assert_left_to_right(picture, "demand", "sum.0", "gain.0", "clip.0", "sum.1", "motor", "scope.0")
    assert picture.centre("sensor")[1] < picture.centre("motor")[1]
    assert picture.crossings() == 0


@pytest.mark.parametrize(
    ("build", "expand", "frames"),
    [
        (two_seekers, False, set()),
        (two_seekers, ["slow"], {"slow"}),
        (nested, "control", {"control"}),
        (nested, ["control/pid"], {"control", "control/pid"}),
        (nested, True, {"control", "control/pid", "control/pid/D"}),
    ],
)
def test_subsystems(build, expand, frames):
    picture = drawn(build(), expand=expand)
    assert set(picture.frames) == frames
    assert {frame.rpartition("/")[2] for frame in frames} <= set(picture.texts("name"))


def test_a_subsystem_with_spare_and_straight_through_ports():
    inner = diagrams.Diagram()
    inner.connect(inner.INPORT(3)[1], inner.OUTPORT(2)[0])
    outer = diagrams.Diagram()
    outer.add("through", inner)
    outer.connect("through.0", "through.1")
    assert list(drawn(outer, expand=True).frames) == ["through"]


def test_self_loops_parallel_wires_and_separate_parts():
    diagram = diagrams.Diagram()
    diagram.add("alone", blocks.Integrator())
    diagram.connect("alone", "alone")
    diagram.add("a", Ports(["p", "q", "r"], ["p1", "q1", "r1"]))
    diagram.add("b", Ports(["p", "q", "r"], ["y"]))
    for port in "pqr":
        diagram.connect(f"a.{port}1", f"a.{port}")
        diagram.connect("a.q1", f"b.{port}")
    for value in range(8):
        diagram.CONSTANT(value)
    assert len(drawn(diagram).blocks) == 11


def test_many_ports_wired_in_reverse():
    diagram = diagrams.Diagram()
    split, join, total = diagram.DEMUX(16), diagram.MUX(16), diagram.SUM("+-" * 8)
    for port in range(16):
        diagram.connect(split[port], join[15 - port], total[port])
    picture = drawn(diagram)
    tips = {name: head.get_xy()[0][1] for name, head in picture.parts["arrow"]}
    heights = [tips[f"demux.0[{15 - port}] → mux.0[{port}]"] for port in range(16)]
    assert heights == sorted(heights, reverse=True)


@pytest.mark.parametrize("signs", ["+-", "-+", "+--", "-++-+"])
def test_each_sign_stands_by_its_own_arrow(signs):
    diagram = diagrams.Diagram()
    total = diagram.SUM(signs)
    for port in range(len(signs)):
        diagram.connect(diagram.CONSTANT(port), total[port])
    picture = drawn(diagram)
    places = [(text, picture.box(mark).reshape(2, 2).mean(axis=0)) for text, mark in picture.parts["sign"]]
    for name, head in picture.parts["arrow"]:
        if "→" in name:
            middle = head.get_xy()[:3].mean(axis=0)
            nearest, _ = min(places, key=lambda place: np.hypot(*(place[1] - middle)))
            assert nearest == f"${signs[int(name[-2])]}$"


def test_a_faulty_diagram_is_drawn_as_it_is():
    diagram = diagrams.Diagram()
    one, two, gain, total = diagram.CONSTANT(1), diagram.CONSTANT(2), diagram.GAIN(2), diagram.SUM("++-")
    diagram.connect(one, gain)
    diagram.connect(two, gain)  # driven twice
    diagram.connect(gain, total[1])
    diagram.connect(total, total[2])  # an algebraic loop
    diagram.link((two, 3), (total, 7))  # no such ports
    assert drawn(diagram).texts("arrow").count("loose sum.0") == 1


def test_an_empty_diagram():
    assert not drawn(diagrams.Diagram(), title="Nothing yet").blocks


def test_a_compiled_plain_bdsim_diagram():
    runtime = bdsim.BDSim(sysargs=False, banner=False, toolboxes=False, graphics=False, quiet=True)
    plain = runtime.blockdiagram()
    pid, motor = plain.PID(P=2, I=1, name="pid"), plain.LTI_SISO([1], [1, 1], name="$G_{m}$")
    plain.connect(plain.STEP(1), pid[1])
    plain.connect(pid, motor)
    plain.connect(motor, pid[0])
    plain.compile(verbose=False)
    assert "$G_{m}$" in drawn(plain).texts("name")
    assert "pid/I" in drawn(plain, expand="pid").blocks


def shift_block(parts):
    parts["block motor"].set_x(parts["block motor"].get_x() - 1.5)


def slant_wire(parts):
    line = parts["wire gain.0[0] → clip.0[0]"]
    line.set_ydata(np.add(line.get_ydata(), [0, 0.2]))


def stop_short(parts):
    line = parts["wire gain.0[0] → clip.0[0]"]
    line.set_xdata(np.add(line.get_xdata(), [0.5, 0]))


def share_a_run(parts):
    parts["wire gain.0[0] → clip.0[0]"].set_data(*parts["wire sum.0[0] → gain.0[0]"].get_data())


def strike_through(parts):
    parts["name motor"].set_position(parts["wire gain.0[0] → clip.0[0]"].get_xydata().mean(axis=0) - [0, 0.2])


def misplace_dot(parts):
    next(artist for label, artist in parts.items() if label.startswith("dot ")).set_center((0.5, 0.5))


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (shift_block, "passes through"),
        (slant_wire, "not horizontal"),
        (stop_short, "starts off"),
        (share_a_run, "joins"),
        (strike_through, "strikes through"),
        (misplace_dot, "dots"),
    ],
)
def test_the_inspection_notices(servo_figure, damage, complaint):
    figure = copy.deepcopy(servo_figure)
    damage({artist.get_label(): artist for artist in figure.axes[0].get_children()})
    with pytest.raises(AssertionError, match=complaint):
        check(figure, servo())
