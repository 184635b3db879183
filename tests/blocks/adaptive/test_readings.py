"""The blocks between the meter and the fit."""

import numpy as np
import pytest

from bdseek.blocks.adaptive.buses import Bus
from bdseek.blocks.adaptive.guard import Haven, ReadingGuard
from bdseek.blocks.adaptive.lag import PlantLag
from bdseek.blocks.adaptive.pace import BatchMean, Pace

CALM = 5 + 0.1 * np.sin(2.0 * np.arange(20))


def test_a_bus_gives_back_what_went_in_and_names_its_fields():
    bus = Bus(level=(), matrix=(2, 2), left_out=(3,))
    fields = bus.unpack(bus.pack(level=1, matrix=[[2, 3], [4, 5]]))
    assert (fields.level, fields.matrix.tolist(), fields.left_out.tolist()) == (
        1,
        [[2, 3], [4, 5]],
        [0, 0, 0],
    )
    with pytest.raises(ValueError, match="no field 'levl'; use level, matrix"):
        bus.pack(levl=1)
    with pytest.raises(ValueError, match="nothing was written to 'matrix', 'left_out'"):
        bus.fill({"level": 1})


def test_a_lagging_reading_is_the_quadratic_at_the_point_plus_its_blur(rig):
    H, thetas = np.array([[3, 1], [1, 2]]), np.random.default_rng(0).normal(size=(30, 2))
    lag, meter = rig(PlantLag(2, 0.5, time_constant=2)), thetas[0] @ H @ thetas[0] / 2
    for k, theta in enumerate(thetas, 1):
        meter += (1 - np.exp(-0.25)) * (theta @ H @ theta / 2 - meter)
        seen = lag(theta=theta)
        assert seen.point @ H @ seen.point / 2 + np.sum(H * seen.blur) / 2 == pytest.approx(meter)
        assert seen.transient == pytest.approx(np.exp(-0.25 * k))


@pytest.mark.parametrize("samples", [3, 100])
def test_a_delayed_ramp_is_seen_that_much_later(rig, samples):
    lag = rig(PlantLag(1, 0.1, delay=0.1 * samples))
    points = [lag(theta=[k]).point[0] for k in range(samples + 20)]
    np.testing.assert_allclose(points[-10:], np.arange(10, 20))
    assert points[0] == 0


def test_late_readings_lag_by_their_own_ages_and_leave_the_plants_clock_alone(rig):
    lag = rig(PlantLag(1, 1, time_constant=2))
    lag(theta=[7])
    late = [
        lag(delivery={"no_move": 1, "age": age, "has_theta": 1, "theta": theta})
        for age, theta in [(90, 1), (87, 2)]
    ]
    np.testing.assert_allclose([seen.point[0] for seen in late], [1, 2 - np.exp(-1.5)])
    assert lag(theta=[7]).point == 7


def judged(rig, costs, moving=False, **options):
    guard = rig(ReadingGuard(1, 1, **options))
    seen = ({"heard": 1, "source": k * moving} for k in range(len(costs)))
    return [guard(J=cost, seen=next(seen), haven={"collapse": 1, "point": 9}) for cost in costs]


@pytest.mark.parametrize("place", range(3))
def test_the_first_reading_is_a_median_so_no_spike_sets_the_scale(rig, place):
    readings = [reading for reading, _ in judged(rig, np.insert([5.0, 5.0], place, 1e9), goal="max")]
    assert [reading.fresh for reading in readings] == [0, 0, 1]
    assert readings[2].values == -5


@pytest.mark.parametrize("wild", [[1e6], [0] * 4, [np.nan, np.inf, -np.inf], [1e200]])
def test_a_short_run_of_wild_readings_is_set_aside(rig, wild):
    verdicts = judged(rig, [*CALM, *wild, 5])[len(CALM) - 1 :]
    assert [alarm.rejected for _, alarm in verdicts] == [0, *[1] * len(wild), 0]
    assert [reading.fresh for reading, _ in verdicts] == [1, *[0] * len(wild), 1]
    assert not any(alarm.retreating or alarm.fell for _, alarm in verdicts)


