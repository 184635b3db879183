"""What a `Controller` costs: a step beside one of cernml-extremum-seeking, and building it beside `import bdsim`.

python tests/benchmarks/stepping.py

Times are CPU times of this process, so a compiler that runs beside it does not count. A busy controller changes
over to compiled C by itself; with CC="" it never does.
"""

import math
import subprocess
import sys
import time

import numpy as np
from cernml.extremum_seeking import ExtremumSeeker

from bdseek import diagrams
from bdseek.diagrams.engines.compiled import native

COSTS = [1 + 1e-3 * math.sin(k) for k in range(1000)]

BUILD = """
import time
import bdsim
imported = time.process_time()
from bdseek import diagrams
start = time.process_time()
diagrams.Controller(diagrams.full_newton(None, theta0=[0] * {n}, max_rate=1.5, rate=1e-3), dt=1e-4).step(1.0)
print(time.process_time() - start, imported)
"""


def schemes(n):
    start = np.zeros(n)
    return [
        diagrams.gradient(None, theta0=start, alpha=0.1, mu=0.2),
        diagrams.newton(None, theta0=start, alpha=0.1, mu=0.2, gamma0=0.1, omega_r=1e-3),
        diagrams.full_newton(None, theta0=start, max_rate=1.5, rate=1e-3),
        diagrams.adaptive_newton(None, theta0=start, max_rate=1.5, dt=1e-3),
    ]


def ours(controller):
    start = time.process_time()
    for cost in COSTS:
        controller.step(cost)
    return (time.process_time() - start) / len(COSTS)


def theirs(n):
    seeker = ExtremumSeeker()
    step = seeker.calc_next_step(np.zeros(n), cost=1.0)
    start = time.process_time()
    for cost in COSTS:
        step = seeker.calc_next_step(step, cost=cost)
    return (time.process_time() - start) / len(COSTS)


def print_steps(label, n, controllers, rounds):
    other, *own = np.median([[theirs(n), *map(ours, controllers)] for _ in range(rounds)], axis=0)
    cells = " | ".join(f"{1e6 * seconds:,.0f} µs ({seconds / other:.2f}×)" for seconds in own)
    print(f"| {n}, {label} | {1e6 * other:,.0f} µs | {cells} |", flush=True)


def main():
    print(
        "| Parameters | `cernml-extremum-seeking` | `gradient` | `newton` | `full_newton` | `adaptive_newton` |"
        "\n|---|---|---|---|---|---|"
    )
    controllers = {n: [diagrams.Controller(scheme, dt=1e-3) for scheme in schemes(n)] for n in (2, 20)}
    for n, each in controllers.items():
        print_steps("first steps", n, each, 3)
    for compiling in native.unfinished_builds():
        compiling.wait()
    for n, each in controllers.items():
        print_steps("later steps", n, each, 5)
    print("\n| Parameters | Building a `full_newton` controller | Beside `import bdsim` |\n|---|---|---|")
    for n in (20, 50):
        build, imported = map(
            float, subprocess.check_output([sys.executable, "-c", BUILD.format(n=n)]).split()
        )
        print(f"| {n} | {build:.2g} s | {build / imported:.1f}× |")


if __name__ == "__main__":
    main()
