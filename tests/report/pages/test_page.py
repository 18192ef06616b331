import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tilereg.geometry.window import Window
from tilereg.matching.matches import Status
from tilereg.report import places, registration_page, summary_html, wording
from tilereg.report.figures.charts import Line, line_chart
from tilereg.report.figures.maps import Canvas

MARKUP = '<x-bad a="1">&'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.text += data + " " * (self.lasttag in ("td", "th", "small"))


def polylines(svg):
    data = ElementTree.fromstring(svg).get("d")
    return [np.array(line.split(), float).reshape(-1, 2) for line in data.split("M")[1:]]


def test_the_verdict_and_its_warnings_come_first(result):
    text = Page(registration_page(result.report | {"warnings": ["mind the gap"]}, None, None)).text
    assert text.index("read the warnings") < text.index("Mind the gap.") < text.index("RMSE")


def test_each_error_has_its_own_row_in_pixels_and_metres(result):
    errors = {
        name: {"median": size, "rmse": 2 * size, "p90": 3 * size, "points": 7}
        for name, size in (("before", 3), ("held_out", 0.2), ("residual", 0.1))
    }
    report = result.report | {"error_px": errors, "pixel_size_m": 10.0}
    text = Page(registration_page(report, result.tiepoints, None)).text
    assert re.search(r"Before 7 \D+3.00 px 30.0 m 6.00 px 60.0 m 9.00 px 90.0 m", text)
    assert re.search(r"held out 7 \D+0.20 px 2.00 m 0.40 px 4.00 m 0.60 px 6.00 m", text)
    assert re.search(r"fit residual 7 \D+0.10 px 1.00 m 0.20 px 2.00 m 0.30 px 3.00 m", text)


def test_plain_pictures_have_no_metres(result, views_of):
    report, points = result.report | {"pixel_size_m": None}, result.tiepoints
    for html in registration_page(report, points, views_of(points)), summary_html(report):
        assert not re.search(r"\d k?m\b", Page(html).text)


def test_optional_findings_are_shown(result):
    extra = {
        "notes": ["Heights are ellipsoidal."],
        "start": {"by": "search", "significance": 8.5},
        "rpc": {"rms_px": 0.03, "worst_px": 0.25},
    }
    points = result.tiepoints.assign(height_m=np.nan)
    assert "height (m)" not in registration_page(result.report, points, None)
    text = Page(registration_page(result.report | extra, points.assign(height_m=250.0), None)).text
    for phrase in "Heights are ellipsoidal. ", "significance of 8.50", "0.25 px at worst", "height (m)":
        assert phrase in text


@pytest.mark.parametrize("refused", [False, True])
def test_users_text_stays_text_and_nothing_is_linked(result, refusal, views_of, refused):
    report, points = refusal if refused else result.report, result.tiepoints
    report["moving"]["name"] = report["settings"]["dem"] = report["reason"] = f"{MARKUP}\udcff{{{{ 7*7 }}}}"
    report["tiepoints"]["rejected"][MARKUP] = 1
    report |= {"notes": [MARKUP], "warnings": [MARKUP], "start": {"by": MARKUP}}
    points.loc[0, "status"] = MARKUP
    for html in registration_page(report, points, views_of(points)), summary_html(report):
        page = Page(html.encode("utf-8").decode("utf-8"))
        assert "x-bad" not in page.tags
        assert MARKUP + "?{{ 7*7 }}" in page.text
        assert all(link.startswith("data:") for link in page.links)


def test_a_refusal_says_why_and_what_next(refusal, result, views_of):
    text = Page(html := registration_page(refusal, None, views_of(result.tiepoints))).text
    order = "Refused", "Only 3 of 90 points", "--max-shift", "The two images", "weak peak", "Levels"
    assert sorted(order, key=text.index) == list(order)
    assert Page(html).tags.count("image") == 3
    assert "RMSE" not in text


