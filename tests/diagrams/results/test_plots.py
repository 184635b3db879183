"""Plots of results."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from bdseek import diagrams
from bdseek.diagrams.results.table import SweepTable
from support import OPTIMUM, paper_gradient, paper_newton


@pytest.fixture(scope="module")
def newton():
    return diagrams.simulate(paper_newton(), 100)


def test_the_default_panels_show_averages_inside_a_band(newton):
    cost, theta, hessian = newton.plot().axes
    assert ["cost" in cost.get_ylabel(), "Hessian" in hessian.get_ylabel(), hessian.get_xlabel()] == [
        1,
        1,
        "time (s)",
    ]
    assert len(hessian.lines) == 3
    t, mean = theta.lines[0].get_data()
    assert_allclose(mean, np.interp(t, newton.t, newton.averaged("theta")[:, 0]))
    band = theta.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (newton["theta"][:, 0].min(), newton["theta"][:, 0].max())


def test_runs_are_overlaid_with_their_labels_as_typed(newton, tmp_path):
    labels = ["_$\\nonsense{", "<b>$x$"]
    figure = newton.plot(
        diagrams.simulate(paper_gradient(), 50), labels=labels, title="$", path=tmp_path / "p.svg"
    )
    assert [text.get_text() for text in figure.legends[0].get_texts()] == labels
    assert [len(panel.lines) for panel in figure.axes] == [2, 4, 3]
    assert (tmp_path / "p.svg").read_text().startswith("<?xml")


def test_the_predicted_decay_has_the_slowest_rate(newton):
    t, decay = newton.plot(optimum=OPTIMUM, rates=[0.01, 0.0056]).axes[-1].lines[-1].get_data()
    assert np.polyfit(t, np.log(decay), 1)[0] == pytest.approx(-0.0056)


def test_any_diagram_plots_its_blocks():
    diagram = diagrams.Diagram()
    diagram.STEP(name="$demand")
    assert [panel.get_ylabel() for panel in diagrams.simulate(diagram, 2).plot().axes] == ["$demand"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": ["cost"]}, "no signal named 'cost'"),
        ({"labels": ["a", "b"]}, "2 labels for 1"),
        ({"rates": 0.1}, "optimum="),
        ({"path": "plot.txt"}, ".png"),
    ],
)
def test_bad_requests(newton, options, message):
    with pytest.raises(ValueError, match=message):
        newton.plot(**options)


T = np.linspace(0, 100, 10_001)


def made_up(theta, tones=(), **signals):
    theta = np.column_stack([theta, theta + 1])
    return diagrams.Result(T[: len(theta)], {"theta": theta, **signals}, engine="compiled", tones=tones)


def test_a_column_wide_plot_has_legible_text_whole_fonts_and_curves_that_differ_in_grey(tmp_path):
    runs = {name: made_up(T * slope) for slope, name in enumerate("abc", 1)}
    figure = diagrams.plot(runs, width=3.5, path=tmp_path / "a.pdf")
    assert figure.get_figwidth() == 3.5
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) * 0.7 >= 6
    assert figure.get_tightbbox().width <= 3.5
    assert len({(line.get_linestyle(), line.get_marker()) for line in figure.axes[0].lines}) == 6
    figure.savefig(tmp_path / "b.pdf")
    assert all(b"/Type3" not in path.read_bytes() for path in tmp_path.iterdir())
    assert [line.get_linestyle() for line in runs["a"].plot().axes[0].lines] == ["-", "--"]


def test_plots_go_by_the_roles_and_not_by_names():
    run = made_up(T, J=T, gamma=T, hessian=T, power=-T, wind=T)
    run.roles = {"theta": "theta", "cost": "power", "conditions": {"wind": "wind"}}
    assert [axes.get_ylabel() for axes in run.plot().axes] == ["cost $J$", r"parameters $\theta$", "wind"]
    assert run.plot().axes[0].lines[0].get_ydata()[-1] == -100
    assert [axes.get_ylabel() for axes in run.plot(signals=["gamma", "J"]).axes] == ["gamma", "J"]


def test_the_users_own_axes():
    figure, (left, right) = plt.subplots(1, 2)
    assert made_up(T).plot(signals="theta", optimum=[0, 1], axes=right) is figure
    assert (len(left.lines), len(right.lines), len(figure.axes)) == (0, 4, 2)
    with pytest.raises(ValueError, match=r"2 axes for 1 panels \(theta\)"):
        made_up(T).plot(axes=[left, right])
    with pytest.raises(ValueError, match="leave out width="):
        made_up(T).plot(axes=left, width=3)


def test_all_the_runs_of_a_comparison_pass_through_the_same_filter():
    step = np.tanh(5 * (T - 50))
    fast, slow = (made_up(step + np.sin(tone * T), [tone]) for tone in (20, 3))
    wandering = made_up(step, theta_hat=np.zeros((len(T), 2)))
    lines = diagrams.plot([fast, slow, wandering], signals="theta").axes[0].lines[::2]
    t, inner = lines[0].get_xdata(), np.linspace(10, 90, 400)
    means = [np.interp(inner, *line.get_data()) for line in lines]
    assert_allclose(means[:2], [means[2]] * 2, atol=2e-3)
    assert np.abs(lines[0].get_ydata() - np.tanh(5 * (t - 50))).max() > 0.3
    assert_allclose(fast.plot(window=0).axes[0].lines[0].get_ydata(), fast["theta"][:, 0])


def test_repeats_plot_as_a_median_between_the_quartiles():
    repeats = [made_up(T * slope) for slope in (1, 2, 3, 4, 50)]
    (axes,) = diagrams.plot({"seeds": repeats}).axes
    assert_allclose(axes.lines[0].get_ydata(), 3 * axes.lines[0].get_xdata())
    edges = axes.collections[0].get_paths()[0].vertices
    assert set(edges[edges[:, 0] == 100, 1]) == {200, 400}
    with pytest.warns(UserWarning, match="1 of the 6 runs of 'seeds' end early"):
        diagrams.plot({"seeds": [*repeats, made_up(T[:50])]})


def test_a_sweep_over_seeds_plots_as_a_median_with_a_band():
    rows = [
        {"seed": seed, "gain": gain, "scheme": scheme, "error": gain * size * factor, "reason": None}
        for seed, size in enumerate([1, 2, 3, 4, np.nan])
        for gain in (1, 2)
        for scheme, factor in (("a", 1), ("b", 2))
    ]
    (axes,) = SweepTable(rows, ["seed", "gain", "scheme"], ["error"]).plot(by="scheme").axes
    assert axes.get_xlabel() == "gain"
    assert [list(line.get_ydata()) for line in axes.lines[:2]] == [[3, 6], [6, 12]]
    assert {tuple(corner) for corner in axes.collections[0].get_paths()[0].vertices} == {
        (1, 2),
        (1, 4),
        (2, 4),
        (2, 8),
    }
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["a", "b"]
    dots, median, _ = SweepTable(rows[:16:4], ["seed", "gain", "scheme"], ["error"]).plot().axes[0].lines
    assert (list(dots.get_ydata()), set(median.get_ydata())) == ([1, 2, 3, 4], {2.5})
