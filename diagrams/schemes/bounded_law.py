"""The optional parts of `gradient` and `newton`. Each returns the block that gives its signal from there on."""

from __future__ import annotations

from typing import Any

from ...blocks.bounded.compensation import LaggedPhase, PhaseLead
from ...blocks.bounded.phase_guard import PhaseGuard
from ...blocks.core.arguments import Array
from ..seeking.diagram import Diagram


def add_lead(diagram: Diagram, cost: str, omega: Array, lag: Array) -> str:
    """Advance the cost by the plant's lag, if it has one."""
    if not lag.any():
        return cost
    diagram.add("lead", PhaseLead(omega, lag))
    diagram.connect(cost, "lead")
    return "lead"


def add_lagged_phase(diagram: Diagram, psi: str, omega: Array, lag: Array) -> str:
    """Retard the phase by the plant's lag, if it has one."""
    if not lag.any():
        return psi
    diagram.add("lagged", LaggedPhase(omega, lag))
    diagram.connect(psi, "lagged.psi")
    diagram.connect("source", "lagged.angle")
    return "lagged"


def add_guard(diagram: Diagram, bounds: Any) -> str:
    """Let the bounds, if there are any, act on the phase."""
    if bounds is None:
        return "phase"
    law = diagram["demodulator"]
    diagram.add("guard", PhaseGuard(law.omega, law.alpha, bounds, probe=law.probe))
    diagram.connect("phase", "guard.psi")
    diagram.connect("integrator", "guard.theta")
    diagram.label("bound_active", "guard.bound_active")
    return "guard"
