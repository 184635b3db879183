"""Machines whose cost moves with measured conditions, and a generator of random ones. None uses bdseek.

A method is a function of a machine. It calls `apply(theta, estimate, uncertainty)` once a sample, until that raises
`SpentError`, and gets a list of the readings that came back. Every cost is to be minimised.
"""

import collections
import contextlib
import math

import numpy as np
from machines import Landscape, SpentError
from scipy import signal

Reading = collections.namedtuple("Reading", "J theta conditions margins age", defaults=(None, 0))


def coloured(random, count, memory):
    """Return noise of variance 1 whose correlation falls to 1/e in `memory` samples."""
    pole, draws = math.exp(-1 / memory), random.normal(size=count + 1)
    return signal.lfilter([math.sqrt(1 - pole**2)], [1, -pole], draws[1:], zi=[pole * draws[0]])[0]


class Site:
    """A subclass gives what a user would declare, `readings(k, theta)`, and `loss()` in per cent."""

    dt, bounds, conditions, settings, knows_its_optimum = 1.0, None, {}, {}, False

    def run(self, method):
        self.log = []
        with contextlib.suppress(SpentError):
            method(self)
        self.thetas, self.estimates, self.uncertainties = np.array(self.log).transpose(1, 0, 2)
        assert np.all(np.abs(np.diff([self.start, *self.thetas], axis=0)) <= self.step * (1 + 1e-9))
        return self

    def apply(self, theta, estimate, uncertainty):
        if len(self.log) == self.budget:
            raise SpentError
        self.log.append((theta, estimate, uncertainty))
        return self.readings(len(self.log) - 1, theta)

    def coming(self):
        """Return the next sample's conditions, if they are known beforehand."""


