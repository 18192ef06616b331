"""Sets up the sampling of a placed scene on the output's grid."""

from dataclasses import replace

import shapely

from tilereg.geometry.grid import Grid
from tilereg.io.raster.bands import RasterContent
from tilereg.io.results.store import Store
from tilereg.models.mapping import TransferredMapping
from tilereg.settings import Resampling
from tilereg.tiling.output.composition import Layer
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source
from tilereg.workflows.block import inspection
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import MosaicBands
from tilereg.workflows.block.footprints import on_grid, window_of
from tilereg.workflows.block.inputs import BlockInputs

# An outline is straight between its points, and a scene's edge need not be.
_MARGIN_PX, _MARGIN_OF_OUTLINE = 4, 0.001


def with_margin(outline: shapely.Polygon) -> shapely.Polygon:
    """All of the output that a scene with this outline can reach."""
    return outline.buffer(_MARGIN_PX + _MARGIN_OF_OUTLINE * outline.length, 1)


def resampling_of(content: RasterContent, inputs: BlockInputs) -> Resampling:
    return "nearest" if content.only_classes else inputs.settings.resampling


def scene_layer(
    placed: PlacedScene,
    inputs: BlockInputs,
    grid: Grid,
    bands: MosaicBands,
    content: RasterContent,
    store: Store,
) -> Layer:
    """The scene as the output's `bands`, whose `content` that is, without its clouds. Its number is 1."""
    opened, own = placed.opened, bands.of_scene[placed.opened.name]
    window = window_of(with_margin(on_grid(placed.outline, inputs.lattice, grid)))
    reader = PlaneReader.of(opened.scene, inspection.zero_border(opened, store))
    reader = replace(reader, bands=tuple(band.index for band in own.bands), masks=opened.clouds)
    mapping = TransferredMapping.onto(grid, placed.mapping, window)
    sampler = Sampler(reader, mapping, resampling=resampling_of(content, inputs))
    return Layer(
        Source(opened.scene, sampler), 1, window, conversions=own.conversions if own.is_converted else ()
    )
