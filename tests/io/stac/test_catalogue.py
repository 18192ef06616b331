import gzip
import json
import logging
import math
from datetime import UTC, datetime

import pytest

from tests.support.stac import answering, catalogue, item, link, page, save
from tilereg import InputError
from tilereg.io import remote
from tilereg.io.stac import catalogue as stac_catalogue
from tilereg.io.stac import documents
from tilereg.io.stac.catalogue import read_catalogue
from tilereg.io.stac.entries import Selection, StatedBand, is_stac

MARCH = datetime(2024, 3, 1, tzinfo=UTC), datetime(2024, 3, 31, tzinfo=UTC)
WANTED = {"collections": ("s1",), "dates": MARCH, "default_area": (1, 2, 3, 4)}


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    waited = []
    monkeypatch.setattr(remote.time, "sleep", waited.append)
    return waited


def read(location, **selection):
    return list(read_catalogue(str(location), Selection(**selection)))


def labels(location, **selection):
    return "".join(entry.label for entry in read(location, **selection) if not entry.problem)


def test_a_search_is_paged_by_get_and_by_merged_posts_and_past_an_empty_page():
    def search(request):
        if request.method == "GET":
            post = link("next", "search", method="POST", body={"page": 3, "q": "x"}, headers={"X-Page": "3"})
            return page([], post) if "page" in request.query else page([item("a")], link("next", "?page=2"))
        if request.body["page"] == 3:
            return page([item("b")], link("next", "search", method="POST", body={"page": 4}, merge=True))
        return page([item("c")])

    with answering({"/search": search}) as (base, requests):
        assert labels(f"{base}/search?collections=own", **WANTED) == "abc"
    march = "2024-03-01T00:00:00Z/2024-03-31T00:00:00Z"
    assert requests[0].query == {"collections": "own", "datetime": march, "limit": "100"}
    assert requests[2].headers["X-Page"] == "3" and requests[3].body == {"page": 4, "q": "x"}


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_an_apis_root_is_searched_by_collection_area_and_dates(method):
    routes = {
        "/v1": catalogue(link("search", "/old", method=method), link("child", "/huge"), conformsTo=[]),
        "/old": lambda request: (
            301,
            {"Location": "/search?" + "&".join(map("=".join, request.query.items()))},
            b"",
        ),
        "/search": page([item("a")]),
    }
    with answering(routes) as (base, requests):
        assert is_stac(f"{base}/v1") and not is_stac(f"{base}/download")
        with pytest.raises(InputError, match="set collections"):
            read(f"{base}/v1")
        assert labels(f"{base}/v1?key=k", **WANTED) == "a"
    asked = requests[-1].query if method == "GET" else requests[-1].body
    assert requests[-1].query["key"] == "k" and asked["datetime"].startswith("2024-03-01T00:00:00Z/")
    expected = ("s1", "1.0,2.0,3.0,4.0") if method == "GET" else (["s1"], [1, 2, 3, 4])
    assert (asked["collections"], asked["bbox"]) == expected


def test_a_collections_items_are_listed_within_the_area_and_other_collections_are_passed_over():
    items = link("items", "/collections/s1/items")
    routes = {
        "/catalog.json": catalogue(link("child", "collections/s1"), link("child", "s2.json")),
        "/collections/s1": catalogue(
            link("items", "/page", type="text/html"), items, type="Collection", id="s1"
        ),
        "/collections/s1/items": page([item("a"), item("b") | {"collection": "s2"}]),
        "/s2.json": catalogue(link("item", "c.json"), type="Collection", id="s2"),
    }
    with answering(routes) as (base, requests):
        assert [entry.label for entry in read(f"{base}/catalog.json", **WANTED, area=(5, 6, 7, 8))] == ["a"]
    assert requests[-1].query["bbox"] == "5.0,6.0,7.0,8.0"


def test_a_busy_server_is_waited_for_and_one_that_stays_so_fails_the_whole_source(waits, caplog):
    caplog.set_level(logging.DEBUG)
    answers = [
        (503, {}, b""),
        (429, {"Retry-After": "7"}, b""),
        (200, {"Content-Length": 99}, b"{"),
        item("a"),
    ]
    routes = {
        "/catalog.json": catalogue(link("item", "a.json?sig=SECRET"), link("item", "gone.json")),
        "/a.json": lambda _: answers.pop(0) if answers else (503, {}, b""),
    }
    with answering(routes) as (base, _):
        good, gone = read(f"{base}/catalog.json")
        assert good.label == "a" and "404" in gone.problem and waits == [0.1, 7, 0.4]
        with pytest.raises(InputError, match=r"a.json cannot be fetched: HTTP 503") as caught:
            read(f"{base}/catalog.json")
    assert "SECRET" not in caplog.text + str(caught.value)


def test_relative_hrefs_follow_redirects_and_self_links():
    routes = {
        "/latest.json": (302, {"Location": "/2024/items.json"}, b""),
        "/2024/items.json": page([item("a"), item("b", links=[link("self", "/archive/b/b.json")])]),
        "/mirror/c.json": item("c", links=[link("self", "/archive/c/c.json")]),
    }
    with answering(routes) as (base, _):
        found = [entry.location for entry in read(f"{base}/latest.json") + read(f"{base}/mirror/c.json")]
    assert found == [f"{base}/2024/a.tif", f"{base}/archive/b/b.tif", f"{base}/mirror/c.tif"]


