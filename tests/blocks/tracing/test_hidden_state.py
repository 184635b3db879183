"""A memory, a counter or a random draw is found wherever it is kept, and holds only what the run put in."""

import array
import io
import itertools
import logging
import queue
import threading

import numpy as np
import pytest

from bdseek import diagrams

ENGINES = ["auto", "bdsim"]


def with_memory():
    class Meter:
        __slots__ = ("lowest",)

        def __init__(self):
            self.lowest = np.inf

        def read(self, u):
            self.lowest = np.minimum(self.lowest, u)
            return self.lowest

    class Shared:
        peak = 0.0

    def on_class(u):
        Shared.peak = max(Shared.peak, u)
        return Shared.peak

    def in_closure(u):
        nonlocal peak
        peak = max(peak, u)
        return peak

    def in_array(u):
        cell[0] = max(cell[0], u)
        return cell[0]

    peak, cell, seen = 0.0, np.zeros(1), set()
    return [Meter().read, on_class, in_closure, in_array, lambda u: seen.add(float(u)) or max(seen)]


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize("engine", ENGINES)
def test_memory_holds_only_what_the_run_put_in(engine):
    d = diagrams.Diagram()
    tare = d.FUNCTION(lambda u, memory: u - memory.setdefault("first", u), persistent=True, name="tare")
    peaks = [d.FUNCTION(function) for function in with_memory()]
    d.connect(d.CONSTANT(100.0), tare, *peaks)
    result = diagrams.simulate(d, 1, dt=0.5, engine=engine)
    assert list(result["tare"]) == [0] * 3
    assert [list(result[peak.name]) for peak in peaks] == [[100] * 3] * len(peaks)


def counters():
    """Functions that give 0 for 400 calls and then 1, with their count in places that are hard to see."""
    small, large, local = array.array("d", [0]), np.zeros(200_001), threading.local()
    pattern, mail, local.calls = itertools.cycle([0] * 400 + [1] * 4000), queue.SimpleQueue(), [0]

    def count(values, index):
        values[index] += 1
        return float(values[index] > 400)

    return [
        lambda: count(small, 0),
        lambda: count(large, 7),
        lambda: count(local.calls, 0),
        lambda: next(pattern),
        lambda: mail.put(None) or float(mail.qsize() > 400),
    ]


@pytest.mark.parametrize("which", range(5))
def test_a_counter_is_found_wherever_it_is_kept(which):
    d, counter = diagrams.Diagram(), counters()[which]
    d.connect(d.TIME(), d.FUNCTION(lambda t: 0 * t + counter(), name="f"))
    with pytest.warns(UserWarning, match="'f'.*hidden state"):
        assert list(diagrams.simulate(d, 1)["f"][[0, -1]]) == [0, 1]


def test_rare_draws_from_a_generator_without_a_seed_are_not_frozen():
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.FUNCTION(lambda t: t + (np.random.default_rng().random() < 1e-12), name="f"))
    with pytest.raises(ValueError, match="'f'.*random draws"):
        diagrams.simulate(d, 1, engine="compiled")


def test_a_logged_signal_is_logged_all_along_and_prints_no_error(capsys):
    text, logger = io.StringIO(), logging.Logger("rig")
    logger.addHandler(logging.StreamHandler(text))
    d = diagrams.Diagram()
    d.connect(d.TIME(), d.FUNCTION(lambda t: logger.info("t = %.1f", t) or t, name="f"))
    with pytest.warns(UserWarning, match="'f' cannot be traced"):
        diagrams.simulate(d, 1, dt=0.5)
    assert "t = 0.5" in text.getvalue()
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
def test_memory_in_a_pandas_series_holds_only_what_the_run_put_in():
    notes = pytest.importorskip("pandas").Series({"peak": 0.0})

    def peak(u):
        notes["peak"] = max(notes["peak"], u)
        return notes["peak"]

    d = diagrams.Diagram()
    d.connect(d.CONSTANT(100.0), d.FUNCTION(peak, name="f"))
    assert list(diagrams.simulate(d, 1, dt=0.5)["f"]) == [100] * 3
