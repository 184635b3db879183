"""What `render` writes, shows and refuses."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import bdsim
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.patches import Circle, Polygon

from bdseek import blocks, diagrams
from bdseek.diagrams.drawing.formulas import formula_of
from bdseek.diagrams.drawing.layout.lettering import formula, mathtext_of

from .inspection import Picture, check
from .specimens import Ports, scheme, servo, two_seekers

AWKWARD_NAMES = ["cost in $ and $", "a<b> & c", 'say "hi" it\'s', "积分器", "Фильтр", r"$\frac{$", "x" * 70]
UNASSIGNED = "\u0378"  # no font has it


def chain_of(*names):
    diagram = diagrams.Diagram()
    for name in names:
        diagram.add(name, blocks.Integrator())
    diagram.chain(*names)
    return diagram


def svg_texts(path):
    return [node.text for node in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


@pytest.mark.parametrize(("name", "start"), [("a.svg", b"<?xml"), ("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_formats(tmp_path, name, start):
    diagrams.render(chain_of("a", "b"), str(tmp_path / name))
    assert (tmp_path / name).read_bytes().startswith(start)


def test_the_background_is_opaque_white(tmp_path):
    diagrams.render(chain_of("a"), tmp_path / "a.png")
    assert np.all(plt.imread(tmp_path / "a.png")[0, 0] == 1)


def test_a_notebook_shows_it_once_and_nothing_leaks():
    figures, settings = plt.get_fignums(), dict(matplotlib.rcParams.copy())
    figure = diagrams.render(chain_of("a", "b"))
    assert "<svg" in figure._repr_svg_()
    assert plt.get_fignums() == figures  # the inline backend would show an open figure a second time
    assert dict(matplotlib.rcParams.copy()) == settings


def test_the_users_style_does_not_reach_the_picture():
    usual = diagrams.render(two_seekers())._repr_svg_()
    style = {"text.usetex": True, "savefig.bbox": "tight", "figure.facecolor": "k", "font.weight": "bold"}
    with matplotlib.rc_context(style):
        assert diagrams.render(two_seekers())._repr_svg_() == usual


def test_another_process_writes_the_same_bytes(tmp_path):
    script = (
        "import sys; from specimens import *\n"
        "figure = diagrams.render(two_seekers(), expand='slow', highlight=['slow', 'plant'], width=5)\n"
        "for kind in ('svg', 'png', 'pdf', 'tex'): open(f'{sys.argv[1]}/{kind}', 'wb').write(figure.to_bytes(kind))"
    )
    settings = os.environ | {"PYTHONHASHSEED": "4321", "SOURCE_DATE_EPOCH": "1"}
    command = [sys.executable, "-c", script, str(tmp_path)]
    subprocess.run(command, cwd=Path(__file__).parent, env=settings, check=True, timeout=120)
    figure = diagrams.render(two_seekers(), expand="slow", highlight=["slow", "plant"], width=5)
    for kind in ("svg", "png", "pdf", "tex"):
        assert (tmp_path / kind).read_bytes() == figure.to_bytes(kind)


def test_no_block_is_run_and_the_diagram_is_unchanged():
    calls = []
    diagram = diagrams.gradient(lambda theta: calls.append(theta) or 0.0, theta0=1, alpha=1, mu=1)
    before = len(calls), list(diagram.blocklist), list(diagram.wirelist), diagram.compiled
    diagrams.render(diagram)
    assert (len(calls), diagram.blocklist, diagram.wirelist, diagram.compiled) == before


@pytest.mark.filterwarnings("error")
def test_names_stay_text_as_typed(tmp_path):
    diagram = chain_of(*AWKWARD_NAMES)
    diagram.label("<流量> $1", AWKWARD_NAMES[0])
    check(diagrams.render(diagram, tmp_path / "a.svg", title="$5 < $6"), diagram)
    assert {*AWKWARD_NAMES, "<流量> $1", "$5 < $6"} <= set(svg_texts(tmp_path / "a.svg"))


def test_control_characters_leave_the_svg_well_formed(tmp_path):
    diagrams.render(chain_of("two\nlines\x00"), tmp_path / "a.svg")
    assert "two lines " in svg_texts(tmp_path / "a.svg")


@pytest.mark.filterwarnings("error")
def test_another_font_supplies_what_the_first_lacks(tmp_path):
    # matplotlib's STIX has this kana, and DejaVu Sans has not.
    diagrams.render(chain_of("の"), tmp_path / "a.pdf")
    assert b"LastResort" not in (tmp_path / "a.pdf").read_bytes()
    assert len(dict(Picture(diagrams.render(chain_of("の"))).parts["name"])["の"].get_fontfamily()) == 3


def test_a_character_in_no_font_gives_one_warning(tmp_path):
    with pytest.warns(UserWarning, match="write an SVG") as warned:
        diagrams.render(chain_of(f"a{UNASSIGNED}", f"b{UNASSIGNED}"), tmp_path / "a.png")
    assert len(warned) == 1


def test_the_newton_scheme_shows_its_formulas_and_signals():
    newton = scheme("newton")
    picture = Picture(diagrams.render(newton))
    assert set(picture.texts("formula")) == {block.formula for block in newton.blocklist}
    assert set(picture.texts("name")) == set(newton.blocknames)
    assert {r"$\theta$", r"$\dot{\theta}$", r"$\psi$", r"$\Gamma$", "$J$", "$J_{h}$"} <= set(
        picture.texts("signal")
    )


def test_a_block_may_ask_for_a_triangle():
    diagram = diagrams.Diagram()
    diagram.add("own", Ports(["u"], ["y"], "$-K$")).is_gain = True
    assert isinstance(check(diagrams.render(diagram), diagram).blocks["own"], Polygon)


def test_sums_are_circles_and_gains_are_triangles():
    shown = Picture(diagrams.render(servo())).blocks
    assert isinstance(shown["sum.0"], Circle)
    assert isinstance(shown["gain.0"], Polygon)
    assert len(np.unique(shown["gain.0"].get_xy(), axis=0)) == 3


@pytest.mark.parametrize(
    ("name", "maths"),
    [
        ("theta_hat_rate", r"\dot{\hat{\theta}}"),
        ("x12", "x_{12}"),
        ("omega_ref", r"\omega_{\mathrm{ref}}"),
        ("current", None),
        ("thetas", None),
        ("x_", None),
    ],
)
def test_symbols(name, maths):
    assert mathtext_of(name) == maths


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (bdsim.blocks.LTI_SISO([-1, 0], [1, 0, -2.5]), r"$\dfrac{-s}{s^{2}-2.5}$"),
        (bdsim.blocks.LTI_SISO([1], [1] * 9), "$G(s)$"),
        (bdsim.blocks.Gain(2.5e-7), r"$2.5{\cdot}10^{-7}$"),
        (bdsim.blocks.Gain(np.eye(2)), "$K$"),
        (bdsim.blocks.Integrator(gain=3), r"$\dfrac{3}{s}$"),
        (bdsim.blocks.Step(2, on=5), r"$5\,\mathbf{1}(t-2)$"),
        (bdsim.blocks.Clip(max=1), r"$\mathrm{sat}_{[-\infty,\,1]}$"),
        (bdsim.blocks.Constant("text"), "$c$"),
    ],
)
def test_formulas_of_bdsims_blocks(block, expected):
    assert formula_of(block) == expected


def test_bdsims_library_draws_and_its_formulas_parse():
    d = diagrams.Diagram()
    clock = d.clock(0.1)
    kinds = "ABS COND DET INVERSE NORM SIGN SQRT TIME TRANSPOSE RAMP STEP WAVEFORM POW SWITCH PRINT"
    for kind in kinds.split():
        getattr(d, kind)()
    d.STEP(1, off=2, on=-3), d.DERIV(0.1), d.FUNCTION(lambda u: u), d.DEADBAND(1), d.INPORT(2), d.OUTPORT(1)
    d.ZOH(clock), d.INTEGRATOR_S(clock), d.DERIV_S(clock), d.LTI_SISO_S(clock, [1], [1, 0.5])
    d.LTI_SS(A=np.eye(2), B=np.ones((2, 1)), C=np.ones((1, 2)))
    check(diagrams.render(d), d)
    for text in filter(None, map(formula_of, d.blocklist)):
        assert (formula(text, 12).outline is not None) == ("$" in text), text


@pytest.mark.parametrize("text", [r"$\nosuchcommand{x}$", "$x^$", "$ $", "look-up table", "$增益$"])
def test_a_formula_that_cannot_be_set_is_shown_as_text(tmp_path, text):
    diagram = diagrams.Diagram()
    diagram.add("odd", Ports(["u"], ["y"], text))
    check(diagrams.render(diagram, tmp_path / "a.svg"), diagram)
    assert text in svg_texts(tmp_path / "a.svg")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, set()),
        ({"highlight": "plant"}, {"plant"}),
        ({"highlight": iter(["plant"])}, {"plant"}),
        ({"highlight": ["fast/riccati", "plant"]}, {"fast", "plant"}),
        ({"highlight": ["slow/phase"], "expand": "slow"}, {"slow/phase"}),
    ],
)
def test_highlight(options, expected):
    shown = Picture(diagrams.render(two_seekers(), **options)).blocks
    assert {name for name, patch in shown.items() if to_hex(patch.get_facecolor()) != "#ffffff"} == expected


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"path": "a.jpg"}, ValueError, r"path='a.jpg'.*\.svg, \.png or \.pdf"),
        ({"path": "a"}, ValueError, r"\.svg"),
        ({"path": "missing/a.svg"}, ValueError, "create 'missing'"),
        ({"path": 3}, TypeError, "path=3"),
        ({"highlight": ["plnt"]}, ValueError, "highlight: .*Did you mean 'plant'"),
        ({"highlight": 3}, TypeError, "highlight=3"),
        ({"expand": ["plant"]}, ValueError, "not a subsystem; choose from: fast, slow"),
        ({"expand": "fats"}, ValueError, "expand: .*Did you mean 'fast'"),
        ({"title": 3}, TypeError, "title=3"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, options, error, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        diagrams.render(two_seekers(), **options)
    assert not list(tmp_path.iterdir())


def test_not_a_diagram():
    with pytest.raises(TypeError, match="not a block diagram"):
        diagrams.render("newton")


def test_the_size_limit_counts_what_is_opened():
    inner = chain_of(*map(str, range(150)))
    inner.connect(inner.INPORT(1), "0")
    inner.connect("149", inner.OUTPORT(1))
    outer = diagrams.Diagram()
    outer.add("long", inner)
    assert list(Picture(diagrams.render(outer)).blocks) == ["long"]
    with pytest.raises(ValueError, match="153 blocks.*up to 150.*subsystems"):
        diagrams.render(outer, expand=True)
