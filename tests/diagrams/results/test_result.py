"""Signals, averages and files."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import Result
from support import paper_newton

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def result():
    return diagrams.simulate(paper_newton(), 2)


def test_an_unknown_signal_lists_the_known_ones(result):
    with pytest.raises(KeyError, match="Did you mean 'theta'.*riccati"):
        result["thetas"]


@pytest.mark.parametrize(("tones", "left"), [([20, 30], 1e-4), ([20, 20 * 2**0.5], 1e-3)])
def test_the_average_drops_ripple_and_keeps_the_trend(tones, left):
    t = np.linspace(0, 20, 2001)
    ripple = np.sin(tones[0] * t) + np.cos(tones[1] * t) + np.sin((tones[1] - tones[0]) * t)
    mean = Result(t, {"y": 1e6 + 2 * t + ripple}, engine="bdsim", tones=tones).averaged("y")
    assert_allclose(mean[200:-200], 1e6 + 2 * t[200:-200], atol=left, rtol=0)


def test_an_average_of_a_coarse_output_warns():
    with pytest.warns(UserWarning, match="too coarse"):
        diagrams.simulate(paper_newton(), 2, dt=0.5).averaged("theta")


def test_save_and_load(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = Result.load(tmp_path / "run")
    assert (loaded.keys(), loaded.engine, loaded.complete) == (result.keys(), result.engine, True)
    for name in result:
        assert_array_equal(loaded[name], result[name])
    assert_array_equal(loaded.averaged("gamma"), result.averaged("gamma"))
    assert all(array.dtype != object for array in np.load(tmp_path / "run", allow_pickle=False).values())


def test_a_version_1_file_opens():
    loaded = Result.load(SAMPLES / "result-v1.npz")
    assert loaded.t[-1] == 10
    assert_allclose(loaded["theta"][-1], [2.525487, 3.069496], atol=1e-5)
    assert_allclose(loaded["gamma"][-1, 0], [0.198550, -0.003611], atol=1e-5)
    assert (list(loaded.tones), loaded.engine, loaded.complete) == ([20, 30], "compiled", True)


def test_bad_files_are_refused(result, tmp_path):
    path = tmp_path / "run.npz"
    result.save(path)
    good = path.read_bytes()
    for data in (b"", b"t,J\n0,1\n", good[:-200], good[:9000] + b"changed!" + good[9008:]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            Result.load(path)
    np.savez(path, header=np.array({"format": "bdseek-result"}))
    with pytest.raises(ValueError, match="not written by Result.save"):
        Result.load(path)
    np.savez(path, header=json.dumps({"format": "bdseek-result", "version": 2}))
    with pytest.raises(ValueError, match="version 2.*upgrade"):
        Result.load(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "savez", lambda file, **arrays: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_csv_holds_every_digit(result, tmp_path):
    result.to_csv(tmp_path / "run.csv", ["J", "gamma"])
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == ["t", "J", "gamma[0][0]", "gamma[0][1]", "gamma[1][0]", "gamma[1][1]"]
    assert_array_equal(
        np.array(rows, float), np.column_stack([result.t, result["J"], result["gamma"].reshape(-1, 4)])
    )


def test_names_stay_text_in_files(tmp_path):
    names = ['=1+1,"x"', "../θ", "t", "file"]
    result = Result(np.zeros(1), {name: np.full(1, float(i)) for i, name in enumerate(names)}, engine="bdsim")
    result.save(tmp_path / "run.npz")
    assert [Result.load(tmp_path / "run.npz")[name][0] for name in names] == [0, 1, 2, 3]
    result.to_csv(tmp_path / "run.csv")
    assert next(csv.reader((tmp_path / "run.csv").read_text("utf-8").splitlines()))[1:3] == [
        "'" + names[0],
        "../θ",
    ]
