"""Predicted rates against the averaged equations worked by hand, and against the decay of simulated runs."""

import bdsim
import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.blocks.plants.maps import RealPlant
from bdseek.diagrams import insert, predicted_rates, swap
from bdseek.diagrams.analysis.closed_forms import averaged_rates
from bdseek.diagrams.analysis.feedback.recognition import find_loops
from bdseek.diagrams.wiring.model import Model
from support import GAMMA0, HESSIAN, OPTIMUM, paper_cost, paper_gradient, paper_map, paper_newton

GRADIENT_RATES, NEWTON_RATES = np.array([0.05, 0.025]), np.array([0.01, 0.0056])
COUPLED_MAPS = [np.array([[100.0, 30], [30, 20]]), np.array([[10.0, 4, 4], [4, 5, 0], [4, 0, 5]])]


def rotated(n, condition=3):
    axes = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    return axes * np.geomspace(1, condition, n) @ axes.T


def eigenvalues(matrix):
    return np.sort(np.linalg.eigvals(matrix).real)[::-1]


def newton_rates(hessian):
    return eigenvalues(np.diag(0.01 * np.linalg.inv(hessian).sum(axis=1)) @ hessian)


def newton_on(plant, n, **changes):
    settings = {"theta0": np.full(n, 1.05), "alpha": 0.1, "mu": 0.2, "gamma0": 0.01, "washout": 1.0}
    return diagrams.newton(plant, **settings | changes)


def classic(plant=None, **changes):
    """By default its rate is gain × curvature = 0.1, of which the washout takes 1%."""
    settings = {"theta0": 0.5, "omega": 10, "amplitude": 0.1, "gain": 0.05, "washout": 1, "goal": "max"}
    return diagrams.classic(plant or blocks.QuadraticMap(-2, 1), **settings | changes)


def full_newton(plant, **changes):
    return diagrams.full_newton(plant, **{"theta0": [2.5, 3], "max_rate": 1.5, "rate": 0.01} | changes)


def measured_rate(diagram, duration):
    """The decay of θ's motion late in a run, which needs no knowledge of where it ends."""
    result = diagrams.simulate(diagram, duration, signals=["theta"])
    points = result.averaged("theta")[result.t.searchsorted(duration * np.array([0.5, 0.7, 0.9]))]
    first, second = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.log(first / second) / (0.2 * duration)


def test_the_papers_example():
    assert predicted_rates(paper_newton()) == pytest.approx(NEWTON_RATES, rel=0.005)
    assert predicted_rates(paper_gradient()) == pytest.approx(GRADIENT_RATES, rel=0.005)


@pytest.mark.parametrize("hessian", COUPLED_MAPS)
def test_coupled_maps_have_a_mode_that_grows(hessian):
    rates = predicted_rates(newton_on(blocks.QuadraticMap(hessian, 1), len(hessian)))
    assert rates[-1] < 0 < rates[-2]
    assert rates == pytest.approx(newton_rates(hessian), rel=0.05)


@pytest.mark.parametrize("n", [1, 3, 10])
def test_any_number_of_parameters(n):
    plant = blocks.QuadraticMap(rotated(n), 1)
    gradient = diagrams.gradient(plant, theta0=np.zeros(n), alpha=0.1, mu=0.2)
    assert predicted_rates(gradient) == pytest.approx(
        0.01 * np.geomspace(3, 1, n) if n > 1 else [0.01], rel=0.01
    )
    assert predicted_rates(newton_on(plant, n)) == pytest.approx(newton_rates(rotated(n)), rel=0.02)


@pytest.mark.parametrize(
    "build",
    [
        lambda: paper_newton(blocks.QuadraticMap(-HESSIAN, OPTIMUM), goal="max", gamma0=-GAMMA0),
        lambda: paper_newton(paper_map(1e6)),
        lambda: paper_newton(washout=None),
        lambda: paper_newton(omega_r=1e-4),
        lambda: paper_newton(omega=[20, 10 * np.pi]),
        lambda: paper_newton(theta0=OPTIMUM),
        lambda: paper_newton(bounds=(0, 5)),
        lambda: paper_newton(paper_cost),
        lambda: paper_newton(lambda theta: float(paper_cost(theta))),
        lambda: swap(paper_newton(), "riccati", blocks.SafeRiccatiFilter(GAMMA0, 0.1)),
        lambda: insert(paper_newton(), "plant", bdsim.blocks.Gain(3)),
        lambda: insert(paper_newton(), "plant", blocks.Noise(0.01)),
        lambda: insert(paper_newton(delay=0.15), "plant", blocks.Delay(0.15, bandwidth=80)),
    ],
    ids=[
        "maximum",
        "offset",
        "no_washout",
        "slow_filter",
        "incommensurate",
        "at_optimum",
        "bounds",
        "function",
        "untraceable",
        "safe_riccati",
        "scaled",
        "noise",
        "delay",
    ],
)
def test_what_leaves_the_newton_rates_alone(build):
    assert predicted_rates(build()) == pytest.approx(NEWTON_RATES, rel=0.01)


