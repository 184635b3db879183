"""A busy controller changes over to compiled C."""

import functools

import pytest
from numpy.testing import assert_array_equal

from bdseek import diagrams
from bdseek.diagrams.engines.compiled import native
from bdseek.diagrams.realtime.step import native_step
from support import paper_cost

pytestmark = pytest.mark.skipif(native.compiler() is None, reason="needs a C compiler")


def run(controller, steps):
    return [
        controller.step(float("nan") if step % 97 > 90 else paper_cost(controller.theta))
        for step in range(steps)
    ]


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(native_step, "_builds", {})
    for name in ("_BUSY_SHARE", "_LEAST_SECONDS", "_SECONDS_PER_STATEMENT"):
        monkeypatch.setattr(native_step, name, 0.0)


def test_the_change_over_leaves_every_bit_as_it_is(monkeypatch):
    scheme = diagrams.full_newton(None, theta0=[2.5, 3], max_rate=1.5, rate=0.1)
    with monkeypatch.context() as patch:
        patch.setenv("CC", "")
        expected = diagrams.Controller(scheme, 0.01)
        before, after = run(expected, 200), run(expected, 2000)
    assert not native_step._builds
    controller = diagrams.Controller(scheme, 0.01)
    assert_array_equal(run(controller, 200), before)
    (build,) = native_step._builds.values()
    build.wait()
    assert_array_equal(run(controller, 2000), after)
    assert isinstance(controller._run, functools.partial)


def test_a_loop_that_waits_for_its_plant_starts_no_compiler(monkeypatch):
    monkeypatch.setattr(native_step, "_BUSY_SHARE", 1e9)
    run(diagrams.Controller(diagrams.gradient(None, theta0=[2.5, 3], alpha=0.1, mu=0.2), 0.01), 1000)
    assert not native_step._builds
