"""Template matching over patch sums: a sub-pixel peak, its confidence and a backward check."""

import math
from collections.abc import Sequence

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.matching.matches import Matches, Status
from tilereg.matching.patches import PatchScores

# A template needs this share of a full smallest template's blocks.
_LEAST_FILL = 0.25
# How far, in standard deviations, a peak must stand above the highest that chance gives, and above its rival.
_ABOVE_CHANCE, _ABOVE_RIVAL = 1.5, 1.0
_WORST_SIGMA_PX = 1.0
# Beyond this, a template that has a clear peak loses more to relief than it gains by averaging.
_PRECISE_GROWTH = 1.9
# In template sizes. A template cut to a quarter by the image's corner has its centroid 0.42 away.
_FARTHEST_CENTROID = 0.45
_DX, _DY, _SCORE, _CONFIDENCE, _SIGMA, _SIZE, _STATUS = range(7)


def match_templates(
    scores: PatchScores, patch_px: int, points: Points, sizes_px: Sequence[float], goal_px: float
) -> Matches:
    """Match a template at each point, growing it through `sizes_px` until its peak is clear to `goal_px`.

    Points are in pixels from the corner of the first patch. A template's weights fall off as a raised
    cosine, and its size is their width at half height.
    """
    rows, columns, side, _ = scores.surface.shape
    relief = scores.surface.reshape(rows, columns, side * side)
    variance = np.einsum("ijk,ijk->ij", relief, relief) / side**2
    # The surface is smooth over about 2 px, so it holds about (side / 2)² independent draws.
    needed = math.sqrt(2 * math.log(side**2 / 4)) + _ABOVE_CHANCE
    sizes = np.asarray(sizes_px, float) / patch_px
    found = np.full((len(points), 7), np.nan)
    _match(
        relief,
        scores.baseline,
        scores.fill,
        variance,
        side,
        patch_px,
        points / patch_px,
        sizes,
        goal_px,
        needed,
        found,
    )
    return Matches(
        source=points,
        target=points + found[:, [_DX, _DY]],
        score=found[:, _SCORE],
        confidence=found[:, _CONFIDENCE],
        sigma_px=found[:, _SIGMA],
        template_px=found[:, _SIZE] * patch_px,
        status=found[:, _STATUS].astype(np.uint8),
    )


@kernel
def _match(
    relief: Array,
    baseline: Array,
    fill: Array,
    variance: Array,
    side: int,
    patch_px: int,
    points: Points,
    sizes: Array,
    goal_px: float,
    needed: float,
    found: Array,
) -> None:
    surface, trial = np.empty(side * side, np.float32), np.empty(7)
    for index in range(len(points)):
        x, y, best = points[index, 0], points[index, 1], found[index]
        best[_STATUS] = Status.NO_DATA.value
        for size in sizes:
            patches, weights = _window(x, y, size, fill)
            filled, level, noise = 0.0, 0.0, 1e-12
            surface[:] = 0
            for k in range(len(weights)):
                row, column, weight = patches[k, 0], patches[k, 1], np.float32(weights[k])
                filled += weight * fill[row, column]
                level += weight * baseline[row, column]
                noise += weight**2 * variance[row, column]
                patch = relief[row, column]
                for at in range(len(surface)):
                    surface[at] += weight * patch[at]
            if filled < _LEAST_FILL * sizes[0] ** 2:
                continue
            peak = int(np.argmax(surface))
            trial[_SIZE], trial[_SCORE] = size, (level + surface[peak]) / filled
            _judge(surface, side, peak, math.sqrt(noise), needed, relief, patches, weights, trial)
            if trial[_STATUS] == Status.KEPT.value and _off_centre(
                relief, patches, weights, peak, x, y, size
            ):
                trial[_STATUS] = Status.WEAK_PEAK.value
            if trial[_STATUS] == Status.KEPT.value and not _matches_back(
                relief, fill, surface, side, peak, x, y, size, patch_px
            ):
                trial[_STATUS] = Status.BACKWARD_MISMATCH.value
            if trial[_STATUS] == Status.KEPT.value or best[_STATUS] != Status.KEPT.value:
                best[:] = trial
            if best[_STATUS] == Status.KEPT.value and (
                best[_SIGMA] <= goal_px or size >= _PRECISE_GROWTH * sizes[0]
            ):
                break


@kernel
def _window(x: float, y: float, size: float, fill: Array) -> tuple[Array, Array]:
    """Return the (row, column) and the weight of each patch with data in the template at (x, y)."""
    top, bottom = max(math.ceil(y - size - 0.5), 0), min(math.ceil(y + size - 0.5), fill.shape[0])
    left, right = max(math.ceil(x - size - 0.5), 0), min(math.ceil(x + size - 0.5), fill.shape[1])
    room = max(bottom - top, 0) * max(right - left, 0)
    patches, weights, count = np.empty((room, 2), np.int64), np.empty(room), 0
    across = np.cos(np.pi / 2 * (np.arange(left, right) + 0.5 - x) / size) ** 2
    for row in range(top, bottom):
        down = math.cos(math.pi / 2 * (row + 0.5 - y) / size) ** 2
        for column in range(left, right):
            if fill[row, column] > 0:
                patches[count, 0], patches[count, 1], weights[count] = (
                    row,
                    column,
                    down * across[column - left],
                )
                count += 1
    return patches[:count], weights[:count]


