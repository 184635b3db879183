"""What the HTML report holds."""

import base64
import html
import json
import re
import sys
import warnings

import numpy as np
import pytest

from bdseek import blocks, diagrams
from bdseek.diagrams.results.series import Event
from bdseek.diagrams.runs.provenance import design_of, differences
from bdseek.diagrams.runs.report import block_text, thinning
from bdseek.diagrams.runs.report.entries import entries_of
from bdseek.diagrams.runs.report.scope import scope_data
from bdseek.diagrams.wiring.model import Model
from support import paper_gradient


def content_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpacked(curve):
    floats = np.frombuffer(base64.b64decode(curve["floats"]), "<f4").astype(float)
    return curve["offset"] + floats ** curve["power"]


def words_of(path):
    """Return the text that a page shows without its script."""
    body = re.search("<body>(.*?)<script", path.read_text("utf-8"), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<svg.*?</svg>|<[^>]*>", " ", body, flags=re.DOTALL)).split())


def points_of(curve, times):
    """Return the times and the values of a thinned curve."""
    first, last = np.repeat(unpacked(times).reshape(-1, 2), 2, axis=0).T
    places = np.frombuffer(base64.b64decode(curve["places"]), "<u2") / 65_535
    return first + (last - first) * places, unpacked(curve)


def test_600_seconds_stay_under_10_mb_and_keep_the_envelope(tmp_path):
    seeker = paper_gradient(theta0=[1, 2])
    t = np.linspace(0, 600, 300_001)
    start = diagrams.simulate(seeker, 0.1)
    shapes = {name: start[name].shape[1:] for name in start}
    ripple = 1e6 + 1e-3 * np.exp(-t / 300) * np.sin(100 * np.pi * t)  # sampling it would find one phase
    ripple[123_457] += 1
    signals = {
        name: np.broadcast_to(ripple.reshape(-1, *[1] * len(s)), (len(t), *s)) for name, s in shapes.items()
    }
    path = diagrams.report(seeker, diagrams.Result(t, signals, engine="compiled"), tmp_path / "a.html")
    assert path.stat().st_size < 10e6
    content = content_of(path)
    for _, signal in content["signals"]:
        curve = signal["panels"][-1]["curves"][-1]
        times, values = points_of(curve, content["times"][curve["times"]])
        assert curve["is_band"]
        assert times[values.argmax()] == pytest.approx(t[123_457], abs=1e-4)
        late = values[times > 599] - 1e6
        assert [-late.min(), late.max()] == pytest.approx(
            [1e-3 * np.exp(-2) * np.sin(0.4 * np.pi)] * 2, rel=0.01
        )


def test_thinning_keeps_the_extremes_at_their_own_times_and_the_gaps():
    t, values = np.arange(10.0) ** 2, np.array([5, 1, 3, np.nan, 2, 9, np.nan, np.nan, np.nan, 4])
    times, kept = points_of(thinning.thinned(t, values, 3), thinning.packed_times(t, 3))
    np.testing.assert_array_equal(kept, [5, 1, 2, 9, np.nan, np.nan, 4, 4])
    np.testing.assert_allclose(times[np.isfinite(kept)], [0, 1, 16, 25, 81, 81], atol=1e-3)
    assert not thinning.thinned(np.arange(9999.0), np.sin(np.arange(9999) / 50), 10)["is_band"]


def test_a_large_matrix_shows_its_diagonal_and_a_diverging_signal_keeps_both_ends(tmp_path):
    diagram = diagrams.Diagram()
    diagram.CONSTANT(np.eye(10), name="gamma")
    result = diagrams.Result(
        np.arange(3.0), {"gamma": np.multiply.outer([-1e-3, 1e150, 1e300], np.eye(10))}, engine="bdsim"
    )
    ((_, signal),) = content_of(diagrams.report(diagram, result, tmp_path / "a.html"))["signals"]
    curves = signal["panels"][0]["curves"]
    assert [curve["name"] for curve in curves] == [f"gamma[{i}][{i}]" for i in range(10)]
    assert unpacked(curves[9]) == pytest.approx([-1e-3, 1e150, 1e300])


def test_days_of_a_controllers_history_and_of_its_log(tmp_path):
    seeker = diagrams.gradient(None, theta0={"fan": 0.5}, alpha=1e-6, mu=0.1, omega=1e-4)
    controller = diagrams.Controller(seeker, 3600)
    for reading in [1.0] * 48 + [None]:
        controller.step(reading)
    path = diagrams.report(seeker, controller.history, tmp_path / "a.html")
    assert content_of(path)["unit"] == ["days", 86_400]
    assert 'data-block="plant" data-signals="[&quot;J&quot;]"' in path.read_text("utf-8")
    assert "2 days, measured" in words_of(path)
    assert "1 of the 49 readings were missing" in words_of(path)

    readings, quick = iter([5.0, None, 3.0]), diagrams.Controller(seeker, 0.01)
    with warnings.catch_warnings(action="ignore"):  # of overruns, on a busy machine
        quick.run(
            lambda: next(readings), lambda theta: None, steps=3, log=tmp_path / "log.csv", progress=False
        )
    words = words_of(diagrams.report(seeker, tmp_path / "log.csv", tmp_path / "b.html"))
    assert "fan 0.5 " in words
    assert "cost J 5 3 " in words
    assert "1 of the 3 readings were missing" in words


def test_a_failure_comes_first_and_events_and_conditions_are_shown(tmp_path):
    loop = diagrams.Diagram("Site")
    loop.add("plant", lambda theta: np.sqrt(theta[0] - 0.9))
    loop.add("seeker", diagrams.gradient(None, theta0=1, omega=20, alpha=1, mu=2))
    loop.chain("plant", "seeker", "plant")
    loop.STEP(name="meter"), loop.condition("wind", "meter")
    with pytest.raises(diagrams.SimulationError) as failure, warnings.catch_warnings(action="ignore"):
        diagrams.simulate(loop, 5)
    result = failure.value.result
    result.events = (Event(0.01, "valve"), Event(0.02, "valve"))
    words = words_of(diagrams.report(loop, result, tmp_path / "a.html"))
    assert words.startswith(
        f"Site The run failed in block “plant” at t = {failure.value.time:.6g} s: it gave NaN"
    )
    assert "no findings" not in words
    assert "2 events in block “valve”, at 0.01 s, 0.02 s." in words
    assert "Only simulated plant, meter Measured conditions wind" in words
    assert content_of(tmp_path / "a.html")["overview"] == ["theta", "J", "wind"]


@pytest.fixture(scope="module")
def short_run():
    return diagrams.simulate(paper_gradient(), 0.1)


def test_a_diagram_that_has_changed_since_the_run_is_warned_of_on_the_page_too(tmp_path, short_run):
    short_run.save(tmp_path / "run.npz")
    retuned = diagrams.tune(paper_gradient(), "source", omega=[20, 31])
    with pytest.warns(UserWarning, match=r"omega of 'source' is \[20, 31\] instead of \[20, 30\]"):
        path = diagrams.report(retuned, tmp_path / "run.npz", tmp_path / "a.html")
    assert "are not those that were run: omega of 'source'" in words_of(path)


def test_any_change_of_a_design_is_found():
    def design(function=lambda u: 2 * u, last=0.0, gain=1.0, source="log"):
        d = diagrams.Diagram()
        d.add("log", blocks.Recorded(np.arange(99), [*range(98), last])), d.FUNCTION(function, name="f")
        d.GAIN(1.0, name="k").K = gain
        d.connect("log", "f"), d.connect(source, "k")
        return design_of(Model(d))

    variants = [{}, {"function": lambda u: 3 * u}, {"last": 1e-9}, {"gain": 2.0}, {"source": "f"}]
    changed = [[name for name, _ in differences(design(), design(**variant))] for variant in variants]
    assert changed == [[], ["f"], ["log"], ["k"], ["k"]]
    assert differences(*(design(function=(lambda k: lambda u: k * u)(gain)) for gain in (1, 2)))


def test_refusals(tmp_path, monkeypatch, short_run):
    seeker, other = paper_gradient(), diagrams.gradient(None, theta0=[0, 0, 0], alpha=0.1, mu=0.2)
    with pytest.raises(ValueError, match="not a run of this diagram"):
        diagrams.report(other, short_run, tmp_path / "a.html")
    with pytest.raises(ValueError, match="do not pair"):
        diagrams.report({"a": seeker}, {"b": short_run}, tmp_path / "a.html")
    with pytest.raises(ValueError, match="end it in .html"):
        diagrams.report(seeker, short_run, tmp_path / "a.pdf")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="pip install plotly"):
        diagrams.report(seeker, short_run, tmp_path / "a.html")
    assert not list(tmp_path.iterdir())


