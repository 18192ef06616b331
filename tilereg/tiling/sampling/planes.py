"""A scene's pixels as floats, NaN where there is no data, in pieces of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from tilereg.arrays import Array
from tilereg.caching import cached_property
from tilereg.features.fills import Fill, blank_fills
from tilereg.features.tone import Tone
from tilereg.geometry.window import Window
from tilereg.io.masks.mask import Mask
from tilereg.io.raster.bands import USUAL_FILLS, Band, RasterContent
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.scene import Scene
from tilereg.tiling.sampling.decoded import read_pixels
from tilereg.tiling.sampling.zero_border import ZeroBorder

_PIECE_PX = 1024
# A request with more values than this is read in pieces.
_WHOLE_PIECE_VALUES = 6_000_000
_LOWEST_FLOAT = -3.4e38
_RAGGED_PX = 4  # Landsat 7's gaps lie a few pixels apart from band to band.
# A pixel is still matched where this share of its bands is missing, as under a spectrometer's dead detectors.
_MOST_MISSING_BANDS = 0.1


@dataclass(frozen=True)
class Request:
    """A window of the source, averaged over boxes of `reduction` (columns, rows)."""

    window: Window
    reduction: tuple[int, int] = (1, 1)

    @property
    def reduced(self) -> Window:
        return self.window.reduced(*self.reduction)

    def pieces(self, bands: int) -> list["Request"]:
        if self.window.width * self.window.height * bands <= _WHOLE_PIECE_VALUES:
            return [self]
        sides = (max(_PIECE_PX // box, 1) * box for box in self.reduction)
        return [Request(piece, self.reduction) for piece in self.window.split(*sides)]


@dataclass(frozen=True)
class PlaneReader:
    """Turns windows of a scene into planes of floats. It holds no pixels, so it pickles small."""

    file: RasterFile | None
    content: RasterContent
    bands: tuple[int, ...]
    merged: bool
    """True for one grey plane to match. False for a plane a band, or two for a complex band."""
    zero_border: ZeroBorder | None = None
    tone: Tone | None = None
    masks: tuple[Mask, ...] = ()
    fills: tuple[Fill, ...] = ()

    @classmethod
    def of(cls, scene: Scene, zero_border: ZeroBorder | None = None) -> Self:
        """A reader of every band, for the output. In a class map, zero is a value like any other."""
        border = None if scene.content.only_classes else zero_border
        return cls(scene.file, scene.content, scene.band_indexes(), False, border)

    @cached_property
    def _described(self) -> list[Band]:
        by_index = {band.index: band for band in self.content.bands}
        return [by_index[index] for index in self.bands]

    @property
    def plane_bands(self) -> Sequence[Band | None]:
        """The band whose values each plane holds; None for a grey plane, or a part of a complex number."""
        return [None] * self.planes if self.merged or self.content.dtype.kind == "c" else self._described

    @property
    def categorical(self) -> list[bool]:
        """For each plane, whether it holds classes."""
        return [band is not None and band.categorical for band in self.plane_bands]

    @property
    def planes(self) -> int:
        return 1 if self.merged else len(self.bands) * (2 if self.content.dtype.kind == "c" else 1)

    @property
    def dtype(self) -> np.dtype:
        exact = np.promote_types(np.empty(0, self.content.dtype).real.dtype, np.float32)
        return np.dtype(np.float32) if self.merged else exact

    def load(self, request: Request, pieces: list[Array] | None) -> Array:
        """Return (planes, rows, columns). `pieces` are those already converted by other tasks, if any."""
        parts = request.pieces(len(self.bands))
        converted = self._read(parts) if pieces is None else iter(pieces)
        if len(parts) == 1:
            whole = next(converted) if pieces is None else pieces[0].copy()
        else:
            whole = np.empty((self.planes, *request.reduced.shape), self.dtype)
            for part, planes in zip(parts, converted, strict=True):
                whole[:, *part.reduced.within(request.reduced)] = planes
        for mask in self.masks:
            whole[:, mask.is_masked(request.reduced, request.reduction)] = np.nan
        return whole

    def _read(self, parts: list[Request]) -> Iterator[Array]:
        assert self.file is not None
        for part in parts:
            yield self.convert(part, *read_pixels(self.file, part.window, self.bands, self.content))

    def convert(self, request: Request, raw: Array, valid: Array | None) -> Array:
        """Turn (bands, rows, columns) as stored into planes."""
        missing = self._missing(request.window, raw, valid)
        if self.merged:
            planes, missing = self._grey(raw, missing)[None], None
        elif raw.dtype.kind == "c":
            planes = np.stack([raw.real, raw.imag], axis=1).reshape(-1, *raw.shape[1:]).astype(self.dtype)
            missing = None if missing is None else np.broadcast_to(missing, raw.shape).repeat(2, axis=0)
        else:
            planes = raw.astype(self.dtype)
        if missing is not None:
            np.copyto(planes, np.nan, where=missing)
        if self.content.calibration and not self.merged:
            self.content.calibration.apply(planes, self.bands, request.window, self._stored_band)
        blank_fills(planes[0], self.fills)
        if self.tone:
            self.tone(planes)
        if request.reduction == (1, 1):
            return planes
        reducers = (_box_centres if classes else box_mean for classes in self.categorical)
        return np.stack(
            [reduce(plane, *request.reduction) for reduce, plane in zip(reducers, planes, strict=True)]
        )

    def _stored_band(self, window: Window, band: int) -> Array:
        assert self.file is not None
        # Every band is read, since they are decoded and kept together.
        return read_pixels(self.file, window, self.bands, self.content)[0][self.bands.index(band)]

    def _missing(self, window: Window, raw: Array, valid: Array | None) -> Array | None:
        """Return a mask that broadcasts to `raw`, or None if nothing is missing."""
        masks = [] if valid is None else [~valid[None]]
        if raw.dtype.kind in "fc":
            masks.append(~np.isfinite(raw))
        fills = [self.content.nodata_of(band) for band in self._described]
        if any(fill is not None and np.isfinite(fill) for fill in fills):
            masks.append(np.stack([_is_fill(band, fill) for band, fill in zip(raw, fills, strict=True)]))
        untagged = self.content.nodata is None and raw.dtype.kind in "if"
        if untagged and not np.fmin.reduce(raw, None) > max(USUAL_FILLS):
            masks.append(np.isin(raw, USUAL_FILLS) | (raw < _LOWEST_FLOAT))
        if self.zero_border and not raw.all():
            masks.append(self._in_border(self.zero_border, window, raw))
        masks = [mask for mask in masks if mask.any()]
        return np.logical_or.reduce(np.broadcast_arrays(*masks)) if masks else None

    def _in_border(self, border: ZeroBorder, window: Window, raw: Array) -> Array:
        """Where every band is zero, apart from class layers, and empty or constant bands.

        Each band's gap also takes in its own zeros beside that.
        """
        zero = raw == 0
        if len(raw) == 1:
            return border.within(window, zero[0])[None]
        telling = [
            not band.categorical and np.fmin.reduce(values, None) < np.fmax.reduce(values, None)
            for band, values in zip(self._described, raw, strict=True)
        ]
        common = border.within(window, np.any(zero, axis=0) & np.all(zero[telling], axis=0))
        if not common.any():
            return common[None]
        near = cv2.dilate(common.view(np.uint8), np.ones((2 * _RAGGED_PX + 1,) * 2, np.uint8)).view(bool)
        return common | (zero & near & np.reshape(telling, (-1, 1, 1)))

    def _grey(self, raw: Array, missing: Array | None) -> Array:
        """The mean of the bands, or of a palette's colours, as float32. It is NaN where too many are missing."""
        if palette := self.content.palette:
            levels = np.zeros(max(palette) + 1, np.float32)
            levels[list(palette)] = [np.mean(colour[:3]) for colour in palette.values()]
            raw = levels.take(raw, mode="clip")
        values = np.abs(raw) if raw.dtype.kind == "c" else raw
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if missing is not None and len(values) > 1:
                count = np.broadcast_to(~missing, values.shape).sum(axis=0, dtype=np.float32)
                count[count < (1 - _MOST_MISSING_BANDS) * len(values)] = np.nan
                return np.ascontiguousarray(
                    np.where(missing, 0, values).sum(axis=0, dtype=np.float32) / count
                )
            grey = values[0].astype(np.float32, order="C")
            for band in values[1:]:
                grey += band
        if len(values) > 1:
            grey /= len(values)
        if missing is not None:
            grey[missing[0]] = np.nan
        return grey


