import numpy as np
import pytest

from tilereg.features.tone import Tone

AMPLITUDE = np.exp(np.random.default_rng(0).normal(4, 0.6, (100, 100))).astype("float32")


@pytest.mark.parametrize("form", [AMPLITUDE, (AMPLITUDE / 400) ** 2, 20 * np.log10(AMPLITUDE / 400)])
def test_amplitude_power_and_decibels_come_out_alike(form):
    expected = (np.log(AMPLITUDE) - 4) / 0.6
    assert np.percentile(np.abs(Tone.of(form)(form.copy()) - expected), 99) < 0.1


def test_wild_values_are_tamed_and_gaps_stay():
    toned = Tone.of(np.log(AMPLITUDE))(np.array([[-3e38, 3e38, np.nan]], "float32"))
    assert np.abs(toned[0, :2]).max() < 20 and np.isnan(toned[0, 2])
