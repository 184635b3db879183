"""The test tools on whatever a user builds, against closed forms and against `simulate`."""

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from support import paper_gradient, paper_map

T = np.linspace(0, 3, 31)


def two_lags():
    return diagrams.series(
        blocks.LowPass(1.0, start=0.0), bdsim.blocks.Gain(3), blocks.LowPass(2.0, start=0.0)
    )


class Sawtooth(blocks.Hybrid):
    def derivative(self, t, x, u):
        return u

    def guard(self, t, x, u):
        return x - 1

    def jump(self, t, x, u):
        return x - 1


@pytest.mark.parametrize("wrap", [lambda chain: chain, diagrams.subsystem])
def test_a_series_or_a_subsystem(wrap):
    unit = wrap(two_lags())
    assert_allclose(testing.drive(unit, T, 1.0), 3 * (1 - np.exp(-T)) ** 2, atol=1e-9)
    assert_allclose(testing.drive(unit, T, theta=0.0, x0=[0, 1]), np.exp(-2 * T), atol=1e-9)
    assert testing.evaluate(unit, 1.0, x={"lowpass2": 5}) == 5
    assert testing.derivative(unit, 1.0, x=[0.5, 1]).tolist() == [0.5, 1]
    assert testing.period_mean(unit, np.pi, lambda t: np.sin(t) ** 2, settle=20) == pytest.approx(1.5)
    testing.check_contract(unit)


def test_a_scheme_is_tested_without_its_plant():
    """Under a constant cost the bounded law only probes."""
    theta = testing.drive(paper_gradient(), T, J=0.0)
    omega = np.array([20, 30])
    assert_allclose(theta, [2.5, 3] + np.sqrt(0.1 / omega) * (1 - np.cos(np.outer(T, omega))), atol=1e-8)


def test_bdsims_pid():
    pid = diagrams.Diagram().PID(P=2, I=3)
    assert_allclose(testing.drive(pid, T, 0.25, 1.0), 0.75 * (2 + 3 * T), atol=1e-8)
    assert testing.evaluate(pid, 0.25, 1.0) == 1.5
    assert testing.frequency_response(pid, 2.0, port=1) == pytest.approx(2 + 3 / 2j, rel=1e-5)
    testing.check_contract(pid)


def test_the_limits_and_the_enable_input_of_an_integrator():
    limited, enabled = bdsim.blocks.Integrator(0, max=1), bdsim.blocks.Integrator(0, enable=True)
    assert_allclose(
        testing.drive(limited, T, lambda t: 1 if t < 2 else -1),
        np.minimum(np.minimum(T, 1), 3 - T),
        atol=1e-7,
    )
    assert_allclose(testing.drive(enabled, T, 1.0, bdsim.blocks.Step(T=1)), np.maximum(T - 1, 0), atol=1e-9)
    assert testing.derivative(limited, 1.0, x=1) == testing.derivative(enabled, 1.0, 0.0) == 0


def test_a_hybrid_block():
    assert testing.guard(Sawtooth(), 2.0, x=0.25) == -0.75
    assert testing.jump(diagrams.series(Sawtooth()), 2.0, x=1.25) == 0.25
    assert_allclose(testing.drive(Sawtooth(), T, 0.7), 0.7 * T % 1, atol=1e-9)
    assert_allclose([event.time for event in testing.record(Sawtooth(), T, 0.7).events], [1 / 0.7, 2 / 0.7])
    testing.check_contract(Sawtooth())


def test_digital_blocks():
    delay = blocks.UnitDelay(0.5, x0=7)
    assert (testing.evaluate(delay, 1.0), testing.update(delay, 1.0)) == (7, 1)
    assert testing.drive(delay, [0, 0.4, 0.5, 1.2], lambda t: t + 1).tolist() == [7, 7, 1, 1.5]
    chain = diagrams.series(blocks.SampleHold(0.5), delay, blocks.UnitDelay(0.5))
    assert testing.update(chain, 1.0).tolist() == [1, 7]
    assert testing.evaluate(diagrams.series(blocks.SampleHold(0.5)), 4.0) == 4
    for unit in (delay, chain):
        testing.check_contract(unit)


@pytest.mark.parametrize(
    "build",
    [
        lambda: blocks.Relay(0.5, -0.5),
        lambda: blocks.RateLimiter(1.0),
        lambda: blocks.Backlash(0.5, resolution=0.01),
        lambda: blocks.DeadTime(0.25),
        lambda: diagrams.series(
            bdsim.blocks.ZOH(diagrams.Diagram().clock(0.2)), Sawtooth(), blocks.SampleHold(0.3)
        ),
    ],
)
def test_drive_agrees_with_simulate(build):
    loop = diagrams.Diagram()
    loop.chain(loop.WAVEFORM("sine", freq=2, unit="rad/s", amplitude=2), loop.add("unit", build()))
    expected = diagrams.simulate(loop, 3, dt=0.1)["unit"]
    assert_allclose(testing.drive(build(), T, lambda t: 2 * np.sin(2 * t)), expected, atol=1e-6)


