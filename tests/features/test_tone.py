import numpy as np
import pytest

from tilereg.features.tone import Tone

AMPLITUDE = np.exp(np.random.default_rng(0).normal(4, 0.6, (100, 100))).astype("float32")
RANDOM = np.random.default_rng(0)
SPECKLED = np.exp(RANDOM.normal(-1.5, 0.5, (64, 64)))
EVEN = 250 - RANDOM.gamma(9, 8, (64, 64))


@pytest.mark.parametrize("form", [AMPLITUDE, (AMPLITUDE / 400) ** 2, 20 * np.log10(AMPLITUDE / 400)])
def test_amplitude_power_and_decibels_come_out_alike(form):
    expected = (np.log(AMPLITUDE) - 4) / 0.6
    assert np.percentile(np.abs(Tone.of(form)(form.copy()) - expected), 99) < 0.1


def test_wild_values_are_tamed_and_gaps_stay():
    toned = Tone.of(np.log(AMPLITUDE))(np.array([[-3e38, 3e38, np.nan]], "float32"))
    assert np.abs(toned[0, :2]).max() < 20 and np.isnan(toned[0, 2])


def recovered(values):
    tone = Tone.of(values.ravel())
    return tone.amplitude(tone(values.astype(np.float32)))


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


def test_gaps_stay_in_amplitudes():
    tone = Tone.of(EVEN.ravel())
    assert np.isnan(tone.amplitude(np.float32([[np.nan, 0]]))).tolist() == [[True, False]]
