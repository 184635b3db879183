"""Parameters go by name in any order, and bounds are read as they were meant."""

import warnings

import numpy as np
import pytest
from scipy.optimize import Bounds

from bdseek import blocks, diagrams

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")

START = {"fan": 0.9, "flow": 30}
LIMITS = [[0.2, 20], [1, 80]]
GAMMA = pd.DataFrame([[0.1, 0.01], [0.01, 3]], index=list(START), columns=list(START))
SETTINGS = {
    diagrams.gradient: {"alpha": [0.01, 1], "mu": [0.2, 0.3], "omega": [20, 30], "lag": [0.1, 0.2]},
    diagrams.newton: {"alpha": [0.01, 1], "mu": [0.2, 0.3], "gamma0": GAMMA.to_numpy()},
    diagrams.classic: {"amplitude": [0.05, 4], "gain": [0.1, 2], "phase": [0.3, 0]},
    diagrams.classic_newton: {"amplitude": [0.05, 4], "gain": [0.1, 0.2], "gamma0": GAMMA.to_numpy()},
    diagrams.full_newton: {"max_rate": [0.1, 5], "ripple": [0.01, 1], "rate": 0.01},
}


def walk(diagram):
    controller = diagrams.Controller(diagram, dt=0.01)
    return [controller.step(float(np.sin(controller.theta).sum())) for _ in range(20)]


def classic(**changes):
    return diagrams.classic(None, **{"theta0": START, "amplitude": [0.05, 4], "gain": 0.1} | changes)


def limits(diagram):
    return np.array(diagram["limit"].bounds).tolist()


@pytest.mark.parametrize("kind", [dict, pd.Series])
@pytest.mark.parametrize("scheme", SETTINGS, ids=lambda scheme: scheme.__name__)
def test_arguments_in_another_order_give_the_run_of_plain_lists(scheme, kind):
    def backwards(value):
        if np.ndim(value) == 2:
            table = GAMMA.iloc[:, ::-1]
            return table.to_dict() if kind is dict else table
        return kind({"flow": value[1], "fan": value[0]}) if np.ndim(value) else value

    settings = {name: backwards(value) for name, value in SETTINGS[scheme].items()}
    named = scheme(None, theta0=kind(START), bounds=kind({"flow": (20, 80), "fan": (0.2, 1)}), **settings)
    plain = scheme(None, theta0=[0.9, 30], bounds=Bounds(*LIMITS), **SETTINGS[scheme])
    assert (named.parameter_names, plain.parameter_names) == (("fan", "flow"), ())
    assert np.array_equal(walk(named), walk(plain))


def test_a_block_that_goes_by_name_takes_the_order_of_the_scheme():
    shrinking = blocks.DecayingAmplitude({"flow": 4, "fan": 0.05}, {"fan": 0.01, "flow": 1}, rate=1)
    assert shrinking.smallest.tolist() == [1, 0.01]
    assert classic(amplitude=shrinking)["amplitude"].smallest.tolist() == [0.01, 1]
    with pytest.raises(ValueError, match="order is therefore unclear"):
        classic(amplitude=blocks.DecayingAmplitude({"flow": 4, "fan": 0.05}, [0.01, 0.02], rate=1))


def test_a_series_without_the_names_goes_by_position():
    assert classic(amplitude=pd.Series([0.05, 4]))["probe"].amplitude.tolist() == [0.05, 4]
    labelled = pd.Series({"a": 0.05, "b": 4})
    assert classic(theta0=[0.9, 30], amplitude=labelled)["probe"].amplitude.tolist() == [0.05, 4]
    with pytest.warns(UserWarning, match="read by position"):
        classic(amplitude=labelled)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"amplitude": {"fan": 0.05}}, "amplitude has no value for 'flow'"),
        ({"gain": {"fan": 1, "flwo": 1}}, r"'flwo', which is not a parameter.*\['fan', 'flow'\]"),
        ({"gain": [1, -1]}, "positive for 'flow'"),
        ({"gain": {"fan": "high", "flow": 1}}, r"gain\['fan'\]='high'"),
        ({"theta0": {"fan": np.nan, "flow": 30}}, "'fan'.*NaN"),
        ({"theta0": {1: 0.9, 2: 30}}, "keys must be text"),
        ({"theta0": pd.Series([1, 2], index=["fan", "fan"])}, "'fan' twice"),
        ({"theta0": [0.9, 30], "gain": {"fan": 1, "flow": 1}}, "parameters have no names"),
        ({"theta0": [0.9, 30], "bounds": {"fan": (0, 1)}}, "parameters have no names"),
        ({"bounds": {"flow": (40, 80)}}, "outside bounds.* for 'flow'"),
        ({"bounds": {"fan": (1, 0)}}, "above its high one for 'fan'"),
        ({"bounds": {"fan": 1}}, r"bounds\['fan'\]=1 is not a pair"),
        ({"bounds": {"flow": (28, 32)}}, "no room for a probe.* for 'flow'"),
        ({"bounds": [(0, 1)] * 3}, "pair for each of the 2 parameters"),
        ({"bounds": 3}, "is not a pair"),
    ],
)
def test_errors_name_the_parameter(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        classic(**changes)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(*LIMITS),
        {"flow": (20, 80), "fan": [0.2, 1]},
        ({"flow": 20, "fan": 0.2}, pd.Series({"flow": 80, "fan": 1})),
        pd.DataFrame({"low": {"flow": 20, "fan": 0.2}, "high": {"flow": 80, "fan": 1}}),
        pd.DataFrame({"flow": [20, 80], "fan": [0.2, 1]}),
    ],
)
def test_forms_of_bounds_that_cannot_be_misread(bounds):
    assert limits(classic(bounds=bounds)) == LIMITS


