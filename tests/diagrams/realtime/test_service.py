"""Every scheme's controller in service: checkpoints, copies, new settings and a simulation of itself."""

import copy
import pickle

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import Controller
from bdseek.diagrams.realtime.step.inputs import THETA, Inputs

DT = 0.02
PROBE = {"amplitude": 0.1, "omega": 20}
# The settings of each scheme, and a change to them.
SCHEMES = {
    "adaptive_newton": ({"max_rate": 2, "dt": DT}, {"max_rate": 1, "time_constant": 0.01}),
    "gradient": ({"alpha": 0.1, "mu": 2}, {"mu": 3}),
    "newton": ({"alpha": 0.1, "mu": 2, "gamma0": 0.5, "omega_r": 0.1, "washout": 1.0}, {"omega_r": 0.05}),
    "full_newton": ({"max_rate": 2, "rate": 0.2}, {"rate": 0.3}),
    "classic": ({**PROBE, "gain": 0.1}, {"gain": 0.2}),
    "classic_newton": ({**PROBE, "gain": 0.2, "gamma0": 0.5}, {"amplitude": 0.12}),
    "derivative_seeking": ({**PROBE, "gain": 0.2, "order": 0}, {"gain": 0.3}),
    "scheduled_newton": ({**PROBE, "gain": 0.2}, {"gain": 0.3}),
    "proportional_integral": ({**PROBE, "gain": 1e-4, "integral_time": 5}, {"integral_time": 4}),
}


@pytest.fixture(autouse=True)
def without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "")  # a busy controller would start one, for runs that are over before it is


def cost(theta):
    return (theta[0] - 1) ** 2


def build(name, **changes):
    return getattr(diagrams, name)(None, **{"theta0": 0.8, **SCHEMES[name][0], **changes})


def run(controller, steps, measure=cost):
    return np.array([controller.theta, *(controller.step(measure(controller.theta)) for _ in range(steps))])


def largest_step(path):
    return np.abs(np.diff(path, axis=0)).max()


@pytest.mark.parametrize("name", SCHEMES)
def test_a_search_goes_on_from_a_checkpoint_or_a_copy_and_with_new_settings(name, tmp_path):
    path, changes = tmp_path / "state.json", SCHEMES[name][1]
    first, changed = Controller(build(name), DT), build(name, **changes)
    restored = Controller(build(name), DT)
    before = run(first, 203)
    first.save(path)
    restored.restore(path)
    copied = pickle.loads(pickle.dumps(first))
    expected = run(restored, 100)
    assert_array_equal(run(copied, 100), expected)

    restarted = Controller(changed, DT)
    with pytest.raises(ValueError, match="retune=True"):
        restarted.restore(path)
    restarted.restore(path, retune=True)
    first.retune(changed)
    after = run(first, 3000)
    assert_array_equal(run(restarted, 3000), after)
    assert after[0] == before[-1] == expected[0]
    assert largest_step(after) <= 1.25 * largest_step(before)
    assert first.estimate == pytest.approx(1, abs=0.02)


def adaptive(plant=None, **changes):
    return diagrams.adaptive_newton(plant, **{"theta0": [0, 0], "max_rate": 2, "dt": DT, **changes})


@pytest.fixture(scope="module")
def scheme():
    return adaptive()


@pytest.fixture(scope="module")
def unused(scheme):
    return Controller(scheme, DT)


def bowl(theta):
    return (theta[0] - 1) ** 2 + 5 * (theta[0] + theta[1]) ** 2


def test_an_adaptive_controller_reports_what_it_knows_and_counts_what_it_does_not_use(unused):
    controller, random = copy.copy(unused), np.random.default_rng(0)
    assert controller.status == "searching"
    run(controller, 600, lambda theta: bowl(theta) + 0.01 * random.normal())
    assert controller.status == "settled"
    assert controller.noise == pytest.approx(0.01, rel=0.5)
    assert np.all(np.abs(controller.estimate - [1, -1]) < np.minimum(5 * controller.uncertainty, 0.05))
    assert "settled" in repr(controller)
    assert "uncertainty" in controller._repr_html_()
    theta, steps, outliers = controller.theta, controller.steps, controller.outliers
    for reading in (None, np.nan, 1e9):
        assert_array_equal(controller.step(reading), theta)
    assert (controller.steps, controller.missing, controller.outliers) == (steps, 2, outliers + 1)


def test_an_adaptive_controller_keeps_its_model_and_walks_into_new_bounds_at_the_new_rate(unused):
    controller = copy.copy(unused)
    run(controller, 200, bowl)
    hessian = controller.hessian
    assert_allclose(hessian, [[12, 10], [10, 10]], rtol=0.01)
    controller.retune(adaptive(max_rate=0.5, bounds=([-2, -2], [0.5, 2])))
    assert_array_equal(controller.hessian, hessian)
    path = run(controller, 600, bowl)
    assert largest_step(path) <= 0.5 * DT
    assert path[100:, 0].max() <= 0.5
    assert_allclose(controller.estimate, [0.5, -0.5], atol=0.01)
    assert controller.status == "held"
    with pytest.raises(ValueError, match="opposite goal"):
        controller.retune(adaptive(goal="max"))


def test_the_simulated_adaptive_controller_is_the_deployed_one():
    def plant(theta):
        return bowl(theta), [0.5 - theta[0]]

    scheme = adaptive(plant, margins=1)
    controller = Controller(scheme, DT)
    expected = [controller.step(*plant(controller.theta)) for _ in range(30)]
    result = diagrams.simulate(diagrams.sampled(scheme, DT), 300 * DT, dt=DT / 2)
    assert_allclose(result["theta"][3:63:2], expected, atol=1e-6)
    assert_allclose(result["theta_hat"][-1], [0.5, -0.5], atol=0.01)


@pytest.mark.parametrize("dt", [DT / 2, 2 * DT])
def test_an_adaptive_scheme_needs_its_own_dt(scheme, dt):
    with pytest.raises(ValueError, match="every 0.02 s; give the scheme and its controller the same dt"):
        Controller(scheme, dt)


def test_an_event_block_is_not_left_out_in_silence():
    scheme = build("gradient")
    scheme.add("alarm", bdsim.blocks.Event("^", print))
    scheme.connect("plant", "alarm")
    with pytest.warns(UserWarning, match="'alarm'.*only in `simulate`"):
        Controller(scheme, DT)


def test_a_row_of_pandas_gives_theta_by_name():
    pandas = pytest.importorskip("pandas")
    inputs = Inputs(delivery=THETA + 2)
    assert inputs.as_delivery(["a", "b"], pandas.Series({"b": 2, "a": 1}))[THETA:].tolist() == [1, 2]
    assert inputs.as_delivery(["a", "b"], pandas.Series([2, 1]))[THETA:].tolist() == [2, 1]
    with pytest.raises(ValueError, match="'c'"):
        inputs.as_delivery(["a", "b"], pandas.Series({"c": 2, "a": 1}))
