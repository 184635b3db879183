"""The averaged system against the averages that are known on paper, and against the true loop."""

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import iv

from bdseek import blocks, diagrams
from bdseek.diagrams import average, insert, stability_map, swap
from bdseek.diagrams.analysis.periodic.period_map import PeriodMap
from bdseek.diagrams.cli import paper
from support import GAMMA0, HESSIAN, OPTIMUM, paper_gradient, paper_map, paper_newton, solve

START, FAST = np.array([2.5, 3.0]), [2000, 3000]


def classic(plant=None, **changes):
    settings = {"theta0": 0.0, "omega": 50, "amplitude": 0.1, "gain": 0.1, "washout": 1.0}
    return diagrams.classic(plant or blocks.QuadraticMap(2, 1), **settings | changes)


def newton_on_paper(t, state):
    error, gamma = state[:2] - OPTIMUM, state[2:].reshape(2, 2)
    return np.append(
        -0.1 * (gamma @ [0.2, 0.2]) / 2 * (HESSIAN @ error), 0.1 * (gamma - gamma @ HESSIAN @ gamma)
    )


@pytest.fixture(scope="module")
def fast_newton():
    return average(paper_newton(omega=FAST))


def test_the_papers_gradient_scheme():
    slow = average(paper_gradient())
    matrix = -0.1 * 0.2 / 2 * HESSIAN
    assert_allclose(slow.field(START), matrix @ (START - OPTIMUM), rtol=0.01)
    rest = slow.equilibrium()
    assert_allclose(rest.jacobian, matrix, atol=1e-4)
    assert_allclose(rest.rates, [0.05, 0.025], rtol=2e-3)
    assert_allclose([rest.theta, rest.ripple], [OPTIMUM, np.sqrt(0.1 / np.array([20, 30]))], atol=1e-3)
    run = slow.simulate(100)
    exact = [OPTIMUM + expm(matrix * t) @ (run["theta"][0] - OPTIMUM) for t in run.t[::100]]
    assert_allclose(run["theta"][::100], exact, atol=1e-3)


def test_the_papers_newton_scheme(fast_newton):
    rates = fast_newton.field({"theta": START, "riccati": GAMMA0})
    expected = newton_on_paper(0, np.append(START, GAMMA0))
    assert_allclose(np.append(rates["theta"], rates["riccati"]), expected, rtol=0.005)
    rest = fast_newton.equilibrium()
    assert_allclose(rest["gamma"], np.linalg.inv(HESSIAN), rtol=1e-4)
    assert rest.states[:3] == ["integrator[0]", "integrator[1]", "washout"]
    assert_allclose(np.sort(-np.linalg.eigvals(rest.jacobian).real), [0.0056, 0.01, *[0.1] * 4, 1], rtol=1e-3)
    # Far from the optimum the washout lags behind the falling cost, which the average on paper leaves out.
    run = fast_newton.simulate(600, dt=60, theta0=[2.1, 3.8])
    exact = solve(newton_on_paper, np.append(run["theta"][0], run["gamma"][0]), run.t)
    assert_allclose(run["theta"], exact[:, :2], atol=2e-3)
    assert_allclose(run["gamma"].reshape(-1, 4), exact[:, 2:], atol=2e-3)


def test_the_papers_example_as_an_independent_integration_gives_it():
    run = average(paper_newton()).simulate(600, dt=10)
    errors = np.linalg.norm(run["theta"][[1, 6, 30, 60]] - OPTIMUM, axis=1)
    assert_allclose(errors, [1.087, 0.882, 0.236, 0.045], atol=6e-4)


def test_the_work_does_not_grow_with_omega(fast_newton, monkeypatch):
    slow, periods, run = average(paper_newton()), [], PeriodMap.__call__
    monkeypatch.setattr(PeriodMap, "__call__", lambda *a, **k: periods.append(a[0]) or run(*a, **k))
    for system in (slow, fast_newton):
        system.simulate(600, signals="theta")
    assert len(periods) < 2 * 955  # the true loop goes through 955, and 95,493
    assert periods.count(periods[-1]) < 1.5 * periods.count(periods[0])


