"""The average of a signal near the ends of a run, and without known tones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek.diagrams import Result


def run(t, y, tones=()):
    return Result(t, {"y": y}, engine="bdsim", tones=tones)


@pytest.mark.parametrize("tones", [[7], [20, 30], [3, 4.3], [10, 10.1], [20, 20 * 2**0.5], [4, 6, 7]])
def test_a_ramp_is_followed_to_both_ends(tones):
    t = np.arange(0, 300, 0.01)
    ripple = sum(0.5 * np.sin(tone * t + 1) + 0.1 * np.sin(2 * tone * t) for tone in tones)
    assert_allclose(run(t, 3 - 0.2 * t + ripple, tones).averaged("y"), 3 - 0.2 * t, atol=2e-3)


@pytest.mark.parametrize("tones", [[3, 4.3], [10, 10.1], [10, 10.1, 10.3]])
@pytest.mark.parametrize("duration", [20, 100, 400])
def test_a_transient_that_is_faster_than_the_common_period_is_kept(tones, duration):
    t = np.arange(0, duration, 0.01)
    trend = 25 + 5 * np.exp(-0.08 * t)
    mean = run(t, trend + 0.5 * np.sin(tones[0] * t), tones).averaged("y")
    assert_allclose(mean, trend, atol=0.15)


def test_the_average_stays_in_the_signals_range():
    t = np.linspace(0, 20, 2001)
    mean = run(t, np.minimum(t, 19.0)).averaged("y", window=4)
    assert (mean[0], mean.max()) == (pytest.approx(0), pytest.approx(19))


def test_a_window_longer_than_the_run_gives_its_mean():
    t = np.linspace(0, 2, 201)
    assert_allclose(run(t, t, [50]).averaged("y", window=10), 1)


def test_unknown_tones_are_said_only_of_a_signal_that_ripples():
    t = np.linspace(0, 100, 1001)
    with pytest.warns(UserWarning, match="tones of the probe are unknown.*window="):
        run(t, np.exp(-t) + 0.3 * np.sin(7 * t)).averaged("y")


@pytest.mark.filterwarnings("error")
def test_without_tones_a_smooth_signal_or_the_estimate_is_the_average():
    t = np.linspace(0, 100, 1001)
    assert_array_equal(run(t, np.exp(-t)).averaged("y"), np.exp(-t))
    random = Result(t, {"theta": t + np.sin(t**2), "theta_hat": t}, engine="bdsim")
    assert_array_equal(random.averaged("theta"), t)
