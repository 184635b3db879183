"""`trim` against points of rest that are known in closed form."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import PID, DigitalPID, Relay, StickSlip
from bdseek.diagrams import trim


def driven(plant, value=0.0):
    d = diagrams.Diagram()
    d.CONSTANT(value, name="u")
    d.add("y", plant)
    d.connect("u", "y")
    return d


def tank(root=np.sqrt):
    """At rest, the level is (2 u)²."""
    return blocks.ODEPlant(lambda t, h, u: u - 0.5 * root(h[0]), lambda t, h: h[0], [1.0])


def pendulum():
    return blocks.ODEPlant(lambda t, x, u: [x[1], u[0] - 9 * np.sin(x[0]) - x[1]], lambda t, x: x[0], [0, 0])


def controlled(*laws):
    d = diagrams.Diagram()
    d.CONSTANT(9.0, name="r")
    d.SUM("+-", name="e")
    for place, law in enumerate(laws):
        d.add(f"law{place}", law)
    d.add("y", tank())
    d.chain("r", "e.0", *(f"law{place}" for place in range(len(laws))), "y", "e.1")
    return d


def test_the_states_follow_from_the_input_and_the_input_from_a_target():
    assert trim(driven(tank(), 1.5))["y"] == pytest.approx(9, rel=1e-12)
    point = trim(driven(tank()), free="u", targets={"y": 0.04})
    assert point.inputs == {"u": pytest.approx(0.1, rel=1e-12)}
    assert "input u = 0.1" in repr(point)
    assert trim(driven(tank(math.sqrt), 0.01))["y"] == pytest.approx(4e-4, rel=1e-9)


def test_an_unstable_point_is_found_and_linearized():
    point = trim(driven(pendulum(), 4.5), at={"y": [3, 0]})
    assert_allclose(point.states["y"], [5 * math.pi / 6, 0], atol=1e-12)
    d = driven(pendulum())
    system = diagrams.linearize(d, "u", "y", start=trim(d, free="u", targets={"y": 2}))
    assert_allclose(system.A, [[0, 1], [-9 * math.cos(2), -1]])
    assert not system.notes


@pytest.mark.parametrize("unit", [1e-9, 1, 1e5])
def test_the_unit_of_time_does_not_matter(unit):
    lags = np.poly(-1 / (unit * np.array([1, 3, 10, 30])))
    point = trim(driven(blocks.LinearSystem(([2 * lags[-1]], lags), x0=0)), free="u", targets={"y": 5})
    assert point.inputs["u"] == pytest.approx(2.5, rel=1e-9)


@pytest.mark.parametrize(
    "laws",
    [
        lambda: [PID(5, 1, 0.2, limits=(0, 2))],
        lambda: [PID(5, 1, limits=(0, 2), tracking=math.inf)],
        lambda: [DigitalPID(0.5, 0.1, period=0.5, limits=(0, 2))],
        lambda: [PID(0.2, 0.02), blocks.DeadTime(1.0, start=0)],
    ],
    ids=["anti-windup", "windup", "digital", "late"],
)
def test_a_loop_that_starts_at_its_limit_comes_to_rest_and_stays(laws):
    d = controlled(*laws())
    point = trim(d)
    assert (point["y"], point["law0"]) == pytest.approx((9, 1.5), rel=1e-9)
    # RUN assert_allclose(diagrams.simulate(d, 3, start=point)["y"], 9, rtol=1e-7)


def test_friction_takes_the_mode_that_the_force_calls_for():
    mass = StickSlip(1, 2, 1, viscous=0.5)
    assert trim(driven(mass, 1.5))["y"] == 0
    d = driven(mass, -3)
    d.connect("y", d.INTEGRATOR(7, name="position"))
    with pytest.raises(ValueError, match="no point of rest was found: at best the state of .* moves by"):
        trim(d)
    point = trim(d, moving="position")
    assert (point["y"], point["position"]) == pytest.approx((-4, 7))


def test_what_has_no_rest_is_named():
    with pytest.raises(ValueError, match="'law0' switches again"):
        trim(controlled(Relay(0.1, -0.1, high=2, low=1)))
    with pytest.raises(ValueError, match="no point of rest"):
        trim(driven(pendulum(), 10))
    with pytest.raises(ValueError, match="'u' misses its target by -2"):
        trim(driven(tank(), 1), targets={"u": 3})
    with pytest.raises(ValueError, match="'e' is no CONSTANT"):
        trim(controlled(PID(1)), free="e")
