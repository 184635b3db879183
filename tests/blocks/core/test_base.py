"""What `Static` and `Dynamic` spare the author of a block."""

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks.testing import evaluate


class Lead(blocks.Dynamic):
    inputs = ("gain",)  # also the name of an attribute, which bdsim alone would take for a wire

    def __init__(self, gain):
        self.gain = gain
        super().__init__(x0=0.0)
        self.gain = gain

    def derivative(self, t, x, u):
        return u - x

    def compute(self, t, x, u):
        return self.gain * (u - x)


def plain_bdsim():
    return bdsim.BDSim(
        sysargs=False, banner=False, toolboxes=False, graphics=False, progress=False, quiet=True
    )


def test_feedthrough_follows_from_the_signature():
    assert Lead(2).feedthrough
    assert not blocks.Integrator().feedthrough


def test_our_blocks_run_in_a_plain_bdsim_diagram_again_and_again():
    sim = plain_bdsim()
    bd = sim.blockdiagram()
    ramp, washout, lead = bd.RAMP(T=0, off=100.0, slope=3), blocks.Washout(2, bd=bd), Lead(2)
    bd.connect(ramp, washout, lead)
    bd.compile()
    for _ in range(2):
        out = sim.run(bd, 2, dt=0.1, rtol=1e-10, atol=1e-10, watch=[washout, lead])
        assert_allclose(out.y[:, 0], 1.5 * (1 - np.exp(-2 * out.t)), atol=1e-7)
        assert_allclose(out.y[:, 1], 2 * (3 + 97 * np.exp(-out.t)), atol=1e-6)


def test_matrix_state_and_several_outputs():
    class Spin(blocks.Dynamic):
        inputs, outputs = (), ("frame", "trace")

        def derivative(self, t, x):
            return np.array([[0, -1], [1, 0]]) @ x

        def compute(self, t, x):
            return x, np.trace(x)

    diagram = diagrams.Diagram()
    diagram.add("spin", Spin(np.eye(2)))
    result = diagrams.simulate(diagram, 3, engine="compiled")
    assert_allclose(result["spin"][:, 1, 0], np.sin(result.t), atol=1e-8)
    assert_allclose(result["spin.trace"], 2 * np.cos(result.t), atol=1e-8)


def test_a_missing_equation_is_named():
    class Empty(blocks.Dynamic):
        pass

    with pytest.raises(TypeError, match=r"def derivative\(self, t, x, u\)"):
        Empty()


def test_an_input_of_the_wrong_size_names_its_port():
    with pytest.raises(ValueError, match="'psi' must be a vector of 2, not a vector of 3"):
        evaluate(blocks.Demodulator([20, 30], 0.1), [1, 2, 3])


def test_a_start_that_would_change_an_output_needs_feedthrough():
    class Follower(blocks.Dynamic):
        def initial(self, u):
            return u

        def derivative(self, t, x, u):
            return u - x

    diagram = diagrams.Diagram()
    diagram.connect(diagram.CONSTANT(3.0), diagram.add("follower", Follower()))
    with pytest.raises(TypeError, match="'follower'.*add the inputs"):
        diagrams.simulate(diagram, 1)
