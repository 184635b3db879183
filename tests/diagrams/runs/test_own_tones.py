"""A probe that the user writes has its tones found, or is said to have unknown ones."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams


def loop(wave, cost=lambda theta: (theta[0] - 1) ** 2):
    d = diagrams.Diagram()
    d.add("plant", cost)
    d.add("washout", blocks.Washout(1))
    d.connect(d.TIME(), d.FUNCTION(wave, name="probe"))
    d.PROD("**", name="mix")
    d.GAIN(-1, name="gain")
    d.INTEGRATOR(0.0, name="estimate")
    d.SUM("++", name="sum")
    d.chain("plant", "washout", "mix.0", "gain", "estimate", "sum.0", "plant")
    d.connect("probe", "sum.1", "mix.1")
    d.label("theta", "sum")
    return d


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("wave", "tone"),
    [
        (lambda t: 0.3 * np.sin(7 * t), 7),
        (lambda t: 0.3 * np.cos(2 * np.pi * (t - 1) / 0.5), 4 * np.pi),
        (lambda t: 0.3 * np.sin(7 * t) + 1e-6 * np.sin(0.01 * t), 7),
    ],
    ids=["sine", "cosine", "with drift"],
)
def test_the_ripple_and_the_average_are_those_of_the_probe(wave, tone):
    result = diagrams.simulate(loop(wave), 200)
    assert_allclose(result.tones, [tone])
    assert result.t[1] * tone < 2 * np.pi / 15
    assert diagrams.ripple()(result) == pytest.approx(0.3, rel=0.05)
    assert diagrams.final_error([1])(result) < 0.01


def test_a_square_wave_is_found_by_its_remainder():
    # The output places each edge only to within one of its steps.
    result = diagrams.simulate(loop(lambda t: 0.3 * np.where(t % 0.8 < 0.4, 1, -1)), 200, dt=0.005)
    assert_allclose(result.tones, [2.5 * np.pi])
    assert diagrams.ripple()(result) == pytest.approx(0.3, rel=0.05)
    assert diagrams.final_error([1])(result) < 0.01


def test_the_bdsim_engine_finds_them_too():
    assert_allclose(diagrams.simulate(loop(lambda t: np.sin(7 * t)), 2, engine="bdsim").tones, [7])


def test_an_oscillation_of_the_plant_is_no_probe():
    plant = blocks.TimeVaryingMap(lambda t, theta: (theta[0] - 1) ** 2 + 0.01 * np.sin(3 * t))
    assert_allclose(diagrams.simulate(loop(lambda t: 0.3 * np.sin(7 * t), plant), 100).tones, [7])


def test_a_probe_that_cannot_be_read_is_said_to_be_unknown():
    with pytest.warns(UserWarning, match="cannot be traced"):
        result = diagrams.simulate(loop(lambda t: 0.3 * math.sin(7 * float(t))), 20)
    with pytest.warns(UserWarning, match="tones of the probe are unknown"):
        result.averaged("theta")