def test_times_may_start_anywhere():
    class Nesterov(blocks.Dynamic):
        def derivative(self, t, x, u):
            return u - 3 / t * x

    assert_allclose(testing.drive(Nesterov(1.0), T + 1, 0.0), (T + 1) ** -3, atol=1e-9)
    assert_allclose(testing.drive(blocks.Washout(1), T - 5, lambda t: t), 1 - np.exp(-T), atol=1e-9)


def test_a_fault_inside_a_subsystem_is_named():
    class Counter(blocks.Static):
        calls = 0

        def compute(self, t, u):
            self.calls += 1
            return u * self.calls

    with pytest.raises(testing.ContractError, match="block 'counter'.*not repeatable"):
        testing.check_contract(diagrams.series(paper_map(), Counter()))


@pytest.mark.parametrize(
    ("unit", "options", "gain"),
    [
        (two_lags(), {}, lambda s: 6 / (s + 1) / (s + 2)),
        (blocks.LinearSystem(([1], [1, 0.2, 1])), {}, lambda s: 1 / (s * s + 0.2 * s + 1)),
        (blocks.DeadTime(7.0), {}, lambda s: np.exp(-7 * s)),
        (blocks.UnitDelay(0.2), {}, lambda s: np.exp(-0.2 * s) * (1 - np.exp(-0.2 * s)) / (0.2 * s)),
        (blocks.Relay(0.5, -0.5, 1, -1), {}, lambda s: 4 / np.pi * np.exp(-1j * np.arcsin(0.5)) + 0 * s),
        (blocks.LowPass(1.0, n=2), {"amplitude": [0, 2]}, lambda s: np.outer(1 / (s + 1), [0, 1])),
        (lambda u: 100 + u[0] ** 2, {}, lambda s: 0 * s),
    ],
    ids=["series", "resonance", "dead_time", "digital", "describing_function", "vector", "even_function"],
)
def test_a_measured_frequency_response(unit, options, gain):
    omega = np.array([1.0, 9.0])
    assert_allclose(
        testing.frequency_response(unit, omega, **options), gain(1j * omega), rtol=1e-4, atol=1e-7
    )


def test_variants_that_answer_alike():
    ours, theirs = blocks.LowPass(2.0, start=0.0), bdsim.blocks.LTI_SISO([2], [1, 2])
    testing.assert_alike(ours, theirs, 3, np.sin)
    # The gap between 1 − exp(−2t) and 1 − exp(−t) peaks at ¼, when t = ln 2.
    with pytest.raises(
        AssertionError, match=r"signal 'y' differs by 0.25 at t = 0.693 s.*first differs at t = 0.003 s"
    ):
        testing.assert_alike(ours, bdsim.blocks.LTI_SISO([1], [1, 1]), 3, u=1.0)
    loop = paper_gradient()
    testing.assert_alike(loop, diagrams.swap(loop, "integrator", bdsim.blocks.Integrator([2.5, 3])), 1)
    with pytest.raises(AssertionError, match=r"signal 'theta'\[1\] differs"):
        testing.assert_alike(loop, diagrams.tune(loop, "phase", mu=[0.2, 0.21]), 1, signals=["theta"])


def test_a_run_matches_a_stored_one(tmp_path):
    path, run = tmp_path / "stored.npz", testing.record(two_lags(), T, 1.0)
    with pytest.raises(FileNotFoundError, match="result.save"):
        testing.assert_matches(run, path)
    run.save(path)
    testing.assert_matches(testing.record(two_lags(), T, 1.0), path)
    with pytest.raises(
        AssertionError, match=r"signal '\w+' differs by 0.0\d+ at t = 3 s.*first differs at t = 2.1 s"
    ):
        testing.assert_matches(testing.record(two_lags(), T, lambda t: 1 + 0.02 * (t > 2)), path)
    with pytest.raises(AssertionError, match="other times"):
        testing.assert_matches(testing.record(two_lags(), T[::2], 1.0), path)
    with pytest.raises(AssertionError, match="'J' is in the stored run, but not"):
        testing.assert_matches(testing.record(blocks.LowPass(1.0), T, 1.0), path)
    run["J"][5] = np.nan
    with pytest.raises(AssertionError, match="'J' differs by inf at t = 0.5 s"):
        testing.assert_matches(run, path)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: testing.drive(two_lags(), T, 1.0, x0=[1]), ValueError, "x has 1 values"),
        (lambda: testing.evaluate(two_lags(), 1.0, x={"lowpas": 1}), ValueError, "Did you mean 'lowpass'"),
        (lambda: testing.drive(two_lags(), T, blocks.LowPass(1)), TypeError, "no source"),
        (lambda: testing.update(two_lags(), 1.0), TypeError, "use derivative"),
        (lambda: testing.jump(two_lags(), 1.0), TypeError, "Hybrid"),
        (lambda: testing.frequency_response(two_lags(), 0), ValueError, "positive"),
        (lambda: testing.drive(blocks.RiccatiFilter(1.0, 1.0), T, -1.0), ArithmeticError, "diverges"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_delay_too_long_to_measure_is_named_as_the_cause():
    with pytest.raises(ArithmeticError, match="delay of 1000 s"):
        testing.frequency_response(blocks.DeadTime(1000.0), 100.0)
