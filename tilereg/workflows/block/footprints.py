"""Where scenes lie on the reference's lattice, and the grid of their mosaic."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyproj
import shapely
from affine import Affine

from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, Link, reproject
from tilereg.geometry.grid import Grid
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window
from tilereg.io.masks.polygons import Polygons, read_polygons
from tilereg.io.raster.scene import Scene
from tilereg.io.stac.entries import Box
from tilereg.limits import MOST_PIXELS, MOST_SIDE_PX
from tilereg.models.mapping import Mapping, image_px_per_grid_px
from tilereg.workflows.block.settings import MosaicSettings

DEGREES = Grid(1, 1, Affine.identity(), pyproj.CRS(WGS84).to_wkt())
"""Stands in for a lattice where no raster has given one."""

_POINTS_A_SIDE = 32
_POINTS_A_SIDE_OVER_TERRAIN = 256
_WIDEST_LOCAL_M = 2e6  # The centre of a wider reference says nothing of its pixels where the scenes are.


def nominal_mapping(lattice: Grid, scene: Scene) -> Mapping:
    image = scene.geometry
    flat = image.level() if isinstance(image, RawGeometry) else image
    corners = Link(flat, lattice)(image.extent.outline(4))
    if np.isfinite(corners).all() and not Window.around(corners).empty:
        mapping = Mapping.nominal(lattice, image, Window.around(corners))
        if not mapping.frame.is_degenerate:
            return mapping
    raise InputError(f"{scene.name} lies where the reference's CRS does not reach")


def footprint(mapping: Mapping) -> shapely.Polygon:
    """The convex outline of the image on the mapping's grid, whether or not the grid reaches so far."""
    edge = mapping.image.extent.outline(_POINTS_A_SIDE_OVER_TERRAIN if mapping.raw else _POINTS_A_SIDE)
    points = mapping.to_grid(edge)
    lost = ~np.isfinite(points).all(axis=1)
    if mapping.raw and lost.any():
        # Where the terrain is not known, the edge lies somewhere between the lowest and the highest ground.
        for height_m in mapping.raw.height_range_m:
            points = np.r_[points, replace(mapping, image=mapping.raw.level(height_m)).to_grid(edge[lost])]
    return shapely.MultiPoint(points[np.isfinite(points).all(axis=1)]).convex_hull


def image_pixel_px(mapping: Mapping) -> float:
    """The size of the image's pixels, in the grid's."""
    return 1 / math.sqrt(math.prod(image_px_per_grid_px(mapping)))


def window_of(outline: shapely.Geometry) -> Window:
    return Window.around(shapely.get_coordinates(outline))


def on_grid(outline: shapely.Polygon, lattice: Grid, grid: Grid) -> shapely.Polygon:
    """The outline is empty where the grid's CRS does not reach."""
    points = shapely.get_coordinates(outline.segmentize(outline.length / (4 * _POINTS_A_SIDE)))
    converted = Link(lattice, grid)(points)
    return shapely.MultiPoint(converted).convex_hull if np.isfinite(converted).all() else shapely.Polygon()


def area_of_interest(lattice: Grid, settings: MosaicSettings) -> shapely.Geometry | None:
    if settings.aoi:
        layers = read_polygons(settings.aoi)
    elif settings.aoi_bounds:
        layers = [Polygons(np.array([shapely.box(*settings.aoi_bounds)]), None)]
    else:
        return None
    parts = []
    for layer in layers:
        shapes = shapely.segmentize(layer.shapes, shapely.length(layer.shapes) / (4 * _POINTS_A_SIDE) + 1e-9)
        converted = lattice.to_pixel(reproject(shapely.get_coordinates(shapes), layer.crs, lattice.crs))
        if not np.isfinite(converted).all():
            raise InputError(f"the area of interest, {settings.aoi}, reaches beyond the reference's CRS")
        parts += list(shapely.make_valid(shapely.set_coordinates(shapes, converted)))
    return shapely.union_all(parts)


