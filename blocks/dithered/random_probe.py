"""A probe without a tone, in the manner of Liu and Krstić."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments, randomness
from ..core.base import Dynamic
from ..core.naming import by_name

_DRAWS_PER_TIME_CONSTANT = 2


class RandomProbe(Dynamic):
    """S = a sin η,  M = 2 sin η / (a (1 − exp(−q²))),  dη = −ω η dt + √ω q dW, where W is a Wiener process.

    a is `amplitude`, ω = `omega` the bandwidth in rad/s, and q = `spread`. The mean of M J is the gradient, and no
    disturbance can lock onto it. Each parameter has its own W, which `seed` fixes. Its rate is held for 1 / (2 max ω)
    seconds, or in a `Controller` for one step, and scaled so that the variance of η stays q² / 2.

    Ports: a (n,), a_rate (n,) if amplitude=None → S (n,), S_rate (n,), M (n,).
    """

    formula = r"$a\,\sin\eta$"
    probes_at_random = True

    @by_name
    def __init__(
        self,
        omega: ArrayLike,
        amplitude: ArrayLike | None,
        *,
        spread: float = 1.0,
        seed: int = 0,
        **options: Any,
    ) -> None:
        n = arguments.parameter_count(omega=omega, amplitude=amplitude)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.amplitude = (
            None if amplitude is None else arguments.vector("amplitude", amplitude, n, positive=True)
        )
        self.spread = arguments.number("spread", spread, positive=True)
        self.seed = arguments.whole_number("seed", seed, least=0)
        self.keys = randomness.keys_for(f"probe {seed}", (n,))  # not the stream of a `Noise` with this seed
        self.jump_period: float = 1 / (_DRAWS_PER_TIME_CONSTANT * float(self.omega.max()))
        self.inputs = dict.fromkeys(["a", "a_rate"] if amplitude is None else [], (n,))
        self.outputs = {"S": (n,), "S_rate": (n,), "M": (n,)}
        super().__init__(np.zeros(n), **options)
        self._feedthrough = amplitude is None

    def compute(self, t: float, eta: Any, *varying: Any) -> Any:
        amplitude, growth = varying or (self.amplitude, 0.0)
        unit = np.sin(eta)
        rate = amplitude * np.cos(eta) * self.derivative(t, eta) + growth * unit
        return amplitude * unit, rate, unit / amplitude * (-2 / np.expm1(-(self.spread**2)))

    def derivative(self, t: float, eta: Any, *varying: Any) -> Any:
        held = self.sample_time or self.jump_period
        share = -np.expm1(-self.omega * held)  # of the way to the drawn number that η goes meanwhile
        # The variance of η per that of the draws: at the samples, or else over all times.
        passed = share / (2 - share) if self.sample_time else 1 - share / (self.omega * held)
        # A controller's time is a sum of steps, which may round to just under a multiple.
        drawn = randomness.normal(
            self.keys, t + self.sample_time / 2, held, self.spread / np.sqrt(2 * passed)
        )
        return (share / held if self.sample_time else self.omega) * (drawn - eta)
