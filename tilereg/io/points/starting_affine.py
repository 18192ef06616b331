"""Turns the user's control points into a starting geometry, or says what is wrong with them."""

import numpy as np
from affine import Affine

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, reproject
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.io.points.control_points import ControlPoints, Frame

_EDGE_TOLERANCE_PX = 1.0
# Points whose scatter across their best line is below either of these leave that direction unknown.
_MIN_WIDTH_PX = 1.0
_MIN_WIDTH_SHARE = 0.01
# Loose: matching only needs a start, and points that people picked with care can miss by over 3%.
_TOLERANCE_PX = 5.0
_TOLERANCE_SHARE = 0.05
# Slant-range pixels are up to about six times as long as they are wide.
_MAX_STRETCH = 10.0
_MAX_CANDIDATES = 8  # The largest residuals, each tried as the one outlier.
_AMBIGUITY_RATIO = 3.0  # Candidates whose removal fits within this factor of the best cannot be told apart.


def starting_affine(points: ControlPoints, reference: Geometry, moving: Geometry) -> Affine:
    """Fit the transform from a pixel of the reference to the moving image's. It may mirror, as raw SAR does.

    Points contradict each other where one misses the fit by over 5% of their span, and by over 5 px.
    """
    name, lines = points.name, points.lines
    if len(lines) < 3:
        raise InputError(f"{name}: at least 3 control points are needed, and it has {len(lines)} in use")
    source = _in_pixels(points.reference, points.reference_frame, points.crs, reference)
    target = _in_pixels(points.moving, points.moving_frame, None, moving)
    _check_on_image(points, source, points.reference_frame, reference, "reference")
    _check_on_image(points, target, points.moving_frame, moving, "moving image")
    source, target, lines = _drop_duplicates(source, target, lines, name)
    for pixels, role in ((source, "reference"), (target, "moving image")):
        if _collinear(pixels):
            raise InputError(
                f"{name}: the control points are collinear: they lie on one line in the {role}. "
                "Add a point well away from that line"
            )
    _check_agreement(source, target, lines, name)
    transform = fit_affine(source, target)
    longer, shorter = np.linalg.svd(np.reshape(transform[:6], (2, 3))[:, :2], compute_uv=False)
    if longer > _MAX_STRETCH * shorter:
        raise InputError(
            f"{name}: the control points contradict each other: they stretch the image over "
            f"{_MAX_STRETCH:.0f} times as much one way as the other. Check that each row shows one place"
        )
    return transform


def _in_pixels(positions: Points, frame: Frame, crs: str | None, image: Geometry) -> Points:
    """Convert (n, 2) positions in `frame` to the image's columns and rows."""
    if frame is Frame.PIXEL:
        return positions
    flipped = positions * (1, -1)
    if frame is Frame.QGIS and isinstance(image, Grid) and image.transform.is_identity:
        return flipped
    mapped = image.to_pixel(reproject(positions, crs, image.crs))
    # The georeferencing may be one that QGIS did not use, such as an RPC, or newer than the points.
    if frame is Frame.QGIS and crs is None and not _on_image(mapped, image).any():
        return flipped if _on_image(flipped, image).all() else mapped
    return mapped


def _on_image(pixels: Points, image: Geometry) -> Array:
    far = np.array([image.extent.width, image.extent.height])
    return ((pixels >= -_EDGE_TOLERANCE_PX) & (pixels <= far + _EDGE_TOLERANCE_PX)).all(axis=1)


def _check_on_image(points: ControlPoints, pixels: Points, frame: Frame, image: Geometry, role: str) -> None:
    outside = np.flatnonzero(~_on_image(pixels, image))
    if not len(outside):
        return
    column, row = pixels[outside[0]]
    hints = {
        Frame.PIXEL: "Check the order of the columns and of the two images",
        Frame.MAP: "Map coordinates must be in the reference's CRS, or in that of a first line '#CRS: …'",
        Frame.QGIS: "Check the '#CRS:' line. In a plain picture, QGIS writes rows as negative numbers",
    }
    raise InputError(
        f"{points.name}, line {points.lines[outside[0]]}: it is at column {column:.1f}, row {row:.1f}, "
        f"outside the {role} of {image.extent.width} × {image.extent.height} px"
        + (f". {hints[frame]}" if len(outside) > 1 else "")
    )


