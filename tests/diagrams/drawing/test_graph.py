"""`to_graph`."""

import networkx as nx
import numpy as np

from bdseek import blocks, diagrams

from .specimens import nested, scheme, servo


def wires(graph, field):
    return {f"{a}.{wire['output']} {b}.{wire['input']}": wire[field] for a, b, wire in graph.edges(data=True)}


def test_newton_has_its_ports_sizes_and_signals():
    newton = scheme("newton")
    graph = diagrams.to_graph(newton)
    assert isinstance(graph, nx.MultiDiGraph)
    assert list(graph) == list(newton.blocknames)
    assert graph.number_of_edges() == len(newton.wirelist)
    assert graph.nodes["phase"]["inputs"] == ["angle", "J", "gamma"]
    (wire,) = graph["riccati"]["phase"].values()
    assert wire == {
        "output": "gamma",
        "input": "gamma",
        "output_index": 0,
        "input_index": 2,
        "signal": "gamma",
        "shape": (2, 2),
        "size": 4,
    }
    assert graph["plant"]["washout"][0]["shape"] == ()
    assert graph["demodulator"]["integrator"][0]["signal"] == "theta_rate"


def test_the_diagram_is_left_alone():
    diagram = servo()
    before = list(diagram.blocklist), list(diagram.wirelist), diagram.compiled
    graph = diagrams.to_graph(diagram)
    graph.nodes["gain.0"]["block"].K = 0
    assert (diagram.blocklist, diagram.wirelist, diagram.compiled) == before
    assert diagram["gain.0"].K == 12.5


def test_parallel_wires_and_scopes_have_measured_sizes():
    diagram = diagrams.Diagram()
    source, total = diagram.CONSTANT(np.ones(3), name="c"), diagram.SUM("++", name="s")
    diagram.connect(source, total[0], total[1])
    diagram.connect(total, diagram.SCOPE(name="view"))
    assert wires(diagrams.to_graph(diagram), "size") == {"c.0 s.0": 3, "c.0 s.1": 3, "s.0 view.0": 3}


def test_sizes_are_followed_through_subsystems_compiled_or_not():
    loop = diagrams.Diagram()
    loop.add("plant", lambda theta: theta @ theta)
    loop.add("seeker", scheme("gradient"))
    loop.chain("plant", "seeker", "plant")
    expected = {"plant.J seeker.J": (), "seeker.theta plant.theta": (2,)}
    assert wires(diagrams.to_graph(loop), "shape") == expected
    loop.compile()
    assert wires(diagrams.to_graph(loop), "shape") == expected
    assert wires(diagrams.to_graph(nested()), "size")["control.echo view.1"] == 1


def test_an_unfinished_diagram_has_only_declared_sizes():
    diagram = diagrams.Diagram()
    diagram.add("state", blocks.Integrator([0, 0]))
    diagram.GAIN(2, name="gain")
    diagram.NULL(name="end")
    diagram.chain("state", "gain", "end")
    assert wires(diagrams.to_graph(diagram), "size") == {"state.theta gain.0": 2, "gain.0 end.0": None}


def test_a_failing_block_leaves_the_graph():
    diagram = diagrams.Diagram()
    diagram.connect(diagram.CONSTANT(1, name="c"), diagram.FUNCTION(lambda u: {}[u], name="f"))
    assert wires(diagrams.to_graph(diagram), "size") == {"c.0 f.0": None}


def test_what_comes_through_an_inport_has_no_known_size():
    diagram = diagrams.Diagram()
    diagram.INPORT(1, name="in"), diagram.GAIN(2, name="gain"), diagram.OUTPORT(2, name="out")
    diagram.chain("in", "gain", "out.0")
    diagram.connect(diagram.CONSTANT(np.ones(2), name="c"), "out.1")
    assert wires(diagrams.to_graph(diagram), "size") == {
        "in.0 gain.0": None,
        "gain.0 out.0": None,
        "c.0 out.1": 2,
    }
