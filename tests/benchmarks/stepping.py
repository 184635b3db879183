"""Time per `Controller.step`, beside `calc_next_step` of cernml-extremum-seeking.

python tests/benchmarks/stepping.py
"""

import math
import time

import numpy as np
from cernml.extremum_seeking import ExtremumSeeker

from bdseek import diagrams

COSTS = [1 + 1e-3 * math.sin(k) for k in range(2000)]


def schemes(n):
    start = np.zeros(n)
    return [
        diagrams.gradient(None, theta0=start, alpha=0.1, mu=0.2),
        diagrams.newton(None, theta0=start, alpha=0.1, mu=0.2, gamma0=0.1, omega_r=1e-3),
        diagrams.full_newton(None, theta0=start, max_rate=1.5, rate=1e-3),
    ]


def ours(controller):
    start = time.perf_counter()
    for cost in COSTS:
        controller.step(cost)
    return (time.perf_counter() - start) / len(COSTS)


def theirs(n):
    seeker = ExtremumSeeker()
    step = seeker.calc_next_step(np.zeros(n), cost=1.0)
    start = time.perf_counter()
    for cost in COSTS:
        step = seeker.calc_next_step(step, cost=cost)
    return (time.perf_counter() - start) / len(COSTS)


def main():
    print(
        "| Parameters | `cernml-extremum-seeking` | `gradient` | `newton` | `full_newton` |\n|---|---|---|---|---|"
    )
    for n in (2, 20):
        controllers = [diagrams.Controller(scheme, dt=1e-3) for scheme in schemes(n)]
        other, *own = np.median([[theirs(n), *map(ours, controllers)] for _ in range(15)], axis=0)
        cells = " | ".join(f"{1e6 * seconds:.3g} µs ({seconds / other:.2f}×)" for seconds in own)
        print(f"| {n} | {1e6 * other:.3g} µs | {cells} |")


if __name__ == "__main__":
    main()
