import json
import shutil
from pathlib import Path

import distributed
import numpy as np
import pystac
import pytest
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds
from rio_cogeo.cogeo import cog_validate

import tilereg
from tests.support import scenes
from tests.support.mosaic_scenes import (
    ERRORS,
    FAST,
    REFERENCE_WIDTH,
    cut,
    error_px,
    ground,
    on_the_ground,
    statuses,
    truth,
    write_scene,
)
from tests.support.scenes import TRANSFORM, write
from tilereg.geometry.window import Window
from tilereg.io.results.model_file import read_model

INSIDE = np.s_[20:310, 25:615]


def misfit(path, resampling=Resampling.nearest, inside=INSIDE):
    """As a share of what a shift by one pixel would give."""
    return np.std((on_the_ground(path, resampling) - truth())[inside]) / np.std(
        np.diff(truth().astype(float))
    )


def test_scenes_are_placed_by_the_reference_or_through_a_neighbour(block):
    for name, row in zip("abc", block.report["scenes"], strict=True):
        assert error_px(block.output, name, row["name"]) < 0.25
        assert row["placed_by"] == ("neighbours" if name == "c" else "reference")
        # The files are also turned by 0.1° about their corners.
        np.testing.assert_allclose(
            row["correction"]["shift_px"], -np.add(ERRORS[name], (-0.26, 0.26)), atol=0.25
        )
        assert row["correction"]["rotation_deg"] == pytest.approx(-0.1, abs=0.03)
    assert misfit(block.output / "mosaic.tif") < 0.2
    first = block.report["overlaps"][-1]
    assert {first["first"], first["second"]} == {block.names["b"], block.names["c"]}
    assert first["before_px"]["median"] == pytest.approx(np.hypot(7.9, 3.7 - 0.26), abs=0.1)
    assert first["after_px"]["median"] < 0.1


def test_the_files_are_valid_and_lie_on_the_references_lattice(block):
    assert json.loads((block.output / "report.json").read_text()) == block.report
    assert all(
        cog_validate(block.output / name, strict=True, quiet=True)[0]
        for name in ("mosaic.tif", "sources.tif")
    )
    item = pystac.Item.from_file(block.output / "mosaic.json")
    with rasterio.open(item.assets["mosaic"].get_absolute_href()) as out:
        left, top = ~TRANSFORM * (out.transform.c, out.transform.f)
        assert (left, top, out.res, out.dtypes) == (round(left), round(top), (10, 10), ("uint16",))
        np.testing.assert_allclose((left, top, out.width, out.height), (20, 15, 600, 300), atol=2)
        np.testing.assert_allclose(item.bbox, transform_bounds(out.crs, 4326, *out.bounds), atol=1e-5)
    assert (item.common_metadata.start_datetime.day, item.datetime.day) == (1, 3)


def test_transform_and_apply_take_a_scenes_model(block, run, tmp_path):
    model = block.output / "scenes" / block.names["c"]
    found = run("transform", model / "model.json", stdin="500 100\n").stdout.split()
    np.testing.assert_allclose(np.array(found, float), (180, 85), atol=0.25)
    run("apply", model, block.paths["c"], "-o", tmp_path / "c.tif")
    assert misfit(tmp_path / "c.tif", inside=np.s_[20:310, 325:615]) < 0.3


@pytest.mark.parametrize(("composite", "expected"), [("newest", "abbc"), ("first", "aabc")])
def test_the_layer_of_sources_names_the_topmost_scene(block, again, out, composite, expected):
    report = again(composite=composite)
    names = {row["number"]: row["name"] for row in report["scenes"]}
    assert [names[number][0] for number in on_the_ground(out / "sources.tif")[150, [100, 250, 400, 550]]] == [
        *expected
    ]
    assert report["pairs"]["matched_in_this_run"] == 0


