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


def adaptive():
    return diagrams.adaptive_newton(None, theta0=[2.5, 3], max_rate=0.5, dt=0.1, bounds=(0, 5))


def test_a_stored_adaptive_search_goes_on_with_what_it_has_learnt():
    controller = Controller(adaptive(), 0.1)
    controller.restore(SAMPLES / "checkpoint-v1-adaptive-newton.json")
    assert controller.steps == 50
    assert_allclose(controller.hessian, HESSIAN, atol=0.1)
    run(controller, 100)
    assert_allclose(controller.estimate, OPTIMUM, atol=1e-3)


def classic(scheme=diagrams.classic, **settings):
    return scheme(None, theta0=[2.5, 3], gain=0.01, **settings)


@pytest.mark.parametrize(
    ("name", "build", "theta"),
    [
        ("gradient", paper_gradient, [2.505631513215077, 3.4266175759993023]),
        ("newton", paper_newton, [2.0515834192427493, 3.9421665205454506]),
        ("full-newton", full_newton, [2.0139506665506977, 3.9993680366734408]),
        ("classic", lambda: classic(amplitude=0.05, bounds=(0, 5)), [2.489187503492489, 3.3691014231718674]),
        (
            "classic-newton",
            lambda: classic(diagrams.classic_newton, amplitude=0.1, gamma0=0.1),
            [2.5878121494392907, 3.0995605204390424],
        ),
    ],
)
def test_a_checkpoint_of_the_first_release_goes_on_as_it_did_there(name, build, theta):
    controller = Controller(build(), 0.01)
    controller.restore(SAMPLES / f"checkpoint-v1-{name}.json")
    for step in range(300):
        controller.step(paper_cost(controller.theta - 1e-4 * step))
    assert_allclose(controller.theta, theta, rtol=1e-12)


def test_a_checkpoint_that_was_saved_during_a_retreat_restores():
    controller = Controller(paper_gradient(paper_cost, theta0={"fan": 2.5, "flow": 3}), 0.01)
    path = SAMPLES / "checkpoint-v1-retreat.json"
    controller.restore(path)
    saved = json.loads(path.read_text())["controller"]
    assert (controller.readings, controller.steps, controller.missing) == (215, 200, 15)
    assert list(controller.theta) != saved["aim"]
    assert saved["aim"] in run(controller, 30).tolist()


def test_a_checkpoint_of_the_first_release_takes_new_gains():
    path, settings = (
        SAMPLES / "checkpoint-v1-full-newton.json",
        {"theta0": [1, 1], "max_rate": 1, "rate": 0.02},
    )
    controller = Controller(diagrams.full_newton(None, **settings), 0.01)
    controller.restore(path, retune=True)
    assert list(controller.theta) == json.loads(path.read_text())["controller"]["theta"]
    assert_allclose(controller.hessian, HESSIAN, atol=0.1)
    assert np.abs(run(controller, 2000) - OPTIMUM).max() < 0.15


def test_a_checkpoint_is_not_retuned_to_the_opposite_goal(saved):
    with pytest.raises(ValueError, match="opposite goal"):
        Controller(paper_newton(gamma0=-0.1, goal="max"), 0.01).restore(saved, retune=True)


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
        (lambda text: text.replace('"version": 2', '"version": 3'), "version 3.*upgrade"),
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
