"""Simulated scenes, and the files that hold them."""

from functools import cache

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from tilereg.workflows.demo.simulation import KnownWarp, Landscape, pixel_centres

CRS, TRANSFORM = "EPSG:32631", Affine(10, 0, 500_000, 0, -10, 5_000_000)
WIDTH, HEIGHT = 720, 600
WARP = KnownWarp(shift_px=(17.0, -11.0), wave_px=1.5, wavelength_px=900.0)


@cache
def landscape(width=WIDTH, height=HEIGHT, seed=5):
    return Landscape.random(width, height, seed)


@cache
def optical():
    return landscape().optical(1)


@cache
def radar():
    return landscape().radar(WARP.to_reference(pixel_centres(WIDTH, HEIGHT)), 2)


def texture(height, width, seed=0, sigma=1.5):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((height, width)), sigma)
    return (noise / noise.std()).astype("float32")


def textured_optical(seed=0):
    """Ground with detail everywhere, unlike the landscape's bare fields."""
    return np.exp(8 + 0.4 * texture(HEIGHT, WIDTH, seed))[None]


def textured_radar(shown, seed=0):
    """That ground at the (rows, columns, 2) positions `shown`, inverted and under four looks of speckle."""
    ground = ndimage.map_coordinates(
        textured_optical(seed)[0], np.moveaxis(shown[..., ::-1], -1, 0) - 0.5, cval=np.nan
    )
    speckle = np.random.default_rng(2).gamma(4, 1 / 4, ground.shape)
    return (1e6 / ground * np.sqrt(speckle)).astype("float32")


def write(path, pixels, driver="GTiff", **profile):
    bands = pixels.reshape(-1, *pixels.shape[-2:])
    profile = {"crs": CRS, "transform": TRANSFORM, "dtype": bands.dtype, **profile}
    with rasterio.open(path, "w", driver, bands.shape[2], bands.shape[1], len(bands), **profile) as out:
        out.write(bands)
    return path


def check_points(width=WIDTH, height=HEIGHT, margin=60):
    across, down = np.linspace(margin, width - margin, 15), np.linspace(margin, height - margin, 15)
    return np.stack(np.meshgrid(across, down), -1).reshape(-1, 2)


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=-1))))


def true_error(to_moving, warp=WARP, points=None):
    points = check_points() if points is None else points
    return rms(warp.to_reference(to_moving(points)) - points)
