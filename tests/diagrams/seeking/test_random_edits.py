"""After random edits of any scheme, `sampled`, `Controller` and the C agree, and every block is accounted for.

BDSEEK_EDITS=50 tries that many seeds for each scheme.
"""

import ctypes
import os
import shutil
import subprocess

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

DT, STEPS = 0.01, 40
NAMES = [
    "gamma",
    "hessian",
    "theta_hat",
    "theta",
    "J",
    "status",
    "margins",
    "measured",
    "applied",
    "controller",
]
NAMES += ["joined", "a/plant", "x.0", "*/ é", "noise", "rejected", "load"]
ONE, TWO, PROBE = {"theta0": 2.5}, {"theta0": [2.5, 3]}, {"amplitude": 0.1, "gain": 0.02}
SCHEMES = {
    "gradient": TWO | {"alpha": 0.1, "mu": 0.2, "bounds": (0, 5)},
    "newton": TWO | {"alpha": 0.1, "mu": 0.2, "gamma0": 0.1},
    "full_newton": TWO | {"max_rate": 1.5, "rate": 0.02},
    "classic": TWO | PROBE,
    "classic_newton": TWO | PROBE | {"gamma0": 0.1},
    "derivative_seeking": ONE | PROBE | {"order": 0},
    "scheduled_newton": ONE | {"amplitude": 0.1, "gain": 0.1},
    "proportional_integral": ONE | {"omega": 5, "amplitude": 0.1, "gain": 1e-4},
    "adaptive_newton": TWO | {"max_rate": 1.5, "dt": DT},
}


class Bowl(blocks.Static):
    def compute(self, t, theta):
        return 1 + np.sum((theta - 2) ** 2)


class Scale(blocks.Static):
    """It happens to have the attributes of our own blocks."""

    def __init__(self, factor):
        self.factor, self.sign, self.omega, self.bounds, self.max_rate = factor, -1.0, 3.0, (0, 1), [1e-9]
        super().__init__()

    def compute(self, t, u):
        return self.factor * u


class Edited:
    """A scheme with random edits, and a record of what they mean that is kept without bdseek."""

    def __init__(self, scheme, random):
        self.random, self.diagram = random, getattr(diagrams, scheme)(Bowl(), **SCHEMES[scheme])
        self.names = [
            name for name in random.permutation(NAMES).tolist() if name not in self.diagram.blocknames
        ]
        self.deployed, self.left_out = set(self.diagram.blocknames) - {"plant"}, {"plant"}
        self.actuator = self.sensor = 1.0
        self.command, self.cost = self.diagram.signals["theta"].block, "plant"
        self.has_load = False

    def scaling(self, is_number):
        factor = self.random.uniform(0.9, 1.1)
        kinds = [Scale(factor), bdsim.blocks.Gain(factor), *[lambda u: factor * u] * is_number]
        return kinds[self.random.integers(len(kinds))], factor

    def insert(self, after, block, side):
        name = self.names.pop()
        self.diagram = diagrams.insert(self.diagram, after, block, name=name, side=side)
        (self.deployed if side == "controller" else self.left_out).add(name)
        return name

    def model_the_sensor(self):
        block, factor = self.scaling(True)
        self.cost, self.sensor = self.insert(self.cost, block, "plant"), self.sensor * factor

    def model_the_actuator(self):
        block, factor = self.scaling(False)
        self.insert(self.command, block, "plant")
        self.actuator *= factor

    def filter_the_cost(self):
        kinds = [
            blocks.LinearSystem(([50], [1, 50])),
            blocks.DeadTime(2 * DT),
            lambda J: np.log(J),
            blocks.LowPass(50),
        ]
        name = self.insert(self.cost, kinds[self.random.integers(len(kinds))], "controller")
        if self.random.random() < 0.3:
            self.diagram = diagrams.swap(self.diagram, name, self.scaling(True)[0])

    def tune_a_filter(self):
        name = self.insert(self.cost, blocks.LowPass(50), "controller")
        self.diagram = diagrams.tune(self.diagram, name, cutoff=self.random.uniform(20, 80))

    def feed_forward(self):
        if not self.has_load:
            inner, source = diagrams.Diagram(), self.names.pop()
            inner.add("in", bdsim.blocks.InPort(1))
            inner.add(source, blocks.Recorded([0, 1], [0, 1]))
            inner.add("sum", bdsim.blocks.Sum("++"))
            inner.add("out", bdsim.blocks.OutPort(1))
            inner.chain("in", "sum.0", "out")
            inner.connect(source, "sum.1")
            inner.condition("wind", source)
            name = self.insert(self.cost, inner, "controller")
            self.deployed ^= {name, f"{name}/sum"}
            self.left_out.add(f"{name}/{source}")
            self.has_load = True

    def measure(self, theta):
        return self.sensor * (1 + np.sum((self.actuator * np.asarray(theta) - 2) ** 2))


def in_c(diagram, folder, costs, loads, n):
    source, _ = diagrams.export_c(diagram, DT, folder)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-ffp-contract=off", source, "-o", folder / "seeker.so", "-lm"], check=True
    )
    library, memory = ctypes.CDLL(str(folder / "seeker.so")), ctypes.create_string_buffer(2**24)
    library.seeker_step.restype = ctypes.POINTER(ctypes.c_double)
    library.seeker_init(memory)
    pairs = zip(map(ctypes.c_double, costs), loads, strict=True)
    return [
        library.seeker_step(memory, J, *(ctypes.byref(ctypes.c_double(x)) for x in load))[:n]
        for J, load in pairs
    ]


@pytest.mark.skipif(not shutil.which("cc") or os.name == "nt", reason="needs a Unix C compiler")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(int(os.environ.get("BDSEEK_EDITS", 1))))
@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_is_simulated_is_what_is_deployed(scheme, seed, tmp_path):
    random = np.random.default_rng([seed, *scheme.encode()])
    edited = Edited(scheme, random)
    edits = ["model_the_sensor", "model_the_actuator", "filter_the_cost", "tune_a_filter", "feed_forward"]
    for edit in random.choice(edits, 6):
        getattr(edited, edit)()
    diagram = edited.diagram

    controller = diagrams.Controller(diagram, DT)
    assert (set(controller.deployed), set(controller.left_out)) == (edited.deployed, edited.left_out)
    assert (controller.hessian is None) == ("newton" not in scheme)
    costs, loads, path = [], [[DT * step] * edited.has_load for step in range(1, STEPS + 1)], []
    for load in loads:
        costs.append(edited.measure(controller.theta))
        path.append(controller.step(costs[-1], conditions=load))
    assert controller.steps > STEPS / 2
    assert np.ptp(path, axis=0).all()

    assert_allclose(in_c(diagram, tmp_path, costs, loads, len(path[0])), path, rtol=1e-12)
    run = diagrams.simulate(diagrams.sampled(diagram, DT), DT * (STEPS + 0.5), dt=DT / 2)
    assert_allclose(run["theta"][3::2], path, atol=1e-8)
