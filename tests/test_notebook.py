"""The tutorial runs on a real kernel, and what ends each cell shows itself, once."""

import html
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.ipynb"
FURTHER_CELLS = {
    "finding": "findings[0]",
    "drawing": "diagrams.render(hasty)",
    "subsystem": "diagrams.subsystem(hasty)",
    "kept-plot": "figure = result.plot()",
    "two-plots": "result.plot()\ncontroller.history.plot()",
}


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    notebook = nbformat.read(TUTORIAL, as_version=4)
    notebook.cells += [nbformat.v4.new_code_cell(code, id=name) for name, code in FURTHER_CELLS.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)  # so that the kernel chooses its own
        patch.setenv("IPYTHONDIR", str(tmp_path_factory.mktemp("ipython")))
        nbclient.execute(notebook, cwd=str(tmp_path_factory.mktemp("tutorial")), timeout=600)
    return {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}


def words(outputs, kind="text/html"):
    (output,) = outputs
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", output.data[kind])).split())


def test_it_is_stored_without_outputs():
    notebook = nbformat.read(TUTORIAL, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_no_cell_warns(outputs):
    assert [out.text for cell in outputs.values() for out in cell if out.output_type == "stream"] == []


def test_a_diagram_draws_itself(outputs):
    assert {"plant", "meter", "model", "actuator"} <= set(words(outputs["diagram"], "image/svg+xml").split())
    assert "demodulator" in words(outputs["subsystem"], "image/svg+xml")


@pytest.mark.parametrize(
    ("cell", "pattern"),
    [
        ("block", r"Actuator : \$.+\$.* max_rate \[0.02, 1\]"),
        ("result", r"0 to 600 s.* theta_hat\[fan\] 0.9 0.(5[7-9]|6[0-2])"),
        ("table", r"noise waste reason 0.002 \S+ 0.02 \S+ 0.2 \S+"),
        ("findings", r"finding remedy \w+ .*omega"),
        ("finding", r"finding remedy \w+ .*omega"),
        ("controller", r"600 steps of 1 s.* estimate .* fan \S+ 0.(5[7-9]|6[0-2])\d* .* flow \S+ 2[3-6]"),
    ],
)
def test_an_object_shows_something_readable(outputs, cell, pattern):
    assert re.search(pattern, words(outputs[cell]))


@pytest.mark.parametrize(("cell", "count"), [("plot", 1), ("drawing", 1), ("kept-plot", 1), ("two-plots", 2)])
def test_a_plot_appears_once(outputs, cell, count):
    assert [any(kind.startswith("image/") for kind in out.data) for out in outputs[cell]] == [True] * count