def test_a_saved_item_finds_its_rasters_beside_it_or_else_at_home(tmp_path):
    (tmp_path / "a b.tif").touch()
    home = [link("self", "http://127.0.0.1:9/x/item.json")]
    hrefs = "./a%20b.tif", (tmp_path / "a b.tif").as_uri(), "../far.tif"
    path = save(tmp_path / "items.json", page(item("a", links=home, data=href) for href in hrefs))
    assert [one.location for one in read(path)] == [str(tmp_path / "a b.tif")] * 2 + [
        "http://127.0.0.1:9/far.tif"
    ]


def test_gzip_as_a_file_and_as_an_encoding(tmp_path, monkeypatch):
    packed = gzip.compress(json.dumps(page([item("a")])).encode() + b" " * 5000)
    (tmp_path / "a.json.gz").write_bytes(packed)
    routes = {"/a.json.gz": (200, {}, packed), "/a.json": (200, {"Content-Encoding": "gzip"}, packed)}
    with answering(routes) as (base, _):
        places = str(tmp_path / "a.json.gz"), f"{base}/a.json.gz", f"{base}/a.json"
        assert all(is_stac(place) and labels(place) == "a" for place in places)
        monkeypatch.setattr(documents, "DOCUMENT_LIMIT_BYTES", 2000)
        for place in places:
            with pytest.raises(InputError, match="too large"):
                read(place)


def test_assets_are_chosen_by_key_or_by_their_bands_name(tmp_path):
    red = {"href": "r.tif", "eo:bands": [{"name": "B4", "common_name": "red"}]}
    path = save(tmp_path / "a.json", item("a", vv="a/vv.tif", vh="a/vh.tif", B04=red, SCL="scl.tif"))
    assert "set asset to one of vv, vh" in read(path)[0].problem
    assert "no asset 'hh'" in read(path, assets=("vv", "hh"))[0].problem
    (entry,) = read(path, assets=("VH", "red"), cloud_asset="scl")
    assert [asset.key for asset in entry.assets] == ["vh", "B04"]
    assert (entry.location, entry.cloud_mask) == (str(tmp_path / "a/vh.tif"), str(tmp_path / "scl.tif"))


@pytest.mark.parametrize(
    "fields",
    [
        {
            "raster:bands": [{"scale": 2, "offset": -1, "nodata": "nan", "unit": "K"}],
            "eo:bands": [{"name": "t"}],
        },
        {"bands": [{"name": "t", "raster:scale": 2}], "raster:offset": -1, "nodata": "nan", "unit": "K"},
    ],
    ids=["1.0", "1.1"],
)
def test_what_an_item_states_about_its_bands(tmp_path, fields):
    (band,) = read(save(tmp_path / "a.json", item("a", data={"href": "a.tif", **fields})))[0].assets[0].bands
    assert band == StatedBand("t", None, 2, -1, band.nodata, "K") and math.isnan(band.nodata)


@pytest.mark.parametrize(
    ("pattern", "asset", "clouds", "ending", "day"),
    [
        ("LC08*", "red", "qa_pixel", "SR_B4.TIF", "2020-01-14"),
        ("S1A*", "HV", None, "measurement/ew-hv.tiff", "2022-11-30"),
        ("S2A*", "B04", "SCL", "/B04.tif", "2020-07-14"),
        ("S2B*", "red", "scl", "B04_10m.tif", "2019-06-29"),
    ],
)
def test_real_items_are_read_without_following_a_link(data, monkeypatch, pattern, asset, clouds, ending, day):
    monkeypatch.setattr("socket.socket", None)
    (entry,) = read(next((data / "stac").glob(pattern)), assets=(asset,), cloud_asset=clouds)
    assert entry.location.endswith(ending) and f"{entry.acquired:%Y-%m-%d}" == day
    assert bool(entry.cloud_mask) == bool(clouds)


@pytest.mark.parametrize(
    "feature", [3, {}, {"type": "Feature", "id": [], "stac_version": "1.0.0", "properties": 1}]
)
def test_a_malformed_item_is_a_problem_and_no_crash(tmp_path, feature):
    assert "a.json cannot be used" in read(save(tmp_path / "a.json", page([feature])))[0].problem


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "not a STAC"),
        ({"code": "ServerError"}, "not a STAC"),
        (catalogue(4), "damaged list"),
        (catalogue(link("child", "gone.json")), "gone.json"),
        (page([item("a")], link("next", "gone.json")), "gone.json"),
        (page([item("a")], link("next", "a.json")), "never ends"),
        (catalogue(*(link("item", f"{number}.json") for number in range(9))), "more than 5"),
    ],
)
def test_a_bad_catalogue_is_an_error(tmp_path, monkeypatch, document, message):
    monkeypatch.setattr(stac_catalogue, "MOST_DOCUMENTS", 5)
    with pytest.raises(InputError, match=message):
        read(save(tmp_path / "a.json", document))
