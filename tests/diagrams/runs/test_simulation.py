"""What `simulate` promises on either engine."""

import io
import itertools
import math
import os
import signal
import subprocess
import sys
import threading

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import blocks, diagrams
from bdseek.diagrams.engines.stepping.recording import Recording
from support import GAMMA0, SETTINGS, gradient_by_hand, paper_cost, paper_gradient, paper_newton, solve

both_engines = pytest.mark.parametrize("engine", ["compiled", "bdsim"])


@both_engines
def test_it_is_quiet_and_repeatable(engine, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script", "--quiet", "-g", "--dt", "5"])
    figure, diagram = plt.figure(), paper_newton()
    first, second = (diagrams.simulate(diagram, 1, engine=engine) for _ in range(2))
    assert first.engine == engine
    assert_array_equal(first["gamma"], second["gamma"])
    assert sys.argv == ["script", "--quiet", "-g", "--dt", "5"]
    assert plt.fignum_exists(figure.number)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@both_engines
def test_dt_only_spaces_the_output(engine):
    fine, coarse = (diagrams.simulate(paper_newton(), 2.05, dt=dt, engine=engine) for dt in (0.01, 0.5))
    assert_allclose(coarse.t, [0, 0.5, 1, 1.5, 2, 2.05])
    assert fine.t[-1] == coarse.t[-1] == 2.05
    assert_allclose(coarse["gamma"], fine["gamma"][[0, 50, 100, 150, 200, 205]], rtol=1e-12)


def test_the_default_spacing_shows_the_ripple():
    assert np.diff(diagrams.simulate(paper_gradient(), 100).t).max() <= 2 * np.pi / 30 / 16


def test_only_the_signals_asked_for_are_kept():
    assert diagrams.simulate(paper_newton(), 1, signals=["theta", "J"]).keys() == ["theta", "J"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "duration.*positive"),
        ({"duration": np.inf}, "duration.*finite"),
        ({"dt": -1}, "dt.*positive"),
        ({"engine": "fast"}, "'auto', 'bdsim' or 'compiled'"),
        ({"tolerance": 1}, "tolerance"),
        ({"signals": ["thta"]}, "Did you mean 'theta'"),
        ({"duration": 1e9}, "too large for memory.*pass dt="),
        ({"dt": 1e-300}, "too large for memory"),
        ({"diagram": blocks.Washout(1)}, "not a block diagram"),
        ({"diagram": diagrams.Diagram()}, "no block"),
        ({"diagram": diagrams.gradient(None, **SETTINGS)}, "plant=None"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diagrams.simulate(**{"diagram": paper_gradient(), "duration": 1, **options})


def raises_past_the_edge(theta):
    if theta[1] > 3.2:
        raise KeyError("sensor out of range")
    return paper_cost(theta)


@pytest.mark.filterwarnings("ignore:block 'plant' cannot be traced")
@pytest.mark.parametrize("engine", ["auto", "bdsim"])
@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (raises_past_the_edge, "KeyError: 'sensor out of range'"),
        (lambda theta: paper_cost(theta) + 0 * np.sqrt(3.2 - theta[1]), "NaN"),
        (lambda theta: paper_cost(theta) if theta[1] < 3.2 else math.nan, "NaN"),
    ],
)
def test_a_failing_map_is_named_with_the_time_and_the_run_so_far(cost, cause, engine):
    times = np.linspace(0, 5, 5001)
    expected = gradient_by_hand(paper_cost, times, **SETTINGS)
    with pytest.raises(diagrams.SimulationError, match=f"'plant' failed at t = .*{cause}") as caught:
        diagrams.simulate(paper_gradient(cost), 600, engine=engine)
    error = caught.value
    assert error.block == "plant"
    assert error.time == pytest.approx(times[np.argmax(expected[:, 1] > 3.2)], abs=1e-2)
    assert not error.result.complete
    assert error.result.t[-1] == pytest.approx(error.time, abs=0.02)
    assert_allclose(error.result["theta"][100], expected[1000], atol=1e-5)


@pytest.mark.filterwarnings("ignore:block 'plant' cannot be traced")
@pytest.mark.parametrize("engine", ["auto", "bdsim"])
def test_a_map_that_fails_only_once_is_not_retried_in_silence(engine):
    calls = itertools.count()
    with pytest.raises(diagrams.SimulationError, match="'plant'.*ZeroDivisionError") as caught:
        diagrams.simulate(
            paper_gradient(lambda theta: paper_cost(theta) + 0 / (next(calls) - 500)), 9, engine=engine
        )
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@both_engines
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("washout", [None, 1.0])
def test_the_printed_gamma0_escapes(engine, washout):
    with pytest.raises(diagrams.SimulationError, match="'riccati'.*escapes in finite time") as caught:
        diagrams.simulate(paper_newton(gamma0=np.linalg.inv(GAMMA0), washout=washout), 600, engine=engine)
    assert 0 < caught.value.time < 1
    assert np.abs(caught.value.result["gamma"][-1]).max() > 2 * np.linalg.inv(GAMMA0).max()


@both_engines
@pytest.mark.parametrize(("power", "time"), [(2, 1.0), (1, 709.0)])
def test_a_runaway_state_is_named(engine, power, time):
    diagram = diagrams.Diagram()
    diagram.INTEGRATOR(1.0, name="x")
    diagram.POW(power, name="law")
    diagram.chain("x", "law", "x")
    with pytest.raises(diagrams.SimulationError, match="'x'.*diverges") as caught:
        diagrams.simulate(diagram, 1000, engine=engine)
    assert caught.value.time == pytest.approx(time, rel=0.05)