def test_many_incommensurate_probes():
    omega = 20 * np.sqrt([2, 3, 5, 7, 11, 13])
    loop = diagrams.gradient(blocks.QuadraticMap(rotated(6)), theta0=1, omega=omega, alpha=0.1, mu=0.2)
    assert predicted_rates(loop) == pytest.approx(0.01 * np.geomspace(3, 1, 6), rel=0.01)


def test_an_untraceable_map_of_many_parameters_is_called_sparingly():
    hessian, calls = rotated(5), []

    def cost(theta):
        calls.append(None)
        return float(0.5 * (theta - 1) @ hessian @ (theta - 1))

    assert predicted_rates(newton_on(cost, 5)) == pytest.approx(newton_rates(hessian), rel=0.02)
    assert len(calls) < 3000


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: insert(paper_gradient(), "plant", bdsim.blocks.Gain(3)), 3 * GRADIENT_RATES),
        (lambda: insert(paper_gradient(), "integrator", bdsim.blocks.Gain(2)), 4 * GRADIENT_RATES),
        (lambda: paper_gradient(goal="max"), -GRADIENT_RATES[::-1]),
        (lambda: paper_gradient(probe="square"), GRADIENT_RATES),
        (lambda: paper_gradient(pairs=True, omega=20), GRADIENT_RATES),
        (lambda: paper_gradient(hold=(0, 5)), GRADIENT_RATES),
        (lambda: classic(washout=None), [0.1]),
        (lambda: classic(washout=10), [0.05]),
        (lambda: classic(amplitude=blocks.DecayingAmplitude(0.2, 0.05, 0.1)), [0.099]),
        (lambda: insert(classic(), "plant", blocks.Quantiser(0.001)), [0.099]),
        (lambda: insert(classic(), "plant", blocks.Disturbance(0.1, 13)), [0.099]),
        # s (s + cutoff) + 0.1 cutoff = 0: a damped oscillation, and then two real roots of which θ has the slower
        (lambda: classic(washout=None, lowpass=0.1), [0.05]),
        (lambda: classic(washout=None, lowpass=0.45), [0.15]),
        (lambda: insert(classic(washout=None, gain=0.005), "plant", blocks.LowPass(10)), [0.005]),
        (lambda: insert(classic(washout=None, gain=0.005), "plant", blocks.Delay(np.pi / 10)), [-0.01]),
    ],
)
def test_rates_follow_the_wiring(build, expected):
    assert predicted_rates(build()) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_full_newton_has_the_rate_that_was_asked_for(scale):
    plant = blocks.QuadraticMap(scale * COUPLED_MAPS[0], OPTIMUM)
    assert predicted_rates(full_newton(plant, rate=0.02)) == pytest.approx([0.02, 0.02], rel=0.02)


def test_classic_newton_has_the_rates_of_its_gains():
    loop = diagrams.classic_newton(paper_map(), theta0=[2.5, 3], amplitude=0.1, gain=[0.01, 0.02], gamma0=0.1)
    assert predicted_rates(loop) == pytest.approx([0.02, 0.01], rel=0.03)


def test_derivative_seeking_is_linearised_at_the_steepest_point():
    loop = diagrams.derivative_seeking(
        lambda theta: np.tanh(theta[0] - 1), theta0=0.6, omega=100, amplitude=0.1, gain=0.02, goal="max"
    )
    assert predicted_rates(loop) == pytest.approx([0.02 * 2], rel=0.02)  # tanh‴(0) = −2


def bioreactor():
    def dynamics(t, x, dilution):
        growth = 0.55 * x[1]
        return [(growth - dilution) * x[0], -1.5 * growth * x[0] + (2 - x[1]) * dilution]

    plant = blocks.ODEPlant(dynamics, lambda t, x: 1.65 * x[0] * x[1], [0.1, 1])
    return classic(plant, theta0=0.45, omega=0.05, amplitude=0.03, gain=3e-4, washout=0.01)


def sampled_sensor():
    loop = paper_gradient()
    return insert(loop, "plant", bdsim.blocks.ZOH(loop.clock(0.04, "s")))


@pytest.mark.parametrize(
    "build",
    [
        paper_newton,
        lambda: insert(paper_newton(), "plant", blocks.LowPass(100)),
        lambda: insert(paper_gradient(), "integrator", blocks.LinearSystem(([1], [0.03, 1]), n=2)),
        lambda: full_newton(lambda theta: -np.exp(-theta @ theta / 2), theta0=[1.5, 1]),
        lambda: classic(lambda theta: theta[0] - np.exp(theta[0] - 1), amplitude=0.5, theta0=0.9),
        sampled_sensor,
        bioreactor,
    ],
    ids=[
        "paper",
        "slow_sensor",
        "slow_actuator",
        "gaussian_well",
        "skewed_map",
        "sampled_sensor",
        "bioreactor",
    ],
)
def test_the_slowest_rate_is_that_of_a_run(build):
    slowest = predicted_rates(build())[-1]
    assert measured_rate(build(), 7 / slowest) == pytest.approx(slowest, rel=0.1)


