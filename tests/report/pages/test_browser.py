"""The page as a browser shows it."""

import json
import os
import shutil

import cv2
import numpy as np
import pytest

webdriver = pytest.importorskip("selenium.webdriver")
CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="no chromium and chromedriver on PATH")

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1200,900"
)
NAME = "\"'><img src=x onerror=document.title=1><script>alert(1)<\\script>" + "long" * 40


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for flag in FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as started:
        yield started


@pytest.fixture
def show(browser, page_of, result, views_of, tmp_path):
    def load(report):
        report["moving"]["name"] = report["reference"]["name"] = NAME
        page = tmp_path / "report.html"
        page.write_text(page_of(report, result.tiepoints, views_of(result.tiepoints)), "utf-8")
        browser.get("about:blank")
        browser.get_log("performance")
        browser.get(page.as_uri())
        return page

    return load


@pytest.mark.parametrize("refused", [False, True])
def test_it_loads_with_no_error_and_no_request(browser, show, result, refusal, refused):
    page = show(refusal if refused else result.report)
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    urls = {e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"}
    assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}
    assert browser.get_log("browser") == []
    images = browser.execute_script(
        "return [...document.images].map(one => [one.src.slice(11, 14), one.naturalWidth])"
    )
    assert {kind for kind, _ in images} == {"jpe", "svg"}
    assert all(width == 360 if kind == "jpe" else width > 360 for kind, width in images)
    assert NAME in browser.find_element("css selector", "#run").text
    assert browser.execute_script("return document.scripts.length") == 1


def test_the_slider_wipes_between_the_chosen_images(browser, show, result):
    def greys():
        picture = cv2.imdecode(np.frombuffer(wipe.screenshot_as_png, np.uint8), cv2.IMREAD_COLOR)
        return [int(picture[100, int(share * picture.shape[1]), 2]) for share in (0.1, 0.35, 0.65)]

    show(result.report)
    wipe = browser.find_element("css selector", ".wipe")
    browser.execute_script("arguments[0].scrollIntoView()", wipe)
    assert greys() == pytest.approx([40, 40, 240], abs=4)
    webdriver.ActionChains(browser).drag_and_drop_by_offset(wipe, -100, 0).perform()
    assert greys() == pytest.approx([40, 240, 240], abs=4)
    browser.find_element("css selector", "option[value='reference after']").click()
    assert greys() == pytest.approx([130, 240, 240], abs=4)


def test_it_fits_a_narrow_screen(browser, show, result):
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        show(result.report | {"pixel_size_m": 10.0})
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
