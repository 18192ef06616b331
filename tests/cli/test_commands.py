import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from affine import Affine

from tests.support import scenes
from tests.support.scenes import HEIGHT, TRANSFORM, WIDTH, check_points, write


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_register_writes_what_the_library_does_and_a_rerun_touches_nothing(run, pair, saved, tmp_path):
    done = run("register", *pair, "-o", tmp_path, "--workers", 1)
    assert done.exit_code == 0 and "(estimated)" in done.stdout and "Matching" in done.stderr
    written = files(tmp_path)
    assert all(
        written[name] == files(saved)[name] for name in ("registered.tif", "model.json", "tiepoints.csv")
    )
    assert run("register", *pair, "-o", tmp_path).exit_code == 0 and files(tmp_path) == written


def test_flags_outrank_the_settings_file(run, pair, tmp_path):
    (tmp_path / "a.toml").write_text('model = "shift"\nmax_shift = 50\n')
    run("register", *pair, "-o", tmp_path, "--config", tmp_path / "a.toml", "--model", "affine")
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["model"], report["settings"]["max_shift"]) == ("affine", 50)


def test_a_refusal_says_why_and_harms_no_earlier_result(run, pair, saved, tmp_path):
    unrelated = write(tmp_path / "other.tif", scenes.radar()[::-1])
    done = run("register", pair[0], unrelated, "-o", tmp_path / "new")
    report = json.loads((tmp_path / "new" / "report.json").read_text())
    assert done.exit_code == 3 and report["status"] == "refused" and report["reason"] in done.stderr
    assert set(files(tmp_path / "new")) == {"report.json", "report.html"}
    assert "found a match" in (tmp_path / "new" / "report.html").read_text()

    old = shutil.copytree(saved, tmp_path / "old")
    done = run("register", pair[0], unrelated, "-o", old)
    assert done.exit_code == 2 and "--overwrite" in done.stderr
    assert run("register", pair[0], unrelated, "-o", old, "--overwrite").exit_code == 3
    assert files(old).items() > files(saved).items() and "refusal.json" in files(old)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent.tif"], "absent.tif does not exist"),
        (["notes.tif"], "notes.tif is not a raster"),
        (["cut.tif"], "cut.tif cannot be read"),
        (["sar.tif", "--moving-band", "7"], "no band 7 in sar.tif"),
        (["sar.tif", "--tile-size", "-5"], "tile_size"),
        (["sar.tif", "--max-shift", "nan"], "max_shift"),
        (["sar.tif", "--moving-nodata", "-1"], "moving_nodata"),
        (["sar.tif", "--config", "notes.tif"], "notes.tif is not valid TOML"),
        (
            ["sar.tif", "--config", "typo.toml"],
            "typo.toml: there is no setting 'modle'; the nearest is 'model'",
        ),
        (["sar.tif", "-o", "notes.tif"], "cannot write to the folder notes.tif"),
    ],
)
def test_unusable_input_exits_2_with_its_name(run, pair, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    shutil.copy(pair[1], "sar.tif")
    (tmp_path / "notes.tif").write_text("not a raster\n")
    (tmp_path / "typo.toml").write_text("modle = 'shift'\n")
    (tmp_path / "cut.tif").write_bytes(pair[1].read_bytes()[:400_000])
    done = run("register", pair[0], "-o", "out", *words)
    assert done.exit_code == 2 and cause in done.stderr and not (tmp_path / "out").exists()


def test_someone_elses_report_is_not_replaced(run, pair, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    done = run("register", *pair, "-o", tmp_path)
    assert done.exit_code == 2 and (tmp_path / "report.html").read_text() == "mine"


def test_shrinking_a_class_map_in_parts_gives_the_same_pixels(run, pair, saved, tmp_path, monkeypatch):
    words = "apply", saved, pair[1], "--resampling", "nearest", "--resolution", 70, "-o"
    run(*words, tmp_path / "whole.tif")
    monkeypatch.setattr("tilereg.tiling.sampling.sampler._MOST_VALUES", 50_000)
    run(*words, tmp_path / "parts.tif")
    with rasterio.open(tmp_path / "whole.tif") as whole, rasterio.open(tmp_path / "parts.tif") as parts:
        assert np.mean(whole.read() == parts.read()) > 0.97  # The lattices differ, by up to 0.02 px.


def test_transform_maps_both_ways(run, result, saved):
    lines = "".join(f"{column} {row}\n" for column, row in check_points())
    there = run("transform", saved / "model.json", stdin=lines).stdout
    back = run("transform", saved / "model.json", "--inverse", stdin=there).stdout
    np.testing.assert_allclose(np.loadtxt(io.StringIO(there)), result.transform(check_points()), atol=1e-4)
    np.testing.assert_allclose(np.loadtxt(io.StringIO(back)), check_points(), atol=1e-3)


def test_apply_to_the_moving_image_gives_the_registered_raster(run, pair, saved, tmp_path):
    assert run("apply", saved / "model.json", pair[1], "-o", tmp_path / "a.tif").exit_code == 0
    assert (tmp_path / "a.tif").read_bytes() == (saved / "registered.tif").read_bytes()
    assert "--overwrite" in run("apply", saved / "model.json", pair[1], "-o", tmp_path / "a.tif").stderr


def test_the_larger_tiles_of_a_whole_scene_give_the_same_pixels(run, saved, tmp_path, monkeypatch):
    across = np.tile(np.arange(WIDTH, dtype="float32"), (HEIGHT, 1))
    words = "apply", saved, write(tmp_path / "in.tif", across), "--resolution", 10 * WIDTH / 2500
    run(*words, "-o", tmp_path / "usual.tif")
    monkeypatch.setattr("tilereg.tiling.output.warp._WHOLE_SCENE_PIXELS", 0)
    run(*words, "-o", tmp_path / "large.tif")
    for options in {}, {"overview_level": 2}:
        with (
            rasterio.open(tmp_path / "usual.tif", **options) as usual,
            rasterio.open(tmp_path / "large.tif", **options) as large,
        ):
            assert np.nanpercentile(np.abs(large.read() - usual.read()), 99) < 0.02


@pytest.mark.parametrize(("size", "words"), [(0.5, []), (3, []), (1, ["--resolution", "25"])])
@pytest.mark.parametrize("georeferenced", [True, False])
def test_apply_takes_any_resolution(run, result, saved, tmp_path, size, words, georeferenced):
    """The raster's two bands hold its own positions, in pixels of the moving image."""
    positions = ((np.indices((round(HEIGHT / size), round(WIDTH / size)))[::-1] + 0.5) * size).astype(
        "float32"
    )
    place = (
        {"transform": TRANSFORM * Affine.scale(size)} if georeferenced else {"transform": None, "crs": None}
    )
    run("apply", saved, write(tmp_path / "in.tif", positions, **place), "-o", tmp_path / "out.tif", *words)
    with rasterio.open(tmp_path / "out.tif") as out:
        rows, columns = np.mgrid[20 : out.height - 20 : 9, 20 : out.width - 20 : 9].reshape(2, -1)
        reference = np.transpose(~TRANSFORM * out.transform * (columns + 0.5, rows + 0.5))
        np.testing.assert_allclose(out.read()[:, rows, columns].T, result.transform(reference), atol=0.05)
        assert out.res[0] == (25 if words else 10)


def test_a_class_map_keeps_its_classes_and_its_zeros(run, saved, tmp_path):
    classes = np.array([0, 10, 250], "uint8")[np.indices((HEIGHT, WIDTH)).sum(0) // 90 % 3]
    run(
        "apply",
        saved,
        write(tmp_path / "in.tif", classes),
        "-o",
        tmp_path / "out.tif",
        "--resampling",
        "nearest",
    )
    with rasterio.open(tmp_path / "out.tif") as out:
        pixels = out.read(1, masked=True)
    assert set(pixels.compressed()) == {0, 10, 250} and np.mean(pixels.compressed() == 0) == pytest.approx(
        1 / 3, abs=0.03
    )


def test_data_never_becomes_nodata_and_metadata_survives(run, saved, tmp_path):
    pixels = np.where(scenes.texture(HEIGHT, WIDTH) > 0, 255, 1).astype("uint8")
    with rasterio.open(
        write(tmp_path / "in.tif", np.stack([pixels] * 4), nodata=0, photometric="MINISBLACK"), "r+"
    ) as source:
        source.descriptions, source.scales = ("a", "b", "c", "d"), (0.5,) * 4
        source.update_tags(MISSION="test")
    run("apply", saved, tmp_path / "in.tif", "-o", tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as out:
        assert out.read()[:, 20:-20, 20:-20].min() == 1 and out.nodata == 0
        assert (out.descriptions, out.scales, out.tags()["MISSION"]) == (
            ("a", "b", "c", "d"),
            (0.5,) * 4,
            "test",
        )


def test_help_loads_no_heavy_library():
    script = "import sys, tilereg.cli; print({'numpy', 'dask', 'numba', 'rasterio'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
