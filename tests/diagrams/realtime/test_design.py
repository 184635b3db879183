"""A checkpoint outlives a change in our internals, and still tells the user's designs apart."""

import json
from pathlib import Path

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks.dithered import dither
from bdseek.diagrams import Controller, insert, tune
from bdseek.diagrams.schemes import common_wiring
from support import OPTIMUM, paper_cost

SAMPLES = Path(__file__).parents[2] / "samples"


def classic(**more):
    return diagrams.classic(None, **{"theta0": [2.5, 3], "amplitude": 0.1, "gain": 0.01} | more)


def nested(**more):
    outer = diagrams.Diagram()
    outer.add("plant", paper_cost)
    outer.add("seeker", classic(**more))
    outer.chain("plant", "seeker", "plant")
    return outer


def run(controller, steps):
    return np.array([controller.step(paper_cost(controller.theta)) for _ in range(steps)])


def saved(diagram, folder):
    controller = Controller(diagram, 0.01)
    run(controller, 300)
    controller.save(folder / "state.json")
    return controller, folder / "state.json"


def restored(diagram, path):
    controller = Controller(diagram, 0.01)
    controller.restore(path)
    return controller


@pytest.mark.parametrize("build", [classic, nested, lambda **more: tune(classic(**more), "gain", gain=0.02)])
@pytest.mark.parametrize("remaining_lag", [0.153, 10.0], ids=["another setting", "one block fewer"])
def test_a_scheme_may_choose_otherwise(build, remaining_lag, tmp_path, monkeypatch):
    first, path = saved(build(time_constant=0.02), tmp_path)
    monkeypatch.setattr(common_wiring, "_REMAINING_LAG", remaining_lag)
    second = restored(build(time_constant=0.02), path)
    assert_array_equal([second.theta, second.estimate], [first.theta, first.estimate])
    assert second.steps == 300


def test_a_block_of_ours_may_compute_otherwise(tmp_path, monkeypatch):
    first, path = saved(classic(), tmp_path)
    compute = dither.Descent.compute
    monkeypatch.setattr(dither.Descent, "compute", lambda self, t, G: 1.02 * compute(self, t, G))
    assert_array_equal(restored(classic(), path).theta, first.theta)
    assert (
        restored(classic(amplitude=0.05, bounds=(0, 5)), SAMPLES / "checkpoint-v1-classic.json").steps == 777
    )


def counter(**fields):
    class Counter(blocks.Sampled):
        state_fields = dict.fromkeys(fields, ())

        def update(self, t, x, u):
            return x + np.array(list(fields.values()))

        def compute(self, t, x, u):
            return u

    return Counter(np.zeros(len(fields)), 0.01)


def test_the_parts_of_a_state_go_by_name(tmp_path):
    _, path = saved(insert(classic(), "plant", counter(ones=1, twos=2)), tmp_path)
    later = Controller(insert(classic(), "plant", counter(twos=2, threes=3, ones=1)), 0.01)
    later.restore(path, retune=True)
    later.save(path)
    assert json.loads(path.read_text())["states"]["counter"] == {"twos": [600], "threes": [0], "ones": [300]}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (classic, lambda: tune(classic(), "washout", cutoff=0.5), "'washout' had cutoff=1.0"),
        (lambda: tune(classic(), "washout", cutoff=0.5), classic, "'washout' had cutoff=0.5"),
        (classic, lambda: classic(goal="max"), "'gain' had goal='min'"),
        (classic, lambda: classic(probe="square"), "had probe='sine'"),
        (classic, lambda: diagrams.swap(classic(), "washout", blocks.LowPass(1.0)), "had type='Washout'"),
        (nested, lambda: tune(nested(), "seeker/gain", gain=0.02), "'seeker/gain' had gain"),
        (classic, lambda: diagrams.swap(classic(), "sum", bdsim.blocks.Sum("+-")), "had signs="),
        (
            lambda: insert(classic(), "plant", lambda J: np.minimum(J, 5), name="cap"),
            lambda: insert(classic(), "plant", lambda J: np.minimum(J, 6), name="cap"),
            "'cap' responds differently",
        ),
    ],
)
def test_what_the_user_has_changed_is_refused(first, second, message, tmp_path):
    _, path = saved(first(), tmp_path)
    with pytest.raises(ValueError, match=message):
        restored(second(), path)


def test_a_version_1_checkpoint_goes_on_with_a_filter_that_was_left_out_then():
    path = SAMPLES / "checkpoint-v1-dropped-filter.json"
    controller = restored(
        insert(classic(), "plant", blocks.LinearSystem(([50], [1, 50])), name="smooth"), path
    )
    assert list(controller.theta) == json.loads(path.read_text())["controller"]["theta"]
    assert controller["smooth"] == pytest.approx(controller["J"])
    run(controller, 30_000)
    assert_allclose(controller.estimate, OPTIMUM, atol=0.02)
