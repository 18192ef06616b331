import numpy as np
import pytest
import rasterio
from affine import Affine

from tests.support.bands import planes_of, written
from tests.support.scenes import TRANSFORM, write
from tilereg import InputError
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.opening import open_bands

RAMP = np.arange(48 * 60, dtype="uint16").reshape(48, 60)


def test_files_of_other_resolutions_types_and_fills_keep_their_values(tmp_path):
    coarse, fine = RAMP[:24, :30].astype("int16") - 5, np.tile(np.uint16([500, 502]), (96, 60))
    files = [
        BandFile(str(write(tmp_path / "c.tif", coarse, transform=TRANSFORM * Affine.scale(2), nodata=-5))),
        BandFile(str(write(tmp_path / "a.tif", RAMP)), "red", scale=1e-4, offset=-0.1, nodata=7),
        BandFile(
            str(write(tmp_path / "f.tif", fine, transform=TRANSFORM * Affine.scale(0.5))), matched=False
        ),
    ]
    scene = open_bands("scene", files)
    coarse = coarse.repeat(2, 0).repeat(2, 1)
    expected = [
        np.where(coarse == -5, np.nan, coarse),
        np.where(RAMP == 7, np.nan, RAMP),
        np.full(RAMP.shape, 501),
    ]
    np.testing.assert_array_equal(planes_of(scene), expected)
    assert scene.geometry.transform == TRANSFORM and scene.bands_to_match(None, "band") == (1, 2)
    with rasterio.open(written(scene, tmp_path)) as out:
        np.testing.assert_array_equal(out.read(masked=True).astype(float).filled(np.nan), expected)
        assert (out.descriptions[1], out.scales[1], out.offsets[1]) == ("red", 1e-4, -0.1)


def test_a_files_mask_or_smaller_extent_leaves_gaps_in_its_own_band_only(tmp_path):
    with rasterio.open(write(tmp_path / "masked.tif", RAMP), "r+") as out:
        out.write_mask(RAMP >= 600)
    write(tmp_path / "whole.tif", RAMP)
    write(tmp_path / "part.tif", RAMP[10:], transform=TRANSFORM * Affine.translation(0, 10))
    scene = open_bands(
        "scene", [BandFile(str(tmp_path / f"{name}.tif")) for name in ("whole", "masked", "part")]
    )
    np.testing.assert_array_equal(planes_of(scene), [RAMP, *[np.where(RAMP >= 600, RAMP, np.nan)] * 2])


def test_a_file_in_another_crs_is_named(tmp_path):
    paths = write(tmp_path / "a.tif", RAMP), write(tmp_path / "b.tif", RAMP, crs="EPSG:32632")
    with pytest.raises(InputError, match=r"b\.tif cannot be a band beside .*a\.tif"):
        open_bands("scene", [BandFile(str(path)) for path in paths])


@pytest.mark.parametrize(
    "damage", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:2000])]
)
def test_a_file_that_is_lost_or_cut_is_an_error_and_never_zeros(tmp_path, damage):
    paths = write(tmp_path / "a.tif", RAMP), write(tmp_path / "b.tif", RAMP)
    scene = open_bands("scene", [BandFile(str(path)) for path in paths])
    damage(paths[1])
    with pytest.raises(InputError, match=r"scene cannot be read.*b\.tif"):
        planes_of(scene)
