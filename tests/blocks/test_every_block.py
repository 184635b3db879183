"""Conventions that every public block keeps. A new block needs a sample here and a row in the catalogue."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from bdseek.blocks.adaptive.stage import Stage
from bdseek.blocks.core.base import Part
from support import GAMMA0, HESSIAN, paper_cost, paper_map

OMEGA = [20, 30]
SAMPLES = {
    "Actuator": lambda: blocks.Actuator([0, 0], [1, 2], 0.03, bounds=(-1, 0.1)),
    "AdaptiveAmplitude": lambda: blocks.AdaptiveAmplitude([0.3, 0.2], 0.01, 5.0),
    "Backlash": lambda: blocks.Backlash(0.1, n=2),
    "DeadTime": lambda: blocks.DeadTime(0.07, n=2),
    "DecayingAmplitude": lambda: blocks.DecayingAmplitude([0.3, 0.2], 0.01, 5.0),
    "Delay": lambda: blocks.Delay(0.1, n=2, bandwidth=100),
    "Demodulator": lambda: blocks.Demodulator(OMEGA, 0.1, probe="square"),
    "DerivativeEstimator": lambda: blocks.DerivativeEstimator(3, 0.2, lag=0.1),
    "Descent": lambda: blocks.Descent([1, 2], newton=True),
    "Differentiator": lambda: blocks.Differentiator(50.0),
    "DigitalPID": lambda: blocks.DigitalPID(1, 2, 0.1, period=0.03, limits=(-1, 3)),
    "DiscreteSystem": lambda: blocks.DiscreteSystem(([1, 0], [1, -0.5]), 0.03),
    "Disturbance": lambda: blocks.Disturbance(0.1, [7, 11]),
    "Dither": lambda: blocks.Dither(OMEGA, None, probe="triangle"),
    "DitherHessianEstimator": lambda: blocks.DitherHessianEstimator(OMEGA, None),
    "GradientEstimator": lambda: blocks.GradientEstimator(OMEGA, 0.1, lag=0.3, probe="square"),
    "HarmonicObserver": lambda: blocks.HarmonicObserver(20.0, lag=0.1),
    "HessianEstimator": lambda: blocks.HessianEstimator(OMEGA, 0.1),
    "Hold": lambda: blocks.Hold((0.053, 0.107)),
    "Integrator": lambda: blocks.Integrator([0, 0], bounds=(-1, 0.1)),
    "LaggedPhase": lambda: blocks.LaggedPhase(OMEGA, [1, 2]),
    "Lead": lambda: blocks.Lead(0.5, 0.05),
    "LimitedStep": lambda: blocks.LimitedStep([2.5, 3], 0.05, 0.03, bounds=(0, 5)),
    "LinearSystem": lambda: blocks.LinearSystem(([1, 30], [1, 10]), n=2),
    "LookupTable": lambda: blocks.LookupTable([range(4), range(-1, 4)], np.sin(np.arange(20)).reshape(4, 5)),
    "LowPass": lambda: blocks.LowPass(10, start=HESSIAN),
    "MovingAverage": lambda: blocks.MovingAverage(0.3, bandwidth=40),
    "NewtonStep": lambda: blocks.NewtonStep(0.1, OMEGA, bounds=(0, 1.2)),
    "Noise": lambda: blocks.Noise(0.1, period=0.03, seed=1, n=2),
    "ODEPlant": lambda: blocks.ODEPlant(lambda t, x, u: [x[1], u[0] - x[0]], lambda t, x: x @ x, [1, 0]),
    "PhaseGuard": lambda: blocks.PhaseGuard(OMEGA, 0.1, (None, [1.0, 3.0])),
    "PhaseLead": lambda: blocks.PhaseLead(OMEGA, [1, 2]),
    "PhaseModulator": lambda: blocks.PhaseModulator([0.2, 0.3], newton=True),
    "PID": lambda: blocks.PID(2, 3, 0.01, cutoff=20, limits=(0, 2.5)),
    "ProbeDirections": lambda: blocks.ProbeDirections([1, 2]),
    "ProbeShape": lambda: blocks.ProbeShape([0.05, 0.05], 0.1, 0.4, 0.03),
    "QuadraticFit": lambda: blocks.QuadraticFit([0.05, 0.05], 0.03),
    "QuadraticMap": paper_map,
    "QuadraticObserver": lambda: blocks.QuadraticObserver(OMEGA, [1, 1], 1e-3, 1e-4),
    "Quantiser": lambda: blocks.Quantiser(0.1),
    "RandomProbe": lambda: blocks.RandomProbe(OMEGA, None, seed=1),
    "RandomWalk": lambda: blocks.RandomWalk([2.5, 3], 0.05, 0.03, seed=1),
    "RateGuard": lambda: blocks.RateGuard((0, [1.1, 3]), 0.1, 10, gain=[1, 2]),
    "RateLimiter": lambda: blocks.RateLimiter([1, 5]),
    "Recorded": lambda: blocks.Recorded([0.013, 0.107, 0.153], [[1, 2], [3, -1], [0, 0]]),
    "Relay": lambda: blocks.Relay(1.0, 0.9),
    "Reset": lambda: blocks.Reset([1, 1], 2, (0.053, 0.107)),
    "RiccatiFilter": lambda: blocks.RiccatiFilter(GAMMA0, 1.0),
    "SafeRiccatiFilter": lambda: blocks.SafeRiccatiFilter(GAMMA0, 1.0),
    "SampleHold": lambda: blocks.SampleHold(0.03),
    "Saturation": lambda: blocks.Saturation((0, 1), n=2),
    "ScheduledStep": lambda: blocks.ScheduledStep(0.1, 0.8, 0.05, 0.05),
    "SinusoidalSource": lambda: blocks.SinusoidalSource(OMEGA, 0.3),
    "Solve": lambda: blocks.Solve([0, 0]),
    "StaticMap": lambda: blocks.StaticMap(paper_cost),
    "SteeredProbe": lambda: blocks.SteeredProbe(OMEGA, 1.5),
    "StickSlip": lambda: blocks.StickSlip(1, 0.5, 0.3, pressed=True),
    "Switch": lambda: blocks.Switch(1.0),
    "TimeVaryingMap": lambda: blocks.TimeVaryingMap(lambda t, theta: paper_cost(theta - t)),
    "UnitDelay": lambda: blocks.UnitDelay(0.03),
    "Washout": lambda: blocks.Washout(5.0),
}
CLASSES = [
    name
    for name in blocks.__all__
    if isinstance(item := getattr(blocks, name), type) and issubclass(item, Part)
]
BLOCKS = [
    name for name in CLASSES if name not in ("Static", "Dynamic", "Sampled", "Discrete", "Hybrid", "FMU")
]  # an FMU must be built first
BUSES = ("batch", "forgetting", "model", "doubt", "misfit", "curvature", "limits", "course", "pace", "alarm")
UNTRACED = ("DeadTime",)  # it reads a history, which the engines keep
CATALOGUE = (Path(__file__).parents[2] / "docs" / "catalogue.md").read_text(encoding="utf-8")


class Stimulus(blocks.Static):
    """A moving signal for a port. As a matrix it is symmetric and positive definite."""

    inputs = ()

    def __init__(self, shape, port):
        shape = [2 if size < 0 else size for size in shape or ()]
        self.level = np.eye(shape[0]) + 0.2 if len(shape) == 2 else 0.9 + 0.1 * np.indices(shape).sum(axis=0)
        self.port = port
        super().__init__()

    def compute(self, t):
        return self.level * (1 + 0.3 * np.sin((9 + self.port) * t + self.port))


@functools.cache
def buses():
    """Return what each bus of the adaptive scheme carries in the midst of a search."""
    scheme = diagrams.adaptive_newton(paper_map(), theta0=[2.5, 3], max_rate=0.05, dt=1)
    for block in scheme.blocklist:
        for port in set(block.outputs) & {*BUSES}:
            scheme.label(f"{port}_bus", f"{block.name}.{port}")
    result = diagrams.simulate(scheme, 15, dt=1, engine="bdsim")
    return {port: result[f"{port}_bus"][-1] for port in BUSES}


def stimuli(block):
    sources = [Stimulus(shape, port) for port, shape in enumerate(block.input_shapes)]
    for port, source in zip(block.inputs, sources, strict=True):
        if isinstance(block, Stage) and port in BUSES:
            source.level = buses()[port]
    return sources


def test_the_catalogue_and_the_samples_list_exactly_the_public_blocks():
    assert sorted(re.findall(r"^\| `(\w+)\(", CATALOGUE, re.MULTILINE)) == sorted([*BLOCKS, "FMU"])
    assert sorted(SAMPLES) == sorted(BLOCKS)


@pytest.mark.parametrize("name", BLOCKS)
def test_is_documented(name):
    block = SAMPLES[name]()
    assert type(block) is getattr(blocks, name)
    assert block.formula
    row = re.search(rf"^\| `{name}\(.*", CATALOGUE, re.MULTILINE).group()
    for listing in (type(block).__doc__.split("Ports:")[1], row.split(" | ")[1]):
        assert {*block.inputs, *block.outputs} <= set(re.findall(r"\w+", listing))


@pytest.mark.parametrize("name", BLOCKS)
def test_keeps_the_contract(name):
    block = SAMPLES[name]()
    testing.check_contract(
        block, *(source.compute(0.1) for source in stimuli(block)), traceable=name not in UNTRACED
    )


@pytest.mark.parametrize("name", BLOCKS)
def test_runs_alike_on_both_engines(name):
    bench = diagrams.Diagram()
    block = bench.add("block", SAMPLES[name]())
    for port, source in enumerate(stimuli(block)):
        bench.add(f"input{port}", source)
        bench.connect(f"input{port}", f"block.{port}")
    reference, compiled = (
        diagrams.simulate(bench, 0.2, dt=0.01, engine=engine, tolerance=1e-9)
        for engine in ("bdsim", "compiled")
    )
    assert np.ptp(reference["block"], axis=0).max() > 0
    for signal in reference:
        np.testing.assert_allclose(compiled[signal], reference[signal], rtol=1e-6, atol=1e-7)
