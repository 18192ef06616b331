import json

import distributed
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio import warp
from rio_cogeo.cogeo import cog_validate
from scipy import ndimage

import tilereg
from tests.support import scenes
from tests.support.scenes import HEIGHT, TRANSFORM, WARP, WIDTH, check_points, rms, true_error, write
from tilereg.workflows.demo.simulation import KnownWarp, pixel_centres


def test_a_known_warp_is_recovered_and_the_report_is_honest(result):
    error = true_error(result.transform)
    assert error < 0.3
    assert error / 2 < result.report["error_px"]["held_out"]["rmse"] < 1
    points = check_points()
    np.testing.assert_allclose(result.transform(result.transform(points), inverse=True), points, atol=1e-5)


def test_tie_points_are_unique_even_and_true(result):
    table = result.tiepoints
    reference = table[["reference_col", "reference_row"]].to_numpy()
    kept = (table.status == "kept").to_numpy()
    assert not table.duplicated(["reference_col", "reference_row"]).any()
    assert np.histogram2d(*reference[kept].T, bins=4)[0].min() >= 4
    assert rms((WARP.to_reference(table[["moving_col", "moving_row"]].to_numpy()) - reference)[kept]) < 0.45
    np.testing.assert_allclose(table[["map_x", "map_y"]], np.transpose(TRANSFORM * reference.T), atol=1e-2)


def test_the_files_are_the_result(result, saved):
    assert cog_validate(saved / "registered.tif", strict=True, quiet=True)[0]
    pd.testing.assert_frame_equal(pd.read_csv(saved / "tiepoints.csv"), result.tiepoints, check_dtype=False)
    assert json.loads((saved / "report.json").read_text())["tiepoints"]["candidates"] == len(result.tiepoints)
    lazy = result.warp()
    with rasterio.open(saved / "registered.tif") as out:
        assert (out.dtypes, out.crs, out.transform) == (("uint16",), lazy.rio.crs, lazy.rio.transform())
        assert lazy.chunks is not None
        np.testing.assert_allclose(out.read(masked=True).astype(float).filled(np.nan), lazy, atol=0.501)


def test_the_raster_shows_the_moving_image_where_the_model_says(result):
    lazy = result.warp()[0]
    left, top = ~TRANSFORM * (lazy.rio.transform().c, lazy.rio.transform().f)
    assert (left, top) == (round(left), round(top))
    source = result.transform(pixel_centres(*lazy.shape[::-1]) + np.array([left, top]))
    expected = ndimage.map_coordinates(scenes.radar().astype(float), source.T[::-1] - 0.5, order=3).T
    inside = np.s_[30:-30, 30:-30]
    assert np.corrcoef(lazy.to_numpy()[inside].ravel(), expected[inside].ravel())[0, 1] > 0.995


def test_an_error_of_200_px_is_found_by_default(tmp_path):
    far, land = KnownWarp(shift_px=(160.0, -130.0), wave_px=0), scenes.landscape(1100, 1000)
    moving = write(tmp_path / "sar.tif", land.radar(far.to_reference(pixel_centres(1100, 1000)), 0))
    reference = write(tmp_path / "optical.tif", land.optical(0))
    assert true_error(tilereg.register(reference, moving).transform, far, check_points(1100, 1000, 200)) < 0.2
    with pytest.raises(tilereg.RegistrationRefused, match="max_shift"):
        tilereg.register(reference, moving, max_shift=40)


@pytest.mark.parametrize(
    ("crs", "resolution", "limit"),
    [("EPSG:4326", None, 0.45), ("EPSG:3035", 4, 0.45), ("EPSG:32631", 20, 0.7)],
)
def test_another_crs_resolution_and_type(pair, tmp_path, crs, resolution, limit):
    source = rioxarray.open_rasterio(pair[1]).astype("float32").rio.write_nodata(0)
    other = source.rio.reproject(
        crs, resolution=resolution, resampling=warp.Resampling.bilinear, nodata=np.nan
    )
    other.rio.to_raster(tmp_path / "other.tif")
    result = tilereg.register(pair[0], tmp_path / "other.tif")

    def to_original(points):
        ground = warp.transform(crs, scenes.CRS, *(other.rio.transform() * result.transform(points).T))
        return np.transpose(~TRANSFORM * np.array(ground))

    assert true_error(to_original) < limit


@pytest.mark.parametrize("chunks", [None, {"x": 250, "y": 170}])
def test_arrays_give_what_their_files_give(pair, result, chunks):
    arrays = [rioxarray.open_rasterio(path, chunks=chunks) for path in pair]
    again = tilereg.register(arrays[0], arrays[1].squeeze().transpose())
    np.testing.assert_allclose(again.transform(check_points()), result.transform(check_points()), atol=1e-6)
    np.testing.assert_allclose(again.warp(), result.warp(), atol=1e-2)


def test_a_sliced_array_keeps_its_place(pair):
    part = rioxarray.open_rasterio(pair[1])[:, 50:, 100:]
    result = tilereg.register(pair[0], part)
    assert (
        true_error(
            lambda points: result.transform(points) + np.array([100, 50]), points=check_points(margin=150)
        )
        < 0.4
    )


def test_small_tiles_on_a_client_give_the_same_points(pair, result):
    local = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        tiled = tilereg.register(*pair, tile_size=200)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 24
    assert len(tiled.tiepoints) == pytest.approx(len(result.tiepoints), abs=1)
    assert rms(tiled.transform(check_points()) - result.transform(check_points())) < 0.08


