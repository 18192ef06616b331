"""Raw scenes: a simulated Sentinel-1 product over hills, showing the mirrored real SAR image."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer

from benchmarks.measure import register_cost
from benchmarks.performance.scenes import optical_and_sar
from tests.support.simulated_sensors import SimulatedRadar, write_raster, write_sentinel1

_STEP_PX, _DEM_CELL_PX, _DEM_MARGIN_PX = 16, 3, 1500
# Each run's options, and the most that it may take, as a multiple of the map-projected scene's time.
_RAW_RUNS = {
    "raw with a DEM": ((), 1.4),
    "calibrated": (("--calibrate", "sigma0"), 1.4),
    "calibrated, with terrain layers": (("--calibrate", "sigma0", "--terrain-layers"), None),
}
# It prints the bytes that one registration reads, once the libraries are loaded by another.
_COUNTING = """
import sys, psutil, tilereg
for _ in range(2):
    before = psutil.Process().io_counters().read_chars
    tilereg.register(*sys.argv[1:3], dem=sys.argv[3]).save(sys.argv[4], overwrite=True)
print(psutil.Process().io_counters().read_chars - before)
"""


def beside_projected(scratch: Path, side: int, runs: Sequence[str] = tuple(_RAW_RUNS)) -> Iterator[str]:
    """The product is `side` px square, and has tables of the real ones' density."""
    size = f"{side**2 / 1e6:.0f} MP"
    optical, sar = optical_and_sar(scratch, side, side)
    radar, pixels, dem = _simulate(scratch, sar, side, side, side)
    product = write_sentinel1(scratch, radar, pixels)
    del pixels
    projected = register_cost(optical, sar, scratch / "projected")
    yield f"{size}, map-projected: {projected}"
    for number, name in enumerate(runs):
        options, limit = _RAW_RUNS[name]
        raw = register_cost(optical, product, scratch / str(number), "--dem", dem, *options)
        ratios = f"{raw.wall_s / projected.wall_s:.2f} in time, {raw.cpu_s / projected.cpu_s:.2f} in CPU"
        yield f"{size}, {name}: {raw}; ratio {ratios}" + (f" (limit {limit})" if limit else "")


def part_of_a_product(scratch: Path) -> Iterator[str]:
    width, height, side = 25_750, 16_700, 1600
    optical, sar = optical_and_sar(scratch, 1024, 1024)
    radar, pixels, dem = _simulate(scratch, sar, width, height, side)
    whole = np.zeros((height, width), "uint16")
    whole[(height - side) // 2 :, (width - side) // 2 :][:side, :side] = pixels
    product = write_sentinel1(scratch, radar, np.maximum(whole, 1, out=whole))
    command = [sys.executable, "-c", _COUNTING, optical, product, dem, scratch / "out"]
    read = int(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    yield f"a 1,024 px reference in a product of {whole.nbytes / 1e6:.0f} MB: {read / 1e6:.0f} MB read in all"


def _hills(pixels: np.ndarray) -> np.ndarray:
    return 300 + 200 * np.sin(pixels[..., 0] / 210) * np.cos(pixels[..., 1] / 170)


def _simulate(
    folder: Path, sar: Path, width: int, height: int, side: int
) -> tuple[SimulatedRadar, np.ndarray, Path]:
    """Return a radar that looks at the image's centre, its middle `side` px, and the DEM."""
    with rasterio.open(sar) as source:
        ground, transform, crs = source.read(1), source.transform, source.crs
    to_map = Transformer.from_crs(4326, crs, always_xy=True)
    lon, lat = to_map.transform(*(transform * (len(ground) / 2, len(ground) / 2)), direction="INVERSE")
    radar, count = SimulatedRadar(width, height, lon, lat, heading_deg=180), -(-side // _STEP_PX)
    nodes = (np.indices((count, count))[::-1].reshape(2, -1).T + 0.5) * _STEP_PX + (
        np.array([width, height]) - side
    ) // 2
    heights_m = np.zeros(len(nodes))
    for _ in range(6):
        shown = np.transpose(~transform * to_map.transform(*radar.locate(nodes + 7, heights_m).T))
        heights_m = _hills(shown)
    dense = cv2.resize(shown.reshape(count, count, 2).astype("float32"), None, fx=_STEP_PX, fy=_STEP_PX)
    pixels = cv2.remap(
        ground, dense[:side, :side] - 0.5, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
    )

    cells = (len(ground) + 2 * _DEM_MARGIN_PX) // _DEM_CELL_PX
    centres = (np.moveaxis(np.indices((cells, cells))[::-1], 0, -1) + 0.5) * _DEM_CELL_PX - _DEM_MARGIN_PX
    placed = transform * Affine.translation(-_DEM_MARGIN_PX, -_DEM_MARGIN_PX) * Affine.scale(_DEM_CELL_PX)
    dem = write_raster(
        folder / "dem.tif", _hills(centres).astype("float32"), crs=crs, transform=placed, tiled=True
    )
    return radar, pixels, dem
