"""Sentinel-1's calibration and noise tables, and their values at every pixel of a window.

A table has vectors at some lines, each with values at some pixels. Both count 0-based pixel centres, and ESA
prescribes bilinear interpolation between them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tilereg.arrays import Array
from tilereg.geometry.window import Window
from tilereg.io.products.safe_xml import Node

# Real tables end a few lines short of the image at most. Beyond this share, a table is another product's.
_LEAST_COVER = 0.95


@dataclass(frozen=True, eq=False)
class RangeTable:
    lines: Array
    """(n,), rising."""
    vectors: tuple[Array, ...]
    """For each line, (2, m): rising pixels, and the values there."""

    @classmethod
    def read(cls, root: Node, path: str, field: str, image: Window) -> Self:
        nodes = root.children(path)
        lines = np.array([node.number("line") for node in nodes])
        vectors = tuple(_vector(node, "pixel", field) for node in nodes)
        if (np.diff(lines) < 0).any():
            raise root.damaged(f"the lines of <{path}> are out of order")
        lines, first = np.unique(lines, return_index=True)
        spans_lines = len(lines) == 1 or _spans(lines, image.height)
        if not (spans_lines and all(_spans(pixels, image.width) for pixels, _ in vectors)):
            raise root.damaged(f"<{path}> does not cover the image's {image.width} × {image.height} pixels")
        return cls(lines, tuple(vectors[index] for index in first))

    @property
    def values(self) -> Array:
        return np.concatenate([values for _, values in self.vectors])

    def scaled(self, factor: float) -> Self:
        return type(self)(self.lines, tuple(vector * [[1], [factor]] for vector in self.vectors))

    def over(self, window: Window) -> Array:
        """Return (rows, columns) float32. The outermost values hold beyond the table's edges."""
        columns = np.arange(window.left, window.right)
        place = np.interp(np.arange(window.top, window.bottom), self.lines, np.arange(len(self.lines)))
        above, values = place.astype(int), np.empty(window.shape, np.float32)
        for index in np.unique(above):
            rows = slice(*np.searchsorted(above, (index, index + 1)))
            upper, lower = (
                np.interp(columns, *self.vectors[at]) for at in (index, min(index + 1, len(self.lines) - 1))
            )
            shares = (place[rows, None] - index).astype(np.float32)
            np.multiply(shares, (lower - upper).astype(np.float32), out=values[rows])
            values[rows] += upper.astype(np.float32)
        return values


@dataclass(frozen=True, eq=False)
class AzimuthBlock:
    """A part of one swath, and the factor by which the noise varies along it."""

    window: Window
    vector: Array
    """(2, m): rising lines, and the factors there."""

    @classmethod
    def read(cls, node: Node, image: Window) -> Self:
        """A block that gives no bounds, as in a stripmap product, is the whole image."""
        defaults = {
            "firstRangeSample": 0,
            "firstAzimuthLine": 0,
            "lastRangeSample": image.width - 1,
            "lastAzimuthLine": image.height - 1,
        }
        left, top, right, bottom = (
            int(node.number(name)) if node.text(name, "") else default for name, default in defaults.items()
        )
        return cls(Window(left, top, right + 1, bottom + 1), _vector(node, "line", "noiseAzimuthLut"))


@dataclass(frozen=True, eq=False)
class NoiseTable:
    """The power of the thermal noise, in squared digital numbers."""

    in_range: RangeTable
    in_azimuth: tuple[AzimuthBlock, ...]
    old_form: bool
    """Whether it is from a processor before version 2.90, of March 2018, which wrote no azimuth vectors."""

    @classmethod
    def read(cls, root: Node, image: Window) -> Self:
        if root.element.find("noiseVectorList") is not None:
            return cls(RangeTable.read(root, "noiseVectorList/noiseVector", "noiseLut", image), (), True)
        in_range = RangeTable.read(root, "noiseRangeVectorList/noiseRangeVector", "noiseRangeLut", image)
        # Only TOPS sweeps its beam, so a stripmap product needs no azimuth vectors.
        path = "noiseAzimuthVectorList/noiseAzimuthVector"
        has_blocks = root.text("adsHeader/mode") in ("IW", "EW") or root.element.find(path) is not None
        blocks = [AzimuthBlock.read(node, image) for node in root.children(path)] if has_blocks else []
        return cls(in_range, tuple(blocks), False)

    def over(self, window: Window) -> Array:
        """Return (rows, columns) float32."""
        noise = self.in_range.over(window)
        for block in self.in_azimuth:
            if not (part := block.window & window).empty:
                factors = np.interp(np.arange(part.top, part.bottom), *block.vector)
                noise[part.within(window)] *= factors.astype(np.float32)[:, None]
        return noise


def _vector(node: Node, axis: str, field: str) -> Array:
    """Return (2, m) positions and values."""
    positions, values = node.numbers(axis), node.numbers(field)
    if len(positions) != len(values):
        raise node.damaged(f"a <{field}> has {len(values)} values for {len(positions)} of <{axis}>")
    if (np.diff(positions) < 0).any():
        raise node.damaged(f"the <{axis}> of a <{field}> is out of order")
    return np.array([positions, values])


def _spans(positions: Array, size: int) -> bool:
    return bool(min(positions[-1], size - 1) - max(positions[0], 0) >= _LEAST_COVER * (size - 1))
