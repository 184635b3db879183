"""Resets, gains that vary in time, detuning and long periods are judged rightly, or called unjudged."""

import bdsim
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bdseek import blocks, diagrams
from bdseek.diagrams import check, insert, predicted_rates, swap


def classic():
    plant = blocks.QuadraticMap([[0.3, 0.1], [0.1, 0.45]], [2, 4])
    return diagrams.classic(
        plant, theta0=[0, 0], omega=[50, 70], amplitude=0.1, gain=0.5, washout=3, lowpass=5
    )


class Momentum(blocks.Dynamic):
    """Nesterov's damping 3 / τ, with the timer τ as its last state."""

    inputs, outputs = ["G"], ["rate", "guard"]

    def derivative(self, t, x, gradient):
        return np.append(-3 / x[2] * x[:2] - gradient, 1.0)

    def compute(self, t, x):
        return x[:2], x[2] - 6


class Damped(blocks.Dynamic):
    def derivative(self, t, x, gradient):
        return -3 / (1 + t % 5) * x - gradient


class Fading(blocks.Dynamic):
    inputs = ()

    def derivative(self, t, x):
        return -0.1 * x


def restarted_by_an_event():
    loop = swap(classic(), "gain", Momentum([0, 0, 1]))
    loop.connect(
        "gain.guard", loop.EVENT("^", lambda block, states: states["gain"].put([0, 1, 2], [0, 0, 1]))
    )
    return loop


def with_gain(schedule):
    class Scheduled(blocks.Static):
        def compute(self, t, gradient):
            return -schedule(t) * gradient

    return swap(classic(), "gain", Scheduled())


def with_gain_from(source):
    scaled = diagrams.Diagram()
    scaled.INPORT(1, name="G")
    scaled.add("source", source)
    scaled.PROD("**", name="product")
    scaled.OUTPORT(1, name="rate")
    scaled.chain("G", "product.0", "rate")
    scaled.connect("source", "product.1")
    return swap(classic(), "gain", scaled)


VARYING = {
    "event": restarted_by_an_event,
    "timer": lambda: swap(classic(), "gain", Momentum([0, 0, 1])),
    "periodic_damping": lambda: swap(classic(), "gain", Damped([0, 0])),
    "growing": lambda: with_gain(lambda t: t / 10 - 0.1),
    "late_pulse": lambda: with_gain(lambda t: np.where((t > 5000) & (t < 5001), -50.0, 0.5)),
    "untraceable": lambda: with_gain(lambda t: 0.5 if t % 40 < 30 else -2),
    "step": lambda: with_gain_from(bdsim.blocks.Step(T=5, off=0.5, on=-0.5)),
    "fading_state": lambda: with_gain_from(Fading(-0.5)),
    "angle_off_by_1%": lambda: swap(classic(), "source", DetunedSource()),
}


class DetunedSource(blocks.SinusoidalSource):
    def __init__(self):
        super().__init__([50, 70])

    def compute(self, t):
        return super().compute(1.01 * t)


@pytest.mark.parametrize("name", VARYING)
def test_a_loop_that_differs_from_period_to_period_is_unjudged(name):
    loop = VARYING[name]()
    assert [(finding.kind, finding.spoils) for finding in check(loop)] == [("unjudged", False)]
    with pytest.raises(ValueError, match="no fixed orbit or rates, because block"):
        predicted_rates(loop)


def test_a_gain_that_repeats_with_the_probes_or_comes_from_a_constant_is_judged():
    steady = predicted_rates(classic())
    assert predicted_rates(with_gain_from(bdsim.blocks.Constant(-0.5))) == pytest.approx(steady, rel=1e-3)
    rippling = with_gain(lambda t: 0.5 + 0.01 * np.sign(np.sin(10 * t)))
    assert predicted_rates(rippling) == pytest.approx(steady, rel=0.02)


def two_oscillators(probe, reference):
    loop = diagrams.Diagram()
    loop.add("plant", blocks.QuadraticMap(2 * np.eye(len(probe)), 1))
    loop.add("washout", blocks.Washout(1.0))
    loop.add("source", blocks.SinusoidalSource(probe))
    loop.add("reference", blocks.SinusoidalSource(reference))
    loop.add("probe", blocks.Dither(probe, 0.1))
    loop.add("demodulator", blocks.GradientEstimator(reference, 0.1))
    loop.add("gain", blocks.Descent(0.1))
    loop.add("estimate", blocks.Integrator([0.0] * len(probe)))
    loop.SUM("++", name="sum")
    loop.chain("source", "probe", "sum.0", "plant", "washout", "demodulator.J", "gain", "estimate", "sum.1")
    loop.connect("reference", "demodulator.angle")
    return loop