@both_engines
def test_a_chattering_switch_slides_with_a_warning_and_then_lets_go(engine):
    diagram = diagrams.Diagram()
    diagram.INTEGRATOR(1.0, name="x")
    diagram.SIGN(name="relay")
    diagram.STEP(1.05, on=3.0, name="push")
    diagram.SUM("-+", name="sum")
    diagram.chain("x", "relay", "sum.0", "x")
    diagram.connect("push", "sum.1")
    with pytest.warns(UserWarning, match="'x'.*chatters.*t = 1 s") as caught:
        result = diagrams.simulate(diagram, 3, engine=engine)
    assert len(caught) == 1
    assert_allclose(result["x"], np.interp(result.t, [0, 1, 1.05, 3], [1, 0, 0, 3.9]), atol=2e-4)


@both_engines
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_slow_runaway_that_winds_up_the_phase_does_not_crawl_for_ever(engine):
    diagram = diagrams.insert(paper_gradient(), "plant", Lag(-0.2))
    with pytest.raises(diagrams.SimulationError, match="'lag'.*diverges"):
        diagrams.simulate(diagram, 600, engine=engine)


@both_engines
def test_ctrl_c_keeps_what_was_computed(engine, monkeypatch):
    accept = Recording.accept

    def interrupt_midway(recording, count, t):
        accept(recording, count, t)
        if t > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Recording, "accept", interrupt_midway)
    with pytest.warns(UserWarning, match="interrupted at t ="):
        result = diagrams.simulate(paper_gradient(), 600, engine=engine)
    assert not result.complete
    assert 1 <= result.t[-1] < 600
    assert_allclose(
        result["theta"][:101], gradient_by_hand(paper_cost, result.t[:101], **SETTINGS), atol=1e-5
    )


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_a_real_interrupt_gets_through_the_compiled_engine():
    script = """
import os, signal
from bdseek import diagrams
from bdseek.diagrams.engines.stepping.recording import Recording
signal.signal(signal.SIGINT, signal.default_int_handler)
accept = Recording.accept
def announce(recording, count, t):
    accept(recording, count, t)
    if t > 100:
        Recording.accept = accept
        print(flush=True)
loop = diagrams.gradient(lambda x: x @ x, theta0=[1, 1], omega=[20, 30], alpha=0.1, mu=0.2)
for os.environ["CC"] in ("", "cc"):
    Recording.accept = announce
    print(diagrams.simulate(loop, 1e8, dt=100).t[-1], flush=True)
"""
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        guard = threading.Timer(120, process.kill)
        guard.start()
        for _ in ("without a compiler", "with one"):
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert 100 <= float(process.stdout.readline()) < 1e8
        guard.cancel()


@both_engines
def test_a_terminal_gets_a_progress_bar(engine, monkeypatch):
    from bdseek.diagrams.engines.stepping import recording

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    bar = recording.tqdm
    monkeypatch.setattr(recording, "tqdm", lambda **options: bar(**{**options, "delay": 0, "mininterval": 0}))
    monkeypatch.setattr(sys, "stderr", Terminal())
    diagrams.simulate(paper_gradient(), 1, engine=engine)
    assert "simulating: 100%" in sys.stderr.getvalue()


class Lag(blocks.Dynamic):
    def __init__(self, time_constant):
        self.time_constant = time_constant
        super().__init__(2.125)

    def derivative(self, t, x, cost):
        return (cost - x) / self.time_constant


@pytest.mark.parametrize(
    ("engine", "time_constant", "duration"),
    [("compiled", 1e-4, 10), ("compiled", 1e-9, 10), ("bdsim", 1e-4, 3)],
)
def test_a_stiff_plant(engine, time_constant, duration):
    result = diagrams.simulate(
        diagrams.insert(paper_gradient(), "plant", Lag(time_constant)), duration, engine=engine
    )
    omega = np.array([20, 30])

    def rate(t, x):
        return [
            *np.sqrt(0.1 * omega) * np.sin(omega * t + 0.2 * x[2]),
            (paper_cost(x[:2]) - x[2]) / time_constant,
        ]

    assert_allclose(result["theta"], solve(rate, [2.5, 3, 2.125], result.t, "LSODA")[:, :2], atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@both_engines
@pytest.mark.parametrize("mu", [20, 200])
def test_deep_phase_modulation(engine, mu):
    result = diagrams.simulate(paper_gradient(mu=mu), 5, engine=engine)
    assert_allclose(
        result["theta"], gradient_by_hand(paper_cost, result.t, **{**SETTINGS, "mu": mu}), atol=1e-4
    )


@both_engines
def test_accuracy_does_not_depend_on_units_or_offsets(engine):
    scale, shift = np.array([1e-6, 1.0]), np.array([0, 1e4])
    diagram = paper_gradient(
        lambda theta: paper_cost((theta - shift) / scale),
        theta0=scale * SETTINGS["theta0"] + shift,
        alpha=0.1 * scale**2,
    )
    result = diagrams.simulate(diagram, 10, engine=engine)
    assert_allclose(
        (result["theta"] - shift) / scale, gradient_by_hand(paper_cost, result.t, **SETTINGS), atol=1e-5
    )
