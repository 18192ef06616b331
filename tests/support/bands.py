"""A scene's bands as tilereg reads and writes them, with no matching."""

from dataclasses import replace

from affine import Affine

from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.warp import Warp
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile


def planes_of(scene):
    """(bands, rows, columns), NaN where there is no data."""
    extent = scene.geometry.extent
    tile = Source(scene, Sampler.unmoved(PlaneReader.of(scene), extent)).tile(extent)
    return Runner().gather("", [task(SourceTile.sample, tile)])[0]


def warp_of(scene, change=None):
    """Onto the scene's own grid, changed by an affine transform of pixels."""
    grid = replace(scene.geometry, transform=scene.geometry.transform * (change or Affine.identity()))
    return Warp(
        scene, Sampler(PlaneReader.of(scene), Mapping.nominal(grid, scene.geometry, grid.extent)), grid.extent
    )


def written(scene, folder, change=None):
    warp, path = warp_of(scene, change), folder / "written.tif"
    warp.write_cog(path, Runner(), "")
    return path
