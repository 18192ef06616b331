"""Chooses the places that a page shows at full resolution."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.report.views import Place

CHIP_PX = 360
# A place is this many cells wide, and may start at any cell.
_CELLS = 4


def around(name: str, centre: Points, area: Window, pixel_size: int) -> Place:
    """The place nearest to `centre` that lies within `area`. Its edges are whole pixels of `pixel_size`."""
    bounds = area.reduced(pixel_size)
    size = np.minimum(CHIP_PX, (bounds.width, bounds.height))
    corner = np.clip(centre / pixel_size - size / 2, bounds.origin, (bounds.right, bounds.bottom) - size)
    left, top = corner.astype(int).tolist()
    return Place(name, Window(0, 0, *size.tolist()).moved(left, top).enlarged(pixel_size))


def by_error(at: Points, error_px: Array, area: Window, pixel_size: int) -> list[Place]:
    """The best, a typical and the worst place, by the RMS of the errors `at` (n, 2). A small area has fewer."""
    bounds = area.reduced(pixel_size)
    cell_px = max(min(CHIP_PX, *bounds.shape) // _CELLS, 1)
    shape = max(bounds.height // cell_px, _CELLS), max(bounds.width // cell_px, _CELLS)
    column, row = ((at / pixel_size - bounds.origin) // cell_px).astype(int).T
    inside = (column >= 0) & (column < shape[1]) & (row >= 0) & (row < shape[0])
    cells = (row * shape[1] + column)[inside]
    count, error = _rmse(cells, error_px[inside], shape)
    if not count.any():
        return []

    # A place with few points has little to show. It can only be the worst.
    usable = count >= min(count.max(), 3)
    filled = usable & (count >= np.median(count[usable]) / 2)
    costs = {
        "The overlap" if count.size == 1 else "Worst place": np.where(usable, -error, np.inf),
        "Best place": np.where(filled, error, np.inf),
        "Typical place": np.where(filled, abs(error - np.median(error[filled])), np.inf),
    }
    places: list[Place] = []
    taken = np.zeros(count.shape, bool)
    for name, cost in costs.items():
        cost[taken] = np.inf
        top, left = map(int, np.unravel_index(cost.argmin(), cost.shape))
        if np.isfinite(cost[top, left]):
            taken[max(top - 1, 0) : top + 2, max(left - 1, 0) : left + 2] = True
            window = Window(left, top, left + _CELLS, top + _CELLS).enlarged(cell_px).moved(*bounds.origin)
            places.append(Place(name, window.enlarged(pixel_size), float(error[top, left])))
    return [*places[1:], *places[:1]]  # The worst is chosen first, and shown last.


def _rmse(cells: Array, error_px: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return the number of finite errors, and their RMSE, for the place that starts at each cell."""
    finite = np.isfinite(error_px)

    def sum_by_place(values: Array | None) -> Array:
        by_cell = np.bincount(cells[finite], values, shape[0] * shape[1]).reshape(shape)
        return sliding_window_view(by_cell, (_CELLS, _CELLS)).sum(axis=(2, 3))

    count = sum_by_place(None)
    return count, np.sqrt(sum_by_place(error_px[finite] ** 2) / np.where(count, count, np.nan))