def test_a_lasting_gain_is_believed_where_it_is_and_a_lasting_loss_only_at_the_haven(rig):
    gain, loss = (judged(rig, [*CALM, *[level] * 8])[len(CALM) :] for level in (-50, 50))
    assert [alarm.renewed for _, alarm in gain[:5]] == [0, 0, 0, 0, 1]
    assert not any(alarm.retreating for _, alarm in gain)
    assert [alarm.retreating + 2 * alarm.renewed for _, alarm in loss] == [0, 0, 0, 0, 1, 1, 2, 0]


@pytest.mark.parametrize(("missing", "is_blamed"), [(5, True), (30, False)])
def test_the_place_is_blamed_only_if_the_retreat_is_what_helped(rig, missing, is_blamed):
    assert judged(rig, [*CALM, *[np.nan] * missing, 5])[-1][1].fell == is_blamed


def test_gaps_of_the_usual_length_start_no_retreat(rig):
    verdicts = judged(rig, [value for cost in CALM for value in [cost, *[np.nan] * 9]])
    assert sum(reading.fresh for reading, _ in verdicts) == len(CALM) - 2
    assert not any(alarm.retreating for _, alarm in verdicts)


@pytest.mark.parametrize("moving", [False, True])
def test_equal_readings_are_frozen_only_if_theta_has_moved(rig, moving):
    *_, (reading, alarm), (_, after) = judged(rig, [*CALM, *[5.0] * 8, 5.01], moving)
    assert (alarm.frozen, reading.fresh, after.frozen, after.rounded) == (moving, not moving, 0, moving)


def test_a_margin_that_breaks_suddenly_starts_a_retreat_at_once_and_is_believed_at_the_haven(rig):
    guard = rig(ReadingGuard(1, 1, margins=1))
    for cost in CALM:
        guard(J=cost, margins=[cost], seen={"heard": 1})
    (_, first), (reading, second) = (guard(J=5, margins=[-1], seen={"heard": 1}) for _ in range(2))
    assert (first.retreating, first.violating, second.retreating, reading.renewed) == (1, 1, 0, 1)


def visit(haven, point, cost, *margins):
    return haven(reading={"fresh": 1, "point": point, "values": [cost, *margins]}, alarm={"mean": cost})


def test_the_haven_is_the_best_point_at_which_the_margins_held(rig):
    haven = rig(Haven(1, 1, margins=1))
    points = [
        visit(haven, *row).point[0] for row in [(1, 0, -1), (2, 5, 1), (3, 3, 1), (4, 4, 1), (5, 1, -1)]
    ]
    assert points == [1, 2, 3, 3, 3]


def test_the_search_is_lost_on_a_plateau_but_not_in_noise(rig):
    haven, noisy = rig(Haven(2, 1)), rig(Haven(2, 1))
    visit(haven, 0, 0)
    assert [visit(haven, 1, 1).lost for _ in range(12)] == [0] * 11 + [1]
    assert not any(visit(noisy, 0, cost).lost for cost in np.random.default_rng(0).normal(size=300))


def test_a_batch_has_the_mean_and_covariance_of_the_readings_that_passed(rig):
    batch, rows = rig(BatchMean(2, 1)), np.random.default_rng(1).normal(size=(5, 3))
    for row in rows:
        assert not batch(reading={"fresh": 0, "values": 1e9}, pace={"samples": 5}).fresh
        mean = batch(
            reading={"fresh": 1, "samples": 1, "values": row[0], "point": row[1:]}, pace={"samples": 5}
        )
    assert mean.fresh
    np.testing.assert_allclose([*mean.values, *mean.point], rows.mean(axis=0))
    np.testing.assert_allclose(mean.blur, np.cov(rows[:, 1:].T, bias=True))


def test_a_batch_is_the_settling_time_and_a_repeat_follows_a_full_rest(rig):
    pace = rig(Pace(1, 0.1, settling=4))
    paces = [pace(model={"fresh": 1}, misfit={"noise": 1}, alarm={"moving": 1}, stride=1) for _ in range(200)]
    assert {each.samples for each in paces} == {40}
    rests = "".join("r" if each.rest else " " for each in paces[4:]).split()[:-1]
    assert len(rests) > 3
    assert set(rests) == {"rrr"}  # 4 s to settle, and two batches
    assert np.mean([each.rest for each in paces]) < 0.25
