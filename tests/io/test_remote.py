import logging

import numpy as np
import pytest

import tilereg
from tests.support import scenes
from tests.support.servers import counts, serving
from tilereg.geometry.window import Window
from tilereg.io.raster.opening import open_scene
from tilereg.io.terrain.dem import open_terrain
from tilereg.tiling.sampling.decoded import read_pixels
from tilereg.urls import redacted

PIXELS = np.random.default_rng(0).integers(1, 60_000, (3000, 3000), "uint16")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    scenes.write(folder / "big.tif", PIXELS, "COG", compress="deflate", overviews="none")
    scenes.write(folder / "sar.tif", scenes.radar(), "COG", compress="deflate")
    return folder


@pytest.fixture
def host(folder, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(folder) as started:
        yield started


def read(scene, window):
    return read_pixels(scene.file, window, (1,), scene.content)[0][0]


def test_only_the_needed_ranges_are_fetched_and_only_once(host, folder):
    scene = open_scene(f"http://{host}/big.tif", "moving")
    np.testing.assert_array_equal(read(scene, Window(100, 50, 900, 700)), PIXELS[50:700, 100:900])
    fetched = counts(host)["bytes"]
    read(scene, Window(0, 0, 1000, 1000))
    assert counts(host)["bytes"] == fetched < (folder / "big.tif").stat().st_size / 4


@pytest.mark.parametrize("fault", ["busy", "drop", "cut"])
def test_transient_errors_change_no_pixel(host, fault):
    scene = open_scene(f"http://{host}/{fault}/big.tif", "moving")
    np.testing.assert_array_equal(read(scene, scene.geometry.extent), PIXELS)
    assert counts(host)["faults"] >= 5


def test_a_server_that_refuses_head_is_read_all_the_same(host):
    scene = open_scene(f"http://{host}/headless/big.tif", "moving")
    np.testing.assert_array_equal(read(scene, Window(100, 50, 900, 700)), PIXELS[50:700, 100:900])


@pytest.mark.parametrize(("path", "status"), [("denied/big.tif", 403), ("absent.tif", 404)])
def test_a_lasting_error_is_named_and_not_tried_again(host, path, status):
    with pytest.raises(tilereg.InputError, match=f"{path} cannot be read.*{status}") as caught:
        open_scene(f"http://me:secret@{host}/{path}?signature=secret", "moving")
    assert "secret" not in str(caught.value) and counts(host)["requests"] <= 4


def test_the_fingerprint_follows_the_content_and_not_the_signature(host, folder):
    def fingerprint(query):
        return open_scene(f"http://{host}/changing.tif?{query}", "moving").fingerprint

    scenes.write(folder / "changing.tif", PIXELS[:1100, :1100] // 300, "COG", compress="deflate")
    first = fingerprint("sig=1")
    assert fingerprint("sig=2") == first
    changed = PIXELS[:1100, :1100] // 300
    changed[:40, :40] = 0
    scenes.write(folder / "changing.tif", changed, "COG", compress="deflate")
    assert fingerprint("sig=1") != first


def test_credentials_reach_no_log_and_no_file(host, pair, result, run, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "rasterio")
    caplog.set_level(logging.DEBUG, "tilereg")
    done = run("register", pair[0], f"http://me:secret@{host}/busy/sar.tif?token=secret", "-o", tmp_path)
    assert done.exit_code == 0 and "tried again" in caplog.text
    assert "secret" not in caplog.text + done.output
    assert not [file for file in tmp_path.rglob("*") if file.is_file() and b"secret" in file.read_bytes()]
    assert f"http://{host}/busy/sar.tif" in (tmp_path / "report.json").read_text()
    assert (tmp_path / "tiepoints.csv").read_text().count("\n") == len(result.tiepoints) + 1


def test_a_geoids_signature_is_not_stored(host, folder):
    scenes.write(folder / "geoid.tif", np.ones((9, 9), "float32"))
    terrain = open_terrain(geoid_path=f"http://{host}/geoid.tif?key=a/b&signature=secret", height_m=5)
    assert "geoid.tif" in terrain.notes[0] and "secret" not in f"{terrain} {terrain.to_dict()}"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://u:p@ss@host/a.tif?X-Sig=1&b=2 failed", "https://host/a.tif failed"),
        ("/vsicurl/https://host/a@2x.tif?abc", "/vsicurl/https://host/a@2x.tif"),
        ("/vsicurl?max_retry=3&url=https%3A%2F%2Fu%3Ap%40host", "/vsicurl"),
        ("a.tif?sig=1 band 1", "a.tif band 1"),
        ("is it me@home/what?.tif", "is it me@home/what?.tif"),
    ],
)
def test_redaction(text, shown):
    assert redacted({"names": (text,)}) == {"names": [shown]}
