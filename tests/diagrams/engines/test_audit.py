"""A trace that is not the block's own code is found, and looking at a block neither changes nor breaks it."""

import contextlib
import logging
import math
import warnings

import bdsim
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.traces.visits import Visits

ENGINES = ["auto", "bdsim"]
TABLE = interp1d([1, 2, 3, 4], [0, -3, -4, -3], kind="quadratic")


def ramp_through(function, start=0.0, **options):
    """x = start + t, f = function(x), and the area under f."""
    d = diagrams.Diagram()
    d.CONSTANT(1.0, name="one")
    d.INTEGRATOR(start, name="x")
    d.FUNCTION(function, name="f", **options)
    d.INTEGRATOR(0.0, name="area")
    d.chain("one", "x", "f", "area")
    return d


def zero_outside(x):
    try:
        return float(TABLE(x))
    except ValueError:
        return 0.0


def suppressed(x):
    with contextlib.suppress(ValueError):
        return TABLE(x) + 0.0
    return 0.0


def numbers_only_late(x):
    return 2 * x if isinstance(x, float) and x > 3 else x


def numbers_only_far_out(x):
    return 5.0 if isinstance(x, float) and 1003 < x < 1004 else 1.0 + 0 * x


def numbers_only_for_an_instant(x):
    return 5.0 if isinstance(x, float) and abs(x - 1002.1234) < 1e-6 else 1.0 + 0 * x


def penalty_outside_domain(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(1003 - x)
    except FloatingPointError:
        return 0.0


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (zero_outside, 0),
        (suppressed, 0),
        (numbers_only_late, 0),
        (numbers_only_far_out, 1000),
        (numbers_only_for_an_instant, 1000),
        (penalty_outside_domain, 1000),
    ],
)
def test_code_that_treats_symbols_differently_runs_in_python(function, start):
    diagram = ramp_through(function, start)
    with pytest.warns(UserWarning, match="'f' cannot be traced.*runs in Python") as caught:
        result = diagrams.simulate(diagram, 5, dt=0.07)
    assert len(caught) == 1
    assert_allclose(result["f"], [function(x) for x in result["x"]], atol=1e-12)
    with pytest.raises(ValueError, match="'f' cannot be traced"):
        diagrams.simulate(diagram, 5, engine="compiled", signals=["area"])


def has_real_roots(x):
    """It has none only for x within 0.004 of 1002.1, and the trace never uses the root."""
    try:
        with np.errstate(invalid="raise"):
            np.sqrt((x - 1002.1) ** 2 - 0.004**2)
    except FloatingPointError:
        return 100.0 + 0 * x
    return 0 * x


def scaled_by_type(x):
    return 1 + isinstance(x, float) * np.maximum(0, 0.1 - np.abs(x - 1004))


@pytest.mark.parametrize("function", [has_real_roots, scaled_by_type])
def test_a_mismatch_that_only_the_run_meets_starts_it_again_in_python(function):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(1.0, name="one")
    diagram.INTEGRATOR(1000.0, name="x")
    diagram.FUNCTION(function, name="f")
    diagram.chain("one", "x", "f")
    with pytest.warns(UserWarning, match="'f' cannot be traced.*differs from its own output at t = "):
        result = diagrams.simulate(diagram, 5, dt=0.05)
    assert_allclose(result["f"], [function(x) for x in result["x"]])
    assert np.ptp(result["f"]) > 0.09
    with pytest.raises(ValueError, match="'f' cannot be traced"):
        diagrams.simulate(diagram, 5, engine="compiled")


def test_one_false_trace_among_many_blocks_is_found():
    diagram = ramp_through(scaled_by_type, 1000)
    diagram.connect("x", *[diagram.FUNCTION(lambda x: 2 * x) for _ in range(60)])
    with pytest.raises(ValueError, match="'f' cannot be traced"):
        diagrams.simulate(diagram, 50, engine="compiled")


def test_an_error_that_only_numbers_raise_is_reported():
    def checked(x):
        if isinstance(x, float) and x > 1002:
            raise ValueError("too hot")
        return x

    with warnings.catch_warnings(), pytest.raises(diagrams.SimulationError, match="'f'.*too hot"):
        warnings.simplefilter("ignore")
        diagrams.simulate(ramp_through(checked, 1000), 5)


def logarithm_or_floor(x):
    try:
        with np.errstate(all="raise"):
            return np.log(3 - x)
    except FloatingPointError:
        return -9.0


FAR_TABLE = interp1d([1000, 1001], [1, 2])


def far_table(x):
    try:
        return FAR_TABLE(x) + 0.0
    except:  # noqa: E722
        return 0 * x


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize(
    ("function", "reading"),
    [
        (zero_outside, 3.5),
        (far_table, 1000.5),
        (numbers_only_for_an_instant, 1002.1234),
        (logarithm_or_floor, 3.5),
    ],
)
def test_a_controller_keeps_such_code_and_an_export_refuses_it(function, reading, tmp_path):
    d = diagrams.Diagram()
    d.INPORT(1, name="in")
    d.FUNCTION(function, name="f")
    d.INTEGRATOR(0.0, name="sum")
    d.OUTPORT(1, name="out")
    d.chain("in", "f", "sum", "out")
    assert diagrams.Controller(d, dt=1).step(reading) == pytest.approx(function(reading))
    with pytest.raises(ValueError, match="'f' cannot be traced"):
        diagrams.export_c(d, 1, tmp_path)


