"""The memory that reading a log takes at its peak, as a multiple of the file's size: `python log_memory.py [rows]`."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from bdseek import blocks


def logs(rows):
    """Yield a title, a header, the columns of text and the reader's arguments."""
    random, count = np.random.default_rng(0), np.arange(rows)
    stamps = (np.datetime64("2024-01-01T00:00:00") + count).astype(str)
    values = [np.char.mod("%.3f", random.uniform(0, 400, rows)) for _ in range(10)]
    seconds, tags = np.char.mod("%.2f", count / 100), np.array(["fan", "power"])[count % 2]
    yield "seconds and one value", "t,a", [seconds, values[0]], {}
    yield "the same, shuffled", "t,a", [random.permutation(seconds), values[0]], {}
    yield "a count and one digit", "t,a", [count.astype(str), (count % 10).astype(str)], {}
    yield "timestamps and two values", "t,a,b", [stamps, *values[:2]], {"timezone": "Europe/Berlin"}
    gaps = [np.where(random.random(rows) < 0.01, "", column) for column in values]
    yield "ten values with gaps", "t," + ",".join("abcdefghij"), [seconds, *gaps], {}
    yield "a historian's tags", "t,tag,a", [stamps, tags, values[0]], {"where": {"tag": "fan"}}


def main(rows=100_000):
    print("| Log | File, MB | Peak memory, to the file |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for title, header, columns, options in logs(rows):
            path.write_text("\n".join([header, *map(",".join, zip(*columns, strict=True)), ""]))
            tracemalloc.start()
            blocks.Recorded.from_file(path, **options)
            peak, size = tracemalloc.get_traced_memory()[1], path.stat().st_size
            tracemalloc.stop()
            print(f"| {title} | {size / 1e6:.1f} | {peak / size:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