def search_areas(
    lattice: Grid,
    area: shapely.Geometry | None,
    references: Sequence[shapely.Polygon],
    settings: MosaicSettings,
) -> tuple[Box | None, Box | None]:
    """What to ask an API for: the area of interest or else the bounds, and the extent of the references."""

    def in_degrees(crs: str | None, bounds: tuple[float, float, float, float]) -> Box | None:
        with suppress(pyproj.exceptions.ProjError):
            to_degrees = pyproj.Transformer.from_crs(crs, WGS84, always_xy=True)
            west, south, east, north = to_degrees.transform_bounds(*bounds)
            if np.isfinite([west, south, east, north]).all() and east - west < 360:
                return (west + 180) % 360 - 180, max(south, -90), 180 - (180 - east) % 360, min(north, 90)
        return None

    def around(outline: shapely.Geometry) -> Box | None:
        ground = shapely.MultiPoint(lattice.to_ground(shapely.get_coordinates(outline)))
        return in_degrees(lattice.crs, ground.bounds)

    bounds = settings.bounds and in_degrees(settings.crs or lattice.crs, settings.bounds)
    return around(area) if area else bounds, around(
        shapely.GeometryCollection(list(references))
    ) if references else None


def own_search_area(settings: MosaicSettings) -> Box | None:
    """What to ask an API for where no reference gives a CRS: the polygons of `aoi`, or the bounds in `crs`."""
    known = settings.model_copy(update={"aoi_bounds": None, "bounds": settings.crs and settings.bounds})
    return search_areas(DEGREES, area_of_interest(DEGREES, known), [], known)[0]


def output_grid(
    lattice: Grid,
    outlines: Sequence[shapely.Polygon],
    area: shapely.Geometry | None,
    settings: MosaicSettings,
) -> Grid:
    """The bounds, or else the scenes' extent within the area of interest, widened to whole pixels."""
    base = _output_lattice(local_lattice(lattice, outlines), settings)
    if settings.bounds:
        west, south, east, north = settings.bounds
        base = _with_origin_near(base, (west + east) / 2)
        corners = np.array([(x, y) for x in (west, east) for y in (south, north)])
        window = Window.around(base.to_pixel(corners))
    else:
        parts = [part for one in outlines if area and (part := one & area).area] or outlines
        window = window_of(shapely.GeometryCollection([on_grid(one, lattice, base) for one in parts]))
    if window.empty:
        raise InputError(
            f"setting crs: {settings.crs} does not reach the scenes, or the bounds hold no pixel"
        )
    if window.width * window.height > MOST_PIXELS or max(window.shape) > MOST_SIDE_PX:
        raise InputError(
            f"the {settings.product} would have {window.width:,} × {window.height:,} pixels, and the limit is "
            f"{MOST_PIXELS:,}, or {MOST_SIDE_PX:,} a side; check the settings crs, resolution and bounds"
        )
    return base.part(window)


def local_lattice(lattice: Grid, outlines: Sequence[shapely.Polygon]) -> Grid:
    """The reference's grid or, where that spans a continent or the world, its part under the outlines."""
    if not outlines or not max(lattice.extent.shape) * pixel_size_m(lattice) > _WIDEST_LOCAL_M:
        return lattice
    return lattice.part(window_of(shapely.GeometryCollection(list(outlines))))


def _output_lattice(lattice: Grid, settings: MosaicSettings) -> Grid:
    if settings.crs is None or pyproj.CRS(settings.crs).equals(lattice.crs, ignore_axis_order=True):
        if settings.resolution is None:
            return lattice
        a, b, _, d, e, _ = lattice.transform[:6]
        scale = Affine.scale(settings.resolution / math.hypot(a, d), settings.resolution / math.hypot(b, e))
        return Grid(1, 1, lattice.transform * scale, lattice.crs)
    crs, centre = pyproj.CRS(settings.crs).to_wkt(), (lattice.width / 2, lattice.height / 2)
    pixel_corners = lattice.to_ground(np.add(centre, [(0, 0), (1, 0), (0, 1)]))
    origin, across, down = reproject(pixel_corners, lattice.crs, crs)
    pixel_area = abs(np.linalg.det([across - origin, down - origin]))
    size = settings.resolution or float(f"{math.sqrt(pixel_area):.2g}")
    if not (size > 0 and np.isfinite(origin).all()):
        raise InputError(f"setting crs: {settings.crs} does not reach the reference")
    return _with_origin_near(Grid(1, 1, Affine.scale(size, -size), crs), origin[0])


def _with_origin_near(grid: Grid, x: float) -> Grid:
    """The same lattice with its origin near `x`, since a grid in degrees names longitudes by its own."""
    transform = grid.transform
    columns = round((x - transform.c) / transform.a) if transform.is_rectilinear and transform.a else 0
    return grid.part(Window(columns, 0, columns + 1, 1))
