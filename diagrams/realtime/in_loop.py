"""The sampled controller as a clocked block, to simulate exactly what will be deployed."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np
from bdsim.block import SampledBlock

from ...blocks.core.base import Part
from ...blocks.tracing.functions import flatten
from ...blocks.tracing.symbols import wrap
from ..seeking.cutting import crossings, keep_only
from ..seeking.diagram import Diagram
from ..seeking.inference.sides import sides_of
from ..seeking.roles import LABELS, Declared, declared_in
from ..wiring import bdsim_adapter as adapter
from ..wiring.ports import port_text, unused_name
from .step.law import OUTLIER_FACTOR, Law


class SampledController(Part, SampledBlock):
    """At each tick it takes the cost at the θ that it has held since the last, as `Controller.step` does.

    Ports: J, and any margins and conditions → theta, theta_hat, and what else the scheme reports, such as gamma.
    """

    _blockclass = "sampled"
    formula = r"$\theta_{k+1}=\mathrm{step}(J_k)$"

    def __init__(self, law: Law, clock: Any, **options: Any) -> None:
        self.law, self.tones = law, law.sampled.model.tones
        roles, signals = law.roles, law.sampled.model.signals
        shown = {
            LABELS["hessian"]: roles.hessian,
            LABELS["inverse_hessian"]: roles.inverse_hessian,
            **roles.reports,
        }
        self._extras = {label: name for label, name in shown.items() if name}
        margins = {"margins": (law.inputs.margins,)} if law.inputs.margins else {}
        self.inputs = {"J": (), **margins, **law.inputs.conditions}
        self.outputs = {"theta": (law.n,), "theta_hat": (law.n,)} | {
            label: signals[name].shape for label, name in self._extras.items()
        }
        super().__init__(clock=clock, x0=law.start, **options)

    def output(self, t: float, u: Any, x: Any) -> list[Any]:
        now = self.law.parts(x)
        return [
            now.theta.copy(),
            now.estimate.copy(),
            *(self.law.signal(name, x) for name in self._extras.values()),
        ]

    def next(self, t: float, u: Any, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.law.step(
                x, wrap(np.array([*flatten(self._take(u)), *np.zeros(self.law.inputs.delivery)]))
            )


def sampled(
    diagram: bdsim.BlockDiagram, dt: float, *, outlier_factor: float | None = OUTLIER_FACTOR
) -> Diagram:
    """Return the loop with one block, "controller", that is `Controller(diagram, dt)` behind a zero-order hold.

    The plant stays continuous. Give it one first if the diagram was built with `plant=None`.
    """
    law = Law(diagram, dt, outlier_factor)
    sides = sides_of(law.diagram, Diagram)
    loop, found = sides.loop, crossings(sides)
    kept = {block for block in sides.left_out if not adapter.is_sink(block)}
    readers = [(start, end) for start, end in adapter.links(loop) if start[0] not in kept and end[0] in kept]
    for start, end in readers:
        if start != found.command:
            raise ValueError(
                f"block {end[0].name!r} helps to simulate a condition, but reads {port_text(start, 'output')}, which "
                "stays inside a sampled controller; compute the condition from θ and the plant's signals"
            )
    keep_only(loop, kept)
    plant = {name: side for name, side in declared_in(loop).sides.items() if name in loop.blocknames}
    loop._recipe, loop._declared = None, Declared(sides=plant)
    name = unused_name(loop, "controller")
    controller = loop.add(name, SampledController(law, loop.clock(law.dt)), side="controller")
    for port, source in enumerate(found.measured.values()):
        loop.link(source, (controller, port))
    for _, end in readers:
        loop.link((controller, 0), end)
    loop.signals = {signal: tap for signal, tap in loop.signals.items() if tap.block in loop.blocknames}
    for signal in controller.outputs:
        loop.label(signal, f"{name}.{signal}")
    loop._state(conditions=dict.fromkeys(sides.conditions, False))  # the controller does the holding
    loop._check()
    return loop
