"""The charts of a registration: how its errors are distributed, and what they vary with."""

import numpy as np

from tilereg.arrays import Array
from tilereg.report.figures import palette
from tilereg.report.figures.binning import profile
from tilereg.report.figures.candidates import Kept
from tilereg.report.figures.charts import Chart, Line, line_chart

_LEAST_ERROR_PX = 0.01


def distribution(kept: Kept) -> Chart | None:
    shares = np.linspace(0, 100, 101)
    measures = (
        ("before", palette.BEFORE, np.hypot(*kept.shift_px.T), False),
        ("after, held out", palette.HELD_OUT, kept.held_out_px, False),
        ("after, fit residual", palette.RESIDUAL, kept.residual_px, True),
    )
    lines = [
        Line(name, colour, np.maximum(np.nanpercentile(errors, shares), _LEAST_ERROR_PX), shares, dashed)
        for name, colour, errors, dashed in measures
        if np.isfinite(errors).any()
    ]
    return line_chart(lines, "error (px)", "% of points within", log_x=True, width=480)


def axes(kept: Kept) -> dict[str, Array]:
    """What errors are set against, by its label. Heights are there only where a DEM gave them."""
    found = {"column": kept.at[:, 0], "row": kept.at[:, 1]}
    return found | ({"height (m)": kept.height_m} if np.isfinite(kept.height_m).any() else {})


def error_lines(kept: Kept, along: Array) -> list[Line]:
    return [
        Line("held out, CE90", palette.SKY, *profile(along, kept.held_out_px, 90)),
        Line("held out, median", palette.HELD_OUT, *profile(along, kept.held_out_px, 50)),
        Line("fit residual, median", palette.RESIDUAL, *profile(along, kept.residual_px, 50), dashed=True),
    ]


def trends(kept: Kept) -> dict[str, list[Chart]]:
    """Return the charts of the "error" that is left and of the "shift" that was found, one for each axis."""
    across, down = (kept.shift_px - np.median(kept.shift_px, axis=0)).T
    errors, shifts, found = [], [], axes(kept)
    width = 1050 // len(found)
    for label, along in found.items():
        errors.append(line_chart(error_lines(kept, along), label, "error (px)", width=width))
        lines = [
            Line("to the right", palette.VERMILION, *profile(along, across, 50)),
            Line("downward", palette.INK, *profile(along, down, 50), dashed=True),
        ]
        shifts.append(line_chart(lines, label, "shift less its median (px)", width=width))
    return {"error": list(filter(None, errors)), "shift": list(filter(None, shifts))}
