"""Simulated inputs for the notebooks. None of it is real data, and it uses tilereg's internal modules."""

from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.rpc import RPC

from tilereg.workflows.demo.series import simulate_series
from tilereg.workflows.demo.simulation import KnownWarp, Landscape, pixel_centres

FOLDER = Path("simulated")
_WIDTH, _HEIGHT = 900, 700
_UTM = {"crs": "EPSG:32631", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}
_DEGREES = {"crs": "EPSG:4326", "transform": Affine(1e-4, 0, 10, 0, -1e-4, 1)}
_LEAN_PX_PER_M = 0.1


def pair() -> tuple[Path, Path]:
    """An optical scene, and a SAR scene that is about 38 px off and slightly bent."""
    land = Landscape.random(_WIDTH, _HEIGHT, seed=1)
    sar = land.radar(KnownWarp().to_reference(pixel_centres(_WIDTH, _HEIGHT)), seed=3)
    return _write("optical.tif", land.optical(seed=2), **_UTM), _write("sar.tif", sar[None], nodata=0, **_UTM)


def raw_scene() -> tuple[Path, Path, Path]:
    """An orthoimage, a raw SAR scene over hills whose RPC is off by (9, −6) px, and the DEM."""
    land, centres = Landscape.random(_WIDTH, _HEIGHT, seed=4), pixel_centres(_WIDTH, _HEIGHT)
    shown = centres - (9, -6)
    for _ in range(20):
        shown[..., 0] = centres[..., 0] - 9 - _LEAN_PX_PER_M * _hills(shown)
    terms, (lon, lat) = np.eye(20), _DEGREES["transform"] * (_WIDTH / 2, _HEIGHT / 2)
    rpc = RPC(
        **{
            "long_off": lon,
            "lat_off": lat,
            "height_off": 0,
            "long_scale": 0.05,
            "lat_scale": 0.05,
            "height_scale": 500,
        },
        **{"samp_off": (_WIDTH - 1) / 2, "line_off": (_HEIGHT - 1) / 2, "samp_scale": 500, "line_scale": 500},
        samp_num_coeff=list(terms[1] + _LEAN_PX_PER_M * terms[3]),
        line_num_coeff=list(-terms[2]),
        samp_den_coeff=list(terms[0]),
        line_den_coeff=list(terms[0]),
    )
    return (
        _write("ortho.tif", land.optical(seed=2), **_DEGREES),
        _write("raw.tif", land.radar(shown, seed=3)[None], nodata=0, rpcs=rpc),
        _write("dem.tif", _hills(centres)[None].astype("float32"), **_DEGREES | {"crs": "EPSG:4979"}),
    )


def incoming_scenes() -> tuple[Path, str]:
    """The optical scene, and a pattern for two overlapping SAR scenes that are each misplaced."""
    land = Landscape.random(_WIDTH, _HEIGHT, seed=1)
    for number, (left, error_px) in enumerate([(0, (12.3, -7.1)), (340, (-5.6, 9.8))]):
        sar = land.radar(pixel_centres(560, _HEIGHT) + error_px + (left, 0), seed=number)
        placed = _UTM | {"transform": _UTM["transform"] * Affine.translation(left, 0)}
        _write(f"incoming/sar_{number}.tif", sar[None], nodata=0, **placed)
    return pair()[0], str(FOLDER / "incoming" / "*.tif")


def cube() -> xr.DataArray:
    """Five optical dates as (time, band, y, x), each up to 6 px off. The third is under cloud."""
    dates = list(simulate_series(("optical", "optical", "cloudy", "optical", "optical"), side_px=280))
    paths = [_write(f"series/{one.name}.tif", one.pixels, nodata=0, **_UTM) for one in dates]
    times = xr.DataArray(np.array([one.day for one in dates], "datetime64[ns]"), dims="time")
    return xr.concat([rioxarray.open_rasterio(path, chunks={}) for path in paths], times)


def _hills(pixels: np.ndarray) -> np.ndarray:
    return 150 + 120 * np.sin(pixels[..., 0] / 90) * np.cos(pixels[..., 1] / 70)


def _write(name: str, bands: np.ndarray, **profile: object) -> Path:
    path = FOLDER / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], dtype=bands.dtype, **profile) as out:
            out.write(bands)
    return path
