"""An output that moves to a file reads as one that stayed in memory."""

import os
import pickle

import pytest
from numpy.testing import assert_array_equal

from bdseek import diagrams
from bdseek.diagrams.engines.stepping import overflow
from support import paper_newton

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="outputs stay in memory here")


def make_all_outputs_large(monkeypatch):
    monkeypatch.setattr(overflow, "LEAST_BYTES", 1)
    monkeypatch.setattr(overflow, "_BYTES_AT_ONCE", 5000)


def assert_same(result, expected):
    assert result.keys() == expected.keys()
    for name in expected:
        assert_array_equal(result[name], expected[name], strict=True)


@pytest.mark.parametrize(("engine", "duration"), [("compiled", 30), ("bdsim", 0.2)])
def test_every_signal_reads_saves_and_pickles(monkeypatch, tmp_path, engine, duration):
    expected = diagrams.simulate(paper_newton(), duration, engine=engine)
    make_all_outputs_large(monkeypatch)
    result = diagrams.simulate(paper_newton(), duration, engine=engine)
    assert isinstance(result._signals, overflow.StoredSignals)
    result.save(tmp_path / "run.npz")
    for copy in (result, pickle.loads(pickle.dumps(result)), diagrams.Result.load(tmp_path / "run.npz")):
        assert_same(copy, expected)
    result["J"][3] = 7
    cost = result["J"]
    del result
    assert cost[3] == 7


def test_a_failed_run_keeps_its_rows(monkeypatch):
    def so_far():
        with pytest.raises(diagrams.SimulationError) as caught:
            diagrams.simulate(paper_newton(gamma0=50), 5)
        return caught.value.result

    expected = so_far()
    make_all_outputs_large(monkeypatch)
    assert_same(so_far(), expected)


def test_a_full_disk_leaves_the_output_in_memory(monkeypatch):
    def no_room(*arguments):
        raise OSError("No space left on device")

    expected = diagrams.simulate(paper_newton(), 1)
    make_all_outputs_large(monkeypatch)
    monkeypatch.setattr(os, "posix_fallocate", no_room)
    assert_same(diagrams.simulate(paper_newton(), 1), expected)