def test_a_bus_goes_by_its_fields_a_status_by_its_words_and_each_parameter_is_readable():
    plant = blocks.QuadraticMap([[100, 0], [0, 0.01]], [0.6, 45])
    seeker = diagrams.adaptive_newton(plant, theta0={"fan": 0.9, "flow": 30}, max_rate=[0.02, 1], dt=1)
    (entry,) = entries_of(seeker, diagrams.simulate(seeker, 40))
    signals = dict(scope_data([entry], ["theta", "status", "fit"])["signals"])
    assert [panel["title"] for panel in signals["theta"]["panels"]] == ["fan", "flow"]
    assert signals["status"]["panels"][0]["words"][:2] == ("searching", "settled")
    fields = seeker["fit"].bus(next(iter(seeker["fit"].outputs))).shapes
    names = [curve["name"] for panel in signals["fit"]["panels"] for curve in panel["curves"]]
    assert len(names) == sum(np.prod(shape, dtype=int) for shape in fields.values())
    assert {name.partition("[")[0] for name in names} == {f for f in fields if 0 not in fields[f]}
    assert "centre[flow]" in names
    assert block_text.settings_text(seeker["fit"], ["fan", "flow"])["unit"].startswith("fan: ")


def test_a_blocks_text_is_typeset_and_cannot_hold_markup():
    class Own(blocks.Static):
        """y = ω_h e^(−sT) u, with <b> = `cutoff`.

        first   one thing
                and more
        second  another
        """

        def compute(self, t, u):
            return u

    assert block_text.description(Own()) == (
        "<p>y = ω<sub>h</sub> e<sup>−sT</sup> u, with &lt;b&gt; = <code>cutoff</code>.</p><table>"
        "<tr><th>first</th><td>one thing and more</td></tr><tr><th>second</th><td>another</td></tr></table>"
    )
