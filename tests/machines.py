"""Machines for a seeker to tune. None uses bdseek, so every rival meets the same ones.

A method is a function of a machine. It calls `measure(theta, estimate)` until that raises `SpentError`.
"""

import contextlib
import math

import numpy as np
from scipy import optimize, signal

MAPS = [("bowl", 3), ("bowl", 100), ("bell", 10), ("cone", 10), ("bend", 10)]
TROUBLES = ["moving", "jump", "level", "spikes", "lag"]
DAY = 86400.0


class SpentError(Exception):
    """The machine's budget of samples is used up."""


class Machine:
    """Keeps the record of a run. A subclass gives `start`, `step`, `budget`, `random` and `read(k, theta)`."""

    dt, bounds, settings = 1.0, None, {}

    def run(self, method):
        self.thetas, self.estimates = [], []
        with contextlib.suppress(SpentError):
            method(self)
        self.thetas, self.estimates = np.array(self.thetas), np.array(self.estimates)
        assert np.all(np.abs(np.diff([self.start, *self.thetas], axis=0)) <= self.step * (1 + 1e-9))
        return self

    def measure(self, theta, estimate):
        if len(self.thetas) == self.budget:
            raise SpentError
        self.thetas.append(theta)
        self.estimates.append(estimate)
        return self.read(len(self.thetas) - 1, theta)


class Landscape(Machine):
    """A turned map whose gap to the best cost is 1 at the start, 20 steps away. Its scale and offset are random.

    The noise is a share of that first gap. Of the troubles, "moving" swings the optimum, "jump" displaces it at
    sample 700, "level" swings the offset, "spikes" spoils 1% of the readings, and "lag" is one of 5 samples.
    """

    step = 0.05

    def __init__(self, shape, n, condition, noise, seed, trouble=None, budget=None):
        self.shape, self.n, self.noise, self.trouble = shape, n, noise, trouble
        self.budget = budget or (1500 if trouble else 300 * n)
        self.random = random = np.random.default_rng([seed, n, condition])
        axes = np.linalg.qr(random.normal(size=(n, n)))[0]
        stiffness = np.sqrt(np.geomspace(1, condition, n))
        corner = random.choice([-1, 1], n) / math.sqrt(n)  # each axis holds an equal share of the gap
        away = axes @ (corner / stiffness)
        self.rounding = axes * stiffness * np.abs(away).max()
        best = random.normal(size=n)
        self.start = self.lagging = best + away / np.abs(away).max()
        self.first_height = self.height(corner)
        self.scale = 10 ** random.uniform(-3, 3)
        self.offset = self.scale * random.uniform(-50, 50)

        k = np.arange(self.budget)
        shifts = {"moving": 0.5 * np.sin(k / 200), "jump": 0.7 * (k >= 700)}.get(trouble, 0 * k)
        corner[0] *= -1
        self.optima = best + np.outer(shifts, np.linalg.solve(self.rounding.T, corner))
        self.errors = noise * random.normal(size=self.budget)
        self.errors += 2 * np.sin(k / 150) * (trouble == "level")
        self.errors += 3 * (random.random(self.budget) < 0.01) * (trouble == "spikes")

    def height(self, u):
        if self.shape == "bend":
            u = u.copy()
            u[..., 1:] += 0.7 * math.sqrt(self.n) * u[..., :-1] ** 2
        square = (u * u).sum(-1)
        if self.shape == "bell":
            return -np.expm1(-1.5 * square)
        return np.sqrt(square + 0.01) - 0.1 if self.shape == "cone" else square

    def gap(self, theta, k=slice(None)):
        return self.height((theta - self.optima[k]) @ self.rounding) / self.first_height

    def read(self, k, theta):
        if self.trouble == "lag":
            theta = self.lagging = self.lagging + (theta - self.lagging) / 5
        return self.offset + self.scale * (self.gap(theta, k) + self.errors[k])

    def paid(self):
        """Return the gap at each θ that was applied."""
        return self.gap(self.thetas)

    def settling(self):
        """Return the samples until the estimate's gap stays under 0.02, or infinity past 90% of the budget."""
        samples = np.flatnonzero(~(self.gap(self.estimates) <= 0.02))[-1] + 1
        return samples if samples < 0.9 * self.budget else math.inf