def test_feathering_ramps_between_scenes_and_balancing_removes_the_step(block, tmp_path):
    brighter = write_scene(tmp_path / "b.tif", "b", cut("b") * 2 + 500)
    job = {**block.settings, "scenes": [block.paths["a"], brighter], "output": tmp_path / "out"}
    tilereg.mosaic(**job, composite="feather", feather_width=50)
    share = np.median(
        ((on_the_ground(tmp_path / "out/mosaic.tif") - truth()) / (truth() + 500.0))[100:230], axis=0
    )
    columns = np.arange(30, 460)
    first, second = np.clip(320 - columns, 0, 50), np.clip(columns + 1 - 170, 0, 50)
    np.testing.assert_allclose(share[columns], second / (first + second), atol=0.02)

    report = tilereg.mosaic(**job, balance=True)
    assert report["scenes"][0]["gain"][0] / report["scenes"][1]["gain"][0] == pytest.approx(2, rel=0.02)
    part = np.s_[20:310, 25:465]
    assert (
        np.corrcoef(on_the_ground(tmp_path / "out/mosaic.tif")[part].ravel(), truth()[part].ravel())[0, 1]
        > 0.995
    )


@pytest.mark.parametrize(
    ("grid", "size"),
    [({"crs": 3035, "resolution": 8}, 8), ({"crs": "epsg:4326"}, 0.00011), ({"resolution": 5}, 5)],
)
def test_another_crs_or_resolution(again, out, grid, size):
    again(**grid)
    with rasterio.open(out / "mosaic.tif") as found:
        assert found.res == pytest.approx((size, size))
    assert misfit(out / "mosaic.tif", Resampling.lanczos) < 0.25


def test_bounds_cut_the_output_but_scenes_beyond_them_still_hold_the_block(block, again, out):
    west, north = TRANSFORM * (500, 50)
    report = again(bounds=(west, north - 2000, west + 1000, north))
    assert list(statuses(report).values()) == ["outside", "outside", "used"] and not report["warnings"]
    assert report["mosaic"]["geotransform"] == [west, 10, 0, north, 0, -10]
    assert misfit(out / "mosaic.tif", inside=np.s_[50:250, 500:600]) < 0.3
    with pytest.raises(tilereg.RegistrationRefused):
        again(bounds=(0, 0, 100, 100))


def test_an_area_of_interest_and_a_mask(block, again, tmp_path):
    (west, north), (east, south) = TRANSFORM * (40, 40), TRANSFORM * (160, 280)
    report = again(aoi_bounds=(west, south, east, north))
    assert list(statuses(report).values()) == ["used", "outside", "outside"]
    assert (report["mosaic"]["width"], report["mosaic"]["height"]) == (120, 240)
    hidden = write(tmp_path / "mask.tif", np.ones((400, 400), "uint8"))
    with pytest.raises(tilereg.RegistrationRefused, match="matches"):
        again(reference_mask=hidden, scenes=block.paths["a"])


def test_several_references_and_scenes_in_other_crss_and_formats_on_a_client(block, tmp_path):
    right = write(
        tmp_path / "right.tif", ground()[0, :, 470:], transform=TRANSFORM * Affine.translation(470, 0)
    )
    with (
        rasterio.open(block.paths["b"]) as source,
        WarpedVRT(source, crs="EPSG:3035", nodata=0, resampling=Resampling.lanczos) as warped,
    ):
        write(tmp_path / "b.tif", warped.read(), crs=warped.crs, transform=warped.transform, nodata=0)
    write_scene(tmp_path / "d.jp2", "d", driver="JP2OpenJPEG", reversible=True, quality=100)
    job = {
        "reference": [block.settings["reference"], right],
        "scenes": [tmp_path / "b.tif", tmp_path / "d.jp2"],
    }
    local = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=2, **local) as client:
        report = tilereg.mosaic(**job, **FAST, output=tmp_path / "out")
        # A small pair is one task.
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > len(job["scenes"])
    assert [row["placed_by"] for row in report["scenes"]] == ["reference"] * 2
    assert misfit(tmp_path / "out/mosaic.tif", inside=np.s_[20:310, 180:740]) < 0.25


def test_scenes_misplaced_so_far_that_they_seem_not_to_overlap_are_still_tied(tmp_path):
    write_scene(tmp_path / "in/b.tif", "b", error=(-45, 0))
    write_scene(tmp_path / "in/c.tif", "c", error=(50, 5))
    reference = write(tmp_path / "reference.tif", ground()[0])
    report = tilereg.mosaic(
        reference=reference, scenes=tmp_path / "in/*", output=tmp_path / "out", max_shift=55, model="affine"
    )
    assert [(row["status"], round(row["before_px"]["median"])) for row in report["overlaps"]] == [
        ("used", 95)
    ]


