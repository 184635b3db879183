"""A Newton-like law for one parameter with a scheduled amplitude, in the manner of Moase, Manzie and Brear."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from ..core.base import Dynamic
from ..core.naming import by_name
from ..signals.saturation import checked_bounds


class HarmonicObserver(Dynamic):
    """Fits J ≈ z + g sin φ − p cos φ − (h cos 2φ − r sin 2φ) / 4, where φ = angle − `lag`. With the residual e:

        (ż, ġ, ṗ, ḣ, ṙ) = L ω e (1, sin φ, −cos φ, −4 cos 2φ, 4 sin 2φ)

    L is `gain`, and ω = `omega` the probe's frequency. Under the probe a sin(angle), g tends to a J′ and h to a² J″.
    z starts at the first J, and does the work of a washout.

    Ports: J, angle (1,) → g, h.
    """

    inputs = {"J": (), "angle": ()}
    outputs = {"g": (), "h": ()}
    formula = r"$J\approx z+g\,\sin\,\varphi-\frac{h}{4}\,\cos 2\varphi$"
    removes_offset = True

    def __init__(self, omega: float, *, gain: float = 0.2, lag: float = 0.0, **options: Any) -> None:
        self.omega = arguments.number("omega", omega, positive=True)
        self.gain = arguments.number("gain", gain, positive=True)
        self.lag = arguments.number("lag", lag)
        super().__init__(np.zeros(5), **options)

    def initial(self, cost: Any, angle: Any) -> Any:
        return cost * np.eye(5)[0]

    def compute(self, t: float, fit: Any) -> Any:
        return fit[1], fit[3]

    def derivative(self, t: float, fit: Any, cost: Any, angle: Any) -> Any:
        phi = angle - self.lag
        waves = np.array([1.0, np.sin(phi), -np.cos(phi), -np.cos(2 * phi), np.sin(2 * phi)])
        scale = np.array([1.0, 1, 1, 4, 4])
        return self.gain * self.omega * (cost - fit @ (waves / scale)) * waves * scale


class ScheduledStep(Dynamic):
    """dθ̂/dt = −k a g / h where |g| < δ σ h, and else −k δ a_min σ sgn g.   ȧ = λ (max(a_min, 2 |dθ̂/dt| / (δ k)) − a).

    That is Newton's step at the rate k = `gain` while it is under δ = `reach` amplitudes long, and else a crawl. The
    amplitude a follows the step at λ = `amplitude_rate`, from `amplitude` to a_min = `min_amplitude`. It
    counts only the part of the step that `bounds` leave room for. σ is +1 for goal="min" and −1 for "max".

    Ports: g, h, and theta_hat (1,) with `bounds` → rate (1,), a (1,), a_rate (1,), H (1, 1), which is h / a².
    """

    inputs = {"g": (), "h": ()}
    outputs = {"rate": (1,), "a": (1,), "a_rate": (1,), "H": (1, 1)}
    formula = r"$-k\,a\,g/h$"

    @by_name
    def __init__(
        self,
        gain: float,
        amplitude: float,
        min_amplitude: float,
        amplitude_rate: float,
        *,
        reach: float = 2.0,
        goal: str = "min",
        bounds: Any = None,
        **options: Any,
    ) -> None:
        self.gain = arguments.number("gain", gain, positive=True)
        self.largest = arguments.vector("amplitude", amplitude, 1, positive=True)
        self.min_amplitude = arguments.number("min_amplitude", min_amplitude, positive=True)
        if self.min_amplitude > self.largest[0]:
            raise ValueError(
                f"min_amplitude={self.min_amplitude:g} exceeds amplitude={self.largest[0]:g}; lower it"
            )
        self.amplitude_rate = arguments.number("amplitude_rate", amplitude_rate, positive=True)
        self.reach = arguments.number("reach", reach, positive=True)
        self.sign = arguments.goal_sign(goal)
        self.declares = {"goal": goal}
        self.bounds = None if bounds is None else checked_bounds(bounds, 1)
        if bounds is not None:
            self.inputs = {"g": (), "h": (), "theta_hat": ()}
        super().__init__(self.largest[0], **options)

    def compute(self, t: float, a: Any, g: Any, h: Any, centre: Any = None) -> Any:
        is_near = abs(g) < self.reach * self.sign * h
        crawl = self.reach * self.min_amplitude * self.sign * np.sign(g)
        step = np.where(is_near, a * g / np.where(is_near, h, 1.0), crawl)
        room = step
        if self.bounds is not None:
            room = centre - np.clip(centre - step, self.bounds[0][0] + a, self.bounds[1][0] - a)
        wanted = np.maximum(2 * abs(room) / self.reach, self.min_amplitude)
        return -self.gain * step, a, self.amplitude_rate * (wanted - a), h / a**2

    def derivative(self, t: float, a: Any, *inputs: Any) -> Any:
        return self.compute(t, a, *inputs)[2]
