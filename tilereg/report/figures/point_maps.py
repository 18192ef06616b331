"""The maps of a registration: its shifts, its tie points and its errors."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from tilereg.arrays import Array
from tilereg.report import wording
from tilereg.report.figures import palette
from tilereg.report.figures.binning import cell_means, sample
from tilereg.report.figures.candidates import Candidates, Kept
from tilereg.report.figures.charts import round_step
from tilereg.report.figures.maps import Canvas
from tilereg.report.views import Support, Views

MOST_MARKERS = 4000
_FADED = 0.38


@dataclass(frozen=True)
class Map:
    svg: Markup
    classes: tuple[tuple[str, str], ...] = ()
    """The colour and the range of each class, for a legend."""


def point_maps(
    candidates: Candidates, kept: Kept | None, views: Views | None, pixel_size_m: float | None
) -> dict[str, Map]:
    """Return "points" and, where there is a fit, "shifts", "variation", "held_out" and "residual"."""
    canvas = Canvas(candidates.area, pixel_size_m)
    ground = canvas.picture(views.overviews[0], _FADED) if views and views.overviews else Markup()
    gaps = _gaps(canvas, views.support) if views and views.support else Markup()
    maps = {"points": Map(canvas.draw("Tie points by reason", ground, gaps, *_markers(canvas, candidates)))}
    if kept is None:
        return maps
    at, shifts = kept.shift_field()
    for name, vectors in ("shifts", shifts), ("variation", shifts - np.median(kept.shift_px, axis=0)):
        arrows, key = canvas.arrows(at, vectors, kept.cell_px)
        maps[name] = Map(canvas.draw(f"Map of the {name}", ground, arrows, key=key))

    places = [chips.place for chips in views.chips] if views else []
    boxes = Markup().join(canvas.box(place.window, str(number)) for number, place in enumerate(places, 1))
    errors = {"held_out": kept.held_out_px, "residual": kept.residual_px}
    # One scale for both maps, so that they can be compared.
    step = round_step(max(np.nanpercentile(np.fmax(*errors.values()), 98), 0.01) / (len(palette.RISING) + 1))
    classes = tuple((colour, f"{rank * step:g}") for rank, colour in enumerate(palette.RISING))
    for name, error in errors.items():
        layers = ground, *_error_cells(canvas, kept, error, step), boxes
        maps[name] = Map(canvas.draw(f"Map of the {name.replace('_', '-')} error", *layers), classes)
    return maps


def _markers(canvas: Canvas, candidates: Candidates) -> list[Markup]:
    shown = np.zeros(len(candidates.at), bool)
    shown[sample(len(shown), MOST_MARKERS)] = True
    radius = float(np.clip(0.25 * max(canvas.area.shape) * canvas.scale / np.sqrt(shown.sum()), 2, 3.6))
    layers = []
    for name in sorted(candidates.reasons, key=lambda name: name != "kept"):
        style, points = wording.reason(name), candidates.at[shown & candidates.having(name)]
        layers.append(
            canvas.markers(points, style.shape, style.colour, radius * (0.8 if name == "kept" else 1))
        )
    return layers


def _gaps(canvas: Canvas, support: Support) -> Markup:
    return canvas.hatched(support.ground[~support.supported], support.cell_px)


def _error_cells(canvas: Canvas, kept: Kept, error_px: Array, step_px: float) -> list[Markup]:
    found = np.isfinite(error_px)
    if not found.any():
        return []
    centres, squares = cell_means(kept.at[found], error_px[found, None] ** 2, kept.cell_px)
    ranks = np.minimum(np.sqrt(squares[:, 0]) // step_px, len(palette.RISING) - 1)
    size = kept.cell_px, kept.cell_px
    return [canvas.cells(centres[ranks == rank], size, fill) for rank, fill in enumerate(palette.RISING)]
