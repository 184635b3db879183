"""Drawings for a paper: a given width, hidden and folded blocks, TikZ and fonts."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.colors import to_hex

from bdseek import blocks, diagrams

from .inspection import Picture, check, check_clearances, check_lettering
from .specimens import Ports, nested, random_diagram, scheme, servo

needs_tex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdffonts")), reason="needs TeX Live and poppler"
)


def smallest_text(figure):
    return min(text.get_fontsize() for text in figure.axes[0].texts)


def wires(figure):
    """Return a legible figure's wires as "source → target"."""
    picture = Picture(figure)
    check_clearances(picture)
    check_lettering(picture)
    return sorted(re.sub(r"\[\d+\]", "", label) for label in picture.texts("wire"))


@pytest.fixture(scope="module")
def column():
    return diagrams.render(scheme("newton"), width=3.5, highlight="riccati")


def test_the_newton_scheme_fits_a_column_whole(column):
    picture = check(column, scheme("newton"))
    assert column.get_figwidth() == pytest.approx(3.5)
    assert column.get_figheight() < 3.5
    assert smallest_text(column) >= 6
    assert picture.crossings() <= 1
    assert set(picture.texts("name")) == set(scheme("newton").blocknames)


@pytest.mark.parametrize(
    ("build", "width"),
    [(servo, 3.5), (lambda: random_diagram(13, 29), 3.5), (lambda: scheme("gradient"), 12)],
)
def test_other_diagrams_and_widths(build, width):
    figure = diagrams.render(build(), width=width)
    check(figure, build())
    assert figure.get_figwidth() == pytest.approx(width)
    assert 6 <= smallest_text(figure) <= 10


def test_the_width_that_an_error_asks_for_is_enough():
    with pytest.raises(ValueError, match="width=1 is too narrow.*hide=") as refusal:
        diagrams.render(nested(), width=1, expand="control")
    needed = float(re.search(r"needs width=([\d.]+)", str(refusal.value))[1])
    figure = diagrams.render(nested(), width=needed, expand="control")
    check(figure, nested())
    assert smallest_text(figure) >= 6


def test_names_and_sizes_can_go_but_a_block_without_a_formula_keeps_its_name():
    diagram = scheme("gradient")
    diagram.add("meter", Ports(["u"], ["y"])), diagram.ZOH(diagram.clock(0.1))
    diagram.chain("plant", "meter", "zoh.0")
    picture = check(diagrams.render(diagram, names=False, sizes=False), diagram)
    assert picture.texts("name") == ["meter"]
    assert not picture.texts("size") + picture.texts("port") + picture.texts("period")


def test_a_wire_runs_on_through_a_hidden_block_and_a_hidden_source_takes_its_sign_along():
    figure = diagrams.render(servo(), hide=["clip.0", "gain.0", "demand", "feedforward", "scope.0"])
    assert wires(figure) == [
        "load → sum.1",
        "motor → sensor",
        "sensor → sum.0",
        "sum.0 → sum.1",
        "sum.1 → motor",
    ]
    assert sorted(Picture(figure).texts("sign")) == ["$+$", "$+$", "$-$"]


def test_folded_blocks_become_one_with_the_wires_that_cross_its_edge():
    fold = {"$H^{-1}$": ["hessian", "riccati"], "loop": ["demodulator", "integrator", "plant", "washout"]}
    figure = diagrams.render(scheme("newton"), fold=fold, hide="source", highlight="riccati")
    assert wires(figure) == [
        "$H^{-1}$ → phase",
        "loop → $H^{-1}$",
        "loop → phase",
        "phase → $H^{-1}$",
        "phase → loop",
    ]
    picture = Picture(figure)
    assert [name for name, box in picture.blocks.items() if to_hex(box.get_fc()) != "#ffffff"] == ["$H^{-1}$"]
    assert r"$\Gamma$" in picture.texts("signal")
    assert "2×2" in picture.texts("size")


def test_declared_groups_are_folded_until_they_are_opened():
    diagram = diagrams.Diagram()
    for name, group in {"a": "first", "b": "first", "c": "d", "d": "d"}.items():
        diagram.add(name, Ports(["u"], [f"from {name}"])).group = group
    diagram.connect("a", "b", "c"), diagram.connect("b", "d"), diagram.connect("d", "a")
    assert wires(diagrams.render(diagram)) == ["d → first", "first → d"]
    for options in ({"expand": "d"}, {"highlight": "c"}):
        assert set(Picture(diagrams.render(diagram, **options)).blocks) == {"first", "c", "d"}
    check(diagrams.render(diagram, expand=True), diagram)


