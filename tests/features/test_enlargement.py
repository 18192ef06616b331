import numpy as np
import pytest
from affine import Affine
from rasterio import warp
from scipy import ndimage

from benchmarks.hopeless import artefacts
from tests.support import scenes
from tilereg.features.enlargement import enlargement

OPTICAL = (scenes.optical()[1, :300, :300] / 16).astype("float32")
SPECKLED = scenes.radar()[100:400, 100:400].astype("float32")


def chip(image, factor, order):
    side = round(300 / factor)
    return artefacts.enlarged(image[:side, :side], factor, order)[20:276, 20:276]


@pytest.mark.parametrize("image", [OPTICAL, SPECKLED], ids=["optical", "speckled"])
@pytest.mark.parametrize(
    ("factor", "order"), [(2, 0), (2.5, 0), (6, 0), (15, 0), (3, 1), (6, 1), (4, 3), (6, 3), (10, 1)]
)
def test_the_factor_of_blocks_and_of_ripples(image, factor, order):
    assert enlargement(chip(image, factor, order)) == pytest.approx(factor, rel=0.03)


@pytest.mark.parametrize("factor", [3, 6])
@pytest.mark.parametrize("kernel", ["bilinear", "cubic", "cubic_spline", "lanczos"])
def test_gdals_enlargements_after_rounding_to_bytes(kernel, factor):
    coarse, fine = 130 + 25 * scenes.texture(100, 100, sigma=0.7), np.empty((256, 256), "float32")
    place = {"src_crs": "EPSG:32631", "dst_crs": "EPSG:32631", "dst_transform": scenes.TRANSFORM}
    enlarging = scenes.TRANSFORM * Affine.scale(factor) * Affine.translation(-5, -5)
    warp.reproject(coarse, fine, src_transform=enlarging, resampling=warp.Resampling[kernel], **place)
    assert enlargement(fine.round()) == pytest.approx(factor, rel=0.03)


def test_blocks_that_are_turned_or_cut_by_gaps():
    turned = ndimage.rotate(artefacts.enlarged(OPTICAL[:100, :100], 4), 25, reshape=False, order=0)
    assert enlargement(turned[72:328, 72:328]) == pytest.approx(4, rel=0.03)
    assert enlargement(artefacts.stripes(chip(OPTICAL, 4, 0), np.nan, 10)) == pytest.approx(4, rel=0.03)


@pytest.mark.parametrize(
    "image",
    [
        OPTICAL,
        SPECKLED,
        scenes.texture(256, 256, sigma=4),
        artefacts.compressed(OPTICAL, 50),
        artefacts.enlarged(OPTICAL, 1.1, 0),
        artefacts.enlarged(OPTICAL, 1.1, 1),
        np.zeros((256, 256), "float32"),
        np.full((256, 256), np.nan, "float32"),
        OPTICAL[:, :2],
    ],
    ids=["optical", "speckled", "blurred", "JPEG", "doubled rows", "rescaled", "blank", "empty", "narrow"],
)
def test_other_images_are_not_enlarged(image):
    assert enlargement(image[:256, :256]) == 1