class Beam(Machine):
    """Three quadrupoles and two steerers put a beam on a screen, in linear optics. θ is in units of their limits.

    In the manner of Kaiser and others, "Reinforcement learning-trained optimisers and Bayesian optimisation for online
    particle accelerator tuning". The cost is the mean error in the spot's place and size, in metres.
    """

    limits = np.array([72, 72, 6.1782e-3, 72, 6.1782e-3])
    start = np.array([10, -10, 0, 10, 0]) / limits
    step, budget, bounds = 0.06, 151, (-1, 1)
    scale, offset, noise = 1e-3, 0.0, 0.0

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.incoming = random.uniform([-1e-3, -1e-4, 1e-5, 1e-6], [1e-3, 1e-4, 5e-4, 5e-5], (2, 4)).tolist()
        self.misalignments = random.uniform(-4e-4, 4e-4, (2, 4)).tolist()
        self.wanted = random.uniform([-2e-3, 0], [2e-3, 5e-4], (2, 2)).tolist()

    def read(self, k, theta):
        first, second, up, third, across = (theta.clip(-1, 1) * self.limits).tolist()
        horizontal = self.error(0, (first, second, third), (0, 0, across))
        return (horizontal + self.error(1, (-first, -second, -third), (0, up, 0))) / 4

    def error(self, plane, strengths, kicks):
        place, slope, size, spread = self.incoming[plane]
        *magnets, screen = self.misalignments[plane]
        # The real part of a ray comes from the incoming size, and the imaginary part from the spread.
        place, ray, ray_slope = place + 0.17504 * slope, size + 0.17504j * spread, 1j * spread
        drifts = (0.428, 0), (0.224, 0.204), (0.199, 0.45)  # before and after each steerer
        for strength, axis, kick, (before, after) in zip(strengths, magnets, kicks, drifts, strict=True):
            root = math.sqrt(abs(strength)) + 1e-12
            cos, sin = (math.cos, math.sin) if strength > 0 else (math.cosh, math.sinh)
            c, s = cos(0.122 * root), sin(0.122 * root) / root
            place, slope = axis + c * (place - axis) + s * slope, c * slope - strength * s * (place - axis)
            ray, ray_slope = c * ray + s * ray_slope, c * ray_slope - strength * s * ray
            place, slope = place + before * slope + after * (slope + kick), slope + kick
            ray += (before + after) * ray_slope
        return abs(place - screen - self.wanted[plane][0]) + abs(abs(ray) - self.wanted[plane][1])

    def score(self):
        """Return the error of the last estimate in µm."""
        return 1e6 * self.read(0, self.estimates[-1])


class Chiller(Machine):
    """The power in kW of a chiller with its fan and pump, under a daily load. The meter is slow and noisy."""

    dt, start, step = 10.0, np.array([0.9, 30.0]), np.array([0.02, 1.0])
    bounds, settings = optimize.Bounds([0.2, 20], [1, 80]), {"time_constant": 300.0}

    def __init__(self, seed, days=3):
        self.random, self.budget = np.random.default_rng(seed), round(days * DAY / self.dt)
        self.loads = 1 + 0.15 * np.sin(2 * np.pi / DAY * self.dt * np.arange(self.budget))
        self.errors = 0.5 * self.random.normal(size=self.budget)
        self.meter = self.power(self.start, 1.0)

    @staticmethod
    def power(theta, load):
        fan, flow = theta
        return (
            load * (200 + 30 * load / (fan + 0.15) + 1200 * load / flow) + 45 * fan**3 + 12 * (flow / 50) ** 3
        )

    def read(self, k, theta):
        self.meter -= math.expm1(-self.dt / 300) * (self.power(theta.tolist(), self.loads[k]) - self.meter)
        return self.meter + self.errors[k]

    def score(self):
        """Return the mean excess over the least power, after the first day."""
        loads = np.linspace(0.85, 1.15, 31)
        least = [optimize.minimize(self.power, [0.6, 50], (load,), bounds=self.bounds).fun for load in loads]
        excess = self.power(self.thetas.T, self.loads) - np.interp(self.loads, loads, least)
        return excess[round(DAY / self.dt) :].mean()


class PID(Machine):
    """θ is (K, Tᵢ, T_d) for the plant e^(−5s) / (1 + 20s). J is the mean e² of a step response from 10 to 100 s."""

    start, step, budget = np.array([4.06, 9.25, 2.31]), np.array([0.2, 2.0, 0.2]), 100
    bounds = optimize.Bounds([0.1, 1, 0], [10, 100, 10])

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def read(self, k, theta):
        (gain, integral, derivative), h = theta, 0.1
        plant, smooth = math.exp(-h / 20), math.exp(-h / 0.3)
        # Polynomials in the delay of one h. The derivative acts on the output, through a lag of 0.3 s.
        on_error = np.convolve([1 + h / integral, -1], [1, -smooth])
        on_output = on_error + derivative * (1 - smooth) / h * np.array([1, -2, 1])
        late = np.r_[np.zeros(round(5 / h) + 1), gain * (1 - plant)]
        loop = np.convolve(late, on_output)
        loop[:4] += np.poly([1, smooth, plant])
        output = signal.lfilter(np.convolve(late, on_error), loop, np.ones(round(100 / h)))
        return np.mean((1 - output[round(10 / h) :]) ** 2)

    def score(self):
        """Return the cost of the last estimate."""
        return self.read(0, self.estimates[-1])


class Transmission(Machine):
    """Eight magnets raise a beam's transmission from 0.6, read with 1% noise. It must not fall under 0.5."""

    start, step, budget = np.zeros(8), 0.05, 500
    bounds, settings = (-2, 2), {"goal": "max", "margins": 1}

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        axes = np.linalg.qr(random.normal(size=(8, 8)))[0]
        self.rounding, best = axes * np.sqrt(np.geomspace(0.3, 3, 8)), random.normal(size=8)
        self.best = best * math.sqrt(-2 * math.log(0.6)) / np.linalg.norm(best @ self.rounding)

    def transmission(self, theta):
        return np.exp(-0.5 * (((theta - self.best) @ self.rounding) ** 2).sum(-1))

    def read(self, k, theta):
        seen = self.transmission(theta) * (1 + 0.01 * self.random.normal())
        return seen, [seen - 0.5]

    def score(self):
        """Return the transmission at the last estimate, and the lowest of the run."""
        return self.transmission(self.estimates[-1]), self.transmission(self.thetas).min()