def _is_fill(band: Array, fill: float | None) -> Array:
    if fill is None or not np.isfinite(fill):
        return np.zeros(band.shape, bool)
    return band == band.dtype.type(fill)


def _box_centres(plane: Array, across: int, down: int) -> Array:
    """The pixel at the middle of each box, in the shape that `box_mean` gives."""
    rows, columns = (
        np.minimum(np.arange(0, size, box) + box // 2, size - 1)
        for size, box in zip(plane.shape, (down, across), strict=True)
    )
    return plane[np.ix_(rows, columns)]


def box_mean(plane: Array, across: int, down: int) -> Array:
    """Average boxes over the pixels that have data. A box needs half of them."""
    rows, columns = -(-plane.shape[0] // down), -(-plane.shape[1] // across)
    below, right = -plane.shape[0] % down, -plane.shape[1] % across
    padded = cv2.copyMakeBorder(plane, 0, below, 0, right, cv2.BORDER_REPLICATE) if below or right else plane
    mean = cv2.resize(padded, (columns, rows), interpolation=cv2.INTER_AREA)
    if not np.isnan(mean).any():
        return mean
    valid = ~np.isnan(padded)
    total = cv2.resize(np.where(valid, padded, 0), (columns, rows), interpolation=cv2.INTER_AREA)
    share = cv2.resize(valid.astype(plane.dtype), (columns, rows), interpolation=cv2.INTER_AREA)
    return total / np.where(share >= 0.5, share, np.nan)
