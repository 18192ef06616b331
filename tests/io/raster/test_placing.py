"""Swaths, stackstac's cubes and Zarr stores lie where their makers put them."""

import numpy as np
import pyproj
import pytest
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine

import tilereg
from tests.support import scenes
from tests.support.bands import as_array, planes_of
from tests.support.servers import serving
from tilereg.geometry.base import WGS84, reproject
from tilereg.io.raster.opening import open_scene

ROWS, COLUMNS = np.indices((90, 120))
DIMS = "line", "sample"
GEOD = pyproj.Geod(ellps="WGS84")


def scanned(lon=5.0, lat=45.0, rows=ROWS):
    """A wide scan, whose pixels of about 10 km grow fourfold towards its edges."""
    track_lon, track_lat, back = GEOD.fwd(*np.broadcast_arrays(lon, lat, 350.0, rows * 1e4))
    return GEOD.fwd(track_lon, track_lat, back + 90, 6e5 * np.tan((COLUMNS - 60) / 57))[:2]


def swath(lon, lat, **more):
    """Each pixel holds its own number."""
    degrees = {"lat": (DIMS, lat, {"units": "degrees_north"}), "lon": (DIMS, lon, {"units": "degrees_east"})}
    return xr.Dataset({"v": (DIMS, (ROWS * 120 + COLUMNS).astype("float32")), **more}, degrees)


def saved(dataset, folder, **options):
    dataset.to_netcdf(folder / "a.nc", engine="scipy", **options)
    return folder / "a.nc"


def worst_miss_m(scene, lon, lat):
    numbers, centres = planes_of(scene)[0].astype(int).ravel(), np.c_[COLUMNS.ravel(), ROWS.ravel()] + 0.5
    ground = scene.geometry.to_ground(centres)
    np.testing.assert_allclose(scene.geometry.to_pixel(ground), centres, atol=1e-4)
    found = reproject(ground, scene.geometry.crs, WGS84)
    return GEOD.inv(*found.T, lon.ravel()[numbers], lat.ravel()[numbers])[2].max()


