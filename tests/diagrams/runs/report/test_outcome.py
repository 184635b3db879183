"""What a report says of a run, on signals whose story is known."""

import numpy as np
import pytest

from bdseek import diagrams
from bdseek.diagrams.runs.report.outcome import outcome_of

T = np.linspace(0, 100, 10_001)
PROBE = 0.1 * np.sin(20 * T)
NOISE = np.convolve(np.random.default_rng(0).normal(0, 0.1, len(T)), np.ones(100) / 100, "same")


def outcome(*theta, roles=(), **signals):
    signals["theta"] = np.column_stack(theta) + PROBE[:, None]
    roles = {
        "theta": "theta",
        "cost": "J",
        "margins": "margins" if "margins" in signals else None,
        **dict(roles),
    }
    names = ["fan", "flow"][: len(theta)]
    return outcome_of(
        diagrams.Result(T, signals, engine="compiled", tones=[20], parameter_names=names, roles=roles)
    )


@pytest.mark.parametrize("other", [0 * T, NOISE, 1e-5 * T], ids=["still", "noisy", "creeping"])
def test_a_first_order_approach_settles_in_three_time_constants(other):
    found = outcome(2 + np.exp(-T / 10), 50 + other, J=np.exp(-T / 5) + PROBE, roles={"goal": "min"})
    assert found.settled_at == pytest.approx(10 * np.log(20), abs=0.2)
    assert found.changes["fan"] == pytest.approx((3, 2), abs=1e-3)
    assert found.changes["cost J"] == pytest.approx((1, 0), abs=1e-3)
    assert not found.breaches + found.remarks


@pytest.mark.parametrize("fan", [T, 1e-4 * T, np.exp(-T / 80), np.sin(T / 3), np.sin(T / 15)])
def test_what_still_moves_has_not_settled(fan):
    found = outcome(fan, np.exp(-T) * np.ptp(fan))
    assert found.settled_at is None
    assert "not settled by the end: fan kept moving" in found.verdict


def test_a_scheme_with_a_status_is_taken_at_its_word():
    status = 1.0 * ((T >= 20) & ((T < 60) | (T >= 80)))
    found = outcome(T, status=status, roles={"reports": {"status": "status"}})
    assert "settled after 20 s, was settled for 75% of the time" in found.verdict


def test_broken_limits_and_a_worse_cost_are_named():
    margins = np.column_stack([1 + 0 * T, np.where((T > 10) & (T < 12), -0.25, 1)])
    roles = {"goal": "max", "bounds": [[None, 0], [2, 9]]}
    found = outcome(2 + 0 * T, 1 + 0 * T, J=-T, margins=margins, roles=roles)
    assert [text.partition(" in ")[0] for text in found.breaches] == [
        "fan was beyond its upper bound of 2",
        "Margin 1 was below 0",
    ]
    assert found.breaches[1].endswith("199 of 10,001 samples, by up to 0.25, between 10 s and 12 s.")
    assert "J ended worse than it began." in found.remarks
