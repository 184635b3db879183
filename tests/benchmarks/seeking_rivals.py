"""Rivals that ask for any point. The machine walks there at top speed, and pays for the samples on the way.

Each is told the scale and offset of J. `first` is the size of the first simplex, population or trust region, in steps.
"""

import functools
import math

import cma
import numpy as np
import pybobyqa
from scipy import optimize

from bdseek import diagrams


class Walker:
    """A cost function of the distance from the start, in steps. The estimate is by default the best point so far."""

    def __init__(self, machine):
        self.machine, self.least = machine, math.inf
        self.place = self.estimate = np.zeros(len(machine.start))

    def __call__(self, target):
        steps = max(math.ceil(np.abs(target - self.place).max()), 1)
        for place in np.linspace(self.place, target, steps + 1)[1:]:
            cost = self.machine.measure(self.theta(place), self.theta(self.estimate))
        self.place = np.array(target)
        if cost < self.least:
            self.least, self.estimate = cost, self.place
        return (cost - self.machine.offset) / self.machine.scale

    def theta(self, place):
        return self.machine.start + self.machine.step * place

    def stay(self):
        """Spend the rest of the budget at the estimate."""
        self.least = -math.inf
        while True:
            self(self.estimate)


def simultaneous_perturbation(machine, width, gain):
    """In the manner of Spall: the slope along a random ± direction, from a reading on each side, `width` steps out."""
    walker, random = Walker(machine), np.random.default_rng(0)
    walker.least = -math.inf
    while True:
        signs = random.choice([-1.0, 1.0], len(walker.place))
        slope = (walker(walker.estimate + width * signs) - walker(walker.estimate - width * signs)) / (
            2 * width
        )
        walker.estimate = walker.estimate - np.clip(gain * slope, -2 * width, 2 * width) * signs


def classic(machine, width, gain):
    """bdseek's `classic` with its planned frequencies, behind a rate limit."""
    controller, place = _classic(len(machine.start), width, gain), np.zeros(len(machine.start))
    controller.reset()
    while True:
        place = np.clip(controller.theta, place - 1, place + 1)
        cost = machine.measure(*(machine.start + machine.step * at for at in (place, controller.estimate)))
        controller.step((cost - machine.offset) / machine.scale)


@functools.cache
def _classic(n, width, gain):
    scheme = diagrams.classic(None, theta0=np.zeros(n), amplitude=width, gain=gain, dt=1)
    return diagrams.Controller(scheme, 1, history=0, outlier_factor=None)


def nelder_mead(machine, first):
    walker, n = Walker(machine), len(machine.start)
    options = {
        "initial_simplex": first * np.eye(n + 1, n, -1),
        "adaptive": True,
        "fatol": 0,
        "xatol": 1e-6,
    }
    optimize.minimize(walker, np.zeros(n), method="Nelder-Mead", options=options | {"maxfev": machine.budget})
    walker.stay()


def bobyqa(machine, first):
    walker, options = Walker(machine), {"rhobeg": first, "rhoend": 1e-3, "maxfun": machine.budget}
    np.random.seed(machine.random.integers(2**31))  # its restarts draw from the global stream
    pybobyqa.solve(walker, walker.place, objfun_has_noise=machine.noise > 0, do_logging=False, **options)
    walker.stay()


def cma_es(machine, first):
    walker, options = Walker(machine), {"seed": machine.random.integers(1, 2**31), "verbose": -9}
    search = cma.CMAEvolutionStrategy(walker.place, first, options)
    walker.least = -math.inf  # its estimate is the population's mean
    while not search.stop():
        points = search.ask()
        search.tell(points, [walker(point) for point in points])
        walker.estimate = search.mean.copy()
    walker.stay()
