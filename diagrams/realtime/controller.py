"""`Controller`: a diagram without its plant, stepped once for each measurement."""

from __future__ import annotations

import math
import os
from typing import Any

import bdsim
import numpy as np

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..wiring.ports import unknown
from . import checkpoint
from .law import OUTLIER_FACTOR, Law, State

_HOLDING = State._fields.index("holding")


class Controller:
    """Runs the controller of any scheme, swapped blocks included, at a fixed step of `dt` seconds.

        controller = Controller(full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05), dt=0.01)
        while running:
            apply(controller.theta)
            controller.step(measure())

    A cost that jumps by more than `outlier_factor` times its usual change is set aside, and θ holds, until the
    next measurement confirms it. None believes every finite measurement.
    """

    def __init__(
        self, diagram: bdsim.BlockDiagram, dt: float, *, outlier_factor: float | None = OUTLIER_FACTOR
    ) -> None:
        self._law = law = Law(diagram, dt, outlier_factor)
        if law.sampled.trace.calls:
            self._variables, self._next = np.zeros(len(law.start) + 1), law.start.copy()
            self._run = self._step_in_python
        else:
            self._bound = law.traced().bind()
            self._variables, self._next, self._run = (
                self._bound.inputs[0],
                self._bound.outputs[0],
                self._bound.run,
            )
        self._state = self._variables[:-1]
        self._theta = law.parts(self._state).theta
        self.reset()

    def step(self, J: float | None) -> Array:
        """Take the cost measured at `theta`, and return the next θ. NaN, infinity or None holds θ."""
        self._variables[-1] = J if isinstance(J, float) else as_cost(J)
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
        """The estimate Γ⁻¹ of the Hessian, or None for a scheme without Γ."""
        return np.linalg.inv(self["gamma"]) if "gamma" in self._law.sampled.model.signals else None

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
        return int(self._now.steps)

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An older file is replaced only once the new one is complete."""
        checkpoint.save(self._law, self._state, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue bit for bit from a checkpoint of the same diagram. If it is refused, nothing changes."""
        self._state[:] = checkpoint.load(self._law, path)

    @property
    def _now(self) -> State:
        return self._law.parts(self._state)

    def _step_in_python(self) -> None:
        with np.errstate(all="ignore"):
            self._next[:] = self._law.step(self._state, self._variables[-1])


def as_cost(value: Any) -> float:
    """Return a measurement as a float, which is NaN if it is missing."""
    if value is None or value is np.ma.masked:
        return math.nan
    if not isinstance(value, str | bytes) and np.size(value) == 1 and not np.iscomplexobj(value):
        try:
            return float(np.ravel(value)[0])
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            pass
    raise TypeError(
        f"J={arguments.show(value)} is not one real number; pass the cost, or None if it is missing"
    )
