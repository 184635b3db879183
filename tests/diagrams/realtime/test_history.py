"""What a controller shows of itself: its history, its repr and its table in a notebook."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bdseek import diagrams
from bdseek.diagrams import Controller
from support import OPTIMUM, paper_cost, paper_gradient


def named(**options):
    scheme = diagrams.full_newton(None, theta0={"fan": 2.5, "<b>flow": 3}, max_rate=1.5, rate=0.5)
    return Controller(scheme, 0.01, **options)


def test_the_history_keeps_the_latest_measurements_and_plots_with_gaps():
    controller, places = named(history=1000), []
    for step in range(3000):
        places.append(controller.theta)
        controller.step(np.nan if step in (2000, 2500) else paper_cost(places[-1]))
    history = controller.history
    assert_allclose(history.t, 0.01 * np.arange(2000, 3000))
    assert_array_equal(history["theta"], places[2000:])
    assert_array_equal(history["J"][1:500], [paper_cost(theta) for theta in places[2001:2500]])
    assert np.flatnonzero(history["missing"]).tolist() == [0, 500]
    assert_allclose(history.averaged("theta")[200], OPTIMUM, atol=1e-3)
    assert np.isfinite(history.averaged("J")).all()
    assert history.parameter_names == controller.parameter_names == ("fan", "<b>flow")
    assert history.plot().axes[0].get_xlim() == pytest.approx((20, 29.99))
    controller.reset()
    assert controller.history["theta"].shape == (0, 2)


def test_it_describes_itself_with_names_as_text():
    controller = named()
    controller.step(None)
    controller.hold()
    assert (
        repr(controller)
        == "<Controller: 0 steps of 0.01 s, on hold, missing 1; estimate fan = 2.5, <b>flow = 3>"
    )
    assert "&lt;b&gt;flow" in controller._repr_html_()
    assert "<b>flow" not in controller._repr_html_()
    assert "θ[1] = 3" in repr(Controller(paper_gradient(), 0.01))


def test_a_block_that_shares_a_name_with_a_report_is_not_taken_for_it():
    controller = named()
    assert (controller.status, controller.noise, controller.uncertainty) == (None, None, None)


def test_a_checkpoint_of_parameters_in_another_order_is_refused(tmp_path):
    first, second = (
        Controller(paper_gradient(lambda x: x @ x, theta0=dict.fromkeys(names, 1.0)), 0.01)
        for names in ("ab", "ba")
    )
    first.save(tmp_path / "state.json")
    with pytest.raises(ValueError, match=r"parameters \['a', 'b'\], not \['b', 'a'\]"):
        second.restore(tmp_path / "state.json")
