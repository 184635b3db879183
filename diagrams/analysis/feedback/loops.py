"""`Loop`: a seeking loop, and what its blocks say about it."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block

from ....blocks.bounded.compensation import PhaseLead
from ....blocks.bounded.modulation import Demodulator
from ....blocks.bounded.phase_guard import PhaseGuard
from ....blocks.core.arguments import Array, goal_sign
from ....blocks.core.base import Part
from ....blocks.dithered.dither import Correlator, DerivativeEstimator, Dither, GradientEstimator
from ....blocks.dithered.scheduled import HarmonicObserver
from ....blocks.signals.leads import Differentiator
from ....blocks.tracing.hidden_state import is_library
from ...seeking.inference.description import (
    declared_by,
    first_inverse_hessian,
    goal_of,
    labelled_in,
    roles_of,
)
from ...wiring.bdsim_adapter import PortOf
from ...wiring.model import Model, waveform_frequency

_SHAPED = (Demodulator, Dither, GradientEstimator, PhaseGuard)


@dataclass(frozen=True)
class Loop:
    """A feedback loop through a plant, in which some block multiplies or modulates the cost by a probe.

    members       the blocks on a cycle through the plant, in the order of evaluation
    sources       the blocks that generate the probes
    theta         the outputs that make up θ, and `theta0` their values at t = 0
    cost          the output at which the controller meets J; None if the plant is outside the diagram
    path          the blocks from θ to that cost
    outside       the blocks that feed the path without being in the loop: loads, noise, a moving optimum
    integrators   the blocks whose states hold θ
    is_game       whether its controllers read different costs
    """

    model: Model
    members: list[Block]
    sources: list[Block]
    theta: list[PortOf]
    theta0: Array
    cost: PortOf | None
    path: list[Block]
    outside: list[Block]
    integrators: list[Block]
    is_game: bool

    @property
    def probes(self) -> Array:
        """The probing frequencies, in the order of the parameters if each has its own."""
        return np.concatenate([np.zeros(0), *(tones_of(block) for block in self.sources)])

    @property
    def random_probe(self) -> Block | None:
        """The block that probes at random, if one does."""
        return next((block for block in (*self.sources, *self.members) if probes_at_random(block)), None)

    @property
    def obstacle(self) -> str | None:
        """Why the plant's steady cost does not tell what the loop will do, if it does not."""
        if self.is_game:
            return "its controllers read different costs, as the players of a game do"
        if any(isinstance(block, Differentiator) for block in self.members):
            return "it acts on the rate of J, and does not wait for the plant to settle"
        return None

    @property
    def is_as_built(self) -> bool:
        """Whether the controller is made of our blocks and of sums, so that no other can have changed a sign."""
        return all(
            (is_library(type(block)) and isinstance(block, Part))
            or (isinstance(block, bdsim.blocks.Sum) and set(block.signs) == {"+"})
            or (isinstance(block, bdsim.blocks.Prod) and set(block.ops) == {"*"})
            for block in self.controller
        )

    @property
    def is_limited(self) -> bool:
        """Whether bounds or margins hold θ in, so that the plant need have no extremum."""
        return self.bounds is not None or bool(outputs_labelled(self.model, "margins", self.members))

    def name_of(self, i: int) -> str:
        """Return a parameter's name for a message."""
        names = self.model.parameter_names
        return repr(names[i]) if len(names) == len(self.theta0) else f"θ[{i}]"

    @property
    def controller(self) -> list[Block]:
        """The members that are not between θ and J."""
        return [block for block in self.members if block not in self.path]

    @property
    def estimates_hessian(self) -> bool:
        """Whether the controller carries a matrix about, and so listens to the products of the probes."""
        return any(
            len(shape or ()) == 2 for block in self.controller for shape in _output_shapes(self, block)
        )

    @property
    def order(self) -> int:
        """Which derivative of J the loop drives to zero."""
        return min((b.order for b in self.controller if isinstance(b, DerivativeEstimator)), default=1)

    @property
    def has_harmonics(self) -> bool:
        """Whether the probes are of some other shape than a sine."""
        shapes = [block.probe for block in (*self.sources, *self.members) if isinstance(block, _SHAPED)]
        shapes += [block.wave for block in self.sources if isinstance(block, bdsim.blocks.WaveForm)]
        return any(isinstance(shape, str) and shape != "sine" for shape in shapes)

    @property
    def compensated_lag(self) -> Array:
        """The lag in radians that the controller expects at each probe."""
        for block in self.controller:  # `tune` changes a block, and not what its scheme declared
            if isinstance(block, Correlator | PhaseLead | HarmonicObserver) and np.any(block.lag):
                return np.atleast_1d(block.lag)
        roles = roles_of(self.model)
        return self.probes * roles.delay + (0.0 if roles.lag is None else roles.lag)

    @property
    def gamma0(self) -> Array | None:
        """Γ at t = 0, if some block gives it."""
        return first_inverse_hessian(self.model, self.controller)

    @property
    def goal_sign(self) -> float | None:
        """+1 if the controller is set to minimise, −1 to maximise, and None if it does not say."""
        goal = goal_of(self.model, self.controller)
        return None if goal is None else goal_sign(goal)

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """The limits on θ, if any is finite."""
        declared = [*declared_by([block for block, _ in self.theta], "bounds"), roles_of(self.model).bounds]
        declared += declared_by(self.controller, "bounds")
        return next((limits for limits in declared if limits is not None and np.isfinite(limits).any()), None)


def plant_of(model: Model) -> set[Block]:
    """Return the blocks that model the real system. In an open diagram, its INPORT stands for them."""
    return {model.blocks[name] for name in roles_of(model).plant if name in model.blocks}


def tones_of(block: Block) -> Array:
    """Return the frequencies that a block generates, in rad/s."""
    if isinstance(block, bdsim.blocks.WaveForm):
        return np.array([waveform_frequency(block)])
    return np.ravel(getattr(block, "tones", ())).astype(float)


def probes_at_random(block: Block) -> bool:
    """Say whether a block declares that it probes without a tone."""
    return bool(getattr(block, "probes_at_random", False))


def outputs_labelled(model: Model, label: str, blocks: Collection[Block]) -> list[PortOf]:
    """Return the outputs of these blocks that have this label, in any subsystem."""
    return [model.signals[name][:2] for name in labelled_in(model, label, blocks)]  # type: ignore[misc]


def _output_shapes(loop: Loop, block: Block) -> Iterable[Any]:
    """Return declared shapes if there are any, since a 1×1 matrix may travel as a number."""
    declared = block.output_shapes if isinstance(block, Part) else ()
    return [*declared, *(loop.model.shapes[block, p] for p in range(block.nout))]