def test_a_refusal_before_any_matching_has_a_page(refusal):
    nothing = {"candidates": 0, "kept": 0, "rejected": {}}
    report = refusal | {"reason": "a.tif and b.tif do not overlap", "levels": [], "tiepoints": nothing}
    text = Page(registration_page(report, None, None)).text
    assert "a.tif and b.tif do not overlap." in text
    assert "Check each file's CRS" in text


def test_every_status_is_explained_and_drawn_its_own_way():
    styles = [wording.reason(status.name.lower()) for status in Status] + [wording.reason("unheard_of")]
    assert len({(style.shape, style.colour) for style in styles}) == len(styles)


def test_a_million_points_stay_under_ten_megabytes(result, views_of):
    random, count = np.random.default_rng(0), 1_000_000
    names = [
        "reference_col",
        "reference_row",
        "shift_col",
        "shift_row",
        "held_out_px",
        "residual_px",
        "height_m",
    ]
    points = pd.DataFrame(random.random((count, 7)) * (6e4, 6e4, 5, 5, 1, 1, 900), columns=names)
    points["status"] = pd.Categorical.from_codes(random.integers(3, size=count), ["kept", "no_data", "new"])
    report = result.report | {"notes": ["long " * 10**7]}
    assert len(registration_page(report, points, views_of(points, True, (60_000, 60_000))).encode()) < 10**7


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rows", [1, 3, None])
@pytest.mark.parametrize("held_out", [0.0, np.nan])
def test_few_or_perfect_points_are_drawn(result, rows, held_out):
    points = result.tiepoints.query("status == 'kept'")[:rows]
    points = points.assign(shift_col=0.0, shift_row=0.0, residual_px=0.0, held_out_px=held_out)
    assert not re.search(r"\b(nan|inf)\b", registration_page(result.report, points, None))


def test_an_arrow_points_along_its_shift_and_matches_its_key():
    layer, key = Canvas(Window(100, 0, 1140, 520)).arrows(np.array([[620.0, 100]]), np.array([[3.0, -4]]), 80)
    tail, tip = polylines(layer)[0][:2]
    key_line = polylines(key[: key.index("<text")])[0]
    np.testing.assert_allclose((tail + tip) / 2, (260, 50), atol=0.1)
    assert ">5 px<" in key
    np.testing.assert_allclose(tip - tail, np.array([3, -4]) / 5 * (key_line[1] - key_line[0])[0], atol=0.2)


def test_a_chart_puts_values_at_their_ticks():
    chart = line_chart([Line("a", "red", np.array([0.0, 100, 300]), np.array([2.0, -1, 0]))], "x", "y")
    root = ElementTree.fromstring(chart.svg)
    ticks = {text.text: text.attrib for text in root.iter("text")}
    x, y = polylines(ElementTree.tostring(root.find("path")))[0][1]
    assert x == pytest.approx(float(ticks["100"]["x"]), abs=0.1)
    assert y == pytest.approx(float(ticks["-1"]["y"]), abs=5)


@pytest.mark.parametrize("pixel_size", [1, 3])
def test_the_places_are_where_the_error_is_least_and_greatest(pixel_size):
    area = Window(500, 200, 3500, 2200).enlarged(pixel_size)
    at, low, high = area.lattice(60), np.array([1000, 700]) * pixel_size, np.array([3000, 1700]) * pixel_size
    bumps = [np.exp(-np.sum((at - centre) ** 2, axis=1) / (200 * pixel_size) ** 2) for centre in (low, high)]
    error = 1 - bumps[0] + bumps[1]
    best, typical, worst = places.by_error(at, error, error / 2, area, pixel_size)
    assert best.window.contains(low) and worst.window.contains(high)
    assert typical.held_out_px == pytest.approx(1, abs=0.01)
    assert worst.held_out_px == pytest.approx(np.sqrt(np.mean(error[worst.window.contains(at)] ** 2)))


def test_a_small_image_is_one_place():
    area = Window(0, 0, 128, 128)
    (place,) = places.by_error(area.lattice(5), np.ones(25), np.ones(25), area, 1)
    assert (place.name, place.window) == ("The overlap", area)


def test_the_page_does_without_matplotlib():
    code = (
        "import sys, tilereg.report.plots, tilereg.workflows.previews; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
