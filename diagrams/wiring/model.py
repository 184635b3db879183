"""`Model`: a checked, flat, private copy of a diagram, which the engines and the analysis work on."""

from __future__ import annotations

import math
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.core.arguments import Array
from .signals import name_signals
from .start import Started


class Model(Started):
    """A diagram with its subsystems opened, its start checked and its `signals` named.

    found_tones  those that no block declares, once somebody has looked for them
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        super().__init__(diagram)
        self.signals = name_signals(self)
        self.found_tones: list[float] = []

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
