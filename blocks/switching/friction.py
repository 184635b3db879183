"""Dry friction."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from ..core.hybrid import Hybrid

_TINY = 1e-30
"""It keeps a guard below zero at a speed or a force of exactly 0."""


class StickSlip(Hybrid):
    """`mass` dv/dt = force − `kinetic` sign(v) − `viscous` v, but at v = 0 it sticks until |force| > `static`.

    `kinetic` is by default `static`. With `pressed`, both are per unit of a second input, the normal force, as in a
    brake or a clutch. The state is v, which starts at `v0`, and the direction of sliding: 1, −1, or 0 while stuck.

    Ports: force, and normal if pressed → v, stuck.
    """

    outputs = {"v": (), "stuck": ()}
    formula = r"$m\dot v=F-F_\mathrm{friction}$"
    fires_at_start = True

    def __init__(
        self,
        mass: float,
        static: float,
        kinetic: float | None = None,
        *,
        viscous: float = 0.0,
        v0: float = 0.0,
        pressed: bool = False,
        **options: Any,
    ) -> None:
        self.mass = arguments.number("mass", mass, positive=True)
        self.static = arguments.number("static", static, nonnegative=True)
        self.kinetic = arguments.number("kinetic", static if kinetic is None else kinetic, nonnegative=True)
        if self.kinetic > self.static:
            raise ValueError(
                f"kinetic={self.kinetic:g} exceeds static={self.static:g}, so the mass would stop as soon as it "
                "broke away; give a kinetic friction of at most the static one"
            )
        self.viscous = arguments.number("viscous", viscous, nonnegative=True)
        self.inputs = {"force": (), "normal": ()} if pressed else {"force": ()}
        v0 = arguments.number("v0", v0)
        super().__init__([v0, np.sign(v0)], **options)

    def compute(self, t: float, x: Any) -> Any:
        return x[0], 1.0 - x[1] * x[1]

    def derivative(self, t: float, x: Any, force: Any, normal: Any = 1.0) -> Any:
        v, way = x
        net = force - way * self.kinetic * np.maximum(normal, 0.0) - self.viscous * v
        return np.array([way * way * net / self.mass, 0.0])

    def _beyond_grip(self, force: Any, normal: Any) -> Any:
        grip = self.static * np.maximum(normal, 0.0) * (1 + 1e-14) + _TINY  # a force of just `static` is held
        return force - grip, -force - grip

    def guard(self, t: float, x: Any, force: Any, normal: Any = 1.0) -> Any:
        v, way = x
        is_stuck = way * way < 0.5
        breaking_away = [np.where(is_stuck, excess, -1.0) for excess in self._beyond_grip(force, normal)]
        return [*breaking_away, np.where(is_stuck, -1.0, -way * v - _TINY)]

    def jump(self, t: float, x: Any, force: Any, normal: Any = 1.0) -> Any:
        forward, backward = self._beyond_grip(force, normal)
        return np.array([0.0, 1.0 * (forward >= 0) - 1.0 * (backward >= 0)])
