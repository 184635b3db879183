"""Samples to settle: `full_newton` with one setting, beside cernml-extremum-seeking at its best for each map.

    python tests/benchmarks/settling.py

The maps have two parameters, curvatures 1 and `condition`, and axes turned by each of ANGLES. Both methods start
(0.5, 1) from the minimum and move a parameter by at most 0.03 per sample. A run has settled once its error,
averaged over a period of the probes, stays under 2% of the start.
"""

import itertools
import math

import numpy as np
from cernml.extremum_seeking import ExtremumSeeker

from bdseek import diagrams
from bdseek.diagrams.schemes.newton_design import fastest_rate

START = np.array([0.5, 1.0])
LARGEST_STEP = 0.03
CONDITIONS = (1, 10, 100, 1000)
ANGLES = (30, -30)
RATE = fastest_rate(2, dt=1.0)


def rotated_map(condition, degrees):
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return lambda x: ((c * x[0] + s * x[1]) ** 2 + condition * (c * x[1] - s * x[0]) ** 2) / 2


def samples_to_settle(path, window):
    """Return infinity unless the run stays settled for its last quarter at least."""
    assert abs(np.diff(path, axis=0)).max() <= LARGEST_STEP * (1 + 1e-9)
    error = np.hypot(*(np.convolve(column, np.ones(window) / window, "valid") for column in path.T))
    settled = np.flatnonzero(error >= 0.02 * np.linalg.norm(START))[-1] + 1 + window // 2
    return settled if settled < 0.75 * len(path) else math.inf


def ours(cost):
    scheme = diagrams.full_newton(None, theta0=START, max_rate=LARGEST_STEP, rate=RATE)
    controller = diagrams.Controller(scheme, dt=1.0)
    path = np.array([START, *(np.array(controller.step(cost(controller.theta))) for _ in range(3000))])
    return samples_to_settle(path, window=24)


def their_path(cost, samples, **settings):
    seeker = ExtremumSeeker(**settings)
    step = seeker.calc_next_step(START, cost=cost(START))
    path = [START, step.params]
    for _ in range(samples):
        step = seeker.calc_next_step(step, cost=cost(step.params))
        path.append(step.params)
    return np.array(path)


def full_size(sampling):
    """Return the oscillation sizes at which each parameter takes steps of up to LARGEST_STEP."""
    random = np.random.default_rng(0)
    path = their_path(
        lambda _: random.uniform(0, 1e3), 5000, oscillation_size=1.0, oscillation_sampling=sampling
    )
    return 0.9999 * LARGEST_STEP / abs(np.diff(path, axis=0)).max(axis=0)


def theirs(cost, condition):
    """Return the best count over gains, sampling and the averaging window."""
    best = max(3000, 60 * condition)
    for sampling in (10, 5, 20):
        size = full_size(sampling)
        for gain in np.geomspace(64, 1, 13) / condition**0.75:
            path = their_path(
                cost, int(1.5 * best), gain=gain, oscillation_size=size, oscillation_sampling=sampling
            )
            for periods in (1, 2, 3.5, 7):
                best = min(best, samples_to_settle(path, round(periods * sampling)))
    return best if best < max(3000, 60 * condition) else math.inf


def main():
    print("| Condition | Axes turned by | `cernml-extremum-seeking` | `full_newton` | Ratio |")
    print("|---|---|---|---|---|")
    for condition, degrees in itertools.product(CONDITIONS, ANGLES):
        if condition > 1 or degrees == ANGLES[0]:
            cost = rotated_map(condition, degrees)
            other, own = theirs(cost, condition), ours(cost)
            print(f"| {condition:,} | {degrees}° | {other:,} | {own:,} | {other / own:.1f} |", flush=True)


if __name__ == "__main__":
    main()
