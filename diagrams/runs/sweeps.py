"""`sweep`: many runs, on all cores or on any executor."""

from __future__ import annotations

import contextlib
import itertools
import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import bdsim
import cloudpickle
import loky
import numpy as np
from tqdm import tqdm

from ...blocks.core import arguments
from ..engines.failure import SimulationError
from ..results.measures import Measure
from ..results.table import SweepTable
from .simulation import Settings, run_diagram

MAX_RUNS = 1_000_000
_SECONDS_TO_START_WORKERS = 5.0
_SECONDS_PER_BATCH = 0.5

Runs = list[tuple[int, dict[str, Any]]]
"""Settings, each with the number of its row."""


def sweep(
    build: Callable[..., bdsim.BlockDiagram],
    grid: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    duration: float,
    *,
    measure: Any,
    executor: Executor | None = None,
    dt: float | None = None,
    engine: str = "auto",
    tolerance: float | None = None,
    progress: bool = True,
) -> SweepTable:
    """Simulate `build(**settings)` for each setting of a grid, and return a table of the measures.

    grid      a dict of lists, for every combination, or a list of dicts, for just those
    measure   a function of a result, such as `final_error(optimum)`, or a list or dict of them.
              A function may return a dict of several figures
    executor  any `concurrent.futures` executor. By default a long sweep uses a process for each core

    A run that diverges, or whose settings are refused, is a row with its reason. Ctrl-C keeps the finished rows.
    """
    if not callable(build):
        raise TypeError(
            f"build={arguments.show(build)} is not callable; pass a function from settings to a diagram"
        )
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor={arguments.show(executor)} is no Executor; for Dask, pass client.get_executor()"
        )
    points, measures = _points(grid), _named(measure)
    is_ours = all(isinstance(item, Measure) for item in measures.values())
    signals = sorted({item.signal for item in measures.values()}) if is_ours else None
    job = _Job(build, measures, Settings.checked(duration, dt, engine, signals, tolerance))
    outcomes: dict[int, _Outcome] = {}
    with tqdm(
        total=len(points), desc="sweep", unit="run", delay=0.5, disable=None if progress else True
    ) as bar:
        try:
            for number, outcome in _run_all(job, list(enumerate(points)), executor):
                outcomes[number] = outcome
                bar.update()
        except KeyboardInterrupt:
            warnings.warn(f"interrupted after {len(outcomes)} of {len(points)} runs", stacklevel=2)
    refused = [outcome.reason for outcome in outcomes.values() if outcome.is_refused]
    if len(refused) == len(points):
        raise ValueError(f"every run was refused. The first: {refused[0]}")
    if refused:
        warnings.warn(
            f"{len(refused)} runs were refused; see table['reason']. The first: {refused[0]}", stacklevel=2
        )
    remarks = [remark for number in sorted(outcomes) for remark in outcomes[number].remarks]
    if remarks:
        count = sum(bool(outcome.remarks) for outcome in outcomes.values())
        warnings.warn(f"{count} of {len(points)} runs gave a warning. The first: {remarks[0]}", stacklevel=2)
    return _table(points, outcomes, list(measures))


class _Outcome(NamedTuple):
    figures: dict[str, Any]
    reason: str | None = None
    remarks: tuple[str, ...] = ()
    is_refused: bool = False


class _Job(NamedTuple):
    build: Callable[..., bdsim.BlockDiagram]
    measures: dict[str, Any]
    settings: Settings

    def run(self, point: dict[str, Any], tolerated: type[Exception] = Exception) -> _Outcome:
        remarks: list[str] = []
        try:
            result = run_diagram(self.build(**point), self.settings, remarks.append)
            if not result.complete:
                raise KeyboardInterrupt
            figures: dict[str, Any] = {}
            for name, measure in self.measures.items():
                value = measure(result)
                figures |= value if isinstance(value, Mapping) else {name: value}
        except SimulationError as error:
            return _Outcome({}, str(error).removesuffix(". The run so far is in .result"))
        except tolerated as error:
            return _Outcome({}, f"{type(error).__name__}: {error}", is_refused=True)
        # A slice of a signal would keep the whole run in memory.
        figures = {
            name: value.copy() if isinstance(value, np.ndarray) else value for name, value in figures.items()
        }
        return _Outcome(figures, remarks=tuple(remarks))


class _Batch:
    """Some runs of a job. It pickles with cloudpickle, so lambdas reach the workers of any executor."""

    def __init__(self, job: _Job, runs: Runs) -> None:
        self._job, self._runs = job, runs

    def __call__(self) -> list[tuple[int, _Outcome]]:
        return [(number, self._job.run(point)) for number, point in self._runs]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (cloudpickle.dumps((self._job, self._runs)),)


