"""One type and one nodata value for bands that each have their own, since a GeoTIFF has room for no more."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilereg.io.raster.bands import Band, RasterContent, can_hold


def common_content(bands: Sequence[Band], dtypes: Sequence[np.dtype]) -> RasterContent:
    """Describe bands as one raster. Each comes with its own type, and its own `nodata` or None."""
    fills = [_stored_fill(band.nodata, dtype) for band, dtype in zip(bands, dtypes, strict=True)]
    dtype = np.result_type(*dtypes)
    if len(set(map(repr, fills))) == 1:
        return RasterContent(tuple(replace(band, nodata=None) for band in bands), dtype, fills[0])
    own = tuple(
        replace(band, nodata=np.nan if fill is None else fill)
        for band, fill in zip(bands, fills, strict=True)
    )
    if dtype.kind in "fc":
        return RasterContent(own, dtype, np.nan)
    counts = Counter(fill for fill in fills if fill is not None)
    usual_first = sorted(counts, key=lambda fill: (-counts[fill], -abs(fill)))
    for suits in _never_holds, _can_spare:
        for nodata in *usual_first, _extreme(dtype):
            if all(suits(nodata, band, its_type) for band, its_type in zip(own, dtypes, strict=True)):
                return RasterContent(own, dtype, nodata)
    return RasterContent(own, *with_spare_value(dtype))


def with_spare_value(dtype: np.dtype) -> tuple[np.dtype, float]:
    """Return a type that holds all of `dtype`'s values, and a nodata value that is none of them."""
    if dtype.kind in "fc":
        return dtype, np.nan
    if dtype.itemsize >= 4:
        return np.dtype(np.float64), np.nan
    wider = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")
    return wider, _extreme(wider)


def _stored_fill(nodata: float | None, dtype: np.dtype) -> float | None:
    """The fill as the pixels hold it, which for float32 is not quite what a tag says."""
    if nodata is None or not can_hold(dtype, nodata):
        return None
    return float(np.float32(nodata)) if dtype == np.float32 else float(nodata)


def _extreme(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min)


def _never_holds(value: float, band: Band, dtype: np.dtype) -> bool:
    """Whether a value cannot be data in a band of this type."""
    classes = [] if "flag_masks" in band.tags else re.findall(r"-?\d+", band.tags.get("flag_values", ""))
    unlisted = bool(classes) and value not in map(float, classes)
    return value == band.nodata or not can_hold(dtype, value) or unlisted


def _can_spare(value: float, band: Band, dtype: np.dtype) -> bool:
    """Data that meets the nodata value is moved by 1. That would spoil a zero, or any but the unlikeliest class."""
    unlikely = dtype.itemsize > 1 and value == _extreme(dtype) if band.categorical else value != 0
    return unlikely or _never_holds(value, band, dtype)
