"""Warps another raster of the moving image's product with a stored model."""

import logging
import math
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilereg.errors import InputError
from tilereg.geometry.base import Link
from tilereg.geometry.grid import Grid, link_by_size, share_ground
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.window import Window, overlap
from tilereg.io.raster.scene import Scene
from tilereg.io.results.folder import atomic_output
from tilereg.limits import MOST_PIXELS
from tilereg.models.mapping import Mapping, Model, TransferredMapping
from tilereg.settings import Format, Resampling
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.execution.workers import check_workers, check_zarr_output
from tilereg.tiling.output.terrain_layers import LAYER_FILES, TerrainLayers
from tilereg.tiling.output.warp import Warp
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.survey import survey

log = logging.getLogger(__name__)

_SURVEY_MARGIN_PX = 64


def apply_model(
    model: Model,
    scene: Scene,
    path: str | os.PathLike[str],
    runner: Runner,
    *,
    resampling: Resampling | None,
    resolution: float | None,
    overwrite: bool,
    format: Format | None = None,
    terrain_layers: bool = False,
) -> None:
    """Write `scene` on the grid of `registered.tif`, or over the same area at another `resolution`.

    The `terrain_layers` go beside it, with its name before theirs.
    """
    if scene.is_file(path):
        raise InputError(f"the result would replace its own input, {scene.name}")
    for note in scene.with_class_note().notes:
        log.info("%s", note)
    resampling = "nearest" if scene.content.only_classes else resampling or "cubic"
    mapping = TransferredMapping.through(model.mapping, _link(model.mapping, scene), model.footprint)
    needed = overlap(scene.geometry.extent, model.footprint, mapping.to_grid, mapping.to_image)
    if needed.empty:
        raise InputError(f"{scene.name} does not overlap the scene that the model was made for")
    grid_resolution = math.sqrt(abs(model.mapping.grid.transform.determinant))
    pixel_size = resolution / grid_resolution if resolution else 1
    window = Window.around(model.footprint.lattice(2) / pixel_size)
    if window.width * window.height > MOST_PIXELS:
        raise InputError(
            f"setting resolution: {resolution} would make {window.width:,} × {window.height:,} pixels"
        )

    check_workers([scene])
    zarr = format == "zarr" if format else Path(path).suffix.lower() == ".zarr"
    with ExitStack() as outputs:
        draft = outputs.enter_context(atomic_output(path, overwrite, zarr))
        if zarr:
            check_zarr_output(draft.parent)
        if terrain_layers:
            beside = [Path(path).with_name(f"{Path(path).stem}_{name}") for name in LAYER_FILES]
            drafts = [outputs.enter_context(atomic_output(one, overwrite)) for one in beside]
            with runner.stage("Writing"):
                TerrainLayers(mapping, window, pixel_size).write(drafts, runner)
        zero_border = None
        # In a class map or a mask, zero is a value like any other.
        if resampling != "nearest" and scene.content.nodata is None and not scene.content.masked:
            with runner.stage("Reading"):
                surveyed = needed.padded(_SURVEY_MARGIN_PX) & scene.geometry.extent
                measured = tuple(band.index for band in scene.content.measured)
                zero_border = survey(scene, measured, surveyed, runner, "Reading").reader.zero_border
        warp = Warp(
            scene, Sampler(PlaneReader.of(scene, zero_border), mapping, pixel_size, resampling), window
        )
        with runner.stage("Writing"):
            write = warp.write_zarr if zarr else warp.write_cog
            write(draft, runner, "Writing")


def _link(mapping: Mapping, scene: Scene) -> Link:
    """From the moving image's pixels to the raster's: by georeferencing, or else by the ratio of their sizes."""
    moving = mapping.image
    if isinstance(moving, RawGeometry) and scene.sensor_geometry:
        # Both look from one place, so any one height links them.
        flat = moving.level()
        link, pixels = (
            Link(flat, replace(scene.sensor_geometry, terrain=flat.terrain)),
            moving.extent.lattice(5),
        )
        linked = link(pixels)
        already_refined = np.nansum((linked - mapping.adjusted(pixels)) ** 2) < np.nansum(
            (linked - pixels) ** 2
        )
        # With refined_RPC.TXT beside it, the image itself would be corrected twice.
        return Link(flat, flat) if scene.sensor_geometry.extent == moving.extent and already_refined else link
    if isinstance(moving, RawGeometry) and isinstance(scene.geometry, Grid) and scene.geometry.crs:
        raise InputError(
            f"{scene.name} is map-projected, but the model is for a raw scene, and takes its raw layers"
        )
    if share_ground(moving, scene.geometry) and not isinstance(moving, RawGeometry):
        return Link(moving, scene.geometry)
    if scaled := link_by_size(moving, scene.geometry):
        return scaled
    ours, theirs = moving.extent, scene.geometry.extent
    raise InputError(
        f"{scene.name} cannot be placed: it shares no georeferencing with the moving image, and its "
        f"{theirs.width} × {theirs.height} pixels are not in the proportion of {ours.width} × {ours.height}"
    )
