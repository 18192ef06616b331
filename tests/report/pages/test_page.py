import base64
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from tilereg.matching.matches import Status
from tilereg.report import summary_html, wording

MARKUP = '<x-bad a="1">&'


class Page(HTMLParser):
    """`text` includes that of the drawings."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.alts, self.text = [], [], [], ""
        self.feed(html)
        self.drawings = [
            base64.b64decode(link.split(",")[1]).decode() for link in self.links if "/svg+" in link[:20]
        ]
        for svg in self.drawings:
            self.text += (
                " ".join(text.text for text in ElementTree.fromstring(svg).iterfind(".//{*}text")) + " "
            )
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.links += re.findall(r"url\((.*?)\)", dict(attributes).get("style", ""))
        self.alts += [value for name, value in attributes if name == "alt"]

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.text += data + " " * (self.lasttag in ("td", "th", "small"))


def test_the_verdict_and_its_warnings_come_first(page_of, result):
    text = Page(page_of(result.report | {"warnings": ["mind the gap"]}, None, None)).text
    assert text.index("read the warnings") < text.index("Mind the gap.") < text.index("RMSE")


def test_each_error_has_its_own_row_in_pixels_and_metres(page_of, result):
    errors = {
        name: {"median": size, "rmse": 2 * size, "p90": 3 * size, "points": 7}
        for name, size in (("before", 3), ("held_out", 0.2), ("residual", 0.1))
    }
    errors["estimated"] = {"median": 0.07, "rmse": 0.08, "p90": 0.09}
    report = result.report | {"error_px": errors, "pixel_size_m": 10.0}
    text = Page(page_of(report, result.tiepoints, None)).text
    assert re.search(r"Before 7 \D+3.00 px 30.0 m 6.00 px 60.0 m 9.00 px 90.0 m", text)
    assert re.search(r"Held out 7 \D+0.20 px 2.00 m 0.40 px 4.00 m 0.60 px 6.00 m", text)
    assert re.search(r"Fit residual 7 \D+0.10 px 1.00 m 0.20 px 2.00 m 0.30 px 3.00 m", text)
    assert re.search(r"After, estimated\D+0.07 px 0.70 m 0.08 px 0.80 m 0.09 px 0.90 m", text)


def test_the_estimated_error_is_the_headline(page_of, typed, result):
    report = result.report
    report["error_px"]["estimated"] = {"median": 0.77, "rmse": 0.88, "p90": 0.99}
    verdict = Page(page_of(report, None, None).partition("</header>")[0]).text
    assert "now an estimated 0.77 px" in verdict and "held" not in verdict
    assert "estimated error is 0.88 px" in Page(summary_html(typed(report))).text


def test_plain_pictures_have_no_metres(page_of, typed, result, views_of):
    report, points = result.report | {"pixel_size_m": None}, result.tiepoints
    for html in page_of(report, points, views_of(points)), summary_html(typed(report)):
        assert not re.search(r"\d k?m\b", Page(html).text)


def test_optional_findings_are_shown(page_of, result):
    extra = {
        "notes": ["Heights are ellipsoidal."],
        "start": {"by": "search", "significance": 8.5},
        "rpc": {"rms_px": 0.03, "worst_px": 0.25},
    }
    points = result.tiepoints.assign(height_m=np.nan)
    assert "height (m)" not in Page(page_of(result.report, points, None)).text
    text = Page(page_of(result.report | extra, points.assign(height_m=250.0), None)).text
    for phrase in "Heights are ellipsoidal. ", "significance of 8.50", "0.25 px at worst", "height (m)":
        assert phrase in text


@pytest.mark.parametrize("refused", [False, True])
def test_users_text_stays_text_and_nothing_is_linked(page_of, typed, result, refusal, views_of, refused):
    report, points = refusal if refused else result.report, result.tiepoints
    report["moving"]["name"] = report["settings"]["dem"] = report["reason"] = f"{MARKUP}\udcff{{{{ 7*7 }}}}"
    report["tiepoints"]["rejected"][MARKUP] = 1
    report |= {"notes": [MARKUP], "warnings": [MARKUP], "start": {"by": MARKUP}}
    points.loc[0, "status"] = MARKUP
    for html in page_of(report, points, views_of(points)), summary_html(typed(report)):
        page = Page(html.encode("utf-8").decode("utf-8"))
        assert "x-bad" not in page.tags
        assert MARKUP + "?{{ 7*7 }}" in page.text
        assert all(link.startswith("data:") for link in page.links)


def test_a_refusal_says_why_and_what_next(page_of, refusal, result, views_of):
    text = Page(html := page_of(refusal, None, views_of(result.tiepoints))).text
    order = "Refused", "Only 3 of 90 points", "--max-shift", "The two images", "weak peak", "Levels"
    assert sorted(order, key=text.index) == list(order)
    assert html.count("background: url(data:image/jpeg") == 3
    assert "RMSE" not in text


def test_a_refusal_before_any_matching_has_a_page(page_of, refusal):
    nothing = {"candidates": 0, "kept": 0, "rejected": {}}
    report = refusal | {"reason": "a.tif and b.tif do not overlap", "levels": [], "tiepoints": nothing}
    text = Page(page_of(report, None, None)).text
    assert "a.tif and b.tif do not overlap." in text
    assert "Check each file's CRS" in text


def test_every_status_is_explained_and_drawn_its_own_way():
    styles = [wording.reason(status.name.lower()) for status in Status] + [wording.reason("unheard_of")]
    assert len({(style.marker, style.colour) for style in styles}) == len(styles)


def test_a_million_points_stay_under_ten_megabytes(page_of, result, views_of):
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
    assert len(page_of(report, points, views_of(points, True, (60_000, 60_000))).encode()) < 10**7


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("rows", [1, 3, None])
@pytest.mark.parametrize("held_out", [0.0, np.nan])
def test_few_or_perfect_points_are_drawn(page_of, result, rows, held_out):
    points = result.tiepoints.query("status == 'kept'")[:rows]
    points = points.assign(shift_col=0.0, shift_row=0.0, residual_px=0.0, held_out_px=held_out)
    page = Page(page_of(result.report, points, None))
    assert len(page.drawings) == 10
    assert not re.search(r"\b(nan|inf)\b", " ".join([page.text, *page.drawings]))


def test_every_figure_has_a_text_in_its_place(page_of, result, views_of):
    page = Page(page_of(result.report, result.tiepoints, views_of(result.tiepoints)))
    assert len(page.drawings) == 11
    assert len(page.alts) == page.tags.count("img") and all(page.alts)


def test_the_page_is_the_same_in_any_thread_and_style_and_leaves_the_style_alone(page_of, result, views_of):
    arguments = result.report, result.tiepoints, views_of(result.tiepoints)
    expected = page_of(*arguments)
    style = {"text.usetex": True, "svg.image_inline": False, "font.size": 30, "image.origin": "lower"}
    with matplotlib.rc_context(style), ThreadPoolExecutor(2) as pool:
        pages = [pool.submit(page_of, *arguments) for _ in range(2)]
        assert all(page.result() == expected for page in pages)
        assert {key: matplotlib.rcParams[key] for key in style} == style
        assert matplotlib.rcParams["svg.hashsalt"] is None


def test_matplotlib_and_pandas_are_imported_only_for_a_result():
    modules = "tilereg.workflows.register.run, tilereg.workflows.mosaic.run, tilereg.workflows.stack.run"
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules or 'pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