@pytest.mark.parametrize(("probe", "reference"), [([20], [20.2]), ([20], [20.0001]), ([20, 31], [20, 27])])
def test_a_demodulator_off_its_probe_is_found(probe, reference):
    loop = two_oscillators(probe, reference)
    (finding,) = check(loop)
    assert (finding.kind, finding.spoils) == ("detuned", True)
    assert f"demodulates at {reference[-1]} rad/s" in finding.message
    with pytest.raises(ValueError, match="off the probes' tone"):
        predicted_rates(loop)


@pytest.mark.parametrize("tones", [[20], [20, 10 * np.pi]])
def test_a_second_oscillator_in_tune_is_sound(tones):
    loop = two_oscillators(tones, tones)
    assert check(loop) == []
    assert predicted_rates(loop) == pytest.approx([0.2] * len(tones), rel=0.02)


def test_a_lagging_reference_is_followed_through_its_filter():
    """A reference that lags by φ, at cos φ of its size, leaves cos² φ of the rate."""
    loop = diagrams.Diagram()
    loop.WAVEFORM("sine", freq=10, unit="rad/s", name="wave")
    loop.add("plant", lambda theta: (theta[0] - 1) ** 2)
    loop.PROD("**", name="product")
    loop.INTEGRATOR(x0=0.5, gain=-0.1, name="estimate")
    loop.GAIN(0.1, name="probe")
    loop.SUM("++", name="sum")
    loop.add("lag", blocks.LowPass(10.0))
    loop.chain("plant", "product.0", "estimate", "sum.0", "plant")
    loop.chain("wave", "probe", "sum.1")
    loop.chain("wave", "lag", "product.1")
    assert predicted_rates(loop) == pytest.approx([0.005], rel=0.01)


def exponents_by_hand(hessian, omega, washout):
    """The variational equation of the classical scheme, with a QR step every fortieth of the period."""

    def rate(t, z):
        wave = np.sin(omega * t)
        theta, gain = z[:2] + 0.1 * wave, np.append(-20 * wave, washout)
        slopes = np.outer(gain, np.append(hessian @ theta, -1))
        return np.append(gain * (theta @ hessian @ theta / 2 - z[2]), slopes @ z[3:].reshape(3, 3))

    z, step, logs = np.append([0, 0, 0.0275], np.eye(3)), 2 * np.pi / 40, []
    for k in range(60):
        z = solve_ivp(rate, (k * step, (k + 1) * step), z, method="DOP853", rtol=1e-4).y[:, -1]
        basis, stretch = np.linalg.qr(z[3:].reshape(3, 3))
        z[3:] = basis.ravel()
        logs.append(np.log(np.abs(stretch.diagonal())))
    return np.sort(-np.mean(logs[20:], axis=0) / step)[::-1]


def test_a_fast_mode_shows_although_the_common_period_is_long():
    hessian, omega = np.diag([10.0, 1.0]), np.array([50.0, 73.0])
    plant = blocks.QuadraticMap(hessian)
    loop = diagrams.classic(plant, theta0=[0.01, 0.01], omega=omega, amplitude=0.1, gain=1, washout=2)
    assert predicted_rates(loop) == pytest.approx(exponents_by_hand(hessian, omega, 2)[[0, 2]], rel=0.01)
    backwards = insert(loop, "gain", bdsim.blocks.Gain(np.diag([1, -0.3])))
    assert predicted_rates(backwards) == pytest.approx([10, -0.27], rel=0.05)


def test_an_attribute_that_a_block_happens_to_have_changes_no_verdict():
    class Plain(blocks.Static):
        omega_r, time_constant, amplitude, ripple, sign, bounds, removes_offset = (
            50.0,
            9.0,
            0,
            1,
            -1.0,
            (0, 1),
            True,
        )

        def compute(self, t, u):
            return u

    loop = diagrams.classic(
        blocks.QuadraticMap(2, 3), theta0=0, omega=10, amplitude=0.1, gain=0.05, washout=None
    )
    assert [finding.kind for finding in check(insert(loop, "gain", Plain()))] == ["no_washout"]


def test_a_loop_that_stands_still_is_not_called_sound():
    assert [finding.kind for finding in check(with_gain(lambda t: 0.0))] == ["unjudged"]
