"""Findings about the plant as the controller meets it: its offset, its lag and its curvature."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...blocks.adaptive.lag import PlantLag
from ...blocks.bounded.modulation import PhaseModulator
from ...blocks.core.arguments import Array
from ...blocks.core.sampled import Clocked
from ...blocks.dithered.random_probe import RandomProbe
from ...blocks.dithered.scheduled import HarmonicObserver
from ...blocks.full_newton.observer import QuadraticObserver
from ...blocks.signals.leads import Lead
from ..seeking.inference.description import roles_of
from .closed_forms import Quadratic, offset_is_ruinous
from .feedback.loops import Loop
from .findings import Finding, listed
from .forward_path import ForwardPath

# For the gradient and for the Hessian. The second is less, because too small a Hessian lets Γ escape.
_RISKY_LAGS = np.radians([[60], [45]])
_REVERSING_LAG = math.radians(87)


def missing_washout(loop: Loop, cost: Quadratic | None) -> Iterator[Finding]:
    """Report on a loop that has no washout in its path. `cost` is the plant near its extremum, if known."""
    if any(isinstance(b, QuadraticObserver | HarmonicObserver) and b.removes_offset for b in loop.members):
        return
    if not loop.estimates_hessian and any(isinstance(block, PhaseModulator) for block in loop.members):
        return  # there a constant only shifts the phase of the probe
    spoils = cost is not None and offset_is_ruinous(loop, cost)
    harm = "biases the Hessian estimate" if loop.estimates_hessian else "makes θ ripple more"
    offset = f"the offset J* = {cost.level:.3g}" if cost and spoils else "any offset in J"
    yield Finding(
        "no_washout",
        f"the cost reaches the controller without a washout, so {offset} {harm}",
        f"add one, with washout={loop.probes.min() / 20:.2g}",
        spoils,
    )


def lag(loop: Loop, path: ForwardPath, theta: Array) -> Iterator[Finding]:
    """Find a lag from θ to J, about `theta`, that differs too much from what the scheme compensates."""
    probes = loop.probes
    if len(probes) != len(theta):
        return
    declared = loop.compensated_lag
    # The j-th derivative is read at j times the probing frequency, where the compensation is j times as large too.
    multiples = loop.order + np.arange(2 if loop.estimates_hessian else 1)[:, None]
    lags = path.lags(theta, multiples * probes)
    excess = np.abs(np.angle(np.exp(1j * np.nan_to_num(lags - multiples * declared))))
    risk = (excess / _RISKY_LAGS[: len(excess)]).max(axis=1)
    if risk.max() <= 1:
        return
    row = 0 if excess[0].max() > _REVERSING_LAG else int(risk.argmax())
    i, spoils = int(excess[row].argmax()), bool(excess[row].max() > _REVERSING_LAG)
    multiple = multiples[row, 0]
    tone = f"{f'{multiple}*' if multiple > 1 else ''}omega[{i}] = {multiple * probes[i]:g} rad/s"
    compensated = (
        f", of which the scheme compensates {_degrees(multiple * declared[i])}" if declared[i] else ""
    )
    harms = [
        ("the search is less than half as fast", "the search stalls or runs backwards"),
        (
            "the Hessian estimate is much too small",
            "the Hessian estimate vanishes or has the wrong sign",
        ),
    ]
    yield Finding(
        "lag",
        f"the plant lags by {_degrees(lags[row, i])} at {tone}{compensated}, so {harms[row][spoils]}",
        f"{_declaration(loop, path, theta, i, multiple * probes[i])}, or probe more slowly",
        spoils,
    )


def sluggishness(loop: Loop, path: ForwardPath, theta: Array, probe: Any) -> Iterator[Finding]:
    """Find a plant that answers a random probe later than the scheme expects, by more than the probe stays put."""
    if not isinstance(probe, Clocked | RandomProbe):
        return
    stay = probe.period if isinstance(probe, Clocked) else 1 / probe.omega.max()
    slow = 1e-6 / stay
    lateness = np.nan_to_num(path.lags(theta, np.full((1, len(theta)), slow)))[0] / slow
    late = lateness.max()
    # A `Lead` is part of the path, and has been counted.
    declared = roles_of(loop.model).delay + sum(
        b.time_constant for b in loop.controller if isinstance(b, PlantLag)
    )
    if late > 2 * declared + stay:
        yield Finding(
            "lag",
            f"the plant answers about {late:.3g} s late, where the scheme expects {declared:.3g} s and moves its probe "
            f"within {stay:.3g} s, so it credits a cost to the wrong θ",
            f"{_declaration(loop, path, theta, int(lateness.argmax()), slow)}, or probe more slowly",
            bool(late > 4 * declared + 10 * stay),
        )


def _declaration(loop: Loop, path: ForwardPath, theta: Array, i: int, omega: float) -> str:
    """Return the advice to declare a lag, with the time constant and the delay that match θᵢ's answer at `omega`."""
    gain = path.responses(theta, np.full((1, len(theta)), omega))[0, i]
    lag = -np.angle(gain)
    is_declared = roles_of(loop.model).delay or roles_of(loop.model).lag is not None
    if (
        is_declared
        or any(isinstance(b, Lead | PlantLag) and b.time_constant for b in loop.members)
        or not lag >= 0
    ):
        return "declare the plant's true time_constant= and delay= to the scheme, in seconds"
    # A first-order lag passes the cosine of its angle. What that leaves of the lag is a delay.
    first_order = min(math.acos(min(abs(gain), 1.0)), lag)
    rest = lag - first_order if first_order < 0.98 * lag else 0.0
    figures = {"time_constant": math.tan(first_order) / omega, "delay": path.delay + rest / omega}
    return f"give the scheme {' and '.join(f'{name}={value:.3g}' for name, value in figures.items() if value > 0)}"


