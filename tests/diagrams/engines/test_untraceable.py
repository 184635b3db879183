"""Code that cannot be traced is never frozen: it runs in Python with one warning, or is refused."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from support import OPTIMUM, SETTINGS, gradient_by_hand, paper_cost, paper_gradient


def by_type(theta):
    return paper_cost(theta) * (1 if isinstance(theta[0], float) else 2)


class Simulator:
    def __init__(self):
        self.runs = 0

    def cost(self, theta):
        self.runs += 1
        return paper_cost(theta)


@pytest.mark.parametrize(
    ("cost", "advice"),
    [
        (lambda theta: paper_cost(theta) + math.sin(theta[0]), "NumPy's functions"),
        (lambda theta: paper_cost(theta) + (0 if theta[1] < 3.1 else 3.1 - theta[1]), "np.where"),
        (Simulator().cost, "hidden state"),
        (by_type, "differs from its own output"),
    ],
)
def test_auto_warns_once_and_is_right_and_compiled_refuses(cost, advice):
    diagram = paper_gradient(cost)
    with pytest.warns(UserWarning, match=f"'plant'.*{advice}") as caught:
        result = diagrams.simulate(diagram, 3)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.engine == "compiled"
    assert_allclose(result["theta"], gradient_by_hand(cost, result.t, **SETTINGS), atol=1e-4)
    with pytest.raises(ValueError, match=f"'plant'.*{advice}"):
        diagrams.simulate(diagram, 3, engine="compiled")


def test_only_the_untraceable_block_runs_in_python(monkeypatch):
    diagram, calls = paper_gradient(lambda theta: float(paper_cost(theta))), itertools.count()
    compute = blocks.Demodulator.compute
    monkeypatch.setattr(blocks.Demodulator, "compute", lambda *args: (next(calls), compute(*args))[1])
    with pytest.warns(UserWarning, match="'plant'"):
        diagrams.simulate(diagram, 10)
    assert next(calls) < 20


def test_a_change_that_a_counter_brings_later_is_not_frozen_out():
    calls = itertools.count()
    with pytest.warns(UserWarning, match="hidden state"):
        result = diagrams.simulate(
            paper_gradient(lambda theta: paper_cost(theta) + 50 * (next(calls) > 2000)), 10
        )
    assert result["J"][0] < 50 < result["J"][-1]


@pytest.mark.parametrize(("engine", "duration", "error"), [("auto", 25, 0.1), ("bdsim", 3, 1.1)])
def test_random_draws_stay_random(engine, duration, error):
    random = np.random.default_rng(0)
    diagram = paper_gradient(lambda theta: paper_cost(theta) + 0.05 * random.normal(), mu=0.8)
    with pytest.warns(UserWarning, match="'plant'.*random draws.*step is fixed"):
        result = diagrams.simulate(diagram, duration, engine=engine)
    noise = result["J"] - [paper_cost(theta) for theta in result["theta"]]
    assert noise.std() == pytest.approx(0.05, rel=0.1)
    assert np.linalg.norm(result.averaged("theta")[-1] - OPTIMUM) < error


def test_untraceable_dynamics_and_a_chain_of_untraceable_blocks():
    class Decay(blocks.Dynamic):
        def derivative(self, t, x, u):
            return -float(u)

    d = diagrams.Diagram()
    d.add("x", Decay(1.0))
    d.FUNCTION(lambda x: math.exp(x), name="up")
    d.FUNCTION(lambda x: math.log(x), name="down")
    d.chain("x", "up", "down", "x")
    with pytest.warns(UserWarning, match="'up'.*'down'.*'x'"):
        result = diagrams.simulate(d, 2)
    assert_allclose(result["x"], np.exp(-result.t), atol=1e-8)


def test_signals_that_are_not_numbers():
    d = diagrams.Diagram()
    d.TIME(name="time")
    d.DICT(["now"], name="pack")
    d.ITEM("now", name="unpack")
    d.chain("time", "pack", "unpack")
    result = diagrams.simulate(d, 1, engine="compiled")
    assert_allclose(result["unpack"], result.t)
    d.connect("time", d.FUNCTION(lambda t: f"{t:.9f}", name="text"))
    d.connect("text", d.FUNCTION(lambda text: float(text), name="number"))
    with pytest.warns(UserWarning, match="'text'"):
        result = diagrams.simulate(d, 1)
    assert_allclose(result["number"], result.t, atol=1e-9)


def test_a_changed_closure_is_seen_by_the_next_run():
    centre = np.array([1.0, 1.0])
    diagram = paper_gradient(lambda theta: np.sum((theta - centre) ** 2))
    assert diagrams.simulate(diagram, 1)["J"][0] == 6.25
    centre[:] = 2.5, 3
    assert diagrams.simulate(diagram, 1)["J"][0] == 0