def test_what_bounds_leave_out_is_free():
    free = [[-np.inf, -np.inf], [1, np.inf]]
    assert limits(classic(bounds={"fan": (None, 1)})) == free
    with pytest.warns(UserWarning, match="taken as a pair for each parameter"):
        assert limits(classic(bounds=[(None, 1), (None, None)])) == free


@pytest.mark.parametrize(
    ("theta0", "pairs"),
    [([0.5], [(0, 1)]), ([1, 1], [(0, 5), (0, 5)]), ([1, 1], [(-5, 5), (0, 9)]), ([1, 2, 3], [(0, 4)] * 3)],
)
def test_pairs_are_taken_where_nothing_else_fits(theta0, pairs):
    expected = np.transpose(pairs).tolist()
    assert limits(classic(theta0=theta0, amplitude=0.1, bounds=pairs)) == expected
    assert np.array(blocks.Integrator(theta0, bounds=pairs).bounds).tolist() == expected


def test_where_both_readings_fit_low_and_high_is_kept_with_one_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        diagram = classic(bounds=[(0.2, 1), (20, 80)])
        diagrams.Controller(diagrams.tune(diagram, "guard", approach=1), dt=0.01)
    (warning,) = caught
    assert "0.2 ≤ fan ≤ 20 and 1 ≤ flow ≤ 80. If you mean 0.2 ≤ fan ≤ 1 and" in str(warning.message)
    assert warning.filename == __file__
    assert limits(diagram) == [[0.2, 1], [20, 80]]


def test_blocks_take_bounds_by_name():
    block = blocks.Integrator(START, bounds={"flow": (20, 80), "fan": (0.2, 1)})
    assert (
        np.array(block.bounds).tolist()
        == np.array(blocks.Saturation(Bounds(*LIMITS)).bounds).tolist()
        == LIMITS
    )


def test_tune_goes_by_name_and_keeps_what_is_left_out():
    diagram = classic(gain=[1, 2], bounds=Bounds(*LIMITS))
    assert diagrams.tune(diagram, "gain", gain=pd.Series({"flow": 5, "fan": 3}))["gain"].gain.tolist() == [
        3,
        5,
    ]
    assert diagrams.tune(diagram, "gain", gain={"flow": 5})["gain"].gain.tolist() == [1, 5]
    assert limits(diagrams.tune(diagram, "limit", bounds={"flow": (25, 70)})) == [[0.2, 25], [1, 70]]
    with pytest.raises(ValueError, match="positive for 'flow'"):
        diagrams.tune(diagram, "gain", gain={"flow": -5})
    shrinking = classic(amplitude=blocks.DecayingAmplitude({"flow": 4, "fan": 0.05}, 0.01, rate=1))
    assert diagrams.tune(shrinking, "amplitude", largest={"flow": 3})["amplitude"].largest.tolist() == [
        0.05,
        3,
    ]


def test_swapped_blocks_take_the_diagrams_order_and_wired_ones_must_have_it():
    backwards = blocks.Saturation({"flow": (20, 80), "fan": (0.2, 1)})
    assert limits(diagrams.swap(classic(bounds=(-9, 99)), "limit", backwards)) == LIMITS
    with pytest.raises(ValueError, match="use one order"):
        diagrams.classic(diagrams.series(backwards, np.sum), theta0=START, amplitude=0.1, gain=1)
