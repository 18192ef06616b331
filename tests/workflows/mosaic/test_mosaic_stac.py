import json
import shutil
import sys
from datetime import UTC, datetime

import pyproj
import pystac
import pytest
import shapely
from affine import Affine

import tilereg
from tests.support.mosaic_scenes import error_px, snapshot, statuses, write_scene
from tests.support.servers import serving
from tilereg.geometry.grid import Grid
from tilereg.io.stac.item import stac_item_json


def item(name, day, **assets):
    made = pystac.Item(name, None, None, datetime(2023, 5, day, tzinfo=UTC), {})
    for key, href in (assets | {"thumbnail": "look.png"}).items():
        made.add_asset(key, pystac.Asset(str(href)))
    return made


def collection(path, *items):
    pystac.ItemCollection(items).save_object(str(path))
    return str(path)


def test_a_nested_catalogue_gives_names_and_times_and_a_broken_item_is_skipped(block, again, tmp_path):
    root, child = pystac.Catalog("root", "all"), pystac.Catalog("child", "some")
    root.add_child(child)
    root.add_item(item("east", 9, data=block.paths["b"]))
    child.add_items([item("west", 1, data=block.paths["a"]), item("half", 2, data="x.tif")])
    root.normalize_hrefs(str(tmp_path / "stac"))
    child.add_link(pystac.Link("child", root))
    for one in (root, child, *root.get_items(), *child.get_items()):
        one.save_object()
    (tmp_path / "stac/child/half/half.json").write_text('{"type": "Fea')

    report = again(scenes=tmp_path / "stac/catalog.json", allow_removal=True)

    assert statuses(report) == {"east": "used", "west": "used", "half": "unreadable"}
    assert [row["acquired"][:10] for row in report["scenes"][:2]] == ["2023-05-09", "2023-05-01"]
    assert report["pairs"]["matched_in_this_run"] == 0


def test_without_the_extra_the_error_says_how_to_get_it(again, tmp_path, monkeypatch):
    collection(tmp_path / "a.json")
    monkeypatch.setitem(sys.modules, "pystac", None)
    with pytest.raises(tilereg.InputError, match=r"\[stac\]"):
        again(scenes=tmp_path / "*.json")


def test_scenes_on_a_server_keep_their_matches_and_their_secrets(block, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    served, out = tmp_path / "served", tmp_path / "out"
    write_scene(served / "a.tif", "a", tiled=True)
    with serving(served) as host:

        def run(signature):
            items = (
                item("a", 1, data=f"http://{host}/a.tif?sig={signature}"),
                item("lost", 1, data="lost.tif"),
            )
            collection(served / "items.json", *items, item("local", 1, data=block.paths["b"].as_uri()))
            return tilereg.mosaic(
                **block.settings | {"scenes": f"http://{host}/items.json?sig={signature}"}, output=out
            )

        report = run("SECRET1")
        assert statuses(report) == {"a": "used", "lost": "unreadable", "local": "unreadable"}
        assert error_px(out, "a") < 0.4 and "may not name a local file" in report["scenes"][2]["reason"]
        before = snapshot(out)
        run("SECRET2")
        assert snapshot(out) == before
        assert not any(b"SECRET" in path.read_bytes() for path in out.rglob("*") if path.is_file())
        shutil.move(served / "a.tif", tmp_path)
        with pytest.raises(tilereg.RegistrationRefused):
            run("SECRET3")


def test_the_item_of_a_mosaic_across_the_antimeridian_is_cut_there():
    grid = Grid(1000, 1000, Affine(100, 0, 780_000, 0, -100, 8_200_000), pyproj.CRS(32760).to_wkt())
    found = json.loads(stac_item_json("fiji", grid, [datetime(2024, 1, 1, tzinfo=UTC)], "a.tif", "b.tif"))
    outline = shapely.geometry.shape(found["geometry"])
    assert 179 < found["bbox"][0] < 180 and -180 < found["bbox"][2] < -179 and len(outline.geoms) == 2
    assert pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0] == pytest.approx(1e10, rel=0.01)
