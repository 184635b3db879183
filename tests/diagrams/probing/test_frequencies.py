import math

import numpy as np
import pytest

from bdseek.diagrams.probing.frequencies import plan_frequencies, smallest_gap, tone_collisions

LARGEST_MEMBER = {2: 3, 3: 7, 4: 12, 5: 19, 6: 29, 8: 77, 10: 127, 20: 703}


def all_tones(omega):
    pairs = [(a, b) for a in omega for b in omega if a > b]
    return np.array([*omega, *(2 * omega), *(a + b for a, b in pairs), *(a - b for a, b in pairs)])


def gap(omega):
    return np.diff(np.sort([0, *all_tones(omega)])).min()


def test_two_parameters_get_the_frequencies_of_the_paper():
    assert plan_frequencies(2).tolist() == [20.0, 30.0]


@pytest.mark.parametrize("n", [*range(1, 15), 20, 50])
def test_all_tones_differ(n):
    omega = plan_frequencies(n)
    assert len(all_tones(omega)) == n * n + n
    assert gap(omega) >= 10
    assert smallest_gap(omega) == gap(omega)
    assert tone_collisions(omega) == []


@pytest.mark.parametrize(("n", "largest"), LARGEST_MEMBER.items())
def test_sets_are_as_compact_as_the_known_ones(n, largest):
    omega = plan_frequencies(n)
    assert omega.max() / gap(omega) <= largest


@pytest.mark.parametrize("n", [1, 2, 5, 20, 100])
def test_gradient_probes_avoid_doubles_sums_and_differences(n):
    omega = plan_frequencies(n, hessian=False)
    assert len(set(omega)) == n
    assert set(omega).isdisjoint(all_tones(omega)[n:])
    assert omega.max() <= 20 * n


@pytest.mark.parametrize("n", [1, 2, 4, 10])
@pytest.mark.parametrize("dt", [1e-4, 0.01, 1.0])
def test_sampled_plans_have_eight_samples_per_period(n, dt):
    omega = plan_frequencies(n, dt=dt)
    assert 2 * math.pi / (omega.max() * dt) >= 8 - 1e-9
    assert tone_collisions(omega, dt=dt) == []


@pytest.mark.parametrize("hessian", [True, False])
@pytest.mark.parametrize("n", [1, 2, 6, 12])
@pytest.mark.parametrize("band", [(0, 3), (50, 100), (99, 100)])
def test_probes_stay_in_the_band(n, band, hessian):
    omega = plan_frequencies(n, band=band, hessian=hessian)
    assert band[0] <= omega.min() <= omega.max() <= band[1]
    assert tone_collisions(omega, hessian=hessian) == []


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@pytest.mark.parametrize("disturbance", [10, 20, 50])
def test_tones_keep_away_from_a_disturbance(n, disturbance):
    omega = plan_frequencies(n, avoid=[disturbance])
    assert abs(all_tones(omega) - disturbance).min() >= 2
    assert gap(omega) >= 4


def test_the_alias_of_a_disturbance_is_avoided():
    omega = plan_frequencies(1, dt=0.01, avoid=[2 * math.pi / 0.01 + 20], hessian=False)
    assert abs(omega[0] - 20) > 2


def test_collisions_name_both_tones():
    assert "omega[1] = 40 rad/s collides with 2*omega[0] = 40 rad/s" in tone_collisions([20, 40])
    assert tone_collisions([20, 60]) == [
        "2*omega[0] = 40 rad/s collides with |omega[0] - omega[1]| = 40 rad/s"
    ]


def test_gradient_schemes_mind_only_the_probes():
    assert tone_collisions([20, 60], hessian=False) == []
    assert tone_collisions([20, 40], hessian=False)
    assert smallest_gap([20, 60], hessian=False) == 20
    assert smallest_gap([20, 60]) == 0


def test_near_misses_count_when_asked():
    assert tone_collisions([20, 40.1]) == []
    assert tone_collisions([20, 40.1], min_gap=0.2)


@pytest.mark.parametrize(
    ("sample_rate", "words"),
    [(90, "aliased to 30"), (120, "half the sample rate"), (60, "mean of J")],
)
def test_collisions_after_aliasing(sample_rate, words):
    dt = 2 * math.pi / sample_rate
    assert any(words in found for found in tone_collisions([20, 30], dt=dt))
    assert smallest_gap([20, 30], dt=dt) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"n": 0}, ValueError, "n=0"),
        ({"n": 51}, ValueError, "1 to 50"),
        ({"n": 2.0}, TypeError, "n=2.0"),
        ({"n": 2, "dt": 0}, ValueError, "dt=0"),
        ({"n": 2, "dt": "1"}, TypeError, "dt='1'"),
        ({"n": 2, "band": (5, 1)}, ValueError, "band="),
        ({"n": 2, "band": 5}, TypeError, "band=5"),
        ({"n": 2, "band": (10, 20), "dt": 1}, ValueError, "shorten dt"),
        ({"n": 2, "avoid": [-1]}, ValueError, "avoid="),
        ({"n": 1, "avoid": [10], "band": (9.99, 10.01)}, ValueError, "widen"),
    ],
)
def test_bad_requests_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        plan_frequencies(**arguments)
