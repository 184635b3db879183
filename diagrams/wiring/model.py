"""`Model`: a checked, flat, private copy of a diagram, which the engines and the analysis work on."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.core.arguments import Array
from ...blocks.plants.maps import RealPlant
from .bdsim_adapter import PortOf
from .signals import name_signals
from .start import Started

_STAND_INS = (0.0, 0.5, 3.0, 1e3, 1e6, 1e-3, -0.5, -1e3)


class Model(Started):
    """A diagram with its subsystems opened, its start checked and its `signals` named.

    original     the diagram that it was made from
    known        the first values of those ports of an open diagram's INPORT of which they are known
    found_tones  those that no block declares, once somebody has looked for them
    """

    def __init__(self, diagram: bdsim.BlockDiagram, known: Mapping[int, float] | None = None) -> None:
        self.original, self._known = diagram, known or {}
        super().__init__(diagram)
        self.signals = name_signals(self)
        self.found_tones: list[float] = []

    def _evaluate_start(self) -> None:
        """Start from stand-ins for what has not been measured yet, at which every block is defined."""
        placeholders = [block for block in self.order if isinstance(block, RealPlant)]
        errors = []
        for known, value in itertools.product([self._known, {}] if self._known else [{}], _STAND_INS):
            for placeholder in placeholders:
                placeholder._cost = value
            if self.external is not None:  # they differ, since a block may divide by a difference
                ports = range(self.external.nout)
                self.external.values = tuple(known.get(port, value * (1 + port / 16)) for port in ports)
            for block, x in self.start.items():  # one that starts from its inputs may have met a bad stand-in
                self.start[block] = x if np.isfinite(x).all() else np.array(block.x0, dtype=float)
            try:
                return super()._evaluate_start()
            except ValueError as error:
                if not placeholders and self.external is None:
                    raise
                errors.append(error)
        raise errors[1]  # the first may be no more than a division by its 0

    def output_named(self, port: PortOf) -> PortOf:
        """Return the output that computes the signal of a port in another copy of the diagram."""
        name = str(port[0].name)
        block = self.blocks.get(name) or next(outer for outer in self.subsystems if outer.name == name)
        return self.origin((block, port[1]))

    @property
    def tones(self) -> Array:
        """The frequencies that the diagram's sources generate, in rad/s and rising."""
        found = [float(tone) for block in self.order for tone in getattr(block, "tones", ())]
        found += [
            waveform_frequency(block) for block in self.order if isinstance(block, bdsim.blocks.WaveForm)
        ]
        return np.unique([tone for tone in found + self.found_tones if tone > 0])

    @property
    def is_probing(self) -> bool:
        """Whether one of our blocks generates a tone, as in every extremum-seeking loop."""
        return any(len(getattr(block, "tones", ())) for block in self.order)

    def start_vector(self, blocks: list[Block]) -> Array:
        """Return the states of these blocks at t = 0, end to end."""
        return np.concatenate([np.zeros(0), *(self.start[block] for block in blocks)])

    def states(self, x: Any, held: Any) -> dict[Block, Any]:
        """Return each block's part of the continuous state x and of the sampled state `held`."""
        result = {}
        for blocks, vector in ((self.continuous, x), (self.sampled, held)):
            end = 0
            for block in blocks:
                begin, end = end, end + (block.nstates or block.ndstates)
                result[block] = vector[begin:end]
        return result


def waveform_frequency(block: Any) -> float:
    """Return the frequency of bdsim's WAVEFORM in rad/s."""
    return float(block.freq * (2 * math.pi if block.unit == "Hz" else 1))