def test_shading_follows_the_roles_and_a_condition_is_marked():
    inner = diagrams.Diagram()
    inner.add("cap", lambda theta: np.minimum(theta, 0.5), side="controller")
    inner.add("machine", lambda theta: theta @ theta, side="plant")
    inner.chain(inner.INPORT(1), "cap", "machine", inner.OUTPORT(1))
    loop = diagrams.Diagram()
    loop.add("seeker", scheme("gradient")), loop.SUM("++", name="sum"), loop.add("site", inner)
    loop.STEP(name="load"), loop.condition("wind", "load")
    loop.chain("seeker", "sum.0", "site", "seeker"), loop.connect("load", "sum.1")

    def shaded(**options):
        picture = check(diagrams.render(loop, deployed=True, **options), loop)
        assert "wind (measured)" in picture.texts("signal")
        keys = {swatch.get_fc(): word for word, swatch in picture.parts["swatch"]}
        return {name: keys[box.get_fc()] for name, box in picture.blocks.items() if box.get_fc() in keys}

    assert shaded() == {"seeker": "deployed", "sum": "deployed", "site": "partly deployed"}
    assert shaded(expand="site") == dict.fromkeys(["seeker", "sum", "site/cap"], "deployed")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"width": 0}, ValueError, "width=0"),
        ({"width": 252}, ValueError, "in inches"),
        ({"names": "no"}, TypeError, "names='no'"),
        ({"hide": "moter"}, ValueError, "hide: .*Did you mean 'motor'"),
        ({"hide": "control/inport.0"}, ValueError, "port of a subsystem"),
        ({"fold": ["motor"]}, TypeError, "write fold="),
        ({"fold": {"a": []}}, ValueError, "no block"),
        ({"fold": {"a": ["motor", "control/pid"]}}, ValueError, "different subsystems"),
        ({"fold": {"a": ["motor"]}, "hide": "motor"}, ValueError, "named twice"),
        ({"width": 7, "title": "long " * 40}, ValueError, "shorten the title"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        diagrams.render(nested(), **options)


def test_a_pdf_has_no_type_3_font_however_it_is_saved(column, tmp_path):
    column.savefig(tmp_path / "a.pdf")
    for content in (column.to_bytes("pdf"), (tmp_path / "a.pdf").read_bytes()):
        assert b"/Type3" not in content
        assert b"/FontFile2" in content


def output_of(*command, folder):
    return subprocess.run(
        command, cwd=folder, capture_output=True, check=True, encoding="utf-8", errors="replace"
    ).stdout


def compiled(name, folder):
    """Return the words of a TeX file's PDF with their places, after a look at its log and fonts."""
    log = output_of("pdflatex", "-interaction=nonstopmode", "-halt-on-error", f"{name}.tex", folder=folder)
    assert not re.search("Warning|Overfull|Missing character", log)
    assert "Type 3" not in output_of("pdffonts", f"{name}.pdf", folder=folder)
    return output_of("pdftotext", "-bbox", f"{name}.pdf", "-", folder=folder)


@needs_tex
def test_tikz_compiles_by_itself_and_a_label_follows_its_block(column, tmp_path):
    tikz = column.to_bytes("tex").decode()
    x, y = Picture(column).centre("riccati")
    edited = tikz.replace(f"(riccati) at ({x:g},{y:g})", f"(riccati) at ({x - 2:g},{y:g})")
    (tmp_path / "a.tex").write_text(edited, "utf-8")
    words = compiled("a", tmp_path)
    assert re.findall(r'<page width="([\d.]+)"', words) == ["252.000000"]
    assert all(f">{name}<" in words for name in scheme("newton").blocknames)
    points_per_cell = 252 / (column.axes[0].get_xlim()[1] - column.axes[0].get_xlim()[0])
    left, right = map(float, re.search(r'xMin="([\d.]+)".*xMax="([\d.]+)".*>riccati<', words).groups())
    edges = Picture(column).box(Picture(column).blocks["riccati"])[::2] - 2 - column.axes[0].get_xlim()[0]
    assert min(abs(edges * points_per_cell - [left, right])) < 0.5


@needs_tex
def test_in_a_paper_names_stay_text_and_every_formula_compiles(tmp_path):
    names = [r"\input{nosuchfile}", "50%&#$x", "a--b<c>|", "θ°", "Öl", "积", "a_b^c~", "a.b", "a,b"]
    diagram = diagrams.Diagram()
    for name in names:
        diagram.add(name, Ports(["u"], ["y"], r"5% \bad $\text{\bad} α_1$" if name == "Öl" else None))
    formulas = {getattr(getattr(blocks, name), "formula", None) for name in blocks.__all__}
    diagram.add(
        "all", Ports([], ["y"], "\n".join(sorted(text for text in formulas if isinstance(text, str))))
    )
    with pytest.warns(UserWarning, match="cannot set '积'.*XeLaTeX"):
        diagrams.render(diagram, tmp_path / "names.tex", title="A & B")
    diagrams.render(nested(), tmp_path / "nested.tex", expand="control")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{amsmath,amssymb,tikz}\usepackage[papersize={40in,40in}]{geometry}"
        r"\begin{document}\input{names}\par\input{nested}\par Afterwards\end{document}"
    )
    words = re.findall(">(.*)</word>", compiled("paper", tmp_path))
    expected = [
        r"\input{nosuchfile}",
        "50%&amp;#$x",
        "a--b&lt;c&gt;|",
        "[U+79EF]",
        r"\bad",
        "motor",
        "Afterwards",
    ]
    assert set(expected) <= set(words)
