"""600 s of the paper's Newton example, averaged and true, as the probes get faster.

python tests/benchmarks/averaging.py
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from bdseek import diagrams
from support import paper_newton

DURATION, SPACING = 600, 0.6


def best_of(count, run):
    """The least CPU time, and the last result. By then the true run is compiled."""
    seconds = []
    for _ in range(count):
        start = time.process_time()
        result = run(DURATION, dt=SPACING)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def measure(omega):
    loop = paper_newton(omega=[2 * omega, 3 * omega])
    slow, mean = best_of(5, lambda *args, **options: diagrams.average(loop).simulate(*args, **options))
    fast, true = best_of(3, lambda *args, **options: diagrams.simulate(loop, *args, **options))
    return slow, fast, np.abs(mean["theta"] - true["theta"]).max()


if __name__ == "__main__":
    rows = {omega: measure(omega) for omega in (10, 100, 1000)}
    print("omega  averaged, s  true, s  true / averaged  largest gap in theta  ripple")
    for omega, (slow, fast, gap) in rows.items():
        ripple = np.sqrt(0.1 / (2 * omega))
        print(f"{omega:5}{slow:13.3f}{fast:9.3f}{fast / slow:17.1f}{gap:22.4f}{ripple:8.4f}")
    print(f"averaged at 1,000 / at 10: {rows[1000][0] / rows[10][0]:.2f}")
