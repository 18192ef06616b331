"""The matplotlib figures that maps and charts are drawn in: fixed ones for a page, and one for a notebook."""

import io
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import IdentityTransform

from tilereg.geometry.window import Window
from tilereg.report.figures import palette, pictures
from tilereg.report.figures.maps import round_up

# Sizes are in points, which a page shows as about one CSS pixel each.
_MAP_SIDE = 520
_MAP_FOOT = 26  # Holds the scale bar, and the key of any arrows.
_CHART_HEIGHT = 220
_PAGE_STYLE: dict[Any, Any] = {
    "svg.hashsalt": "tilereg",  # Without it, ids are random.
    "svg.fonttype": "none",
    "font.size": 12,
    "font.sans-serif": ["DejaVu Sans", "Segoe UI", "Helvetica", "Arial"],
    "lines.linewidth": 2,
    "axes.titley": 1,  # Spares a search for the title's place, which lays out every tick again.
    "axes.xmargin": 0,
    "axes.grid": True,
    "axes.edgecolor": "#aab3bd",
    "grid.color": "#e8ecf0",
    "xtick.bottom": False,
    "ytick.left": False,
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], palette.SLATE),
}
# matplotlib's settings are global, so only one thread at a time may replace them.
_STYLE_LOCK = threading.Lock()


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """IPython learns to show plain figures only once pyplot has been used."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@dataclass(frozen=True)
class Drawing:
    """A figure as a page shows it. The page writes its legend, which is far quicker than drawing one."""

    uri: Markup
    legend: list[Artist]
    classes_px: list[float]
    """Where each colour of a raster field starts."""
    background: Markup
    """CSS that lays a JPEG under the figure. Within the SVG it would be a PNG: large, and slow to write."""


class Frame(ABC):
    """Axes that draw one figure after another for a page. Making axes and ticks costs more than drawing."""

    _axes: Axes | None = None
    _background = Markup("none")

    def draw(self, figure: Callable[..., None], *arguments: object) -> Drawing:
        """Return what `figure(axes, *arguments)` draws."""
        svg = io.BytesIO()
        with _page_style():
            axes = self._axes = self._axes or self._new_axes()
            figure(axes, *arguments)
            # savefig would draw the figure twice.
            FigureCanvasSVG(axes.get_figure(root=True)).print_svg(svg, metadata={"Date": None})
        legend, classes_px = axes.get_legend_handles_labels()[0], []
        for field in axes.images:
            classes_px = np.linspace(*field.get_clim(), field.cmap.N, endpoint=False).tolist()
        for artist in (
            *axes.lines,
            *axes.collections,
            *axes.images,
            *axes.patches,
            *axes.texts,
            *axes.artists,
        ):
            artist.remove()
        axes.relim()
        return Drawing(pictures.data_uri(svg.getvalue(), "svg+xml"), legend, classes_px, self._background)

    @abstractmethod
    def _new_axes(self) -> Axes: ...


@dataclass(eq=False)
class MapFrame(Frame):
    """For maps of `area`, above a scale bar."""

    area: Window
    pixel_size_m: float | None
    ground_uri: Markup | None
    """A picture that covers the area."""

    def _new_axes(self) -> Axes:
        area = self.area.padded(1) if self.area.empty else self.area
        width, height = np.array([area.width, area.height]) * _MAP_SIDE / max(area.shape)
        axes = _fixed_axes(_MAP_SIDE, height + _MAP_FOOT, (0, _MAP_FOOT, width, height))
        axes.axis(pictures.extent(area))
        axes.xaxis.set_visible(False)
        axes.yaxis.set_visible(False)
        if self.ground_uri:
            size = "{:.3%} {:.3%}".format(*axes.get_position().size)
            self._background = Markup(f"url({self.ground_uri}) 0 0 / {size} no-repeat")

        side = max(area.shape) * (self.pixel_size_m or 1)
        bar = round_up(side / 10)
        metric = f"{bar / 1000:g} km" if bar >= 1000 else f"{bar:g} m"
        end, in_points = 1 + _MAP_SIDE * bar / side, IdentityTransform()
        axes.figure.add_artist(
            Line2D([1, 1, end, end], [15, 9, 9, 15], lw=1.2, c=palette.INK, transform=in_points)
        )
        axes.figure.text(end + 6, 7, metric if self.pixel_size_m else f"{bar:g} px", transform=in_points)
        return axes


@dataclass(eq=False)
class ChartFrame(Frame):
    """For charts that are `width` points wide. A scale or limits that one sets would hold for the next."""

    width: float

    def _new_axes(self) -> Axes:
        axes = _fixed_axes(self.width, _CHART_HEIGHT, (58, 40, self.width - 76, _CHART_HEIGHT - 50))
        axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_major_formatter("{x:,g}")
        # Placing a label by hand spares a second layout of the ticks.
        axes.xaxis.set_label_coords(0.5, -0.14)
        axes.yaxis.set_label_coords(-44 / axes.bbox.width, 0.5)
        return axes


def _fixed_axes(width: float, height: float, box: tuple[float, float, float, float]) -> Axes:
    """Axes at `box` (left, bottom, width, height) of a clear figure. All are in points."""
    figure = Figure((width / 72, height / 72), dpi=72, frameon=False)
    return figure.add_axes(tuple(np.divide(box, (width, height, width, height))), facecolor="none")


@contextmanager
def _page_style() -> Iterator[None]:
    """The page's settings in place of the user's, so that a page is the same wherever it is drawn."""
    with _STYLE_LOCK:
        defaults = matplotlib.rcParamsDefault
        changed = [key for key in defaults if key != "backend" and matplotlib.rcParams[key] != defaults[key]]
        with matplotlib.rc_context({key: defaults[key] for key in changed} | _PAGE_STYLE):
            yield
