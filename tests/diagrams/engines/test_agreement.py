"""The two engines agree with each other on bdsim's blocks, and with bdsim's own runner and closed forms."""

import bdsim
import numpy as np
import pytest
from bdsim.block import ContinuousBlock
from bdsim.crossing import CrossingMixin
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

A, B, C = np.array([[-1.0, 2], [-2, -1]]), np.array([0.0, 1]), np.array([[1.0, 0], [1, 1]])

# Each takes the diagram and a clock. Its inputs are fed from the front of its list: scalars, vectors or matrices.
SCALAR = [
    lambda d, c: d.CONSTANT([1, 2]),
    lambda d, c: d.TIME(),
    lambda d, c: d.STEP(0.5, off=-1, on=2),
    lambda d, c: d.RAMP(0.5, off=1, slope=2),
    lambda d, c: d.PIECEWISE((0, 1), (0.3, -2), (1.1, 4)),
    lambda d, c: d.WAVEFORM("square", freq=1.7, duty=0.3, phase=0.23),
    lambda d, c: d.WAVEFORM("triangle", freq=9, unit="rad/s", amplitude=2, offset=1),
    lambda d, c: d.INTERPOLATE(x=[0, 1, 2], y=[0, 3, 1], time=True),
    lambda d, c: d.INTERPOLATE(x=[-3, 0, 3], y=[0, 3, 1]),
    lambda d, c: d.INTERPOLATE(x=[-3, 0, 1, 3], y=[0, 3, 1, 2], kind="cubic"),
    lambda d, c: d.SUM("+-+"),
    lambda d, c: d.SUM("++", mode="C"),
    lambda d, c: d.PROD("**"),
    lambda d, c: d.GAIN(3),
    lambda d, c: d.POW(2),
    lambda d, c: d.SQRT(),
    lambda d, c: d.SIGN(),
    lambda d, c: d.ABS(),
    lambda d, c: d.CLIP(-1, 1),
    lambda d, c: d.DEADBAND(0.5),
    lambda d, c: d.SWITCH(),
    lambda d, c: d.SWITCH(threshold=0.4),
    lambda d, c: d.FUNCTION(lambda a, b: [a * np.cos(b), a > b], nin=2, nout=2),
    lambda d, c: d.MUX(2),
    lambda d, c: d.INTEGRATOR(1, gain=2),
    lambda d, c: d.INTEGRATOR(0, min=-0.1, max=0.3),
    lambda d, c: d.INTEGRATOR(0.5, enable=True),
    lambda d, c: d.LTI_SISO([1, 2], [1, 3]),
    lambda d, c: d.LTI_SS(A, B, C),
    lambda d, c: d.DERIV(10),
    lambda d, c: d.DERIV2(10),
    lambda d, c: d.PID(1, 2, 0.1, D_pole=10, I_limit=0.2),
    lambda d, c: d.ZOH(c),
    lambda d, c: d.INTEGRATOR_S(c, min=-0.1, max=0.3),
    lambda d, c: d.DERIV_S(c),
    lambda d, c: d.LTI_SISO_S(c, [1, 0], [1, -0.5]),
    lambda d, c: d.LTI_SS_S(c, A / 4, B, C),
    lambda d, c: d.HYSTERESIS_S(c),
    lambda d, c: d.PID_S(c, 1, 2, 0.1),
    lambda d, c: d.ANOISE_S(c, 0.1, seed=1),
    lambda d, c: d.MNOISE_S(c, 0.1, seed=1),
    lambda d, c: d.STATE(["sink"]),
]
VECTOR = [
    lambda d, c: d.DEMUX(2),
    lambda d, c: d.INDEX([1, 0]),
    lambda d, c: d.SLICE1([1]),
    lambda d, c: d.NORM(),
    lambda d, c: d.GAIN(A, premul=True),
    lambda d, c: d.PROD("**"),
    lambda d, c: d.SUM("+-", mode="rc"),
    lambda d, c: d.CLIP(np.array([-1, 0]), 1),
    lambda d, c: d.INTEGRATOR([0, 1]),
    lambda d, c: d.ZOH(c, x0=[0, 0]),
]
MATRIX = [
    lambda d, c: d.TRANSPOSE(),
    lambda d, c: d.FLATTEN(),
    lambda d, c: d.DET(),
    lambda d, c: d.INVERSE(),
    lambda d, c: d.COND(),
    lambda d, c: d.PROD("*/"),
    lambda d, c: d.POW(2, matrix=True),
    lambda d, c: d.SLICE2(rows=[1]),
]


class Wiggle(blocks.Static):
    inputs = ()

    def __init__(self, level, frequency):
        self.level, self.frequency = level, frequency
        super().__init__()

    def compute(self, t):
        return self.level + 2 * np.sin(self.frequency * t + 0.3)


