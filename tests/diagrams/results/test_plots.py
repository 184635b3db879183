"""Plots of results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bdseek import diagrams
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
