"""The cross-check, the windows and the loader: all that needs no torch."""

import subprocess
import sys

import numpy as np
import pytest

from tilereg.errors import InputError
from tilereg.matching.learned import LearnedMatcher, closest_in_each_cell, cross_checked, load_matcher
from tilereg.matching.matches import Matches, Status


@pytest.mark.parametrize(("average", "first"), [(False, [10, 10]), (True, [10.125, 9.875])])
def test_a_match_is_kept_where_both_coordinates_agree(average, first):
    status = np.array([0, 0, 0, 0, Status.WEAK_PEAK, Status.WEAK_PEAK], np.uint8)
    matches = Matches(np.zeros((6, 2)), np.full((6, 2), 10.0), *np.ones((4, 6)), status)
    learned = np.array([[10.25, 9.75], [10.4, 10], [10, 9.6], [np.nan, np.nan], [10.1, 10], [50, 50]])
    checked = cross_checked(matches, learned, 0.3, average)
    assert checked.status.tolist() == [
        Status.KEPT,
        *[Status.CROSS_CHECK_MISMATCH] * 3,
        *[Status.WEAK_PEAK] * 2,
    ]
    assert checked.target.tolist() == [first, *[[10, 10]] * 5]
    assert checked.sigma_px == pytest.approx([1, 0.4, 0.4, np.nan, 1, 1], nan_ok=True)
    assert matches.kept.sum() == 4


def test_each_cell_keeps_the_match_that_the_network_comes_closest_to():
    status = np.array([0, 0, Status.WEAK_PEAK, Status.WEAK_PEAK], np.uint8)
    matches = Matches(*np.zeros((2, 4, 2)), *np.ones((4, 4)), status)
    learned, cells = np.array([[2, 0], [1, -1], [0, 0], [0, 0]]), np.array([[0, 0]] * 3 + [[0, 1]])
    assert closest_in_each_cell(matches, learned, cells).tolist() == [1, 3]


def pair_equal_dots(reference, moving):
    """Stands in for a network: each dot has a grey value of its own."""
    assert max(*reference.shape, *moving.shape) < 450
    dots = [
        {picture[row, column]: (column + 0.5, row + 0.5) for row, column in np.argwhere(picture > 0.55)}
        for picture in (reference, moving)
    ]
    return tuple(np.reshape([side[grey] for grey in dots[0] if grey in dots[1]], (-1, 2)) for side in dots)


def test_windows_report_each_match_once_in_the_tiles_own_pixels_and_clear_of_gaps():
    reference, moving = np.zeros((800, 1100), np.float32), np.zeros((824, 1124), np.float32)
    rows, columns = np.mgrid[3:800:19, 3:1100:19].reshape(2, -1)
    reference[rows, columns] = moving[rows + 12 - 9, columns + 12 + 11] = np.linspace(0.5, 2.4, len(rows))
    moving[:, 900:] = np.nan
    source, target = LearnedMatcher(pair_equal_dots)(reference, moving)
    expected = np.c_[columns, rows][columns + 23 < 900 - 8] + 0.5
    assert sorted(source.tolist()) == sorted(expected.tolist())
    np.testing.assert_array_equal(target, source + np.array([23, 3]))


@pytest.mark.parametrize("tile", [np.full((99, 99), np.nan, np.float32), np.ones((9, 99), np.float32)])
def test_an_empty_or_tiny_tile_has_no_matches(tile):
    source, target = LearnedMatcher(lambda *_: pytest.fail("the network ran"))(tile, tile)
    assert source.shape == target.shape == (0, 2)


@pytest.mark.parametrize("name", ["lightglue", "superglue"])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, tmp_path, name):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, f"tilereg.matching.learned.{name}", raising=False)
    with pytest.raises(InputError, match=r'pip install "\.\[learned\]"'):
        load_matcher(name, str(tmp_path))


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(InputError, match="lightglue or superglue"):
        load_matcher("loftr")


def test_importing_does_not_import_torch():
    script = "import sys, tilereg.matching.learned; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
