"""Looking at a user's code changes none of the user's objects, and calls a plant only where the run goes."""

import math
import os
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import testing

TABLE = np.array([1.0, 1.0, 1.0])


def classic(plant, theta0=0.5, **options):
    return diagrams.classic(plant, theta0=[theta0], amplitude=0.1, gain=0.2, **options)


def deployed(cost):
    """A seeker whose controller passes J through the user's code."""
    return diagrams.insert(classic(None), "washout", blocks.StaticMap(cost, name="shaped"), side="controller")


TOOLS = {
    "simulate": lambda cost, _: diagrams.simulate(classic(cost), 1, engine="compiled"),
    "check": lambda cost, _: diagrams.check(classic(cost)),
    "predicted_rates": lambda cost, _: diagrams.predicted_rates(classic(cost)),
    "linearize": lambda cost, _: diagrams.linearize(classic(cost), "theta", "J"),
    "export_c": lambda cost, folder: diagrams.export_c(deployed(cost), 0.01, folder),
    "check_contract": lambda cost, _: testing.check_contract(blocks.StaticMap(cost)),
}


@pytest.fixture
def on_each_call(monkeypatch):
    """Calls its argument from `os.getppid()`, which a copy of some code shares with the original."""
    return lambda action: monkeypatch.setattr(os, "getppid", Hook(action))


class Hook:
    __module__ = "logging"  # and so is not copied

    def __init__(self, action):
        self.action = action

    def __call__(self, *args):
        self.action(*args)


@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
def test_another_thread_keeps_its_data_and_sees_the_users_own_objects(tool, on_each_call, tmp_path):
    log, seen, tracer = [20.0], [], sys.gettrace()

    def sensor():
        log.append(20.0)
        seen.append((np, type(TABLE)))

    def in_a_thread():
        assert sys.gettrace() is tracer
        thread = threading.Thread(target=sensor)
        thread.start()
        thread.join()

    def cost(theta):
        os.getppid()
        return np.maximum([theta[0] - 1], -9)[0] ** 2 + TABLE[0] * log[0]

    on_each_call(in_a_thread)
    tool(cost, tmp_path)
    assert len(log) == len(seen) + 1 > 3
    assert set(seen) == {(sys.modules["numpy"], np.ndarray)}


@pytest.mark.parametrize("tool", ["check", "predicted_rates"])
def test_an_analysis_leaves_a_memory_that_shows_only_away_from_the_start(tool):
    class Rig:
        alarms = 0

    def cost(theta):
        if theta[0] > 0.8:
            Rig.alarms += 1
            over.append(theta)
        return (theta[0] - 1) ** 2

    over = []
    TOOLS[tool](cost, None)
    assert (Rig.alarms, over) == (0, [])


@pytest.fixture
def watched_bowl(on_each_call):
    def build(centre, traceable):
        def cost(theta):
            if theta.dtype == float:
                os.getppid(theta[0])
            return (theta[0] - centre) ** 2 if traceable else math.pow(theta[0] - centre, 2)

        visited = []
        on_each_call(visited.append)
        return cost, visited

    return build


def test_a_run_calls_its_plant_only_where_it_goes(watched_bowl):
    cost, visited = watched_bowl(1, traceable=True)
    theta = diagrams.simulate(classic(cost), 5, engine="compiled")["theta"]
    assert theta.min() - 1e-3 < min(visited) and max(visited) < theta.max() + 1e-3


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize("traceable", [True, False])
def test_a_plant_is_never_called_outside_the_bounds(watched_bowl, traceable):
    cost, visited = watched_bowl(3, traceable)
    diagram = diagrams.adaptive_newton(cost, theta0=[1.5], bounds=(0, 1.5), max_rate=1, dt=0.1)
    diagrams.simulate(diagram, 3)
    diagram = classic(cost, 0.5, bounds=(0, 1.5))
    diagrams.check(diagram)
    with pytest.raises(ValueError, match=r"extremum at θ = \(3\) is not inside the bounds"):
        diagrams.predicted_rates(diagram)
    assert min(visited) >= 0 and max(visited) <= 1.5


def test_code_that_needs_what_cannot_be_copied_runs_in_python(tmp_path):
    def cost(theta):
        return (theta[0] - 1) ** 2 + os.pread(file.fileno(), 1, 0)[0]

    (tmp_path / "offset").write_bytes(b"\x07")
    with (tmp_path / "offset").open("rb") as file, pytest.warns(UserWarning, match="'plant'.*runs in Python"):
        result = diagrams.simulate(classic(cost), 0.2)
    assert_allclose(result["J"], (result["theta"][:, 0] - 1) ** 2 + 7)
