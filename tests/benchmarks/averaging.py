"""600 s of the paper's Newton example, averaged and true, as the probes get faster.

python tests/benchmarks/averaging.py
"""

import functools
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


def averaged(loop):
    """It is built anew each time, as the true run is."""
    return lambda *args, **options: diagrams.average(loop).simulate(*args, **options)


if __name__ == "__main__":
    loops = {omega: paper_newton(omega=[2 * omega, 3 * omega]) for omega in (10, 100, 1000)}
    # These come first, while no compiler is at work.
    slow = {omega: best_of(10, averaged(loop)) for omega, loop in loops.items()}
    print("omega  averaged, s  true, s  true / averaged  largest gap in theta  ripple")
    for omega, (seconds, mean) in slow.items():
        longer, true = best_of(3, functools.partial(diagrams.simulate, loops[omega]))
        gap, ripple = np.abs(mean["theta"] - true["theta"]).max(), np.sqrt(0.1 / (2 * omega))
        print(f"{omega:5}{seconds:13.3f}{longer:9.3f}{longer / seconds:17.1f}{gap:22.4f}{ripple:8.4f}")
    print(f"averaged at 1,000 / at 10: {slow[1000][0] / slow[10][0]:.2f}")
