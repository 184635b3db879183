"""Optimisers that ask for any point. The machine walks there at top speed, and pays for the samples on the way."""

import math

import cma
import numpy as np
import pybobyqa
from scipy import optimize

FIRST_STEPS = 5  # the size of the first simplex, population or trust region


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


def nelder_mead(machine):
    walker, n = Walker(machine), len(machine.start)
    options = {
        "initial_simplex": FIRST_STEPS * np.eye(n + 1, n, -1),
        "adaptive": True,
        "fatol": 0,
        "xatol": 1e-6,
    }
    optimize.minimize(walker, np.zeros(n), method="Nelder-Mead", options=options | {"maxfev": machine.budget})
    walker.stay()


def bobyqa(machine):
    walker, options = Walker(machine), {"rhobeg": FIRST_STEPS, "rhoend": 1e-3, "maxfun": machine.budget}
    np.random.seed(machine.random.integers(2**31))  # its restarts draw from the global stream
    pybobyqa.solve(walker, walker.place, objfun_has_noise=machine.noise > 0, do_logging=False, **options)
    walker.stay()


def cma_es(machine):
    walker, options = Walker(machine), {"seed": machine.random.integers(1, 2**31), "verbose": -9}
    search = cma.CMAEvolutionStrategy(walker.place, FIRST_STEPS, options)
    walker.least = -math.inf  # its estimate is the population's mean
    while not search.stop():
        points = search.ask()
        search.tell(points, [walker(point) for point in points])
        walker.estimate = search.mean.copy()
    walker.stay()