class _Parcel:
    """A batch in transit. It is opened in the call, so that a failure to open it does not break the worker."""

    def __init__(self, contents: bytes) -> None:
        self._contents = contents

    def __call__(self) -> list[tuple[int, _Outcome]]:
        return _Batch(*pickle.loads(self._contents))()


def _run_all(job: _Job, runs: Runs, executor: Executor | None) -> Iterator[tuple[int, _Outcome]]:
    if executor is not None:
        yield from _run_on(executor, job, runs, math.ceil(len(runs) / 256))
        return
    # The first runs are made here: they show a mistake at once, fill the cache, and tell what a run costs.
    cores, seconds = loky.cpu_count(), math.inf
    for number, point in runs:
        if number >= 2 and cores > 1 and seconds * (len(runs) - number) > _SECONDS_TO_START_WORKERS:
            break
        began = time.perf_counter()
        yield number, job.run(point, Exception if number else ValueError)
        spent = time.perf_counter() - began
        seconds = spent if number < 2 else (seconds + spent) / 2
    else:
        return
    left = dict(runs[number:])
    size = max(1, min(int(_SECONDS_PER_BATCH / seconds), len(left) // (4 * cores)))
    # Whatever cannot reach another process, such as a live connection, is left to threads.
    with contextlib.suppress(pickle.PickleError, BrokenExecutor, ImportError, AttributeError, TypeError):
        pool = loky.get_reusable_executor(cores, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
        for number, outcome in _run_on(pool, job, list(left.items()), size):
            del left[number]
            yield number, outcome
    with ThreadPoolExecutor(cores) as threads:
        yield from _run_on(threads, job, list(left.items()), size)


def _run_on(executor: Executor, job: _Job, runs: Runs, size: int) -> Iterator[tuple[int, _Outcome]]:
    futures = [
        executor.submit(_Batch(job, runs[first : first + size])) for first in range(0, len(runs), size)
    ]
    try:
        for future in as_completed(futures):
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()


def _points(grid: Any) -> list[dict[str, Any]]:
    usage = "write grid={'mu': [0.1, 0.2]} or grid=[{'mu': 0.1}, {'mu': 0.2}]"
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or not np.iterable(values):
                raise TypeError(f"grid[{name!r}]={arguments.show(values)} is not a list of values; {usage}")
        axes = [list(itertools.islice(values, MAX_RUNS + 1)) for values in grid.values()]
        count = math.prod(map(len, axes)) if axes else 0
        points: Any = (dict(zip(grid, values, strict=True)) for values in itertools.product(*axes))
    else:
        points = list(itertools.islice(grid, MAX_RUNS + 1)) if np.iterable(grid) else [grid]
        count = len(points)
        if not all(isinstance(point, Mapping) for point in points):
            raise TypeError(f"grid={arguments.show(grid)} does not name its settings; {usage}")
    if count == 0:
        raise ValueError(f"the grid is empty; {usage}")
    if count > MAX_RUNS:
        raise ValueError(
            f"the grid has more than the limit of {MAX_RUNS:,} runs; make it coarser, or split it"
        )
    return [dict(point) for point in points]


def _named(measure: Any) -> dict[str, Any]:
    if isinstance(measure, Mapping):
        measures = dict(measure)
    else:
        measures = {}
        for item in measure if isinstance(measure, list | tuple) else [measure]:
            name = getattr(item, "__name__", "measure").replace("<lambda>", "measure")
            measures[f"{name}_{len(measures) + 1}" if name in measures else name] = item
    if not measures or not all(map(callable, measures.values())):
        raise TypeError(
            f"measure={arguments.show(measure)} is not a function of a result; "
            "pass one such as diagrams.final_error(optimum), or a list or dict of them"
        )
    return measures


def _table(points: list[dict[str, Any]], outcomes: dict[int, _Outcome], asked: list[str]) -> SweepTable:
    settings = list(dict.fromkeys(name for point in points for name in point))
    found = (
        list(dict.fromkeys(name for number in sorted(outcomes) for name in outcomes[number].figures)) or asked
    )
    # A measure that shares its name with a setting, as "ripple" may, must not overwrite it.
    columns = {name: f"measured_{name}" if name in (*settings, "reason") else name for name in found}
    rows = []
    for number, point in enumerate(points):
        outcome = outcomes.get(number, _Outcome({}, "not run: the sweep was interrupted"))
        figures = {column: outcome.figures.get(name, math.nan) for name, column in columns.items()}
        rows.append({name: point.get(name) for name in settings} | figures | {"reason": outcome.reason})
    return SweepTable(rows, settings, list(columns.values()))
