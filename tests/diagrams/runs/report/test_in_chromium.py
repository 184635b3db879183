"""The HTML report in a browser: clicks, keys, screens and paper."""

import base64
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest

pytest.importorskip("selenium")

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from bdseek import blocks, diagrams
from support import paper_gradient, paper_map

HOSTILE = "</script><img src=x onerror=alert(1)> $a$ &amp;"
PHONE = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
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


def test_a_variant_lies_beside_the_original(browser, tmp_path):
    variant = diagrams.insert(paper_gradient(), "plant", blocks.Saturation((0, 1)), name="clip")
    runs = {"original": diagrams.simulate(paper_gradient(), 0.1), "clipped": diagrams.simulate(variant, 0.2)}
    path = diagrams.report({"original": paper_gradient(), "clipped": variant}, runs, tmp_path / "a.html")
    browser.get(path.as_uri())
    assert "Compared with original, block 'clip' is added" in text_of(browser, "outcome")
    Select(browser.find_element(By.ID, "design")).select_by_index(1)
    click(browser, "wire", "plant")
    for curve, result in zip(curves(browser), runs.values(), strict=True):
        np.testing.assert_allclose(curve, result["plant"], atol=1e-6)
    assert [key.text for key in browser.find_elements(By.CSS_SELECTOR, ".legendtext")] == list(runs)
