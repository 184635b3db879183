"""Measured conditions, through every way of running a controller."""

import csv
import pickle

import bdsim
import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams import Controller

DT = 0.1


class Machine(blocks.Static):
    inputs, outputs = ["theta", "load"], ["J"]

    def compute(self, t, theta, load):
        return cost(theta, load)


def cost(theta, load):
    return (np.ravel(theta)[0] - load - 0.5) ** 2


def seeker():
    return diagrams.classic(None, theta0=[0.0], omega=1, amplitude=0.1, gain=0.02)


def fed_forward(source=None, night=None):
    """θ = the seeker's θ + the load, on a machine whose optimum is the load + 0.5."""
    loop = diagrams.Diagram()
    loop.add("plant", Machine())
    loop.add("seeker", seeker())
    loop.add("meter", source or blocks.Recorded([0, 10, 20], [1, 3, 3]))
    loop.SUM("++", name="sum")
    loop.chain("plant", "seeker", "sum.0", "plant.theta")
    loop.connect("meter", "sum.1", "plant.load")
    loop.condition("load", "meter")
    if night is not None:
        loop.add("clock", night)
        loop.condition("night", "clock", hold=True)
    return loop


@pytest.fixture(scope="module")
def built():
    return Controller(fed_forward(night=bdsim.blocks.Constant(0.0)), DT)


@pytest.fixture
def controller(built):
    built.reset()
    return built


def test_the_feed_forward_follows_the_machine_and_not_the_log(controller):
    alone = Controller(seeker(), DT, outlier_factor=20)
    assert (controller.theta, controller.conditions) == ([1.0], {"load": 1.0, "night": 0.0})
    assert set(controller.left_out) == {"plant", "meter", "clock"}
    for step in range(500):
        J, load = cost(alone.theta, 0), -2 + np.sin(step / 50)
        assert_allclose(
            controller.step(J, conditions={"night": 0, "load": load}), alone.step(J) + load, atol=1e-14
        )
    assert controller["load"] == load == controller.history["load"][-1]


@pytest.mark.parametrize("given", [[2.0, 0], np.array([2.0, 0]), pd.Series({"night": 0, "load": 2.0})])
def test_they_go_by_name_or_in_declared_order(controller, given):
    controller.step(1.0, conditions=given)
    assert controller.conditions == {"load": 2.0, "night": 0.0}
    assert controller.missing == 0


@pytest.mark.parametrize("gap", [{"load": None}, {"load": np.nan}, {"load": np.inf}, {"load": pd.NA}, {}])
def test_a_missing_one_keeps_its_last_value_and_is_counted(controller, gap):
    def path(second):
        controller.reset()
        return [controller.step(1.0, conditions=each | {"night": 0}) for each in ({"load": 2.0}, second)]

    assert_array_equal(path({"load": 2.0}), path(gap))
    assert (controller.missing, controller.steps) == (1, 2)
    assert controller.missing_conditions == {"load": 1, "night": 0}
    assert list(controller.history["missing"]) == [0, 1]
    assert list(controller.history["load"]) == [2, 2]


@pytest.mark.parametrize("J", [None, np.nan, 1e9])
def test_the_feed_forward_acts_while_the_cost_is_missing_or_wild(controller, J):
    for _ in range(20):
        before = controller.step(cost(controller.theta, 1), conditions=[1, 0])
    assert_allclose(controller.step(J, conditions=[4, 0]), before + 3, atol=1e-15)
    assert (controller.steps, controller.missing + controller.outliers) == (20, 1)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"laod": 1}, ValueError, "Did you mean 'load'.*Choose from: load, night"),
        ([1], ValueError, r"length 1.*2 \(load, night\)"),
        ({"load": [1, 2]}, ValueError, r"conditions\['load'\]=\[1, 2\] has length 2"),
        ({"load": "1"}, TypeError, "not one real number"),
    ],
)
def test_bad_conditions_are_refused_and_nothing_changes(controller, given, error, message):
    with pytest.raises(error, match=message):
        controller.step(1.0, conditions=given)
    assert (controller.readings, controller.conditions["load"]) == (0, 1)


def test_a_controller_without_conditions_refuses_them():
    controller = Controller(seeker(), DT)
    for given in ({"load": 1}, [1.0]):
        with pytest.raises(ValueError, match="Choose from: none|Diagram.condition"):
            controller.step(1.0, conditions=given)


@pytest.mark.parametrize(
    ("name", "address", "message"),
    [
        ("J", "sum", "own signals"),
        ("a/b", "sum", "without a '/'"),
        ("again", "meter", "'load' already"),
        ("x", "mater", "meter"),
    ],
)
def test_a_bad_declaration_is_refused(name, address, message):
    with pytest.raises(ValueError, match=message):
        fed_forward().condition(name, address)


def test_a_hold_is_as_if_that_time_had_not_passed(controller):
    def day(steps):
        return [controller.step(cost(controller.theta, 1), conditions=[1, 0]) for _ in range(steps)]

    expected = day(100)
    controller.reset()
    day(40)
    for step in range(30):
        assert controller.step([0.0, np.nan, None][step % 3], conditions=[9, 1]) == expected[39]
        assert controller.holding
    assert_array_equal(day(60), expected[40:])
    assert (controller.steps, controller.missing, controller.holding) == (100, 0, False)


