"""Scenes with shared artefacts, gaps, or little ground in much space. The moving image is `SHIFT` off."""

import json
from functools import partial

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from rasterio import warp
from scipy import ndimage

import tilereg
from benchmarks.hopeless import artefacts
from benchmarks.hopeless.trial import try_pair
from tests.support.scenes import TRANSFORM, check_points, rms, texture, write

SIDE, SHIFT = 320, (3.4, -2.2)
GROUND = 130 + 30 * texture(600, 600, sigma=1) + 25 * texture(600, 600, 1, sigma=4)
FIXED = GROUND[:SIDE, :SIDE]
SHIFTED = ndimage.shift(GROUND, SHIFT[::-1], mode="reflect")[:SIDE, :SIDE] + 8 * texture(SIDE, SIDE, 2, 0.3)
OTHER = GROUND[-SIDE:, -SIDE:]
LANDSAT_7 = partial(artefacts.stripes, width_px=12)
MARKS = {
    "stripes": partial(artefacts.stripes, frame_px=30),
    "collar": artefacts.collar,
    "graticule": artefacts.graticule,
    "text": partial(artefacts.text, smooth=True),
}


def registered(folder, reference, moving, nodata=None, **settings):
    paths = [write(folder / f"{n}.tif", image, nodata=nodata) for n, image in enumerate((reference, moving))]
    return tilereg.register(*paths, **{"max_shift": 12, **settings})


def error(result):
    points = check_points(SIDE, SIDE, 80)
    return rms(result.transform(points) - points - SHIFT)


@pytest.mark.parametrize("name", MARKS)
def test_a_shared_fill_neither_makes_a_match_nor_pulls_one(tmp_path, name):
    mark = MARKS[name]
    with pytest.raises(tilereg.RegistrationRefused):
        registered(tmp_path, mark(FIXED), mark(OTHER))
    result = registered(tmp_path, mark(FIXED), mark(SHIFTED))
    assert error(result) < 0.1 and "areas of one value" in result.report["notes"][0]
    assert error(result) <= 2 * result.report["error_px"]["estimated"]["rmse"]


@pytest.mark.parametrize("order", [0, 1])
def test_enlarged_images_are_matched_in_their_own_pixels(tmp_path, order):
    def enlarged(image):
        coarse = ndimage.gaussian_filter(image, 1.3).reshape(80, 4, 80, 4).mean(axis=(1, 3))
        return artefacts.enlarged(coarse, 4, order)

    result = registered(tmp_path, enlarged(FIXED), enlarged(SHIFTED))
    assert error(result) < 0.4 and result.report["levels"][-1]["pixel_size"] == 4
    assert error(result) <= 2 * result.report["error_px"]["estimated"]["rmse"] < 1
    assert "enlarged about 4 times" in result.report["notes"][0]
    np.testing.assert_allclose(result.report["median_shift_px"], SHIFT, atol=0.4)


def test_night_lights_register_and_keep_their_zeros(tmp_path):
    result = registered(tmp_path, artefacts.night_lights(FIXED), artefacts.night_lights(SHIFTED))
    assert error(result) < 0.15 and not result.report["notes"]
    assert result.warp().notnull().mean() > 0.97


@pytest.mark.parametrize(("nodata", "phase_px"), [(0, None), (None, 0), (0, 8), (None, 16)])
def test_striped_gaps_in_one_image_or_both(tmp_path, nodata, phase_px):
    reference = FIXED if phase_px is None else LANDSAT_7(FIXED, phase_px=phase_px)
    result = registered(tmp_path, reference, LANDSAT_7(SHIFTED), nodata)
    assert error(result) < 0.2
    result.save(tmp_path / "out")
    with rasterio.open(tmp_path / "out" / "registered.tif") as out:
        pixels = out.read(masked=True)
    assert pixels.mask.mean() == pytest.approx(12 / 32, abs=0.03)
    assert np.mean(pixels.compressed() < 20) < 0.005  # No gap is blended into the ground.


