"""What a user of Simulink or python-control tries first."""

import inspect
import re
from pathlib import Path

import bdsim
import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from bdseek.diagrams.wiring.bdsim_adapter import library
from bdseek.diagrams.wiring.model import Model


def fed(source, *parts):
    d = diagrams.Diagram()
    for place, block in enumerate([source, *parts]):
        d.add("y" if place == len(parts) else f"b{place}", block)
    d.chain(*d.blocknames)
    return d


@pytest.mark.parametrize("unit", [1e-9, 3600, 1e7])
@pytest.mark.parametrize("form", ["coefficients", "python-control", "zeros and poles"])
def test_a_transfer_function_keeps_its_zeros_in_any_unit_of_time(unit, form):
    zeros, poles = -1 / np.array([40.0]), -1 / np.array([1, 4, 24, 72])
    gain = 1e-3 * np.prod(-poles) / np.prod(-zeros)
    fraction = gain / unit**3 * np.poly(zeros / unit), np.poly(poles / unit)
    system = {
        "coefficients": lambda: fraction,
        "python-control": lambda: control.tf(*fraction),
        "zeros and poles": lambda: signal.ZerosPolesGain(zeros / unit, poles / unit, gain / unit**3),
    }[form]()
    result = diagrams.simulate(
        fed(bdsim.blocks.Constant(1), blocks.LinearSystem(system, x0=0)), 12 * unit, dt=4 * unit
    )
    assert_allclose(result["y"], signal.step((zeros, poles, gain), T=[0, 4, 8, 12.0])[1], rtol=1e-6)


def test_rounding_ahead_of_a_numerator_is_no_feedthrough():
    assert not blocks.LinearSystem(([1e-17, 0, 2], [1, 3, 2])).D.any()


def test_a_gain_and_a_matrix_of_transfer_functions_are_systems_too():
    assert testing.evaluate(blocks.LinearSystem(([2], [4])), 3.0) == 1.5
    matrix = control.tf([[[1], [2, 0]], [[3], [4]]], [[[1, 1], [1, 2]], [[1], [1, 8]]])
    assert_allclose(testing.evaluate(blocks.LinearSystem(matrix), [1, 2]), control.dcgain(matrix) @ [1, 2])


def test_a_discrete_system_becomes_a_digital_block():
    for system in (control.tf([1], [1, -0.5], 0.1), signal.dlti([1], [1, -0.5], dt=0.1)):
        assert_allclose(
            diagrams.simulate(fed(bdsim.blocks.Constant(1), system), 0.3, dt=0.1)["y"], [0, 1, 1.5, 1.75]
        )


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_a_function_gets_a_vector_of_one_if_it_needs_one(engine):
    d = diagrams.Diagram()
    d.add("x", blocks.Integrator(np.ones(1)))
    d.FUNCTION(lambda x: -np.eye(len(x)) @ x, name="f")
    d.chain("x", "f", "x")
    assert diagrams.simulate(d, 1, engine=engine)["x"][-1] == pytest.approx(np.exp(-1))
    with pytest.raises((TypeError, ValueError), match=r"has no len\(\).*np.atleast_1d"):
        diagrams.insert(d, "x", bdsim.blocks.Function(lambda x: 2 * x))


def test_a_plant_of_ones_own_gets_theta_as_a_vector_of_one():
    class Bowl(blocks.Static):
        inputs, outputs = ["theta"], ["J"]

        def compute(self, t, theta):
            return (theta[0] - 1) ** 2

    result = diagrams.simulate(diagrams.classic(Bowl(), theta0=[0.0], amplitude=0.1, gain=0.1), 0.1)
    assert_allclose(result["J"], (result["theta"][:, 0] - 1) ** 2)


def test_a_function_may_take_any_number_of_inputs_or_have_defaults():
    d = diagrams.Diagram()
    d.CONSTANT(2.0, name="u")
    d.FUNCTION(lambda *u: sum(u), nin=3, name="sum")
    d.FUNCTION(lambda u, k=7: k * u, name="y")
    d.connect("u", "sum.0", "sum.1", "sum.2")
    d.connect("sum", "y")
    assert diagrams.simulate(d, 1)["y"][-1] == 42
    with pytest.raises(ValueError, match="cannot take 1 arguments; set nin"):
        d.FUNCTION(lambda a, b: a + b)


@pytest.mark.parametrize(
    ("block", "remedy"),
    [(control.tf([1], [1, 1]), "x0=0"), (blocks.DeadTime(0.9), "start=0")],
    ids=["system", "delay"],
)
def test_a_step_at_the_start_of_a_settled_block_gets_a_word(block, remedy):
    with pytest.warns(UserWarning, match=f"'y' starts settled.*step 'b0' at t = 0.*{remedy}"):
        diagrams.simulate(fed(bdsim.blocks.Step(0), bdsim.blocks.Gain(2), block), 1)


def test_a_long_chain_that_was_added_backwards_has_a_model():
    d = diagrams.Diagram()
    for place in range(1100, 0, -1):
        d.GAIN(1, name=f"b{place}")
    d.CONSTANT(3, name="b0")
    d.chain(*reversed(d.blocknames))
    assert Model(d).blocks["b1100"].outport_value(0) == 3


def test_an_input_is_free_again_once_its_driver_is_deleted():
    d = fed(bdsim.blocks.Constant(1), bdsim.blocks.Gain(2))
    d.CONSTANT(5, name="other")
    with pytest.raises(ValueError, match="driven twice"):
        d.connect("other", "y")
    d.delete_block(d["b0"])
    d.connect("other", "y")
    assert Model(d).blocks["y"].outport_value(0) == 10


def test_a_file_tells_our_pid_from_bdsims(tmp_path):
    d = diagrams.Diagram()
    d.add("ours", blocks.PID(1, 2))
    d.PID(1, 2, name="theirs")
    diagrams.save(d, tmp_path / "both.json")
    assert [type(block) for block in diagrams.load(tmp_path / "both.json").blocklist] == [
        blocks.PID,
        bdsim.blocks.PID,
    ]


def test_the_manual_gives_bdsims_arguments_in_order():
    table = (
        (Path(__file__).parents[3] / "docs/simulink.md").read_text("utf-8").partition("## bdsim's blocks")[2]
    )
    calls = re.findall(r"`([A-Z]+)\((\w[^`]*)\)`", table.replace('"', "'"))
    assert len(calls) > 15
    for name, listed in calls:
        assert str(", ".join(map(plain, inspect.signature(library()[name]).parameters.values()))).startswith(
            listed
        )


def plain(parameter):
    return parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")
