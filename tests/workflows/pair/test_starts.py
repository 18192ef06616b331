"""Pairs whose georeferencing is missing or far off."""

import cv2
import numpy as np
import pytest
from affine import Affine

import tilereg
from tests.support import scenes
from tests.support.scenes import HEIGHT, TRANSFORM, WIDTH, check_points, rms, write
from tilereg.workflows.demo.simulation import pixel_centres

POINTS = check_points(margin=220)


def turned(degrees, scale=1.0, side=340):
    """Return a SAR picture, and the transform from its pixels to the reference's."""
    shown = Affine.translation(WIDTH / 2, HEIGHT / 2) * Affine.rotation(degrees) * Affine.scale(scale)
    shown *= Affine.translation(-side / 2, -side / 2)
    positions = np.stack(shown * np.moveaxis(pixel_centres(side, side), -1, 0), -1)
    return scenes.landscape().radar(positions, 3), shown


def error(result, shown):
    return rms(np.transpose(shown * result.transform(POINTS).T) - POINTS)


def picture(path, pixels):
    cv2.imwrite(str(path), np.clip(pixels / np.percentile(pixels, 99) * 255, 1, 255).astype("uint8"))
    return path


@pytest.mark.parametrize(("degrees", "scale"), [(38, 1), (131, 1.3), (205, 0.8), (322, 1.1)])
def test_a_picture_turned_into_any_quadrant_comes_out_georeferenced(pair, tmp_path, degrees, scale):
    pixels, shown = turned(degrees, scale)
    result = tilereg.register(pair[0], picture(tmp_path / "sar.png", pixels))
    assert result.report["start"]["by"] == "search" and error(result, shown) < 0.4
    assert result.warp().rio.crs == scenes.CRS


def test_georeferencing_that_is_far_off_is_searched_on_request(pair, tmp_path):
    pixels, shown = turned(70)
    moving = write(tmp_path / "sar.tif", pixels, transform=TRANSFORM * Affine.translation(9000, 0))
    with pytest.raises(tilereg.RegistrationRefused, match="do not overlap"):
        tilereg.register(pair[0], moving)
    assert error(tilereg.register(pair[0], moving, align="always"), shown) < 0.4


def test_unrelated_pictures_are_refused(tmp_path):
    other = scenes.landscape(340, 340, seed=9).optical(0)[0]
    with pytest.raises(tilereg.RegistrationRefused, match="better than chance"):
        tilereg.register(picture(tmp_path / "a.jpg", other), picture(tmp_path / "b.png", turned(20)[0]))


def test_three_rough_control_points_start_a_mirrored_picture(pair, tmp_path):
    pixels, shown = turned(100, 1.2)
    pixels, shown = pixels[::-1], shown * Affine(1, 0, 0, 0, -1, len(pixels))
    moving = np.array([[40.0, 50], [300, 70], [150, 290]])
    rough = np.transpose(shown * moving.T) + np.array([[2, -1], [-2, 2], [1, 2]])
    np.savetxt(tmp_path / "points.csv", np.c_[rough, moving], "%.1f", ",")
    result = tilereg.register(
        pair[0], picture(tmp_path / "sar.png", pixels), control_points=tmp_path / "points.csv"
    )
    assert result.report["start"] == {"by": "control points"} and error(result, shown) < 0.4
