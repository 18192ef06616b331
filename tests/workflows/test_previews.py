from dataclasses import replace

import cv2
import numpy as np
import pytest
import rioxarray
from affine import Affine

from tests.support import scenes
from tilereg.geometry.window import Window
from tilereg.matching.matches import Matches
from tilereg.settings import Settings
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.sampling import planes
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.job import open_job
from tilereg.workflows.pair.overlap import find_overlap
from tilereg.workflows.pair.pipeline import match_pair
from tilereg.workflows.previews import overview, refusal_views, result_views

GROUND = scenes.texture(900, 1000, sigma=3)


def paired(reference, moving):
    return find_overlap(open_job(reference, moving, Settings()), Runner())


def likeness(picture, truth):
    return np.corrcoef(picture[picture > 0], truth[picture > 0])[0, 1]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The moving image shows the ground 12 px too far left and 7 px too far up, and other ground at its right."""
    folder, moving = tmp_path_factory.mktemp("views"), GROUND[7:, 12:].copy()
    moving[:, 650:] = scenes.texture(893, 338, seed=9, sigma=3)
    return scenes.write(folder / "a.tif", GROUND), scenes.write(folder / "b.tif", moving)


@pytest.fixture(scope="module")
def matched(files):
    return match_pair(open_job(*files, Settings()), Runner())


def test_chips_show_the_ground_before_and_after(matched):
    views = result_views(matched, Runner())
    assert [chips.place.name.split()[0] for chips in views.chips] == ["Best", "Typical", "Worst", "Furthest"]
    best, whole = views.chips[0], Window(0, 0, 1000, 900)
    place = best.place.window.within(whole)
    assert likeness(best.reference, GROUND[place]) > 0.99
    assert likeness(best.after, GROUND[place]) > 0.99
    assert likeness(best.before, np.roll(GROUND, (-7, -12), (0, 1))[place]) > 0.99
    assert views.chips[-1].place.window.left > 600


def test_the_support_is_what_the_verdict_counts(matched):
    fit, support = matched.fit, result_views(matched, Runner()).support
    ground = matched.overlap.common_ground(fit.mapping)
    assert support.supported.mean() == verdict.coverage(fit.matches, ground, matched.finest)
    assert support.ground[~support.supported, 0].min() > 650


def test_only_chips_are_read(matched, monkeypatch):
    windows, read = [], planes.read_pixels
    monkeypatch.setattr(planes, "read_pixels", lambda *given: windows.append(given[1]) or read(*given))
    result_views(matched, Runner())
    assert 0 < len(windows) <= 12
    assert max(max(window.shape) for window in windows) < 400


def test_a_refused_pair_of_arrays_gives_what_its_files_give(files, matched):
    arrays = [rioxarray.open_rasterio(file).load() for file in files]
    (expected,), (found,) = (
        refusal_views(pair, Matches.none(), Runner()).chips for pair in (matched.overlap, paired(*arrays))
    )
    assert found.after is None
    np.testing.assert_array_equal([found.reference, found.before], [expected.reference, expected.before])


def test_a_thumbnail_is_laid_on_the_grid(files, tmp_path):
    south_up = Affine(10, 0, 500_000, 0, 10, 5_000_000 - 8000)
    side = paired(files[0], scenes.write(tmp_path / "c.tif", GROUND[799::-1], transform=south_up)).moving
    smooth = cv2.GaussianBlur(GROUND, None, 8)
    picture = overview(
        replace(side.survey, thumbnail=smooth[799::-1][4::8, 4::8].copy()),
        side.mapping,
        Window(0, 0, 1000, 900),
    )
    assert likeness(picture, cv2.resize(smooth, picture.shape[::-1])) > 0.99
    assert np.mean(picture == 0) == pytest.approx(1 / 9, abs=0.01)
