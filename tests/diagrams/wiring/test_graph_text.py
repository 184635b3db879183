"""DOT, Mermaid and GraphML from `Diagram.graph`, read back by the quoting rules of each language."""

import itertools
import re
from xml.etree import ElementTree

import pytest

from bdseek import diagrams
from support import paper_newton

NAMES = ['say "hi"', "a<b> & {c|d}", "$x$ #1; `q`", "积分器 Фильтр", "ends in \\"]
DOT_STRING = r'"((?:[^"\\]|\\.)*)"'


@pytest.fixture
def awkward():
    diagram = diagrams.Diagram()
    for name in NAMES:
        diagram.GAIN(2, name=name)
    diagram.chain(*NAMES)
    return diagram


def dot_edges(text):
    edges = re.findall(rf"^\t{DOT_STRING} -> {DOT_STRING} \[.*\]$", text, re.MULTILINE)
    return [tuple(re.sub(r"\\(.)", r"\1", name) for name in edge) for edge in edges]


def test_a_scheme_exports_every_wire():
    newton = paper_newton()
    assert sorted(dot_edges(newton.graph("dot"))) == sorted(diagrams.to_graph(newton).edges())
    assert newton.graph("mermaid").count("-->") == len(newton.wirelist)


def test_dot(awkward, tmp_path):
    text = awkward.graph("dot", tmp_path / "a.dot")
    assert dot_edges(text) == list(itertools.pairwise(NAMES))
    assert (tmp_path / "a.dot").read_text(encoding="utf-8") == text
    assert list(awkward.blocknames) == NAMES


def test_dot_has_no_records_in_which_names_are_syntax():
    diagram = diagrams.Diagram()
    diagram.connect(diagram.CONSTANT(1, name="{a|b}"), diagram.SCOPE(name="<c>"))
    assert "record" not in diagram.graph("dot")


def test_mermaid(awkward):
    labels = re.findall(r'^ +b\d+\["([^"<>`$]*)"\]$', awkward.graph("mermaid"), re.MULTILINE)
    assert [re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) for label in labels] == NAMES


def test_graphml(awkward):
    nodes = ElementTree.fromstring(awkward.graph("graphml")).iter()
    assert [node.text for node in nodes if node.get("key") == "node_label"] == NAMES
