"""A condition that holds the search does in `simulate` what it does on the machine."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from support import paper_cost, paper_newton


class Night(blocks.Static):
    inputs = ()

    def __init__(self, start, stop):
        self.jump_times = self.span = start, stop
        super().__init__()

    def compute(self, t):
        return np.where((t >= self.span[0]) & (t < self.span[1]), 1.0, 0.0)


def held(scheme, start, stop):
    scheme.add("clock", Night(start, stop))
    scheme.condition("night", "clock", hold=True)
    return scheme


SCHEMES = {
    "newton": paper_newton,
    "classic": lambda: diagrams.classic(paper_cost, theta0=[2.5, 3], amplitude=0.1, gain=0.02, bounds=(0, 5)),
    "stochastic": lambda: diagrams.classic(
        paper_cost, theta0=[2.5, 3], amplitude=0.1, gain=0.02, probe="stochastic"
    ),
    "full_newton": lambda: diagrams.full_newton(paper_cost, theta0=[2.5, 3], max_rate=1.5, rate=0.02),
}


@pytest.mark.parametrize(
    ("scheme", "engine"), [*((scheme, "compiled") for scheme in SCHEMES), ("classic", "bdsim")]
)
def test_the_run_goes_on_as_if_that_time_had_not_passed(scheme, engine):
    plain = diagrams.simulate(SCHEMES[scheme](), 0.6, dt=0.01, tolerance=1e-9)["theta"]
    run = diagrams.simulate(held(SCHEMES[scheme](), 0.3, 0.5), 0.8, dt=0.01, tolerance=1e-9, engine=engine)
    assert_allclose(run["theta"], [*plain[:30], *[plain[30]] * 20, *plain[30:]], atol=1e-6)


def test_a_clocked_scheme_skips_the_readings_that_its_controller_ignores():
    scheme = held(diagrams.adaptive_newton(paper_cost, theta0=[2.5, 3], max_rate=0.5, dt=0.1), 1.05, 2.05)
    controller = diagrams.Controller(scheme, 0.1)
    expected = [
        controller.step(paper_cost(controller.theta), conditions=[10 < k <= 20]) for k in range(1, 31)
    ]
    assert_allclose(diagrams.simulate(scheme, 3.05, dt=0.05)["theta"][3::2], expected, atol=1e-9)


class Panel(blocks.Static):
    inputs, outputs = ["theta", "night"], ["J"]

    def compute(self, t, theta, night):
        return (1 - night) * np.exp(-((theta - 1) ** 2))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_feed_forward_stands_still_and_a_cost_may_have_no_logarithm_meanwhile(start):
    loop = diagrams.Diagram()
    loop.add("plant", Panel())
    loop.add("log", lambda J: np.log(J), side="controller")
    loop.add("seeker", diagrams.classic(None, theta0=0, omega=5, amplitude=0.1, gain=0.02, goal="max"))
    loop.RAMP(T=0, slope=0.1, name="sun")
    loop.SUM("++", name="sum")
    loop.chain("plant", "log", "seeker", "sum.0", "plant.theta")
    loop.connect("sun", "sum.1")
    loop.condition("angle", "sun")
    loop.declare(theta="sum")
    held(loop, start, 2.0).connect("clock", "plant.night")
    run = diagrams.simulate(loop, 3, dt=0.1)
    during = run["theta"][(run.t > start - 0.01) & (run.t < 1.95)]
    assert np.ptp(during) == 0
    assert during[0] == pytest.approx(0.1 * start + 0.1 * np.sin(5 * start), abs=0.05)
    assert run["theta"][-1] == pytest.approx(run["seeker/theta"][-1] + 0.3)
