"""The sampled controller as a clocked block, to simulate exactly what will be deployed."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np
from bdsim.block import SampledBlock

from ...blocks.core.base import Part
from ..seeking.cutting import sides, unused_name
from ..seeking.diagram import Diagram, copy_diagram
from ..wiring import bdsim_adapter as adapter
from .step.law import OUTLIER_FACTOR, Law

_EXTRAS = ("bound_active", "uncertainty", "noise", "status")


class SampledController(Part, SampledBlock):
    """At each tick it takes the cost at the θ that it has held since the last, as `Controller.step` does.

    Ports: J, and any margins → theta, theta_hat, and what else the scheme reports, such as gamma.
    """

    _blockclass = "sampled"
    formula = r"$\theta_{k+1}=\mathrm{step}(J_k)$"

    def __init__(self, law: Law, clock: Any, **options: Any) -> None:
        self.law, self.tones = law, law.sampled.model.tones
        signals = law.sampled.model.signals
        self._extras = [name for name in (law.hessian_signal, *_EXTRAS) if name and name in signals]
        self.inputs = {"J": (), "margins": (law.margins,)} if law.margins else {"J": ()}
        self.outputs = {"theta": (law.n,), "theta_hat": (law.n,)} | {
            name: signals[name].shape for name in self._extras
        }
        super().__init__(clock=clock, x0=law.start, **options)

    def output(self, t: float, u: Any, x: Any) -> list[Any]:
        now = self.law.parts(x)
        return [now.theta.copy(), now.estimate.copy(), *(self.law.signal(name, x) for name in self._extras)]

    def next(self, t: float, u: Any, x: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.law.step(x, *self._take(u))


def sampled(
    diagram: bdsim.BlockDiagram, dt: float, *, outlier_factor: float | None = OUTLIER_FACTOR
) -> Diagram:
    """Return the loop with one block, "controller", that is `Controller(diagram, dt)` behind a zero-order hold.

    The plant stays continuous. Give it one first if the diagram was built with `plant=None`.
    """
    law = Law(diagram, dt, outlier_factor)
    loop = copy_diagram(law.diagram)
    plant, command, cost, margins = sides(loop)
    plant = {block for block in plant if not adapter.is_sink(block)}
    readers = [end for start, end in adapter.links(loop) if start == command and end[0] in plant]
    for block in set(loop.blocklist) - plant:
        loop.delete_block(block)
    name = unused_name(loop, "controller")
    controller = loop.add(name, SampledController(law, loop.clock(law.dt)))
    loop.link(cost, (controller, 0))
    if margins is not None:
        loop.link(margins, (controller, 1))
    for end in readers:
        loop.link((controller, 0), end)
    loop.signals = {signal: tap for signal, tap in loop.signals.items() if tap.block in loop.blocknames}
    for signal in controller.outputs:
        loop.label(signal, f"{name}.{signal}")
    loop.compile()
    return loop
