"""`check`: what is wrong with a design, before it is run."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Collection, Iterator

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.core.hybrid import Hybrid
from ...blocks.plants.maps import RealPlant
from ...blocks.signals.dead_time import DeadTime
from ...blocks.tracing.hidden_state import declared_state, runs_user_code
from ..engines.traces.audit import detach, impurities
from ..wiring.model import Model
from . import gain_checks, plant_checks, tone_checks
from .closed_forms import Quadratic, averaged_rates, stated_quadratic
from .extremum import SteadyCost
from .feedback.loops import Loop
from .feedback.recognition import WHAT_A_LOOP_NEEDS, find_loops, may_seek
from .findings import Finding, Findings
from .forward_path import ForwardPath, find_washouts
from .periodic.orbit import RunawayError
from .rates import Predictor, finite_loop
from .variation import VaryingError, resets

_STANDSTILL = 1e-11
"""A rate below this share of the slowest probe is rounding, and its sign means nothing."""
_NO_EXTREMUM = "no extremum of the plant's steady cost was found from the start"


def check(diagram: bdsim.BlockDiagram) -> Findings:
    """Return what is wrong with a seeking loop, as a list of `Finding`s, worst first. It is empty if nothing is.

    It looks for colliding tones, a detuned demodulator, filters too fast for the tones, a missing washout, too much
    lag in the plant, a delay of too little bandwidth and a disturbance on a probe. With a model of the plant, it also
    looks for a goal of the wrong sign, a gain too high for the probe and an unstable averaged loop. The list's
    `skipped` says what it could not look at.

    A loop that it cannot judge, such as one with resets or a gain that varies in time, gives a finding of the kind
    "unjudged". A diagram that is linear, or has no feedback, cannot seek: that gives a warning.
    """
    model, findings, skipped = Model(diagram), list[Finding](), list[str]()
    detach(model)
    loops = find_loops(model)
    if not loops and may_seek(model):
        message = "check does not recognise a seeking loop in this diagram, and has judged nothing"
        return Findings([Finding("unjudged", message, WHAT_A_LOOP_NEEDS, False)])
    if not loops:
        skipped.append(
            "Nothing was judged: this diagram is linear or has no feedback, so it is not a seeking loop."
        )
        warnings.warn(f"check does not recognise this diagram. {skipped[0]}", stacklevel=2)
    for number, loop in enumerate(loops):
        # Predicting changes a loop's blocks, so it works on a copy.
        copy = functools.partial(finite_loop, diagram, number)
        with np.errstate(all="ignore"):
            findings += _thorough(loop, copy, skipped)
    return Findings(sorted(findings, key=lambda finding: not finding.spoils), skipped)


def spoilers(model: Model) -> list[Finding]:
    """Return the findings that spoil a run, as far as they can be had at once and without calling a user's code."""
    findings: list[Finding] = []
    # Advice must never be the reason why a run fails.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        for loop in find_loops(model):
            cost = stated_quadratic(loop)
            found = list(_without_tracing(loop, [block for block in loop.path if _is_opaque(block)], cost))
            if cost is not None and not _is_overturned(found):
                found += _by_closed_forms(loop, cost)
            findings += [finding for finding in found if finding.spoils]
    return findings


def _is_opaque(block: Block) -> bool:
    return runs_user_code(block) or declared_state(block) is not None


def _without_tracing(loop: Loop, unknown: Collection[Block], cost: Quadratic | None) -> Iterator[Finding]:
    """Find all that needs no more of the plant than its lag. The blocks in `unknown` are not called."""
    unknown = [*unknown, *(block for block in loop.path if isinstance(block, RealPlant | Hybrid))]
    if len(loop.probes):
        yield from tone_checks.collisions(loop)
        yield from tone_checks.detuning(loop)
    if loop.obstacle:
        return
    if not loop.random_probe:
        washouts = find_washouts(loop, unknown)
        yield from tone_checks.fast_riccati_filters(loop)
        yield from tone_checks.fast_washouts(loop, washouts)
        yield from gain_checks.fast_decay(loop, list(washouts.values()))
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
    if not is_hidden and (probe := loop.random_probe):
        yield from plant_checks.sluggishness(loop, path, theta, probe)
    elif not is_hidden:
        yield from plant_checks.lag(loop, path, theta)