def test_a_border_of_zeros_does_not_cover_the_scene_beneath(block, again, out, tmp_path):
    rows, columns = np.indices(cut("b").shape)
    again(
        scenes=[write_scene(tmp_path / "b.tif", "b", cut("b") * (rows + columns > 110)), block.paths["a"]],
        composite="first",
    )
    assert misfit(out / "mosaic.tif", inside=np.s_[20:310, 25:465]) < 0.15


def test_a_scene_that_agrees_with_its_neighbour_against_the_reference_is_not_placed_by_a_guess(
    block, tmp_path
):
    # Two pieces of reference that contradict each other by 9 px, each beneath one scene.
    left = write(tmp_path / "left.tif", ground()[0, :, :190])
    right = write(
        tmp_path / "right.tif",
        ground()[0, :, REFERENCE_WIDTH:],
        transform=TRANSFORM * Affine.translation(REFERENCE_WIDTH, 9),
    )
    with pytest.raises(tilereg.RegistrationRefused, match="contradict"):
        tilereg.mosaic(
            reference=[left, right],
            scenes=[block.paths[name] for name in "ab"],
            output=tmp_path / "out",
            **FAST,
        )
    assert set(statuses(json.loads((tmp_path / "out/report.json").read_text())).values()) == {"disputed"}


def test_the_shipped_job_runs_on_the_demos_scenes(run, tmp_path):
    (tmp_path / "pipelines").mkdir()
    job = shutil.copy(Path(__file__).parents[3] / "pipelines" / "mosaic.toml", tmp_path / "pipelines")
    assert "None is real data" in run("demo", "--mosaic", "-o", tmp_path / "demo").stdout
    assert run("mosaic", job, "--strict").exit_code == 0
    report = json.loads((tmp_path / "demo/mosaic/report.json").read_text())
    assert [row["placed_by"] for row in report["scenes"]] == ["reference"] * 3 + ["neighbours"]
    assert all(row["after_px"]["median"] < 0.5 for row in report["overlaps"] if row["status"] == "used")
    assert tilereg.mosaic(tmp_path / "demo/mosaic.toml", dry_run=True)["pairs"]["to_match"] == 0


def test_real_sar_on_the_optical_reference_has_seams_under_a_third_of_a_pixel(data, tmp_path):
    folder, side, random = data / "sentinel" / "san_antonio", 640, np.random.default_rng(0)
    corners = {f"r{row}c{column}": np.array([column, row]) for row in (700, 1140) for column in (700, 1140)}
    with rasterio.open(folder / "sar.tif") as sar:
        for name, (left, top) in corners.items():
            error = Affine.translation(*random.uniform(-15, 15, 2)) * Affine.rotation(
                random.uniform(-0.1, 0.1)
            )
            pixels = sar.read(1, window=((top, top + side), (left, left + side))).astype("uint16") + 1
            write(
                tmp_path / f"{name}.tif",
                pixels,
                crs=sar.crs,
                transform=sar.transform * Affine.translation(left, top) * error,
            )
    report = tilereg.mosaic(
        reference=folder / "optical.tif", scenes=tmp_path / "*.tif", output=tmp_path / "out", max_shift=30
    )
    assert len(report["overlaps"]) == 6
    for row in report["scenes"]:
        assert row["correction"]["model"] == "smooth" and row["error_px"]["reference"]["median"] < 0.6
    for row in report["overlaps"]:
        names = row["first"], row["second"]
        first, second = (Window(0, 0, side, side).moved(*corners[name]) for name in names)
        # All were cut from one image, so these are the same ground. A seam runs along an overlap's edge.
        edge = (first & second).outline(40)
        landed = [
            read_model(tmp_path / "out/scenes" / name).to_reference(edge - corners[name]) for name in names
        ]
        assert scenes.rms(landed[0] - landed[1]) < 0.3
