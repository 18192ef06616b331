"""What the reader of an optical product returns."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import shapely

from tilereg.arrays import Array
from tilereg.geometry.base import Geometry, Link
from tilereg.io.masks.mask import Mask, RasterLayer, VectorLayer
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.georeferencing import read_geometry


@dataclass(frozen=True, eq=False)
class Clouds:
    """A product's own map of its clouds."""

    name: str
    source: RasterLayer | Array
    """A raster, or polygons in the product's CRS."""

    def over(self, geometry: Geometry) -> Mask:
        if isinstance(self.source, RasterLayer):
            file = self.source.file
            return Mask(self.source, Link(geometry, file.read(partial(read_geometry, name=file.name))))
        return Mask(VectorLayer(shapely.transform(self.source, geometry.to_pixel)), Link(geometry, geometry))


@dataclass(frozen=True)
class OpticalProduct:
    description: str
    files: list[BandFile]
    tags: dict[str, str]
    clouds: Clouds | None
    absent: Collection[str] = ()
    """The bands that the metadata lists, and that have no file."""
    assumed: str | None = None

    def notes(self, name: str) -> tuple[str, ...]:
        clouds = (
            f"the clouds in its {self.clouds.name} are not matched"
            if self.clouds
            else "it has no cloud layer"
        )
        notes = [f"{name} is a {self.description} product, and {clouds}."]
        if self.absent:
            notes.append(
                f"{name} lacks the files of {', '.join(sorted(self.absent))}, which its metadata lists."
            )
        if self.assumed:
            notes.append(f"{name} {self.assumed}.")
        return tuple(notes)