PACKED = {axis: {"dtype": "int32", "scale_factor": 1e-6, "_FillValue": -(2**31)} for axis in ("lon", "lat")}
FORMS = {
    "array": lambda one, _: one.v,
    "dataset of plain variables": lambda one, _: one.reset_coords(),
    "netcdf": saved,
    "netcdf with two images": lambda one, folder: saved(one.assign(w=one.v.astype("int16")), folder),
    "netcdf that names no coordinates": lambda one, folder: saved(one.reset_coords(), folder),
    "netcdf variable": lambda one, folder: f"NETCDF:{saved(one.reset_coords(), folder)}:v",
    "netcdf of packed degrees": lambda one, folder: saved(one, folder, encoding=PACKED),
    "netcdf with axes and no crs": lambda one, folder: saved(
        one.rename(line="y", sample="x").assign_coords(
            y=("y", -10.0 * ROWS[:, 0], {"standard_name": "projection_y_coordinate", "units": "m"}),
            x=("x", 10.0 * COLUMNS[0], {"standard_name": "projection_x_coordinate", "units": "m"}),
        ),
        folder,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_pixel_of_a_swath_lies_at_its_own_degrees(tmp_path, form):
    scene = open_scene(FORMS[form](swath(*scanned()), tmp_path), "moving")
    assert worst_miss_m(scene, *scanned()) < 1000 and not scene.warnings
    assert len(scene.content.bands) == 1 + ("two" in form)


@pytest.mark.parametrize("start", [(179.0, -20.0), (0.0, 86.0)])
def test_a_swath_may_cross_the_antimeridian_or_a_pole_and_lack_positions(start):
    lon, lat = scanned(*start)
    lost = (ROWS == 0) | (np.hypot(ROWS - 40, COLUMNS - 50) < 6)
    scene = open_scene(swath(np.where(lost, np.nan, lon), np.where(lost, -999, lat)), "moving")
    assert worst_miss_m(scene, lon, lat) < 1000


def test_overlapping_scans_get_a_warning_and_scrambled_degrees_an_error():
    overlapping = scanned(rows=ROWS + (ROWS % 10 - 4.5) * ((COLUMNS - 60) / 60) ** 2)
    assert "where scans overlap" in open_scene(swath(*overlapping), "moving").warnings[0]
    with pytest.raises(tilereg.InputError, match="moving array cannot be placed by its latitudes"):
        open_scene(swath(*np.random.default_rng(0).uniform(0, 9, (2, 90, 120))), "moving")


def test_a_swath_with_its_bands_last_is_never_a_plain_picture(tmp_path):
    cube = swath(*scanned()).v.expand_dims(wavelength=[450.0, 550.0, 650.0], axis=-1)
    with pytest.raises(tilereg.InputError, match=r"a\.nc cannot be placed.*open it with xarray"):
        open_scene(saved(cube.to_dataset(), tmp_path), "moving")
    scene = open_scene(cube, "moving")
    assert worst_miss_m(scene, *scanned()) < 1000 and scene.content.bands[2].tags == {"wavelength": "650.0"}


def as_hdf5(source, folder):
    rasterio.shutil.copy(source, folder / "a.nc", driver="netCDF", format="NC4", write_bottomup=False)
    return (folder / "a.nc").rename(folder / "a.h5")


def test_variables_keep_their_grid_however_they_are_opened(tmp_path):
    pixels = np.stack([scenes.texture(90, 120, seed) for seed in (0, 1)])
    tiff = scenes.write(tmp_path / "a.tif", pixels)
    np.testing.assert_array_equal(planes_of(open_scene(as_hdf5(tiff, tmp_path), "moving")), pixels)
    rasterio.shutil.copy(tiff, tmp_path / "gdal.nc", driver="netCDF")
    path = saved(xr.Dataset({"a": as_array(pixels[0]), "b": as_array(pixels[1])}), tmp_path)
    for source in path, xr.load_dataset(path), rioxarray.open_rasterio(tmp_path / "gdal.nc"):
        scene = open_scene(source, "moving")
        np.testing.assert_array_equal(planes_of(scene), pixels)
        assert (
            pyproj.CRS(scene.geometry.crs).to_epsg() == 32631 and scene.geometry.transform == scenes.TRANSFORM
        )


@pytest.mark.parametrize(("name", "driver"), [("a.bsq", "ENVI"), ("a.nc", "netCDF")])
def test_a_truncated_file_that_gdal_would_fill_with_zeros_is_an_error(tmp_path, name, driver):
    path = tmp_path / name
    rasterio.shutil.copy(scenes.write(tmp_path / "a.tif", scenes.texture(90, 120)), path, driver=driver)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(tilereg.InputError, match=f"{name} cannot be read: it is shorter"):
        open_scene(path, "moving")


def cube(transform, centres=False, **coords):
    """As stackstac makes it."""
    x, y = transform * (np.arange(12) + centres / 2, np.arange(12) + centres / 2)
    attrs = {"transform": transform, "crs": "epsg:32631", "spec": object()}
    return xr.DataArray(np.ones((12, 12)), {"y": y, "x": x, "epsg": 32631} | coords, ("y", "x"), attrs=attrs)


SNAPPED, LOOSE, LANDSAT = (Affine(30, 0, 600_000 + by, 0, -30, 4_800_000 + by) for by in (0, 7, 15))


@pytest.mark.parametrize("centres", [False, True])
@pytest.mark.parametrize("transform", [SNAPPED, LOOSE, LANDSAT])
def test_a_cubes_transform_tells_corners_from_centres(transform, centres):
    scene = open_scene(cube(transform, centres)[2:, 3:], "moving")
    assert scene.geometry.transform.almost_equals(transform * Affine.translation(3, 2)) and not scene.notes


def test_a_transform_that_was_written_back_to_a_bare_cube_is_used():
    bare = cube(SNAPPED).drop_attrs().reset_coords(drop=True)
    scene = open_scene(bare.rio.write_crs(32631).rio.write_transform(SNAPPED), "moving")
    assert scene.geometry.transform.almost_equals(SNAPPED) and not scene.notes


@pytest.mark.parametrize(
    ("array", "transform", "assumed"),
    [
        (cube(SNAPPED).drop_attrs(), SNAPPED, "corners"),
        (cube(LOOSE).drop_attrs().rio.write_crs(32631), LOOSE, "corners"),
        (cube(SNAPPED, centres=True).drop_attrs(), SNAPPED, "centres"),
        (
            cube(
                LANDSAT, **{"proj:transform": xr.Variable((), np.fromiter([LANDSAT[:]], object).reshape(()))}
            ).drop_attrs(),
            LANDSAT,
            "corners",
        ),
        (cube(LOOSE).coarsen(x=3, y=3).mean(), LOOSE * Affine.scale(3), "corners"),
        (as_array(np.ones((9, 9))), scenes.TRANSFORM, "centres"),
    ],
)
def test_without_a_transform_the_report_says_what_was_assumed(array, transform, assumed):
    scene = open_scene(array, "moving")
    assert scene.geometry.transform.almost_equals(transform)
    assert scene.notes[0].endswith(f"taken for the pixels' {assumed}.")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_store_at_a_url_keeps_its_crs_and_its_pixels(tmp_path, zarr_format):
    pixels = scenes.texture(90, 120)
    as_array(pixels).chunk(64).to_dataset(name="vv").to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    with serving(tmp_path) as host:
        scene = open_scene(f"http://{host}/a.zarr?token=secret", "moving")
        np.testing.assert_array_equal(planes_of(scene)[0], pixels)
        with pytest.raises(tilereg.InputError, match=r"absent\.zarr is not a Zarr store"):
            open_scene(f"http://{host}/absent.zarr", "moving")
    assert pyproj.CRS(scene.geometry.crs) == scenes.CRS and scene.geometry.transform == scenes.TRANSFORM
    assert "secret" not in scene.name


def test_a_damaged_chunk_names_its_store(tmp_path):
    as_array(scenes.texture(90, 120)).to_dataset(name="vv").to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr" / "vv" / "0.0").write_bytes(b"half")
    with pytest.raises(tilereg.InputError, match=r"a\.zarr cannot be read, and may be damaged"):
        planes_of(open_scene(tmp_path / "a.zarr", "moving"))
