"""`check`: what is wrong with a design, before it is run."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.plants.maps import RealPlant
from ...blocks.tracing.hidden_state import is_library, runs_user_code
from ..engines.audit import impurities
from ..wiring.model import Model
from . import plant_checks, tone_checks
from .closed_forms import Quadratic, averaged_rates, stated_quadratic
from .findings import Finding
from .forward_path import ForwardPath, find_washouts
from .loops import Loop, find_loops
from .periodic.floquet import RunawayError
from .rates import Predictor


def check(diagram: bdsim.BlockDiagram) -> list[Finding]:
    """Return what is wrong with a seeking loop, worst first. The list is empty if it is sound, or is no such loop.

    It looks for colliding tones, filters too fast for the tones, a missing washout, too much lag in the plant, a
    delay of too little bandwidth and a disturbance on a probe. If the plant can be traced, it also looks for a goal
    of the wrong sign and an unstable averaged loop.
    """
    findings = []
    for number in range(len(find_loops(Model(diagram)))):
        loop = find_loops(Model(diagram))[number]  # a fresh copy, because predicting changes it
        with np.errstate(all="ignore"):
            findings += _thorough(loop)
    return sorted(findings, key=lambda finding: not finding.spoils)


def spoilers(model: Model) -> list[Finding]:
    """Return the findings that spoil a run, as far as they can be had at once and without calling a user's code."""
    findings: list[Finding] = []
    # Advice must never be the reason why a run fails.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        for loop in find_loops(model):
            cost = stated_quadratic(loop)
            found = list(
                _without_tracing(loop, [block for block in loop.path if runs_user_code(block)], cost)
            )
            if cost is not None and not _is_overturned(found):
                found += _by_closed_forms(loop, cost)
            findings += [finding for finding in found if finding.spoils]
    return findings


def _without_tracing(loop: Loop, unknown: Collection[Block], cost: Quadratic | None) -> Iterator[Finding]:
    """Find all that needs no more of the plant than its lag. The blocks in `unknown` are not called."""
    unknown = [*unknown, *(block for block in loop.path if isinstance(block, RealPlant))]
    washouts = find_washouts(loop, unknown)
    yield from tone_checks.collisions(loop)
    yield from tone_checks.fast_riccati_filters(loop)
    yield from tone_checks.fast_washouts(loop, washouts)
    yield from tone_checks.narrow_delays(loop)
    yield from tone_checks.disturbances(loop)
    if not washouts:
        yield from plant_checks.missing_washout(loop, cost)
    # What is declared may well be right for a plant that cannot be looked into.
    is_hidden = loop.cost is None or any(b.hasstate or isinstance(b, RealPlant) for b in unknown)
    if not is_hidden:
        path, theta = ForwardPath(loop, unknown), loop.theta0
        theta = theta + 1e-3 * (np.abs(theta) + 1e-3)  # at the extremum itself there is no response
        if any(runs_user_code(block) for block in path.stateful):  # only these may be nonlinear
            is_hidden = np.isnan(path.steady_cost(theta))
    if not is_hidden:
        yield from plant_checks.lag(loop, path, theta)


def _by_closed_forms(loop: Loop, cost: Quadratic) -> list[Finding]:
    if not all(is_library(type(block)) and hasattr(block, "built_with") for block in loop.controller):
        return []  # an inserted block may change the sign
    rates = averaged_rates(loop, cost.hessian)
    return list(plant_checks.wrong_goal(loop, cost)) or (
        [] if rates is None else list(plant_checks.instability(loop, rates))
    )


def _is_overturned(findings: list[Finding]) -> bool:
    """Say whether averaging fails for a reason that has been found already."""
    return any(finding.spoils and finding.kind != "disturbance" for finding in findings)


def _thorough(loop: Loop) -> list[Finding]:
    impure = impurities(loop.model)
    unknown = [block for block in (*loop.path, *loop.outside) if block in impure]
    cost = stated_quadratic(loop)
    findings = list(_without_tracing(loop, unknown, cost))
    if loop.cost is not None and not unknown and all(finding.kind != "disturbance" for finding in findings):
        with contextlib.suppress(ArithmeticError, ValueError):  # a plant need not be defined at all times
            findings += tone_checks.undeclared_disturbances(loop, ForwardPath(loop))
    if _is_overturned(findings):
        return findings
    if cost is not None and (found := _by_closed_forms(loop, cost)):
        return findings + found
    if impure.keys() & {*loop.members}:
        return findings
    try:
        return _by_prediction(loop, findings)
    except ValueError:  # no plant, or nothing to predict
        return findings


def _by_prediction(loop: Loop, findings: list[Finding]) -> list[Finding]:
    predictor = Predictor(loop)
    extremum = None if predictor.trace.calls else next(predictor.extrema(), None)
    if extremum is None:
        return findings
    cost = predictor.quadratic_at(extremum)
    if any(finding.kind == "no_washout" for finding in findings):
        findings = [f for f in findings if f.kind != "no_washout"] + list(
            plant_checks.missing_washout(loop, cost)
        )
    if _is_overturned(findings):
        return findings
    wrong_goal = list(plant_checks.wrong_goal(loop, cost))
    try:
        rates = predictor.predict(extremum if loop.goal_sign else None)
    except RunawayError:
        return findings + (wrong_goal or [plant_checks.runaway()])
    except ValueError:
        return findings + wrong_goal
    # The rates have the last word, since an inserted block may have put the sign right.
    unstable = list(plant_checks.instability(loop, rates))
    return findings + ((wrong_goal or unstable) if unstable else [])
