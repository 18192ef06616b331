import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import shapely
from affine import Affine

from tilereg.geometry.grid import Grid
from tilereg.io.results.mosaic_reports import MosaicReport, PairSummary
from tilereg.report.pages.mosaic import mosaic_page
from tilereg.report.views import MosaicViews, Seam

SAMPLE = (Path(__file__).parents[2] / "samples" / "mosaic-report-v1.json").read_text()
GRID = Grid(20_000, 10_000, Affine.identity(), None)
MARKUP = "<img src=x onerror=alert(1)>"


def page_of(report, outlines):
    noise = np.random.default_rng(0).integers(1, 256, (1024, 1024), np.uint8)
    seams = [Seam(PairSummary(**report["overlaps"][0]), noise[:200, :200], noise[-200:, -200:])]
    views = MosaicViews(GRID, GRID.extent, outlines, [shapely.box(0, 0, 900, 900)], noise, seams)
    return mosaic_page(MosaicReport(**report), views)


def parsed(page):
    parser, tags, texts = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page)
    return tags, " ".join(texts)


def test_the_verdict_comes_first_and_users_text_stays_text():
    report = json.loads(SAMPLE.replace("broken", MARKUP).replace('"out"', json.dumps(MARKUP)))
    tags, text = parsed(
        page_of(report, {"a": shapely.box(0, 0, 900, 900), "b": shapely.box(500, 0, 1400, 900)})
    )
    assert (
        text.index("read the warnings") < text.index("2 of 3") < text.index("Footprints") and MARKUP in text
    )
    assert not any("onerror" in attributes for _, attributes in tags)
    links = [value for _, attributes in tags for key, value in attributes.items() if key in ("src", "href")]
    assert links and all(link.startswith("data:") for link in links)


def test_the_page_of_the_largest_job_is_under_10_mb():
    report, names = json.loads(SAMPLE), [f"{number:080}" for number in range(20_000)]
    used, _, broken = report["scenes"]
    long = broken | {"source": "<" * 5000, "reason": "<" * 5000}
    kinds = long, used, used, used | {"placed_by": "neighbours"}
    report["scenes"] = [kinds[k % 4] | {"name": name} for k, name in enumerate(names)]
    report["overlaps"] = [report["overlaps"][0] | {"first": a, "second": a} for a in names] * 3
    report["warnings"] = [long["reason"]] * 5000
    centres = shapely.points(np.random.default_rng(0).uniform(0, 10_000, (len(names), 2)))
    page = page_of(report, dict(zip(names, shapely.buffer(centres, 3000, quad_segs=4), strict=True)))
    assert len(page.encode()) < 10_000_000 and "The first 200 of 15,000" in page


def test_a_mosaic_with_no_overlap_has_its_maps():
    report = MosaicReport(**json.loads(SAMPLE) | {"overlaps": []})
    views = MosaicViews(GRID, GRID.extent, {}, [], np.ones((8, 16), np.uint8))
    tags, _ = parsed(mosaic_page(report, views))
    assert [attributes["class"] for tag, attributes in tags if tag == "img"] == ["map", "map"]
