"""Parameters' names in results, plots, files and notebooks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import Result, SweepTable

NAMES = ("fan", "<b>$flow")
DAY = 86_400


def named(duration=10.0, flow=30.0):
    t = np.linspace(0, duration, 11)
    theta = np.column_stack([np.linspace(0.9, 0.5, 11), np.full(11, flow)])
    signals = {
        "J": t + 1,
        "theta": theta,
        "gamma": np.tile(np.diag([2.0, 4.0]), (11, 1, 1)),
        "plant.x": theta,
    }
    return Result(t, signals, engine="bdsim", parameter_names=NAMES, stop_reason="full")


def test_a_scheme_names_the_entries_of_its_result():
    seeker = diagrams.classic(lambda u: u @ u, theta0={"fan": 0.9, "flow": 30}, amplitude=0.1, gain=0.01)
    result = diagrams.simulate(seeker, 5)
    assert (result.parameter_names, result["fan"][0], result["flow"][0]) == (("fan", "flow"), 0.9, 30)
    assert_array_equal(result.averaged("flow"), result.averaged("theta")[:, 1])


def test_columns_go_by_name_only_for_signals_of_the_parameters(tmp_path):
    frame = named().to_dataframe()
    assert list(frame.columns[:4]) == ["J", "theta[fan]", "theta[<b>$flow]", "gamma[fan][fan]"]
    assert list(frame.columns[-2:]) == ["plant.x[0]", "plant.x[1]"]
    assert frame.loc[10.0, "theta[fan]"] == 0.5
    named().to_csv(tmp_path / "run.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "run.csv", index_col="t"), frame)


def test_names_and_the_stop_reason_are_saved(tmp_path):
    named().save(tmp_path / "run.npz")
    for path in (tmp_path / "run.npz", Path(__file__).parents[2] / "samples" / "result-v1-named.npz"):
        loaded = Result.load(path)
        assert (loaded.parameter_names, loaded.stop_reason, loaded["fan"][-1]) == (NAMES, "full", 0.5)


def test_an_optimum_goes_by_name():
    for optimum in ({NAMES[1]: 34, "fan": 3.5}, pd.Series({NAMES[1]: 34, "fan": 3.5})):
        assert diagrams.final_error(optimum)(named()) == pytest.approx(5)
        assert named().plot(signals="theta", optimum=optimum).axes[0].lines[-1].get_ydata()[0] == 3.5
    with pytest.raises(ValueError, match="'pump'.*not a parameter"):
        diagrams.final_error({"pump": 1})(named())


def test_unlike_parameters_get_their_own_axes_and_like_ones_a_legend(tmp_path):
    assert [axes.get_ylabel() for axes in named().plot(signals="theta", path=tmp_path / "p.png").axes] == [
        *NAMES
    ]
    (axes,) = named(flow=2).plot(signals="theta", path=tmp_path / "p.png").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [*NAMES]


@pytest.mark.parametrize(
    ("duration", "unit", "end"), [(3600, "s", 3600), (DAY, "hours", 24), (7 * DAY, "days", 7)]
)
def test_long_runs_are_in_hours_or_days(duration, unit, end):
    axes = named(duration).plot(optimum=[0, 0], rates=1e-5).axes[-1]
    assert axes.get_xlabel() == f"time ({unit})"
    assert_allclose(axes.get_xlim(), [0, end])


def test_a_notebook_shows_the_ends_of_a_result_and_the_rows_of_a_table_as_text():
    page = named()._repr_html_()
    assert all(text in page for text in ("theta[fan]", ">0.9<", ">0.5<", "stopped: full", "&lt;b&gt;$flow"))
    table = SweepTable([{"<k>": 1.5, "cost": 2.0, "reason": None}], ["<k>"], ["cost"])
    assert "&lt;k&gt;" in table._repr_html_()
    assert table.to_dataframe().to_dict("records") == table.rows


def test_the_ripple_of_a_random_probe_is_measured_about_the_estimate():
    t = np.arange(1000.0)
    theta = t[:, None] + 0.3 * np.random.default_rng(0).choice([-1, 1], (1000, 1))
    result = Result(t, {"theta": theta, "theta_hat": t[:, None]}, engine="bdsim")
    assert diagrams.ripple()(result) == pytest.approx(0.3)
    assert diagrams.final_error([998])(result) == pytest.approx(1)


def test_the_ripple_of_unknown_tones_is_estimated_with_a_warning():
    t = np.linspace(0, 1000, 20_001)
    with pytest.warns(UserWarning, match="unknown"):
        ripple = diagrams.ripple()(Result(t, {"theta": 1 + 0.3 * np.sin(7 * t)}, engine="bdsim"))
    assert ripple == pytest.approx(0.3, rel=0.01)
