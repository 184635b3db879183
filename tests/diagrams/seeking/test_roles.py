"""What is deployed is what was declared, whatever the blocks are called or happen to hold."""

import warnings

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams import Controller, insert, swap, tune
from support import paper_gradient, paper_map, paper_newton


def detector(theta):
    return 1e-3 * np.exp(-((theta[0] - 1) ** 2))


def classic(plant=detector, gain=0.02, **more):
    return diagrams.classic(plant, theta0=[0.0], omega=1, amplitude=0.1, gain=gain, goal="max", **more)


def path(diagram, steps=300, measure=detector, dt=0.1):
    controller = Controller(diagram, dt, outlier_factor=None)
    return np.array([controller.step(measure(controller.theta)) for _ in range(steps)])


def log(J):
    return np.log(J)


def test_a_function_on_the_controllers_side_is_deployed():
    logged = insert(classic(), "plant", log, side="controller")
    assert_array_equal(path(logged), path(classic(), measure=lambda theta: np.log(detector(theta))))
    capped = insert(classic(gain=20), "sum", lambda u: np.minimum(u[0], 0.5), side="controller")
    assert path(capped, 3000).max() == 0.5 < path(classic(gain=20), 3000).max()


def test_any_block_on_the_plants_side_is_left_out():
    doubled = insert(classic(), "plant", bdsim.blocks.Gain(2), name="meter", side="plant")
    assert_array_equal(path(doubled), path(classic()))
    controller = Controller(doubled, 0.1)
    assert controller.left_out == ("plant", "meter")
    assert "leaves out plant, meter" in repr(controller)


@pytest.mark.parametrize("block", [log, blocks.LinearSystem(([5], [1, 5]))])
@pytest.mark.parametrize(
    "deploy",
    [
        lambda diagram, folder: Controller(diagram, 0.1),
        lambda diagram, folder: diagrams.export_c(diagram, 0.1, folder),
        lambda diagram, folder: diagrams.subsystem(diagram),
    ],
)
def test_one_whose_side_is_not_said_is_left_out_with_one_warning(block, deploy, tmp_path):
    with pytest.warns(UserWarning, match="'extra' is taken to model the machine.*side=") as said:
        deploy(insert(classic(), "plant", block, name="extra"), tmp_path)
    assert [warning.filename for warning in said] == [__file__]


def test_without_a_plant_it_is_deployed_unless_it_lies_between_models_of_one():
    expected = path(insert(classic(), "plant", log, side="controller"))
    assert_array_equal(path(insert(classic(None), "plant", log)), expected)
    sensed = insert(insert(classic(None), "plant", blocks.Noise(1.0)), "plant", log, name="between")
    with pytest.warns(UserWarning, match="'between'"):
        assert_array_equal(path(sensed), path(classic()))


def test_one_among_the_controllers_blocks_is_deployed():
    with pytest.warns(UserWarning, match="'twice' is taken to be the controller's"):
        doubled = path(insert(classic(), "washout", lambda J: 2 * J, name="twice"))
    assert_allclose(doubled, path(classic(gain=0.04)), atol=1e-15)


def test_a_swapped_block_keeps_the_side_of_the_old_one():
    as_system = swap(classic(washout=0.5), "washout", blocks.LinearSystem(([1, 0], [1, 0.5])))
    assert "washout" in Controller(as_system, 0.1).deployed
    assert Controller(swap(classic(), "plant", blocks.LowPass(1.0)), 0.1).left_out == ("plant",)


def test_a_model_of_the_actuator_stays_out_of_the_controllers_own_feedback():
    scheme = diagrams.full_newton(paper_map(), theta0=[2.5, 3], max_rate=1, rate=0.05)
    lagging = insert(scheme, "integrator", blocks.LowPass(500, n=2), side="plant")
    assert_array_equal(*(path(each, 50, lambda theta: theta @ theta, 0.01) for each in (lagging, scheme)))


def test_a_side_that_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="cannot cut the plant out.*gain2.*side="):
        Controller(insert(classic(), "washout", bdsim.blocks.Gain(2), side="plant"), 0.1)
    with pytest.raises(ValueError, match="inside the plant"):
        insert(classic(diagrams.series(detector)), "plant/staticmap", log, side="controller")
    with pytest.raises(ValueError, match="side='machine' is unknown"):
        insert(classic(), "plant", log, side="machine")


def wrapped(scheme, plant=detector):
    outer = diagrams.Diagram()
    outer.add("machine", plant)
    outer.add("seeker", scheme)
    outer.chain("machine", "seeker", "machine")
    return outer


def test_the_cut_runs_through_a_subsystem():
    noisy = insert(wrapped(classic(None)), "seeker/measured", bdsim.blocks.Gain(2), side="plant")
    with pytest.warns(UserWarning, match="'machine'"):
        assert Controller(noisy, 0.1).left_out == ("machine", "seeker/gain2")
    noisy.declare(plant="machine")
    assert_array_equal(path(noisy), path(classic()))
    assert_array_equal(path(wrapped(classic(None), diagrams.series(detector))), path(classic()))


def test_a_log_that_is_built_into_a_controller_gets_a_warning():
    def with_log(**side):
        loop = diagrams.Diagram()
        loop.add("plant", detector)
        loop.add("seeker", classic(None))
        loop.add("load", blocks.Recorded([0, 1], [0, 3]), **side)
        loop.SUM("++", name="sum")
        loop.chain("plant", "seeker", "sum.0", "plant")
        loop.connect("load", "sum.1")
        return loop

    with pytest.warns(UserWarning, match=r"'load' is a log.*condition\('load', 'load'\)"):
        Controller(with_log(), 0.1)
    with warnings.catch_warnings(action="error"):
        assert "load" in Controller(with_log(side="controller"), 0.1).deployed