@kernel
def _judge(
    surface: Array,
    side: int,
    peak: int,
    noise: float,
    needed: float,
    relief: Array,
    patches: Array,
    weights: Array,
    trial: Array,
) -> None:
    """Fill in the trial's offset, confidence, sigma and status."""
    row, column = divmod(peak, side)
    trial[_DX], trial[_DY] = column - side // 2, row - side // 2
    trial[_CONFIDENCE], trial[_SIGMA] = surface[peak] / noise, np.nan
    inside = 0 < row < side - 1 and 0 < column < side - 1
    if trial[_CONFIDENCE] < needed:
        trial[_STATUS] = Status.WEAK_PEAK.value
    elif not inside:
        trial[_STATUS] = Status.PEAK_AT_SEARCH_LIMIT.value
    else:
        dx, dy = _vertex(surface, side, peak)
        trial[_DX] += dx
        trial[_DY] += dy
        trial[_SIGMA] = _standard_error(surface, side, peak, dx, dy, relief, patches, weights)
        stands_out = surface[peak] - _rival(surface, side, peak) >= _ABOVE_RIVAL * noise
        clear = stands_out and trial[_SIGMA] <= _WORST_SIGMA_PX
        trial[_STATUS] = Status.KEPT.value if clear else Status.AMBIGUOUS_PEAK.value


@kernel
def _derivatives(values: Array, side: int, at: int) -> tuple[float, float, float, float, float]:
    """Return d/dx, d/dy, d²/dx², d²/dxdy and d²/dy² by central differences."""
    left, right, above, below, centre = (
        values[at - 1],
        values[at + 1],
        values[at - side],
        values[at + side],
        values[at],
    )
    mixed = values[at + side + 1] + values[at - side - 1] - values[at + side - 1] - values[at - side + 1]
    return (
        (right - left) / 2,
        (below - above) / 2,
        left + right - 2 * centre,
        mixed / 4,
        above + below - 2 * centre,
    )


@kernel
def _vertex(surface: Array, side: int, peak: int) -> tuple[float, float]:
    """Return the sub-pixel offset of the Gaussian through the peak's 3 × 3 values.

    A parabola would pull a narrow peak towards whole pixels. The pedestal keeps the logarithm finite.
    """
    values = np.empty(9)
    for index in range(9):
        values[index] = surface[peak + (index // 3 - 1) * side + index % 3 - 1]
    pedestal = max(0.0, 0.15 * values[4] - values.min())
    gx, gy, xx, xy, yy = _derivatives(np.log(values + pedestal), 3, 4)
    determinant = xx * yy - xy * xy
    if determinant <= 0:
        return 0.0, 0.0
    dx, dy = (xy * gy - yy * gx) / determinant, (xy * gx - xx * gy) / determinant
    return min(max(dx, -1.0), 1.0), min(max(dy, -1.0), 1.0)


@kernel
def _standard_error(
    surface: Array, side: int, peak: int, dx: float, dy: float, relief: Array, patches: Array, weights: Array
) -> float:
    """The sandwich estimate: how much the patches' slopes at the peak disagree, over the peak's curvature."""
    _, _, xx, xy, yy = _derivatives(surface, side, peak)
    determinant = xx * yy - xy * xy
    if determinant <= 0:
        return np.inf
    uu = uv = vv = 0.0
    for k in range(len(weights)):
        gx, gy, pxx, pxy, pyy = _derivatives(relief[patches[k, 0], patches[k, 1]], side, peak)
        gx, gy = gx + pxx * dx + pxy * dy, gy + pxy * dx + pyy * dy
        u, v = weights[k] * (yy * gx - xy * gy) / determinant, weights[k] * (xx * gy - xy * gx) / determinant
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
    return math.sqrt((uu + vv + math.hypot(uu - vv, 2 * uv)) / 2)


@kernel
def _rival(surface: Array, side: int, peak: int) -> float:
    """Return the height of the next highest local maximum; 0, the surface's mean, if none is above that."""
    grid, rival = surface.reshape(side, side), 0.0
    for at in range(len(surface)):
        if at != peak and surface[at] > rival:
            row, column = divmod(at, side)
            if surface[at] >= grid[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].max():
                rival = surface[at]
    return rival


@kernel
def _off_centre(
    relief: Array, patches: Array, weights: Array, peak: int, x: float, y: float, size: float
) -> bool:
    """Whether the peak comes from the template's rim, as it does for a point in cloud beside clear ground."""
    total = across = down = 0.0
    for k in range(len(weights)):
        row, column = patches[k, 0], patches[k, 1]
        share = weights[k] * relief[row, column, peak]
        total, across, down = (
            total + share,
            across + share * (column + 0.5 - x),
            down + share * (row + 0.5 - y),
        )
    return math.hypot(across, down) > _FARTHEST_CENTROID * size * total


@kernel
def _matches_back(
    relief: Array,
    fill: Array,
    surface: Array,
    side: int,
    peak: int,
    x: float,
    y: float,
    size: float,
    patch_px: int,
) -> bool:
    """Hold the template still in the moving image, search the reference, and see if that returns to (x, y).

    At offset d that pairs the same blocks as a forward template centred at (x, y) + peak − d.
    Only offsets that scored at least half as well as the peak can win.
    """
    best, best_value = peak, -np.inf
    for at in range(len(surface)):
        if surface[at] >= 0.5 * surface[peak]:
            back_x, back_y = (peak % side - at % side) / patch_px, (peak // side - at // side) / patch_px
            patches, weights = _window(x + back_x, y + back_y, size, fill)
            value = 0.0
            for k in range(len(weights)):
                value += weights[k] * relief[patches[k, 0], patches[k, 1], at]
            if value > best_value:
                best, best_value = at, value
    return abs(best % side - peak % side) <= 1 and abs(best // side - peak // side) <= 1
