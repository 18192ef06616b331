"""The papers' methods, through the whole pipeline."""

import numpy as np
import pytest
import rioxarray

import tilereg
from tests.support import scenes
from tests.support.scenes import check_points, rms, true_error, write
from tilereg.settings import PRESETS, Settings


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_recovers_the_simulated_warp(pair, preset):
    # An affine model cannot follow the warp's waves, which are 1.5 px high.
    limit = 0.7 + 0.8 * (PRESETS[preset]["model"] == "affine")
    assert true_error(tilereg.register(*pair, preset=preset).transform) < limit


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_registers_real_sar(data, preset):
    """The chip is aligned to about half a pixel."""
    result = tilereg.register(
        *(data / "chips" / "france" / f"{name}.tif" for name in ("optical", "sar")), preset=preset
    )
    points = check_points(448, 448)
    assert rms(result.transform(points) - points) < 1.2


@pytest.mark.parametrize("preset", ["hosmi", "mmpc-harris"])
def test_the_keypoint_presets_reach_the_scatter_of_the_landmarks(data, preset):
    """Of the three SAR pairs, this one gives keypoints the least. Its landmarks scatter by 1.9 px."""
    case = data / "landmarks" / "SO4"
    points = np.loadtxt(case / "points.csv", delimiter=",", skiprows=1)
    result = tilereg.register(case / "reference.png", case / "moving.png", preset=preset)
    assert rms(result.transform(points[:, :2]) - points[:, 2:]) < 1.9 + 0.3


def test_keypoints_register_hilly_sentinel_ground_over_several_tiles(data):
    """The ground lies 2-8 px off, and an affine model can follow only part of that."""
    optical, sar = (
        rioxarray.open_rasterio(data / "sentinel" / "san_antonio" / f"{name}.tif")[:, 1024:2560, :1536].load()
        for name in ("optical", "sar")
    )
    points = check_points(1536, 1536)
    found, default = (tilereg.register(optical, sar, preset=one).transform(points) for one in ("hosmi", None))
    design = np.c_[points, np.ones(len(points))]
    assert rms(found - design @ np.linalg.lstsq(design, default)[0]) < 1


@pytest.mark.parametrize("matcher", ["hosmi", "gradient"])
def test_each_matcher_refuses_unrelated_ground(pair, tmp_path, matcher):
    with pytest.raises(tilereg.RegistrationRefused):
        tilereg.register(pair[0], write(tmp_path / "other.tif", scenes.radar()[::-1]), matcher=matcher)


def test_a_setting_outranks_its_preset():
    settings = Settings(preset="HOPC", model="affine", template_size=200)
    assert (settings.detector, settings.model, settings.max_template_size) == ("harris", "affine", 200)
