"""Sweeps, their measures and their table."""

import csv
import importlib
import os
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.diagrams.runs import sweeps
from support import paper_newton


def make_build():
    # A closure, as a notebook would have: no worker could import it.
    def build(mu, alpha=0.1):
        return diagrams.gradient(blocks.QuadraticMap(2.0, 0.0), theta0=5, omega=100, alpha=alpha, mu=mu)

    return build


build = make_build()
MEASURES = [diagrams.settling_time(0), diagrams.final_error(0), diagrams.ripple()]


def assert_follows_theory(table, duration):
    rate = table["alpha"] * table["mu"]  # α μ H / 2
    assert list(table["reason"]) == [None] * len(table)
    assert_allclose(table["settling_time"], np.log(50) / rate, rtol=0.01)
    assert_allclose(table["final_error"], 5 * np.exp(-rate * duration), rtol=0.03)
    assert_allclose(table["ripple"], np.sqrt(table["alpha"] / 100), rtol=0.02)


GRID = {"mu": [0.5, 0.6, 0.7], "alpha": [0.1, 0.12]}


def test_a_grid_follows_theory(tmp_path):
    table = diagrams.sweep(build, GRID, 90, measure=MEASURES)
    assert [(row["mu"], row["alpha"]) for row in table][:3] == [(0.5, 0.1), (0.5, 0.12), (0.6, 0.1)]
    assert_follows_theory(table, 90)
    assert_allclose(table.plot().axes[0].images[0].get_array(), table["settling_time"].reshape(3, 2).T)
    line = table.plot("ripple", x="alpha").axes[0].lines[0]
    assert_allclose(line.get_ydata(), [0.0316, 0.0346], rtol=0.02)
    table.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [float(row["final_error"]) for row in rows] == list(table["final_error"])


def test_what_does_not_pickle_runs_here(monkeypatch):
    monkeypatch.setattr(sweeps, "_SECONDS_TO_START_WORKERS", 0)
    lock = threading.Lock()
    assert_follows_theory(
        diagrams.sweep(lambda **point: lock and build(**point), GRID, 90, measure=MEASURES), 90
    )


RIG = """
import dataclasses, functools, threading
import numpy as np
LOCK, NAMES, LARGE = threading.Lock(), {"a", "b", "c"}, np.zeros(200_000)
LEVEL, LATE, TABLE = 0.0, 0.0, {"level": 0.0}
class Site:
    level = 0.0
    def read(self): return self.level
@dataclasses.dataclass
class Options:
    level: float = 0.0
OPTIONS = Options()
def hook(): return 0.0
def preset(level=0.0): return level
@functools.cache
def table(): return TABLE
def level(run):
    with LOCK:
        fixed = LEVEL + table()["level"] + Site().read() + OPTIONS.level + hook() + preset() + LARGE[0]
        return fixed + (LATE if run > 2 else 0) + len(NAMES) - 3
"""


@pytest.fixture(scope="module")
def rig_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    (folder / "sweep_rig.py").write_text(RIG)
    sys.path.append(str(folder))
    yield folder
    sys.path.remove(str(folder))


@pytest.fixture
def rig(rig_folder):
    yield importlib.import_module("sweep_rig")
    del sys.modules["sweep_rig"]


def levels(read, **options):
    """The value of read(run) in each of five runs, and whether the last was made in another process."""

    def constant(run):
        diagram = diagrams.Diagram()
        diagram.CONSTANT(read(run), name="level")
        return diagram

    measures = {"level": lambda result: result["level"][-1], "process": lambda result: os.getpid()}
    table = diagrams.sweep(constant, {"run": range(5)}, 1, measure=measures, **options)
    return list(table["level"]), table["process"][-1] != os.getpid()


def test_a_long_sweep_moves_to_workers_that_see_the_globals_set_before_it(rig, monkeypatch):
    monkeypatch.setattr(sweeps, "_SECONDS_TO_START_WORKERS", 0)
    monkeypatch.setattr(sweeps.loky, "cpu_count", lambda: 2)
    pool = loky.get_reusable_executor
    monkeypatch.setattr(loky, "get_reusable_executor", lambda _, env: pool(1, env=env))  # one import less
    rig.LEVEL, rig.TABLE["level"], rig.Site.level, rig.OPTIONS.level, rig.LATE = 1, 2, 4, 8, 100
    rig.hook = lambda: 16

    def seen(result):
        return {"process": os.getpid(), "level": rig.level(0), "late": rig.level(3)}

    table = diagrams.sweep(build, GRID, 90, measure=[*MEASURES, seen])
    assert_follows_theory(table, 90)
    assert table["process"][-1] != os.getpid()
    assert (list(table["level"]), list(table["late"])) == ([31] * 6, [131] * 6)


