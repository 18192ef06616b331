"""Maps as inline SVG. A canvas turns positions in pixels of a grid into layers, and stacks them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.report.figures import palette, pictures, svg
from tilereg.report.figures.charts import round_step

_SIDE, _FOOT = 520, 26
_HEAD = np.exp(1j * np.radians([155, -155]))


@dataclass(frozen=True)
class Canvas:
    area: Window
    pixel_size_m: float | None = None

    @property
    def scale(self) -> float:
        """Units of the drawing to one pixel."""
        return _SIDE / max(*self.area.shape, 1)

    def draw(self, label: str, *layers: str, key: str = "") -> Markup:
        """Stack the layers, the first lowest, above a scale bar and a `key`."""
        width, height = self.area.width * self.scale, self.area.height * self.scale
        frame = svg.element("rect", width=width, height=height, class_="frame")
        body = svg.element("svg", *layers, frame, width=width, height=height)
        foot = svg.element("g", self._scale_bar(), key, transform=f"translate(0 {height + 15:.1f})")
        return svg.drawing(_SIDE, height + _FOOT, label, body, foot, kind="map")

    def picture(self, picture: Array, opacity: float = 1) -> Markup:
        """A grey picture that covers the whole area."""
        return svg.element(
            "image",
            href=pictures.data_uri(pictures.coloured(picture)),
            width=self.area.width * self.scale,
            height=self.area.height * self.scale,
            preserveAspectRatio="none",
            opacity=opacity,
        )

    def markers(self, points: Points, shape: str, colour: str, radius: float) -> Markup:
        return svg.markers(self._placed(points), shape, colour, radius)

    def lines(self, lines: Iterable[Points], colour: str, width: float = 1.5) -> Markup:
        """Polylines, on a white edge that sets them off from any ground."""
        placed = [self._placed(line) for line in lines]
        return svg.stroke(placed, "#fff", width + 2) + svg.stroke(placed, colour, width)

    def label(self, text: str, at: Sequence[float]) -> Markup:
        x, y = self._placed(np.array(at))
        return svg.element("text", text, x=x + 5, y=y + 16, class_="label")

    def box(self, window: Window, text: str) -> Markup:
        outline = self.lines([window.lattice(2)[[0, 1, 3, 2, 0]]], palette.INK)
        # In a large scene a box is smaller than its label, which then goes beside it.
        small, room = window.width * self.scale < 36, 22 / self.scale
        beside = window.right if window.right + room < self.area.right else window.left - room
        top = min(window.top, self.area.bottom - room)
        return outline + self.label(text, (beside if small else window.left, top))

    def cells(self, centres: Points, size_px: Sequence[float], fill: str) -> Markup:
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * np.array(size_px) / 2
        outline = svg.path_data(self._placed(centres[:, None] + corners))
        return svg.element("path", d=outline, fill=fill)

    def hatched(self, centres: Points, size_px: Sequence[float]) -> Markup:
        """The page's base template defines the pattern."""
        return self.cells(centres, size_px, "url(#hatch)")

    def arrows(self, points: Points, vectors_px: Points, room_px: float) -> tuple[Markup, Markup]:
        """Return a layer, enlarged so that nearly all arrows fit in `room_px`, and its key."""
        long_px = max(float(np.percentile(np.hypot(*vectors_px.T), 95)), 0.05)
        gain = min(0.9 * room_px * self.scale, 40) / long_px
        layer = _arrows(self._placed(points) - vectors_px * gain / 2, vectors_px * gain)
        key_px = round_step(long_px)
        start = _SIDE - 4 - key_px * gain
        text = svg.element("text", f"{key_px:g} px", x=start - 6, y=4, text_anchor="end")
        return layer, _arrows(np.array([[start, 0]]), np.array([[key_px * gain, 0]])) + text

    def _placed(self, points: Points) -> Points:
        return (points - self.area.origin) * self.scale

    def _scale_bar(self) -> Markup:
        unit = self.pixel_size_m or 1
        length = round_step(_SIDE / 10 / self.scale * unit)
        metric = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        end = 1 + length / unit * self.scale
        bar = svg.stroke([np.array([(1, -4), (1, 2), (end, 2), (end, -4)])], palette.INK, 1.2)
        return bar + svg.element("text", metric if self.pixel_size_m else f"{length:g} px", x=end + 6, y=4)


def _arrows(tails: Points, vectors: Points) -> Markup:
    tail, vector = tails @ (1, 1j), vectors @ (1, 1j)
    tip, barb = tail + vector, vector * np.minimum(0.4, 6 / np.maximum(abs(vector), 1e-9))
    corners = np.stack([tail, tip, tip + barb * _HEAD[0], tip, tip + barb * _HEAD[1]], axis=1)
    return svg.stroke(np.stack([corners.real, corners.imag], axis=-1), palette.INK, 1.3)
