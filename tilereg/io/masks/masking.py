"""Lays masks and an area of interest over a scene."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from affine import Affine

from tilereg.arrays import Array
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.geometry.base import Geometry, Link, in_degrees, near_longitude, reproject
from tilereg.geometry.grid import Grid, apply_affine, is_plain_picture, link_by_size, share_ground
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import overlap
from tilereg.io.masks.mask import Mask, RasterLayer, VectorLayer
from tilereg.io.masks.polygons import VECTOR_SUFFIXES, Polygons, read_polygons
from tilereg.io.raster.opening import open_scene
from tilereg.io.raster.scene import Scene

log = logging.getLogger(__name__)

_SIMPLIFY_TOLERANCE_PX = 0.25
_SEGMENTS_A_SIDE = 64


def with_masks(
    scene: Scene,
    names: Sequence[str],
    *,
    one_of_many: bool = False,
    classes: tuple[int, ...] = (),
    bits: int = 0,
) -> Scene:
    """Add the masks in these files. One that misses the scene gets a warning, unless it is meant for many.

    With `classes`, a raster hides only the pixels that have one of those values; with `bits`, any of those.
    """
    for name in names:
        if is_vector(name):
            layers = read_polygons(name)
            clipped = [_clip_to_scene(scene, layer) for layer in layers]
            found = [_vector_mask(scene, shapes, grid) for shapes, grid in clipped if len(shapes)]
            missed = bool(layers) and not found
        else:
            found = _raster_mask(scene, name, classes, bits)
            missed = not found
        if missed and not one_of_many:
            log.warning("the mask %s lies beside %s, and hides nothing", name, scene.name)
        for mask, stamp in found:
            scene = replace(scene, masks=(*scene.masks, mask), fingerprint=digest(scene.fingerprint, stamp))
    return scene


def is_vector(name: str) -> bool:
    return Path(name).suffix.lower() in VECTOR_SUFFIXES


def within_area(scene: Scene, name: str | None, bounds: Sequence[float] | None) -> Scene:
    """Confine a scene to the polygons in a file, or to (left, bottom, right, top) in its own CRS."""
    if name:
        layers = read_polygons(name)
    elif bounds:
        left, bottom, right, top = bounds
        right += 360 * (right < left and in_degrees(scene.geometry.crs))
        layers, name = [Polygons(np.array([shapely.box(left, bottom, right, top)]), None)], "aoi_bounds"
    else:
        return scene
    if not layers:
        raise InputError(f"the area of interest, {name}, holds no polygon")
    shapes, grid = _clip_to_scene(scene, _in_one_crs(scene, layers))
    if not len(shapes):
        raise InputError(f"the area of interest, {name}, lies outside {scene.name}")
    mask, stamp = _vector_mask(scene, shapes, grid)
    outline_px = shapely.get_coordinates(
        shapely.segmentize(shapes, max(grid.extent.shape) / _SEGMENTS_A_SIDE)
    )
    area = reproject(grid.to_ground(outline_px), grid.crs, scene.geometry.crs)
    masks = (*scene.masks, replace(mask, inverted=True))
    return replace(scene, masks=masks, area=area, fingerprint=digest(scene.fingerprint, "area", stamp))


def _raster_mask(scene: Scene, name: str, classes: tuple[int, ...], bits: int) -> list[tuple[Mask, object]]:
    """The mask and its stamp for the fingerprint, or nothing if it misses the scene."""
    layer = open_scene(name, "mask")
    if layer.file is None:
        raise InputError(f"the mask {name} must be a raster that GDAL reads")
    mapped = share_ground(scene.geometry, layer.geometry)
    link = Link(scene.geometry, layer.geometry) if mapped else link_by_size(scene.geometry, layer.geometry)
    if link is None:
        raise InputError(
            f"the mask {name} cannot be laid over {scene.name}: they share no georeferencing, and their sizes "
            "are not in proportion"
        )
    if overlap(scene.geometry.extent, layer.geometry.extent, link, link.inverse).empty:
        return []
    return [(Mask(RasterLayer(layer.file, classes, bits), link), (layer.fingerprint, classes, bits))]


def _vector_mask(scene: Scene, shapes: Array, grid: Grid) -> tuple[Mask, object]:
    stamp = shapely.to_wkb(shapes).tolist(), grid.to_dict()
    return Mask(VectorLayer(shapes), Link(scene.geometry, grid)), stamp


def _in_one_crs(scene: Scene, layers: list[Polygons]) -> Polygons:
    """Layers in different CRSs are each cut to the scene, and then brought into the scene's CRS."""
    if len({layer.crs for layer in layers}) == 1:
        return Polygons(np.concatenate([layer.shapes for layer in layers]), layers[0].crs)
    common, parts = _covering_grid(scene.geometry, scene.geometry.crs), []
    for layer in layers:
        shapes, grid = _clip_to_scene(scene, layer)
        # A straight edge in one CRS is a curve in another.
        dense = shapely.segmentize(shapes, max(grid.extent.shape) / _SEGMENTS_A_SIDE)
        parts.append(shapely.transform(shapely.transform(dense, Link(grid, common)), common.to_ground))
    return Polygons(np.concatenate(parts), common.crs)


def _clip_to_scene(scene: Scene, layer: Polygons) -> tuple[Array, Grid]:
    """Return the polygons in pixels of a grid in their own CRS, which covers the scene at about its resolution."""
    shapes, crs = layer.shapes, layer.crs
    grid = _covering_grid(scene.geometry, (crs or scene.geometry.crs) if scene.geometry.crs else None)
    if is_plain_picture(scene.geometry):
        # A GIS shows a plain picture at negative rows.
        shapes = shapely.transform(shapes, lambda xy: xy * (1, -1 if xy[:, 1].mean() < 0 else 1))
    to_pixel = partial(apply_affine, ~grid.transform)
    bounds, near = (0, 0, grid.width, grid.height), []
    for turn in (0, -360, 360) if in_degrees(grid.crs) else (0,):
        moved = shapely.transform(shapes, lambda xy, turn=turn: to_pixel(xy + np.array([turn, 0])))
        near.append(moved[shapely.intersects(shapely.envelope(moved), shapely.box(*bounds))])
    inside = shapely.clip_by_rect(shapely.make_valid(np.concatenate(near)), *bounds)
    return shapely.simplify(inside[shapely.area(inside) > 0], _SIMPLIFY_TOLERANCE_PX), grid


def _covering_grid(geometry: Geometry, crs: str | None) -> Grid:
    extent = geometry.extent
    edge = geometry.outline() if isinstance(geometry, RawGeometry) else geometry.to_ground(extent.lattice(33))
    edge = reproject(edge, geometry.crs, crs)
    edge = edge[np.isfinite(edge).all(axis=1)]
    if not len(edge):
        return Grid(1, 1, Affine.identity(), crs)
    edge = near_longitude(edge, edge[0, 0]) if in_degrees(crs) else edge
    (left, top), (across, down) = edge.min(axis=0), np.ptp(edge, axis=0)
    size = math.sqrt(across * down / (extent.width * extent.height))
    return Grid(math.ceil(across / size), math.ceil(down / size), Affine(size, 0, left, 0, size, top), crs)
