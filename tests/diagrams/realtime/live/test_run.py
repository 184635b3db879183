"""`Controller.run`: its pace, its log, and how it stops and goes on."""

import copy
import csv
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from bdseek.diagrams import Controller
from bdseek.diagrams.realtime.live import live_loop, pacing
from bdseek.diagrams.realtime.live.log_reader import read_log
from support import OPTIMUM, paper_cost

DT, SPEED = 0.01, 1.5
HANG_UP = signal.SIGBREAK if os.name == "nt" else signal.SIGHUP


@pytest.fixture(autouse=True)
def usual_signals():
    """As in a terminal. Under nohup or in the background, the tests inherit signals that are ignored."""
    usual = {signal.SIGINT: signal.default_int_handler, HANG_UP: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@functools.cache
def built(is_adaptive):
    if is_adaptive:
        theta0 = {"fan": 2.5, "a]\n,b": 3}
        return Controller(diagrams.adaptive_newton(None, theta0=theta0, max_rate=SPEED, dt=DT, margins=1), DT)
    return Controller(
        diagrams.full_newton(None, theta0={"fan": 2.5, "flow, l/s": 3}, max_rate=SPEED, rate=1.0), DT
    )


def controller(is_adaptive=False):
    return copy.copy(built(is_adaptive))


def by_hand(steps):
    plain = controller()
    return np.array([plain.theta, *(plain.step(paper_cost(plain.theta)) for _ in range(steps))])


@pytest.fixture(autouse=True)
def without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "")  # a busy controller would start one, for runs that are over before it is


class Machine:
    """A plant with a clock of its own, in which each sleep is a little too long. `events` act on a measurement."""

    def __init__(self):
        self.now, self.applied, self.times, self.events = 100.0, [], [], {}

    def sleep(self, seconds):
        self.now += seconds + 0.001

    def apply(self, theta):
        self.applied.append(theta)

    def measure(self):
        self.times.append(self.now - 100)
        self.now += 0.004
        return self.events.get(len(self.times), lambda: paper_cost(self.applied[-1]))()

    def assert_no_jump(self):
        assert np.abs(np.diff(self.applied, axis=0)).max() <= SPEED * DT + 1e-15


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    clocks = {
        "perf_counter": lambda: machine.now,
        "monotonic": lambda: machine.now * 64 // 1 / 64,
    }  # as on Windows
    monkeypatch.setattr(pacing, "time", SimpleNamespace(**clocks, sleep=machine.sleep))
    return machine


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_it_keeps_time_without_drift_and_steps_as_by_hand(machine):
    live = controller()
    history = live.run(machine.measure, machine.apply, steps=1000)
    assert_allclose(machine.times, DT * np.arange(1, 1001) + 0.001, atol=1e-9)
    assert_array_equal(machine.applied, by_hand(1000))
    assert_array_equal(history["theta"], machine.applied[:-1])
    assert live.overruns == 0


def test_an_overrun_is_counted_and_not_made_up_for(machine):
    live = controller()
    machine.events[3] = lambda: machine.sleep(2.2 * DT) or 1.0
    live.run(machine.measure, machine.apply, steps=5)
    assert_allclose(machine.times, DT * np.array([1, 2, 3, 6, 7]) + 0.001)
    assert live.overruns == 1


def test_recorded_reads_the_log_across_runs_and_gaps(machine, tmp_path):
    log = tmp_path / "log.csv"
    machine.events = {4: lambda: None, 5: lambda: np.nan}
    for _ in range(2):
        controller().run(machine.measure, machine.apply, steps=10, log=log)
    assert [row["J"] for row in rows(log)[3:5]] == ["", "nan"]
    replay = blocks.Recorded.from_csv(log, time="t", columns=["theta[fan]", "theta[flow, l/s]", "J"])
    start = float(rows(log)[0]["t"]) - DT
    last = machine.applied[-2]
    assert_allclose(testing.evaluate(replay, t=start + 20 * DT + 1e-12), [*last, paper_cost(last)], rtol=1e-9)
    blocks.Recorded.from_csv(log, time="clock", columns="J")


