"""The HTML report: what it holds, and what a click does in Chromium."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from bdseek import blocks, diagrams
from bdseek.diagrams.results.series import Event
from bdseek.diagrams.runs.provenance import design_of, differences
from bdseek.diagrams.runs.report import block_text, thinning
from bdseek.diagrams.runs.report.entries import entries_of
from bdseek.diagrams.runs.report.scope import scope_data
from bdseek.diagrams.wiring.model import Model
from support import paper_gradient, paper_map

HOSTILE = "</script><img src=x onerror=alert(1)> $a$ &amp;"
PHONE = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)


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
    assert "cost J 5 3 1 of the 3 readings were missing" in words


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
    assert {name.partition("[")[0] for name in names} == set(fields)
    assert "centre[flow]" in names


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


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    loop = diagrams.Diagram(HOSTILE)
    loop.add("plant", paper_map())
    loop.add(HOSTILE, blocks.Saturation((-1e3, 1e3)))
    loop.add("seeker", paper_gradient(theta0={HOSTILE: 2.5, "flow": 3}, washout=50))
    loop.chain("plant", HOSTILE, "seeker", "plant")
    loop.ZOH(loop.clock(0.25), name="meter"), loop.SCOPE(name="view")
    loop.chain("plant", "meter", "view"), loop.label("J", "plant")
    with warnings.catch_warnings(action="ignore"):  # of the washout, which is meant to be found
        result = diagrams.simulate(loop, 2, signals=["theta", "J", HOSTILE, "seeker/phase"])
    return diagrams.report(loop, result, tmp_path_factory.mktemp("report") / "a.html"), result


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    as_root = ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [*FLAGS.split(), "disable-sync", "window-size=1366,768", *as_root]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def page(browser, run):
    if browser.current_url == run[0].as_uri():  # quicker than loading it again
        browser.find_element(By.ID, "reset").click()
        browser.execute_script("change({isOpen: false}); scrollTo(0, 0)")
    else:
        browser.get(run[0].as_uri())
    yield browser
    assert browser.get_log("browser") == []  # no error, and no request that the page's policy had to block


def click(page, kind, block, *, shift=False):
    """Click with the mouse, on a block's middle or just after the start of its wire."""
    x, y = page.execute_script(
        """const [kind, name] = arguments;
        const shapes = [...document.querySelectorAll(`.design:not([hidden]) .drawing:not([hidden]) .${kind}`)];
        const shape = shapes.find((each) => each.dataset.block === name);
        shape.scrollIntoView({block: "center"});
        const box = shape.getBoundingClientRect();
        if (kind === "block") return [box.x + box.width / 2, box.y + box.height / 2];
        const point = shape.getPointAtLength(1.5).matrixTransform(shape.getScreenCTM());
        return [point.x, point.y];""",
        kind,
        block,
    )
    actions = ActionChains(page, duration=0)
    actions.w3c_actions.pointer_action.move_to_location(x, y)
    actions.w3c_actions.key_action.pause()
    (actions.key_down(Keys.SHIFT).click().key_up(Keys.SHIFT) if shift else actions.click()).perform()


def curves(page):
    return page.execute_script(
        "return document.getElementById('plot').data.map((curve) => Array.from(curve.y))"
    )


def text_of(page, identifier):
    return page.find_element(By.ID, identifier).text


def chosen(page, identifier):
    return Select(page.find_element(By.ID, identifier)).first_selected_option.text


def test_a_click_on_a_wire_plots_it_and_the_view_outlasts_an_unrecorded_wire_and_going_back(page, run):
    result = run[1]
    click(page, "wire", "plant")
    np.testing.assert_allclose(curves(page), [result["J"]], atol=1e-6)

    def span():
        return np.ptp(page.execute_script("return document.getElementById('plot').layout.xaxis.range"))

    area = page.find_element(By.CSS_SELECTOR, "#plot .nsewdrag")
    ActionChains(page, 0).click_and_hold(area).move_by_offset(60, 0).move_by_offset(60, 0).release().perform()
    WebDriverWait(page, 20, 0.05).until(lambda _: span() < 1)
    click(page, "wire", "seeker", shift=True)
    click(page, "block", "meter")
    click(page, "wire", "meter")
    assert "did not record the output of meter" in text_of(page, "note")
    assert page.find_element(By.CSS_SELECTOR, ".wire.unrecorded").get_attribute("data-block") == "meter"
    for _ in ("before leaving", "on coming back"):
        np.testing.assert_allclose(curves(page), [result["J"], *result["theta"].T], atol=1e-6)
        assert (span() < 1, chosen(page, "signal"), chosen(page, "block")) == (True, "J", "meter")
        assert (text_of(page, "type"), text_of(page, "settings").split()[-2:]) == ("ZOH", ["period", "0.25"])
        if _ == "before leaving":
            page.get("about:blank"), page.back()


