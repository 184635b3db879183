"""Logs as loggers, historians, oscilloscopes, Excel and MATLAB export them. None may be misread in silence."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from bdseek import blocks, diagrams
from bdseek.blocks import testing

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(text, time="Time", columns="P", **options):
        (tmp_path / "log.csv").write_bytes(text.encode())
        return blocks.Recorded.from_file(tmp_path / "log.csv", time, columns, **options)

    return read


def log(times, header="Time"):
    return f"{header},P\n" + "".join(f"{t},{i}\n" for i, t in enumerate(times))


def assert_replays(block, times, values):
    """Checks at the times and half-way between them."""
    times, values = np.array(times, float), np.array(values, float)
    times, values = (np.concatenate([x, (x[1:] + x[:-1]) / 2]) for x in (times, values))
    assert_allclose([block.compute(t) for t in times], values, atol=1e-9)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("Time (ms),P", 1e-3),
        ("Time [min],P", 60),
        ("Time (µs),P (kW)", 1e-6),
        ("Time [ms] since start,P", 1e-3),
        ("time_h,P", 3600),
        ("ElapsedMs,P", 1e-3),
        ("Time / d,P", 86400),
        ("Minutes,P", 60),
        ("Time,P\n(ms),(V)\n", 1e-3),
        ("Time,P\nmin,1", 60),
        ("Horizontal Units,ms\nTime,10:15:00\nTime,P", 1e-3),
    ],
)
def test_the_unit_that_a_file_states_is_used(read, header, seconds):
    name = next(line for line in header.splitlines() if ",P" in line).split(",")[0]
    text = f"{header}\n0,1\n2,5\n"
    assert_replays(read(text, name.split(" (")[0], None), [0, 2 * seconds], [1, 5])
    assert_replays(read(text, name, unit="s"), [0, 2], [1, 5])


AUTUMN = [f"2024-10-27 {t}" for t in ["01:50", "02:10", "02:50", "02:05", "02:20", "02:45", "03:05"]]
HOURLY = [f"2024-11-03 0{hour}:00" for hour in (0, 1, 1, 2, 3)]
SPRING = [f"2024-03-31 {t}" for t in ["01:15", "01:30", "01:45", "03:00"]]
TYPICAL = ["1991-01-31 22:00", "1991-01-31 23:00", "1985-02-01 00:00", "1985-02-01 01:00"]
RESTARTED = [0.1, 1.1, 2.1, 0.2, 1.2, 2.2]
BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("times", "doubt", "remedy", "seconds"),
    [
        (AUTUMN, "line 5.*timezone=", BERLIN, 60 * np.array([0, 20, 60, 75, 90, 115, 135])),
        (HOURLY, "line 4.*timezone=", {"timezone": "America/New_York"}, 3600 * np.arange(5)),
        (SPRING, "line 5.*timezone=", BERLIN, 900 * np.arange(4)),
        (TYPICAL, "line 4.*typical year.*order='file'", {"order": "file"}, 3600 * np.arange(4)),
        (RESTARTED, "line 5.*order='file'", {"order": "file"}, 0.1 + np.arange(6)),
        ([0, 1, 2, 3, 0, 1], "line 6.*order='file'", {"order": "file"}, np.arange(6)),
        ([*range(50), 0.3], "line 52.*order='file'", {"order": "file"}, np.arange(51)),
        ([k % 3 + k / 100 for k in range(12)], "line 5", {"order": "file"}, 1.01 * np.arange(12)),
        ([2024013123, 2024013124, 2024020101], "'%Y%m%d%H'", {"time_format": "%Y%m%d%H"}, [0, 3600, 7200]),
        ([20240229, 20240301], "line 2.*'%Y%m%d'", {"time_format": "%Y%m%d"}, [0, 86400]),
        ([930, 940, 950, 1000, 1010, 1020], "'%H%M'", {"time_format": "%H%M"}, 600 * np.arange(6)),
        (["24/01/10 23:55", "24/01/11 00:00"], "year may", {"time_format": "%y/%m/%d %H:%M"}, [0, 300]),
        (["08:00", "08:00", "08:00", "08:01"], "line 3.*step=", {"step": 20}, [0, 20, 40, 60]),
        (["", "", ""], "'Time', is empty; pass step=", {"step": 1e-3}, [0, 1e-3, 2e-3]),
    ],
)
def test_doubtful_times_name_the_line_and_the_argument_that_settles_them(read, times, doubt, remedy, seconds):
    with pytest.raises((ValueError, UserWarning), match=f"log.csv.*{doubt}"):
        read(log(times))
    assert_replays(read(log(times), **remedy), seconds, range(len(times)))


@pytest.mark.parametrize(
    ("times", "header", "options", "seconds"),
    [
        (["00:10", "00:00", "23:50", "23:40"], "Time", {}, [1800, 1200, 600, 0]),
        (["23:59", "00:01"], "Time", {}, [0, 120]),
        (AUTUMN[::-1], "Time", BERLIN, 60 * np.array([135, 115, 90, 75, 60, 20, 0])),
        (["31/12/99 23:00", "01/01/00 00:00"], "Time", {}, [0, 3600]),
        (["24/01/10", "24/01/11"], "Time (yy/mm/dd)", {}, [0, 86400]),
        (["59:59.5", "60:01.0"], "Time (mm:ss)", {}, [0, 1.5]),
        ([20240131235959, 20240201000001], "Time", {}, [0, 2]),
        ([1700000000000, 1700000000250], "Time (ms)", {}, [0, 0.25]),
        ([3, 4, 5, 0, 1, 2], "Time", {}, [3, 4, 5, 0, 1, 2]),
        (RESTARTED, "Time", {"order": "sort"}, RESTARTED),
    ],
)
def test_times_that_are_in_no_doubt(read, times, header, options, seconds):
    rows = np.argsort(seconds)
    assert_replays(read(log(times, header), **options), np.array(seconds)[rows], rows)


@pytest.mark.parametrize("rows", [12, 300])
def test_a_shuffled_log_is_sorted_without_a_word(read, rows):
    random = np.random.default_rng(0)
    for _ in range(10):
        times = random.permutation(np.cumsum(random.uniform(0.5, 1.5, rows)))
        assert_replays(read(log(times)), np.sort(times), np.argsort(times))


def test_arrays_that_go_back_warn_and_their_block_is_rebuilt_without_a_word():
    with pytest.warns(UserWarning, match=r"turn back by 1.9 s at t\[3\].*order='file'"):
        blocks.Recorded(RESTARTED, range(6))
    with pytest.warns(UserWarning, match="saw-tooth"):
        block = blocks.Recorded([0, 0, 1, 1, 2, 2], [1, 300, 2, 310, 3, 320])
    diagram = diagrams.Diagram()
    diagram.add("log", block)
    diagrams.tune(diagram, "log", method="hold")
    with pytest.warns(UserWarning, match="digits of a date"):
        blocks.Recorded([2025070100, 2025070101], [1, 2])
    assert_replays(blocks.Recorded(TYPICAL, range(4), order="file"), 3600 * np.arange(4), range(4))


@pytest.mark.parametrize(
    ("rows", "tag", "times"),
    [
        ("08:00,fan,0.5 08:00,kW,300 08:01,fan,0.6 08:01,kW,310", "kW", [0, 60]),
        ("0,fan,0.5 60,fan,0.6 30,kW,300 90,kW,310", "kW", [30, 90]),
        ("08:00,fan,0.5 08:01,kW,300 08:02,fan,0.6 08:03,kW,310", "kW", [60, 180]),
        ("1700000000,fan,0.5 1700000001,kW,300 1700000002,fan,0.6 1700000003,kW,310", "kW", [1, 3]),
        ("0,1,0.5 0,2,300 60,1,0.6 60,2,310", 2, [0, 60]),
    ],
)
def test_one_series_is_picked_by_its_tag_and_keeps_its_place_in_time(read, rows, tag, times):
    text = "Time,Source,P\n" + rows.replace(" ", "\n") + "\n"
    with pytest.raises((ValueError, UserWarning), match="column 'Source' tells 2 series apart.*where="):
        read(text)
    assert_replays(read(text, columns=None, where={"Source": tag}), times, [300, 310])
    with pytest.raises(ValueError, match="no tag 'pump'; choose from '"):
        read(text, where={"Source": "pump"})


def test_a_mode_that_changes_in_steps_is_no_tag(read):
    block = read("Time,Mode,P\n0,on,5\n1,on,5\n1,off,0\n2,off,0\n2,on,5\n3,on,5\n")
    assert [block.compute(t) for t in (0.5, 1.5, 2.5)] == [5, 0, 5]


@pytest.mark.parametrize("mark", ["-7999", "-999.25", "9999.0", "9.9E+37", "32767", "I/O Timeout"])
def test_a_mark_for_a_missing_value(read, mark):
    text = f"Time,P\n0,18\n1,{mark}\n2,20\n3,19\n"
    with pytest.raises((ValueError, UserWarning), match="on line 3, in column 'P'.*missing="):
        read(text)
    assert_replays(read(text, missing=[mark if "/" in mark else float(mark)]), [0, 2, 3], [18, 20, 19])


def test_a_mark_among_its_like_is_data(read):
    assert_replays(read("Time,P\n0,990\n1,999\n2,992\n"), [0, 1, 2], [990, 999, 992])
    assert_replays(read("Time,P\n0,0\n1,65535\n", missing=[]), [0, 1], [0, 65535])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Time,A,B\n0,Bad,1\n1,Bad,2\n2,5,3\n", "column 'A' is left out"),
        ("Time,P\n0,301.5\n1,302.5\n2,30", "'30' on line 4.*cut off"),
        ("Time,id,P\n0,1,5\n1,2,300\n2,1,6\n3,2,310\n", "column 'id' tells 2 series apart"),
        ("Time (m),P\n0,1\n1,2\n", "unit 'm'.*unit="),
    ],
)
def test_other_doubts(read, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(text, columns=None)


@pytest.mark.parametrize(
    "text", ["Scope 1\nP\n0,5\n\n2,5\n", "P;Q\nV;A\n0,5;1\n;\n2,5;1\n", "P\r\r\n.5\r\r\n1.5\r\r\n2.5"]
)
def test_a_step_stands_for_the_times_and_an_empty_row_keeps_its_place(read, text):
    assert_replays(read(text, "t", step=0.1), [0, 0.2], [0.5, 2.5])
    with pytest.raises(ValueError, match="no column 't'.*step="):
        read(text, "t")


def test_a_long_log_is_read_across_its_batches(read):
    k = np.arange(5000)
    text = "Time;Tag;P\n" + "".join(f"{i // 2};{'ab'[i % 2]};{i},5\n" for i in k) + "Total;;1\n"
    assert_replays(read(text, where={"Tag": "b"}), k[:2500], k[1::2] + 0.5)


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1.0, -9999, 3], -9999),
        [1, np.ma.masked, 3],
        [1, pd.NA, 3],
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": pd.array([1, None, 3], dtype="Float64"), "b": [1, 2, 3]}),
    ],
)
def test_masked_values_and_those_that_pandas_lacks_are_missing(values):
    assert_allclose(blocks.Recorded([0, 1, 2], values).compute(1.0), 2)
    with pytest.raises(ValueError, match="missing|NaN"):
        blocks.LookupTable([0, 1, 2], values)


def test_a_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 1, 31, 23, 59)
    book.active.append(["Notes on the test"])
    for title, gain in ("Monday", 1), ("Tuesday", 2):
        page = book.create_sheet(title)
        for row in [["Chiller 2"], [], ["Time", "fan", "P"], [None, "%", "kW"]]:
            page.append(row)
        for k, value in enumerate([1.125, "#N/A", "3.125", 4.125]):
            page.append([start + datetime.timedelta(minutes=k), k, value if gain == 1 else 2 * k])
        page.append(["Total", None, "=SUM(C5:C8)"])
    book.save(path := tmp_path / "log.xlsx")
    assert_replays(blocks.Recorded.from_file(path, "Time", "P", sheet="Monday"), [0, 180], [1.125, 4.125])
    table = blocks.LookupTable.from_file(path, "fan", "P", sheet="Tuesday")
    assert testing.evaluate(table, [1.5]) == pytest.approx(3)
    with pytest.raises(ValueError, match="'Monday', 'Tuesday' all fit; choose one with sheet="):
        blocks.Recorded.from_file(path, "Time", "P")


T, Y = np.array([0, 0.5, 2]), np.array([[1.0, 4], [2, 5], [3, 7]])


@pytest.mark.parametrize(
    ("variables", "time", "columns", "version"),
    [
        ({"t": T, "y": Y, "gain": 2.0, "note": "a test"}, "t", None, "5"),
        ({"out": {"time": T[:, None], "signals": {"values": Y}}}, "out.time", "out.signals.values", "5"),
        ({"ans": np.vstack([T, Y.T])[:, [0, 1, 2, 2]]}, "ans[0]", ["ans[1]", "ans[2]"], "4"),
    ],
)
def test_a_matlab_file(tmp_path, variables, time, columns, version):
    savemat(path := tmp_path / "log.mat", variables, format=version)
    assert_replays(blocks.Recorded.from_file(path, time, columns), T, Y)
    with pytest.raises(ValueError, match="no array 'speed'. Its arrays are '.*timeseries"):
        blocks.Recorded.from_file(path, time, "speed")
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match="damaged"):
        blocks.Recorded.from_file(path, time, columns)


def test_a_matlab_file_of_version_7_3(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "log.mat", "w", userblock_size=512) as file:
        file["out/time"], file["out/y"] = T[None], Y.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_replays(blocks.Recorded.from_file(path, "out.time", "out.y"), T, Y)