@pytest.mark.parametrize(
    ("damage", "kept"),
    [
        (lambda data: data[:-40], 4),
        (lambda data: data[:-2], 4),
        (lambda data: data[:-1], 5),
        (lambda data: data + b"\0" * 300, 5),
        (lambda data: data[:9], 0),
        (lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n") + b"\r\n", 5),
    ],
)
def test_a_log_that_was_cut_short_loses_only_the_torn_row(machine, tmp_path, damage, kept):
    log, live = tmp_path / "log.csv", controller()
    live.run(machine.measure, machine.apply, steps=5, log=log)
    log.write_bytes(damage(log.read_bytes()))
    live.run(machine.measure, machine.apply, steps=2, log=log)
    assert [int(row["reading"]) for row in rows(log)] == [*range(kept), 5, 6]
    assert_allclose([float(row["t"]) for row in rows(log)], DT * np.arange(1, kept + 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": "other.csv"}, "other columns"),
        ({"checkpoint": "other.csv"}, "no checkpoint"),
        ({"log": "same", "checkpoint": "same"}, "own file"),
        ({"log": "nowhere/log.csv"}, "folder"),
        ({"checkpoint": "nowhere/state.json"}, "folder"),
        ({"log": 1}, "not a path"),
        ({"steps": -1}, "steps"),
        ({"checkpoint_every": 0}, "checkpoint_every"),
    ],
)
def test_bad_input_is_refused_before_the_machine_is_touched(machine, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.csv").write_text("a,b\n1,2")
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        controller().run(machine.measure, machine.apply, **{"steps": 1, **options})
    assert not machine.applied
    assert (tmp_path / "other.csv").read_text() == "a,b\n1,2"


@pytest.mark.parametrize(
    ("event", "error"),
    [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: "overload", TypeError),
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (lambda: signal.raise_signal(signal.SIGTERM), SystemExit),
        (lambda: signal.raise_signal(HANG_UP), SystemExit),
    ],
)
def test_a_failure_leaves_the_machine_at_the_estimate_and_loses_nothing(machine, tmp_path, event, error):
    files = {"log": tmp_path / "log.csv", "checkpoint": tmp_path / "state.json"}
    first, machine.events[203] = controller(), event
    with pytest.raises(error):
        first.run(machine.measure, machine.apply, **files)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_array_equal(machine.applied[-1], first.estimate)
    assert len(rows(files["log"])) == 202 < len(machine.applied) - 1
    second = controller()
    second.run(machine.measure, machine.apply, steps=100, **files)
    assert_array_equal(second.theta, by_hand(second.steps)[-1])
    assert second.steps > 295
    machine.assert_no_jump()


@pytest.mark.parametrize("arrives", [False, True])
def test_no_jump_follows_an_apply_that_fails_before_or_after_it_acts(machine, arrives):
    def apply(theta):
        calls.append(theta)
        if len(calls) != 50 or arrives:
            machine.apply(theta)
        if len(calls) == 50:
            raise OSError("timed out")

    calls, live = [], controller()
    with pytest.raises(OSError, match="timed out"):
        live.run(machine.measure, apply)
    assert_array_equal(machine.applied[-1], live.estimate)
    machine.assert_no_jump()


def test_a_machine_that_is_gone_still_gets_a_checkpoint_and_the_first_error(machine, tmp_path):
    def apply(theta):
        if len(machine.applied) == 50:
            raise OSError("unplugged")
        machine.apply(theta)

    with pytest.raises(OSError, match="unplugged") as caught:
        controller().run(machine.measure, apply, checkpoint=tmp_path / "state.json")
    assert "could not be left at the estimate" in caught.value.__notes__[0]
    later = controller()
    later.restore(tmp_path / "state.json")
    assert later.steps == 50
    assert_array_equal(later.theta, machine.applied[-1])


@pytest.mark.skipif(os.name == "nt", reason="opens a pseudo-terminal")
def test_a_closed_terminal_parks_though_it_signals_again_and_takes_no_more_text(machine):
    def close_terminal():
        os.close(window)
        signal.raise_signal(signal.SIGHUP)

    def apply(theta):
        if len(machine.times) == 200:
            signal.raise_signal(signal.SIGHUP)
        os.write(1, b".")
        machine.apply(theta)

    (window, terminal), output = os.openpty(), os.dup(1)
    live, machine.events[200] = controller(), close_terminal
    os.dup2(terminal, 1)
    try:
        with pytest.raises(SystemExit):
            live.run(machine.measure, apply)
    finally:
        os.dup2(output, 1), os.close(output), os.close(terminal)
    assert len(machine.applied) > 200
    assert_array_equal(machine.applied[-1], live.estimate)


def test_a_closed_window_is_held_open_until_the_machine_is_parked(machine, monkeypatch):
    def close_window():  # as Windows does
        window.start()
        for _ in range(3000):
            time.sleep(0.01)

    interrupts, at_the_end = pacing.Interrupts(), []
    monkeypatch.setattr(live_loop, "Interrupts", lambda: interrupts)
    window = threading.Thread(
        target=lambda: interrupts.on_console_event(2) and at_the_end.append(machine.applied[-1])
    )
    live, machine.events[200] = controller(), close_window
    with pytest.raises(SystemExit):
        live.run(machine.measure, machine.apply)
    window.join()
    assert_array_equal(at_the_end, [live.estimate])


@pytest.mark.parametrize("role", ["log", "checkpoint"])
def test_a_second_run_on_the_same_file_is_refused(machine, tmp_path, role):
    def second_run():
        with pytest.raises(BlockingIOError, match=f"another run is using the {role}.*stop that one"):
            controller().run(pytest.fail, pytest.fail, **{role: tmp_path / "." / "file"})
        return 1.0

    live, machine.events[3] = controller(), second_run
    for _ in range(2):
        live.run(machine.measure, machine.apply, steps=5, **{role: tmp_path / "file"})
    assert (live.readings, os.listdir(tmp_path)) == (10, ["file"])


def test_a_checkpoint_that_a_viewer_holds_open_neither_stops_the_loop_nor_loses_its_state(machine, tmp_path):
    def replace(source, target, usual=os.replace):
        if target == path and machine.times:
            raise PermissionError(13, "Access is denied")  # as on Windows
        usual(source, target)

    first, second, path = controller(), controller(), tmp_path / "state.json"
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.warns(UserWarning, match="another program has it open") as told,
    ):
        patch.setattr(os, "replace", replace)
        first.run(machine.measure, machine.apply, steps=20, checkpoint=path, checkpoint_every=10 * DT)
    assert len(told) == 1
    second.run(machine.measure, machine.apply, steps=5, checkpoint=path)
    assert_array_equal(second.theta, by_hand(25)[-1])
    assert os.listdir(tmp_path) == ["state.json"]


