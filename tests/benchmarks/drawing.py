"""CPU time and crossings of `render`. Run with `python tests/benchmarks/drawing.py`."""

import sys
import tempfile
import time
from pathlib import Path

from bdseek import diagrams

sys.path.insert(0, str(Path(__file__).parents[1] / "diagrams" / "drawing"))
from inspection import check
from specimens import SCHEMES, random_diagram, scheme


def report(title, specimens, path, **options):
    """Print the worst figures among some diagrams, after checking that each drawing is correct."""
    rows = []
    for diagram in specimens:
        start = time.process_time()
        figure = diagrams.render(diagram, path, expand=True, **options)
        seconds = time.process_time() - start
        rows.append(
            (len(diagram.blocklist), len(diagram.wirelist), seconds, check(figure, diagram).crossings())
        )
    blocks, wires, seconds, crossings = map(max, zip(*rows, strict=True))
    print(f"| {title} | {blocks} | {wires} | {seconds:.2f} s | {crossings} |", flush=True)


def main():
    print("| Diagram | Blocks | Wires | CPU time to SVG | Crossings |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "diagram.svg"
        report("`newton`, first drawing of the process", [scheme("newton")], path)
        for name in SCHEMES:
            report(f"`{name}`", [scheme(name)], path)
        report("`newton`, 3.5 inches wide", [scheme("newton")], path, width=3.5)
        report("random, local wiring, worst of 5", [random_diagram(60, seed) for seed in range(5)], path)
        tangled = [random_diagram(60, seed, reach=60) for seed in range(5)]
        report("random, wires of any length, worst of 5", tangled, path)
        report("random, at the size limit", [random_diagram(150, 0)], path)


if __name__ == "__main__":
    main()