def wrong_goal(loop: Loop, cost: Quadratic) -> Iterator[Finding]:
    """Find a controller that seeks a kind of extremum that the plant does not have."""
    goal, curvatures = loop.goal_sign, np.linalg.eigvalsh(cost.hessian)
    if goal is None or np.min(goal * curvatures) >= -1e-9 * np.abs(curvatures).max():
        return
    wanted, other = ("minimum", "maximum") if goal > 0 else ("maximum", "minimum")
    is_saddle = np.max(goal * curvatures) > 1e-9 * np.abs(curvatures).max()
    gamma = ", with any gamma0 of the other sign" if loop.gamma0 is not None else ""
    yield Finding(
        "wrong_goal",
        f"the loop seeks a {wanted}, but the plant has a {'saddle' if is_saddle else other} "
        f"at θ = ({listed(cost.optimum)}), from which θ runs away",
        "give θ bounds, or change the cost" if is_saddle else f"use goal={other[:3]!r}{gamma}",
        not loop.is_limited,
    )


def instability(loop: Loop, rates: Array) -> Iterator[Finding]:
    """Find a mode of θ that grows."""
    if rates[-1] < -1e-4 * np.abs(rates).max():
        is_papers = loop.estimates_hessian and any(
            isinstance(block, PhaseModulator) for block in loop.members
        )
        yield Finding(
            "unstable",
            f"the averaged loop is unstable at the extremum, where an error in θ grows at {-rates[-1]:.2g} per second",
            "use full_newton, or choose mu so that every entry of H⁻¹μ has the sign of H"
            if is_papers
            else "lower the gain, or take lag or a change of sign out of the loop",
            True,
        )


def runaway() -> Finding:
    """Return the finding for a loop whose filters grow without bound."""
    return Finding(
        "unstable",
        "the loop's filters run away, even with θ held at the extremum",
        "use a smaller gamma0, slower filters or a lower gain",
        True,
    )


def _degrees(angle: float) -> str:
    """Return a lag in degrees. Only a small lead is shown as one."""
    return f"{(math.degrees(angle) + 45) % 360 - 45:.0f}°"
