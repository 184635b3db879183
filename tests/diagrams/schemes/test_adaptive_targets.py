"""A quick part of tests/benchmarks/seeking.py. Where there is a rival, it runs here too."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest
from machines import MAPS, PID, TROUBLES, Beam, Chiller, Landscape, Transmission
from seekers import adaptive, gradient_law, on_site
from sites import Reactor


@pytest.mark.parametrize(("shape", "condition"), MAPS)
def test_it_settles_sooner_than_the_gradient_law_at_any_gain(shape, condition):
    def samples(method):
        runs = [Landscape(shape, 4, condition, 0.01, seed, budget=400).run(method) for seed in range(3)]
        return np.median([run.settling() for run in runs])

    assert samples(adaptive) < min(samples(functools.partial(gradient_law, gain=gain)) for gain in (4, 8, 16))


@pytest.mark.parametrize("trouble", TROUBLES)
def test_it_pays_no_more_than_the_gradient_law_in_trouble(trouble):
    def paid(method):
        runs = [Landscape("bowl", 4, 10, 0.02, seed, trouble).run(method) for seed in range(3)]
        return np.median([run.paid()[500:].mean() for run in runs])

    assert paid(adaptive) <= min(paid(functools.partial(gradient_law, gain=gain)) for gain in (4, 8))


def test_the_beam_is_tuned_to_30_micrometres():
    assert np.median([Beam(seed).run(adaptive).score() for seed in range(120)]) <= 30


def test_the_chiller_wastes_under_700_watts():
    assert Chiller(0, days=2).run(adaptive).score() <= 0.7


def test_the_worked_example_tunes_its_beam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[3] / "docs/examples/beam.py"))
    assert example["error"](example["controller"].estimate) <= 30


def test_the_worked_turbine_ends_near_its_best_gain_and_knows_how_far_off_its_yaw_may_be(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(Path(__file__).parents[3] / "docs/examples/turbine.py"))["result"]
    errors = (result["theta_hat"] - [1, 6])[len(result.t) // 2 :]
    assert np.all(np.abs(errors.mean(axis=0)) < [0.1, 5])  # from 0.5 and 14
    assert np.mean(np.abs(errors) > 3 * result["uncertainty"][len(result.t) // 2 :]) <= 0.05


def test_the_reactor_loses_under_8_per_cent_with_its_late_lab():
    assert np.median([Reactor(seed).run(on_site).loss() for seed in range(10)]) <= 8


def test_the_pid_loop_is_tuned_in_100_step_responses():
    assert PID(0).run(adaptive).score() <= 0.00033


def test_the_transmission_rises_without_breaking_its_limit():
    last, lowest = np.transpose([Transmission(seed).run(adaptive).score() for seed in range(4)])
    assert last.min() >= 0.99
    assert lowest.min() >= 0.5


def test_twenty_parameters_settle_in_300_samples():
    assert Landscape("bowl", 20, 100, 0, 0, budget=400).run(adaptive).settling() <= 300