def _by_closed_forms(loop: Loop, cost: Quadratic) -> list[Finding]:
    if not loop.is_as_built or loop.obstacle:
        return []
    rates = None if resets(loop) else averaged_rates(loop, cost.hessian)
    return list(plant_checks.wrong_goal(loop, cost)) or (
        [] if rates is None else list(plant_checks.instability(loop, rates))
    )


def _is_overturned(findings: list[Finding]) -> bool:
    """Say whether averaging fails for a reason that has been found already."""
    return any(finding.spoils and finding.kind != "disturbance" for finding in findings)


def _thorough(loop: Loop, copy: Callable[[], Loop], skipped: list[str]) -> list[Finding]:
    impure = {block: why for block, why in impurities(loop.model).items() if not isinstance(block, DeadTime)}
    unknown = [block for block in (*loop.path, *loop.outside) if block in impure]
    cost = stated_quadratic(loop)
    findings = list(_without_tracing(loop, unknown, cost))
    if loop.obstacle:
        message = f"check cannot judge this loop's goal, lag or stability, because {loop.obstacle}"
        return [*findings, Finding("unjudged", message, "simulate it", False)]
    if loop.cost is None or any(isinstance(block, RealPlant) for block in loop.members):
        skipped.append(_not_judged("goal, lag, gain and stability", "the diagram has no model of the plant"))
        return findings
    if len(loop.probes) and not unknown and all(finding.kind != "disturbance" for finding in findings):
        with contextlib.suppress(ArithmeticError, ValueError):  # a plant need not be defined at all times
            findings += tone_checks.undeclared_disturbances(loop, ForwardPath(loop))
    if _is_overturned(findings):
        return findings
    if cost is not None and (found := _by_closed_forms(loop, cost)):
        return findings + found
    if culprits := [block for block in loop.members if block in impure]:
        reason = f"block {culprits[0].name!r} keeps hidden state or draws random numbers"
        skipped.append(_not_judged("goal, gain and stability", reason))
        return findings
    try:
        if loop.random_probe:
            skipped.append(_not_judged("speed and stability", "the loop probes at random"))
            return findings + _by_steady_cost(loop)
        return _by_prediction(copy(), findings, skipped)
    except VaryingError as error:
        message = f"check cannot judge this loop's stability, because {error.reason}"
        return [*findings, Finding("unjudged", message, error.remedy, False)]
    except ValueError as error:
        skipped.append(_not_judged("goal, gain and stability", str(error)))
        return findings


def _not_judged(what: str, reason: str) -> str:
    return f"The {what} were not judged: {reason}."


def _by_steady_cost(loop: Loop) -> list[Finding]:
    if not loop.is_as_built:
        raise ValueError("a block of the controller is not one of bdseek's")
    steady = SteadyCost(loop, ForwardPath(loop))
    if (extremum := next(steady.extrema(), None)) is None:
        raise ValueError(_NO_EXTREMUM)
    return list(plant_checks.wrong_goal(loop, steady.quadratic_at(extremum)))


def _by_prediction(loop: Loop, findings: list[Finding], skipped: list[str]) -> list[Finding]:
    path = ForwardPath(loop)
    predictor = Predictor(loop)
    if predictor.trace.calls:
        raise ValueError(f"block {predictor.trace.calls[0].block.name!r} cannot be traced")
    extremum = next(predictor.cost.extrema(), None)
    hasty = list(gain_checks.high_gain(loop, path, extremum))
    if extremum is None:
        skipped.append(_not_judged("goal and stability", _NO_EXTREMUM))
        return findings + hasty
    cost = predictor.cost.quadratic_at(extremum)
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
        return findings + (wrong_goal or [plant_checks.runaway(), *hasty])
    except ValueError as error:
        skipped.append(_not_judged("speed and stability", str(error)))
        return findings + (wrong_goal or hasty)
    if np.abs(rates).max() < _STANDSTILL * loop.probes.min():
        message = "an error in θ neither decays nor grows at the extremum, so check cannot judge this loop's stability"
        return findings + (wrong_goal or [Finding("unjudged", message, "simulate it", False)])
    # The rates have the last word, since an inserted block may have put the sign right.
    unstable = list(plant_checks.instability(loop, rates))
    return findings + ((wrong_goal or unstable + hasty) if unstable else hasty)
