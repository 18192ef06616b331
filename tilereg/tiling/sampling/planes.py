"""A scene's pixels as floats, NaN where there is no data, in pieces of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from tilereg.arrays import Array
from tilereg.features.tone import Tone
from tilereg.geometry.window import Window
from tilereg.io.masks.mask import Mask
from tilereg.io.raster.bands import RasterContent
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.scene import Scene
from tilereg.tiling.sampling.decoded import read_pixels
from tilereg.tiling.sampling.zero_border import ZeroBorder

_PIECE_PX = 1024
# A request with more values than this is read in pieces.
_WHOLE_PIECE_VALUES = 6_000_000
# These are nodata wherever no tag names another value.
_USUAL_FILLS = -9999, -32768
_LOWEST_FLOAT = -3.4e38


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

    @classmethod
    def of(cls, scene: Scene, zero_border: ZeroBorder | None = None) -> Self:
        """A reader of every band, for the output."""
        return cls(scene.file, scene.content, scene.band_indexes(), False, zero_border)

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
            planes = self._grey(raw)[None]
            missing = None if missing is None else np.any(missing, axis=0, keepdims=True)
        elif raw.dtype.kind == "c":
            planes = np.stack([raw.real, raw.imag], axis=1).reshape(-1, *raw.shape[1:]).astype(self.dtype)
            missing = None if missing is None else np.broadcast_to(missing, raw.shape).repeat(2, axis=0)
        else:
            planes = raw.astype(self.dtype)
        if missing is not None:
            np.copyto(planes, np.nan, where=missing)
        if self.tone:
            self.tone(planes)
        if request.reduction == (1, 1):
            return planes
        return np.stack([box_mean(plane, *request.reduction) for plane in planes])

    def _missing(self, window: Window, raw: Array, valid: Array | None) -> Array | None:
        """Return a mask that broadcasts to `raw`, or None if nothing is missing."""
        masks = [] if valid is None else [~valid[None]]
        if raw.dtype.kind in "fc":
            masks.append(~np.isfinite(raw))
        nodata = self.content.nodata
        if nodata is not None and np.isfinite(nodata):
            masks.append(raw == raw.dtype.type(nodata))
        if nodata is None and raw.dtype.kind in "if" and not np.fmin.reduce(raw, None) > _USUAL_FILLS[0]:
            masks.append(np.isin(raw, _USUAL_FILLS) | (raw < _LOWEST_FLOAT))
        if self.zero_border and not raw[0].all():
            masks.append(self.zero_border.within(window, ~np.any(raw, axis=0))[None])
        masks = [mask for mask in masks if mask.any()]
        return np.logical_or.reduce(np.broadcast_arrays(*masks)) if masks else None

    def _grey(self, raw: Array) -> Array:
        """The mean of the bands, or of a palette's colours, as float32."""
        if self.content.palette:
            levels = np.zeros(np.iinfo(raw.dtype).max + 1, np.float32)
            levels[list(self.content.palette)] = [
                np.mean(colour[:3]) for colour in self.content.palette.values()
            ]
            return levels[raw[0]]
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.abs(raw) if raw.dtype.kind == "c" else raw
            grey = values[0].astype(np.float32, order="C")
            for band in values[1:]:
                grey += band
        if len(values) > 1:
            grey *= np.float32(1 / len(values))
        return grey


def box_mean(plane: Array, across: int, down: int) -> Array:
    """Average boxes over the pixels that have data. A box needs half of them."""
    rows, columns = -(-plane.shape[0] // down), -(-plane.shape[1] // across)
    padded = cv2.copyMakeBorder(
        plane, 0, -plane.shape[0] % down, 0, -plane.shape[1] % across, cv2.BORDER_REPLICATE
    )
    mean = cv2.resize(padded, (columns, rows), interpolation=cv2.INTER_AREA)
    if not np.isnan(mean).any():
        return mean
    valid = ~np.isnan(padded)
    total = cv2.resize(np.where(valid, padded, 0), (columns, rows), interpolation=cv2.INTER_AREA)
    share = cv2.resize(valid.astype(plane.dtype), (columns, rows), interpolation=cv2.INTER_AREA)
    return total / np.where(share >= 0.5, share, np.nan)
