"""What a real measurement does to a signal. Insert these after the plant."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Static
from ..core.settled import signal_shape

_PRIME = 2.0**26 - 5
"""Products of two residues stay below 2⁵³, so floats hold them exactly in NumPy, CasADi and C alike."""
_ROUNDS = 8


class Noise(Static):
    """y = u + `std` × a standard normal number, drawn anew every `period` seconds and held in between.

    The number is a hash of `seed` and the sample's index, so a run repeats exactly on every engine. The spectral
    density is std² × period. With `n`, each entry of a vector gets its own noise.

    Ports: u → y.
    """

    formula = r"$+\,\mathrm{noise}$"
    is_plant = True

    def __init__(
        self, std: float, *, period: float = 0.01, seed: int = 0, n: int | None = None, **options: Any
    ) -> None:
        self.std = arguments.number("std", std, nonnegative=True)
        self.period = self.jump_period = arguments.number("period", period, positive=True)
        self.seed = arguments.whole_number("seed", seed, least=0)
        shape = signal_shape(n)
        stream = hashlib.shake_128(str(self.seed).encode()).digest(4 * _ROUNDS * (n or 1))
        self.keys = (np.frombuffer(stream, "<u4") % _PRIME).reshape(*shape, _ROUNDS).T
        self.inputs, self.outputs = {"u": shape}, {"y": shape}
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        index = np.floor(t / self.period * (1 + 2e-15))  # k × period, once rounded, is still in sample k
        left, right = np.floor(index / _PRIME), np.fmod(index, _PRIME)
        for key in self.keys:  # a Feistel network whose round function is a cube
            keyed = np.fmod(right + key, _PRIME)
            left, right = right, np.fmod(left + np.fmod(keyed * keyed, _PRIME) * keyed, _PRIME)
        radius = np.sqrt(-2 * np.log((left + 0.5) / _PRIME))  # Box and Muller's transform
        return u + self.std * radius * np.cos(2 * np.pi / _PRIME * right)


class Disturbance(Static):
    """y = u + Σ `amplitude` sin(`omega` t + `phase`): one tone or several, such as mains hum or a vibration.

    Ports: u → y.
    """

    formula = r"$+\,d\sin\omega_d t$"
    is_plant = True

    def __init__(
        self, amplitude: ArrayLike, omega: ArrayLike, phase: ArrayLike = 0.0, **options: Any
    ) -> None:
        count = arguments.parameter_count(amplitude=amplitude, omega=omega, phase=phase)
        self.amplitude = arguments.vector("amplitude", amplitude, count)
        self.omega = self.tones = arguments.vector("omega", omega, count, positive=True)
        self.phase = arguments.vector("phase", phase, count)
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        return u + self.amplitude @ np.sin(self.omega * t + self.phase)


class Quantiser(Static):
    """y = the multiple of `step` that is nearest to u.

    Each riser is a ramp, `edge` steps wide, because a loop can stick to a true jump and chatter there without end.
    edge=0 is the exact staircase.

    Ports: u → y.
    """

    formula = r"$q\,\mathrm{round}(u/q)$"
    is_plant = True

    def __init__(self, step: float, *, edge: float = 0.01, **options: Any) -> None:
        self.step_size = arguments.number("step", step, positive=True)
        self.edge = arguments.number("edge", edge, nonnegative=True)
        if self.edge > 1:
            raise ValueError(f"edge={self.edge:g} is wider than a step; use a fraction from 0 to 1")
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        steps = u / self.step_size
        if not self.edge:
            return self.step_size * np.floor(steps + 0.5)
        below = np.floor(steps)
        return self.step_size * (below + np.clip((steps - below - 0.5) / self.edge + 0.5, 0.0, 1.0))
