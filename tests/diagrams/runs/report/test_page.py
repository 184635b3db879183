"""The HTML report: what it holds, and what a click does in Chromium."""

import base64
import json
import os
import re
import shutil
import sys
import warnings

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from bdseek import blocks, diagrams
from bdseek.diagrams.runs.report import thinning
from support import paper_gradient, paper_map, paper_newton

HOSTILE = "</script><img src=x onerror=alert(1)> $a$ &amp;"
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)


def content_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def unpacked(curve):
    floats = np.frombuffer(base64.b64decode(curve["floats"]), "<f4").astype(float)
    return curve["offset"] + floats ** curve["power"]


def test_600_seconds_stay_under_10_mb_and_keep_the_envelope(tmp_path):
    seeker = paper_newton()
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
        times, values = unpacked(content["times"][str(signal["span"])]), unpacked(signal["curves"][-1]) - 1e6
        assert signal["span"] > 1
        assert times[values.argmax()] == pytest.approx(t[123_457], abs=0.1)
        late = values[times > 599]
        assert [-late.min(), late.max()] == pytest.approx(
            [1e-3 * np.exp(-2) * np.sin(0.4 * np.pi)] * 2, rel=0.01
        )


def test_the_envelope_keeps_the_order_of_extremes_and_gaps():
    values = np.array([5, 1, 3, np.nan, 2, 9, np.nan, np.nan, np.nan, 4])
    np.testing.assert_array_equal(thinning.envelope(values, 3), [5, 1, 2, 9, np.nan, np.nan, 4, 4])


def test_a_large_matrix_shows_its_diagonal_and_a_diverging_signal_keeps_both_ends():
    t, matrix = np.arange(3.0), np.multiply.outer([-1e-3, 1e150, 1e300], np.eye(10))
    signals, _ = thinning.thinned(diagrams.Result(t, {"gamma": matrix}, engine="bdsim"), ["gamma"], ())
    curves = signals["gamma"]["curves"]
    assert [curve["name"] for curve in curves] == [f"gamma[{i}][{i}]" for i in range(10)]
    assert unpacked(curves[9]) == pytest.approx([-1e-3, 1e150, 1e300])


@pytest.mark.filterwarnings("error")
def test_a_controllers_history_of_days(tmp_path):
    seeker = diagrams.classic(None, theta0=0, amplitude=0.1, gain=1e-7, omega=1e-4)
    controller = diagrams.Controller(seeker, 3600)
    for _ in range(50):
        controller.step(1.0)
    content = content_of(diagrams.report(seeker, controller.history, tmp_path / "a.html"))
    assert content["unit"] == ["days", 86_400]
    assert ["plant", 0, "J"] in content["wires"]


def test_refusals(tmp_path, monkeypatch):
    seeker = paper_gradient()
    result = diagrams.simulate(seeker, 0.1)
    other = diagrams.gradient(None, theta0=[0, 0, 0], alpha=0.1, mu=0.2)
    with pytest.raises(ValueError, match="not a run of this diagram"):
        diagrams.report(other, result, tmp_path / "a.html")
    with pytest.raises(ValueError, match="end it in .html"):
        diagrams.report(seeker, result, tmp_path / "a.pdf")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="pip install plotly"):
        diagrams.report(seeker, result, tmp_path / "a.html")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    loop = diagrams.Diagram(HOSTILE)
    loop.add("plant", paper_map())
    loop.add(HOSTILE, blocks.Saturation((-1e3, 1e3)))
    loop.add("seeker", paper_gradient(theta0={HOSTILE: 2.5, "flow": 3}, washout=50))
    loop.chain("plant", HOSTILE, "seeker", "plant")
    loop.ZOH(loop.clock(0.25), name="meter"), loop.SCOPE(name="view")
    loop.chain("plant", "meter", "view")
    with warnings.catch_warnings(action="ignore"):  # of the washout, which is meant to be found
        result = diagrams.simulate(loop, 2, signals=["theta", "plant", HOSTILE, "seeker/phase"])
    return diagrams.report(loop, result, tmp_path_factory.mktemp("report") / "a.html"), result


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    as_root = ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in [*FLAGS.split(), "disable-sync", "window-size=1300,1300", *as_root]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture
def page(browser, run):
    browser.get(run[0].as_uri())
    yield browser
    assert browser.get_log("browser") == []  # no error, and no request that the page's policy had to block


def click(page, kind, block, *, shift=False):
    """Click with the mouse, on a block's middle or just after the start of its wire."""
    x, y = page.execute_script(
        """const [kind, name] = arguments;
        const shapes = [...document.querySelectorAll(`.drawing:not([hidden]) .${kind}`)];
        const shape = shapes.find((each) => each.dataset.block === name), box = shape.getBoundingClientRect();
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


def test_a_click_on_a_wire_plots_it_and_the_zoom_stays(page, run):
    result = run[1]
    click(page, "wire", "plant")
    np.testing.assert_allclose(curves(page), [result["plant"]], atol=1e-6)

    def span():
        return np.ptp(page.execute_script("return document.getElementById('plot').layout.xaxis.range"))

    area = page.find_element(By.CSS_SELECTOR, "#plot .nsewdrag")
    ActionChains(page).click_and_hold(area).move_by_offset(60, 0).move_by_offset(60, 0).release().perform()
    WebDriverWait(page, 20).until(lambda _: span() < 1)
    click(page, "wire", "seeker", shift=True)
    np.testing.assert_allclose(curves(page), [result["plant"], *result["theta"].T], atol=1e-6)
    assert span() < 1
    click(page, "wire", "meter")
    assert "did not record the output of meter" in text_of(page, "note")


def test_subsystems_open_and_a_click_on_a_block_shows_its_equations_and_settings(page, run):
    click(page, "block", "meter")
    assert (text_of(page, "type"), text_of(page, "settings").split()[-2:]) == ("ZOH", ["period", "0.25"])
    page.find_element(By.ID, "open").click()
    click(page, "block", "seeker/washout")
    assert "cutoff 50" in text_of(page, "settings")
    assert text_of(page, "equations").startswith(blocks.Washout.__doc__.split()[0])
    assert page.find_element(By.CSS_SELECTOR, "#formula svg").is_displayed()
    click(page, "wire", "seeker/phase")
    np.testing.assert_allclose(curves(page), run[1]["seeker/phase"].T, atol=1e-5)
    click(page, "wire", "seeker/measured")  # it comes through the wall
    assert Select(page.find_element(By.ID, "signal")).first_selected_option.text == HOSTILE


def test_names_stay_text_and_the_findings_are_there(page):
    assert page.title == page.find_element(By.TAG_NAME, "h1").text == HOSTILE
    assert page.find_element(By.CSS_SELECTOR, ".legendtext").text == f"theta[{HOSTILE}]"
    assert page.find_elements(By.TAG_NAME, "img") == []
    assert "fast filter" in text_of(page, "findings")
