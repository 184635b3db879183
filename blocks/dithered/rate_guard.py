"""Bounds on θ for the classical update law. The probe stays whole, so the gradient is still measured at a bound."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic, Shape
from ..core.naming import by_name
from ..signals.saturation import checked_bounds, inner_bounds

_RELEASE_PER_APPROACH = 1 / 8


class RateGuard(Dynamic):
    """Lets θ̂ approach one `amplitude` inside `bounds` at the rate κ = `approach`, per second, and no further.

        v = rate − κ M w / 8       output = clip(v + κ w,  κ (low + a − θ̂),  κ (high − a − θ̂))       ẇ = v − output

    w is the motion that was refused. It leaks away, so nothing winds up. M is I, or with the `gain` K of a Newton
    scheme it is K Γ with columns scaled to a unit diagonal: the free parameters then find the best point on the bound.
    With amplitude=None the amplitude and its rate are inputs.

    Ports: rate (n,), theta_hat (n,), gamma (n, n) if `gain`, a (n,), a_rate (n,) → rate (n,), bound_active (n,).
    """

    formula = r"$\mathrm{Proj}$"

    @by_name
    def __init__(
        self,
        bounds: Any,
        amplitude: ArrayLike | None,
        approach: float,
        *,
        n: int | None = None,
        gain: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if n is None:
            n = arguments.parameter_count(amplitude=amplitude, gain=gain)
        n = arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
        self.bounds = checked_bounds(bounds, n)
        self.declares = {"bounds": self.bounds}
        self.approach = arguments.number("approach", approach, positive=True)
        self.gain = None if gain is None else arguments.vector("gain", gain, n, positive=True)
        self.amplitude = None
        inputs: dict[str, Shape] = {"rate": (n,), "theta_hat": (n,)}
        if gain is not None:
            inputs["gamma"] = (n, n)
        if amplitude is None:
            inputs |= {"a": (n,), "a_rate": (n,)}
        else:
            self.amplitude = arguments.vector("amplitude", amplitude, n, positive=True)
            inner_bounds(bounds, self.amplitude, "lower the amplitude")
        self.inputs, self.outputs = inputs, {"rate": (n,), "bound_active": (n,)}
        super().__init__(np.zeros(n), **options)

    def _split(self, refused: Any, rate: Any, centre: Any, *others: Any) -> tuple[Any, Any, Any]:
        """Return v, the output, and whether it is clipped."""
        # Sampled, this is the rate whose Euler step is the exact exponential one, which cannot overshoot.
        dt = self.sample_time
        approach = -np.expm1(-self.approach * dt) / dt if dt else self.approach
        leak = refused
        if self.gain is not None:
            leak = self.gain * (others[0] @ (refused / (self.gain * others[0].diagonal())))
        amplitude, growth = others[-2:] if self.amplitude is None else (self.amplitude, 0.0)
        least = approach * (self.bounds[0] + amplitude - centre) + growth
        most = approach * (self.bounds[1] - amplitude - centre) - growth
        wanted = rate - _RELEASE_PER_APPROACH * approach * leak
        asked = wanted + approach * refused
        return wanted, np.clip(asked, least, most), (asked < least) | (asked > most)

    def compute(self, t: float, refused: Any, *inputs: Any) -> Any:
        _, allowed, is_clipped = self._split(refused, *inputs)
        return allowed, np.where(is_clipped, 1.0, 0.0)

    def derivative(self, t: float, refused: Any, *inputs: Any) -> Any:
        wanted, allowed, _ = self._split(refused, *inputs)
        return wanted - allowed
