"""What a controller makes of wild and missing measurements. Plain NumPy without branches, so that it traces."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .state import State

PATIENCE = 4
"""This many bad measurements in a row only pause the search. The next is acted on."""
_WARM_UP = 8
_NEW_LEVEL = 1e3
"""A confirmed jump of this many usual changes is a new level of the cost, and no information on its slope."""


class Verdict(NamedTuple):
    """Whether a cost is set aside, whether it confirms a new level, and the `leap` to remember if it is used."""

    is_doubtful: Any = np.False_
    is_new_level: Any = np.False_
    leap: Any = 0.0


def judge(now: State, cost: Any, outlier_factor: float) -> Verdict:
    """Compare a cost with the last one that was used."""
    rise, is_young = cost - now.cost, now.age < _WARM_UP
    jump = np.abs(rise)
    # Until the usual change is known, the size of the cost stands in for it.
    slack = np.where(is_young, 100.0, 1e-12) * np.minimum(np.abs(cost), np.abs(now.cost))
    limit = outlier_factor * now.change + slack
    is_back = 2 * np.abs(rise + now.leap) < np.abs(now.leap)
    is_far = (jump > limit) & ~(is_young & (limit == 0) & (now.cost == 0))
    is_far = (is_far | (is_young & is_back)) & (now.age > 0)
    is_confirmed = (now.doubting >= PATIENCE) & (
        2 * np.abs(cost - now.doubted) <= np.abs(now.doubted - now.cost)
    )
    is_new_level = is_far & is_confirmed & (is_back | (jump > _NEW_LEVEL * now.change))
    leap = np.where(is_new_level, np.where(is_back, 0.0, rise), now.leap)
    return Verdict(is_far & ~is_confirmed, is_new_level, leap)


def is_calm(now: State, cost: Any, outlier_factor: float | None) -> Any:
    """Say cheaply that θ is where the diagram wants it, and that `judge` would take this cost without remark."""
    is_in_place = (now.age >= _WARM_UP) & (now.lost == 0) & np.all(now.theta == now.aim)
    return (
        is_in_place & (np.abs(cost - now.cost) <= outlier_factor * now.change)
        if outlier_factor
        else is_in_place
    )


def is_repelled(now: State) -> Any:
    """Say whether θ has retreated twice in a short time. Once may be a sensor's outage; twice is a bad place."""
    return (now.lost > PATIENCE) & (now.strikes > 1)


def retreated(now: State) -> State:
    """Return the state after a measurement that is not a number.

    θ waits, and then goes back to the last good point. If that fails too, as it does when the plant answers late,
    it goes on to the middle of the recent good points.
    """
    target = np.where(now.lost > 2 * PATIENCE, now.haven, now.good)
    return now._replace(
        lost=np.minimum(now.lost + 1, 2 * PATIENCE + 1),
        strikes=np.minimum(now.strikes + (now.lost == PATIENCE), 2.0),
        theta=np.where(now.lost >= PATIENCE, towards(now.theta, target, now.stride), now.theta),
    )


def towards(theta: Any, target: Any, stride: Any) -> Any:
    """Return θ one stride nearer to a target, or exactly there."""
    return np.clip(target, theta - stride, theta + stride)
