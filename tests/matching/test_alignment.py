import numpy as np
import pytest
from scipy import ndimage

from benchmarks.papers.hosmi import read_picture
from tilereg.errors import RegistrationRefused
from tilereg.features.tone import Tone
from tilereg.matching.alignment import align

GROUND_PX = 640


def parcels(seed, side=GROUND_PX):
    """The same fields as two sensors see them: each field's two brightnesses are unrelated."""
    random = np.random.default_rng(seed)
    nearest = ndimage.distance_transform_edt(random.random((side, side)) > 0.003, return_indices=True)[1]
    return [random.normal(size=(side, side)).astype(np.float32)[*nearest] for _ in range(2)]


def photograph(ground, shape, linear, centre):
    """Return a speckled view, and its transform from ground pixels."""
    matrix = np.c_[linear, np.array(shape[::-1]) / 2 - linear @ centre]
    pixels = np.stack(np.mgrid[: shape[0], : shape[1]][::-1], axis=-1) + 0.5
    on_ground = (pixels - matrix[:, 2]) @ np.linalg.inv(linear).T - 0.5
    view = ndimage.map_coordinates(ground, on_ground.T[::-1], order=1, cval=np.nan).T
    return (view + np.log(np.random.default_rng(0).gamma(8, 1 / 8, shape))).astype(np.float32), matrix


def carry(matrix, points):
    return points @ matrix[:, :2].T + matrix[:, 2]


@pytest.mark.parametrize(
    ("degrees", "scales", "shape", "centre"),
    [
        pytest.param(37, (0.5, 0.5), (220, 220), (200, 200), id="half the scale, with empty corners"),
        pytest.param(128, (2, 2), (260, 300), (120, 270), id="twice the scale, a ninth of the ground"),
        pytest.param(215, (1, 1), (400, 400), (370, 230), id="half overlap"),
        pytest.param(301, (0.8, 0.9), (240, 360), (200, 200), id="unequal scales"),
    ],
)
def test_finds_a_turn_in_every_quadrant(degrees, scales, shape, centre):
    optical, radar = parcels(degrees)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    moving, truth = photograph(radar, shape, np.array([[cos, -sin], [sin, cos]]) * scales, centre)
    found = align(optical[:400, :400], moving)

    points = np.mgrid[10:400:20, 10:400:20].reshape(2, -1).T
    points = points[((carry(truth, points) > 0) & (carry(truth, points) < shape[::-1])).all(axis=1)]
    errors = carry(found.matrix, points) - carry(truth, points)
    assert np.hypot(*errors.T).mean() < 0.8
    # A slip in the pixel convention would show as a bias of half a pixel or more.
    assert np.abs(errors.mean(axis=0)).max() < 0.3


def test_refuses_unrelated_ground():
    with pytest.raises(RegistrationRefused, match="better than chance"):
        align(parcels(1, 300)[0], parcels(2, 300)[1])


def test_refuses_a_repeating_pattern():
    optical, radar = (np.tile(image, (4, 4)) for image in parcels(3, 72))
    with pytest.raises(RegistrationRefused, match="two placements"):
        align(optical, radar[30:230, 40:240])


@pytest.mark.parametrize(
    ("moving", "reason"),
    [
        (np.full((200, 200), np.nan), "too little data"),
        (np.eye(40), "too little data"),
        (np.ones((200, 200)), "featureless"),
    ],
)
def test_refuses_an_image_with_nothing_to_align(moving, reason):
    with pytest.raises(RegistrationRefused, match=f"moving image .*{reason}"):
        align(parcels(1, 200)[0], moving.astype(np.float32))


def toned(case, role):
    image = read_picture(case, role)
    return Tone.of(image[np.isfinite(image)])(image)


@pytest.mark.parametrize(("case", "limit_px"), [("landmarks/SO1", 3.6), ("rotated/002", 3)])
def test_aligns_real_sar_and_optical(data, case, limit_px):
    points = np.loadtxt(data / case / "points.csv", delimiter=",", skiprows=1)
    found = align(toned(data / case, "reference"), toned(data / case, "moving"))
    errors = carry(found.matrix, points[:, :2]) - points[:, 2:]
    assert np.sqrt(np.sum(errors**2, axis=1).mean()) < limit_px


def test_refuses_two_different_real_street_grids(data):
    with pytest.raises(RegistrationRefused):
        align(toned(data / "rotated/020", "reference"), toned(data / "rotated/025", "moving"))
