"""The files that 0.3.0 wrote open in every later release. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

SAMPLES = Path(__file__).parent / "samples"


def fed_forward():
    loop = diagrams.Diagram("fed forward")
    loop.add("plant", blocks.QuadraticMap([[2.0]], 0.5))
    loop.add("meter", blocks.LowPass(20.0), side="plant")
    loop.add("seeker", diagrams.classic(None, theta0={"valve": 0}, omega=1, amplitude=0.1, gain=0.02))
    loop.add("demand", blocks.Recorded([0, 100], [1, 3]))
    loop.add("limiter", blocks.RateLimiter(0.5), side="controller")
    loop.SUM("++", name="sum")
    loop.STEP(T=50, name="clock")
    loop.chain("plant", "meter", "seeker", "sum.0", "plant")
    loop.chain("demand", "limiter", "sum.1")
    loop.condition("load", "demand")
    loop.condition("night", "clock", hold=True)
    loop.declare(theta="sum", goal="min", bounds=(-9, 9))
    return loop


def adaptive():
    return diagrams.adaptive_newton(
        None, theta0=0, max_rate=0.1, dt=0.1, conditions={"load": (1, 3)}, margins=1
    )


def run(controller, steps):
    for _ in range(steps):
        (theta,), load = controller.theta, 2 + np.sin(controller.readings / 20)
        margins = [9 - theta] if "margins" in controller.history else None
        controller.step((theta - 0.2 * load) ** 2, margins, conditions={"load": load})
    return controller


@pytest.mark.parametrize("build", [fed_forward, adaptive])
def test_a_diagram_file_and_its_checkpoint_of_version_2(build):
    name = build.__name__.replace("_", "-")
    loaded, path = diagrams.load(SAMPLES / f"diagram-v2-{name}.json"), SAMPLES / f"checkpoint-v2-{name}.json"
    assert repr(loaded.roles) == repr(build().roles)
    saved = json.loads(path.read_text("utf-8"))
    for diagram in (loaded, build()):
        controller = diagrams.Controller(diagram, 0.1)
        controller.restore(path)
        assert (controller.readings, list(controller.theta)) == (200, saved["controller"]["theta"])
        assert controller.conditions["load"] == pytest.approx(2 + np.sin(199 / 20))
    if build is adaptive:
        assert_allclose(run(controller, 50).schedule["load"], 0.2, atol=0.01)
    else:
        assert_allclose(
            run(controller, 50).theta, run(diagrams.Controller(build(), 0.1), 250).theta, rtol=1e-9
        )


def test_a_diagram_file_with_the_digital_and_switching_blocks_opens_whole(tmp_path):
    sample = SAMPLES / "diagram-v2-switching.json"
    diagrams.save(diagrams.load(sample), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads(sample.read_bytes())
