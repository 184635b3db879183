"""The adaptive Newton scheme: a local model by least squares, with nothing to tune."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...blocks.adaptive.actuator import Actuator
from ...blocks.adaptive.buses import MOST_MARGINS, MOST_PARAMETERS
from ...blocks.adaptive.doubt import Doubt, Misfit
from ...blocks.adaptive.fit import QuadraticFit
from ...blocks.adaptive.guard import ReadingGuard
from ...blocks.adaptive.haven import Haven
from ...blocks.adaptive.lag import PlantLag
from ...blocks.adaptive.margins import Limits
from ...blocks.adaptive.memory import Forgetting
from ...blocks.adaptive.pace import BatchMean, Pace, least_batch
from ...blocks.adaptive.probe import WIDEST, ProbeShape
from ...blocks.adaptive.report import Report
from ...blocks.adaptive.step import LimitedStep, SafeCurvature
from ...blocks.adaptive.walk import RandomWalk
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.plants.limited import LimitedMap, LimitedRealPlant
from ...blocks.plants.maps import StaticMap
from ..seeking.diagram import Diagram, as_block
from .common_wiring import around, scheme

# The first probe, in steps, and its share where there are margins, of which nothing is known yet.
_FIRST_PROBE, _WITH_MARGINS = 1.1, 0.2
# By default the probe may be as wide as the travel in this many seconds, however fast the samples come.
_WIDEST_SECONDS = 1.0
_REPORTED = ("theta_hat", "uncertainty", "hessian", "noise", "status", "rejected")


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
    seed           of the probe's random walk

    Signals: theta, J, theta_hat, uncertainty, hessian, noise, status (0 searching, 1 settled, 2 held by a limit,
    3 retreating) and rejected. With margins also margins and prices.
    """
    m = arguments.whole_number("margins", margins, least=0, most=MOST_MARGINS)
    plant = _with_margins(plant, m) if m else plant
    diagram, n = around(plant, "adaptive_newton", theta0=theta0, max_rate=max_rate, ripple=ripple)
    if n > MOST_PARAMETERS:
        raise ValueError(
            f"adaptive_newton takes at most {MOST_PARAMETERS} parameters, not {n}, as its work grows with n⁴; "
            "use gradient or classic"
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

    shape: dict[str, Any] = {"may_widen": ripple is None, "room": high - low}
    kept_in = {"bounds": bounds, "ripple": np.inf if ripple is None else widest, "margins": m}
    row = {
        "lag": PlantLag(n, dt, time_constant=time_constant, delay=delay),
        "guard": ReadingGuard(n, dt, goal=goal, margins=m, settling=settling),
        "batch": BatchMean(n, dt, margins=m),
        "fit": QuadraticFit(first, dt, margins=m),
        "doubt": Doubt(wary, dt, margins=m),
        "misfit": Misfit(n, dt, margins=m),
        "curvature": SafeCurvature(n, dt, margins=m),
        "limits": Limits(n, dt, margins=m),
        "step": LimitedStep(theta0, step, dt, **kept_in),
        "probe": ProbeShape(step, wary, widest, dt, margins=m, **shape),
        "walk": RandomWalk(theta0, step, dt, seed=seed, **kept_in),
        "actuator": Actuator(theta0, max_rate, dt, bounds=bounds),
        "haven": Haven(n, dt, margins=m, settling=settling),
        "memory": Forgetting(step, first, dt, margins=m),
        "pace": Pace(n, dt, margins=m, settling=settling),
        "report": Report(theta0, first, dt, goal=goal, margins=m),
    }
    # An input is fed by the output of the same name.
    sources = {port: f"{name}.{port}" for name, block in row.items() for port in block.outputs}
    sources |= {"J": "plant", "margins": "plant.1", "centre": "report.theta_hat"}
    for name, block in row.items():
        diagram.add(name, block)
    diagram.connect("actuator", "plant")
    for name, block in row.items():
        for port in block.inputs:
            diagram.connect(sources[port], f"{name}.{port}")
    diagram.declared_delay = delay
    diagram.label("theta", "actuator", ndim=1)
    for signal in _REPORTED + (("prices",) if m else ()):
        diagram.label(signal, f"report.{signal}")
    if m:
        diagram.label("margins", "plant.1", ndim=1)
    return diagram


def _with_margins(plant: Any, margins: int) -> Any:
    """Return a plant with J on its first output and the margins on its second."""
    if plant is None:
        return LimitedRealPlant(margins)
    block = as_block(plant)
    if type(block) is StaticMap:
        return LimitedMap(block.f, margins)
    if block.nout < 2:
        raise ValueError(
            f"margins={margins}, but the plant has one output; give J on its first output and the margins on its "
            "second, or pass a function that returns (J, margins)"
        )
    return block
