"""What all schemes share: the plant, the default frequencies and washout, and the names of the signals."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, ParamSpec

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Part, snapshot
from ...blocks.core.naming import by_position, in_order, names_of, naming
from ...blocks.plants.fmu import FMU
from ...blocks.plants.maps import RealPlant
from ...blocks.signals.filters import Washout
from ...blocks.signals.hold_and_reset import Hold, Reset, checked_spans
from ...blocks.signals.leads import Lead
from ..probing.frequencies import plan_frequencies, smallest_gap
from ..seeking.diagram import Diagram, as_block
from ..seeking.recipe import SCHEMES, Recipe
from ..seeking.roles import LABELS, declared_in

P = ParamSpec("P")
Cutoff = float | Literal["auto"] | None

# Radians that a `Lead` leaves at the fastest probe. Lower is more exact, and magnifies fast noise more.
_REMAINING_LAG = 0.15


def scheme(build: Callable[P, Diagram]) -> Callable[P, Diagram]:
    """Make a scheme of a function that wires one.

    Arguments that go by name reach it as arrays in the order of `theta0`, and `bounds` as (low, high). What it has
    wired is checked and compiled, and its roles are declared: each block is deployed unless it was added with
    side="plant", and no signal plays a role that has no label.
    """
    parameters = inspect.signature(build).parameters
    defaults = {name: p.default for name, p in parameters.items() if isinstance(p.default, float)}

    @functools.wraps(build)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Diagram:
        names = names_of(kwargs.get("theta0"))
        given = by_position(names, kwargs, defaults)
        if given.get("bounds") is not None:
            with naming(names):
                given["bounds"] = arguments.read_bounds(given["bounds"], given.get("theta0"))
        with naming(names):
            diagram = build(*args, **given)
        diagram.parameter_names = names
        stated = declared_in(diagram).sides
        diagram.declare(
            controller=[name for name in diagram.blocknames if name not in stated],
            **{role: None for role, label in LABELS.items() if label not in diagram.signals},
        )
        diagram._check()
        named = {"theta0": dict(zip(names, given["theta0"], strict=True))} if names else {}
        kept = {key: snapshot(value) for key, value in (given | named).items() if key != "plant"}
        diagram._recipe = Recipe(build.__name__, kept)
        return diagram

    SCHEMES[build.__name__] = checked
    return checked


def around(plant: Any, name: str, **per_parameter: Any) -> tuple[Diagram, int]:
    """Return a new diagram that holds the plant, and the number of parameters."""
    if isinstance(plant, bdsim.BlockDiagram) and not any(block.type == "inport" for block in plant.blocklist):
        raise ValueError(
            "a diagram that serves as the plant needs an INPORT for θ and an OUTPORT for J; add them"
        )
    block = RealPlant() if plant is None else in_order(as_block(plant), arguments.NAMES.get())
    if isinstance(block, FMU):
        block = block._as_plant(per_parameter["theta0"], arguments.NAMES.get())
    if block.nin != 1 or block.nout < 1:
        raise ValueError(
            f"plant has {block.nin} inputs and {block.nout} outputs; it must take θ and give the cost J first"
        )
    shape = block.input_shapes[0] if isinstance(block, Part) else None
    if shape and shape[0] > 0:
        per_parameter["the plant's input"] = np.zeros(shape[0])
    diagram = Diagram(name)
    diagram.add("plant", block, side="plant")
    diagram.declare(cost="plant")
    return diagram, arguments.parameter_count(**per_parameter)


def probing_frequencies(
    omega: ArrayLike | None, n: int, dt: float | None, *, hessian: bool, time_constant: float = 0.0
) -> Array:
    """Return the user's frequencies, checked, or else a planned set that the plant's lag lets through."""
    if omega is not None:
        return arguments.frequencies(omega, n)
    planned = plan_frequencies(n, dt=dt, hessian=hessian)
    return planned / max(
        planned.max() * arguments.number("time_constant", time_constant, nonnegative=True), 1.0
    )


def add_washout(diagram: Diagram, washout: Cutoff, omega: Array, *, gap_share: float | None = None) -> str:
    """Put a washout, unless it is None, after the plant. Return the block that gives the cost from there on.

    A Hessian is also read from beats, far slower than the probes: "auto" then stays within `gap_share` of the
    smallest gap between tones, unless they collide.
    """
    if washout is None:
        return cost_block(diagram)
    is_auto = isinstance(washout, str) and washout == "auto"
    cutoff = omega.min() / 20 if is_auto else arguments.number("washout", washout, positive=True)
    if is_auto and gap_share and (gap := smallest_gap(omega)) > 1e-6 * omega.min():
        cutoff = min(cutoff, gap * gap_share)
    diagram.add("washout", Washout(cutoff))
    diagram.connect(cost_block(diagram), "washout")
    return "washout"


def label_theta(diagram: Diagram) -> None:
    """Name θ and its rate, for schemes in which the integrator drives the plant."""
    diagram.declare(theta="integrator")
    diagram.label("theta_rate", "integrator.derivative", ndim=1)


def gradient_source(
    omega: ArrayLike | None,
    n: int,
    dt: float | None,
    *,
    pairs: bool,
    phase: ArrayLike = 0.0,
    time_constant: float = 0.0,
) -> SinusoidalSource:
    """Return the source of a gradient scheme. In `pairs`, a sine and a cosine share each frequency."""
    phase = arguments.vector("phase", phase, n)
    if not isinstance(pairs, bool | np.bool_):
        raise TypeError(
            f"pairs={arguments.show(pairs)} is not True or False; neighbouring parameters pair up"
        )
    if not pairs:
        return SinusoidalSource(
            probing_frequencies(omega, n, dt, hessian=False, time_constant=time_constant), phase
        )
    count = (n + 1) // 2
    if omega is not None and len(arguments.vector("omega", omega)) != count:
        raise ValueError(
            f"omega={arguments.show(omega)} does not suit pairs=True; give {count} frequencies for {n} parameters"
        )
    shared = np.repeat(probing_frequencies(omega, count, dt, hessian=False, time_constant=time_constant), 2)[
        :n
    ]
    return SinusoidalSource(shared, phase + np.arange(n) % 2 * np.pi / 2)


def declare_delay(diagram: Diagram, omega: Array, delay: float, time_constant: float) -> float:
    """Undo most of the plant's time constant with a `Lead`. Record and return the delay that is left to compensate."""
    time_constant = arguments.number("time_constant", time_constant, nonnegative=True)
    remainder = min(_REMAINING_LAG / float(omega.max()), time_constant)
    if remainder < time_constant:
        diagram.add("unlag", Lead(time_constant, remainder))
        diagram.connect("plant", "unlag")
    diagram.declare(delay=arguments.number("delay", delay, nonnegative=True) + remainder)
    return diagram.declared_delay