def assert_engines_agree(diagram, duration, atol=1e-6):
    fast, reference = (
        diagrams.simulate(diagram, duration, dt=0.0137, engine=e) for e in ("compiled", "bdsim")
    )
    assert fast.engine == "compiled"
    assert fast.keys() == reference.keys()
    for name in fast:
        assert_allclose(fast[name], reference[name], atol=atol, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("make", "level", "frequency"),
    [(make, 0.0, 4.0) for make in SCALAR]
    + [(make, 0.0, np.array([3.0, 5])) for make in VECTOR]
    + [(make, 6 * np.eye(2), A) for make in MATRIX],
)
def test_every_bdsim_block(make, level, frequency):
    diagram = diagrams.Diagram()
    block = make(diagram, diagram.clock(0.1))
    for port in range(block.nin):
        diagram.connect(diagram.add(f"in{port}", Wiggle(level, frequency * (1 + 0.4 * port))), block[port])
    diagram.connect(block[0], diagram.FUNCTION(lambda u: np.sum(u), name="total"))
    diagram.INTEGRATOR(0.5, name="sink")
    diagram.chain("total", "sink")
    assert_engines_agree(diagram, 2)


@pytest.mark.parametrize("seed", range(12))
def test_random_diagrams(seed):
    random = np.random.default_rng(seed)
    d = diagrams.Diagram()
    clocks = [d.clock(0.07), d.clock(0.21, offset=0.02)]
    memory = [
        d.LTI_SISO(1, [1, random.uniform(1, 3)]),
        d.INTEGRATOR(0.3),
        *(d.ZOH(clock) for clock in clocks),
    ]
    signals = [*memory, d.STEP(random.uniform(0, 2)), d.WAVEFORM("triangle", freq=random.uniform(0.3, 2))]
    makers = [
        lambda: d.SUM("+-"),
        lambda: d.GAIN(random.normal()),
        lambda: d.CLIP(-0.5, 0.5),
        lambda: d.DEADBAND(0.1),
        lambda: d.FUNCTION(lambda a, b: np.sin(a) * np.tanh(b), nin=2),
        lambda: blocks.Washout(2, bd=d),
    ]
    for block in (random.choice(makers)() for _ in range(10)):
        for port in range(block.nin):
            d.connect(signals[random.integers(len(signals))], block[port])
        signals.append(block)
    for block in memory:
        d.connect(signals[random.integers(4, len(signals))], block)
    assert_engines_agree(d, 2)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_plain_bdsim_diagram_runs_as_on_its_own_runner(engine, is_compiled):
    sim = bdsim.BDSim(
        sysargs=False, banner=False, toolboxes=False, graphics=False, progress=False, quiet=True
    )
    bd = sim.blockdiagram()
    demand, pid = bd.STEP(0.25), bd.PID(2, 3)
    hold, plant = bd.ZOH(bd.clock(0.1), name="hold"), bd.INTEGRATOR(0, max=1.1, name="plant")
    bd.connect(plant, pid[0], bd.NULL())
    bd.connect(demand, pid[1])
    bd.connect(pid, hold)
    bd.connect(hold, plant)
    if is_compiled:
        bd.compile()
    result = diagrams.simulate(bd, 3, dt=0.05, engine=engine)
    bd.compile()
    own = sim.run(bd, 3, dt=0.05, rtol=1e-10, atol=1e-12, watch=[plant, hold])
    shared = np.searchsorted(own.t, result.t - 1e-9)
    assert_allclose(np.column_stack([result["plant"], result["hold"]]), own.y[shared], atol=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_a_short_pulse_is_not_stepped_over_and_sinks_do_not_stop_a_run(engine, capsys):
    d = diagrams.Diagram()
    d.PIECEWISE((0, 0.0), (500, 1e6), (500 + 1e-6, 0.0), name="pulse")
    d.connect("pulse", d.INTEGRATOR(name="area"))
    d.connect("area", d.SCOPE(), d.PRINT(), d.STOP())
    with pytest.warns(UserWarning, match="STOP"):
        result = diagrams.simulate(d, 1000, engine=engine)
    assert result["area"][-1] == pytest.approx(1, rel=1e-6)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_a_diagram_with_only_a_clock(engine):
    d = diagrams.Diagram()
    d.connect(d.CONSTANT(2.0), d.INTEGRATOR_S(d.clock(0.1), name="total"))
    assert_allclose(diagrams.simulate(d, 1, dt=0.25, engine=engine)["total"], [0, 0.4, 0.8, 1.4, 1.8])


def test_a_block_that_reacts_to_zero_crossings_runs_on_bdsim():
    class Ball(CrossingMixin, ContinuousBlock):
        nin = 0
        nout = 1

        def start(self, simstate):
            self.declare_crossing(simstate, lambda x, u, at_start: x[0], -1, ("floor",))

        def crossing_event(self, tag, t, y, states, simstate):
            states[self][:] = 0, -states[self][1]

        def output(self, t, u, x):
            return [x[0]]

        def deriv(self, t, u, x):
            return np.array([x[1], -2.0])

    d = diagrams.Diagram()
    d.add("ball", Ball(x0=[1, 0]))
    with pytest.warns(UserWarning, match="'ball'.*zero crossings"):
        result = diagrams.simulate(d, 4)
    assert result.engine == "bdsim"
    assert_allclose(result["ball"], 1 - ((result.t + 1) % 2 - 1) ** 2, atol=1e-8)
