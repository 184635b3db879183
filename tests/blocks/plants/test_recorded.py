"""Logs, and the CSV files that they come in."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bdseek import blocks, diagrams
from bdseek.blocks import testing

PLAIN = "time,power °C,flow\n0,1200.5,0.25\n1.5,-3.75,0.5\n4,2100,1.125\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
ROWS = [[1200.5, 0.25], [-3.75, 0.5], [2100, 1.125]]


def replay(block, times):
    return np.array([testing.evaluate(block, t=t) for t in times])


@pytest.fixture
def read(tmp_path):
    def read(content, time="time", columns=("power °C", "flow"), **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return blocks.Recorded.from_csv(tmp_path / "log.csv", time=time, columns=columns, **options)

    return read


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(("method", "area"), [("linear", 1 + 2 * 3 + 3), ("hold", 0 + 2 * 5 + 3)])
def test_a_log_with_a_step_and_a_hole_integrates_exactly(engine, method, area):
    diagram = diagrams.Diagram()
    diagram.add("log", blocks.Recorded([0, 1, 1, 2, 3], [0, 2, 5, np.nan, 1], method=method))
    diagram.connect("log", diagram.INTEGRATOR(0, name="area"))
    assert diagrams.simulate(diagram, 6, engine=engine)["area"][-1] == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        [120, 0, 60],
        1.7e9 + np.array([120, 0, 60]),
        np.array(["2024-01-01T00:01", "2023-12-31T23:59", "2024-01-01T00:00"], "datetime64[s]"),
        pd.to_datetime(["2024-03-31 03:01", "2024-03-31 01:59", "2024-03-31 03:00"]).tz_localize("CET"),
        pd.to_timedelta([2, 0, 1], unit="min"),
        [datetime.datetime(2024, 1, 1, 0, minute) for minute in (2, 0, 1)],
        [datetime.timedelta(minutes=minute) for minute in (2, 0, 1)],
        ["2024-01-01T12:02:00Z", "2024-01-01T13:00:00+01:00", "2024-01-01T07:01:00-0500"],
        ["1/31/2024 12:01 PM", "1/31/2024 11:59 AM", "1/31/2024 12:00 PM"],
    ],
)
def test_times_come_in_any_form_and_order(times):
    assert_allclose(replay(blocks.Recorded(times, [7, 1, 3]), [0, 30, 60, 90, 500]), [1, 2, 3, 5, 7])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        GERMAN.encode("cp1252"),
        GERMAN.encode("cp850"),
        GERMAN.replace("1200,5", "1.200,5").replace("-", "−"),
        "sep=;\nChiller 2, time and flow\n;;\n" + GERMAN.replace("\n0;", "\ns;°C;m3/h\n\n0;") + "Total;1;2\n",
        PLAIN.replace("1200.5", '"1,200.5"').replace("\n", ",\r"),
        "# " + PLAIN.replace(",", ", ").upper() + "# end\n",
        "\n".join(PLAIN.splitlines()[i] for i in (0, 3, 1, 0, 2, 1)),
        PLAIN + "5,13",
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert_allclose(replay(read(content), [0, 1.5, 4, 9]), [*ROWS, ROWS[-1]])


def test_a_code_page_is_found_by_the_names(read):
    log = read("время;расход\n0;1,5\n1;2\n".encode("cp1251"), "время", "расход")
    assert replay(log, [0.5]) == 1.75


def test_by_default_all_columns_of_numbers_are_read(read):
    assert_allclose(replay(read("a,t,mode,b\n1,0,on,2\n3,2,off,\n5,4,on,6\n", "t", None), [2]), [[3, 4]])


@pytest.mark.parametrize(
    ("first", "second", "options", "gap"),
    [
        ("31.01.2024 23:00:00,5", "01.02.2024 00:00:00", {}, 3599.5),
        ("01/02/2024 08:00", "01/02/2024 09:00", {}, 3600),
        ("01/02/2024", "02/02/2024", {"dayfirst": True}, 86400),
        ("01/02/2024", "02/02/2024", {"dayfirst": False}, 31 * 86400),
        ("28 Feb 2024", "1 Mar 2024", {}, 2 * 86400),
        ("45321.5", "45322", {"unit": "d"}, 43200),
        ("1700000000000", "1700000000500", {"unit": "ms"}, 0.5),
        ("36000", "36010", {"unit": "s", "origin": "first"}, 10),
    ],
)
def test_timestamps_in_a_file(read, first, second, options, gap):
    log = read(f"time;y\n{first};0\n{second};1\n", columns="y", **options)
    assert_allclose(replay(log, [0, gap / 2, gap]), [0, 0.5, 1])


def test_a_date_and_a_time_in_two_columns_and_a_clock_that_passes_midnight(read):
    content = "d,c,y\n2024-01-01,23:58,0\n2024-01-01,23:59,1\n2024-01-02,00:00,2\n2024-01-02,00:01,3\n"
    for time in (["d", "c"], "c"):
        assert_allclose(replay(read(content, time, "y"), [0, 150]), [0, 2.5])


def test_a_results_csv_replays(tmp_path):
    t = np.linspace(0, 1, 5)
    diagrams.Result(t, {"-x": t**2}, engine="bdsim").to_csv(tmp_path / "run.csv")
    assert_allclose(replay(blocks.Recorded.from_csv(tmp_path / "run.csv", columns="-x"), t), t**2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,z\n0,1\n", "no column 'y'.*'time', 'z'"),
        ("0,1\n1,2\n", "no header"),
        ("time,y\n", "no rows"),
        ("time,y,y\n0,1,2\n", "2 columns are named 'y'"),
        ("time,y\n0,1\n1,high\n2,3\n", "'high' on line 3, in column 'y'"),
        ("time,y\n0,1,5\n1,2,5\n", "line 2 has 3 cells.*decimal commas"),
        ("time\ty\n0\t1,234\n1\t1,250\n", "'1,234' on line 2.*ambiguous.*decimal="),
        ("time;y\n0;987\n1;1.250\n", "'1.250' on line 3.*ambiguous"),
        ("time,y\n01/02/2024,1\n02/02/2024,2\n", "ambiguous.*dayfirst="),
        ("time,y\n2024-01-01,1\n2024-02-30,2\n", "'2024-02-30' on line 3 is not a time"),
        ("time,y\n2024-01-01 10:00,1\n2024-01-01 11:00Z,2\n", "time zone"),
        ("time,y\n0,1\n1,2\n0,3\n", "ambiguous.*t = 0 s comes twice"),
        ("time,y\nn/a,1\n1,2\n2,3\n", "line 2 has values but no time"),
        ("time,y\n45321.5,1\n45322,2\n", "ambiguous.*unit='d'"),
        ("time,y\n1700000000000,1\n1700000000500,2\n", "unit='ms'"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_or_ambiguous_file_gets_its_cause(read, content, message):
    with pytest.raises(ValueError, match=f"log.csv.*{message}"):
        read(content, columns="y")


def test_a_log_that_starts_late_says_so():
    with pytest.warns(UserWarning, match="starts only at t = 5000.*origin='first'"):
        blocks.Recorded(5000 + np.arange(100), np.arange(100))


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1], [1, 2, 3], "2 times for 3 rows"),
        ([0, 1], ["a", "b"], "not a log"),
        ([0, np.nan], [1, 2], "NaN"),
    ],
)
def test_bad_arguments(times, values, message):
    with pytest.raises(ValueError, match=message):
        blocks.Recorded(times, values)
