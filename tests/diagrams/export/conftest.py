"""Every scheme, set up for the paper's map or, with one parameter, for its slice through the optimum."""

import pytest

from bdseek import diagrams
from support import paper_gradient, paper_newton

TWO, ONE = {"theta0": [2.5, 3]}, {"theta0": 2.5}
PROBE = {"amplitude": 0.1, "gain": 0.02}
SCHEMES = {
    "gradient": lambda: paper_gradient(bounds=(0, 5), probe="square", omega=[20, 27]),
    "newton": paper_newton,
    "full_newton": lambda: diagrams.full_newton(None, **TWO, max_rate=1.5, rate=0.05, bounds=(0, 5)),
    "classic": lambda: diagrams.classic(None, **TWO, **PROBE),
    "stochastic": lambda: diagrams.classic(None, **TWO, **PROBE, probe="stochastic"),
    "classic_newton": lambda: diagrams.classic_newton(None, **TWO, **PROBE, gamma0=0.1),
    "derivative_seeking": lambda: diagrams.derivative_seeking(None, **ONE, **PROBE, order=0),
    "scheduled_newton": lambda: diagrams.scheduled_newton(None, **ONE, amplitude=0.1, gain=0.1),
    "proportional_integral": lambda: diagrams.proportional_integral(
        None, **ONE, omega=10, amplitude=0.1, gain=1e-4, integral_time=10
    ),
    "adaptive_newton": lambda: diagrams.adaptive_newton(
        None, theta0={"fan": 2.5, "flow": 3}, max_rate=1.5, dt=0.01, bounds=(0, 5), margins=1
    ),
}


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return SCHEMES[request.param]()
