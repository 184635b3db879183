"""A running fit of a local quadratic model to the measured cost."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic
from ..core.triangular import congruence, gram, packed, times_lower, unpacked
from ..signals.demodulation import demodulation_matrix
from ..tracing.linear import lower_inverse

# Gains, as fractions of the one that each is named after.
# Higher follows a drifting level sooner, and takes more of the slowest probe's signal with it.
_LEVEL_PER_SLOWEST_PROBE = 2 / 3
# Higher absorbs a plant's lag sooner, and competes with ĝ for the same tones.
_QUADRATURE_PER_GRADIENT = 0.35
# Higher starts to learn Ĥ sooner, while more of the gradient's tones still disturb it.
_WARM_UP_PER_GRADIENT = 0.09
# Higher slows the fit sooner in noise, and mistakes more transients for noise.
_NOISE_GROWTH_PER_HESSIAN = 0.5
# Higher follows a changing Hessian in heavy noise, and leaves more of the noise in Ĥ.
_SLOWEST_PER_HESSIAN = 1 / 60

# Powers of the residual, in units of the squared signal that the weakest curvature leaves in J.
# It halves ω_H. Higher keeps the fit fast in more noise, for a noisier Ĥ.
_HARMLESS_NOISE = 0.15
# The estimate of the noise grows from it. Higher notices noise sooner, and slows a clean start.
_SEED_NOISE = 1.5e-6
# It lowers trust to 0.7. Higher keeps stepping on a poor fit, which is faster and overshoots more.
_DOUBTFUL_MISFIT = 7000.0
# Higher believes larger jumps of J after a quiet spell, true changes and spikes alike.
_NEVER_AN_OUTLIER = 1e5

# In units of the recent residual's power. Higher drops fewer good samples, and lets more spikes in.
_OUTLIER_POWER = 100.0
# Higher takes costs of a larger scale, and leaves less room before a product overflows.
_LARGEST_POWER = 1e60
# Higher keeps a coarsely sampled fit further from overcorrecting, and slows it. Under 0.5 it can diverge.
_SAMPLED_DAMPING = 0.6


class Fit(NamedTuple):
    """The observer's state by name, or its rate of change."""

    centre: Any
    gradient: Any
    quadrature: Any
    hessian: Any
    level: Any
    power: Any
    noise: Any
    trust: Any
    warmth: Any

    @classmethod
    def of(cls, state: Any, n: int) -> Fit:
        """Name the parts of a flat state."""
        return cls(
            state[:n], state[n : 2 * n], state[2 * n : 3 * n], unpacked(state[3 * n : -5], n), *state[-5:]
        )

    def flat(self) -> Any:
        """Return the parts as one vector."""
        return np.concatenate([*self[:3], packed(self.hessian), np.array(self[4:])])