def test_the_classical_scheme_and_the_bias_of_its_probe():
    """For J = exp θ − θ the first harmonic is a Bessel function: θ′ = −k (2 I₁(a) exp θ / a − 1)."""
    slow = average(classic(lambda theta: np.exp(theta[0]) - theta[0], amplitude=0.5, omega=500, theta0=1.0))
    harmonic = 2 * iv(1, 0.5) / 0.5
    for theta in (-1.0, 1.0):
        assert_allclose(slow.field(theta), -0.1 * (harmonic * np.exp(theta) - 1), rtol=1e-3)
    rest = slow.equilibrium()
    assert_allclose([rest.bias, rest.rates], [[-np.log(harmonic)], [0.1]], rtol=2e-3)
    run = slow.simulate(40, dt=1)
    exact = -np.log(harmonic + (np.exp(-1) - harmonic) * np.exp(-0.1 * run.t))
    assert_allclose(run["theta"][:, 0], exact, atol=2e-3)


def test_the_errors_fall_with_omega_at_the_orders_of_the_theory():
    """θ ripples by √(α/ω) about its average, whose rates are those on paper but for a term in 1/ω."""
    systems = [average(paper_gradient(omega=[2 * w, 3 * w])) for w in (10, 160)]
    gaps = [system.gap(4) for system in systems]
    assert gaps[0].total / gaps[1].total == pytest.approx(4, rel=0.1)
    assert max(gap.mean for gap in gaps) < 1e-3
    errors = [np.abs(system.field(START) + 0.01 * HESSIAN @ (START - OPTIMUM)).max() for system in systems]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


class Restarted(blocks.Hybrid):
    """Momentum v with Nesterov's damping 3 / τ. Both start again when the timer τ reaches 6."""

    def derivative(self, t, x, gradient):
        return np.append(-3 / x[1] * x[0] - 0.2 * gradient, 1.0)

    def guard(self, t, x, gradient):
        return x[1] - 6

    def jump(self, t, x, gradient):
        return [0.0, 1.0]

    def compute(self, t, x):
        return x[:1]


class Scheduled(blocks.Static):
    def compute(self, t, gradient):
        return -np.where((t > 10) & (t < 10.5), 1.0, 0.1 + 0.05 * np.sin(0.3 * t)) * gradient


def own_probe():
    loop = diagrams.Diagram()
    loop.add(
        "machine",
        blocks.TimeVaryingMap(lambda t, x: -np.sin(60 * t) * (x[0] + 0.1 * np.sin(60 * t) - 1) ** 2),
    )
    loop.add("estimate", blocks.Integrator(0.0))
    loop.chain("machine", "estimate", "machine")
    loop.label("theta", "estimate")
    return loop