def test_a_log_reads_back_as_the_history(machine, tmp_path):
    log, machine.events = tmp_path / "log.csv", {4: lambda: None}
    history = controller(is_adaptive=True).run(
        lambda: (machine.measure(), [1.0]), machine.apply, steps=400, log=log
    )
    log.write_bytes(log.read_bytes() + b"4.01,400,2.")
    logged = read_log(log)
    assert logged.parameter_names == history.parameter_names
    assert_allclose(logged.t, history.t + DT)
    for name in ("J", "theta", "theta_hat", "margins", "missing"):
        assert_array_equal(logged[name], history[name])
    controller(is_adaptive=True).run(lambda: (1.0, [1.0]), machine.apply, steps=1, log=log)
    assert read_log(log).t[-1] == pytest.approx(401 * DT)
    log.write_text("t,J\n0,1\n")
    with pytest.raises(ValueError, match="no log of Controller.run"):
        read_log(log)


def test_a_readback_is_learnt_from_logged_and_taken_again_after_a_crash(machine, tmp_path):
    def run(controller, steps):
        measure, readback = (lambda: (paper_cost(rounded()), [1.0]), rounded)
        controller.run(measure, machine.apply, steps=steps, log=log, checkpoint=state, readback=readback)

    def rounded():
        return machine.applied[-1].round(2)

    live = controller(is_adaptive=True)
    log, state = tmp_path / "log.csv", tmp_path / "state.json"
    run(live, 0)
    at_the_start = state.read_bytes()
    run(live, 30)
    state.write_bytes(at_the_start)
    live.reset()
    run(live, 10)
    logged, reached = read_log(log), live.theta
    assert_array_equal(logged["readback"], logged["theta"].round(2))
    live.reset()
    for _ in range(40):
        live.step(paper_cost(live.theta.round(2)), [1.0], theta=live.theta.round(2))
    assert_array_equal(reached, live.theta)


