from functools import partial

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.hopeless import artefacts
from tests.support.scenes import texture
from tilereg.features.fills import Constants, blank_fills

# Bytes, of which the brightest 3% saturate.
GROUND = np.round(140 + 60 * texture(320, 320)).clip(1, 255)
MARKS = {
    "stripes": partial(artefacts.stripes, value=0),
    "grey stripes": partial(artefacts.stripes, value=140.5, width_px=12),
    "black collar": partial(artefacts.collar, value=0),
    "slanting graticule": partial(artefacts.graticule, value=0, slope=0.4),
    "text": partial(artefacts.text, value=254.5),
}


def blanked(image):
    image = image.copy()
    blank_fills(image, Constants.of(image).fills())
    return np.isnan(image)


@pytest.mark.parametrize("name", MARKS)
def test_a_fill_is_found_to_the_pixel(name):
    marked = MARKS[name](GROUND)
    assert np.mean(blanked(marked) != (marked != GROUND)) < 1e-3


@pytest.mark.parametrize(
    "mark",
    [
        partial(artefacts.text, value=255, smooth=True),
        lambda image: ndimage.shift(artefacts.stripes(image), (0.4, 0), order=1, mode="nearest"),
    ],
)
def test_the_rim_of_a_blended_fill_goes_with_it(mark):
    touched = np.abs(mark(GROUND + 0.25) - mark(GROUND) - 0.25) > 0.05
    assert blanked(mark(GROUND))[touched].mean() > 0.98


@pytest.mark.parametrize("mark", [artefacts.stripes, artefacts.collar, artefacts.graticule, artefacts.text])
def test_a_fill_over_night_lights_is_found_and_the_dark_is_kept(mark):
    lights = artefacts.night_lights(GROUND)
    marked = mark(lights, value=128)
    assert [fill.value for fill in Constants.of(marked).fills()] == [128]
    assert blanked(marked)[marked != lights].mean() > 0.95


def test_a_white_collar_leaves_saturated_ground():
    collar = artefacts.collar(GROUND, -1) < 0
    found = blanked(artefacts.collar(GROUND, 255))
    assert found[collar].all() and found[~collar & (GROUND == 255)].mean() < 0.2


@pytest.mark.parametrize(
    "image",
    [
        GROUND,
        np.round(30 + texture(320, 320, sigma=3)),
        np.digitize(texture(320, 320, sigma=6), [-1, -0.3, 0.3, 1]).astype("float32") * 50,
        (texture(320, 320, sigma=6) > 0).astype("float32"),
        artefacts.enlarged(GROUND[:80, :80], 4),
        artefacts.night_lights(GROUND),
        np.where(GROUND > 200, GROUND, 0),
        np.where(GROUND > 235, GROUND, 0),
        ndimage.shift(255 * (texture(320, 320, sigma=6) > 0.8).astype("float32"), 0.4, order=1),
    ],
    ids=[
        "saturated",
        "calm water",
        "classes",
        "binary",
        "blocks",
        "night",
        "night over a threshold",
        "bright lights",
        "smoothed drawing",
    ],
)
def test_constant_ground_is_no_fill(image):
    assert Constants.of(image).fills() == ()


def test_zeros_are_told_apart_as_background_stripes_or_border():
    lights, dark = artefacts.night_lights(GROUND), np.zeros((640, 640), np.float32)
    images = [lights], [lights, dark], [artefacts.stripes(GROUND)], [np.pad(GROUND, 150)]
    tallies = [Constants.total([Constants.of(tile) for tile in tiles]) for tiles in images]
    assert [one.is_background(0) for one in tallies] == [True, True, False, False]
    assert [one.is_striping(0) for one in tallies] == [False, False, True, False]


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 7, np.nan]))
def test_a_blank_tile_of_any_shape_has_no_fill(height, width, value):
    assert Constants.of(np.full((height, width), value, np.float32)).fills() == ()


@pytest.mark.parametrize("case", ["san_antonio", "orange_county"])
@pytest.mark.parametrize("name", ["optical", "sar"])
def test_real_saturated_towns_have_no_fill(data, case, name):
    with rasterio.open(data / "sentinel" / case / f"{name}.tif") as file:
        image = file.read(window=((0, 2048), (0, 2048))).mean(axis=0, dtype="float32")
    assert Constants.of(image).fills() == ()
