"""What the sensor tests compare with, and the points at which they do."""

import numpy as np
import rasterio
from rasterio.transform import RPCTransformer

from tests.support.simulated_sensors import write_raster


def gdal_pixels(image, lon_lat, heights_m):
    """Project with the RPC that GDAL finds for an image, and GDAL's own code."""
    with rasterio.open(image) as dataset, RPCTransformer(dataset.rpcs) as transformer:
        rows, columns = transformer.rowcol(*lon_lat.T, zs=heights_m, op=lambda value: value)
    return np.c_[columns, rows]


def blank_image(path):
    return write_raster(path, np.zeros((8, 8), "uint8"))


def scattered(width, height, margin_px=0, count=300):
    """Return pixels over an image and a margin around it, and heights for them."""
    rng = np.random.default_rng(0)
    pixels = rng.uniform(-margin_px, (width + margin_px, height + margin_px), (count, 2))
    return pixels, rng.uniform(-100, 1500, count)


def surroundings(lon, lat, reach_deg, count=301):
    """Return a square lattice of longitudes and latitudes about a point."""
    steps = np.linspace(-reach_deg, reach_deg, count)
    return np.stack(np.meshgrid(lon + steps, lat + steps), -1).reshape(-1, 2)
