"""A subsystem's own parameters."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.diagrams import masked


def coil(**settings):
    """L di/dt = v − R i."""
    inner = diagrams.Diagram()
    inner.INPORT(1, name="in")
    inner.GAIN(1.0, name="conductance")
    inner.add("lag", blocks.LowPass(1.0, start=0))
    inner.OUTPORT(1, name="out")
    inner.chain(*inner.blocknames)
    return masked(inner, {"R": 2, "L": 0.5}, settings or {"conductance.K": "1 / R", "lag.cutoff": "R / L"})


def bench(block):
    d = diagrams.Diagram()
    d.CONSTANT(1.0, name="v")
    d.add("coil", block)
    d.connect("v", "coil")
    return d


def assert_is_coil(diagram, resistance, inductance):
    result = diagrams.simulate(diagram, 1, dt=0.5)
    assert_allclose(result["coil"], -np.expm1(-result.t * resistance / inductance) / resistance, atol=1e-8)


def test_tune_sets_them_and_a_file_keeps_them(tmp_path):
    first = bench(coil())
    diagrams.save(diagrams.tune(first, "coil", L=3), tmp_path / "coil.json")
    loaded = diagrams.load(tmp_path / "coil.json")
    assert loaded["coil"].mask["parameters"] == {"R": 2, "L": 3}
    assert_is_coil(diagrams.tune(loaded, "coil", R=5), 5, 3)
    assert_is_coil(first, 2, 0.5)


def test_one_subsystem_sets_the_parameters_of_another():
    outer = diagrams.Diagram()
    outer.INPORT(1, name="in")
    outer.add("winding", coil())
    outer.OUTPORT(1, name="out")
    outer.chain(*outer.blocknames)
    wound = masked(outer, {"turns": 1}, {"winding.R": "turns", "winding.L": "turns**2 / sqrt(4)"})
    assert_is_coil(diagrams.tune(bench(wound), "coil", turns=3), 3, 4.5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: diagrams.tune(bench(coil()), "coil", C=1), "no parameter of 'coil' named 'C'.*R, L"),
        (lambda: diagrams.tune(bench(coil()), "coil", R=0), "'1 / R' has no value"),
        (lambda: coil(**{"lag.cutoff": "R / l"}), "no parameter named 'l'"),
        (lambda: coil(**{"lag.cutoff": "R"}), "no formula uses the parameter 'L'"),
        (lambda: coil(**{"lg.cutoff": "R / L"}), "no block named"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_formula_in_a_file_is_only_ever_arithmetic(tmp_path):
    path = tmp_path / "coil.json"
    diagrams.save(bench(coil()), path)
    path.write_text(path.read_text().replace('"1 / R"', json.dumps("print(R)")))
    with pytest.raises(ValueError, match="use parameters, numbers"):
        diagrams.load(path)