class QuadraticObserver(Dynamic):
    """Fits J ≈ Ĵ + ĝᵀδ + ½ δᵀ Ĥ δ, with δ = θ − θ̂, by demodulating the residual e and not J itself.

        dĤ/dt = ω_H N e      dĝ/dt = ω_g M e + Ĥ dθ̂/dt      dĴ/dt = ω_J e + ĝᵀ dθ̂/dt

    M and N are the usual demodulation signals, for a probe δ = B sin(Ωt) / Ω along the columns of the lower
    triangular B. θ̂ is θ without that probe, and moves with the step B u. On a quadratic map e vanishes, so the
    estimates have neither ripple nor lag, and Ĵ does the work of a washout. Terms in cos Ωt absorb what a plant's
    lag turns out of phase, and a pure `delay` in seconds is compensated.

    ω_H starts softly, and a residual that lasts lowers it, at most 60-fold. `noise` is that residual's power, beside
    that of the signal which the weakest curvature leaves in J. A new residual lowers `trust` from 1 towards 0.
    When sampled, a jump of J far beyond the recent residuals only moves Ĵ.

    Ports: J, theta (n,), angle (n,), B (n, n), u (n,), gamma (n, n) → H (n, n), gradient (n,), theta_hat (n,),
    trust, noise.
    """

    formula = r"$J\approx\hat J+\hat g^T\delta+\frac{1}{2}\delta^T\hat H\delta$"
    divergence_hint = "lower the rate, or declare the plant's delay"
    removes_offset = True
    error_floor = 1e100  # The states have the unknown units of J, so the solver judges them through Γ.

    def __init__(
        self,
        omega: ArrayLike,
        theta0: ArrayLike,
        omega_g: float,
        omega_H: float,
        *,
        delay: float = 0.0,
        **options: Any,
    ) -> None:
        n = arguments.parameter_count(omega=omega, theta0=theta0)
        self.omega = arguments.frequencies(omega, n)
        self.theta0 = arguments.vector("theta0", theta0, n)
        self.omega_g = arguments.number("omega_g", omega_g, positive=True)
        self.omega_H = arguments.number("omega_H", omega_H, positive=True)
        self.delay = arguments.number("delay", delay, nonnegative=True)
        self.inputs = {"J": (), "theta": (n,), "angle": (n,), "B": (n, n), "u": (n,), "gamma": (n, n)}
        self.outputs = {"H": (n, n), "gradient": (n,), "theta_hat": (n,), "trust": (), "noise": ()}
        super().__init__(self.initial(0.0, self.theta0), **options)

    def initial(self, cost: Any, theta: Any, *others: Any) -> Any:
        # A controller can start the fit afresh in mid-run, wherever θ then is.
        centre, zero = theta if self.sample_time else self.theta0, np.zeros_like(self.omega)
        return Fit(centre, zero, zero, np.diag(zero), cost, 0.0, 0.0, 1.0, 0.0).flat()

    def compute(self, t: float, state: Any) -> Any:
        fit = Fit.of(state, len(self.omega))
        return fit.hessian, fit.gradient, fit.centre, fit.trust, np.maximum(fit.noise, 0.0)

    def derivative(self, t: float, state: Any, *inputs: Any) -> Any:
        fit = Fit.of(state, len(self.omega))
        rate, _, _ = self._learn(fit, *inputs)
        moved = rate._replace(
            gradient=rate.gradient + fit.hessian @ rate.centre, level=rate.level + fit.gradient @ rate.centre
        )
        return moved.flat()

    def advance(self, t: float, state: Any, cost: Any, *others: Any) -> Any:
        n = len(self.omega)
        rate, shape, believed = self._learn(Fit.of(state, n), cost, *others)
        fit = Fit.of(state + self.sample_time * rate.flat(), n)
        # The model moves to the new centre exactly, which forward Euler would not do.
        move = self.sample_time * rate.centre
        bend = fit.hessian @ move
        level = np.where(believed, fit.level, cost - shape) + (fit.gradient + bend / 2) @ move
        return fit._replace(gradient=fit.gradient + bend, level=level).flat()

    def _learn(
        self, fit: Fit, cost: Any, theta: Any, angle: Any, directions: Any, step: Any, gamma: Any
    ) -> tuple[Fit, Any, Any]:
        """Return the rates that the residual causes, the model's J − Ĵ, and whether the sample is believed."""
        n, dt, slowest = len(self.omega), self.sample_time, self.omega.min()
        # A solver's error can take either power just below zero.
        recent_power, noise = np.maximum(fit.power, 0.0), np.maximum(fit.noise, 0.0)
        offset = theta - fit.centre
        stray = offset - directions @ (np.sin(angle) / self.omega)
        centre_rate = directions @ step + slowest * stray
        if self.delay:
            angle = angle - self.omega * self.delay
            offset = stray + directions @ (np.sin(angle) / self.omega)
        to_waves = self.omega[:, None] * lower_inverse(directions)
        wave, lagging = to_waves @ offset, np.cos(angle)

        shape = (fit.gradient + fit.hessian @ offset / 2) @ offset + fit.quadrature @ lagging
        residual = cost - fit.level - shape
        signal_power = (n / np.sum(gram(to_waves) * gamma)) ** 2
        power, believed = residual**2, True
        if dt:
            limit = np.minimum(
                _OUTLIER_POWER * recent_power + _NEVER_AN_OUTLIER * signal_power, _LARGEST_POWER
            )
            believed = power <= limit
            residual, power = np.where(believed, residual, 0.0), np.minimum(power, limit)

        omega_level = _LEVEL_PER_SLOWEST_PROBE * slowest
        omega_quadrature = _QUADRATURE_PER_GRADIENT * self.omega_g
        omega_hessian = self.omega_H * (_SLOWEST_PER_HESSIAN + 1 / (1 + noise / _HARMLESS_NOISE))
        # Until ĝ has absorbed the gradient's far larger tones, they would only disturb Ĥ.
        omega_hessian = omega_hessian * fit.warmth**2
        demodulation = demodulation_matrix(wave, np.ones(n))
        # θ far from where the probe should have put it must not raise the gain of the fit.
        residual = residual / np.maximum(wave @ wave / (2 * n), 1.0) ** 2
        if dt:
            # Shorten the update so that no sample is corrected by more than twice its residual.
            gain = omega_level + 2 * (self.omega_g * wave @ wave + omega_quadrature * lagging @ lagging)
            gain = gain + omega_hessian * (wave @ demodulation @ wave / 2 - np.trace(demodulation) / 4)
            residual = residual / (1 + _SAMPLED_DAMPING * dt * gain)

        misfit = recent_power / signal_power
        # Slow growth lets a transient pass for what it is. Later it lowers ω_H as 1 / t, like a running mean.
        noise_growth = _NOISE_GROWTH_PER_HESSIAN * omega_hessian * (noise + _SEED_NOISE)
        rate = Fit(
            centre=centre_rate,
            gradient=times_lower(wave, to_waves) * (2 * self.omega_g * residual),
            quadrature=lagging * (2 * omega_quadrature * residual),
            hessian=congruence(demodulation, to_waves) * (omega_hessian * residual),
            level=(omega_level - omega_hessian * np.trace(demodulation) / 4) * residual,
            power=self.omega_g * (power - fit.power),
            noise=np.minimum(self.omega_H * (misfit - fit.noise), noise_growth),
            trust=self.omega_g * (1 / np.sqrt(1 + misfit / (_DOUBTFUL_MISFIT * (1 + noise))) - fit.trust),
            warmth=_WARM_UP_PER_GRADIENT * self.omega_g * (1 - fit.warmth),
        )
        return rate, shape, believed
