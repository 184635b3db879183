"""One `Controller.step` beside that of another version of bdseek.

python tests/benchmarks/step_against.py OTHER_PYTHON

OTHER_PYTHON is an interpreter that has the other version installed. The two take turns, so that a drift in the
machine's speed meets both alike. Each figure is the median of the ratios of their CPU times, with no compiler.
"""

import os
import shlex
import subprocess
import sys

import numpy as np

WORKER = """
import math, sys, time
import numpy as np
from bdseek import diagrams

def build(scheme, n):
    settings = {
        "gradient": dict(alpha=0.1, mu=0.2),
        "classic": dict(amplitude=0.1, gain=0.01),
        "newton": dict(alpha=0.1, mu=0.2, gamma0=0.1, omega_r=1e-3),
        "full_newton": dict(max_rate=1.5, rate=1e-3),
    }
    return diagrams.Controller(getattr(diagrams, scheme)(None, theta0=np.zeros(int(n)), **settings[scheme]), 1e-3)

costs, controllers = [1 + 1e-3 * math.sin(k) for k in range(1000)], {}
for line in sys.stdin:
    controller = controllers.get(line) or controllers.setdefault(line, build(*line.split()))
    start = time.process_time()
    for cost in costs:
        controller.step(cost)
    print((time.process_time() - start) / len(costs), flush=True)
"""


def seconds(worker, case):
    print(case, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main():
    pipes = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "env": os.environ | {"CC": ""},
    }
    pythons = [sys.executable], shlex.split(sys.argv[1])
    workers = [subprocess.Popen([*python, "-c", WORKER], **pipes) for python in pythons]
    print("| Scheme, parameters | This version | The other | Ratio |\n|---|---|---|---|")
    for n in (2, 20):
        for scheme in ("gradient", "classic", "newton", "full_newton"):
            times = np.array([[seconds(worker, f"{scheme} {n}") for worker in workers] for _ in range(41)])
            ours, other = 1e6 * np.median(times, axis=0)
            print(
                f"| `{scheme}`, {n} | {ours:.3g} µs | {other:.3g} µs | {np.median(np.divide(*times.T)):.2f} |"
            )
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()
