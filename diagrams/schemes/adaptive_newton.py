"""The adaptive Newton scheme: a local model by a Kalman filter, with nothing to tune."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...blocks.adaptive.actuator import Actuator
from ...blocks.adaptive.buses import MOST_MARGINS, MOST_PARAMETERS, Conditions, ranges_of
from ...blocks.adaptive.doubt import Doubt, Misfit
from ...blocks.adaptive.fit import QuadraticFit
from ...blocks.adaptive.guard import Haven, ReadingGuard
from ...blocks.adaptive.lag import Delivery, PlantLag
from ...blocks.adaptive.margins import Limits
from ...blocks.adaptive.memory import DisturbanceBank, Forgetting
from ...blocks.adaptive.pace import BatchMean, Pace, least_batch
from ...blocks.adaptive.probe import WIDEST, ProbeShape
from ...blocks.adaptive.report import Report
from ...blocks.adaptive.step import LimitedStep, SafeCurvature
from ...blocks.adaptive.terms import OwnTerms
from ...blocks.adaptive.walk import RandomWalk
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.plants.limited import LimitedMap, LimitedRealPlant
from ...blocks.plants.maps import StaticMap
from ..seeking.diagram import Diagram, as_block
from ..wiring.bdsim_adapter import port_names
from .common_wiring import around, scheme

# The first probe, in steps, and its share where there are margins, of which nothing is known yet.
_FIRST_PROBE, _WITH_MARGINS = 1.1, 0.35
# By default the probe may be as wide as the travel in this many seconds, however fast the samples come.
_WIDEST_SECONDS = 1.0


@scheme
def adaptive_newton(
    plant: Any,
    *,
    theta0: PerParameter,
    max_rate: PerParameter,
    dt: float,
    goal: str = "min",
    bounds: Any = None,
    ripple: PerParameter | None = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    margins: int = 0,
    conditions: Conditions = None,
    terms: OwnTerms = None,
    seed: int = 0,
) -> Diagram:
    """Wire a clocked seeker that fits a quadratic to its readings, steps to its optimum, and probes by its doubt.

    plant          a block, a function θ → J, or None for a diagram meant for `Controller`
    max_rate       each parameter's top speed. No step exceeds max_rate × dt, whatever is measured
    dt             the seconds between readings
    bounds         (low, high), which θ never leaves
    ripple         the most that the probe may take θᵢ from the estimate
    time_constant  the plant's lag in seconds, and `delay` its dead time
    margins        how many measured values must stay ≥ 0. A block gives them on its second output, and a function
                   returns (J, margins). The scheme keeps clear by its own doubt, which is no guarantee
    conditions     what the machine measures and the scheme does not set, each with its usual range, such as
                   {"wind": (3, 15)}. A plant gives it on the output of that name
    terms          further effects on J for the fit, by name: functions (t, conditions) → values of about size 1
    seed           of the probe's random walk

    Signals: theta, J, theta_hat, uncertainty, hessian, noise, status (0 searching, 1 settled, 2 held by a limit,
    3 retreating, 4 frozen, 5 violating a margin) and rejected. With margins also margins and prices. With conditions
    also each by its name, and schedule.
    """
    m = arguments.whole_number("margins", margins, least=0, most=MOST_MARGINS)
    middles = ranges_of(conditions)[0].tolist()
    usual = dict(zip(conditions or {}, middles, strict=True))
    plant = _with_outputs(plant, m, usual) if m or usual else plant
    diagram, n = around(plant, "adaptive_newton", theta0=theta0, max_rate=max_rate, ripple=ripple)
    if n > MOST_PARAMETERS:
        raise ValueError(
            f"adaptive_newton takes at most {MOST_PARAMETERS} parameters, not {n}; use gradient or classic"
        )
    theta0 = arguments.vector("theta0", theta0, n)
    max_rate = arguments.vector("max_rate", max_rate, n, positive=True)
    dt = arguments.number("dt", dt, positive=True)
    delay = arguments.number("delay", delay, nonnegative=True)
    settling = arguments.number("time_constant", time_constant, nonnegative=True) + delay
    low, high = arguments.bounds(bounds, theta0)
    step, batch = max_rate * dt, least_batch(settling, dt)
    if np.any(is_lost := step < 1e-13 * np.abs(theta0)):
        raise ValueError(
            f"max_rate × dt = {arguments.show(step)}{arguments.which(is_lost)} is lost in the rounding of "
            f"theta0={arguments.show(theta0)}; raise max_rate or dt, or measure θ from a nearer origin"
        )
    if ripple is None:
        widest = np.maximum(WIDEST * batch * step, _WIDEST_SECONDS * max_rate)
    else:
        widest = arguments.vector("ripple", ripple, n, positive=True)
    # A slow plant may be crossed many times over in a batch, so the probe starts well short of that.
    first = _FIRST_PROBE * np.sqrt(batch) * step
    first = np.minimum(np.minimum(first, widest), (high - low) / 8)
    wary = first * (_WITH_MARGINS if m else 1)

    sizes: dict[str, Any] = {"margins": m} | ({"conditions": conditions} if usual else {})
    kept_in = {"bounds": bounds, "ripple": np.inf if ripple is None else widest, **sizes}
    fit = QuadraticFit(first, dt, lagged=settling > delay, terms=terms, **sizes)
    row: dict[str, Any] = {
        "delivery": Delivery(n, conditions=conditions),
        "lag": PlantLag(n, dt, time_constant=time_constant, delay=delay, conditions=conditions),
        "guard": ReadingGuard(n, dt, goal=goal, settling=settling, **sizes),
        "haven": Haven(n, dt, settling=settling, **sizes),
        "batch": BatchMean(n, dt, **sizes),
        "fit": fit,
        "doubt": Doubt(wary, dt, **sizes),
        "misfit": Misfit(n, dt, **sizes),
        "disturbance": DisturbanceBank(n, dt, **sizes),
        "memory": Forgetting(step, first, dt, coefficients=fit.coefficients["carry"].stop, **sizes),
        "curvature": SafeCurvature(n, dt, **sizes),
        "limits": Limits(n, dt, **sizes),
        "step": LimitedStep(theta0, step, dt, **kept_in),
        "report": Report(theta0, first, dt, goal=goal, **sizes),
        "probe": ProbeShape(step, wary, widest, dt, may_widen=ripple is None, room=high - low, **sizes),
        "pace": Pace(n, dt, settling=settling, **sizes),
        "walk": RandomWalk(theta0, step, dt, seed=seed, **kept_in),
        "actuator": Actuator(theta0, max_rate, dt, bounds=bounds),
    }
    _wire(diagram, row, m, list(usual))
    diagram.declared_delay = delay
    return diagram


def _wire(diagram: Diagram, row: dict[str, Any], margins: int, conditions: list[str]) -> None:
    """Feed each input from the output of the same name, and name the signals."""
    outputs = port_names(diagram.blocknames["plant"], "output")
    sources = {port: f"{name}.{port}" for name, block in row.items() for port in block.outputs}
    sources |= {"J": "plant.0", "centre": "report.theta_hat"}
    sources["margins"] = f"plant.{outputs.index('margins') if 'margins' in outputs else 1}"
    sources |= {f"condition_{name}": f"plant.{outputs.index(name)}" for name in conditions}
    for name, block in row.items():
        diagram.add(name, block)
    diagram.connect("actuator", "plant")
    for name, block in row.items():
        for place, port in enumerate(block.inputs):
            diagram.connect(sources[port], f"{name}.{place}")
    diagram.label("theta", "actuator", ndim=1)
    for signal in row["report"].outputs:
        diagram.label(signal, f"report.{signal}")
    if margins:
        diagram.label("margins", sources["margins"], ndim=1)
    for name in conditions:
        diagram.condition(name, sources[f"condition_{name}"])
    diagram._state(delivery="delivery")


def _with_outputs(plant: Any, margins: int, conditions: dict[str, float]) -> Any:
    """Return a plant with J on its first output, and with outputs for the margins and the conditions."""
    if taken := conditions.keys() & {"J", "margins", "theta"}:
        raise ValueError(f"{min(taken)!r} is one of the loop's own signals; call the condition otherwise")
    if plant is None:
        return LimitedRealPlant(margins, conditions or None)
    block = as_block(plant)
    outputs = port_names(block, "output")
    if lacking := [name for name in conditions if name not in outputs[1:]]:
        raise ValueError(
            f"the plant has no output {lacking[0]!r} for that condition, only {', '.join(outputs)}; pass a block or "
            f"a diagram that gives J first and has an output named {lacking[0]!r}"
        )
    if type(block) is StaticMap:
        return LimitedMap(block.f, margins)
    if margins and "margins" not in outputs and (block.nout < 2 or outputs[1] in conditions):
        raise ValueError(
            f"margins={margins}, but the plant has {'one output' if block.nout < 2 else 'no output for them'}; give J "
            "on its first output and the margins on its second, or pass a function that returns (J, margins)"
        )
    return block
