"""Template matching over patch sums: a sub-pixel peak, its confidence and a backward check."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.compiled import kernel
from tilereg.matching.matches import Matches, Status
from tilereg.matching.patches import PatchScores

# A template needs this share of a full smallest template's blocks.
_LEAST_FILL = 0.25
_ABOVE_CHANCE = 1.5  # In standard deviations: a peak's lead over the highest that chance gives.
_ABOVE_RIVAL = 1.0  # In standard deviations: its lead over the second peak.
_WORST_SIGMA_PX = 1.0  # A peak that is located less well than this is ambiguous.
# Beyond this, a template that has a clear peak loses more to terrain relief than it gains by averaging.
_PRECISE_GROWTH = 1.9
# In template sizes. A template cut to a quarter by the image's corner has its centroid 0.42 away.
_FARTHEST_CENTROID = 0.45
_DX, _DY, _SCORE, _CONFIDENCE, _SIGMA, _SIZE, _STATUS = range(7)  # The columns of a result.


class _Patches(NamedTuple):
    """`PatchScores` for the kernels. Each surface, `side` offsets wide, is flattened: a peak is one index."""

    surfaces: Array
    baseline: Array
    fill: Array
    variance: Array
    side: int
    patch_px: int


class _Template(NamedTuple):
    """A centre and a size, in patches, and the row, column and weight of each patch with data in it."""

    x: float
    y: float
    size: float
    rows: Array
    columns: Array
    weights: Array


def match_templates(
    scores: PatchScores, patch_px: int, points: Points, sizes_px: Sequence[float], goal_px: float
) -> Matches:
    """Match a template at each point, growing it through `sizes_px` until its peak is clear to `goal_px`.

    Points are in pixels from the corner of the first patch. A template's weights fall off as a raised
    cosine, and its size is their width at half height.
    """
    rows, columns, side, _ = scores.surface.shape
    surfaces = scores.surface.reshape(rows, columns, side * side)
    variance = np.einsum("ijk,ijk->ij", surfaces, surfaces) / side**2
    patches = _Patches(surfaces, scores.baseline, scores.fill, variance, side, patch_px)
    found = _match(patches, points / patch_px, np.asarray(sizes_px, float) / patch_px, goal_px)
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
def _match(patches: _Patches, points: Points, sizes: Array, goal_px: float) -> Array:
    """Return a result for each point: that of the last size that was kept, or else of the last one tried."""
    found, trial = np.full((len(points), 7), np.nan), np.empty(7)
    surface = np.empty(patches.side**2, np.float32)
    for index in range(len(points)):
        best = found[index]
        best[_STATUS] = Status.NO_DATA.value
        for size in sizes:
            template = _template(points[index, 0], points[index, 1], size, patches.fill)
            fill, baseline, variance = 0.0, 0.0, 1e-12
            surface[:] = 0
            for k in range(len(template.weights)):
                row, column, weight = template.rows[k], template.columns[k], np.float32(template.weights[k])
                fill += weight * patches.fill[row, column]
                baseline += weight * patches.baseline[row, column]
                variance += weight**2 * patches.variance[row, column]
                patch = patches.surfaces[row, column]
                for at in range(len(surface)):
                    surface[at] += weight * patch[at]
            if fill < _LEAST_FILL * sizes[0] ** 2:
                continue
            peak = int(np.argmax(surface))
            trial[_SIZE], trial[_SCORE] = size, (baseline + surface[peak]) / fill
            trial[_STATUS] = _assess_peak(patches, template, surface, peak, math.sqrt(variance), trial).value
            if trial[_STATUS] == Status.KEPT.value or best[_STATUS] != Status.KEPT.value:
                best[:] = trial
            large_enough = best[_SIGMA] <= goal_px or size >= _PRECISE_GROWTH * sizes[0]
            if best[_STATUS] == Status.KEPT.value and large_enough:
                break
    return found


@kernel
def _template(x: float, y: float, size: float, fill: Array) -> _Template:
    top, bottom = max(math.ceil(y - size - 0.5), 0), min(math.ceil(y + size - 0.5), fill.shape[0])
    left, right = max(math.ceil(x - size - 0.5), 0), min(math.ceil(x + size - 0.5), fill.shape[1])
    most = max(bottom - top, 0) * max(right - left, 0)
    places, weights, count = np.empty((2, most), np.int64), np.empty(most), 0
    across = np.cos(np.pi / 2 * (np.arange(left, right) + 0.5 - x) / size) ** 2
    for row in range(top, bottom):
        down = math.cos(math.pi / 2 * (row + 0.5 - y) / size) ** 2
        for column in range(left, right):
            if fill[row, column] > 0:
                places[0, count], places[1, count] = row, column
                weights[count] = down * across[column - left]
                count += 1
    return _Template(x, y, size, places[0, :count], places[1, :count], weights[:count])


@kernel
def _assess_peak(
    patches: _Patches, template: _Template, surface: Array, peak: int, noise: float, result: Array
) -> Status:
    """Write the peak's offset, confidence and sigma into `result`, and return the first test that it fails."""
    side = patches.side
    row, column = divmod(peak, side)
    result[_DX], result[_DY] = column - side // 2, row - side // 2
    result[_CONFIDENCE], result[_SIGMA] = surface[peak] / noise, np.nan
    # The surface is smooth over about 2 px, so it holds about (side / 2)² independent draws.
    if result[_CONFIDENCE] < math.sqrt(2 * math.log(side**2 / 4)) + _ABOVE_CHANCE:
        return Status.WEAK_PEAK
    if not (0 < row < side - 1 and 0 < column < side - 1):
        return Status.PEAK_AT_SEARCH_LIMIT
    dx, dy = _subpixel_offset(surface, side, peak)
    result[_DX] += dx
    result[_DY] += dy
    result[_SIGMA] = _standard_error(patches, template, surface, peak, dx, dy)
    stands_out = surface[peak] - _second_peak(surface, side, peak) >= _ABOVE_RIVAL * noise
    if not (stands_out and result[_SIGMA] <= _WORST_SIGMA_PX):
        return Status.AMBIGUOUS_PEAK
    if _off_centre(patches, template, peak):
        return Status.WEAK_PEAK
    return Status.KEPT if _matches_back(patches, template, surface, peak) else Status.BACKWARD_MISMATCH