def test_cloud_is_rejected_bridged_and_reported(pair, tmp_path):
    pixels = scenes.optical().copy()
    pixels[:, :, 430:] = 6000 + 300 * scenes.texture(HEIGHT, WIDTH - 430, sigma=6)
    result = tilereg.register(write(tmp_path / "cloudy.tif", pixels), pair[1])
    table = result.tiepoints
    assert (table.status[table.reference_col > 560] != "kept").all()
    assert (
        true_error(result.transform, points=check_points(430, HEIGHT)) < 0.5
        and true_error(result.transform) < 3
    )
    assert result.report["coverage"] < 0.9


def noise(seed):
    return 10 + scenes.texture(400, 400, seed, sigma=0.5)


HOLES, (ROWS, COLUMNS) = scenes.texture(400, 400, 7, sigma=9) > 0.8, np.indices((400, 400))


@pytest.mark.parametrize(
    ("reference", "moving"),
    [
        (scenes.optical()[0, :400, :400], scenes.landscape(400, 400, seed=9).optical(0)[0]),
        (noise(1), noise(2)),
        (np.where(HOLES, np.nan, noise(1)), np.where(HOLES, np.nan, noise(2))),
        (np.where(COLUMNS < ROWS / 2, 0, noise(1)), np.where(COLUMNS < ROWS / 2, 0, noise(2))),
        (1.0 + ROWS + COLUMNS, 1.0 + 2 * ROWS),
        (np.sin(COLUMNS / 4) + noise(1) / 9, np.sin(COLUMNS / 4 + 1) + noise(2) / 9),
        (noise(1), np.full((400, 400), 3)),
    ],
    ids=["other ground", "noise", "same holes", "same border", "ramps", "stripes", "flat"],
)
def test_what_cannot_be_registered_is_refused(tmp_path, reference, moving):
    with pytest.raises(tilereg.RegistrationRefused):
        tilereg.register(write(tmp_path / "a.tif", reference), write(tmp_path / "b.tif", moving))


@pytest.mark.parametrize(("apart", "cause"), [(WIDTH - 40, "barely overlap"), (5000, "do not overlap")])
def test_too_little_overlap_is_refused(pair, tmp_path, apart, cause):
    moved = write(tmp_path / "a.tif", scenes.radar(), transform=TRANSFORM * Affine.translation(apart, 0))
    with pytest.raises(tilereg.RegistrationRefused, match=cause):
        tilereg.register(pair[0], moved)


def test_bad_arguments_are_named(pair):
    with pytest.raises(tilereg.InputError, match="'max_shfit'; the nearest is 'max_shift'"):
        tilereg.register(*pair, max_shfit=3)
    with pytest.raises(tilereg.InputError, match="must be a path or an xarray object"):
        tilereg.register(pair[0], scenes.radar())
    with pytest.raises(tilereg.InputError, match=r"2 time steps.*isel"):
        tilereg.register(pair[0], xr.DataArray(np.ones((2, 9, 9)), dims=("time", "y", "x")))


def test_save_replaces_another_result_only_when_told(pair, result, tmp_path):
    other = tilereg.register(*pair, model="shift")
    result.save(tmp_path)
    result.save(tmp_path)
    with pytest.raises(tilereg.InputError, match="overwrite=True"):
        other.save(tmp_path)
    other.save(tmp_path, overwrite=True)
    assert json.loads((tmp_path / "model.json").read_text())["correction"]["type"] == "shift"


def test_real_gaofen3_is_found_75_px_away(data):
    result = tilereg.register(data / "gaofen3" / "optical.tif", data / "gaofen3" / "sar.tif")
    np.testing.assert_allclose(result.report["median_shift_px"], (-73, -13), atol=2)


def test_real_sentinel_recovers_a_known_shift(data):
    optical, sar = (
        rioxarray.open_rasterio(data / "sentinel" / "san_antonio" / f"{name}.tif")[:, 1024:2048, :1024]
        for name in ("optical", "sar")
    )
    moved = sar.copy(data=ndimage.shift(sar.astype("float32"), (0, -20.4, 33.7), cval=np.nan))
    points = check_points(1024, 1024, 150)
    first, second = (tilereg.register(optical, moving).transform(points) for moving in (sar, moved))
    assert np.median(np.hypot(*(second - first - (33.7, -20.4)).T)) < 0.2


@pytest.mark.parametrize(("bump_px", "levels"), [(0, [8, 1]), (5, [8, 2, 1])])
def test_a_level_is_skipped_only_where_it_has_nothing_to_find(tmp_path, bump_px, levels):
    def bump(points):
        return bump_px * np.exp(-np.sum((points - 500) ** 2, axis=-1) / (2 * 90**2))

    ground, centres = scenes.texture(1000, 1000, sigma=2.5), pixel_centres(1000, 1000)
    moving = ndimage.map_coordinates(ground, [centres[..., 1] - 0.5, centres[..., 0] - 0.5 + bump(centres)])
    result = tilereg.register(write(tmp_path / "a.tif", ground), write(tmp_path / "b.tif", moving))
    assert [level["pixel_size"] for level in result.report["levels"]] == levels
    assert result.transform([500, 500])[0] == pytest.approx(500 - bump_px, abs=0.05 + bump_px / 5)