def test_a_given_executor_gets_them_too_or_is_left_out(rig):
    def imports_late(run):
        import sweep_rig

        return sweep_rig.level(run)

    def sets_its_own(run):
        rig.LEVEL = run
        return rig.level(run)

    with loky.ProcessPoolExecutor(1) as pool:
        rig.LEVEL = 3
        assert levels(imports_late, executor=pool) == ([3] * 5, True)
        assert levels(sets_its_own, executor=pool) == ([0, 1, 2, 3, 4], True)
        rig.LEVEL, rig.LARGE[0] = 0, 5
        with pytest.warns(UserWarning, match="sweep_rig.LARGE differs.*one core"):
            assert levels(rig.level, executor=pool) == ([5] * 5, False)
        rig.LARGE[0], rig.preset.__defaults__ = 0, (7,)
        with pytest.warns(UserWarning, match="sweep_rig.preset differs"):
            assert levels(rig.level, executor=pool) == ([7] * 5, False)


def test_any_executor():
    with ThreadPoolExecutor(3) as pool:
        assert_follows_theory(diagrams.sweep(build, GRID, 90, measure=MEASURES, executor=pool), 90)


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        table = diagrams.sweep(build, GRID, 90, measure=MEASURES, executor=client.get_executor())
    assert_follows_theory(table, 90)


@pytest.mark.filterwarnings("ignore:.*gave a warning")
def test_failed_runs_are_rows_with_their_reason():
    points = [{"gamma0": 0.05}, {"gamma0": 50}, {"gamma0": -1}]
    with pytest.warns(UserWarning, match="1 runs were refused"):
        table = diagrams.sweep(paper_newton, points, 5, measure={"cost": lambda result: result["J"][-1]})
    assert table[0]["reason"] is None
    assert "'riccati' failed at t =" in table[1]["reason"]
    assert "wrong sign" in table[2]["reason"]
    assert list(np.isnan(table["cost"])) == [False, True, True]
    assert "failed" in table.plot().axes[0].get_title("right")


def test_ctrl_c_keeps_the_finished_rows():
    def interrupted(mu):
        if mu > 0.55:
            raise KeyboardInterrupt
        return build(mu)

    with pytest.warns(UserWarning, match="interrupted after 1 of 3"):
        table = diagrams.sweep(interrupted, {"mu": GRID["mu"]}, 1, measure=diagrams.settling_time(0))
    assert table["settling_time"][0] == np.inf
    assert "not run" in table[2]["reason"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"mu": 0.1}}, "not a list of values"),
        ({"grid": [0.1, 0.2]}, "does not name its settings"),
        ({"grid": {"mu": []}}, "empty"),
        ({"grid": {"mu": range(2000), "alpha": range(2000)}}, "limit of 1,000,000"),
        ({"grid": {"nu": [1]}}, "unexpected keyword argument 'nu'"),
        ({"grid": {"mu": [-1, -2]}}, "every run was refused.*mu"),
        ({"measure": "ripple"}, "not a function"),
        ({"executor": 4}, "no Executor"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diagrams.sweep(**{"build": build, "grid": GRID, "duration": 1, "measure": MEASURES, **changes})


def test_measures_of_a_clocked_seeker_read_its_estimate_at_every_tick():
    def seeker(max_rate):
        return diagrams.adaptive_newton(lambda x: (x[0] - 2) ** 2, theta0=[1.0], max_rate=max_rate, dt=0.01)

    measures = [diagrams.settling_time(2), diagrams.final_error(2), diagrams.ripple()]
    (row,) = diagrams.sweep(seeker, {"max_rate": [1]}, 20, measure=measures)
    result = diagrams.simulate(seeker(1), 20)
    assert_allclose(np.diff(result.t), 0.01)
    error = np.abs(result["theta_hat"][:, 0] - 2)
    assert row["final_error"] == pytest.approx(error[-1])
    assert row["settling_time"] == pytest.approx(result.t[error > 0.02][-1] + 0.01)
    assert row["ripple"] <= np.abs(result["theta"] - result["theta_hat"])[result.t > 14].max()


def test_an_executor_that_pickles_in_this_process_leaves_the_users_classes_alone():
    class Rig:
        runs = 0

    class Pickling(ThreadPoolExecutor):
        def submit(self, function):
            return super().submit(lambda sent: pickle.loads(sent)(), pickle.dumps(function))

    def counted(run):
        Rig.runs += 1
        return run

    with Pickling(1) as pool:
        assert levels(counted, executor=pool) == ([0, 1, 2, 3, 4], False)
    assert Rig.runs == 5