@kernel
def _derivatives(values: Array, side: int, at: int) -> tuple[float, float, float, float, float]:
    """Return d/dx, d/dy, d²/dx², d²/dxdy and d²/dy² by central differences."""
    left, right, above, below = values[at - 1], values[at + 1], values[at - side], values[at + side]
    xx, yy = left + right - 2 * values[at], above + below - 2 * values[at]
    mixed = values[at + side + 1] + values[at - side - 1] - values[at + side - 1] - values[at - side + 1]
    return (right - left) / 2, (below - above) / 2, xx, mixed / 4, yy


@kernel
def _subpixel_offset(surface: Array, side: int, peak: int) -> tuple[float, float]:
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
    patches: _Patches, template: _Template, surface: Array, peak: int, dx: float, dy: float
) -> float:
    """The sandwich estimate: how much the patches' slopes at the peak disagree, over the peak's curvature."""
    _, _, xx, xy, yy = _derivatives(surface, patches.side, peak)
    determinant = xx * yy - xy * xy
    if determinant <= 0:
        return np.inf
    uu = uv = vv = 0.0
    for k in range(len(template.weights)):
        patch, weight = patches.surfaces[template.rows[k], template.columns[k]], template.weights[k]
        gx, gy, pxx, pxy, pyy = _derivatives(patch, patches.side, peak)
        gx, gy = gx + pxx * dx + pxy * dy, gy + pxy * dx + pyy * dy
        u, v = weight * (yy * gx - xy * gy) / determinant, weight * (xx * gy - xy * gx) / determinant
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
    return math.sqrt((uu + vv + math.hypot(uu - vv, 2 * uv)) / 2)


@kernel
def _second_peak(surface: Array, side: int, peak: int) -> float:
    """Return the height of the next highest local maximum; 0, the surface's mean, if none is above that."""
    grid, rival = surface.reshape(side, side), 0.0
    for at in range(len(surface)):
        if at != peak and surface[at] > rival:
            row, column = divmod(at, side)
            if surface[at] >= grid[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].max():
                rival = surface[at]
    return rival


@kernel
def _off_centre(patches: _Patches, template: _Template, peak: int) -> bool:
    """Whether the peak comes from the template's rim, as it does for a point in cloud beside clear ground."""
    total = across = down = 0.0
    for k in range(len(template.weights)):
        row, column = template.rows[k], template.columns[k]
        share = template.weights[k] * patches.surfaces[row, column, peak]
        total += share
        across += share * (column + 0.5 - template.x)
        down += share * (row + 0.5 - template.y)
    return math.hypot(across, down) > _FARTHEST_CENTROID * template.size * total


@kernel
def _matches_back(patches: _Patches, template: _Template, surface: Array, peak: int) -> bool:
    """Hold the template still in the moving image, search the reference, and see if that returns to (x, y).

    At offset d that pairs the same blocks as a forward template centred at (x, y) + peak − d.
    Only offsets that scored at least half as well as the peak can win.
    """
    side, best, best_value = patches.side, peak, -np.inf
    for at in range(len(surface)):
        if surface[at] >= 0.5 * surface[peak]:
            x = template.x + (peak % side - at % side) / patches.patch_px
            y = template.y + (peak // side - at // side) / patches.patch_px
            moved, value = _template(x, y, template.size, patches.fill), 0.0
            for k in range(len(moved.weights)):
                value += moved.weights[k] * patches.surfaces[moved.rows[k], moved.columns[k], at]
            if value > best_value:
                best, best_value = at, value
    return abs(best % side - peak % side) <= 1 and abs(best // side - peak // side) <= 1
