"""`adaptive_generator`, through the interface of gest-api."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek.diagrams import adaptive_generator

gest_api = pytest.importorskip("gest_api")
VOCS = pytest.importorskip("gest_api.vocs").VOCS
ContextualVariable = gest_api.vocs.ContextualVariable


@pytest.fixture(autouse=True)
def without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "")  # a busy controller would start one, for runs that are over before it is


def vocs(**changes):
    return VOCS(**{"variables": {"a": [-2, 2], "b": [0, 40]}, "objectives": {"f": "MAXIMIZE"}, **changes})


def measured(point):
    return point | {"f": 5 - (point["a"] - 1) ** 2 - (point["b"] / 10 - 3) ** 2, "loss": point["a"]}


def drive(generator, count):
    points = []
    for _ in range(count):
        points += generator.suggest(1)
        generator.ingest([measured(points[-1])])
    return points


@pytest.mark.parametrize(
    ("constraints", "a"),
    [({}, 1), ({"loss": ["LESS_THAN", 0.5]}, 0.5), ({"loss": ["GREATER_THAN", -1]}, 1)],
)
def test_it_finds_the_best_allowed_point_in_small_steps(constraints, a):
    generator = adaptive_generator(vocs(constraints=constraints, constants={"mode": "slow"}))
    assert isinstance(generator, gest_api.Generator)
    points = drive(generator, 200)
    generator.finalize()
    assert points[0] == {"a": 0, "b": 20, "mode": "slow"}
    assert_allclose([generator.estimate["a"], generator.estimate["b"]], [a, 30], atol=0.01)
    assert np.all(np.abs(np.diff([[p["a"], p["b"]] for p in points], axis=0)) <= [0.08, 0.8])


def test_it_starts_where_the_machine_is_and_waits_for_each_result():
    generator = adaptive_generator(vocs())
    generator.ingest([measured({"a": 0, "b": 1}), measured({"a": -1, "b": 5})])
    assert generator.suggest(None) == generator.suggest(1) == [{"a": -1, "b": 5}]
    with pytest.warns(UserWarning, match="ignored"):
        generator.ingest([measured({"a": 1, "b": 30})])
    generator.ingest([{"a": -1, "b": 5, "f": np.nan}])
    generator.ingest([generator.suggest(1)[0] | {"xopt_error": True}])
    assert (generator.controller.readings, generator.controller.missing) == (4, 2)


def test_it_learns_from_an_earlier_run():
    generator = adaptive_generator(vocs(), theta0={"a": 0.8, "b": 28})
    earlier = list(map(measured, drive(generator, 40)))
    generator.controller.reset()
    generator.ingest([*earlier, {"a": 0, "b": 0, "xopt_error": True}])
    drive(generator, 3)  # without them it takes twenty
    assert_allclose([generator.estimate["a"], generator.estimate["b"] / 10], [1, 3], atol=0.01)


@pytest.mark.parametrize("domain", [{"domain": [200, 400]}, {}])
def test_a_contextual_variable_is_a_condition(domain):
    generator = adaptive_generator(vocs(variables={"a": [-2, 2], "load": ContextualVariable(**domain)}))
    for load in np.random.default_rng(0).uniform(200, 400, 120):
        (point,) = generator.suggest(1)
        generator.ingest([point | {"load": load, "f": load - (point["a"] - 1) ** 2}])
    assert generator.estimate == pytest.approx({"a": 1}, abs=0.02)


def test_it_goes_on_from_a_checkpoint(tmp_path):
    first, second = (adaptive_generator(vocs(), theta0={"b": 10, "a": 0}) for _ in range(2))
    drive(first, 30)
    first.controller.save(tmp_path / "state.json")
    second.controller.restore(tmp_path / "state.json")
    assert drive(second, 30) == drive(first, 30)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objectives": {"f": "MINIMIZE", "g": "MINIMIZE"}}, "exactly one"),
        ({"objectives": {"f": "EXPLORE"}}, "exactly one"),
        ({"variables": {"a": {1, 2, 3}}}, "'a' is not one continuous"),
    ],
)
def test_a_problem_of_another_kind_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        adaptive_generator(vocs(**changes))


def test_a_batch_or_half_a_result_is_refused():
    generator = adaptive_generator(vocs(variables={"a": [-2, 2]}))
    with pytest.raises(ValueError, match="ask for 1"):
        generator.suggest(2)
    with pytest.raises(ValueError, match="lacks 'f'"):
        generator.ingest(generator.suggest(1))


def test_without_the_package_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gest_api", None)
    monkeypatch.delitem(sys.modules, "bdseek.diagrams.optimize.generator", raising=False)
    with pytest.raises(ImportError, match="pip install gest-api"):
        adaptive_generator(None)
