import warnings

import numpy as np
import pytest

from tests.support.scenes import radar, texture
from tilereg.features.gaps import clear_of_gaps, fill_gaps
from tilereg.features.log_gabor import FilterBank
from tilereg.features.phase import noise_thresholds, phase_features

INSIDE = np.s_[32:-32, 32:-32]


def by_the_formula(image, bank, thresholds):
    """Kovesi's equations with phases as angles, in float64, over one FFT of the whole image."""
    v, u = np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij")
    radius, direction, spectrum = np.hypot(u, v) + 1e-30, np.arctan2(-v, u), np.fft.fft2(image.astype(float))
    energies, amplitudes, odds = [], [], []
    for angle, threshold in zip(bank.angles, thresholds, strict=True):
        apart = np.abs(np.angle(np.exp(1j * (direction - angle))))
        angular = np.cos(np.minimum(apart * bank.orientations / 4, np.pi / 2)) ** 2 / (
            1 + (radius / 0.45) ** 30
        )
        wavelengths = [bank.shortest_wavelength_px * bank.scale_factor**s for s in range(bank.scales)]
        radial = [np.exp(-(np.log(radius * length) ** 2) / (2 * np.log(0.55) ** 2)) for length in wavelengths]
        responses = np.fft.ifft2(spectrum * angular * radial)
        amplitude, deviation = np.abs(responses), np.angle(responses) - np.angle(responses.sum(0))
        energy = np.sum(amplitude * (np.cos(deviation) - np.abs(np.sin(deviation))), axis=0)
        spread = (amplitude.sum(0) / amplitude.max(0) - 1) / (bank.scales - 1)
        energies.append(np.maximum(energy - threshold, 0) / (1 + np.exp(10 * (0.5 - spread))))
        amplitudes.append(amplitude.sum(0))
        odds.append(responses.sum(0).imag)
    cos, sin = np.cos(bank.angles)[:, None, None], np.sin(bank.angles)[:, None, None]
    each = np.divide(energies, amplitudes)
    a, b, c = ((each * cos) ** 2).sum(0), 2 * (each**2 * cos * sin).sum(0), ((each * sin) ** 2).sum(0)
    moments = [(a + c + sign * np.hypot(b, a - c)) / bank.orientations for sign in (1, -1)]
    orientation = np.degrees(np.arctan2((odds * sin).sum(0), (odds * cos).sum(0))) % 180
    return np.sum(energies, 0) / np.sum(amplitudes, 0), orientation, *moments


@pytest.mark.parametrize("bank", [FilterBank(), FilterBank(3, 4, 4.0, 2.0)])
@pytest.mark.parametrize("threshold", [0, 30])
def test_blocks_give_the_formula(bank, threshold):
    image, thresholds = (
        radar()[40:500, 30:440].astype("float32"),
        np.full(bank.orientations, float(threshold)),
    )
    magnitude, orientation, edge, corner = by_the_formula(image, bank, thresholds)
    found = phase_features(image, bank, thresholds)
    for ours, expected in ((found.magnitude, magnitude), (found.edge, edge), (found.corner, corner)):
        # A block's halo is one wavelength, and cuts off the tail of the coarsest filter.
        assert np.abs(ours - expected)[INSIDE].mean() < 0.03 * expected.mean()
        assert np.percentile(np.abs(ours - expected)[INSIDE], 99) < 0.08
    assert np.percentile(np.abs((found.orientation_deg - orientation + 90) % 180 - 90)[INSIDE], 90) < 2
    assert found.orientation_deg.min() >= 0 and found.orientation_deg.max() < 180


def test_moments_and_threshold_agree_with_phasepack():
    with warnings.catch_warnings(action="ignore"):
        from phasepack import phasecong
    image, bank = radar()[40:296, 30:286].astype("float32"), FilterBank()
    edge, corner, *_, last_threshold = phasecong(image, nscale=4, norient=6, minWaveLength=3, mult=1.6, k=2.0)
    thresholds = noise_thresholds([image], bank, k=2)
    found = phase_features(image, bank, thresholds)
    assert thresholds[-1] == pytest.approx(last_threshold, rel=0.05)
    assert np.corrcoef(found.edge[INSIDE].ravel(), edge[INSIDE].ravel())[0, 1] > 0.995
    assert np.corrcoef(found.corner[INSIDE].ravel(), corner[INSIDE].ravel())[0, 1] > 0.99


@pytest.mark.parametrize(("gain", "bias"), [(1e-6, 0), (-3, 100), (1e6, 0)])
def test_contrast_and_its_sign_do_not_matter(gain, bias):
    image = texture(100, 120)
    plain, changed = (phase_features(pixels, FilterBank()) for pixels in (image, gain * image + bias))
    np.testing.assert_allclose(changed.magnitude, plain.magnitude, atol=2e-3)


def test_the_edge_of_a_gap_is_no_feature():
    image = 1000 + texture(200, 200, sigma=0.5)
    image[:, 150:] += 30
    image[60:140, 40:100] = np.nan
    edge = phase_features(image, FilterBank(), noise_thresholds([image], FilterBank(), 2)).edge
    assert edge[50:150, 30:110].max() < 0.3 * edge[:, 149:151].max(axis=1).min()


def test_filling_keeps_the_data_and_its_range():
    image = texture(90, 70) + 50
    image[:80, 5:] = np.nan
    filled = fill_gaps(image)
    np.testing.assert_array_equal(filled[80:], image[80:])
    assert np.nanmin(image) <= filled.min() and filled.max() <= np.nanmax(image)


def test_a_gap_has_a_margin_and_a_speck_has_none():
    image = texture(60, 60)
    image[10, 10] = image[40:45, 40:45] = np.nan
    expected = np.ones((60, 60), bool)
    expected[37:48, 37:48] = False
    np.testing.assert_array_equal(clear_of_gaps(image, 3), expected)
