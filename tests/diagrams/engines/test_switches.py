"""No pulse is stepped over, however long the run."""

import itertools
import shutil

import numpy as np
import pytest
from benchmarks import random_diagrams
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams

pytestmark = pytest.mark.filterwarnings("error")
both_engines = pytest.mark.parametrize("engine", ["compiled", "bdsim"])


def area_under(function, source="time"):
    """The integral of a function of the time, or of a state that equals the time."""
    d = diagrams.Diagram()
    if source == "time":
        d.TIME(name="t")
    else:
        d.connect(d.CONSTANT(1.0), d.INTEGRATOR(name="t"))
    d.chain("t", d.FUNCTION(function, name="u").name, d.INTEGRATOR(name="area"))
    return d


PULSES = {
    "modulo": (lambda t: np.where(t % 100 < 0.5, 1.0, 0.0), 2.5),
    "floor": (lambda t: np.floor(t / 100 + 0.005) - np.floor(t / 100), 2.5),
    "window": (lambda t: 1.0 * ((t > 321) & (t < 321.001)), 0.001),
    "maximum": (lambda t: np.maximum(0.01 - abs(t - 321), 0), 1e-4),
    "parabola": (lambda t: 1.0 * ((t - 321) ** 2 < 0.01), 0.2),
    "peaks": (lambda t: 1.0 * (np.sin(np.pi * t / 100) > np.cos(0.001 * np.pi)), 0.6),
    "bell": (lambda t: np.exp(-(((t - 321.7) / 0.05) ** 2)), 0.05 * np.sqrt(np.pi)),
    "tanh": (lambda t: np.tanh(100 * (t - 321)) - np.tanh(100 * (t - 321.2)), 0.4),
    "table": (lambda t: np.interp(t, [0, 321, 321.1, 321.2, 500], [0, 0, 1, 0, 0]), 0.1),
}


@pytest.mark.parametrize(
    ("name", "source", "engine"),
    [
        *itertools.product(PULSES, ["time", "state"], ["compiled"]),
        *itertools.product(["modulo", "table"], ["time", "state"], ["bdsim"]),
    ],
)
def test_a_traced_pulse_is_found(name, source, engine):
    function, area = PULSES[name]
    result = diagrams.simulate(area_under(function, source), 500, dt=250, engine=engine)
    assert result["area"][-1] == pytest.approx(area, rel=1e-6)


@both_engines
def test_a_month_of_load_pulses(engine):
    t = np.arange(0, 30 * 86400 + 1, 900.0)
    power = np.where((t % 86400 >= 7 * 3600) & (t % 86400 < 7.5 * 3600), 2000.0, 0)
    d = diagrams.Diagram()
    d.connect(d.INTERPOLATE(x=t, y=power, time=True), d.INTEGRATOR(name="energy"))
    result = diagrams.simulate(d, t[-1], dt=86400, engine=engine, tolerance=1e-12)
    assert_allclose(result["energy"], 3.6e6 * np.arange(31), rtol=1e-9)


def test_a_timetable_of_a_thousand_pulses():
    starts = np.cumsum(np.random.default_rng(0).uniform(1, 9, 1000))
    diagram = area_under(lambda t: np.sum((t > starts) & (t < starts + 0.01)))
    assert diagrams.simulate(diagram, 6000, engine="compiled")["area"][-1] == pytest.approx(10, rel=1e-6)


def test_every_row_of_a_long_log_counts():
    random = np.random.default_rng(0)
    t, values = np.cumsum(random.uniform(0.1, 1, 20_000)), random.exponential(size=20_000) ** 4
    t -= t[0]
    result = diagrams.simulate(area_under(lambda time: np.interp(time, t, values)), t[-1], engine="compiled")
    assert result["area"][-1] == pytest.approx(np.trapezoid(values, t), rel=1e-8)


@pytest.mark.parametrize("engine", ["auto", "bdsim"])
def test_a_pulse_in_untraceable_code_is_noticed(engine):
    diagram = area_under(lambda t: 1.0 if 120.93 < t < 121.03 else 0.0)
    with pytest.warns(UserWarning) as caught:
        result = diagrams.simulate(diagram, 200, dt=0.25, engine=engine)
    assert "passed over a pulse of about 0.1 s in the input of block 'area'" in str(caught[-1].message)
    assert result["area"][-1] == pytest.approx(0.1, rel=1e-5)


