"""`adaptive_generator` in Xopt itself, which needs `pip install xopt` and brings PyTorch along."""

import numpy as np
import pytest
from gest_api.vocs import VOCS, ContextualVariable
from xopt import Evaluator, Xopt
from xopt.stopping_conditions import MaxEvaluationsCondition

from bdseek.diagrams import adaptive_generator


def beam(point):
    return {"size": 1 + (point["q1"] - 1) ** 2 + 2 * (point["q2"] + 0.5) ** 2, "loss": point["q1"]}


def xopt(function=beam, *, conditions=(), constraints=(), theta0=None, **options):
    vocs = VOCS(
        variables={"q1": [-2, 2], "q2": [-2, 2], **dict(conditions)},
        objectives={"size": "MINIMIZE"},
        constraints=dict(constraints),
    )
    return Xopt(
        generator=adaptive_generator(vocs, theta0=theta0), evaluator=Evaluator(function=function), **options
    )


def stepped(run, count):
    for _ in range(count):
        run.step()
    return run.generator.estimate


def test_it_runs_to_a_stopping_condition_within_a_constraint(tmp_path):
    run = xopt(
        constraints={"loss": ["LESS_THAN", 0.5]},
        stopping_condition=MaxEvaluationsCondition(max_evaluations=150),
    )
    run.run()
    assert run.generator.estimate == pytest.approx({"q1": 0.5, "q2": -0.5}, abs=0.02)
    run.dump(tmp_path / "run.yaml")
    assert "Data size: 150" in str(run)
    with pytest.raises(Exception, match="[Nn]o generator named"):
        Xopt.from_file(tmp_path / "run.yaml")


def test_a_failed_evaluation_is_a_missing_reading():
    def tripping(point):
        if next(calls) % 7 == 0:
            raise TimeoutError("no beam")
        return beam(point)

    calls = iter(range(140))
    run = xopt(tripping, constraints={"loss": ["LESS_THAN", 1.5]}, strict=False)
    assert stepped(run, 140) == pytest.approx({"q1": 1, "q2": -0.5}, abs=0.02)
    assert run.generator.controller.missing == run.data["xopt_error"].sum() == 20


def test_it_takes_the_data_of_an_earlier_run():
    earlier = xopt()
    stepped(earlier, 40)
    run = xopt(data=earlier.data, theta0={"q1": 0.8, "q2": -0.3})
    assert stepped(run, 3) == pytest.approx({"q1": 1, "q2": -0.5}, abs=0.01)
    with pytest.warns(UserWarning, match="cannot forget"):
        run.remove_data([0])


def test_it_goes_on_from_random_points():
    run = xopt()
    last = run.random_evaluate(10, seed=0).iloc[-1]
    assert run.generator.suggest(1) == [{"q1": last["q1"], "q2": last["q2"]}]
    assert stepped(run, 100) == pytest.approx({"q1": 1, "q2": -0.5}, abs=0.01)


def test_several_workers_are_refused():
    with pytest.raises(ValueError, match="ask for 1"):
        Xopt(generator=xopt().generator, evaluator=Evaluator(function=beam, max_workers=2)).step()


@pytest.mark.parametrize("domain", [{"domain": [50, 150]}, {}])
def test_a_measured_variable_is_a_condition(domain):
    def charged(point):
        charge = random.uniform(50, 150)
        return {"size": beam(point)["size"] + charge, "charge": charge}

    random = np.random.default_rng(0)
    run = xopt(charged, conditions={"charge": ContextualVariable(**domain)})
    assert stepped(run, 150) == pytest.approx({"q1": 1, "q2": -0.5}, abs=0.02)