class Turbine(Site):
    """A rotor of 63 m in 10% turbulence. θ is the torque gain over its best value, and the yaw. J is −log power.

    A higher gain gives more power at once, and less when the rotor has slowed. The anemometer is 3% off, in gusts.
    The power coefficient is in the manner of Heier, "Grid Integration of Wind Energy".
    """

    start, bounds = np.array([1.5, -8.0]), ([0.4, -25], [1.9, 25])
    conditions, settings = {"log wind": (1.5, 2.6)}, {"time_constant": 7.0}
    RADIUS, INERTIA, BEST_YAW = 63.0, 4e7, 6.0
    SWEPT = 0.5 * 1.225 * math.pi * RADIUS**2
    BEST_GAIN = SWEPT * 0.48 * (RADIUS / 8.1) ** 3

    def __init__(self, seed, dt=10, hours=6):
        random, seconds = np.random.default_rng([seed, 1]), np.arange(round(3600 * hours))
        self.dt, self.step, self.budget, self.speed = dt, dt * np.array([0.02, 0.3]), len(seconds) // dt, 1.0
        hertz = np.fft.rfftfreq(len(seconds))
        kaimal = (1 + 255 * hertz) ** (-5 / 6) / np.hypot(1, 10 * hertz)
        gusts = np.fft.irfft(kaimal * np.fft.rfft(random.normal(size=len(seconds))))
        wind = (8 + np.sin(seed + seconds / 3200)) * (1 + 0.1 * (gusts - gusts.mean()) / gusts.std())
        measured = np.log(wind * (1 + 0.03 * coloured(random, len(wind), 10)))
        self.wind, self.measured = wind.reshape(-1, dt).tolist(), measured.reshape(-1, dt).mean(axis=1)

    @staticmethod
    def coefficient(tip_ratio, exp=np.exp):
        x = 1 / tip_ratio - 0.035
        return 0.5176 * (116 * x - 5) * exp(-21 * x) + 0.0068 * tip_ratio

    def readings(self, k, theta):
        gain, yaw = theta.tolist()
        facing, logs = math.cos(math.radians(yaw - self.BEST_YAW)) ** (2 / 3), []
        for wind in self.wind[k]:
            share = self.coefficient(self.RADIUS * self.speed / (facing * wind), math.exp)
            surplus = self.SWEPT * share * (facing * wind) ** 3 - gain * self.BEST_GAIN * self.speed**3
            self.speed += surplus / (self.INERTIA * self.speed)
            logs.append(math.log(gain * self.speed**3))
        return [Reading(-sum(logs) / self.dt, theta, [self.measured[k]])]

    def loss(self):
        """Of the steady power, in the second half."""
        (gain, yaw), ratios = self.thetas[self.budget // 2 :].T, np.linspace(13, 4.5, 1000)
        shares = self.coefficient(ratios)
        steady = np.interp(gain, shares / 0.48 * (8.1 / ratios) ** 3, shares / shares.max())
        return 100 * (1 - np.mean(steady * np.cos(np.radians(yaw - self.BEST_YAW)) ** 2))


class HeatPump(Site):
    """θ is the fan and the superheat, and J the kW. It is off for eight hours a day, and caps its fan for five."""

    dt, start, step, bounds = 60.0, np.array([0.95, 13.0]), np.array([0.05, 0.7]), ([0.2, 2], [1, 16])
    conditions, settings, budget = {"outdoor": (-8, 14), "load": (2, 14)}, {"time_constant": 90.0}, 4 * 1440

    def __init__(self, seed):
        self.random, minutes, self.meter = np.random.default_rng([seed, 2]), np.arange(self.budget), 0.0
        outdoor = 3 + 4 * np.sin(2 * np.pi * (minutes - 180) / 1440) + 5 * np.sin(seed + minutes / 985)
        load = 0.42 * (20 - outdoor) * (1 + 0.1 * coloured(self.random, self.budget, 30))
        self.weather, self.clock = np.column_stack([outdoor, load]), minutes % 1440
        self.caps = np.where(self.clock > 660, 0.5, 1.0)

    @staticmethod
    def power(fan, superheat, outdoor, load):
        lift = 48 - outdoor + load / (1.3 * fan**0.8) + 0.45 * superheat
        return load * lift / (160.5 * (1 - np.exp(-superheat / (1 + load / 4)) / 4)) + 0.7 * fan**3

    def readings(self, k, theta):
        real = np.array([min(theta[0], self.caps[k]), theta[1]])
        self.meter += 0.487 * ((self.clock[k] < 960) * self.power(*real, *self.weather[k]) - self.meter)
        if not 10 < self.clock[k] < 960:
            return []
        first, second = 0.01 * self.random.normal(size=2)
        return [Reading(self.meter + first, real, self.weather[k] * [1, 1 + second])]

    def loss(self):
        """Of the energy, after the first day."""
        on = np.flatnonzero(self.clock < 960)[960::5]
        fans, superheats = np.mgrid[0.2:1:41j, 2:16:29j].reshape(2, -1, 1)
        least = self.power(np.minimum(fans, self.caps[on]), superheats, *self.weather[on].T).min(axis=0)
        used = self.power(
            np.minimum(self.thetas[on, 0], self.caps[on]), self.thetas[on, 1], *self.weather[on].T
        )
        return 100 * (used.sum() / least.sum() - 1)


class Reactor(Site):
    """θ is the °C and hours of a batch of A → B → C, and J is −profit. The lab answers up to four batches late."""

    start, step, bounds = np.array([55.0, 8.0]), np.array([3.0, 0.7]), ([45, 1], [95, 12])
    conditions, budget = {"purity": (0.9, 1.1)}, 60

    def __init__(self, seed):
        self.random, self.lab = np.random.default_rng([seed, 3]), collections.defaultdict(list)

    @staticmethod
    def profit(celsius, hours, purity=1.0):
        arrhenius = np.exp(1000 * (1 / 343 - 1 / (273.15 + celsius)))
        first, second = 0.6 * arrhenius**6, 0.07 * arrhenius**11
        made = first * (np.exp(-first * hours) - np.exp(-second * hours)) / (second - first)
        return 100 * (purity * made - 0.35) / (4 + hours)

    def readings(self, k, theta):
        purity, age = self.random.normal(1, 0.03), int(self.random.integers(5))
        cost = self.random.normal(-self.profit(*theta, purity), 0.05)
        self.lab[k + age].append(Reading(cost, theta, [purity], age=age))
        return self.lab.pop(k, [])

    def loss(self):
        """Of the profit, in the last 20 batches."""
        return 100 * (
            1 - self.profit(*self.thetas[-20:].T).mean() / self.profit(*np.mgrid[45:95:201j, 1:12:221j]).max()
        )


class Farm(Site):
    """θ is the yaws of three turbines, five diameters apart, whose Gaussian wakes they steer. J is −power."""

    start, step, bounds = np.zeros(3), np.full(3, 2.0), (-25, 25)
    conditions, budget = {"speed": (6, 10), "direction": (-8, 12)}, 1500

    def __init__(self, seed):
        random = np.random.default_rng([seed, 4])
        self.speeds = 8 + 0.5 * coloured(random, self.budget, 10)
        self.directions = 2 + 3 * coloured(random, self.budget, 60)
        self.errors = random.normal(size=(self.budget, 3)) * [0.01, 0.1, 1]

    @staticmethod
    def power(first, second, third, direction):
        def deficit(yaw, distance):
            thrust, width = 0.8 * np.cos(yaw) ** 2, 0.3 + 0.022 * distance
            aside = distance * (np.radians(direction) + 0.22 * thrust * np.sin(yaw))
            return thrust / (4 * width) ** 2 * np.exp(-0.5 * (aside / width) ** 2)

        yaws = [np.radians(yaw) for yaw in (first, second, third)]
        winds = 1, 1 - deficit(yaws[0], 5), 1 - np.hypot(deficit(yaws[0], 10), deficit(yaws[1], 5))
        return sum(wind**3 * np.cos(yaw) ** 1.88 for wind, yaw in zip(winds, yaws, strict=True))

    def readings(self, k, theta):
        power = self.power(*theta, self.directions[k]) * (self.speeds[k] / 8) ** 3 * (1 + self.errors[k, 0])
        return [Reading(-power, theta, self.errors[k, 1:] + [self.speeds[k], self.directions[k]])]

    def loss(self):
        """Against the best fixed yaws, over the whole run."""
        fixed = self.power(*np.mgrid[-25:25:21j, -25:25:21j].reshape(2, -1, 1), 0, self.directions[::5])
        return 100 * (
            1 - self.power(*self.thetas[::5].T, self.directions[::5]).mean() / fixed.mean(axis=1).max()
        )


class Engine(Site):
    """θ is the spark advance of each cycle, J is −torque, and the margin is −log of the knock's intensity.

    The drive changes among six operating points every 300 cycles, and the next cycle's is known.
    """

    start, step, bounds = np.array([8.0]), np.array([40.0]), (0, 40)
    conditions, settings = {"rpm": (1000, 4000), "load": (0.2, 1)}, {"margins": 1, "ripple": 1.5}
    RPM, LOAD = [1200, 2000, 3000, 1500, 2500, 4000], [0.3, 0.4, 0.5, 0.9, 0.9, 0.8]
    BEST, LIMIT = [24, 28, 31, 18, 22, 27], [40, 38, 33, 11, 16, 23]  # 1% of the cycles knock at the limit

    def __init__(self, seed, budget=12_000):
        random, self.budget = np.random.default_rng([seed, 5]), budget
        points = random.integers(6, size=budget // 300 + 1).repeat(300)[: budget + 1]
        self.drive = np.column_stack([self.RPM, self.LOAD])[points]
        self.best, self.limit = np.take(self.BEST, points[:-1]), np.take(self.LIMIT, points[:-1])
        self.errors, self.calm = random.normal(1, 0.02, budget), random.normal(0.5 * 2.326, 0.5, budget)

    def coming(self):
        return self.drive[len(self.log)]

    def readings(self, k, theta):
        torque = 12 * self.drive[k, 1] * (1 - 6e-4 * (theta[0] - self.best[k]) ** 2) * self.errors[k]
        return [Reading(-torque, theta, self.drive[k], [0.22 * (self.limit[k] - theta[0]) + self.calm[k]])]

    def loss(self):
        """Of the torque that the limit allows, in the second half."""
        got, most = (
            1 - 6e-4 * (at - self.best) ** 2 for at in (self.thetas[:, 0], np.minimum(self.best, self.limit))
        )
        return 100 * (1 - np.mean((got / most)[self.budget // 2 :]))

    def knock(self):
        """Return the most degrees past the limit, and the per cent of cycles that knock."""
        past = self.thetas[:, 0] - self.limit
        return past.max(), 100 * np.mean(0.22 * past > self.calm)


class RandomSite(Site):
    """A map of `Landscape`, with a random mix of size, noise colour, conditions, lag, gaps, lateness and a limit."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng([seed, 6])

        def between(low, high):
            return low * (high / low) ** random.random()

        def maybe(chance, value):
            return value * (random.random() < chance)

        n, shape = (
            random.choice([1, 2, 2, 2, 3, 3, 4, 6]),
            random.choice(["bowl", "bowl", "bell", "cone", "bend"]),
        )
        self.map = Landscape(shape, n, round(between(1, 20)), 0, seed, budget=1)
        self.start, self.best = self.map.start, self.map.optima[0]
        self.step, way = np.full(n, 1 / between(4, 30)), self.best - self.start
        lag, count, self.is_limited = (
            maybe(0.4, between(0.7, 8)),
            maybe(0.5, random.integers(1, 3)),
            maybe(0.25, True),
        )
        self.knows_its_optimum = not self.is_limited
        self.budget = budget = round((300 + 250 * n) * (1 + lag / 2))
        if maybe(0.7, True):
            ends = np.sort([self.start, self.best], axis=0)
            self.bounds = tuple(ends + random.uniform(0.5, 1.5, (2, n)) * [[-1], [1]])
        self.settings = {"time_constant": lag * between(0.6, 1.6), "margins": int(self.is_limited)}
        self.conditions = {f"z{i}": (-1, 1) for i in range(count)}

        z = np.reshape(
            [0.45 * coloured(random, budget, between(5, 300)) for _ in range(count)], (count, budget)
        ).T
        z = z[np.arange(budget) // 100 * 100] if maybe(0.25, True) else z
        self.measured = z + maybe(0.5, 0.02) * random.normal(size=z.shape)
        self.levels = (z + 0.3 * random.normal() * z**2) @ (between(0.3, 5) * random.normal(size=count))
        shifts = z @ random.uniform(-0.5, 0.5, count) + maybe(0.25, 0.3) * np.sin(
            6 * np.arange(budget) / budget
        )
        self.shifts = np.outer(shifts * (not self.is_limited), np.roll(way, 1))
        self.errors = (size := between(0.003, 0.3)) * coloured(
            random, budget, maybe(0.5, between(2, 40)) + 1e-9
        )
        self.spikes = maybe(0.2, 1 + 20 * size) * (random.random(budget) < 0.01)
        self.is_relative, self.is_missing = (
            maybe(0.25, True),
            random.random(budget) < maybe(0.2, between(0.3, 0.7)),
        )
        self.ages = random.integers(5, size=budget) * maybe(0.2, not lag)
        self.normal, self.margin_errors = way / (way @ way), between(0.003, 0.05) * random.normal(size=budget)
        self.share, self.wrong_way = (
            -math.expm1(-1 / lag) if lag else 1,
            maybe(0.4, between(0.3, 2)) / math.sqrt(n),
        )
        self.lagged, self.lab = None, collections.defaultdict(list)

    def gap(self, theta, k=slice(None)):
        return self.map.gap(theta - self.shifts[k], 0)

    def margin(self, theta):
        """The limit cuts off the last quarter of the way."""
        return 0.75 - (theta - self.start) @ self.normal

    def readings(self, k, theta):
        gap = self.gap(theta, k)
        steady = np.array([gap + self.levels[k], self.margin(theta), theta.sum()])
        self.lagged = steady if self.lagged is None else self.lagged + self.share * (steady - self.lagged)
        cost = self.lagged[0] + self.wrong_way * (steady[2] - self.lagged[2]) + self.spikes[k]
        cost += self.errors[k] * (0.2 + 2 * gap if self.is_relative else 1)
        margins = [self.lagged[1] + self.margin_errors[k]] if self.is_limited else None
        reading = Reading(
            math.nan if self.is_missing[k] else cost, theta, self.measured[k], margins, self.ages[k]
        )
        self.lab[k + reading.age].append(reading)
        return self.lab.pop(k, [])

    def loss(self):
        """Of the gap at the start, after the first third. With a limit it counts from the straight way's end."""
        least = self.gap(self.start + 0.75 * (self.best - self.start), 0) if self.is_limited else 0
        return 100 * np.maximum(self.gap(self.thetas) - least, 0)[self.budget // 3 :].mean()

    def overconfident(self):
        """Return the per cent of errors, after the first third, that exceed three times the uncertainty."""
        errors = np.abs(self.estimates - self.best - self.shifts) / self.uncertainties
        return 100 * np.mean(errors[self.budget // 3 :] > 3)