@pytest.mark.parametrize(("sea", "shift"), [("masked", (135.4, -70.2)), ("nodata", (55.4, -30.2))])
def test_an_island_is_found_far_off(tmp_path, sea, shift):
    land = np.hypot(*(np.indices(GROUND.shape) - 300)) < 60
    water = [60 + texture(600, 600, seed, 0.3) if sea == "masked" else np.float32(np.nan) for seed in (3, 4)]
    moved = TRANSFORM * Affine.translation(*shift)
    result = tilereg.register(
        write(tmp_path / "a.tif", np.where(land, GROUND, water[0])),
        write(tmp_path / "b.tif", np.where(land, 300 - GROUND, water[1]), transform=moved),
        reference_mask=write(tmp_path / "sea.tif", (~land).astype("uint8")) if sea == "masked" else (),
    )
    points = check_points(600, 600, 265)
    assert rms(result.transform(points) - points) < 0.15


def mosaic(run, folder, **keys):
    lines = (f"{key} = {json.dumps(value, default=str)}\n" for key, value in keys.items())
    (folder / "job.toml").write_text('output = "out"\n' + "".join(lines))
    assert run("mosaic", folder / "job.toml").exit_code == 0
    return json.loads((folder / "out" / "report.json").read_text())


def test_a_drone_mosaic_that_covers_80_px_of_the_reference(run, tmp_path):
    fine = 130 + 30 * texture(600, 600, sigma=4)
    reference = write(tmp_path / "a.tif", fine.reshape(120, 5, 120, 5).mean(axis=(1, 3)))
    off = TRANSFORM * Affine.scale(0.2) * Affine.translation(111, 93)
    drone = write(tmp_path / "b.tif", fine[100:500, 100:500], transform=off)
    points = check_points(120, 120, 25)
    assert rms(tilereg.register(reference, drone).transform(points) - (5 * points - 100)) < 1
    assert mosaic(run, tmp_path, reference=reference, scenes=[drone])["status"] == "mosaicked"


def test_only_the_ground_that_is_used_is_read_from_a_world_reference(run, tmp_path):
    world, (column, row) = Affine(1 / 3600, 0, -180, 0, -1 / 3600, 90), (80 * 3600, 30 * 3600)
    tile = world * Affine.translation(column, row)
    write(tmp_path / "tile.tif", GROUND, crs="EPSG:4326", transform=tile)
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        '<SourceProperties RasterXSize="600" RasterYSize="600" DataType="Float32"/>'
        f'<SrcRect xOff="0" yOff="0" xSize="600" ySize="600"/>'
        f'<DstRect xOff="{left}" yOff="{row}" xSize="600" ySize="600"/></SimpleSource>'
        for name, left in (("tile.tif", column), ("missing.tif", column + 5000))
    )
    (vrt := tmp_path / "world.vrt").write_text(
        f'<VRTDataset rasterXSize="1296000" rasterYSize="648000"><SRS>EPSG:4326</SRS>'
        f"<GeoTransform>{','.join(map(str, world.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    off = tile * Affine.translation(100 + SHIFT[0], 100 + SHIFT[1])
    moving = write(
        tmp_path / "b.tif", artefacts.stripes(GROUND[100:340, 100:340]), crs="EPSG:4326", transform=off
    )
    points = check_points(240, 240, 30)
    for reference in (vrt, rioxarray.open_rasterio(vrt, chunks=2048)):
        result = tilereg.register(reference, moving, max_shift=12)
        assert rms(result.transform(np.add(points, (column + 100, row + 100))) - points) < 0.1
    # At 60° north, a second of arc is 15.5 m by 31 m.
    assert result.report["pixel_size_m"] == pytest.approx(21.9, abs=0.1)
    report = mosaic(run, tmp_path, reference=vrt, scenes=[moving], crs="EPSG:32614", max_shift=12)
    assert report["mosaic"]["geotransform"][1] == 22 and "areas of one value" in report["notes"][0]
    with rasterio.open(tmp_path / "out" / "mosaic.tif") as out:
        lon_lat = warp.transform(out.crs, 4326, *np.transpose([out.xy(out.height / 2, out.width / 2)]))
    np.testing.assert_allclose(np.ravel(~tile * np.array(lon_lat)), 220, atol=8)


def test_the_benchmarks_first_hopeless_pairs_are_refused():
    assert all(try_pair(1, False, number).refusal for number in range(4))
