"""`Controller.run`: its pace, its log, and how it stops and goes on."""

import csv
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from bdseek.diagrams import Controller
from bdseek.diagrams.realtime.live import pacing
from support import OPTIMUM, paper_cost

DT, SPEED = 0.01, 1.5


def controller(**options):
    scheme = diagrams.full_newton(None, theta0={"fan": 2.5, "flow, l/s": 3}, max_rate=SPEED, rate=1.0)
    return Controller(scheme, DT, **options)


def by_hand(steps):
    plain = controller()
    return np.array([plain.theta, *(plain.step(paper_cost(plain.theta)) for _ in range(steps))])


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
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: machine.now, sleep=machine.sleep))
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
    ],
)
def test_a_failure_leaves_the_machine_at_the_estimate_and_loses_nothing(machine, tmp_path, event, error):
    files = {"log": tmp_path / "log.csv", "checkpoint": tmp_path / "state.json"}
    first, machine.events[203] = controller(), event
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(error):
        first.run(machine.measure, machine.apply, **files)
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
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


def test_it_parks_at_the_end_if_asked(machine):
    live = controller()
    live.run(machine.measure, machine.apply, steps=2001, park=True)
    assert_allclose(machine.applied[-1], OPTIMUM, atol=1e-5)
    machine.assert_no_jump()


def test_an_adaptive_search_with_margins_parks_and_goes_on_from_its_log(machine, tmp_path):
    def seeker():
        return Controller(
            diagrams.adaptive_newton(None, theta0=[2.5, 3], max_rate=SPEED, dt=DT, margins=1), DT
        )

    def measure():
        return machine.measure(), [3.5 - machine.applied[-1][1]]

    files = {"log": tmp_path / "log.csv", "checkpoint": tmp_path / "state.json"}
    first = seeker()
    first.run(measure, machine.apply, steps=10, **files)
    early = files["checkpoint"].read_bytes()
    first.run(measure, machine.apply, steps=20, **files)
    files["checkpoint"].write_bytes(early)  # as if it had died before the next save
    second, machine.events[300] = seeker(), lambda: 1 / 0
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
SEEKER = """
import os
from bdseek import diagrams
scheme = diagrams.full_newton(None, theta0=[0, 0], max_rate=30, rate=20)
diagrams.Controller(scheme, 0.001).run(
    lambda: os.write(1, b"?\\n") and float(input()),
    lambda theta: os.write(1, b"%r %r\\n" % tuple(theta.tolist())),
    log="log.csv", checkpoint="state.json", checkpoint_every=1000,
)
"""


def test_a_kill_and_a_resume_against_a_plant_in_another_process(tmp_path):
    log, pipe = tmp_path / "log.csv", subprocess.PIPE
    with (
        open(tmp_path / "seen.txt", "w") as seen,
        subprocess.Popen([sys.executable, "-c", PLANT], stdin=pipe, stdout=pipe, stderr=seen) as plant,
    ):
        for lines, stop in ((100, signal.SIGKILL), (700, signal.SIGTERM)):
            ends = {"stdin": plant.stdout, "stdout": plant.stdin, "cwd": tmp_path}
            with subprocess.Popen([sys.executable, "-c", SEEKER], **ends) as seeker:
                deadline = time.monotonic() + 120
                while seeker.poll() is None and time.monotonic() < deadline:
                    if log.exists() and log.read_bytes().count(b"\n") > lines:
                        break
                    time.sleep(0.01)
                seeker.send_signal(stop)
            assert seeker.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
            os.write(plant.stdin.fileno(), b"done\n")
            while plant.stdout.readline().strip() not in (b"done", b""):  # an answer that nobody read
                pass
    applied = np.loadtxt(tmp_path / "seen.txt")
    assert np.abs(np.diff(applied, axis=0)).max() <= 0.03 + 1e-15
    assert_allclose(applied[-1], [1, -1], atol=1e-3)
    plain = Controller(diagrams.full_newton(None, theta0=[0, 0], max_rate=30, rate=20), 0.001)
    for reading, row in enumerate(rows(log)):
        x, y = plain.theta.tolist()
        assert [float(row[key]) for key in ("reading", "theta[0]", "theta[1]")] == [reading, x, y]
        plain.step((x - 1) ** 2 + 5 * (x + y) ** 2)
