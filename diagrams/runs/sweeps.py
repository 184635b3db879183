"""`sweep`: many runs, on all cores or on any executor."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import pickle
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import bdsim
import cloudpickle
import loky
import numpy as np
from tqdm import tqdm

from ...blocks.core import arguments
from ..engines.compiled import native
from ..engines.stepping.failure import SimulationError
from ..results.measures import Measure
from ..results.table import SweepTable
from .module_globals import ModuleGlobals, OtherModelError
from .simulation import Settings, run_diagram

MAX_RUNS = 1_000_000
_SECONDS_TO_START_WORKERS = 5.0
_SECONDS_PER_BATCH = 0.5
_IMPORT = uuid.uuid4()
"""With the process's number, this tells the caller from a worker on any machine."""
_batches: weakref.WeakValueDictionary[uuid.UUID, Any] = weakref.WeakValueDictionary()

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
    max_step: float | None = None,
    stop: bool = False,
    progress: bool = True,
) -> SweepTable:
    """Simulate `build(**settings)` for each setting of a grid, and return a table of the measures.

    grid      a dict of lists, for every combination, or a list of dicts, for just those
    measure   a function of a result, such as `final_error(optimum)`, or a list or dict of them.
              A function may return a dict of several figures
    executor  any `concurrent.futures` executor. By default a long sweep uses a process for each core

    The other arguments are those of `simulate`.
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
    points, measures = grid_points(grid), _named(measure)
    is_ours = all(isinstance(item, Measure) for item in measures.values())
    signals = sorted({item.signal for item in measures.values()}) if is_ours else None
    job = _Job(build, measures, Settings.checked(duration, dt, engine, signals, tolerance, max_step, stop))
    outcomes: dict[int, _Outcome] = {}
    with tqdm(
        total=len(points), desc="sweep", unit="run", delay=0.5, disable=None if progress else True
    ) as bar:
        try:
            for number, outcome in _run_all(job, list(enumerate(points)), executor):
                outcomes[number] = outcome
                bar.update()
        except KeyboardInterrupt:
            native.stop_compilers()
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
            diagram = self.build(**point)
            result = run_diagram(diagram, self._settings_for(diagram), remarks.append)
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

    def _settings_for(self, diagram: bdsim.BlockDiagram) -> Settings:
        """Add the estimate of each measured signal, which is its average in a scheme without tones."""
        names, labels = self.settings.signals, getattr(diagram, "signals", ())
        estimates = [f"{name}_hat" for name in names or () if f"{name}_hat" in labels]
        return self.settings._replace(signals=names and [*names, *estimates])


class _Batch:
    """Some runs of a job. It pickles with cloudpickle, so lambdas reach the workers of any executor."""

    def __init__(self, job: _Job, runs: Runs, modules: ModuleGlobals | None = None) -> None:
        self._job, self._runs, self._modules, self._id = job, runs, modules, uuid.uuid4()
        _batches[self._id] = self

    def __call__(self) -> list[tuple[int, _Outcome]]:
        return [(number, self._job.run(point)) for number, point in self._runs]

    def __reduce__(self) -> tuple[Any, ...]:
        contents = cloudpickle.dumps((self._job, self._runs))
        return functools.partial, (_open, contents, self._modules, self._id, (_IMPORT, os.getpid()))


def _open(contents: bytes, modules: ModuleGlobals | None, batch: uuid.UUID, sender: Any) -> Any:
    """Run a pickled batch. It is opened only now, so that a failure to open it does not break the worker."""
    if sender == (_IMPORT, os.getpid()):  # here, unpickling would overwrite the user's classes
        return _batches.get(batch, list)()
    if modules:
        modules.apply()
    return _Batch(*pickle.loads(contents))()


def _run_all(job: _Job, runs: Runs, executor: Executor | None) -> Iterator[tuple[int, _Outcome]]:
    left = dict(runs)
    try:
        for number, outcome in _run_on(executor, job, runs) if executor else _run_on_cores(job, runs):
            del left[number]
            yield number, outcome
    except OtherModelError as error:
        warnings.warn(
            f"{error} differs between this process and the workers, and cannot be sent to them, so the sweep goes on "
            "here, on one core; set it in its module's file, or inside `build`",
            stacklevel=3,
        )
    for number, point in left.items():
        yield number, job.run(point)


def _run_on_cores(job: _Job, runs: Runs) -> Iterator[tuple[int, _Outcome]]:
    # The first runs are made here: they show a mistake at once, fill the cache, and tell what a run costs.
    cores, seconds, first = loky.cpu_count(), math.inf, time.perf_counter()
    for number, point in runs:
        began = time.perf_counter()
        is_long = number >= 2 and cores > 1 and seconds * (len(runs) - number) > _SECONDS_TO_START_WORKERS
        if is_long and not (native.unfinished_builds() and began - first < _SECONDS_TO_START_WORKERS):
            break
        yield number, job.run(point, Exception if number else ValueError)
        spent = time.perf_counter() - began
        seconds = spent if number < 2 else (seconds + spent) / 2
    else:
        return
    left = runs[number:]
    size = max(1, min(int(_SECONDS_PER_BATCH / seconds), len(left) // (4 * cores)))
    modules = ModuleGlobals((job, left))
    # Workers are kept from one sweep to the next only while all of this stays the same.
    context = {
        "BDSEEK_SWEEP": f"{modules.digest} {os.getcwd()}",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # Whatever cannot reach another process, such as a live connection, is left to the caller. Threads would share it.
    with contextlib.suppress(pickle.PickleError, BrokenExecutor, ImportError, AttributeError, TypeError):
        pool = loky.get_reusable_executor(cores, env={**os.environ, **context})
        yield from _submit(pool, job, left, size, modules)


def _run_on(executor: Executor, job: _Job, runs: Runs) -> Iterator[tuple[int, _Outcome]]:
    modules = None if isinstance(executor, ThreadPoolExecutor) else ModuleGlobals((job, runs))
    return _submit(executor, job, runs, math.ceil(len(runs) / 256), modules)


def _submit(
    executor: Executor, job: _Job, runs: Runs, size: int, modules: ModuleGlobals | None
) -> Iterator[tuple[int, _Outcome]]:
    batches = [_Batch(job, runs[first : first + size], modules) for first in range(0, len(runs), size)]
    futures = [executor.submit(batch) for batch in batches]
    try:
        for future in as_completed(futures):
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()


def grid_points(grid: Any) -> list[dict[str, Any]]:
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
