import numpy as np
import pyproj
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio import transform, warp

from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window, overlap

UTM, DEGREES = pyproj.CRS(32631).to_wkt(), pyproj.CRS(4326).to_wkt()
corners, sizes = st.integers(-300, 300), st.integers(1, 200)
windows = st.builds(lambda x, y, w, h: Window(x, y, x + w, y + h), corners, corners, sizes, sizes)


@given(windows, st.integers(7, 90))
def test_split_covers_every_pixel_once(window, side):
    count = np.zeros(window.shape, int)
    for part in window.split(side):
        assert not part.empty and max(part.shape) <= side
        count[part.within(window)] += 1
    assert (count == 1).all()


@given(windows, st.integers(1, 9))
def test_a_reduced_window_is_the_least_that_covers(window, factor):
    covering = window.reduced(factor).enlarged(factor)
    assert covering & window == window and covering.padded(-factor) & window != window


@given(st.floats(-180, 180), st.floats(0.2, 40), st.floats(0, 500), st.floats(0, 500))
def test_a_link_between_crss_agrees_with_gdal(turn, size, column, row):
    source = Grid(
        500, 500, Affine.translation(5e5, 5e6) * Affine.rotation(turn) * Affine.scale(size, -size), UTM
    )
    target = Grid(900, 900, Affine(1e-4, 0, 2.9, 0, -1e-4, 45.2), DEGREES)
    x, y = transform.xy(source.transform, row, column, offset="ul")
    rows, columns = transform.rowcol(target.transform, *warp.transform(UTM, DEGREES, [x], [y]), op=float)
    found = Link(source, target)(np.array([[column, row]]))
    np.testing.assert_allclose(found, [[columns[0], rows[0]]], atol=1e-5)
    np.testing.assert_allclose(Link(source, target).inverse(found), [[column, row]], atol=1e-5)


def test_a_grid_across_the_antimeridian_knows_both_names_of_a_longitude():
    grid = Grid(200, 100, Affine(0.01, 0, 179, 0, -0.01, 10), DEGREES)
    np.testing.assert_allclose(grid.to_pixel(np.array([[180.5, 9.5], [-179.5, 9.5]])), [[150, 50]] * 2)


@given(windows)
def test_the_overlap_of_aligned_grids_is_their_intersection(other):
    own = Window(0, 0, 150, 120)
    found = overlap(
        own, Window(0, 0, other.width, other.height), lambda p: p - other.origin, lambda p: p + other.origin
    )
    assert found == own & other or (found.empty and (own & other).empty)


def test_a_turned_footprint_that_only_its_bounds_touch_does_not_overlap():
    own = Grid(100, 100, Affine.identity(), None)
    diamond = Grid(100, 100, Affine.translation(160, 90) * Affine.rotation(45), None)
    assert overlap(own.extent, diamond.extent, Link(own, diamond), Link(diamond, own)).empty


def test_a_part_starts_at_its_window():
    part = Grid(99, 99, Affine(10, 0, 100, 0, -10, 900), UTM).part(Window(3, 2, 8, 9), pixel_size=2)
    assert (part.width, part.height) == (5, 7) and part.transform[:6] == pytest.approx(
        (20, 0, 160, 0, -20, 860)
    )
