import numpy as np
import pytest
import rioxarray
import xarray as xr

import tilereg
from tests.support.series import CLOUDY, FAST, FIRST, SECOND, apart_px, write_date


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    """As stackstac lays it out, with the newest date first and a cloudy one between."""
    folder, dates = tmp_path_factory.mktemp("cube"), (SECOND, CLOUDY, FIRST)
    times = xr.DataArray(np.array([date.day for date in dates], "datetime64[ns]"), dims="time")
    found = xr.concat([rioxarray.open_rasterio(write_date(folder, date), chunks={}) for date in dates], times)
    return found.assign_coords(band=["red", "green", "blue"], id=("time", ["b", "cloud", "a"]))


def test_a_cube_comes_back_lazy_with_its_own_grid_and_coordinates(cube):
    stack = tilereg.stack(cube, **FAST)
    found = stack.warp()
    assert found.chunks and (found.dims, found.dtype, found.rio.crs) == (cube.dims, cube.dtype, cube.rio.crs)
    assert all(np.array_equal(found[name], cube[name]) for name in ("time", "band", "y", "x", "id"))
    assert found.used.values.tolist() == [True, False, True] and (found[1] == found.rio.nodata).all()
    assert apart_px(cube[0, 1], cube[2, 1]) > 1 and apart_px(found[0, 1], found[2, 1]) < 0.05
    assert stack.dates.status.to_dict() == {
        "2024-04-06": "used",
        "2024-03-25": "cloudy",
        "2024-03-01": "used",
    }
    assert "2 of 3 dates" in repr(stack) and len(stack.plot().axes) == 2


def test_a_datasets_class_band_masks_its_clouds_and_is_not_interpolated(cube):
    classes = xr.full_like(cube.isel(band=0, drop=True), 4).load()
    classes[0, :40], classes[0, -40:], classes[1] = 9, 6, 8
    dataset = xr.Dataset(
        {name: cube.sel(band=name, drop=True) for name in cube.band.values} | {"SCL": classes}
    )
    stack = tilereg.stack(dataset, cloud_mask="SCL", **FAST)
    found = stack.warp().compute()
    assert found.band.values.tolist() == ["red", "green", "blue", "SCL"]
    assert (found[0, :, :30] == 0).all() and set(np.unique(found[0, 3])) == {0, 4, 6}
    assert stack.dates.status.iloc[1] == "cloudy" and "outside its cloud mask" in stack.dates.reason.iloc[1]
    assert apart_px(found[0, 1, 40:], found[2, 1, 40:]) < 0.05


def test_a_cube_of_one_band_goes_onto_a_reference_array(cube):
    reference = cube.isel(time=2, band=1)
    found = tilereg.stack(cube.isel(time=[0], band=1), reference, **FAST).warp()
    assert found.dims == ("time", "y", "x")
    assert apart_px(found[0].sel(x=reference.x, y=reference.y, method="nearest"), cube[2, 1]) < 0.05


def test_a_list_of_arrays_gives_its_dates_in_order_of_time(cube):
    found = tilereg.stack([cube[0], cube[2]], **FAST).warp()
    assert found.time.dt.date.values.tolist() == [FIRST.day, SECOND.day]


@pytest.mark.parametrize(
    ("dates", "settings", "message"),
    [
        (lambda cube: cube[0], {}, "no time axis"),
        (lambda cube: cube[:0], {}, "no dates"),
        (lambda cube: [], {}, "no dates"),
        (lambda cube: [cube[0], "a.tif"], {}, "all arrays or all files"),
        (lambda cube: cube.values, {}, "not ndarray"),
        (lambda cube: cube, {"cloud_mask": "SCL"}, "no band 'SCL'"),
        (lambda cube: cube, {"format": "zarr"}, "give output too"),
        (lambda cube: cube, {"scenes": "a.tif"}, "first argument"),
        (lambda cube: cube, {"max_shfit": 3}, "nearest is 'max_shift'"),
    ],
)
def test_unusable_input_is_named(cube, dates, settings, message):
    with pytest.raises(tilereg.InputError, match=message):
        tilereg.stack(dates(cube), **settings)


def test_dates_that_share_no_ground_are_refused(cube):
    with pytest.raises(tilereg.RegistrationRefused, match="all scenes are left out"):
        tilereg.stack(cube[:2], **FAST)