LOOPS = {
    "dynamic_plant": lambda: classic(diagrams.series(blocks.LowPass(80), blocks.QuadraticMap(2, 1))),
    "swapped_filter": lambda: swap(paper_newton(), "riccati", blocks.SafeRiccatiFilter(GAMMA0, 0.1)),
    "reset": lambda: swap(classic(omega=200), "gain", Restarted([0, 1])),
    "schedule": lambda: swap(classic(omega=200), "gain", Scheduled()),
    "hold": lambda: paper_gradient(omega=[200, 300], hold=(5, 7)),
    "moving_optimum": lambda: classic(blocks.TimeVaryingMap(lambda t, x: (x[0] - np.sin(0.2 * t)) ** 2)),
    "digital_sensor": lambda: insert(classic(omega=10 * np.pi), "plant", blocks.SampleHold(0.02)),
    "backlash": lambda: classic(diagrams.series(blocks.Backlash(0.05), blocks.QuadraticMap(2, 1)), omega=10),
    "rate_limit": lambda: classic(
        diagrams.series(blocks.RateLimiter(0.9), blocks.QuadraticMap(2, 1)), omega=10
    ),
    "bounds": lambda: classic(bounds=(-1, 0.6), omega=20),
    "long_period": lambda: classic(paper_map(), theta0=START, omega=[50, 73]),
    "incommensurate": lambda: classic(paper_map(), theta0=START, omega=[50, 50 * np.sqrt(2)], gain=0.02),
    "undeclared_probe": own_probe,
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_average_is_the_mean_of_the_true_run(name):
    assert average(LOOPS[name]()).gap(2 if name in ("backlash", "rate_limit") else 15).mean < 2e-3


def test_resets_follow_the_averaged_hybrid_system_without_every_period():
    """Between resets θ″ + 3 θ′ / τ + 0.4 (θ − 1) = 0, whose solution shrinks by the same factor each time."""
    run = average(swap(classic(omega=5000), "gain", Restarted([0, 1]))).simulate(20, dt=5)
    factor = solve(lambda t, x: [x[1], -3 / (1 + t) * x[1] - 0.4 * x[0]], [1, 0], [5])[0, 0]
    assert_allclose(1 - run["theta"][:, 0], factor ** np.arange(5), atol=1e-3)


def test_noise_counts_as_zero_and_a_hum_is_averaged_out():
    noisy = insert(insert(classic(), "plant", blocks.Noise(1.0)), "plant", blocks.Disturbance(0.02, 125))
    assert_allclose(
        average(noisy).simulate(10)["J"][100:], average(classic()).simulate(10)["J"][100:], atol=2e-3
    )


def test_a_run_plots_over_the_true_one(fast_newton):
    run = fast_newton.simulate(5, theta0=[1, 5])
    assert_allclose(run["theta"][0], [1, 5], atol=0.01)
    assert np.array_equal(run.averaged("theta"), run["theta"])
    figure = diagrams.plot({"true": diagrams.simulate(paper_newton(), 5), "averaged": run})
    assert "averaged" in [text.get_text() for text in figure.legends[0].get_texts()]


def two_wells():
    return classic(lambda theta: (theta[0] ** 2 - 1) ** 2, theta0=0.5, amplitude=0.05, gain=0.02)


def test_an_unstable_equilibrium_divides_the_starts_that_converge():
    slow = average(two_wells())
    ridge = slow.equilibrium(near=0.1)
    assert not ridge.is_stable
    assert_allclose([ridge.theta, ridge.rates], [[0], [-0.08]], atol=1e-3)
    table = slow.basin([-1.5, -0.1, 0.1, 1.5])
    assert table["converges"].tolist() == [False, False, True, True]
    assert_allclose(table["distance"], [2, 2, 0, 0], atol=0.01)
    (curve,) = [line for line in slow.portrait((-1.5, 1.5)).axes[0].lines if len(line.get_xdata()) > 2]
    theta, rate = curve.get_data()
    assert_allclose(rate, -0.08 * theta * (theta**2 - 1), atol=2e-3)


def test_a_portrait_of_two_parameters(tmp_path):
    figure = average(paper_gradient()).portrait(
        (1, 3), (3, 5), starts=[START], width=3.5, path=tmp_path / "a.pdf"
    )
    (arrows,), (way, rest) = figure.axes[0].collections, figure.axes[0].lines
    downhill = -(arrows.get_offsets() - OPTIMUM) @ HESSIAN
    is_clear = np.linalg.norm(downhill, axis=1) > 0.1
    turn = np.angle((arrows.U + 1j * arrows.V)[is_clear] / (downhill @ [1, 1j])[is_clear])
    assert np.abs(turn).max() < 0.02
    assert_allclose([way.get_xydata()[-1], rest.get_xydata()[0]], [OPTIMUM, OPTIMUM], atol=1e-3)
    assert figure.get_figwidth() == 3.5 and (tmp_path / "a.pdf").exists()


def test_a_start_that_diverges_is_a_row_with_its_reason():
    slow = average(classic(lambda theta: theta[0] ** 2 - theta[0] ** 4 / 8, theta0=0.5))
    table = slow.basin([1, 3], duration=40)
    assert table["converges"].tolist() == [True, False] and "diverg" in table[1]["reason"]
    with pytest.raises(diagrams.SimulationError, match="diverg") as caught:
        slow.simulate(40, theta0=2.1)
    assert 0 < caught.value.result.t[-1] <= caught.value.time < 10


def test_the_map_of_stable_settings():
    """The gradient changes sign where the undeclared delay passes a quarter of the probe's period."""

    def build(omega, delay):
        return insert(
            classic(omega=omega, gain=0.01, washout=None), "plant", blocks.Delay(delay, bandwidth=40)
        )

    table = stability_map(build, {"omega": [10, 20], "delay": [0.05, 0.1]})
    assert table["stable"].tolist() == [1, 1, 1, 0]
    assert_allclose(table["rate"], 0.02 * np.cos(table["omega"] * table["delay"]), rtol=0.02)
    assert len(table.plot("stable").axes[0].images) == 1


@pytest.mark.parametrize(
    "build",
    [lambda: classic(omega=3, gain=0.4, washout=0.3), lambda: paper_newton(omega=[2, 3], washout=0.1)],
)
def test_probes_that_are_too_slow_get_a_warning(build):
    with pytest.warns(UserWarning, match="too slow for averaging to hold"):
        average(build())


def with_event():
    loop = classic()
    loop.connect("plant", loop.EVENT("^", print))
    return loop


def without_probe():
    loop = diagrams.Diagram()
    loop.chain(loop.add("x", blocks.Integrator(1.0)), loop.add("gain", bdsim.blocks.Gain(-1)), "x")
    return loop


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: average(classic(probe="stochastic")), "probes at random"),
        (
            lambda: average(diagrams.adaptive_newton(paper_map(), theta0=START, max_rate=1, dt=0.1)),
            "at random",
        ),
        (lambda: average(classic(lambda theta: theta[0] + np.random.normal())), "different answers"),
        (lambda: average(diagrams.gradient(None, theta0=0, alpha=0.1, mu=1)), "no plant"),
        (lambda: average(with_event()), "EVENT.*Hybrid"),
        (lambda: average(without_probe()), "no periodic probe"),
        (lambda: average(LOOPS["reset"]()).equilibrium(), "'gain' can make a state jump"),
        (lambda: average(LOOPS["schedule"]()).basin([0], duration=1), "pass target="),
        (lambda: average(classic()).field([1, 2]), "point"),
        (lambda: average(classic()).field({"theta": 1, "wash": 0}), "Did you mean 'washout'"),
        (lambda: average(classic()).portrait((1, 0)), "low < high"),
    ],
)
def test_what_has_no_average_is_refused_with_the_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_papers_theorems():
    """The orbit reaches as far as the ripple √(α/ω). The first entry of H⁻¹μ goes as 1 − 2ε on the second map."""
    assert paper.neighbourhood(paper.NEWTON, faster=4, alpha=0.05) == pytest.approx(
        np.sqrt(0.05 / 80), rel=0.01
    )
    star = np.array([[0.0, 1, 1], [1, 0, 0], [1, 0, 0]])
    assert paper.critical_coupling(np.array([10.0, 5, 5]), star, 0.7) == pytest.approx(0.5, abs=0.01)


def test_a_slow_tone_stays_when_the_fast_ones_of_its_block_are_averaged_out():
    hum = blocks.Disturbance([0.02, 0.001, 0.001], [0.3, 127.13, 171.71])
    run = average(insert(classic(), "plant", hum, name="hum")).simulate(10)
    assert_allclose((run["hum"] - run["plant"])[100:], 0.02 * np.sin(0.3 * run.t[100:]), atol=1e-4)
