"""Diagrams to draw, for the tests and the benchmark."""

import importlib
import inspect
import pkgutil
import random

import bdsim

from bdseek import blocks, diagrams
from bdseek.diagrams import schemes

SCHEME_ARGUMENTS = {
    "theta0": [2.5, 3],
    "omega": [20, 30],
    "alpha": 0.1,
    "mu": 0.2,
    "gamma0": 0.1,
    "max_rate": 1.5,
    "rate": 0.01,
    "amplitude": 0.1,
    "gain": 0.01,
}
SCHEMES = {
    name: function
    for module in pkgutil.iter_modules(schemes.__path__, f"{schemes.__name__}.")
    for name, function in inspect.getmembers(importlib.import_module(module.name), inspect.isfunction)
    if function.__module__ == module.name
    and {"plant", "theta0"} <= set(inspect.signature(function).parameters)
}
SCHEME_OPTIONS = {
    "washout": 1.0,
    "bounds": (0, 5),
    "lowpass": 1.0,
    "delay": 0.01,
    "hold": (1, 2),
    "margins": 1,
}


def with_a_margin(theta):
    return theta @ theta, [theta[0] - 1]


def scheme(name, **options):
    build = SCHEMES[name]
    wanted = inspect.signature(build).parameters
    plant = blocks.QuadraticMap(hessian=[[3, 1], [1, 4.5]], optimum=[2, 4])
    if name == "derivative_seeking":  # it has one parameter
        plant, options = blocks.StaticMap(lambda theta: theta[0] ** 3), {"theta0": 1, "omega": 20} | options
    if name == "scheduled_newton":
        plant, options = blocks.QuadraticMap([[3]], [2]), {"theta0": 1, "omega": 20} | options
    if name == "proportional_integral":  # it needs dynamics
        plant = diagrams.series(blocks.LowPass(50.0, n=2), plant)
    if name == "adaptive_newton":
        options = {"dt": 0.01} | options
        plant = blocks.StaticMap(with_a_margin) if options.get("margins") else plant
    return build(plant, **{key: value for key, value in SCHEME_ARGUMENTS.items() if key in wanted} | options)


def scheme_variants(name):
    """Yield the default options, then the optional blocks all at once."""
    wanted = inspect.signature(SCHEMES[name]).parameters
    extras = {key: value for key, value in SCHEME_OPTIONS.items() if key in wanted}
    yield {}
    yield extras


class Ports(blocks.Static):
    """A block with any ports."""

    def __init__(self, inputs, outputs, formula=None):
        self.inputs, self.outputs, self.formula = inputs, outputs, formula
        super().__init__()

    def compute(self, t, *inputs):
        return (0.0,) * self.nout if self.nout > 1 else 0.0


def servo(diagram=None):
    """A textbook loop of bdsim's own blocks, with feedforward, a disturbance and a sensor."""
    loop = diagrams.Diagram() if diagram is None else diagram
    demand, error = loop.STEP(1, name="demand"), loop.SUM("+-")
    gain, limit, drive = loop.GAIN(12.5), loop.CLIP(-2, 2), loop.SUM("+++")
    motor, sensor = loop.LTI_SISO([2], [1, 3, 2], name="motor"), loop.LTI_SISO([1], [0.1, 1], name="sensor")
    ahead, load, scope = loop.GAIN(0.5, name="feedforward"), loop.WAVEFORM("sine", name="load"), loop.SCOPE()
    loop.connect(demand, error[0], ahead)
    loop.connect(error, gain)
    loop.connect(gain, limit)
    for port, block in enumerate([limit, ahead, load]):
        loop.connect(block, drive[port])
    loop.connect(drive, motor)
    loop.connect(motor, sensor, scope)
    loop.connect(sensor, error[1])
    return loop


