"""How the CPU time to wire a diagram, and to build its model, grows. Run with `python tests/benchmarks/wiring.py`."""

import gc
import time

from bdseek import blocks, diagrams
from bdseek.diagrams.wiring.model import Model


def chain(count):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(1.0, name="b0")
    for i in range(count):
        diagram.GAIN(1.0, name=f"b{i + 1}")
        diagram.connect(f"b{i}", f"b{i + 1}")
    return diagram


def small_loops(count):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(1.0, name="lag0")
    for i in range(1, count // 2 + 1):
        diagram.SUM("+-", name=f"error{i}")
        diagram.add(f"lag{i}", blocks.LowPass(1.0))
        diagram.chain(f"lag{i - 1}", f"error{i}.0", f"lag{i}", f"error{i}.1")
    return diagram


def seconds(function, argument):
    """Return the least CPU time of five calls."""
    times = []
    for _ in range(5):
        gc.collect()
        start = time.process_time()
        function(argument)
        times.append(time.process_time() - start)
    return min(times)


def main():
    print("| Diagram | Step | 300 blocks | 3,000 blocks | Ratio |\n|---|---|---|---|---|")
    for build in (chain, small_loops):
        wiring = [seconds(build, count) for count in (300, 3000)]
        model = [seconds(Model, build(count)) for count in (300, 3000)]
        for step, (few, many) in (("wiring", wiring), ("model", model)):
            print(f"| {build.__name__} | {step} | {few:.3f} s | {many:.3f} s | {many / few:.1f} |")


if __name__ == "__main__":
    main()