def _drop_duplicates(source: Points, target: Points, lines: Array, name: str) -> tuple[Points, Points, Array]:
    """Drop rows that only repeat another, and refuse one position that is paired with two different ones."""
    distinct = np.ones(len(lines), bool)
    for here, there, role in (source, target, "reference"), (target, source, "moving image"):
        _, firsts, groups = np.unique(here.round(2), axis=0, return_index=True, return_inverse=True)
        first = firsts[groups.ravel()]
        for index in np.flatnonzero(np.hypot(*(there - there[first]).T) > _tolerance_px(here, there)):
            raise InputError(
                f"{name}, lines {lines[first[index]]} and {lines[index]} contradict each other: "
                f"they duplicate a position in the {role}, and pair it with different places"
            )
        distinct &= first == np.arange(len(lines))
    if distinct.sum() < 3:
        raise InputError(
            f"{name}, line {lines[~distinct][0]} duplicates an earlier point, which leaves fewer than 3"
        )
    return source[distinct], target[distinct], lines[distinct]


def _collinear(pixels: Points) -> bool:
    along, across = np.linalg.svd(pixels - pixels.mean(axis=0), compute_uv=False) / np.sqrt(len(pixels))
    return bool(across < max(_MIN_WIDTH_PX, _MIN_WIDTH_SHARE * along))


def _tolerance_px(source: Points, target: Points) -> float:
    """The largest residual allowed, in the target's pixels. A point is no more exact than the coarser image."""
    source_span, target_span = (float(np.hypot(*np.ptp(pixels, axis=0))) for pixels in (source, target))
    return max(_TOLERANCE_PX * max(target_span / max(source_span, 1), 1), _TOLERANCE_SHARE * target_span)


def _residuals_px(source: Points, target: Points) -> Array:
    """Return (n,) residuals of the affine fit, each divided by √(1 − leverage)."""
    basis = np.linalg.qr(np.c_[source - source.mean(axis=0), np.ones(len(source))])[0]
    freedom = np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
    return np.hypot(*(apply_affine(fit_affine(source, target), source) - target).T) / np.sqrt(freedom)


def _agree(source: Points, target: Points) -> bool:
    return bool(_residuals_px(source, target).max() <= _tolerance_px(source, target))


def _check_agreement(source: Points, target: Points, lines: Array, name: str) -> None:
    if _agree(source, target):
        return
    residuals_px = _residuals_px(source, target)
    # For each point without which the others agree: their largest residual.
    remaining_px = {}
    for index in np.argsort(-residuals_px)[:_MAX_CANDIDATES]:
        others = np.delete(source, index, axis=0), np.delete(target, index, axis=0)
        if not _collinear(others[0]) and _agree(*others):
            remaining_px[index] = max(_residuals_px(*others).max(), 1)
    limit_px = _AMBIGUITY_RATIO * min(remaining_px.values(), default=0)
    outliers = [index for index, residual_px in remaining_px.items() if residual_px <= limit_px]
    if len(outliers) == 1:
        (index,) = outliers
        without = fit_affine(np.delete(source, index, axis=0), np.delete(target, index, axis=0))
        expected = apply_affine(without, source[index])
        raise InputError(
            f"{name}, line {lines[index]}: the point contradicts the others, which put it "
            f"{np.hypot(*(expected - target[index])):.0f} px away in the moving image, "
            f"at column {expected[0]:.0f}, row {expected[1]:.0f}"
        )
    if outliers:
        listed = ", ".join(map(str, sorted(lines[outliers])))
        advice = f"One of lines {listed} is wrong; a further point would tell which"
    else:
        advice = f"Several are wrong; line {lines[residuals_px.argmax()]} fits worst"
    raise InputError(f"{name}: the control points contradict each other. {advice}")