def two_seekers():
    """Two schemes as subsystems around one plant, and a PID as a third."""
    loop = diagrams.Diagram()
    loop.add("plant", Ports(["a", "b"], ["J"], r"$J(a,b)$"))
    loop.add("fast", scheme("newton"))
    loop.add("slow", scheme("gradient"))
    loop.connect("plant", "fast", "slow")
    loop.connect("fast", "plant.a")
    loop.connect("slow", "plant.b")
    loop.label("J", "plant")
    return loop


def nested():
    """A subsystem with two inputs and two outputs, one of them wired straight through, around a PID."""
    inner = diagrams.Diagram()
    entry, leave = inner.INPORT(2, onames=["r", "y"]), inner.OUTPORT(2, inames=["u", "echo"])
    pid = inner.PID(P=2, I=1, D=0.1, name="pid")
    inner.connect(entry[0], pid[1], leave[1])
    inner.connect(entry[1], pid[0])
    inner.connect(pid, leave[0])
    loop = diagrams.Diagram()
    loop.STEP(1, name="demand")
    loop.add("control", inner)
    loop.LTI_SISO([1], [1, 1], name="motor")
    loop.SCOPE(2, name="view")
    loop.chain("demand", "control.r", "motor", "control.y")
    loop.connect("control.echo", "view.1")
    loop.connect("motor", "view.0")
    return loop


def random_subsystem(count, seed, depth=0):
    """A random diagram between an INPORT and an OUTPORT, with `depth` levels of such subsystems in it."""
    rng = random.Random(seed)
    diagram = random_diagram(count, seed)
    if depth:
        diagram.add(
            rng.choice(["in", "a subsystem with a long name " * 3]),
            random_subsystem(count, seed + 1, depth - 1),
        )
    diagram.INPORT(3, onames=["theta_hat_rate_ref", "a long name of a port", "J"])
    diagram.OUTPORT(rng.randint(1, 3))
    diagram.wirelist[:] = [wire for wire in diagram.wirelist if rng.random() < 0.7]
    wired = {(wire.end.block, wire.end.port) for wire in diagram.wirelist}
    outputs = [(block, port) for block in diagram.blocklist for port in range(block.nout)]
    for block in diagram.blocklist:
        for port in range(block.nin):
            if (block, port) not in wired and rng.random() < 0.9:
                diagram.link(rng.choice(outputs), (block, port))
    return diagram


def random_diagram(count, seed, *, reach=6, most_inputs=5):
    """Blocks of every symbol. Each input is wired to a block within `reach` places, mostly an earlier one."""
    rng = random.Random(seed)
    diagram = diagrams.Diagram()
    for index in range(count):
        inputs = rng.choice([1, 1, 1, 2, 2, 3, most_inputs])
        signals = rng.sample(["theta", "psi_hat", "J_h", "current", "x1", "y"], rng.choice([1, 1, 1, 2, 3]))
        block = rng.choice(
            [
                bdsim.blocks.Gain(rng.choice([2, -0.125, 1e-6])),
                bdsim.blocks.Sum("".join(rng.choices("+-", k=inputs + (inputs == 1)))),
                bdsim.blocks.Prod("*/"),
                bdsim.blocks.LTI_SISO([1], [1, rng.randint(1, 9)]),
                bdsim.blocks.Integrator(),
                bdsim.blocks.Constant(index),
                rng.choice([bdsim.blocks.Mux(inputs), bdsim.blocks.DeMux(3), bdsim.blocks.Null()]),
                Ports(["u", "angle", "gamma", *map("v{}".format, range(inputs))][:inputs], signals),
                Ports(["J", "psi"], signals, r"$\dfrac{a}{b}$"),
            ]
        )
        diagram.add(f"{rng.choice(['b', 'stage ', 'a longer name '])}{index}", block)
    for index, block in enumerate(diagram.blocklist):
        for port in range(block.nin):
            near = diagram.blocklist[max(0, index - reach) : index + (reach if rng.random() < 0.25 else 0)]
            if sources := [other for other in near if other.nout]:
                source = rng.choice(sources)
                diagram.link((source, rng.randrange(source.nout)), (block, port))
    return diagram
