import numpy as np
import pytest
from scipy import ndimage

from tests.support.scenes import texture
from tilereg.features.descriptors.hopc import hopc
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.matches import Status
from tilereg.matching.method import Method
from tilereg.matching.patches import PatchScores, correlate_patches
from tilereg.matching.template import match_templates

MARGIN = 12


def plain_block(magnitude, orientation, row, column):
    """The 72 values of the block centred on a pixel, vote by vote."""
    block = np.zeros((3, 3, 8))
    for i, j, dy, dx in np.ndindex(3, 3, 5, 5):
        y, x = row + 3 * (i - 1) + dy - 2, column + 3 * (j - 1) + dx - 2
        weight = magnitude[y, x] * (3 - abs(dy - 2)) * (3 - abs(dx - 2))
        lower, share = divmod(orientation[y, x] / 22.5, 1)
        block[i, j, int(lower) % 8] += weight * (1 - share)
        block[i, j, int(lower + 1) % 8] += weight * share
    block -= block.mean(axis=2, keepdims=True)
    return block.ravel() / np.linalg.norm(block)


def test_patch_sums_are_the_ncc_of_concatenated_blocks():
    random, radius = np.random.default_rng(0), 2
    images = [
        (random.random((size, size + 9), "float32"), 180 * random.random((size, size + 9), "float32"))
        for size in (9 + 2 * MARGIN, 9 + 2 * MARGIN + 2 * radius)
    ]
    descriptors = [hopc(*image, np.ones(image[0].shape, bool)) for image in images]
    scores = correlate_patches(*descriptors, MARGIN, radius, patch_cells=3)
    assert scores.surface.shape == (1, 2, 5, 5)
    centres = [(MARGIN + 1 + 3 * i, MARGIN + 10 + 3 * j) for i, j in np.ndindex(3, 3)]
    template = np.concatenate([plain_block(*images[0], *centre) for centre in centres])
    for dy, dx in [(0, 0), (1, 4), (2, 2), (4, 3)]:
        window = np.concatenate([plain_block(*images[1], y + dy, x + dx) for y, x in centres])
        found = scores.surface[0, 1, dy, dx] + scores.baseline[0, 1]
        assert found == pytest.approx(np.corrcoef(template, window)[0, 1], abs=1e-3)


@pytest.mark.parametrize("radius", range(5))
def test_the_least_margin_mirrors_the_image_at_every_offset(radius):
    random = np.random.default_rng(radius)
    images = [random.random((2, size, size), "float32") * np.float32(180) for size in (12, 12 + 2 * radius)]
    scores = correlate_patches(*(hopc(*one, np.ones(one[0].shape, bool)) for one in images), 3, radius, 2)
    reference, moving = (np.pad(one, ((0, 0), (2, 2), (2, 2)), "reflect") for one in images)
    centres = [(6 + 3 * i, 6 + 3 * j) for i, j in np.ndindex(2, 2)]
    for dy, dx in np.ndindex(scores.surface.shape[2:]):
        dots = [plain_block(*reference, y, x) @ plain_block(*moving, y + dy, x + dx) for y, x in centres]
        assert scores.surface[0, 0, dy, dx] + scores.baseline[0, 0] == pytest.approx(np.mean(dots), abs=1e-4)


def match(reference, moving, radius=4, sizes=(64, 128), points=((120.0, 120.0),)):
    """Match the middle 240 px of two 320 px images."""
    method = Method()
    tiles = (
        image[40 - halo : 280 + halo, 40 - halo : 280 + halo]
        for image, halo in ((reference, MARGIN), (moving, MARGIN + radius))
    )
    descriptors = method.describe(
        [TileFeatures(np.ascontiguousarray(tile, "float32"), method.bank) for tile in tiles]
    )
    scores = correlate_patches(*descriptors, MARGIN, radius, 8)
    return match_templates(scores, 24, np.array(points), sizes, goal_px=0.15)


@pytest.mark.parametrize("shift", [(0, 0), (0.25, -0.4), (-1.5, 2.3), (2.7, 0.1)])
def test_a_shift_of_an_inverted_image_is_found_to_a_twentieth_of_a_pixel(shift):
    image = texture(320, 320)
    found = match(image, -ndimage.shift(image, shift[::-1], order=5))
    assert found.status[0] == Status.KEPT and found.template_px[0] == pytest.approx(64)
    np.testing.assert_allclose(found.target[0] - found.source[0], shift, atol=0.06)


def test_the_template_grows_in_noise_and_sigma_tells_the_error():
    image = texture(320, 320)
    found = [match(image, image + 3.5 * texture(320, 320, seed, sigma=0.7)) for seed in range(1, 21)]
    kept = [one for one in found if one.kept[0]]
    assert len(kept) >= 18 and all(one.template_px[0] == pytest.approx(128) for one in kept)
    errors = np.array([(one.target - one.source)[0] / one.sigma_px[0] for one in kept])
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.7


def test_each_failure_has_its_reason():
    image, (rows, columns) = texture(320, 320), np.indices((320, 320))
    streets = np.sin(columns * np.pi / 6) ** 9 + np.sin(rows * np.pi / 6) ** 9 + 0.2 * texture(320, 320, 3)
    assert match(image, texture(320, 320, 9)).status[0] == Status.WEAK_PEAK
    assert match(image, np.roll(image, 4, 1)).status[0] == Status.PEAK_AT_SEARCH_LIMIT
    assert match(image, np.where(columns < 280, np.nan, image)).status[0] == Status.NO_DATA
    assert match(streets, streets - 0.2 * texture(320, 320, 3), radius=10).status[0] != Status.KEPT


def test_a_point_in_cloud_does_not_borrow_the_clear_ground_beside_it():
    image = texture(320, 320)
    cloudy = np.where(np.arange(320) < 200, texture(320, 320, 4), image)
    found = match(image, cloudy, sizes=(128,), points=((90.0, 120.0), (200.0, 120.0)))
    assert found.status.tolist() == [Status.WEAK_PEAK, Status.KEPT]


def scores_with(peaks):
    """Patches of 24 px, searched to ±24 px, with a peak of some height at (column, row) for chosen columns."""
    scores = PatchScores.empty(9, 9, 24)
    scores.fill[:] = 1
    rows, columns = np.indices((49, 49)) - 24
    for patch_columns, (x, y), height in peaks:
        scores.surface[:, patch_columns] += height * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 3)
    return scores


def test_two_equal_peaks_are_ambiguous():
    scores = scores_with([(np.s_[:], (5, 0), 1), (np.s_[:], (-9, 3), 0.999)])
    assert (
        match_templates(scores, 24, np.array([[108.0, 108.0]]), [48], 0.1).status[0] == Status.AMBIGUOUS_PEAK
    )


def test_a_match_that_prefers_another_partner_fails_the_backward_check():
    """The ground found at +20 px looks more like the reference 40 px to the right, whose offset is −20."""
    peaks = [(np.s_[3:6], (20, 0), 1)]
    point = np.array([[108.0, 108.0]])
    assert match_templates(scores_with(peaks), 24, point, [48], 0.1).status[0] == Status.KEPT
    rivalled = scores_with([*peaks, (np.s_[5:8], (-20, 0), 2.4)])
    assert match_templates(rivalled, 24, point, [48], 0.1).status[0] == Status.BACKWARD_MISMATCH
