"""Raw views of the simulated landscape, which lies on hills whose height has a closed form."""

import numpy as np
from affine import Affine
from pyproj import Transformer
from scipy import ndimage

from tests.support import scenes
from tests.support.scenes import HEIGHT, TRANSFORM, WIDTH
from tilereg.workflows.demo.simulation import pixel_centres

_TO_DEGREES = Transformer.from_crs(scenes.CRS, 4326, always_xy=True)
_DEM_MARGIN_PX, _DEM_CELL_PX = 300, 2


def lon_lat(reference_px):
    return np.column_stack(_TO_DEGREES.transform(*(TRANSFORM * reference_px.T)))


CENTRE = dict(zip(("lon", "lat"), lon_lat(np.array([[WIDTH / 2, HEIGHT / 2]]))[0].tolist(), strict=True))


def hills(reference_px):
    x, y = reference_px.T
    return 120 + 90 * np.sin(x / 70) * np.cos(y / 55) + 25 * np.sin((x + y) / 31)


def write_dem(path, heights=hills):
    size = ((side + 2 * _DEM_MARGIN_PX) // _DEM_CELL_PX for side in (WIDTH, HEIGHT))
    centres = pixel_centres(*size) * _DEM_CELL_PX - _DEM_MARGIN_PX
    values = heights(centres.reshape(-1, 2)).reshape(centres.shape[:2]).astype("float32")
    transform = TRANSFORM * Affine.translation(-_DEM_MARGIN_PX, -_DEM_MARGIN_PX) * Affine.scale(_DEM_CELL_PX)
    return scenes.write(path, values, transform=transform)


def on_hills(project):
    """Turn a sensor's projection into the true mapping from the reference's pixels."""
    return lambda reference_px: project(lon_lat(reference_px), hills(reference_px))


def shown_by(to_image, width, height):
    """Return the reference position that each of an image's pixels shows, by Newton's method on a lattice."""
    step = 4
    wanted = (pixel_centres(width // step + 2, height // step + 2) - 0.5) * step + 0.5
    targets = wanted.reshape(-1, 2)
    found = np.tile([WIDTH / 2, HEIGHT / 2], (len(targets), 1))
    for _ in range(12):
        landed = to_image(found)
        slopes = np.stack([to_image(found + along) - landed for along in np.eye(2)], -1)
        found = found + 0.8 * np.linalg.solve(slopes, (targets - landed)[..., None])[..., 0]
    at = np.indices((height, width)) / step
    return np.stack(
        [
            ndimage.map_coordinates(axis, at, order=3, mode="nearest")
            for axis in found.T.reshape(2, *wanted.shape[:2])
        ],
        -1,
    )


def radar_pixels(to_image, width, height):
    return scenes.landscape().radar(shown_by(to_image, width, height), 4)
