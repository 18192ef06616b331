"""A scene's bands as tilereg reads and writes them, with no matching."""

from dataclasses import replace

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from rasterio.dtypes import dtype_rev, typename_fwd

from tests.support.scenes import CRS, TRANSFORM, write
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner, task
from tilereg.tiling.output.warp import Warp
from tilereg.tiling.sampling.planes import PlaneReader
from tilereg.tiling.sampling.sampler import Sampler
from tilereg.tiling.sampling.sources import Source, SourceTile


def planes_of(scene, zero_border=None):
    """(bands, rows, columns), NaN where there is no data."""
    extent = scene.geometry.extent
    tile = Source(scene, Sampler.unmoved(PlaneReader.of(scene, zero_border), extent)).tile(extent)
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


def as_array(pixels, **attrs):
    """On the test scenes' grid, with its CRS and no stored transform."""
    rows, columns = pixels.shape
    coords = {"y": 5e6 - 5 - 10 * np.arange(rows), "x": 5e5 + 5 + 10 * np.arange(columns)}
    return xr.DataArray(pixels, coords, attrs=attrs).rio.write_crs(CRS)


def vrt_of(folder, layers, details):
    """A VRT of one file a band. `details` is more XML for each."""
    xml = f"<SRS>{CRS}</SRS><GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
    for number, (layer, detail) in enumerate(zip(layers, details, strict=True), 1):
        xml += (
            f'<VRTRasterBand dataType="{typename_fwd[dtype_rev[layer.dtype.name]]}" band="{number}">{detail}'
            f"<SimpleSource><SourceFilename>{write(folder / f'{number}.tif', layer)}</SourceFilename>"
            "</SimpleSource></VRTRasterBand>"
        )
    rows, columns = layers[0].shape
    (folder / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="{columns}" rasterYSize="{rows}">{xml}</VRTDataset>'
    )
    return folder / "a.vrt"
