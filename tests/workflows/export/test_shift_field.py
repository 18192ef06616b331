from dataclasses import dataclass

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

from tests.support import scenes
from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.models.mapping import Mapping, Model
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.export.shift_field import ShiftField


@dataclass(frozen=True)
class Waves:
    """A correction of 1 px, with a closed form."""

    length_px: float

    def shift_at(self, points):
        return np.sin(2 * np.pi * points[:, ::-1] / self.length_px)


def model(correction, footprint):
    grid = Grid(footprint.right + 9, footprint.bottom + 9, scenes.TRANSFORM, scenes.CRS)
    return Model(grid, Mapping(grid, grid, Affine.identity(), correction), footprint)


@pytest.mark.parametrize(("length_px", "cell_px"), [(400, 8), (100, 4), (50, 2), (25, 1)])
def test_the_cells_are_the_largest_that_bilinear_reading_allows(tmp_path, length_px, cell_px):
    waves, footprint = Waves(length_px), Window(37, 21, 650, 560)
    ShiftField.of(model(waves, footprint)).write_cog(tmp_path / "a.tif", Runner(), "")
    at = np.random.default_rng(0).uniform((45, 29), (642, 552), (5000, 2))
    with rasterio.open(tmp_path / "a.tif") as field:
        assert field.res == (10 * cell_px, 10 * cell_px)
        cells = np.array(~field.transform * (scenes.TRANSFORM * at.T))[::-1] - 0.5
        found = np.transpose([ndimage.map_coordinates(band, cells, order=1) for band in field.read()])
    assert np.hypot(*(found - waves.shift_at(at)).T).max() < 0.02


def test_a_huge_scene_has_a_bounded_field_that_knows_its_loss():
    field = ShiftField.of(model(Waves(200), Window(99, 0, 10**5, 10**5)))
    assert max(field.cells.shape) <= 4096
    assert field.loss_px == pytest.approx(np.sqrt(2) * (1 - np.cos(np.pi * field.cell_px / 200)), rel=0.05)


def test_a_picture_has_no_shift_from_an_image_with_a_world_file():
    grid, picture = Grid(99, 99, scenes.TRANSFORM, None), Grid(99, 99, Affine.identity(), None)
    with pytest.raises(InputError, match="only one of the images is georeferenced"):
        ShiftField.of(Model(grid, Mapping(grid, picture, Affine.identity(), Waves(99), True), grid.extent))