def test_an_untraceable_train_of_pulses_that_no_output_time_meets_is_noticed():
    with pytest.warns(UserWarning) as caught:
        result = diagrams.simulate(area_under(lambda t: 1.0 if 0.2 < t % 125 < 0.45 else 0.0), 500, dt=0.5)
    assert "passed over a pulse" in str(caught[-1].message)
    assert result["area"][-1] == pytest.approx(1, rel=1e-5)


def test_max_step_finds_a_pulse_between_the_output_times():
    diagram = area_under(lambda t: 1.0 if 120.93 < t < 121.03 else 0.0)
    with pytest.warns(UserWarning, match="cannot be traced") as caught:
        result = diagrams.simulate(diagram, 200, dt=50, max_step=0.2)
    assert len(caught) == 1
    assert result["area"][-1] == pytest.approx(0.1, rel=1e-5)


def enabled_integrator(enable, **options):
    d = diagrams.Diagram()
    x = d.INTEGRATOR(enable=True, name="x", **options)
    d.connect(d.CONSTANT(1.0), x[0])
    d.connect(enable(d), x[1])
    return d


@both_engines
def test_an_enable_from_a_clocked_block_resets_at_the_tick(engine):
    def clocked(d):
        d.connect(d.STEP(9.9, off=1.0, on=0.0), hold := d.ZOH(d.clock(0.5), x0=1.0))
        return hold

    result = diagrams.simulate(enabled_integrator(clocked), 30, dt=0.11, engine=engine)
    assert_allclose(result["x"], result.t * (result.t < 10), atol=1e-9)


@both_engines
def test_a_saturated_integrator_resets_on_time(engine):
    diagram = enabled_integrator(lambda d: d.WAVEFORM("sine", freq=0.05, offset=0.5), max=5.0)
    result = diagrams.simulate(diagram, 30, dt=0.11, engine=engine)
    t = result.t
    assert_allclose(result["x"], np.clip(np.where(t < 35 / 3, t, t - 55 / 3), 0, 5), atol=1e-8)


@both_engines
def test_an_integrator_resumes_from_zero_below_its_limit(engine):
    diagram = enabled_integrator(lambda d: d.WAVEFORM("square", freq=0.5), x0=1.0, min=0.5)
    assert diagrams.simulate(diagram, 2.5, dt=0.5, engine=engine)["x"][-1] == pytest.approx(0.5)


def test_a_relay_slides_beside_a_fast_mode():
    d = diagrams.Diagram()
    d.chain(d.INTEGRATOR(1.0, name="x"), d.SIGN().name, d.GAIN(-1.0).name, "x")
    d.chain("x", d.LTI_SISO(1, [1e-5, 1], name="sensor"))
    with pytest.warns(UserWarning, match="'x' chatters"):
        result = diagrams.simulate(d, 5, dt=0.25)
    assert_allclose(result["sensor"][1:], np.maximum(1 - result.t[1:], 0), atol=1e-4)


def test_a_stiff_rod_of_thousands_of_states():
    size = 3000
    shape = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))

    class Rod(blocks.Dynamic):
        inputs = ()

        def derivative(self, t, x):
            padded = np.concatenate([[0.0], x, [0.0]])
            return (padded[2:] - 2 * x + padded[:-2]) * (size / np.pi) ** 2

    d = diagrams.Diagram()
    d.add("rod", Rod(shape))
    decay = (2 * size / np.pi * np.sin(np.pi / (2 * size + 2))) ** 2
    assert_allclose(diagrams.simulate(d, 1, dt=1)["rod"][-1], np.exp(-decay) * shape, atol=1e-8)


def test_many_ticks_against_a_continuous_plant():
    class Deadbeat(blocks.Sampled):
        def update(self, t, x, y):
            return (np.sin(t) - y) / self.period

    d = diagrams.Diagram()
    d.chain(d.add("law", Deadbeat(0.0, period=0.01)), d.INTEGRATOR(name="y").name, "law")
    result = diagrams.simulate(d, 260, dt=1, engine="compiled")
    assert_allclose(result["y"][1:], np.sin(result.t[1:] - 0.01), atol=1e-9)


@pytest.mark.skipif(not shutil.which("cc"), reason="the reference is in C")
@pytest.mark.parametrize(
    ("seed", "engine"), [*((seed, "auto") for seed in range(60, 130, 10)), (170, "bdsim")]
)
def test_a_random_diagram_agrees_with_a_fine_fixed_step(seed, engine):
    assert random_diagrams.verdict(seed, engine) == "right"