def test_sampled_measures_them_at_each_tick(controller):
    night = blocks.Recorded([0, 4, 4.001, 7, 7.001, 99], [0, 0, 1, 1, 0, 0])
    run = diagrams.simulate(diagrams.sampled(fed_forward(night=night), DT), 15.05, dt=DT / 2)
    expected = []
    for t in DT * np.arange(1, 151):
        load = np.interp(t, [0, 10], [1, 3])
        expected.append(controller.step(cost(controller.theta, load), conditions=[load, 4.05 < t < 7.05]))
    assert_allclose(run["theta"][3::2], expected, atol=1e-9)
    assert run["load"][-1] == 3


def test_checkpoints_retuning_and_pickles_keep_them(controller, tmp_path):
    controller.step(1.0, conditions=[2.5, 0])
    controller.step(1.0, conditions=[None, 0])
    controller.save(tmp_path / "state.json")
    restored = Controller(fed_forward(night=bdsim.blocks.Constant(0.0)), DT)
    restored.restore(tmp_path / "state.json")
    without_night = Controller(fed_forward(), DT)
    with pytest.raises(ValueError, match=r"conditions \['load', 'night'\], not \['load'\]"):
        without_night.restore(tmp_path / "state.json")
    without_night.restore(tmp_path / "state.json", retune=True)
    others = [restored, without_night, pickle.loads(cloudpickle.dumps(controller))]
    expected = controller.step(1.1)
    for other in others:
        assert other.step(1.1) == expected
        assert other.missing_conditions["load"] == 2


def test_a_live_loop_logs_them_and_resumes_from_its_log(tmp_path):
    def live(steps, **files):
        controller = Controller(fed_forward(), 1e-4)

        def measure():
            k = controller.readings
            return 1 + k / 100, {"load": None if k == 3 else k / 10}

        controller.run(measure, lambda theta: None, steps=steps, **files)
        return controller

    log, state = tmp_path / "log.csv", tmp_path / "state.json"
    live(0, checkpoint=state)
    at_the_start = state.read_bytes()
    live(6, log=log, checkpoint=state)
    state.write_bytes(at_the_start)  # as after a crash
    resumed, unbroken = live(4, log=log, checkpoint=state), live(10)
    assert (resumed.theta, resumed.missing_conditions) == (unbroken.theta, {"load": 1})
    with log.open() as file:
        assert [row["conditions[load]"] for row in csv.DictReader(file)][2:5] == ["0.2", "nan", "0.4"]
    with pytest.raises(TypeError, match=r"return \(J, conditions\)"):
        unbroken.run(lambda: 1.0, lambda theta: None, steps=1)


class Ratio(blocks.Static):
    inputs, outputs = {"J": (), "air": (2,)}, ["y"]

    def compute(self, t, J, air):
        return np.log(J) / (air[0] - air[1])


def test_a_controller_may_divide_by_what_is_not_yet_measured():
    loop = diagrams.Diagram()
    loop.add("in", bdsim.blocks.InPort(2))
    loop.add("ratio", Ratio())
    loop.add("seeker", seeker())
    loop.add("out", bdsim.blocks.OutPort(1))
    loop.chain("in", "ratio.J", "seeker", "out")
    loop.connect("in.1", "ratio.air")
    loop.condition("air", "in.1")
    controller, alone = (
        Controller(loop, DT, outlier_factor=None),
        Controller(seeker(), DT, outlier_factor=None),
    )
    for J in 2 + np.sin(np.arange(50)):
        assert_allclose(controller.step(J, conditions={"air": [5, 3]}), alone.step(np.log(J) / 2), atol=1e-15)
    assert controller.history["air"].shape == (50, 2)


def test_one_inside_a_scheme_survives_a_subsystem_a_file_and_a_sensor_model(tmp_path):
    scheme = seeker()
    scheme.add("meter", blocks.Recorded([0, 10], [1, 3]))
    scheme.condition("load", "meter")
    outer = diagrams.Diagram()
    outer.add("inner", diagrams.insert(scheme, "meter", blocks.Noise(0.1)))
    outer.add("plant", blocks.QuadraticMap([[2.0]]))
    outer.chain("inner", "plant", "inner")
    diagrams.save(outer, tmp_path / "outer.json")
    controller = Controller(diagrams.load(tmp_path / "outer.json"), DT)
    assert set(controller.left_out) == {"plant", "inner/meter", "inner/noise"}
    controller.step(1.0, conditions={"load": 7})
    assert controller["load"] == 7
    assert diagrams.simulate(outer, 10)["load"][-1] == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("is_capped", [False, True])
def test_a_machine_is_not_parked_at_an_estimate_that_leaves_out_a_cap_or_a_feed_forward(is_capped):
    capped = diagrams.insert(seeker(), "sum", lambda u: np.minimum(u[0], -0.5), side="controller")
    controller, applied = Controller(capped if is_capped else fed_forward(), 1e-4), []
    controller.run(lambda: 1.0 if is_capped else (1.0, [3.0]), applied.append, steps=3, park=True)
    assert controller.estimate == pytest.approx(0, abs=1e-6)
    assert applied[-1] == pytest.approx(-0.5 if is_capped else 3, abs=0.01)
