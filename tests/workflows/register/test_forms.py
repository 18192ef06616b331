"""Rasters and arrays as users have them. Each must give the plain file's result."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint

import tilereg
from tests.support import scenes
from tests.support.scenes import HEIGHT, TRANSFORM, WIDTH, check_points, rms, true_error, write
from tilereg.io.raster.opening import open_scene

SAR = np.where(scenes.radar() > 0, scenes.radar(), np.nan).astype("float32")
BYTES = np.clip(scenes.radar() / 2, scenes.radar() > 0, 255).astype("uint8")


def array():
    return xr.DataArray(
        SAR, {"y": 5e6 - 5 - 10 * np.arange(HEIGHT), "x": 5e5 + 5 + 10 * np.arange(WIDTH)}, name="vv"
    ).rio.write_crs(scenes.CRS)


def with_alpha(folder):
    noise = np.random.default_rng(0).integers(1, 255, SAR.shape, "uint8")
    return write(
        folder / "a.tif",
        np.stack([np.where(BYTES, BYTES, noise), 255 * (BYTES > 0).astype("uint8")]),
        alpha="YES",
    )


def with_palette(folder):
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(255)].astype("uint8")
    with rasterio.open(write(folder / "a.tif", order[BYTES], nodata=0), "r+") as out:
        out.write_colormap(1, {int(index): (grey, grey, grey, 255) for grey, index in enumerate(order)})
    return folder / "a.tif"


def with_gcps(folder):
    gcps = [GroundControlPoint(r, c, *(TRANSFORM * (c, r))) for r in (0, HEIGHT) for c in (0, 300, WIDTH)]
    return write(folder / "a.tif", SAR, transform=None, gcps=gcps)


def copied(folder, name, driver):
    rasterio.shutil.copy(write(folder / "source.tif", SAR), folder / name, driver=driver)
    return folder / name


def as_zarr(folder):
    xr.Dataset({"vv": array(), "vh": array() / 3}).expand_dims(time=[np.datetime64("2024-03-01")]).to_zarr(
        folder / "a.zarr"
    )
    return folder / "a.zarr"


def two_variables(folder):
    rasterio.shutil.copy(
        write(folder / "source.tif", np.stack([SAR, SAR / 3])), folder / "a.nc", driver="netCDF"
    )
    return folder / "a.nc"


def as_stackstac(_):
    """Its coordinates are the pixels' corners, and its CRS is an `epsg` coordinate."""
    coords = {"time": [np.datetime64("2024-03-01")], "band": ["vv"], "epsg": 32631}
    coords |= {"y": 5e6 - 10 * np.arange(HEIGHT), "x": 5e5 + 10 * np.arange(WIDTH)}
    attrs = {"transform": TRANSFORM, "crs": "epsg:32631", "resolution": 10, "spec": object()}
    return xr.DataArray(SAR[None, None], coords, ("time", "band", "y", "x"), attrs=attrs).chunk(256)


FORMS = {
    "decibels with -inf": lambda folder: write(
        folder / "a.tif", np.nan_to_num(20 * np.log10(SAR), nan=-np.inf)
    ),
    "untagged -9999": lambda folder: write(folder / "a.tif", np.nan_to_num(SAR, nan=-9999).astype("int16")),
    "gcps in an array": lambda folder: rioxarray.open_rasterio(with_gcps(folder)),
    "power": lambda folder: write(folder / "a.tif", (SAR / 600) ** 2),
    "complex": lambda folder: write(folder / "a.tif", SAR * np.exp(1j * scenes.texture(HEIGHT, WIDTH) * 9)),
    "odd name": lambda folder: write(folder / "scène 高分 [1] #2!%20.tif", SAR),
    "alpha": with_alpha,
    "palette": with_palette,
    "gcps": with_gcps,
    "vrt": lambda folder: copied(folder, "a.vrt", "VRT"),
    "envi": lambda folder: copied(folder, "a.img", "ENVI"),
    "netcdf": lambda folder: copied(folder, "a.nc", "netCDF"),
    "netcdf variables": two_variables,
    "netcdf variable": lambda folder: f'NETCDF:"{two_variables(folder)}":Band2',
    "zarr": as_zarr,
    "odc-stac": lambda _: (
        xr.Dataset({"vv": array()}).expand_dims(time=[np.datetime64("2024-03-01")]).chunk(300)
    ),
    "stackstac": as_stackstac,
}
# These are rounded, or get another tone. The rest hold the plain file's very values.
OTHER_VALUES = {"decibels with -inf", "power", "alpha", "palette"}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_plain_result(pair, result, tmp_path, form):
    again = tilereg.register(pair[0], FORMS[form](tmp_path))
    limit_px = 0.15 if form in OTHER_VALUES else 0.005
    assert rms(again.transform(check_points()) - result.transform(check_points())) < limit_px
    np.testing.assert_allclose(
        again.report["median_shift_px"], result.report["median_shift_px"], atol=limit_px
    )
    assert again.warp().rio.bounds() == pytest.approx(result.warp().rio.bounds(), abs=10)


