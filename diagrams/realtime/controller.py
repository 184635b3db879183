"""`Controller`: a diagram without its plant, stepped once for each measurement."""

from __future__ import annotations

import os
from typing import Any

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core.arguments import Array
from ..wiring.ports import unknown
from . import checkpoint
from .inputs import as_cost, as_margins
from .law import OUTLIER_FACTOR, Law, State

_HOLDING, _MISSING = map(State._fields.index, ("holding", "missing"))


class Controller:
    """Runs the controller of any scheme, swapped blocks included, at a fixed step of `dt` seconds.

        controller = Controller(full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05), dt=0.01)
        while running:
            apply(controller.theta)
            controller.step(measure())

    A cost that jumps by more than `outlier_factor` times its usual change is set aside, and θ holds, until
    four more measurements confirm it. None believes every finite measurement.
    """

    def __init__(
        self, diagram: bdsim.BlockDiagram, dt: float, *, outlier_factor: float | None = OUTLIER_FACTOR
    ) -> None:
        self._adopt(Law(diagram, dt, outlier_factor))
        self.reset()

    def step(self, J: float | None, margins: ArrayLike | None = None) -> Array:
        """Take the cost and any margins measured at `theta`, and return the next θ. None means no measurement."""
        given = self._given
        given[0] = J if isinstance(J, float) else as_cost(J)
        if margins is not None or self._law.margins:
            given[1:] = np.nan if J is None and margins is None else as_margins(margins, self._law.margins)
        self._readings += 1
        if J is None and not self._law.sampled.guards_readings:  # it says nothing against this place
            self._state[_MISSING] += not self.holding
        else:
            self._run()
            self._state[:] = self._next
        return self._theta.copy()

    @property
    def theta(self) -> Array:
        """The parameters to apply now, probe included."""
        return self._theta.copy()

    @property
    def estimate(self) -> Array:
        """θ without its ripple: the diagram's "theta_hat", or else its mean over four periods of the slowest probe."""
        return self._now.estimate.copy()

    @property
    def hessian(self) -> Array | None:
        """The estimate of the Hessian, which is Γ⁻¹ in a scheme with Γ. None if the scheme makes none."""
        name = self._law.hessian_signal
        return None if name is None else np.linalg.inv(self[name]) if name == "gamma" else self[name]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the entries of θ, or () if the scheme was given none."""
        return self._law.sampled.model.parameter_names

    @property
    def dt(self) -> float:
        """The step in seconds."""
        return self._law.dt

    @property
    def omega(self) -> Array:
        """The probing frequencies in use, in rad/s."""
        return self._law.sampled.model.tones

    @property
    def steps(self) -> int:
        """How many measurements were used."""
        now = self._now
        unused = (
            now.missing + now.outliers if self._law.sampled.guards_readings else 0
        )  # its clock never stops
        return max(int(now.steps - unused), 0)

    @property
    def missing(self) -> int:
        """How many measurements were NaN, infinite or None."""
        return int(self._now.missing)

    @property
    def outliers(self) -> int:
        """How many measurements were set aside."""
        return int(self._now.outliers)

    @property
    def restarts(self) -> int:
        """How often a state overflowed, so that all but θ started afresh."""
        return int(self._now.restarts)

    @property
    def holding(self) -> bool:
        """Whether `hold` is in force."""
        return bool(self._now.holding)

    def __getitem__(self, signal: str) -> Any:
        """Return any signal of the controller by name, as in a result."""
        if signal not in self._law.sampled.model.signals:
            raise unknown("signal", signal, self._law.sampled.model.signals)
        return self._law.signal(signal, self._state)[()]

    def hold(self) -> None:
        """Keep θ still and ignore measurements until `resume`."""
        self._state[_HOLDING] = 1.0

    def resume(self) -> None:
        """Go on from where `hold` stopped."""
        self._state[_HOLDING] = 0.0

    def reset(self) -> None:
        """Go back to the start. θ jumps to `theta0`."""
        self._state[:] = self._law.start
        self._readings = 0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An older file is replaced only once the new one is complete."""
        checkpoint.save(self._law, self._state, self._readings, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue bit for bit from a checkpoint of the same diagram. If it is refused, nothing changes."""
        self._state[:], self._readings = checkpoint.load(self._law, path)

    @property
    def _now(self) -> State:
        return self._law.parts(self._state)

    def _adopt(self, law: Law) -> None:
        """Run this law from here on. The views are kept, since `step` has only microseconds."""
        self._law, self._runner = law, law.runner()
        variables, self._run, self._next, _ = self._runner
        self._state, self._given = np.split(variables, [len(law.start)])
        self._theta = law.parts(self._state).theta