def test_the_growth_is_that_of_a_run():
    hessian = COUPLED_MAPS[0]
    start = [1.002, 0.997] - np.sqrt(0.1 / np.array([20, 30]))  # θ starts at the trough of its ripple
    loop = newton_on(blocks.QuadraticMap(hessian, 1), 2, theta0=start, gamma0=np.linalg.inv(hessian))
    with pytest.warns(UserWarning, match="unstable"):
        assert measured_rate(loop, 600) == pytest.approx(predicted_rates(loop)[-1], rel=0.1)


def test_the_extremum_is_the_one_that_the_start_leads_to():
    def two_peaks(theta):
        return np.exp(-(theta[0] ** 2)) + np.exp(-3 * (theta[0] - 5) ** 2)

    def rate(theta0, **options):
        return predicted_rates(classic(two_peaks, theta0=theta0, amplitude=0.02), **options)

    assert rate(1.5) == pytest.approx([0.099], rel=0.01)
    assert rate(4.2) == pytest.approx([0.297], rel=0.01)
    assert rate(1.5, optimum=5) == pytest.approx([0.297], rel=0.01)


def test_a_peak_without_curvature_has_the_rate_that_the_probe_gives_it():
    loop = classic(lambda theta: -((theta[0] - 1) ** 4), gain=1, washout=None)
    assert predicted_rates(loop) == pytest.approx([3 * 0.1**2], rel=0.01)


def test_a_loop_of_bdsims_own_blocks():
    loop = diagrams.Diagram()
    loop.WAVEFORM("sine", freq=10, unit="rad/s", name="wave")
    loop.FUNCTION(lambda theta: (theta - 1) ** 2, name="plant")
    loop.LTI_SISO([1, 0], [1, 1], name="high_pass")
    loop.PROD("**", name="product")
    loop.INTEGRATOR(x0=0.5, gain=-1, name="estimate")
    loop.GAIN(0.1, name="probe")
    loop.SUM("++", name="sum")
    loop.chain("plant", "high_pass", "product.0", "estimate", "sum.0", "plant")
    loop.chain("wave", "probe", "sum.1")
    loop.connect("wave", "product.1")
    assert predicted_rates(loop) == pytest.approx([0.099], rel=0.01)


def test_two_seekers_that_share_a_plant():
    loop = diagrams.Diagram()
    loop.add("plant", paper_map())
    loop.MUX(2, name="both")
    loop.connect("both", "plant")
    for i, omega in enumerate([20, 30]):
        loop.add(f"seeker{i}", diagrams.gradient(None, theta0=3, omega=omega, alpha=0.1, mu=0.2))
        loop.chain("plant", f"seeker{i}", f"both.{i}")
    assert predicted_rates(loop) == pytest.approx(GRADIENT_RATES, rel=0.01)


@pytest.mark.parametrize("hessian", [HESSIAN, rotated(4), *COUPLED_MAPS])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_closed_forms_agree_with_the_trace(hessian, sign):
    n, plant, goal = len(hessian), blocks.QuadraticMap(sign * hessian, 1), "min" if sign > 0 else "max"
    gains = {"alpha": np.linspace(0.05, 0.1, n), "mu": np.linspace(0.1, 0.12, n)}
    for loop in (
        diagrams.gradient(plant, theta0=1.05, goal=goal, **gains),
        newton_on(plant, n, gamma0=0.01 * sign, goal=goal, **gains),
    ):
        (found,) = find_loops(Model(loop))
        assert averaged_rates(found, plant.hessian) == pytest.approx(predicted_rates(loop), rel=0.05)


def test_the_diagram_is_left_as_it_was():
    loop = insert(paper_gradient(omega=[20, 10 * np.pi]), "plant", blocks.Disturbance(0.1, 7))
    before = diagrams.simulate(loop, 1)["theta"]
    predicted_rates(loop)
    assert np.array_equal(diagrams.simulate(loop, 1)["theta"], before)


def decaying_state():
    loop = diagrams.Diagram()
    loop.add("plant", blocks.Integrator(1.0))
    loop.GAIN(-2.0, name="feedback")
    loop.chain("plant", "feedback", "plant")
    return loop


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: swap(paper_newton(), "plant", RealPlant()), {}, "no plant"),
        (decaying_state, {}, "not a seeking loop"),
        (lambda: paper_gradient(lambda theta: theta[0] + theta[1]), {}, "no extremum.*optimum="),
        (lambda: paper_gradient(lambda theta: 1.0), {}, "no extremum"),
        (lambda: classic(lambda theta: np.tanh(theta[0])), {}, "no extremum"),
        (lambda: classic(bounds=(0, 0.7)), {}, "not inside the bounds"),
        (lambda: paper_newton(gamma0=-GAMMA0, goal="max"), {}, "run away"),
        (lambda: paper_gradient(lambda theta: paper_cost(theta) + np.random.normal()), {}, "random"),
        (paper_newton, {"optimum": [1, 2, 3]}, "optimum"),
    ],
)
def test_nothing_to_predict(build, options, message):
    with pytest.raises(ValueError, match=message):
        predicted_rates(build(), **options)
