"""Where a `LinearSystem` starts."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from bdseek import blocks
from bdseek.blocks import testing

T = np.linspace(0, 1, 5)


def free_chain(random, count):
    springs = random.uniform(0.1, 100, count - 1)
    stretch = np.diff(np.eye(count), axis=0)
    masses = random.uniform(0.5, 5, (count, 1))
    K = stretch.T * springs @ stretch / masses
    A = np.block([[np.zeros((count, count)), np.eye(count)], [-K, -0.1 * K]])
    return control.ss(A, np.eye(2 * count)[:, [count]], np.eye(2 * count)[[0]], 0)


@pytest.mark.parametrize("form", ["as written", "transfer function", "other states"])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_free_masses_start_at_zero(count, form):
    random = np.random.default_rng(count)
    for _ in range(30):
        system = free_chain(random, count)
        if form == "transfer function":
            system = tuple(np.squeeze(p) for p in signal.ss2tf(system.A, system.B, system.C, system.D))
            system = np.trim_zeros(system[0].round(9), "f"), system[1]
        elif form == "other states":
            system = control.similarity_transform(system, random.normal(size=system.A.shape))
        block = blocks.LinearSystem(system)
        assert block.initial is None and not block.x0.any()


def test_free_masses_follow_their_step_response():
    system = free_chain(np.random.default_rng(0), 3)
    step = control.step_response(system, T).outputs
    assert_allclose(testing.drive(blocks.LinearSystem(system), T, 1.0), step, atol=1e-7)


@pytest.mark.parametrize(
    "system",
    [
        signal.butter(8, 1000, analog=True),
        ([1e-12], np.poly([-1e-3] * 4)),
        ([10.0], np.poly([-1e-5, -1e6])),
        (np.eye(80, k=-1) * 2 - np.eye(80), np.eye(80, 1), np.eye(80)[[-1]] / 2.0**79, 0),
    ],
    ids=["fast", "slow", "stiff", "long"],
)
def test_badly_scaled_systems_still_start_settled(system):
    block = blocks.LinearSystem(system, start=3)
    assert block.output(0, [3.0], block.x0)[0] == pytest.approx(3)


@pytest.mark.parametrize(("x0", "first"), [(0, 0.0), ([0.5], 0.5)])
def test_x0_sets_the_first_state(x0, first):
    lag = blocks.LinearSystem((-2, 2, 1, 0), x0=x0)
    assert_allclose(testing.drive(lag, T, 3.0), 3 + (first - 3) * np.exp(-2 * T), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"), [({"x0": [1, 2]}, "2 values.*1 states"), ({"x0": 0, "start": 1}, "leave one out")]
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        blocks.LinearSystem(([1], [1, 1]), **options)
