"""Prints the engine tables of docs/performance.md, which has the method. It takes a few minutes.

python tests/benchmarks/engines.py [--cpu] [PART ...]
"""

import argparse
import os
import tempfile

import data_sizes
import engine_paper

PARTS = {
    "rivals": engine_paper.against_rivals,
    "c": engine_paper.against_c,
    "plants": data_sizes.against_bdsim,
    "data": data_sizes.with_ten_times_the_data,
    "memory": data_sizes.memory_of_a_wide_run,
    "parameters": engine_paper.with_more_parameters,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["BDSEEK_CACHE"] = empty
        for part in parser.parse_args().parts or PARTS:
            PARTS[part]()
