"""`check_contract` catches each kind of fault, and the other test helpers refuse bad input."""

import math

import bdsim
import numpy as np
import pytest
from bdsim.block import ContinuousBlock, FunctionBlock

from bdseek import blocks
from bdseek.blocks import testing


def function_block(output):
    class Raw(FunctionBlock):
        nin = 1
        nout = 1

        def output(self, t, u, x):
            return output(self, u)

    return Raw()


def stateful_block(output, deriv=lambda u, x: u[0] - x, **options):
    class Raw(ContinuousBlock):
        nin = 1
        nout = 1

        def output(self, t, u, x):
            return output(u, x)

        def deriv(self, t, u, x):
            return deriv(u, x)

    return Raw(x0=[1.0, 2.0], **options)


def doubles_in_place(block, u):
    u[0] *= 2
    return [u[0]]


def counts(block, u):
    block.calls = vars(block).get("calls", 0) + 1
    return [u[0]]


FAULTS = {
    "list of 1": function_block(lambda block, u: [u[0], u[0]]),
    "changes its shape": function_block(lambda block, u: [u[0][u[0] > 1]]),
    "flat array of 2": stateful_block(lambda u, x: [x], lambda u, x: np.zeros(3)),
    "NaN": function_block(lambda block, u: [u[0] * np.nan]),
    "declare feedthrough": stateful_block(lambda u, x: [x + u[0]]),
    "in place": function_block(doubles_in_place),
    "different answers": function_block(lambda block, u: [u[0] + np.random.rand()]),
    "hidden state": function_block(counts),
    "cannot be traced": function_block(lambda block, u: [math.sin(u[0][0])]),
    "differs from the numeric": function_block(lambda block, u: [u[0] if u[0].dtype == float else 2 * u[0]]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_caught(message):
    with pytest.raises(testing.ContractError, match=message):
        testing.check_contract(FAULTS[message], [1.0, 2.0])


def test_the_mended_blocks_pass():
    assert (
        testing.check_contract(stateful_block(lambda u, x: [x + u[0]], feedthrough=True), [1.0, 2.0]) is None
    )
    assert testing.check_contract(FAULTS["cannot be traced"], [1.0, 2.0], traceable=False) is None
    assert testing.check_contract(bdsim.blocks.Clip(-1, 1), 0.5) is None


def test_period_mean_waits_for_a_filter_to_settle():
    lag = bdsim.blocks.LTI_SISO(3, [1, 1])
    mean = testing.period_mean(lag, 2 * np.pi, lambda t: 1 + np.sin(t), settle=30, samples=64)
    assert mean == pytest.approx(3, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: testing.evaluate(blocks.PhaseModulator(1), [1], cost=2), r"inputs \(angle, J\)"),
        (lambda: testing.evaluate(blocks.Integrator([0, 0]), [1, 1], x=[1]), "x has 1 values"),
        (lambda: testing.drive(blocks.Washout(1), [1, 0], 0), "rising"),
        (lambda: testing.derivative(blocks.Demodulator(1, 1), 0), "no continuous state"),
        (lambda: testing.evaluate(blocks.Washout, 0), "not a block"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
