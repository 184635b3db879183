"""What happened in a seeking run: whether it settled, where θ and J went, and which limits were broken."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from ....blocks.adaptive.report import STATUSES
from ....blocks.core.arguments import Array
from ...results import averaging
from ...results.result import Result
from ...results.signal_roles import roles_in, signal_of

_AT_REST = ("settled", "held")
_BAND = 0.05  # of a parameter's travel: how near to its end it must stay
_LAST_PART = 0.25  # of the run, for which it must stay there
_AFTER = 0.05  # of the run, over which the last cost is averaged
_TIME_UNITS = (("days", 86_400, 2), ("hours", 3_600, 2), ("min", 60, 30))  # each with the fewest to give


class Outcome(NamedTuple):
    """A run in words and figures.

    settled_at  in seconds, or None
    changes     the start and the end of each parameter, and of the cost
    breaches    a sentence for each limit that was broken, and `remarks` one for whatever else is worth knowing
    """

    verdict: str
    settled_at: float | None
    changes: dict[str, tuple[float, float]]
    breaches: list[str]
    remarks: list[str]


def time_text(seconds: float, digits: int = 3) -> str:
    """Return a time in a unit that suits it."""
    units = ((unit, length) for unit, length, fewest in _TIME_UNITS if seconds >= fewest * length)
    unit, length = next(units, ("s", 1))
    return f"{float(f'{seconds / length:.{digits}g}'):g} {unit}"


def outcome_of(run: Result) -> Outcome | None:
    """Return the outcome of a run, or None if it has recorded no θ."""
    name = signal_of(run, "theta") or signal_of(run, "estimate")
    if name is None or not len(run.t):
        return None
    theta = run[name].reshape(len(run.t), -1)
    mean = theta if run.failure else _without_probe(run, name).reshape(theta.shape)
    names = list(run.parameter_names)
    if len(names) != theta.shape[1]:
        names = [f"θ{i + 1}" for i in range(theta.shape[1])] if theta.shape[1] > 1 else ["θ"]
    estimate = signal_of(run, "estimate")
    start = (run[estimate].reshape(theta.shape) if estimate else theta)[0]
    changes = dict(zip(names, zip(start.tolist(), mean[-1].tolist(), strict=True), strict=True))
    breaches, remarks = _limits(run, theta, names)
    if cost := signal_of(run, "cost"):
        values = run[cost].reshape(len(run.t), -1)[:, 0]
        before, after = float(values[0]), float(values[-1]) if run.failure else _last_mean(run, values)
        changes["cost J" if roles_in(run).get("goal") != "max" else "J, to maximise"] = before, after
        noise = np.ptp(values[run.t >= run.t[-1] - _AFTER * np.ptp(run.t)])
        if (after - before) * {"min": 1, "max": -1}.get(roles_in(run).get("goal") or "", 0) > noise > 0:
            remarks.insert(0, "J ended worse than it began.")
    if run.engine == "controller" and "missing" in run and (missing := int(run["missing"].sum())):
        remarks.append(f"{missing:,} of the {len(run.t):,} readings were missing.")
    if run.failure:
        return Outcome("The search did not settle, since the run failed.", None, changes, breaches, remarks)
    status = roles_in(run).get("reports", {}).get("status")
    verdict = _by_status(run.t, run[status]) if status in run else _by_motion(run.t, theta, mean, names)
    return Outcome(*verdict, changes, breaches, remarks)


def _without_probe(run: Result, name: str) -> Array:
    estimate = signal_of(run, "estimate")
    if len(run.tones) and run.shows_ripple:
        with warnings.catch_warnings(action="ignore"):
            return run.averaged(name)
    return run[estimate] if estimate else averaging.moving_average(run.t, run[name], np.ptp(run.t) / 50)


def _last_mean(run: Result, values: Array) -> float:
    """Return the mean of the last part of a signal, over whole periods of the probes if they fit."""
    span, period = _AFTER * np.ptp(run.t), sum(averaging.windows(run.tones))
    span = span // period * period if 0 < period <= span else span
    last = values[run.t > run.t[-1] - span - 1e-12]
    return float(last[np.isfinite(last)].mean()) if np.isfinite(last).any() else np.nan


def _by_status(t: Array, status: Array) -> tuple[str, float | None]:
    """Take the word of a scheme that reports its own status."""
    codes = np.nan_to_num(status.ravel()).astype(int)
    is_at_rest = np.isin(codes, [code for code, word in enumerate(STATUSES) if word in _AT_REST])
    last = dict(enumerate(STATUSES)).get(codes[-1], str(codes[-1]))
    if not is_at_rest.any():
        return f"The search had not settled by the end, when its status was “{last}”.", None
    first, resumed = float(t[is_at_rest.argmax()]), int(np.count_nonzero(is_at_rest[:-1] & ~is_at_rest[1:]))
    verdict = f"The search settled after {time_text(first)}"
    if resumed:
        share = is_at_rest[is_at_rest.argmax() :].mean()
        verdict += f", was settled for {share:.0%} of the time from then on, and ended as “{last}”."
    else:
        verdict += ", where a bound or a limit holds it." if last == "held" else "."
    return verdict, first


def _by_motion(t: Array, theta: Array, mean: Array, names: list[str]) -> tuple[str, float | None]:
    """Judge by whether every parameter, without its probe, stays near its last value."""
    late = t >= t[-1] - _LAST_PART * np.ptp(t)
    if late.sum() < 4 or not np.isfinite(mean).all():
        return "The run has too few usable samples to tell whether the search settled.", None
    travel, probe = np.ptp(mean, axis=0), np.abs(theta - mean)[late].max(axis=0)
    if not travel.any():
        return "The parameters did not move.", None
    # A parameter that starts at its best has no travel to go by, and noise makes each wander within its probe.
    most_travel = np.max(travel / np.where(probe > 0, probe, np.inf))
    since = (t[late] - t[-1]) / np.ptp(t)
    trend = np.polynomial.polynomial.polyfit(since, mean[late], 1)
    wander = np.abs(mean[late] - trend[0] - np.outer(since, trend[1])).max(axis=0)
    band = np.maximum(_BAND * np.maximum(travel, probe * min(1, most_travel)), np.minimum(2 * wander, probe))
    is_away = np.abs(mean - trend[0]) > band + 1e-12 * np.abs(trend[0])
    if moving := [
        name for name, is_moving in zip(names, is_away[late].any(axis=0), strict=True) if is_moving
    ]:
        listed = ", ".join(moving) if len(moving) <= 5 else f"{len(moving)} parameters"
        return (
            f"The search had not settled by the end: {listed} kept moving in the last quarter of the run.",
            None,
        )
    away = np.flatnonzero(is_away.any(axis=1))
    when = float(t[away[-1] + 1 if len(away) else 0])
    return f"The search settled after {time_text(when)}." if len(away) else "θ stayed where it started.", when


def _limits(run: Result, theta: Array, names: list[str]) -> tuple[list[str], list[str]]:
    """Return the bounds and margins that were broken, and remarks on the rest."""
    roles, breaches, remarks, checked = roles_in(run), [], [], []

    def check(what: str, excess: Array, slack: float) -> None:
        if (is_broken := excess > slack).any():
            first, last = (time_text(time) for time in run.t[is_broken][[0, -1]])
            breaches.append(
                f"{what} in {is_broken.sum():,} of {len(run.t):,} samples, by up to {np.nanmax(excess):.3g}, "
                + (f"at {first}." if first == last else f"between {first} and {last}.")
            )

    for side, sign, bounds in zip(("lower", "upper"), (-1, 1), roles.get("bounds") or ((), ()), strict=True):
        for name, values, bound in zip(names, theta.T, bounds, strict=False):
            if bound is not None:
                checked.append("bound")
                slack = 1e-6 * max(abs(bound), np.ptp(values))  # a solver's error
                check(f"{name} was beyond its {side} bound of {bound:g}", sign * (values - bound), slack)
                if np.any(sign * (values - bound)[-max(1, len(values) // 20) :] >= -slack):
                    remarks.append(f"{name} ends against its {side} bound.")
    if margins := signal_of(run, "margins"):
        checked.append("margin")
        for index, values in enumerate(run[margins].reshape(len(run.t), -1).T):
            rounding = 1e-9 * np.abs(values[np.isfinite(values)]).max(initial=0)
            check(f"Margin {index} was below 0", -values, rounding)
    elif roles.get("margins") and run.engine != "controller":
        remarks.append("The margins were not recorded, so they may have been broken.")
    if checked and not breaches:
        remarks.insert(0, f"No {' or '.join(dict.fromkeys(checked))} was broken in any recorded sample.")
    return breaches, remarks