def test_subsystems_open_a_block_shows_its_equations_and_settings_and_names_stay_text(page, run):
    assert page.title == page.find_element(By.TAG_NAME, "h1").text == HOSTILE
    assert HOSTILE in text_of(page, "plot")
    assert "fast filter" in text_of(page, "findings")
    page.find_element(By.ID, "open").click()
    click(page, "block", "seeker/washout")
    assert "cutoff 50" in text_of(page, "settings")
    assert text_of(page, "equations").startswith("Jh = J − η")
    assert page.find_element(By.CSS_SELECTOR, "#formula svg").is_displayed()
    click(page, "block", "seeker/integrator")
    assert f"theta0 {HOSTILE}: 2.5; flow: 3" in text_of(page, "settings")
    click(page, "wire", "seeker/phase")
    np.testing.assert_allclose(curves(page), run[1]["seeker/phase"].T, atol=1e-5)
    click(page, "wire", "seeker/measured")  # it comes through the wall
    assert chosen(page, "signal") == HOSTILE
    assert page.find_elements(By.TAG_NAME, "img") == []


def test_on_a_laptop_on_a_phone_by_keyboard_and_on_paper(page, tmp_path):
    def plot_in_view():
        """Return the width and the height of what shows of the panels, and the width of the page."""
        return page.execute_script(
            """const boxes = [...document.querySelectorAll("#plot .nsewdrag")]
                .map((each) => each.getBoundingClientRect());
            const height = Math.min(innerHeight, boxes.at(-1).bottom) - Math.max(0, boxes[0].top);
            return [boxes[0].width, height, document.documentElement.scrollWidth];"""
        )

    assert np.all(np.array(plot_in_view()[:2]) > [500, 400])
    page.find_element(By.ID, "extra").send_keys("seeker/p", Keys.TAB, Keys.ENTER)
    assert len(curves(page)) == 5
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    try:
        WebDriverWait(page, 20, 0.05).until(lambda _: 280 < plot_in_view()[0] < plot_in_view()[2] == 390)
    finally:
        page.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    if not shutil.which("pdftotext"):
        pytest.skip("needs poppler")
    printed = page.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})
    (tmp_path / "a.pdf").write_bytes(base64.b64decode(printed["data"]))
    words = subprocess.check_output(["pdftotext", "-bbox", tmp_path / "a.pdf", "-"], encoding="utf-8")
    heights = {
        word: float(b) - float(a) for a, b, word in re.findall(r'yMin="(.*?)".*yMax="(.*?)">(.*?)<', words)
    }
    assert {"settled", "theta", "J", "time", "cutoff", "omega", "optimum", "deployed"} <= set(heights)
    assert heights["deployed"] >= 6  # the drawing's smallest text


def test_a_variant_lies_beside_the_original(browser, tmp_path, short_run):
    variant = diagrams.insert(paper_gradient(), "plant", blocks.Saturation((0, 1)), name="clip")
    runs = {"original": short_run, "clipped": diagrams.simulate(variant, 0.2)}
    path = diagrams.report({"original": paper_gradient(), "clipped": variant}, runs, tmp_path / "a.html")
    browser.get(path.as_uri())
    assert "Compared with original, block 'clip' is added" in text_of(browser, "outcome")
    Select(browser.find_element(By.ID, "design")).select_by_index(1)
    click(browser, "wire", "plant")
    for curve, result in zip(curves(browser), runs.values(), strict=True):
        np.testing.assert_allclose(curve, result["plant"], atol=1e-6)
    assert [key.text for key in browser.find_elements(By.CSS_SELECTOR, ".legendtext")] == list(runs)
