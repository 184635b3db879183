"""Clocks, new processes and tables for the engine benchmarks."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

clock = time.process_time if "--cpu" in sys.argv else time.perf_counter


def timed(function, *arguments, repeats=1, **keywords):
    """Return the median time, and the value."""
    times = []
    for _ in range(repeats):
        start = clock()
        value = function(*arguments, **keywords)
        times.append(clock() - start)
    return np.median(times), value


def afresh(function, *arguments, **environment):
    """Return what a function gives in a new process with an empty cache."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, BDSEEK_CACHE=cache, **environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    """Return the most memory that this process has held."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # On Linux, ru_maxrss starts from the parent's.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def table(*headings):
    print()
    row(*headings)
    print("|---" * len(headings) + "|")
