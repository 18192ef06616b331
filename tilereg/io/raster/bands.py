"""What a raster's bands hold, apart from their pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tilereg.io.products.sentinel1.calibration import Calibration
from tilereg.io.raster.meaning import THEMATIC, folded

USUAL_FILLS = -9999, -32768
"""These are nodata wherever no tag names another value."""


@dataclass(frozen=True)
class Band:
    index: int
    """From 1, in the source."""
    name: str | None = None
    colour: str = "undefined"
    scale: float = 1.0
    offset: float = 0.0
    """The physical value, in `unit`, is the stored one × scale + offset."""
    unit: str | None = None
    tags: dict[str, str] = field(default_factory=dict)
    nodata: float | None = None
    """The band's fill in the source, where that is not the raster's `nodata`. NaN if it has none."""
    categorical: bool = False
    """Whether it holds classes or bit flags, which are never interpolated, averaged or rescaled."""
    matched: bool = True
    """Whether it is among the bands whose mean is matched, where the user chooses none."""

    @property
    def label(self) -> str:
        return self.name or str(self.index)

    @property
    def stored_zero(self) -> float:
        """The stored value that stands for a physical zero."""
        return -self.offset / self.scale if self.scale > 0 else 0.0

    def is_called(self, name: str) -> bool:
        """Letter case, leading zeros and a prefix do not count, so B4 is b04 and SR_B4. A common name does."""
        own = folded(self.name or "")
        return folded(name) in (own, own.partition("_")[2], folded(self.tags.get("common_name", "")))


@dataclass(frozen=True)
class RasterContent:
    """A raster's bands, data type and metadata."""

    bands: tuple[Band, ...]
    """Every band but an alpha band, which is read as a mask."""
    dtype: np.dtype
    """Holds the values of every band, and `nodata`."""
    nodata: float | None
    masked: bool = False
    """Whether an alpha or mask band says where the data is."""
    iq_bands: bool = False
    """Whether the one complex band is stored as two real ones."""
    time_bands: bool = False
    """Whether the bands are steps in time."""
    palette: dict[int, tuple[int, ...]] | None = None
    """Only a raster of one band has one."""
    tags: dict[str, str] = field(default_factory=dict)
    calibration: Calibration | None = None
    """Turns the stored numbers into backscatter, for the output. They are matched as they are."""
    backscatter: Literal["power", "decibels"] | None = None
    """How a calibrated output is written. It is resampled and blended as power."""

    @property
    def measured(self) -> tuple[Band, ...]:
        """The bands that hold no classes, or else all."""
        return tuple(band for band in self.bands if not band.categorical) or self.bands

    @property
    def has_classes(self) -> bool:
        return any(band.categorical for band in self.bands)

    @property
    def only_classes(self) -> bool:
        return all(band.categorical for band in self.bands)

    def nodata_of(self, band: Band) -> float | None:
        """The value that fills this band's gaps in the source."""
        return self.nodata if band.nodata is None else band.nodata

    def as_output(self) -> "RasterContent":
        """A resampled copy's content. Without a nodata value, floats get NaN and integers a mask band.

        One mask cannot show gaps that differ between bands, so integers that can have such gaps get a value.
        """
        if self.calibration:
            return self._as_backscatter(self.calibration)
        nodata = self.nodata
        if nodata is None and self.dtype.kind in "fc":
            nodata = np.nan
        elif nodata is None and len(self.bands) > 1 and can_hold(self.dtype, min(USUAL_FILLS)):
            nodata = min(USUAL_FILLS)
        bands = tuple(
            replace(band, nodata=None, tags=band.tags | THEMATIC if band.categorical else band.tags)
            for band in self.bands
        )
        return replace(self, bands=bands, nodata=nodata, masked=nodata is None, iq_bands=False)

    def _as_backscatter(self, calibration: Calibration) -> "RasterContent":
        unit, tags = "dB" if calibration.decibels else "m2/m2", {"BACKSCATTER": calibration.quantity}
        bands = tuple(Band(band.index, band.name, unit=unit, tags=band.tags | tags) for band in self.bands)
        scale: Literal["power", "decibels"] = "decibels" if calibration.decibels else "power"
        return RasterContent(bands, np.dtype("float32"), np.nan, tags=self.tags, backscatter=scale)


def can_hold(dtype: np.dtype, value: float) -> bool:
    if dtype.kind in "fc":
        return not np.isfinite(value) or abs(value) <= float(np.finfo(dtype).max) * (1 + 1e-7)
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def list_bands(bands: Sequence[Band], most: int = 16) -> str:
    """Such as "band SCL", or "bands 3, 4 and 9"."""
    labels = [band.label for band in bands[:most]] + [f"{len(bands) - most} more"] * (len(bands) > most)
    return f"band {labels[0]}" if len(labels) == 1 else f"bands {', '.join(labels[:-1])} and {labels[-1]}"
