"""`linearize` against transfer functions and Jacobians worked out by hand."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import PID, DiscreteSystem, SampleHold, Solve, StickSlip
from bdseek.blocks.signals.dead_time import DeadTime
from bdseek.diagrams.analysis.linear.linearization import linearize
from support import HESSIAN, OPTIMUM, paper_newton

pytestmark = pytest.mark.filterwarnings("error")
S = 1j * np.array([0.1, 1.0, 7.0])


def response(system, points):
    a, b, c, d = system.A, system.B, system.C, system.D
    return np.array([c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d for s in points]).squeeze()


def servo(controller=None):
    """The plant 1 / (s² + 3s + 2) in a loop, by default with a gain of 5."""
    loop = diagrams.Diagram()
    loop.CONSTANT(0, name="r")
    loop.SUM("+-", name="e")
    loop.GAIN(5, name="u")
    loop.LTI_SISO([1], [1, 3, 2], name="y")
    loop.chain("r", "e.0")
    loop.chain("e", "u", "y", "e.1")
    return loop if controller is None else diagrams.swap(loop, "u", controller)


def pendulum(sine=np.sin):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(0.0, name="torque")
    diagram.add(
        "arm", blocks.ODEPlant(lambda t, x, u: [x[1], u[0] - 9 * sine(x[0])], lambda t, x: x[0] ** 3, [0, 0])
    )
    diagram.connect("torque", "arm")
    return diagram


def test_the_gang_of_four_and_the_open_loop():
    plant = 1 / (S**2 + 3 * S + 2)
    sensitivity = 1 / (1 + 5 * plant)
    system = linearize(servo(), ["r", "u"], ["y", "u"])
    expected = np.array([[5 * plant, plant], [5 + 0 * S, 1 + 0 * S]]) * sensitivity
    assert_allclose(response(system, S), expected.transpose(2, 0, 1), rtol=1e-13)
    assert (system.dt, system.notes, system.inputs) == (0, (), ("r", "u"))
    assert_allclose(response(linearize(servo(), "u", "u", opened="u"), S), -5 * plant, rtol=1e-13)


def test_the_slopes_are_exact_at_any_point():
    system = linearize(pendulum(), "torque", "arm", at={"arm": [2.0, 0.0]})
    assert_allclose(system.A, [[0, 1], [-9 * math.cos(2), 0]], rtol=1e-15)
    assert_allclose([system.B.ravel(), system.C.ravel()], [[0, 1], [12, 0]], rtol=1e-15)
    assert "not at rest" in system.notes[0]
    assert not linearize(pendulum(), "torque", "arm", at={"arm": [2, 0], "torque": 9 * math.sin(2)}).notes


def test_the_gradient_of_a_plant_inside_a_scheme_goes_by_name():
    seeker = paper_newton(theta0={"fan<b>": 2.5, "flow": 3})
    system = linearize(seeker, "theta", "J", opened="theta")
    assert_allclose(system.D, [HESSIAN @ ([2.5, 3] - OPTIMUM)], rtol=1e-14)
    assert (system.states, system.inputs) == ((), ("theta[fan<b>]", "theta[flow]"))
    assert "theta[fan<b>]" in repr(system)
    assert "fan&lt;b&gt;" in system._repr_html_()


def test_an_input_may_be_the_rate_of_a_state():
    system = linearize(paper_newton(), "theta_rate", "theta", opened="theta_rate")
    assert_allclose(response(system, S), np.eye(2) / S[:, None, None], atol=1e-14)


def test_a_large_plant():
    random = np.random.default_rng(0)
    a, b, c = (
        random.normal(size=(200, 200)) - 30 * np.eye(200),
        random.normal(size=(200, 1)),
        np.ones((1, 200)),
    )
    diagram = diagrams.Diagram()
    diagram.CONSTANT(0.0, name="u")
    diagram.LTI_SS(a, b, c, name="y")
    diagram.connect("u", "y")
    system = linearize(diagram, "u", "y")
    assert_allclose(system.A, a, rtol=1e-15)
    assert "200 × 200" in repr(system)


class Gain(blocks.Sampled):
    def update(self, t, x, error):
        return 5 * error


def test_a_clocked_block_makes_it_discrete():
    system = linearize(servo(Gain(0.0, 0.1)), "r", "y")
    assert system.to_control().dt == system.dt == 0.1
    # The gain reads the output at its tick at once, and the reference that was held until then.
    z = np.exp(0.1 * S)
    plant = 5 * control.c2d(control.tf([1], [1, 3, 2]), 0.1)(z)
    assert_allclose(system.to_control()(z), plant / (1 + plant) / z, rtol=1e-10)
    with pytest.raises(ValueError, match="do not tick together"):
        linearize(diagrams.insert(servo(Gain(0.0, 0.1)), "e", Gain(0.0, 0.1 * math.pi)), "r", "y")


@pytest.mark.parametrize(
    "law", [control.tf([5], [1], 0.1), control.tf([5, -4], [1, -1], 0.1), control.tf([1], [1, -0.5], 0.1)]
)
def test_a_digital_loop_is_the_textbooks(law):
    system = linearize(diagrams.insert(servo(DiscreteSystem(law)), "e", SampleHold(0.1)), "r", "y")
    closed = control.feedback(law * control.c2d(control.tf([1], [1, 3, 2]), 0.1))
    z = np.exp(0.1 * S)
    assert_allclose(system.to_control()(z), closed(z), rtol=1e-10)
    assert_allclose(system.poles, np.sort_complex(closed.poles()), rtol=1e-9)


def test_two_rates_give_the_map_over_their_common_period():
    loop = diagrams.Diagram()
    loop.CONSTANT(0, name="r")
    loop.SUM("+--", name="e")
    loop.INTEGRATOR(0, name="x")
    loop.add("fast", SampleHold(0.2))
    loop.add("slow", SampleHold(0.3, offset=0.1))
    loop.chain("r", "e.0", "x", "fast", "e.1")
    loop.chain("x", "slow", "e.2")

    def period(x, slow, r):
        for k in range(6):
            if k % 2 == 0:
                fast = x
            if k % 3 == 1:
                slow = x
            x = x + 0.1 * (r - fast - slow)
        return x, slow

    system = linearize(loop, "r", "x")
    assert (system.dt, system.states) == (0.6, ("x", "slow.held"))
    assert_allclose(np.hstack([system.A, system.B]), period(*np.eye(3)), atol=1e-14)


def test_the_slopes_pass_through_an_algebraic_loop():
    loop = diagrams.insert(servo(), "u", Solve(), name="z")
    loop = diagrams.swap(loop, "y", control.tf([2, 1], [1, 3]))
    gain = 5 * (2 * S + 1) / (S + 3)
    closed = linearize(loop, ["r", "u"], "y")
    assert_allclose(response(closed, S), (np.array([gain, gain / 5]) / (1 + gain)).T, rtol=1e-13)
    assert_allclose(response(linearize(loop, "u", "u", opened="u"), S), -gain, rtol=1e-13)


def test_a_pid_and_a_sliding_mass_have_the_slopes_of_their_flows():
    loop = diagrams.swap(
        servo(PID(2, 3, 0.5, cutoff=20, limits=(-9, 9))), "y", StickSlip(2, 1, viscous=4, v0=0.1)
    )
    system = linearize(loop, "r", "y")
    gain = (2 + 3 / S + 0.5 * S / (1 + S / 20)) / (2 * S + 4)
    assert_allclose(response(system, S), gain / (1 + gain), rtol=1e-12)
    assert len(system.states) == 3
    assert "until the state of 'y' jumps" in system.notes[-1]


def test_a_dead_time_is_approximated_aloud():
    with pytest.warns(UserWarning, match="'late' is a true delay.* rad/s"):
        system = linearize(diagrams.insert(servo(), "u", DeadTime(0.3), name="late"), "r", "y")
    loop = 5 * np.exp(-0.3 * S) / (S**2 + 3 * S + 2)
    assert_allclose(response(system, S), loop / (1 + loop), rtol=1e-8)


def test_an_untraceable_block_is_differenced_aloud():
    with pytest.warns(UserWarning, match="'arm' cannot be traced.*central differences"):
        system = linearize(pendulum(math.sin), "torque", "arm", at={"arm": [2.0, 0.0]})
    assert_allclose(system.A, [[0, 1], [-9 * math.cos(2), 0]], rtol=1e-8)


def fed_by_a_constant(function, point):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(np.array(point), name="u")
    diagram.FUNCTION(function, name="y")
    diagram.connect("u", "y")
    return linearize(diagram, "u", "y")


def test_an_untraceable_block_that_gets_only_constants():
    with pytest.warns(UserWarning, match="'y' cannot be traced"):
        system = fed_by_a_constant(lambda u: math.exp(u[0]) * u[1], [1.0, 2.0])
    assert_allclose(system.D, [[2 * math.e, math.e]], rtol=1e-8)


def test_slopes_through_large_arrays_and_long_tables():
    weights, point = np.random.default_rng(0).normal(size=(160, 2)), [0.3101, -0.7203]
    knots = np.linspace(-1, 1, 2001)
    system = fed_by_a_constant(
        lambda u: np.sum(np.tanh(weights @ u)) + np.interp(u[0], knots, knots**2), point
    )
    assert_allclose(system.D[0], np.cosh(weights @ point) ** -2 @ weights + [0.310 + 0.311, 0], rtol=1e-10)


def test_points_without_a_slope_are_named():
    with pytest.warns(UserWarning, match="'u' is at a corner"):
        linearize(servo(lambda e: np.maximum(e[0], 0)), "r", "y")
    with pytest.raises(ValueError, match="'u' has no finite slope"):
        linearize(servo(lambda e: np.sqrt(e[0])), "r", "y")
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="'u' has no slopes: it gives different answers"):
        linearize(servo(lambda e: e[0] + random.normal()), "r", "y")


def test_bad_names_list_the_good_ones():
    with pytest.raises((KeyError, ValueError), match="torque"):
        linearize(pendulum(), "tork", "arm")
    with pytest.raises(ValueError, match="has 1 values; give 2"):
        linearize(pendulum(), "torque", "arm", at={"arm": 1})
