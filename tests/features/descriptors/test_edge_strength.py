import numpy as np
import pytest
from scipy import ndimage

from tilereg.features.descriptors import DESCRIBERS
from tilereg.features.descriptors.edge_strength import roa_strength, sobel_strength, strength_descriptor
from tilereg.matching.patches import correlate_patches
from tilereg.matching.template import match_templates

NOISE = np.random.default_rng(0).gamma(2, 1, (120, 120)).astype(np.float32)


def described(strength):
    return strength_descriptor(strength, np.ones(strength.shape, bool))


def test_sobel_agrees_with_scipy():
    expected = np.hypot(ndimage.sobel(NOISE, 0), ndimage.sobel(NOISE, 1))
    np.testing.assert_allclose(sobel_strength(NOISE)[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-4)


def test_roa_is_the_largest_ratio_of_half_windows():
    strength = roa_strength(NOISE)
    for row, column in np.random.default_rng(1).integers(3, 117, (40, 2)):
        window = NOISE[row - 3 : row + 4, column - 3 : column + 4]
        halves = [(window[:3], window[4:]), (window[:, :3], window[:, 4:])]
        halves += [(np.triu(square, 1), np.tril(square, -1)) for square in (window, window[::-1])]
        expected = max(max(p.sum() / q.sum(), q.sum() / p.sum()) for p, q in halves)
        assert strength[row, column] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("operator", "flat"), [(sobel_strength, 0), (roa_strength, 1)])
def test_a_gap_makes_no_edge(operator, flat):
    image = np.full((64, 64), 5, np.float32)
    image[20:40, 30:] = np.nan
    np.testing.assert_allclose(operator(image), flat, atol=1e-4)


@pytest.mark.parametrize(("operator", "kind"), [(sobel_strength, "optical"), (roa_strength, "radar")])
def test_the_halo_is_enough(operator, kind):
    halo = DESCRIBERS["gradient"][kind].halo_px

    def scores(margin):
        reference, moving = (NOISE[36 - m : 84 + m, 36 - m : 84 + m].copy() for m in (margin, margin + 4))
        return correlate_patches(described(operator(reference)), described(operator(moving)), margin, 4, 8)

    np.testing.assert_allclose(scores(halo).surface, scores(30).surface, atol=1e-4)


def test_the_score_ignores_gain_and_offset():
    strength = sobel_strength(NOISE)
    scores = correlate_patches(described(strength[4:-4, 4:-4]), described(7 * strength + 3), 20, 4, 8)
    np.testing.assert_allclose(scores.surface[..., 4, 4] + scores.baseline, 1, atol=1e-3)


def test_sobel_finds_its_edges_in_a_speckled_image_of_reversed_contrast():
    random = np.random.default_rng(2)
    fields = ndimage.gaussian_filter(random.normal(size=(232, 232)), 5) > 0
    sar = (np.where(fields, 1, 3) * np.sqrt(random.gamma(4, 1 / 4, fields.shape))).astype(np.float32)
    optical = fields[8 - 3 : -8 - 3, 8 + 5 : -8 + 5].astype(np.float32)
    scores = correlate_patches(described(sobel_strength(optical)), described(roa_strength(sar)), 12, 8, 8)
    matches = match_templates(scores, 24, np.array([[96.0, 96.0]]), [96], 0.15)
    assert matches.kept.all()
    np.testing.assert_allclose(matches.target - matches.source, [[5, -3]], atol=0.4)
