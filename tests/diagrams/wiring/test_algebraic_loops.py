"""`Solve`, and loops that only look algebraic."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import lambertw

from bdseek import blocks, diagrams
from bdseek.blocks import Solve
from support import solve

ENGINES = ["compiled", "bdsim"]


def implicit(function, guess=0.0):
    """z = function(z, t)."""
    d = diagrams.Diagram()
    d.TIME(name="t")
    d.add("z", Solve(guess))
    d.FUNCTION(function, nin=2, name="f")
    d.connect("t", "f.1")
    d.chain("z", "f.0", "z")
    return d


def diode_current(volts):
    """Through 1 kΩ, in closed form."""
    return 26e-6 * lambertw(1e-9 / 0.026 * np.exp((volts + 1e-9) / 0.026)).real - 1e-12


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda z, t: 1e6 * (t - z), lambda t: t * 1e6 / (1e6 + 1)),
        (lambda i, t: 1e-12 * np.expm1((5 * t - 1e3 * i) / 0.026), lambda t: diode_current(5 * t)),
        (lambda v, t: 5 * t - 1e-9 * np.expm1(v / 0.026), lambda t: 5 * t - 1e3 * diode_current(5 * t)),
        (
            lambda q, t: q + 1e5 * np.rint(4 * t - 2) - q * abs(q),
            lambda t: np.sign(np.rint(4 * t - 2)) * abs(1e5 * np.rint(4 * t - 2)) ** 0.5,
        ),
        (lambda z, t: z + np.arctan(z - 30 * t), lambda t: 30 * t),
        (lambda z, t: 1e-9 * t * np.exp(-1e9 * z), lambda t: 1e-9 * lambertw(t).real),
    ],
    ids=["amplifier", "diode's current", "diode's voltage", "valve", "flat tails", "nanometres"],
)
@pytest.mark.parametrize("engine", ENGINES)
def test_hard_equations_are_solved_from_a_guess_of_zero(function, exact, engine):
    result = diagrams.simulate(implicit(function), 1, dt=0.25, engine=engine)
    assert_allclose(result["z"], exact(result.t), rtol=1e-9, atol=1e-18)


def test_the_guess_picks_the_solution():
    for guess in (-3, 3):
        result = diagrams.simulate(implicit(lambda z, t: z + z * z - 1 - t, guess), 1, dt=0.5)
        assert_allclose(result["z"], np.sign(guess) * np.sqrt(1 + result.t))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_system_with_direct_feedthrough_in_feedback(engine):
    system = control.tf([2, 1], [1, 3])
    d = diagrams.Diagram()
    d.CONSTANT(1, name="r")
    d.SUM("+-", name="e")
    d.add("G", system)
    d.add("y", Solve())
    d.chain("r", "e.0", "G", "y", "e.1")
    result = diagrams.simulate(d, 1, dt=0.25, engine=engine)
    assert_allclose(result["y"], control.step_response(control.feedback(system), result.t).outputs, atol=1e-7)


def test_two_solve_blocks_in_one_loop_drive_a_state():
    d = diagrams.Diagram()
    d.add("x", blocks.Integrator(1.0))
    d.add("a", Solve())
    d.add("b", Solve([0, 0]))
    d.FUNCTION(lambda a, b, x: -x - np.tanh(a) - b[1], nin=3, name="f")
    d.FUNCTION(lambda a, b: np.array([a, b[0] / 2]), nin=2, name="g")
    d.connect("a", "f.0", "g.0", "x")
    d.connect("b", "f.1", "g.1")
    d.connect("x", "f.2")
    d.connect("f", "a")
    d.connect("g", "b")
    result = diagrams.simulate(d, 2, dt=0.5, engine="compiled")
    exact = solve(
        lambda t, x: brentq(lambda a: 1.5 * a + np.tanh(a) + x[0], -2, 2, xtol=1e-14), [1], result.t
    )
    assert_allclose(result["x"], exact, atol=1e-7)


def test_code_that_cannot_be_traced_is_solved_in_python():
    with pytest.warns(UserWarning, match="'f' cannot be traced"):
        result = diagrams.simulate(implicit(lambda z, t: math.sqrt(1 + t - z)), 1, dt=0.5)
    assert_allclose(result["z"], np.sqrt(1.25 + result.t) - 0.5)


@pytest.mark.parametrize("engine", ENGINES)
def test_no_solution_is_an_error_with_the_time_and_the_residual(engine):
    d = implicit(lambda z, t: z * z + np.where(t < 0.5, 0, 1))
    with pytest.raises(diagrams.SimulationError, match="'z' failed at t = 0.5 s.*residual is 0.75") as caught:
        diagrams.simulate(d, 1, dt=0.25, engine=engine)
    assert caught.value.time == pytest.approx(0.5)


def test_a_jump_across_the_solution_is_no_solution():
    with pytest.raises(ValueError, match="no solution"):
        diagrams.simulate(implicit(lambda z, t: np.where(z > 0.5, 0.0, 1.0)), 1)


def test_a_guess_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="gives a vector of 2, but the guess of 'z' is a number"):
        diagrams.simulate(implicit(lambda z, t: z * np.ones(2)), 1)


def test_a_loop_without_solve_is_refused_with_that_remedy():
    d = implicit(lambda z, t: z / 2)
    d.GAIN(0.5, name="k")
    d.connect("k", "k")
    with pytest.raises(ValueError, match=r"algebraic loop: k → k.*blocks\.Solve"):
        diagrams.simulate(d, 1)


def test_a_loop_through_a_digital_block_is_refused_with_its_own_remedy():
    with pytest.raises(ValueError, match="algebraic loop: z → f → hold → z.*put a UnitDelay"):
        diagrams.insert(implicit(lambda z, t: z / 2), "f", blocks.SampleHold(0.1), name="hold")


@pytest.mark.parametrize("engine", ENGINES)
def test_strictly_proper_systems_in_feedback_are_no_algebraic_loop(engine):
    lead, plant = control.tf([2, 1], [1, 3]), control.tf([1], [1, 1])
    d = diagrams.Diagram()
    d.STEP(0, name="r")
    d.SUM("+-", name="e")
    d.add("lead", lead)
    d.add("G", plant)
    d.add("sensor", blocks.LowPass(5))
    d.chain("r", "e.0", "lead", "G", "sensor", "e.1")
    result = diagrams.simulate(d, 2, dt=0.5, engine=engine)
    closed = control.feedback(lead * plant, control.tf([5], [1, 5]))
    assert_allclose(result["G"], control.step_response(closed, result.t).outputs, atol=1e-7)
