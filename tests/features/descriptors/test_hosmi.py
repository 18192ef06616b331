import numpy as np
import pytest
from scipy import ndimage

from tilereg.features.descriptors.hosmi import cell_histograms, describe_hosmi, index_map, with_refined_peaks
from tilereg.features.detectors.harris import detect_moment_harris
from tilereg.features.log_gabor import FilterBank
from tilereg.features.tile_features import TileFeatures


def texture(shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1)
    return (noise / noise.std()).astype(np.float32)


def test_index_map_follows_the_formula_over_one_whole_image_fft():
    image = texture((150, 420))
    down, right = np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij")
    radius, direction = np.maximum(np.hypot(down, right), 1e-9), np.arctan2(-down, right)
    apart = np.abs(np.angle(np.exp(1j * (direction - np.arange(6)[:, None, None] * np.pi / 6))))
    spectra = np.fft.fft2(image) * (np.cos(np.minimum(3 * apart, np.pi)) + 1) / (1 + (radius / 0.45) ** 30)
    expected = 0
    for scale, weight in enumerate((8 / 15, 4 / 15, 2 / 15, 1 / 15)):
        radial = np.exp(-(np.log(radius * 3 * 1.6**scale) ** 2) / (2 * np.log(0.55) ** 2))
        expected += weight * (np.abs(np.fft.ifft2(spectra * radial)).argmax(axis=0) + 1)

    agrees = np.abs(index_map(image, FilterBank()) - expected) < 1e-4
    assert agrees[20:-20, 20:-20].mean() > 0.95


@pytest.mark.parametrize("point", [(70.5, 60.5), (5.5, 110.5)])
def test_each_pixel_votes_its_value_in_its_cell_and_orientation(point):
    random = np.random.default_rng(1)
    votes, degrees = (random.uniform(0, top, (120, 140)).astype(np.float32) for top in (6, 180))
    expected = np.zeros((4, 4, 6))
    for (row, column), vote in np.ndenumerate(votes):
        down, across = row - int(point[1]) + 48, column - int(point[0]) + 48
        if 0 <= down < 96 and 0 <= across < 96:
            expected[down // 24, across // 24, int(degrees[row, column] // 30)] += vote
    np.testing.assert_allclose(cell_histograms(votes, degrees, np.array([point]))[0], expected, atol=1e-6)


def test_only_peaks_rise_to_their_parabola_and_bins_wrap_around():
    histogram = np.array([9.0, 7, 1, 1, 2, 3])
    a, b, c = np.polyfit([-1, 0, 1], [3, 9, 7], 2)
    np.testing.assert_allclose(with_refined_peaks(histogram), [c - b * b / (4 * a), 7, 1, 1, 2, 3])


def test_descriptor_has_96_values_and_ignores_reversed_contrast():
    image, points = texture((160, 160)), np.array([[60.5, 80.5], [100.5, 70.5]])
    plain, negative = (describe_hosmi(TileFeatures(sign * image, FilterBank()), points) for sign in (1, -1))
    assert plain.shape == (2, 96)
    np.testing.assert_allclose(np.linalg.norm(plain, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(negative, plain, atol=2e-3)
    assert np.abs(plain[0] - plain[1]).max() > 0.02


def test_cells_without_data_are_neutral_so_that_two_borders_do_not_match():
    image, point = texture((200, 400)), np.array([[48.5, 8.5]])
    image[:, :25] = image[:, 200:225] = np.nan
    halves = (TileFeatures(half.copy(), FilterBank()) for half in np.hsplit(image, 2))
    first, second = (describe_hosmi(half, point).reshape(4, 4, 6) for half in halves)
    assert np.abs(first[0]).max() < 1e-5 and np.abs(first[:, 0]).max() < 1e-5
    assert abs(np.sum(first * second)) < 0.5


def test_moment_harris_finds_a_rectangles_corners_and_not_those_of_a_gap():
    image = np.zeros((128, 160), np.float32)
    image[30:80, 40:100] = 2
    image[100:, 120:] = np.nan
    corners = detect_moment_harris(TileFeatures(image, FilterBank()))
    strongest = corners.positions[np.argsort(-corners.strength)[:4]]
    for corner in [(40, 30), (100, 30), (40, 80), (100, 80)]:
        assert np.hypot(*(strongest - corner).T).min() < 3
    assert not (corners.positions > (115, 95)).all(axis=1).any()
