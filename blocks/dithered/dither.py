"""The classical update law: add a probe to the estimate θ̂, and correlate the cost with it.

Each block takes the probe's `amplitude` as numbers, or with amplitude=None from an input `a`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Shape, Static
from ..core.naming import by_name
from ..signals.demodulation import demodulation_matrix
from ..signals.waves import checked_shape, wave

HIGHEST_DERIVATIVE = 8


class Dither(Static):
    """S = a w(angle) and its rate Ṡ, where w is a `probe` of peak 1: "sine", "square" or "triangle".

    Ports: angle (n,), and a (n,), a_rate (n,) if amplitude=None → S (n,), S_rate (n,).
    """

    formula = r"$a\,\sin\Omega t$"

    @by_name
    def __init__(
        self, omega: ArrayLike, amplitude: ArrayLike | None, *, probe: str = "sine", **options: Any
    ) -> None:
        n = arguments.parameter_count(omega=omega, amplitude=amplitude)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.amplitude = _checked_amplitude(amplitude, n)
        self.probe = checked_shape(probe)
        if probe != "sine":
            self.formula = rf"$a\,\mathrm{{{probe}}}\,\Omega t$"
        self.inputs = dict.fromkeys(["angle", "a", "a_rate"] if amplitude is None else ["angle"], (n,))
        self.outputs = {"S": (n,), "S_rate": (n,)}
        super().__init__(**options)

    def compute(self, t: float, angle: Any, *varying: Any) -> Any:
        amplitude, growth = varying or (self.amplitude, 0.0)
        shape = wave(self.probe, self.omega, self.sample_time)
        unit = shape.value(angle) / shape.peak
        return amplitude * unit, amplitude * (self.omega / shape.peak) * shape.slope(angle) + growth * unit


class Correlator(Static):
    """What the estimators share: the cost, the angle of the probe less a `lag`, and its amplitude."""

    def __init__(self, n: int, amplitude: ArrayLike | None, lag: ArrayLike, **options: Any) -> None:
        self.amplitude = _checked_amplitude(amplitude, n)
        self.lag = arguments.vector("lag", lag, n)
        inputs: dict[str, Shape] = {"J": (), "angle": (n,)}
        self.inputs = inputs | {"a": (n,)} if amplitude is None else inputs
        super().__init__(**options)

    def compute(self, t: float, cost: Any, angle: Any, amplitude: Any = None) -> Any:
        return self.weights(angle - self.lag, self.amplitude if amplitude is None else amplitude) * cost

    weights: Any


class GradientEstimator(Correlator):
    """Ĝᵢ = (2 / aᵢ) sin(angleᵢ − lagᵢ) J, whose mean is the gradient. `lag` is in radians.

    A square or triangle `probe` is scaled so that the mean is the gradient too.
    `demodulation_amplitude`, if given, takes the place of that scale, 2 / a for a sine.

    Ports: J, angle (n,), and a (n,) if amplitude=None → G (n,).
    """

    formula = r"$M(t)\,J$"

    @by_name
    def __init__(
        self,
        omega: ArrayLike,
        amplitude: ArrayLike | None,
        *,
        lag: ArrayLike = 0.0,
        probe: str = "sine",
        demodulation_amplitude: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        n = arguments.parameter_count(omega=omega, amplitude=amplitude)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.probe = checked_shape(probe)
        self.demodulation_amplitude = _checked_amplitude(demodulation_amplitude, n, "demodulation_amplitude")
        self.outputs = {"G": (n,)}
        super().__init__(n, amplitude, lag, **options)

    def weights(self, angle: Any, amplitude: Any) -> Any:
        shape = wave(self.probe, self.omega, self.sample_time)
        if self.demodulation_amplitude is None:
            return 2 * shape.peak / amplitude * shape.value(angle)
        return self.demodulation_amplitude / shape.peak * shape.value(angle)


class DitherHessianEstimator(Correlator):
    """Ĥ = N J, whose mean is the Hessian under the probe a sin(angle). With sᵢ = sin(angleᵢ − lagᵢ):

    Nᵢᵢ = 16 (sᵢ² − ½) / aᵢ²,  Nᵢⱼ = 4 sᵢ sⱼ / (aᵢ aⱼ).

    Ports: J, angle (n,), and a (n,) if amplitude=None → H (n, n).
    """

    formula = r"$N(t)\,J$"

    @by_name
    def __init__(
        self, omega: ArrayLike, amplitude: ArrayLike | None, *, lag: ArrayLike = 0.0, **options: Any
    ) -> None:
        n = arguments.parameter_count(omega=omega, amplitude=amplitude)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.outputs = {"H": (n, n)}
        super().__init__(n, amplitude, lag, **options)

    def weights(self, angle: Any, amplitude: Any) -> Any:
        return demodulation_matrix(np.sin(angle), amplitude)


class DerivativeEstimator(Correlator):
    """D = (2ʲ j! / aʲ) cos(j (angle − lag − π/2)) J, with j = `order`.

    For one parameter under the probe a sin(angle), its mean is the j-th derivative of J, with an error of order a².

    Ports: J, angle (1,), and a (1,) if amplitude=None → D (1,).
    """

    outputs = {"D": (1,)}

    @by_name
    def __init__(
        self, order: int, amplitude: ArrayLike | None, *, lag: ArrayLike = 0.0, **options: Any
    ) -> None:
        self.order = arguments.whole_number("order", order, most=HIGHEST_DERIVATIVE)
        self.formula = rf"$\hat J^{{\,({order})}}$"
        super().__init__(1, amplitude, lag, **options)

    def weights(self, angle: Any, amplitude: Any) -> Any:
        j = self.order
        return math.factorial(j) * (2 / amplitude) ** j * np.cos(j * (angle - np.pi / 2))


class Descent(Static):
    """rate = −σ K G, with K = diag `gain`, σ = +1 for goal="min" and −1 for "max". With `newton=True`, −K Γ G.

    The sign of Γ sets the direction of the Newton form, so it takes no goal.

    Ports: G (n,), and gamma (n, n) if `newton` → rate (n,).
    """

    @by_name
    def __init__(self, gain: ArrayLike, *, goal: str = "min", newton: bool = False, **options: Any) -> None:
        self.gain = arguments.vector("gain", gain, positive=True)
        self.sign = arguments.goal_sign(goal)
        self.declares = {"goal": goal}
        if newton and goal != "min":
            raise ValueError(f"goal={goal!r} has no effect with newton=True; give Γ a negative sign instead")
        n = len(self.gain) if np.ndim(gain) else -1
        self.inputs = {"G": (n,), "gamma": (n, n)} if newton else {"G": (n,)}
        self.outputs = {"rate": (n,)}
        self.is_gain = not newton
        self.formula = r"$-K\,\Gamma$" if newton else "$-K$" if goal == "min" else "$K$"
        super().__init__(**options)

    def compute(self, t: float, gradient: Any, gamma: Any = None) -> Any:
        return -self.sign * self.gain * (gradient if gamma is None else gamma @ gradient)


def _checked_amplitude(value: ArrayLike | None, n: int, name: str = "amplitude") -> arguments.Array | None:
    return None if value is None else arguments.vector(name, value, n, positive=True)