@pytest.mark.parametrize(
    "name", ["gamma", "hessian", "theta_hat", "status", "rejected", "a/plant", "measured"]
)
def test_a_name_changes_nothing(name):
    def with_filter(name):
        scheme = diagrams.gradient(None, theta0=0, alpha=0.1, mu=0.2)
        return insert(scheme, "plant", blocks.LowPass(50), name=name)

    controller, other = Controller(with_filter(name), 0.01), Controller(with_filter("filter"), 0.01)
    for J in np.sin(np.arange(200)):
        assert controller.step(J) == other.step(J)
    assert (controller.estimate, controller.hessian, controller.status) == (other.estimate, None, None)


class Trim(blocks.Static):
    def __init__(self, **attributes):
        vars(self).update(attributes)
        super().__init__()

    def compute(self, t, u):
        return u


def test_an_attribute_changes_nothing_unless_it_is_declared():
    limits = np.array([-0.01]), np.array([0.01])
    plain = insert(classic(), "sum", Trim(sign=-1.0, bounds=limits, max_rate=np.ones(1), omega=3.0))
    assert (plain.roles.goal, plain.roles.bounds, plain.roles.max_rate) == ("max", None, None)
    assert diagrams.check(plain) == diagrams.check(classic())
    Controller(classic(), 0.1).retune(plain)
    declaring = insert(classic(), "sum", Trim(declares={"bounds": limits, "max_rate": [1.0]}))
    assert (declaring.roles.bounds, declaring.roles.max_rate) == (limits, [1.0])


def test_roles_follow_edits_subsystems_and_files(tmp_path):
    scheme = paper_newton(bounds=(0, 5), delay=0.01)
    roles = scheme.roles
    assert (roles.plant, roles.theta, roles.cost, roles.inverse_hessian) == (
        ("plant",),
        "theta",
        "J",
        "gamma",
    )
    assert (roles.goal, roles.probes, roles.delay, roles.guesses) == ("min", (20, 30), 0.01, ())
    edited = tune(tune(scheme, "riccati", gamma0=-0.1 * np.eye(2)), "integrator", bounds=(1, 4))
    diagrams.save(wrapped(edited, paper_map()), tmp_path / "loop.json")
    roles = diagrams.load(tmp_path / "loop.json").roles
    assert (roles.plant, roles.theta, roles.inverse_hessian) == (("machine",), "seeker/theta", "seeker/gamma")
    assert (roles.goal, roles.delay) == ("max", 0.01)
    assert_array_equal(roles.bounds, [[1, 1], [4, 4]])


def by_hand():
    loop = diagrams.Diagram()
    loop.add("source", blocks.SinusoidalSource([20, 30]))
    loop.add("phase", blocks.PhaseModulator(0.2))
    loop.add("demodulator", blocks.Demodulator([20, 30], 0.1))
    loop.add("theta_hat", blocks.Integrator([2.5, 3]))
    loop.FUNCTION(lambda theta: theta @ theta, name="bowl")
    loop.chain("source", "phase.angle", "demodulator", "theta_hat", "bowl", "phase.J")
    return loop


def test_a_guess_can_be_seen_and_overruled(tmp_path):
    loop = by_hand()
    with pytest.raises(ValueError, match="cannot cut the plant out"):
        Controller(loop, 0.01)
    loop.declare(plant=["bowl"])
    assert (loop.roles.estimate, loop.roles.goal) == ("theta_hat", "min")
    assert loop.roles.guesses == ("block 'theta_hat' is taken to give the estimate, for its name",)
    loop.declare(estimate=None, theta="theta_hat", goal="max", bounds=(0, 9))
    diagrams.save(loop, tmp_path / "loop.json", {"f": loop["bowl"].func})
    for roles in (loop.roles, diagrams.load(tmp_path / "loop.json", {"f": loop["bowl"].func}).roles):
        assert (roles.estimate, roles.theta, roles.goal, roles.guesses) == (None, "theta", "max", ())
        assert_array_equal(roles.bounds, [0, 9])
    assert_array_equal(
        *(path(each, 50, lambda theta: theta @ theta, 0.01) for each in (loop, paper_gradient()))
    )


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"plant": "bowel"}, "Did you mean 'bowl'"),
        ({"gaol": "max"}, "Did you mean 'goal'"),
        ({"plant": "bowl", "goal": "up"}, "goal='up'"),
        ({"plant": "bowl", "cost": "nothing"}, "no block named 'nothing'"),
    ],
)
def test_a_bad_statement_changes_nothing(roles, message):
    loop = by_hand()
    with pytest.raises(ValueError, match=message):
        loop.declare(**roles)
    assert loop.roles.plant == ()


@pytest.mark.parametrize(
    "function", [log, lambda J: 1 / J, lambda J: np.log(J - 2), lambda J: np.arctanh(J / 9) / J]
)
def test_a_controller_builds_wherever_its_functions_are_defined(function):
    def measure(theta):
        return 3 + 1e3 * detector(theta)

    with_function = path(insert(classic(None), "plant", function), measure=measure)
    assert_allclose(
        with_function, path(classic(None), measure=lambda theta: function(measure(theta))), atol=1e-14
    )


def test_a_refit_keeps_an_inserted_block_where_the_scheme_drops_its_own():
    def slow(**dt):
        scheme = diagrams.classic(None, theta0=0, amplitude=0.1, gain=0.02, time_constant=0.1, **dt)
        return insert(scheme, "plant", bdsim.blocks.Gain(3), name="three")

    assert ("unlag" in slow().blocknames, "unlag" in slow(dt=1.0).blocknames) == (True, False)
    assert_array_equal(path(slow(), dt=1.0), path(slow(dt=1.0), dt=1.0))
