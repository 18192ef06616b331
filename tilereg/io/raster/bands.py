"""What a raster's bands hold, apart from their pixels."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Band:
    index: int
    """From 1, in the source."""
    name: str | None = None
    colour: str = "undefined"
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RasterContent:
    """A raster's bands, data type and metadata."""

    bands: tuple[Band, ...]
    """Every band but an alpha band, which is read as a mask."""
    dtype: np.dtype
    nodata: float | None
    masked: bool = False
    """Whether an alpha or mask band says where the data is."""
    iq_bands: bool = False
    """Whether the one complex band is stored as two real ones."""
    time_bands: bool = False
    """Whether the bands are steps in time."""
    palette: dict[int, tuple[int, ...]] | None = None
    tags: dict[str, str] = field(default_factory=dict)