def takes_any_length(x):
    try:
        return x / len(x)
    except TypeError:
        return x


def by_either_library(x):
    return math.sin(x) if isinstance(x, float) else np.sin(x)


def guarded(x):
    try:
        return x**2
    except Exception:
        return 1e6


def logs(x):
    logging.getLogger("rig").debug("called")
    return x


@pytest.mark.parametrize(
    "function",
    [
        takes_any_length,
        by_either_library,
        guarded,
        logs,
        lambda x: np.sin(np.exp(np.minimum(x, 60))),
        lambda x: np.sum((x + 1e6) * np.arange(1.0, 20)) - 190e6,
    ],
)
def test_harmless_handlers_and_mere_rounding_are_no_mismatch(function):
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.FUNCTION(function, name="f"))
    assert diagrams.simulate(d, 2, engine="compiled")["f"][-1] == pytest.approx(function(2.0), abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*cannot run on symbols")
@pytest.mark.parametrize("engine", ENGINES)
def test_objects_that_resist_being_read(engine):
    pandas = pytest.importorskip("pandas")

    class Proxy:
        def __getattribute__(self, name):
            raise RuntimeError("not connected")

    log, rig, cython = pandas.DataFrame({"t": [0.0, 9], "y": [0.0, 18]}), Proxy(), np.random.default_rng

    def read(x):
        return rig if cython is None else np.interp(x, log.t, log["y"])

    assert diagrams.simulate(ramp_through(read), 3, engine=engine)["area"][-1] == pytest.approx(9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_kept_value_is_not_taken_for_noise(engine):
    class Lag(blocks.Dynamic):
        inputs, outputs = [], ["x", "last_rate"]
        last = before = 0.0

        def derivative(self, t, x):
            self.before, self.last = self.last, 1000 * float(1 - x)
            return self.last

        def compute(self, t, x):
            return x, self.before

    d = diagrams.Diagram()
    d.add("lag", Lag(0.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert diagrams.simulate(d, 0.1, dt=0.05, engine=engine)["lag"][-1] == pytest.approx(1)
    assert not any("random" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_code_that_writes_to_its_arguments_changes_only_its_own_copy(engine):
    def cost(x):
        x -= np.array([1.0, 2.0])
        return x @ x

    class Doubling(bdsim.block.ContinuousBlock):
        nin = 1
        nout = 1

        def output(self, t, u, x):
            x *= 2
            return [x]

        def deriv(self, t, u, x):
            u[0] *= 0
            return u[0]

    d = diagrams.Diagram()
    level, x = d.CONSTANT(np.array([5.0, 5.0]), name="level"), d.INTEGRATOR([5.0, 5.0], name="x")
    d.add("doubling", Doubling(x0=[1.0, 2.0]))
    d.connect(d.CONSTANT([0.0, 0.0]), x)
    d.connect(x, d.FUNCTION(cost, name="J"))
    d.connect(level, d.FUNCTION(cost, name="K"))
    d.connect(level, "doubling")
    result = diagrams.simulate(d, 1, dt=0.5, engine=engine)
    for name, value in {"x": [5, 5], "level": [5, 5], "J": 25, "K": 25, "doubling": [2, 4]}.items():
        assert_array_equal(result[name], [value] * 3)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_an_array_without_dimensions_goes_on_the_wire_as_a_number(engine):
    d = diagrams.Diagram()
    sign, product = d.FUNCTION(lambda t: np.where(t < 0.7, 3.0, -3.0)), d.PROD("**", name="square")
    d.connect(d.TIME(), sign)
    d.connect(sign, product[0], product[1])
    assert list(diagrams.simulate(d, 1, dt=0.5, engine=engine)["square"]) == [9] * 3


def test_visits_are_few_and_even_and_hold_the_extremes():
    visits, t = Visits(is_thorough=True), np.arange(100_000.0)
    x = np.column_stack([t == 777, -1.0 * (t == 54_321)])
    for first in range(0, len(t), 500):
        visits.extend(t[first : first + 500], x[first : first + 500], np.zeros((500, 0)))
    times = visits.points(64)[:, 0]
    assert {0, 777, 54_321, 99_999} <= set(times)
    assert len(times) < 140
    assert np.diff(times).max() < len(t) / 60


def test_visits_fill_in_between_long_steps_but_keep_sampled_states_whole():
    visits = Visits(is_thorough=True)
    visits.add(0.0, np.array([0.0]), np.array([3.0]))
    visits.add(10.0, np.array([20.0]), np.array([4.0]))
    t, x, held = visits.points(50).T
    assert np.diff(t).max() < 0.21
    assert_allclose(x, 2 * t)
    assert list(held) == [3] * (len(t) - 1) + [4]
