"""Wiring by name, subsystems, and the errors for bad wiring."""

import copy
import pickle

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from support import GAMMA0, SETTINGS, gradient_by_hand, paper_cost, paper_gradient, paper_map, paper_newton


def parts():
    d = diagrams.Diagram()
    d.add("plant", paper_map())
    d.add("washout", blocks.Washout(1.0))
    d.add("source", blocks.SinusoidalSource([20, 30]))
    d.add("phase", blocks.PhaseModulator(0.2, newton=True))
    d.add("demodulator", blocks.Demodulator([20, 30], 0.1))
    d.add("integrator", d.INTEGRATOR([2.5, 3]))
    d.add("hessian", blocks.HessianEstimator([20, 30], 0.1))
    d.add("riccati", blocks.RiccatiFilter(GAMMA0, 0.1))
    d.chain("source", "phase.angle", "demodulator", "integrator", "plant", "washout", "phase.J")
    d.chain("phase", "hessian.psi", "riccati", "phase.gamma")
    return d


def test_figure_2_by_hand():
    d = parts()
    d.connect("washout", "hessian.J")
    d.label("theta", "integrator")
    assert isinstance(d, bdsim.BlockDiagram)
    assert_allclose(diagrams.simulate(d, 10)["theta"][-1], [2.525487, 3.069496], atol=1e-5)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda d: diagrams.simulate(d, 1), "input hessian.J is not connected"),
        (lambda d: d.compile(), "input hessian.J is not connected"),
        (lambda d: d.connect("plant", "phase.J"), "phase.J is driven twice, by washout.J_h and by plant.J"),
        (lambda d: (d.connect(d["plant"], d["washout"]), d.compile()), "washout.J is driven twice"),
        (
            lambda d: d.connect("source", "hessian.J"),
            "source.angle gives a vector of 2, but hessian.J takes a number",
        ),
        (
            lambda d: (d.connect("integrator", "hessian.J"), d.compile()),
            "integrator.0 gives a vector of 2, but hess",
        ),
        (lambda d: d.connect("washuot", "hessian.J"), "Did you mean 'washout'.*plant, washout, source"),
        (lambda d: d.connect("washout", "hessian.cost"), "'cost'.*psi, J"),
        (lambda d: d.connect("washout", "hessian"), "hessian.psi, hessian.J"),
        (lambda d: d.connect("washout", "source"), "'source' has no input"),
        (lambda d: d.add("plant", paper_map()), "already has"),
        (lambda d: d.add("other", blocks.Washout), "call it"),
        (lambda d: d["nothing"], "Choose from: plant"),
    ],
)
def test_bad_wiring_is_refused(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(parts())


def test_an_algebraic_loop_is_printed_whole_even_through_a_subsystem():
    inner = diagrams.Diagram()
    inner.connect(inner.INPORT(1), inner.GAIN(2, name="gain"))
    inner.connect("gain", inner.OUTPORT(1))
    d = diagrams.Diagram()
    d.add("box", inner)
    d.add("washout", blocks.Washout(1))
    d.chain("box", "washout", "box")
    with pytest.raises(ValueError, match="algebraic loop: box/gain → washout → box/gain"):
        diagrams.simulate(d, 1)


def test_a_size_mismatch_between_bdsim_blocks_names_both_ends():
    d = diagrams.Diagram()
    d.connect(d.CONSTANT([1, 2, 3], name="rates"), d.INTEGRATOR([0, 0], name="state"))
    with pytest.raises(ValueError, match="'state'.*state.0 gets a vector of 3 from rates.0"):
        diagrams.simulate(d, 1)


def two_seekers():
    d = diagrams.Diagram()
    for name, plant in (("a", paper_cost), ("b", lambda theta: 2 * paper_cost(theta))):
        d.add(name, paper_gradient())
        d.add(f"plant {name}", plant)
        d.chain(f"{name}.theta", f"plant {name}", f"{name}.J")
    return d


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_scheme_twice_as_a_subsystem(engine, is_compiled):
    d = two_seekers()
    if is_compiled:
        d.compile()
    result = diagrams.simulate(d, 2, engine=engine)
    assert_allclose(result["a"], gradient_by_hand(paper_cost, result.t, **SETTINGS), atol=1e-5)
    assert_allclose(
        result["b/theta"], gradient_by_hand(paper_cost, result.t, **{**SETTINGS, "mu": 0.4}), atol=1e-5
    )


def test_a_scheme_and_its_subsystem_run_on_bdsims_own_runner():
    sim = bdsim.BDSim(
        sysargs=False, banner=False, toolboxes=False, graphics=False, progress=False, quiet=True
    )
    outer = sim.blockdiagram()
    seeker, plant = diagrams.subsystem(paper_newton(), "seeker"), paper_map(100)
    outer.connect(seeker, plant)
    outer.connect(plant, seeker)
    outer.compile()
    expected = diagrams.simulate(paper_newton(), 1)["theta"][-1]
    for diagram, name in ((paper_newton(), "integrator"), (outer, "seeker/integrator")):
        assert_allclose(sim.run(diagram, 1, rtol=1e-9, atol=1e-9, watch=[name]).y[-1], expected, atol=1e-6)


def test_a_clock_inside_a_subsystem_ticks():
    inner = diagrams.Diagram()
    inner.connect(inner.INPORT(1), inner.ZOH(inner.clock(0.3), name="hold"))
    inner.connect("hold", inner.OUTPORT(1))
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.add("box", inner))
    assert_allclose(diagrams.simulate(d, 1, dt=0.25)["box"], [0, 0, 0.3, 0.6, 0.9])
    d.compile()
    assert len(d.clocklist) == 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_copies_run_and_grow_by_themselves(duplicate):
    original = paper_newton()
    twin = duplicate(original)
    twin.TIME(name="clock")
    assert "clock" not in original.blocknames
    assert np.array_equal(diagrams.simulate(twin, 1)["theta"], diagrams.simulate(original, 1)["theta"])


def test_names_are_kept_as_typed():
    d, names = diagrams.Diagram(), ["$x^{2}$", 'say "a.b"', "温度"]
    for value, name in enumerate(names):
        d.add(name, d.CONSTANT(value))
    assert [diagrams.simulate(d, 1)[name][0] for name in names] == [0, 1, 2]


def test_a_failed_factory_leaves_no_block_behind():
    d = diagrams.Diagram()
    with pytest.raises(ValueError, match="invalid sign"):
        d.SUM("+?")
    assert not d.blocklist


def test_a_signal_may_turn_from_int_to_float():
    d = diagrams.Diagram()
    d.connect(d.RAMP(T=0, off=-1.0), d.CLIP(0, 1, name="clip"))
    assert_allclose(diagrams.simulate(d, 3, dt=0.75, engine="bdsim")["clip"], [0, 0, 0.5, 1, 1])


def test_a_chain_takes_blocks_and_ports_among_its_names():
    d = diagrams.Diagram()
    d.TIME(name="t"), d.GAIN(3, name="y")
    total = d.SUM("++")
    d.chain("t", d.FUNCTION(lambda t: t**2), total[1], "y")
    d.chain("t", total[0])
    assert diagrams.simulate(d, 2)["y"][-1] == pytest.approx(3 * (4 + 2))