def cost_block(diagram: Diagram) -> str:
    """Return the block that gives the cost once the plant's time constant is undone."""
    return "unlag" if "unlag" in diagram.blocknames else "plant"


def declare_lag(
    diagram: Diagram, omega: Array, delay: float, lag: ArrayLike | None, time_constant: float
) -> Array:
    """Record what the scheme compensates, for `check`. Return the whole phase lag at each probing frequency."""
    declare_delay(diagram, omega, delay, time_constant)
    diagram.declare(lag=None if lag is None else arguments.vector("lag", lag, len(omega)))
    if diagram.declared_lag is not None and (most := np.abs(diagram.declared_lag).max()) > 2 * np.pi:
        arguments.warn(
            f"lag is in radians, so {most:g} is {most / (2 * np.pi):.2g} turns of the probe; if you mean seconds, "
            f"pass time_constant={most:g} for a slow plant or delay={most:g} for a late one"
        )
    return omega * diagram.declared_delay + (0.0 if diagram.declared_lag is None else diagram.declared_lag)


def add_hold(diagram: Diagram, after: str, hold: ArrayLike | None) -> str:
    """Put a `Hold` after a block, if there are spans to hold in. Return the block that gives the signal then."""
    if hold is None:
        return after
    diagram.add("hold", Hold(checked_spans("hold", hold)))
    diagram.connect(after, "hold")
    return "hold"


def add_reset(diagram: Diagram, rate: str, reset: ArrayLike | None, speed: Array, omega: Array) -> str:
    """Put a `Reset` to the integrator's start after `rate`, if there are spans for it. Return the rate's block."""
    if reset is None:
        return rate
    diagram.add(
        "reset", Reset(diagram["integrator"].x0, speed, checked_spans("reset", reset), pull=omega.min())
    )
    diagram.connect(rate, "reset.rate")
    diagram.connect("integrator", "reset.theta")
    return "reset"
