import numpy as np
import pytest

from tilereg.features.tone import Tone, amplitude

RANDOM = np.random.default_rng(0)
SPECKLED = np.exp(RANDOM.normal(-1.5, 0.5, (64, 64)))
EVEN = 250 - RANDOM.gamma(9, 8, (64, 64))


def recovered(values):
    tone = Tone.of(values.ravel())
    return amplitude(tone(values.astype(np.float32)), tone)


@pytest.mark.parametrize(
    ("stored", "truth"),
    [(SPECKLED, SPECKLED), (EVEN, EVEN), (20 * np.log10(SPECKLED), SPECKLED)],
    ids=["logarithmic", "linear", "decibels"],
)
def test_amplitudes_come_back_up_to_a_factor(stored, truth):
    result = recovered(stored)
    assert result.dtype == np.float32
    factor = (result / truth)[truth > np.quantile(truth, 0.01)]
    np.testing.assert_allclose(factor, factor.mean(), rtol=1e-4)


@pytest.mark.parametrize(
    "stored", [EVEN - 170, 2000 * np.log10(SPECKLED)], ids=["signed", "hundredths of dB"]
)
def test_other_values_become_positive_and_keep_their_order(stored):
    result = recovered(stored).ravel()[np.argsort(stored.ravel())]
    assert result.min() > 0
    assert 2 < result.max() / result.min() < 1e5
    assert (np.diff(result) >= 0).all()


def test_gaps_stay():
    tone = Tone.of(EVEN.ravel())
    assert np.isnan(amplitude(np.float32([[np.nan, 0]]), tone)).tolist() == [[True, False]]