def test_it_parks_at_the_end_if_asked(machine):
    live = controller()
    live.run(machine.measure, machine.apply, steps=2001, park=True)
    assert_allclose(machine.applied[-1], OPTIMUM, atol=1e-5)
    machine.assert_no_jump()


def test_an_adaptive_search_with_margins_parks_and_goes_on_from_its_log(machine, tmp_path):
    def measure():
        return machine.measure(), [3.5 - machine.applied[-1][1]]

    files = {"log": tmp_path / "log.csv", "checkpoint": tmp_path / "state.json"}
    first = controller(is_adaptive=True)
    first.run(measure, machine.apply, steps=10, **files)
    early = files["checkpoint"].read_bytes()
    first.run(measure, machine.apply, steps=20, **files)
    files["checkpoint"].write_bytes(early)  # as if it had died before the next save
    second, machine.events[300] = controller(is_adaptive=True), lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        second.run(measure, machine.apply, **files)
    assert [int(row["reading"]) for row in rows(files["log"])] == list(range(299))
    assert_array_equal(machine.applied[-1], second.estimate)
    assert_allclose(second.estimate, [2 + 0.5 / 3, 3.5], atol=0.01)
    machine.assert_no_jump()


PLANT = """
import sys
for line in sys.stdin:
    if line.strip() == "?":
        print((x - 1) ** 2 + 5 * (x + y) ** 2, flush=True)
    elif line.strip() == "done":
        print("done", flush=True)
    else:
        x, y = map(float, line.split())
        print(x, y, file=sys.stderr, flush=True)
"""


def seek(plant, folder):
    def measure():
        os.write(plant.stdin.fileno(), b"?\n")
        return float(plant.stdout.readline())

    Controller(diagrams.full_newton(None, theta0=[0, 0], max_rate=30, rate=20), 0.001).run(
        measure,
        lambda theta: os.write(plant.stdin.fileno(), b"%r %r\n" % tuple(theta.tolist())),
        log=folder / "log.csv",
        checkpoint=folder / "state.json",
        checkpoint_every=1000,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends POSIX signals")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_kill_and_a_resume_against_a_plant_in_another_process(tmp_path):
    log, pipe = tmp_path / "log.csv", subprocess.PIPE
    with (
        open(tmp_path / "seen.txt", "w") as seen,
        subprocess.Popen([sys.executable, "-c", PLANT], stdin=pipe, stdout=pipe, stderr=seen) as plant,
    ):
        for lines, stop in ((100, signal.SIGKILL), (700, signal.SIGTERM)):
            seeker = multiprocessing.get_context("fork").Process(
                target=seek, args=(plant, tmp_path), daemon=True
            )
            seeker.start()
            deadline = time.monotonic() + 120
            while seeker.is_alive() and time.monotonic() < deadline:
                if log.exists() and log.read_bytes().count(b"\n") > lines:
                    break
                time.sleep(0.01)
            os.kill(seeker.pid, stop)
            seeker.join()
            assert seeker.exitcode == (-stop if stop == signal.SIGKILL else 128 + stop)
            os.write(plant.stdin.fileno(), b"done\n")
            while plant.stdout.readline().strip() not in (b"done", b""):  # an answer that nobody read
                pass
    assert sorted(os.listdir(tmp_path)) == ["log.csv", "seen.txt", "state.json"]
    applied = np.loadtxt(tmp_path / "seen.txt")
    assert np.abs(np.diff(applied, axis=0)).max() <= 0.03 + 1e-15
    assert_allclose(applied[-1], [1, -1], atol=1e-3)
    plain = Controller(diagrams.full_newton(None, theta0=[0, 0], max_rate=30, rate=20), 0.001)
    for reading, row in enumerate(rows(log)):
        x, y = plain.theta.tolist()
        assert [float(row[key]) for key in ("reading", "theta[0]", "theta[1]")] == [reading, x, y]
        plain.step((x - 1) ** 2 + 5 * (x + y) ** 2)
