"""The vector field of a seeking loop's averaged system, and its points of rest."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import bdsim
import numpy as np

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..analysis.findings import listed
from ..analysis.periodic.mean_motion import MeanMotion
from ..analysis.periodic.orbit import Orbit, UnsettledError
from ..analysis.rates import Predictor, finite_loop
from ..wiring.ports import unknown
from .equilibrium import Equilibrium

_FINENESS = 2
"""Beside the steps that the rates alone need."""


class AveragedField:
    """Works on a copy of a diagram's one loop, in which the plant's surroundings stay as they are at t = 0."""

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        self._loop = finite_loop(diagram, 0)
        self._predictor = Predictor(self._loop, _FINENESS)
        self._searches: dict[tuple[str, ...], tuple[Orbit, MeanMotion]] = {}
        self._found: Equilibrium | None = None

    def theta_rate(self, theta: Array) -> Array:
        """Return dθ/dt with every other state settled."""
        return self.rates(theta, {})["theta"]

    def rates(self, theta: Array, held: Mapping[str, Any]) -> dict[str, Array]:
        """Return the rates of θ, and of the states of the `held` blocks, at these means."""
        model = self._loop.model
        others = {*self._loop.members} - {*self._loop.integrators}
        stateful = {
            name: block for name, block in model.blocks.items() if block in model.start and block in others
        }
        means = {"theta": theta}
        for name, value in held.items():
            if name not in stateful:
                raise unknown("block with a state", name, stateful)
            means[name] = arguments.array(name, value)
            if means[name].size != (size := len(model.start[stateful[name]])):
                raise ValueError(
                    f"{name!r} has {size} states, and not {means[name].size}; give a value for each"
                )
        wanted = np.concatenate([mean.ravel() for mean in means.values()])
        key, drift = tuple(held), None
        if key in self._searches:  # the last orbit is usually a good guess for the next
            with contextlib.suppress(UnsettledError):
                drift = self._searches[key][1].rates(wanted)
        if drift is None:
            orbit = self._predictor.orbit_at(theta)
            places = np.append(orbit.held, orbit.advance.entries([stateful[name] for name in held]))
            self._searches[key] = orbit, MeanMotion(orbit, places, by_theta=True)
            drift = self._searches[key][1].rates(wanted)
        parts = np.split(drift, np.cumsum([mean.size for mean in means.values()])[:-1])
        parts[0] = np.linalg.solve(self._searches[key][0].to_state, parts[0])
        return {
            name: part.reshape(mean.shape) for (name, mean), part in zip(means.items(), parts, strict=True)
        }

    def equilibrium(self, near: Array | None) -> Equilibrium:
        """Return the point of rest that Newton's method finds from `near`, or from the extremum that is sought."""
        if near is not None:
            return self._equilibrium_from(near)
        if self._found is None:
            self._found = (
                self._equilibrium_from(self._loop.theta0)
                if self._loop.obstacle
                else self._predictor.at_extremum(self._equilibrium_from, lambda found: found.is_stable)
            )
        return self._found

    def _equilibrium_from(self, theta: Array) -> Equilibrium:
        self._predictor.check_inside(theta)
        orbit = self._predictor.orbit_at(theta)
        try:
            found = Equilibrium(self._loop, orbit)
        except UnsettledError:
            raise UnsettledError(
                f"the averaged system has no equilibrium near θ = ({listed(theta)}); try another with near="
            ) from None
        if not self._loop.obstacle:
            found.optimum = self._predictor.stationary_point(found.theta)
        return found