def test_degrees_across_the_antimeridian(tmp_path):
    crs, corner = "EPSG:32660", np.ravel(warp.transform(4326, 32660, [179.96], [50.0]))
    placed = Affine.translation(*corner.round(-1)) * Affine.scale(10, -10)
    degrees = Affine(1.3e-4, 0, -180.05, 0, -0.85e-4, 50.005)
    lon, lat = degrees * (np.indices((800, 900))[::-1].reshape(2, -1) + 0.5)
    shown = np.transpose(~placed * np.array(warp.transform(4326, crs, lon, lat)))
    pixels = scenes.landscape().radar(scenes.WARP.to_reference(shown).reshape(800, 900, 2), 0)
    result = tilereg.register(
        write(tmp_path / "a.tif", scenes.optical(), crs=crs, transform=placed),
        write(tmp_path / "b.tif", pixels, crs="EPSG:4326", transform=degrees),
    )

    def to_original(points):
        return np.transpose(
            ~placed * np.array(warp.transform(4326, crs, *(degrees * result.transform(points).T)))
        )

    assert true_error(to_original) < 0.4


def test_time_steps_in_a_file_ask_for_a_choice(pair, tmp_path):
    with rasterio.open(write(tmp_path / "source.tif", np.stack([SAR[::-1], SAR])), "r+") as out:
        out.update_tags(
            NETCDF_DIM_EXTRA="{time}", NETCDF_DIM_time_DEF="{2,6}", NETCDF_DIM_time_VALUES="{1,2}"
        )
    rasterio.shutil.copy(tmp_path / "source.tif", tmp_path / "a.nc", driver="netCDF")
    with pytest.raises(tilereg.InputError, match=r"a\.nc has 2 time steps.*moving_band"):
        tilereg.register(pair[0], tmp_path / "a.nc")
    assert true_error(tilereg.register(pair[0], tmp_path / "a.nc", moving_band=2).transform) < 0.3


def test_a_slice_that_has_lost_its_place_is_an_error(tmp_path):
    with pytest.raises(tilereg.InputError, match="is a slice"):
        open_scene(rioxarray.open_rasterio(with_gcps(tmp_path))[:, 50:], "reference")


def test_a_slice_of_a_rotated_array_keeps_its_place(tmp_path):
    transform = TRANSFORM * Affine.rotation(30)
    path = write(tmp_path / "a.tif", SAR, transform=transform)
    geometry = open_scene(rioxarray.open_rasterio(path)[:, 50:, 100::2], "moving").geometry
    np.testing.assert_allclose(
        geometry.to_ground(np.array([[10.5, 0.5]]))[0], transform * (120.5, 50.5), atol=1e-3
    )


def test_each_variable_keeps_its_own_scale_and_bands():
    two = array().expand_dims(band=[1, 2])
    dataset = xr.Dataset({"a": two.assign_attrs(scale_factor=0.5), "b": two.assign_attrs(scale_factor=2.0)})
    bands = open_scene(dataset, "moving").content.bands
    assert [(band.name, band.scale) for band in bands] == [("a 1", 0.5), ("a 2", 0.5), ("b 1", 2), ("b 2", 2)]


def test_a_datasets_names_and_nodata_reach_the_output(pair, tmp_path):
    bands = {name: array().fillna(-9).rio.write_nodata(-9) for name in ("vv", "vh")}
    tilereg.register(rioxarray.open_rasterio(pair[0]), xr.Dataset(bands)).save(tmp_path)
    with rasterio.open(tmp_path / "registered.tif") as out:
        assert (out.descriptions, out.nodata) == (("vv", "vh"), -9)


@pytest.mark.parametrize(
    ("width", "height", "bands", "cause"),
    [(2_000_000_000, 9, 1, "2,000,000 a side"), (900_000, 900_000, 1, "in all"), (9, 9, 1025, "1,025 bands")],
)
def test_a_raster_beyond_the_limits_is_refused_unread(tmp_path, width, height, bands, cause):
    lines = "".join(f'<VRTRasterBand dataType="Byte" band="{band + 1}"/>' for band in range(bands))
    (tmp_path / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{lines}</VRTDataset>'
    )
    with pytest.raises(tilereg.InputError, match=rf"a\.vrt has .*{cause}"):
        tilereg.register(tmp_path / "a.vrt", tmp_path / "a.vrt", align="always")


def test_too_many_tie_points_are_refused_unread(tmp_path):
    path = tmp_path / "a.tif"
    profile = {"crs": scenes.CRS, "transform": TRANSFORM, "tiled": True, "sparse_ok": True}
    rasterio.open(path, "w", "GTiff", 50_000, 50_000, 1, dtype="uint8", **profile).close()
    with pytest.raises(tilereg.InputError, match=r"point_spacing.*limit is 5,000,000"):
        tilereg.register(path, path, point_spacing=16)


def test_real_cloudy_pair_registers_with_no_mask(data):
    report = tilereg.register(data / "cloudy" / "reference.jp2", data / "cloudy" / "moving.jp2").report
    assert report["error_px"]["held_out"]["median"] < 0.4 and report["tiepoints"]["kept"] > 100
