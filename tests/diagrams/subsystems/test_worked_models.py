"""The worked models of docs/switching.md, each against a solution that uses none of bdseek."""

import runpy
from pathlib import Path

import control
import matplotlib.figure
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from support import solve

EXAMPLES = Path(__file__).parents[3] / "docs/examples"


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", lambda *args, **options: None)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_thermostat_switches_when_the_closed_form_does(run):
    lag, omega = 4e6 / 200, 2 * np.pi / 86400

    def forced(t, heat):
        return 4 + heat / 200 - 6 * (np.exp(1j * omega * t) / (1 + 1j * omega * lag)).real

    def beyond(t, begin, first, heat, level):
        return forced(t, heat) + (first - forced(begin, heat)) * np.exp((begin - t) / lag) - level

    times, stretch = [], (0, 16, 6000, 21)
    while (t := brentq(beyond, stretch[0], stretch[0] + lag, stretch)) < 86400:
        times.append(t)
        stretch = (t, 21, 0, 19) if stretch[2] else (t, 19, 6000, 21)
    assert_allclose([event.time for event in run("thermostat")["result"].events], times, rtol=1e-7)


def test_the_clutch_locks_and_slips_when_the_torques_say(run):
    result = run("clutch")["result"]
    # The slip of 200 rad/s changes by (twist − friction) / 0.16. The twist is 18 N m, and 98 in the burst.
    locks = 1 + (200 * 0.16 + 18 - 30) / (60 - 18)
    locks_again = 3.5 + 0.5 * (98 - 60) / (60 - 18)
    assert_allclose([event.time for event in result.events], [locks, 3, locks_again], rtol=1e-9)
    momentum = 0.2 * 200 + 5 * (20 - 10) + 0.5 * 100
    assert_allclose([result["engine"][-1], result["load"][-1]], momentum / (0.2 + 0.8), rtol=1e-9)


def test_the_cascade_is_its_difference_equations(run):
    example = run("cascade")
    motor = control.c2d(control.ss([[-10, 0], [1, 0]], [[50], [0]], np.eye(2), 0), 0.002)

    def law(integral, error, kp, ki, limit, period, tracking):
        output = np.clip(kp * error + integral, -limit, limit)
        return integral + period * (ki * error + (output - kp * error - integral) / tracking), output

    x, outer, inner, rows = np.zeros(2), 0, 0, []
    for k in range(1001):
        if k % 5 == 0:
            outer, speed = law(outer, 10 * (k >= 50) - x[1], 12, 40, 20, 0.01, 0.15)
        inner, volts = law(inner, speed - x[0], 1.5, 30, 6, 0.002, 1.5 / 30)
        rows.append([*x, volts])
        x = motor.A @ x + motor.B[:, 0] * volts
    result = example["result"]
    assert_allclose(
        np.transpose([result[name] for name in ("speed", "position", "speed loop")]), rows, atol=1e-6
    )
    assert result["position"].max() < 10.5 < 13 < example["wound_up"]["position"].max()


def test_the_aligner_spirals_to_the_light_and_then_seeks(run):
    example = run("fibre_aligner")
    result, omega = example["result"], np.array([200, 300])

    def light(point):
        return np.exp(-np.sum((point - [22, -14]) ** 2) / 25)

    def spiral(angle):
        return 4 / np.pi * angle * np.array([np.cos(angle), np.sin(angle)])

    angles = np.linspace(0, 30, 601)
    lit = next(angle for angle in angles if light(spiral(angle)) > 0.1)
    angle = brentq(lambda angle: light(spiral(angle)) - 0.1, lit - 0.05, lit)
    found = (
        2 / np.pi * (angle * np.hypot(1, angle) + np.arcsinh(angle)) / 200
    )  # the spiral's length, over the speed
    assert [event.time for event in result.events if event.block == "light"] == pytest.approx(
        [found], rel=1e-6
    )
    later = (result.t > found) & (result.t < found + 0.5)
    path = solve(
        lambda t, point: np.sqrt(20 * omega) * np.sin(omega * (found + t) - 5 * light(point)),
        spiral(angle),
        result.t[later] - found,
    )
    assert_allclose(result["position"][later], path, atol=5e-3)
    for end in (result["position"][-500:], example["path"][-1000:]):
        assert_allclose(end.mean(axis=0), [22, -14], atol=0.05)
