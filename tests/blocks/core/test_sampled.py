"""A user's clocked block, in every place that runs blocks."""

import gc
import weakref

import bdsim
import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing


class Total(blocks.Sampled):
    def update(self, t, x, u):
        return x + u


class Stepper(blocks.Sampled):
    """It mixes the cost, the time and a matrix state, so that any slip of a tick shows."""

    def update(self, t, x, J):
        return x @ np.array([[0.9, 0.1], [-0.1, 0.9]]) + 0.1 * np.sin(J + t)

    def compute(self, t, x):
        return x[0]


def stepper_by_hand(cost, period, ticks):
    x, thetas = np.eye(2), [np.array([1.0, 0.0])]
    for k in range(1, ticks + 1):
        x = x @ np.array([[0.9, 0.1], [-0.1, 0.9]]) + 0.1 * np.sin(cost(x[0]) + k * period)
        thetas.append(x[0])
    return np.array(thetas)


def cost(theta):
    return theta @ theta


def stepper_loop(period):
    loop = diagrams.Diagram()
    loop.add("plant", cost)
    loop.add("seeker", Stepper(np.eye(2), period))
    loop.chain("plant", "seeker", "plant")
    return loop


@pytest.mark.parametrize("engine", ["auto", "bdsim"])
def test_simulate_ticks_at_each_period(engine):
    result = diagrams.simulate(stepper_loop(0.1), 2, dt=0.05, engine=engine)
    assert np.allclose(result["seeker"][1::2], stepper_by_hand(cost, 0.1, 19), atol=1e-12)


@pytest.mark.parametrize("every", [1, 3])
def test_a_controller_ticks_at_the_end_of_a_step(every):
    controller = diagrams.Controller(stepper_loop(0.1 * every), 0.1, outlier_factor=None)
    thetas = [controller.theta] + [controller.step(cost(controller.theta)) for _ in range(10 * every)]
    assert np.allclose(thetas[::every], stepper_by_hand(cost, 0.1 * every, 10), atol=1e-12)


def test_blocks_that_tick_together_read_the_states_from_before_in_a_plain_bdsim_diagram():
    sim = bdsim.BDSim(
        sysargs=False, banner=False, graphics=False, progress=False, quiet=True, toolboxes=False
    )
    plain = sim.blockdiagram()
    first, second = Total(period=0.5, bd=plain), Total(period=0.5)
    plain.add_block(second)
    plain.connect(plain.CONSTANT(1.0), first)
    plain.connect(first, second)
    plain.connect(second, plain.NULL())
    plain.compile()
    out = sim.run(plain, 2.2)
    assert sorted(np.ravel(clock.X).tolist() for clock in (out.clock0, out.clock1)) == [
        [0, 1, 3, 6],
        [1, 2, 3, 4],
    ]


def test_a_clocked_seeker_is_a_subsystem_of_a_plain_bdsim_diagram():
    sim = bdsim.BDSim(
        sysargs=False, banner=False, graphics=False, progress=False, quiet=True, toolboxes=False
    )
    plain, seeker = sim.blockdiagram(), diagrams.subsystem(stepper_loop(0.1))
    plain.add_block(seeker)
    plant = plain.FUNCTION(cost)
    plain.connect(seeker, plant)
    plain.connect(plant, seeker)
    plain.compile()
    assert np.allclose(sim.run(plain, 1.05).clock0.X[:, :2], stepper_by_hand(cost, 0.1, 10)[1:])


def test_a_clocked_block_ticks_inside_a_subsystem_of_bdsims_own():
    sim = bdsim.BDSim(
        sysargs=False, banner=False, graphics=False, progress=False, quiet=True, toolboxes=False
    )
    inner, plain = sim.blockdiagram(), sim.blockdiagram()
    inner.add_block(total := Total(0.0, 0.1))
    inner.connect(inner.INPORT(1), total)
    inner.connect(total, inner.OUTPORT(1))
    plain.connect(plain.CONSTANT(2.0), plain.SUBSYSTEM(inner))
    plain.compile()
    assert sim.run(plain, 0.35).clock0.X.ravel().tolist() == [2, 4, 6]


def test_tune_changes_the_period():
    result = diagrams.simulate(diagrams.tune(stepper_loop(0.1), "seeker", period=0.2), 2, dt=0.1)
    assert np.allclose(result["seeker"][1::2], stepper_by_hand(cost, 0.2, 9), atol=1e-12)


def test_one_block_is_tested_without_a_diagram():
    assert testing.update(Total([1, 2], 0.1), u=[3, 4]).tolist() == [4, 6]
    assert testing.evaluate(Total(5.0, 0.1), u=1.0) == 5
    driven = testing.drive(Total(period=0.1), [0, 0.05, 0.1, 0.3, 0.35], u=lambda t: t)
    assert np.allclose(driven, [0, 0, 0.1, 0.6, 0.6])
    testing.check_contract(Stepper(np.eye(2), 0.1))
    with pytest.raises(TypeError, match="use update"):
        testing.derivative(Total(period=1), 1.0)
    with pytest.raises(TypeError, match="use derivative"):
        testing.update(blocks.Integrator(0.0), 1.0)


def test_mistakes_get_their_remedy():
    class Empty(blocks.Sampled):
        pass

    with pytest.raises(TypeError, match=r"def update\(self, t, x, u\)"):
        Empty(period=1)
    with pytest.raises(TypeError, match="pass period="):
        Total()
    with pytest.raises(ValueError, match="period=-1"):
        Total(period=-1)
    with pytest.raises(ValueError, match="2 values for a state of 1"):
        testing.update(Total(period=1), [1, 2])
    with pytest.raises(ValueError, match="no multiple of dt"):
        diagrams.Controller(stepper_loop(0.25), 0.1)


def test_a_dropped_block_is_freed():
    block = weakref.ref(Total(period=1))
    gc.collect()
    assert block() is None
