"""Saving and restoring a controller."""

import json
import os
from pathlib import Path

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import Controller
from support import HESSIAN, OPTIMUM, paper_cost, paper_gradient, paper_newton

SAMPLES = Path(__file__).parents[2] / "samples"


def full_newton():
    return diagrams.full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05, bounds=(-1, [np.inf, 5]))


def run(controller, steps):
    return np.array([controller.step(paper_cost(controller.theta)) for _ in range(steps)])


@pytest.fixture
def saved(tmp_path):
    controller = Controller(paper_newton(), 0.01)
    run(controller, 123)
    controller.save(tmp_path / "state.json")
    return tmp_path / "state.json"


@pytest.mark.parametrize("build", [paper_newton, full_newton])
def test_it_continues_bit_for_bit(build, tmp_path):
    first, second = Controller(build(), 0.01), Controller(build(), 0.01)
    run(first, 777)
    first.step(None)
    first.save(tmp_path / "state.json")
    second.restore(tmp_path / "state.json")
    assert_array_equal(run(second, 2000), run(first, 2000))
    assert_array_equal(second.estimate, first.estimate)
    assert second.missing == 1


@pytest.mark.parametrize(("name", "build"), [("newton", paper_newton), ("full-newton", full_newton)])
def test_a_version_1_checkpoint_restores(name, build):
    controller, path = Controller(build(), 0.01), SAMPLES / f"checkpoint-v1-{name}.json"
    controller.restore(path)
    assert controller.steps == 100_000
    assert list(controller.theta) == json.loads(path.read_text())["controller"]["theta"]
    run(controller, 1000)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.01)
    assert_allclose(controller.hessian, HESSIAN, atol=0.1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_reformat_it(saved, encoding):
    text = json.dumps(json.loads(saved.read_text()), indent=4, sort_keys=True).replace(".0,", ",")
    saved.write_text(text, encoding=encoding, newline="\r\n")
    controller = Controller(paper_newton(), 0.01)
    controller.restore(saved)
    assert controller.steps == 123


def assert_refused(controller, path, message):
    before = run(controller, 5)[-1]
    with pytest.raises(ValueError, match=message):
        controller.restore(path)
    assert_array_equal(controller.theta, before)
    assert controller.steps == 5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text.replace('"steps": 123', '"steps": 124'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
    ],
)
def test_a_damaged_file_is_refused(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    assert_refused(Controller(paper_newton(), 0.01), saved, message)


@pytest.mark.parametrize(
    ("diagram", "dt", "message"),
    [
        (paper_newton(), 0.02, "dt=0.01"),
        (paper_gradient(), 0.01, "different diagram"),
        (paper_newton(omega_r=0.05), 0.01, "'riccati' had omega_r=0.1"),
        (paper_newton(theta0=[0, 0]), 0.01, "different diagram"),
        (diagrams.insert(paper_newton(), "plant", bdsim.blocks.Gain(1)), 0.01, "without block 'gain'"),
    ],
)
def test_another_diagram_is_refused(saved, diagram, dt, message):
    assert_refused(Controller(diagram, dt), saved, message)


def test_a_change_inside_a_users_function_is_noticed(tmp_path):
    first, second = (
        Controller(diagrams.insert(paper_gradient(), "plant", bdsim.blocks.Function(function)), 0.01)
        for function in (lambda cost: 2 * cost, lambda cost: 3 * cost)
    )
    first.save(tmp_path / "state.json")
    assert_refused(second, tmp_path / "state.json", "responds differently")


def test_a_save_that_fails_keeps_the_old_checkpoint(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        Controller(paper_newton(), 0.01).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]
