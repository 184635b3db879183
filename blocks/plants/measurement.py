"""What a real measurement does to a signal. Insert these after the plant."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments, randomness
from ..core.base import Static
from ..core.settled import signal_shape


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
        self.keys = randomness.keys_for(str(self.seed), shape)
        self.inputs, self.outputs = {"u": shape}, {"y": shape}
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        return u + randomness.normal(self.keys, t, self.period, self.std)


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
