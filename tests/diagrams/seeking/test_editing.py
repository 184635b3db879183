"""`swap`, `insert` and `tune`."""

import bdsim
import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lti

from bdseek import blocks, diagrams
from support import GAMMA0, SETTINGS, gradient_by_hand, paper_cost, paper_gradient, paper_map, paper_newton


def theta(diagram, name="theta"):
    return diagrams.simulate(diagram, 2, dt=0.1)[name]


def by_hand(**changes):
    return gradient_by_hand(paper_cost, np.linspace(0, 2, 21), **{**SETTINGS, **changes})


class FixedGamma(blocks.Dynamic):
    def __init__(self):
        super().__init__(GAMMA0)

    def derivative(self, t, gamma, hessian):
        return 0 * gamma


def test_a_swap_keeps_the_signals_and_the_original():
    original = paper_newton(washout=None)
    before, replacement = theta(original), FixedGamma()
    swapped = diagrams.swap(original, "riccati", replacement)
    assert_allclose(theta(swapped), by_hand(mu=GAMMA0 @ [0.2, 0.2]), atol=1e-5)
    assert_array_equal(theta(swapped, "gamma")[-1], GAMMA0)
    assert_array_equal(theta(original), before)
    assert isinstance(original["riccati"], blocks.RiccatiFilter)
    assert replacement.name is None


def test_ports_are_matched_by_name():
    class Reordered(blocks.Static):
        inputs = ("J", "angle")

        def compute(self, t, cost, angle):
            return angle + 0.5 * cost

    assert_allclose(theta(diagrams.swap(paper_gradient(), "phase", Reordered())), by_hand(mu=0.5), atol=1e-5)


def test_a_function_a_diagram_and_a_bdsim_block_can_be_swapped_in():
    original = diagrams.gradient(None, theta0=1, omega=20, alpha=0.1, mu=0.2)
    square = diagrams.Diagram()
    square.connect(square.INPORT(1), square.POW(2, name="square"))
    square.connect("square", square.OUTPORT(1))
    first = diagrams.swap(original, "plant", lambda x: x**2)
    second = diagrams.swap(diagrams.swap(original, "integrator", original.INTEGRATOR(1.0)), "plant", square)
    assert len(original.blocklist) == 5
    for name in ("theta", "theta_rate", "J"):
        assert theta(second, name).shape == theta(first, name).shape
        assert_allclose(theta(second, name), theta(first, name), atol=1e-9)


def test_insert_reaches_every_reader_and_leaves_the_signal_ahead_of_it():
    doubled = diagrams.insert(paper_gradient(), "plant", bdsim.blocks.Gain(2))
    doubled = diagrams.insert(doubled, "gain", bdsim.blocks.Gain(1.5))
    assert_allclose(theta(doubled), by_hand(mu=0.6), atol=1e-5)
    assert_allclose(theta(doubled, "gain2"), 3 * theta(doubled, "J"))
    silent = diagrams.insert(paper_newton(), "washout", bdsim.blocks.Gain(0), name="mute")
    assert not theta(silent, "hessian").any()
    assert_allclose(theta(silent, "phase"), theta(silent, "source"))


def test_tune():
    original = paper_gradient()
    assert_allclose(theta(diagrams.tune(original, "phase", mu=0.7)), by_hand(mu=0.7), atol=1e-5)
    assert_allclose(theta(original), by_hand(), atol=1e-5)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_edits_inside_a_subsystem(is_compiled):
    d = diagrams.Diagram()
    d.add("seeker", paper_gradient())
    d.add("plant", paper_map())
    d.chain("seeker", "plant", "seeker")
    if is_compiled:
        d.compile()
    for edited in (
        diagrams.swap(d, "seeker/phase", blocks.PhaseModulator(0.4)),
        diagrams.tune(d, "seeker/phase", mu=0.4),
        diagrams.insert(d, "seeker/measured", bdsim.blocks.Gain(2)),
        diagrams.swap(d, "seeker", paper_gradient(mu=0.4)),
    ):
        assert_allclose(theta(edited), by_hand(mu=0.4), atol=1e-5)
    assert_allclose(theta(d), by_hand(), atol=1e-5)


def test_edits_of_a_plain_compiled_bdsim_diagram():
    sim = bdsim.BDSim(
        sysargs=False, banner=False, toolboxes=False, graphics=False, progress=False, quiet=True
    )
    bd = sim.blockdiagram()
    state, pid = bd.INTEGRATOR(1.0, name="x"), bd.PID(P=1.0, name="pid")
    bd.connect(state, pid[0])
    bd.connect(bd.CONSTANT(0.0), pid[1])
    bd.connect(pid, state)
    bd.compile()
    t = np.linspace(0, 2, 21)
    assert_allclose(theta(diagrams.tune(bd, "pid", P=3.0), "x"), np.exp(-3 * t), atol=1e-8)
    assert_allclose(theta(diagrams.swap(bd, "pid/P", bdsim.blocks.Gain(2)), "x"), np.exp(-2 * t), atol=1e-8)
    assert sim.run(bd, 2, rtol=1e-9).x[-1, 0] == pytest.approx(np.exp(-2), rel=1e-5)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: diagrams.swap(d, "ricatti", FixedGamma()), "Did you mean 'riccati'"),
        (lambda d: diagrams.swap(d, "phase", blocks.PhaseModulator(1)), r"\(angle, J, gamma\).*\(angle, J\)"),
        (lambda d: diagrams.swap(d, "riccati", blocks.RiccatiFilter(np.eye(3), 1)), "'riccati'.*3×3"),
        (lambda d: diagrams.insert(d, "phase", blocks.Washout(1)), "phase.psi gives a vector of 2"),
        (lambda d: diagrams.insert(d, "plant", blocks.PhaseModulator(1)), "needs one input"),
        (lambda d: diagrams.tune(d, "riccati", omega=1), "Choose from: gamma0, omega_r"),
        (lambda d: diagrams.tune(d, "riccati", omega_r=-1), "positive"),
    ],
)
def test_an_edit_that_does_not_fit_is_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        edit(paper_newton())


def test_a_misfit_is_named_before_the_loop_that_it_would_close():
    with pytest.raises(ValueError, match="riccati.J_h gives a number, but phase.gamma takes a 2×2 matrix"):
        diagrams.swap(paper_newton(), "riccati", blocks.Washout(1.0))


@pytest.mark.parametrize("lag", [control.tf([50], [1, 50]), control.ss(-50, 1, 50, 0), lti([50], [1, 50])])
def test_a_linear_system_is_taken_for_a_block(lag):
    step = diagrams.Diagram()
    step.STEP(0.1, name="step"), step.GAIN(1, name="seen")
    step.chain("step", "seen")
    added = diagrams.Diagram()
    added.STEP(0.1, name="step"), added.add("seen", lag)
    added.chain("step", "seen")
    for diagram in (added, diagrams.insert(step, "step", lag), diagrams.swap(step, "seen", lag)):
        result = diagrams.simulate(diagram, 0.12, tolerance=1e-9)
        assert result["seen"][-1] == pytest.approx(1 - np.exp(-1), rel=1e-5)
    assert isinstance(diagrams.gradient(lag, theta0=0, alpha=1, mu=1)["plant"], blocks.LinearSystem)
