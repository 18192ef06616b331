"""Small misplaced scenes, cut from one simulated landscape, so that their true places are known exactly."""

import json
from functools import cache

import numpy as np
import rasterio
from affine import Affine
from rasterio.vrt import WarpedVRT

from tests.support import scenes
from tests.support.scenes import CRS, TRANSFORM, write
from tilereg.io.results.model_file import read_model

WIDTH, HEIGHT, SIDE = 760, 330, 300
CORNERS = {"a": (20, 15), "b": (170, 15), "c": (320, 15), "d": (450, 15)}
ERRORS = {"a": (6.3, -4.6), "b": (-5.2, 3.4), "c": (2.7, 7.1), "d": (-3.5, -2.2)}
REFERENCE_WIDTH = 330
"""It lies beneath a and half of b, and not beneath c or d."""
FAST = {"max_shift": 14, "model": "affine"}


@cache
def ground():
    return scenes.landscape(WIDTH, HEIGHT).optical(1)


def truth():
    return ground()[1]


def write_reference(folder):
    return write(folder / "reference.tif", ground()[0, :, :REFERENCE_WIDTH])


def cut(name):
    left, top = CORNERS[name]
    return truth()[top : top + SIDE, left : left + SIDE]


def write_scene(path, name, pixels=None, error=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    placed = Affine.translation(*np.add(CORNERS[name], error or ERRORS[name])) * Affine.rotation(0.1)
    return write(path, cut(name) if pixels is None else pixels, transform=TRANSFORM * placed, **profile)


def write_job(path, **settings):
    path.write_text("".join(f"{key} = {json.dumps(value, default=str)}\n" for key, value in settings.items()))
    return path


def error_px(output, name, folder=None):
    """The largest error of a scene's model."""
    own = scenes.check_points(SIDE, SIDE, 10)
    found = read_model(output / "scenes" / (folder or name)).to_reference(own)
    return float(np.hypot(*(found - own - CORNERS[name]).T).max())


def on_the_ground(path, resampling=rasterio.enums.Resampling.nearest):
    """A raster's first band on the landscape's own grid, by GDAL; NaN where it has no data."""
    with rasterio.open(path) as source:
        grid = {"crs": CRS, "transform": TRANSFORM, "width": WIDTH, "height": HEIGHT}
        with WarpedVRT(source, **grid, add_alpha=source.nodata is None, resampling=resampling) as laid:
            return np.where(laid.dataset_mask() > 0, laid.read(1), np.nan)


def statuses(report):
    return {one["name"]: one["status"] for one in report["scenes"]}


def snapshot(folder):
    """Every published file, with its time."""
    found = (path for path in folder.rglob("*") if path.is_file() and ".tilereg" not in path.parts)
    return {str(path.relative_to(folder)): (path.read_bytes(), path.stat().st_mtime_ns) for path in found}
