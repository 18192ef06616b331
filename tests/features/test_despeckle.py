import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilereg.features.despeckle import DESPECKLE_HALO_PX, despeckle

CLEAN = np.kron(np.random.default_rng(0).normal(size=(5, 5)), np.ones((29, 31))).astype(np.float32)
NOISE = np.random.default_rng(1).normal(size=CLEAN.shape).astype(np.float32)
GAPPED = CLEAN + NOISE * np.linspace(0.1, 1, CLEAN.shape[1], dtype=np.float32)
GAPPED[60:80, 50:95] = GAPPED[::37, ::41] = np.nan


@given(top=st.integers(0, 130), left=st.integers(0, 140), height=st.integers(1, 60), width=st.integers(1, 60))
def test_a_tile_with_its_halo_gives_the_whole_images_values(top, left, height, width):
    halo = DESPECKLE_HALO_PX
    first_row, first_column = max(top - halo, 0), max(left - halo, 0)
    tile = despeckle(GAPPED[first_row : top + height + halo, first_column : left + width + halo])
    core = tile[top - first_row :, left - first_column :][:height, :width]
    np.testing.assert_allclose(core, despeckle(GAPPED)[top : top + height, left : left + width], atol=2e-6)


def test_the_edge_of_a_scene_is_like_a_gap():
    padded = despeckle(np.pad(GAPPED, 21, constant_values=np.nan))
    np.testing.assert_allclose(padded[21:-21, 21:-21], despeckle(GAPPED), atol=2e-6)


@pytest.mark.parametrize("sigma", [0.1, 0.6])
def test_it_halves_noise_of_any_level(sigma):
    error = (despeckle(CLEAN + sigma * NOISE) - CLEAN)[8:-8, 8:-8]
    assert error.std() < sigma / 2
    assert abs(error.mean()) < sigma / 20


def test_a_clean_edge_is_untouched():
    step = np.tile(np.float32(np.arange(60) > 26), (50, 1))
    np.testing.assert_allclose(despeckle(step), step, atol=1e-6)


def test_gaps_neither_fill_nor_spread():
    result = despeckle(GAPPED)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(result), np.isnan(GAPPED))
    assert np.isnan(despeckle(np.full((3, 5), np.nan, np.float32))).all()
